"""Parse files that Spark fetches as bytes. Spark's own CSV reader hides bad cells."""

from __future__ import annotations

import pickle
import posixpath
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from spark_daccox.engines.spark.arrow import map_rows
from spark_daccox.engines.spark.worker_errors import user_errors
from spark_daccox.errors import DataError, warn
from spark_daccox.io.cells import UNCLEAR
from spark_daccox.io.readers import (
    ON_DRIVER,
    ReadOptions,
    Source,
    detect_format,
    fixed_width,
    named_format,
    open_files,
)
from spark_daccox.io.readers.files import File, detect_encoding, telling_block
from spark_daccox.io.readers.fixed_width import MAX_LAYOUT_BYTES
from spark_daccox.io.readers.source import combine
from spark_daccox.io.storage.paths import files_at, literal

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

MAX_FETCHED_BYTES = 2**31 - 1  # Spark's limit for one binary cell
T = TypeVar("T")


def parse(
    listing: DataFrame,
    partition: Callable[[str], tuple[tuple[str, str | None], ...]],
    path: str,
    options: ReadOptions,
    expect: Sequence[str],
) -> Source | DataFrame:
    """With the readers that the local engine uses: on workers, if they have what those need."""
    listed = [File(name, size) for name, size in listing.select("path", "length").collect()]
    options = replace(options, beside=fixed_width.layouts_beside(listed, _near(listing, listed)))
    files = fixed_width.data_files(listed, options.layouts + options.beside)
    if not files:
        raise DataError(f"{path} is empty. It needs a line of column names, then the rows.")
    if len(listed) < len(listing.inputFiles()):
        warn(f"Some files in {path} are empty. Check that they were written in full.")
    if large := [file.path for file in files if file.size > MAX_FETCHED_BYTES]:
        raise DataError(
            f"{large[0]} is over 2 GB, which Spark cannot fetch whole. Split it, convert it to "
            "Parquet, or put it on a disk that every node mounts."
        )
    if len(files) < len(listed):
        listing = listing.where(listing["path"].isin([file.path for file in files]))
    contents = listing.select("path", "content")

    def sample(file: File) -> tuple[str, bytes]:
        form = named_format(options.format) or detect_format(file)
        return form, telling_block(file, file.size) if form == "text" else b""

    samples = _of_each(contents, sample)
    if any(form in ON_DRIVER for form, _ in samples.values()):
        here = [replace(_file(*row), partition=partition(row[0])) for row in contents.collect()]
        return open_files(sorted(here, key=lambda file: file.path), options, expect)
    detected = {name: detect_encoding(block) for name, (_, block) in samples.items()}

    def opened(file: File) -> Source:
        return open_files([file], options, expect, detected=detected)

    # One stand-in piece for each file learns how its columns map to the whole table's.
    blank: Any = None
    heads = _of_each(contents, lambda file: replace(opened(file), pieces=[blank]))
    marks = {head.decimal for head in heads.values() if head.decimal}
    parts = [(File(name, 0, partition=partition(name)), head) for name, head in heads.items()]
    table = combine(parts, UNCLEAR if len(marks) > 1 else next(iter(marks), None))
    fixed_width.check_row_counts(table)
    stand_ins: dict[str, Any] = dict(zip(heads, table.pieces, strict=True))

    def read(name: str, content: bytes) -> Iterator[pa.Table]:
        if name not in stand_ins:
            raise DataError(f"{name} appeared during the work. Run again when nothing is writing.")
        for piece in opened(_file(name, content)).pieces:
            yield from replace(stand_ins[name], piece=piece).read(table.schema.names)

    return map_rows(contents, read, table.schema, table.decimal)


def _file(name: str, content: bytes) -> File:
    return File(name, len(content), content=bytes(content))


def _of_each(contents: DataFrame, look: Callable[[File], T]) -> dict[str, T]:
    """What workers find of each file, in order of name."""

    def answer(name: str, content: bytes) -> Iterator[pa.Table]:
        yield pa.table([[name], [pickle.dumps(look(_file(name, content)))]], schema=schema)

    schema = pa.schema([("name", pa.string()), ("found", pa.binary())])
    with user_errors():
        rows = map_rows(contents, answer, schema).collect()
    return {name: pickle.loads(found) for name, found in sorted(rows)}


def _near(listing: DataFrame, files: list[File]) -> Iterator[File]:
    """What may be layouts, beside what may be fixed-width files."""
    names = (file.path for file in files if not fixed_width.NOT_FIXED.search(file.path))
    for folder in set(map(posixpath.dirname, names)):
        pattern = literal(folder) + "/*{.fts,.FTS,layout,layout.???}"
        try:
            found = files_at(listing.sparkSession, pattern)
        except DataError:  # a folder that the user may not list
            continue
        if found is not None:
            small = found.where(f"length <= {MAX_LAYOUT_BYTES}").select("path", "content")
            yield from (_file(*row) for row in small.collect())
