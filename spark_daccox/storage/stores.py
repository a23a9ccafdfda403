"""The few file operations that outputs need, on a disk, through Hadoop, or through pyarrow."""

from __future__ import annotations

import ctypes
import os
import posixpath
import re
import shutil
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

Kind = Literal["file", "folder", "device"]


class Store(ABC):
    """A file system. Its paths are absolute and use "/"; its failures are OSError."""

    @abstractmethod
    def kind(self, path: str) -> Kind | None: ...

    @abstractmethod
    def names(self, folder: str) -> list[str]: ...

    @abstractmethod
    def make_folder(self, path: str) -> None: ...

    @abstractmethod
    def rename(self, source: str, target: str) -> None: ...

    @abstractmethod
    def delete(self, path: str) -> None:
        """Delete a file or a whole folder, if it is there."""

    @abstractmethod
    def upload(self, local: str, path: str) -> None: ...

    @abstractmethod
    def download(self, path: str, local: str) -> None: ...

    def exchange(self, first: str, second: str) -> bool:
        """Swap two paths in one step, if this store can."""
        return False

    def walk(self, folder: str) -> Iterator[str]:
        """Everything under the folder that is not itself a folder, by relative name."""
        for name in sorted(self.names(folder)):
            if self.kind(f"{folder}/{name}") == "folder":
                yield from (f"{name}/{inner}" for inner in self.walk(f"{folder}/{name}"))
            else:
                yield name

    @contextmanager
    def on_disk(self, path: str) -> Iterator[str]:
        with tempfile.TemporaryDirectory() as scratch:
            local = os.path.join(scratch, posixpath.basename(path))
            self.download(path, local)
            yield local

    def read(self, path: str) -> bytes:
        with self.on_disk(path) as local:
            return Path(local).read_bytes()

    def write(self, path: str, content: bytes) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            local = Path(scratch, "content")
            local.write_bytes(content)
            self.upload(str(local), path)


class Disk(Store):
    def kind(self, path: str) -> Kind | None:
        if os.path.isdir(path) and not os.path.islink(path):
            return "folder"
        if os.path.isfile(path) or os.path.islink(path):
            return "file"
        return "device" if os.path.exists(path) else None

    def names(self, folder: str) -> list[str]:
        return os.listdir(folder)

    def make_folder(self, path: str) -> None:
        os.makedirs(path, exist_ok=True)

    def rename(self, source: str, target: str) -> None:
        os.replace(source, target)

    def delete(self, path: str) -> None:
        kind = self.kind(path)
        if kind == "folder":
            shutil.rmtree(path)
        elif kind:
            os.remove(path)

    def upload(self, local: str, path: str) -> None:
        shutil.copyfile(local, path)

    def download(self, path: str, local: str) -> None:
        shutil.copyfile(path, local)

    @contextmanager
    def on_disk(self, path: str) -> Iterator[str]:
        yield path

    def write(self, path: str, content: bytes) -> None:
        Path(path).write_bytes(content)

    def exchange(self, first: str, second: str) -> bool:
        one, other = os.fsencode(first), os.fsencode(second)
        here, swap = -100, 2  # AT_FDCWD; RENAME_EXCHANGE on Linux and RENAME_SWAP on macOS
        with suppress(AttributeError, OSError):  # an old C library
            if sys.platform == "linux":
                return ctypes.CDLL(None).renameat2(here, one, here, other, swap) == 0
            if sys.platform == "darwin":
                return ctypes.CDLL(None).renamex_np(one, other, swap) == 0
        return False


class Hadoop(Store):
    """Whatever classic Spark can open."""

    def __init__(self, spark: Any, uri: str) -> None:
        self._path = spark._jvm.org.apache.hadoop.fs.Path
        with _java_errors():
            settings = spark._jsparkSession.sessionState().newHadoopConf()
            self._fs = self._path(uri).getFileSystem(settings)
            self.location = str(self._fs.makeQualified(self._path(uri)).toString())

    def _call(self, method: str, *arguments: Any) -> Any:
        with _java_errors():
            given = [self._path(item) if isinstance(item, str) else item for item in arguments]
            return getattr(self._fs, method)(*given)

    def kind(self, path: str) -> Kind | None:
        if not self._call("exists", path):
            return None
        return "folder" if self._call("getFileStatus", path).isDirectory() else "file"

    def matches(self, pattern: str) -> bool:
        return bool(self._call("globStatus", pattern))

    def names(self, folder: str) -> list[str]:
        return [status.getPath().getName() for status in self._call("listStatus", folder)]

    def make_folder(self, path: str) -> None:
        if not self._call("mkdirs", path):
            raise OSError(f"cannot make the folder {path}")

    def rename(self, source: str, target: str) -> None:
        # Given an existing folder, Hadoop would move the source into it.
        if self.kind(target) or not self._call("rename", source, target):
            raise OSError(f"cannot rename {source} to {target}")

    def delete(self, path: str) -> None:
        self._call("delete", path, True)

    def upload(self, local: str, path: str) -> None:
        self._call("copyFromLocalFile", f"file://{local}", path)

    def download(self, path: str, local: str) -> None:
        self._call("copyToLocalFile", False, path, f"file://{local}", True)


class Arrow(Store):
    """Whatever pyarrow can open, when no Spark is running."""

    def __init__(self, uri: str) -> None:
        from pyarrow import fs

        self._fs, location = fs.FileSystem.from_uri(uri)
        self.location = location.rstrip("/")

    def kind(self, path: str) -> Kind | None:
        kinds: dict[str, Kind] = {"File": "file", "Directory": "folder"}
        return kinds.get(self._fs.get_file_info(path).type.name)

    def names(self, folder: str) -> list[str]:
        from pyarrow import fs

        return [info.base_name for info in self._fs.get_file_info(fs.FileSelector(folder))]

    def make_folder(self, path: str) -> None:
        self._fs.create_dir(path)

    def rename(self, source: str, target: str) -> None:
        if self.kind(source) == "file":
            self._fs.move(source, target)
            return
        # Object stores cannot move a folder. Copying first keeps one whole copy at all times.
        try:
            self.make_folder(target)
            for name in list(self.walk(source)):
                self.make_folder(posixpath.dirname(f"{target}/{name}"))
                self._fs.copy_file(f"{source}/{name}", f"{target}/{name}")
        except BaseException:
            self.delete(target)
            raise
        self.delete(source)

    def delete(self, path: str) -> None:
        kind = self.kind(path)
        if kind:
            (self._fs.delete_dir if kind == "folder" else self._fs.delete_file)(path)

    def upload(self, local: str, path: str) -> None:
        with open(local, "rb") as source, self._fs.open_output_stream(path, None) as target:
            shutil.copyfileobj(source, target)

    def download(self, path: str, local: str) -> None:
        with self._fs.open_input_stream(path, None) as source, open(local, "wb") as target:
            shutil.copyfileobj(source, target)


def first_line(error: BaseException) -> str:
    """An error's reason without a Java stack trace."""
    cause = getattr(error, "java_exception", None)
    text = cause.toString() if cause else getattr(error, "strerror", None) or str(error)
    line = text.strip().partition("\n")[0]
    return re.sub(r"^\(?(\w+\.)+\w+[:)] ", "", line).rstrip(".")


@contextmanager
def _java_errors() -> Iterator[None]:
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        yield
    except (Py4JJavaError, PySparkException) as error:
        raise OSError(first_line(error)) from error
