"""Select whole variables, by an adaptive LASSO on groups of terms. See docs/method.md.

The criterion is ½(θ̃−θ)'A(θ̃−θ) + λ Σ w ‖θ of a group‖, where groups may overlap. Newton's method
works on the groups that are not zero, where it is smooth. The others are then checked, and enter
along the direction of steepest descent if there is one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from spark_daccox.arrays import Bools, Floats, Ints, offsets, quietly
from spark_daccox.method.factor import inverse, inverse_root
from spark_daccox.method.lasso import LassoKnots, adaptive_lasso_path

_SETTLED = 1e-16  # of Newton's decrement, in units of chi-squared
_SLACK = 1e-8  # a descent less steep than this, against the penalty's, is rounding error
_MOST_STEPS = 2000
_MOST_SWEEPS = 300


@dataclass(frozen=True, eq=False)
class _Layer:
    """Groups that share no coordinate, and so can be shrunk at once."""

    groups: Ints
    members: Ints
    owner: Ints  # of each member, as a position in `groups`


class GroupLasso:
    def __init__(
        self, target: Floats, gram: Floats, groups: Sequence[Ints], weights: Floats
    ) -> None:
        """A coordinate that is in no group has no penalty."""
        self.target, self.gram, self.weights = target, gram, weights
        self.groups, sizes = groups, np.array([len(group) for group in groups])
        cells = (np.ones(sizes.sum()), np.concatenate(groups), offsets(sizes))
        self._members = sparse.csr_matrix(cells, (len(groups), len(target)))
        self._holders = self._members.T.tocsr()
        self._is_curved = sizes > 1
        self._layers = _layers(groups, len(target))

    def loss(self, theta: Floats) -> float:
        return float((theta - self.target) @ self.gram @ (theta - self.target))

    def unpenalized_fit(self) -> Floats:
        """The solution for every large λ."""
        theta = np.zeros(len(self.target))
        free = np.flatnonzero(~self._within(np.ones(len(self.groups), bool)))
        theta[free] = _solve(self.gram[np.ix_(free, free)], self.gram[free] @ self.target)
        return theta

    @quietly
    def solve(self, penalty: float, start: Floats) -> Floats:
        theta, penalties, may_enter = start.copy(), penalty * self.weights, True
        for _ in range(_MOST_STEPS):
            theta, is_settled, has_left = self._newton_step(theta, penalties)
            # Entering early saves steps, but could go round in circles once a group has left.
            may_enter &= not has_left
            if is_settled or may_enter:
                entered = self._entry(theta, penalties)
                if entered is None and is_settled:
                    return theta
                theta = theta if entered is None else entered
        raise ArithmeticError("The group LASSO did not converge.")

    def _norms(self, theta: Floats) -> Floats:
        return np.sqrt(self._members @ theta**2)

    def _within(self, groups: Bools) -> Bools:
        return self._holders @ groups > 0

    def _gradient(self, theta: Floats, penalties: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Of the loss, and with the smooth part of the penalty; the norms; and penalty / norm."""
        norms, of_loss = self._norms(theta), self.gram @ (theta - self.target)
        ridge = np.where(norms > 0, penalties / norms, 0.0)
        return of_loss, of_loss + (self._holders @ ridge) * theta, norms, ridge

    def _change(self, theta: Floats, step: Floats, of_loss: Floats, penalties: Floats) -> float:
        """In the criterion, without subtracting large numbers."""
        both = self._norms(theta) + self._norms(theta + step)
        growth = np.where(both > 0, self._members @ (step * (2 * theta + step)) / both, 0.0)
        return float(step @ (of_loss + self.gram @ step / 2) + penalties @ growth)

    def _newton_step(self, theta: Floats, penalties: Floats) -> tuple[Floats, bool, bool]:
        """The new point, whether it is the best with these groups, and whether one left."""
        of_loss, gradient, norms, ridge = self._gradient(theta, penalties)
        is_free = ~self._within(norms == 0)
        free, place = np.flatnonzero(is_free), np.cumsum(is_free) - 1
        hessian = self.gram[free][:, free]
        for group in np.flatnonzero(self._is_curved & (norms > 0)).tolist():
            members = self.groups[group][is_free[self.groups[group]]]
            unit = theta[members] / norms[group]
            across = np.eye(len(unit)) - np.outer(unit, unit)
            hessian[np.ix_(place[members], place[members])] += ridge[group] * across
        step = np.zeros(len(theta))
        step[free] = -_solve(hessian, gradient[free])
        decrement = -float(step @ gradient)

        # The share of the step at which each group would pass through zero.
        inwards = -(self._members @ (theta * step))
        crossing = np.where((norms > 0) & (inwards > 0), norms**2 / inwards, np.inf)
        first = crossing.min()
        if first > 1 and decrement < _SETTLED:
            return theta + step, True, False
        halvings = min(first, 1.0) * 0.5 ** np.arange(40)
        for share in np.r_[1.0, halvings] if first < 1 else halvings:
            leaves = crossing <= share
            move = np.where(self._within(leaves), -theta, share * step)
            if self._change(theta, move, of_loss, penalties) < 0 or (
                share == first and share < 1e-9
            ):
                # With no group of several, the criterion is quadratic, and one step is exact.
                is_exact = first > 1 and not (self._is_curved & (norms > 0)).any()
                return theta + move, bool(share == 1 and is_exact), bool(leaves.any())
        return theta, True, False

    def _entry(self, theta: Floats, penalties: Floats) -> Floats | None:
        """A better point, at which some groups are no longer zero, if there is one."""
        _, gradient, norms, _ = self._gradient(theta, penalties)
        is_out = norms == 0
        direction = -gradient * self._within(is_out)
        radii = np.where(is_out, penalties, 0.0)
        taken = [np.zeros(len(layer.members)) for layer in self._layers]
        is_spent, before = np.zeros(len(norms), bool), np.inf
        # Each group takes up what it can of the gradient, in turn. What is left is the descent.
        for _ in range(_MOST_SWEEPS):
            for layer, share in zip(self._layers, taken, strict=True):
                whole, radius = direction[layer.members] + share, radii[layer.groups]
                size = np.sqrt(np.bincount(layer.owner, whole**2))
                is_spent[layer.groups] = (size <= radius * (1 + _SLACK)) & is_out[layer.groups]
                share[:] = whole * np.where(size > radius, radius / size, 1.0)[layer.owner]
                direction[layer.members] = whole - share
            descent = np.where(self._within(is_spent), 0.0, direction)
            slope, left = gradient @ descent + radii @ self._norms(descent), direction @ direction
            if slope < -0.9 * left:
                return theta - descent * slope / (descent @ self.gram @ descent)
            if left >= before * (1 - 1e-12) or left < (_SLACK * penalties.min()) ** 2:
                break
            before = float(left)
        if slope < -_SLACK * (radii @ self._norms(descent)):
            return theta - descent * slope / (descent @ self.gram @ descent)
        return None


def _layers(groups: Sequence[Ints], n_coordinates: int) -> list[_Layer]:
    """The smaller groups first: one sweep is then exact if the groups are nested."""
    depth, layer_of = np.zeros(n_coordinates, int), np.zeros(len(groups), int)
    for group in sorted(range(len(groups)), key=lambda group: len(groups[group])):
        layer_of[group] = depth[groups[group]].max()
        depth[groups[group]] = layer_of[group] + 1
    layers = []
    for number in range(layer_of.max() + 1):
        own = np.flatnonzero(layer_of == number)
        members = [groups[group] for group in own.tolist()]
        owner = np.repeat(np.arange(len(own)), [len(terms) for terms in members])
        layers.append(_Layer(own, np.concatenate(members), owner))
    return layers


def _solve(matrix: Floats, vector: Floats) -> Floats:
    if not len(vector):
        return vector
    try:
        return linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), vector)
    except linalg.LinAlgError:  # rounding, beside a group that has only just entered
        return np.linalg.lstsq(matrix, vector, rcond=None)[0].astype(float)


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
) -> LassoKnots:
    """`kept` terms have no penalty. `cost` is the BIC's for each term."""
    if not len(estimate):
        return adaptive_lasso_path(estimate, precision)
    to_theta, groups, sizes = standardized(inverse(precision), grouping, kept)
    if all(len(group) == 1 for group in groups):  # then the path has straight pieces
        scale = to_theta.diagonal()
        exact = adaptive_lasso_path(
            estimate * scale, precision / np.outer(scale, scale), gamma, kept
        )
        return LassoKnots(exact.lambdas, exact.coefs / scale, exact.loss)
    target, to_beta = to_theta @ estimate, np.linalg.inv(to_theta)
    strength = np.array([max(np.linalg.norm(target[group]), 1e-8) for group in groups])
    weights = sizes ** ((1 + gamma) / 2) / strength**gamma
    problem = GroupLasso(target, to_beta.T @ precision @ to_beta, groups, weights)
    points = _path(problem, cost)
    thetas = np.array([point.theta for point in points])
    coefs = np.where(thetas == 0, 0.0, thetas @ to_beta.T)
    coefs[-1] = estimate
    lambdas, losses = np.array([(point.penalty, point.loss) for point in points]).T
    return LassoKnots(lambdas, coefs, losses)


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
