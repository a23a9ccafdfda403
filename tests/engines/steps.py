"""Act in the middle of a run: as its log names a step, or in the tasks that it gives to Spark."""

import logging
from contextlib import ExitStack, contextmanager
from functools import partialmethod
from unittest import mock

from spark_daccox import limits


@contextmanager
def watching(see):
    """Call `see` with the name of each step as it begins. Its error ends the run."""

    class Watcher(logging.Handler):
        def handle(self, record):  # unlike emit, it holds no lock
            see(record.getMessage().partition("] ")[2])

    logger = logging.getLogger("spark_daccox")
    level, watcher = logger.level, Watcher()
    logger.setLevel(logging.INFO)
    logger.addHandler(watcher)
    try:
        with mock.patch.object(limits, "QUIET_SECONDS", 0):
            yield
    finally:
        logger.removeHandler(watcher)
        logger.setLevel(level)


@contextmanager
def at_step(name, action, skip=0):
    """Call `action` as a step of this name begins, after `skip` of them."""
    waiting = [action, *[lambda: None] * skip]
    with watching(lambda step: waiting and step == name and waiting.pop()()):
        yield
    assert not waiting, f"No step was named {name!r}."


@contextmanager
def after_step(name, action):
    """Call `action` as the step after this one begins."""
    waiting, seen = [action], []

    def see(step):
        if waiting and name in seen and not step.startswith(name):
            waiting.pop()()
        seen.append(step)

    with watching(see):
        yield
    assert not waiting, f"No step followed {name!r}."


@contextmanager
def in_tasks(spark, wrap):
    """Spark runs `wrap(function)` in place of each function over a partition's batches."""

    def mapped(frame, method, function, *more, **named):
        return method(frame, wrap(function), *more, **named)

    kind = type(spark.range(0))
    with ExitStack() as stack:
        for name in ("mapInPandas", "mapInArrow"):
            stack.enter_context(
                mock.patch.object(kind, name, partialmethod(mapped, getattr(kind, name)))
            )
        yield
