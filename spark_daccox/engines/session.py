"""Find or start a Spark session."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from spark_daccox.errors import DataError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def is_spark_frame(table: Any) -> bool:
    """True for a classic or a Connect DataFrame, without importing pyspark."""
    return any(
        kind.__name__ == "DataFrame" and kind.__module__.startswith("pyspark.sql")
        for kind in type(table).__mro__
    )


def running_session() -> SparkSession | None:
    if "pyspark" not in sys.modules:
        return None
    from pyspark.sql import SparkSession

    try:
        return SparkSession.active()
    except RuntimeError:
        return None


@contextmanager
def spark_session(name: str = "daccox") -> Iterator[SparkSession]:
    """The running session, or a new one. Only a session started here is stopped."""
    running = running_session()
    if running is not None:
        yield running
        return
    started = _start(name)
    try:
        yield started
    finally:
        started.stop()


def _start(name: str) -> SparkSession:
    try:
        from pyspark.sql import SparkSession
    except ImportError:
        raise DataError(
            "This needs Spark, and pyspark is not installed. Install the package with its "
            "'spark' extra, or use --engine local where the command has it."
        ) from None
    submitted = any(os.environ.get(key) for key in ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"))
    if not (submitted or os.environ.get("JAVA_HOME") or shutil.which("java")):
        raise DataError(
            "This needs Spark, and Java is not installed. Install Java 17, "
            "or use --engine local where the command has it."
        )
    if not submitted:
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    session = SparkSession.builder.appName(name).getOrCreate()
    if not submitted:
        session.sparkContext.setLogLevel("ERROR")
    return session
