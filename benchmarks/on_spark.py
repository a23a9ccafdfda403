"""The contenders that run on Spark. Each gets the same session, started before the clock."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from benchmarks import contenders
from benchmarks.bench import Run
from benchmarks.contenders import Job, Work, timed

CORES = os.cpu_count() or 1
BASELINE_PASSES = 3


def path(job: Job) -> Work:
    started(job)
    estimator = job.estimator("spark")
    return lambda: job.answer(estimator.fit(job.path))


def frame(job: Job) -> Work:
    spark, estimator = started(job), job.estimator("spark")
    # The filter keeps every row, and keeps the fit from going to the files behind the frame.
    return lambda: job.answer(estimator.fit(spark.read.parquet(job.path).where("id > 0")))


def predict(job: Job) -> Work:
    spark, model = started(job), job.estimator("spark").fit(job.path)

    def work() -> Run:
        table = spark.read.parquet(job.path)
        model.predict(table, times=[7, 30]).write.format("noop").mode("overwrite").save()
        return {}

    return work


def evaluate(job: Job) -> Work:
    spark, model = started(job), job.estimator("spark").fit(job.path)
    return lambda: {"concordance": float(model.evaluate(spark.read.parquet(job.path)).concordance)}


def subgroups(job: Job) -> Work:
    started(job)
    return contenders.subgroups(job, "spark")


def outcomes(job: Job) -> Work:
    started(job)
    return contenders.outcomes(job, "spark")


def outcomes_apart(job: Job) -> Work:
    started(job)
    return lambda: {"fits": len([cox.fit(job.path) for cox in job.by_outcome("spark").values()])}


def baseline(job: Job) -> Work:
    """Cache the raw columns by subset; then each Newton step is one applyInPandas.

    It is given our kernel, and is spared the input checks and the LASSO.
    """
    spark, terms = started(job), job.data.terms
    subsets = max(CORES, round(job.data.subjects / 50_000))

    def work() -> Run:
        table = spark.read.parquet(job.path)
        table = table.select((table["id"] % subsets).alias("subset"), "time", "event", *terms)
        table = table.repartition(subsets, "subset").cache()
        beta = np.zeros(len(terms))
        for _ in range(BASELINE_PASSES):
            parts = table.groupBy("subset").applyInPandas(_sums_at(beta, terms), "sums binary")
            sums = sum(np.frombuffer(row.sums) for row in parts.collect())
            score, information = np.split(sums, [len(terms)])
            beta = beta + np.linalg.lstsq(information.reshape(len(terms), -1), score, 1e-12)[0]
        table.unpersist(blocking=True)
        return {"coef": beta.tolist()}

    return work


def overheads(job: Job) -> Work:
    seconds, spark = timed(lambda: started(job))

    def work() -> Run:
        few, many = (timed(partial(_idle_job, spark, n))[0] for n in (CORES, 50 * CORES))
        return {"start_seconds": seconds, "job_seconds": few, "task_seconds": (many - few) / 49}

    return work


def _sums_at(beta: np.ndarray, terms: list[str]) -> Any:
    def sums(rows: pd.DataFrame) -> pd.DataFrame:
        from spark_daccox.cox.likelihood import row_sums
        from spark_daccox.simulate.scenarios import Sample
        from spark_daccox.study.fits import pack_sample

        time, event = rows["time"].to_numpy(), rows["event"].to_numpy(bool)
        sample = Sample(np.arange(len(rows)), None, time, event, rows[terms].to_numpy(np.float64))
        stats = row_sums(pack_sample(sample), beta)
        return pd.DataFrame({"sums": [np.append(stats.score, stats.information).tobytes()]})

    return sums


def started(job: Job) -> SparkSession:
    spark = (
        SparkSession.builder.master(f"local[{CORES}]")
        .config("spark.driver.memory", job.driver_memory)
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .getOrCreate()
    )
    spark.sparkContext.setLogLevel("ERROR")
    _idle_job(spark, CORES)
    return spark


def _idle_job(spark: SparkSession, tasks: int) -> None:
    def unchanged(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        yield from batches

    spark.range(0, tasks, 1, tasks).mapInPandas(unchanged, "id long").collect()
