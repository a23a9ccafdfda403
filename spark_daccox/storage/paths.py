"""What a path means: a place on this machine's disk, or a URI."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from spark_daccox.storage.stores import Hadoop


def has_scheme(path: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path) is not None


def disk_path(path: str, follow_links: bool = True) -> str | None:
    """The absolute path, or None for a URI of another file system."""
    if has_scheme(path):
        local = re.fullmatch(r"file:(?://(?:localhost)?(?=/))?(/(?!/).*)", path, re.IGNORECASE)
        if not local:
            return None
        path = unquote(local[1])
    absolute = os.path.realpath if follow_links else os.path.abspath
    return Path(absolute(os.path.expanduser(path))).as_posix()


def is_connect(spark: Any) -> bool:
    return type(spark).__module__.startswith("pyspark.sql.connect")


def is_local_master(spark: Any) -> bool:
    """True if the executors are known to be threads of this machine's driver."""
    return not is_connect(spark) and bool(
        re.fullmatch(r"local(\[.*\])?", spark.sparkContext.master)
    )


def on_default_file_system(spark: Any, path: str) -> str | None:
    """The URI that classic Spark means by a path with no scheme, unless that is the disk."""
    if has_scheme(path) or is_connect(spark) or Hadoop(spark, "/").location.startswith("file:"):
        return None
    try:
        return Hadoop(spark, path).location
    except OSError:  # a name that Hadoop cannot spell, such as one with a colon
        return None


def literal(path: str) -> str:
    """The path as Spark's readers need it, so that they do not take it for a glob."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)
