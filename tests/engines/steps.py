"""Act in the middle of a run, as its log names a step."""

import logging
from contextlib import contextmanager
from unittest import mock

from spark_daccox import limits


@contextmanager
def at_step(name, action, skip=0):
    """Call `action` as a step of this name begins, after `skip` of them. Its error ends the run."""
    waiting = [action, *[lambda: None] * skip]

    class Watcher(logging.Handler):
        def emit(self, record):
            if waiting and record.getMessage().endswith(f"] {name}"):
                waiting.pop()()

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
    assert not waiting, f"No step was named {name!r}."
