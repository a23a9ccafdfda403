"""A block: some rows, packed once and ready for any number of passes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Bools, Floats, Ints, narrow, offsets, search_within
from spark_daccox.cox.design import Design
from spark_daccox.cox.risk_sets import (
    FineGrayRiskSets,
    RiskSets,
    fine_gray_risk_sets,
    risk_sets_of,
    with_censoring,
)
from spark_daccox.cox.rows import Days, FollowUp, Rows, Ties
from spark_daccox.cox.times import Bounds, Grid, SharedTimes

# Against overflow, log risks are taken in bands of this width, each with its middle subtracted as a
# `shift`. Only an extreme outlier makes a second band.
BAND = 600.0


@dataclass(frozen=True, eq=False)
class Outcome:
    """Follow-up laid on its event times. A spell is a row or, with daily values, one day of it."""

    follow: FollowUp
    spells_per_row: Ints | None
    grid: Grid
    risk_sets: RiskSets | FineGrayRiskSets
    shared_sets: RiskSets | FineGrayRiskSets  # the same, at the shared times alone
    deaths: Ints  # the spells that end in an event, in order of time
    death_time: Ints  # their places in the grid
    never_at_risk: Ints  # the spells that are in no risk set
    efron: bool
    people: Floats | None = None  # in each row, if each is to count apart

    @staticmethod
    def of(
        follow: FollowUp,
        days: Days | None,
        ties: Ties,
        shared_times: SharedTimes | None = None,
        time_range: int = -1,
    ) -> Outcome:
        if follow.stratum is None:
            strata, stratum = np.zeros(1, np.uint64), np.zeros(len(follow), np.int64)
        else:
            strata, stratum = np.unique(follow.stratum, return_inverse=True)
        event = follow.event
        events = (strata, stratum[event], follow.stop[event], ties)
        bounds = shared_times.bounds(*events, time_range) if shared_times else Bounds.of(*events)
        grid = bounds.grid

        # A spell is at risk at the grid's times [a, b).
        b = search_within(grid.stratum, bounds.last_until, stratum, follow.stop)
        if follow.start is None:
            a = np.searchsorted(grid.stratum, np.arange(len(strata)))[stratum]
        else:
            a = search_within(grid.stratum, bounds.start_before, stratum, follow.start)
            a = np.minimum(a, b - event)  # an interval shorter than rounding keeps its event
        if days is not None:
            a, b, event = _by_day(a, b, event, stratum, days, grid)

        deaths = np.flatnonzero(event)
        deaths = deaths[np.argsort(b[deaths], kind="stable")]
        uncensored = None if follow.competing is None else ties.uncensored
        grid = with_censoring(grid, uncensored) if uncensored else grid

        def sets_at(times: Bools) -> RiskSets | FineGrayRiskSets:
            if uncensored:
                return fine_gray_risk_sets(a, b, follow, grid, uncensored, times)
            rank = offsets(times)
            first, end = (a, b) if times.all() else (rank[a], rank[b])
            return risk_sets_of(first, end, int(rank[-1]))

        risk_sets, is_outside = sets_at(np.ones(len(grid), bool)), a >= b
        if isinstance(risk_sets, FineGrayRiskSets):
            is_outside &= ~(follow.ended() & (b < risk_sets.end))
        return Outcome(
            follow=follow,
            spells_per_row=None if days is None else days.count,
            grid=grid,
            risk_sets=risk_sets,
            shared_sets=sets_at(~grid.own) if grid.n_shared and grid.own.any() else risk_sets,
            deaths=deaths,
            death_time=b[deaths] - 1,
            never_at_risk=narrow(np.flatnonzero(is_outside)),
            efron=ties.efron,
            people=np.round(follow.weights() * ties.frequency) if ties.frequency else None,
        )

    def per_spell(self, by_row: np.ndarray) -> np.ndarray:
        return by_row if self.spells_per_row is None else np.repeat(by_row, self.spells_per_row)

    def death_weights(self) -> Floats:
        if self.follow.weight is None:
            return np.ones(len(self.deaths))
        return self.per_spell(self.follow.weight)[self.deaths]

    @cached_property
    def events(self) -> tuple[Ints, Floats]:
        """At each time: their number, and their weight."""
        people = None if self.people is None else self.people[self.deaths]
        count, weight = (
            np.bincount(self.death_time, w, len(self.grid)) for w in (people, self.death_weights())
        )
        return count.astype(np.int64), weight.astype(float)

    def at_risk(self, weight: Floats | None = None) -> Floats:
        """The number of spells at risk at each time, or their total weight."""
        sets = self.risk_sets
        return sets.risk_sums(np.bincount(sets.group, weight, sets.n_groups).astype(float))


def _by_day(
    a: Ints, b: Ints, event: Bools, stratum: Ints, days: Days, grid: Grid
) -> tuple[Ints, Ints, Bools]:
    """Cut each row's span of the grid at the days' edges."""
    grid_day = days.day_of(grid.time)
    if len(grid.strata) == 1:  # a look-up table is several times faster than searching
        edges = np.searchsorted(grid_day, np.arange(int(days.day.max(initial=0)) + 2))
        first, end = edges[:-1].take(days.day), edges[1:].take(days.day)
    else:
        stratum = np.repeat(stratum, days.count)
        first, end = (
            search_within(grid.stratum, grid_day, stratum, days.day.astype(float), side)
            for side in ("left", "right")
        )
    exit_ = np.repeat(b, days.count)
    a, b = np.maximum(np.repeat(a, days.count), first), np.minimum(exit_, end)
    return np.minimum(a, b), b, np.repeat(event, days.count) & (b == exit_) & (a < b)


class LogRisks:
    """Each spell's linear predictor, with its offset."""

    def __init__(self, eta: Floats, outcome: Outcome) -> None:
        self._eta, self.outcome, self.of_events = eta, outcome, eta[outcome.deaths]
        self.shifts = [0.0]  # of the bands that hold them, from the top down
        if not max(eta.max(initial=0), -eta.min(initial=0)) < 0.45 * BAND:
            middles = np.unique(np.round(eta[np.isfinite(eta)] / BAND)) * BAND
            self.shifts = np.union1d(middles, np.r_[middles - BAND, 0])[::-1].tolist()
        self._risks: dict[float, Floats] = {}

    def risks(self, shift: float) -> Floats:
        """Times the weights, and divided by exp(shift)."""
        if shift in self._risks:
            return self._risks[shift]
        outcome, eta = self.outcome, self._eta
        if shift or len(self.shifts) > 1:
            eta = np.minimum(eta - shift, 0.6 * BAND)  # a larger risk is at no time of this band
        risk = np.exp(eta)
        risk[outcome.never_at_risk] = 0
        if outcome.follow.weight is not None:
            risk *= outcome.per_spell(outcome.follow.weight)
        self._risks = {shift: risk}
        return risk


@dataclass(frozen=True, eq=False)
class Block:
    """The covariates know nothing of the outcome, so `replace(block, outcome=...)` reuses them."""

    design: Design
    days: Days | None
    outcome: Outcome
    is_passing: bool = False  # a copy for one visit, which may hold a number for every day
    _last: dict[bytes, LogRisks] = field(default_factory=dict, init=False)

    def log_risks(self, design: Design, beta: Floats) -> LogRisks:
        """With shared times one pass asks again, so the last answer is kept."""
        if (found := self._last.get(beta.tobytes())) is None:
            eta, offset = design.dot(beta), self.outcome.follow.offset
            if offset is not None:
                eta += self.outcome.per_spell(offset)
            found = LogRisks(eta, self.outcome)
            if self.outcome.grid.n_shared and (self.days is None or self.is_passing):
                self._last.clear()
                self._last[beta.tobytes()] = found
        return found

    def event_totals(self, weight: Floats | float = 1.0) -> Floats:
        """The sum of each centred column over the events."""
        design, deaths = self.design.as_floats(), self.outcome.deaths
        cells = weight * np.ones(len(deaths)), deaths, [0, len(deaths)]
        return design.chosen_sums(sparse.csr_matrix(cells, (1, design.n_spells)))[0]

    def scored(self, beta: Floats) -> Rows:
        """The input's rows with their linear predictor as an offset, and no covariates left.

        The daily part, if any, remains as a single daily column whose coefficient is 1.
        """
        design, days = self.design.as_floats(), self.days
        if days is None:
            eta = design.dot(beta)
        else:
            eta = np.zeros(len(self.outcome.follow))
            for part in design.parts:
                if part.per_unit:
                    eta += part.dot(beta)
            days = replace(days, values=design.dot(beta, False)[:, None], centre=np.zeros(1))
        if self.outcome.follow.offset is not None:
            eta += self.outcome.follow.offset
        rows = Rows(replace(self.outcome.follow, offset=eta), np.empty((len(eta), 0)), None, days)
        return (
            rows if rows.follow.is_copy is None else rows.take(rows.follow.originals().nonzero()[0])
        )


def pack_rows(
    pieces: Rows | Sequence[Rows],
    ties: Ties = Ties(),
    terms: Ints | None = None,
    shared_times: SharedTimes | None = None,
    time_range: int = -1,
    compiled: bool = False,
) -> Block:
    """Make a block. Its risk sets are its own, unless it shares times with other blocks."""
    pieces = [pieces] if isinstance(pieces, Rows) else pieces
    order = block_order(FollowUp.concat([piece.follow for piece in pieces]))
    return pack_in_order(
        Rows.concat(pieces, order), ties, terms, shared_times, time_range, compiled
    )


def pack_in_order(
    rows: Rows,
    ties: Ties,
    terms: Ints | None,
    shared_times: SharedTimes | None = None,
    time_range: int = -1,
    compiled: bool = False,
) -> Block:
    """As `pack_rows`, for rows that are in `block_order`."""
    if rows.days is not None:  # by column: with few terms, each product then runs along the days
        rows = replace(rows, days=replace(rows.days, values=np.asfortranarray(rows.days.values)))
    outcome = Outcome.of(rows.follow, rows.days, ties, shared_times, time_range)
    return Block(Design.of(rows, terms, compiled), rows.days, outcome)


def block_order(follow: FollowUp) -> Ints:
    """By subject where columns may fold; otherwise from the last time back, as sums run."""
    if follow.subject is not None and follow.start is not None:
        return np.argsort(follow.subject)
    return np.argsort(-follow.stop)
