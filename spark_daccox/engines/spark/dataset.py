"""A dataset on Spark: a DataFrame of fragments, and the Python still to be run on it.

Maps are fused, so each stage is one pandas UDF and objects cross to the JVM only to be shuffled,
cached or collected.
"""

from __future__ import annotations

import gc
import itertools
import math
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from operator import itemgetter
from typing import TYPE_CHECKING, Any
from zipimport import zipimporter

import pyarrow as pa

from spark_daccox import limits
from spark_daccox.engines.base import TASK_BYTES, Dataset, T, U, add_up
from spark_daccox.engines.spark import transport
from spark_daccox.engines.spark.arrow import map_batches
from spark_daccox.engines.spark.cache import Cache, ScratchWriter

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_SUM = 1  # the key of a task's sum among kept items, whose own is 0
_PARTITION = "daccox_partition"
_partition: ContextVar[int] = ContextVar(_PARTITION)

Items = Callable[[Iterator[Any]], Iterable[Any]]  # from a partition's batches to its objects
Label = Callable[[Iterator[Any]], Iterable[transport.Routed]]


@dataclass(frozen=True, eq=False)
class Branch:
    frame: DataFrame
    items: Items
    n_partitions: int
    is_arrow: bool = False  # the user's own columns, which pandas would convert

    def apply(self, frames: Items, schema: str) -> DataFrame:
        """`frames` turns a partition's batches into pandas frames of the schema."""
        is_arrow = self.is_arrow

        def daccox(batches: Any) -> Iterator[Any]:  # the name that Spark's plans show
            for frame in frames(_noting_partition(batches, is_arrow)):
                yield pa.RecordBatch.from_pandas(frame, preserve_index=False) if is_arrow else frame

        rows = self._numbered_rows()
        return (rows.mapInArrow if is_arrow else rows.mapInPandas)(daccox, schema)

    def to_frame(self, schema: pa.Schema) -> DataFrame:
        """The rows of the items, which are Arrow tables: pandas would change their types."""
        items, is_arrow = self.items, self.is_arrow

        def tables(batches: Iterator[pa.RecordBatch]) -> Iterable[pa.Table]:
            arriving = _noting_partition(batches, is_arrow=True)
            return items(arriving if is_arrow else (batch.to_pandas() for batch in arriving))

        return map_batches(self._numbered_rows(), tables, schema)

    def _numbered_rows(self) -> DataFrame:
        # Sampling all keeps the optimizer from numbering a local table's rows on the driver.
        rows = self.frame.sample(fraction=1.0, seed=0) if self.is_arrow else self.frame
        return rows.selectExpr("*", f"spark_partition_id() AS {_PARTITION}")


@dataclass(eq=False)
class SparkDataset(Dataset[T]):
    cache: Cache
    branches: list[Branch]
    free: Callable[[], None] | None = None
    unfilled: DataFrame | None = None  # cached first: with a total, a task would need two workers

    @property
    def n_partitions(self) -> int:
        return sum(branch.n_partitions for branch in self.branches)

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> SparkDataset[U]:
        return self._map_partitions(partial(_mapped, function))

    def _map_partitions(self, function: Items) -> SparkDataset[Any]:
        branches = [replace(b, items=partial(_composed, function, b.items)) for b in self.branches]
        return SparkDataset(self.cache, branches)

    def union(self, other: Dataset[Any]) -> Dataset[Any]:
        assert isinstance(other, SparkDataset)
        return SparkDataset(self.cache, self.branches + other.branches)

    def regroup(
        self,
        build: Callable[[int, list[Any]], Iterable[U]],
        n_keys: int,
        n_bytes: float,
        likely_share: float = 1.0,
    ) -> Dataset[U]:
        workers = self.cache.jobs.n_workers
        n = max(min(n_keys, workers * math.ceil(max(n_bytes / TASK_BYTES, 1) / workers)), 1)
        # As with Spark's own shuffle files, a task that is run again needs these until the end.
        return self._shuffled(build, n, self.cache.scratch_folder())

    def _shuffled(
        self, build: Callable[[int, list[Any]], Iterable[U]], n: int, folder: str | None = None
    ) -> SparkDataset[U]:
        fragments = self._fragments(partial(_by_key, transport.routes(n)), folder)
        branch = Branch(fragments.repartition(n, "route"), partial(_built, build), n)
        return SparkDataset(self.cache, [branch])

    def keep(self) -> Dataset[T]:
        return self._kept(None)[0]

    def keep_with_total(self, function: Callable[[T], Any], name: str) -> tuple[Dataset[T], Any]:
        """Each task's sum is held beside its items, from where the JVM alone fetches it."""
        kept, frame = self._kept(function)
        with self.cache.jobs.step(name):
            total = _added(frame.where(f"key = {_SUM}"))
        kept.unfilled = None
        return kept, total

    def _kept(self, function: Callable[[T], Any] | None) -> tuple[SparkDataset[T], DataFrame]:
        n, workers = self.n_partitions, self.cache.jobs.n_workers
        folder, label = self.cache.scratch_folder(), partial(_by_partition, transport.routes(n))
        label = label if function is None else partial(_with_sum, function, label)
        frame, free = self.cache.hold(self._fragments(label, folder), n, folder)
        items = frame if function is None else frame.where(f"key != {_SUM}")
        if folder is None or n <= workers:
            return SparkDataset(self.cache, [Branch(items, unpacked, n)], free), frame
        # On one machine a task costs more to start than scratch files do to read.
        branch = Branch(items.coalesce(workers), unpacked, workers)
        return SparkDataset(self.cache, [branch], free, frame), frame

    def release(self) -> None:
        if self.free is not None:
            self.free()

    def total(self, function: Callable[[T], Any], name: str, n_bytes: float = 0) -> Any:
        jobs, room = self.cache.jobs, limits.DRIVER_SUM_BYTES
        with jobs.step(name), jobs.broadcast(function) as fetch:
            if self.unfilled is not None:
                self.unfilled.write.format("noop").mode("overwrite").save()
                self.unfilled = None
            sums = self._map_partitions(partial(_summed, fetch))
            while (n := sums.n_partitions) > 1 and n * n_bytes > room:
                most = max(int(3 * room / n_bytes), 3)  # that a task can hold
                fan = min(math.ceil(n * n_bytes / room), most)
                keyed = sums.flat_map(partial(_with_neighbours, fan))
                sums = keyed._shuffled(_add_pieces, math.ceil(n / fan))
            return _added(sums._fragments(partial(_by_partition, [0])))

    def stream(self) -> Iterator[T]:
        with self.cache.jobs.step("writing"):
            fragments = self._fragments(partial(_by_partition, [0]))
            for _, item in transport.from_rows(fragments.toLocalIterator(prefetchPartitions=True)):
                yield item

    def to_frame(self: SparkDataset[pa.Table], schema: pa.Schema) -> DataFrame:
        """A DataFrame of items that are Arrow tables of this schema."""
        (branch,) = self.branches
        return branch.to_frame(schema)

    def _fragments(self, label: Label, folder: str | None = None) -> DataFrame:
        if folder is not None:
            label = partial(_composed, ScratchWriter(folder).write, label)
        frames = [
            branch.apply(partial(_run, branch.items, label, number), transport.SCHEMA)
            for number, branch in enumerate(self.branches)
        ]
        return reduce(lambda some, more: some.unionAll(more), frames)


def partition() -> int:
    """The number of the partition that this task works on."""
    return _partition.get()


def _noting_partition(batches: Iterator[Any], is_arrow: bool) -> Iterator[Any]:
    """The number comes as a column, since some Databricks runtimes have no `TaskContext`."""

    def without(batch: Any) -> Any:
        if is_arrow:
            _partition.set(batch.columns[-1][0].as_py())
            return pa.RecordBatch.from_arrays(batch.columns[:-1], batch.schema.names[:-1])
        _partition.set(int(batch.pop(_PARTITION).iloc[0]))
        return batch

    _partition.set(0)  # for a partition with no rows
    rest = map(without, filter(len, batches))
    first = deque(itertools.islice(rest, 1))  # read now, and not held once it is passed on
    return itertools.chain((first.pop() for _ in range(len(first))), rest)


def _run(items: Items, label: Label, branch: int, batches: Any) -> Iterator[Any]:
    yield from transport.to_fragments(label(iter(items(batches))), (branch << 32) + partition())
    _settle_imports(len(sys.modules))


@cache
def _settle_imports(n_modules: int) -> None:
    """Spare each later task 0.2 s, in which Spark collects garbage among the libraries' objects,
    and has each zip file listed again for every package in it. An import makes its finder anew.
    """
    finders = sys.path_importer_cache
    for path in [path for path, finder in finders.items() if isinstance(finder, zipimporter)]:
        del finders[path]
    gc.collect()
    gc.freeze()


def unpacked(frames: Iterator[Any]) -> Iterator[Any]:
    """Here and below `map` is used since, unlike a generator, it holds no item that it gave."""
    return map(itemgetter(1), transport.from_fragments(frames))


def _composed(outer: Items, inner: Items, items: Iterator[Any]) -> Iterable[Any]:
    return outer(iter(inner(items)))


def _mapped(function: Callable[[Any], Iterable[Any]], items: Iterable[Any]) -> Iterator[Any]:
    return itertools.chain.from_iterable(map(function, items))


def _built(build: Callable[[int, list[Any]], Iterable[Any]], frames: Any) -> Iterator[Any]:
    groups: dict[int, list[Any]] = {}
    for (key, _, _), piece in sorted(transport.from_fragments(frames), key=itemgetter(0)):
        groups.setdefault(key, []).append(piece)
    for key in list(groups):
        yield from build(key, groups.pop(key))


def _by_key(routes: list[int], pairs: Iterable[Any]) -> Iterator[transport.Routed]:
    return ((routes[key % len(routes)], int(key), piece) for key, piece in pairs)


def _by_partition(routes: list[int], items: Iterable[Any]) -> Iterator[transport.Routed]:
    route = routes[partition() % len(routes)]
    return map(lambda item: (route, 0, item), items)  # noqa: C417


def _with_sum(
    function: Callable[[Any], Any], label: Label, items: Iterator[Any]
) -> Iterator[transport.Routed]:
    total = None
    for route, key, item in label(items):
        total = add_up([total, function(item)])
        yield route, key, item
        del item
    if total is not None:
        yield route, _SUM, total


def _added(fragments: DataFrame) -> Any:
    results = sorted(transport.from_rows(fragments.collect()), key=itemgetter(0))
    return add_up(result for _, result in results)


def _summed(fetch: Callable[[], Any], items: Iterable[Any]) -> Iterator[Any]:
    if (total := add_up(map(fetch(), items))) is not None:
        yield total


def _with_neighbours(fan: int, item: T) -> list[tuple[int, T]]:
    return [(partition() // fan, item)]


def _add_pieces(key: int, pieces: list[Any]) -> list[Any]:
    return [add_up(pieces.pop(0) for _ in range(len(pieces)))]
