"""Find or start a Spark session, and tell and name its DataFrames."""

from __future__ import annotations

import os
import shutil
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from spark_daccox.errors import DataError
from spark_daccox.support.interrupts import insist, on_interrupt, plain_interrupts

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


def is_spark_frame(table: Any) -> bool:
    """True for a classic or a Connect DataFrame, without importing pyspark."""
    return any(
        kind.__name__ == "DataFrame" and kind.__module__.startswith("pyspark.sql")
        for kind in type(table).__mro__
    )


def numbered(frame: DataFrame) -> DataFrame:
    """With the columns c0, c1, ...: Spark parses the dots in a name, and ignores its case."""
    return frame.toDF(*(f"c{at}" for at in range(len(frame.columns))))


def numbers_of(frame: DataFrame, columns: Sequence[str]) -> list[str]:
    """What `numbered` calls these columns."""
    position = {name: at for at, name in enumerate(frame.columns)}
    return [f"c{position[name]}" for name in columns]


def running_session() -> SparkSession | None:
    # The first finds a Connect session only if its builder said so, which a platform's may not.
    for module in ("pyspark.sql.session", "pyspark.sql.connect.session"):
        if module in sys.modules:
            with suppress(RuntimeError):
                return sys.modules[module].SparkSession.active()
    return None


@contextmanager
def spark_session(name: str = "daccox") -> Iterator[SparkSession]:
    """The running session, or a new one. Only a session started here is stopped."""
    running = running_session()
    if running is not None:
        yield running
        return
    if _has_context():
        yield _start(name, is_ours=False)
        return
    handler = signal.getsignal(signal.SIGINT)
    started = _start(name, is_ours=True)
    on_interrupt(handler)  # pyspark's would outlive the session
    try:
        with plain_interrupts():
            yield started
    finally:
        insist(started.stop)


def _has_context() -> bool:
    """Spark may be running before it has a session. It is then the user's, or the platform's."""
    context = getattr(sys.modules.get("pyspark"), "SparkContext", None)
    on_databricks = "DATABRICKS_RUNTIME_VERSION" in os.environ
    return on_databricks or getattr(context, "_active_spark_context", None) is not None


def _start(name: str, is_ours: bool) -> SparkSession:
    try:
        from pyspark.sql import SparkSession
    except ImportError:
        raise DataError(
            "This needs Spark, and pyspark is not installed. Install the package with its "
            "'spark' extra, or use --engine local where the command has it."
        ) from None
    if not is_ours:
        return SparkSession.builder.getOrCreate()
    submitted = any(os.environ.get(key) for key in ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"))
    if not (submitted or os.environ.get("JAVA_HOME") or shutil.which("java")):
        raise DataError(
            "This needs Spark, and Java is not installed. Install Java 17, "
            "or use --engine local where the command has it."
        )
    if not submitted:
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    builder = SparkSession.builder.appName(name)
    if submitted and not os.environ.get("SPARK_REMOTE") and _has_default_log():
        builder = builder.config("spark.log.level", "ERROR")
    if not submitted:  # Spark's own bar would be drawn over ours
        builder = builder.config("spark.ui.showConsoleProgress", "false")
    session = builder.getOrCreate()
    if not submitted:
        session.sparkContext.setLogLevel("ERROR")
    return session


def _has_default_log() -> bool:
    """Under spark-submit, Spark logs every task unless someone has set its logging."""
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()
    jvm: Any = SparkContext._jvm
    with suppress(Exception):  # a platform may log with another library
        settings = jvm.org.apache.logging.log4j.LogManager.getContext(False).getConfigLocation()
        return "log4j2-defaults" in str(settings) and not SparkConf().contains("spark.log.level")
    return False
