"""Build an output out of sight, then put it in place."""

from __future__ import annotations

import errno
import os
import posixpath
import re
import socket
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from spark_daccox.errors import DataError
from spark_daccox.io.storage import ownership
from spark_daccox.io.storage.ownership import MANIFEST, PRIVATE
from spark_daccox.io.storage.stores import Arrow, Disk, Store, first_line
from spark_daccox.support.interrupts import tidy_termination

_FAILING = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.ESTALE, errno.ETIMEDOUT)
_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"


class UnwritableError(DataError, OSError):
    """A wrong place for an output, or one that has become so during the work."""


@dataclass(frozen=True)
class Output:
    store: Store
    path: str
    shown: str  # as the user wrote it

    def check(self, overwrite: bool) -> None:
        """Permissions do not tell (root, read-only mounts, access lists), so try to write."""
        with self._explained(early=True):
            self._check_replaceable(overwrite)
            if self.store.kind(self._home()):
                self.store.delete(self._make_workroom())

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
            self._sweep()
            workroom = self._make_workroom()
        stage = f"{workroom}/{'new' if folder else posixpath.basename(self.path)}"
        try:
            with self._explained(early=False):
                if folder:
                    self.store.make_folder(stage)
                    self._keep_access(stage)
                yield stage
                if folder:
                    manifest = ownership.manifest(self.store.walk(stage))
                    self.store.write(f"{stage}/{MANIFEST}", manifest)
                self._keep_access(stage)
                self._flush(stage)
                self._check_replaceable(overwrite)  # The work may have taken hours.
                self._publish(stage, workroom)
        finally:
            with suppress(OSError):
                self.store.delete(workroom)

    @property
    def backup(self) -> str:
        """Where the earlier output waits while the new one is moved in."""
        parent, name = posixpath.split(self.path)
        return posixpath.join(parent, f"{PRIVATE}old-{name[:100]}-{zlib.crc32(name.encode()):x}")

    def _check_replaceable(self, overwrite: bool) -> None:
        self._recover()
        ownership.check_replaceable(self.store, self.path, self.shown, overwrite)

    def _publish(self, stage: str, workroom: str) -> None:
        store, found = self.store, self.store.kind(self.path)
        try:
            if posixpath.dirname(workroom) == self.path:
                store.rename(stage, f"{self.path}/{PRIVATE}waiting")
            else:
                if found == "folder" or (found and not isinstance(store, Disk)):
                    store.rename(self.path, self.backup)
                store.make_folder(posixpath.dirname(self.path))
                store.rename(stage, self.path)
        except BaseException:
            if not found and ownership.is_part(store, self.path):
                store.delete(self.path)
            raise
        finally:
            self._recover()

    def _recover(self) -> None:
        """Finish or undo a publication, whether this run's or one that was cut short."""
        store = self.store
        if store.kind(self.backup):
            if ownership.is_part(store, self.path) and not ownership.is_part(store, self.backup):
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
            ownership.delete_listed(store, self.path)
            store.rename(waiting, arriving)
        if store.kind(arriving):
            for name in store.names(arriving):
                store.rename(f"{arriving}/{name}", f"{self.path}/{name}")
            store.delete(arriving)

    def _home(self) -> str:
        """The folder to work in. A rename from there to the output must be possible."""
        home = posixpath.dirname(self.path)
        if isinstance(self.store, Arrow) and self.store.has_folders:
            return self.path if self.store.kind(self.path) == "folder" else home
        if not isinstance(self.store, Disk):
            return home
        if os.path.isdir(self.path) and (
            os.path.samefile(self.path, ".")  # Moving it would strand the user's shell.
            or _is_mount(self.path)
            or not os.access(home, os.W_OK)
        ):
            return self.path
        while not os.path.lexists(home) and home != posixpath.dirname(home):
            home = posixpath.dirname(home)
        return home

    def _make_workroom(self) -> str:
        name = f"{PRIVATE}{_HOST}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
        self.store.make_folder(workroom := posixpath.join(self._home(), name))
        return workroom

    def _sweep(self) -> None:
        """Delete what killed runs on this machine left: it may be large, and hold patients."""
        home = self._home()
        with suppress(OSError):
            for name in self.store.names(home) if os.name == "posix" else ():
                if owner := re.fullmatch(rf"{re.escape(PRIVATE)}{_HOST}-(\d+)-\w{{8}}", name):
                    try:
                        with suppress(PermissionError):  # another user's run
                            os.kill(int(owner[1]), 0)  # Signal 0 only asks.
                    except ProcessLookupError:
                        self.store.delete(posixpath.join(home, name))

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
