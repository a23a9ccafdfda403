"""Carry Python objects in a DataFrame, and steer them to partitions.

An object is pickled, compressed and cut into small fragments, and read back as a stream, so that a
large block is not held twice. A byte's trip through the JVM costs more than compressing it.
Small fragments keep every Arrow batch, and every allocation in the JVM, modest.
"""

from __future__ import annotations

import copyreg
import io
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from spark_daccox.arrays import Ints, Matrix
from spark_daccox.engines.base import from_bytes, to_bytes

SCHEMA = "route int, key long, task long, item long, place int, places int, fragment binary"
ORDER = ["key", "task", "item", "place"]
FRAGMENT_BYTES = 8192
_FRAME_FRAGMENTS = 1024
_CODEC = "zstd"

Routed = tuple[int, int, Any]  # route, key, object
Name = tuple[int, int, int]  # key, task, item


def to_fragments(items: Iterable[Routed], task: int) -> Iterator[pd.DataFrame]:
    """Frames of SCHEMA. `task` and a counter name each object."""
    rows: list[tuple[Any, ...]] = []
    for number, (route, key, item) in enumerate(items):
        data = _compressed(item)
        del item
        starts = range(0, len(data), FRAGMENT_BYTES)
        for place, at in enumerate(starts):
            fragment = bytes(data[at : at + FRAGMENT_BYTES])
            rows.append((route, key, task, number, place, len(starts), fragment))
            if len(rows) == _FRAME_FRAGMENTS:
                yield _frame(rows)
                rows = []
        del data
    if rows:
        yield _frame(rows)


def _frame(rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    names = [field.split()[0] for field in SCHEMA.split(", ")]
    small = dict.fromkeys(("route", "place", "places"), np.int32)
    return pd.DataFrame(rows, columns=names).astype(small)


def from_rows(rows: Iterable[Any]) -> Iterator[tuple[Name, Any]]:
    """Each object and its name. Cells may come in any order; those in order are not held."""
    arriving = iter(rows)
    waiting: dict[Name, tuple[int, dict[int, bytes]]] = {}

    def receive() -> bool:
        for _, key, task, item, place, places, fragment in arriving:
            waiting.setdefault((key, task, item), (places, {}))[1][place] = fragment
            return True
        return False

    def fragments_of(name: Name) -> Iterator[bytes]:
        places, fragments = waiting[name]
        for place in range(places):
            while place not in fragments:
                if not receive():
                    raise RuntimeError("Part of a cached block was lost.")
            yield fragments.pop(place)
        del waiting[name]

    while waiting or receive():
        name = next(iter(waiting))
        yield name, _load(fragments_of(name))


class _Source(io.RawIOBase):
    def __init__(self, fragments: Iterator[bytes]) -> None:
        self._fragments = fragments

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        """A whole fragment: Arrow asks for more than that."""
        return next(self._fragments, b"")


def _compressed(item: Any) -> memoryview:
    sink = pa.BufferOutputStream()
    with pa.CompressedOutputStream(sink, _CODEC) as stream:
        dump(item, stream)
    return memoryview(sink.getvalue())


def _load(fragments: Iterator[bytes]) -> Any:
    with pa.CompressedInputStream(pa.PythonFile(_Source(fragments), "r"), _CODEC) as stream:
        item = pickle.load(stream)
    deque(fragments, maxlen=0)  # the stream's end
    return item


def from_fragments(frames: Iterable[pd.DataFrame]) -> Iterator[tuple[Name, Any]]:
    return from_rows(
        row for frame in frames for row in zip(*(frame[c].tolist() for c in frame), strict=True)
    )


def routes(n_partitions: int) -> list[int]:
    """For each partition, an int that `repartition` sends there.

    Spark hashes the key again, which would leave a third of the partitions empty and others
    crowded. Only the balance depends on this, never the result.
    """
    tried = np.arange(40 * n_partitions + 100, dtype=np.uint32)
    found, first = np.unique(_murmur3(tried).view(np.int32) % n_partitions, return_index=True)
    chosen = np.zeros(n_partitions, np.int64)
    chosen[found] = first
    return chosen.tolist()


def _murmur3(values: Ints) -> Ints:
    """MurmurHash3 (x86, 32 bits) of four-byte values, with Spark's seed of 42."""

    def rotate(x: Ints, bits: int) -> Ints:
        return (x << np.uint32(bits)) | (x >> np.uint32(32 - bits))

    h = rotate(values * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593) ^ np.uint32(42)
    h = (rotate(h, 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    h = (h ^ (h >> np.uint32(16))) * np.uint32(0x85EBCA6B)
    h = (h ^ (h >> np.uint32(13))) * np.uint32(0xC2B2AE35)
    return h ^ (h >> np.uint32(16))


def dump(
    item: object, stream: IO[bytes], apart: Callable[[pickle.PickleBuffer], None] | None = None
) -> None:
    """Pickle it, with sparse indicators at two bytes for each 1."""
    pickler = pickle.Pickler(stream, 5, buffer_callback=apart)
    pickler.dispatch_table = {
        **copyreg.dispatch_table,
        sparse.csr_matrix: _reduced,
        pa.Table: _as_stream,
    }
    pickler.dump(item)


def _as_stream(table: pa.Table) -> Any:
    return from_bytes, (to_bytes(table),)


def _reduced(matrix: Matrix) -> Any:
    if matrix.dtype != np.int8 or matrix.shape[1] > 1 << 16 or not (matrix.data == 1).all():
        return matrix.__reduce_ex__(5)
    return _ones, (matrix.indices.astype(np.uint16), matrix.indptr, matrix.shape)


def _ones(columns: Ints, edges: Ints, shape: tuple[int, int]) -> Matrix:
    cells = np.ones(len(columns), np.int8), columns.astype(edges.dtype), edges
    return sparse.csr_matrix(cells, shape)
