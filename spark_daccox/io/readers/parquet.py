"""Read Parquet by row group, with its dates and timestamps as Spark reads them."""

from __future__ import annotations

import base64
import dataclasses
import datetime as dt
import functools
import inspect
import json
from collections.abc import Iterator, Mapping, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from spark_daccox.errors import warn
from spark_daccox.io.cells.text import SECONDS_A_DAY, TICKS_A_SECOND
from spark_daccox.io.cells.time_zones import NO_ZONE, same_clock, session_zone
from spark_daccox.io.readers import parquet_integers, source
from spark_daccox.io.readers.files import File, damage_reported
from spark_daccox.io.readers.source import NeedsSpark, Source, batch_rows, check_distinct, row_bytes
from spark_daccox.support.session import running_session

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# Nanoseconds, the default for Spark's timestamps, would overflow at the common end date 9999-12-31.
_OPTIONS: dict[str, object] = {"coerce_int96_timestamp_unit": "us"}
if "page_checksum_verification" in inspect.signature(pq.ParquetFile.__init__).parameters:
    _OPTIONS["page_checksum_verification"] = True
_REQUESTS_AT_ONCE = 16
# From these days on, the calendar of Spark 2 and that of everything else agree.
_SAME_DATES, _SAME_TIMES = dt.date(1582, 10, 15), dt.date(1900, 1, 1)


@dataclasses.dataclass(frozen=True)
class RowGroups:
    file: File
    groups: range
    n_rows: int
    n_bytes: int
    old_calendar: frozenset[str]
    zoned: Mapping[str, pa.DataType] = dataclasses.field(default_factory=dict, compare=False)
    is_of_many: bool = False  # its table is large

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        with damage_reported(self.file, "Parquet"), self.file.open() as stream:
            # Without a buffer, a column's whole share of a row group is read at once. Remote
            # storage is asked for neighbouring columns together, which takes far fewer requests.
            remote = self.file.is_remote
            buffer = 1 << 16 if self.n_bytes > 2 * source.BATCH_BYTES and not remote else 0
            footer = _footer(self.file) if self.file.content is None else None
            reader = pq.ParquetFile(
                stream, metadata=footer, buffer_size=buffer, pre_buffer=remote, **_OPTIONS
            )
            seen, decoded = 0, {}
            if self.is_of_many and not buffer:
                decoded = parquet_integers.decode(
                    self.file, stream, reader, self.groups, columns[1:]
                )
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
    if sum((p.n_rows or 0) * len(p.schema) for p, _ in opened) >= parquet_integers.FEWEST_CELLS:
        opened = [(_changed(part, is_of_many=True), instants) for part, instants in opened]
    pieces = (piece for part, _ in opened for piece in part.pieces)
    if spark and any(isinstance(piece, RowGroups) and piece.old_calendar for piece in pieces):
        raise NeedsSpark("Its dates are in the calendar of Spark 2, which only Spark converts.")
    stated = {pair for _, instants in opened for pair in instants.items()}
    if not stated:
        return [part for part, _ in opened]
    session = spark or running_session()
    zone = session_zone(session) if session else NO_ZONE
    for name, own in sorted(stated, key=str):
        kinds = {p.schema.field(name).type for p, _ in opened if name in p.schema.names}
        if not session and own == NO_ZONE and len(kinds - {pa.null()}) > 1:
            warn(  # The column becomes text, after which nothing can tell.
                f"Column {name!r} holds instants in some files. Their dates were taken in UTC, so "
                "may be a day off. Store it as dates in every file."
            )
        if spark and own != NO_ZONE and not same_clock(own or NO_ZONE, zone):
            warn(
                f"Column {name!r} was written in the time zone {own or NO_ZONE}, and Spark takes "
                f"its dates in the session's, {zone}, so some may be a day off. Set "
                f"spark.sql.session.timeZone to {own or NO_ZONE}, or store it as dates."
            )
    return [
        _in_zones(
            part, {n: zone if spark or own == NO_ZONE else own for n, own in instants.items()}
        )
        for part, instants in opened
    ]


def _in_zones(part: Source, zones: Mapping[str, str | None]) -> Source:
    zoned = {name: pa.timestamp(part.schema.field(name).type.unit, zones[name]) for name in zones}
    schema = pa.schema(
        [field.with_type(zoned.get(field.name, field.type)) for field in part.schema]
    )
    return dataclasses.replace(_changed(part, zoned=zoned), schema=schema)


def _changed(part: Source, **fields: Any) -> Source:
    pieces = [dataclasses.replace(p, **fields) for p in part.pieces if isinstance(p, RowGroups)]
    return dataclasses.replace(part, pieces=pieces)


def _open(file: File) -> tuple[Source, dict[str, str | None]]:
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
            and pieces[-1].n_bytes + n_bytes <= source.BATCH_BYTES
            and pieces[-1].n_rows + n_rows <= source.BATCH_ROWS
        ):
            last = pieces.pop()
            first, n_rows, n_bytes = last.groups[0], last.n_rows + n_rows, last.n_bytes + n_bytes
        pieces.append(RowGroups(file, range(first, place + 1), n_rows, n_bytes, old_calendar))
    n_bytes = sum(piece.n_bytes for piece in pieces)
    return Source(schema, pieces, footer.num_rows, n_bytes, None), instants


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
    zones = {field.name: getattr(field.type, "tz", NO_ZONE) for field in written}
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
