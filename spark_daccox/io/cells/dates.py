"""Cells as dates."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.io.cells.evidence import Evidence
from spark_daccox.io.cells.numbers import choose_reading
from spark_daccox.io.cells.text import (
    SECONDS_A_DAY,
    Values,
    as_mask,
    distinct,
    first_cells,
    local_seconds,
    plain_array,
)
from spark_daccox.io.cells.time_zones import NO_ZONE

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {"sept": 9} | {
    spelling: number for number, name in enumerate(_MONTH_NAMES, 1) for spelling in (name, name[:3])
}
_TIME_OF_DAY = (
    r"(?:(?:t|:|,? +)(?:[01]?\d|2[0-3]):[0-5]\d(?::[0-6]\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
    r" ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_UNAMBIGUOUS = (
    r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
    r"(?P<y>1[89]\d\d|2[01]\d\d|9999)(?P<m>\d\d)(?P<d>\d\d)(?:\.0+)?",
    r"(?P<d>\d\d?)\.?[-/ ]?(?P<name>[a-z]{3,9})\.?,?[-/ ]?(?P<y>\d{4})",
    r"(?P<name>[a-z]{3,9})\.?[-/ ](?P<d>\d\d?)(?:, ?|[-/ ])(?P<y>\d{4})",
    r"(?P<y>\d{4})[-/ ](?P<name>[a-z]{3,9})[-/ ](?P<d>\d\d?)",
)
_DAY_OF_YEAR = r"(?P<y>1[89]\d\d|2[01]\d\d)(?P<d>\d{3})(?:\.0+)?"
# The last date of pandas, and the earliest that is in use for "never". MIMIC's end before it.
_ENDLESS = np.datetime64("2262-04-11").astype(np.int64)
_EITHER_ORDER = r"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<y>\d{4})"


def parse_dates(
    values: Values, style: str | None = None, open_ended: bool = False
) -> tuple[Floats, Evidence]:
    """Days since 1970-01-01, NaN where missing or unreadable. `style` is "mdy" or "dmy".

    With `open_ended`, a date such as 9999-12-31 is only a late one, and no fault.
    """
    days, evidence = _parsed(plain_array(values), style)
    if not open_ended and (endless := days[days >= _ENDLESS]).size:
        first = str(np.datetime64(int(endless[0]), "D"))
        evidence += Evidence(n_endless=len(endless), endless=first)
    return days, evidence


def _parsed(values: pa.Array, style: str | None) -> tuple[Floats, Evidence]:
    if pa.types.is_date32(values.type) and not values.null_count:
        return values.view(pa.int32()).to_numpy().astype(np.float64), Evidence(
            n=len(values), kind="date"
        )
    if pa.types.is_date(values.type) or pa.types.is_timestamp(values.type):
        whole, time_of_day = np.divmod(local_seconds(values), SECONDS_A_DAY)
        days, no_zone = whole.astype(np.float64), getattr(values.type, "tz", None) == NO_ZONE
        n_unzoned = int(np.count_nonzero(time_of_day)) if no_zone else 0
        if values.null_count:
            days[as_mask(values.is_null())] = np.nan
        return days, Evidence(n=len(values) - values.null_count, kind="date", n_unzoned=n_unzoned)
    cells, places = distinct(values)
    mdy, dmy = _readings(pc.ascii_lower(cells))
    by_mdy, by_dmy = ~np.isnan(mdy), ~np.isnan(dmy)
    proof = first_cells(cells, mdy=by_mdy & ~by_dmy, dmy=by_dmy & ~by_mdy)
    doubt = first_cells(cells, date=by_mdy & by_dmy & (mdy != dmy))
    return choose_reading("date", cells, places, {"mdy": mdy, "dmy": dmy}, style, proof, doubt)


def _readings(cells: pa.Array) -> tuple[Floats, Floats]:
    """Each cell's day with the month first and with the day first; NaN if it has none."""
    mdy = np.full(len(cells), np.nan)
    for pattern in _UNAMBIGUOUS:
        rows, part = _extract(cells, pattern)
        mdy[rows] = _days(part["y"], part["m"], part["d"])
    rows, part = _extract(cells, _DAY_OF_YEAR)
    mdy[rows] = _day_within((part["y"] - 1970).astype("M8[Y]"), part["d"])
    dmy = mdy.copy()
    rows, part = _extract(cells, _EITHER_ORDER)
    mdy[rows] = _days(part["y"], part["a"], part["b"])
    dmy[rows] = _days(part["y"], part["b"], part["a"])
    return mdy, dmy


def _extract(cells: pa.Array, pattern: str) -> tuple[Bools, dict[str, Ints]]:
    found = pc.extract_regex(cells, pattern=f"^{pattern}{_TIME_OF_DAY}$")
    rows = as_mask(found.is_valid())
    parts = {}
    for field, text in zip(found.type, found.filter(found.is_valid()).flatten(), strict=True):
        if field.name == "name":
            places = pc.index_in(text, value_set=pa.array(list(_MONTHS))).fill_null(-1)
            parts["m"] = np.array([*_MONTHS.values(), 0])[places.to_numpy()]
        else:
            parts[field.name] = text.cast(pa.int64()).to_numpy()
    return rows, parts


def _days(year: Ints, month: Ints, day: Ints) -> Floats:
    days = _day_within(((year - 1970) * 12 + month - 1).astype("M8[M]"), day)
    # A year such as 0009 is a two-digit year that some program padded.
    return np.where((year >= 1000) & (month >= 1) & (month <= 12), days, np.nan)


def _day_within(period: NDArray[np.datetime64], day: Ints) -> Floats:
    """The given day of each month or year, if it has so many."""
    following = (period.view(np.int64) + 1).view(period.dtype)
    days = period.astype("M8[D]").view(np.int64) + day - 1
    return np.where((day >= 1) & (days < following.astype("M8[D]").view(np.int64)), days, np.nan)
