"""Weighted cross products of dense matrices, and of sparse matrices of ones."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Floats, Ints, Matrix, offsets, split_by, to_dense

_DENSE_CELLS = 1 << 16  # scale rows in pieces that stay in the processor's cache
_MOST_ROWS = 1024
_STRIP = 1024  # columns
_PAIRS = 1 << 19  # of ones, listed at once
_PAIRED_TERMS = 1024  # beyond which the table of pairs costs more than filling it


def rows_at_once(p: int) -> int:
    """For one rank-k update: enough to outweigh adding its result, within a task's memory."""
    return max(_DENSE_CELLS // max(p, 1), min(2 * p, _MOST_ROWS))


def add_gram(total: Floats, rows: Floats) -> None:
    """Add rows' rows in place. A wide model's goes by strips, to spare a second p × p matrix."""
    for first in range(0, len(total), _STRIP):
        end = first + _STRIP
        strip = rows[:, first:end]
        total[first:end, first:end] += strip.T @ strip  # NumPy calls syrk for this
        if end < len(total):
            below = rows[:, end:].T @ strip
            total[end:, first:end] += below
            total[first:end, end:] += below.T


def weighted_gram(matrix: Matrix, weight: Floats) -> Floats:
    """matrix' diag(w) matrix, for w >= 0."""
    n, p = matrix.shape
    if sparse.issparse(matrix):
        if p <= _PAIRED_TERMS and n >= 8 * p:
            return _from_pairs(matrix, weight)
        return to_dense(_scale_rows(matrix, weight).T.tocsr() @ matrix)
    root, step = np.sqrt(weight)[:, None], rows_at_once(p)
    total, buffer = np.zeros((p, p)), np.empty((min(step, n), p))
    for first in range(0, n, step):
        rows = matrix[first : first + step]
        scaled = np.multiply(rows, root[first : first + step], out=buffer[: len(rows)])
        add_gram(total, scaled)
    return total


def sparse_cross(left: Matrix, right: Matrix, weight: Floats) -> Floats:
    """left' diag(w) right."""
    return to_dense(_scale_rows(left, weight).T @ right)


def _scale_rows(matrix: Matrix, weight: Floats) -> Matrix:
    data = np.repeat(weight, np.diff(matrix.indptr))
    return sparse.csr_matrix((data, matrix.indices, matrix.indptr), matrix.shape)


def _from_pairs(matrix: Matrix, weight: Floats) -> Floats:
    """Add each row's weight to each pair of its ones. SciPy's product visits a pair four times."""
    p = matrix.shape[1]
    half, ones = np.zeros(p * p), np.ones(0)
    for batch in _pairs(matrix):
        rows, counts, pairs = map(np.concatenate, zip(*batch, strict=True))
        ones = ones if len(ones) >= len(pairs) else np.ones(len(pairs) * 5 // 4)
        table = (ones[: len(pairs)], pairs, offsets(counts).astype(np.int32))
        half += sparse.csc_matrix(table, (p * p, len(rows))) @ weight[rows]
    square = half.reshape(p, p)
    return square + square.T - np.diag(square.diagonal())


def _pairs(matrix: Matrix) -> Iterator[list[tuple[Ints, Ints, Ints]]]:
    """Batches of (rows, how many pairs each has, the pairs as places in a flat p × p table)."""
    batch, size = [], 0
    for n_ones, rows in split_by(np.diff(matrix.indptr)):
        first, second = np.triu_indices(n_ones)
        step = _PAIRS // max(len(first), 1) // 4 + 1
        for at in range(0, len(rows) if n_ones else 0, step):
            some = rows[at : at + step]
            terms = matrix.indices[matrix.indptr[some] + np.arange(n_ones)[:, None]]
            pairs = (terms * matrix.shape[1])[first] + terms[second]
            batch.append((some, np.full(len(some), len(first)), pairs.T.ravel()))
            size += pairs.size
            if size >= _PAIRS:
                yield batch
                batch, size = [], 0
    if batch:
        yield batch
