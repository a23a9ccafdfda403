"""Find and read what only Spark can reach. Text is fetched as bytes: its reader hides bad cells."""

from __future__ import annotations

import os
import pickle
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import unquote

import pyarrow as pa

from spark_daccox.engines.spark.arrow import map_rows
from spark_daccox.engines.spark.jobs import user_errors
from spark_daccox.errors import DataError, warn
from spark_daccox.io.cells import UNCLEAR
from spark_daccox.io.readers import (
    ON_DRIVER,
    NeedsSpark,
    ReadOptions,
    Source,
    detect_format,
    fixed_width,
    named_format,
    open_files,
)
from spark_daccox.io.readers.files import (
    HIDDEN,
    TABLE_LOGS,
    WRITE_NUMBER,
    File,
    before_wildcards,
    described_uncommitted,
    detect_encoding,
    logged_table,
    partition_values,
    telling_block,
    uncommitted,
)
from spark_daccox.io.readers.fixed_width import MAX_LAYOUT_BYTES
from spark_daccox.io.readers.source import combine
from spark_daccox.io.storage.paths import (
    NO_CONNECTOR,
    Hadoop,
    files_at,
    first_line,
    is_connect,
    literal,
)

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_BY_SUFFIX = {"parquet": "parquet", "pq": "parquet", "orc": "orc", "avro": "avro"}
_BY_SUFFIX |= dict.fromkeys(["json", "jsonl", "ndjson"], "json")
_FOLDERS_CHECKED = 8


def catalog_table(spark: SparkSession, name: str) -> DataFrame | None:
    from pyspark.errors import PySparkException

    if not re.fullmatch(r"(\w+|`[^`]+`)(\.(\w+|`[^`]+`))*", name):
        return None
    try:
        exists = spark.catalog.tableExists(name)
    except PySparkException:  # such as "a.b.csv", when there is no catalog "a"
        return None
    return spark.table(name) if exists else None


def can_open(spark: SparkSession, path: str) -> bool:
    """False if Spark has no connector for the URI."""
    try:
        files_at(spark, literal(path))
    except DataError as error:
        return NO_CONNECTOR not in str(error)
    return True


def read(
    spark: SparkSession, path: str, options: ReadOptions, expect: Sequence[str]
) -> Source | DataFrame | None:
    """The table at a path or glob, or None if there is no such path."""
    if (options.format or "delta").lower() == "delta":
        # First, because Databricks refuses to list a Delta table's files as any other format.
        with suppress(DataError):
            if (table := _load(spark.read.format("delta"), path, "delta")).columns:
                return table
    found = _find(spark, path.rstrip("/"))
    if found is None:
        return None
    table_format = _table_format(found, options.format)
    if table_format:
        return _load(spark.read.format(table_format), found.path, table_format)
    if not found.names:
        raise DataError(f"{path} holds no data files. {HIDDEN}")
    _refuse_uncommitted(found)
    form = (options.format or _file_format(found)).lower()
    try:
        ours = named_format(form) != "Parquet"
    except NeedsSpark:
        ours = False
    if not ours:
        return _load_files(found, form)
    return _parse_fetched(found, path, options, expect)


@dataclass(frozen=True)
class _Found:
    path: str
    pattern: str  # the path as Spark's readers take it
    root: str  # the part of the path before any wildcard
    files: DataFrame
    names: list[str]

    def partition(self, name: str) -> tuple[tuple[str, str | None], ...]:
        root = re.sub(r"^[\w+.-]+:(//[^/]*)?|^\./", "", self.root)
        return partition_values(name, root)


def _find(spark: SparkSession, path: str) -> _Found | None:
    meanings = {path: before_wildcards(path, "*?[{"), literal(path): path}
    for pattern, root in reversed(meanings.items()):
        files = files_at(spark, pattern)
        if files is not None:
            names = sorted(map(unquote, files.inputFiles()))
            names = [name for name in names if not posixpath.basename(name).startswith("_")]
            return _Found(path, pattern, root, files, names)
    return None


def _table_format(found: _Found, asked: str | None) -> str | None:
    """These tables keep deleted rows in their files, so must never be read file by file."""
    folders = {re.sub(r"(/data)?(/[^/]*=[^/]*)*/[^/]*$", "", name) for name in found.names}
    folders |= {re.sub(r"(/[^/]*=[^/]*)*/[^/]*$", "", name) for name in found.names}
    whole = [found.path] if found.root == found.path else []
    for folder in [*whole, *sorted(folders)[:_FOLDERS_CHECKED]]:
        if folder not in whole and any(folder.endswith(path.split(":")[-1]) for path in whole):
            continue  # looked at already
        for form, log in TABLE_LOGS.items():
            if not _has(found, folder, log):
                continue
            # Iceberg's reader takes a path only for a table that no catalog keeps.
            in_catalog = form == "iceberg" and not _has(found, folder, "metadata/version-hint.text")
            if folder not in whole or (asked or form).lower() != form or in_catalog:
                raise logged_table(folder, form)
            return form
    return None


def _has(found: _Found, folder: str, pattern: str) -> bool:
    try:
        return files_at(found.files.sparkSession, f"{literal(folder)}/{pattern}") is not None
    except DataError:  # outside what the user may list, or under a file
        return False


def _refuse_uncommitted(found: _Found) -> None:
    """Only Databricks' own Spark heeds its commit markers, and not under a glob."""
    spark, writes = found.files.sparkSession, defaultdict(set)
    for folder, name in map(posixpath.split, found.names):
        if number := WRITE_NUMBER.search(name):
            writes[folder].add(number[1])
    if "DATABRICKS_RUNTIME_VERSION" in os.environ and found.root == found.path:
        return
    for folder, numbers in sorted(writes.items()):
        try:
            if is_connect(spark):
                raise OSError("Spark Connect cannot list them")
            store = Hadoop(spark, folder)
            left = uncommitted(folder, store.names(folder), store.read)
        except OSError as error:
            if len(numbers) == 1:
                continue
            warn(
                f"{folder} holds the files of several Databricks writes, whose commit "
                f"markers cannot be read ({error}). If one failed or was overwritten, its rows "
                "are read too. Compare the number of rows with the table's."
            )
            return
        if left := left.intersection(found.names):
            raise DataError(
                f"{folder} holds {described_uncommitted(left)}, and this Spark would read them. "
                "Run VACUUM on the folder in Databricks, or copy it to a disk."
            )


def _file_format(found: _Found) -> str:
    forms = {}
    for name in found.names:
        suffix = re.sub(r"\.(gz|bz2|zst)$", "", name.lower()).rpartition(".")[2]
        forms[_BY_SUFFIX.get(suffix, "text")] = posixpath.basename(name)
    if len(forms) > 1:
        first, second, *_ = forms.values()
        raise DataError(
            f"{found.path} holds files of different formats, such as {first} and {second}. "
            "Choose the files of one table with a glob, such as 'folder/*.parquet'."
        )
    form, name = forms.popitem()
    if "." in name:
        return form
    row = found.files.selectExpr("substring(content, 1, 4)").first()  # Hive gives no suffix.
    start = bytes(row[0]) if row else b""
    return "parquet" if start == b"PAR1" else "orc" if re.match(rb"ORC[^ -~]", start) else form


def _load_files(found: _Found, form: str) -> DataFrame:
    from pyspark.sql.types import StringType, StructField, StructType

    keys = {key for name in found.names for key, _ in found.partition(name)}
    reader = found.files.sparkSession.read.format(form).options(mergeSchema=True, mode="FAILFAST")
    if not keys:
        return _load(reader.option("recursiveFileLookup", True), found.pattern, form)

    # Left to guess, Spark would turn the folder zip=02138 into the number 2138.
    guessed = _load(reader.option("basePath", found.root), found.pattern, form).schema
    fields = [StructField(f.name, StringType()) if f.name in keys else f for f in guessed]
    if not all(map(found.partition, found.names)):  # Spark would skip those files unseen.
        raise DataError(
            f"{found.path} has files both inside and outside its name=value folders. "
            "Move the stray ones, or choose the files with a glob."
        )
    return _load(reader.schema(StructType(fields)), found.pattern, form)


def _load(reader: Any, path: str, form: str) -> DataFrame:
    try:
        frame = reader.load(path)
        _ = frame.schema  # Connect looks only when asked.
    except Exception as error:
        raise DataError(
            f"Spark cannot read {path} as {form}: {first_line(error)}. "
            "Check the files and --format, and that Spark has the package for that format."
        ) from None
    return frame


_MAX_FETCHED_BYTES = 2**31 - 1  # Spark's limit for one binary cell
T = TypeVar("T")


def _parse_fetched(
    found: _Found, path: str, options: ReadOptions, expect: Sequence[str]
) -> Source | DataFrame:
    """With the readers that the local engine uses: on workers, if they have what those need."""
    listing, partition = found.files, found.partition
    listed = [File(name, size) for name, size in listing.select("path", "length").collect()]
    options = replace(options, beside=fixed_width.layouts_beside(listed, _near(listing, listed)))
    files = fixed_width.data_files(listed, options.layouts + options.beside)
    if not files:
        raise DataError(f"{path} is empty. It needs a line of column names, then the rows.")
    if len(listed) < len(listing.inputFiles()):
        warn(f"Some files in {path} are empty. Check that they were written in full.")
    if large := [file.path for file in files if file.size > _MAX_FETCHED_BYTES]:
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
