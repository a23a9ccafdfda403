"""When Spark runs on one machine, rows pass between its tasks in files."""

import os
import shutil
import stat
from pathlib import Path

import pytest
from engines.steps import at_step
from truth import assert_same_fit, fit, patients

from spark_daccox import DacCox, fit_many, limits

pytestmark = [pytest.mark.oldest, pytest.mark.usefixtures("spark")]

FEW, MANY = patients(1500), patients(40_000)  # whose files are read, and mapped


def folders():
    from pyspark import SparkFiles

    return list(Path(SparkFiles.getRootDirectory()).glob("daccox-*"))


def files():
    return [path for folder in folders() for path in folder.rglob("*") if path.is_file()]


def test_files_are_private_and_go_when_the_fit_ends():
    def look():
        assert files()
        assert {stat.S_IMODE(path.stat().st_mode) for path in folders()} == {0o700}
        assert {stat.S_IMODE(path.stat().st_mode) for path in files()} == {0o600}

    with at_step("pass 1", look):
        got = fit(MANY, engine="spark")
    assert folders() == []
    assert_same_fit(got, fit(MANY), 1e-9)


def test_a_file_cut_short_is_an_error_and_the_files_go():
    def cut():
        for path in files():
            os.truncate(path, path.stat().st_size // 2)

    with pytest.raises(Exception, match="was cut short"), at_step("pass 1", cut):
        fit(FEW, engine="spark")
    assert folders() == []


def test_one_models_files_go_before_the_next_is_fitted(monkeypatch):
    monkeypatch.setattr(limits, "TASK_FIT_BYTES", 0)
    cox, first, left = DacCox(time="time", event="event", covariates="age", engine="spark"), [], []
    with (
        at_step("pass 1", lambda: first.extend(files())),
        at_step("pass 1", lambda: left.extend(filter(Path.exists, first)), skip=1),
    ):
        fit_many(FEW, {"first": cox, "second": cox})
    assert len(left) == 1 < len(first)  # the table's own
    assert folders() == []


def test_spark_carries_the_rows_when_the_disk_is_nearly_full(monkeypatch):
    monkeypatch.setattr(limits, "SCRATCH_SPARE_BYTES", 1 << 60)
    found = []
    with at_step("pass 1", lambda: found.extend(files())):
        got = fit(FEW, engine="spark")
    assert found == []
    assert_same_fit(got, fit(FEW), 1e-9)


def test_spark_carries_the_rows_when_the_folder_cannot_be_written():
    with at_step("reading the input", lambda: shutil.rmtree(*folders())):
        assert_same_fit(fit(FEW, engine="spark"), fit(FEW), 1e-9)


@pytest.mark.parametrize(
    ("master", "encrypted"),
    [
        ("spark://127.0.0.1:7077", "false"),
        ("local-cluster[2,1,1024]", "false"),
        ("yarn", "false"),
        ("local[2]", "TRUE"),
    ],
)
def test_no_files_on_a_cluster_or_under_encryption(master, encrypted, spark, monkeypatch):
    """The session only reports these settings: it still runs here."""
    settings = spark.sparkContext.getConf().set("spark.io.encryption.enabled", encrypted)
    monkeypatch.setattr(spark.sparkContext, "master", master)
    monkeypatch.setattr(spark.sparkContext, "getConf", lambda: settings)

    def look():
        assert folders() == []
        raise KeyError

    with pytest.raises(KeyError), at_step("reading the input", look):
        fit(FEW, engine="spark")
