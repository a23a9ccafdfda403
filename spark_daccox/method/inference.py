"""Covariances, and finite coefficients for the terms whose estimates are infinite."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_daccox.arrays import Bools, Floats, quietly
from spark_daccox.method.factor import inverse
from spark_daccox.method.newton import Estimate, StatsAt
from spark_daccox.method.problem import DacFit, FullFit, Plan, Selection, Subsets, Uncertainty
from spark_daccox.method.selection import every_term


def uncertainty(subsets: Subsets, full: FullFit, plan: Plan) -> Uncertainty:
    estimate, free, clusters = full.estimate, full.free, subsets.clusters
    if clusters is None:
        precision = subsets.frequency * estimate.stats.information[np.ix_(free, free)]
        return Uncertainty(inverse(precision), precision)
    corrects = plan.corrects and full.with_all is None
    meat = clusters.meat(estimate.at, estimate.factor.inverse() if corrects else None)
    sandwich = clusters.sandwich(estimate.stats.information, meat, free)
    if not plan.penalized:
        return Uncertainty(sandwich.covariance, sandwich.information, meat)
    if not clusters.are_few(meat, free.sum()):
        return Uncertainty(sandwich.covariance, sandwich.precision(), meat)
    leverage, between = np.zeros(free.sum()), clusters.between(estimate.at)
    if between is not None:
        leverage = sandwich.leverage(between[np.ix_(free, free)], meat.n_clusters)
    return Uncertainty(sandwich.covariance, sandwich.scaled_information(leverage), meat)


def unpenalized(subsets: Subsets, full: FullFit, known: Uncertainty) -> DacFit:
    """The fit of every term, with the corrected errors if there are any."""
    chosen = made_finite(subsets, full.estimate, every_term(full))
    corrected = known.meat.corrected if known.meat else None
    if corrected is None:
        return DacFit(full, known, chosen, known.covariance)
    free = np.flatnonzero(full.free)
    return DacFit(full, known, chosen, corrected.covariance[np.ix_(free, free)], corrected)


def selected_covariance(
    subsets: Subsets, full: FullFit, known: Uncertainty, chosen: Selection, plan: Plan
) -> Floats:
    """Over the selected terms that were free to move."""
    free, exposure = full.free, plan.exposure & full.free & ~full.estimate.infinite
    if not exposure.any() and (chosen.refit or subsets.clusters is None):
        return _fitted_alone(subsets, chosen.refit or full.estimate, chosen.estimated)
    information = full.estimate.stats.information[np.ix_(free, free)]
    precision = information if chosen.refit else known.precision
    return mapped(known.covariance, precision, chosen.estimated[free], exposure[free])


def _fitted_alone(subsets: Subsets, estimate: Estimate, terms: Bools) -> Floats:
    """From the inverse of these terms' block, which is not a block of the full inverse."""
    information, clusters = estimate.stats.information, subsets.clusters
    if clusters is None:
        return inverse(subsets.frequency * information[np.ix_(terms, terms)])
    return clusters.sandwich(information, clusters.meat(estimate.at), terms).covariance


def mapped(covariance: Floats, precision: Floats, kept: Bools, exposure: Bools) -> Floats:
    """T V T', where T maps the full estimate to the `kept` terms' once the others are set to zero.

    An exposure stays where it was. The rest take over what the precision lets them.
    """
    moved = kept & ~exposure
    mapping = np.eye(len(kept))
    shift = inverse(precision[np.ix_(moved, moved)]) @ precision[np.ix_(moved, ~kept)]
    mapping[np.ix_(moved, ~kept)] = shift
    return mapping[kept] @ covariance @ mapping[kept].T


_HALF = 0.5


@quietly
def made_finite(subsets: Subsets, estimate: Estimate, chosen: Selection) -> Selection:
    """`estimate` is the fit that found the infinite terms.

    At the cap, predictions would call a group without events immune. So it is given half an event:
    with E expected, its log hazard ratio is log(0.5 / E). There the log likelihood is 0.5 below its
    limit, which is the rule for a term that is no indicator.
    """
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
