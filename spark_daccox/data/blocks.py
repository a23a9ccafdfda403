"""Packed blocks, and passes over them."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic

import numpy as np

from spark_daccox.arrays import Floats, Sums
from spark_daccox.cox.block import Block, Outcome
from spark_daccox.cox.cluster_sums import ClusterList
from spark_daccox.cox.description import Tallies
from spark_daccox.cox.likelihood import CoxStats, TimeWeight, row_sums
from spark_daccox.cox.rows import FollowUp, Ties
from spark_daccox.cox.sharing import LastPass, Sharing
from spark_daccox.cox.times import SharedTimes
from spark_daccox.data.exposures import Repeats
from spark_daccox.engines.base import Dataset, T, add_up
from spark_daccox.errors import InputChanged

_zero = partial(np.zeros, 1)  # adds to an array of any length


@dataclass(frozen=True)
class RowCounts(Sums):
    """Where the input's rows went. Copies are not counted."""

    rows: int = 0  # in blocks, or with no day on which anyone has an event
    events: int = 0
    lost_rows: int = 0  # with no exposure on any day
    lost_events: int = 0
    lost_days: int = 0
    days: int = 0
    repeats: list[Repeats] = field(default_factory=list)  # in the exposure table
    undefined: Counter[str] = field(default_factory=Counter)  # of the lost days, by function

    @staticmethod
    def of(follow: FollowUp) -> RowCounts:
        original = follow.originals()
        return RowCounts(int(original.sum()), int((follow.event & original).sum()))


@dataclass(frozen=True, eq=False)
class Contents(Sums):
    """What some blocks hold."""

    row_counts: RowCounts = field(default_factory=RowCounts)
    n_blocks: int = 0
    n_compiled: int = 0  # blocks whose worker had the compiled kernel
    n_rows: int = 0  # copies included
    n_own_times: int = 0
    event_weight: float = 0.0
    event_totals: Floats = field(default_factory=_zero)  # of each centred column
    event_sums: Floats = field(default_factory=_zero)  # by weight, with the offset first
    clusters: ClusterList = field(default_factory=ClusterList.of)
    tallies: Tallies = field(default_factory=Tallies.none)
    starts: list[Floats] = field(default_factory=list)  # the first subset's estimate
    # An event among n at risk brings information in proportion to 1 - 1/n.
    informative: float = 0.0
    lost_to_split: float = 0.0  # what whole risk sets would add to that

    @staticmethod
    def of(block: Block) -> Contents:
        outcome, totals, offset = block.outcome, block.event_totals(), 0.0
        follow, weights = outcome.follow, outcome.death_weights()
        if follow.offset is not None:
            offset = weights @ outcome.per_spell(follow.offset)[outcome.deaths]
        weighted = totals if follow.weight is None else block.event_totals(weights)
        return Contents(
            n_blocks=1,
            n_compiled=int(block.design.runs_compiled()),
            n_rows=len(follow),
            n_own_times=int(outcome.grid.own.sum()),
            event_weight=float(weights.sum()),
            event_totals=totals,
            event_sums=np.r_[offset, weighted],
            clusters=ClusterList.of(follow.cluster),
        )

    @property
    def kernel(self) -> str:
        return {0: "numpy", self.n_blocks: "compiled"}.get(self.n_compiled, "mixed")

    @property
    def split_cost(self) -> float:
        """The share by which splitting the risk sets widens the standard errors."""
        return float(np.sqrt(1 + self.lost_to_split / max(self.informative, 1e-9)) - 1)


Item = tuple[Block | None, Contents]


class Blocks:
    def __init__(
        self, packed: Dataset[Item], shared_times: SharedTimes | None, ties: Ties, name: str
    ) -> None:
        """Packs and keeps the blocks."""
        self.shared_times, self.ties = shared_times, ties
        self.contents: Contents
        self._held, self.contents = packed.keep_with_total(_contents, name)
        self.dataset: Dataset[Block] = self._held.flat_map(_block)
        self.n_passes, self.last_pass = 0, LastPass()

    @property
    def is_all_shared(self) -> bool:
        """If so, the table of sums by time gives the score, with no second trip to the blocks."""
        return self.shared_times is not None and not self.contents.n_own_times

    def for_competing_events(self) -> Blocks:
        """The same covariates, with the competing events as their outcome."""
        swapped = self.dataset.map(partial(_swapped, self.ties, self.shared_times))
        return Blocks(swapped, self.shared_times, self.ties, "competing events")

    def changed(self, change: Callable[[Block], Block]) -> Blocks:
        """Each block is changed as it is used. `contents`, and so `stats`, know nothing of it."""
        other = copy.copy(self)
        other.dataset, other.last_pass = self.dataset.map(change), LastPass()
        return other

    def release(self) -> None:
        self._held.release()

    def total(self, function: Callable[[Block], T], name: str, n_bytes: float = 0) -> T:
        """Every pass checks that it saw exactly the rows and events that were packed."""
        got = self.dataset.total(partial(_counted, function), name, n_bytes)
        packed = self.contents.n_rows, self.contents.row_counts.events
        if not got or (got.n_rows, got.n_events) != packed:
            raise InputChanged()
        return got.result

    def sharing(self, name: str, n_terms: int) -> Sharing | None:
        if self.shared_times is None:
            return None
        n_bytes = 16 * len(self.shared_times) * (n_terms + 2) + 4 * n_terms**2
        total = partial(self.total, name=name, n_bytes=n_bytes)
        return Sharing(total, self.shared_times, self.ties.efron, self.last_pass)

    def stats(
        self, beta: Floats, information: bool, time_weight: TimeWeight | None = None
    ) -> CoxStats:
        """One pass: the log likelihood, U and, if asked, I."""
        self.n_passes += 1
        name, contents = f"pass {self.n_passes}", self.contents
        sharing = self.sharing(name, len(beta))
        if sharing is None:
            ask = partial(row_sums, beta=beta, information=information, time_weight=time_weight)
            return self.total(ask, name, 4 * information * len(beta) ** 2)
        if time_weight or not self.is_all_shared:
            return sharing.stats(beta, information, time_weight)
        counts, none = (contents.n_rows, contents.row_counts.events), np.zeros((0, 0))
        second = sharing.information(beta) if information else None
        matrix, gross = (second.information, second.gross) if second else (none, none.diagonal())
        return CoxStats(*sharing.score(beta, contents.event_sums), matrix, gross, *counts)


@dataclass(frozen=True)
class _Counted(Generic[T]):
    result: T
    n_rows: int
    n_events: int

    def __add__(self, other: _Counted[T]) -> _Counted[T]:
        result = add_up([self.result, other.result])
        return _Counted(result, self.n_rows + other.n_rows, self.n_events + other.n_events)


def _counted(function: Callable[[Block], T], block: Block) -> _Counted[T]:
    return _Counted(function(block), len(block.outcome.follow), len(block.outcome.deaths))


def _contents(item: Item) -> Contents:
    return item[1]


def _block(item: Item) -> list[Block]:
    return [] if item[0] is None else [item[0]]


def _swapped(ties: Ties, shared_times: SharedTimes | None, block: Block) -> Item:
    follow, time_range = block.outcome.follow, block.outcome.grid.time_range
    assert follow.competing is not None
    follow = replace(follow, event=follow.competing, competing=follow.event)
    block = replace(block, outcome=Outcome.of(follow, block.days, ties, shared_times, time_range))
    return block, replace(Contents.of(block), row_counts=RowCounts.of(follow))
