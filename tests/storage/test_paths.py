"""Paths and sessions of platforms that the tests cannot run on."""

import ntpath
from pathlib import PureWindowsPath
from types import SimpleNamespace

import pytest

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


def test_google_storage_gives_up_in_seconds():
    assert paths.split_options("gs://b/t") == ("gs://b/t", "?retry_limit_seconds=15")
    assert paths.split_options("gs://b/t?retry_limit_seconds=90")[1] == "?retry_limit_seconds=90"


def test_a_platforms_subclass_of_the_connect_session_is_connect():
    connect = type("SparkSession", (), {"__module__": "pyspark.sql.connect.session"})
    classic = type("SparkSession", (), {"__module__": "pyspark.sql.session"})
    assert paths.is_connect(type("DataprocSparkSession", (connect,), {})())
    assert not paths.is_connect(type("OtherSparkSession", (classic,), {})())
