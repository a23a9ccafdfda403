"""Covariances: of the unpenalized estimate, and of the terms that are reported."""

from __future__ import annotations

import numpy as np

from spark_daccox.arrays import Bools, Floats
from spark_daccox.method.factor import inverse
from spark_daccox.method.infinite import made_finite
from spark_daccox.method.newton import Estimate
from spark_daccox.method.problem import DacFit, FullFit, Plan, Selection, Subsets, Uncertainty
from spark_daccox.method.selection import every_term


def uncertainty(subsets: Subsets, full: FullFit, plan: Plan) -> Uncertainty:
    estimate, free, clusters = full.estimate, full.free, subsets.clusters
    if clusters is None:
        precision = subsets.frequency * estimate.stats.information[np.ix_(free, free)]
        return Uncertainty(inverse(precision), precision)
    corrects = plan.corrects and full.with_all is None
    meat = clusters.meat(estimate.beta, estimate.factor.inverse() if corrects else None)
    sandwich = clusters.sandwich(estimate.stats.information, meat, free)
    if not plan.penalized:
        return Uncertainty(sandwich.covariance, sandwich.information, meat)
    if not clusters.are_few(meat, free.sum()):
        return Uncertainty(sandwich.covariance, sandwich.precision(), meat)
    leverage, between = np.zeros(free.sum()), clusters.between(estimate.beta)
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
    return _mapped(known.covariance, precision, chosen.estimated[free], exposure[free])


def _fitted_alone(subsets: Subsets, estimate: Estimate, terms: Bools) -> Floats:
    """From the inverse of these terms' block, which is not a block of the full inverse."""
    information, clusters = estimate.stats.information, subsets.clusters
    if clusters is None:
        return inverse(subsets.frequency * information[np.ix_(terms, terms)])
    return clusters.sandwich(information, clusters.meat(estimate.beta), terms).covariance


def _mapped(covariance: Floats, precision: Floats, kept: Bools, exposure: Bools) -> Floats:
    """T V T', where T maps the full estimate to the `kept` terms' once the others are set to zero.

    An exposure stays where it was. The rest take over what the precision lets them.
    """
    moved = kept & ~exposure
    mapping = np.eye(len(kept))
    shift = inverse(precision[np.ix_(moved, moved)]) @ precision[np.ix_(moved, ~kept)]
    mapping[np.ix_(moved, ~kept)] = shift
    return mapping[kept] @ covariance @ mapping[kept].T
