"""Spark forks its Python workers from this, and each failed task costs one."""

import gc
import hashlib
import importlib
import marshal
import os
import sys
import zipimport
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path

# Spark puts its zips first. They hold no byte code, and Spark 3.5 reads them anew for each task.
installed = [path for path in sys.path if "pyspark" not in Path(path).parts]
if PathFinder.find_spec("pyspark", installed):
    sys.path[:] = installed
    sys.path_importer_cache.clear()

KEPT = Path(__file__).with_name("__pycache__")


def compile_once(path, source, compile_source=zipimport._compile_source):
    """Each new worker would compile all that it imports from the shipped zip, and twice."""
    name = path.rpartition(".zip")[2].encode()
    kept = KEPT / f"{hashlib.sha256(name + source).hexdigest()}.{sys.implementation.cache_tag}"
    with suppress(OSError):
        return marshal.loads(kept.read_bytes())
    code, draft = compile_source(path, source), kept.with_suffix(f".{os.getpid()}")
    with suppress(OSError):
        KEPT.mkdir(exist_ok=True)
        draft.write_bytes(marshal.dumps(code))
        draft.replace(kept)
    return code


zipimport._compile_source = compile_once

LIBRARIES = "pandas pyarrow.parquet pyspark.worker scipy.linalg scipy.sparse scipy.special"
for name in LIBRARIES.split():
    importlib.import_module(name)
# The cluster's executors lack it, and so show that the package is shipped.
if PathFinder.find_spec("spark_daccox", [path for path in sys.path if Path(path).is_dir()]):
    importlib.import_module("spark_daccox.cli")
gc.freeze()  # or Spark's collection after each task goes through them all
importlib.import_module("pyspark.daemon").manager()
