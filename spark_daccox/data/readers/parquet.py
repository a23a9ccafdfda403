"""Read Parquet by row group."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from spark_daccox.data.readers import source
from spark_daccox.data.readers.files import File, damage_reported
from spark_daccox.data.readers.source import Source, batch_rows, check_distinct, row_bytes

# Nanoseconds, the default for Spark's timestamps, would overflow at the common end date 9999-12-31.
_OPTIONS: dict[str, object] = {"pre_buffer": False, "coerce_int96_timestamp_unit": "us"}
if "page_checksum_verification" in inspect.signature(pq.ParquetFile.__init__).parameters:
    _OPTIONS["page_checksum_verification"] = True


@dataclass(frozen=True)
class RowGroups:
    file: File
    groups: range
    n_rows: int
    n_bytes: int

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        with damage_reported(self.file, "Parquet"), self.file.open() as stream:
            # Without a buffer, a column's whole share of a row group is read at once.
            buffer = 1 << 16 if self.n_bytes > 2 * source.BATCH_BYTES else 0
            footer = _footer(self.file) if self.file.content is None else None
            reader = pq.ParquetFile(stream, metadata=footer, buffer_size=buffer, **_OPTIONS)
            seen = 0
            for batch in self._batches(reader, list(columns)):
                if batch.schema.names != list(columns):
                    batch = batch.select(columns)
                for place, kind in enumerate(batch.schema.types):
                    if not pa.types.is_primitive(kind):
                        batch.column(place).validate(full=True)
                seen += len(batch)
                yield batch.replace_schema_metadata()
            if seen != self.n_rows:
                raise ValueError(f"it gave {seen:,} rows where its footer has {self.n_rows:,}")

    def _batches(self, reader: pq.ParquetFile, columns: list[str]) -> Iterator[pa.Table]:
        schema = reader.schema_arrow
        types = [schema.field(name).type for name in columns]
        width: float = row_bytes(types)
        if not all(map(pa.types.is_primitive, types)):  # text may be of any length
            width += max(0, self.n_bytes / self.n_rows - row_bytes(schema.types))
        size, groups = batch_rows(self.n_rows, width), list(self.groups)
        if size >= self.n_rows:
            yield reader.read_row_groups(groups, columns, use_threads=False)
            return
        for batch in reader.iter_batches(size, groups, columns, use_threads=False):
            yield pa.Table.from_batches([batch])


def open_parquet(file: File) -> Source:
    with damage_reported(file, "Parquet"), file.open() as stream:
        reader = pq.ParquetFile(stream, **_OPTIONS)
        schema, footer = reader.schema_arrow.remove_metadata(), reader.metadata
        check_distinct(schema.names, file.path)
        groups = [footer.row_group(place) for place in range(footer.num_row_groups)]
        if sum(group.num_rows for group in groups) != footer.num_rows or not schema.names:
            raise ValueError("its footer has no columns, or counts that disagree")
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
        pieces.append(RowGroups(file, range(first, place + 1), n_rows, n_bytes))
    return Source(schema, pieces, footer.num_rows, sum(piece.n_bytes for piece in pieces), None)


@functools.lru_cache(maxsize=2)
def _footer(file: File) -> pq.FileMetaData:
    """A wide file's footer takes as long to parse as a piece does to read."""
    with file.open() as stream:
        return pq.read_metadata(stream)
