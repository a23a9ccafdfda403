"""The cores and memory that this process may use, and caps on the threads of BLAS and Arrow."""

from __future__ import annotations

import ctypes
import functools
import math
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

import pyarrow as pa

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def cores(most: int | None = None) -> int:
    n = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(n, most or n)


def free_memory() -> float:
    """In bytes; infinite where the system does not say."""
    free = math.inf
    with suppress(AttributeError, OSError, ValueError):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    free = min(free, _read("/proc/meminfo", r"MemAvailable:\s*(\d+)") * 1024)
    for path in _CGROUP_LIMITS:
        if (limit := _read(path, r"^(\d+)")) < math.inf:
            free = min(free, limit - _read("/proc/self/status", r"VmRSS:\s*(\d+)", 0) * 1024)
    if (limit := _read("/proc/self/limits", r"Max address space\s+(\d+)")) < math.inf:
        free = min(free, limit - _read("/proc/self/status", r"VmSize:\s*(\d+)", 0) * 1024)
    return free


def return_freed_memory() -> None:
    """Arrow and glibc each keep what was freed, although the next arrays may not fit there."""
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _read(path: str, pattern: str, default: float = math.inf) -> float:
    with suppress(OSError):
        if found := re.search(pattern, Path(path).read_text()):
            return int(found[1])
    return default


class _Cap:
    """The setting is the whole process's, so of runs that overlap, the lowest cap holds."""

    def __init__(self, apply: Callable[[int], AbstractContextManager[object]]) -> None:
        self._apply, self._lock, self._applied = apply, threading.Lock(), ExitStack()
        self._caps: list[int] = []

    @contextmanager
    def __call__(self, most: int | None) -> Iterator[None]:
        if most is None:
            yield
            return
        try:
            self._change(self._caps.append, most)
            yield
        finally:
            self._change(self._caps.remove, most)

    def _change(self, change: Callable[[int], None], most: int) -> None:
        with self._lock:
            before = min(self._caps, default=None)
            change(most)
            if min(self._caps, default=None) != before:
                self._applied.close()
                if self._caps:
                    self._applied.enter_context(self._apply(min(self._caps)))


@contextmanager
def _arrow(most: int) -> Iterator[None]:
    before = pa.cpu_count()
    pa.set_cpu_count(min(most, before))
    try:
        yield
    finally:
        pa.set_cpu_count(before)


def _blas(most: int) -> AbstractContextManager[object]:
    import threadpoolctl

    # Before 3.0, threadpoolctl prints a traceback for NumPy's own BLAS, which it cannot control.
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        limit = _limiter()
        if most > 1:  # a cap must not raise it
            pools = threadpoolctl.threadpool_info()
            most = min([most, *(p["num_threads"] for p in pools if p["user_api"] == "blas")])
        return limit(limits=most, user_api="blas")
    finally:
        sys.unraisablehook = hook


@functools.cache
def _limiter() -> Callable[..., AbstractContextManager[object]]:
    import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS, so that it is found
    import threadpoolctl

    if hasattr(threadpoolctl, "ThreadpoolController"):  # from 3.0; it finds the libraries only once
        return threadpoolctl.ThreadpoolController().limit
    return threadpoolctl.threadpool_limits


cap_arrow, cap_blas = _Cap(_arrow), _Cap(_blas)
