"""Each rule on one beneficiary, with the answer worked out by hand. All share one Spark job."""

import datetime
import warnings
from dataclasses import dataclass, field

import pandas as pd
import pytest

from spark_daccox.claims import build_cohort

chispa = pytest.importorskip("chispa")
pytestmark = pytest.mark.spark

HF, OTHER = "4280", "486"
INDEX = ("2010-03-01", "2010-03-05", "01", HF)
STUDY_END = "2011-06-30"
NO_INDEX = "No stay with the index condition"
DIED = "Died in the index stay"
NOT_FFS = "Not in Part A fee-for-service in the index month"


@dataclass
class Case:
    claims: list  # of (admitted, discharged, status, diagnoses)
    expected: tuple | str  # (index date, time, outcome), or the rule that removes the patient
    death: str | None = None
    years: tuple = (2010, 2011)
    hmo: dict = field(default_factory=dict)  # by year, a letter for each month
    entitlement: dict = field(default_factory=dict)


def then(admitted, codes=HF, status="01"):
    discharged = datetime.date.fromisoformat(admitted) + datetime.timedelta(3)
    return (admitted, str(discharged), status, codes)


def ends(status, codes=HF):
    return (*INDEX[:2], status, codes)


CENSORED = ("2010-03-05", 30, "censored")
CASES = {
    "no event": Case([INDEX], CENSORED),
    "readmission": Case([then("2010-03-15"), INDEX], ("2010-03-05", 10, "readmission")),
    "same-day readmission": Case([INDEX, then("2010-03-05")], ("2010-03-05", 0.5, "readmission")),
    "next-day readmission": Case([INDEX, then("2010-03-06")], ("2010-03-05", 1, "readmission")),
    "other cause": Case([INDEX, then("2010-03-15", OTHER)], CENSORED),
    "other cause, then readmission": Case(
        [INDEX, then("2010-03-10", OTHER), then("2010-03-20")], ("2010-03-05", 15, "readmission")
    ),
    "first stay with the condition": Case([then("2010-02-10", OTHER), INDEX], CENSORED),
    "condition in a later position": Case([ends("01", f"{OTHER} 2724 39891")], CENSORED),
    "never the condition": Case([ends("01", f"{OTHER} 40291")], NO_INDEX),
    "same-day transfer": Case([ends("02"), then("2010-03-05")], ("2010-03-08", 30, "censored")),
    "next-day transfer": Case([ends("2"), then("2010-03-06")], ("2010-03-09", 30, "censored")),
    "two days after a transfer": Case(
        [ends("02"), then("2010-03-07")], ("2010-03-05", 2, "readmission")
    ),
    "chain of transfers": Case(
        [ends("05"), then("2010-03-06", OTHER, "43"), then("2010-03-10", OTHER)],
        ("2010-03-13", 30, "censored"),
    ),
    "home after a transfer": Case(
        [ends("02"), ("2010-03-05", "2010-03-06", "01", OTHER), then("2010-03-06")],
        ("2010-03-06", 0.5, "readmission"),
    ),
    "still a patient": Case([ends("30"), then("2010-03-06")], ("2010-03-09", 30, "censored")),
    "readmission that begins elsewhere": Case(
        [INDEX, then("2010-04-03", OTHER, "02"), then("2010-04-06")],
        ("2010-03-05", 29, "readmission"),
    ),
    "overlapping claims": Case([INDEX, then("2010-03-04")], ("2010-03-07", 30, "censored")),
    "claims within a claim": Case(
        [("2010-02-01", "2010-03-05", "01", OTHER), then("2010-02-03"), then("2010-02-20")],
        CENSORED,
    ),
    "duplicate one-day claims": Case([("2010-03-05", "2010-03-05", "01", HF)] * 3, CENSORED),
    "same admission date": Case(
        [("2010-03-01", "2010-03-01", "01", HF), ends("01", OTHER)], CENSORED
    ),
    "readmitted and not yet discharged": Case(
        [INDEX, ("2010-03-15", None, "30", HF)], ("2010-03-05", 10, "readmission")
    ),
    "never discharged": Case([("2010-03-01", None, "30", HF)], "Index stay has no discharge date"),
    "death in hospital": Case([ends("20")], DIED, death="2010-03-31"),
    "death after a transfer": Case([ends("02"), then("2010-03-05", OTHER, "20")], DIED),
    "death at discharge, no status": Case([ends(None)], DIED, death="2010-03-05"),
    "death on the day of going home": Case([INDEX], ("2010-03-05", 0.5, "death"), "2010-03-05"),
    "death before discharge": Case([INDEX], "Death date before discharge", death="2010-03-04"),
    "death known only from a claim": Case(
        [INDEX, then("2010-03-10", OTHER, "20")], ("2010-03-05", 8, "death")
    ),
    "death and readmission tie": Case(
        [INDEX, ("2010-03-15", "2010-03-15", "20", HF)],
        ("2010-03-05", 10, "readmission"),
        death="2010-03-15",
    ),
    "readmission on day 30": Case([INDEX, then("2010-04-04")], ("2010-03-05", 30, "readmission")),
    "readmission on day 31": Case([INDEX, then("2010-04-05")], CENSORED),
    "death on day 30": Case([INDEX], ("2010-03-05", 30, "death"), death="2010-04-04"),
    "death on day 31": Case([INDEX], CENSORED, death="2010-04-05"),
    "death in the next year's file": Case(
        [then("2010-12-20")], ("2010-12-23", 12, "death"), death="2011-01-04"
    ),
    "study ends first": Case(
        [then("2011-06-17"), then("2011-07-01")], ("2011-06-20", 10, "censored")
    ),
    "readmission on the study's end": Case(
        [then("2011-06-17"), then("2011-06-30")], ("2011-06-20", 10, "readmission")
    ),
    "discharge on the study's end": Case(
        [then("2011-06-27")], "Discharged on or after the study's end"
    ),
    "missing beneficiary": Case([INDEX], "No beneficiary record", years=()),
    "Medicare Advantage": Case([INDEX], NOT_FFS, hmo={2010: "00C000000000"}),
    "Medicare Advantage before": Case([INDEX], CENSORED, hmo={2010: "CC0000000000"}),
    "fee-for-service demonstration": Case([INDEX], CENSORED, hmo={2010: "4" * 12}),
    "Part B only": Case([INDEX], NOT_FFS, entitlement={2010: "2" * 12}),
    "no record in the index year": Case([INDEX], NOT_FFS, years=(2011,)),
    "leaves fee-for-service": Case(
        [INDEX, then("2010-04-01")], ("2010-03-05", 26, "censored"), hmo={2010: "000CCCCCCCCC"}
    ),
    "readmitted before leaving": Case(
        [INDEX, then("2010-03-31")], ("2010-03-05", 26, "readmission"), hmo={2010: "000CCCCCCCCC"}
    ),
    "leaves the day after discharge": Case(
        [then("2010-03-28")], ("2010-03-31", 0.5, "censored"), hmo={2010: "000CCCCCCCCC"}
    ),
    "loses Part A at new year": Case(
        [then("2010-12-20")], ("2010-12-23", 8, "censored"), entitlement={2011: "0" * 12}
    ),
    "leaves two months on": Case(  # January 31 plus 30 days is March 2
        [then("2010-01-28")], ("2010-01-31", 28, "censored"), hmo={2010: "00C000000000"}
    ),
}


def files(cases):
    """MedPAR and MBSF."""
    claims, people = [], []
    for name, case in cases.items():
        for admitted, discharged, status, codes in case.claims:
            claim = {"ADMSN_DT": admitted, "DSCHRG_DT": discharged, "DSCHRG_DSTNTN_CD": status}
            claim |= {f"DGNS_{k}_CD": code for k, code in enumerate(codes.split(), 1)}
            claims.append({"BENE_ID": name, **claim})
        for year in case.years:
            person = {"BENE_ID": name, "BENE_ENROLLMT_REF_YR": year, "BENE_BIRTH_DT": "1930-03-05"}
            person |= {"SEX_IDENT_CD": "2", "BENE_RACE_CD": "1"}
            person["BENE_DEATH_DT"] = case.death if str(year) in (case.death or "") else None
            for prefix, letters in (
                ("HMO_IND", case.hmo.get(year, "0" * 12)),
                ("MDCR_ENTLMT_BUYIN_IND", case.entitlement.get(year, "3" * 12)),
            ):
                person |= {f"{prefix}_{k:02d}": letter for k, letter in enumerate(letters, 1)}
            people.append(person)
    return pd.DataFrame(claims), pd.DataFrame(people)


def build(cases, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return build_cohort(*files(cases), study_end=STUDY_END, **keywords)


@pytest.fixture(scope="module")
def built(spark):
    cohort, attrition = build(CASES)
    return cohort.select("id", "index_date", "time", "event", "outcome").collect(), attrition


@pytest.mark.parametrize("name", CASES)
def test_rule(spark, built, name):
    from pyspark.sql import Row

    expected = []
    if not isinstance(CASES[name].expected, str):
        date, time, outcome = CASES[name].expected
        date, event = datetime.date.fromisoformat(date), int(outcome != "censored")
        expected = [Row(id=name, index_date=date, time=time, event=event, outcome=outcome)]
    # chispa's comparison of rows, so that a case costs no Spark job.
    chispa.assert_basic_rows_equality([row for row in built[0] if row.id == name], expected)


def test_attrition_names_each_rule_and_adds_up(built):
    rows, attrition = built
    removed = pd.Series([c.expected for c in CASES.values() if isinstance(c.expected, str)])

    assert dict(attrition[["rule", "removed"]].values[1:]) == dict(removed.value_counts())
    assert attrition["remaining"].iloc[0] == len(CASES)
    assert attrition["remaining"].iloc[-1] == len(rows) == len(CASES) - attrition["removed"].sum()


def test_another_condition_window_and_cause(spark):
    pneumonia = ends("01", OTHER)
    cases = {
        "a": Case([pneumonia, then("2010-06-03", "2724")], ()),  # day 90
        "b": Case([pneumonia, then("2010-06-04", OTHER)], ()),  # day 91
        "c": Case([INDEX], ()),
        "d": Case([pneumonia], (), hmo={2010: "00000C000000"}),  # May 31 is day 87
    }

    cohort, _ = build(cases, index_icd9="480,486", window=90, readmission="all-cause")

    expected = spark.sql(
        "VALUES ('a', 90D, 'readmission'), ('b', 90D, 'censored'), ('d', 87D, 'censored') "
        "AS t(id, time, outcome)"
    )
    got = cohort.select("id", "time", "outcome")
    chispa.assert_df_equality(got, expected, ignore_row_order=True, ignore_nullable=True)
