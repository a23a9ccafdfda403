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

from spark_daccox.arrays import Bools, Floats, Sums, offsets, quietly, symmetric
from spark_daccox.cox.block import Block, Outcome
from spark_daccox.cox.design import Design
from spark_daccox.cox.gram import nested_information, weighted_gram
from spark_daccox.cox.hazards import Exchange, Hazards, TimeSums
from spark_daccox.cox.risk_sets import NestedRiskSets

LARGEST_LOG_RISK = 300.0  # risks are scaled down to this, far from overflow
_FAINT = np.exp(-LARGEST_LOG_RISK)  # a risk set below this is left to a later band
_MOST_BANDS = 32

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
    """One block at one beta.

    An outlier's risk can be beyond the range of floats from the others'. The times are then taken
    in bands: `after` is the band before, whose times and largest risks this one leaves out.
    """

    shift: float  # risks are divided by exp(shift)
    faint: Bools  # the times left to a later band

    def __init__(
        self,
        block: Block,
        beta: Floats,
        exchange: Exchange | None = None,
        after: Risks | None = None,
    ) -> None:
        self.outcome = outcome = block.outcome
        self.exchange = exchange
        self.pending: Bools = outcome.grid.own if after is None else after.faint
        self.faint = self.pending  # until the sums are known
        self.design = block.design.opened()
        follow = outcome.follow
        eta = self.design.dot(beta)
        if follow.offset is not None:
            eta += outcome.per_spell(follow.offset)
        eta[outcome.idle] = -np.inf
        death_eta = eta[outcome.deaths]
        if after is not None:
            eta[eta > after.shift - 0.8 * LARGEST_LOG_RISK] = -np.inf
        top = float(eta.max(initial=-np.inf)) - LARGEST_LOG_RISK
        self.shift = exchange.shift if exchange else top if after else max(top, 0.0)
        eta -= self.shift
        self.death_eta = death_eta - self.shift
        self.death_weight = outcome.death_weights()
        self.risk = np.exp(eta, out=eta)
        if follow.weight is not None:
            self.risk *= outcome.per_spell(follow.weight)

    def sums(self, moments: bool) -> TimeSums:
        """Sums over this block's own spells."""
        outcome, risk_sets, n = self.outcome, self.outcome.risk_sets, len(self.outcome.grid)
        dying = self.risk[outcome.deaths]
        count = outcome.death_counts()
        is_tied = (count > outcome.grid.own) & outcome.efron  # others may die at a shared time
        sums = TimeSums(
            count=count,
            weight=np.bincount(outcome.death_time, self.death_weight, n).astype(float),
            at_risk=outcome.at_risk(self.risk),
            dying=np.bincount(outcome.death_time, dying, n).astype(float),
            tied=np.flatnonzero(is_tied),
        )
        if not moments:
            return sums
        by_group = self.design.group_sums(risk_sets.group, risk_sets.n_groups, self.risk)
        return replace(
            sums,
            at_risk_x=self.design.side_by_side([risk_sets.risk_sums(part) for part in by_group], n),
            dying_x=self.dying_sums(sums),
        )

    def dying_sums(self, sums: TimeSums) -> Floats:
        """wx over the events at each tied time."""
        deaths = self.outcome.deaths[np.isin(self.outcome.death_time, sums.tied)]
        count = np.bincount(self.outcome.death_time, minlength=len(sums.count))
        cells = (self.risk[deaths], deaths, offsets(count[sums.tied]))
        return self.design.chosen_sums(sparse.csr_matrix(cells, (len(sums.tied), len(self.risk))))

    def own_hazards(
        self, moments: bool, time_weight: TimeWeight | None = None
    ) -> tuple[TimeSums, Hazards]:
        """The hazards at the block's own times. They are zero at shared ones."""
        sums, grid, exchange = self.sums(moments), self.outcome.grid, self.exchange
        if exchange is not None:
            sums = exchange.completed(grid, sums)
        self.faint = self.pending & (sums.at_risk < _FAINT) & (exchange is None)
        weight = sums.weight * (self.pending & ~self.faint)
        if time_weight is not None:
            weight *= time_weight(grid.time)
        return sums, Hazards(sums, weight)

    def observed(self, time_weight: TimeWeight | None = None) -> Floats:
        """The weights of the events, or zero for those of another band."""
        counted = (self.pending & ~self.faint) | ~self.outcome.grid.own
        share = counted if time_weight is None else counted * time_weight(self.outcome.grid.time)
        return self.death_weight * share[self.outcome.death_time]

    def expected(self, hazards: Hazards) -> Floats:
        """wΛ: the events expected of each spell."""
        outcome, hazard, relief = self.outcome, hazards.hazard, hazards.relief
        if self.exchange is not None:
            self.exchange.fill_hazards(outcome.grid, hazard, relief)
        cumulative = outcome.risk_sets.accumulate(hazard).take(outcome.risk_sets.group)
        cumulative[outcome.deaths] -= relief[outcome.death_time]
        return np.multiply(cumulative, self.risk, out=cumulative)


def bands(block: Block, beta: Floats, exchange: Exchange | None) -> Iterator[Risks]:
    """Nearly always just one. Ask for each one's hazards before the next."""
    risks = None
    for _ in range(_MOST_BANDS):
        risks = Risks(block, beta, exchange, risks)
        yield risks
        if not risks.faint.any():
            return
    raise FloatingPointError("The risks differ too widely to be added.")


# A step that goes too far gives a result that is not finite, and is halved.
@quietly
def cox_stats(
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
    has_own_times = bool(outcome.grid.own.any())
    in_one_update = information and _suits_one_update(risks.design, outcome)
    _, hazards = risks.own_hazards(information and has_own_times and not in_one_update, time_weight)
    expected, observed = risks.expected(hazards), risks.observed(time_weight)
    residual = -expected
    residual[outcome.deaths] += observed
    if in_one_update:
        matrix, gross = _one_update(risks, hazards, expected)
    else:
        matrix = risks.design.gram(expected) if information else np.zeros((0, 0))
        gross = matrix.diagonal().copy()
        if information and has_own_times:
            matrix -= hazards.outer()
    return CoxStats(
        loglik=float(observed @ risks.death_eta) + hazards.loglik,
        score=risks.design.transposed_dot(residual),
        information=matrix,
        gross=gross,
        n_rows=len(outcome.follow),
        n_events=len(outcome.deaths),
    )


def _suits_one_update(design: Design, outcome: Outcome) -> bool:
    """Dense rows in order of time, whose own risk sets are nested, and few of whose events tie."""
    parts, group = design.parts, outcome.risk_sets.group
    return (
        len(outcome.grid) > max(0.9 * len(outcome.deaths), len(group) / 20)
        and isinstance(outcome.risk_sets, NestedRiskSets)
        and (design.n_terms >= 80 or design.runs_compiled())  # else the second update is cheaper
        and not outcome.grid.n_shared
        and len(parts) == 1
        and parts[0].centre is None
        and not (parts[0].per_unit or sparse.issparse(parts[0].matrix))
        and bool((np.diff(parts[0].terms) > 0).all() and (group[1:] >= group[:-1]).all())
    )


def _one_update(risks: Risks, hazards: Hazards, expected: Floats) -> tuple[Floats, Floats]:
    outcome, sums, x = risks.outcome, hazards.sums, risks.design.parts[0].matrix
    tied, relieved = sums.tied, risks.risk[outcome.deaths] * hazards.relief[outcome.death_time]
    expected[outcome.deaths] += relieved
    matrix, gross = nested_information(x, risks.risk, expected, risks.design.is_compiled)
    if len(tied):  # trade Breslow's terms at these times for Efron's
        coarse = NestedRiskSets(np.searchsorted(tied, outcome.risk_sets.group), len(tied))
        (by_group,) = risks.design.group_sums(coarse.group, coarse.n_groups, risks.risk)
        at_tied = (values[tied] for values in (sums.count, sums.weight, sums.at_risk, sums.dying))
        count, weight, at_risk, dying = at_tied
        moments = coarse.risk_sums(by_group), risks.dying_sums(sums)
        only = TimeSums(count, weight, at_risk, dying, np.arange(len(tied)), *moments)
        at_risk = np.maximum(at_risk, _FAINT)
        matrix += weighted_gram(moments[0] / at_risk[:, None], hazards.hazard[tied] * at_risk)
        matrix -= weighted_gram(x[outcome.deaths[relieved > 0]], relieved[relieved > 0])
        matrix -= Hazards(only, hazards.weight[tied]).outer()
    return matrix, gross
