"""The algebra of a frailty's effects, on the driver. No matrix is of groups × groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse, special

from spark_daccox import limits
from spark_daccox.arrays import Floats, Matrix
from spark_daccox.method.descent import cost, dots

ZERO = 1e-12  # stands for a variance of 0, so that the boundary is no case of its own
LEAST_VARIANCE, MOST_VARIANCE = 1e-7, 100.0  # of an estimate that is not zero


@dataclass(frozen=True)
class Law:
    """The effects' distribution, as a diagonal penalty. The Gaussian's is a ridge."""

    is_gamma: bool
    variance: float

    def cost(self, effects: Floats) -> float:
        if self.is_gamma:
            return float((np.expm1(effects) - effects).sum() / self.variance)
        return float(cost(effects, 0 * effects, np.full(len(effects), 1 / self.variance)))

    def slope(self, effects: Floats) -> Floats:
        return (np.expm1(effects) if self.is_gamma else effects) / self.variance

    def precision(self, effects: Floats) -> Floats:
        return np.exp(effects * self.is_gamma) / self.variance

    def shortened(self, step: Floats, expected: Floats) -> Floats:
        """Newton's step, bent to allow for the expected events growing as exp(b)."""
        share = 1.0 if self.is_gamma else np.maximum(1 - 1 / (1 + expected * self.variance), 1e-9)
        return np.log1p(np.maximum(share * step, -0.9)) / share

    def best_variance(self, effects: Floats, events: Floats, excess: Floats | float) -> float:
        """The estimate with β and the baseline held, from effects that are this law's maximum.

        A gamma's maximizes the marginal likelihood, in which a group's events are negative
        binomial. A Gaussian's is REML's, of the quadratic; `excess` is as in `Curvature`.
        """
        from scipy.optimize import brentq  # slow to import

        expected = np.maximum(events - self.slope(effects), 0)
        average = expected * np.exp(-effects)  # what an average group would expect
        squares = (events - expected + expected * effects) ** 2 + excess

        def score(log_variance: float) -> float:
            theta = np.exp(log_variance)
            if not self.is_gamma:
                kept = 1 / (1 + theta * expected)
                return float(kept @ (kept * squares - expected))
            grown = theta * average
            parts = np.log1p(grown) + (theta * events - grown) / (1 + grown)
            return 2 * float((parts - _digamma_rise(events, theta)).sum()) / theta**2

        low, high = np.log([LEAST_VARIANCE, MOST_VARIANCE])
        if score(low) <= 1e-6 * expected.sum():  # what is less is rounding error
            return ZERO
        return MOST_VARIANCE if score(high) >= 0 else float(np.exp(brentq(score, low, high)))


def _digamma_rise(events: Floats, theta: float) -> Floats:
    """ψ(1/θ + D) − ψ(1/θ). For a small θ only its series keeps the digits."""
    if theta > 1e-3:
        return special.digamma(1 / theta + events) - special.digamma(1 / theta)
    end = theta / (1 + theta * events)
    return np.log1p(theta * events) + theta * events * end * (1 / 2 + (theta + end) / 12)


def shares_of(by_span: Matrix) -> Matrix:
    """R = H diag(1 / ΣH)^½, without its empty columns. It is dense if that is small.

    Only R R' matters, so a few groups in many strata need no more columns than groups.
    """
    by_span.data = np.maximum(by_span.data, 0)
    by_span.eliminate_zeros()
    columns, place = np.unique(by_span.indices, return_inverse=True)
    values = by_span.data / np.sqrt(np.bincount(place, by_span.data))[place]
    n_groups, n_spans = shape = by_span.shape[0], len(columns)
    shares = sparse.csr_matrix((values, place, by_span.indptr), shape)
    if n_groups * min(shape) ** 2 > limits.FRAILTY_PRODUCTS:
        return shares
    if n_spans <= n_groups:
        return shares.toarray()
    sizes, axes = np.linalg.eigh((shares @ shares.T).toarray())
    return axes * np.sqrt(np.maximum(sizes, 0))


def corrected(
    shares: Matrix, expected: Floats, values: Floats, exact: Floats
) -> tuple[Matrix, float]:
    """R with more columns, so that (diag(E) − R R') V is `exact`, and the largest error in V' A V.

    What the spans leave out of R R' is positive semidefinite. This is its Nyström approximation.
    """
    missed = expected[:, None] * values - shares @ (shares.T @ values) - exact
    sizes, axes = np.linalg.eigh(values.T @ missed)
    columns = missed @ axes[:, sizes > 1e-7] / np.sqrt(sizes[sizes > 1e-7])
    join = partial(sparse.hstack, format="csr") if sparse.issparse(shares) else np.hstack
    return join([shares, columns]), float(sizes[-1])


class Curvature:
    """The effects' penalized information, A = diag(1 / w) − R R', which is never formed."""

    def __init__(self, expected: Floats, shares: Matrix, precision: Floats) -> None:
        self.w, self._shares = 1 / (expected + precision), shares
        if not sparse.issparse(shares):  # Woodbury's identity then gives the inverse
            core = np.eye(shares.shape[1]) - shares.T * self.w @ shares
            self._mixed = np.linalg.solve(core, shares.T).T

    def solve(self, right: Floats) -> Floats:
        """A⁻¹ times a vector or a matrix."""
        if not sparse.issparse(self._shares):
            w = self.w if right.ndim == 1 else self.w[:, None]
            return w * (right + self._mixed @ (self._shares.T @ (w * right)))
        if right.ndim > 1:
            return np.reshape([self.solve(column) for column in right.T], right.T.shape).T
        from scipy.sparse.linalg import LinearOperator, cg  # slow to import

        root, shares = np.sqrt(self.w), self._shares
        matrix = LinearOperator(
            (len(root),) * 2, lambda x: x - root * (shares @ (shares.T @ (root * x))), dtype=float
        )
        return root * cg(matrix, root * right, atol=1e-100, maxiter=1000)[0]

    def excess(self) -> Floats:
        """The diagonal of A⁻¹ is w + w² times this, which comes from not knowing the baseline.

        With many strata it is the greater of two approximations by a diagonal: one is exact where
        groups are nested in the strata, and the other where they are many and cross them.
        """
        if not sparse.issparse(self._shares):
            return dots(self._mixed, self._shares)
        squares = self._shares.power(2)
        own = squares @ np.ones(squares.shape[1])
        return np.maximum(squares @ (1 / (1 - squares.T @ self.w)), own / (1 - self.w * own))
