"""Full risk sets: blocks give a table of sums by time, and the driver turns it into hazards."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from spark_daccox.arrays import Floats, Sums, quietly
from spark_daccox.cox.block import Block, Outcome
from spark_daccox.cox.hazards import Exchange, Hazards, RiskSums
from spark_daccox.cox.likelihood import (
    MOST_BANDS,
    TINY,
    CoxStats,
    Risks,
    TimeWeight,
    bands,
    row_sums,
)
from spark_daccox.cox.rows import Ties
from spark_daccox.cox.spans import Spans
from spark_daccox.cox.times import Grid, SharedTimes

T = TypeVar("T")
_SHORT_STEP = 1e-7  # its mean square in log risk, which is about the foretold hazards' error
_NOBODY = -1e300  # the shift of a time at which nobody is at risk


class Total(Protocol):
    """Applies a function to every block, and adds the results."""

    def __call__(self, function: Callable[[Block], T], /) -> T: ...


@dataclass(frozen=True, eq=False)
class TimeSums:
    """A table with a row for each shared time. The tables of blocks add."""

    shift: Floats  # the time's risks were divided by exp(shift)
    events: Floats  # count, weight
    at_risk: Floats  # w, then wx if asked for
    dying: Floats

    def __add__(self, other: TimeSums) -> TimeSums:
        shift = np.maximum(self.shift, other.shift)
        mine, theirs = np.exp(self.shift - shift)[:, None], np.exp(other.shift - shift)[:, None]
        return TimeSums(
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
        sums = RiskSums(
            count, weight, at_risk[:, 0], dying[:, 0], tied, at_risk[:, 1:], dying[tied, 1:]
        )
        return Hazards(sums, weight * time_weight(shared_times.time) if time_weight else weight)

    def exchange(
        self, shared_times: SharedTimes, efron: bool, time_weight: TimeWeight | None = None
    ) -> tuple[Exchange, Hazards]:
        """What the blocks are told, and those hazards. Only a time range needs the terms' sums."""
        points = self.hazards(shared_times, efron, time_weight)
        at_risk = self.at_risk if shared_times.is_range.any() else self.at_risk[:, :1]
        return Exchange(self.shift, at_risk, points.hazard, points.tied_part), points


@dataclass(eq=False)
class LastPass:
    """What the driver remembers, to save the next pass a trip to the blocks."""

    beta: Floats = field(default_factory=partial(np.zeros, 0))
    table: TimeSums | None = None  # at that β, with the terms' sums
    squares: Floats | None = None  # each term's mean square over the risk sets, at some β

    def foretells(self, beta: Floats) -> TimeSums | None:
        """The table at β to first order, if that is a step so short that the rest is negligible."""
        table = self.table
        if table is None or self.squares is None:
            return None
        if not (step := beta - self.beta).any() or not step**2 @ self.squares < _SHORT_STEP:
            return None
        at_risk, dying = (
            np.c_[s[:, 0] + s[:, 1:] @ step, s[:, 1:]] for s in (table.at_risk, table.dying)
        )
        return replace(table, at_risk=at_risk, dying=dying)


@dataclass(frozen=True, eq=False)
class _Both(Sums):
    table: TimeSums
    stats: CoxStats

    @staticmethod
    def of(block: Block, beta: Floats, exchange: Exchange) -> _Both:
        block = replace(block, is_passing=True)
        return _Both(time_sums(block, beta, True), row_sums(block, beta, True, exchange))


def with_points(stats: CoxStats, points: Hazards) -> CoxStats:
    """The blocks' sums, with the driver's part for the shared points."""
    matrix = stats.information - points.outer() if stats.information.size else stats.information
    return replace(stats, loglik=stats.loglik + points.loglik, information=matrix)


@quietly
def time_sums(block: Block, beta: Floats, moments: bool) -> TimeSums:
    design = block.design.as_floats()
    eta, grid = block.log_risks(design, beta), block.outcome.grid
    shifts, events = np.full(grid.n_shared, _NOBODY), np.zeros((grid.n_shared, 2))
    at_risk, dying = np.zeros((2, grid.n_shared, 1 + moments * len(beta)))
    at, pending = grid.shared_at, np.ones(len(grid.shared_at), bool)
    for shift in eta.shifts[:MOST_BANDS] if len(at) else ():
        sums = Risks(design, eta, shift, grid.own, None).sums(moments, shared=True)
        events[at] = np.c_[sums.count, sums.weight]
        has = pending & (sums.at_risk != 0)  # a tiny time keeps these unless a later band has more
        shifts[at[has]], at_risk[at[has], 0] = shift, sums.at_risk[has]
        dying[at[has], 0] = sums.dying[has]
        if sums.at_risk_x is not None and sums.dying_x is not None:
            at_risk[at[has], 1:] = sums.at_risk_x[has]
            dying[at[sums.tied[has[sums.tied]]], 1:] = sums.dying_x[has[sums.tied]]
        pending &= sums.at_risk < TINY
    return TimeSums(shifts, events, at_risk, dying)


@quietly
def range_totals(
    block: Block,
    beta: Floats,
    exchange: Exchange,
    time_weight: TimeWeight | None,
    residuals: bool,
    spans: Spans | None,
) -> Floats:
    """By shared time: a range's hazard; for `residuals`, m times that; and that in each span."""
    grid = block.outcome.grid
    totals = np.zeros((grid.n_shared, 1 + residuals * len(beta) + (spans.most if spans else 0)))
    with suppress(FloatingPointError):  # the next step reports it
        for risks in bands(block, beta, exchange) if grid.time_range >= 0 else ():
            hazards = risks.own_hazards(residuals, time_weight)
            steps = [hazards.hazard[:, None]]
            steps += [hazards.residual_terms()[0]] if residuals else []
            steps += [steps[0] * spans.marks(grid)] if spans else []
            weights = np.broadcast_to(
                grid.through_weights(), (len(grid), len(totals[grid.through]))
            )
            scale = exchange.scale(grid, risks.shift)[:, None]
            totals[grid.through] += scale * np.hstack([weights.T @ each for each in steps])
    return totals


@dataclass(frozen=True, eq=False)
class Sharing:
    """The driver's side of full risk sets."""

    total: Total
    shared_times: SharedTimes
    efron: bool
    last: LastPass = field(default_factory=LastPass)

    @quietly
    def gather(
        self, beta: Floats, moments: bool, time_weight: TimeWeight | None = None
    ) -> tuple[Exchange, Hazards]:
        """The sums over all blocks, and the hazards at the points."""
        last, table = self.last, self.last.table
        if table is None or not np.allclose(beta, last.beta, 1e-15, 0):
            table = self.total(partial(time_sums, beta=beta, moments=moments))
            if moments:
                last.beta, last.table = beta.copy(), table
        return table.exchange(self.shared_times, self.efron, time_weight)

    @quietly
    def exchange(
        self,
        beta: Floats,
        moments: bool,
        time_weight: TimeWeight | None = None,
        residuals: bool = False,
        spans: Spans | None = None,
    ) -> tuple[Exchange, Hazards]:
        """As `gather`, with the time ranges' hazards too."""
        exchange, points = self.gather(beta, moments, time_weight)
        terms = points.residual_terms() if residuals else None
        if self.shared_times.is_range.any():
            ask = partial(range_totals, time_weight=time_weight, residuals=residuals, spans=spans)
            totals = self.total(partial(ask, beta=beta, exchange=exchange))
            hazard, means, by_span = np.split(totals, [1, 1 + residuals * len(beta)], axis=1)
            exchange = replace(exchange, hazard=exchange.hazard + hazard[:, 0], by_span=by_span)
            if terms is not None:
                terms[0] += means
        return replace(exchange, residual_terms=terms), points

    @quietly
    def stats(
        self, beta: Floats, information: bool, time_weight: TimeWeight | None = None
    ) -> CoxStats:
        exchange, points = self.exchange(beta, information, time_weight)
        ask = partial(row_sums, beta=beta, information=information, time_weight=time_weight)
        return with_points(self.total(partial(ask, exchange=exchange)), points)

    @quietly
    def information(self, beta: Floats) -> CoxStats:
        """If every time is shared. After a short step it takes one trip, with foretold hazards.

        Its log likelihood and U are then those hazards' too, so take `score`'s.
        """
        if (foretold := self.last.foretells(beta)) is not None:
            sent = foretold.exchange(self.shared_times, self.efron)[0]
            both = self.total(partial(_Both.of, beta=beta, exchange=sent))
            self.last.beta, self.last.table = beta.copy(), (table := both.table)
            true, points = table.exchange(self.shared_times, self.efron)
            if np.array_equal(true.shift, sent.shift) and np.allclose(
                true.hazard, sent.hazard, 10 * _SHORT_STEP, 0
            ):
                # The means' part of X'WX is known exactly, and only its rest keeps that error.
                sums = np.r_[table.at_risk, table.dying]
                error = np.r_[true.hazard - sent.hazard, sent.tied_part - true.tied_part]
                error /= np.maximum(sums[:, 0], TINY)
                matrix = both.stats.information + sums[:, 1:].T * error @ sums[:, 1:]
                return with_points(replace(both.stats, information=matrix), points)
        stats = self.stats(beta, True)
        self.last.squares = stats.gross / max(stats.n_events, 1)
        return stats

    @quietly
    def score(self, beta: Floats, event_sums: Floats) -> tuple[float, Floats]:
        """The log likelihood and U from the table alone, if every time is shared.

        `event_sums` are those of w times the offset, and then each term, over the events.
        """
        exchange, points = self.gather(beta, moments=True)
        sums = points.sums
        assert sums.at_risk_x is not None
        assert sums.dying_x is not None
        expected = points.hazard @ sums.at_risk_x - points.tied_part[sums.tied] @ sums.dying_x
        observed = event_sums @ np.r_[1, beta] - points.weight @ exchange.shift
        return float(observed + points.loglik), event_sums[1:] - expected


@dataclass(frozen=True, eq=False)
class MeanSums(Sums):
    sums: TimeSums
    at_risk: Floats  # the number of people


@dataclass(frozen=True, eq=False)
class MeanTimes:
    """The times, in every stratum, at which the baseline's errors need the risk set's mean."""

    points: SharedTimes
    ties: Ties
    are_events: bool  # they are all the event times, so their sums give the hazard too
    frequency: float | None = None  # the people that a weight of 1 stands for, if weights count

    def sums(self, betas: Floats, block: Block) -> list[MeanSums]:
        """At each β. Only the first has the terms' means."""
        block = replace(block, outcome=self._laid(block))
        outcome, at_risk, people = block.outcome, np.zeros(len(self.points)), None
        if self.frequency is not None:
            people = outcome.per_spell(outcome.follow.weights()) * self.frequency
        at_risk[outcome.grid.shared_at] = outcome.at_risk(people)
        return [MeanSums(time_sums(block, beta, not i), at_risk) for i, beta in enumerate(betas)]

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
        if follow.start is not None and follow.is_copy is not None:  # it must not count again
            follow = replace(follow, stop=np.where(follow.is_copy, follow.start, follow.stop))
        return Outcome.of(follow, block.days, self.ties, self.points)

    def _are_all_of(self, grid: Grid) -> bool:
        """Whether a subset has an event at every one, so that its rows need not be laid again."""
        points = self.points
        return (
            not grid.n_shared
            and np.array_equal(grid.time, points.time)
            and np.array_equal(grid.strata[grid.stratum], points.strata[points.stratum])
        )
