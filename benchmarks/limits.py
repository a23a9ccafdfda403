"""What no fit can avoid: one read of the data, and for dense terms a `syrk`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

from benchmarks.bench import Run
from benchmarks.contenders import Job, Work
from benchmarks.on_spark import started

ROWS_AT_ONCE = 2048


def syrk(job: Job) -> Work:
    """X'X from the frame's columns, a cache-sized band at a time."""
    frame = job.frame()
    columns = [frame[name].to_numpy() for name in job.data.static]

    def band(first: int) -> None:
        x = np.stack([column[first : first + ROWS_AT_ONCE] for column in columns], dtype=float)
        x @ x.T

    return _on_all_cores(band, range(0, len(frame), ROWS_AT_ONCE))


def parquet(job: Job) -> Work:
    """pyarrow decodes every file, and keeps nothing."""
    files = list(Path(job.path).glob("*.parquet"))
    return _on_all_cores(lambda file: len(pq.ParquetFile(file).read(use_threads=False)), files)


def spark_frame(job: Job) -> Work:
    """Spark hands a DataFrame's rows to Python, the quickest way we know. Python drops them."""
    from spark_daccox.engines.spark.arrow import Narrowing, short_batches

    spark = started(job)

    def dropped(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield pa.RecordBatch.from_pydict({"n": [sum(map(len, batches))]})

    def work() -> Run:
        frame = spark.read.parquet(job.path)
        with short_batches(spark, len(frame.columns)):
            narrow, _ = Narrowing.of(frame, job.data.static)
            counts = narrow.mapInArrow(dropped, "n long").collect()
        return {"rows": sum(row.n for row in counts)}

    return work


def _on_all_cores(task: Callable[[Any], object], items: Iterable[Any]) -> Work:
    def work() -> Run:
        with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
            return {"tasks": len(list(pool.map(task, items)))}

    return work
