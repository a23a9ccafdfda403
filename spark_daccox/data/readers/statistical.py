"""Read SAS and Stata files through pandas, which executors already have."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.io.sas.sas7bdat import SAS7BDATReader

from spark_daccox.data.cell_text import SECONDS_A_DAY
from spark_daccox.data.readers.decoding import undeclared_text
from spark_daccox.data.readers.files import File, damage_reported
from spark_daccox.data.readers.source import Source, batch_rows, check_distinct, row_bytes
from spark_daccox.errors import DataError

_SAS_DATETIME = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|(?:[BE]8601|IS8601)D[NTXZ]|NLDATM.*"
)
_SAS_DATE = re.compile(
    r"DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(?:[BE]8601|IS8601)DA|JULIAN"
    r"|MONYY|YYMON|WEEKDAT[EX]|WORDDAT[EX]|NLDATE.*"
)
_SAS_ENCODINGS = {"wlatin2": "cp1250", "wcyrillic": "cp1251"}  # as pandas 1.5 names them
_SAS_PAGES_WITH_DELETIONS = (0x180, 0x280)
_EPOCH = -3653  # 1960-01-01, in days since 1970


class _SasReader(SAS7BDATReader):
    """Adds checks. pandas gives rows that were deleted in place as if they were still there,
    and pandas 1.5 crashes on sizes that do not fit together."""

    def _parse_metadata(self) -> None:
        super()._parse_metadata()
        lengths, kinds = self.column_data_lengths(), self.column_types()
        if not (
            0 < self.column_count == len(self.columns) == len(lengths)
            and (self.column_data_offsets() >= 0).all()
            and (lengths > 0).all()
            and (lengths[kinds == b"d"] <= 8).all()
            and (self.column_data_offsets() + lengths <= self.row_length).all()
            and (self.compression or self.row_length < self._page_length)
        ):
            raise ValueError("its columns do not fit its rows")

    def _read_page_header(self) -> None:
        super()._read_page_header()
        (kind,) = struct.unpack(self.byte_order + "H", self._read_bytes(self._page_bit_offset, 2))
        if kind in _SAS_PAGES_WITH_DELETIONS:
            raise DataError(
                "The SAS file still holds rows that are marked as deleted. "
                "Copy it in SAS without them: data new; set old; run;"
            )
        if kind == 0x100 and self._current_page_block_count * self.row_length > self._page_length:
            raise ValueError("a page declares more rows than it can hold")


@dataclass(frozen=True, eq=False)
class SasFile:
    file: File
    encoding: str | None

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        with self.reader() as reader:
            schema = self.schema(reader)
            places = [schema.names.index(name) for name in columns]
            size = batch_rows(reader.row_count, max(reader.row_length, row_bytes(schema.types)))
            for start in range(0, reader.row_count, size):
                n_rows = min(size, reader.row_count - start)
                frame = reader.read(n_rows)
                if frame is None or len(frame) != n_rows:
                    raise ValueError(f"it has fewer than the {reader.row_count:,} rows it declares")
                arrays = [self._array(frame.iloc[:, at], schema[at].type, reader) for at in places]
                yield pa.Table.from_arrays(arrays, names=list(columns))

    @contextmanager
    def reader(self) -> Iterator[Any]:
        with damage_reported(self.file, "SAS7BDAT"), self.file.open() as stream:
            # pandas' own conversions know too few date formats and assume Latin-1.
            yield _SasReader(
                stream, convert_dates=False, convert_text=False, convert_header_text=False
            )

    def schema(self, reader: Any) -> pa.Schema:
        fields = []
        for column in reader.columns:
            form = self._text(column.format, reader).upper().rstrip("0123456789.")
            kind = pa.float64()
            if column.ctype == b"s":
                kind = pa.string()
            elif _SAS_DATETIME.fullmatch(form):
                kind = pa.timestamp("ms")
            elif _SAS_DATE.fullmatch(form):
                kind = pa.date32()
            fields.append((self._text(column.name, reader), kind))
        return pa.schema(fields)

    def _array(self, cells: pd.Series, kind: pa.DataType, reader: Any) -> pa.Array:
        if kind == pa.string():
            places, found = pd.factorize(cells.to_numpy(object))
            text = pa.array([self._text(cell, reader) for cell in found], kind)
            return text.take(pa.array(places, mask=places < 0))
        return _numbers(cells, kind, ticks_a_second=1)

    def _text(self, cell: bytes | str, reader: Any) -> str:
        if isinstance(cell, str):
            return cell.strip()
        if cell.isascii():
            return cell.decode().strip("\0").strip()
        declared = getattr(reader, "inferred_encoding", None) or reader.file_encoding
        encoding = self.encoding
        if encoding is None and not re.match("unknown|utf-8|w?latin1$|cp1252", declared):
            encoding = _SAS_ENCODINGS.get(declared, declared)
        try:
            return (
                (cell.decode(encoding) if encoding else undeclared_text(cell)).strip("\0").strip()
            )
        except (UnicodeError, LookupError):
            raise DataError(
                f"{self.file.path} has text that cannot be decoded, such as {cell[:40]!r}. "
                "Give the file's encoding with --encoding."
            ) from None


def open_sas(file: File, encoding: str | None) -> Source:
    piece = SasFile(file, encoding)
    with piece.reader() as reader:
        schema, n_rows = piece.schema(reader), reader.row_count
    check_distinct(schema.names, file.path)
    return Source(schema, [piece], n_rows, n_rows * row_bytes(schema.types), None)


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
def _stata_reader(file: File, rows: int) -> Iterator[Any]:
    with (
        damage_reported(file, "Stata"),
        file.open() as stream,
        pd.read_stata(
            stream, convert_dates=False, convert_categoricals=False, chunksize=rows
        ) as reader,
    ):
        yield reader


def _stata_rows(reader: Any) -> int:
    return int(reader._nobs if hasattr(reader, "_nobs") else reader.nobs)


def _stata_type(dtype: Any, form: str) -> pa.DataType:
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
    return _numbers(cells, kind, ticks_a_second=1000)


def _numbers(cells: pd.Series, kind: pa.DataType, ticks_a_second: int) -> pa.Array:
    """Both programs count dates in days, and times in ticks, from 1960."""
    numbers = cells.to_numpy(np.float64)
    missing = np.isnan(numbers)
    if pa.types.is_floating(kind):
        return pa.array(numbers, mask=missing).cast(kind)
    if kind == pa.date32():
        return pa.array(np.floor(numbers) + _EPOCH, mask=missing).cast(pa.int32()).view(kind)
    milliseconds = np.round(numbers * (1000 / ticks_a_second)) + _EPOCH * SECONDS_A_DAY * 1000
    return pa.array(milliseconds, mask=missing).cast(pa.int64()).view(kind)
