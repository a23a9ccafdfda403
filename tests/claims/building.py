"""Shared by the cohort's tests. A cohort costs seconds, so each is built for many cases."""

import warnings

import pandas as pd

from spark_daccox.claims import build_cohort


def monthly(prefix, letters):
    return {f"{prefix}{month:02}": letter for month, letter in enumerate(letters, 1)}


def mbsf(ids, years=(2017, 2018)):
    who = {"BENE_DOB": "19400101", "DEATH_DT": "00000000", "SEX": "2", "RACE": "1"}
    who |= monthly("BUYIN", "3" * 12) | monthly("HMOIND", "0" * 12)
    return pd.DataFrame([{"BENE_ID": i, "RFRNC_YR": y} | who for i in ids for y in years])


def quietly(claims, people, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return build_cohort(claims, people, study_end="2018-12-31", **keywords)


def build(claims, people, columns, **keywords):
    cohort, attrition = quietly(claims, people, **keywords)
    return cohort.select("id", *columns).collect(), attrition
