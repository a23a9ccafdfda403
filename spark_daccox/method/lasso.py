"""The exact adaptive-LASSO path of ½(β̃−β)'I(β̃−β) + λ Σ |βj| / |β̃j|^γ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_daccox.arrays import Bools, Floats, quietly
from spark_daccox.method.factor import inverse_root


@dataclass(frozen=True, eq=False)
class LassoKnots:
    """The knots, from the largest λ down to zero. Between them the path is linear."""

    lambdas: Floats
    coefs: Floats  # (knots, p)
    loss: Floats  # (β̃−β)'I(β̃−β)


class _ActiveSet:
    """The solution while the active terms and their signs stay fixed.

    Their coefficients are fit − λ slope, and every term's gradient is rest + λ tilt. An active
    term's `signed` penalty has its sign. A term enters or leaves in a few matrix-vector products.
    """

    def __init__(self, gram: Floats, target: Floats, terms: list[int]) -> None:
        """`terms` have no penalty."""
        p, k = len(target), len(terms)
        self.gram, self.terms, self.signed = gram, list(terms), [0.0] * k
        self._moment = gram @ target
        self._total = float(target @ self._moment)
        # R'R is the inverse of the active terms' block, and `_rows` is R times their rows.
        self._root, self._rows = np.zeros((p, p)), np.zeros((p, p))
        root = self._root[:k, :k] = inverse_root(gram[np.ix_(terms, terms)])
        self._rows[:k] = root @ gram[terms]
        self._solve()

    def _solve(self) -> None:
        p, k = len(self.gram), len(self.terms)
        root, rows = self._root[:k, :k], self._rows[:k]
        z, y = root @ self._moment[self.terms], root @ np.array(self.signed)
        self.fit, self.slope = np.zeros(p), np.zeros(p)
        self.fit[:k], self.slope[:k] = z @ root, y @ root
        self.rest, self.tilt = self._moment - z @ rows, y @ rows
        self.loss, self.curvature = self._total - float(z @ z), float(y @ y)

    def remove(self, at: int) -> None:
        """A Householder reflection moves the term's column of R into the last row, which goes."""
        k = len(self.terms)
        normal = self._root[:k, at].copy()
        normal[-1] += np.copysign(np.linalg.norm(normal), normal[-1])
        for matrix in (self._root[:k, :k], self._rows[:k]):
            matrix -= np.outer(2 * normal / (normal @ normal), normal @ matrix)
        self._root[:k, at : k - 1] = self._root[:k, at + 1 : k]
        self._root[:k, k - 1] = 0
        del self.terms[at], self.signed[at]
        self._solve()

    def add(self, j: int, signed: float) -> None:
        k = len(self.terms)
        projection = self._rows[:k, j].copy()
        pivot = np.sqrt(max(self.gram[j, j] - projection @ projection, 1e-15))
        row = self._rows[k] = (self.gram[j] - projection @ self._rows[:k]) / pivot
        root = self._root[k, : k + 1]
        root[:k], root[k] = projection @ self._root[:k, :k] / -pivot, 1 / pivot
        z, y = self.rest[j] / pivot, (signed - self.tilt[j]) / pivot
        self.fit[: k + 1] += z * root
        self.slope[: k + 1] += y * root
        self.rest -= z * row
        self.tilt += y * row
        self.loss, self.curvature = self.loss - z * z, self.curvature + y * y
        self.terms.append(j)
        self.signed.append(signed)


@quietly
def adaptive_lasso_path(
    estimate: Floats, information: Floats, gamma: float = 1.0, unpenalized: Bools | None = None
) -> LassoKnots:
    p = len(estimate)
    scale = np.sqrt(information.diagonal())
    gram, target = information / np.outer(scale, scale), estimate * scale
    penalty = np.minimum(1 / (np.abs(estimate) ** gamma * scale), 1e140)  # squares stay finite
    always = [] if unpenalized is None else np.flatnonzero(unpenalized).tolist()
    active = _ActiveSet(gram, target, always)
    lambdas, coefs, losses = [np.inf], [], []
    for _ in range(50 * p + 1):
        terms = np.array(active.terms, np.intp)
        fit, slope = active.fit[: len(terms)], active.slope[: len(terms)]
        sign = np.sign(active.rest)
        room = penalty - sign * active.tilt
        enters = np.where(room > 0, np.abs(active.rest) / room, 0.0)
        enters[terms] = 0
        leaves = np.where(slope * np.array(active.signed) < 0, fit / slope, 0.0)
        entering, leaving = enters.max(initial=0), leaves.max(initial=0)
        knot = min(max(entering, leaving), lambdas[-1])
        if knot == 0:
            break
        if knot < lambdas[-1] * (1 - 1e-12):  # terms that move together share a knot
            coefs.append(np.zeros(p))
            coefs[-1][terms] = (fit - knot * slope) / scale[terms]
            lambdas.append(knot)
            losses.append(max(active.loss + (knot * np.sqrt(active.curvature)) ** 2, 0.0))
        if entering >= leaving:
            j = int(enters.argmax())
            active.add(j, sign[j] * penalty[j])
        else:
            at = int(leaves.argmax())
            coefs[-1][active.terms[at]] = 0
            active.remove(at)
    else:
        raise ArithmeticError("The LASSO path did not reach λ = 0.")
    return LassoKnots(np.r_[lambdas[1:], 0.0], np.array([*coefs, estimate]), np.r_[losses, 0.0])
