"""Write, read and remove outputs, in whichever way the path and the running Spark allow."""

from __future__ import annotations

import os
import posixpath
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from spark_daccox.errors import DataError
from spark_daccox.session import running_session
from spark_daccox.storage import paths
from spark_daccox.storage.connect import PARTITION, ServerOutput, server_sees
from spark_daccox.storage.publishing import Output
from spark_daccox.storage.stores import Arrow, Disk, Hadoop, first_line

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


def check_output(path: str, overwrite: bool, inputs: Iterable[object] = ()) -> None:
    """Refuse now what writing would refuse after the work is done, or what would lose an input."""
    for source in inputs:
        if isinstance(source, str) and f"{_plain(source)}/".startswith(f"{_plain(path)}/"):
            raise DataError(f"The output {path} would replace {source}. Give another --output.")
    output = _locate(path)
    if isinstance(output, ServerOutput):
        output.check()
    else:
        output.check(overwrite)
        output.check_writable()


def _plain(path: str) -> str:
    return (paths.disk_path(path) or path).rstrip("/")


def write_folder(path: str, files: Mapping[str, bytes], overwrite: bool) -> None:
    with staged_folder(path, overwrite) as folder:
        for name, content in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)


@contextmanager
def staged_folder(path: str, overwrite: bool) -> Iterator[str]:
    """Yield an empty local folder. It is published whole on success, and removed on error."""
    output = _locate(path)
    if isinstance(output, ServerOutput):
        output.check()
        with tempfile.TemporaryDirectory() as local:
            yield local
            output.write_files({n: Path(local, n).read_bytes() for n in Disk().walk(local)})
        return
    with output.staged(overwrite, folder=True) as stage:
        if isinstance(output.store, Disk):
            yield stage
            return
        with tempfile.TemporaryDirectory() as local:
            yield local
            for name in Disk().walk(local):
                output.store.make_folder(posixpath.dirname(f"{stage}/{name}"))
                output.store.upload(f"{local}/{name}", f"{stage}/{name}")


@contextmanager
def staged_file(path: str, overwrite: bool) -> Iterator[str]:
    """Yield a local path, with the output's own name, to write one file to."""
    output = _locate(path)
    if isinstance(output, ServerOutput):
        raise output.cannot("a single file")
    with output.staged(overwrite, folder=False) as stage:
        if isinstance(output.store, Disk):
            yield stage
            return
        with tempfile.TemporaryDirectory() as scratch:
            local = os.path.join(scratch, posixpath.basename(stage))
            yield local
            output.store.upload(local, stage)


def write_frame(
    frame: DataFrame, path: str, overwrite: bool, extra: Mapping[str, bytes] = {}
) -> None:
    """Have Spark write a Parquet folder, with `extra` side files whose names start with "_"."""
    spark = frame.sparkSession
    output = _locate(paths.on_default_file_system(spark, os.fspath(path)) or path, spark)
    if isinstance(output, ServerOutput):
        output.write_frame(frame, extra)
        return
    try:
        with output.staged(overwrite, folder=True) as stage:
            if isinstance(output.store, Disk):
                _write_to_disk(frame, stage, output.shown)
            else:
                frame.write.mode("append").parquet(stage)
            for name, content in extra.items():
                output.store.write(f"{stage}/{name}", content)
    except _RemoteServerError:
        ServerOutput(spark, output.shown).write_frame(frame, extra)


def read_file(folder: str, name: str) -> bytes:
    output = _locate(folder)
    try:
        content = output.read(name) if isinstance(output, ServerOutput) else _read(output, name)
    except OSError as error:
        raise DataError(
            f"Cannot read {name} in {folder}: {first_line(error)}. Check the path and your rights."
        ) from None
    if content is None:
        raise DataError(f"There is no {name} in {folder}. Check the path.")
    return content


def remove(path: str) -> None:
    """Delete a staging folder that this program had Spark write. Connect can only empty a URI."""
    spark = running_session()
    uri = paths.on_default_file_system(spark, path) if spark else None
    output = _locate(uri or path)
    if isinstance(output, ServerOutput):
        output.empty()
    elif spark and paths.is_connect(spark) and not output.store.kind(output.path):
        ServerOutput(spark, path).empty()
    else:
        output.store.delete(output.path)


def _locate(path: str, spark: SparkSession | None = None) -> Output | ServerOutput:
    path = os.fspath(path)
    if not path.strip() or "\0" in path:
        raise DataError(f"{path!r} is not a path. Give a folder, a file or a URI.")
    local = paths.disk_path(path)
    if local is not None:
        return Output(Disk(), local, path)
    spark = spark or running_session()
    if spark and paths.is_connect(spark):
        return ServerOutput(spark, path.rstrip("/"))
    try:
        store = Hadoop(spark, path) if spark else Arrow(path)
    except (OSError, ValueError, NotImplementedError) as error:
        way = "that Spark has the connector for it" if spark else "try --engine spark"
        raise DataError(
            f"Cannot open {path}: {first_line(error)}. Check the URI, and {way}."
        ) from None
    return Output(store, store.location, path)


def _read(output: Output, name: str) -> bytes | None:
    store = output.store
    folder = output.path if store.kind(output.path) else output.backup
    if store.kind(f"{folder}/{name}") == "file":
        return store.read(f"{folder}/{name}")
    for parts in (f"{folder}/{PARTITION}={name}", f"{folder}/{name}/{PARTITION}={name}"):
        if store.kind(parts) == "folder":  # written through Spark Connect
            for part in store.names(parts):
                if part.startswith("part-"):
                    return store.read(f"{parts}/{part}")[:-1]
    return None


class _RemoteServerError(Exception):
    """The Connect server does not share this machine's disk."""


def _write_to_disk(frame: DataFrame, stage: str, shown: str) -> None:
    import pyarrow.parquet as pq

    spark = frame.sparkSession
    prefix, observation = "file://", None
    if paths.is_connect(spark):
        prefix = prefix if paths.has_scheme(shown) else ""
        if not server_sees(spark, stage, prefix):
            raise _RemoteServerError
    elif not paths.is_local_master(spark):
        from pyspark.sql import Observation, functions

        observation = Observation()
        frame = frame.observe(observation, functions.count(functions.lit(1)).alias("rows"))
    frame.write.mode("append").parquet(prefix + stage)

    # Executors with disks of their own write there, and Spark reports success all the same.
    parts = [f"{stage}/{name}" for name in os.listdir(stage) if name.endswith(".parquet")]
    if not parts or (
        observation and observation.get["rows"] > sum(pq.read_metadata(p).num_rows for p in parts)
    ):
        raise DataError(
            f"Spark's executors do not share the disk that holds {shown}, so rows would be lost. "
            "Give an --output on storage that the whole cluster shares."
        )
