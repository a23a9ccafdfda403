"""Array types, and small operations that NumPy lacks."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Bools = NDArray[np.bool_]
Hashes = NDArray[np.uint64]
Matrix = Any  # a NumPy array or a SciPy sparse matrix

P = ParamSpec("P")
R = TypeVar("R")


class Sums:
    """A dataclass whose instances add field by field."""

    def __add__(self: R, other: R) -> R:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(mine + theirs for mine, theirs in pairs))


def quietly(function: Callable[P, R]) -> Callable[P, R]:
    """Silence floating-point warnings. As a decorator, NumPy 1's errstate is not thread-safe."""

    @functools.wraps(function)
    def quiet(*args: P.args, **kwargs: P.kwargs) -> R:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return quiet


def to_dense(matrix: Matrix) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def matrix_of_ones(columns: Ints, edges: Ints, shape: tuple[int, int]) -> Matrix:
    """CSR. Its cells are one shared 1, which cannot be changed."""
    return sparse.csr_matrix((np.broadcast_to(np.int8(1), len(columns)), columns, edges), shape)


def offsets(counts: Ints) -> Ints:
    """Where each run starts, and where the last ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges(starts: Ints, counts: Ints) -> Ints:
    """start, start + 1, ... for each run, end to end."""
    edges = offsets(counts)
    return np.arange(edges[-1]) + np.repeat(starts - edges[:-1], counts)


def run_starts(*keys: NDArray[Any]) -> Bools:
    """True where any of the sorted keys changes."""
    first = np.zeros(len(keys[0]), bool)
    first[:1] = True
    for key in keys:
        first[1:] |= key[1:] != key[:-1]
    return first


def narrow(indices: Ints) -> Ints:
    """Non-negative integers in the smallest type that holds them."""
    return indices.astype(np.min_scalar_type(int(indices.max(initial=0))))


def group_by(keys: Ints) -> tuple[Ints, list[tuple[int, slice]]]:
    """A stable order by key, and each key's slice of that order."""
    order = np.argsort(narrow(keys), kind="stable")  # a radix sort, for small types
    counts = np.bincount(keys)
    edges = offsets(counts)
    return order, [(int(k), slice(edges[k], edges[k + 1])) for k in np.flatnonzero(counts)]


def split_by(keys: Ints) -> Iterator[tuple[int, Ints]]:
    """Each key, and the rows that have it."""
    order, slices = group_by(keys)
    return ((key, order[at]) for key, at in slices)


def find(known: NDArray[Any], values: NDArray[Any]) -> Ints:
    """Each value's position in a sorted array, or -1."""
    if len(known) < 2:  # as the one stratum of most fits
        return (values == known[0]) - 1 if len(known) else np.full(len(values), -1)
    at = np.minimum(np.searchsorted(known, values), len(known) - 1)
    return np.where(known[at] == values, at, -1)


def search_within(
    groups: Ints,
    grid: Floats,
    query_groups: Ints,
    queries: Floats,
    side: Literal["left", "right"] = "right",
) -> Ints:
    """`searchsorted` on (group, value) pairs. The grid is sorted by group, then value."""
    if not (groups.any() or query_groups.any()):
        return np.searchsorted(grid, queries, side)
    values, rank = np.unique(grid, return_inverse=True)
    width = np.int64(len(values) + 1)
    keys = query_groups.astype(np.int64) * width + np.searchsorted(values, queries, side)
    return np.searchsorted(groups.astype(np.int64) * width + rank, keys)


def symmetric(triangle: Floats) -> Floats:
    """The matrix whose lower triangle this is, row by row."""
    size = math.isqrt(2 * len(triangle))
    matrix, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    matrix[lower] = matrix.T[lower] = triangle
    return matrix
