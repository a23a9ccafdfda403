"""Send the package to executors, which may not have it, or may have another version."""

from __future__ import annotations

import atexit
import functools
import hashlib
import io
import shutil
import tempfile
import threading
import weakref
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spark_daccox.io.storage.paths import is_connect

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_shipped: weakref.WeakSet[Any] = weakref.WeakSet()
_lock = threading.Lock()


def ship_package(spark: SparkSession) -> None:
    """Make `spark_daccox` importable on the executors. Only the first call does anything."""
    from pyspark.errors import PySparkException

    owner = spark if is_connect(spark) else spark.sparkContext
    with _lock:
        if owner in _shipped:
            return
        if is_connect(spark):
            from grpc import RpcError  # which pyspark 3.5 passes on as it is

            # Managed servers may forbid uploads. They install the client's libraries themselves.
            with suppress(PySparkException, RpcError):
                spark.addArtifacts(_archive(), pyfile=True)
        else:
            spark.sparkContext.addPyFile(_archive())
        _shipped.add(owner)


@functools.cache
def _archive() -> str:
    """The package as a zip. Spark serves it from this path for as long as the session lives."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, source in _files(resources.files("spark_daccox"), "spark_daccox"):
            archive.writestr(zipfile.ZipInfo(name), source, zipfile.ZIP_DEFLATED)
    folder = tempfile.mkdtemp(prefix="daccox-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = Path(folder, f"spark_daccox-{hashlib.sha256(content.getvalue()).hexdigest()[:12]}.zip")
    path.write_bytes(content.getvalue())
    return str(path)


def _files(folder: Any, name: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_file():
            yield f"{name}/{entry.name}", entry.read_bytes()
        elif entry.name != "__pycache__":
            yield from _files(entry, f"{name}/{entry.name}")
