"""The minimum of ½(θ̃−θ)'A(θ̃−θ) + λ Σ w ‖θ of a group‖, where groups may overlap.

Newton's method works on the groups that are not zero, where the criterion is smooth. The others
are then checked, and enter along the direction of steepest descent if there is one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from spark_daccox.arrays import Bools, Floats, Ints, offsets, quietly

_SETTLED = 1e-16  # of Newton's decrement, in units of chi-squared
_SLACK = 1e-8  # a descent less steep than this, against λ's pull, is rounding error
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
        theta, pulls, may_enter = start.copy(), penalty * self.weights, True
        for _ in range(_MOST_STEPS):
            theta, is_settled, has_left = self._newton_step(theta, pulls)
            # Entering early saves steps, but could go round in circles once a group has left.
            may_enter &= not has_left
            if is_settled or may_enter:
                entered = self._entry(theta, pulls)
                if entered is None and is_settled:
                    return theta
                theta = theta if entered is None else entered
        raise ArithmeticError("The group LASSO did not converge.")

    def _norms(self, theta: Floats) -> Floats:
        return np.sqrt(self._members @ theta**2)

    def _within(self, groups: Bools) -> Bools:
        return self._holders @ groups > 0

    def _gradient(self, theta: Floats, pulls: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Of the loss, and with the smooth part of the penalty; the norms; and pull / norm."""
        norms, of_loss = self._norms(theta), self.gram @ (theta - self.target)
        ridge = np.where(norms > 0, pulls / norms, 0.0)
        return of_loss, of_loss + (self._holders @ ridge) * theta, norms, ridge

    def _change(self, theta: Floats, step: Floats, of_loss: Floats, pulls: Floats) -> float:
        """In the criterion, without subtracting large numbers."""
        both = self._norms(theta) + self._norms(theta + step)
        growth = np.where(both > 0, self._members @ (step * (2 * theta + step)) / both, 0.0)
        return float(step @ (of_loss + self.gram @ step / 2) + pulls @ growth)

    def _newton_step(self, theta: Floats, pulls: Floats) -> tuple[Floats, bool, bool]:
        """The new point, whether it is the best with these groups, and whether one left."""
        of_loss, gradient, norms, ridge = self._gradient(theta, pulls)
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
            if self._change(theta, move, of_loss, pulls) < 0 or (share == first and share < 1e-9):
                # With no group of several, the criterion is quadratic, and one step is exact.
                is_exact = first > 1 and not (self._is_curved & (norms > 0)).any()
                return theta + move, bool(share == 1 and is_exact), bool(leaves.any())
        return theta, True, False

    def _entry(self, theta: Floats, pulls: Floats) -> Floats | None:
        """A better point, at which some groups are no longer zero, if there is one."""
        _, gradient, norms, _ = self._gradient(theta, pulls)
        is_out = norms == 0
        direction = -gradient * self._within(is_out)
        radii = np.where(is_out, pulls, 0.0)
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
            if left >= before * (1 - 1e-12) or left < (_SLACK * pulls.min()) ** 2:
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
