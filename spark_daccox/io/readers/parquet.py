"""Read Parquet by row group, with its dates and timestamps as Spark reads them."""

from __future__ import annotations

import base64
import datetime as dt
import functools
import importlib
import inspect
import json
import os
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from spark_daccox import limits
from spark_daccox.errors import warn
from spark_daccox.io.cells.text import (
    NO_ZONE,
    SECONDS_A_DAY,
    TICKS_A_SECOND,
    same_clock,
    session_zone,
)
from spark_daccox.io.readers.files import File, NeedsSpark, damage_reported
from spark_daccox.io.readers.source import Source, batch_rows, check_distinct, row_bytes
from spark_daccox.support.session import running_session

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# Nanoseconds, the default for Spark's timestamps, would overflow at the common end date 9999-12-31.
_OPTIONS: dict[str, object] = {"coerce_int96_timestamp_unit": "us"}
if "page_checksum_verification" in inspect.signature(pq.ParquetFile.__init__).parameters:
    _OPTIONS["page_checksum_verification"] = True
_REQUESTS_AT_ONCE = 16
_FEWEST_COLUMNS = 32  # of integers, for polars
_MOST_GROUPS = 16  # of a file, since polars parses the whole footer for each piece
_NEXT_INTEGER = 0x15  # in Thrift's compact protocol: the next field, which is a 32-bit integer
_lock = threading.Lock()
# From these days on, the calendar of Spark 2 and that of everything else agree.
_SAME_DATES, _SAME_TIMES = dt.date(1582, 10, 15), dt.date(1900, 1, 1)


@dataclass(frozen=True)
class RowGroups:
    file: File
    groups: range
    n_rows: int
    n_bytes: int
    old_calendar: frozenset[str]
    zoned: Mapping[str, pa.DataType] = field(default_factory=dict, compare=False)
    is_of_many: bool = False  # its table is large

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        with damage_reported(self.file, "Parquet"), self.file.open() as stream:
            # Without a buffer, a column's whole share of a row group is read at once. Remote
            # storage is asked for neighbouring columns together, which takes far fewer requests.
            remote = self.file.is_remote
            buffer = 1 << 16 if self.n_bytes > 2 * limits.BATCH_BYTES and not remote else 0
            footer = _footer(self.file) if self.file.content is None else None
            reader = pq.ParquetFile(
                stream, metadata=footer, buffer_size=buffer, pre_buffer=remote, **_OPTIONS
            )
            seen, decoded = 0, {}
            if self.is_of_many and not buffer:
                decoded = _by_polars(self.file, stream, reader, self.groups, columns[1:])
            for batch in self._batches(reader, list(columns), decoded.keys()):
                for place, kind in enumerate(batch.schema.types):
                    if not pa.types.is_primitive(kind):
                        batch.column(place).validate(full=True)
                if decoded:
                    cells = dict(zip(batch.column_names, batch.columns, strict=True))
                    cells |= {name: c.slice(seen, len(batch)) for name, c in decoded.items()}
                    batch = pa.table([cells[name] for name in columns], names=list(columns))
                elif batch.schema.names != list(columns):
                    batch = batch.select(columns)
                seen += len(batch)
                yield self._with_times(batch.replace_schema_metadata())
            if seen != self.n_rows:
                raise ValueError(f"it gave {seen:,} rows where its footer has {self.n_rows:,}")

    def _with_times(self, batch: pa.Table) -> pa.Table:
        for place, name in enumerate(batch.column_names if self.zoned or self.old_calendar else ()):
            if name in self.old_calendar:
                _refuse_old_days(batch[place], name, self.file.path)
            if name in self.zoned:
                batch = batch.set_column(place, name, batch[place].cast(self.zoned[name]))
        return batch

    def _batches(
        self, reader: pq.ParquetFile, columns: list[str], but: Set[str]
    ) -> Iterator[pa.Table]:
        schema = reader.schema_arrow
        types = [schema.field(name).type for name in columns]
        width: float = row_bytes(types)
        if not all(map(pa.types.is_primitive, types)):  # text may be of any length
            width += max(0, self.n_bytes / self.n_rows - row_bytes(schema.types))
        size, groups = batch_rows(self.n_rows, width), list(self.groups)
        columns = [name for name in columns if name not in but]
        if size >= self.n_rows:
            yield reader.read_row_groups(groups, columns, use_threads=False)
            return
        for batch in reader.iter_batches(size, groups, columns, use_threads=False):
            yield pa.Table.from_batches([batch])


def open_parquet(files: Sequence[File], spark: SparkSession | None = None) -> list[Source]:
    """`spark` is the engine's session, with whose reader these sources must agree."""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        opened = list((pool.map if files[0].is_remote else map)(_open, files))
    if spark and any(piece.old_calendar for _, pieces, _ in opened for piece in pieces):
        raise NeedsSpark("Its dates are in the calendar of Spark 2, which only Spark converts.")
    n_cells = sum(piece.n_rows * len(schema) for schema, pieces, _ in opened for piece in pieces)
    stated = {pair for _, _, instants in opened for pair in instants.items()}
    schemas = [schema for schema, _, _ in opened]
    zones = {pair: _zone(*pair, schemas, spark) for pair in sorted(stated, key=str)}
    sources, is_large = [], n_cells >= limits.POLARS_CELLS
    for schema, pieces, instants in opened:
        zoned = {}
        for name, own in instants.items():
            zoned[name] = pa.timestamp(schema.field(name).type.unit, zones[name, own])
            schema = schema.set(schema.get_field_index(name), pa.field(name, zoned[name]))
        pieces = [replace(piece, zoned=zoned, is_of_many=is_large) for piece in pieces]
        n_rows, n_bytes = sum(p.n_rows for p in pieces), sum(p.n_bytes for p in pieces)
        sources.append(Source(schema, pieces, n_rows, n_bytes, None))
    return sources


def _zone(
    name: str, own: str | None, schemas: list[pa.Schema], spark: SparkSession | None
) -> str | None:
    """The zone in which a column of instants has its dates, in the files that give it their own."""
    if spark:
        zone = session_zone(spark)
        if own != NO_ZONE and not same_clock(own or NO_ZONE, zone):
            warn(
                f"Column {name!r} was written in the time zone {own or NO_ZONE}, and Spark takes "
                f"its dates in the session's, {zone}, so some may be a day off. Set "
                f"spark.sql.session.timeZone to {own or NO_ZONE}, or store it as dates."
            )
        return zone
    if own != NO_ZONE:
        return own
    if session := running_session():
        return session_zone(session)
    if len({each.field(name).type for each in schemas if name in each.names} - {pa.null()}) > 1:
        warn(  # The column becomes text, after which nothing can tell.
            f"Column {name!r} holds instants in some files. Their dates were taken in UTC, so "
            "may be a day off. Store it as dates in every file."
        )
    return NO_ZONE


def _open(file: File) -> tuple[pa.Schema, list[RowGroups], dict[str, str | None]]:
    """The file's columns, its pieces, and the zones that it gives its columns of instants."""
    with damage_reported(file, "Parquet"), file.open() as stream:
        reader = pq.ParquetFile(stream, **_OPTIONS)
        schema, footer = reader.schema_arrow.remove_metadata(), reader.metadata
        check_distinct(schema.names, file.path)
        groups = [footer.row_group(place) for place in range(footer.num_row_groups)]
        if sum(group.num_rows for group in groups) != footer.num_rows or not schema.names:
            raise ValueError("its footer has no columns, or counts that disagree")
        instants = _instants(footer, schema)
        old_calendar = _old_calendar(footer, schema)
    width = row_bytes(schema.types)
    pieces: list[RowGroups] = []
    for place, group in enumerate(groups):
        first, n_rows = place, group.num_rows
        n_bytes = max(group.total_byte_size, n_rows * width)
        if not n_rows:
            continue
        if (
            pieces
            and pieces[-1].n_bytes + n_bytes <= limits.BATCH_BYTES
            and pieces[-1].n_rows + n_rows <= limits.BATCH_ROWS
        ):
            last = pieces.pop()
            first, n_rows, n_bytes = last.groups[0], last.n_rows + n_rows, last.n_bytes + n_bytes
        pieces.append(RowGroups(file, range(first, place + 1), n_rows, n_bytes, old_calendar))
    return schema, pieces, instants


@functools.lru_cache(maxsize=2)
def _footer(file: File) -> pq.FileMetaData:
    """A wide file's footer takes as long to parse as a piece does to read."""
    with file.open() as stream:
        return pq.read_metadata(stream)


def _instants(footer: pq.FileMetaData, schema: pa.Schema) -> dict[str, str | None]:
    """The columns stored as instants, with the zone that the file gives each.

    That is None for one that an Arrow program wrote as a clock's time, with no zone.
    """
    names = [
        column.name
        for _, column in _temporal(footer, schema)
        if column.physical_type == "INT96"
        or json.loads(column.logical_type.to_json()).get("isAdjustedToUTC")
    ]
    saved = (footer.metadata or {}).get(b"ARROW:schema") if names else None
    written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(saved))) if saved else []
    zones = {column.name: getattr(column.type, "tz", NO_ZONE) for column in written}
    return {name: zones.get(name, NO_ZONE) for name in names}


def _old_calendar(footer: pq.FileMetaData, schema: pa.Schema) -> frozenset[str]:
    """The columns written in Spark 2's calendar that may reach back to where it differs."""
    notes = footer.metadata or {}
    version = notes.get(b"org.apache.spark.version")
    if version is None:
        return frozenset()
    names = set()
    for place, column in _temporal(footer, schema):
        since, note = (b"3.1", b"INT96") if column.physical_type == "INT96" else (b"3", b"DateTime")
        if version < since or b"org.apache.spark.legacy" + note in notes:
            first = _first_agreed(schema.field(column.name).type)
            for group in range(footer.num_row_groups):
                known = footer.row_group(group).column(place).statistics
                if note == b"INT96" or not (known and known.has_min_max and known.min_raw >= first):
                    names.add(column.name)
    return frozenset(names)


def _refuse_old_days(values: pa.ChunkedArray, name: str, path: str) -> None:
    is_date = pa.types.is_date32(values.type)
    old = pc.less(values.cast(pa.int32() if is_date else pa.int64()), _first_agreed(values.type))
    if count := pc.sum(old).as_py():
        raise NeedsSpark(
            f"Column {name!r} of {path} is in the calendar of Spark 2, and at least {count:,} of "
            f"its cells are before {_SAME_DATES if is_date else _SAME_TIMES}, where that differs "
            "from today's. Give --engine spark, which converts them."
        )


def _first_agreed(kind: pa.DataType) -> int:
    """In the column's own unit."""
    if pa.types.is_date32(kind):
        return (_SAME_DATES - dt.date(1970, 1, 1)).days
    return (_SAME_TIMES - dt.date(1970, 1, 1)).days * SECONDS_A_DAY * TICKS_A_SECOND[kind.unit]


def _temporal(footer: pq.FileMetaData, schema: pa.Schema) -> Iterator[tuple[int, pq.ColumnSchema]]:
    names = {f.name for f in schema if pa.types.is_timestamp(f.type) or pa.types.is_date32(f.type)}
    for place in range(footer.num_columns if names else 0):
        column = footer.schema.column(place)
        if column.name in names and column.path == column.name:
            yield place, column


def _by_polars(
    file: File, stream: pa.NativeFile, reader: pq.ParquetFile, groups: range, columns: Sequence[str]
) -> dict[str, pa.ChunkedArray]:
    """A wide table's integers, which polars decodes three times as fast as pyarrow, or nothing.

    pyarrow reads whatever polars is not there for or cannot read, and so reports any damage.
    """
    footer, schema = reader.metadata, reader.schema_arrow
    types = dict(zip(schema.names, schema.types, strict=True))
    names = [name for name in columns if pa.types.is_signed_integer(types[name])]
    if len(names) < _FEWEST_COLUMNS or footer.num_row_groups > _MOST_GROUPS:
        return {}
    if file.filesystem is None or file.is_remote or _has_checksums(stream, footer, groups[0]):
        return {}
    with _lock:
        polars = _polars()
    if polars is None or polars.thread_pool_size() > pa.cpu_count():  # as --threads has set it
        return {}
    sizes = [footer.row_group(place).num_rows for place in range(groups.stop)]
    first, n_rows = sum(sizes[: groups.start]), sum(sizes[groups.start :])
    try:
        rows = polars.scan_parquet(file.path, glob=False, hive_partitioning=False)
        # A name between ^ and $ would be taken for a pattern.
        wanted = polars.nth([schema.get_field_index(name) for name in names])
        table = rows.select(wanted).slice(first, n_rows).collect().to_arrow()
    except (Exception, polars.exceptions.PanicException):
        return {}
    found = list(zip(table.column_names, table.schema.types, strict=True))
    if len(table) != n_rows or found != [(name, types[name]) for name in names]:
        return {}
    return dict(zip(names, table.columns, strict=True))


def _has_checksums(stream: pa.NativeFile, footer: pq.FileMetaData, group: int) -> bool:
    """polars does not verify them. A page's header has its type, two sizes, and then any CRC."""
    column = footer.row_group(group).column(0)
    header, at = stream.read_at(24, column.data_page_offset), 0
    for _ in range(3):
        if header[at] != _NEXT_INTEGER:
            return True
        at += 1
        while header[at] & 0x80:
            at += 1
        at += 1
    return header[at] == _NEXT_INTEGER


@functools.cache
def _polars() -> ModuleType | None:
    if threads := os.environ.get("OMP_NUM_THREADS"):  # as Spark sets it for each worker
        os.environ.setdefault("POLARS_MAX_THREADS", threads)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # of a processor that it would crash
            polars = importlib.import_module("polars")
        return polars if int(polars.__version__.split(".")[0]) >= 1 else None
    except Exception:
        return None
