"""Finite coefficients for indicators whose estimates are infinite.

A group without events is given half an event: with E expected, its log hazard ratio is
log(0.5 / E). At the cap, predictions would call its members immune.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_daccox.arrays import Floats, quietly
from spark_daccox.method.newton import Estimate
from spark_daccox.method.problem import Selection, Subsets


@quietly
def made_finite(subsets: Subsets, estimate: Estimate, chosen: Selection) -> Selection:
    """`estimate` is the fit that found the infinite terms."""
    held, is_indicator = np.flatnonzero(estimate.held), subsets.ranges.is_indicator
    usable = ~(estimate.together & ~is_indicator).any(axis=1) & (chosen.coef[held] != 0)
    if not usable.any():
        return chosen
    held, together = held[usable], estimate.together[usable]
    # Each direction in which the likelihood rises for ever: a held term, and those that follow it.
    directions = -np.round(estimate.factor.solve(estimate.stats.information[:, held]).T) * together
    directions[np.arange(len(held)), held] = 1
    directions *= np.sign(chosen.coef[held])[:, None]
    cap = np.abs(chosen.coef[held])
    level = chosen.coef - cap @ directions
    expected = subsets.frequency * directions @ subsets.stats(level, False).score
    distance = np.where(expected > 0, np.log(np.maximum(expected / 0.5, 1)), cap)
    counts: Floats = np.full(len(level), np.nan)
    is_alone = (together.sum(axis=1) == 1) & (expected > 0)
    counts[held[is_alone]] = (np.sign(chosen.coef[held]) * expected)[is_alone]
    return replace(chosen, coef=level + distance @ directions, expected=counts)
