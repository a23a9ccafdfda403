import os
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from chispa import assert_df_equality

from spark_daccox import DataError
from spark_daccox.cli import main
from spark_daccox.engines.spark.opening import open_on_spark
from spark_daccox.io import storage
from spark_daccox.io.storage.paths import Hadoop

pytestmark = pytest.mark.oldest


def test_a_folder_goes_to_a_uri_and_back(mount):
    uri, folder = mount
    out = f"{uri}/new place/m[1]"
    storage.check_output(out, overwrite=False)
    assert os.listdir(folder) == []
    storage.write_folder(out, {"a": b"old", "sub/_b": b"\xff\0"}, overwrite=False)
    assert storage.read_file(out, "sub/_b") == b"\xff\0"
    with pytest.raises(DataError, match="Add --overwrite"):
        storage.check_output(out, overwrite=False)
    storage.write_folder(out, {"a": b"new"}, overwrite=True)
    assert os.listdir(folder / "new place") == ["m[1]"]
    assert (folder / "new place/m[1]/a").read_bytes() == b"new"
    with pytest.raises(DataError, match="There is no sub/_b"):
        storage.read_file(out, "sub/_b")

    (folder / "new place/m[1]/notes").write_text("mine")
    with pytest.raises(DataError, match="notes"):
        storage.write_folder(out, {}, overwrite=True)
    storage.remove(f"{uri}/new place")
    assert os.listdir(folder) == []


def test_a_private_folder_at_a_uri_stays_private(spark, mount):
    uri, folder = mount
    storage.write_frame(spark.range(1), f"{uri}/rows", overwrite=False)
    (folder / "rows").chmod(0o700)
    storage.write_frame(spark.range(2), f"{uri}/rows", overwrite=True)
    assert pq.read_table(folder / "rows").num_rows == 2
    assert (folder / "rows").stat().st_mode & 0o777 == 0o700


def test_a_failed_rename_brings_the_earlier_output_back(mount, monkeypatch):
    uri, folder = mount
    storage.write_folder(f"{uri}/m", {"a": b"old"}, overwrite=False)
    rename = Hadoop.rename

    def failing(store, source, target):
        if source.endswith("/new"):
            raise OSError("lost the connection")
        rename(store, source, target)

    monkeypatch.setattr(Hadoop, "rename", failing)
    with pytest.raises(OSError, match="lost the connection"):
        storage.write_folder(f"{uri}/m", {"a": b"new"}, overwrite=True)
    assert os.listdir(folder) == ["m"]
    assert (folder / "m/a").read_bytes() == b"old"


def test_a_file_goes_to_a_uri(mount):
    uri, folder = mount
    for text in ("linear_predictor\n1\n", "linear_predictor\n2\n"):
        with storage.staged_file(f"{uri}/p.csv", overwrite=True) as local:
            Path(local).write_text(text)
        assert (folder / "p.csv").read_text() == text


def test_uris_that_cannot_be_written_are_refused_early(mount):
    with pytest.raises(DataError, match='No FileSystem for scheme "madeup"'):
        storage.check_output("madeup://place/out", overwrite=False)
    with pytest.raises(DataError, match="Cannot write"):
        storage.check_output(mount[0].replace("/data", "/unmounted"), overwrite=False)


@pytest.mark.parametrize("by_uri", [False, True])
def test_a_frame_is_written_whole_or_not_at_all(spark, mount, by_uri):
    uri, folder = mount
    out = f"{uri if by_uri else folder}/a cohort%20"
    storage.write_frame(spark.range(9), out, overwrite=False)
    # It may be computed from the output that it replaces.
    fewer = spark.read.parquet(f"{uri}/a cohort%20").where("id < 5")
    storage.write_frame(fewer, out, overwrite=True, extra={"_counts.csv": b"5"})
    failing = spark.range(4, numPartitions=2).selectExpr("if(id < 3, id, raise_error('broken'))")
    with pytest.raises(Exception, match="broken"):
        storage.write_frame(failing, out, overwrite=True)

    assert os.listdir(folder) == ["a cohort%20"]
    assert storage.read_file(out, "_counts.csv") == b"5"
    assert pq.read_table(folder / "a cohort%20").num_rows == 5
    written = spark.read.parquet(out)
    assert_df_equality(written, spark.range(5), ignore_row_order=True, ignore_nullable=True)


def test_an_output_is_checked_where_spark_will_write_it(spark, mount, hadoop_settings):
    uri, folder = mount
    (folder / "taken").mkdir()
    (folder / "taken/notes").write_text("mine")
    hadoop_settings({"fs.defaultFS": uri.removesuffix("data")})
    with pytest.raises(DataError, match="did not write it"):
        storage.check_output("/data/taken", overwrite=True, by_spark=True)
    with pytest.raises(DataError, match="would replace"):
        storage.check_output("/data/new", True, [f"{uri}/new/claims"], by_spark=True)
    # What the driver's disk holds under that name is neither here nor there.
    hadoop_settings({"fs.viewfs.mounttable.elsewhere.linkFallback": (folder / "taken").as_uri()})
    hadoop_settings({"fs.defaultFS": "viewfs://elsewhere/"})
    storage.check_output(str(folder), overwrite=False, by_spark=True)


@pytest.mark.parametrize(
    "command",
    [
        "cohort --claims none --beneficiaries none --study-end 2010-12-31",
        "predict --engine spark --input none --model none",
    ],
)
def test_a_command_checks_its_output_first(spark, mount, hadoop_settings, capsys, command):
    uri, folder = mount
    (folder / "taken").write_text("mine")
    hadoop_settings({"fs.defaultFS": uri.removesuffix("data")})
    assert main([*command.split(), "--output", "/data/taken"]) == 2
    assert "already exists" in capsys.readouterr().err


def test_where_only_sparks_readers_have_credentials_they_are_used(spark, mount, monkeypatch):
    def denied(*_):
        raise OSError("Invalid configuration value detected for fs.azure.account.key")

    monkeypatch.setattr(Hadoop, "_call", denied)  # as under Unity Catalog
    uri, _ = mount
    storage.write_folder(f"{uri}/m", {"a": b"\xff\n"}, overwrite=False)
    assert storage.read_file(f"{uri}/m", "a") == b"\xff\n"
    storage.write_frame(spark.range(2, numPartitions=1), f"{uri}/t", overwrite=False)
    assert open_on_spark(spark, f"{uri}/t").collect() == [(0,), (1,)]
    with pytest.raises(DataError, match="cannot rename"):
        storage.check_output(f"{uri}/m", overwrite=True)
