"""Numbers and labels as a reader sees them, the same in plots and on the page."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def one_line(text: object, width: int | None = None) -> str:
    """Text that XML can hold. If too long it loses its middle: labels often differ at the end."""
    line = _UNPRINTABLE.sub(" ", str(text))
    if width is None or len(line) <= width:
        return line
    tail = line[len(line) - width // 3 :].rstrip()
    tail = tail[max(tail.find(" "), 0) :]  # whole words, if it has any
    return f"{line[: width - len(tail) - 1].rstrip()}…{tail}"


def percent(level: float) -> str:
    """With no more than three digits of what it lacks of 100%."""
    return f"{100 - float(f'{100 * (1 - level):.3g}'):.10g}%"


def number(value: float, decimals: int = 3) -> str:
    """At least two significant digits, or nothing for NaN."""
    if math.isnan(value):
        return ""
    if math.isinf(value):
        text = "∞" if value > 0 else "-∞"
    elif value == 0:
        text = "0"
    elif not 1e-4 <= abs(value) < 1e6:
        text = re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.1e}")
    else:
        text = f"{value:,.{max(decimals, 1 - math.floor(math.log10(abs(value))))}f}"
    return text.replace("-", "−")


def ratio(estimate: float, lower: float, upper: float) -> tuple[str, str]:
    """A hazard ratio and its interval, with enough decimals to tell the three numbers apart."""
    half = (upper - lower) / 2
    decimals = min(max(2, math.ceil(-math.log10(half))), 12) if 0 < half < math.inf else 2
    middle, low, high = (
        number(value, 0 if value >= 100 and not half < 1 else decimals)
        for value in (estimate, lower, upper)
    )
    return middle, f"{low}–{high}" if low and high else ""


def infinite_ratio(estimate: float, lower: float, upper: float) -> str:
    """Its one limit or, failing that, what its capped hazard ratio stands for."""
    if math.isfinite(upper):
        return f"Below {number(upper, 2)}"
    if math.isfinite(lower):
        return f"Above {number(lower, 2)}"
    return (
        "Not estimable" if math.isnan(estimate) else f"{'∞' if estimate > 1 else 0} (not estimable)"
    )


def p_value(value: float) -> str:
    if value < 0.001:
        return "<0.001"
    return "" if math.isnan(value) else f"{value:.3f}"


def count(value: float | str) -> str:
    """A count, which may be weighted, or the text that hides it."""
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if float(value).is_integer() else f"{value:,.1f}"


def headings(unit: str) -> tuple[str, str]:
    """Of the count beside that of the units, and of the ratio. Only a case-crossover has cases."""
    return ("Referent days", "OR") if unit == "case" else ("Events", "HR")


def ratio_name(*fine_gray: bool, unit: str = "") -> str:
    """For a figure, which may be shown with no word of its models. Say of each if it is such."""
    if not any(fine_gray):
        return "Odds ratio" if unit == "case" else "Hazard ratio"
    return ("Subdistribution" if all(fine_gray) else "Hazard or subdistribution") + " hazard ratio"


def weighting(column: str | None, is_counted: bool | None) -> str:
    if not column:
        return ""
    return (
        f"with {column} as each row's number of people" if is_counted else f"weighted by {column}"
    )


def aligned(rows: Sequence[Sequence[str]], widths: Sequence[int] = ()) -> list[str]:
    """A table as lines of text, with its first column set left and the others right."""
    first, *rest = widths or [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], rest)]).rstrip() for row in rows
    ]
