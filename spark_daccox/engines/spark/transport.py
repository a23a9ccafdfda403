"""Carry Python objects in a DataFrame, and steer them to partitions.

An object is pickled, compressed and cut into small fragments, all as a stream, so that a large
block is not held several times over. A byte's trip through the JVM costs more than compressing it.
Small fragments keep every Arrow batch, and every allocation in the JVM, modest.
"""

from __future__ import annotations

import io
import pickle
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.arrays import Ints
from spark_daccox.engines.spark import pickling

SCHEMA = "route int, key long, task long, item long, place int, places int, fragment binary"
ORDER = ["key", "task", "item", "place"]
FRAGMENT_BYTES = 8192
_FRAME_FRAGMENTS = 1024
_CODEC = "zstd"

Name = tuple[int, int, int]  # key, task, item


def to_fragments(items: Iterable[tuple[int, int, Any]], task: int) -> Iterator[pd.DataFrame]:
    """Frames of SCHEMA from (route, key, object). `task` and a counter name each object."""
    rows: list[tuple[Any, ...]] = []
    for number, (route, key, item) in enumerate(items):
        fragments = _dump(item)
        del item
        places = len(fragments)
        for place in range(places):
            rows.append((route, key, task, number, place, places, fragments.popleft()))
            if len(rows) == _FRAME_FRAGMENTS:
                yield _frame(rows)
                rows = []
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


class _Sink(io.RawIOBase):
    def __init__(self) -> None:
        self.fragments: deque[bytes] = deque()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        view = memoryview(data)
        self.fragments += (
            bytes(view[at : at + FRAGMENT_BYTES]) for at in range(0, len(view), FRAGMENT_BYTES)
        )
        return len(view)


class _Source(io.RawIOBase):
    def __init__(self, fragments: Iterator[bytes]) -> None:
        self._fragments = fragments

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        """A whole fragment: Arrow asks for more than that."""
        return next(self._fragments, b"")


def _dump(item: Any) -> deque[bytes]:
    sink = _Sink()
    with pa.CompressedOutputStream(pa.PythonFile(sink, "w"), _CODEC) as stream:
        pickling.dump(item, stream)
    return sink.fragments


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
