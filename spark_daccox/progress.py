"""Progress on standard error, shown only once the work has lasted a while."""

from __future__ import annotations

import sys
import time

QUIET_SECONDS = 2.0


class Progress:
    """One line per step: it reads as well in a cluster's log as in a terminal."""

    def __init__(self) -> None:
        self._started, self._shown = time.monotonic(), ""

    def __call__(self, step: str) -> None:
        elapsed = time.monotonic() - self._started
        if elapsed > QUIET_SECONDS and step != self._shown:
            self._shown = step
            print(f"[{elapsed:5.0f} s] {step}", file=sys.stderr, flush=True)
