"""Read a column of any Arrow type as text, numbers, flags, dates or lists of codes.

How a column is spelt is decided from all its cells, however they were batched. Arrays that come
back may be read-only views of the input: copy before writing to one.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.errors import DataError, warn
from spark_daccox.io.cells.text import (
    NO_ZONE,
    SECONDS_A_DAY,
    Values,
    as_mask,
    clean_text,
    distinct,
    duration_days,
    first_cells,
    local_seconds,
    matches,
    plain_array,
    split_codes,
)
from spark_daccox.phrases import Count

__all__ = ["Evidence", "clean_text", "parse_dates", "parse_flags", "parse_numbers", "split_codes"]

# A hint: the file gives cause to doubt that 1.234 is a plain decimal.
UNCLEAR = "unclear"

_UNREADABLE = {
    "number": "is not a number in {}. Correct those cells, or leave them empty if unknown.",
    "flag": "is not 0/1, true/false or yes/no in {}. Recode those cells, or leave them empty.",
    "date": (
        "is not a date in {}. Write real dates with four-digit years, such as 2009-03-17, "
        "20090317, 17MAR2009 or 03/17/2009, or leave the cells empty."
    ),
}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_SHORT_YEAR = re.compile(  # 3/17/09, 17MAR09 or Mar 17, 09
    rf"(\d\d?([-/.])\d\d?\2|\d\d?[-/. ]*{_MONTH}[-/ ]?|{_MONTH}[-/ ]\d\d?[-/, ]+)\d\d(?!\d)", re.I
)
_CENTURY = (
    "cannot be read in {}: a two-digit year does not say its century. "
    "Save the dates with four-digit years, such as 2009-03-17."
)
_MEANING = {
    "point": "a decimal point",
    "comma": "a decimal comma",
    "mdy": "the month first",
    "dmy": "the day first",
}


@dataclass(frozen=True)
class Evidence:
    """What some batches showed of a column's spelling. Add them in row order."""

    n: int = 0  # cells that are not missing
    n_bad: int = 0  # cells that no style can read
    example: str | None = None  # the first of those
    kind: str = ""  # "number", "flag" or "date"
    # By style, the first cell that only it can read.
    proof: Mapping[str, str] = field(default_factory=dict)
    # The first cell that the styles read differently: a number under the style that takes its
    # mark for a decimal one, a date under "date".
    doubt: Mapping[str, str] = field(default_factory=dict)
    used: frozenset[str] = frozenset()  # styles on which the values given out depend
    n_unzoned: int = 0  # instants, not at midnight UTC, whose dates depend on a zone nobody gave
    n_endless: int = 0  # dates such as 9999-12-31, which stand for "not yet"
    endless: str | None = None  # the first of those

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(
            n=self.n + other.n,
            n_bad=self.n_bad + other.n_bad,
            example=other.example if self.example is None else self.example,
            kind=self.kind or other.kind,
            proof={**other.proof, **self.proof},
            doubt={**other.doubt, **self.doubt},
            used=self.used | other.used,
            n_unzoned=self.n_unzoned + other.n_unzoned,
            n_endless=self.n_endless + other.n_endless,
            endless=self.endless or other.endless,
        )

    def settle(self, column: str, hint: str | None = None) -> str | None:
        """The one style of the whole column, or None if it does not matter."""
        if self.n_bad:
            count = f"{self.n_bad:,} of {self.n:,} cells (for example, {self.example!r:.80})"
            is_short = self.kind != "flag" and _SHORT_YEAR.match(self.example or "")
            problem = _CENTURY if is_short else _UNREADABLE[self.kind or "number"]
            raise DataError(f"Column {column!r} {problem.format(count)}")
        if self.n_endless:
            raise DataError(
                f"Column {column!r} has a date such as {self.endless} in {self.n_endless:,} of "
                f"{self.n:,} cells, which stands for no date. Write the real one, such as the "
                "last day of follow-up for those who have not left."
            )
        if self.n_unzoned:
            warn(
                "Column {column} holds instants, which are not at midnight UTC in {some}. Their "
                "dates were taken in UTC, so may be a day off. Store the column as dates, or use "
                "--engine spark with spark.sql.session.timeZone set to the zone it was written in.",
                column=repr(column),
                some=Count(self.n_unzoned, "row"),
            )
        if len(self.proof) > 1:
            both = " but ".join(
                f"{cell!r} has {_MEANING[style]}" for style, cell in sorted(self.proof.items())
            )
            raise DataError(f"Column {column!r} mixes two spellings: {both}. Use one throughout.")
        for style, cell in self.proof.items():
            if hint is not None and hint != style and hint in self.doubt:
                # One stray cell must not multiply the others by a thousand.
                raise DataError(
                    f"Column {column!r} was expected to have {_MEANING[hint]}, as in "
                    f"{self.doubt[hint]!r}, but {cell!r} has {_MEANING[style]}. "
                    f"Correct that cell, or give --decimal {style}."
                )
            return style
        return self._by_hint(column, hint) if self.doubt else None

    def stale(self, style: str | None) -> bool:
        """Whether some batch must be parsed again to have the values that `style` gives."""
        return style is not None and bool(self.used - {style})

    def _by_hint(self, column: str, hint: str | None) -> str:
        if self.kind == "date":
            if hint in ("mdy", "dmy"):
                return hint
            raise DataError(
                f"Column {column!r} has dates such as {self.doubt['date']!r}, and none shows "
                "whether the month or the day is first. Give --date-order mdy|dmy."
            )
        if hint in ("point", "comma"):
            return hint
        if hint is None and "comma" not in self.doubt:
            return "point"
        cell = self.doubt.get("comma") or self.doubt["point"]
        raise DataError(
            f"Column {column!r} has numbers such as {cell!r}, and none shows whether that mark "
            "sets off decimals or thousands. Give --decimal point|comma."
        )


_GAP = "[ '\u2019\u00a0\u2009\u202f]"  # sets off thousands in either style
_POINT_OR_THOUSANDS = r"[+-]?[1-9]\d{0,2}\.\d{3}"
_PROBE = 64  # cells


def parse_numbers(values: Values, style: str | None = None) -> tuple[Floats, Evidence]:
    """Numbers, NaN where missing or unreadable. `style` is "point" or "comma".

    Typed booleans are 0 and 1, and durations are days.
    """
    values = plain_array(values)
    numbers = _typed(values)
    if numbers is not None:
        return numbers, Evidence(n=_count(values, numbers), kind="number")
    if style != "comma" and pa.types.is_string(values.type):
        quick = _plain_decimals(values, style)
        if quick is not None:
            return quick
    cells, places = distinct(values)
    point, comma = _readings(cells)
    by_point, by_comma = ~np.isnan(point), ~np.isnan(comma)
    differ = by_point & by_comma & (point != comma)
    dotted = as_mask(pc.match_substring(cells, "."))
    proof = first_cells(cells, point=by_point & ~by_comma, comma=by_comma & ~by_point)
    doubt = first_cells(cells, point=differ & dotted, comma=differ & ~dotted)
    return _choose_reading(
        "number", cells, places, {"point": point, "comma": comma}, style, proof, doubt
    )


def parse_flags(values: Values) -> tuple[Floats, Evidence]:
    """0/1, true/false, t/f, yes/no or y/n as 0 and 1; NaN where missing or anything else."""
    values = plain_array(values)
    numbers = _typed(values)
    if numbers is not None:
        n = _count(values, numbers)
        good = (numbers == 0) | (numbers == 1)
        n_bad = n - int(np.count_nonzero(good))
        if not n_bad:
            return numbers, Evidence(n=n, kind="flag")
        example = clean_text(values.slice(int((~good & ~np.isnan(numbers)).argmax()), 1))[0]
        return np.where(good, numbers, np.nan), Evidence(n, n_bad, example.as_py(), "flag")
    cells, places = distinct(values)
    point, comma = _readings(cells)
    flags = np.where(np.isnan(point), comma, point)
    flags[(flags != 0) & (flags != 1)] = np.nan
    flags[matches(cells, "(?i)true|t|yes|y")] = 1
    flags[matches(cells, "(?i)false|f|no|n")] = 0
    return flags[places], _tally("flag", cells, places, ~np.isnan(flags))


def _choose_reading(
    kind: str,
    cells: pa.Array,
    places: np.ndarray,
    readings: dict[str, Floats],
    style: str | None,
    proof: dict[str, str],
    doubt: dict[str, str],
) -> tuple[Floats, Evidence]:
    """Each row's value, from what two styles make of the distinct cells; the usual one first."""
    usual, other = readings
    either = np.where(np.isnan(readings[usual]), readings[other], readings[usual])
    if style is not None:
        chosen, used = readings[style], [style] if proof or doubt else []
    elif list(proof) == [other]:
        chosen, used = readings[other], [other] if doubt else []
    else:
        chosen, used = either, [usual] if doubt else []
    spelling = Evidence(proof=proof, doubt=doubt, used=frozenset(used))
    return chosen[places], _tally(kind, cells, places, ~np.isnan(either)) + spelling


def _tally(kind: str, cells: pa.Array, places: np.ndarray, readable: Bools) -> Evidence:
    present = as_mask(cells.is_valid())
    bad = present & ~readable
    counts = np.bincount(places, minlength=len(cells))
    example = first_cells(cells, bad=bad).get("bad")
    return Evidence(
        int(counts[present].sum()), int(counts[bad].sum()), example and example[:200], kind
    )


def _typed(values: pa.Array) -> Floats | None:
    kind = values.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return values.to_numpy(zero_copy_only=False).astype(np.float64, copy=False)
    if pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return values.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if pa.types.is_duration(kind):
        return duration_days(values)
    if pa.types.is_decimal(kind):
        # Arrow's cast can be one bit off what the same number gives as text.
        numbers = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
        exact = np.abs(numbers) * 10.0**kind.scale < 2.0**50
        return np.where(exact, np.round(numbers, kind.scale), numbers)
    return None


def _count(values: pa.Array, numbers: Floats) -> int:
    if pa.types.is_floating(values.type):
        return len(numbers) - int(np.count_nonzero(np.isnan(numbers)))
    return len(values) - values.null_count


def _cast(text: pa.Array) -> Floats | None:
    """Arrow's own reading, if it gives a number for every cell that is not null."""
    try:
        text.slice(0, _PROBE).cast(pa.float64())  # a cast is slow to fail
        numbers = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return numbers if np.count_nonzero(np.isnan(numbers)) == text.null_count else None


def _plain_decimals(text: pa.Array, style: str | None) -> tuple[Floats, Evidence] | None:
    numbers = _cast(text)
    if numbers is None:
        text = clean_text(text)
        numbers = _cast(text)
    if numbers is None:
        return None
    proof: dict[str, str] = {}
    doubt: dict[str, str] = {}
    data = text.buffers()[2]
    if data is not None and (np.frombuffer(data, np.uint8) == ord(".")).any():
        for cells in (text.slice(0, _PROBE), text):
            dotted = as_mask(pc.match_substring(cells, "."))
            unsure = matches(cells, _POINT_OR_THOUSANDS)
            proof = first_cells(cells, point=dotted & ~unsure)
            doubt = first_cells(cells, point=unsure)
            if proof:
                break
    used = frozenset(["point"] if doubt or (proof and style) else [])
    return numbers, Evidence(len(text) - text.null_count, 0, None, "number", proof, doubt, used)


def _readings(cells: pa.Array) -> tuple[Floats, Floats]:
    """Each cell's value with a decimal point and with a decimal comma; NaN if it has none."""
    cells = pc.replace_substring(cells, "\u2212", "-")
    return _reading(cells, r"\.", ",", r"\.\d*"), _reading(cells, ",", r"\.", r",\d+")


def _reading(cells: pa.Array, mark: str, thousands: str, fraction: str) -> Floats:
    plain = rf"(\d+({fraction})?|{mark}\d+)([eE][+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(({thousands}\d{{3}})+|({_GAP}\d{{3}})+)({fraction})?"
    readable = matches(cells, rf"[+-]?({plain}|{grouped}|(?i:inf|infinity))")
    text = pc.replace_substring_regex(
        cells.filter(pa.array(readable)), rf"{thousands}|{_GAP}|\+", ""
    )
    text = pc.replace_substring(text, ",", ".")
    found = _cast(text)
    numbers = np.full(len(cells), np.nan)
    numbers[readable] = np.array(text.to_pylist(), float) if found is None else found
    return numbers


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
    values = plain_array(values)
    is_typed = pa.types.is_date(values.type) or pa.types.is_timestamp(values.type)
    days, evidence = _typed_days(values) if is_typed else _written_days(values, style)
    if not open_ended and (endless := days[days >= _ENDLESS]).size:
        first = str(np.datetime64(int(endless[0]), "D"))
        evidence += Evidence(n_endless=len(endless), endless=first)
    return days, evidence


def _typed_days(values: pa.Array) -> tuple[Floats, Evidence]:
    n_unzoned = 0
    if pa.types.is_date32(values.type):
        days = values.view(pa.int32()).to_numpy(zero_copy_only=False).astype(np.float64)
    else:
        whole, time_of_day = np.divmod(local_seconds(values), SECONDS_A_DAY)
        days = np.where(as_mask(values.is_null()), np.nan, whole)
        if getattr(values.type, "tz", None) == NO_ZONE:
            n_unzoned = int(np.count_nonzero(time_of_day))
    return days, Evidence(n=len(values) - values.null_count, kind="date", n_unzoned=n_unzoned)


def _written_days(values: pa.Array, style: str | None) -> tuple[Floats, Evidence]:
    cells, places = distinct(values)
    mdy, dmy = _date_readings(pc.ascii_lower(cells))
    by_mdy, by_dmy = ~np.isnan(mdy), ~np.isnan(dmy)
    proof = first_cells(cells, mdy=by_mdy & ~by_dmy, dmy=by_dmy & ~by_mdy)
    doubt = first_cells(cells, date=by_mdy & by_dmy & (mdy != dmy))
    return _choose_reading("date", cells, places, {"mdy": mdy, "dmy": dmy}, style, proof, doubt)


def _date_readings(cells: pa.Array) -> tuple[Floats, Floats]:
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
    for group, text in zip(found.type, found.filter(found.is_valid()).flatten(), strict=True):
        if group.name == "name":
            places = pc.index_in(text, value_set=pa.array(list(_MONTHS))).fill_null(-1)
            parts["m"] = np.array([*_MONTHS.values(), 0])[places.to_numpy()]
        else:
            parts[group.name] = text.cast(pa.int64()).to_numpy()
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
