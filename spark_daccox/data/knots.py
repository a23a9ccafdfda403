"""What a basis takes from the data: a spline's knots, or a polynomial's centre and scale.

Knots are exact quantiles, so they depend on nothing but the values. A first pass gives a sketch,
which is the whole answer if the values are few. Otherwise it brackets each rank that a rule asks
for, and another pass collects the values within the brackets.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Bools, Floats, Hashes, Ints, quietly
from spark_daccox.data.chunk import LARGEST, Chunk
from spark_daccox.data.daily import Daily
from spark_daccox.data.exposures import MOST_DAYS, Lookup, Window, referent_offsets
from spark_daccox.data.reading import Input
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import InputChanged, warn
from spark_daccox.terms.calls import MOST_KNOTS, Variable
from spark_daccox.terms.columns import ParsedColumns
from spark_daccox.terms.expression import ConstantDays, Derived, Expression
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.splines import STEPS, Basis, BasisRule
from spark_daccox.terms.term import DailyNumber

Rules = list[tuple[str, BasisRule]]  # each with its column
Sample = tuple[Floats, Ints | None]  # values, and how often each occurs if not once
# Some of a piece's values in order; for each, the count after the one before and up to itself; and
# the most by which the count up to any value falls short.
Sketch = tuple[Floats, Ints, int]
_ROW_BYTES = 300  # a guess at the encoded rows, which will meet the same lookups
_NAME = "placing knots"


def of_rows(splines: Sequence[Variable], source: Input) -> dict[str, Basis]:
    """By each spline's name."""
    return bases(splines, source.chunks.map(partial(_of_chunk, _rules(splines))))


def quartiles_of_rows(names: Sequence[str], source: Input, are_counted: bool) -> list[Floats]:
    """With `are_counted`, a row's weight is its number of people."""

    def values(chunk: Chunk) -> list[Sample]:
        parsed = ParsedColumns(chunk.columns, {}, len(chunk))
        counts = chunk.follow.weights().astype(np.int64) if are_counted else None
        return [(parsed.floats(name), counts) for name in names]

    return _quartiles(len(names), source.chunks.map(values))


def quartiles_of_days(
    names: Sequence[str], source: Input, daily: Daily, terms: Terms, window: Window
) -> list[Floats]:
    rules = [(name, BasisRule("scale", 1)) for name in names]
    columns = [*names, *(p.column for term in terms for p in term.parts if p.is_daily)]
    samples = _at_risk(rules, source, daily, [*dict.fromkeys(columns)], terms.derived, window)
    found = _quartiles(len(names), samples)
    samples.release()
    return found


def _quartiles(n_columns: int, samples: Dataset[list[Sample]]) -> list[Floats]:
    def answer(column: _Sorted) -> Floats:
        return column.quantiles(np.array([0.25, 0.75])) if column.n else np.zeros(2)

    return _exactly([answer] * n_columns, _sorted(n_columns, samples), samples)


def of_table(splines: Sequence[Variable], daily: Daily) -> dict[str, Basis]:
    """Over all the exposure table's rows, as dlnm places those of a series."""
    expressions = [v.derived.expression if v.derived else Expression.of(v.column) for v in splines]
    return bases(splines, daily.source.chunks.map(partial(_of_table, _rules(splines), expressions)))


def of_days(
    splines: Sequence[Variable],
    source: Input,
    daily: Daily,
    columns: Sequence[str],
    derived: Mapping[str, Derived],
    window: Window,
) -> dict[str, Basis]:
    """Over the days at risk on which all the model's daily `columns` have a value."""
    samples = _at_risk(_rules(splines), source, daily, columns, derived, window)
    found = bases(splines, samples)
    samples.release()
    return found


def _at_risk(
    rules: Rules,
    source: Input,
    daily: Daily,
    columns: Sequence[str],
    derived: Mapping[str, Derived],
    window: Window,
) -> Dataset[list[Sample]]:
    daily = daily.for_terms(Terms(tuple(map(DailyNumber, columns)), {}, derived))
    whole = replace(window, first=min(window.first, int(window.whole_times)), last=MOST_DAYS)
    spans = source.chunks.map(partial(_Spans.of, whole))
    n_bytes = _ROW_BYTES * source.profile.n_rows
    sample = partial(_of_days, rules, list(columns), source.parsing.roles.are_cases)
    return daily.join(spans, sample, n_bytes, again=True).keep()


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


def _of_table(rules: Rules, expressions: list[Expression], chunk: Chunk) -> list[Sample]:
    parsed = ParsedColumns(chunk.columns, {}, len(chunk))
    days = ConstantDays({name: parsed.floats(name) for name in chunk.columns})
    known = (x[np.abs(x) <= LARGEST] for x in (e.values(days) for e in expressions))
    return [(x[rule.counts(x)], None) for x, (_, rule) in zip(known, rules, strict=True)]


def _of_days(
    rules: Rules, columns: list[str], are_cases: bool, items: list[_Spans], lookup: Lookup
) -> Iterator[list[Sample]]:
    """Each key's day, with the number at risk on it. A table with repeats is refused later."""
    if not items or lookup.repeats()[0]:
        return
    key, day, first, last = map(
        np.concatenate, zip(*(vars(i).values() for i in items), strict=True)
    )
    if are_cases:  # each on its own day and on its referent days
        places = lookup.matched(key, day, referent_offsets(day))
        begin = np.r_[places[0][places[0] >= 0], places[1:][places[1:] != places[0]]]
        count = np.ones_like(begin)
    else:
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


def bases(splines: Sequence[Variable], samples: Dataset[list[Sample]]) -> dict[str, Basis]:
    """Each item of `samples` has some values of each spline's column."""
    rules, columns = [rule for _, rule in _rules(splines)], _sorted(len(splines), samples)
    for one, rule, column in zip(splines, rules, columns, strict=True):
        if not column.n:
            where = " within the Boundary.knots" if rule.ends else ""
            raise one.node.error(
                f"{one.column!r} has no value{where}.",
                "Check the units, and for a daily column that the tables' keys and dates agree.",
            )
    knots = _exactly([partial(_PLACEMENTS[rule.family], rule) for rule in rules], columns, samples)
    # A polynomial's one knot is a centre, about which its powers lose few digits.
    sizes = [
        (k[0], r.df + 1) if _is_polynomial(r) else None for r, k in zip(rules, knots, strict=True)
    ]
    pieces = samples.total(partial(_triangles, sizes), "scaling terms") if any(sizes) else []
    return {
        one.name: _polynomial(one, rule, knots[i][0], columns[i], [piece[i] for piece in pieces])
        if sizes[i]
        else _spline(one, rule, knots[i])
        for i, (one, rule) in enumerate(zip(splines, rules, strict=True))
    }


def _sorted(n_columns: int, samples: Dataset[list[Sample]]) -> list[_Sorted]:
    pieces = samples.total(_sketches, _NAME) or []
    return [_Sorted([piece[i] for piece in pieces]) for i in range(n_columns)]


def _exactly(
    answers: Sequence[Callable[[_Sorted], Floats]],
    columns: list[_Sorted],
    samples: Dataset[list[Sample]],
) -> list[Floats]:
    while True:
        found = [answer(column) for answer, column in zip(answers, columns, strict=True)]
        if all(column.is_exact for column in columns):
            return found
        pieces = samples.total(
            partial(_within, [c.bracket() for c in columns]), f"{_NAME}, exactly"
        )
        for i, column in enumerate(columns):
            column.refine([piece[i] for piece in pieces])


class _Sorted:
    """A column's distinct values in order. It notes which of its answers may be inexact."""

    def __init__(self, sketches: list[Sketch]) -> None:
        self.values, self.running = self._first = _merged(sketches)
        self.n, self._slack = int(self.running[-1:].sum()), sum(s[2] for s in sketches)
        self.n_distinct = np.inf if self._slack else len(self.values)
        self.is_exact, self._ranks, self._brackets = True, np.zeros(0), np.zeros((2, 0))

    def at(self, ranks: Floats | Sequence[float]) -> tuple[Floats, Ints]:
        """The values at these ranks, which run from 0, and how often each occurs."""
        ranks = np.clip(ranks, 0, self.n - 1)
        places = np.searchsorted(self.running, ranks, "right")
        if self._slack and not _are_inside(self.values[places], self._brackets).all():
            self.is_exact, self._ranks = False, np.union1d(self._ranks, ranks)
        return self.values[places], np.diff(self.running, prepend=0)[places]

    def quantiles(self, shares: Floats, below: int = 0, above: int = 0) -> Floats:
        """Of R's default kind, leaving out so many of the least and the greatest values."""
        ranks = below + shares * max(self.n - below - above - 1, 0)
        low, high = self.at(np.floor(ranks))[0], self.at(np.ceil(ranks))[0]
        return low + (ranks - np.floor(ranks)) * (high - low)

    def bracket(self) -> Floats:
        """(2, ranks): each rank's value is above the first, and no more than the second."""
        values, running = self._first
        below = np.searchsorted(running + self._slack, self._ranks, "right")
        above = np.searchsorted(running, self._ranks, "right") + 1
        self._brackets = np.r_[-np.inf, values][np.array([below, above])]
        return self._brackets

    def refine(self, sketches: list[Sketch]) -> None:
        if len(self._ranks):
            (self.values, self.running), self.is_exact = _merged(sketches), True
        if self.running[-1:].sum() != self.n:
            raise InputChanged()


def _distinct(values: Floats, counts: Ints | None) -> tuple[Floats, Ints]:
    if counts is None:
        return np.unique(values, return_counts=True)
    if counts.sum() < 4 * len(counts) and counts.dtype.kind == "i":  # a plain sort is far quicker
        return _distinct(np.repeat(values, counts), None)
    values, places = np.unique(values, return_inverse=True)
    return values, np.bincount(places, counts).astype(np.int64)


def _merged(sketches: list[Sketch]) -> tuple[Floats, Ints]:
    """The distinct values, and the count up to each."""
    values, counts = _distinct(*(np.concatenate([[], *(s[k] for s in sketches)]) for k in (0, 1)))
    return values, np.cumsum(counts)


def _sketches(samples: list[Sample]) -> list[list[Sketch]]:
    sketches = []
    for values, counts in (_distinct(*sample) for sample in samples):
        running, kept = np.cumsum(counts), np.arange(len(values))
        if len(values) > limits.SKETCH:
            kept = np.unique(np.searchsorted(running, np.linspace(0, running[-1], limits.SKETCH)))
        merged = np.diff(running[kept], prepend=0)
        sketches.append((values[kept], merged, int((merged - counts[kept]).max(initial=0))))
    return [sketches]


def _are_inside(values: Floats, brackets: Floats) -> Bools:
    return ((values > brackets[0][:, None]) & (values <= brackets[1][:, None])).any(axis=0)


def _within(brackets: list[Floats], samples: list[Sample]) -> list[list[Sketch]]:
    """A value outside every bracket is moved up to the start of the next, which keeps the ranks."""
    sketches = []
    for some, (values, counts) in zip(brackets, samples, strict=True):
        starts = np.r_[np.sort(some[0]), LARGEST]
        moved = np.where(_are_inside(values, some), values, starts[np.searchsorted(starts, values)])
        sketches.append((*_distinct(moved, counts), 0))
    return [sketches]


def _even_knots(rule: BasisRule, column: _Sorted) -> Floats:
    """For ns and bs: at evenly spaced quantiles, none of which may lie on an outer knot."""
    ends, counts = column.at([0, column.n - 1])
    low, high = rule.ends or ends
    if rule.inner is not None:
        return np.r_[low, rule.inner, high]
    if rule.family == "integer":
        return np.r_[column.values, high]
    shares = np.array(rule.shares or rule.even_shares)
    inner = ends[0] + shares * np.ptp(ends) if rule.is_by_range else column.quantiles(shares)
    if rule.shares or rule.family == "strata":
        return np.r_[low, inner, high]
    if column.n_distinct > 2 and (inner > low).any() and (inner < high).any():
        # Since R 4.3, they move an eighth inwards.
        inner[inner == low] += (inner[inner > low][0] - low) / 8
        inner[inner == high] -= (high - inner[inner < high][-1]) / 8
    if not _are_knots(np.r_[low, inner, high], rule):  # R has no answer, so leave out the ends
        inner = column.quantiles(shares, *counts * (ends == [low, high]))
    return np.r_[low, inner, high]


def _harrell_s_knots(rule: BasisRule, column: _Sorted) -> Floats:
    """Where Hmisc puts them. There may be fewer than were asked for."""
    n, k = column.n, rule.df + 1
    if column.n_distinct <= k + 2:
        return column.values[1:-1]
    # An end is heaped if it has a twentieth of the values, and no value between the ends has. The
    # value next to it is then a knot, and the other knots are quantiles of what lies further in.
    ends, counts = column.at([0, n - 1])
    if (is_heaped := 20 * counts >= n).any():
        values, sizes = column.at(range(0, n, -(-n // 20)))
        is_heaped &= not (20 * sizes[~np.isin(values, ends)] >= n).any()
    fixed, sizes = column.at(np.array([counts[0], n - 1 - counts[1]])[is_heaped])
    counts[is_heaped] += sizes
    below, above = counts * is_heaped
    free, outer = k - len(fixed), 0.1 if k == 3 else 0.05 if k < 7 else 0.025
    quantiles = partial(column.quantiles, below=below, above=above)
    knots = quantiles(np.linspace(outer if free > 2 else 0.5, 1 - outer, free))
    if len(set(knots)) < min(free, 3):
        knots = quantiles(np.linspace(outer, 1 - outer, 2 * free))
    if free > 1 and n - below - above < 100:  # then the fifth value from each end
        fifths = column.at([below + 4, n - above - 5])[0]
        knots[[0, free - 1]] = np.where(is_heaped, knots[[0, free - 1]], fifths)
    return np.union1d(fixed, knots)


def _centre(rule: BasisRule, column: _Sorted) -> Floats:
    return np.array([np.average(column.values, weights=np.diff(column.running, prepend=0))])


_PLACEMENTS = dict.fromkeys(("ns", "bs", "power", *STEPS), _even_knots)
_PLACEMENTS |= {"rcs": _harrell_s_knots, "poly": _centre, "scale": _centre}


def _is_polynomial(rule: BasisRule) -> bool:
    return _PLACEMENTS[rule.family] is _centre


def _are_knots(knots: Floats, rule: BasisRule) -> bool:
    """Whether they give a curve with no jump."""
    if len(knots) < (3 if rule.family == "rcs" else 2):
        return False
    if rule.family in STEPS:  # the last interval may hold only the greatest value
        return bool(len(knots) > 2 and (np.diff(knots[:-1]) > 0).all() and knots[-2] <= knots[-1])
    repeats = np.unique(knots, return_counts=True)[1].max()
    return bool(knots[0] < knots[1] and knots[-2] < knots[-1] and repeats <= rule.degree)


def _spline(one: Variable, rule: BasisRule, knots: Floats) -> Basis:
    shown = ", ".join(f"{knot:g}" for knot in knots)
    if rule.family == "integer" and len(knots) > MOST_KNOTS + 1:
        raise one.node.error(
            f"{one.column!r} has over {MOST_KNOTS} different values.", 'Use fun = "strata".'
        )
    if rule.inner and not _are_knots(knots, rule):
        raise one.node.error(
            f"the knots must lie inside the range of {one.column!r}.",
            f"That is {knots[0]:g} to {knots[-1]:g}. Move them, or give Boundary.knots.",
        )
    if not _are_knots(knots, rule):
        raise one.node.error(
            f"{one.column!r} has too few different values, so some knots coincide.",
            "Ask for fewer knots, give your own, or use factor().",
        )
    if len(basis := rule.with_knots(knots)) != rule.df and rule.family != "integer":
        warn(f"{one.column!r} has many ties, so {one.name} has {len(knots)} knots: {shown}.")
    return basis


def _triangle(rows: Floats) -> Floats:
    """R of the QR factors, which has the same sums of products in a few rows."""
    return np.asarray(np.linalg.qr(rows, "r")) if len(rows) else rows


@quietly
def _triangles(sizes: list[tuple[float, int] | None], samples: list[Sample]) -> list[list[Floats]]:
    """Of each polynomial's powers, given its centre and their number."""
    found = []
    for size, (values, counts) in zip(sizes, samples, strict=True):
        powers = np.vander(values - size[0], size[1], True) if size else np.zeros((0, 1))
        roots = np.sqrt(counts)[:, None] if size and counts is not None else 1
        found.append(_triangle(powers * roots))
    return [found]


def _polynomial(
    one: Variable, rule: BasisRule, centre: float, column: _Sorted, triangles: list[Floats]
) -> Basis:
    if column.n_distinct <= rule.df:
        raise one.node.error(
            f"{one.column!r} has too few different values: {column.n_distinct:.0f}.",
            "Ask for a lower degree, or use factor()." * (rule.df > 1) or "Leave it out.",
        )
    r = _triangle(np.vstack(triangles))
    if not np.isfinite(r).all():
        raise one.node.error(f"the powers of {one.column!r} are too large.", "Divide it first.")
    if rule.family == "poly":  # orthonormal over the rows, each rising with its highest power
        powers = np.linalg.inv(r * np.sign(r.diagonal())[:, None]).T[1:]
        return Basis.polynomial("poly", centre, powers.astype(float))
    mean = centre + r[0, 1] / r[0, 0]
    centre = mean if rule.centre is None else rule.centre
    spread = math.sqrt((r[1, 1] ** 2 + column.n * (mean - centre) ** 2) / (column.n - 1))
    return Basis.polynomial("scale", centre, np.array([[0, 1 / (rule.scale or spread)]]))
