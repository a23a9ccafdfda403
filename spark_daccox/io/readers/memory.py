"""Read a pandas frame or an Arrow table, converting only what is asked for."""

from __future__ import annotations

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


@dataclass(frozen=True, eq=False)
class _MemoryRange:
    """Some rows of a table's columns, few enough for one batch."""

    columns: Mapping[str, Cells]
    schema: pa.Schema
    start: int
    stop: int

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        rows = np.arange(self.start, self.stop)  # Arrow's slice would pickle all of its parent
        own = {
            name: cells.take(rows) if isinstance(cells, _ARROW) else cells[self.start : self.stop]
            for name, cells in self.columns.items()
        }
        return _MemoryRange, (own, self.schema, 0, len(rows))

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        schema = pa.schema([self.schema.field(name) for name in columns])
        cells = {name: self.columns[name][self.start : self.stop] for name in columns}
        _make_contiguous(cells)
        arrays = map(_array, map(cells.get, columns), schema.types)
        yield pa.Table.from_arrays(list(arrays), schema=schema)


def open_memory(table: object) -> Source:
    """A table in memory. It must not be changed while it is being read."""
    if isinstance(table, pd.DataFrame):
        names, arrays = list(map(str, table.columns)), [_cells(each) for _, each in table.items()]
        n_rows = len(table)
    else:
        arrow = _exported(table)
        names, arrays, n_rows = arrow.column_names, arrow.columns, len(arrow)
    check_distinct(names, "The table")
    columns = dict(zip(names, arrays, strict=True))
    schema = pa.schema(zip(names, map(_type_of, arrays), strict=True))
    untyped = frozenset(
        name
        for name, cells in columns.items()
        if _is_objects(cells) and not isinstance(_first(cells), str)
    )
    categories = {
        name: tuple(clean_text(levels, declared=True).drop_null().to_pylist())
        for name, cells in columns.items()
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


def _cells(column: pd.Series) -> Cells:
    """As Arrow, if that can share NumPy's memory."""
    cells = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    if _is_plain_numbers(cells) and cells.flags.c_contiguous and cells.flags.aligned:
        return pa.array(cells)
    return cells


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
