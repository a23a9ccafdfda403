"""A batch that is kept for several fits, with its 0/1 columns as a fit would parse them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox.arrays import Bools, Ints, offsets

SPARSE_SHARE = 0.3  # of ones, up to which a column is held as their rows
_DIGITS = pa.scalar("0"), pa.scalar("1")


@dataclass(frozen=True, eq=False)
class CompactTable:
    """Like an Arrow table, it has a length, gives a column by name, and can be filtered."""

    n_rows: int
    column_names: Sequence[str]
    others: pa.Table  # with a byte for each cell of a common 0/1 column
    types: Mapping[str, pa.DataType]  # that the 0/1 columns are given in
    sparse: Mapping[str, int]  # the k-th has its ones in rows[edges[k] : edges[k + 1]]
    rows: Ints
    edges: Ints

    @staticmethod
    def of(table: pa.Table) -> CompactTable:
        others, types, rows = {}, {}, {}
        row_type = np.min_scalar_type(len(table))
        for name, column in zip(table.column_names, table.columns, strict=True):
            if (ones := _ones(column)) is None:
                others[name] = column
                continue
            types[name] = column.type
            if np.count_nonzero(ones) <= SPARSE_SHARE * len(ones):
                rows[name] = ones.nonzero()[0].astype(row_type)
            else:
                others[name] = ones.view(np.uint8)
        return CompactTable(
            len(table),
            table.column_names,
            pa.table(others),
            types,
            {name: k for k, name in enumerate(rows)},
            np.concatenate([np.zeros(0, row_type), *rows.values()]),
            offsets(np.array([*map(len, rows.values())], int)),
        )

    @staticmethod
    def as_it_is(table: pa.Table) -> CompactTable:
        return CompactTable(len(table), table.column_names, table, {}, {}, *np.zeros((2, 0), int))

    def to_arrow(self) -> pa.Table:
        return pa.table({name: self[name] for name in self.column_names})

    def __len__(self) -> int:
        return self.n_rows

    @property
    def nbytes(self) -> int:
        return self.others.nbytes + self.rows.nbytes

    def ones(self, name: str) -> Ints:
        first, end = self.edges[self.sparse[name] :][:2]
        return self.rows[first:end]

    def flags(self, name: str) -> np.ndarray:
        """A 0/1 column, as bytes."""
        if name not in self.sparse:
            return self.others[name].to_numpy()
        cells = np.zeros(self.n_rows, np.uint8)
        cells[self.ones(name)] = 1
        return cells

    def __getitem__(self, name: str) -> pa.ChunkedArray:
        if name not in self.types:
            return self.others[name]
        cells = self.flags(name)
        if not pa.types.is_string(kind := self.types[name]):
            return pa.chunked_array([cells.astype(kind.to_pandas_dtype(), copy=False)])
        buffers = np.arange(len(cells) + 1, dtype=np.int32), cells + np.uint8(ord("0"))
        return pa.chunked_array(
            [pa.StringArray.from_buffers(len(cells), *map(pa.py_buffer, buffers))]
        )

    def select(self, columns: Sequence[str], numeric: Collection[str]) -> CompactTable:
        """Those that are `numeric` may then come as bytes."""
        types = {name: self.types[name] for name in columns if name in self.types}
        as_bytes = (n for n in types if n in numeric and not pa.types.is_string(types[n]))
        return replace(
            self,
            column_names=columns,
            others=self.others.select([name for name in columns if name not in self.sparse]),
            types=types | dict.fromkeys(as_bytes, pa.uint8()),
            sparse={name: self.sparse[name] for name in columns if name in self.sparse},
        )

    def filter(self, keep: Bools) -> CompactTable:
        kept, place = np.flatnonzero(keep), np.cumsum(keep, dtype=self.rows.dtype) - 1
        cells = np.flatnonzero(keep.take(self.rows)) if self.sparse else kept[:0]
        return replace(
            self,
            n_rows=len(kept),
            others=self.others.take(kept) if self.others.num_columns else self.others,
            rows=place.take(self.rows.take(cells)),
            edges=np.searchsorted(cells, self.edges),
        )

    def with_column(self, name: str, cells: np.ndarray) -> CompactTable:
        others = dict(zip(self.others.column_names, self.others.columns, strict=True))
        names = [*self.column_names, name]
        return replace(self, column_names=names, others=pa.table(others | {name: cells}))


def _ones(column: pa.ChunkedArray) -> Bools | None:
    """Which cells are 1, or None if one is neither 0 nor 1."""
    kind = column.type
    if column.null_count:
        return None
    if pa.types.is_string(kind):
        zeros, ones = (pc.equal(column, digit).to_numpy() for digit in _DIGITS)
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind):
        cells = column.to_numpy()
        zeros, ones = cells == 0, cells == 1
    else:
        return None
    return ones if (zeros | ones).all() else None
