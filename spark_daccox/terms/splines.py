"""Cubic splines that are linear beyond their outer knots, in R's basis or in Harrell's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spark_daccox.arrays import Bools, Floats
from spark_daccox.kernel.cached import cached_property

MOST_KNOTS = 50
_TILE = 4096  # rows at once, so that their powers stay in the processor's cache

Family = Literal["ns", "rcs"]


@dataclass(frozen=True)
class KnotRule:
    """What a formula says of a spline. The data give whichever knots it leaves out."""

    family: Family
    df: int
    inner: tuple[float, ...] | None = None
    ends: tuple[float, float] | None = None

    @property
    def basis(self) -> Basis | None:
        """If the formula gives every knot."""
        if self.inner is None or self.ends is None:
            return None
        return Basis(self.family, (self.ends[0], *self.inner, self.ends[1]))

    @property
    def most_repeats(self) -> int:
        """Of an inner knot, with the curve still continuous."""
        return 3 if self.family == "ns" else 1

    def counts(self, values: Floats) -> Bools | slice:
        """The values that the quantiles are of."""
        if self.ends is None:
            return slice(None)
        return (values >= self.ends[0]) & (values <= self.ends[1])

    def positions(self, n: int) -> Floats:
        """Where each knot would be among n sorted values, from 0 to n - 1."""
        if self.family == "ns":
            return np.linspace(0, 1, self.df + 1) * (n - 1)
        outer = 0.1 if self.df == 2 else 0.05 if self.df < 6 else 0.025
        positions = np.linspace(outer, 1 - outer, self.df + 1) * (n - 1)
        if 10 <= n < 100:  # Harrell takes the fifth value from each end
            positions[[0, -1]] = 4, n - 5
        return np.sort(positions)


@dataclass(frozen=True)
class Basis:
    family: Family
    knots: tuple[float, ...]  # in order, with the two outer ones

    def __len__(self) -> int:
        return len(self.knots) - 1

    def values(self, x: Floats) -> Floats:
        """(columns, rows). A value is the sum of its rises over the spans between the knots."""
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


def _natural(knots: Floats, x: Floats, order: int) -> Floats:
    """The B-splines but the first, turned so that no column bends at an outer knot."""
    from scipy.interpolate import BSpline  # slow to import, and most fits have no spline

    padded = np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3]
    splines = BSpline(padded, np.eye(len(knots) + 2)[:, 1:], 3)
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
