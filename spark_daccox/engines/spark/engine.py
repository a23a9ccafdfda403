"""The Spark engine: opens tables, and owns the caches, broadcasts and jobs of one piece of work."""

from __future__ import annotations

import os
import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox import limits
from spark_daccox.cached import cached_property
from spark_daccox.engines.base import Batch, Dataset, Engine, NewColumns, Output, Table, U
from spark_daccox.engines.spark import scratch, transport
from spark_daccox.engines.spark.arrow import to_bytes
from spark_daccox.engines.spark.dataset import Branch, SparkDataset, partition
from spark_daccox.engines.spark.jobs import TaskCounter, named_jobs, new_tag, spark_progress
from spark_daccox.engines.spark.narrow import Narrowing, short_batches
from spark_daccox.engines.spark.opening import as_frame, open_on_spark, user_errors
from spark_daccox.engines.spark.output import SparkOutput
from spark_daccox.engines.spark.shipping import ship_package
from spark_daccox.engines.tables import batches, is_path, source_table
from spark_daccox.engines.threads import cap_arrow, cap_blas
from spark_daccox.errors import DataError, InputChanged, warn
from spark_daccox.io import storage
from spark_daccox.io.cells.text import from_session
from spark_daccox.io.readers import Piece, ReadOptions, Source, open_memory
from spark_daccox.io.storage.paths import first_line, is_connect, literal
from spark_daccox.support.progress import Progress
from spark_daccox.support.session import (
    attempt,
    insist,
    is_spark_frame,
    plain_interrupts,
    spark_session,
    uncache,
)

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_CONNECT_WORKERS = 64  # Connect does not tell how many cores there are
_JOB_BYTES = 256 << 20  # a worker's, below which starting a job costs more than its arithmetic
_STAGED = {"parquet.enable.dictionary": "false", "parquet.block.size": str(16 << 20)}


@contextmanager
def spark_engine(
    table: Any = None, staging: str | None = None, quiet: bool = False, threads: int | None = None
) -> Iterator[SparkEngine]:
    """On the table's own session, if it has one. All that was held is released on the way out."""
    with ExitStack() as stack:
        spark = table.sparkSession if is_spark_frame(table) else None
        spark = spark or stack.enter_context(spark_session())
        stack.enter_context(plain_interrupts())
        ship_package(spark)
        stack.enter_context(user_errors())
        stack.enter_context(cap_blas(threads))
        stack.enter_context(cap_arrow(threads))
        yield SparkEngine(spark, staging, stack, stack.enter_context(spark_progress(spark, quiet)))


@dataclass
class Kept:
    frame: DataFrame
    free: Callable[[], object] | None
    what: str = "Spark's cache of the rows"

    def release(self) -> None:
        free, self.free = self.free, None
        if free is not None:
            _release(free, self.what)


def _release(free: Callable[[], object], what: str) -> None:
    try:
        insist(free)
    except Exception as error:  # must not hide the error that ended the work
        warn(f"{what} could not be removed: {first_line(error)}.")


def _uncache(fragments: DataFrame, folder: str | None) -> None:
    uncache(fragments)
    if folder is not None:
        scratch.remove(folder)


def _with_rows(path: str) -> str:
    return f"{path}, which may hold patients' rows,"


def _removable(frame: DataFrame, path: str) -> Kept:
    return Kept(frame, partial(storage.remove, path), _with_rows(path))


class SparkEngine(Engine):
    name = "spark"
    remakes_lost_items = True
    libraries = ("pyspark",)

    def __init__(
        self, spark: SparkSession, staging: str | None, stack: ExitStack, progress: Progress
    ) -> None:
        self.spark, self._staging, self._stack = spark, staging, stack
        self._context = None if is_connect(spark) else spark.sparkContext
        self._progress = progress
        self._kept: list[Kept] = []
        self._totals: dict[str, Sequence[float]] = {}
        self._has_frames = self._sorts_frames = False
        self._scratch: str | None = None

    @property
    def n_workers(self) -> int:
        return self._context.defaultParallelism if self._context else _CONNECT_WORKERS

    def prefers_few_passes(self, n_bytes: float) -> bool:
        return self._scratch is None or n_bytes < _JOB_BYTES * self.n_workers

    def open(self, table: Any, options: ReadOptions, expect: Sequence[str]) -> Table:
        with self._progress.step("opening a table"):
            if is_path(table):
                table = open_on_spark(self.spark, os.fspath(table), options, expect)
            elif not is_spark_frame(table):
                table = open_memory(table)
        if isinstance(table, Source):
            return source_table(table)
        if table.isStreaming:
            raise DataError("A streaming DataFrame has no end. Write it to a table, and use that.")
        fields = table.schema.fields
        text = frozenset(f.name for f in fields if f.dataType.typeName() == "string")
        hint = next((f.metadata["decimal"] for f in fields if "decimal" in f.metadata), None)
        return Table(table, [field.name for field in fields], text, hint)

    def scan(
        self, table: Table, columns: Sequence[str], numeric: Sequence[str] = ()
    ) -> Dataset[Batch]:
        source, columns = table.handle, list(columns)
        if isinstance(source, Source) and source.on_driver:
            return self._send(
                [b for i, p in enumerate(source.pieces) for b in batches(i, p, columns)]
            )
        if isinstance(source, Source):
            pieces = list(source.pieces)
            # Neighbouring pieces share a task when they are small.
            rounds = 1 + source.n_bytes // (4 * limits.BATCH_BYTES * self.n_workers)
            n = min(len(pieces), rounds * self.n_workers) or 1
            numbers = self.spark.range(len(pieces), numPartitions=n)
            return SparkDataset(self, [Branch(numbers, partial(_read, pieces, columns), n)])
        self._stack.enter_context(short_batches(self.spark, len(columns)))
        frame, narrowing = Narrowing.of(as_frame(self.spark, source, columns), numeric)
        self._has_frames = True
        if self._sorts_frames:
            frame = frame.selectExpr("*", "xxhash64(*) AS place").sortWithinPartitions("place")
            frame = frame.drop("place")
        return SparkDataset(
            self, [Branch(frame, partial(_gather, narrowing), self.n_workers, True)]
        )

    def add_columns(self, table: Table, new: NewColumns) -> Output:
        return SparkOutput(self, self.spark, self.job, table, new)

    def reliably(self, work: Callable[[], U]) -> U:
        """A lost partition of a join or an aggregate may come back in another order.

        Sorting every DataFrame would cost every fit, so the work starts again, sorted, only then.
        """
        self._open_scratch()
        try:
            with user_errors():
                return work()
        except InputChanged:
            if not self._has_frames:
                raise
        for kept in reversed(self._kept):
            kept.release()
        self._sorts_frames = True
        return work()

    def _open_scratch(self) -> None:
        """Only for such work, since a prediction's DataFrame outlives the engine."""
        if self._context is not None and self._staging is None and self._scratch is None:
            self._scratch = scratch.new_folder(self._context)
            if self._scratch is not None:
                free = partial(scratch.remove, self._scratch)
                self._stack.callback(_release, free, _with_rows(self._scratch))

    def scratch_folder(self) -> str | None:
        return self._scratch and os.path.join(self._scratch, uuid.uuid4().hex)

    def expect_same(self, name: str, totals: Sequence[float]) -> None:
        before = self._totals.setdefault(name, totals)
        if len(before) != len(totals) or not np.allclose(totals, before, 1e-11, 1e-7):
            raise InputChanged()

    def _send(self, items: list[Batch]) -> Dataset[Batch]:
        # IPC, because a pickled slice of an Arrow table drags its whole parent along.
        pairs = ((0, i, (b.origin, to_bytes(b.table))) for i, b in enumerate(items))
        frames = list(transport.to_fragments(pairs, 0))
        fragments = self.spark.createDataFrame(
            pd.concat(frames) if frames else [], transport.SCHEMA
        )
        n = max(min(len(items), self.n_workers), 1)
        fragments = fragments.repartition(n, "key").sortWithinPartitions(*transport.ORDER)
        return SparkDataset(self, [Branch(fragments, _received, n)])

    def hold(self, fragments: DataFrame, n_partitions: int, folder: str | None) -> Kept:
        """Cache the fragments or, where caching is not allowed, write them to the staging path."""
        from pyspark.errors import PySparkException

        if self._staging is not None:
            self._kept.append(self._stage(fragments, n_partitions))
            return self._kept[-1]
        try:
            kept = Kept(fragments.persist(), partial(_uncache, fragments, folder))
        except PySparkException as error:
            raise DataError(
                "This Spark session does not allow caching. Give --staging PATH, a folder that "
                "the whole cluster can write to (on Databricks, one under /Volumes). "
                f"Spark said: {first_line(error)}."
            ) from None
        self._stack.callback(kept.release)
        self._kept.append(kept)
        return kept

    @cached_property
    def _staging_folder(self) -> str:
        """This run's own folder, made before any row is read."""
        from py4j.protocol import Py4JJavaError
        from pyspark.errors import PySparkException

        assert self._staging is not None
        folder = f"{os.path.expanduser(self._staging).rstrip('/')}/daccox-{uuid.uuid4().hex}"
        nothing = self.spark.range(0, numPartitions=1)
        made = _removable(nothing, folder)
        self._stack.callback(made.release)
        try:
            with self.job("checking the staging path"):
                nothing.write.parquet(folder)
        except (Py4JJavaError, PySparkException) as error:
            made.free = partial(attempt, storage.remove, folder)  # it holds no rows
            raise DataError(
                f"Spark cannot write to --staging {self._staging}: {first_line(error)}. "
                "Give a folder that the whole cluster can write to."
            ) from None
        return folder

    def _stage(self, fragments: DataFrame, n_partitions: int) -> Kept:
        from pyspark import __version__ as version
        from pyspark.sql import Observation, functions

        path, written = f"{self._staging_folder}/{uuid.uuid4().hex}", Observation()
        kept = _removable(fragments, path)
        can_count = self._context is not None or not version.startswith("3.")  # Connect 3 cannot
        if can_count:
            fragments = fragments.observe(
                written, functions.count(functions.lit(1)).alias("fragments")
            )
        with self.job("staging"):
            fragments.write.options(**_STAGED).parquet(path)
            staged = self.spark.read.schema(transport.SCHEMA).parquet(literal(path))
            # Executors with disks of their own write there, and Spark reports success all the same.
            if can_count and staged.count() < written.get.get("fragments", 0):
                raise DataError(
                    f"Spark's executors do not share --staging {self._staging}, so rows would be "
                    "lost. Give a folder on storage that the whole cluster shares."
                )
        # Files are split anywhere, so an object's fragments must be brought together again.
        kept.frame = staged.repartition(n_partitions, "route").sortWithinPartitions(
            *transport.ORDER
        )
        return kept

    @contextmanager
    def broadcast(self, function: U) -> Iterator[Callable[[], U]]:
        """A way for executors to fetch the function, which carries β. Connect has no broadcasts."""
        if self._context is None:
            yield lambda: function
            return
        from pyspark import cloudpickle

        shared = self._context.broadcast(cloudpickle.dumps(function))
        try:
            yield lambda: pickle.loads(shared.value)
        finally:
            attempt(shared.destroy)

    @contextmanager
    def job(self, name: str) -> Iterator[None]:
        """A step of the work. Connect has no status tracker, so there it shows only the time."""
        tag = new_tag()
        counter = TaskCounter(self._context, tag) if self._context else None
        with self._progress.step(name, counter), named_jobs(self.spark, name, tag):
            yield


def _received(frames: Iterator[pd.DataFrame]) -> Iterator[Batch]:
    for _, (origin, data) in transport.from_fragments(frames):
        yield Batch(origin, pa.ipc.open_stream(data).read_all())


def _read(
    pieces: list[Piece], columns: list[str], frames: Iterator[pd.DataFrame]
) -> Iterator[Batch]:
    for frame in frames:
        for number in frame["id"].tolist():
            yield from batches(number, pieces[number], columns)


def _gather(narrowing: Narrowing, arriving: Iterator[pa.RecordBatch]) -> Iterator[Batch]:
    """Spark's batches are small, and each costs a little for every column and every subset."""

    def joined(small: list[pa.RecordBatch]) -> pa.Table:
        return narrowing.widen(from_session(pa.Table.from_batches(small)))

    waiting: list[pa.RecordBatch] = []
    rows = size = place = 0
    for batch in arriving:
        waiting.append(batch)
        rows += batch.num_rows
        size += batch.nbytes
        if rows >= limits.BATCH_ROWS or size >= limits.BATCH_BYTES:
            yield Batch((partition(), place), joined(waiting))
            waiting, rows, size, place = [], 0, 0, place + 1
    if rows:
        yield Batch((partition(), place), joined(waiting))
