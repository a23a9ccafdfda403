"""A few spans of time in each stratum, over which clusters' events are set against the expected."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Floats, Hashes, Ints, Matrix, find, offsets
from spark_daccox.cox.block import Block
from spark_daccox.cox.times import Grid

# The shares of a stratum's events at which spans end, the most needed first. Most are early, as
# clusters' relative errors are greatest there, and change with the logarithm of the share.
_SHARES = 1 / np.array([4, 16, 64, 2, 256, 4 / 3, 8, 32, 1024, 8 / 7, 128, 512])
# With clusters, these ends are kept whatever the room, if so many events come before them.
_NEEDED, _NEEDED_EVENTS = 0.25 ** np.arange(1, 6), 16


@dataclass(frozen=True, eq=False)
class TimeBins:
    """A fine division of time, from which each stratum's spans are joined."""

    strata: Hashes  # sorted
    cuts: Floats  # the same in each

    def of(self, strata: Hashes, time: Floats) -> tuple[Ints, Ints]:
        """Each time's stratum and cell."""
        return find(self.strata, strata), np.searchsorted(self.cuts, time)

    def events(self, block: Block) -> Floats:
        """(2, strata, cells): by count and by weight."""
        grid = block.outcome.grid
        return self.counted(grid.strata[grid.stratum], grid.time, block.outcome.events)

    def counted(self, strata: Hashes, time: Floats, events: Iterable[np.ndarray]) -> Floats:
        """The same, from the count and the weight at some times."""
        counts = np.zeros((2, len(self.strata), len(self.cuts) + 1))
        for table, by_time in zip(counts, events, strict=True):
            np.add.at(table, self.of(strata, time), by_time)
        return counts

    def joined(self, events: Floats, least: int, room: int, are_clustered: bool) -> Spans:
        """About `room` spans, or one a stratum. None begins within `least` events of an end."""
        so_far = events[0].cumsum(axis=1)
        total = so_far[:, -1:]
        is_last = np.zeros(so_far.shape, bool)
        for share in _SHARES:
            cell = (so_far < share * total).sum(axis=1, keepdims=True)
            before = np.take_along_axis(so_far, cell, axis=1)
            is_cut = (before >= least) & (total - before >= least)
            cuts = is_cut & (np.arange(so_far.shape[1]) == cell)
            if len(so_far) + (is_last | cuts).sum() <= room:
                is_last |= cuts
            elif are_clustered and share in _NEEDED:
                is_last |= cuts & (before >= _NEEDED_EVENTS)
        rank = (is_last.cumsum(axis=1) - is_last).astype(np.int8)
        first = offsets(is_last.sum(axis=1) + 1)
        weight = np.bincount((first[:-1, None] + rank).ravel(), events[1].ravel(), first[-1])
        return Spans(self, rank, first, weight.astype(float))


@dataclass(frozen=True, eq=False)
class Spans:
    bins: TimeBins
    rank: Ints  # (strata, cells): the span, counted within its stratum
    first: Ints  # each stratum's first span, and then the number of spans
    events: Floats  # in each span, by weight

    def __len__(self) -> int:
        return int(self.first[-1])

    @property
    def most(self) -> int:
        """In one stratum."""
        return int(np.diff(self.first).max())

    def of(self, strata: Hashes, time: Floats) -> Ints:
        stratum, cell = self.bins.of(strata, time)
        return self.first[stratum] + self.rank[stratum, cell]

    def marks(self, grid: Grid) -> Floats:
        """(times, most): 1 for each time's span, counted within its stratum."""
        return np.eye(self.most)[self.rank[self.bins.of(grid.strata[grid.stratum], grid.time)]]

    def spread(self, by_rank: Floats, strata: Hashes) -> Matrix:
        """Give each span its own column. Each row has values for the spans of one stratum."""
        rows = sparse.csr_matrix(by_rank)
        first = np.repeat(self.first[find(self.bins.strata, strata)], np.diff(rows.indptr))
        cells = rows.data, rows.indices + first, rows.indptr
        return sparse.csr_matrix(cells, (len(by_rank), len(self)))
