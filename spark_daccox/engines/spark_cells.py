"""Carry Python objects in a DataFrame, and steer them to partitions.

An object is pickled, compressed and cut into small binary cells. A byte's trip through the JVM
costs several times its compression. Small cells keep every Arrow batch, and every allocation in
the JVM, modest, whatever the session's settings.
"""

from __future__ import annotations

import io
import pickle
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.core.arrays import Ints

SCHEMA = "route int, key long, task long, item long, place int, places int, cell binary"
ORDER = ["key", "task", "item", "place"]
CELL_BYTES = 8192
_FRAME_CELLS = 1024
_CODEC = "zstd"


def to_cells(items: Iterable[tuple[int, int, Any]], task: int) -> Iterator[pd.DataFrame]:
    """Frames of SCHEMA from (route, key, object). `task` and a counter name each object."""
    rows: list[tuple[Any, ...]] = []
    for number, (route, key, item) in enumerate(items):
        data = _dump(item)
        del item
        places = -(-len(data) // CELL_BYTES)
        for place in range(places):
            cell = data[place * CELL_BYTES : (place + 1) * CELL_BYTES]
            rows.append((route, key, task, number, place, places, cell))
            if len(rows) == _FRAME_CELLS:
                yield _frame(rows)
                rows = []
    if rows:
        yield _frame(rows)


def _frame(rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    names = [field.split()[0] for field in SCHEMA.split(", ")]
    small = dict.fromkeys(("route", "place", "places"), np.int32)
    return pd.DataFrame(rows, columns=names).astype(small)


def from_rows(rows: Iterable[Any]) -> Iterator[tuple[tuple[int, int, int], Any]]:
    """((key, task, item), object) as each object's last cell arrives, in whatever order."""
    waiting: dict[tuple[int, int, int], dict[int, bytes]] = defaultdict(dict)
    for _, key, task, item, place, places, cell in rows:
        name = (key, task, item)
        waiting[name][place] = cell
        if len(waiting[name]) == places:
            yield name, _load(waiting.pop(name))
    if waiting:
        raise RuntimeError("Part of a cached block was lost.")


class _Sink(io.BytesIO):
    def close(self) -> None:
        """Arrow closes the stream that it wraps, which would discard the bytes."""


def _dump(item: Any) -> bytes:
    """Streamed, so that a large block is never held a third time."""
    sink = _Sink()
    with pa.CompressedOutputStream(sink, _CODEC) as stream:
        pickle.dump(item, stream, protocol=5)
    return sink.getvalue()


def _load(cells: dict[int, bytes]) -> Any:
    data = b"".join([cells.pop(place) for place in range(len(cells))])
    with pa.CompressedInputStream(pa.BufferReader(data), _CODEC) as stream:
        return pickle.load(stream)


def from_cells(frames: Iterable[pd.DataFrame]) -> Iterator[tuple[tuple[int, int, int], Any]]:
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
