"""Pick the engine for a table."""

from __future__ import annotations

from contextlib import AbstractContextManager

from spark_daccox.engines.base import Engine
from spark_daccox.engines.local import local_engine
from spark_daccox.options import RunOptions
from spark_daccox.support.session import is_spark_frame


def open_engine(run: RunOptions, table: object = None) -> AbstractContextManager[Engine]:
    """A Spark DataFrame is always worked on where it is."""
    if run.engine == "spark" or is_spark_frame(table):
        from spark_daccox.engines.spark.engine import spark_engine

        return spark_engine(table, run.staging, run.quiet, run.threads)
    return local_engine(run.quiet, run.threads)
