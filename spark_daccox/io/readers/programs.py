"""The files of other programs: SAS, SPSS, Stata, R, spreadsheets and Feather.

Executors have only pandas, which reads Stata's and most of SAS's. The driver reads the rest.
"""

from __future__ import annotations

import csv
import datetime as dt
import io
import itertools
import re
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.io.sas.sas7bdat import SAS7BDATReader
from pandas.io.stata import StataReader

from spark_daccox import limits
from spark_daccox.errors import DataError
from spark_daccox.io.cells.text import object_text
from spark_daccox.io.names import fold
from spark_daccox.io.readers.dialect import TITLE_ROWS
from spark_daccox.io.readers.files import (
    NOT_TEXT,
    File,
    damage_reported,
    decompressed,
    detect_encoding,
)
from spark_daccox.io.readers.memory import open_memory
from spark_daccox.io.readers.source import Source, batch_rows, check_distinct, in_batches, row_bytes
from spark_daccox.phrases import listed

_READSTAT = {"SAS": "sas7bdat", "SAS transport": "xport", "Stata 7": "dta", "SPSS": "sav"}
_BYTES = "ISO-8859-1"  # gives each byte as one letter
_DAY = 86_400_000  # milliseconds
_ROWS_CHECKED = 200
_LOW_HALF = 2.0**-1042  # a float below this has only its four low bytes set
_SAS_KINDS = {b"s": "string", b"d": "double"}
# By program: the format of a column of times, its type, its unit in milliseconds, and its day 0.
_SAS_TIMES = r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|(?:[BE]8601|IS8601)D[NTXZ]|NLDATM.*"
_SAS_DATES = (
    r"DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(?:[BE]8601|IS8601)DA|JULIAN"
    r"|MONYY|YYMON|WEEKDAT[EX]|WORDDAT[EX]|NLDATE.*"
)
_CLOCKS = {
    "SAS": [(_SAS_TIMES, 1000, -3653), (_SAS_DATES, _DAY, -3653)],
    "Stata": [("%-?TC.*", 1, -3653), ("%-?T?D.*", _DAY, -3653)],
    "SPSS": [("[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", 1000, -141_428)],
}
# Those that pandas or pyreadstat name otherwise than Python. Windows' extend Latin-1 and ASCII.
_ENCODINGS = {"wlatin2": "cp1250", "wcyrillic": "cp1251", "big-5": "big5"}
_ENCODINGS |= dict.fromkeys(["shift_jis", "unknown (code=138)"], "cp932")
_WESTERN = re.compile("unknown.*|w?latin1|iso-8859-1|us-ascii")


class _SasReader(SAS7BDATReader):
    """pandas gives deleted rows, misplaces Stat/Transfer's, and may crash on sizes that are off."""

    def _get_properties(self) -> None:
        super()._get_properties()
        self.is_from_stat_transfer = bool(re.search(rb"\d\.0000M0", self._cached_page[216:232]))

    def _parse_metadata(self) -> None:
        super()._parse_metadata()
        starts, lengths = self.column_data_offsets(), self.column_data_lengths()
        if not (
            0 < self.column_count == len(self.columns) == len(lengths)
            and ((starts >= 0) & (lengths > 0) & (starts + lengths <= self.row_length)).all()
            and (lengths[self.column_types() == b"d"] <= 8).all()
            and (self.compression or self.row_length < self._page_length)
        ):
            raise ValueError("its columns do not fit its rows")

    def _read_page_header(self) -> None:
        super()._read_page_header()
        (kind,) = struct.unpack(self.byte_order + "H", self._read_bytes(self._page_bit_offset, 2))
        if kind == 0x100 and self._current_page_block_count * self.row_length > self._page_length:
            raise ValueError("a page declares more rows than it can hold")
        # SAS starts a page's rows at a multiple of 8 bytes. Stat/Transfer may not.
        pointers = self._current_page_subheaders_count * self._subheader_pointer_length
        end = self._page_bit_offset + 8 + pointers
        padding = self._cached_page[end : end + end % 8].strip(b"\0 ")
        if kind in (0x180, 0x280) or (kind == 0x200 and self.is_from_stat_transfer and padding):
            raise DataError(
                "A SAS file holds rows that are marked as deleted, or is from Stat/Transfer. Put "
                "it where the driver can open it, or copy it in SAS: data new; set old; run;"
            )


@dataclass(frozen=True, eq=False)
class _Variables:
    """One file of a statistical program. It is read by pyreadstat, or else by pandas."""

    file: File
    form: str
    encoding: str | None
    stored: Mapping[str, tuple[str, str, str]]  # by column: its stored name, format and type
    n_rows: int | None
    by_pandas: bool = False

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(name, self._array(name, []).type) for name in self.stored])

    def head(self) -> list[pa.Table]:
        return list(self.read(list(self.stored), _ROWS_CHECKED))

    def read(self, columns: Sequence[str], most: int | None = None) -> Iterator[pa.Table]:
        seen, names = 0, [self.stored[name][0] for name in columns]
        with damage_reported(self.file, self.form):
            for cells in (self._by_pandas if self.by_pandas else self._by_readstat)(names, most):
                seen += len(cells[0])
                table = pa.table(list(map(self._array, columns, cells)), names=list(columns))
                yield from in_batches(table, row_bytes(table.schema.types))
            is_cut = self.form == "SAS transport" and self.file.size % 80  # it declares no count
            if is_cut or (self.n_rows not in (None, seen) and not most):
                raise ValueError("it lacks some of its rows")

    def _by_pandas(self, names: list[str], most: int | None) -> Iterator[list]:
        with _sas_reader(self.file) as reader:
            places = [[name for name, _, _ in self.stored.values()].index(n) for n in names]
            size = most or batch_rows(reader.row_count, 8 * reader.row_length)
            for _ in range(0, most or reader.row_count, size):
                frame = reader.read(size)
                yield [frame.iloc[:, at] for at in places]

    def _by_readstat(self, names: list[str], most: int | None) -> Iterator[list]:
        size = most or max(limits.READSTAT_CELLS // len(names), 1)
        for start in itertools.count(0, size):
            how = {"usecols": names, "row_offset": start, "row_limit": size}
            cells = _readstat(self.file, self.form, encoding=_BYTES, **how)[0]
            yield [cells[name] for name in names]
            if most or len(cells[names[0]]) < size or start + size == self.n_rows:
                return

    def _array(self, name: str, cells: Iterable) -> pa.Array:
        _, written, kind = self.stored[name]
        if kind == "string":
            places, found = pd.factorize(np.asarray(cells, object))
            text = [cell or None for cell in _decoded(found, self.encoding, self.file)]
            return pa.array(text, pa.string()).take(pa.array(places, mask=places < 0))
        numbers = np.asarray(cells, np.float32 if kind == "float" else np.float64)
        return _typed_numbers(numbers, self.form.split()[0], written)


def _typed_numbers(numbers: np.ndarray, program: str, written: str) -> pa.Array:
    """Dates or times, if the format that the program writes them in says so."""
    for pattern, unit, first_day in _CLOCKS[program]:
        if re.fullmatch(pattern, written.upper().rstrip("0123456789.")):
            times = _instants(numbers.astype(np.float64) * unit + first_day * _DAY)
            return times.cast(pa.date32(), safe=False) if unit == _DAY else times
    return pa.array(numbers, from_pandas=True)


def open_statistical(file: File, form: str, encoding: str | None) -> Source:
    piece = _sas(file, encoding) if form == "SAS" else _by_readstat(file, form, encoding)
    schema, n_rows = piece.schema, piece.n_rows
    if form == "SAS":
        _refuse_shifted(piece, [field.name for field in schema if field.type == pa.float64()])
    n_bytes = file.size if n_rows is None else n_rows * row_bytes(schema.types)
    return Source(schema, [piece], n_rows, n_bytes, None, on_driver=not piece.by_pandas)


def _refuse_shifted(piece: _Variables, numbers: list[str]) -> None:
    """If rows start unpadded with a whole number, both readers take its zero bytes for padding."""
    for table in piece.read(numbers, _ROWS_CHECKED) if numbers else ():
        sizes = np.abs([column.to_numpy() for column in table.columns])
        if (is_half := (sizes > 0) & (sizes < _LOW_HALF)).any():
            raise DataError(
                f"{piece.file.path} reads as if its rows began four bytes late, as some of "
                f"Stat/Transfer's files do: column {numbers[is_half.any(axis=1).argmax()]!r} has "
                f"{sizes[is_half][0]:.2g}. Export the table again, as CSV or Stata."
            )


def _sas(file: File, encoding: str | None) -> _Variables:
    """SAS files may be too large for the driver. So pandas reads, unless pyreadstat disagrees."""
    try:
        exact = _by_readstat(file, "SAS", encoding)
        encoding, head = exact.encoding, exact.head()
    except DataError:
        return _sas_by_pandas(file, encoding)
    with suppress(DataError):
        quick = _sas_by_pandas(file, encoding)
        if quick.n_rows == exact.n_rows and quick.head() == head:
            return quick
    return exact


def _by_readstat(file: File, form: str, encoding: str | None) -> _Variables:
    about = _readstat(file, form, metadataonly=True, encoding=_BYTES)[1]
    if not encoding and form in ("SAS", "SPSS"):  # the others have no place to declare one
        with suppress(DataError):  # its labels may not be in the encoding that it declares
            declared = _readstat(file, form, metadataonly=True)[1].file_encoding
            encoding = declared and _codec(declared)
    forms, kinds = about.original_variable_types, about.readstat_variable_types
    stored = [(name, forms[name] or "", kinds[name]) for name in about.column_names]
    return _variables(file, form, encoding, stored, about.number_rows)


def _sas_by_pandas(file: File, encoding: str | None) -> _Variables:
    with _sas_reader(file) as reader:
        declared = getattr(reader, "inferred_encoding", None) or reader.file_encoding
        encoding = encoding or _codec(declared)
        stored = [
            (c.name.decode(_BYTES), (c.format or b"").decode(_BYTES), _SAS_KINDS[c.ctype])
            for c in reader.columns
        ]
        return replace(_variables(file, "SAS", encoding, stored, reader.row_count), by_pandas=True)


def _variables(
    file: File, form: str, encoding: str | None, stored: list, n_rows: int | None
) -> _Variables:
    names = _decoded([name for name, _, _ in stored], encoding, file)
    check_distinct(names, file.path)
    return _Variables(file, form, encoding, dict(zip(names, stored, strict=True)), n_rows)


def _codec(declared: str) -> str:
    name = _ENCODINGS.get(declared.lower(), declared.lower())
    return "cp1252" if _WESTERN.fullmatch(name) else name


def _decoded(cells: Iterable[bytes | str], encoding: str | None, file: File) -> list[str]:
    raw = [cell.encode(_BYTES) if isinstance(cell, str) else cell for cell in cells]
    encoding = encoding or detect_encoding(b"\n".join(raw))
    try:
        return [cell.decode(encoding).strip("\0").strip() for cell in raw]
    except (UnicodeError, LookupError):
        raise DataError(f"A cell of {file.path} {NOT_TEXT.format(encoding)}") from None


@contextmanager
def _sas_reader(file: File) -> Iterator[_SasReader]:
    with damage_reported(file, "SAS"), file.open() as stream:
        # pandas' own conversions know too few date formats and assume Latin-1.
        yield _SasReader(stream, convert_dates=False, convert_text=False, convert_header_text=False)


def _readstat(file: File, form: str, **how: object) -> tuple:
    with damage_reported(file, form), file.open() as stream:
        import pyreadstat  # an executor that was sent a SAS file goes on without it

        read = getattr(pyreadstat, f"read_{_READSTAT[form]}")
        return read(stream, output_format="dict", disable_datetime_conversion=True, **how)


def _instants(milliseconds: np.ndarray, zone: str | None = None) -> pa.Array:
    whole = pa.array(np.round(milliseconds), mask=~np.isfinite(milliseconds)).cast(pa.int64())
    return whole.view(pa.timestamp("ms", zone))


@dataclass(frozen=True, eq=False)
class _StataFile:
    file: File
    formats: Mapping[str, str]
    n_rows: int

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        with _stata_reader(self.file, batch_rows(0, 16 * len(self.formats))) as reader:
            seen = 0
            for frame in reader:
                seen += len(frame)
                yield self.table(frame, columns)
            if seen != self.n_rows:
                raise ValueError(f"it has fewer than the {self.n_rows:,} rows it declares")

    def table(self, frame: pd.DataFrame, columns: Sequence[str]) -> pa.Table:
        return pa.table({name: _stata_array(frame[name], self.formats[name]) for name in columns})


def open_stata(file: File) -> Source:
    with _stata_reader(file, 1) as reader:
        names = list(reader.variable_labels())  # makes pandas read the header
        n_rows = int(reader._nobs if hasattr(reader, "_nobs") else reader.nobs)
        first = reader.read(1) if n_rows else pd.DataFrame(columns=names)
        check_distinct(list(first.columns), file.path)
        formats = getattr(reader, "_fmtlist", None) or reader.fmtlist
        piece = _StataFile(file, dict(zip(names, formats, strict=True)), n_rows)
        schema = piece.table(first, names).schema
    return Source(schema, [piece] if n_rows else [], n_rows, n_rows * row_bytes(schema.types), None)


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


def _stata_array(cells: pd.Series, written: str) -> pa.Array:
    if cells.dtype.kind not in "iuf":
        return pa.array(cells.to_numpy(object), pa.string(), from_pandas=True)
    # pandas turns whole numbers into floats in a batch where one is missing.
    numbers = cells.to_numpy(np.float32 if cells.dtype == np.float32 else np.float64)
    return _typed_numbers(numbers, "Stata", written)


def open_feather(file: File) -> Source:
    from pyarrow import feather

    with damage_reported(file, "Feather"), file.open() as stream:
        table = feather.read_table(stream)
        table.validate(full=True)
    return open_memory(table)


def open_r(file: File, encoding: str | None, expect: Sequence[str]) -> Source:
    """An RDS file's data frame, or the one in an RData file that has the expected columns."""
    try:
        import rdata
    except ImportError:
        raise DataError(
            f"{file.path} is an R data file, which needs the package's 'r' extra: pip install rdata"
        ) from None

    classes: dict = {**rdata.conversion.DEFAULT_CLASS_MAP, **_R_CLASSES}
    with decompressed(file) as (stream, _):
        content = io.BytesIO(stream.read())
    remedy = "It may be damaged, or hold more than tables: save the one table with saveRDS."
    with damage_reported(file, "R data", remedy), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each class that it reads as the underlying one
        found = rdata.read_rda(content, constructor_dict=classes, default_encoding=encoding)
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(name): one for name, one in objects.items() if isinstance(one, pd.DataFrame)}
    name = _chosen({name: [frame.columns] for name, frame in frames.items()}, expect, file)
    return open_memory(frames[name])


def _r_frame(columns: Mapping[str, Any], attributes: object) -> pd.DataFrame:
    """A matrix of one column, as from `scale`, is a column. Wider ones are left out."""
    shapes = {name: getattr(cells, "shape", ())[1:] for name, cells in columns.items()}
    kept = {n: c for n, c in columns.items() if shapes[n] in ((), (1,)) and not isinstance(c, dict)}
    return pd.DataFrame({n: np.ravel(cells) if shapes[n] else cells for n, cells in kept.items()})


def _r_numbers(cells: np.ndarray) -> np.ndarray:
    return np.ma.filled(cells.astype(np.float64), np.nan)


_R_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_R_CLASSES: dict[str, Callable[[Any, Any], Any]] = {
    "data.frame": _r_frame,
    "Date": lambda days, _: _instants(_r_numbers(days) * _DAY).to_pandas(),
    "POSIXct": lambda seconds, about: _instants(
        _r_numbers(seconds) * 1000, str(about.get("tzone", [""])[0]) or "UTC"
    ).to_pandas(),
    "difftime": lambda spans, about: _r_numbers(spans) * _R_UNITS[about["units"][0]] / 86_400,
    "integer64": lambda bits, _: pd.arrays.IntegerArray(
        whole := bits.astype(np.float64).view(np.int64), whole == -(2**63)
    ),
}


def sheet_as_text(file: File, expect: Sequence[str]) -> File:
    """The sheet with the expected columns, as CSV: it may have a title and gaps, as text may."""
    from python_calamine import CalamineWorkbook

    with damage_reported(file, "a workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(file.read()))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        tops = {name: sheet.to_python(nrows=TITLE_ROWS) for name, sheet in sheets.items()}
        name = _chosen({name: rows for name, rows in tops.items() if rows}, expect, file)
        rows = sheets[name].to_python(skip_empty_area=False)
    written = io.StringIO()
    csv.writer(written).writerows(map(_cell_text, row) for row in rows)
    content = written.getvalue().encode()
    return File(file.path, len(content), content=content)


def _cell_text(cell: object) -> str | None:
    return object_text(cell / dt.timedelta(days=1) if isinstance(cell, dt.timedelta) else cell)


def _chosen(tops: Mapping[str, Sequence[Iterable]], expect: Sequence[str], file: File) -> str:
    """The name of the table that has the most expected names in one of its first rows."""
    wanted = set(map(fold, expect))
    hits = {
        name: max(len(wanted.intersection(fold(str(cell)) for cell in row)) for row in rows)
        for name, rows in tops.items()
    }
    best = [name for name in hits if hits[name] == max(hits.values())]
    if len(best) != 1:
        found = f"several tables that could be meant: {listed(best)}" if best else "no table"
        raise DataError(f"{file.path} holds {found}. Save the one table in a file of its own.")
    return best[0]
