"""Choose among the terms. A penalty's solver gives a `Path`, and the BIC picks a knot of it."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from spark_daccox.arrays import Bools, Floats
from spark_daccox.method.full_fit import converge
from spark_daccox.method.group_lasso import Grouping, whole_variable_path
from spark_daccox.method.lasso import adaptive_lasso_path
from spark_daccox.method.problem import FullFit, Path, Plan, Selection, Subsets


def every_term(full: FullFit) -> Selection:
    estimate = full.estimate
    return Selection(estimate.beta, full.free | estimate.held, full.free, estimate.infinite)


def lasso_path(full: FullFit, precision: Floats, n_events: float, plan: Plan) -> Path:
    estimate = full.estimate
    terms = full.free, estimate.infinite, estimate.held
    return path_from(estimate.beta, *terms, precision, n_events, plan)


def path_from(
    beta: Floats,
    free: Bools,
    infinite: Bools,
    held: Bools,
    precision: Floats,
    n_events: float,
    plan: Plan,
) -> Path:
    """An exposure stays at its estimate all along, so the path is over the other terms."""
    rest, keep = free & ~plan.exposure, plan.unpenalized | infinite
    block = precision[np.ix_(rest[free], rest[free])]
    if plan.variables is None:
        knots = adaptive_lasso_path(beta[rest], block, plan.gamma, keep[rest])
    else:
        keep = Grouping.of(plan.variables).widened(keep | plan.exposure)
        grouping = Grouping.of(list(itertools.compress(plan.variables, rest)))
        knots = whole_variable_path(
            beta[rest], block, grouping, keep[rest], plan.gamma, np.log(n_events)
        )
    coefs = np.tile(beta * (free & plan.exposure), (len(knots.lambdas), 1))
    coefs[:, rest] = knots.coefs
    df = np.count_nonzero(coefs, axis=1) + held.sum()
    return Path(knots.lambdas, coefs, df, knots.loss + np.log(n_events) * df)


def best_by_bic(path: Path, full: FullFit, plan: Plan) -> Selection:
    estimate, free = full.estimate, full.free
    coef = np.where(estimate.held, estimate.beta, path.coefs[path.bic.argmin()])
    selected = (coef != 0) | ((plan.unpenalized | plan.exposure) & free)
    return Selection(coef, selected, selected & free, estimate.infinite, path)


def refitted(subsets: Subsets, chosen: Selection, plan: Plan) -> Selection:
    """The selected terms without penalty, the exposures still held."""
    exposure = plan.exposure & chosen.estimated & ~chosen.infinite
    if not (chosen.selected & ~exposure).any():
        return chosen
    start, fixed = np.where(chosen.infinite, 0.0, chosen.coef), exposure * chosen.coef
    refit = converge(subsets, start, ~chosen.selected | exposure, fixed=fixed)
    estimated = (
        (chosen.estimated if exposure.any() else chosen.selected) & ~refit.held & ~refit.aliased
    )
    coef = refit.beta + fixed
    return replace(chosen, coef=coef, estimated=estimated, infinite=refit.infinite, refit=refit)
