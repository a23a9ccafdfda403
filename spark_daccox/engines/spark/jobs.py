"""Spark jobs that have a name in the UI, and that end when the driver stops waiting for them."""

from __future__ import annotations

import logging
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from spark_daccox.io.storage.paths import is_connect
from spark_daccox.support import progress
from spark_daccox.support.progress import in_notebook
from spark_daccox.support.session import attempt

if TYPE_CHECKING:
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

_DESCRIPTION = "spark.job.description"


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
