"""Find and read what only Spark can reach."""

from __future__ import annotations

import dataclasses
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from spark_daccox.engines.spark import fetched
from spark_daccox.errors import DataError, warn
from spark_daccox.io.readers import NeedsSpark, ReadOptions, Source, named_format
from spark_daccox.io.readers.files import (
    HIDDEN,
    TABLE_LOGS,
    WRITE_NUMBER,
    before_wildcards,
    described_uncommitted,
    logged_table,
    partition_values,
    uncommitted,
)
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
    return fetched.parse(found.files, found.partition, path, options, expect)


@dataclasses.dataclass(frozen=True)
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
