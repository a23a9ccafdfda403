"""Read the files of SAS, SPSS and Stata 7 through pyreadstat, which only the driver has.

SAS files may be too large for that, and pandas can read most. So pyreadstat checks pandas on the
first rows, and reads only if they differ.
"""

from __future__ import annotations

import itertools
import re
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.io.sas.sas7bdat import SAS7BDATReader

from spark_daccox import limits
from spark_daccox.errors import DataError
from spark_daccox.io.readers.encodings import NOT_TEXT, detect_encoding
from spark_daccox.io.readers.files import File, damage_reported
from spark_daccox.io.readers.source import Source, batch_rows, check_distinct, row_bytes

READSTAT = {"SAS": "sas7bdat", "SAS transport": "xport", "Stata 7": "dta", "SPSS": "sav"}
_BYTES = "ISO-8859-1"  # gives each byte as one letter
DAY = 86_400_000  # milliseconds
_ROWS_CHECKED = 200
_SAS_KINDS = {b"s": "string", b"d": "double"}
# By program: the format of a column of times, its type, its unit in milliseconds, and its day 0.
_SAS_TIMES = r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|(?:[BE]8601|IS8601)D[NTXZ]|NLDATM.*"
_SAS_DATES = (
    r"DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(?:[BE]8601|IS8601)DA|JULIAN"
    r"|MONYY|YYMON|WEEKDAT[EX]|WORDDAT[EX]|NLDATE.*"
)
_CLOCKS = {
    "SAS": [(_SAS_TIMES, 1000, -3653), (_SAS_DATES, DAY, -3653)],
    "Stata": [("%-?TC.*", 1, -3653), ("%-?T?D.*", DAY, -3653)],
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

    def read(self, columns: Sequence[str], most: int | None = None) -> Iterator[pa.Table]:
        seen, names = 0, [self.stored[name][0] for name in columns]
        with damage_reported(self.file, self.form):
            for cells in (self._by_pandas if self.by_pandas else self._by_readstat)(names, most):
                seen += len(cells[0])
                table = pa.table(list(map(self._array, columns, cells)), names=list(columns))
                step = batch_rows(len(table), row_bytes(table.schema.types))
                yield from (table.slice(at, step) for at in range(0, len(table), step))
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
        return typed_numbers(numbers, self.form.split()[0], written)


def typed_numbers(numbers: np.ndarray, program: str, written: str) -> pa.Array:
    """Dates or times, if the format that the program writes them in says so."""
    for pattern, unit, first_day in _CLOCKS[program]:
        if re.fullmatch(pattern, written.upper().rstrip("0123456789.")):
            times = instants(numbers.astype(np.float64) * unit + first_day * DAY)
            return times.cast(pa.date32(), safe=False) if unit == DAY else times
    return pa.array(numbers, from_pandas=True)


def open_statistical(file: File, form: str, encoding: str | None) -> Source:
    piece = None
    try:
        about = _readstat(file, form, metadataonly=True, encoding=_BYTES)[1]
        with suppress(DataError):  # its labels may not be in the encoding that it declares
            declared = _readstat(file, form, metadataonly=True)[1].file_encoding
            if declared and form in ("SAS", "SPSS"):  # the others have no place to declare one
                encoding = encoding or _codec(declared)
        forms, kinds = about.original_variable_types, about.readstat_variable_types
        stored = [(name, forms[name] or "", kinds[name]) for name in about.column_names]
        piece = _variables(file, form, encoding, stored, about.number_rows)
        head = list(piece.read(list(piece.stored), _ROWS_CHECKED))
    except DataError:
        if form != "SAS":
            raise
        piece = None
    if piece is None:
        piece = _sas_by_pandas(file, encoding)
    elif form == "SAS":
        with suppress(DataError):
            quick = _sas_by_pandas(file, encoding)
            if (
                quick.n_rows == piece.n_rows
                and list(quick.read(list(quick.stored), _ROWS_CHECKED)) == head
            ):
                piece = quick
    schema, n_rows = piece.schema, piece.n_rows
    n_bytes = file.size if n_rows is None else n_rows * row_bytes(schema.types)
    return Source(schema, [piece], n_rows, n_bytes, None, on_driver=not piece.by_pandas)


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

        read = getattr(pyreadstat, f"read_{READSTAT[form]}")
        return read(stream, output_format="dict", disable_datetime_conversion=True, **how)


def instants(milliseconds: np.ndarray, zone: str | None = None) -> pa.Array:
    whole = pa.array(np.round(milliseconds), mask=~np.isfinite(milliseconds)).cast(pa.int64())
    return whole.view(pa.timestamp("ms", zone))
