"""Each cluster's sums, added over blocks in one table.

A block may reach most clusters, and its sums multiplied out would then be many times its own size.
So they stay in factors until they are added.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Floats, Hashes, Ints, Matrix, run_starts

_CELLS_AT_ONCE = 1 << 18  # that stay in the processor's cache
MOST_CLUSTERS = 1 << 18  # that are listed


@dataclass(frozen=True, eq=False)
class ClusterList:
    hashes: Hashes | None  # sorted; None if there are too many
    n_pieces: int  # a cluster counts once for each block that it reaches

    @staticmethod
    def of(labels: Hashes | None = None) -> ClusterList:
        hashes = np.zeros(0, np.uint64) if labels is None else np.unique(labels)
        return ClusterList(hashes if len(hashes) <= MOST_CLUSTERS else None, len(hashes))

    @property
    def are_spread(self) -> bool:
        return self.hashes is not None and self.n_pieces > 2 * len(self.hashes)

    def __add__(self, other: ClusterList) -> ClusterList:
        hashes = None
        if self.hashes is not None and other.hashes is not None:
            hashes = ClusterList.of(np.r_[self.hashes, other.hashes]).hashes
        return ClusterList(hashes, self.n_pieces + other.n_pieces)


@dataclass(frozen=True, eq=False)
class Factors:
    """weights @ means, plus some columns for each part of the design. A row is a cluster."""

    weights: Matrix  # CSR
    means: Floats
    parts: list[tuple[Matrix, Ints]]
    span_means: Matrix  # CSR: further columns of `means`

    @property
    def shape(self) -> tuple[int, int]:
        return self.weights.shape[0], self.means.shape[1] + self.span_means.shape[1]

    def add_to(self, table: Floats) -> None:
        step, p = _CELLS_AT_ONCE // table.shape[1] + 1, self.means.shape[1]
        for first in range(0, len(table), step):
            rows, weights = table[first : first + step], self.weights[first : first + step]
            rows[:, :p] += weights @ self.means
            if self.span_means.nnz:
                rows[:, p:] += (weights @ self.span_means).toarray()
        for matrix, columns in self.parts:
            if sparse.issparse(matrix):  # a product, so it has each cell once
                cells = matrix.tocoo()
                at = cells.row * np.int64(table.shape[1]) + columns[cells.col]
                table.reshape(-1)[at] += cells.data
            else:  # by runs of columns, which is several times as fast as indexing
                firsts = np.flatnonzero(run_starts(columns - np.arange(len(columns))))
                for column, run in zip(columns[firsts], np.hsplit(matrix, firsts[1:]), strict=True):
                    table[:, column : column + run.shape[1]] += run


class ClusterTable:
    """Adding changes the left side, which spares a copy."""

    def __init__(self, factors: Sequence[Factors]) -> None:
        self._shape, self._waiting = factors[0].shape, list(factors)
        self._table: Floats | None = None

    def sums(self) -> Floats:
        if self._table is None:
            self._table = np.zeros(self._shape)
        while self._waiting:
            self._waiting.pop().add_to(self._table)
        return self._table

    def __add__(self, other: ClusterTable) -> ClusterTable:
        self._waiting += other._waiting
        table = self.sums()
        if other._table is not None:
            table += other._table
        return self
