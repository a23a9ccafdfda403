"""Build an output out of sight, then put it in place."""

from __future__ import annotations

import errno
import os
import posixpath
import re
import shutil
import socket
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from spark_daccox.errors import DataError
from spark_daccox.storage import ownership
from spark_daccox.storage.ownership import MANIFEST, PRIVATE
from spark_daccox.storage.stores import Disk, Store, first_line

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"


@dataclass(frozen=True)
class Output:
    store: Store
    path: str
    shown: str  # as the user wrote it

    def check(self, overwrite: bool) -> None:
        with self._refusing():
            self._recover()
            ownership.check_replaceable(self.store, self.path, self.shown, overwrite)

    def check_writable(self) -> None:
        """Permissions do not tell (root, read-only mounts, access lists), so try it."""
        with self._refusing():
            if self.store.kind(self._home()):
                self.store.delete(self._make_workroom())

    @contextmanager
    def staged(self, overwrite: bool, folder: bool) -> Iterator[str]:
        """Yield a path in the same store to fill. It becomes the output if nothing goes wrong."""
        self.check(overwrite)
        found = self.store.kind(self.path)
        if found and (found == "folder") != folder:
            raise DataError(
                f"The output {self.shown} is a {found}, and this command writes a "
                f"{'folder' if folder else 'file'}. Give another --output."
            )
        with self._refusing():
            self._sweep()
            workroom = self._make_workroom()
        stage = f"{workroom}/{'new' if folder else posixpath.basename(self.path)}"
        try:
            if folder:
                self.store.make_folder(stage)
                self._keep_access(stage)
            yield stage
            if folder:
                self.store.write(f"{stage}/{MANIFEST}", ownership.manifest(self.store.walk(stage)))
            self._keep_access(stage)
            self._flush(stage)
            self.check(overwrite)  # The work may have taken hours.
            self._publish(stage, workroom)
        except OSError as error:
            if error.errno not in _FULL:
                raise
            raise OSError(
                error.errno,
                f"Cannot write {self.shown}: {os.strerror(error.errno)}. Any earlier output is "
                "intact. Free some space, or give another --output.",
            ) from None
        finally:
            with suppress(OSError):
                self.store.delete(workroom)

    @property
    def backup(self) -> str:
        """Where the earlier output waits while two renames stand in for an exchange."""
        parent, name = posixpath.split(self.path)
        return posixpath.join(parent, f"{PRIVATE}old-{name[:100]}-{zlib.crc32(name.encode()):x}")

    def _publish(self, stage: str, workroom: str) -> None:
        store = self.store
        try:
            if posixpath.dirname(workroom) == self.path:
                store.rename(stage, f"{self.path}/{PRIVATE}waiting")
                self._finish_refill()
            elif store.kind(self.path) is None:
                store.make_folder(posixpath.dirname(self.path))
                store.rename(stage, self.path)
            elif isinstance(store, Disk) and store.kind(stage) == "file":
                store.rename(stage, self.path)
            elif not store.exchange(stage, self.path):
                store.rename(self.path, self.backup)
                store.rename(stage, self.path)
                store.rename(self.backup, f"{workroom}/.old")
        except BaseException:
            with suppress(OSError):
                self._recover()
            raise

    def _finish_refill(self) -> None:
        """Change the contents of a folder that cannot itself be swapped.

        The new output is already whole, in a hidden folder whose name records how far this has
        got. So a later run can finish the job, and old and new files are never side by side.
        """
        store = self.store
        waiting, arriving = (f"{self.path}/{PRIVATE}{step}" for step in ("waiting", "arriving"))
        if store.kind(waiting):
            ownership.delete_listed(store, self.path)
            store.rename(waiting, arriving)
        if store.kind(arriving):
            for name in store.names(arriving):
                store.rename(f"{arriving}/{name}", f"{self.path}/{name}")
            store.delete(arriving)

    def _recover(self) -> None:
        """Undo or finish a publication that was cut short between two renames."""
        store = self.store
        if store.kind(self.backup):
            if store.kind(self.path) == "folder" and not store.kind(f"{self.path}/{MANIFEST}"):
                return  # Not ours, or half copied: keep the backup.
            if store.kind(self.path):
                store.delete(self.backup)
            else:
                store.rename(self.backup, self.path)
        if isinstance(store, Disk):
            self._finish_refill()

    def _home(self) -> str:
        """The folder to work in. A rename from there to the output must be possible."""
        home = posixpath.dirname(self.path)
        if not isinstance(self.store, Disk):
            return home
        if os.path.isdir(self.path) and (
            os.path.samefile(self.path, ".")  # Swapping it would strand the user's shell.
            or _is_mount(self.path)
            or not os.access(home, os.W_OK)
        ):
            return self.path
        while not os.path.lexists(home) and home != posixpath.dirname(home):
            home = posixpath.dirname(home)
        return home

    def _make_workroom(self) -> str:
        name = f"{PRIVATE}{_HOST}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
        workroom = posixpath.join(self._home(), name)
        self.store.make_folder(workroom)
        return workroom

    def _sweep(self) -> None:
        """Delete what killed runs on this machine left: it may be large, and hold patients."""
        home = self._home()
        if os.name != "posix" or self.store.kind(home) != "folder":
            return
        with suppress(OSError):
            for name in self.store.names(home):
                owner = re.fullmatch(rf"{re.escape(PRIVATE)}{_HOST}-(\d+)-\w{{8}}", name)
                if owner and not _is_running(int(owner[1])):
                    self.store.delete(posixpath.join(home, name))

    def _keep_access(self, stage: str) -> None:
        """A place that the user has locked down stays locked down."""
        if isinstance(self.store, Disk) and os.path.exists(self.path):
            with suppress(OSError, AttributeError):
                os.chown(stage, -1, os.stat(self.path).st_gid)
            with suppress(OSError):
                shutil.copymode(self.path, stage)

    def _flush(self, stage: str) -> None:
        """Network disks may report being full only now, and a power cut must not undo the data."""
        if not isinstance(self.store, Disk) or os.name != "posix":
            return
        inside = self.store.walk(stage) if os.path.isdir(stage) else ()
        for path in [stage, *(f"{stage}/{name}" for name in inside)]:
            handle = os.open(path, os.O_RDONLY)
            try:
                os.fsync(handle)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
                    raise
            finally:
                os.close(handle)

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DataError(
                f"Cannot write {self.shown}: {first_line(error)}. "
                "Give an --output in a place you can write to."
            ) from None


def _is_mount(path: str) -> bool:
    """Linux lists bind mounts, such as a container's volumes, which `ismount` misses."""
    with suppress(OSError), open("/proc/self/mounts", errors="replace") as mounts:
        if any(line.split()[1] == path.replace(" ", r"\040") for line in mounts):
            return True
    return os.path.ismount(path)


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)  # Signal 0 only asks.
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True
