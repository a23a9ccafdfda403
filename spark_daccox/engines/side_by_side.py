"""Run long calls that need nothing of each other, on this machine or on Spark."""

from __future__ import annotations

import multiprocessing
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic

import pandas as pd

from spark_daccox.engines import machine
from spark_daccox.engines.base import T
from spark_daccox.engines.machine import cap_arrow, cap_blas
from spark_daccox.engines.spark.jobs import cancel_jobs, named_jobs, new_tag, ship_package
from spark_daccox.support.session import plain_interrupts, spark_session

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

SPARK_JOBS = 256  # waiting or running at once, unless the caller says otherwise


@dataclass(frozen=True)
class Call(Generic[T]):
    name: str
    function: Callable[[], T]  # it and its result must pickle
    peak_bytes: float


def side_by_side(
    engine: str, name: str, calls: Sequence[Call[T]], workers: int | None
) -> AbstractContextManager[list[Future[T]]]:
    """A future for each call, which gets one core. None is left running on the way out."""
    return _on_spark(name, calls, workers) if engine == "spark" else _here(calls, workers)


@contextmanager
def _here(calls: Sequence[Call[T]], workers: int | None) -> Iterator[list[Future[T]]]:
    fitting = 0.85 * machine.free_memory() / max(call.peak_bytes for call in calls)
    workers = min(workers or max(1, int(min(machine.cores(), fitting))), len(calls))
    pool: Executor
    if workers == 1:
        pool = ThreadPoolExecutor(1)
    else:  # processes, so that one call's Python loops do not count in another's time
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        yield [pool.submit(_on_one_core, call) for call in calls]
    finally:
        pool.shutdown(cancel_futures=True)


def _on_one_core(call: Call[T]) -> T:
    with cap_blas(1), cap_arrow(1):
        return call.function()


@contextmanager
def _on_spark(
    name: str, calls: Sequence[Call[T]], workers: int | None
) -> Iterator[list[Future[T]]]:
    with spark_session(f"daccox {name}") as spark, plain_interrupts():
        ship_package(spark)
        pool = ThreadPoolExecutor(workers or SPARK_JOBS)
        tags: dict[Future[T], str] = {}
        try:
            for call in calls:
                tag = new_tag()
                tags[pool.submit(_as_job, spark, call, tag)] = tag
            yield list(tags)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            # Again and again, as a thread may have been just about to start its job.
            while running := [future for future in tags if not future.done()]:
                for future in running:
                    cancel_jobs(spark, tags[future])
                wait(running, timeout=1)


def _as_job(spark: SparkSession, call: Call[T], tag: str) -> T:
    """A job of one task, so that its result comes back as soon as it ends.

    Spark itself holds a task's BLAS to its share of cores, through OMP_NUM_THREADS.
    """

    def daccox(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for _ in batches:
            yield pd.DataFrame({"result": [pickle.dumps(call.function())]})

    with named_jobs(spark, call.name, tag):
        (row,) = spark.range(0, 1, 1, 1).mapInPandas(daccox, "result binary").collect()
    return pickle.loads(row.result)
