"""What every reader gives: a schema, and pieces that can be read apart. Files' sources combine."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pyarrow as pa

from spark_daccox import limits
from spark_daccox.errors import DataError
from spark_daccox.io.cells.text import clean_text, is_list, plain_array, plain_type, split_codes
from spark_daccox.io.names import fold
from spark_daccox.io.readers.files import File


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
    most = max(1, min(limits.BATCH_ROWS, int(limits.BATCH_BYTES / max(bytes_a_row, 1))))
    return -(-n_rows // -(-n_rows // most)) if n_rows else most


def in_batches(table: pa.Table, bytes_a_row: float) -> Iterator[pa.Table]:
    step = batch_rows(len(table), bytes_a_row)
    return (table.slice(at, step) for at in range(0, len(table), step))


def check_distinct(names: Sequence[str], where: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(f"{where} has {count} columns named {name!r}. Rename all but one.")


@dataclass(frozen=True, eq=False)
class FilePiece:
    """A piece of one file, under the whole table's names and types."""

    file: File
    piece: Piece
    schema: pa.Schema
    own_names: Mapping[str, str]  # by the table's name, for each column that the file has

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        self.file.check_unchanged()
        constants = {fold(name): value for name, value in self.file.partition}
        for name in columns:
            if name not in self.own_names and fold(name) not in constants:
                raise DataError(
                    f"{self.file.path} has no column {name!r}. "
                    "Add it, or choose the files that have it with a glob."
                )
        stored = [self.own_names[name] for name in columns if name in self.own_names]
        stored = list(dict.fromkeys(stored)) or list(self.own_names.values())[:1]
        schema = pa.schema([self.schema.field(name) for name in columns])
        for batch in self.piece.read(stored):
            if batch.schema.equals(schema):
                yield batch
                continue
            arrays = [
                self._converted(batch.column(self.own_names[field.name]), field)
                if field.name in self.own_names
                else pa.repeat(pa.scalar(constants[fold(field.name)], pa.string()), len(batch))
                for field in schema
            ]
            yield pa.Table.from_arrays(arrays, schema=schema) if arrays else batch.select([])
        self.file.check_unchanged()

    def _converted(self, values: pa.ChunkedArray, field: pa.Field) -> pa.Array | pa.ChunkedArray:
        try:
            return convert(values, field.type)
        except pa.ArrowException as error:
            raise DataError(
                f"Column {field.name!r} is {values.type} in {self.file.path}, which does not fit "
                f"the other files' {field.type} ({error}). Give it one type in all files."
            ) from None


def combine(parts: Sequence[tuple[File, Source]], decimal: str | None) -> Source:
    types: dict[str, set[pa.DataType]] = {}
    spellings: dict[str, str] = {}
    namings: dict[tuple[str, ...], dict[str, str]] = {}  # shared, so pieces stay small
    categories: dict[str, tuple[str, ...]] = {}
    previous = None
    for _, source in parts:
        categories = dict(source.categories) | categories
        if previous is None or not source.schema.equals(previous):
            previous = source.schema
            naming = namings.setdefault(tuple(previous.names), _naming(previous.names, spellings))
            for name, kind in zip(naming, previous.types, strict=True):
                types.setdefault(name, set()).add(plain_type(kind))
                if pa.types.is_dictionary(kind):
                    categories[name] = ()
    for file, source in parts:
        for name, _ in file.partition:
            name = spellings.setdefault(fold(name), name)
            if name not in namings[tuple(source.schema.names)]:
                types.setdefault(name, set()).add(pa.string())
    schema = pa.schema([(name, _common_type(kinds)) for name, kinds in types.items()])
    pieces = []
    for file, source in parts:
        naming = namings[tuple(source.schema.names)]
        pieces += [FilePiece(file, piece, schema, naming) for piece in source.pieces]
    counts = [source.n_rows for _, source in parts if source.n_rows is not None]
    n_rows = sum(counts) if len(counts) == len(parts) else None
    untyped = {spellings[fold(name)] for file, _ in parts for name, _ in file.partition}
    untyped |= {name for name, kinds in types.items() if len(kinds - {pa.null()}) > 1}
    n_bytes = sum(source.n_bytes for _, source in parts)
    on_driver = any(source.on_driver for _, source in parts)
    counted = tuple(count for _, source in parts for count in source.counted)
    return Source(
        schema, pieces, n_rows, n_bytes, decimal, frozenset(untyped), categories, on_driver, counted
    )


def split_by_columns(source: Source) -> list[tuple[str, Source]]:
    """The groups of files that have the same columns, each under the path of its first file."""
    groups: dict[frozenset[str], list[FilePiece]] = {}
    for piece in source.pieces:
        if not isinstance(piece, FilePiece):
            return []
        names = [*piece.own_names, *(name for name, _ in piece.file.partition)]
        groups.setdefault(frozenset(map(fold, names)), []).append(piece)
    parts = []
    for has, pieces in groups.items():
        schema = pa.schema([field for field in source.schema if fold(field.name) in has])
        n_bytes = source.n_bytes * len(pieces) // len(source.pieces)
        part = replace(source, schema=schema, pieces=pieces, n_rows=None, n_bytes=n_bytes)
        parts.append((pieces[0].file.path, part))
    return parts


def convert(values: pa.Array | pa.ChunkedArray, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    if values.type == kind:
        return values
    values = plain_array(values)
    if values.type == kind:
        return values
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    if pa.types.is_string(kind):
        return clean_text(values)
    if is_list(kind) and kind.value_type == pa.string():
        rows, codes = split_codes(values)
        offsets = np.searchsorted(rows, np.arange(len(values) + 1)).astype(np.int32)
        return pa.ListArray.from_arrays(pa.array(offsets), codes).cast(kind)
    return values.cast(kind)


def _naming(names: list[str], spellings: dict[str, str]) -> dict[str, str]:
    """A file's names by the table's. Those that differ only in case within one file stay apart."""
    counts = Counter(map(fold, names))
    return {n if counts[fold(n)] > 1 else spellings.setdefault(fold(n), n): n for n in names}


def _common_type(kinds: set[pa.DataType]) -> pa.DataType:
    kinds = kinds - {pa.null()} or kinds
    if len(kinds) == 1:
        return next(iter(kinds))
    if any(map(is_list, kinds)):
        return pa.list_(pa.string())
    rest = [kind for kind in kinds if not (pa.types.is_integer(kind) or pa.types.is_boolean(kind))]
    if not rest:
        return pa.int64()
    if all(pa.types.is_floating(kind) or getattr(kind, "scale", 0) > 0 for kind in rest):
        return pa.float64()
    return pa.string()  # loses nothing: long whole decimals, dates and timestamps all parse again
