"""Find or start a Spark session, and leave it in order after Ctrl-C or SIGTERM.

Py4J answers an interrupt by asking the JVM to close that connection. The JVM closes every
connection a moment later, and interrupts their calls, so those that tidy up can fail halfway.
"""

from __future__ import annotations

import logging
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from spark_daccox.errors import DataError

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_ATTEMPTS = 5
_TERMINATIONS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


def follows_interrupt(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def insist(tidy: Callable[..., Any], *arguments: Any) -> None:
    """Call it, and again if Ctrl-C has cost it its connection."""
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            tidy(*arguments)
            return
        except Exception as error:
            if not (attempts_left and follows_interrupt(error)):
                raise


def attempt(tidy: Callable[..., Any], *arguments: Any) -> None:
    """The session may be what failed: under spark-submit, Ctrl-C ends the JVM too."""
    with suppress(Exception):
        insist(tidy, *arguments)


def uncache(frame: DataFrame) -> None:
    """Spark forgets a DataFrame before it frees its cache, so only the cache can be asked twice."""
    caches = []

    def find_cache() -> None:  # not on Connect, nor where a platform hides the JVM
        manager = frame.sparkSession._jsparkSession.sharedState().cacheManager()
        caches.append(
            manager.lookupCachedData(frame._jdf).get().cachedRepresentation().cacheBuilder()
        )

    attempt(find_cache)
    try:
        insist(frame.unpersist, True)
    finally:
        for cache in caches:
            attempt(cache.clearCache, True)


@contextmanager
def tidy_termination() -> Iterator[None]:
    """Make SIGTERM and SIGHUP unwind as Ctrl-C does, and then exit, unless they have a handler."""
    received: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 1:  # a scheduler may send several, and the tidying must go on
            raise KeyboardInterrupt

    with ExitStack() as stack:
        is_main = threading.current_thread() is threading.main_thread()
        for number in _TERMINATIONS if is_main else ():
            if signal.getsignal(number) is signal.SIG_DFL:
                stack.callback(signal.signal, number, signal.signal(number, interrupt))
        try:
            yield
        finally:
            if received:
                raise SystemExit(128 + received[0])


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Make Ctrl-C a KeyboardInterrupt, whatever fails after it, with no traceback logged.

    pyspark's handler calls the JVM on a connection that is in use. That cancels nothing, and on
    Spark 3.5 raises an error of Py4J's instead.
    """

    def is_news(record: logging.LogRecord) -> bool:
        return not (record.exc_info and follows_interrupt(record.exc_info[1]))

    with tidy_termination(), ExitStack() as stack:
        for logger in (logging.root, logging.getLogger("py4j.clientserver")):
            logger.addFilter(is_news)
            stack.callback(logger.removeFilter, is_news)
        handler = signal.getsignal(signal.SIGINT)
        if getattr(handler, "__module__", "").startswith("pyspark."):
            stack.callback(_on_interrupt, handler)
            _on_interrupt(signal.default_int_handler)
        try:
            yield
        except Exception as error:
            if follows_interrupt(error):
                raise KeyboardInterrupt from None
            raise


def _on_interrupt(handler: Any) -> None:
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)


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
    _on_interrupt(handler)  # pyspark's would outlive the session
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
