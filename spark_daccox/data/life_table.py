"""Count entries, exits and events by group and time, in a table of bounded size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from spark_daccox import limits
from spark_daccox.arrays import Floats, Hashes, Ints, find, run_starts, search_within
from spark_daccox.cox.rows import FollowUp
from spark_daccox.data.profile import Profile
from spark_daccox.engines.base import Dataset

_MOST_KNOTS = 20_000
_BINS = 1 << 15  # of the histogram from which the knots are taken

# The columns of the sums: four that count rows, then the same four by weight.
ENTRIES, EXITS, EVENTS, COMPETING = range(4)
WEIGHTED = 4


@dataclass(frozen=True, eq=False)
class _Cells:
    group: Hashes
    time: Floats
    sums: Floats

    def merged(self) -> _Cells:
        order = np.lexsort((self.time, self.group))
        group, time = self.group[order], self.time[order]
        first = np.flatnonzero(run_starts(group, time))
        return _Cells(group[first], time[first], np.add.reduceat(self.sums[order], first))

    def __add__(self, other: _Cells) -> _Cells:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Cells(*map(np.concatenate, pairs)).merged()


@dataclass(frozen=True, eq=False)
class LifeTable:
    """A row for each group and each time at which one of its rows starts or ends, in order."""

    groups: Hashes  # sorted
    group: Ints  # as a position in `groups`
    time: Floats
    sums: Floats
    tolerance: float  # within which two times are tied
    knots: Floats | None = None  # to which the times were rounded, if they were too many

    @cached_property
    def at_risk(self) -> Floats:
        """(rows, 2): the number at risk just before each time, and their weight."""
        exits, entries = (self.sums[:, [k, k + WEIGHTED]] for k in (EXITS, ENTRIES))
        backward = running_sum((exits - entries)[::-1], self.group[::-1])[::-1]
        return backward * (backward[:, :1] > 0)  # no rounding error is left where nobody is

    def place(self, groups: Hashes, time: Floats, before: bool = False) -> Ints:
        """The last row up to each time or, with `before`, before it; -1 if the group has none."""
        group = find(self.groups, groups)
        edge = time - self.tolerance if before else time + self.tolerance
        last = search_within(self.group, self.time, np.maximum(group, 0), edge) - 1
        return np.where((last >= 0) & (self.group[last] == group), last, -1)

    def as_counted(self, follow: FollowUp) -> FollowUp:
        """With the times that the rows have in this table."""
        return follow if self.knots is None else _rounded(self.knots, self.tolerance, follow)

    def placed(self, follow: FollowUp) -> Placed:
        follow, strata = self.as_counted(follow), follow.strata()
        if follow.start is None:
            enters = np.searchsorted(self.group, find(self.groups, strata))
        else:
            enters = self.place(strata, follow.start)
        return Placed(follow, enters, self.place(strata, follow.stop))

    @cached_property
    def lag(self) -> Floats:
        """(rows, 1): how much earlier the events were on average, if they were rounded up."""
        if self.knots is None:
            return np.zeros((len(self.time), 1))
        gaps = np.diff(self.knots, prepend=self.knots[0])
        return gaps[np.searchsorted(self.knots, self.time), None] / 2

    def areas(self, curves: Floats) -> Floats:
        """Under each column's step functions, up to each row's time."""
        before = np.where(run_starts(self.group)[:, None], 0, np.roll(curves, 1, axis=0))
        widths = np.diff(self._finite_time, prepend=0)
        return running_sum(before * widths[:, None] + (curves - before) * self.lag, self.group)

    def areas_at(self, curves: Floats, time: float) -> Floats:
        """(groups, columns)"""
        last = self.place(self.groups, np.full(len(self.groups), time))
        since = time - self._finite_time[last, None]
        return (self.areas(curves)[last] + curves[last] * since) * (last >= 0)[:, None]

    @property
    def _finite_time(self) -> Floats:
        """Rounding may put an entry before every knot."""
        return self.time if self.knots is None else np.maximum(self.time, self.knots[0])

    def totals(self, values: Floats) -> Floats:
        """Of each group."""
        return np.add.reduceat(values, np.flatnonzero(run_starts(self.group)))


@dataclass(frozen=True, eq=False)
class Placed:
    """Rows of follow-up, and the rows of a life table at which they enter and leave."""

    follow: FollowUp
    enters: Ints  # without late entry, the group's first
    leaves: Ints

    def before(self, running: Floats) -> Floats:
        """What a running sum over the table had reached before each row was at risk."""
        return running[self.enters] * (self.follow.start is not None)

    def during(self, running: Floats) -> Floats:
        return running[self.leaves] - self.before(running)


def running_sum(values: Floats, group: Ints) -> Floats:
    """Cumulative sums down the rows, which begin anew with each run of a group."""
    if not len(group) or (group == group[0]).all():
        return np.cumsum(values, axis=0)
    return pd.DataFrame(values).groupby(group, sort=False).cumsum().to_numpy().reshape(values.shape)


def life_table(
    follow: Dataset[FollowUp],
    found: Profile,
    n_groups: int,
    tolerance: float,
    exact_at: Sequence[float] = (),
) -> LifeTable | None:
    """The rows' strata are the groups. Rounding leaves the counts up to `exact_at` as they are."""
    ask = partial(_survey, found.first_time, found.last_time)
    survey: _Survey | None = follow.total(ask, "counting by time")
    if survey is None:
        return None
    cells, knots = survey.cells, None
    if cells is None:
        count = int(
            np.clip(limits.LIFE_TABLE_CELLS // n_groups, limits.LIFE_TABLE_KNOTS, _MOST_KNOTS)
        )
        knots = _knots(survey, count, tolerance, exact_at)
        cells = follow.total(partial(_rounded_cells, knots, tolerance), "counting by rounded time")
    times = np.unique(cells.time)
    first = np.r_[True, np.diff(times) > tolerance]
    if not first.all():
        same = times[first][np.cumsum(first) - 1]
        cells = replace(cells, time=same[np.searchsorted(times, cells.time)]).merged()
    groups, group = np.unique(cells.group, return_inverse=True)
    return LifeTable(groups, group, cells.time, cells.sums, tolerance, knots)


@dataclass(frozen=True, eq=False)
class _Survey:
    cells: _Cells | None  # None once there are too many
    count: Floats  # of the times in each bin
    latest: Floats  # the last of them

    def __add__(self, other: _Survey) -> _Survey:
        cells = None if self.cells is None or other.cells is None else self.cells + other.cells
        latest = np.maximum(self.latest, other.latest)
        return _Survey(_if_few(cells), self.count + other.count, latest)


def _if_few(cells: _Cells | None) -> _Cells | None:
    return cells if cells is not None and len(cells.time) <= limits.LIFE_TABLE_CELLS else None


def _survey(first: float, last: float, follow: FollowUp) -> _Survey | None:
    if not len(follow):
        return None
    cells = _cells(follow)
    order = np.argsort(cells.time)
    time, rows = cells.time[order], cells.sums[order, ENTRIES] + cells.sums[order, EXITS]
    # Early bins are the narrowest, since times are mostly skewed to the right.
    share = np.clip((time - first) / ((last - first) or 1), 0, 1)
    bins = (np.sqrt(share) * (_BINS - 1)).astype(np.intp)
    latest, is_last = np.full(_BINS, -np.inf), np.roll(run_starts(bins), -1)
    latest[bins[is_last]] = time[is_last]
    return _Survey(_if_few(cells), np.bincount(bins, rows, _BINS).astype(float), latest)


def _knots(survey: _Survey, count: int, tolerance: float, exact_at: Sequence[float]) -> Floats:
    """Quantiles of the times, round numbers, and the times asked for."""
    times, rows = survey.latest[survey.count > 0], np.cumsum(survey.count[survey.count > 0])
    quantiles = times[np.searchsorted(rows, np.linspace(0, rows[-1], count // 2))]
    scale = 10.0 ** np.floor(np.log10(count / 4 / max(times[-1] - times[0], tolerance)))
    named = np.r_[np.arange(np.ceil(times[0] * scale), times[-1] * scale) / scale, exact_at]
    # A knot just before each of those keeps apart the rows that are no longer at risk at it.
    return np.unique(np.r_[quantiles, named, named - 3 * tolerance])


def _rounded(knots: Floats, tolerance: float, follow: FollowUp) -> FollowUp:
    """Events go up to a knot. Other times go to the nearest, or too many would be at risk."""
    middles = (knots[1:] + knots[:-1]) / 2
    up = np.searchsorted(knots, follow.stop - tolerance)
    stop = np.where(follow.ended(), up, np.searchsorted(middles, follow.stop))
    if follow.start is None:
        return replace(follow, stop=knots[stop])
    start = np.searchsorted(middles, follow.start)
    start = np.minimum(start, stop - follow.ended())  # an event is at risk at its own time
    return replace(follow, start=np.r_[knots, -np.inf][start], stop=knots[stop])


def _rounded_cells(knots: Floats, tolerance: float, follow: FollowUp) -> _Cells | None:
    return _cells(_rounded(knots, tolerance, follow)) if len(follow) else None


def _cells(follow: FollowUp) -> _Cells:
    n, time, strata, weight = len(follow), follow.stop, follow.strata(), follow.weight
    kinds: dict[int, slice | Ints] = {EXITS: slice(n), EVENTS: np.flatnonzero(follow.event)}
    if follow.competing is not None:
        kinds[COMPETING] = np.flatnonzero(follow.competing)
    if follow.start is not None:
        time, strata, kinds[ENTRIES] = np.r_[time, follow.start], np.tile(strata, 2), slice(n, None)
        weight = None if weight is None else np.tile(weight, 2)
    (at, times), (within, groups) = pd.factorize(time), pd.factorize(strata)
    cell, keys = pd.factorize(within * len(times) + at)
    sums = np.zeros((len(keys), 2 * WEIGHTED))
    for column, rows in kinds.items():
        sums[:, column] = sums[:, column + WEIGHTED] = np.bincount(cell[rows], None, len(keys))
        if weight is not None:
            sums[:, column + WEIGHTED] = np.bincount(cell[rows], weight[rows], len(keys))
    return _Cells(groups[keys // len(times)], times[keys % len(times)], sums).merged()
