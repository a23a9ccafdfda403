"""Finite coefficients for terms whose estimates are infinite.

At the cap, predictions would call a group without events immune. So it is given half an event: with
E expected, its log hazard ratio is log(0.5 / E). There the log likelihood is 0.5 below its limit,
which is the rule for a term that is no indicator.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_daccox.arrays import Floats, quietly
from spark_daccox.method.newton import Estimate, StatsAt
from spark_daccox.method.problem import Selection, Subsets

_HALF = 0.5


@quietly
def made_finite(subsets: Subsets, estimate: Estimate, chosen: Selection) -> Selection:
    """`estimate` is the fit that found the infinite terms."""
    is_kept, coef = chosen.coef[estimate.held] != 0, chosen.coef
    if not is_kept.any():
        return chosen
    held, together = np.flatnonzero(estimate.held)[is_kept], estimate.together[is_kept]
    # Each direction in which the likelihood rises for ever: a held term, and those that follow it.
    directions = -estimate.factor.solve(estimate.stats.information[:, held]).T * together
    directions[np.arange(len(held)), held] = 1
    directions *= np.sign(coef[held])[:, None]
    cap, is_group = np.abs(coef[held]), ~(together & ~subsets.ranges.is_indicator).any(axis=1)
    for move in (cap[:, None] * directions)[~is_group]:
        coef = coef - move * _share_back(subsets.stats, coef, move, _HALF / subsets.frequency)
    if not is_group.any():
        return replace(chosen, coef=coef)

    held, cap, directions = held[is_group], cap[is_group], np.round(directions[is_group])
    level = coef - cap @ directions
    expected = subsets.frequency * directions @ subsets.stats(level, False).score
    distance = np.where(expected > 0, np.log(np.maximum(expected / _HALF, 1)), cap)
    counts: Floats = np.full(len(level), np.nan)
    is_alone = (together[is_group].sum(axis=1) == 1) & (expected > 0)
    counts[held[is_alone]] = (np.sign(coef[held]) * expected)[is_alone]
    return replace(chosen, coef=level + distance @ directions, expected=counts)


def _share_back(stats: StatsAt, coef: Floats, move: Floats, loss: float) -> float:
    """How much of `move` to take back, for the log likelihood to fall by `loss`."""
    from scipy.optimize import brentq  # slow to import, and seldom needed

    limit = stats(coef, False).loglik

    def excess(share: float) -> float:
        """On the log scale, where it is nearly straight."""
        fall = limit - stats(coef - share * move, False).loglik
        return float(np.log(np.clip(np.nan_to_num(fall / loss, nan=1e9), 1e-9, 1e9)))

    return 1.0 if excess(1.0) <= 0 else float(brentq(excess, 0, 1, xtol=1e-7))
