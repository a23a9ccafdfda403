"""The kernel: one block's log partial likelihood, score and information at one beta.

With w a spell's risk, Λ its cumulative hazard and m(t) the mean of the risk set,

    U = X'(δ − wΛ)        I = X' diag(wΛ) X − Σ d(t) m(t) m(t)'

so there is no p × p work for any single row or event.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Bools, Floats, Ints, Sums, offsets, quietly, ranges, symmetric
from spark_daccox.cox.block import BAND, Block, LogRisks, Outcome
from spark_daccox.cox.design import Design
from spark_daccox.cox.gram import nested_information, weighted_gram
from spark_daccox.cox.hazards import Exchange, Hazards, RiskSums
from spark_daccox.cox.risk_sets import NestedRiskSets

TINY = np.exp(-BAND / 2)  # a risk set below this is left to a later band
MOST_BANDS = 64

TimeWeight = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)  # == on arrays is elementwise
class CoxStats(Sums):
    """Sums over blocks at one beta."""

    loglik: float
    score: Floats
    information: Floats  # (p, p), or empty when not asked for
    gross: Floats  # the diagonal before m m' was subtracted: the scale of its rounding error
    n_rows: int
    n_events: int

    def __reduce__(self) -> tuple[Any, ...]:
        """Only a triangle travels."""
        triangle = self.information[np.tri(len(self.information), dtype=bool)]
        return _from_triangle, (vars(self) | {"information": triangle},)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loglik + self.score.sum() + self.information.sum()))


def _from_triangle(state: dict[str, Any]) -> CoxStats:
    state["information"] = symmetric(state["information"])
    return CoxStats(**state)


class Risks:
    """One block at one beta, with its risks divided by exp(shift).

    An outlier's risk can be beyond the range of floats from the others'. The times are then taken
    in bands, from the largest shift down. `pending` are the own times that no band has yet taken.
    """

    def __init__(
        self, design: Design, eta: LogRisks, shift: float, pending: Bools, exchange: Exchange | None
    ) -> None:
        self.outcome = outcome = eta.outcome
        self.design, self.shift, self.exchange = design, shift, exchange
        self.pending = pending
        self.left_over = pending  # for the next band, once `own_hazards` has taken this one's
        self.death_eta, self.death_weight = eta.of_events - shift, outcome.death_weights()
        self.risk = eta.risks(shift)

    def sums(self, moments: bool, shared: bool = False) -> RiskSums:
        """Over this block's spells, at all its times or at the `shared` ones."""
        outcome, grid = self.outcome, self.outcome.grid
        sets, at = (outcome.shared_sets, ~grid.own) if shared else (outcome.risk_sets, slice(None))
        count, weight = outcome.events
        # Other blocks may have events at a shared time.
        is_tied = (count > grid.own) & (grid.own != shared) & outcome.efron
        dying = np.bincount(outcome.death_time, self.risk[outcome.deaths], len(grid)).astype(float)
        at_risk = sets.risk_sums(np.bincount(sets.group, self.risk, sets.n_groups).astype(float))
        sums = RiskSums(count[at], weight[at], at_risk, dying[at], np.flatnonzero(is_tied[at]))
        if not moments:
            return sums
        by_group = self.design.group_sums(sets.group, sets.n_groups, self.risk)
        at_risk_x = self.design.side_by_side(list(map(sets.risk_sums, by_group)), len(at_risk))
        return replace(sums, at_risk_x=at_risk_x, dying_x=self.dying_sums(np.flatnonzero(is_tied)))

    def dying_sums(self, times: Ints) -> Floats:
        """wx over the events at each of these times."""
        first, end = np.searchsorted(self.outcome.death_time, [times, times + 1])
        deaths = self.outcome.deaths[ranges(first, end - first)]
        cells = self.risk[deaths], deaths, offsets(end - first)
        return self.design.chosen_sums(sparse.csr_matrix(cells, (len(times), len(self.risk))))

    def own_hazards(self, moments: bool, time_weight: TimeWeight | None = None) -> Hazards:
        """The hazards at the block's own times. They are zero at shared ones."""
        grid = self.outcome.grid
        if not self.pending.any():
            return Hazards.none(len(grid), self.design.n_terms)
        sums = self.sums(moments)
        if self.exchange is not None:
            sums = self.exchange.completed(grid, sums, self.shift)
        self.left_over = self.pending & (sums.at_risk < TINY)
        weight = sums.weight * (self.pending & ~self.left_over)
        return Hazards(sums, weight * time_weight(grid.time) if time_weight else weight)

    def observed(self, time_weight: TimeWeight | None = None) -> Floats:
        """The weights of the events, or zero for those of another band."""
        grid, share = self.outcome.grid, (self.pending & ~self.left_over) * 1.0
        if self.exchange is not None:
            share[self.exchange.in_band(grid, self.shift)[0]] = 1
        share = share * time_weight(grid.time) if time_weight else share
        return self.death_weight * share[self.outcome.death_time]

    def expected(self, hazards: Hazards) -> Floats:
        """wΛ: the events expected of each spell. It fills in the hazards at the shared times."""
        outcome, hazard, tied_part = self.outcome, hazards.hazard, hazards.tied_part
        if self.exchange is not None:
            here, there = self.exchange.in_band(outcome.grid, self.shift)
            hazard[here], tied_part[here] = (
                self.exchange.hazard[there],
                self.exchange.tied_part[there],
            )
        cumulative = outcome.risk_sets.accumulate(hazard).take(outcome.risk_sets.group)
        cumulative[outcome.deaths] -= tied_part[outcome.death_time]
        return np.multiply(cumulative, self.risk, out=cumulative)


def bands(block: Block, beta: Floats, exchange: Exchange | None) -> Iterator[Risks]:
    """Nearly always just one. Ask for each one's hazards before the next."""
    design = block.design.as_floats()
    eta, grid = block.log_risks(design, beta), block.outcome.grid
    shared = (
        set() if exchange is None else set(exchange.shift[exchange.at_risk[:, 0] != 0].tolist())
    )
    pending, count = grid.own, 0
    for shift in sorted({*eta.shifts, *shared}, reverse=True):
        if pending.any() or shift in shared or not (count or shared):
            if (count := count + 1) > MOST_BANDS:
                break
            yield (risks := Risks(design, eta, shift, pending, exchange))
            pending = risks.left_over
    if pending.any() or count > MOST_BANDS:
        raise FloatingPointError("The risks differ too widely to be added.")


# A step that goes too far gives a result that is not finite, and is halved.
@quietly
def row_sums(
    block: Block,
    beta: Floats,
    information: bool = True,
    exchange: Exchange | None = None,
    time_weight: TimeWeight | None = None,
) -> CoxStats:
    """`time_weight` multiplies each event time's contribution. It must not be negative."""
    parts, outcome = [], block.outcome
    try:
        for risks in bands(block, beta, exchange):
            parts.append(_band_stats(risks, information, time_weight))
    except FloatingPointError:
        return replace(parts[0], loglik=np.nan)
    return replace(
        sum(parts[1:], parts[0]), n_rows=len(outcome.follow), n_events=len(outcome.deaths)
    )


def _band_stats(risks: Risks, information: bool, time_weight: TimeWeight | None) -> CoxStats:
    outcome = risks.outcome
    has_own_times = bool(risks.pending.any())
    in_one_update = information and has_own_times and _suits_one_update(risks.design, outcome)
    hazards = risks.own_hazards(information and not in_one_update, time_weight)
    expected, observed = risks.expected(hazards), risks.observed(time_weight)
    residual = -expected
    residual[outcome.deaths] += observed
    if in_one_update:
        score, matrix, gross = _one_update(risks, hazards, expected, residual)
    else:
        score = risks.design.transposed_dot(residual)
        matrix = risks.design.gram(expected) if information else np.zeros((0, 0))
        gross = matrix.diagonal().copy()
        if information and has_own_times:
            matrix -= hazards.outer()
    return CoxStats(
        loglik=float(observed @ risks.death_eta) + hazards.loglik,
        score=score,
        information=matrix,
        gross=gross,
        n_rows=len(outcome.follow),
        n_events=len(outcome.deaths),
    )


def _suits_one_update(design: Design, outcome: Outcome) -> bool:
    """Dense rows from the last time back, with nested risk sets and few events that tie."""
    parts, group = design.parts, outcome.risk_sets.group
    return (
        outcome.grid.own.sum() > max(0.9 * len(outcome.deaths), len(group) / 20)
        and isinstance(outcome.risk_sets, NestedRiskSets)
        and (design.n_terms >= 80 or design.runs_compiled())  # else the second update is cheaper
        and (outcome.grid.time_range >= 0 or not outcome.grid.n_shared)
        and len(parts) == 1
        and parts[0].centre is None
        and not (parts[0].per_unit or sparse.issparse(parts[0].matrix))
        and bool((np.diff(parts[0].terms) > 0).all() and (group[1:] <= group[:-1]).all())
    )


def _one_update(
    risks: Risks, hazards: Hazards, expected: Floats, residual: Floats
) -> tuple[Floats, Floats, Floats]:
    """U, I and its gross diagonal."""
    outcome, sums, x = risks.outcome, hazards.sums, risks.design.parts[0].matrix
    tied, by_ties = sums.tied, risks.risk[outcome.deaths] * hazards.tied_part[outcome.death_time]
    expected[outcome.deaths] += by_ties
    grid, passing = outcome.grid, np.zeros(1 + x.shape[1])
    if risks.exchange is not None and grid.time_range >= 0:
        (passing,) = risks.exchange.passing(grid, risks.shift)
    matrix, (risk_x, gross, score) = nested_information(
        x, risks.risk, expected, residual, passing, risks.design.is_compiled
    )
    if grid.time_range >= 0:  # the driver and the other blocks have the rest of these risk sets
        everyone = np.r_[risks.risk.sum() + passing[0], risk_x]
        before, means = hazards.hazard[: grid.own.argmax()].sum(), np.array([passing, everyone])
        hazard = np.array([-before - hazards.hazard[grid.own].sum(), before])
        roots = means[:, 1:] / np.sqrt(np.maximum(means[:, :1], TINY))
        matrix += roots.T * hazard @ roots
    if len(tied):  # trade Breslow's terms at these times for Efron's
        coarse = NestedRiskSets(np.searchsorted(tied, outcome.risk_sets.group), len(tied))
        (by_group,) = risks.design.group_sums(coarse.group, coarse.n_groups, risks.risk)
        at_tied = (values[tied] for values in (sums.count, sums.weight, sums.at_risk, sums.dying))
        count, weight, at_risk, dying = at_tied
        moments = coarse.risk_sums(by_group) + passing[1:], risks.dying_sums(tied)
        only = RiskSums(count, weight, at_risk, dying, np.arange(len(tied)), *moments)
        at_risk = np.maximum(at_risk, TINY)
        matrix += weighted_gram(moments[0] / at_risk[:, None], hazards.hazard[tied] * at_risk)
        matrix -= weighted_gram(x[outcome.deaths[by_ties > 0]], by_ties[by_ties > 0])
        matrix -= Hazards(only, hazards.weight[tied]).outer()
    return score, matrix, gross
