"""Turn a path, folder, glob or URI into the files that hold a table, and open them."""

from __future__ import annotations

import bz2
import fnmatch
import gzip
import json
import lzma
import os
import posixpath
import re
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from spark_daccox.errors import DataError, warn
from spark_daccox.io.storage import paths
from spark_daccox.phrases import listed, plural

# Such a table keeps deleted rows in its files, and only its log says which are current.
TABLE_LOGS = {"delta": "_delta_log", "hudi": ".hoodie", "iceberg": "metadata/*.metadata.json"}
_LOG_FOLDERS = {log.partition("/")[0]: form for form, log in TABLE_LOGS.items()}
_LOG_FOLDERS["_spark_metadata"] = "Spark's streaming"
_WHOLE = "Give the whole table's path, without --format, and with --engine spark"
_WAYS_IN = {
    "delta": f"{_WHOLE}. Or, in Python, pass deltalake's DeltaTable(path).to_pyarrow_dataset()",
    "iceberg": "Give its name in the catalog, such as catalog.database.table, with --engine spark",
}
_DAMAGED = "It may be damaged or cut short: copy or export it again."
HIDDEN = "Names that start with _ or . are skipped."
WRITE_NUMBER = re.compile(r"-tid-(\d+)-")  # in the name of a file that Databricks wrote


class NeedsSpark(DataError):
    """These readers cannot reach or read the table, though Spark might."""


@dataclass(frozen=True)
class File:
    """One file as it was when listed: on a file system, or already fetched."""

    path: str
    size: int
    modified: int | None = None
    filesystem: fs.FileSystem | None = field(default=None, compare=False)
    content: bytes | None = field(default=None, repr=False)
    partition: tuple[tuple[str, str | None], ...] = ()

    @property
    def is_remote(self) -> bool:
        """Does each request cost a round trip?"""
        return not (self.filesystem is None or isinstance(self.filesystem, fs.LocalFileSystem))

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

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
        # An object store may list times in milliseconds, and give one file's in whole seconds.
        slack = 10**9 if self.is_remote else 1
        if now.size != self.size or abs((now.mtime_ns or 0) - (self.modified or 0)) >= slack:
            raise DataError(
                f"{self.path} changed or vanished while it was being read. "
                "Run again when nothing is writing to it."
            )


@contextmanager
def damage_reported(file: File, form: str, remedy: str = _DAMAGED) -> Iterator[None]:
    """Parsers of binary formats raise all sorts of errors on a damaged file."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        file.check_unchanged()
        reason = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise DataError(f"Cannot read {file.path} as {form}: {reason}. {remedy}") from None


def _unzipped(raw: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(raw)
    names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.|__MAC)|/$", name)]
    if {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook, which is read as it is
        raw.seek(0)
        return raw
    if len(names) != 1:
        raise DataError(f"The zip archive must hold one file, and has: {listed(names)}. Unzip it.")
    return archive.open(names[0])


# Python's modules, unlike Arrow's streams, always notice a missing end.
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"PK\x03\x04": _unzipped,
}


@contextmanager
def decompressed(file: File) -> Iterator[tuple[IO[bytes], bool]]:
    """The file's content as a stream, and whether it was compressed."""
    with file.open() as raw:
        start = raw.read(10)
        raw.seek(0)
        for signature, opened in _COMPRESSIONS.items():
            if re.match(signature, start):
                with damage_reported(file, "a compressed file"), opened(raw) as stream:
                    yield stream, stream is not raw
                return
        yield raw, False


def list_files(path: str) -> list[File]:
    """The data files, sorted by name."""
    if not path.strip():
        raise DataError("The path is empty. Name a file or a folder.")
    try:
        if (local := paths.disk_path(path, follow_links=False)) is not None:
            return _Listing(fs.LocalFileSystem(), path).files(local)
        place, options = paths.split_options(path)
        root = before_wildcards(place)
        filesystem, location = fs.FileSystem.from_uri(root + options)
        return _Listing(filesystem, path).files(location.rstrip("/") + place[len(root) :])
    except DataError:
        raise
    except (pa.ArrowException, OSError, ValueError, ImportError) as error:
        raise NeedsSpark(
            f"Cannot open {path}: {error}. Check the path, and your rights or credentials. "
            "Storage that only Spark can reach needs --engine spark."
        ) from None


def before_wildcards(path: str, marks: str = "*?[") -> str:
    return re.sub(rf"/?[^/]*[{re.escape(marks)}].*", "", path)


def partition_values(path: str, root: str) -> tuple[tuple[str, str | None], ...]:
    """What the `name=value` folders between the root and a file say of its rows."""
    pairs = [folder.partition("=") for folder in path.partition(root + "/")[2].split("/")[:-1]]
    return tuple(
        (unquote(name), None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value))
        for name, equals, value in pairs
        if name and equals
    )


def uncommitted(folder: str, names: Collection[str], read: Callable[[str], bytes]) -> set[str]:
    """The files in a folder that are left from Databricks' failed or overwritten writes.

    `_started_N` marks the start of write N, and `_committed_N` lists what it added and removed.
    """
    added: dict[str, set[str]] = {}
    left: set[str] = set()
    for name in names:
        if marker := re.fullmatch(r"_started_(\d+)", name):
            added.setdefault(marker[1], set())
        elif marker := re.fullmatch(r"_committed_((?:vacuum)?\d+)", name):
            try:
                changes = json.loads(read(f"{folder}/{name}"))
                added[marker[1]] = set(changes["added"])
                left.update(changes["removed"])
            except (ValueError, KeyError, TypeError):
                raise DataError(
                    f"Cannot tell which files in {folder} are the table's, as the commit marker "
                    f"{name} is damaged. Run again when nothing is writing, or write it anew."
                ) from None
    writes = {name: found[1] for name in names if (found := WRITE_NUMBER.search(name))}
    left.update(name for name, write in writes.items() if name not in added.get(write, [name]))
    return {f"{folder}/{name}" for name in left}


class _Listing:
    """Finds the files that a path means, listing each folder once."""

    def __init__(self, filesystem: fs.FileSystem, path: str) -> None:
        self.filesystem, self.path = filesystem, path
        self.is_local = isinstance(filesystem, fs.LocalFileSystem)
        self.listed: dict[str, list[fs.FileInfo]] = {}

    def files(self, location: str) -> list[File]:
        root, top = location, self.filesystem.get_file_info(location)
        if top.is_file:
            return [File(top.path, top.size, top.mtime_ns, self.filesystem)]
        tops = [] if top.type == fs.FileType.NotFound else [top]
        if tops and not self.is_local:  # a store lists a thousand partitions in the time of one
            for info in self.filesystem.get_file_info(fs.FileSelector(root, recursive=True)):
                self.listed.setdefault(posixpath.dirname(info.path), []).append(info)
        if not tops and (root := before_wildcards(location)) != location:
            start = self.filesystem.get_file_info(root or "/")
            tops = list(self._glob(start, location[len(root) + 1 :].split("/")))
        if not tops:
            hint = "" if paths.has_scheme(self.path) else " A catalog table needs --engine spark."
            raise NeedsSpark(f"There is no file or folder at {self.path}. Check the path.{hint}")
        found = {info.path: info for top in tops for info in self._walk(top, set())}
        self._refuse_logged_tables([*found, *(top.path + "/" for top in tops)], root)
        return [
            File(i.path, i.size, i.mtime_ns, self.filesystem, None, partition_values(i.path, root))
            for i in (found[name] for name in sorted(self._committed(set(found))))
        ]

    def _entries(self, folder: str) -> list[fs.FileInfo]:
        if folder not in self.listed:
            self.listed[folder] = self.filesystem.get_file_info(fs.FileSelector(folder))
        return self.listed[folder]

    def _children(self, folder: fs.FileInfo) -> Iterator[fs.FileInfo]:
        for info in self._entries(folder.path) if folder.type == fs.FileType.Directory else ():
            is_partition = not info.is_file and re.match("_.*=", info.base_name)
            if is_partition or not re.search(r"^[_.]|(_\$folder\$|\._COPYING_)$", info.base_name):
                yield info

    def _glob(self, at: fs.FileInfo, parts: list[str]) -> Iterator[fs.FileInfo]:
        if not parts:
            yield at
            return
        if parts[0] == "**":
            yield from self._glob(at, parts[1:])
        for child in self._children(at):
            if child.base_name == parts[0] or fnmatch.fnmatchcase(child.base_name, parts[0]):
                yield from self._glob(child, parts if parts[0] == "**" else parts[1:])

    def _walk(self, at: fs.FileInfo, seen: set[str]) -> Iterator[fs.FileInfo]:
        if at.is_file:
            yield at
            return
        if at.type != fs.FileType.Directory:
            raise DataError(f"{at.path} is a pipe or a broken link. Give a file in its place.")
        if (real := os.path.realpath(at.path) if self.is_local else at.path) in seen:
            raise DataError(f"{at.path} links to a folder that is read already. Remove the link.")
        seen.add(real)
        for child in self._children(at):
            yield from self._walk(child, seen)

    def _committed(self, files: set[str]) -> set[str]:
        def read(path: str) -> bytes:
            return File(path, 0, filesystem=self.filesystem).read()

        if not files:
            raise DataError(f"{self.path} holds no data files. {HIDDEN}")
        left: set[str] = set()
        for folder in set(map(posixpath.dirname, files)):
            left |= files & uncommitted(folder, [i.base_name for i in self._entries(folder)], read)
        if left == files:
            raise DataError(
                f"{self.path} holds no committed file: its write failed, or has not ended. "
                "Wait for it, or write the table again."
            )
        if left:
            warn(f"Skipped {described_uncommitted(left)}.")
        return files - left

    def _refuse_logged_tables(self, files: list[str], root: str) -> None:
        places = set()
        for folder in set(map(posixpath.dirname, files)):
            while len(folder) > len(root) or re.search(r"/[^/]*=[^/]*$|/data$", folder):
                places.add(folder)
                folder = posixpath.dirname(folder)
            places.add(folder)
        for folder in sorted(places):
            # It may be above the table, where the user may not list.
            logs = [posixpath.join(folder, name) for name in _LOG_FOLDERS]
            for log in self.listed.get(folder) or self.filesystem.get_file_info(logs):
                form = _LOG_FOLDERS.get(log.base_name) if log.type.name == "Directory" else None
                if form and (form != "iceberg" or any(self._glob(log, ["*.metadata.json*"]))):
                    raise logged_table(folder, form)


def described_uncommitted(files: Collection[str]) -> str:
    return (
        f"{plural(len(files), 'file')} that Databricks' commit markers show to be from a failed "
        f"or overwritten write, such as {min(files)}"
    )


def logged_table(folder: str, form: str) -> NeedsSpark:
    return NeedsSpark(
        f"{folder} is a table in {form} format, whose files may hold deleted rows. "
        f"{_WAYS_IN.get(form, _WHOLE)}."
    )


GUESSED_WESTERN = "windows-1252"  # a user's choice of it is spelt cp1252
NOT_TEXT = "is not text in {} alone. Give --encoding, such as cp1252, or save the file as UTF-8."
_BLOCK = 1 << 16
_ASCII, _NOT_ASCII = bytes(range(128)), bytes(range(128, 256))


def detect_encoding(sample: bytes) -> str:
    """Code pages cannot be told apart by a few names, so the only one on offer is the Western."""
    if sample.isascii() and b"\0" not in sample:
        return "utf-8"
    from charset_normalizer import from_bytes

    choices = ["utf_8", "cp1252"]
    if b"\0" in sample:
        choices += ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
    found = from_bytes(sample, cp_isolation=choices, threshold=100, preemptive_behaviour=False)
    # Almost any bytes pass for Windows-1252, so it comes last.
    name = min((match.encoding for match in found), key="cp1252".__eq__, default="utf_8")
    return GUESSED_WESTERN if name == "cp1252" else name.replace("_", "-")


def telling_block(file: File, n_bytes: int) -> bytes:
    """A block from the first byte that is not plain ASCII, if that is within so many."""
    with decompressed(file) as (stream, _):
        block = stream.read(_BLOCK)
        if b"\0" in block[:2] or block.startswith((b"\xff\xfe", b"\xfe\xff")):
            return block  # its letters are of several bytes each
        while block.isascii():
            if not block or stream.tell() >= n_bytes:
                return b""
            block = stream.read(min(stream.tell(), 16 << 20))  # each may be a request to a store
        block = block.lstrip(_ASCII)[:_BLOCK]
        block += stream.read(_BLOCK - len(block))
    return block if len(block) < _BLOCK else block.rstrip(_NOT_ASCII)  # no letter is cut in two
