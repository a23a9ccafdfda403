"""A column's hazard ratio over its range, by group: the numbers behind `plot_effect`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox.data.histogram import Histogram
from spark_daccox.errors import DataError, recording, warn
from spark_daccox.fit.result import Result
from spark_daccox.io.cells.text import object_text
from spark_daccox.phrases import listed
from spark_daccox.predict.contrast import column_named, contrast, lags_in_words, lags_of
from spark_daccox.report.formats import ratio_name
from spark_daccox.terms.expression import ConstantDays
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import CrossColumn, Period, Spline, Term

POINTS = 200
MINIMUM = "minimum"  # as a reference: the value of least risk
MOST_GROUPS = 12
MOST_LEVELS = 30  # of a factor that the report draws
MOST_DRAWN = 24  # effects in a report

GroupsLike = str | Mapping[str, Sequence[object]] | None


@dataclass(frozen=True, eq=False)
class Effect:
    table: pd.DataFrame  # `group`, `value`, and the columns of a contrast
    label: str  # of the column
    reference: str
    is_curve: bool
    held: list[str]  # what else the hazard ratio depends on, and at which value
    is_dropped: bool  # by selection
    level: float
    ratio: str  # its name
    over: str = ""  # the lags at which the column has its value
    by_lag: bool = False  # then `value` is the lag
    histogram: Histogram | None = None


def effect(
    result: Result,
    variable: str,
    reference: object = None,
    by: GroupsLike = None,
    at: Mapping[str, object] | None = None,
    time: float | None = None,
    limits: Sequence[float] | None = None,
    lag: int | None = None,
    only: list[object] | None = None,
) -> Effect:
    """Each group is compared with itself at the reference. `only` are the values, if not all."""
    result = result.reported
    result.covariance_table()
    terms, column = result.terms, column_named(result, variable)
    own = terms_of(terms, column)
    if not own:
        raise DataError(f"Column {column!r} is in no term, so it has no effect to draw.")
    selected = set(itertools.compress(terms.names, result.estimates["selected"]))
    kept = [term for term in own if term.name in selected]
    is_curve = not levels_of(terms, column)
    ends = limits if limits is not None or not is_curve else bulk(result, column, reference)
    values = _grid(terms, column, own, ends) if is_curve else levels_of(terms, column)
    reference = _reference(terms, column, values) if reference is None else reference
    is_least = isinstance(reference, str) and reference == MINIMUM and reference not in values
    if is_curve and limits is None and _as_number(reference) is not None:
        values = sorted({*values, _as_number(reference)})  # type: ignore[type-var]

    groups = _groups(result, column, by)
    held = {column_named(result, name): value for name, value in (at or {}).items()}
    if column in held or held.keys() & groups[0].keys():
        raise DataError("`at` holds other columns fixed, not the one drawn or that of `by`.")
    itself = {
        column,
        *(terms.derived[column].expression.columns if column in terms.derived else ()),
    }
    for name in (name for term in kept for name in terms.inputs(term)):
        if name not in {*itself, *groups[0], *held}:
            held[name] = typical(terms, name)
    periods = periods_of(kept) if time is None else [(time, "")]
    if len(groups) * len(periods) > MOST_GROUPS:
        raise DataError(
            f"That would draw {len(groups) * len(periods):,} groups, and the limit is "
            f"{MOST_GROUPS}. Name the values of `by` to draw, or give --time."
        )
    tables = []
    for group, (when, period) in itertools.product(groups, periods):
        both = held | group
        compare, names = partial(_compared, result, column, both, when), described(result, group)
        against, drawn = reference, values
        if is_least:  # over all the lags
            against = _least(compare, values, is_curve)
            drawn = sorted({*values, against}) if is_curve else values  # type: ignore[type-var]
            names += [f"least at {as_text(against)}"] * (len(groups) * len(periods) > 1)
        table = compare(only or drawn, against, lag, is_curve or lag is not None)
        tables.append(table.assign(group=", ".join(filter(None, [*names, period]))))
    text, over = as_text(against), ""
    if is_least and len(tables) > 1:
        text = "the value of least risk"
    elif is_least:
        is_end = is_curve and against in (values[0], values[-1])
        text += ", the value of least risk" + " (an end of the range)" * is_end
    if column in terms.daily_columns and (lags := lags_of(result, column)) != range(1):
        over = lags_in_words(lags if lag is None else range(int(lag), int(lag) + 1))
    dates = result.facts["verbatim"].get("dates", ())
    return Effect(
        pd.concat(tables, ignore_index=True),
        _label(result, column) + ", in days since 1970" * (column in dates),
        text,
        is_curve,
        [*described(result, held), *([] if time is None else [f"time {time:g}"])],
        not kept,
        result.options.level,
        ratio_name(result.options.fine_gray, unit=result.options.unit),
        over,
        histogram=result.histograms.get(column) if is_curve else None,
    )


def _compared(
    result: Result,
    column: str,
    held: Mapping[str, object],
    time: float | None,
    values: list[object],
    reference: object,
    lag: int | None = None,
    is_curve: bool = True,
) -> pd.DataFrame:
    a, b = {column: values, **held}, {column: reference, **held}
    table = contrast(result, a, b, time, is_curve, lag)
    return pd.concat([pd.DataFrame({"group": "", "value": values}), table], axis=1)


def _least(compare: Callable[..., pd.DataFrame], values: list[Any], is_curve: bool) -> object:
    """The value of least risk. On a curve, it is rounded as finely as that is drawn."""
    at = int(compare(values, values[0])["coef"].fillna(np.inf).argmin())
    if not is_curve or len(values) == 1:
        return values[at]
    near = np.linspace(values[max(at - 1, 0)], values[min(at + 1, len(values) - 1)], POINTS)
    near = near.round(-math.floor(math.log10(np.ptp(values) / POINTS))).clip(near[0], near[-1])
    return _least(compare, np.unique(near).tolist(), False)


def _reference(terms: Terms, column: str, values: list[object]) -> object:
    """A cross-basis may name its own."""
    crossed = (p for term in terms for p in term.parts if isinstance(p, CrossColumn))
    named = [p.reference for p in crossed if p.column == column and p.reference is not None]
    return named[0] if named else typical(terms, column, values)


def for_report(result: Result) -> Iterator[Effect]:
    """Of each spline and interaction, since their single coefficients mean little."""
    if result.covariance is None:
        return
    for column, by in _worth_drawing(result.reported)[:MOST_DRAWN]:
        try:
            with recording(hold=True):  # the fit has warned of the same terms
                drawn = effect(result, column, by=by)
        except DataError:  # such as a column with no range, or too many groups
            continue
        if drawn.table["hazard_ratio"].notna().any():  # unless its terms are hidden
            yield drawn


def _worth_drawing(result: Result) -> list[tuple[str, GroupsLike]]:
    terms, wanted = result.terms, {}
    for term in itertools.compress(terms, result.estimates["selected"]):
        if len(term.parts) == 1 and not isinstance(term, Spline):
            continue
        curved = [name for p in term.parts if isinstance(p, Spline) for name in terms.inputs(p)]
        daily = [name for p in term.parts if p.is_daily for name in terms.inputs(p)]
        column, *others = sorted(
            terms.inputs(term),
            key=lambda name: (name not in curved, name not in daily, bool(levels_of(terms, name))),
        )
        if len(levels_of(terms, column)) <= MOST_LEVELS:
            wanted[column, others[0] if others else None] = True
    grouped = {column for column, by in wanted if by}
    most = MOST_GROUPS // 2
    return [
        (column, by and {by: values_to_compare(terms, by)[:most]} if by else None)
        for column, by in wanted
        if by or column not in grouped
    ]


def terms_of(terms: Terms, column: str) -> list[Term]:
    return [term for term in terms if column in (*terms.inputs(term), *term.columns)]


def levels_of(terms: Terms, column: str) -> list[object]:
    """Of a factor or a flag, with the reference first; none for a quantity."""
    copies = (name for name, derived in terms.derived.items() if derived.copies == column)
    for name in (column, *copies):
        if known := terms.vocabularies.get(name):
            if not known.is_factor:
                raise DataError(f"Column {column!r} holds codes. Draw those with plot_forest.")
            return list(known.labels)
    if column in terms.spreads:
        return [0, 1] if terms.spreads[column].is_binary else []
    # It is only ever matched with values that the formula lists.
    leaves = (leaf for derived in terms.derived.values() for leaf in derived.expression.leaves)
    return list(dict.fromkeys(x for leaf in leaves if leaf.column == column for x in leaf.labels))


def bulk(result: Result, column: str, reference: object = None) -> tuple[float, float] | None:
    """From the 1st percentile to the 99th, and out to the reference. Older models have a range."""
    name, number = _underlying(result.terms, column), _as_number(reference)
    if (found := result.histograms.get(name) or result.terms.spreads.get(name)) is None:
        return None
    ends = [found.low, found.high, *([] if number is None else [number])]
    return min(ends), max(ends)


def _grid(
    terms: Terms, column: str, own: list[Term], limits: Sequence[float] | None
) -> list[object]:
    if limits is None:
        raise DataError(f"The model keeps no range for {column!r}. Give `limits`.")
    if len(limits) != 2 or not -np.inf < limits[0] < limits[1] < np.inf:
        raise DataError(f"`limits` takes two numbers, the lower first, not {tuple(limits)}.")
    grid = np.linspace(limits[0], limits[1], POINTS)
    for derived in (terms.derived.get(name) for term in own for name in term.columns):
        if derived and derived.expression.columns == (column,):
            grid = grid[np.isfinite(derived.expression.values(ConstantDays({column: grid})))]
    if not len(grid):
        raise DataError(f"The terms of {column!r} are undefined within those `limits`.")
    return list(grid.tolist())


def _underlying(terms: Terms, column: str) -> str:
    """A lag's values are its column's."""
    return terms.derived[column].expression.columns[0] if column in terms.derived else column


def typical(terms: Terms, column: str, otherwise: Sequence[object] = ()) -> object:
    spread = terms.spreads.get(_underlying(terms, column))
    if known := levels_of(terms, column) or ([spread.typical] if spread else otherwise):
        return known[0]
    raise DataError(f"This effect depends on {column!r}. Give its value in `at`.")


def values_to_compare(terms: Terms, column: str) -> list[object]:
    if levels := levels_of(terms, column):
        return levels
    if (spread := terms.spreads.get(column)) is None:
        return [typical(terms, column)]
    step = min(spread.typical - spread.low, spread.high - spread.typical) / 2
    return list(dict.fromkeys(float(f"{spread.typical + k * step:.4g}") for k in (-1, 0, 1)))


def _groups(result: Result, column: str, by: GroupsLike) -> list[dict[str, object]]:
    if not by:
        return [{}]
    given = {by: None} if isinstance(by, str) else by
    values = {}
    for key, chosen in given.items():
        if (name := column_named(result, key)) == column:
            raise DataError(f"`by` is {name!r}, the column that is drawn. Name another.")
        if chosen is None and not terms_of(result.terms, name):  # a stratum or an offset
            warn(
                f"No term reads {name!r}, so the effect of {column!r} is the same at all its "
                f"values, and is drawn once. To let it differ, add {column}:{name} to the formula."
            )
            continue
        chosen = values_to_compare(result.terms, name) if chosen is None else chosen
        values[name] = list(chosen) if pd.api.types.is_list_like(chosen) else [chosen]
        if not values[name]:
            raise DataError(f"`by` lists no value of {listed([name])}.")
    return [dict(zip(values, row, strict=True)) for row in itertools.product(*values.values())]


def periods_of(terms: list[Term]) -> list[tuple[float | None, str]]:
    """A time in each period, and the period's name."""
    edges = {edge for term in terms if term.period for edge in term.period.edges}
    if not edges:
        return [(None, "")]
    spans = itertools.pairwise(sorted({-np.inf, *edges, np.inf}))
    return [(high, f"time {Period.between('', low, high).label}") for low, high in spans]


def _label(result: Result, column: str) -> str:
    return result.labels.get(column, column)


def described(result: Result, values: Mapping[str, object]) -> list[str]:
    return [f"{_label(result, name)} = {as_text(value)}" for name, value in values.items()]


def _as_number(value: object) -> float | None:
    try:
        return float(str(value))
    except ValueError:
        return None


def as_text(value: object) -> str:
    return f"{value:,.10g}" if isinstance(value, float) else object_text(value) or ""
