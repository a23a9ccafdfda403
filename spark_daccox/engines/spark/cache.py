"""Where Spark keeps items: in its cache, in a staging folder, or in scratch files.

When Spark runs on one machine, large items go to files in its own scratch folder, and Spark carries
only references to them. A gigabyte costs the JVM 3 to 10 s to cache, read back or shuffle, and a
file under half a second.
"""

from __future__ import annotations

import mmap
import os
import pickle
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spark_daccox import limits
from spark_daccox.engines.spark import transport
from spark_daccox.engines.spark.jobs import Jobs
from spark_daccox.errors import DataError, warn
from spark_daccox.io import storage
from spark_daccox.io.storage.paths import first_line, literal
from spark_daccox.support.session import attempt, insist, uncache

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_STAGED = {"parquet.enable.dictionary": "false", "parquet.block.size": str(16 << 20)}
_SMALLEST_WRITTEN = 8192  # bytes of an item that are worth a trip to a file
_SMALLEST_MAPPED = 1 << 20  # each mapping holds a file descriptor, so a task must have few
_ALIGNMENT = 64


class Cache:
    """Whatever it holds is removed by the end of the scope that it was made in, or of the run."""

    def __init__(self, jobs: Jobs, staging: str | None, run: ExitStack) -> None:
        self.jobs, self._staging = jobs, staging
        self._run = self._scope = run
        self.scratch: str | None = None

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Only a scope has scratch files, since a prediction's DataFrame outlives the run."""
        outer = self._scope, self.scratch
        try:
            with ExitStack() as self._scope:
                self.scratch = self._new_scratch()
                if self.scratch is not None:
                    self._scope.callback(_remove_rows, _remove_scratch, self.scratch)
                yield
        finally:
            self._scope, self.scratch = outer

    def _new_scratch(self) -> str | None:
        """None if workers may be on other machines, or if Spark is to encrypt what it writes."""
        if (context := self.jobs.context) is None or self._staging is not None:
            return None
        from pyspark import SparkFiles

        is_encrypted = context.getConf().get("spark.io.encryption.enabled", "false").strip().lower()
        if re.fullmatch(r"local(\[.*\])?", str(context.master)) and is_encrypted == "false":
            with suppress(OSError):
                return tempfile.mkdtemp(prefix="daccox-", dir=SparkFiles.getRootDirectory())
        return None

    def scratch_folder(self) -> str | None:
        """A new name, for one dataset's files."""
        return self.scratch and os.path.join(self.scratch, uuid.uuid4().hex)

    def hold(
        self, fragments: DataFrame, n_partitions: int, folder: str | None
    ) -> tuple[DataFrame, Callable[[], None]]:
        """The fragments, cached or staged, and what releases them and their scratch folder."""
        from pyspark.errors import PySparkException

        held = self._scope.enter_context(ExitStack())
        if self._staging is not None:
            path = f"{self._staging_folder}/{uuid.uuid4().hex}"
            held.callback(_remove_rows, storage.remove, path)
            # Files are split anywhere, so an item's fragments must be brought together again.
            staged = self._staged(fragments, path).repartition(n_partitions, "route")
            return staged.sortWithinPartitions(*transport.ORDER), held.close
        try:
            fragments.persist()
        except PySparkException as error:
            raise DataError(
                "This Spark session does not allow caching. Give --staging PATH, a folder that "
                "the whole cluster can write to (on Databricks, one under /Volumes). "
                f"Spark said: {first_line(error)}."
            ) from None
        if folder is not None:
            held.callback(_remove_rows, _remove_scratch, folder)
        held.callback(_remove, "Spark's cache of the rows", uncache, fragments)
        return fragments, held.close

    @cached_property
    def _staging_folder(self) -> str:
        """This run's own folder, made before any row is read."""
        from py4j.protocol import Py4JJavaError
        from pyspark.errors import PySparkException

        assert self._staging is not None
        folder = f"{os.path.expanduser(self._staging).rstrip('/')}/daccox-{uuid.uuid4().hex}"
        with ExitStack() as undo:
            undo.callback(attempt, storage.remove, folder)  # with no warning: it holds no rows
            try:
                with self.jobs.step("checking the staging path"):
                    self.jobs.spark.range(0, numPartitions=1).write.parquet(folder)
            except (Py4JJavaError, PySparkException) as error:
                raise DataError(
                    f"Spark cannot write to --staging {self._staging}: {first_line(error)}. "
                    "Give a folder that the whole cluster can write to."
                ) from None
            self._run.callback(_remove_rows, storage.remove, folder)
            undo.pop_all()
        return folder

    def _staged(self, fragments: DataFrame, path: str) -> DataFrame:
        from pyspark import __version__ as version
        from pyspark.sql import Observation, functions

        written = Observation()
        can_count = self.jobs.context is not None or not version.startswith("3.")  # not Connect 3
        if can_count:
            fragments = fragments.observe(written, functions.expr("count(1) AS fragments"))
        with self.jobs.step("staging"):
            fragments.write.options(**_STAGED).parquet(path)
            staged = self.jobs.spark.read.schema(transport.SCHEMA).parquet(literal(path))
            # Executors with disks of their own write there, and Spark reports success all the same.
            if can_count and staged.count() < written.get.get("fragments", 0):
                raise DataError(
                    f"Spark's executors do not share --staging {self._staging}, so rows would be "
                    "lost. Give a folder on storage that the whole cluster shares."
                )
        return staged


def _remove(what: str, remove: Callable[[Any], object], thing: object) -> None:
    try:
        insist(remove, thing)
    except Exception as error:  # must not hide the error that ended the work
        warn(f"{what} could not be removed: {first_line(error)}.")


def _remove_rows(remove: Callable[[str], object], path: str) -> None:
    _remove(f"{path}, which may hold patients' rows,", remove, path)


def _remove_scratch(folder: str) -> None:
    """Moved first, so that a task that is being cancelled can add nothing."""
    with suppress(FileNotFoundError):
        os.rename(folder, f"{folder}-old")
    with suppress(FileNotFoundError):
        shutil.rmtree(f"{folder}-old")


@dataclass(frozen=True)
class _FileReference:
    """Unpickles as the item that it refers to."""

    path: str
    start: int
    sizes: tuple[int, ...]  # of the pickle, and then of each array

    def __reduce__(self) -> tuple[Any, ...]:
        return _read_item, (self.path, self.start, self.sizes)


@dataclass(frozen=True)
class ScratchWriter:
    """Writes a task's large items to a file of its own. A task that is run again writes another."""

    folder: str
    spare_bytes: int = field(default_factory=lambda: limits.SCRATCH_SPARE_BYTES)

    def write(self, rows: Iterable[transport.Routed]) -> Iterator[transport.Routed]:
        """An item that cannot be written stays as it is, and Spark carries it."""
        path = os.path.join(self.folder, uuid.uuid4().hex)
        for route, key, item in rows:
            with suppress(OSError):
                item = self._appended(path, item)
            yield route, key, item
            del item

    def _appended(self, path: str, item: object) -> object:
        views = transport.pickled(item)
        sizes = tuple(view.nbytes for view in views)
        if sum(sizes) < _SMALLEST_WRITTEN:
            return item
        with suppress(FileExistsError):
            os.mkdir(self.folder, 0o700)  # never its parents, which go when the work ends
        if shutil.disk_usage(self.folder).free < self.spare_bytes + sum(sizes):
            return item
        with open(path, "ab", opener=partial(os.open, mode=0o600)) as file:
            file.write(bytes(-file.tell() % _ALIGNMENT))  # after a write that failed halfway
            start = file.tell()
            for view in views:
                file.write(view)
                file.write(bytes(-view.nbytes % _ALIGNMENT))
        return _FileReference(path, start, sizes)


def _read_item(path: str, start: int, sizes: tuple[int, ...]) -> Any:
    edges = np.cumsum([0, *(size + -size % _ALIGNMENT for size in sizes)]).tolist()
    whole, places = _bytes(path, start, edges[-1]), zip(edges[:-1], sizes, strict=True)
    pickled, *arrays = (whole[at : at + size] for at, size in places)
    return pickle.loads(pickled, buffers=arrays)


def _bytes(path: str, start: int, size: int) -> memoryview:
    """Mapped if they are many, which copies nothing. Changes to them never reach the file."""
    with open(path, "rb") as file:
        if size >= _SMALLEST_MAPPED:
            lead = start % mmap.ALLOCATIONGRANULARITY
            with suppress(OSError, ValueError):  # reading may work, or will say what is wrong
                mapped = mmap.mmap(
                    file.fileno(), lead + size, access=mmap.ACCESS_COPY, offset=start - lead
                )
                return memoryview(mapped)[lead:]
        whole = np.empty(size, np.uint8).data
        file.seek(start)
        if file.readinto(whole) != size:
            raise RuntimeError(f"The scratch file {path} was cut short.")
        return whole
