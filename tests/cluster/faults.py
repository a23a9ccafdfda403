"""Make something happen at a named step of a fit. The fit itself runs unchanged."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from threading import Event

from engines.steps import at_step, in_tasks

from cluster.standalone import PATIENCE, wait_for


def session():
    from pyspark.sql import SparkSession

    return SparkSession.active()


@contextmanager
def stalled(step, folder, action=None):
    """The first task of this step hangs, and meanwhile `action` gets its process id.

    In packing, it is the first after the shuffle.
    """
    marker, seconds, is_over = str(folder / f"hung in {step}"), PATIENCE, Event()
    begun, first_stage = folder / f"began {step}", folder / f"first stage of {step}"

    def is_its_turn():
        from pyspark import TaskContext

        task = TaskContext.get()
        job = task.getLocalProperty("spark.job.description") or ""  # Connect gives its own
        if not begun.exists() or (job.startswith("daccox: ") and job != f"daccox: {step}"):
            return False
        with suppress(FileExistsError):
            os.symlink(str(task.stageId()), first_stage)
        return step != "packing" or os.readlink(first_stage) != str(task.stageId())

    def hanging(function):
        def hang(batches):
            with suppress(FileExistsError):
                if is_its_turn():
                    os.symlink(str(os.getpid()), marker)
                    time.sleep(seconds)
                    raise TimeoutError("nothing ended the task")
            yield from function(batches)

        return hang

    def watch():
        wait_for(lambda: os.path.islink(marker) or is_over.is_set(), step)
        pid = int(os.readlink(marker))
        if action:
            action(pid)

    with ThreadPoolExecutor(1) as pool, at_step(step, begun.touch), in_tasks(session(), hanging):
        watcher = pool.submit(watch)
        try:
            yield
        finally:
            is_over.set()
    watcher.result()
    for path in (begun, first_stage):
        path.unlink()
