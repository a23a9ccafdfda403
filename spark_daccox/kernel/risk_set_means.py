"""Sums over the risk sets at a few chosen times, from blocks that were packed in any way."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_daccox.arrays import Floats, Sums
from spark_daccox.kernel.block import Block
from spark_daccox.kernel.full_risk_sets.shared_times import SharedTimes
from spark_daccox.kernel.full_risk_sets.sharing import SharedSums, shared_sums
from spark_daccox.kernel.grid import Grid
from spark_daccox.kernel.outcome import Outcome
from spark_daccox.kernel.times import Ties


@dataclass(frozen=True, eq=False)
class KnotSums(Sums):
    sums: SharedSums
    at_risk: Floats  # the number of people


@dataclass(frozen=True, eq=False)
class Knots:
    """Times in every stratum."""

    points: SharedTimes
    ties: Ties
    are_events: bool  # they are all the event times, so their sums give the hazard too
    frequency: float | None = None  # the people that a weight of 1 stands for, if weights count

    def sums(self, betas: Floats, block: Block) -> list[KnotSums]:
        """At each β. Only the first has the terms' means."""
        block = replace(block, outcome=self._laid(block))
        outcome, at_risk, people = block.outcome, np.zeros(len(self.points)), None
        if self.frequency is not None:
            people = outcome.per_spell(outcome.follow.weights()) * self.frequency
        at_risk[outcome.grid.shared_at] = outcome.at_risk(people)
        return [KnotSums(shared_sums(block, beta, not i), at_risk) for i, beta in enumerate(betas)]

    def _laid(self, block: Block) -> Outcome:
        follow, grid = block.outcome.follow, block.outcome.grid
        if not self.are_events:
            follow = replace(follow, event=np.zeros(len(follow), bool))
        elif grid.n_shared == len(self.points) and not grid.own.any():
            return block.outcome
        elif self._are_all_of(grid):
            n = len(grid)
            shared = replace(grid, own=np.zeros(n, bool), shared_at=np.arange(n), n_shared=n)
            return replace(block.outcome, grid=shared)
        if follow.start is not None and grid.stretch >= 0:  # a row's copy must not count again
            is_copy = follow.stop == grid.copies_end
            follow = replace(follow, stop=np.where(is_copy, follow.start, follow.stop))
        return Outcome.of(follow, block.days, self.ties, self.points)

    def _are_all_of(self, grid: Grid) -> bool:
        """Whether a subset has an event at every one, so that its rows need not be laid again."""
        points = self.points
        return (
            not grid.n_shared
            and np.array_equal(grid.time, points.time)
            and np.array_equal(grid.strata[grid.stratum], points.strata[points.stratum])
        )
