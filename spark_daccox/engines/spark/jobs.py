"""Run code on Spark: ship the package, name the jobs, cancel them, and bring back refusals."""

from __future__ import annotations

import atexit
import functools
import hashlib
import io
import logging
import pickle
import re
import shutil
import tempfile
import threading
import uuid
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spark_daccox.engines.base import U
from spark_daccox.errors import DataError, InputChanged
from spark_daccox.io.storage.paths import is_connect
from spark_daccox.support import progress
from spark_daccox.support.progress import in_notebook
from spark_daccox.support.session import attempt

if TYPE_CHECKING:
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

_DESCRIPTION = "spark.job.description"
_CONNECT_WORKERS = 64  # Connect does not tell how many cores there are


class Jobs:
    """Runs the named steps of one piece of work on a session."""

    def __init__(self, spark: SparkSession, shown: progress.Progress) -> None:
        self.spark, self.progress = spark, shown
        self.context = None if is_connect(spark) else spark.sparkContext

    @property
    def n_workers(self) -> int:
        return self.context.defaultParallelism if self.context else _CONNECT_WORKERS

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Connect has no status tracker, so there a step shows only the time."""
        tag = new_tag()
        counter = TaskCounter(self.context, tag) if self.context else None
        with user_errors(), self.progress.step(name, counter), named_jobs(self.spark, name, tag):
            yield

    @contextmanager
    def broadcast(self, function: U) -> Iterator[Callable[[], U]]:
        """A way for executors to fetch the function, which carries β. Connect has no broadcasts."""
        if self.context is None:
            yield lambda: function
            return
        from pyspark import cloudpickle

        shared = self.context.broadcast(cloudpickle.dumps(function))
        try:
            yield lambda: pickle.loads(shared.value)
        finally:
            attempt(shared.destroy)


def new_tag() -> str:
    return f"daccox-{uuid.uuid4().hex}"


@contextmanager
def named_jobs(spark: SparkSession, name: str, tag: str | None = None) -> Iterator[None]:
    """For the jobs that this thread starts. Give a tag to reach them from another."""
    tag = tag or new_tag()
    with ExitStack() as stack:
        if is_connect(spark):
            spark.addTag(tag)
            stack.callback(spark.removeTag, tag)
        else:
            context = spark.sparkContext
            before = context.getLocalProperty(_DESCRIPTION)
            stack.callback(attempt, context.setLocalProperty, _DESCRIPTION, before)
            context.setJobDescription(f"daccox: {name}")
            context.addJobTag(tag)
            stack.callback(attempt, context.removeJobTag, tag)
        try:
            yield
        except BaseException:  # Ctrl-C may arrive as an error of Py4J's
            cancel_jobs(spark, tag)
            raise


def cancel_jobs(spark: SparkSession, tag: str) -> None:
    attempt(spark.interruptTag if is_connect(spark) else spark.sparkContext.cancelJobsWithTag, tag)


class TaskCounter:
    """Keeps a step's counts at those of the stage that its jobs are running."""

    def __init__(self, context: SparkContext, tag: str) -> None:
        self._context, self._tag, self._stage = context, tag, -1

    def __call__(self, step: progress.Step) -> None:
        with suppress(Exception):  # a platform may hide the tracker, and Spark may be stopping
            tracker = self._context.statusTracker()
            # pyspark 3.5's own tracker cannot find jobs by tag.
            tagged = self._context._jsc.sc().statusTracker().getJobIdsForTag(self._tag)
            jobs = set(tagged) & set(tracker.getActiveJobsIds())
            ours = {n for job in map(tracker.getJobInfo, jobs) if job for n in job.stageIds}
            running = ours & set(tracker.getActiveStageIds())
            if running and (stage := tracker.getStageInfo(min(running))):
                if stage.stageId != self._stage:
                    self._stage = stage.stageId
                    step.start_stage(stage.numTasks)
                step.done = min(stage.numCompletedTasks, stage.numTasks)


@contextmanager
def spark_progress(spark: SparkSession, quiet: bool) -> Iterator[progress.Progress]:
    """Lines only, in a terminal where Spark draws a bar of its own: two would share one line."""

    def is_news(record: logging.LogRecord) -> bool:
        """Py4J logs a traceback if Ctrl-C cuts a `TaskCounter` off."""
        return record.threadName != progress.THREAD

    with ExitStack() as stack:
        for name in ("", "py4j.clientserver", "py4j.java_gateway"):
            logging.getLogger(name).addFilter(is_news)
            stack.callback(logging.getLogger(name).removeFilter, is_news)
        yield stack.enter_context(progress.Progress(quiet, bar=not _draws_its_own_bar(spark)))


def _draws_its_own_bar(spark: SparkSession) -> bool:
    if is_connect(spark) or in_notebook():
        return False
    return spark.sparkContext.getConf().get("spark.ui.showConsoleProgress", "") == "true"


_shipped: weakref.WeakSet[Any] = weakref.WeakSet()
_lock = threading.Lock()


def ship_package(spark: SparkSession) -> None:
    """Make `spark_daccox` importable on the executors. Only the first call does anything."""
    from pyspark.errors import PySparkException

    owner = spark if is_connect(spark) else spark.sparkContext
    with _lock:
        if owner in _shipped:
            return
        if is_connect(spark):
            from grpc import RpcError  # which pyspark 3.5 passes on as it is

            # Managed servers may forbid uploads. They install the client's libraries themselves.
            with suppress(PySparkException, RpcError):
                spark.addArtifacts(_archive(), pyfile=True)
        else:
            spark.sparkContext.addPyFile(_archive())
        _shipped.add(owner)


@functools.cache
def _archive() -> str:
    """The package as a zip. Spark serves it from this path for as long as the session lives."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, source in _files(resources.files("spark_daccox"), "spark_daccox"):
            archive.writestr(zipfile.ZipInfo(name), source, zipfile.ZIP_DEFLATED)
    folder = tempfile.mkdtemp(prefix="daccox-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = Path(folder, f"spark_daccox-{hashlib.sha256(content.getvalue()).hexdigest()[:12]}.zip")
    path.write_bytes(content.getvalue())
    return str(path)


def _files(folder: Any, name: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_file():
            yield f"{name}/{entry.name}", entry.read_bytes()
        elif entry.name != "__pycache__":
            yield from _files(entry, f"{name}/{entry.name}")


# Spark passes on only the text of a worker's traceback. Its first unindented line is the error.
_RAISED = re.compile(r"Traceback \(most recent call last\):\n(?:[ \t].*\n)*([\w.]+)(?:: |\n|$)")
_CHAINED = re.compile(r"\n\n(?:During handling of the above|The above exception was the direct)")
_END = re.compile(r"\n(?:\tat | ?SQLSTATE: |JVM stacktrace:|Driver stacktrace:)")


@contextmanager
def user_errors() -> Iterator[None]:
    """Re-raise a worker's DataError as itself. Other errors pass untouched."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:
        refusal = _refusal(str(error))
        if refusal is None:
            raise
        raise refusal from None


def _refusal(text: str) -> DataError | None:
    if str(InputChanged()) in text:  # from a worker, or from SQL's raise_error
        return InputChanged()
    for raised in _RAISED.finditer(text):
        message = _END.split(text[raised.end() :], maxsplit=1)[0]
        if not _CHAINED.search(message):
            return DataError(message.strip()) if raised[1] in _names(DataError) else None
    return None


def _names(kind: type) -> set[str]:
    return {f"{kind.__module__}.{kind.__qualname__}"}.union(*map(_names, kind.__subclasses__()))
