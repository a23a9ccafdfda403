"""Add computed columns to a DataFrame, leaving its own columns in the JVM, as they are."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from spark_daccox.engines.base import TICKET, Batch, Dataset, Engine, NewColumns, Output, Table
from spark_daccox.engines.spark.dataset import SparkDataset
from spark_daccox.engines.spark.opening import as_frame
from spark_daccox.engines.tables import as_pandas, with_computed
from spark_daccox.errors import InputChanged
from spark_daccox.io import storage
from spark_daccox.io.readers import ReadOptions, Source, open_memory
from spark_daccox.support.session import numbered, numbers_of

if TYPE_CHECKING:  # annotations are not postponed here, because pandas_udf reads them
    from pyspark.sql import DataFrame, SparkSession


@dataclass(frozen=True)
class SparkOutput(Output):
    engine: Engine
    spark: "SparkSession"
    job: Callable[[str], AbstractContextManager[object]]  # names the Spark jobs started within
    table: Table
    new: NewColumns

    def to_arrow(self) -> Iterator[pa.Table]:
        if isinstance(self.table.handle, Source) and self.new.combine is None:
            batches = self.engine.scan(self.table, self.table.columns)
            yield from batches.map(partial(with_computed, self.new.compute)).stream()
        else:
            yield from (batch.table for batch in self._scan(self.to_spark(in_order=True)).stream())

    def to_pandas(self, given: object) -> pd.DataFrame:
        return as_pandas(self.to_arrow(), self.table, given)

    def to_spark(self, in_order: bool = False) -> "DataFrame":
        frame, new = self.table.handle, self.new
        if isinstance(frame, Source):
            frame = as_frame(self.spark, frame, self.table.columns)
        if new.combine is None:
            return _appended(frame, new)
        ticketed = numbered(frame).selectExpr(*numbers_of(frame, new.reads), *_hashes(frame, new))
        batches = self._scan(ticketed.toDF(*new.reads, *TICKET))
        # The result outlives this engine's caches, so nothing is kept: the work is done twice.
        answers = new.combine(batches.map(partial(_ticketed, new.compute)))
        new.check(answers)
        return _joined(frame, new, answers, in_order)

    def to_folder(self, path: str, overwrite: bool) -> None:
        frame = self.to_spark()
        with self.job("writing"):
            storage.write_frame(frame, path, overwrite)

    def _scan(self, frame: "DataFrame") -> Dataset[Batch]:
        return self.engine.scan(self.engine.open(frame, ReadOptions(), []), frame.columns)


def _appended(frame: "DataFrame", new: NewColumns) -> "DataFrame":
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


def _ticketed(compute: Callable[[pa.Table], pd.DataFrame], batch: Batch) -> pd.DataFrame:
    return compute(batch.table).assign(**{name: batch.table[name].to_numpy() for name in TICKET})


def _joined(
    frame: "DataFrame", new: NewColumns, answers: Dataset[pd.DataFrame], in_order: bool
) -> "DataFrame":
    """Rows with equal content have equal tickets, and equal answers."""
    names = new.names
    added = [f"n{i}" for i in range(len(names))]
    schema = ", ".join(["h0 long", "h1 long", *(f"{name} double" for name in added)])

    def renamed(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[[*TICKET, *names]].set_axis(["h0", "h1", *added], axis=1)

    answers = answers.map(renamed)
    assert isinstance(answers, SparkDataset)
    found = answers.to_frame(schema).dropDuplicates(["h0", "h1"])
    own, hashes = numbered(frame), _hashes(frame, new)
    rows = own.selectExpr("*", *hashes, "monotonically_increasing_id() AS place")
    result = rows.join(found.selectExpr("*", "true AS found"), ["h0", "h1"], "left")
    result = result.orderBy("place") if in_order else result
    checked = [f"if(found, {name}, raise_error('{InputChanged()}'))" for name in added]
    return result.selectExpr(*own.columns, *checked).toDF(*frame.columns, *names)


def _hashes(frame: "DataFrame", new: NewColumns) -> list[str]:
    """A row's ticket is made of its content: a DataFrame need not give the same order twice.

    Amounts count to single precision, as an aggregate's last digits follow the rows' order.
    """
    types = dict(frame.dtypes)
    columns = [
        f"cast({c} AS float)" if name in new.amounts and types[name] == "double" else c
        for name, c in zip(new.reads, numbers_of(frame, new.reads), strict=True)
    ]
    cells = ", ".join(f"isnull({c}), {c}" for c in columns)  # xxhash64 skips nulls
    return [f"xxhash64({i}, {cells}) AS h{i}" for i in range(2)]
