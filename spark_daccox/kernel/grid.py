"""A block's event times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_daccox.arrays import Bools, Floats, Hashes, Ints
from spark_daccox.kernel.times import Ties


@dataclass(frozen=True, eq=False)
class Grid:
    """The times, by stratum and then time. Only `full_risk_sets` makes any that are not `own`."""

    strata: Hashes  # those in the block, sorted
    stratum: Ints  # of each time, as a position in `strata`
    time: Floats
    own: Bools  # the times whose hazard this block works out
    shared_at: Ints  # for each of the others, its place among the shared times
    n_shared: int = 0  # over all blocks
    stretch: int = -1  # the shared stretch that holds the block's own times, if any
    copies_end: float = np.nan  # the time to which a row's copy in this stretch was cut
    # With Fine and Gray's risk sets:
    uncensored: Floats | None = None  # (times, censoring groups): the chance of no censoring yet
    twins: Ints | None = None  # the censoring group of each time that is a stretch's twin, or -1

    def __len__(self) -> int:
        return len(self.time)

    @property
    def own_twins(self) -> slice:
        """The places, among the shared times, of the twins of the block's stretch."""
        assert self.uncensored is not None
        return slice(self.stretch + 1, self.stretch + 1 + self.uncensored.shape[1])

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
