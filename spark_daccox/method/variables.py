"""Select whole variables, by an adaptive LASSO on groups of terms. See `docs/method.md`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.method.factor import inverse, inverse_root
from spark_daccox.method.group_lasso import GroupLasso
from spark_daccox.method.lasso import Knots, adaptive_lasso_path

BIC_TOLERANCE = 0.01  # the path is refined until no λ can have a BIC lower by more than this
_LEAST_LAMBDA = 0.5  # of the grid: far below where the BIC is least
_MOST_REFINEMENTS = 500

Variable = frozenset[str]  # an interaction has several names


@dataclass(frozen=True, eq=False)
class Grouping:
    """The terms of each variable, and those of the interactions that hold it."""

    own: list[Ints]
    above: list[Ints]

    @staticmethod
    def of(variables: Sequence[Variable]) -> Grouping:
        """From each term's variable."""
        terms: dict[Variable, list[int]] = {}
        for term, variable in enumerate(variables):
            terms.setdefault(variable, []).append(term)
        products = [variable for variable in terms if len(variable) > 1]
        above = ([t for p in products if variable < p for t in terms[p]] for variable in terms)
        return Grouping([*map(np.array, terms.values())], [np.array(a, int) for a in above])

    def widened(self, kept: Bools) -> Bools:
        """With the rest of these terms' variables, and the main effects of their interactions."""
        wide = kept.copy()
        for own, above in zip(self.own, self.above, strict=True):
            wide[own] = kept[own].any() or kept[above].any()
        return wide


def whole_variable_path(
    estimate: Floats, precision: Floats, grouping: Grouping, kept: Bools, gamma: float, cost: float
) -> Knots:
    """`kept` terms have no penalty. `cost` is the BIC's for each term."""
    if not len(estimate):
        return adaptive_lasso_path(estimate, precision)
    to_theta, groups, sizes = standardized(inverse(precision), grouping, kept)
    if all(len(group) == 1 for group in groups):  # then the path has straight pieces
        scale = to_theta.diagonal()
        exact = adaptive_lasso_path(
            estimate * scale, precision / np.outer(scale, scale), gamma, kept
        )
        return Knots(exact.lambdas, exact.coefs / scale, exact.loss)
    target, to_beta = to_theta @ estimate, np.linalg.inv(to_theta)
    strength = np.array([max(np.linalg.norm(target[group]), 1e-8) for group in groups])
    weights = sizes ** ((1 + gamma) / 2) / strength**gamma
    problem = GroupLasso(target, to_beta.T @ precision @ to_beta, groups, weights)
    points = _path(problem, cost)
    thetas = np.array([point.theta for point in points])
    coefs = np.where(thetas == 0, 0.0, thetas @ to_beta.T)
    coefs[-1] = estimate
    lambdas, losses = np.array([(point.penalty, point.loss) for point in points]).T
    return Knots(lambdas, coefs, losses)


def standardized(
    covariance: Floats, grouping: Grouping, kept: Bools
) -> tuple[Floats, list[Ints], Floats]:
    """The map from β to θ, each penalized variable's group, and its own number of terms.

    A variable's θ is its β given that its interactions are zero, in units of its standard errors.
    Another reference level or basis only turns θ, so no group's norm changes.
    """
    to_theta = np.diag(1 / np.sqrt(covariance.diagonal()))
    groups, sizes = [], []
    for own, above in zip(grouping.own, grouping.above, strict=True):
        if kept[own].any():
            continue
        groups.append(group := np.r_[above, own])
        sizes.append(len(own))
        if len(group) > 1:
            root = inverse_root(covariance[np.ix_(group, group)])
            if len(root) < len(group):
                raise np.linalg.LinAlgError("The covariance is not positive definite.")
            to_theta[np.ix_(own, group)] = root[len(above) :]
    return to_theta, groups, np.array(sizes, float)


@dataclass(frozen=True, eq=False)
class _Point:
    penalty: float
    theta: Floats
    loss: float
    df: int


def _path(problem: GroupLasso, cost: float) -> list[_Point]:
    """A grid of λ, made finer wherever a lower BIC could lie between two of its points."""

    def point(penalty: float, theta: Floats) -> _Point:
        return _Point(penalty, theta, problem.loss(theta), int(np.count_nonzero(theta)))

    start = problem.unpenalized_fit()
    gradient = problem.gram @ (start - problem.target)
    reach = [np.linalg.norm(gradient[group]) for group in problem.groups] / problem.weights
    # Powers of two, so that the grid does not move with rounding error.
    penalty = 2.0 ** np.ceil(np.log2(max(reach.max(), _LEAST_LAMBDA)))
    points = [point(penalty, start)]
    while penalty > _LEAST_LAMBDA:
        penalty /= 2
        points.append(point(penalty, problem.solve(penalty, points[-1].theta)))
    points.append(point(0.0, problem.target))
    for _ in range(_MOST_REFINEMENTS):
        loss, df = np.array([(p.loss, p.df) for p in points]).T
        # The loss falls with λ, so between two points it is at least that of the second.
        least = loss[1:] + cost * np.minimum(df[:-1], df[1:])
        at = int(least.argmin())
        if least[at] > (loss + cost * df).min() - BIC_TOLERANCE:
            break
        penalty = (points[at].penalty + points[at + 1].penalty) / 2
        points.insert(at + 1, point(penalty, problem.solve(penalty, points[at].theta)))
    empty = sum(p.df == points[0].df and p.loss >= points[0].loss - 1e-9 for p in points[:-1])
    return points[max(empty - 1, 0) :]
