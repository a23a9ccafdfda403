"""What every reader gives: a schema, and pieces that can be read apart."""

from __future__ import annotations

import codecs
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import pyarrow as pa

from spark_daccox.errors import DataError
from spark_daccox.io.readers.layouts import RecordLayout

BATCH_BYTES = 64 << 20
BATCH_ROWS = 262_144


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None
    format: str | None = None
    layouts: tuple[RecordLayout, ...] = ()  # of fixed-width files, as the user gave them
    beside: tuple[RecordLayout, ...] = ()  # those found beside the files

    def codec(self) -> str | None:
        """Python's own name for the encoding."""
        if self.encoding is None:
            return None
        try:
            "a".encode(self.encoding)
        except (LookupError, ValueError):
            raise DataError(
                f"--encoding {self.encoding!r} is not known. Give one such as utf-8 or cp1252."
            ) from None
        return codecs.lookup(self.encoding).name


class Piece(Protocol):
    """An independent, picklable share of a table's rows."""

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Batches of exactly these columns, in this order."""
        ...


@dataclass(frozen=True)
class Source:
    schema: pa.Schema
    pieces: Sequence[Piece]
    n_rows: int | None  # when known without reading
    n_bytes: int  # rough decoded size
    decimal: str | None  # the hint for `Evidence.settle`: "point", "comma", "unclear" or None
    untyped: frozenset[str] = frozenset()  # read as text, though not stored as such
    # The columns declared as categories, with their levels' order if that is declared too.
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    on_driver: bool = False  # executors lack its files or its library, so the driver reads it
    # For each file whose layout states its rows: the layout's path, that number, and the file's.
    counted: tuple[tuple[str, int, int], ...] = ()


class NeedsSpark(DataError):
    """These readers cannot reach or read the table, though Spark might."""


def row_bytes(types: Iterable[pa.DataType]) -> int:
    """A rough decoded size for one row."""
    return max(1, sum(_width(kind) for kind in types))


def _width(kind: pa.DataType) -> int:
    try:
        return max(1, kind.bit_width // 8)
    except ValueError:
        return 24


def batch_rows(n_rows: int, bytes_a_row: float) -> int:
    """The size of the fewest equal batches that keep within the limits."""
    most = max(1, min(BATCH_ROWS, int(BATCH_BYTES / max(bytes_a_row, 1))))
    return -(-n_rows // -(-n_rows // most)) if n_rows else most


def check_distinct(names: Sequence[str], where: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(f"{where} has {count} columns named {name!r}. Rename all but one.")
