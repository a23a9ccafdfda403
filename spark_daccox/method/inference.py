"""Covariances: of the unpenalized estimate, and of the terms that are reported."""

from __future__ import annotations

import numpy as np

from spark_daccox.arrays import Bools, Floats
from spark_daccox.method.factor import inverse
from spark_daccox.method.newton import Estimate
from spark_daccox.method.problem import FullFit, Plan, Selection, Subsets, Uncertainty


def uncertainty(subsets: Subsets, full: FullFit, plan: Plan) -> Uncertainty:
    estimate, free, clusters = full.estimate, full.free, subsets.clusters
    understated, leverage = np.zeros(len(free), bool), np.zeros(len(free))
    if clusters is None:
        precision = subsets.frequency * estimate.stats.information[np.ix_(free, free)]
        return Uncertainty(inverse(precision), precision, understated, leverage)
    meat = clusters.meat(estimate.beta)
    sandwich = clusters.sandwich(estimate.stats.information, meat, free)
    understated[free], few = sandwich.understated, clusters.are_few(meat, free.sum())
    if few and (between := clusters.between(estimate.beta)) is not None:
        leverage[free] = sandwich.leverage(between[np.ix_(free, free)], meat.n_clusters)
    inverts = plan.penalized and not few
    precision = sandwich.precision() if inverts else sandwich.scaled_information(leverage[free])
    return Uncertainty(sandwich.covariance, precision, understated, leverage, meat.n_clusters, few)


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
