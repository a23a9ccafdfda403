"""The Spark engine: it opens and scans tables, and adds columns to them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox import limits
from spark_daccox.engines.base import (
    ROW_KEY,
    Batch,
    Dataset,
    Engine,
    NewColumns,
    Output,
    Table,
    U,
    is_path,
    read_batches,
    source_table,
)
from spark_daccox.engines.machine import cap_arrow, cap_blas
from spark_daccox.engines.spark import transport
from spark_daccox.engines.spark.arrow import Narrowing, short_batches
from spark_daccox.engines.spark.cache import Cache
from spark_daccox.engines.spark.dataset import Branch, SparkDataset, partition, unpacked
from spark_daccox.engines.spark.jobs import (
    Jobs,
    ship_package,
    spark_progress,
    user_errors,
)
from spark_daccox.engines.spark.opening import as_frame, open_on_spark
from spark_daccox.errors import DataError, InputChanged
from spark_daccox.io import storage
from spark_daccox.io.cells.text import from_session
from spark_daccox.io.readers import Piece, ReadOptions, Source, open_memory
from spark_daccox.support.session import (
    is_spark_frame,
    numbered,
    numbers_of,
    plain_interrupts,
    spark_session,
)

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_TASK_BATCHES = 12  # which a task reads in turn, and which each later pass then gives to one task
_JOB_BYTES = 256 << 20  # a worker's, below which starting a job costs more than its arithmetic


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
        yield SparkEngine(
            Jobs(spark, stack.enter_context(spark_progress(spark, quiet))), staging, stack
        )


class SparkEngine(Engine):
    name = "spark"
    remakes_lost_items = True
    libraries = ("pyspark",)

    def __init__(self, jobs: Jobs, staging: str | None, stack: ExitStack) -> None:
        self.jobs, self.spark, self._stack = jobs, jobs.spark, stack
        self._cache = Cache(jobs, staging, stack)
        self._totals: dict[str, Sequence[float]] = {}
        self._has_frames = self._sorts_frames = False

    @property
    def n_workers(self) -> int:
        return self.jobs.n_workers

    def prefers_few_passes(self, n_bytes: float) -> bool:
        return self._cache.scratch is None or n_bytes < _JOB_BYTES * self.n_workers

    def open(self, table: Any, options: ReadOptions, expect: Sequence[str]) -> Table:
        with self.jobs.progress.step("opening a table"):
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
                [b for i, p in enumerate(source.pieces) for b in read_batches(i, p, columns)]
            )
        if isinstance(source, Source):
            pieces = list(source.pieces)
            # Neighbouring pieces share a task when they are small.
            rounds = 1 + source.n_bytes // (_TASK_BATCHES * limits.BATCH_BYTES * self.n_workers)
            n = min(len(pieces), rounds * self.n_workers) or 1
            numbers = self.spark.range(len(pieces), numPartitions=n)
            return SparkDataset(self._cache, [Branch(numbers, partial(_read, pieces, columns), n)])
        self._stack.enter_context(short_batches(self.spark, len(columns)))
        frame, narrowing = Narrowing.of(as_frame(self.spark, source, columns), numeric)
        self._has_frames = True
        if self._sorts_frames:
            frame = frame.selectExpr("*", "xxhash64(*) AS place").sortWithinPartitions("place")
            frame = frame.drop("place")
        return SparkDataset(
            self._cache, [Branch(frame, partial(_gather, narrowing), self.n_workers, True)]
        )

    def add_columns(self, table: Table, new: NewColumns) -> Output:
        return SparkOutput(self, table, new)

    def reliably(self, work: Callable[[], U]) -> U:
        """A lost partition of a join or an aggregate may come back in another order.

        Sorting every DataFrame would cost every fit, so the work starts again, sorted, only then.
        """
        was_sorted = self._sorts_frames
        try:
            with self._cache.scope(), short_batches(self.spark), user_errors():
                return work()
        except InputChanged:
            if was_sorted or not self._has_frames:
                raise
        self._sorts_frames = True
        return self.reliably(work)

    def expect_same(self, name: str, totals: Sequence[float]) -> None:
        before = self._totals.setdefault(name, totals)
        if len(before) != len(totals) or not np.allclose(totals, before, 1e-11, 1e-7):
            raise InputChanged()

    def _send(self, items: list[Batch]) -> Dataset[Batch]:
        frames = list(transport.to_fragments(((0, i, b) for i, b in enumerate(items)), 0))
        fragments = self.spark.createDataFrame(
            pd.concat(frames) if frames else [], transport.SCHEMA
        )
        n = max(min(len(items), self.n_workers), 1)
        fragments = fragments.repartition(n, "key").sortWithinPartitions(*transport.ORDER)
        return SparkDataset(self._cache, [Branch(fragments, unpacked, n)])


def _read(
    pieces: list[Piece], columns: list[str], frames: Iterator[pd.DataFrame]
) -> Iterator[Batch]:
    for frame in frames:
        for number in frame["id"].tolist():
            yield from read_batches(number, pieces[number], columns)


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


@dataclass(frozen=True)
class SparkOutput(Output):
    """The table's own columns stay in the JVM, as they are."""

    engine: SparkEngine

    def to_arrow(self) -> Iterator[pa.Table]:
        if isinstance(self.table.handle, Source) and self.new.combine is None:
            return super().to_arrow()
        return (batch.table for batch in self._scan(self.to_spark(in_order=True)).stream())

    def to_spark(self, in_order: bool = False) -> DataFrame:
        frame, new = self.table.handle, self.new
        if isinstance(frame, Source):
            frame = as_frame(self.engine.spark, frame, self.table.columns)
        if new.combine is None:
            return _appended(frame, new)
        keyed = numbered(frame).selectExpr(*numbers_of(frame, new.reads), *_hashes(frame, new))
        batches = self._scan(keyed.toDF(*new.reads, *ROW_KEY))
        # The result outlives this engine's caches, so nothing is kept: the work is done twice.
        answers = new.combine(batches.map(partial(_with_keys, new.compute)))
        new.check(answers)
        return _joined(frame, new, answers, in_order)

    def to_folder(self, path: str, overwrite: bool) -> None:
        frame = self.to_spark()
        with self.engine.jobs.step("writing"):
            storage.write_frame(frame, path, overwrite)

    def _scan(self, frame: DataFrame) -> Dataset[Batch]:
        return self.engine.scan(self.engine.open(frame, ReadOptions(), []), frame.columns)


def _appended(frame: DataFrame, new: NewColumns) -> DataFrame:
    from pyspark.sql import functions

    needed, compute, names = new.reads, new.compute, new.names  # the rest of `new` stays here
    rows, used = numbered(frame), numbers_of(frame, needed)
    added, types = [f"n{i}" for i in range(len(names))], dict(rows.dtypes)

    def daccox(*columns: pd.Series) -> pd.DataFrame:
        source = open_memory(pd.DataFrame(dict(zip(needed, columns, strict=True))))
        table = pa.concat_tables([t for piece in source.pieces for t in piece.read(needed)])
        return compute(table).set_axis(added, axis=1)

    pandas_udf: Any = functions.pandas_udf  # its stubs lack this form
    call = pandas_udf(daccox, ", ".join(f"{name} double" for name in added))
    # pandas would turn a long that has nulls into a float, and lose an id's last digits.
    casts = {"bigint": "string"} if len(used) < 32 else {}
    casts["timestamp"] = "timestamp_ntz"  # pyspark cannot read session zones such as PST
    inputs = [f"cast({c} AS {casts[types[c]]})" if types[c] in casts else c for c in used]
    result = rows.withColumn("added", call(*map(functions.expr, inputs)))
    return result.selectExpr(*rows.columns, *(f"added.{name}" for name in added)).toDF(
        *frame.columns, *names
    )


def _with_keys(compute: Callable[[pa.Table], pd.DataFrame], batch: Batch) -> pd.DataFrame:
    return compute(batch.table).assign(**{name: batch.table[name].to_numpy() for name in ROW_KEY})


def _joined(
    frame: DataFrame, new: NewColumns, answers: Dataset[pd.DataFrame], in_order: bool
) -> DataFrame:
    """Rows with equal content have equal keys, and equal answers."""
    names = new.names
    added = [f"n{i}" for i in range(len(names))]
    fields = [("h0", pa.int64()), ("h1", pa.int64()), *((name, pa.float64()) for name in added)]
    schema = pa.schema(fields)

    def as_table(rows: pd.DataFrame) -> pa.Table:
        cells = [pa.array(rows[name].to_numpy(), from_pandas=True) for name in (*ROW_KEY, *names)]
        return pa.table(cells, names=schema.names)

    tables = answers.map(as_table)
    assert isinstance(tables, SparkDataset)
    found = tables.to_frame(schema).dropDuplicates(["h0", "h1"])
    own, hashes = numbered(frame), _hashes(frame, new)
    rows = own.selectExpr("*", *hashes, "monotonically_increasing_id() AS place")
    result = rows.join(found.selectExpr("*", "true AS found"), ["h0", "h1"], "left")
    result = result.orderBy("place") if in_order else result
    checked = [f"if(found, {name}, raise_error('{InputChanged()}'))" for name in added]
    return result.selectExpr(*own.columns, *checked).toDF(*frame.columns, *names)


def _hashes(frame: DataFrame, new: NewColumns) -> list[str]:
    """A row's key is made of its content: a DataFrame need not give the same order twice.

    Amounts count to single precision, as an aggregate's last digits follow the rows' order.
    """
    types = dict(frame.dtypes)
    columns = [
        f"cast({c} AS float)" if name in new.amounts and types[name] == "double" else c
        for name, c in zip(new.reads, numbers_of(frame, new.reads), strict=True)
    ]
    cells = ", ".join(f"isnull({c}), {c}" for c in columns)  # xxhash64 skips nulls
    return [f"xxhash64({i}, {cells}) AS h{i}" for i in range(2)]
