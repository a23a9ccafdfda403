"""Turn a path, folder, glob or URI into the files that hold a table."""

from __future__ import annotations

import fnmatch
import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from spark_daccox.data.readers.source import NeedsSpark
from spark_daccox.errors import DataError
from spark_daccox.storage import paths

_WILDCARD = re.compile(r"[*?\[]")
_TABLE_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "_spark_metadata": "Spark streaming"}


@dataclass(frozen=True)
class File:
    """One file as it was when listed: on a file system, or already fetched."""

    path: str
    size: int
    modified: int | None = None
    filesystem: fs.FileSystem | None = field(default=None, compare=False)
    content: bytes | None = field(default=None, repr=False)
    partition: tuple[tuple[str, str | None], ...] = ()

    @contextmanager
    def open(self) -> Iterator[pa.NativeFile]:
        if self.filesystem is None:
            yield pa.BufferReader(self.content)
            return
        try:
            stream = self.filesystem.open_input_file(self.path)
        except OSError as error:
            raise DataError(f"Cannot open {self.path}: {error}. Check its permissions.") from None
        with stream:
            yield stream

    def check_unchanged(self) -> None:
        if self.filesystem is None:
            return
        now = self.filesystem.get_file_info(self.path)
        if (now.size, now.mtime_ns) != (self.size, self.modified):
            raise DataError(
                f"{self.path} changed or vanished while it was being read. "
                "Run again when nothing is writing to it."
            )


@contextmanager
def damage_reported(file: File, form: str) -> Iterator[None]:
    """Parsers of binary formats raise all sorts of errors on a damaged file."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        file.check_unchanged()
        reason = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise DataError(
            f"Cannot read {file.path} as {form}: {reason}. "
            "It may be damaged or cut short: copy or export it again."
        ) from None


def list_files(path: str) -> list[File]:
    """The data files, sorted by name."""
    filesystem, location = _resolve(path)
    try:
        root, found = _find(filesystem, location, path)
    except (OSError, ValueError) as error:
        if isinstance(error, DataError):
            raise
        raise NeedsSpark(f"Cannot open {path}: {error}. Check the path and its access.") from None
    return [
        File(
            info.path,
            info.size,
            info.mtime_ns,
            filesystem,
            partition=partition_values(info.path[len(root) :]),
        )
        for info in sorted(found, key=lambda info: info.path)
    ]


def partition_values(relative: str) -> tuple[tuple[str, str | None], ...]:
    """What the `name=value` folders in a file's path say of its rows."""
    pairs = [folder.partition("=") for folder in relative.split("/")[:-1]]
    return tuple(
        (unquote(name), None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value))
        for name, equals, value in pairs
        if name and equals
    )


def _resolve(path: str) -> tuple[fs.FileSystem, str]:
    if not path.strip():
        raise DataError("The path is empty. Name a file or a folder.")
    if (local := paths.disk_path(path, follow_links=False)) is not None:
        return fs.LocalFileSystem(), local
    wildcard = re.search(r"/[^/?]*[*\[]", path)
    cut = wildcard.start() if wildcard else len(path)
    try:
        filesystem, location = fs.FileSystem.from_uri(path[:cut])
    except (pa.ArrowException, OSError, ValueError, ImportError) as error:
        raise NeedsSpark(
            f"Cannot open {path} without Spark ({error}). "
            "Give --engine spark, or copy the data to this machine."
        ) from None
    return filesystem, location.rstrip("/") + path[cut:]


def _find(filesystem: fs.FileSystem, location: str, path: str) -> tuple[str, list[fs.FileInfo]]:
    """The folder below which names are partitions, and the files."""
    info = filesystem.get_file_info(location)
    if info.type == fs.FileType.File:
        return location, [info]
    if info.type == fs.FileType.Unknown:
        raise DataError(f"{path} is a pipe or a device, not a file. Save the data to a file first.")
    root, tops = location, [info] if info.type == fs.FileType.Directory else []
    wildcard = _WILDCARD.search(location)
    if not tops and wildcard:
        root = location[: location.rfind("/", 0, wildcard.start()) + 1]
        start = filesystem.get_file_info(root)
        tops = list(_glob(filesystem, start, location[len(root) :].split("/")))
    if not tops:
        raise NeedsSpark(
            f"There is no file or folder at {path}. Check the path. "
            "A catalog table needs --engine spark."
        )
    found = {info.path: info for top in tops for info in _walk(filesystem, top, set())}
    _refuse_managed_tables(filesystem, [*found, *(top.path + "/" for top in tops)], root)
    if not found:
        raise DataError(f"{path} holds no data files. Names that start with _ or . are skipped.")
    return root, list(found.values())


def _children(filesystem: fs.FileSystem, folder: fs.FileInfo) -> list[fs.FileInfo]:
    if folder.type != fs.FileType.Directory:
        return []
    return [
        info
        for info in filesystem.get_file_info(fs.FileSelector(folder.path))
        if not _hidden(info.base_name, info.type == fs.FileType.Directory)
    ]


def _hidden(name: str, folder: bool) -> bool:
    if name.startswith("_"):
        return not (folder and "=" in name)  # a partition column may start with _
    return name.startswith(".") or name.endswith("_$folder$")


def _glob(filesystem: fs.FileSystem, at: fs.FileInfo, parts: list[str]) -> Iterator[fs.FileInfo]:
    if not parts:
        yield at
        return
    if parts[0] == "**":
        yield from _glob(filesystem, at, parts[1:])
    for child in _children(filesystem, at):
        if parts[0] == "**":
            yield from _glob(filesystem, child, parts)
        elif child.base_name == parts[0] or fnmatch.fnmatchcase(child.base_name, parts[0]):
            yield from _glob(filesystem, child, parts[1:])


def _walk(filesystem: fs.FileSystem, at: fs.FileInfo, seen: set[str]) -> Iterator[fs.FileInfo]:
    if at.type == fs.FileType.File:
        yield at
        return
    if at.type != fs.FileType.Directory:
        raise DataError(f"{at.path} is a broken link, or not a file. Repair it or move it away.")
    if isinstance(filesystem, fs.LocalFileSystem):
        real = os.path.realpath(at.path)
        if real in seen:
            raise DataError(f"{at.path} links to a folder that is read already. Remove the link.")
        seen.add(real)
    for child in _children(filesystem, at):
        yield from _walk(filesystem, child, seen)


def _refuse_managed_tables(filesystem: fs.FileSystem, files: list[str], root: str) -> None:
    """Such a table keeps deleted rows in its files, and only its log says which are current."""
    folders = set()
    for folder in {posixpath.dirname(path) for path in files}:
        while len(folder) > len(root) or re.search(r"=[^/]*$|/data$", folder):
            if "=" not in posixpath.basename(folder):
                folders.add(folder)
            folder = posixpath.dirname(folder)
        folders.add(folder)
    for folder in sorted(folders):
        logs = filesystem.get_file_info([posixpath.join(folder, name) for name in _TABLE_LOGS])
        kinds = [_TABLE_LOGS[log.base_name] for log in logs if log.type == fs.FileType.Directory]
        metadata = filesystem.get_file_info(posixpath.join(folder, "metadata"))
        if any(".metadata.json" in info.base_name for info in _children(filesystem, metadata)):
            kinds.append("Iceberg")
        if kinds:
            raise NeedsSpark(
                f"{folder} is a table in {kinds[0]} format, whose files may hold deleted rows. "
                "Read the whole table with --engine spark, or export it to Parquet."
            )
