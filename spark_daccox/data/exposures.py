"""Look up daily exposures by key and date. A lag or other function is worked out once a day."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox.arrays import (
    Floats,
    Hashes,
    Ints,
    Matrix,
    find,
    narrow,
    ranges,
    run_starts,
)
from spark_daccox.cox.rows import Days, FollowUp, day_of
from spark_daccox.data import groups
from spark_daccox.data.chunk import LARGEST, Chunk
from spark_daccox.data.hashing import mix
from spark_daccox.terms.columns import Ones
from spark_daccox.terms.expression import Derived, Expression, places_of_numbers
from spark_daccox.terms.term import CrossColumn

MOST_DAYS = 65_535
KEY_BUCKETS = 1024
_GOLDEN = np.uint32(0x9E3779B1)  # its multiples scatter neighbouring days
_DAY_BITS = 24
_EPOCH = 1 << (_DAY_BITS - 1)

Repeats = tuple[int, tuple[int, int] | None]  # their number, and one's key and day


@dataclass(frozen=True, eq=False)
class Exposures:
    """Part of the exposure table. Keys are held once each, since each has thousands of days."""

    keys: Hashes  # sorted
    place: Ints  # each row's key, as a position in `keys`
    day: Ints  # since 1970
    values: Matrix

    @staticmethod
    def of(chunk: Chunk) -> Exposures:
        assert chunk.daily_key is not None
        assert chunk.index_day is not None
        columns: list[Any] = list(chunk.columns.values())  # numbers, or the places of ones
        n = len(chunk)
        with np.errstate(over="ignore"):
            halved: list[Any] = [
                c if isinstance(c, Ones) else c.astype(np.float32, copy=False) for c in columns
            ]
        is_exact = all(a is b or np.array_equal(a, b) for a, b in zip(halved, columns, strict=True))
        values: Matrix = np.zeros((n, len(columns)), np.float32 if is_exact else np.float64)
        for j, cells in enumerate(halved if is_exact else columns):
            if isinstance(cells, Ones):
                values[cells.rows, j] = 1
            else:
                values[:, j] = cells
        first = np.flatnonzero(run_starts(chunk.daily_key))  # a key's days mostly lie together
        place, keys = pd.factorize(chunk.daily_key[first], sort=True)
        place = np.repeat(narrow(place), np.diff(first, append=n))
        return Exposures(keys, place, chunk.index_day.astype(np.int32), values)

    def checksums(self) -> Floats:
        """(buckets, 1 + columns): sums that tie each value to its key and day, in any order."""
        first = np.flatnonzero(run_starts(self.place))
        bucket = groups.group_of(self.keys, KEY_BUCKETS)[self.place[first]]
        of_key = (1 + mix(self.keys) / 2.0**64)[self.place[first]]
        of_day = (self.day.astype(np.uint32) * _GOLDEN) / 2**32 + 1

        def added(cells: Floats) -> Matrix:
            by_run = np.add.reduceat(cells, first) if len(first) else cells
            return np.bincount(bucket, by_run * of_key, KEY_BUCKETS)

        sums = [added(of_day)]
        for column in self.values.T:
            # One part tells a value from its negative, and the other keeps sums from cancelling.
            weighted = column * of_day
            sums.append(added(weighted) + 2 * added(np.abs(weighted, out=weighted)))
        return np.array(sums, float).T

    def take(self, rows: Ints) -> Exposures:
        place = self.place[rows]
        used = np.bincount(place, minlength=len(self.keys)) > 0
        place = narrow((np.cumsum(used) - 1)[place])
        return Exposures(self.keys[used], place, self.day[rows], self.values.take(rows, axis=0))


@dataclass(frozen=True)
class Window:
    """The days on which an event can happen. No other day's exposure matters."""

    first: int
    last: int
    whole_times: bool  # then (3, 5] is at risk on days 4 and 5, and not on day 3

    def days(self, follow: FollowUp) -> tuple[Floats, Floats]:
        first = np.full(len(follow), float(self.first))
        if follow.start is not None:
            first = np.maximum(first, day_of(follow.start) + self.whole_times)
        return first, np.minimum(day_of(follow.stop), self.last)


class Lookup:
    """All the days of some keys, sorted."""

    def __init__(self, pieces: Sequence[Exposures], centre: Floats) -> None:
        self.centre = centre
        self.undefined: dict[str, Ints] = {}  # by function, the cells that are outside its domain
        self.keys = np.unique(np.concatenate([np.zeros(0, np.uint64), *(p.keys for p in pieces)]))
        cells = [_cell(np.searchsorted(self.keys, p.keys)[p.place], p.day) for p in pieces]
        joined = np.concatenate([np.zeros(0, np.int64), *cells])
        order = np.argsort(joined, kind="stable")
        self.cells = joined[order]
        empty = np.zeros((0, len(centre)), np.float32)
        self.values = np.concatenate([empty, *(p.values for p in pieces)]).take(order, axis=0)

    def repeats(self) -> Repeats:
        """How many rows repeat a key and date, and one such key's hash and day."""
        again = self.cells[1:][self.cells[1:] == self.cells[:-1]]
        if not len(again):
            return 0, None
        key, day = divmod(int(again[0]), 1 << _DAY_BITS)
        return len(again), (int(self.keys[key]), day - _EPOCH)

    def spans(
        self, key: Hashes, index_day: Floats, first: Floats, last: Floats
    ) -> tuple[Ints, Ints]:
        """Where each row's days from `first` to `last` begin, and how many the table has."""
        return _spans(self.cells, find(self.keys, key), index_day + first, index_day + last)

    def matched(self, key: Hashes, day: Floats, offsets: Ints) -> Ints:
        """The places of the days at these offsets from each case's own, which is the first.

        One that the table lacks is the case's own again. All are -1 without that, or another.
        """
        own, count = self.spans(key, day, np.zeros(1), np.zeros(1))
        if not count.any():
            return np.full(offsets.shape, -1)
        places = (own + offsets).clip(0, len(self.cells) - 1)  # unless the series has a gap
        wanted = self.cells.take(own, mode="clip") + offsets
        missed = np.nonzero(self.cells[places] != wanted)
        found = find(self.cells, wanted[missed])
        places[missed] = np.where(found < 0, own[missed[1]], found)
        places[:, (count == 0) | (places == own).all(axis=0)] = -1
        return places

    def count_undefined(
        self, key: Hashes, index_day: Floats, first: Floats, last: Floats
    ) -> Counter[str]:
        """Of those days, how many are outside each function's domain."""
        days = (find(self.keys, key), index_day + first, index_day + last) if self.undefined else ()
        return +Counter({k: int(_spans(at, *days)[1].sum()) for k, at in self.undefined.items()})

    def days(self, key: Hashes, index_day: Floats, first: Floats, last: Floats) -> Days:
        """Those of each row's days from `first` to `last` that the table has."""
        place = find(self.keys, key)
        begin, count = _spans(self.cells, place, index_day + first, index_day + last)
        at = ranges(begin, count)
        day = self.cells[at] - np.repeat(_cell(place, index_day), count)
        return Days(count.astype(np.int32), narrow(day), self.values.take(at, axis=0), self.centre)


def _spans(cells: Ints, place: Ints, first: Floats, last: Floats) -> tuple[Ints, Ints]:
    low, high = _cell(place, first), _cell(place, last)
    begin, end = np.zeros((2, len(low)), np.intp)
    if len(cells):
        # Where a key has no gaps, a day's place follows from that of the key's first day.
        keys = np.arange(place.max(initial=0) + 1) << _DAY_BITS
        start = np.searchsorted(cells, keys).clip(max=len(cells) - 1)[place]
        begin = (start + low - cells[start]).clip(0, len(cells) - 1)
        end = (begin + high - low).clip(0, len(cells) - 1) + 1
        missed = np.flatnonzero((cells[begin] != low) | (cells[end - 1] != high))
        missed = missed[np.argsort(low[missed])]  # in order, searches stay in the processor's cache
        begin[missed] = np.searchsorted(cells, low[missed], "left")
        end[missed] = np.searchsorted(cells, high[missed], "right")
    return begin, np.where(place >= 0, np.maximum(end - begin, 0), 0)


def _cell(place: Ints, day: Ints) -> Ints:
    return (place.astype(np.int64) << _DAY_BITS) + day.astype(np.int64) + _EPOCH


def referent_offsets(day: Floats) -> Ints:
    """(5, cases): 0, and then the days to the same weekdays of that month, or 0 for want of one."""
    place, days = pd.factorize(day)
    month = (dates := days.astype(np.int64).astype("M8[D]")).astype("M8[M]")
    before, after = (dates - month).astype(int), (month + 1 - dates).astype(int)
    weeks = np.arange(4)[:, None] - before // 7
    offsets = 7 * (weeks + (weeks >= 0))
    return np.vstack([0 * before, offsets * (offsets < after)]).astype(np.int8).take(place, axis=1)


def with_days(follow: FollowUp, days: Days, last: Floats) -> FollowUp:
    """An event on a day without an exposure is no event: its subject is not at risk that day."""
    has = days.count > 0
    last_day = np.full(len(follow), -1.0)
    last_day[has] = days.day[np.cumsum(days.count)[has] - 1]
    return follow.with_events(last_day == last)


@dataclass(frozen=True, eq=False)
class Series:
    """Turns a lookup of the exposure table's columns into one of those that the terms read."""

    columns: tuple[str, ...]  # of the table, in order, as the model spells them
    wanted: tuple[str, ...]
    derived: Mapping[str, Derived]
    crossed: Mapping[str, CrossColumn] = field(default_factory=dict)

    def __call__(self, lookup: Lookup) -> Lookup:
        """A day on which any is unknown is left out, like one that the table lacks."""
        if self.wanted == self.columns or lookup.repeats()[0]:
            return lookup
        inputs = [self.crossed[n].column if n in self.crossed else n for n in self.wanted]
        expressions = [
            self.derived[name].expression if name in self.derived else Expression.of(name)
            for name in inputs
        ]
        crossed = [self.crossed.get(name) for name in self.wanted]
        lag = _some_lag(expressions[0]) + (crossed[0].first if crossed[0] else 0)
        table = _Days(self.columns, lookup, lookup.cells + lag)
        columns = [
            table.over_lags(e, term) if term else e.values(table)
            for e, term in zip(expressions, crossed, strict=True)
        ]
        is_complete, has_inputs = ~table.lacks_input, ~table.lacks_input
        made = copy.copy(lookup)
        made.undefined = {}
        for name, values in zip(inputs, columns, strict=True):
            is_known = np.abs(values) <= LARGEST
            is_complete &= is_known
            if len(outside := table.cells[has_inputs & ~is_known]):
                made.undefined[name] = outside
        kept = np.flatnonzero(is_complete)
        made.cells = table.cells[kept]
        made.values = np.stack([values[kept] for values in columns], axis=1)
        made.centre = np.zeros(made.values.shape[1])
        return made


class _Days:
    """The table's values at some cells, each of which is a key and a day."""

    def __init__(self, columns: tuple[str, ...], lookup: Lookup, cells: Ints) -> None:
        self.columns, self.lookup, self.cells = columns, lookup, cells
        self.lacks_input = np.zeros(len(cells), bool)
        self._bases: dict[str, tuple[Floats, Ints]] = {}

    def numbers(self, column: str) -> Floats:
        values = self.lookup.values[:, self.columns.index(column)].astype(float)
        values = _at(self.lookup.cells, values, self.cells)
        self.lacks_input |= np.isnan(values)
        return values

    def places(self, column: str, labels: tuple[str, ...]) -> Floats:
        return places_of_numbers(self.numbers(column), labels)

    def earlier(self, window: Expression) -> Floats:
        (operand,), (shortest, longest) = window.operands, map(int, window.numbers)
        inner = _Days(self.columns, self.lookup, self.lookup.cells + _some_lag(operand))
        width, wanted = longest - shortest + 1, self.cells - shortest
        sums = _trailing_sums(inner.cells, operand.values(inner), width)
        means = _at(inner.cells, sums, wanted) / width
        if not operand.is_in_own_units:  # then a gap is not the only way to have no value
            sums = _trailing_sums(inner.cells, np.where(inner.lacks_input, np.nan, 0.0), width)
        self.lacks_input |= np.isnan(_at(inner.cells, sums, wanted))
        return means

    def over_lags(self, operand: Expression, term: CrossColumn) -> Floats:
        """A cross-basis's column. The exposure's own basis is made once for them all."""
        if term.spline not in self._bases:
            inner = _Days(self.columns, self.lookup, self.lookup.cells + _some_lag(operand))
            values, width = operand.values(inner), len(term.weights)
            gaps = _trailing_sums(inner.cells, np.where(inner.lacks_input, np.nan, 0.0), width)
            at = find(inner.cells, self.cells - term.first)
            at[np.isnan(np.append(gaps, np.nan)[at])] = -1
            self.lacks_input |= at < 0
            values = np.append(np.where(np.abs(values) <= LARGEST, values, np.nan), np.nan)
            self._bases[term.spline] = term.basis.values(values), at
        basis, at = self._bases[term.spline]
        return np.convolve(basis[term.index], term.weights)[at]


def _some_lag(expression: Expression) -> int:
    """The expression has a value only where the table has one this many days before."""
    own = int(expression.numbers[0]) if expression.operator == "window" else 0
    return own + next((_some_lag(e) for e in expression.operands if e.columns), 0)


def _at(cells: Ints, values: Floats, wanted: Ints) -> Floats:
    if np.array_equal(cells, wanted):
        return values
    return np.append(values, np.nan)[find(cells, wanted)]


def _trailing_sums(cells: Ints, values: Floats, width: int) -> Floats:
    """Over each day and those before it. NaN unless the table has them all.

    Sums are doubled up, since a running total would round differently in each partitioning.
    """
    if width == 1:
        return values
    n = len(values) - width + 1
    sums = np.full(len(values), np.nan)
    if n <= 0:
        return sums
    total, done, size = np.zeros(n), 0, 1
    while done < width:
        if width & size:
            total += values[done : done + n]
            done += size
        values, size = values[:-size] + values[size:], 2 * size
    sums[width - 1 :] = np.where(cells[width - 1 :] - cells[:n] == width - 1, total, np.nan)
    return sums
