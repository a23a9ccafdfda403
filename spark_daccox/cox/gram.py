"""Weighted cross products of dense matrices, and of sparse matrices of ones."""

from __future__ import annotations

from collections.abc import Iterator
from types import ModuleType

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Floats, Ints, Matrix, offsets, split_by, to_dense
from spark_daccox.cox.compiler import compiled_loops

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
        strip = np.ascontiguousarray(rows[:, first:end])
        total[first:end, first:end] += strip.T.dot(strip)  # syrk; `@` may hold the GIL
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


_TILE = 16  # rows centred by one small matrix product
_BEFORE = np.c_[np.tri(_TILE, k=-1), np.ones(_TILE)]


def nested_information(
    x: Floats, risk: Floats, expected: Floats, residual: Floats, later: Floats, compiled: bool
) -> tuple[Floats, Floats]:
    """I with Breslow's ties; and Σ w x, about the diagonal of X' diag(expected) X, and X' residual.

    The rows run from the last time back. `later` is Σ w (1, x) over any others that outlast them.

    With many event times, the sum of m m' costs a second rank-k update. But by Welford's recursion,
    adding a row to those that outlast it, whose total risk is S and whose mean is m, adds
    w S / (w + S) × (x − m)(x − m)' to their scatter. The row is in every risk set up to its own
    time, so I is the sum of these, each times the row's cumulative hazard.
    """
    risk, expected = (np.r_[values, np.zeros(-len(x) % _TILE)] for values in (risk, expected))
    outlasting = np.r_[0.0, np.cumsum(risk[:-1])] + later[0]
    divisor = np.where(outlasting > 0, outlasting, 1.0)
    root = np.sqrt(expected * (outlasting / (risk + divisor)))
    if compiled and (loops := compiled_loops()):
        return _row_by_row(loops, x, (risk, expected, residual, root, -root / divisor), later[1:])
    total, *sums = _tile_by_tile(x, risk, expected, root, divisor, later[1:])
    return total, np.array([*sums, residual.dot(x)])


def _row_by_row(
    loops: ModuleType, x: Floats, factors: tuple[Floats, ...], later: Floats
) -> tuple[Floats, Floats]:
    p, step = x.shape[1], rows_at_once(x.shape[1])
    total, sums, centred = np.zeros((p, p)), np.r_[[later], np.zeros((2, p))], np.empty((step, p))
    for first in range(0, len(x), step):
        rows = np.ascontiguousarray(x[first : first + step])
        loops.centre_on_later(rows, *(values[first:] for values in factors), sums, centred)
        add_gram(total, centred[: len(rows)])
    return total, sums


def _tile_by_tile(
    x: Floats, risk: Floats, expected: Floats, root: Floats, divisor: Floats, later: Floats
) -> list[Floats]:
    p, root = x.shape[1], root.reshape(-1, _TILE)
    recentring = -root / divisor.reshape(-1, _TILE)
    weights = np.c_[risk.reshape(-1, _TILE), np.ones(len(root))]

    step = rows_at_once(p) // _TILE + 1
    # Each tile's rows, then the weighted sum of all the rows that outlast them.
    tiles, centred = np.zeros((step, _TILE + 1, p)), np.empty((step, _TILE, p))
    total, means = np.zeros((p, p)), np.empty((len(root), p))
    for first in range(0, len(root), step):
        at, rows = slice(first, first + step), x[first * _TILE : (first + step) * _TILE]
        whole, rest = divmod(len(rows), _TILE)
        some = tiles[: whole + bool(rest)]
        some[:whole, :_TILE] = rows[: whole * _TILE].reshape(whole, _TILE, p)
        some[whole:, :rest] = rows[whole * _TILE :]
        sums = (weights[at, None, :_TILE] @ some[:, :_TILE])[:, 0]
        means[at] = np.cumsum(sums, axis=0) + later
        some[0, _TILE], some[1:, _TILE], later = later, means[at][:-1], means[at][-1].copy()
        mixing = recentring[at, :, None] * weights[at, None, :] * _BEFORE
        mixing.reshape(len(some), -1)[:, :: _TILE + 2] = root[at]
        scaled = np.matmul(mixing, some, out=centred[: len(some)]).reshape(-1, p)
        add_gram(total, scaled)
    means /= (risk + divisor)[_TILE - 1 :: _TILE, None]
    return [total, later, total.diagonal() + expected.reshape(-1, _TILE).sum(axis=1) @ means**2]
