"""Read a pandas frame or an Arrow table, converting only what is asked for."""

from __future__ import annotations

import functools
import threading
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import methodcaller
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox import limits
from spark_daccox.errors import DataError
from spark_daccox.io.cells.text import clean_text, object_text, plain_type
from spark_daccox.io.readers.source import Source, check_distinct, convert, row_bytes

Cells: TypeAlias = "np.ndarray | pd.api.extensions.ExtensionArray | pa.Array | pa.ChunkedArray"

_SPLIT_ABOVE_ROWS = 30_000
_FEWEST_PIECES = 4
_MOST_LEVELS = 5000  # more than a covariate may have
_TILE_BYTES = 1 << 18  # fits a core's own cache
_ARROW = (pa.Array, pa.ChunkedArray)
_NUMPY_WRAPPERS = ("PandasArray", "NumpyExtensionArray")  # by pandas' version
_SEQUENCES = (list, tuple, set, frozenset, np.ndarray)


class _FrameColumns(dict[str, Cells]):
    """A frame may be wide and few of its columns used, so each is fetched when first asked for."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self.lock = frame, threading.Lock()

    def __missing__(self, name: str) -> Cells:
        with self.lock:
            column = self.frame[name]
        cells = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        is_shared = _is_plain_numbers(cells) and cells.flags.c_contiguous and cells.flags.aligned
        return self.setdefault(name, pa.array(cells) if is_shared else cells)


@dataclass(frozen=True, eq=False)
class _MemoryRange:
    """Some rows of a table, few enough for one batch."""

    columns: pa.Table | Mapping[str, Cells]
    schema: pa.Schema
    start: int
    stop: int

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        schema = pa.schema([self.schema.field(name) for name in columns])
        if isinstance(self.columns, pa.Table):
            rows = self.columns.select(schema.names).slice(self.start, self.stop - self.start)
            if rows.schema.equals(schema):
                yield rows
                return
            arrays = rows.columns
        else:
            cells = {name: self.columns[name][self.start : self.stop] for name in columns}
            _make_contiguous(cells)
            arrays = [cells[name] for name in columns]
        yield pa.Table.from_arrays(list(map(_array, arrays, schema.types)), schema=schema)


def open_memory(table: object) -> Source:
    """A table in memory. It must not be changed while it is being read."""
    rows = table.copy(deep=False) if isinstance(table, pd.DataFrame) else _exported(table)
    names = rows.column_names if isinstance(rows, pa.Table) else list(map(str, rows.columns))
    check_distinct(names, "The table")
    n_rows = len(rows)
    if isinstance(rows, pa.Table):
        columns, samples = rows.replace_schema_metadata(), rows.columns
    else:
        rows.columns = pd.Index(names, dtype=object)
        columns = _FrameColumns(rows)
        samples = [
            _no_cells(dtype) if isinstance(dtype, np.dtype) and dtype.kind != "O" else columns[name]
            for name, dtype in rows.dtypes.items()
        ]
    sample_of = dict(zip(names, samples, strict=True))
    schema = pa.schema(zip(names, map(_type_of, samples), strict=True))
    untyped = frozenset(
        name
        for name, cells in sample_of.items()
        if _is_objects(cells) and not isinstance(_first(cells), str)
    )
    categories = {
        name: tuple(clean_text(levels, declared=True).drop_null().to_pylist())
        for name, cells in sample_of.items()
        if (levels := _declared_levels(cells)) is not None
    }
    n_bytes = n_rows * row_bytes(schema.types)
    count = max(-(-n_bytes // limits.BATCH_BYTES), -(-n_rows // limits.BATCH_ROWS))
    if n_rows > _SPLIT_ABOVE_ROWS:
        count += -count % _FEWEST_PIECES  # equal shares for two or four threads
    pieces = [
        _MemoryRange(columns, schema, n_rows * at // count, n_rows * (at + 1) // count)
        for at in range(count)
    ]
    return Source(schema, pieces, n_rows, n_bytes, None, untyped, categories, on_driver=True)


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


@functools.cache
def _no_cells(dtype: np.dtype) -> pa.Array:
    """It stands for a column whose dtype says all."""
    return pa.nulls(0, _type_of(np.empty(0, dtype)))


def _type_of(cells: Cells) -> pa.DataType:
    if isinstance(cells, _ARROW):
        return plain_type(cells.type)
    if isinstance(cells, pd.Categorical):
        return _type_of(cells.categories.array)
    if _is_objects(none := _native(cells[:0])):
        return _object_type(np.asarray(cells))
    try:
        kind = pa.array(none).type
    except (pa.ArrowException, TypeError):
        return pa.string()
    return pa.string() if isinstance(kind, pa.BaseExtensionType) else plain_type(kind)


def _declared_levels(cells: Cells) -> pa.Array | None:
    """None unless they are categories, and empty if Arrow's have no order."""
    if isinstance(cells, pd.Categorical):
        return _array(cells.categories.array[:_MOST_LEVELS], _type_of(cells))
    if not (isinstance(cells, pa.ChunkedArray) and pa.types.is_dictionary(cells.type)):
        return None
    has_order = cells.type.ordered and len(cells)
    return cells.chunk(0).dictionary[:_MOST_LEVELS] if has_order else pa.nulls(0)


def _is_objects(cells: Cells) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind == "O"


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


def _native(cells: Cells) -> Cells:
    if isinstance(cells.dtype, pd.SparseDtype) or type(cells).__name__ in _NUMPY_WRAPPERS:
        cells = np.asarray(cells)
    if isinstance(cells, np.ndarray):
        return cells if cells.dtype.isnative else cells.astype(cells.dtype.newbyteorder("="))
    return pd.Series(cells) if isinstance(cells.dtype, pd.DatetimeTZDtype) else cells


def _array(cells: Cells, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    if isinstance(cells, _ARROW):
        return convert(cells, kind)
    if _is_plain_numbers(cells):
        return pa.array(cells)
    if isinstance(cells, pd.Categorical):
        levels = _array(cells.categories.array, kind)
        return levels.take(pa.array(cells.codes, mask=cells.codes < 0))
    cells = _native(cells)
    objects = _is_objects(cells)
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


def _is_plain_numbers(cells: Cells) -> bool:
    return (
        isinstance(cells, np.ndarray)
        and cells.dtype.char in "bBhHiIlLqQfd"
        and cells.dtype.isnative
    )


def _make_contiguous(columns: dict[str, Cells]) -> None:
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
