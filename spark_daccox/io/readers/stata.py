"""Read Stata files through pandas, which executors already have."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.io.stata import StataReader

from spark_daccox.io.readers.files import File, damage_reported
from spark_daccox.io.readers.source import Source, batch_rows, check_distinct, row_bytes
from spark_daccox.io.readers.statistical import typed_numbers


@dataclass(frozen=True, eq=False)
class _StataFile:
    file: File
    formats: Mapping[str, str]
    n_rows: int

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        with _reader(self.file, batch_rows(0, 16 * len(self.formats))) as reader:
            seen = 0
            for frame in reader:
                seen += len(frame)
                yield self.table(frame, columns)
            if seen != self.n_rows:
                raise ValueError(f"it has fewer than the {self.n_rows:,} rows it declares")

    def table(self, frame: pd.DataFrame, columns: Sequence[str]) -> pa.Table:
        return pa.table({name: _array(frame[name], self.formats[name]) for name in columns})


def open_stata(file: File) -> Source:
    with _reader(file, 1) as reader:
        names = list(reader.variable_labels())  # makes pandas read the header
        n_rows = int(reader._nobs if hasattr(reader, "_nobs") else reader.nobs)
        first = reader.read(1) if n_rows else pd.DataFrame(columns=names)
        check_distinct(list(first.columns), file.path)
        formats = getattr(reader, "_fmtlist", None) or reader.fmtlist
        piece = _StataFile(file, dict(zip(names, formats, strict=True)), n_rows)
        schema = piece.table(first, names).schema
    return Source(schema, [piece] if n_rows else [], n_rows, n_rows * row_bytes(schema.types), None)


@contextmanager
def _reader(file: File, rows: int) -> Iterator[StataReader]:
    with (
        damage_reported(file, "Stata"),
        file.open() as stream,
        pd.read_stata(
            stream, convert_dates=False, convert_categoricals=False, chunksize=rows
        ) as reader,
    ):
        yield reader


def _array(cells: pd.Series, written: str) -> pa.Array:
    if cells.dtype.kind not in "iuf":
        return pa.array(cells.to_numpy(object), pa.string(), from_pandas=True)
    # pandas turns whole numbers into floats in a batch where one is missing.
    numbers = cells.to_numpy(np.float32 if cells.dtype == np.float32 else np.float64)
    return typed_numbers(numbers, "Stata", written)
