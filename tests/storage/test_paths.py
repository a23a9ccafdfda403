"""Paths and sessions of platforms that the tests cannot run on.

No public call reaches those of Windows or Dataproc from here, so these tests go inside for them.
"""

import ntpath
from pathlib import PureWindowsPath
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from pyarrow import fs

from spark_daccox import DacCoxModel, DataError
from spark_daccox.io.storage import paths
from spark_daccox.io.storage.paths import Hadoop, file_uri

pytestmark = pytest.mark.oldest


@pytest.mark.parametrize("path", [r"C:\a b\t", "C:/a b/t", "file:///C:/a%20b/t", "/C:/a b/t"])
def test_a_windows_path_keeps_its_drive(monkeypatch, path):
    monkeypatch.setattr(paths, "os", SimpleNamespace(name="nt", path=ntpath))
    monkeypatch.setattr(paths, "Path", PureWindowsPath)
    assert file_uri(paths.disk_path(path)) == "file:///C:/a b/t"


def test_hadoop_takes_a_drive_for_part_of_the_path(spark):
    assert Hadoop(spark, file_uri("C:/a b/t")).location == "file:/C:/a b/t"
    with pytest.raises(OSError, match="Wrong FS"):
        Hadoop(spark, "file://C:/a b/t")


@pytest.mark.parametrize(("given", "seconds"), [("", 15), ("&retry_limit_seconds=90", 90)])
def test_google_storage_gives_up_in_seconds(monkeypatch, no_session, dead_end, given, seconds):
    monkeypatch.setattr(fs, "FileSystem", opener := Mock(**{"from_uri.side_effect": OSError}))
    with pytest.raises(DataError, match="Cannot open"):
        DacCoxModel.load(f"gs://anonymous@b/t?endpoint_override={dead_end}{given}")
    (uri,) = opener.from_uri.call_args.args
    assert uri.partition("&")[2] == f"retry_limit_seconds={seconds}"


def test_a_platforms_subclass_of_the_connect_session_is_connect():
    connect = type("SparkSession", (), {"__module__": "pyspark.sql.connect.session"})
    classic = type("SparkSession", (), {"__module__": "pyspark.sql.session"})
    assert paths.is_connect(type("DataprocSparkSession", (connect,), {})())
    assert not paths.is_connect(type("OtherSparkSession", (classic,), {})())
