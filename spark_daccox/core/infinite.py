"""Under the penalty, decide which infinite terms earn their place."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spark_daccox.core.arrays import Bools, Floats
from spark_daccox.core.newton import Columns, Estimate, Evaluate
from spark_daccox.core.runaway import CAP

Solve = Callable[[Floats, Bools], Estimate]  # from a start, with some terms left out


def restart(estimate: Estimate) -> Floats:
    """A start for another fit. At its cap, an infinite term would be taken for an aliased one."""
    return np.where(estimate.infinite, 0.0, estimate.beta)


def without_weak_terms(
    estimate: Estimate, solve: Solve, evaluate: Evaluate, columns: Columns, keep: Bools, cost: float
) -> tuple[Estimate, Bools]:
    """The fit without the infinite terms that gain at most `cost` in log likelihood, and those."""
    doubtful, aliased = estimate.held & ~keep, estimate.aliased
    zero = np.zeros(len(keep), bool)
    if (eventless := doubtful & (columns.barren < 0)).any():
        # Such a term gains at most the events expected of its carriers, so most need no refit.
        # The second bound also sees the carriers that other such terms hide from the first.
        alone = -evaluate(estimate.beta, False).score * np.exp(CAP)
        together = -evaluate(np.where(eventless, 0.0, estimate.beta), False).score
        zero = eventless & (np.maximum(alone, together) <= cost)
        if zero.any():
            estimate = solve(restart(estimate), zero | aliased)
    decided = keep.copy()
    while len(left := np.flatnonzero(estimate.held & ~decided)):
        term = np.arange(len(keep)) == left[-1]
        decided |= term
        without = solve(restart(estimate), zero | term | aliased)
        gain = evaluate(estimate.beta, False).loglik - evaluate(without.beta, False).loglik
        if gain <= cost:
            estimate, zero = without, zero | term
    return estimate, zero
