"""Make several fits side by side on Spark, each within one task, if a task can hold the table.

A fit is a dozen jobs or more, and over such a table they cost more than its arithmetic.
"""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from types import SimpleNamespace
from typing import Any, TypeVar

import pandas as pd

from spark_daccox import limits
from spark_daccox.data.design_spec import KERNEL
from spark_daccox.data.shared_table import CompactBatch, SharedTable
from spark_daccox.engines.base import Engine, T, is_path
from spark_daccox.engines.in_task import TaskEngine
from spark_daccox.errors import InputChanged
from spark_daccox.io.readers import Source
from spark_daccox.support.session import follows_interrupt

Key = TypeVar("Key")


def in_tasks(
    engine: Engine, table: SharedTable, fits: Mapping[Key, Callable[[Engine, SharedTable], T]]
) -> dict[Key, T]:
    """What came of those that a task could make. Each function and its result must pickle.

    The caller makes the rest in the usual way, and so finds the error of any that failed.
    """
    if len(fits) < 2 or table.batches is None or not engine.remakes_lost_items:
        return {}
    n_bytes = table.batches.total(attrgetter("new_bytes"), "measuring the input")
    if not n_bytes or n_bytes > limits.TASK_FIT_BYTES:
        return {}
    keys, waiting, found = list(fits), dict(enumerate(fits.values())), {}
    while waiting:
        n = min(engine.n_workers, len(waiting))
        task = _Task(
            partial(TaskEngine, engine.name, engine.libraries, limits.TASK_FIT_BYTES),
            _without_rows(table),
            [list(waiting.items())[first::n] for first in range(n)],
            4 * limits.DRIVER_SUM_BYTES / n,
            os.environ.get(KERNEL),
        )
        copies = table.batches.flat_map(partial(_for_each, n)).regroup(task, n, n * n_bytes)
        try:
            done = copies.total(list, "fitting side by side")
        except Exception as error:  # an executor may have had too little memory
            if isinstance(error, InputChanged) or follows_interrupt(error):
                raise
            break
        for number, result in done:
            del waiting[number]
            if result:
                found[keys[number]] = pickle.loads(result)
    return found


@dataclass(frozen=True, eq=False)
class _Task:
    engine: Callable[[], TaskEngine]
    table: SharedTable
    shares: list[list[tuple[int, Callable[[Engine, SharedTable], Any]]]]  # of each task
    most_bytes: float  # of its results, after which its other fits wait for the next job
    kernel: str | None  # that the driver asks for

    def __call__(self, key: int, batches: list[CompactBatch]) -> Iterator[list[tuple[int, bytes]]]:
        engine, n_bytes = self.engine(), 0
        table = replace(self.table, batches=engine.holding(batches))
        for number, fit in self.shares[key]:
            try:
                is_alike = os.environ.get(KERNEL) == self.kernel
                result = pickle.dumps(fit(engine, table)) if is_alike else b""
            except Exception:
                result = b""
            yield [(number, result)]
            if (n_bytes := n_bytes + len(result)) > self.most_bytes:
                return


def _for_each(n_tasks: int, batch: CompactBatch) -> list[tuple[int, CompactBatch]]:
    return [(key, batch) for key in range(n_tasks)]


def _without_rows(table: SharedTable) -> SharedTable:
    """A fit still asks for the input's path and its columns' types."""
    given, handle = table.given, table.opened.handle
    if isinstance(given, pd.DataFrame):
        given = given.iloc[:0]
    elif not is_path(given):
        given = object()
    if isinstance(handle, Source):
        handle = replace(handle, pieces=())
    else:
        handle = SimpleNamespace(dtypes=handle.dtypes)
    return replace(table, given=given, opened=replace(table.opened, handle=handle), batches=None)
