"""Make something happen at a named step of a fit. The fit itself runs unchanged."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partialmethod
from threading import Event
from unittest import mock

from cluster.standalone import PATIENCE, wait_for
from spark_daccox.engines.spark.dataset import SparkDataset


@contextmanager
def _at(step, change):
    """Change the function that this step's tasks run. Packing's is the one that builds a block."""

    def changed(self, original, function, *more, **named):
        is_step = step == "packing" or step in (*more, named.get("name"))
        return original(self, change(function) if is_step else function, *more, **named)

    methods = ["regroup"] if step == "packing" else ["total", "keep_with_total"]
    patches = {name: partialmethod(changed, getattr(SparkDataset, name)) for name in methods}
    with mock.patch.multiple(SparkDataset, **patches):
        yield


def before(step, action):
    return _at(step, lambda function: (action(), function)[1])


@contextmanager
def stalled(step, folder, action=None):
    """The first task of this step hangs, and meanwhile `action` gets its process id."""
    marker, seconds, is_over = str(folder / step), PATIENCE, Event()

    def hanging(function):
        def hang(*item):
            try:
                os.symlink(str(os.getpid()), marker)
            except FileExistsError:
                return function(*item)
            time.sleep(seconds)
            raise TimeoutError("nothing ended the task")

        return hang

    def watch():
        wait_for(lambda: os.path.islink(marker) or is_over.is_set(), step)
        pid = int(os.readlink(marker))
        if action:
            action(pid)

    with ThreadPoolExecutor(1) as pool, _at(step, hanging):
        watcher = pool.submit(watch)
        try:
            yield
        finally:
            is_over.set()
    watcher.result()
