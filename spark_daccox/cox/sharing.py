"""Full risk sets: what blocks tell each other, through the driver, before a pass.

Sums over the risk sets at a few chosen times, from blocks that were packed in any way.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from spark_daccox.arrays import Floats, Sums, quietly
from spark_daccox.cox.block import Block, Outcome
from spark_daccox.cox.cells import Grid, SharedTimes
from spark_daccox.cox.hazards import Exchange, Hazards, TimeSums
from spark_daccox.cox.likelihood import CoxStats, Risks, TimeWeight, cox_stats
from spark_daccox.cox.rows import Ties

T = TypeVar("T")


class Total(Protocol):
    """Applies a function to every block, and adds the results."""

    def __call__(self, function: Callable[[Block], T], /) -> T: ...


@dataclass(frozen=True, eq=False)
class SharedSums:
    shift: float  # risks were divided by exp(shift)
    events: Floats  # (shared times, 2): count, weight
    at_risk: Floats  # (shared times, 1 + terms): w, then wx if asked for
    dying: Floats

    def __add__(self, other: SharedSums) -> SharedSums:
        shift = max(self.shift, other.shift)
        mine, theirs = np.exp(self.shift - shift), np.exp(other.shift - shift)
        return SharedSums(
            shift,
            self.events + other.events,
            mine * self.at_risk + theirs * other.at_risk,
            mine * self.dying + theirs * other.dying,
        )

    def hazards(
        self, shared_times: SharedTimes, efron: bool, time_weight: TimeWeight | None = None
    ) -> Hazards:
        """At the points, once all the blocks have been added."""
        count, weight = self.events[:, 0].astype(np.int64), self.events[:, 1]
        tied = np.flatnonzero((count > 1) & efron)
        at_risk, dying = self.at_risk, self.dying
        sums = TimeSums(
            count, weight, at_risk[:, 0], dying[:, 0], tied, at_risk[:, 1:], dying[tied, 1:]
        )
        if time_weight is not None:
            weight = weight * time_weight(shared_times.time)
        return Hazards(sums, weight)


@quietly
def shared_sums(block: Block, beta: Floats, moments: bool) -> SharedSums:
    risks = Risks(block, beta)
    sums, grid = risks.sums(moments), block.outcome.grid
    shared, shared_at = np.flatnonzero(~grid.own), grid.shared_at
    events = np.zeros((grid.n_shared, 2))
    at_risk, dying = np.zeros((2, grid.n_shared, 1 + moments * len(beta)))
    events[shared_at] = np.c_[sums.count[shared], sums.weight[shared]]
    at_risk[shared_at, 0], dying[shared_at, 0] = sums.at_risk[shared], sums.dying[shared]
    if sums.at_risk_x is not None and sums.dying_x is not None:
        at_risk[shared_at, 1:] = sums.at_risk_x[shared]
        tied = grid.places()[sums.tied]
        dying[tied[tied >= 0], 1:] = sums.dying_x[tied >= 0]
    return SharedSums(risks.shift, events, at_risk, dying)


@quietly
def stretch_totals(
    block: Block, beta: Floats, exchange: Exchange, time_weight: TimeWeight | None, residuals: bool
) -> Floats:
    """(shared times, 1 + terms): the stretch's total hazard, then its total of m times that."""
    grid = block.outcome.grid
    totals = np.zeros((grid.n_shared, 1 + residuals * len(beta)))
    if grid.stretch >= 0:
        _, hazards = Risks(block, beta, exchange).own_hazards(residuals, time_weight)
        steps = hazards.hazard[:, None]
        if residuals:
            steps = np.c_[steps, hazards.residual_terms()[0]]
        totals[grid.stretch] = steps.sum(axis=0)
        if grid.uncensored is not None:
            totals[grid.own_twins] = grid.uncensored.T @ steps
    return totals


@dataclass(frozen=True, eq=False)
class Sharing:
    """The driver's side of full risk sets."""

    total: Total
    shared_times: SharedTimes
    efron: bool

    @quietly
    def gather(
        self, beta: Floats, moments: bool, time_weight: TimeWeight | None = None
    ) -> tuple[Exchange, Hazards]:
        """The sums over all blocks, and the hazards at the points."""
        got: SharedSums = self.total(partial(shared_sums, beta=beta, moments=moments))
        points = got.hazards(self.shared_times, self.efron, time_weight)
        at_risk, at_risk_x = got.at_risk[:, 0], got.at_risk[:, 1:]
        through = at_risk_x if moments and self.shared_times.is_stretch.any() else None
        return Exchange(got.shift, at_risk, through, points.hazard, points.relief), points

    @quietly
    def exchange(
        self,
        beta: Floats,
        moments: bool,
        time_weight: TimeWeight | None = None,
        residuals: bool = False,
    ) -> tuple[Exchange, Hazards]:
        """As `gather`, with the stretches' hazards too."""
        exchange, points = self.gather(beta, moments, time_weight)
        terms = points.residual_terms() if residuals else None
        if self.shared_times.is_stretch.any():
            ask = partial(stretch_totals, beta=beta, time_weight=time_weight, residuals=residuals)
            totals = self.total(partial(ask, exchange=exchange))
            exchange = replace(exchange, hazard=exchange.hazard + totals[:, 0])
            if terms is not None:
                terms[0] += totals[:, 1:]
        return replace(exchange, residual_terms=terms), points

    @quietly
    def stats(
        self, beta: Floats, information: bool, time_weight: TimeWeight | None = None
    ) -> CoxStats:
        exchange, points = self.exchange(beta, information, time_weight)
        ask = partial(cox_stats, beta=beta, information=information, time_weight=time_weight)
        stats: CoxStats = self.total(partial(ask, exchange=exchange))
        matrix = stats.information - points.outer() if information else stats.information
        return replace(stats, loglik=stats.loglik + points.loglik, information=matrix)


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
