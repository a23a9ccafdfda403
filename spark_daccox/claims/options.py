"""The options of `daccox cohort` and `build_cohort`."""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from dataclasses import MISSING, dataclass
from typing import Any, Literal

from spark_daccox.errors import DataError
from spark_daccox.support.settings import flag, option

OLDEST = 120
_RANGES = (
    ("window", 1, 36_525, "days"),
    ("look_back", 0, 36_525, "days"),
    ("min_age", 0, OLDEST, "years"),
)
COLUMNS = (  # the cohort's own
    *("id", "index_date", "time", "event", "outcome", "age", "sex", "race"),
    *("year", "month", "charlson", "phecodes", "zip", "dual"),
)


@dataclass(frozen=True, kw_only=True)
class Rules:
    """What defines the study, apart from its tables."""

    study_end: Any = option(MISSING, "the last day that the claims cover, as YYYY-MM-DD", "DATE")
    window: int = option(30, "days of follow-up after the index discharge", "DAYS")
    readmission: Literal["same-cause", "all-cause"] = option(
        "same-cause", "which admissions are events: those with the index condition, or all"
    )
    index_phecodes: tuple[str, ...] = option(
        (), "the index condition, as phecodes with their children (default: heart failure)", "A,B"
    )
    index_icd9: tuple[str, ...] = option((), "the index condition, as ICD-9 prefixes", "A,B")
    index_icd10: tuple[str, ...] = option((), "the index condition, as ICD-10 prefixes", "A,B")
    index_position: Literal["any", "principal"] = option(
        "any", "where among a claim's diagnoses the index condition must stand"
    )
    facilities: Literal["acute", "all"] = option(
        "acute", "whose stays count: short-term and critical access hospitals, or every hospital"
    )
    look_back: int = option(
        0, "days before the index admission that add comorbidities and need enrolment", "DAYS"
    )
    min_age: int | None = option(None, "the least age at the index discharge", "YEARS")
    where: dict[str, Any] = option(
        {}, "use only the claims with one of these values in each column", "COL=A|B,..."
    )
    keep: tuple[str, ...] = option(
        (), "columns of the index claim to add; hospital is its provider number", "A,B"
    )
    claim_columns: dict[str, Any] = option(
        {}, "the claims' columns, where the layout is not recognized", "FIELD=COL,..."
    )
    beneficiary_columns: dict[str, Any] = option(
        {}, "the beneficiaries' columns, where the layout is not recognized", "FIELD=COL,..."
    )
    area_columns: dict[str, Any] = option(
        {}, "the area table's zip and year columns, if named otherwise", "FIELD=COL,..."
    )
    date_order: Literal["mdy", "dmy"] | None = option(None, "how to read a date like 03/04/2010")
    decimal: Literal["point", "comma"] | None = option(None, "the area table's decimal mark")
    encoding: str | None = option(None, "the encoding of text files, if not detected", "NAME")
    format: str | None = option(
        None, "the format of the claims and beneficiaries, if not detected", "NAME"
    )
    layout: tuple[str, ...] = option((), "fixed-width files' layouts, if not beside them", "PATH")
    hide_small_counts: bool = option(False, "round the counts of the attrition and notes")
    quiet: bool = option(False, "show no progress")

    def __post_init__(self) -> None:
        object.__setattr__(self, "study_end", _date(self.study_end))
        for name, least, most, unit in _RANGES:
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise DataError(f"{flag(name)} takes {least} to {most:,} {unit}, not {value}.")
        wanted = {name: _values(name, values) for name, values in self.where.items()}
        object.__setattr__(self, "where", wanted)
        taken = set(COLUMNS)
        for name in self.keep:
            if name.casefold() in taken:
                raise DataError(
                    f"--keep names {name!r}, and the cohort would then have two columns of that "
                    "name. Leave it out, or rename it in the claims."
                )
            taken.add(name.casefold())


@dataclass(frozen=True, kw_only=True)
class _Paths:
    claims: tuple[str, ...] = option(MISSING, "inpatient claims: files, folders or globs", "PATH")
    beneficiaries: tuple[str, ...] = option(MISSING, "beneficiary summary files", "PATH")
    output: str = option(MISSING, "the Parquet folder to write", "DIR")
    overwrite: bool = option(False, "replace an earlier output")
    phecode_map: tuple[str, ...] = option((), "files that map ICD codes to phecodes", "PATH")
    areas: str | None = option(None, "a table of area variables by ZIP code", "PATH")


@dataclass(frozen=True, kw_only=True)
class CohortOptions(Rules, _Paths):
    """The flags of `daccox cohort`."""


def _values(column: str, given: object) -> tuple[object, ...]:
    if isinstance(given, str):
        return tuple(dict.fromkeys(given.split("|")))
    values = tuple(given) if isinstance(given, Iterable) else (given,)
    if not values or any(isinstance(v, Iterable) and not isinstance(v, str) for v in values):
        raise DataError(f"--where takes a list of values for {column!r}, not {given!r}.")
    return values


def _date(value: Any) -> datetime.date:
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    try:
        return datetime.datetime.strptime(str(value).strip(), "%Y-%m-%d").date()
    except ValueError:
        raise DataError(f"--study-end takes a date like 2010-12-31, not {value!r}.") from None
