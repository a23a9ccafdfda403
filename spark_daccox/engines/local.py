"""The local engine: a pool of threads, with no Java. NumPy and Arrow release the GIL."""

from __future__ import annotations

import os
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from spark_daccox.engines import machine
from spark_daccox.engines.base import (
    TASK_BYTES,
    Batch,
    Dataset,
    Engine,
    T,
    Table,
    U,
    add_up,
    is_path,
    read_batches,
    source_table,
)
from spark_daccox.errors import DataError
from spark_daccox.io.readers import ReadOptions, open_memory, open_path
from spark_daccox.support.progress import Progress, Step
from spark_daccox.support.session import is_spark_frame

Task = Callable[[], Iterable[T]]
_THREAD_BYTES = 512 << 20  # of working memory to allow for each thread
_ITEMS_A_RETURN = 16  # that are used up before their memory goes back to the system


@contextmanager
def local_engine(quiet: bool = False, threads: int | None = None) -> Iterator[LocalEngine]:
    workers = int(max(min(machine.cores(threads), machine.free_memory() / 2 / _THREAD_BYTES), 1))
    # The pool's threads share the cores, so BLAS must not start its own.
    with machine.cap_blas(1), machine.cap_arrow(threads), Progress(quiet) as progress:
        pool = ThreadPoolExecutor(workers, "daccox")
        try:
            yield LocalEngine(pool, workers, progress)
        finally:
            pool.shutdown(cancel_futures=True)


class LocalEngine(Engine):
    name = "local"
    remakes_lost_items = False
    is_one_process = True

    def __init__(self, pool: ThreadPoolExecutor, n_workers: int, progress: Progress) -> None:
        self._pool, self._workers, self.progress = pool, n_workers, progress

    @property
    def n_workers(self) -> int:
        return self._workers

    def open(self, table: object, options: ReadOptions, expect: Sequence[str]) -> Table:
        if is_spark_frame(table):
            raise DataError("The local engine cannot read a Spark DataFrame. Make all tables so.")
        with self.progress.step("opening a table"):
            if is_path(table):
                return source_table(open_path(os.fspath(table), options, expect))
            return source_table(open_memory(table))

    def scan(
        self, table: Table, columns: Sequence[str], numeric: Sequence[str] = ()
    ) -> Dataset[Batch]:
        pieces = list(enumerate(table.handle.pieces))
        return LocalDataset(self, lambda _: [partial(read_batches, *p, columns) for p in pieces])

    def reserve(self, n_bytes: float) -> None:
        _reserve(n_bytes)

    def run(self, step: Step, tasks: Sequence[Callable[[], U]]) -> Iterator[U]:
        return step.counting(self._results(tasks), len(tasks))

    def _results(self, tasks: Iterable[Callable[[], U]]) -> Iterator[U]:
        """In order. Only a few wait at a time, however many tasks there are."""
        running: deque[Future[U]] = deque()
        for task in tasks:
            running.append(self._pool.submit(task))
            if len(running) > 4 * self.n_workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


@dataclass(eq=False)
class LocalDataset(Dataset[T]):
    """As on Spark, nothing runs until a step needs it, and what was released is made again."""

    engine: LocalEngine
    source: Callable[[Step], list[Task[T]]]  # runs any stages that must come before these tasks
    is_kept: bool = False
    _held: list[list[T]] | None = None
    _is_last_use: bool = False

    def tasks(self, step: Step) -> list[Task[T]]:
        if not self.is_kept:
            return self.source(step)
        if self._held is None:
            tasks = self.source(step)
            gathering = [partial(_gathered, task, len(tasks) - i) for i, task in enumerate(tasks)]
            # A task for each item, so that sums do not depend on how the items were grouped.
            self._held = [[item] for items in self.engine.run(step, gathering) for item in items]
        if not self._is_last_use:
            return [items.copy for items in self._held]
        tasks = [partial(_emptied, items, i) for i, items in enumerate(self._held)]
        self.release()
        return tasks

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> Dataset[U]:
        def mapped(task: Task[T]) -> Iterator[U]:
            for item in task():
                yield from function(item)

        return LocalDataset(
            self.engine, lambda step: [partial(mapped, t) for t in self.tasks(step)]
        )

    def union(self, other: Dataset[Any]) -> Dataset[Any]:
        assert isinstance(other, LocalDataset)
        return LocalDataset(self.engine, lambda step: self.tasks(step) + other.tasks(step))

    def regroup(
        self: LocalDataset[Any],
        build: Callable[[int, list[Any]], Iterable[U]],
        n_keys: int,
        n_bytes: float,
        likely_share: float = 1.0,
    ) -> Dataset[U]:
        def built(groups: dict[int, list[Any]], key: int) -> Iterable[U]:
            if n_bytes > TASK_BYTES:
                machine.return_freed_memory()
            return build(key, groups.pop(key))

        def grouped(step: Step) -> list[Task[U]]:
            tasks, groups = self.tasks(step), defaultdict(list)
            _reserve(1.5 * n_bytes * likely_share)
            for key, piece in self._items(step, tasks):
                groups[key].append(piece)
            return [partial(built, groups, key) for key in sorted(groups)]

        return LocalDataset(self.engine, grouped)

    def keep(self) -> Dataset[T]:
        return LocalDataset(self.engine, self.tasks, is_kept=True)

    def release(self) -> None:
        self.is_kept, self._held = False, None

    def release_as_used(self) -> None:
        self._is_last_use = True

    def total(self, function: Callable[[T], Any], name: str, n_bytes: float = 0) -> Any:
        def summed(task: Task[T]) -> Any:
            return add_up(map(function, task()))

        with self.engine.progress.step(name) as step:
            return add_up(self.engine.run(step, [partial(summed, t) for t in self.tasks(step)]))

    def stream(self) -> Iterator[T]:
        with self.engine.progress.step("going through the rows") as step:
            yield from self._items(step, self.tasks(step))

    def _items(self, step: Step, tasks: list[Task[T]]) -> Iterator[T]:
        def listed(task: Task[T]) -> list[T]:
            return list(task())

        for items in self.engine.run(step, [partial(listed, task) for task in tasks]):
            yield from items


def _emptied(items: list[T], place: int) -> list[T]:
    if place % _ITEMS_A_RETURN == _ITEMS_A_RETURN - 1:
        machine.return_freed_memory()
    return [items.pop()]


def _gathered(task: Task[T], tasks_left: int) -> list[T]:
    items = []
    for item in task():
        items.append(item)
        # Tasks are alike, so one batch tells early whether the rest will fit.
        _reserve(getattr(item, "new_bytes", 0) * (tasks_left + 1))
    return items


def _reserve(n_bytes: float) -> None:
    """Refuse now if this much more cannot be held."""
    if n_bytes and n_bytes > (free := machine.free_memory()):
        raise DataError(
            f"The local engine needs about {n_bytes / 1e9:,.1f} GB more memory for this, and "
            f"{free / 1e9:,.1f} GB is free. Use --engine spark, which spills to disk, or "
            "fewer covariates."
        )
