"""What a path means, and the few operations on it: on a disk, through Hadoop or through pyarrow."""

from __future__ import annotations

import os
import posixpath
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Protocol
from urllib.parse import parse_qsl, unquote, urlencode

from pyarrow import fs

from spark_daccox.errors import DataError

if TYPE_CHECKING:
    from py4j.java_gateway import JavaObject
    from pyspark.sql import DataFrame, SparkSession

Kind = Literal["file", "folder", "device"]

# Databricks mounts these on every node. Its Spark knows them by this name, and Hadoop does not.
VOLUMES = "/Volumes/"
BUCKETS = ("s3:", "gs:", "gcs:")  # pyarrow has connectors for these, which Spark may lack
NO_CONNECTOR = "No FileSystem for scheme"  # Hadoop's words, which are all that Connect passes on


class Store(Protocol):
    """A file system. Its paths are absolute and use "/"; its failures are OSError."""

    def kind(self, path: str) -> Kind | None: ...
    def names(self, folder: str) -> list[str]: ...
    def make_folder(self, path: str) -> None: ...
    def rename(self, source: str, target: str) -> None: ...
    def delete(self, path: str) -> None: ...  # a file or a whole folder, if it is there
    def copy_access(self, source: str, target: str) -> None: ...  # who may read and write it
    def reading(self, path: str) -> AbstractContextManager[str]: ...  # gives a local path
    def writing(self, path: str) -> AbstractContextManager[str]: ...  # gives one to fill

    def walk(self, folder: str) -> Iterator[str]:
        """Everything under the folder that is not itself a folder, by relative name."""
        for name in sorted(self.names(folder)):
            if self.kind(f"{folder}/{name}") == "folder":
                yield from (f"{name}/{inner}" for inner in self.walk(f"{folder}/{name}"))
            else:
                yield name

    def read(self, path: str) -> bytes:
        with self.reading(path) as local:
            return Path(local).read_bytes()

    def write(self, path: str, content: bytes) -> None:
        with self.writing(path) as local:
            Path(local).write_bytes(content)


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
        if kind := self.kind(path):
            (shutil.rmtree if kind == "folder" else os.remove)(path)

    def copy_access(self, source: str, target: str) -> None:
        with suppress(OSError, AttributeError):  # some disks and systems have none of these
            os.chown(target, -1, os.stat(source).st_gid)
        for name in ("system.posix_acl_access", "system.posix_acl_default"):
            with suppress(OSError, AttributeError):
                os.setxattr(target, name, os.getxattr(source, name))
        with suppress(OSError):
            shutil.copymode(source, target)

    def reading(self, path: str) -> AbstractContextManager[str]:
        return nullcontext(path)

    writing = reading


class _Remote(Store, Protocol):
    """Files pass through a temporary folder."""

    def upload(self, local: str, path: str) -> None: ...
    def download(self, path: str, local: str) -> None: ...

    @contextmanager
    def reading(self, path: str) -> Iterator[str]:
        with tempfile.TemporaryDirectory() as scratch:
            self.download(path, local := Path(scratch, posixpath.basename(path)).as_posix())
            yield local

    @contextmanager
    def writing(self, path: str) -> Iterator[str]:
        with tempfile.TemporaryDirectory() as scratch:
            yield Path(scratch, posixpath.basename(path)).as_posix()
            for name in Disk().walk(scratch):
                target = posixpath.join(posixpath.dirname(path), name)
                self.make_folder(posixpath.dirname(target))
                self.upload(Path(scratch, name).as_posix(), target)


class Hadoop(_Remote):
    """What classic Spark's own file systems can open."""

    def __init__(self, spark: SparkSession, uri: str) -> None:
        with _java_errors():
            jvm: JavaObject = spark._jvm
            self._path = jvm.org.apache.hadoop.fs.Path
            self.settings = spark._jsparkSession.sessionState().newHadoopConf()
            self._fs = self._path(uri).getFileSystem(self.settings)
            self.location = str(self._fs.makeQualified(self._path(uri)).toString())

    def _call(self, method: str, *arguments: object) -> JavaObject:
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

    def copy_access(self, source: str, target: str) -> None:
        old, new = (self._call("getFileStatus", path) for path in (source, target))
        with suppress(OSError), _java_errors():  # only a member may give it to the group
            if old.getGroup() != new.getGroup():
                self._fs.setOwner(self._path(target), None, old.getGroup())
        with _java_errors():
            if old.hasAcl():
                entries = self._call("getAclStatus", source).getEntries()
                self._call("modifyAclEntries", target, entries)
            if old.hasAcl() or not old.getPermission().equals(new.getPermission()):
                self._call("setPermission", target, old.getPermission())

    def upload(self, local: str, path: str) -> None:
        self._call("copyFromLocalFile", file_uri(local), path)

    def download(self, path: str, local: str) -> None:
        self._call("copyToLocalFile", False, path, file_uri(local), True)


class Arrow(_Remote):
    """What pyarrow can open."""

    def __init__(self, uri: str) -> None:
        self._fs, location = fs.FileSystem.from_uri(uri)
        self.location = location.rstrip("/")
        self.has_folders = self._fs.type_name not in ("s3", "gcs")  # with permissions of their own

    def kind(self, path: str) -> Kind | None:
        kinds: dict[str, Kind] = {"File": "file", "Directory": "folder"}
        return kinds.get(self._fs.get_file_info(path).type.name)

    def names(self, folder: str) -> list[str]:
        return [info.base_name for info in self._fs.get_file_info(fs.FileSelector(folder))]

    def make_folder(self, path: str) -> None:
        if not self.kind(path):  # or pyarrow may try to create the bucket
            self._fs.create_dir(path)

    def rename(self, source: str, target: str) -> None:
        """Object stores cannot move a folder. Copying first keeps one whole copy at all times."""
        if self.kind(source) == "file" or self._fs.type_name == "hdfs":
            self._fs.move(source, target)
            return
        # Names that start with _ go first: the manifest tells a later run what is missing.
        for name in sorted(self.walk(source), key=lambda name: not name.startswith("_")):
            self.make_folder(posixpath.dirname(f"{target}/{name}"))
            self._fs.copy_file(f"{source}/{name}", f"{target}/{name}")
        self.delete(source)

    def delete(self, path: str) -> None:
        if kind := self.kind(path):
            (self._fs.delete_dir if kind == "folder" else self._fs.delete_file)(path)

    def copy_access(self, source: str, target: str) -> None:
        """pyarrow has no call for it. So a folder with permissions is refilled instead."""

    def upload(self, local: str, path: str) -> None:
        with open(local, "rb") as source, self._fs.open_output_stream(path, None) as target:
            shutil.copyfileobj(source, target)

    def download(self, path: str, local: str) -> None:
        with self._fs.open_input_stream(path, None) as source, open(local, "wb") as target:
            shutil.copyfileobj(source, target)


def file_uri(local: str) -> str:
    """An absolute path as Hadoop spells it: with no escapes, and with a / before a drive."""
    return f"file:///{local.removeprefix('/')}"


def first_line(error: BaseException) -> str:
    """An error's reason without a Java stack trace."""
    cause = getattr(error, "java_exception", None)
    text = cause.toString() if cause else getattr(error, "strerror", None) or str(error)
    line = text.strip().partition("\n")[0]
    return re.sub(r"^\(?(\w+\.)+\w+[:)] ", "", line).rstrip(".")


@contextmanager
def _java_errors() -> Iterator[None]:
    from py4j.protocol import Py4JError
    from pyspark.errors import PySparkException

    try:
        yield
    except (Py4JError, PySparkException) as error:
        raise OSError(first_line(error)) from error


def has_scheme(path: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path) is not None


def disk_path(path: str, follow_links: bool = True) -> str | None:
    """The absolute path, or None for a URI of another file system."""
    if has_scheme(path):
        local = re.fullmatch(r"file:(?://(?:localhost)?(?=/))?(/(?!/).*)", path, re.IGNORECASE)
        if not local:
            return None
        path = unquote(local[1])
    path = re.sub(r"^/(?=[A-Za-z]:/)", "", path) if os.name == "nt" else path
    absolute = os.path.realpath if follow_links else os.path.abspath
    return Path(absolute(os.path.expanduser(path))).as_posix()


def split_options(uri: str) -> tuple[str, str]:
    """A URI without its `?name=value` options, and the options to give pyarrow with it."""
    place, query = [*re.split(r"\?(?=\w+=)", uri, maxsplit=1), ""][:2]
    options, env = dict(parse_qsl(query)), os.environ.get
    if place.startswith(("gs:", "gcs:")):
        options.setdefault("retry_limit_seconds", "15")  # or a refusal takes 15 minutes
    endpoint = env("AWS_ENDPOINT_URL_S3") or env("AWS_ENDPOINT_URL")
    if place.startswith("s3:") and endpoint and "endpoint_override" not in options:
        # An old pyarrow ignores these, and would ask Amazon for a bucket of the same name.
        scheme, _, host = endpoint.rstrip("/").rpartition("://")
        region = env("AWS_REGION") or env("AWS_DEFAULT_REGION") or "us-east-1"
        options = {"scheme": scheme or "https", "region": region} | options
        options["endpoint_override"] = host
    return place, f"?{urlencode(options)}" if options else ""


def is_connect(spark: object) -> bool:
    """Platforms such as Dataproc give a subclass of their own."""
    return any(kind.__module__.startswith("pyspark.sql.connect") for kind in type(spark).__mro__)


def is_local_master(spark: SparkSession) -> bool:
    """True if the executors are known to be threads of this machine's driver."""
    return not is_connect(spark) and (spark.sparkContext.master or "").split("[")[0] == "local"


def on_default_file_system(spark: SparkSession, path: str) -> str | None:
    """The URI that classic Spark means by a path with no scheme, unless that is the disk."""
    if has_scheme(path) or path.startswith(VOLUMES) or is_connect(spark):
        return None
    try:
        on_disk = Hadoop(spark, "/").location.startswith("file:")
        return None if on_disk else Hadoop(spark, path).location
    except OSError:  # a name that Hadoop cannot spell, such as one with a colon
        return None


def literal(path: str) -> str:
    """The path as Spark's readers need it, so that they do not take it for a glob."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


def files_at(spark: SparkSession, pattern: str) -> DataFrame | None:
    """Spark's listing of the files under a path or glob, or None if there is no such path."""
    from pyspark.errors import PySparkException

    # Ask Hadoop first, if it can tell: Spark logs a stack trace for a path that is not there.
    with suppress(OSError):
        if not is_connect(spark) and not Hadoop(spark, pattern).matches(pattern):
            return None
    try:
        files = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(pattern)
        _ = files.schema  # Connect looks only when asked.
    except Exception as error:
        if isinstance(error, PySparkException) and "PATH_NOT_FOUND" in str(error):
            return None
        raise DataError(
            f"Spark cannot open {pattern}: {first_line(error)}. Check the path, and that Spark "
            "has the connector and the rights for it."
        ) from None
    return files
