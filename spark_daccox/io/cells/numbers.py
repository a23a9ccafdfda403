"""Cells as numbers or flags."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox.arrays import Bools, Floats
from spark_daccox.io.cells.evidence import Evidence
from spark_daccox.io.cells.text import (
    Values,
    as_mask,
    clean_text,
    distinct,
    duration_days,
    first_cells,
    matches,
    plain_array,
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
    return choose_reading(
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


def choose_reading(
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
