"""Read a pandas frame or an Arrow table, converting only what is asked for."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import methodcaller
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.errors import DataError
from spark_daccox.io.cells.text import clean_text, object_text, plain_type
from spark_daccox.io.readers import source
from spark_daccox.io.readers.combine import convert
from spark_daccox.io.readers.source import Source, batch_rows, check_distinct, row_bytes

ColumnArray: TypeAlias = "np.ndarray | pd.api.extensions.ExtensionArray"

_SPLIT_ABOVE_ROWS = 30_000
_FEWEST_PIECES = 4
_MOST_LEVELS = 5000  # more than a covariate may have
_TILE_BYTES = 1 << 18  # fits a core's own cache
_SEQUENCES = (list, tuple, set, frozenset, np.ndarray)


class _ArrowRows:
    def __init__(self, table: pa.Table, schema: pa.Schema) -> None:
        self.table, self.schema = table, schema

    def part(self, start: int, stop: int) -> _ArrowRows:
        # A slice would pickle all of its parent's buffers.
        return _ArrowRows(self.table.take(np.arange(start, stop)), self.schema)

    def batch(self, schema: pa.Schema, start: int, stop: int) -> pa.Table:
        table = self.table.select(schema.names).slice(start, stop - start)
        if table.schema.equals(schema):
            return table
        return pa.Table.from_arrays(list(map(convert, table.columns, schema.types)), schema=schema)


class _FrameRows:
    def __init__(self, frame: pd.DataFrame, schema: pa.Schema) -> None:
        self.frame, self.schema = frame, schema
        self._lock = threading.Lock()
        self._cells: dict[str, ColumnArray] = {}
        self._views: dict[str, pa.Array] = {}  # whole columns that Arrow shares with NumPy

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return _FrameRows, (self.frame, self.schema)

    def part(self, start: int, stop: int) -> _FrameRows:
        return _FrameRows(self.frame.iloc[start:stop], self.schema)

    def batch(self, schema: pa.Schema, start: int, stop: int) -> pa.Table:
        names = schema.names
        with self._lock:
            for name in names:
                if name not in self._cells:
                    self._fetch(name)
        others = {name: self._cells[name][start:stop] for name in names if name not in self._views}
        _make_contiguous(others)
        arrays = [
            _array(others[name], schema.field(at).type)
            if name in others
            else self._views[name].slice(start, stop - start)
            for at, name in enumerate(names)
        ]
        return pa.Table.from_arrays(arrays, schema=schema)

    def _fetch(self, name: str) -> None:
        column = self.frame[self.frame.columns[self.schema.get_field_index(name)]]
        cells = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        if _is_plain_numbers(cells) and cells.flags.c_contiguous and cells.flags.aligned:
            self._views[name] = pa.array(cells)
        self._cells[name] = cells


@dataclass(frozen=True, eq=False)
class MemoryRange:
    rows: _ArrowRows | _FrameRows
    start: int
    stop: int

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return MemoryRange, (self.rows.part(self.start, self.stop), 0, self.stop - self.start)

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        schema = pa.schema([self.rows.schema.field(name) for name in columns])
        step = batch_rows(self.stop - self.start, 1)  # a piece is within the limit on bytes
        for start in range(self.start, self.stop, step):
            yield self.rows.batch(schema, start, min(start + step, self.stop))


def open_memory(table: object) -> Source:
    """A table in memory. It must not be changed while it is being read."""
    rows: _ArrowRows | _FrameRows
    untyped = []
    if not isinstance(table, pd.DataFrame):
        arrow = _exported(table)
        check_distinct(arrow.schema.names, "The table")
        schema = pa.schema([(field.name, plain_type(field.type)) for field in arrow.schema])
        rows, n_rows = _ArrowRows(arrow.replace_schema_metadata(), schema), len(arrow)
        levels = {
            name: column.chunk(0).dictionary if column.type.ordered and len(column) else pa.nulls(0)
            for name, column in zip(schema.names, arrow.columns, strict=True)
            if pa.types.is_dictionary(column.type)
        }
    else:
        names = [str(name) for name in table.columns]
        check_distinct(names, "The table")
        frame = table.copy(deep=False)
        frame.columns = pd.Index(names, dtype=object)
        schema = pa.schema(zip(names, _frame_types(frame), strict=True))
        rows, n_rows = _FrameRows(frame, schema), len(frame)
        objects = frame.columns[frame.dtypes == np.dtype(object)]
        untyped = [name for name in objects if not isinstance(_first(frame[name].array), str)]
        levels = {
            name: _array(dtype.categories.array[:_MOST_LEVELS], schema.field(name).type)
            for name, dtype in frame.dtypes.items()
            if isinstance(dtype, pd.CategoricalDtype)
        }
    categories = {
        name: tuple(clean_text(declared[:_MOST_LEVELS], declared=True).drop_null().to_pylist())
        for name, declared in levels.items()
    }
    n_bytes = n_rows * row_bytes(schema.types)
    count = max(-(-n_bytes // source.BATCH_BYTES), -(-n_rows // source.BATCH_ROWS))
    if n_rows > _SPLIT_ABOVE_ROWS:
        count += -count % _FEWEST_PIECES  # equal shares for two or four threads
    pieces = [
        MemoryRange(rows, n_rows * at // count, n_rows * (at + 1) // count) for at in range(count)
    ]
    return Source(
        schema, pieces, n_rows, n_bytes, None, frozenset(untyped), categories, on_driver=True
    )


def _exported(table: object) -> pa.Table:
    """Anything that gives itself as Arrow, such as a polars frame or a DuckDB result."""
    if isinstance(table, pa.RecordBatch):
        return pa.Table.from_batches([table])
    found = table
    if hasattr(type(found), "collect_schema") and hasattr(type(found), "collect"):
        found = methodcaller("collect")(found)  # a lazy frame
    # These come first, as they work with a pyarrow that predates the standard interface.
    for method in ("to_arrow", "to_arrow_table", "to_table", "read_all"):
        if hasattr(type(found), method):
            found = methodcaller(method)(found)
    if isinstance(found, pa.Table):
        return found
    remedy = "Give a pandas, polars or Spark DataFrame, an Arrow table or a path."
    if hasattr(found, "__arrow_c_stream__") or hasattr(found, "__arrow_c_array__"):
        if not hasattr(pa.Table, "__arrow_c_stream__"):
            remedy = "Upgrade pyarrow to 14 or later, or convert it to pandas."
        else:
            with suppress(TypeError, pa.ArrowInvalid):  # it is a column, and no table
                return pa.table(found)
    raise DataError(f"Cannot read a {type(table).__name__}. {remedy}")


def _frame_types(frame: pd.DataFrame) -> list[pa.DataType]:
    known: dict[np.dtype, pa.DataType] = {}
    types = []
    for name, dtype in frame.dtypes.items():
        if not isinstance(dtype, np.dtype) or dtype.kind == "O":
            types.append(_type_of(frame[name].array))
            continue
        if dtype not in known:
            known[dtype] = _type_of(np.empty(0, dtype))
        types.append(known[dtype])
    return types


def _type_of(cells: ColumnArray) -> pa.DataType:
    if isinstance(cells, pd.Categorical):
        return _type_of(cells.categories.array)
    if isinstance(cells.dtype, pd.SparseDtype):
        return _type_of(np.asarray(cells[:1]))
    if str(getattr(cells.dtype, "numpy_dtype", cells.dtype)) == "object" and not hasattr(
        cells, "__arrow_array__"
    ):
        return _object_type(np.asarray(cells))
    try:
        kind = pa.array(_native(cells[:0])).type
    except (pa.ArrowException, TypeError):
        return pa.string()
    return pa.string() if isinstance(kind, pa.BaseExtensionType) else plain_type(kind)


def _first(cells: Iterable[object]) -> object:
    return next((cell for cell in cells if pd.isna(cell) is not True), "")


def _object_type(cells: np.ndarray) -> pa.DataType:
    """Text can hold any mixture, so only a column that starts otherwise is looked through."""
    first = _first(cells)
    if isinstance(first, _SEQUENCES):
        return pa.list_(pa.string())
    if isinstance(first, str):
        return pa.string()
    inferred = pd.api.types.infer_dtype(cells, skipna=True)
    if inferred in ("floating", "mixed-integer-float"):
        return pa.float64()
    return pa.bool_() if inferred == "boolean" else pa.string()


def _native(cells: ColumnArray) -> ColumnArray | pd.Series:
    if isinstance(cells.dtype, pd.SparseDtype) or type(cells).__name__ in (
        "PandasArray",
        "NumpyExtensionArray",
    ):
        cells = np.asarray(cells)
    if isinstance(cells, np.ndarray):
        return cells if cells.dtype.isnative else cells.astype(cells.dtype.newbyteorder("="))
    return pd.Series(cells) if isinstance(cells.dtype, pd.DatetimeTZDtype) else cells


def _array(cells: ColumnArray, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    if _is_plain_numbers(cells):
        return pa.array(cells)
    if isinstance(cells, pd.Categorical):
        levels = _array(cells.categories.array, kind)
        return levels.take(pa.array(cells.codes, mask=cells.codes < 0))
    cells = _native(cells)
    objects = isinstance(cells, np.ndarray) and cells.dtype.kind == "O"
    try:
        if objects and pa.types.is_list(kind) and any(isinstance(cell, str) for cell in cells):
            raise TypeError("Arrow would make a list of the letters")
        array = pa.array(cells, kind if objects else None, from_pandas=True)
        if not isinstance(array.type, pa.BaseExtensionType):
            return convert(array, kind)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        pass
    if pa.types.is_list(kind):
        return pa.array([_codes(cell) for cell in cells], kind)
    return pa.array([_text(cell) for cell in cells], pa.string()).cast(kind)


def _codes(cell: object) -> Sequence[str | None]:
    if isinstance(cell, (set, frozenset)):
        return sorted(filter(None, map(object_text, cell)))
    if isinstance(cell, _SEQUENCES) and getattr(cell, "shape", None) != ():
        return [object_text(code) for code in cell]
    return (object_text(cell) or "").replace(";", " ").replace("|", " ").split()


def _text(cell: object) -> str | None:
    if isinstance(cell, _SEQUENCES):
        return " ".join(filter(None, _codes(cell)))
    return object_text(cell)


def _is_plain_numbers(cells: ColumnArray) -> bool:
    return (
        isinstance(cells, np.ndarray)
        and cells.dtype.char in "bBhHiIlLqQfd"
        and cells.dtype.isnative
    )


def _make_contiguous(columns: dict[str, ColumnArray]) -> None:
    """Copy the columns of a row-major matrix tile by tile: one at a time, every cell is a miss."""
    groups: dict[Hashable, list[tuple[int, str]]] = {}
    for name, cells in columns.items():
        if _is_plain_numbers(cells) and cells.base is not None and cells.strides[0] > 0:
            address = cells.__array_interface__["data"][0]
            key = (id(cells.base), cells.dtype, cells.strides, address % cells.itemsize)
            groups.setdefault(key, []).append((address, name))
    for group in groups.values():
        group.sort()
        first = columns[group[0][1]]
        places = np.array([address - group[0][0] for address, _ in group]) // first.itemsize
        matrix = np.lib.stride_tricks.as_strided(
            first, (places[-1] + 1, len(first)), (first.itemsize, first.strides[0]), writeable=False
        )
        wanted = slice(None) if np.array_equal(places, np.arange(len(matrix))) else places
        copy = np.empty((len(group), len(first)), first.dtype)
        step = max(64, _TILE_BYTES // first.strides[0])
        for start in range(0, len(first), step):
            copy[:, start : start + step] = matrix[wanted, start : start + step]
        columns.update(zip((name for _, name in group), copy, strict=True))
