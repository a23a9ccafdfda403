"""Packed blocks, and passes over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic

import numpy as np

from spark_daccox.arrays import Floats, Ints, Sums, split_by
from spark_daccox.cox.block import Block, Outcome, block_order, pack_in_order
from spark_daccox.cox.cells import SharedTimes
from spark_daccox.cox.cluster_sums import ClusterList
from spark_daccox.cox.description import Kinds, Tallies, tally
from spark_daccox.cox.likelihood import CoxStats, TimeWeight, cox_stats
from spark_daccox.cox.rows import FollowUp, Rows, Ties
from spark_daccox.cox.sharing import Sharing
from spark_daccox.data.placement import Placement
from spark_daccox.data.routing import Parcel, RowCounts
from spark_daccox.engines.base import Dataset, T, add_up
from spark_daccox.errors import InputChanged
from spark_daccox.method.newton import TermRanges
from spark_daccox.method.problem import FirstEstimator


@dataclass(frozen=True, eq=False)
class Contents(Sums):
    """What some blocks hold."""

    row_counts: RowCounts
    n_rows: int = 0  # copies included
    event_weight: float = 0.0
    event_totals: Floats = field(default_factory=partial(np.zeros, 1))  # of each centred column
    n_blocks: int = 0
    # An event among n at risk brings information in proportion to 1 - 1/n.
    informative: float = 0.0
    lost_to_split: float = 0.0  # what whole risk sets would add to that
    starts: list[Floats] = field(default_factory=list)  # the first subset's estimate
    n_compiled: int = 0  # blocks whose worker had the compiled kernel
    tallies: Tallies = field(default_factory=Tallies.none)
    clusters: ClusterList = field(default_factory=ClusterList.of)

    @property
    def kernel(self) -> str:
        return {0: "numpy", self.n_blocks: "compiled"}.get(self.n_compiled, "mixed")

    @property
    def split_cost(self) -> float:
        """The share by which splitting the risk sets widens the standard errors."""
        return float(np.sqrt(1 + self.lost_to_split / max(self.informative, 1e-9)) - 1)


@dataclass(frozen=True, eq=False)
class FirstSubset:
    """Which block is the first subset, or a copy of it, and how to make its estimate."""

    key: int
    estimate: FirstEstimator
    ranges: TermRanges
    centre: Floats


@dataclass(frozen=True, eq=False)
class Packer:
    """Builds a depot's blocks from its parcels. The first subset also gives its estimate."""

    placement: Placement
    ties: Ties
    terms: Ints | None = None  # of each column of the rows
    first: FirstSubset | None = None
    by_column: bool = False  # the user's own subsets, over all of which any stratum may be spread
    compiled: bool = False
    kinds: Kinds | None = None  # of the terms, if they are to be described
    with_varying: Callable[[Rows], Rows] | None = None  # makes the terms that change with time
    sorts: bool = True  # or else rows stay as they come, whatever their outcome

    def __call__(self, _: int, parcels: list[Parcel]) -> Iterator[tuple[Block | None, Contents]]:
        yield None, Contents(add_up(parcel.row_counts for parcel in parcels))
        pieces = [parcel.rows for parcel in parcels if parcel.rows is not None]
        if not pieces:
            return
        follow = FollowUp.concat([piece.follow for piece in pieces])
        rows_of = dict(split_by(np.concatenate([parcel.keys for parcel in parcels])))
        hands = [at[block_order(follow.take(at))] if self.sorts else at for at in rows_of.values()]
        dealt = Rows.dealt(pieces, hands)
        parcels.clear()
        del pieces, follow
        for key in rows_of:
            yield self._packed(key, next(dealt))

    def _packed(self, key: int, rows: Rows) -> tuple[Block | None, Contents]:
        placement, first, contents = self.placement, self.first, Contents(RowCounts())
        is_copy = key == placement.n_blocks
        shared = (None, -1) if is_copy else (placement.shared_times, placement.stretch_of(key))
        rows = self.with_varying(rows) if self.with_varying else rows
        block = pack_in_order(rows, self.ties, self.terms, *shared, self.compiled)
        outcome, totals = block.outcome, block.event_totals()
        if first and key == first.key and len(outcome.deaths):
            ranges = first.ranges.given_events(first.centre, totals, len(outcome.deaths))
            contents = replace(contents, starts=[first.estimate(partial(cox_stats, block), ranges)])
        if is_copy:
            return None, contents
        weight, split = float(outcome.death_weights().sum()), self._split(outcome)
        own = Contents(RowCounts(), len(outcome.follow), weight, totals, 1, *split)
        own = replace(own, clusters=ClusterList.of(outcome.follow.cluster))
        own = replace(own, tallies=tally(block, self.kinds)) if self.kinds else own
        return block, contents + replace(own, n_compiled=int(block.design.runs_compiled()))

    def _split(self, outcome: Outcome) -> tuple[float, float]:
        """The block's `informative` and `lost_to_split`. Whole risk sets are K times as large."""
        split, grid, times = self.placement.split, outcome.grid, outcome.death_time
        own = 1 / outcome.at_risk()[times]
        spread = split.count if self.by_column else split.spread(grid.strata)[grid.stratum[times]]
        return float((1 - own).sum()), float((own - own / spread).sum())


@dataclass(frozen=True)
class _Counted(Generic[T]):
    result: T
    n_rows: int
    n_events: int

    def __add__(self, other: _Counted[T]) -> _Counted[T]:
        result = add_up([self.result, other.result])
        return _Counted(result, self.n_rows + other.n_rows, self.n_events + other.n_events)


class Blocks:
    def __init__(
        self,
        packed: Dataset[tuple[Block | None, Contents]],
        shared_times: SharedTimes | None,
        ties: Ties,
        name: str,
    ) -> None:
        """Packs and keeps the blocks."""
        self._held, self.shared_times, self.ties = packed.keep(), shared_times, ties
        self.contents: Contents = self._held.total(_contents, name)
        self.dataset: Dataset[Block] = self._held.flat_map(_block)
        self.n_passes = 0

    @property
    def has_stretches(self) -> bool:
        return self.shared_times is not None and bool(self.shared_times.is_stretch.any())

    def release(self) -> None:
        self._held.release()

    def total(self, function: Callable[[Block], T], name: str, n_bytes: float = 0) -> T:
        """Every pass checks that it saw exactly the rows and events that were packed."""
        got = self.dataset.total(partial(_counted, function), name, n_bytes)
        if not got or (got.n_rows, got.n_events) != (
            self.contents.n_rows,
            self.contents.row_counts.events,
        ):
            raise InputChanged()
        return got.result

    def sharing(self, name: str, n_terms: int) -> Sharing | None:
        if self.shared_times is None:
            return None
        n_bytes = 16 * len(self.shared_times) * (n_terms + 2) + 4 * n_terms**2
        return Sharing(
            partial(self.total, name=name, n_bytes=n_bytes), self.shared_times, self.ties.efron
        )

    def stats(
        self, beta: Floats, information: bool, time_weight: TimeWeight | None = None
    ) -> CoxStats:
        self.n_passes += 1
        name = f"pass {self.n_passes}"
        if sharing := self.sharing(name, len(beta)):
            return sharing.stats(beta, information, time_weight)
        ask = partial(cox_stats, beta=beta, information=information, time_weight=time_weight)
        return self.total(ask, name, 4 * information * np.size(beta) ** 2)


def _contents(item: tuple[Block | None, Contents]) -> Contents:
    return item[1]


def _block(item: tuple[Block | None, Contents]) -> list[Block]:
    return [] if item[0] is None else [item[0]]


def _counted(function: Callable[[Block], T], block: Block) -> _Counted[T]:
    return _Counted(function(block), len(block.outcome.follow), len(block.outcome.deaths))
