"""Compile the loops, or load them as they were compiled before. Only a large fit asks."""

from __future__ import annotations

import functools
import hashlib
import importlib
import inspect
import os
import sys
import tempfile
import threading
from contextlib import suppress
from importlib import resources
from pathlib import Path
from types import ModuleType
from typing import Any

_lock = threading.Lock()


def compiled_loops() -> ModuleType | None:
    """The functions of `loops.py`, or None where Numba is not installed or does not work."""
    with _lock:
        return _loaded()


@functools.cache
def _loaded() -> ModuleType | None:
    try:
        numba = importlib.import_module("numba")
    except Exception:  # beside a NumPy that it does not know, it fails in several ways
        return None
    source = (resources.files(__package__) / "loops.py").read_bytes()
    name = f"daccox_loops_{hashlib.sha256(source).hexdigest()[:16]}"
    copy = _cached_copy(f"{name}.py", source)
    module = sys.modules[name] = ModuleType(name)
    exec(compile(source, copy or name, "exec"), vars(module))
    for key, function in inspect.getmembers(module, inspect.isfunction):
        # Infinity and NaN keep their meaning. Reordered sums over ones would be slow gathers.
        liberties = {"contract"} if key.startswith("ones") else {"contract", "reassoc"}
        jit = functools.partial(numba.njit, nogil=True, fastmath=liberties)
        versions = [jit()(function)]
        with suppress(RuntimeError, OSError):  # Numba has nowhere to write
            versions.append(jit(cache=copy is not None)(function))
        setattr(module, key, functools.partial(_call, versions))
    return module


def _call(versions: list[Any], *arguments: object) -> None:
    """Numba reads and writes its cache in a call, before the loop runs and adds to anything."""
    plain, preferred = versions[0], versions[-1]
    try:
        preferred(*arguments)
    except Exception:  # a full disk or a damaged file; any other fault comes again below
        del versions[1:]
        with suppress(Exception):
            preferred.recompile()  # which starts the cache anew for the next process
        plain(*arguments)


def _cached_copy(name: str, source: bytes) -> str | None:
    """Numba's cache goes by a file's path and time, and Spark ships a new zip for each session."""
    with suppress(OSError, RuntimeError):
        chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
        folder = Path(chosen or Path.home() / ".cache", "spark-daccox")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not (folder / name).exists():
            with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
                file.write(source)
            os.replace(file.name, folder / name)
        return str(folder / name)
    return None
