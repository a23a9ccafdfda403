"""Pickle objects for the trip between tasks, with sparse indicators at two bytes for each 1."""

from __future__ import annotations

import copyreg
import io
import pickle
from collections.abc import Callable, Sequence
from typing import IO, Any

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Ints, Matrix


def dump(
    item: object, stream: IO[bytes], apart: Callable[[pickle.PickleBuffer], None] | None = None
) -> None:
    pickler = pickle.Pickler(stream, 5, buffer_callback=apart)
    pickler.dispatch_table = {**copyreg.dispatch_table, sparse.csr_matrix: _reduced}
    pickler.dump(item)


def dump_apart(item: object) -> list[memoryview]:
    """The pickle, and then the memory of each array in it, which is not copied."""
    stream = io.BytesIO()
    arrays: list[pickle.PickleBuffer] = []
    dump(item, stream, arrays.append)
    return [stream.getbuffer(), *(array.raw() for array in arrays)]


def load_apart(views: Sequence[memoryview]) -> Any:
    return pickle.loads(views[0], buffers=views[1:])


def _reduced(matrix: Matrix) -> Any:
    if matrix.dtype != np.int8 or matrix.shape[1] > 1 << 16 or not (matrix.data == 1).all():
        return matrix.__reduce_ex__(5)
    return _ones, (matrix.indices.astype(np.uint16), matrix.indptr, matrix.shape)


def _ones(columns: Ints, edges: Ints, shape: tuple[int, int]) -> Matrix:
    cells = np.ones(len(columns), np.int8), columns.astype(edges.dtype), edges
    return sparse.csr_matrix(cells, shape)
