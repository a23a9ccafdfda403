"""Carry Python objects in a DataFrame, and steer them to partitions.

An object is pickled with its large arrays apart, and each of those is compressed lightly, since
a byte's trip through the JVM costs more than that. Small fragments keep every Arrow batch, and
every allocation in the JVM, modest.
"""

from __future__ import annotations

import copyreg
import io
import pickle
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from spark_daccox.arrays import Ints, Matrix, matrix_of_ones
from spark_daccox.engines.base import from_bytes, to_bytes

SCHEMA = "route int, key long, task long, item long, place int, places int, fragment binary"
ORDER = ["key", "task", "item", "place"]
FRAGMENT_BYTES = 8192
_FRAME_FRAGMENTS = 1024
_CODEC = "lz4"

Routed = tuple[int, int, Any]  # route, key, object
Name = tuple[int, int, int]  # key, task, item


def to_fragments(items: Iterable[Routed], task: int) -> Iterator[pd.DataFrame]:
    """Frames of SCHEMA. `task` and a counter name each object."""
    rows: list[tuple[Any, ...]] = []
    for number, (route, key, item) in enumerate(items):
        fragments = _fragments(item)
        del item
        for place, fragment in enumerate(fragments):
            rows.append((route, key, task, number, place, len(fragments), bytes(fragment)))
            if len(rows) == _FRAME_FRAGMENTS:
                yield _frame(rows)
                rows = []
        del fragments, fragment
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


def _fragments(item: Any) -> list[memoryview]:
    """The first has the size of the pickle and of each array, as it is and as it travels."""
    views = pickled(item)
    sent = [min(v, memoryview(pa.compress(v, _CODEC, asbytes=True)), key=len) for v in views]
    sizes = np.array([[len(view) for view in each] for each in (views, sent)], "<i8")
    cuts = ((view, at) for view in sent for at in range(0, len(view), FRAGMENT_BYTES))
    return [memoryview(sizes.tobytes()), *(view[at : at + FRAGMENT_BYTES] for view, at in cuts)]


def _load(fragments: Iterator[bytes]) -> Any:
    buffers = []
    for size, sent in np.frombuffer(next(fragments), "<i8").reshape(2, -1).T.tolist():
        view = memoryview(buffer := pa.allocate_buffer(sent)).cast("B")
        for at in range(0, sent, FRAGMENT_BYTES):
            view[at : at + FRAGMENT_BYTES] = next(fragments)
        buffers.append(buffer if sent == size else pa.decompress(buffer, size, _CODEC))
    deque(fragments, maxlen=0)  # so that the object is struck off
    return pickle.loads(buffers[0], buffers=buffers[1:])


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


def pickled(item: object) -> list[memoryview]:
    """The pickle, and then its large arrays. Sparse indicators take two bytes for each 1."""
    stream, arrays = io.BytesIO(), []

    def is_small(array: pickle.PickleBuffer) -> bool:
        if (view := array.raw()).nbytes >= FRAGMENT_BYTES:
            arrays.append(view)
        return view.nbytes < FRAGMENT_BYTES

    pickler = pickle.Pickler(stream, 5, buffer_callback=is_small)
    pickler.dispatch_table = {
        **copyreg.dispatch_table,
        sparse.csr_matrix: _reduced,
        pa.Table: _as_stream,
    }
    pickler.dump(item)
    return [stream.getbuffer(), *arrays]


def _as_stream(table: pa.Table) -> Any:
    return from_bytes, (to_bytes(table),)


def _reduced(matrix: Matrix) -> Any:
    if matrix.dtype != np.int8 or matrix.shape[1] > 1 << 16 or not (matrix.data == 1).all():
        return matrix.__reduce_ex__(5)
    return _ones, (matrix.indices.astype(np.uint16), matrix.indptr, matrix.shape)


def _ones(columns: Ints, edges: Ints, shape: tuple[int, int]) -> Matrix:
    return matrix_of_ones(columns.astype(edges.dtype), edges, shape)
