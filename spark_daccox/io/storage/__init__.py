"""Write, read and remove outputs by path or URI, in whichever way the running Spark allows."""

from __future__ import annotations

import errno
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from spark_daccox.errors import DataError
from spark_daccox.io.storage import paths
from spark_daccox.io.storage.paths import (
    NO_CONNECTOR,
    Arrow,
    Disk,
    Hadoop,
    file_uri,
    files_at,
    first_line,
    literal,
)
from spark_daccox.io.storage.publishing import PRIVATE, Destination, UnwritableError, is_part
from spark_daccox.support.session import running_session

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_FULL = re.compile("No space left on device|Disk quota exceeded|QuotaExceededException")
PARTITION = "file"
_FORMULA = r"^(\s*[=+@-]|[\t\r])"
_NUMBER = r"^\s*[+-]?((\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?)?\s*$"


def check_output(
    path: str, overwrite: bool, inputs: Iterable[object] = (), by_spark: bool = False
) -> None:
    """Refuse now what writing would refuse after the work is done, or what would lose an input.

    `by_spark` says that `write_frame` will write it, and so that Spark decides where that is.
    """
    spark = running_session() if by_spark else None

    def plain(path: str) -> str:
        uri = spark and paths.on_default_file_system(spark, path)
        return (uri or paths.disk_path(path) or paths.split_options(path)[0]).rstrip("/") + "/"

    for source in inputs:
        if isinstance(source, str) and plain(source).startswith(plain(path)):
            raise DataError(f"The output {path} would replace {source}. Give another --output.")
    _locate(path, spark).check(overwrite)


def write_folder(path: str, files: Mapping[str, bytes], overwrite: bool) -> None:
    with staged_folder(path, overwrite) as folder:
        for name, content in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)


@contextmanager
def staged_folder(path: str, overwrite: bool) -> Iterator[str]:
    """Yield an empty local folder. It is published whole on success, and removed on error."""
    output = _locate(path)
    if isinstance(output, ServerDestination):
        with tempfile.TemporaryDirectory() as local:
            yield local
            output.write_files({n: Path(local, n).read_bytes() for n in Disk().walk(local)})
        return
    with output.staged(overwrite, folder=True) as stage, output.store.writing(stage) as local:
        os.makedirs(local, exist_ok=True)
        yield local


@contextmanager
def staged_file(path: str, overwrite: bool) -> Iterator[str]:
    """Yield a local path, with the output's own name, to write one file to."""
    output = _locate(path)
    if isinstance(output, ServerDestination):
        raise output.cannot("a single file")
    with output.staged(overwrite, folder=False) as stage, output.store.writing(stage) as local:
        yield local


def write_frame(
    frame: DataFrame, path: str, overwrite: bool, extra: Mapping[str, bytes] = {}
) -> None:
    """Have Spark write a Parquet folder, with `extra` side files whose names start with "_"."""
    output = _locate(path, frame.sparkSession)
    if isinstance(output, ServerDestination):
        output.write_frame(frame, extra)
        return
    with output.staged(overwrite, folder=True) as stage:
        if isinstance(output.store, Disk):
            _write_to_disk(frame, stage, output.shown)
        else:
            _write_parquet(frame, stage)
        for name, content in extra.items():
            output.store.write(f"{stage}/{name}", content)


def read_file(folder: str, name: str) -> bytes:
    output = _locate(folder)
    try:
        content = (
            output.read(name) if isinstance(output, ServerDestination) else _read(output, name)
        )
    except OSError as error:
        raise DataError(
            f"Cannot read {name} in {folder}: {first_line(error)}. Check the path and your rights."
        ) from None
    if content is None:
        raise DataError(f"There is no {name} in {folder}. Check the path.")
    return content


def remove(path: str) -> None:
    """Delete a staging folder that this program had Spark write. Connect can only empty a URI."""
    output = _locate(path, running_session())
    if isinstance(output, ServerDestination):
        output.empty()
    else:
        output.store.delete(output.path)


def _locate(path: str, writer: SparkSession | None = None) -> Destination | ServerDestination:
    """`writer` is the session whose executors will write there, if this process will not."""
    path = os.fspath(path)
    if not path.strip() or "\0" in path:
        raise DataError(f"{path!r} is not a path. Give a folder, a file or a URI.")
    path = (writer and paths.on_default_file_system(writer, path)) or path
    spark, local = writer or running_session(), paths.disk_path(path)
    if local and (
        not (writer and paths.is_connect(writer))
        or _server_sees(writer, local, paths.has_scheme(path))
    ):
        return Destination(Disk(), local, path)
    try:
        if spark and (writer or paths.split_options(path)[0] == path):
            return _through_spark(spark, path.rstrip("/"))
    except DataError as error:
        if writer or not (path.startswith(paths.BUCKETS) and NO_CONNECTOR in str(error)):
            raise UnwritableError(error) from None
    try:
        store = Arrow("".join(paths.split_options(path)))
    except (OSError, ValueError, NotImplementedError) as error:
        raise DataError(
            f"Cannot open {path}: {first_line(error)}. Check the URI, or try --engine spark."
        ) from None
    return Destination(store, store.location, path)


def _through_spark(spark: SparkSession, uri: str) -> Destination | ServerDestination:
    """Only Hadoop's calls can rename, but they lack Unity Catalog's credentials."""
    with suppress(OSError):
        if not paths.is_connect(spark):
            store = Hadoop(spark, uri)
            store.kind(store.location)
            return Destination(store, store.location, uri)
    files_at(spark, literal(uri))  # refuses what Spark's readers cannot open either
    return ServerDestination(spark, uri)


def _read(output: Destination, name: str) -> bytes | None:
    store = output.store
    moving = store.kind(output.backup) and (
        not store.kind(output.path) or is_part(store, output.path)
    )
    folder = output.backup if moving else output.path
    if store.kind(f"{folder}/{name}") == "file":
        return store.read(f"{folder}/{name}")
    if store.kind(parts := f"{folder}/{PARTITION}={name}") == "folder":  # from Spark Connect
        for part in store.names(parts):
            if part.startswith("part-"):
                return store.read(f"{parts}/{part}")[:-1]
    return None


def _write_parquet(frame: DataFrame, path: str) -> None:
    try:
        frame.write.mode("append").parquet(path)
    except Exception as error:
        if full := _FULL.search(str(error)):  # Spark passes on only the text
            raise OSError(errno.ENOSPC, full[0]) from error
        raise


def _write_to_disk(frame: DataFrame, stage: str, shown: str) -> None:
    spark, observation = frame.sparkSession, None
    if not (paths.is_connect(spark) or paths.is_local_master(spark)):
        from pyspark.sql import Observation, functions

        observation = Observation()
        frame = frame.observe(observation, functions.count(functions.lit(1)).alias("rows"))
    bare = shown.startswith(paths.VOLUMES) or (
        paths.is_connect(spark) and not paths.has_scheme(shown)
    )
    _write_parquet(frame, stage if bare else file_uri(stage))

    # Executors with disks of their own write there, and Spark reports success all the same.
    parts = [f"{stage}/{name}" for name in os.listdir(stage) if name.endswith(".parquet")]
    if not parts or (
        observation and observation.get["rows"] > sum(pq.read_metadata(p).num_rows for p in parts)
    ):
        raise DataError(
            f"Spark's executors do not share the disk that holds {shown}, so rows would be lost. "
            "Give an --output on storage that the whole cluster shares."
        )


def _server_sees(spark: SparkSession, path: str, as_uri: bool) -> bool:
    """Is the disk that would hold this path the server's too?"""
    folder = next(place for place in [Path(path), *Path(path).parents] if place.is_dir())
    with suppress(OSError, DataError), tempfile.TemporaryDirectory(None, PRIVATE, folder) as made:
        marker = Path(made, "marker")
        marker.write_bytes(b"?")
        name = file_uri(marker.as_posix()) if as_uri else marker.as_posix()
        return files_at(spark, literal(name)) is not None
    return False


@dataclass(frozen=True)
class ServerDestination:
    """A place where Spark can read and write DataFrames, but not name, rename or delete files.

    Such are URIs on Spark Connect, and those that only Unity Catalog has the credentials for. A
    folder of named files is therefore one DataFrame, written in one job and partitioned by name:
    the file NAME is the only part in the folder `file=NAME`, followed by a line feed.
    """

    spark: SparkSession
    path: str

    def check(self, overwrite: bool = False) -> None:
        files = files_at(self.spark, literal(self.path))
        if files is not None and files.inputFiles():
            raise DataError(
                f"The output {self.path} already exists. This Spark cannot rename files there, so "
                "even --overwrite could not replace it safely. Give another --output, or delete "
                "it yourself."
            )

    def write_files(self, files: Mapping[str, bytes]) -> None:
        if any("/" in name for name in files):
            raise self.cannot("nested folders")
        rows = [(name, bytearray(content)) for name, content in files.items()]
        frame = self.spark.createDataFrame(rows, f"{PARTITION} string, content binary")
        # The text writer copies a string's bytes, whether or not they are UTF-8.
        text = frame.select(PARTITION, frame["content"].cast("string")).coalesce(1)
        self.check()
        writer = text.write.mode("append").partitionBy(PARTITION)
        writer.text(self.path, compression="none", lineSep="\n")

    def write_frame(self, frame: DataFrame, extra: Mapping[str, bytes]) -> None:
        self.check()
        frame.write.mode("append").parquet(self.path)  # Unlike the default, takes an empty folder.
        for name, content in extra.items():
            ServerDestination(self.spark, f"{self.path}/{name}").write_files({name: content})

    def read(self, name: str) -> bytes | None:
        # Spark's readers skip a file whose name starts with "_", but will enter such a folder.
        for place in (name, f"{PARTITION}={name}"):
            files = files_at(self.spark, literal(f"{self.path}/{place}"))
            row = None if files is None else files.select("path", "content").first()
            if row:
                content = bytes(row["content"])
                return content[:-1] if f"/{PARTITION}={name}/" in row["path"] else content
        return None

    def empty(self) -> None:
        if files_at(self.spark, literal(self.path)) is not None:
            nothing = self.spark.range(0).selectExpr("id", f"id AS {PARTITION}")
            writer = nothing.write.mode("overwrite").option("partitionOverwriteMode", "static")
            writer.partitionBy(PARTITION).parquet(self.path)

    def cannot(self, what: str) -> DataError:
        return DataError(
            f"This Spark cannot write {what} to {self.path}. "
            "Give a path on this machine, such as a mounted volume."
        )


def spreadsheet_safe(text: pa.Array) -> pa.Array:
    """Put an apostrophe before what a spreadsheet would run. A signed number is left alone."""
    if pa.types.is_dictionary(text.type):
        text = text.cast(text.type.value_type)
    if not (pa.types.is_string(text.type) or pa.types.is_large_string(text.type)):
        return text
    risky = pc.match_substring_regex(text, _FORMULA)
    if not pc.any(risky).as_py():
        return text
    risky = pc.and_not(risky, pc.match_substring_regex(text, _NUMBER))
    return pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text)


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """UTF-8 CSV with no index, floats in full, and empty cells for NaN."""
    safe = frame.reset_index(drop=True).set_axis(range(frame.shape[1]), axis=1)
    for position, column in list(safe.items()):
        if not pd.api.types.is_numeric_dtype(column):
            text = pa.array(column.astype("string"), pa.string(), from_pandas=True)
            safe[position] = spreadsheet_safe(text).to_pandas()
    header = spreadsheet_safe(pa.array(map(str, frame.columns), pa.string())).to_pylist()
    # With this line ending, a cell that holds a lone carriage return is quoted too.
    return safe.to_csv(index=False, header=header, lineterminator="\r\n").encode()
