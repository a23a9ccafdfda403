"""Progress: a bar in a terminal or a notebook, and plain lines in a log. Quick work is silent."""

from __future__ import annotations

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import TYPE_CHECKING, TypeVar

from spark_daccox import limits

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")

THREAD = "daccox-progress"

logger = logging.getLogger("spark_daccox")


@dataclass(eq=False)
class Step:
    """A named part of the work. It runs in stages, and each stage is a number of like tasks."""

    name: str
    refresh: Callable[[Step], None] | None = None  # brings the counts up to date
    stage: int = 0
    done: int = 0
    total: int = 0
    stage_started: float = field(default_factory=time.monotonic)
    is_announced: bool = False

    def start_stage(self, total: int) -> None:
        self.stage_started = time.monotonic()
        self.stage, self.done, self.total = self.stage + 1, 0, total

    def counting(self, results: Iterable[T], total: int) -> Iterator[T]:
        """A stage with a task for each result."""
        self.start_stage(total)
        for result in results:
            self.done += 1
            yield result

    def counts(self) -> str:
        done, total = self.done, self.total
        words = [f"stage {self.stage}"] if self.stage > 1 else []
        if total > 1:
            words.append(f"{done:,} of {total:,}")
        if 0 < done < total:
            left = (time.monotonic() - self.stage_started) * (total - done) / done
            words.append(f"about {_duration(left)} left")
        return ", ".join(words)


class Progress:
    """One run's progress. Each step counts its tasks:

    with Progress() as progress, progress.step("writing") as step:
        results = list(step.counting(pool.map(write, pieces), len(pieces)))
    """

    def __init__(self, quiet: bool = False, bar: bool = True) -> None:
        self._started = time.monotonic()
        self._is_quiet = quiet or logger.manager.disable >= logging.INFO
        self._is_quiet |= logger.level > logging.INFO
        self._steps: list[Step] = []
        self._last_kind, self._last_line_at = "", 0.0
        self._lock, self._is_over = threading.Lock(), threading.Event()
        self._bar: Bar | None = None
        self._wants_bar = bar

    def __enter__(self) -> Progress:
        if not self._is_quiet:
            is_logged_here = any(not isinstance(h, logging.FileHandler) for h in _handlers())
            if self._wants_bar and _is_watched() and not is_logged_here:
                self._bar = Bar()
            threading.Thread(target=self._tick, name=THREAD, daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._is_over.set()
        with self._lock:
            self._is_quiet = True
            if self._bar:
                self._bar.close()

    @contextmanager
    def step(self, name: str, refresh: Callable[[Step], None] | None = None) -> Iterator[Step]:
        step = Step(name, refresh)
        try:
            with self._lock:
                self._steps.append(step)
                self._show(step)
            yield step
        finally:
            with self._lock:
                self._steps = [other for other in self._steps if other is not step]
                if self._bar and not self._is_quiet:
                    self._bar.clear()  # a warning may follow

    def _tick(self) -> None:
        """The work itself may not return for minutes, so another thread keeps the time."""
        self._is_over.wait(limits.QUIET_SECONDS)
        while not self._is_over.is_set():
            for step in self._steps[-1:]:
                if step.refresh:
                    step.refresh(step)
                with self._lock:
                    if step in self._steps:
                        self._show(step)
            self._is_over.wait(limits.TICK_SECONDS)

    def _show(self, step: Step) -> None:
        elapsed = time.monotonic() - self._started
        if self._is_quiet or elapsed < limits.QUIET_SECONDS:
            return
        title, counts = f"[{elapsed:5.0f} s] {step.name}", step.counts()
        kind = step.name.rstrip("0123456789")
        pause = (
            limits.LINE_SECONDS
            if step.is_announced
            else limits.QUIET_SECONDS * (kind == self._last_kind)
        )
        with suppress(OSError, ValueError):  # a closed stream must not cost the fit
            if self._bar:
                self._bar.draw(title, step.done / step.total if step.total > 1 else None, counts)
            if elapsed >= self._last_line_at + pause:
                step.is_announced, self._last_kind, self._last_line_at = True, kind, elapsed
                self._write(f"{title}: {counts}" if counts else title)

    def _write(self, line: str) -> None:
        if _handlers():
            logger.info(line)
        elif not self._bar and sys.stderr is not None:
            print(line, file=sys.stderr, flush=True)


def _handlers() -> list[logging.Handler]:
    """Those of the user's logging set-up that would take a line of progress."""
    found: list[logging.Handler] = []
    source = logger if logger.isEnabledFor(logging.INFO) else None
    while source:
        found += source.handlers
        source = source.parent if source.propagate else None
    return [h for h in found if h.level <= logging.INFO and not isinstance(h, logging.NullHandler)]


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def in_notebook() -> bool:
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)
    return hasattr(get_shell(), "kernel")


def _is_watched() -> bool:
    """Whether a bar can be drawn for somebody. A cluster's driver may lack tqdm."""
    with suppress(AttributeError, ValueError):  # there may be no standard error, or a closed one
        return (in_notebook() or sys.stderr.isatty()) and find_spec("tqdm") is not None
    return False


class Bar:
    """tqdm only draws. The bar appears some way into a step, so its own clock would be wrong."""

    def __init__(self) -> None:
        self._drawn: tqdm | None = None

    def draw(self, title: str, share: float | None, counts: str) -> None:
        text = f"{title}  {counts}" if share is None else f"{title} |{{bar:20}}| {counts}"
        if in_notebook():
            text = text.replace("{bar:20}", "{bar}")  # a widget has its own width
        if self._drawn is None:
            self._drawn = _tqdm()(total=1, bar_format=text, leave=False, **_size())
        self._drawn.bar_format, self._drawn.n = text, share or 0
        self._drawn.refresh()

    def clear(self) -> None:
        if self._drawn is not None:
            with suppress(OSError, ValueError):
                self._drawn.clear()

    def close(self) -> None:
        if self._drawn is not None:
            self._drawn.n = 1  # or a widget stays, in red
            with suppress(OSError, ValueError):
                self._drawn.close()


def _size() -> dict[str, int]:
    """A terminal may give its size as zero, and tqdm would then draw nothing."""
    if in_notebook():
        return {}
    with suppress(OSError, ValueError):
        if min(os.get_terminal_size(sys.stderr.fileno())) > 0:
            return {"dynamic_ncols": True}
    return {"ncols": 79, "nrows": 24}


def _tqdm() -> type[tqdm]:
    if find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:  # in a notebook, tqdm.auto would warn of their lack, or fail
        from tqdm.std import tqdm
    return tqdm
