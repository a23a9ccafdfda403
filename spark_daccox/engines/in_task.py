"""The engine within one task of another, for work that the task can do by itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from spark_daccox.engines.base import Dataset, T, U
from spark_daccox.engines.local import LocalDataset, LocalEngine
from spark_daccox.support.progress import Progress, Step


class TaskEngine(LocalEngine):
    """It has one thread, `room` bytes to spare, and only the items that were sent to the task."""

    def __init__(self, name: Any, libraries: tuple[str, ...], room: float) -> None:
        self.name, self.libraries, self._room = name, libraries, room
        self._workers, self.progress = 1, Progress(quiet=True)

    def holding(self, items: Sequence[T]) -> Dataset[T]:
        return LocalDataset(self, lambda _: [[item].copy for item in items])

    def open(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError("A task reads no table.")

    scan = open

    def reserve(self, n_bytes: float) -> None:
        if n_bytes > self._room:
            raise MemoryError("This is too much for one task.")

    def run(self, step: Step, tasks: Sequence[Callable[[], U]]) -> Iterator[U]:
        return (task() for task in tasks)
