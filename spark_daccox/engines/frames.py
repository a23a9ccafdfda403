"""For work that goes on in Spark SQL: a session's engine, and ways to and from DataFrames."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

import pyarrow as pa

from spark_daccox.engines.base import Dataset, Engine, Table
from spark_daccox.engines.spark.dataset import SparkDataset
from spark_daccox.engines.spark.engine import SparkEngine, spark_engine
from spark_daccox.engines.spark.jobs import named_jobs
from spark_daccox.engines.spark.opening import as_frame
from spark_daccox.io.readers import Source, open_memory

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


@contextmanager
def session_engine(spark: SparkSession, name: str, quiet: bool) -> Iterator[Engine]:
    """The engine on this session. SQL jobs started meanwhile have the name, and end on Ctrl-C."""
    with spark_engine(spark.range(0), quiet=quiet) as engine, named_jobs(spark, name):
        yield engine


def step(engine: Engine, name: str) -> AbstractContextManager[None]:
    """Show the progress of the SQL jobs started meanwhile."""
    assert isinstance(engine, SparkEngine)
    return engine.jobs.step(name)


def to_frame(tables: Dataset[pa.Table], schema: pa.Schema) -> DataFrame:
    """A lazy DataFrame. It outlives the engine, unless the tables come from a kept dataset."""
    assert isinstance(tables, SparkDataset)
    return tables.to_frame(schema)


def small_frame(spark: SparkSession, rows: pa.Table) -> DataFrame:
    return as_frame(spark, open_memory(rows), rows.column_names)


def collect(engine: Engine, table: Table, name: str) -> pa.Table | None:
    """The whole of a small table, or None if it has no rows."""
    if isinstance(table.handle, Source):  # the driver can read it, which saves a job
        parts = [part for piece in table.handle.pieces for part in piece.read(table.columns)]
    else:
        parts = engine.scan(table, table.columns).total(lambda batch: [batch.table], name) or []
    return pa.concat_tables(parts) if sum(map(len, parts)) else None
