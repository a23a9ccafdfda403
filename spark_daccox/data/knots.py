"""Place the knots that a formula leaves to the data. They depend on nothing but the values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spark_daccox.arrays import Floats, Hashes, Ints
from spark_daccox.data.chunk import Chunk
from spark_daccox.data.daily import Daily
from spark_daccox.data.exposures import MOST_DAYS, Lookup, Window
from spark_daccox.data.quantiles import Sample, quantiles
from spark_daccox.data.reading import Input
from spark_daccox.terms.columns import ParsedColumns
from spark_daccox.terms.expression import Derived
from spark_daccox.terms.formula.variables import Variable
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.splines import Basis, KnotRule
from spark_daccox.terms.term import DailyNumber

Rules = list[tuple[str, KnotRule]]  # each with its column
_ROW_BYTES = 300  # a guess at the encoded rows, which will meet the same lookups
_NAME = "placing knots"


def of_rows(splines: Sequence[Variable], source: Input) -> dict[str, Basis]:
    """By each spline's name."""
    rules = _rules(splines)
    samples = source.chunks.map(partial(_of_chunk, rules))
    return _bases(splines, quantiles(samples, [rule.positions for _, rule in rules], _NAME))


def of_days(
    splines: Sequence[Variable],
    source: Input,
    daily: Daily,
    columns: Sequence[str],
    derived: Mapping[str, Derived],
    window: Window,
) -> dict[str, Basis]:
    """Over the days at risk on which all the model's daily `columns` have a value."""
    rules = _rules(splines)
    daily = daily.for_terms(Terms(tuple(map(DailyNumber, columns)), {}, derived))
    whole = replace(window, first=min(window.first, int(window.whole_times)), last=MOST_DAYS)
    spans = source.chunks.map(partial(_Spans.of, whole))
    n_bytes = _ROW_BYTES * source.profile.n_rows
    samples = daily.join(spans, partial(_of_days, rules, list(columns)), n_bytes, again=True).keep()
    knots = quantiles(samples, [rule.positions for _, rule in rules], _NAME)
    samples.release()
    return _bases(splines, knots)


@dataclass(frozen=True, eq=False)
class _Spans:
    """When some rows are at risk."""

    daily_key: Hashes
    index_day: Floats
    first: Floats
    last: Floats

    @staticmethod
    def of(window: Window, chunk: Chunk) -> _Spans:
        assert chunk.daily_key is not None
        assert chunk.index_day is not None
        return _Spans(chunk.daily_key, chunk.index_day, *window.days(chunk.follow))

    def take(self, rows: Ints) -> _Spans:
        return _Spans(*(array[rows] for array in vars(self).values()))


def _rules(splines: Sequence[Variable]) -> Rules:
    return [(one.column, one.spline) for one in splines if one.spline]


def _of_chunk(rules: Rules, chunk: Chunk) -> list[Sample]:
    parsed = ParsedColumns(chunk.columns, {}, len(chunk))
    columns = ((parsed.floats(name), rule) for name, rule in rules)
    return [(values[rule.counts(values)], None) for values, rule in columns]


def _of_days(
    rules: Rules, columns: list[str], items: list[_Spans], lookup: Lookup
) -> Iterator[list[Sample]]:
    """Each key's day, with the number at risk on it. A table with repeats is refused later."""
    if not items or lookup.repeats()[0]:
        return
    key, day, first, last = map(
        np.concatenate, zip(*(vars(i).values() for i in items), strict=True)
    )
    begin, count = lookup.spans(key, day, first, last)
    size = len(lookup.cells) + 1
    at_risk = np.cumsum(np.bincount(begin, None, size) - np.bincount(begin + count, None, size))
    used = np.flatnonzero(at_risk)
    samples: list[Sample] = []
    for name, rule in rules:
        values = lookup.values[used, columns.index(name)].astype(float)
        counts = rule.counts(values)
        samples.append((values[counts], at_risk[used][counts]))
    yield samples


def _bases(splines: Sequence[Variable], found: list[Floats]) -> dict[str, Basis]:
    return {one.name: _basis(one, knots) for one, knots in zip(splines, found, strict=True)}


def _basis(spline: Variable, found: Floats) -> Basis:
    rule = spline.spline
    assert rule is not None
    if np.isnan(found).any():
        where = " within the Boundary.knots" if rule.ends else ""
        raise spline.node.error(
            f"{spline.column!r} has no value{where} to place knots by.",
            "Check the units, and for a daily column that the tables' keys and dates agree.",
        )
    low, high = rule.ends or (found[0], found[-1])
    inner = found[1:-1] if rule.inner is None else rule.inner
    knots = np.array([low, *inner, high], float)
    repeats = np.unique(knots, return_counts=True)[1].max()
    if knots[0] < knots[1] and knots[-2] < knots[-1] and repeats <= rule.most_repeats:
        return Basis(rule.family, tuple(knots.tolist()))
    if rule.inner:
        raise spline.node.error(
            f"the knots must lie inside the range of {spline.column!r}, {low:g} to {high:g}.",
            "Move them, or give Boundary.knots.",
        )
    raise spline.node.error(
        f"{spline.column!r} has too few different values, so some knots coincide: "
        f"{', '.join(f'{knot:g}' for knot in knots)}.",
        "Ask for fewer knots, give your own, or use factor().",
    )
