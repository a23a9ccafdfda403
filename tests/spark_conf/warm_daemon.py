"""Spark forks its Python workers from this, and each failed task costs one."""

import gc
import importlib
import sys
from importlib.machinery import PathFinder
from pathlib import Path

# Spark puts its zips first. They hold no byte code, and Spark 3.5 reads them anew for each task.
installed = [path for path in sys.path if "pyspark" not in Path(path).parts]
if PathFinder.find_spec("pyspark", installed):
    sys.path[:] = installed
    sys.path_importer_cache.clear()

LIBRARIES = "pandas pyarrow.parquet pyspark.worker scipy.linalg scipy.sparse scipy.special"
for name in LIBRARIES.split():
    importlib.import_module(name)
gc.freeze()  # or Spark's collection after each task goes through them all
importlib.import_module("pyspark.daemon").manager()
