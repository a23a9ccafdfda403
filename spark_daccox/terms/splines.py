"""Bases that expand one column into several: R's ns, bs and poly, Harrell's rcs, and scale."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from spark_daccox.arrays import Bools, Floats

_TILE = 4096  # rows at once, so that their powers stay in the processor's cache

Family = Literal["ns", "rcs", "bs", "poly", "scale"]


@dataclass(frozen=True)
class BasisRule:
    """What a formula says of a basis. The data give whatever it leaves out."""

    family: Family
    df: int
    inner: tuple[float, ...] | None = None
    ends: tuple[float, ...] | None = None
    degree: int = 3
    centre: float | None = None  # of a polynomial
    scale: float | None = None

    @property
    def basis(self) -> Basis | None:
        """If it leaves nothing out."""
        if self.centre is not None and self.scale is not None:
            return Basis.polynomial(self.family, self.centre, np.eye(self.df + 1)[1:] / self.scale)
        if self.inner is None or self.ends is None:
            return None
        return Basis(self.family, (self.ends[0], *self.inner, self.ends[1]), self.degree)

    def counts(self, values: Floats) -> Bools | slice:
        """The values that the quantiles are of."""
        return (values >= self.ends[0]) & (values <= self.ends[1]) if self.ends else slice(None)


@dataclass(frozen=True)
class Basis:
    family: Family
    knots: tuple[float, ...]  # in order, with the two outer ones. A polynomial has only a centre.
    degree: int = 3
    powers: tuple[tuple[float, ...], ...] = ()  # a polynomial's coefficients, for each column

    @staticmethod
    def polynomial(family: Family, centre: float, powers: Floats) -> Basis:
        return Basis(family, (float(centre),), len(powers), tuple(map(tuple, powers.tolist())))

    def __len__(self) -> int:
        return len(self.powers) or len(self.knots) - 2 + (self.degree if self.family == "bs" else 1)

    def values(self, x: Floats) -> Floats:
        """(columns, rows). Beyond its outer knots, bs curves on; ns and rcs go straight."""
        if self.powers:
            return np.polynomial.polynomial.polyval(x - self.knots[0], np.array(self.powers).T)
        if self.family == "bs":
            return np.ascontiguousarray(_b_splines(np.array(self.knots), self.degree)(x).T)
        # A value is the sum of its rises over the spans between the knots.
        edges, weights = self._rises
        n, widths = len(edges) - 1, np.diff(edges)[:, None]
        values, tile = np.empty((len(self), len(x))), np.ones((3 * n + 3, min(len(x), _TILE)))
        for first in range(0, len(x), _TILE):
            some = x[first : first + _TILE]
            powers = tile[:, : len(some)]
            into, squares, cubes = powers[:n], powers[n : 2 * n], powers[2 * n : 3 * n]
            np.subtract(some, edges[:-1, None], out=into)
            np.minimum(into[0], 0, out=powers[-3])
            np.maximum(some - edges[-1], 0, out=powers[-2])
            np.minimum(np.maximum(into, 0, out=into), widths, out=into)
            np.multiply(np.multiply(into, into, out=squares), into, out=cubes)
            values[:, first : first + _TILE] = weights @ powers
        return values

    @cached_property
    def _rises(self) -> tuple[Floats, Floats]:
        """The distinct knots, and each column's weights on the rows of a tile.

        Those are the three powers in each span, the two straight tails, and a constant.
        """
        knots = np.array(self.knots)
        edges, derivative = np.unique(knots), _natural if self.family == "ns" else _restricted
        level, *taylor = (derivative(knots, edges, k) / math.factorial(k) for k in range(4))
        return edges, np.vstack([*(term[:-1] for term in taylor), taylor[0][[0, -1]], level[:1]]).T


def _b_splines(knots: Floats, degree: int) -> Any:
    """All but the first, since they add up to 1."""
    from scipy.interpolate import BSpline  # slow to import, and most fits have no spline

    return BSpline(np.pad(knots, degree, "edge"), np.eye(len(knots) + degree - 1)[:, 1:], degree)


def _natural(knots: Floats, x: Floats, order: int) -> Floats:
    """The B-splines, turned so that no column bends at an outer knot."""
    splines = _b_splines(knots, 3)
    turn = np.linalg.qr(splines(knots[[0, -1]], 2).T, "complete")[0]
    return splines(x, order) @ turn[:, 2:]


def _restricted(knots: Floats, x: Floats, order: int) -> Floats:
    """x itself, then a cube from each knot but the last two, which straighten it again."""
    past = x[:, None] - knots
    cubes = math.perm(3, order) * np.where(past >= 0, past ** (3 - order), 0.0)
    share = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
    bent = cubes[:, :-2] - cubes[:, -2:-1] * share + cubes[:, -1:] * (share - 1)
    line = x if order == 0 else np.full(len(x), float(order == 1))
    return np.c_[line, bent / (knots[-1] - knots[0]) ** 2]
