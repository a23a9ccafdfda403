"""The layout of a fixed-width file: a table of name, start and width, or CMS's .fts file."""

from __future__ import annotations

import csv
import itertools
import posixpath
import re
from dataclasses import dataclass

from spark_daccox.errors import DataError
from spark_daccox.io.names import fold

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
