"""Run one command, with a time limit, and watch the memory of all its processes."""

from __future__ import annotations

import contextlib
import os
import re
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).resolve().parent.parent


def watch(
    command: Sequence[object],
    log: Path,
    limit: float | None = None,
    started: Path | None = None,
    root: Path = ROOT,
) -> dict[str, Any]:
    """Wall time and peak memory. Both, and the limit, count from when `started` appears."""
    env = os.environ | {
        "PYSPARK_PYTHON": sys.executable,
        "PYTHONPATH": str(root),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
    }
    with log.open("w") as output:
        try:
            child = psutil.Popen(
                list(map(str, command)), stdout=output, stderr=subprocess.STDOUT, cwd=root, env=env
            )
        except FileNotFoundError:
            return {"error": f"{command[0]} is not installed"}
    peaks, begun, stopped = _Peaks(), None, False
    try:
        while child.poll() is None and not stopped:
            if begun is None and (started is None or started.exists()):
                begun = time.monotonic()
            if begun is not None:
                peaks.sample(child)
                stopped = limit is not None and time.monotonic() - begun > limit
            time.sleep(0.05)
    finally:
        _end(child)
    if stopped:
        return {"seconds": limit, "stopped": True} | peaks.gigabytes()
    if child.returncode:
        print(log.read_text(errors="replace")[-3000:], file=sys.stderr)
        return {"error": f"exit status {child.returncode}"}
    return {"seconds": time.monotonic() - begun if begun else 0.0} | peaks.gigabytes()


class _Peaks:
    def __init__(self) -> None:
        self.bytes = {"peak_gb": 0}
        self.next_survey = 0.0

    def sample(self, root: psutil.Process) -> None:
        with contextlib.suppress(psutil.Error):
            self._note("peak_gb", _high_water(root))
            # A survey of the tree takes CPU from the work being timed, so it is made rarely.
            if time.monotonic() >= self.next_survey:
                self.next_survey = time.monotonic() + 1
                if children := root.children(recursive=True):
                    self._survey([root, *children])

    def gigabytes(self) -> dict[str, float]:
        return {name: size / 1e9 for name, size in self.bytes.items()}

    def _survey(self, tree: list[psutil.Process]) -> None:
        total = 0
        for process in tree:
            with contextlib.suppress(psutil.Error):
                # The proportional size counts once the pages that forked processes share.
                memory = process.memory_full_info()
                total += getattr(memory, "pss", memory.rss)
                if "python" in process.name().lower():
                    words = " ".join(process.cmdline())
                    if "pyspark.daemon" in words or "pyspark.worker" in words:
                        self._note("python_worker_gb", _high_water(process))
                    else:
                        self._note("python_driver_gb", _high_water(process))
        self._note("peak_gb", total)

    def _note(self, name: str, size: int) -> None:
        self.bytes[name] = max(self.bytes.get(name, 0), size)


def _high_water(process: psutil.Process) -> int:
    """Linux's own record of the peak, which no sampling can miss; elsewhere the size now."""
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
            return int(found[1]) * 1024
    return process.memory_info().rss


def _end(child: psutil.Popen) -> None:
    if child.poll() is None:
        for process in [*child.children(recursive=True), child]:
            with contextlib.suppress(psutil.Error):
                process.kill()
        child.wait()
