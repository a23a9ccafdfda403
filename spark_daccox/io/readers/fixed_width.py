"""Fixed-width files, and their layouts: a table of name, start and width, or CMS's .fts file."""

from __future__ import annotations

import codecs
import csv
import itertools
import os
import posixpath
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import fs

from spark_daccox import limits
from spark_daccox.errors import DataError, warn
from spark_daccox.io.cells.text import matches
from spark_daccox.io.names import fold
from spark_daccox.io.readers import text
from spark_daccox.io.readers.dialect import BadLine, cut_bytes
from spark_daccox.io.readers.files import (
    NOT_TEXT,
    File,
    NeedsSpark,
    decompressed,
    detect_encoding,
    list_files,
)
from spark_daccox.io.readers.source import Source, check_distinct
from spark_daccox.phrases import plural

MAX_LAYOUT_BYTES = 4 << 20
LAYOUT_NAME = re.compile(r"(.*)\.fts|(.*?)[._-]?layout(?:\.(?:csv|tsv|txt))?", re.IGNORECASE)
_HEADER = ("name", "start", "width")
_WIDTH = r"(?P<width>\d[\d,]*)(?:\.(?P<decimals>\d*))?"
_FTS_ROW = re.compile(
    r"\s*(?P<number>\d+)\s+(?P<name>\S+)\s+(?:(?P<other>\S+)\s+)??(?:CHAR|NUM|DATE)\s+"
    rf"(?P<start>\d[\d,]*)\s+{_WIDTH}(?:\s.*)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Span:
    """One column's bytes in a record, counted from 0. Filler has no name."""

    name: str
    start: int
    end: int
    decimals: int = 0
    short_name: str = ""


@dataclass(frozen=True)
class RecordLayout:
    path: str
    spans: tuple[Span, ...]
    stated_length: int | None = None  # an .fts file's, which may include the line's end
    stated_rows: int | None = None

    @property
    def lengths(self) -> set[int]:
        """Those that a whole record may have."""
        end, stated = max(span.end for span in self.spans), self.stated_length or 0
        return {end, *range(max(end, stated - 2), stated + 1)}

    @property
    def stem(self) -> str:
        """How the names of its data files begin."""
        name = posixpath.basename(self.path)
        found = LAYOUT_NAME.fullmatch(name)
        return fold((found[1] or found[2] or "") if found else name.rpartition(".")[0])

    def is_named_for(self, path: str) -> bool:
        """`medpar.fts` is for `medpar.dat` and `medpar_001.dat`, and not for `medpar2.dat`."""
        name = fold(posixpath.basename(path))
        return not self.stem or re.match(rf"{re.escape(self.stem)}($|[._-])", name) is not None


Layouts = tuple[RecordLayout, ...]


def parse_layout(path: str, content: str) -> RecordLayout | None:
    """None if the content is no kind of layout. A faulty layout is refused."""
    lines = content.lstrip("\ufeff").splitlines()
    layout = _from_table(path, lines) or _from_fts(path, lines)
    return layout and _checked(layout)


def _from_table(path: str, lines: list[str]) -> RecordLayout | None:
    for delimiter in ",\t;|":
        header = [fold(cell).strip('"') for cell in "".join(lines[:1]).split(delimiter)]
        if set(_HEADER) <= set(header):
            break
    else:
        return None
    spans = []
    for number, cells in enumerate(csv.reader(lines[1:], delimiter=delimiter), 2):
        row = dict(zip(header, map(str.strip, cells), strict=False))
        if not any(row.values()):
            continue
        name, start, width = (row.get(key, "") for key in _HEADER)
        size = re.fullmatch(_WIDTH, width)
        if not (size and re.fullmatch(r"\d+(\.0)?", start)):
            raise DataError(
                f"Line {number} of the layout {path} has start {start!r:.20} and width "
                f"{width!r:.20}. Give whole numbers."
            )
        spans.append(_span(name, start.removesuffix(".0"), size))
    return RecordLayout(path, tuple(spans))


def _from_fts(path: str, lines: list[str]) -> RecordLayout | None:
    rows = [row for row in map(_FTS_ROW.fullmatch, lines) if row]
    if not rows:
        return None

    def stated(label: str) -> int | None:
        found = re.search(rf"{label}[^:\n]*: *(\d[\d,]*)", "\n".join(lines), re.IGNORECASE)
        return _whole(found[1]) if found else None

    numbers = {int(row["number"]) for row in rows}
    if lacking := set(range(1, max(stated("Columns in File") or 0, len(rows)) + 1)) - numbers:
        raise DataError(
            f"The layout {path} has no line that can be read for its column {min(lacking)}. "
            "Copy it again, or give --layout a table with the columns name, start and width."
        )
    # Descriptions differ on whether the long or the short name comes first.
    names = ([row["other"] or row["name"] for row in rows], [row["name"] for row in rows])
    long, short = sorted(names, key=lambda each: -len("".join(each)))
    spans = map(_span, long, (row["start"] for row in rows), rows, short)
    return RecordLayout(path, tuple(spans), stated("Record Length"), stated("File Quantity"))


def _span(name: str, start: str, size: re.Match[str], short_name: str = "") -> Span:
    first = _whole(start) - 1
    return Span(name, first, first + _whole(size["width"]), int(size["decimals"] or 0), short_name)


def _whole(digits: str) -> int:
    return int(digits.replace(",", ""))


def _checked(layout: RecordLayout) -> RecordLayout:
    where = f"The layout {layout.path}"
    if not any(span.name for span in layout.spans):
        raise DataError(f"{where} names no column. Give each a row with its name, start and width.")
    for span in layout.spans:
        if span.start < 0 or span.end <= span.start:
            raise DataError(
                f"{where} gives {span.name!r} the start {span.start + 1} and the width "
                f"{span.end - span.start}. Count from 1, and give a width of 1 or more."
            )
    for one, following in itertools.pairwise(sorted(layout.spans, key=lambda span: span.start)):
        if one.end > following.start:
            raise DataError(
                f"{where} has {one.name!r} end at {one.end:,} and {following.name!r} start at "
                f"{following.start + 1:,}, so they overlap. Correct it, or leave one of them out."
            )
    return layout


NOT_FIXED = re.compile(r"(?i)\.(csv|tsv|parquet|sas7bdat|dta)(\.(gz|bz2|xz|zip))?$")


@dataclass(frozen=True)
class _FixedRange(text.LineRange):
    layout: RecordLayout
    spans: Mapping[str, Span]
    length: int
    is_trimmed: bool  # lines have lost their last spaces

    def recoder(self) -> Callable[[bytes, bool], bytes]:
        return lambda block, final: block  # a layout counts bytes

    def boundary(self, stream: IO[bytes], offset: int) -> int | None:
        stream.seek(offset - 1)
        end = stream.read(self.length + 2).find(b"\n")
        return None if end < 0 else offset + end

    def parse(self, data: bytes, line: int, final: bool, columns: Sequence[str]) -> tuple:
        rows = self.matrix(data.removeprefix(codecs.BOM_UTF8))
        return pa.table({name: self._cells(rows, name) for name in columns}), len(data)

    def matrix(self, data: bytes) -> np.ndarray:
        """The bytes of whole lines, with a row for each that is not empty."""
        ending = b"\r\n" if data[self.length : self.length + 1] == b"\r" else b"\n"
        n_lines, stride = data.count(b"\n"), self.length + len(ending)
        if len(data) == n_lines * stride and data.count(b"\r") == n_lines * (len(ending) - 1):
            rows = np.frombuffer(data, np.uint8).reshape(n_lines, stride)
            if (rows[:, self.length :] == list(ending)).all():
                return rows
        lines = _lines(data)
        for number, line in enumerate(lines):
            is_short = self.is_trimmed and len(line) < self.length and not line.endswith(b" ")
            if line and len(line) != self.length and not is_short:
                raise BadLine(
                    number,
                    f"is {len(line):,} bytes long, but the fixed-width layout {self.layout.path} "
                    f"describes {self.length:,}. Check that it is this file's layout and that the "
                    "file is whole. A layout must reach the record's end, if need be with a last "
                    "row that has no name.",
                )
        padded = b"".join(line.ljust(self.length) for line in lines if line)
        return np.frombuffer(padded, np.uint8).reshape(-1, self.length)

    def _cells(self, rows: np.ndarray, name: str) -> pa.Array:
        span = self.spans[name]
        octets = rows[:, span.start : span.end].ravel()
        cells = cut_bytes(
            octets, np.arange(len(rows) + 1, dtype=np.int32) * (span.end - span.start)
        )
        try:
            if octets.max(initial=0) > 127:
                cells = pa.array([cell.decode(self.encoding) for cell in cells.to_pylist()])
        except UnicodeError:
            problem = NOT_TEXT.format(self.encoding)
            raise DataError(f"Column {name!r} of {self.file.path} {problem}") from None
        cells = pc.ascii_trim_whitespace(cells.view(pa.string()))
        if span.decimals and (bare := matches(cells, r"[+-]?0*[1-9]\d*")).any():
            raise DataError(
                f"The layout {self.layout.path} gives {name!r} {span.decimals} decimals, but "
                f"{self.file.path} has cells with no point, such as "
                f"{cells[int(bare.argmax())].as_py()!r}. To read them as they stand, give --layout "
                "a table of name, start and width in whole numbers."
            )
        return cells


def open_fixed_width(
    file: File, encoding: str, given: Layouts, beside: Layouts, expect: Sequence[str]
) -> Source | None:
    """None if the file has no layout, is empty, or is delimited text that lies beside one."""
    if (layout := _layout_for(file, given, beside)) is None:
        return None
    with decompressed(file) as (stream, compressed):
        head = stream.read(limits.FIXED_HEAD_BYTES).removeprefix(codecs.BOM_UTF8)
        is_cut = bool(stream.read(1))
    lines = [line for line in _lines(head)[: -1 if is_cut else None] or [head] if line]
    lengths = Counter(map(len, lines))
    marks = ({line.count(mark) for line in lines[:5]} for mark in b",\t;|")
    # Fixed-width records may hold commas too, but they have the layout's length.
    is_delimited = set(lengths) - layout.lengths and any(len(n) == 1 and 0 not in n for n in marks)
    if not lines or (is_delimited and layout not in given):
        return None
    if is_delimited or not text.splits_at_any_line(encoding):
        raise DataError(
            f"{file.path} is {'delimited text' if is_delimited else 'in ' + encoding}, so the "
            f"fixed-width layout {layout.path}, which counts bytes, does not fit it. Leave "
            "--layout out or give this file's own, and save the file as UTF-8 or Windows-1252."
        )
    length = max(sorted(layout.lengths), key=lambda length: lengths[length])
    n_short = sum(count for size, count in lengths.items() if size < length)
    # A few short lines are more likely damaged than trimmed.
    is_trimmed = len(lengths) > 1 and n_short >= max(2, len(lines) / 20)
    if is_trimmed := is_trimmed and not any(line.endswith(b" ") for line in lines):
        warn(
            f"The lines of {file.path} differ in length, and are taken to have lost their last "
            "spaces. So a wrong layout or a cut line may go unseen: check the columns' values."
        )
    # Columns go by their long names, unless the user has typed the short one.
    typed, named = set(map(fold, expect)) - {""}, [span for span in layout.spans if span.name]
    names = [span.short_name if fold(span.short_name) in typed else span.name for span in named]
    check_distinct(names, f"The layout {layout.path}")
    shape = layout, dict(zip(names, named, strict=True)), length, is_trimmed
    # A record may be kilobytes long, of which few are used, so pieces grow with it.
    offsets = text.piece_offsets(file, not compressed, times=min(1 + length // 160, 16))
    pieces = [_FixedRange(file, encoding, offsets, at, *shape) for at in range(len(offsets) + 1)]
    try:  # now, or a wrong layout would first show as columns that are missing
        pieces[0].matrix(head[: head.rfind(b"\n") + 1] if is_cut else head)
    except BadLine as bad:
        raise text.refusal(file, bad, 0) from None
    schema = pa.schema([(name, pa.string()) for name in names])
    source = Source(schema, pieces, None, file.size * (8 if compressed else 2), None)
    if layout.stated_rows is None:
        return source
    n_rows, rest = divmod(file.size, length + 1 + (b"\r\n" in head))
    if rest or compressed or set(lengths) != {length} or b"\n\n" in head:  # the size does not tell
        n_rows = sum(len(batch) for piece in pieces for batch in piece.read(names[:1]))
    return replace(source, counted=((layout.path, layout.stated_rows, n_rows),))


def check_row_counts(source: Source) -> None:
    """An .fts file states the rows of all its data files together."""
    found: Counter[tuple[str, int]] = Counter()
    for path, stated, n_rows in source.counted:
        found[path, stated] += n_rows
    for (path, stated), n_rows in found.items():
        if n_rows != stated:
            raise DataError(
                f"The layout {path} states {plural(stated, 'row')}, and its files hold {n_rows:,}. "
                "Give every part, whole. To read a part alone, give --layout a copy of the layout "
                "without its line 'File Quantity'."
            )


def data_files(files: list[File], layouts: Layouts) -> list[File]:
    """A delivery's folder also holds its layouts, and SAS programs that read the files."""
    paths = {layout.path for layout in layouts}
    data = [f for f in files if f.path not in paths and not re.search(r"(?i)\.(fts|sas)$", f.path)]
    return data if paths and data else files


def given_layouts(paths: Iterable[str | None]) -> Layouts:
    """Those that --layout names."""
    try:
        files = [file for path in paths if path for file in list_files(os.fspath(path))]
    except NeedsSpark as error:
        raise DataError(f"Cannot open the layout, which may lie beside its data. {error}") from None
    for file, layout in (found := {file: _read_layout(file) for file in files}).items():
        if layout is None:
            raise DataError(
                f"{file.path} is not a layout. Give --layout a CSV table with the columns "
                "name, start and width, or an .fts file that has each column's start and width."
            )
    return tuple(filter(None, found.values()))


def layouts_beside(files: Sequence[File], near: Iterable[File] = ()) -> Layouts:
    """Those named for one of the files: in their folders or, for fetched files, among `near`."""
    data, near = [file for file in files if not NOT_FIXED.search(file.path)], list(near)
    for folder, system in {posixpath.dirname(f.path): f.filesystem for f in data}.items():
        with suppress(OSError):  # one may be allowed to read a file, and not to list its folder
            entries = system.get_file_info(fs.FileSelector(folder)) if system else []
            near += [File(i.path, i.size, filesystem=system) for i in entries if i.is_file]
    named = [file for file in near if LAYOUT_NAME.fullmatch(posixpath.basename(file.path))]
    found = (f for f in named if any(_is_for(RecordLayout(f.path, ()), one) for one in data))
    return tuple(filter(None, map(_read_layout, found)))


def _layout_for(file: File, given: Layouts, beside: Layouts) -> RecordLayout | None:
    """The one layout given, or else the one whose name has most in common with the file's."""
    named = [layout for layout in given if len(given) == 1 or layout.is_named_for(file.path)]
    if not named and not NOT_FIXED.search(file.path):
        named = [layout for layout in beside if _is_for(layout, file)]
    if given and not named:
        raise DataError(
            f"Several layouts are given, and none is named for {file.path}. Name each as its "
            "data: medpar_2018.fts or medpar_2018.layout.csv for medpar_2018.dat."
        )
    return max(named, key=lambda layout: (len(layout.stem), layout.path), default=None)


def _is_for(layout: RecordLayout, file: File) -> bool:
    same_folder = posixpath.dirname(layout.path) == posixpath.dirname(file.path)
    return same_folder and layout.is_named_for(file.path)


def _read_layout(file: File) -> RecordLayout | None:
    content = file.read() if file.size <= MAX_LAYOUT_BYTES else b""
    return parse_layout(file.path, content.decode(detect_encoding(content), "replace"))


def _lines(data: bytes) -> list[bytes]:
    return [line.removesuffix(b"\r") for line in data.rstrip(b"\x1a").split(b"\n")]
