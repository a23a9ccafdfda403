"""Build an output out of sight, then put it in place, but never over anyone else's files."""

from __future__ import annotations

import csv
import errno
import json
import os
import posixpath
import re
import socket
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from spark_daccox.errors import DataError
from spark_daccox.io.storage.paths import Arrow, Disk, Store, first_line
from spark_daccox.support.session import tidy_termination

MANIFEST = "_daccox.json"  # Readers of Parquet folders skip names that start with "_".
PRIVATE = ".daccox-"  # Work in progress.
_BROWSERS_FILES = {".DS_Store", "Thumbs.db"}  # File browsers leave these in any folder they show.
TABLE_MARK = "A table by spark-daccox"
_TABLE_HEADER = "\ufeffvariable,level,".encode()
_HEADER_BYTES = 1 << 24
_FAILING = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.ESTALE, errno.ETIMEDOUT)
_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"


class UnwritableError(DataError, OSError):
    """A wrong place for an output, or one that has become so during the work."""


@dataclass(frozen=True)
class Destination:
    store: Store
    path: str
    shown: str  # as the user wrote it

    def check(self, overwrite: bool) -> None:
        """Permissions do not tell (root, read-only mounts, access lists), so try to write."""
        with self._explained(early=True):
            self._check_replaceable(overwrite)
            if self.store.kind(self._parent_of_work()):
                self.store.delete(self._make_work_folder())

    @contextmanager
    def staged(self, overwrite: bool, folder: bool) -> Iterator[str]:
        """Yield a path in the same store to fill. It becomes the output if nothing goes wrong."""
        with tidy_termination():
            yield from self._staged(overwrite, folder)

    def _staged(self, overwrite: bool, folder: bool) -> Iterator[str]:
        with self._explained(early=True):
            self._check_replaceable(overwrite)
            found = self.store.kind(self.path)
            if found and (found == "folder") != folder:
                raise DataError(
                    f"The output {self.shown} is a {found}, and this command writes a "
                    f"{'folder' if folder else 'file'}. Give another --output."
                )
            self._delete_abandoned()
            work_folder = self._make_work_folder()
        stage = f"{work_folder}/{'new' if folder else posixpath.basename(self.path)}"
        try:
            with self._explained(early=False):
                if folder:
                    self.store.make_folder(stage)
                    self._keep_access(stage)
                yield stage
                if folder:
                    listing = {
                        "written_by": "spark-daccox",
                        "files": sorted(self.store.walk(stage)),
                    }
                    self.store.write(f"{stage}/{MANIFEST}", json.dumps(listing, indent=1).encode())
                self._keep_access(stage)
                self._flush(stage)
                self._check_replaceable(overwrite)  # The work may have taken hours.
                self._publish(stage, work_folder)
        finally:
            with suppress(OSError):
                self.store.delete(work_folder)

    @property
    def backup(self) -> str:
        """Where the earlier output waits while the new one is moved in."""
        parent, name = posixpath.split(self.path)
        return posixpath.join(parent, f"{PRIVATE}old-{name[:100]}-{zlib.crc32(name.encode()):x}")

    def _check_replaceable(self, overwrite: bool) -> None:
        """Refuse unless writing the target would lose nothing, or only an output of ours."""
        self._recover()
        store, target = self.store, self.path
        kind = store.kind(target)
        if kind is None or (kind == "folder" and not _contents(store, target)):
            return
        listed = _listed(store, target) if kind == "folder" else None
        if listed is None and not (kind == "file" and _is_own_file(store, target)):
            raise DataError(
                f"The output {self.shown} already exists, and this program did not write it, so "
                "even --overwrite will not replace it. Give another --output, or delete it "
                "yourself."
            )
        if not overwrite:
            raise DataError(
                f"The output {self.shown} already exists. Add --overwrite to replace it, "
                "or give another --output."
            )
        foreign = (
            [name for name in store.walk(target) if not _is_ours(name, listed)] if listed else []
        )
        if foreign:
            raise DataError(
                f"The output {self.shown} holds {len(foreign):,} file(s) that this program did not "
                f"write (for example, {foreign[0]!r}), and --overwrite will not delete them. "
                "Move them, or give another --output."
            )

    def _publish(self, stage: str, work_folder: str) -> None:
        store, found = self.store, self.store.kind(self.path)
        try:
            if posixpath.dirname(work_folder) == self.path:
                store.rename(stage, f"{self.path}/{PRIVATE}waiting")
            else:
                if found == "folder" or (found and not isinstance(store, Disk)):
                    store.rename(self.path, self.backup)
                store.make_folder(posixpath.dirname(self.path))
                store.rename(stage, self.path)
        except BaseException:
            if not found and is_part(store, self.path):
                store.delete(self.path)
            raise
        finally:
            self._recover()

    def _recover(self) -> None:
        """Finish or undo a publication, whether this run's or one that was cut short."""
        store = self.store
        if store.kind(self.backup):
            if is_part(store, self.path) and not is_part(store, self.backup):
                store.delete(self.path)
            if not store.kind(self.path):
                store.rename(self.backup, self.path)
            elif store.kind(self.path) == "file" or store.kind(f"{self.path}/{MANIFEST}"):
                with suppress(OSError):
                    store.delete(self.backup)
        # A folder that cannot itself be moved is refilled from a hidden one, whose name records
        # how far this has got. Old and new files are never side by side.
        waiting, arriving = (f"{self.path}/{PRIVATE}{step}" for step in ("waiting", "arriving"))
        if store.kind(waiting):
            _delete_listed(store, self.path)
            store.rename(waiting, arriving)
        if store.kind(arriving):
            for name in store.names(arriving):
                store.rename(f"{arriving}/{name}", f"{self.path}/{name}")
            store.delete(arriving)

    def _parent_of_work(self) -> str:
        """The folder to work in. A rename from there to the output must be possible."""
        parent = posixpath.dirname(self.path)
        if isinstance(self.store, Arrow) and self.store.has_folders:
            return self.path if self.store.kind(self.path) == "folder" else parent
        if not isinstance(self.store, Disk):
            return parent
        if os.path.isdir(self.path) and (
            os.path.samefile(self.path, ".")  # Moving it would strand the user's shell.
            or _is_mount(self.path)
            or not os.access(parent, os.W_OK)
        ):
            return self.path
        while not os.path.lexists(parent) and parent != posixpath.dirname(parent):
            parent = posixpath.dirname(parent)
        return parent

    def _make_work_folder(self) -> str:
        name = f"{PRIVATE}{_HOST}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
        self.store.make_folder(work_folder := posixpath.join(self._parent_of_work(), name))
        return work_folder

    def _delete_abandoned(self) -> None:
        """Delete what killed runs on this machine left: it may be large, and hold patients."""
        parent = self._parent_of_work()
        with suppress(OSError):
            for name in self.store.names(parent) if os.name == "posix" else ():
                if owner := re.fullmatch(rf"{re.escape(PRIVATE)}{_HOST}-(\d+)-\w{{8}}", name):
                    try:
                        with suppress(PermissionError):  # another user's run
                            os.kill(int(owner[1]), 0)  # Signal 0 only asks.
                    except ProcessLookupError:
                        self.store.delete(posixpath.join(parent, name))

    def _keep_access(self, stage: str) -> None:
        """A place that the user has locked down stays locked down."""
        if self.store.kind(self.path):
            self.store.copy_access(self.path, stage)

    def _flush(self, stage: str) -> None:
        """Network disks may report being full only now, and a power cut must not undo the data."""
        if isinstance(self.store, Disk) and os.name == "posix":
            for path in filter(Path.is_file, [Path(stage), *Path(stage).rglob("*")]):
                with path.open("rb") as file:
                    try:
                        os.fsync(file)
                    except OSError as error:
                        if error.errno in _FAILING:  # Some file systems have no such call.
                            raise

    @contextmanager
    def _explained(self, early: bool) -> Iterator[None]:
        """Only a place that refuses from the start is the user's mistake. A full disk is not."""
        try:
            yield
        except OSError as error:
            problem = f"Cannot write {self.shown}: {first_line(error)}."
            if early and error.errno not in _FAILING:
                way = "Give an --output in a place you can write to."
                raise UnwritableError(f"{problem} {way}") from None
            problem += " Any earlier output is intact. Check the storage and its free space."
            raise (OSError(error.errno, problem) if error.errno else OSError(problem)) from error


def _is_mount(path: str) -> bool:
    """Linux lists bind mounts, such as a container's volumes, which `ismount` misses."""
    with suppress(OSError), open("/proc/self/mounts", errors="replace") as mounts:
        if any(line.split()[1] == path.replace(" ", r"\040") for line in mounts):
            return True
    return os.path.ismount(path)


def _contents(store: Store, folder: str) -> list[str]:
    """The names in a folder, less file browsers' and work in progress."""
    return [
        n for n in store.names(folder) if n not in _BROWSERS_FILES and not n.startswith(PRIVATE)
    ]


def is_part(store: Store, folder: str) -> bool:
    """Is this a folder that an object store, which moves one file at a time, has half moved?"""
    if isinstance(store, Disk) or store.kind(folder) != "folder":
        return False
    held = {name for name in store.walk(folder) if not name.endswith(".crc")}
    return not held or held < {n for n in _listed(store, folder) or () if not n.endswith(".crc")}


def _delete_listed(store: Store, folder: str) -> None:
    """Empty a folder of our output. The manifest goes last, so that this can be resumed."""
    listed = _listed(store, folder) or set()
    for name in sorted(_contents(store, folder), key=lambda name: name == MANIFEST):
        path = f"{folder}/{name}"
        is_folder = store.kind(path) == "folder"
        files = [f"{name}/{inner}" for inner in store.walk(path)] if is_folder else [name]
        if all(_is_ours(file, listed) for file in files):
            store.delete(path)


def _listed(store: Store, folder: str) -> set[str] | None:
    if store.kind(f"{folder}/{MANIFEST}") != "file":
        return None
    try:
        return {MANIFEST, *json.loads(store.read(f"{folder}/{MANIFEST}"))["files"]}
    except (ValueError, KeyError, TypeError):
        return None


def _is_ours(name: str, listed: set[str]) -> bool:
    folder, base = posixpath.split(name)
    if base.startswith(".") and base.endswith(".crc"):  # Hadoop's checksum of another file
        name = posixpath.join(folder, base[1:-4])
    return name in listed or base in _BROWSERS_FILES or name.startswith(PRIVATE)


def _is_own_file(store: Store, path: str) -> bool:
    """Predictions, or a paper's table, which says so near its start or in Word's properties."""
    with store.reading(path) as local:
        try:
            with pa.input_stream(local) as stream:
                head = stream.read(_HEADER_BYTES)
            if head.startswith(b"PAR1"):
                return "linear_predictor" in pq.read_schema(local).names
            if zipfile.is_zipfile(local):
                with zipfile.ZipFile(local) as word:
                    return TABLE_MARK.encode() in word.read("docProps/core.xml")
            if TABLE_MARK.encode() in head[:200] or head.startswith(_TABLE_HEADER):
                return True
            lines = head.decode("utf-8-sig", "replace").splitlines(keepends=True)
            return not head or any(
                "linear_predictor" in next(csv.reader(lines, delimiter=mark), ()) for mark in ",\t"
            )
        except (OSError, KeyError, zipfile.BadZipFile, csv.Error, pa.ArrowException):
            return False
