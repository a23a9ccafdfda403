"""Read Stata files through pandas, which executors already have, and SAS's and Stata's dates."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.io.stata import StataReader

from spark_daccox.arrays import Floats
from spark_daccox.io.cells.text import SECONDS_A_DAY
from spark_daccox.io.readers.files import File, damage_reported
from spark_daccox.io.readers.source import Source, batch_rows, check_distinct, row_bytes

_EPOCH = -3653  # 1960-01-01, in days since 1970


@dataclass(frozen=True, eq=False)
class StataFile:
    file: File
    schema: pa.Schema

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        schema = pa.schema([self.schema.field(name) for name in columns])
        with _stata_reader(self.file, batch_rows(0, row_bytes(self.schema.types))) as reader:
            seen = 0
            for frame in reader:
                seen += len(frame)
                arrays = [_stata_array(frame[field.name], field.type) for field in schema]
                yield pa.Table.from_arrays(arrays, schema=schema)
            if seen != _stata_rows(reader):
                raise ValueError(f"it has fewer than the {_stata_rows(reader):,} rows it declares")


def open_stata(file: File) -> Source:
    with _stata_reader(file, 1) as reader:
        reader.variable_labels()  # makes pandas read the header
        n_rows = _stata_rows(reader)
        first = reader.read(1) if n_rows else pd.DataFrame(columns=list(reader.variable_labels()))
        forms = getattr(reader, "_fmtlist", None) or reader.fmtlist
        schema = pa.schema(
            (name, _stata_type(dtype, form))
            for (name, dtype), form in zip(first.dtypes.items(), forms, strict=True)
        )
    check_distinct(schema.names, file.path)
    pieces = [StataFile(file, schema)] if n_rows else []
    return Source(schema, pieces, n_rows, n_rows * row_bytes(schema.types), None)


@contextmanager
def _stata_reader(file: File, rows: int) -> Iterator[StataReader]:
    with (
        damage_reported(file, "Stata"),
        file.open() as stream,
        pd.read_stata(
            stream, convert_dates=False, convert_categoricals=False, chunksize=rows
        ) as reader,
    ):
        yield reader


def _stata_rows(reader: StataReader) -> int:
    return int(reader._nobs if hasattr(reader, "_nobs") else reader.nobs)


def _stata_type(dtype: np.dtype, form: str) -> pa.DataType:
    if dtype.kind not in "iuf":
        return pa.string()
    if re.match("%-?t?d", form):
        return pa.date32()
    if re.match("%-?t[cC]", form):
        return pa.timestamp("ms")
    # pandas turns whole numbers into floats in a batch where one is missing.
    return pa.float32() if dtype == np.float32 else pa.float64()


def _stata_array(cells: pd.Series, kind: pa.DataType) -> pa.Array:
    if kind == pa.string():
        return pa.array(cells.to_numpy(object), kind, from_pandas=True)
    return typed_numbers(cells.to_numpy(np.float64), kind, ticks_a_second=1000)


def typed_numbers(numbers: Floats, kind: pa.DataType, ticks_a_second: int) -> pa.Array:
    """Both programs count dates in days, and times in ticks, from 1960."""
    missing = np.isnan(numbers)
    if pa.types.is_floating(kind):
        return pa.array(numbers, mask=missing).cast(kind)
    if kind == pa.date32():
        return pa.array(np.floor(numbers) + _EPOCH, mask=missing).cast(pa.int32()).view(kind)
    milliseconds = np.round(numbers * (1000 / ticks_a_second)) + _EPOCH * SECONDS_A_DAY * 1000
    return pa.array(milliseconds, mask=missing).cast(pa.int64()).view(kind)
