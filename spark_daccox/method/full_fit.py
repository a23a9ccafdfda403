"""Fit every term, with no penalty: the first subset's estimate, and the updates after it."""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np

from spark_daccox.arrays import Bools, Floats
from spark_daccox.cox.likelihood import CoxStats
from spark_daccox.method import newton
from spark_daccox.method.newton import CAP, Diverged, Estimate, StatsAt, TermRanges
from spark_daccox.method.problem import FullFit, Plan, Subsets

_ROUGH = 0.01  # twice the log likelihood that is left to extrapolation in a trial fit


class TooFewEvents(ArithmeticError):
    """With about a term for each event, noise alone foretells the events."""


class UpdatesDiverged(Diverged):
    """One of a fixed number of updates went too far, and such a step is never taken back."""


def first_subset_estimate(plan: Plan, stats: StatsAt, ranges: TermRanges) -> Floats:
    """It need only be rough, unless the number of updates is fixed."""
    return newton.warm_start(stats, ranges, exact=plan.iterations is not None)


def update(subsets: Subsets, start: Floats, plan: Plan) -> FullFit:
    first = estimate = _fit_every_term(subsets, start, plan)
    left_out = np.zeros(len(start), bool)
    if plan.penalized and first.held.any():
        estimate, left_out = _without_weak_terms(subsets, start, first, plan)
    groups = first.together[left_out[first.held]]
    merged = groups[groups.sum(axis=1) > 1].sum(axis=0) > 0
    coef = np.where(left_out & first.held, first.beta, estimate.beta)
    coef[first.aliased | (left_out & merged)] = np.nan
    with_all, none = None, np.zeros(len(start), bool)
    if left_out.any():
        with_all = FullFit(
            first, np.where(first.aliased, np.nan, first.beta), first.aliased, none, none
        )
    return FullFit(estimate, coef, first.aliased | estimate.aliased, left_out, merged, with_all)


def converge(
    subsets: Subsets, start: Floats, zero: Bools, rough: float = 0, fixed: Floats | float = 0.0
) -> Estimate:
    """The maximum without the terms in `zero`. `fixed` is added to every β, to hold terms there."""

    def stats(beta: Floats, information: bool) -> CoxStats:
        return subsets.stats(beta + fixed, information)

    return newton.maximize(
        stats, start, subsets.ranges, zero, not subsets.prefers_few_passes, rough
    )


def _solve(subsets: Subsets, plan: Plan, start: Floats, zero: Bools) -> Estimate:
    if plan.iterations is None:
        return converge(subsets, start, zero)
    updates = newton.plain_updates(subsets.stats, start, subsets.ranges, zero)
    try:
        return next(itertools.islice(updates, plan.iterations - 1, None))
    except Diverged as failure:
        raise UpdatesDiverged(failure.step) from None


def _fit_every_term(subsets: Subsets, start: Floats, plan: Plan) -> Estimate:
    is_crowded = len(start) >= max(subsets.n_events / 2, 10)
    try:
        estimate = _solve(subsets, plan, start, np.zeros(len(start), bool))
    except Diverged:
        if is_crowded and plan.iterations is None:
            raise TooFewEvents from None
        raise
    has_events = (subsets.ranges.separated == 0) & ~estimate.aliased
    if is_crowded and estimate.infinite[has_events].sum() > max(has_events.sum() / 3, 5):
        raise TooFewEvents
    return estimate


def _without_weak_terms(
    subsets: Subsets, start: Floats, estimate: Estimate, plan: Plan
) -> tuple[Estimate, Bools]:
    """The fit without the infinite terms that gain less than the BIC asks of a term, and those."""
    keep, solve_roughly = (
        plan.unpenalized | plan.exposure,
        partial(converge, subsets, rough=_ROUGH),
    )
    cost = np.log(subsets.bic_events) / 2 * subsets.event_weight / subsets.bic_events
    aliased, decided, zero = estimate.aliased, keep.copy(), np.zeros(len(keep), bool)
    while (doubtful := estimate.held & ~decided).any():
        decided |= doubtful
        weak = _surely_weak(
            estimate.beta, doubtful & (subsets.ranges.separated < 0), subsets.stats, cost
        )
        if (doubtful & ~weak).any():
            best = solve_roughly(_restart(estimate, estimate), aliased | zero | weak)
            for term in np.flatnonzero(doubtful & ~weak)[::-1]:
                fewer = weak | (np.arange(len(keep)) == term)
                without = solve_roughly(_restart(best, estimate), aliased | zero | fewer)
                if _peak(best) - _peak(without) <= cost:
                    best, weak = without, fewer
        if weak.any():
            zero |= weak
            # A fixed number of updates always sets out from the same start.
            again = start if plan.iterations else _restart(estimate, estimate)
            estimate = _solve(subsets, plan, again, aliased | zero)
    return estimate, zero


def _surely_weak(beta: Floats, eventless: Bools, evaluate: StatsAt, cost: float) -> Bools:
    """A term that no event has gains at most the events expected of its carriers: no refit."""
    if not eventless.any():
        return eventless
    alone = -evaluate(beta, False).score * np.exp(CAP)
    # This also sees the carriers that other such terms hide.
    together = -evaluate(np.where(eventless, 0.0, beta), False).score
    return eventless & (np.maximum(alone, together) <= cost)


def _peak(rough: Estimate) -> float:
    return rough.stats.loglik + float(rough.step @ rough.stats.score) / 2


def _restart(near: Estimate, exact: Estimate) -> Floats:
    """At its cap, an infinite term would be taken for an aliased one."""
    return np.where(exact.infinite, 0.0, near.beta)
