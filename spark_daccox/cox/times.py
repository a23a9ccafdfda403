"""The event times of a block, and those that blocks share when risk sets are full.

With few event times, each is a shared time: every block sums over its own rows there, and the
driver adds. A stratum that is not shared lies whole in one block.

With many, a few are shared as points, and the rest lie in time ranges between them. A range's times
belong to one block, which needs from the others only the total of the rows that pass right through.
With Fine and Gray's risk sets, a carry time follows the range for each censoring group. It holds no
event: its sums are those of the group's rows that remain at risk after a competing event.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_daccox.arrays import Bools, Floats, Hashes, Ints, find, search_within
from spark_daccox.cox.rows import FollowUp, Ties, Uncensored


@dataclass(frozen=True, eq=False)
class Grid:
    """The times, by stratum and then time. Those that are not `own` are shared."""

    strata: Hashes  # those in the block, sorted
    stratum: Ints  # of each time, as a position in `strata`
    time: Floats
    own: Bools  # the times whose hazard this block works out
    shared_at: Ints  # for each of the others, its place among the shared times
    n_shared: int = 0  # over all blocks
    time_range: int = -1  # the shared time range that holds the block's own times, if any
    # With Fine and Gray's risk sets:
    uncensored: Floats | None = None  # (times, censoring groups): the chance of no censoring yet
    carried: Ints | None = None  # the censoring group of each carry time, or -1

    def __len__(self) -> int:
        return len(self.time)

    @property
    def through(self) -> slice:
        """The shared times with the rows that pass through the block's range, or remain there."""
        n_groups = 0 if self.uncensored is None else self.uncensored.shape[1]
        return slice(self.time_range, self.time_range + 1 + n_groups)

    def through_weights(self) -> Floats:
        """How much each of those counts, at each of the block's times or at all alike."""
        if self.uncensored is None:
            return np.ones((1, 1))
        return np.c_[np.ones(len(self)), self.uncensored]

    def places(self) -> Ints:
        """Each time's place among the shared times, or -1."""
        places = np.full(len(self), -1)
        places[~self.own] = self.shared_at
        return places


@dataclass(frozen=True, eq=False)
class Bounds:
    """What a row must start before, and must last until, to be at risk at each time of a grid."""

    grid: Grid
    start_before: Floats
    last_until: Floats

    @staticmethod
    def of(strata: Hashes, stratum: Ints, event_time: Floats, ties: Ties) -> Bounds:
        stratum, time, _ = ties.distinct(stratum, event_time)
        grid = Grid(strata, stratum, time, np.ones(len(time), bool), np.zeros(0, np.intp))
        earliest = time - ties.tolerance
        return Bounds(grid, earliest, earliest)


@dataclass(frozen=True, eq=False)
class SharedTimes:
    strata: Hashes  # the shared ones, sorted
    stratum: Ints  # of each shared time, as a position in `strata`
    time: Floats
    low: Floats  # each holds the times in [low, high)
    high: Floats
    is_range: Bools

    def __len__(self) -> int:
        return len(self.time)

    @staticmethod
    def at(
        strata: Hashes, stratum: Ints, cuts: Floats, ties: Ties, time_ranges: bool
    ) -> SharedTimes:
        """Points at the cuts, with or without time ranges between them."""
        stratum, time, last = ties.distinct(stratum, cuts)
        low, high = time - ties.tolerance, np.nextafter(last + ties.tolerance, np.inf)
        inner = np.flatnonzero(stratum[1:] == stratum[:-1])
        high[inner] = np.minimum(high[inner], low[inner + 1])
        gaps = inner[high[inner] < low[inner + 1]] if time_ranges else inner[:0]
        begin, end = high[gaps], low[gaps + 1]
        if ties.uncensored is not None:
            n = len(ties.uncensored.groups)
            begin = np.column_stack([begin, *[end] * n]).ravel()
            gaps, end = np.repeat(gaps, 1 + n), np.repeat(end, 1 + n)
        return SharedTimes(
            strata,
            np.insert(stratum, gaps + 1, stratum[gaps]),
            np.insert(time, gaps + 1, begin),
            np.insert(low, gaps + 1, begin),
            np.insert(high, gaps + 1, end),
            np.insert(np.zeros(len(time), bool), gaps + 1, begin < end),
        )

    def bounds(
        self, strata: Hashes, stratum: Ints, event_time: Floats, ties: Ties, time_range: int
    ) -> Bounds:
        """As `Bounds.of`, with the shared times of the block's strata among its own."""
        is_own = (find(self.strata, strata) < 0)[stratum] | (time_range >= 0)
        own = Bounds.of(strata, stratum[is_own], event_time[is_own], ties)
        low, position = own.start_before, find(strata, self.strata)[self.stratum]
        if time_range >= 0:
            low, position[time_range] = np.maximum(low, self.low[time_range]), -1
        shared = np.flatnonzero(position >= 0)
        reach = np.r_[low, np.where(self.is_range, self.high, self.low)[shared]]
        stratum, low = np.r_[own.grid.stratum, position[shared]], np.r_[low, self.low[shared]]
        order = np.lexsort((low, stratum))
        shared_at = np.r_[np.full(len(own.grid), -1), shared][order]
        grid = Grid(
            strata,
            stratum[order],
            np.r_[own.grid.time, self.time[shared]][order],
            own=shared_at < 0,
            shared_at=shared_at[shared_at >= 0],
            n_shared=len(self),
            time_range=time_range,
            carried=None if ties.uncensored is None else self._carried(ties.uncensored)[shared_at],
        )
        return Bounds(grid, low[order], reach[order])

    def _carried(self, uncensored: Uncensored) -> Ints:
        """Each carry time's censoring group. Other times, and one more at the end, have -1."""
        carried, groups = np.full(len(self) + 1, -1), np.arange(len(uncensored.groups))
        carried[np.flatnonzero(self.is_range)[:, None] + 1 + groups] = groups
        return carried

    def range_of(self, strata: Hashes, time: Floats) -> Ints:
        """The time range that holds each time, or -1."""
        if not self.is_range.any():
            return np.full(len(time), -1)
        stratum = find(self.strata, strata)
        at = search_within(self.stratum, self.low, np.maximum(stratum, 0), time) - 1
        # A time range always ends at a point, so a time past the last point cannot fall in one.
        return np.where((at >= 0) & self.is_range[at] & (self.stratum[at] == stratum), at, -1)

    def entries(self, follow: FollowUp) -> tuple[Ints, Ints, Floats]:
        """Rows that enter within a time range and outlast it: which, that range, and its end."""
        assert follow.start is not None
        strata = follow.strata()
        time_range, exits = (self.range_of(strata, time) for time in (follow.start, follow.stop))
        rows = np.flatnonzero((time_range >= 0) & (time_range != exits))
        return rows, time_range[rows], np.nextafter(self.high[time_range[rows]], -np.inf)
