"""Sums over risk sets, formed by addition alone.

A spell is at risk at event times [a, b). Subtracting those who have yet to enter would lose every
digit when risks differ widely, so intervals are instead laid on a segment tree.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Bools, Floats, Ints, Matrix, narrow, offsets, run_starts, to_dense
from spark_daccox.cox.rows import FollowUp, Uncensored
from spark_daccox.cox.times import Grid

_TILE = 16
_SUFFIX = np.triu(np.ones((_TILE, _TILE)))


class NestedRiskSets:
    """Everyone is at risk from the first time on: risk sums are suffix sums."""

    def __init__(self, b: Ints, n_times: int) -> None:
        self.n_times = n_times
        self.group = narrow(b)
        self.n_groups = (n_times // _TILE + 1) * _TILE

    def spans(self) -> tuple[Ints, Ints]:
        return np.zeros(len(self.group), np.int64), self.group.astype(np.int64)

    def risk_sums(self, by_group: Matrix) -> Floats:
        if by_group.ndim == 1:
            return np.cumsum(by_group[::-1])[::-1][1 : self.n_times + 1]
        # NumPy's cumsum down columns is ten times slower than these small matrix products.
        tiles = to_dense(by_group).reshape(self.n_groups // _TILE, _TILE, -1)
        totals = _SUFFIX[0] @ tiles
        tiles[:-1, -1] += np.cumsum(totals[:0:-1], axis=0)[::-1]
        return (_SUFFIX @ tiles).reshape(self.n_groups, -1)[1 : self.n_times + 1]

    def accumulate(self, by_time: Floats) -> Floats:
        """For each group, the sum over the times at which it is at risk."""
        total = np.zeros((self.n_groups, *by_time.shape[1:]))
        np.cumsum(by_time, axis=0, out=total[1 : self.n_times + 1])
        return total


class IntervalRiskSets:
    """Any spans. Each distinct one is the union of a few nodes of a segment tree."""

    def __init__(self, a: Ints, b: Ints, n_times: int) -> None:
        self.n_times = n_times
        width = n_times + 1
        keys = np.where(a < b, a * width + b, 0)
        if width * width <= 4 * len(keys):  # few times: count, rather than sort
            used = np.bincount(keys) > 0
            distinct, group = np.flatnonzero(used), (np.cumsum(used) - 1)[keys]
        else:
            distinct, group = np.unique(keys, return_inverse=True)
        self.group, self.n_groups = narrow(group), len(distinct)
        self._a, self._b = np.divmod(distinct, width)
        self._levels: list[Matrix] = []
        low, high, size = self._a, self._b, n_times
        while not self._levels or (low < high).any():
            left = np.flatnonzero((low < high) & (low % 2 == 1 if size > 1 else True))
            right = np.flatnonzero((low < high) & (high % 2 == 1) & (size > 1))
            nodes, groups = np.r_[low[left], high[right] - 1], np.r_[left, right]
            ones = np.ones(len(nodes), np.int8)
            self._levels.append(sparse.csr_matrix((ones, (nodes, groups)), (size, self.n_groups)))
            low, high, size = (low + 1) // 2, high // 2, (size + 1) // 2

    def spans(self) -> tuple[Ints, Ints]:
        return self._a[self.group], self._b[self.group]

    def risk_sums(self, by_group: Matrix) -> Floats:
        sums = to_dense(self._levels[-1] @ by_group)
        for level in self._levels[-2::-1]:
            parents, sums = sums, to_dense(level @ by_group)
            sums[::2] += parents
            sums[1::2] += parents[: len(sums) // 2]
        return sums

    def accumulate(self, by_time: Floats) -> Floats:
        """For each group, the sum over the times at which it is at risk."""
        total = self._levels[0].T @ by_time
        for level in self._levels[1:]:
            children, by_time = by_time, by_time[::2].copy()
            by_time[: len(children) // 2] += children[1::2]
            total += level.T @ by_time
        return total


RiskSets = NestedRiskSets | IntervalRiskSets


def risk_sets_of(a: Ints, b: Ints, n_times: int) -> RiskSets:
    return IntervalRiskSets(a, b, n_times) if a.any() else NestedRiskSets(b, n_times)


class FineGrayRiskSets:
    """Rows are at risk at the times [a, b), and some remain to their stratum's last time.

    One who had a competing event at T counts at a later time t with the weight G(t-) / G(T-), where
    G is their group's chance of being uncensored. That is a factor of the time by a factor of the
    row, so a risk set's sum is the usual backward sum plus G(t-) times a forward sum for each
    group, and no row is repeated.
    """

    def __init__(
        self,
        a: Ints,
        b: Ints,
        end: Ints,
        inverse_chance: Floats,
        curve: Ints,
        followed: Bools,
        chance: Floats,
    ) -> None:
        """`inverse_chance` is a row's 1 / G(T-), or 0 if it does not remain.

        `chance` is G(t-) by time and curve, and `curve` is each row's. `followed` marks the times
        at which those who do not remain count.
        """
        self.n_times = n = len(chance)
        self.end, self._followed = end, followed
        self._usual = risk_sets_of(a, b, n)
        usual = self._usual.group.astype(np.int64)

        # Those who remain alike share a group. These groups come after the usual ones.
        rows = np.flatnonzero((inverse_chance > 0) & (b < end))
        rows = rows[np.lexsort((inverse_chance[rows], usual[rows], b[rows], curve[rows]))]
        first = run_starts(curve[rows], b[rows], usual[rows], inverse_chance[rows])
        one, n_usual = rows[first], self._usual.n_groups
        self.n_groups = total = n_usual + len(one)
        target = np.r_[np.arange(n_usual), usual[one]]
        self._to_usual = _adder(target, np.arange(total), np.ones(total), (n_usual, total))
        usual[rows] = n_usual + np.cumsum(first) - 1
        self.group = narrow(usual)
        # A forward sum is a backward sum over the times reversed. Each curve has its own.
        self._later: list[tuple[RiskSets, Matrix, Floats]] = []
        for number in np.unique(curve[one]):
            own = one[curve[one] == number]
            sets = risk_sets_of(n - end[own], n - b[own], n)
            adder = _adder(sets.group, usual[own], inverse_chance[own], (sets.n_groups, total))
            self._later.append((sets, adder, chance[:, number]))

    def spans(self) -> tuple[Ints, Ints]:
        """Up to each row's own end."""
        return self._usual.spans()

    def risk_sums(self, by_group: Matrix) -> Floats:
        sums = _scaled(self._usual.risk_sums(self._to_usual @ by_group), self._followed)
        for sets, adder, chance in self._later:
            sums += _scaled(sets.risk_sums(adder @ by_group)[::-1], chance)
        return sums

    def accumulate(self, by_time: Floats) -> Floats:
        """For each group, the weighted sum over the times at which it is at risk."""
        total = self._to_usual.T @ self._usual.accumulate(_scaled(by_time, self._followed))
        for sets, adder, chance in self._later:
            total += adder.T @ sets.accumulate(_scaled(by_time, chance)[::-1])
        return total


def with_censoring(grid: Grid, uncensored: Uncensored) -> Grid:
    strata = grid.strata[grid.stratum]
    curves = [uncensored(strata, np.full_like(strata, one), grid.time) for one in uncensored.groups]
    return replace(grid, uncensored=np.column_stack(curves))


def fine_gray_risk_sets(
    a: Ints, b: Ints, follow: FollowUp, grid: Grid, uncensored: Uncensored, kept: Bools
) -> FineGrayRiskSets:
    """At the times that are `kept`.

    G changes within another block's time range, so the range's carry times hold the forward sums.
    """
    assert grid.uncensored is not None
    assert follow.competing is not None
    rows, inverse_chance = np.flatnonzero(follow.competing), np.zeros(len(follow))
    strata, groups = follow.strata(), follow.censoring_groups()
    inverse_chance[rows] = 1 / uncensored(strata[rows], groups[rows], follow.stop[rows])
    chance, followed = grid.uncensored.copy(), np.ones(len(grid), bool)
    if grid.carried is not None:
        carried = np.flatnonzero(grid.carried >= 0)
        time_range = grid.places()[carried] - grid.carried[carried] - 1
        others = carried[time_range != grid.time_range]  # the block's own has times of its own
        followed[carried], chance[carried], chance[others - 1] = False, 0.0, 0.0
        chance[others, grid.carried[others]] = 1.0
    end = np.searchsorted(grid.strata[grid.stratum], strata, "right")
    curve, rank = np.searchsorted(uncensored.groups, groups), offsets(kept)
    return FineGrayRiskSets(
        rank[a], rank[b], rank[end], inverse_chance, curve, followed[kept], chance[kept]
    )


def _adder(target: Ints, source: Ints, weight: Floats, shape: tuple[int, int]) -> Matrix:
    """The matrix that adds each source, times its weight, to its target."""
    return sparse.csr_matrix((weight, (target.astype(np.int64), source)), shape)


def _scaled(by_time: Floats, factor: Floats | Bools) -> Floats:
    return by_time * (factor if by_time.ndim == 1 else factor[:, None])
