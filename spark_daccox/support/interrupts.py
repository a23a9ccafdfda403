"""Ctrl-C and SIGTERM, above all while Python waits for Spark's JVM.

Py4J answers by asking the JVM to close the interrupted connection. The JVM closes every
connection a moment later, and interrupts their calls, so those that tidy up can fail halfway.
"""

from __future__ import annotations

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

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
            stack.callback(on_interrupt, handler)
            on_interrupt(signal.default_int_handler)
        try:
            yield
        except Exception as error:
            if follows_interrupt(error):
                raise KeyboardInterrupt from None
            raise


def on_interrupt(handler: Any) -> None:
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)
