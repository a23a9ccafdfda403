"""Open a path for the Spark engine: the workers read it themselves when they can."""

from __future__ import annotations

import dataclasses
import os
import pickle
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from spark_daccox.engines.base import from_bytes, to_bytes
from spark_daccox.engines.spark import files as spark_files
from spark_daccox.engines.spark.arrow import map_rows
from spark_daccox.engines.spark.jobs import ship_package
from spark_daccox.errors import DataError
from spark_daccox.io.readers import NeedsSpark, Piece, ReadOptions, Source, open_path
from spark_daccox.io.readers.source import check_distinct
from spark_daccox.io.storage import paths
from spark_daccox.io.storage.paths import Hadoop, file_uri
from spark_daccox.support.session import numbered, numbers_of

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


MAX_SENT_BYTES = 64 << 20  # of a table that only the driver can read
_PROBES = 8
_DEFAULTS = ReadOptions()


def open_on_spark(
    spark: SparkSession, path: str, options: ReadOptions = _DEFAULTS, expect: Sequence[str] = ()
) -> Source | DataFrame:
    """A Source if the workers or the driver can read it without Spark, or else a DataFrame."""
    path = os.fspath(path)
    ship_package(spark)

    uri = paths.on_default_file_system(spark, path) or (_has_own_store(spark, path) and path)
    if uri and (frame := spark_files.read(spark, uri, options, expect)) is not None:
        return frame
    if uri == path:
        raise DataError(f"There is no file, folder or table at {path}. Check the path.")

    try:
        source = open_path(path, options, expect, spark)
    except NeedsSpark as reason:
        return _left_to_spark(spark, path, options, expect, reason)
    if source.on_driver or paths.is_local_master(spark) or _workers_can_read(spark, source):
        return source

    # Spark may have credentials that pyarrow lacks, and a Connect server has its own disk.
    elsewhere = paths.is_connect(spark) or paths.disk_path(path) is None
    if elsewhere and spark_files.can_open(spark, path):
        frame = spark_files.read(spark, path, options, expect)
        if frame is not None:
            return frame
    return _sent_from_driver(source, path)


def as_frame(spark: SparkSession, table: Source | DataFrame, columns: Sequence[str]) -> DataFrame:
    """These columns, under their own names. Run actions on it inside `user_errors`."""
    columns = list(columns)
    if not isinstance(table, Source):
        wanted = set(columns)
        check_distinct([name for name in table.columns if name in wanted], "The DataFrame")
        return numbered(table).selectExpr(*numbers_of(table, columns)).toDF(*columns)

    ship_package(spark)
    pieces = list(table.pieces)
    if table.on_driver:
        tables = (part for piece in pieces for part in piece.read(columns))
        pieces = [_SentPiece(to_bytes(part)) for part in tables]

    def read(number: int) -> Iterator[pa.Table]:
        return pieces[number].read(columns)

    numbers = spark.range(len(pieces), numPartitions=max(len(pieces), 1))
    schema = pa.schema([table.schema.field(name) for name in columns])
    return map_rows(numbers, read, schema, table.decimal)


def _has_own_store(spark: SparkSession, path: str) -> bool:
    """Spark's s3:// may be another service than pyarrow's, with buckets of the same names."""
    if not path.startswith("s3://") or paths.is_connect(spark):
        return False
    try:
        settings = Hadoop(spark, path).settings
    except OSError:
        return False
    keys = ("fs.s3", "fs.s3a", f"fs.s3a.bucket.{path.split('/')[2]}")
    endpoints = filter(None, (settings.get(f"{key}.endpoint") for key in keys))
    return any("amazonaws.com" not in endpoint for endpoint in endpoints)


def _left_to_spark(
    spark: SparkSession, path: str, options: ReadOptions, expect: Sequence[str], reason: NeedsSpark
) -> Source | DataFrame:
    # Classic Spark's JVM has its own working directory, and does not know "~".
    local = paths.disk_path(path)
    as_given = local is None or paths.is_connect(spark) or path.startswith(paths.VOLUMES)
    try:
        frame = spark_files.read(
            spark, path if as_given else file_uri(local or ""), options, expect
        )
    except DataError as error:
        if not path.startswith(paths.BUCKETS):
            raise
        raise DataError(f"{reason} {error}") from None  # either may be the one to mend
    frame = spark_files.catalog_table(spark, path) if frame is None else frame
    if frame is None:
        raise DataError(f"There is no file, folder or table at {path}. Check the path.") from None
    return frame


def _workers_can_read(spark: SparkSession, source: Source) -> bool:
    if not source.pieces:
        return True
    piece, column = source.pieces[-1], source.schema.names[:1]
    sealed = pickle.dumps(piece)  # HDFS connects as it is unpickled, which must be in the guard

    def probe(_: int) -> Iterator[pa.Table]:
        try:
            next(pickle.loads(sealed).read(column), None)
        except (OSError, ValueError, ImportError, pa.ArrowException):
            yield pa.table({"failed": [True]})

    count = _PROBES if paths.is_connect(spark) else spark.sparkContext.defaultParallelism
    count = min(max(count, 2), _PROBES)
    tasks = spark.range(count, numPartitions=count)
    if not map_rows(tasks, probe, pa.schema([("failed", pa.bool_())])).collect():
        return True
    next(piece.read(column), None)  # If the fault is the file's, this says so.
    return False


@dataclasses.dataclass(frozen=True)
class _SentPiece:
    stream: bytes

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        yield from_bytes(self.stream).select(list(columns))


def _sent_from_driver(source: Source, path: str) -> Source:
    pieces: list[Piece] = []
    size = 0
    for piece in source.pieces:
        for table in piece.read(source.schema.names):
            size += table.nbytes
            if size > MAX_SENT_BYTES:
                raise DataError(
                    f"Spark's executors cannot read {path}, and it is too large to send from the "
                    f"driver (over {MAX_SENT_BYTES >> 20} MB). Put it on storage that the whole "
                    "cluster shares, or use --engine local."
                )
            pieces.append(_SentPiece(to_bytes(table)))
    return dataclasses.replace(source, pieces=pieces)
