"""Arrow tables into a DataFrame, and a wide DataFrame's columns out of one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox.errors import DataError
from spark_daccox.support.session import attempt, numbered

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_JVM_BATCH_ROWS = 65_536


def map_rows(
    tasks: DataFrame,
    produce: Callable[..., Iterable[pa.Table]],
    schema: pa.Schema,
    decimal: str | None = None,
) -> DataFrame:
    """As `map_batches`, calling `produce(*row)` for each row of `tasks`."""

    def tables(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
        for batch in batches:
            for row in zip(*batch.columns, strict=True):
                yield from produce(*(cell.as_py() for cell in row))

    return map_batches(tasks, tables, schema, decimal)


def map_batches(
    frame: DataFrame,
    tables: Callable[[Iterator[pa.RecordBatch]], Iterable[pa.Table]],
    schema: pa.Schema,
    decimal: str | None = None,
) -> DataFrame:
    """The rows of the tables, with the columns of `schema`, that come of each partition.

    `decimal`, the decimal mark that a text file's dialect implies, becomes column metadata.
    """
    from pyspark.sql.pandas.types import from_arrow_type
    from pyspark.sql.types import StructField, StructType

    plain = pa.schema([(f"c{i}", _plain(field.type)) for i, field in enumerate(schema)])
    fields = []
    for field, original in zip(plain, schema, strict=True):
        try:
            kind = from_arrow_type(field.type, prefer_timestamp_ntz=True)
        except TypeError:
            raise DataError(
                f"Column {original.name!r} has the type {original.type}, which Spark lacks. "
                "Convert or drop it, or use --engine local."
            ) from None
        fields.append(StructField(field.name, kind, True, {"decimal": decimal} if decimal else {}))

    def daccox(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for table in tables(iter(batches)):
            columns = list(map(_cast, table.columns, plain.types))
            yield from pa.table(columns, schema=plain).to_batches(_JVM_BATCH_ROWS)

    return frame.mapInArrow(daccox, StructType(fields)).toDF(*schema.names)


def _plain(kind: pa.DataType) -> pa.DataType:
    """The nearest type that every supported Spark takes from Arrow."""
    types = pa.types
    if types.is_dictionary(kind):
        return _plain(kind.value_type)
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return pa.list_(_plain(kind.value_type))
    if types.is_null(kind) or types.is_large_string(kind) or str(kind) == "string_view":
        return pa.string()
    if types.is_large_binary(kind) or types.is_fixed_size_binary(kind):
        return pa.binary()
    if types.is_uint64(kind):
        return pa.decimal128(20, 0)
    if types.is_unsigned_integer(kind):
        return pa.int64()
    if types.is_decimal(kind) and kind.precision <= 38:
        return pa.decimal128(kind.precision, kind.scale)
    if types.is_float16(kind) or types.is_decimal(kind):
        return pa.float64()
    if types.is_date(kind):
        return pa.date32()
    if types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz)
    if types.is_duration(kind):
        return pa.duration("us")
    return pa.string() if types.is_time(kind) else kind


def _cast(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    if column.type == kind:
        return column
    return column.cast(kind, safe=not pa.types.is_temporal(kind))  # Spark has no nanoseconds.


_FEWEST = 32  # columns, below which an array does not pay
_SAMPLE_ROWS = 200
_TILE_ROWS = 64  # turned at once, within the processor's cache
_BYTES = ("boolean", "tinyint")
_WHOLE = ("smallint", "int", "bigint")
_FLOATS = ("float", "double")
_MANY = 100  # columns, beyond which Spark copies Parquet's batches row by row
# Batches that fit the processor's cache move twice as fast. Spark 3.5 has no limit in bytes.
_SMALL_BATCHES = {"spark.sql.execution.arrow.maxBytesPerBatch": str(2 << 20)}
_SHORT_BATCHES = {"spark.sql.parquet.columnarReaderBatchSize": "200"}


@contextmanager
def short_batches(spark: SparkSession, n_columns: int = 0) -> Iterator[None]:
    """For the time being, and only where the user has set nothing."""
    from pyspark.errors import PySparkException

    with ExitStack() as stack:
        for key, value in (_SHORT_BATCHES if n_columns > _MANY else _SMALL_BATCHES).items():
            with suppress(PySparkException):  # serverless Spark hides the settings
                if spark.conf.get(key, None) is None:
                    stack.callback(attempt, spark.conf.unset, key)
                    spark.conf.set(key, value)
        yield


@dataclass(frozen=True)
class Narrowing:
    """Moves a wide DataFrame's 0/1 columns to Python as one array of bytes for each row.

    Spark pays for every column that it sends, and for every operator that it plans and compiles. An
    array is one of each, and so is quicker than packing the cells into bits.
    """

    names: list[str]
    small: list[int]  # the columns whose type fits a byte
    guessed: list[int]  # wider ones that look like 0/1. Where one is not, the row spills them all.

    @staticmethod
    def of(frame: DataFrame, numeric: Sequence[str]) -> tuple[DataFrame, Narrowing]:
        names, wanted = frame.columns, set(numeric)
        types = {at: kind for at, (name, kind) in enumerate(frame.dtypes) if name in wanted}
        frame = numbered(frame)
        small = [at for at, kind in types.items() if kind in _BYTES]
        small = small if len(small) >= _FEWEST else []
        guessed = _look_binary(frame, types)
        narrowing = Narrowing(names, small, guessed)
        columns = [f"c{at}" for at in narrowing.plain]
        if small:
            columns.append(f"{_array(small, types, 'tinyint')} AS small")
        if guessed:
            whole = [f"c{at}" for at in guessed if types[at] in _WHOLE]
            checks = [f"{_joined(whole, '|')} IN (0, 1)"] if whole else []
            checks += [f"c{at} IN (0, 1)" for at in guessed if types[at] in _FLOATS]
            fits = _joined(checks, "AND")
            octets, spill = (_array(guessed, types, kind) for kind in ("tinyint", "double"))
            # Empty, not NULL: Spark 4 takes quadratic time to send a run of null lists.
            columns.append(
                f"if({fits}, named_struct('octets', {octets}, 'spill', array()), "
                f"named_struct('octets', array(), 'spill', {spill})) AS guessed"
            )
        return frame.selectExpr(*columns), narrowing

    @property
    def plain(self) -> list[int]:
        return sorted(set(range(len(self.names))) - {*self.small, *self.guessed})

    def widen(self, table: pa.Table) -> pa.Table:
        columns = {at: table[f"c{at}"] for at in self.plain}
        if self.small:
            cells = _by_column(table["small"], len(self.small))
            columns.update(zip(self.small, map(pa.array, cells), strict=True))
        if self.guessed:
            octets, spill = table["guessed"].flatten()
            cells = _by_column(octets, len(self.guessed))
            if (spilt := pc.list_value_length(spill).to_numpy() > 0).any():
                fitting, cells = cells, np.empty((len(cells), len(table)))
                cells[:, ~spilt], cells[:, spilt] = fitting, _by_column(spill, len(cells))
            columns.update(zip(self.guessed, map(pa.array, cells), strict=True))
        return pa.table([columns[at] for at in range(len(self.names))], names=self.names)


def _look_binary(frame: DataFrame, types: dict[int, str]) -> list[int]:
    """Only a guess, from covariates alone: the spill keeps the result exact."""
    able = [at for at, kind in types.items() if kind in _WHOLE + _FLOATS]
    if len(able) >= _FEWEST:
        rows = frame.selectExpr(f"{_array(able, types, 'double')} AS cells").take(_SAMPLE_ROWS)
        cells = zip(able, zip(*(row.cells for row in rows), strict=True), strict=False)
        able = [at for at, seen in cells if set(seen) <= {0, 1}]
    return able if len(able) >= _FEWEST else []


def _array(columns: list[int], types: dict[int, str], kind: str) -> str:
    cells = (f"c{at}" if types[at] == kind else f"cast(c{at} AS {kind})" for at in columns)
    return f"array({', '.join(cells)})"


def _joined(terms: list[str], operator: str) -> str:
    """A balanced tree: Spark's planner is slow on deep ones."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return f"({_joined(terms[:half], operator)} {operator} {_joined(terms[half:], operator)})"


def _by_column(lists: pa.ChunkedArray, width: int) -> np.ndarray:
    """(width, rows) from the lists that are not empty. A null makes all the cells floats."""
    parts = [pc.list_flatten(chunk) for chunk in lists.chunks]
    if pa.types.is_int8(lists.type.value_type) and any(part.null_count for part in parts):
        parts = [part.cast(pa.float32()) for part in parts]
    by_row = [part.to_numpy(zero_copy_only=False).reshape(-1, width) for part in parts]
    cells = np.empty((width, sum(map(len, by_row))), by_row[0].dtype)
    done = 0
    for rows in by_row:
        for first in range(0, len(rows), _TILE_ROWS):
            tile = rows[first : first + _TILE_ROWS]
            cells[:, done : done + len(tile)] = tile.T
            done += len(tile)
    return cells
