import os

import pandas as pd
import pyarrow.parquet as pq
import pytest
from readers.reading import cells, file, model
from storage.writing import check, daccox, loads, predict, refusal, succeeds, write

from spark_daccox import DacCoxModel, DataError

pytestmark = pytest.mark.oldest

ON_SPARK = ("--engine", "spark")


def fail_in_java(monkeypatch, message, when):
    """The calls of Java's methods fail, where `when(name, arguments)`."""
    from py4j.java_gateway import JavaMember
    from py4j.protocol import Py4JError

    call = JavaMember.__call__

    def failing(method, *given):
        if when(method.name, given):
            raise Py4JError(message)
        return call(method, *given)

    monkeypatch.setattr(JavaMember, "__call__", failing)


def test_a_folder_goes_to_a_uri_and_back(mount, no_figures):
    uri, folder = mount
    out, place = f"{uri}/new place/m[1]", folder / "new place/m[1]"
    assert check(out) == ""
    assert os.listdir(folder) == []
    model().save(out)
    assert loads(out)
    assert "Add --overwrite" in check(out)
    simulate = ["simulate", "--scenario=claims", "--subjects=5"]  # which has folders within
    succeeds(daccox(*simulate, "--output", out, "--overwrite"))
    assert os.listdir(place.parent) == ["m[1]"]
    assert pq.read_table(place / "claims").num_rows >= 5
    assert (place / "_truth.csv").read_text().startswith("term,coef")
    with pytest.raises(DataError, match=r"There is no model\.json"):
        DacCoxModel.load(out)

    (place / "claims/notes").write_text("mine")
    assert "holds 1 file(s) that this program did not write (for example, 'claims/notes')" in (
        refusal(write(out, "--overwrite"))
    )


def test_a_failed_rename_brings_the_earlier_output_back(mount, monkeypatch):
    uri, folder = mount
    succeeds(write(folder / "m"))
    (folder / "m/tests.csv").write_text("old")

    def moves_the_new(name, given):
        return name == "rename" and given[0].getName() == "new"

    fail_in_java(monkeypatch, "lost the connection", moves_the_new)
    status, said = write(f"{uri}/m", "--overwrite")
    assert status == 1
    assert "lost the connection" in said
    assert os.listdir(folder) == ["m"]
    assert (folder / "m/tests.csv").read_text() == "old"


def test_a_file_goes_to_a_uri(mount, tmp_path):
    uri, folder = mount
    for cell in "12":
        succeeds(predict(file(tmp_path, f"a,b\n{cell},0\n"), f"{uri}/p.csv", "--overwrite"))
        assert (folder / "p.csv").read_text() == f'"a","b","linear_predictor"\n"{cell}","0",0\n'


def test_uris_that_cannot_be_written_are_refused_early(mount):
    assert 'No FileSystem for scheme "madeup"' in check("madeup://place/out")
    assert "Cannot write" in check(mount[0].replace("/data", "/unmounted"))


@pytest.mark.parametrize("by_uri", [False, True])
def test_a_frame_is_written_whole_or_not_at_all_and_stays_private(spark, mount, by_uri):
    uri, folder = mount
    out, place = f"{uri if by_uri else folder}/a cohort%20", folder / "a cohort%20"

    def write_frame(frame):
        frame.createOrReplaceTempView("to_be_written")
        try:
            return predict("to_be_written", out, "--overwrite", *ON_SPARK)
        finally:
            spark.catalog.dropTempView("to_be_written")

    pd.DataFrame({"id": range(9)}).to_parquet(rows := folder.parent / "rows.parquet")
    succeeds(predict(rows, place))
    place.chmod(0o700)
    # It may be computed from the output that it replaces.
    succeeds(write_frame(spark.read.parquet(f"{uri}/a cohort%20").select("id").where("id < 5")))
    # Only writing computes the second column.
    failing = spark.range(4, numPartitions=2).selectExpr("id", "raise_error('broken') + id AS x")
    status, said = write_frame(failing)

    assert status == 1
    assert "broken" in said
    assert os.listdir(folder) == ["a cohort%20"]
    assert place.stat().st_mode & 0o777 == 0o700
    assert pq.read_table(place).num_rows == 5
    assert sorted(spark.read.parquet(out).collect()) == [(id, 0) for id in range(5)]


def test_an_output_is_checked_where_spark_will_write_it(spark, mount, hadoop_settings):
    uri, folder = mount
    file(folder, "mine", "taken/notes")
    hadoop_settings({"fs.defaultFS": uri.removesuffix("data")})
    assert "did not write it" in check("/data/taken", "--overwrite", *ON_SPARK)
    assert "would replace" in refusal(
        predict(f"{uri}/new/claims", "/data/new", "--overwrite", *ON_SPARK)
    )
    # What the driver's disk holds under that name is neither here nor there.
    hadoop_settings({"fs.viewfs.mounttable.elsewhere.linkFallback": (folder / "taken").as_uri()})
    hadoop_settings({"fs.defaultFS": "viewfs://elsewhere/"})
    assert check(folder, *ON_SPARK) == ""


@pytest.mark.parametrize(
    "command",
    [
        "cohort --claims none --beneficiaries none --study-end 2010-12-31",
        "predict --engine spark --input none --model none",
    ],
)
def test_a_command_checks_its_output_first(spark, mount, hadoop_settings, command):
    uri, folder = mount
    (folder / "taken").write_text("mine")
    hadoop_settings({"fs.defaultFS": uri.removesuffix("data")})
    assert "already exists" in refusal(daccox(*command.split(), "--output", "/data/taken"))


def test_where_only_sparks_readers_have_credentials_they_are_used(mount, monkeypatch, no_figures):
    uri, folder = mount
    file(folder, "a,b\n1,2\n")
    calls = "exists getFileStatus globStatus listStatus mkdirs rename delete copyFromLocalFile"
    denied = "Invalid configuration value detected for fs.azure.account.key"  # by Unity Catalog
    fail_in_java(monkeypatch, denied, lambda name, _: name in calls.split())
    model().save(f"{uri}/m")
    assert loads(f"{uri}/m")
    succeeds(predict(folder / "t.csv", f"{uri}/t", *ON_SPARK))
    (folder / "t.csv").unlink()
    with pytest.raises(DataError, match=r"already has a column 'linear_predictor'"):
        cells(f"{uri}/t", engine="spark")
    assert pq.read_table(folder / "t").to_pylist() == [{"a": "1", "b": "2", "linear_predictor": 0}]
    assert "cannot rename" in check(f"{uri}/m", "--overwrite")
