"""The syntax of delimited text: its records, and a file's delimiter, header and decimal mark.

Arrow alone lets an unclosed quote swallow rows, and takes a row of delimiters for data.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox import limits
from spark_daccox.errors import DataError, warn
from spark_daccox.io.cells import UNCLEAR, parse_numbers
from spark_daccox.io.cells.text import matches
from spark_daccox.io.names import fold
from spark_daccox.io.readers.source import check_distinct

TITLE_ROWS = 50
_DELIMITERS = "\t;|, "  # a tie goes to the one less often found inside cells
_DECLARED = re.compile(rb'"?sep=([\t!#-/:-@^|~])"?[,;\t]*\n', re.IGNORECASE)
MAX_RECORD_BYTES = 4 << 20
TOO_LONG = (
    f"is longer than the limit of {MAX_RECORD_BYTES >> 20} MB. "
    "Check its line end and its quotes, or save the table as Parquet."
)
_BAD_QUOTE = (
    "has a quote that is not closed at the end of its cell. Close it or remove it. "
    'Inside a quoted cell, write a quote twice ("").'
)
_SWALLOWED = (
    "opens a quote that closes only on a later line, which looks like a row of its own. "
    "Remove the stray quotes or, if it is one cell, its line breaks."
)
_looks_numeric = re.compile(r"[+-]?[.,]?\d[\d.,/:-]*(?:[eE][+-]?\d+)?").fullmatch


class BadLine(Exception):
    """Takes a line, counted from 0 within the text that was given, and what is wrong with it."""


@dataclass(frozen=True)
class Record:
    line: int
    offset: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def n_numbers(self) -> int:
        return sum(map(bool, map(_looks_numeric, self.cells)))


class Grammar:
    """RFC 4180, with spaces around quoted cells, and quotes as text inside unquoted ones."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        mark = self._mark = rf"\x{ord(delimiter):02x}"
        pad = self._pad = "[" + " \t".replace(delimiter, "") + "]"
        inside = r'[^"]*(?:""[^"]*)*'
        bare = rf'(?:[^" \t\n{mark}][^\n{mark}]*)?'
        cell = rf'{pad}*(?:"{inside}"{pad}*|{bare})'
        self._whole = rf"{cell}(?:{mark}{cell})*\n"
        self._record = re.compile(self._whole.encode())
        self._unfinished = re.compile(rf'(?:{cell}{mark})*{pad}*"{inside}\Z'.encode())
        self._cell = re.compile(rf'{pad}*(?:"({inside})"{pad}*|({bare}))[\n{mark}]'.encode())

    def rows(self, data: bytes) -> Iterator[Record]:
        """The records, with trimmed cells. Slow: for heads and messages."""
        line = start = 0
        while start < len(data):
            end = data.index(b"\n", start) + 1
            if b'"' in data[start:end] and (record := self._record.match(data, start)):
                end = record.end()
                found = self._cell.findall(data, start, end)
                cells = [quoted.replace(b'""', b'"') or bare for quoted, bare in found]
            else:
                cells = data[start:end].split(self.delimiter.encode())
            yield Record(line, start, [cell.decode(errors="replace").strip() for cell in cells])
            line, start = line + data.count(b"\n", start, end), end

    def is_record(self, line: bytes, width: int) -> bool:
        return bool(self._record.fullmatch(line)) and len(self._cell.findall(line)) == width

    def scan(self, data: bytes, final: bool) -> tuple[pa.Buffer, int, bool]:
        """Check the quotes of some lines, and drop empty rows. A record still open is left over.

        Gives the text for Arrow, how many bytes that covers, and whether a cell has a line break.
        """
        octets = np.frombuffer(data, np.uint8)
        offsets = np.concatenate([[0], np.flatnonzero(octets == 10) + 1]).astype(np.int32)
        lines, lengths = cut_bytes(data, offsets), np.diff(offsets)
        if lengths.max(initial=0) > MAX_RECORD_BYTES:
            raise BadLine(int(lengths.argmax()), TOO_LONG)
        inner = np.zeros(len(lines), bool)  # lines of a record that spans several
        n_lines, quoted = len(lines), b'"' in data
        for line in np.flatnonzero(~matches(lines, self._whole)).tolist() if quoted else ():
            if inner[line]:
                continue
            start = int(offsets[line])
            record = self._record.match(data, start)
            if record is None:
                unfinished = not final and self._unfinished.match(data, start)
                if not unfinished or len(data) - start > MAX_RECORD_BYTES:
                    raise BadLine(line, _BAD_QUOTE)
                n_lines = line
                break
            if record.end() - start > MAX_RECORD_BYTES:
                raise BadLine(line, TOO_LONG)
            if self._swallows_rows(record[0]):
                raise BadLine(line, _SWALLOWED)
            inner[line : line + record[0].count(b"\n")] = True
        lines = lines[:n_lines]
        if np.isin(octets[offsets[:n_lines]], list(b' \t\n"\xc2' + self.delimiter.encode())).any():
            empty = matches(lines, rf'(?:[ \t{self._mark}]|""|\xc2\xa0)*\n') & ~inner[:n_lines]
            lines = lines.filter(pa.array(~empty)) if empty.any() else lines
        text = _content(lines)
        return self._unpadded(text) if quoted else text, int(offsets[n_lines]), bool(inner.any())

    def _unpadded(self, text: pa.Buffer) -> pa.Buffer:
        """Arrow sees a quote only as a cell's very first character."""
        whole = cut_bytes(text, np.array([0, len(text)], np.int32))
        start = rf"(^|[\n{self._mark}]){self._pad}"
        if not pc.match_substring_regex(whole, start + '+"')[0].as_py():
            return text
        return _content(pc.replace_substring_regex(whole, start + '*("(?:[^"]|"")*")', r"\1\2"))

    def _swallows_rows(self, record: bytes) -> bool:
        """Two stray quotes make one well-formed cell of all the rows between them."""
        lines, width = record.splitlines(keepends=True), len(self._cell.findall(record))
        first, last = (next(self.rows(line)).cells for line in (lines[0], lines[-1]))
        return 1 < len(first) == len(last) == width and any(
            _looks_numeric(one.strip('"')) and _looks_numeric(other.strip('"'))
            for one, other in zip(first, last, strict=True)
        )


grammar = functools.cache(Grammar)


def cut_bytes(data: bytes | pa.Buffer | np.ndarray, offsets: np.ndarray) -> pa.BinaryArray:
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)


def _content(cells: pa.Array) -> pa.Buffer:
    _, offsets, data = cells.buffers()
    return data.slice(0, int(np.frombuffer(offsets, np.int32, len(cells) + 1)[-1]))


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    skip: int  # lines before the first row of data
    names: tuple[str, ...]  # one for each cell of a row; "" for a cell that is not read
    spare: int  # cells at the end of a row that only a trailing delimiter makes


def find_dialect(
    head: bytes, path: str, expect: Sequence[str]
) -> tuple[Dialect, list[list[str]]] | None:
    """The dialect and the first rows of data, or None if there is no text at all."""
    delimiters = [mark for mark in _DELIMITERS if mark == "," or mark.encode() in head]
    if declared := _DECLARED.match(head):
        head, delimiters = head[declared.end() - 1 :], [declared[1].decode()]
    wanted, guesses = set(map(fold, expect)), []
    for delimiter in delimiters:
        found = (row for row in grammar(delimiter).rows(head) if row.filled)
        if not (rows := list(itertools.islice(found, limits.HEAD_ROWS))):
            return None
        guesses.append((*_find_header(rows, delimiter, wanted), rows, delimiter))
    (n_expected, *_), at, rows, delimiter = max(guesses, key=lambda guess: guess[0])
    header, data = rows[at], rows[at + 1 :]
    if not n_expected and _is_fixed_width(head, header):
        raise DataError(
            f"{path} looks like a fixed-width file, or one whose columns are aligned with spaces. "
            "Give its layout with --layout: the .fts file that came with it, or a table with the "
            "columns name, start and width."
        )
    for row in rows[:at]:
        if len(row.cells) >= header.filled and row.filled > header.filled / 2 and row.n_numbers > 1:
            raise BadLine(
                row.line,
                f"looks like data, but the header seems to be line {header.line + 1}. "
                "Put the column names above all the data.",
            )
    names, spare = _names(header, data, head, delimiter, path)
    check_distinct([name for name in names if name], path)
    sample = [row.cells for row in data if len(row.cells) == len(names)]
    below = next(itertools.islice(grammar(delimiter).rows(head[header.offset :]), 1, 2), None)
    skip = header.line + below.line if below else head.count(b"\n")
    return Dialect(delimiter, skip, tuple(names), spare), sample


def decimal_hint(samples: Sequence[list[list[str]]], delimiters: set[str]) -> str | None:
    """What a column with nothing but cells like 1.234 or 1,234 should be taken to use."""
    marks: set[str] = set()
    for cells in (cells for sample in samples for cells in zip(*sample, strict=True)):
        if re.search("[.,]", "".join(cells)):
            evidence = parse_numbers(pa.array(cells, pa.string()))[1]
            marks.update(() if evidence.n_bad else evidence.proof)
    if len(marks) == 1:
        return marks.pop()
    if delimiters == {","}:
        return "point"
    return UNCLEAR if marks or ";" in delimiters else None


def _find_header(rows: list[Record], delimiter: str, wanted: set[str]) -> tuple[tuple, int]:
    """How well this delimiter suits the rows, and the header's place among them."""
    top, later = rows[:TITLE_ROWS], rows[len(rows) // 2 :]
    widths = Counter(len(row.cells) for row in later)
    width = max(widths, key=lambda count: (widths[count], count))
    hits = [len(wanted.intersection(map(fold, row.cells))) for row in top]
    # One name among numbers is more likely a cell of data that happens to match.
    hits = [0 if n == 1 and row.n_numbers else n for n, row in zip(hits, top, strict=True)]
    if max(hits):
        at = max(range(len(top)), key=lambda at: (hits[at], top[at].filled > 1))
    else:
        at = _first_full_row(top, max(row.filled for row in later))
    header = rows[at]
    regular = sum(len(row.cells) == width for row in rows[at + 1 :])
    is_as_wide = abs(len(header.cells) - width) <= 1
    # Titles and cells have spaces too, so spaces part cells only under a plain header.
    if delimiter == " " and (width == 1 or not is_as_wide or "" in header.cells[1:-1]):
        return (-1,), at
    is_names = not header.n_numbers
    is_table = header.filled > 1 and (is_names or delimiter != " ")
    return (max(hits), is_table, is_names, delimiter != " ", (regular + is_as_wide) / len(rows)), at


def _is_fixed_width(head: bytes, header: Record) -> bool:
    """Whether the line taken for the header is a record with nothing but places to part it."""
    lines = head[header.offset :].decode(errors="replace").split("\n", limits.HEAD_ROWS)[:-1]
    first = lines[0].strip()
    if len(header.cells) == 1:
        return len(first) >= 12 and re.search(r"\d{6}|\S {2,}\S| \d+ ", first) is not None
    # A few commas may stand inside such records, as in a person's name.
    is_regular = len(lines) > 2 and len(set(map(len, lines))) == 1
    return is_regular and any(re.search(r"\d{16}|\d {2,}\S", cell) for cell in header.cells)


def _first_full_row(rows: list[Record], most: int) -> int:
    at = next((at for at, row in enumerate(rows) if row.filled > most / 2), 0)
    for later, row in enumerate(rows[at + 1 : at + 6], at + 1):
        if row.n_numbers:
            break
        if row.filled > rows[at].filled and rows[at].cells[0]:
            at = later  # the one before was a title with delimiters in it
    return at


def _names(
    header: Record, data: list[Record], head: bytes, delimiter: str, path: str
) -> tuple[list[str], int]:
    """A name for each cell of a row, and how many of the last cells must be empty."""
    names = header.cells
    named = max(at for at, name in enumerate(names, 1) if name)
    width = Counter(len(row.cells) for row in data).most_common(1)[0][0] if data else len(names)
    rows = [row for row in data if len(row.cells) == width]
    if width >= named and not any(any(row.cells[named:]) for row in rows):
        return names[:named] + [""] * (width - named), width - named
    if width == len(names) + 1 and len({row.cells[0] for row in rows}) == len(rows):
        # R's write.table names every column but the row names, which it quotes by default.
        if all(head.startswith(b'"', row.offset) for row in [header, *rows]):
            return ["", *names], 0
        if delimiter != "," and all(row.cells[0].isdigit() for row in rows):
            warn(
                f"{path} has one more cell in each row than names in its header. The first "
                "cell is taken for R's row name. If it is not, add the missing name."
            )
            return ["", *names], 0
    return names, 0
