"""Sums over risk sets, formed by addition alone.

A spell is at risk at event times [a, b). Subtracting those who have yet to enter would lose every
digit when risks differ widely, so intervals are instead laid on a segment tree.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Floats, Ints, Matrix, narrow, to_dense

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
