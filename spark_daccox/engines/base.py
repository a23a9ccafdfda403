"""What an engine does: map over items, regroup them by a key, keep them, and add results."""

from __future__ import annotations

import itertools
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeGuard, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from spark_daccox.io import cells, storage
from spark_daccox.io.cells.text import matches
from spark_daccox.io.compact import CompactTable
from spark_daccox.io.readers import Piece, ReadOptions, Source

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

T = TypeVar("T")
U = TypeVar("U")

TASK_BYTES = 136 << 20  # of regrouped items, which a task holds all at once

Origin = tuple[int, int]  # a batch's partition and its place there: sorted, they give row order
ROW_KEY = ["row_key_a", "row_key_b"]  # two columns that say which row of a table a result is for


@dataclass(frozen=True)
class Batch:
    origin: Origin
    cells: pa.Table | CompactTable

    @cached_property
    def table(self) -> pa.Table:
        return self.cells.to_arrow() if isinstance(self.cells, CompactTable) else self.cells


@dataclass(frozen=True)
class Table:
    """An opened input."""

    handle: Any  # a Source, or a Spark DataFrame
    columns: list[str]
    text: frozenset[str]  # the columns whose type is text
    decimal: str | None = None


class Dataset(ABC, Generic[T]):
    """Items spread over workers. Functions given to it must pickle."""

    @abstractmethod
    def flat_map(self, function: Callable[[T], Iterable[U]]) -> Dataset[U]: ...

    @abstractmethod
    def union(self, other: Dataset[Any]) -> Dataset[Any]: ...

    @abstractmethod
    def regroup(
        self: Dataset[tuple[int, Any]],
        build: Callable[[int, list[Any]], Iterable[U]],
        n_keys: int,
        n_bytes: float,
        likely_share: float = 1.0,
    ) -> Dataset[U]:
        """From (key, piece) pairs, `build(key, pieces)` for each key, pieces in a fixed order.

        Use the result once, or keep it.
        If `n_bytes` is only a bound, `likely_share` of it is what must fit in memory.
        """

    @abstractmethod
    def keep(self) -> Dataset[T]:
        """Hold the items for repeated use, until released or until the engine closes."""

    def keep_with_total(self, function: Callable[[T], Any], name: str) -> tuple[Dataset[T], Any]:
        """As `keep` and then `total`, in one visit to the items."""
        kept = self.keep()
        return kept, kept.total(function, name)

    @abstractmethod
    def release(self) -> None: ...

    def release_as_used(self) -> None:
        """Say that the next use is the last, so that each item may go once it has served."""

    @abstractmethod
    def total(self, function: Callable[[T], Any], name: str, n_bytes: float = 0) -> Any:
        """The sum of the results in a fixed order, leaving out None. `n_bytes` is one's size."""

    @abstractmethod
    def stream(self) -> Iterator[T]:
        """The items in order, a few at a time."""

    def map(self, function: Callable[[T], U]) -> Dataset[U]:
        return self.flat_map(lambda item: [function(item)])


@dataclass(frozen=True)
class NewColumns:
    """Columns of floats to add to a table. `compute` gives a row for each row of a batch.

    If rows stand alone, that is all. If they need other rows, `combine` works the new columns out
    from what `compute` gave. It may reorder the rows, but must keep the `ROW_KEY` columns that the
    engine has added. `check` then sees its result, before anything is written or returned.
    """

    names: list[str]
    reads: list[str]  # the table's columns that `compute` needs
    amounts: list[str]  # those of them whose last digits may differ between readings
    compute: Callable[[pa.Table], pd.DataFrame]
    combine: Callable[[Dataset[pd.DataFrame]], Dataset[pd.DataFrame]] | None = None
    check: Callable[[Dataset[pd.DataFrame]], None] = lambda rows: None


@dataclass(frozen=True)
class Output:
    """A table with new columns. The work is done on asking, and a row is known by its place."""

    engine: Engine
    table: Table
    new: NewColumns

    def to_arrow(self) -> Iterator[pa.Table]:
        """In the table's order, a batch at a time."""
        batches, compute = self.engine.scan(self.table, self.table.columns), self.new.compute
        if self.new.combine is None:
            yield from batches.map(lambda one: _beside(one.table, compute(one.table))).stream()
            return
        added, done = self._added(), 0
        for batch in batches.stream():
            yield _beside(batch.table, added.iloc[done : done + len(batch.table)])
            done += len(batch.table)

    def to_pandas(self, given: object) -> pd.DataFrame:
        """In the table's order. `given` is what was opened: a pandas frame keeps its index."""
        if isinstance(given, pd.DataFrame) and self.engine.name == "local":
            return pd.concat([given, self._added().set_axis(given.index)], axis=1)
        whole = pa.concat_tables(self.to_arrow())
        if len(self.table.text) == len(self.table.columns):  # a text file, which has no types
            whole = pa.table([_typed(column) for column in whole.columns], names=whole.column_names)
        frame = whole.to_pandas()
        return frame.set_axis(given.index) if isinstance(given, pd.DataFrame) else frame

    def to_spark(self) -> DataFrame:
        """A lazy DataFrame, which outlives the engine. Combined rows come in any order."""
        raise NotImplementedError("Only the Spark engine gives a Spark DataFrame.")

    def to_folder(self, path: str, overwrite: bool) -> None:
        """Write a folder of Parquet parts."""
        with storage.staged_folder(path, overwrite) as staged:
            write_parquet(self.to_arrow(), os.path.join(staged, "part-00000.parquet"))

    def _added(self) -> pd.DataFrame:
        """The new columns alone, in the order of the rows."""
        new = self.new
        batches = self.engine.scan(self.table, new.reads)
        if new.combine is None:
            rows = batches.map(lambda batch: new.compute(batch.table))
            return pd.concat(rows.stream(), ignore_index=True)
        rows = new.combine(batches.map(self._with_keys)).keep()
        new.check(rows)
        return pd.concat(rows.stream()).sort_values(ROW_KEY, ignore_index=True)[new.names]

    def _with_keys(self, batch: Batch) -> pd.DataFrame:
        number = (batch.origin[0] << 32) + batch.origin[1]
        keys = dict(zip(ROW_KEY, (number, np.arange(len(batch.table))), strict=True))
        return self.new.compute(batch.table).assign(**keys)


class Engine(ABC):
    name: Literal["local", "spark"]
    remakes_lost_items: bool  # so what was kept may have been read again
    libraries: tuple[str, ...] = ()  # whose versions a model records
    is_one_process = False  # so regrouped pieces are not copied
    n_fits = 1  # in this run, which share the time that loading the compiled loops takes

    @property
    @abstractmethod
    def n_workers(self) -> int: ...

    @abstractmethod
    def open(self, table: object, options: ReadOptions, expect: Sequence[str]) -> Table: ...

    @abstractmethod
    def scan(
        self, table: Table, columns: Sequence[str], numeric: Sequence[str] = ()
    ) -> Dataset[Batch]:
        """Batches of these columns. Those in `numeric` may come in another numeric type."""

    def add_columns(self, table: Table, new: NewColumns) -> Output:
        return Output(self, table, new)

    def prefers_few_passes(self, n_bytes: float) -> bool:
        """Whether a pass over so much costs mostly transport or waiting, whatever it works out."""
        return False

    def reliably(self, work: Callable[[], U]) -> U:
        """Do work that may read a table several times, although its order may not be stable.

        What it keeps is released when it ends, so it must not return a dataset.
        """
        return work()

    def expect_same(self, name: str, totals: Sequence[float]) -> None:  # noqa: B027
        """Refuse a table whose totals are not those that an earlier start of the work found."""

    def reserve(self, n_bytes: float) -> None:  # noqa: B027 - a cluster spills to disk
        """Refuse now if this much more cannot be held."""


def add_up(results: Iterable[Any]) -> Any:
    total = None
    for result in results:
        if result is not None:
            total = result if total is None else total + result
    return total


def is_path(table: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(table, (str, os.PathLike))


def source_table(source: Source) -> Table:
    text = {field.name for field in source.schema if pa.types.is_string(field.type)}
    return Table(source, source.schema.names, frozenset(text - source.untyped), source.decimal)


def read_batches(number: int, piece: Piece, columns: Sequence[str]) -> Iterator[Batch]:
    for place, table in enumerate(piece.read(columns)):
        if table.num_rows:
            yield Batch((number, place), table)


def _beside(table: pa.Table, added: pd.DataFrame) -> pa.Table:
    for name in added:
        table = table.append_column(name, pa.array(added[name].to_numpy(), from_pandas=True))
    return table


def to_bytes(table: pa.Table) -> bytes:
    """Its own cells and no others: a pickled slice would bring the whole of its parent."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def from_bytes(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()


def _typed(column: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Numbers where nothing is lost by it. Codes keep their leading zeros."""
    if not pa.types.is_string(column.type):
        return column
    text = cells.clean_text(column)
    if not matches(text, r"0\d.*|\d{16,}").any():
        for kind in (pa.int64(), pa.float64()):
            try:
                return text.cast(kind)
            except pa.ArrowInvalid:
                pass
    return text


def write_parquet(tables: Iterator[pa.Table], path: str) -> None:
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)
