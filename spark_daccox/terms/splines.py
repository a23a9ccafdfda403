"""Bases that expand one column into several: R's ns, bs and poly, Harrell's rcs, and others."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from spark_daccox.arrays import Bools, Floats

_TILE = 4096  # rows at once, so that their powers stay in the processor's cache

# The last three are dlnm's: raw powers, and indicators of intervals or of each value.
Family = Literal["ns", "rcs", "bs", "poly", "scale", "power", "strata", "integer"]
STEPS = ("strata", "integer")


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
    # Only in a cross-basis:
    shares: tuple[float, ...] | None = None  # the quantiles at which the inner knots lie
    is_by_range: bool = False  # then they are shares of the range instead
    intercept: bool = False  # which `df` does not count
    reference: int = 1  # the interval that has no column, from 1; with 0 each has one

    @property
    def basis(self) -> Basis | None:
        """If it leaves nothing out."""
        if self.centre is not None and self.scale is not None:
            if self.family == "power":
                return self.with_knots(np.zeros(2))
            return Basis.polynomial(self.family, self.centre, np.eye(self.df + 1)[1:] / self.scale)
        if self.inner is None or self.ends is None:
            return None
        return self.with_knots(np.r_[self.ends[0], self.inner, self.ends[1]])

    @property
    def even_shares(self) -> Floats:
        """The quantiles at which the inner knots lie by default."""
        least = {"bs": self.degree, "strata": 0}.get(self.family, 1)
        return np.linspace(0, 1, self.df + 2 - least)[1:-1]

    def with_knots(self, knots: Floats) -> Basis:
        """The first and last are the outer ones, or the ends of the range."""
        if self.family == "power":
            scale = self.scale or np.abs(knots).max() or 1.0
            powers = np.diag(scale ** -np.arange(self.df + 1.0))[1 - self.intercept :]
            return Basis.polynomial("poly", 0.0, powers)
        if self.family not in STEPS:
            return Basis(self.family, tuple(knots.tolist()), self.degree, (), self.intercept)
        steps = np.eye(len(knots) - 1)
        if self.reference or not self.intercept:
            others = np.delete(steps, max(self.reference - 1, 0), axis=0)
            steps = np.vstack([np.ones((int(self.intercept), len(steps))), others])
        return Basis("strata", tuple(knots[1:-1].tolist()), 0, tuple(map(tuple, steps.tolist())))

    def counts(self, values: Floats) -> Bools | slice:
        """The values that the quantiles are of."""
        if self.shares or not self.ends:
            return slice(None)
        return (values >= self.ends[0]) & (values <= self.ends[1])


@dataclass(frozen=True)
class Basis:
    family: Family
    knots: tuple[float, ...]  # in order, with the two outer ones. A polynomial has only a centre.
    degree: int = 3
    # For each column, a polynomial's coefficients, or the value in each interval between knots.
    powers: tuple[tuple[float, ...], ...] = ()
    intercept: bool = False  # of a spline over lags

    @staticmethod
    def polynomial(family: Family, centre: float, powers: Floats) -> Basis:
        return Basis(family, (float(centre),), len(powers), tuple(map(tuple, powers.tolist())))

    def __len__(self) -> int:
        least = self.intercept + (self.degree if self.family == "bs" else 1)
        return len(self.powers) or len(self.knots) - 2 + least

    def values(self, x: Floats) -> Floats:
        """(columns, rows). Beyond its outer knots, bs curves on; ns and rcs go straight."""
        if self.family == "strata":
            return np.array(self.powers)[:, np.searchsorted(self.knots, x, "right")] + 0 * x
        if self.powers:
            return np.polynomial.polynomial.polyval(x - self.knots[0], np.array(self.powers).T)
        if self.family == "bs":
            return np.ascontiguousarray(self._b_splines()(x).T)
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
        edges = np.unique(self.knots)
        derivative = self._natural if self.family == "ns" else self._restricted
        level, *taylor = (derivative(edges, k) / math.factorial(k) for k in range(4))
        return edges, np.vstack([*(term[:-1] for term in taylor), taylor[0][[0, -1]], level[:1]]).T

    def _b_splines(self) -> Any:
        """They add up to 1, so without an intercept the first is left out."""
        from scipy.interpolate import BSpline  # slow to import, and most fits have no spline

        columns = np.eye(len(self.knots) + self.degree - 1)[:, 1 - self.intercept :]
        return BSpline(np.pad(self.knots, self.degree, "edge"), columns, self.degree)

    def _natural(self, x: Floats, order: int) -> Floats:
        """The B-splines, turned so that no column bends at an outer knot."""
        splines = self._b_splines()
        turn = np.linalg.qr(splines([self.knots[0], self.knots[-1]], 2).T, "complete")[0]
        return splines(x, order) @ turn[:, 2:]

    def _restricted(self, x: Floats, order: int) -> Floats:
        """x itself, then a cube from each knot but the last two, which straighten it again."""
        knots = np.array(self.knots)
        past = x[:, None] - knots
        cubes = math.perm(3, order) * np.where(past >= 0, past ** (3 - order), 0.0)
        share = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
        bent = cubes[:, :-2] - cubes[:, -2:-1] * share + cubes[:, -1:] * (share - 1)
        line = x if order == 0 else np.full(len(x), float(order == 1))
        return np.c_[line, bent / (knots[-1] - knots[0]) ** 2]
