"""Turn batches of raw beneficiary rows into clean yearly records. Runs on workers."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import Bools, Ints
from spark_daccox.claims.fields import (
    MISSING,
    NO_ID,
    Audit,
    FieldReader,
    Meaning,
    as_dates,
    as_ints,
    as_words,
    five_digits,
    is_null,
)

SEXES = ("male", "female")
RACES = ("white", "black", "other")

# What dual eligibility is taken from. The bit is above the months', so the best is the greatest.
BUY_IN, DUAL_MONTHS, DUAL_STATUS = "buy-in", "dual months", "dual status"
DUAL_SOURCES = {BUY_IN: 0, DUAL_MONTHS: 1 << 12, DUAL_STATUS: 1 << 13}

SCHEMA = pa.schema(
    {
        "id": pa.string(),
        "year": pa.int32(),
        "is_main": pa.bool_(),  # and not from a file that only adds to those, such as Part D's
        "birth": pa.date32(),
        "age": pa.int32(),  # only from files that have no birth date
        "death": pa.date32(),
        "sex": pa.string(),
        "race": pa.string(),
        "zip": pa.string(),
        "covered": pa.int32(),  # a bit for each month, January's the lowest
        "dual": pa.int32(),  # likewise
    }
)


def clean_beneficiaries(fields: FieldReader) -> pa.Table:
    ids = fields.text("id")
    keep = fields.set_aside({NO_ID: is_null(ids)})
    year = fields.coded("year", _YEAR.get)
    birth, death = fields.days("birth"), fields.days("death")
    sex, race = fields.coded("sex", _SEX.get), fields.coded("race", _RACE.get)
    # An age in a file that only adds to the main ones must not make it one of them.
    needs_age = "death" in fields.columns and "birth" not in fields.columns
    age = fields.coded("age", _AGE.get) if needs_age else np.full(len(ids), MISSING)
    entitlement = _monthly(fields, "entitlement", _ENTITLEMENT.get)
    hmo = _monthly(fields, "hmo", _OUT_OF_FEE_FOR_SERVICE.get)
    has_entitlement = (entitlement != MISSING).any(axis=0)
    has_hmo = (hmo != MISSING).any(axis=0)
    part_a = _has(entitlement, _PART_A) | ~has_entitlement
    covered = np.where(has_entitlement | has_hmo, _bits(part_a & (hmo != 1)), MISSING)
    dual_source, dual = _dual_months(fields, entitlement)

    # A table stacked from several files has the columns of all, so a row's cells tell its kind.
    is_blank = np.isnan(birth) & np.isnan(death) & (np.maximum.reduce([age, sex, race]) == MISSING)
    is_main = (
        ~is_blank if "year" in fields.columns else np.full(len(ids), "death" in fields.columns)
    )
    tallies = {
        "main": is_main,
        "adding": ~is_main,
        "age": age != MISSING,
        "entitlement": has_entitlement,
        "hmo": has_hmo,
        "enrolment": covered != MISSING,
        dual_source: dual != MISSING,
    }
    years, which = np.unique(year, return_inverse=True)
    for name, rows in tallies.items():
        fields.count(name, keep & rows)
        counts = np.bincount(which[keep & rows], minlength=len(years)).tolist()
        fields.audit.by_year.update(
            {(name, y): n for y, n in zip(years.tolist(), counts, strict=True)}
        )
    fields.count("no year", keep & (year == MISSING))
    columns = [
        ids,
        as_ints(year),
        pa.array(is_main),
        as_dates(birth),
        as_ints(age),
        as_dates(death),
        as_words(sex, SEXES),
        as_words(race, RACES),
        fields.text("zip", five_digits),
        as_ints(covered),
        as_ints(np.where(dual == MISSING, MISSING, dual | DUAL_SOURCES[dual_source])),
    ]
    return pa.table(columns, schema=SCHEMA).filter(pa.array(keep))


def needs_joining(audit: Audit) -> bool:
    """Whether a beneficiary's year may be spread over rows that each hold a part of it."""
    return audit.counts["adding"] > 0 or any(
        name in ("entitlement", "hmo", *DUAL_SOURCES)
        and year != MISSING
        and 0 < count < audit.by_year["main", year]
        for (name, year), count in audit.by_year.items()
    )


def first_year(audit: Audit) -> int | None:
    years = (year for (name, year), n in audit.by_year.items() if name == "main" and n)
    return min((year for year in years if year != MISSING), default=None)


def _dual_months(fields: FieldReader, entitlement: Ints) -> tuple[str, Ints]:
    """The best evidence of dual eligibility that the file has, and the months by it."""
    if "dual_status" in fields.columns:
        return DUAL_STATUS, _bits(_monthly(fields, "dual_status", _DUAL_STATUS.get) == 1)
    if "dual" in fields.columns:
        dual = fields.coded("dual", _DUAL.get)
        return DUAL_MONTHS, np.where(dual == 1, 0xFFF, dual)
    known = (entitlement != MISSING).any(axis=0)
    return BUY_IN, np.where(known, _bits(_has(entitlement, _BUY_IN)), MISSING)


def _monthly(fields: FieldReader, name: str, meaning: Meaning) -> Ints:
    return np.array([fields.coded(name, meaning, month=month) for month in range(12)])


def _bits(months: Bools) -> Ints:
    return (1 << np.arange(12)) @ months


def _has(flags: Ints, bit: int) -> Bools:
    return (flags != MISSING) & (flags & bit > 0)


def _meanings(*groups: tuple[int, str]) -> dict[str, int]:
    """A later group overrides an earlier one."""
    return {word: value for value, words in groups for word in words.split("|")}


_TO_99 = "|".join(map(str, range(100)))
_PART_A, _BUY_IN = 1, 2
_ENTITLEMENT = _meanings((0, "0|2"), (_PART_A, "1|3"), (_BUY_IN, "B"), (_PART_A | _BUY_IN, "A|C"))
# 4 is a fee-for-service demonstration, and N a month out of Medicare.
_OUT_OF_FEE_FOR_SERVICE = _meanings((0, "0|4"), (1, "1|2|5|A|B|C|N"))
_YEAR, _AGE = ({str(n): n for n in numbers} for numbers in (range(1000, 3000), range(1000)))
_DUAL_STATUS = _meanings((0, f"{_TO_99}|XX|**"), (1, "1|2|3|4|5|6|8|10"))
_DUAL = _meanings((1, f"{_TO_99}|Y|YES|T|TRUE"), (0, "0|N|NO|F|FALSE"))
_SEX = _meanings((0, "1|M|MALE"), (1, "2|F|FEMALE"), (MISSING, "0|U|UNKNOWN"))
_RACE = _meanings(
    (0, "1|WHITE"),
    (1, "2|BLACK"),
    (2, "0|3|4|5|6|OTHER|OTHERS|ASIAN|HISPANIC|NORTH AMERICAN NATIVE|UNKNOWN"),
)
