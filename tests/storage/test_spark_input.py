import copyreg
import datetime as dt
import gzip
import re
from unittest.mock import Mock

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs
from readers.reading import cells, model, sas7bdat
from storage.writing import predict, succeeds

from spark_daccox import DataError

pytestmark = pytest.mark.oldest


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        pq.write_table(pa.table(content), path)


def read(table, needs=(), **how):
    return cells(table, needs, engine="spark", **how)


def rows(table, needs=()):
    return sorted(zip(*read(table, needs).values(), strict=True))


def names(table):
    """The table's columns, which a refusal lists without a job to read the rows."""
    with pytest.raises(DataError, match="no column 'absent'") as refusal:
        read(table, ["absent"])
    return re.findall("'(.*?)'", str(refusal.value).partition("The columns are: ")[2])


def test_workers_read_a_local_path_in_order_whatever_its_types(spark, tmp_path):
    for part in (1, 2):
        columns = {
            "a.b": pa.array([part], pa.uint8()),
            "le`vel": pa.array(["x"]).dictionary_encode(),
            "codes": pa.array([["007"]], pa.large_list(pa.large_string())),
            "when": pa.array([dt.datetime(2009, 3, 17, 23, 30)], pa.timestamp("ns")),
            "nothing": pa.nulls(1),
        }
        put(tmp_path / f"t/{part}.parquet", columns)
    succeeds(predict(tmp_path / "t", tmp_path / "p", "--engine=spark"))
    parts = sorted((tmp_path / "p").glob("*.parquet"))
    found = [tuple(row.values()) for part in parts for row in pq.read_table(part).to_pylist()]
    assert found == [(n, "x", ["007"], dt.datetime(2009, 3, 17, 23, 30), None, 0) for n in (1, 2)]


def test_text_behind_a_uri_is_parsed_by_our_readers(spark, mount):
    uri, folder = mount
    put(folder / "t [1]/zip=02138/a.csv", "Stays\nid;né;x\n007;1,5;1.234\n".encode("utf-16"))
    second = "NÉ;ID;X\nNA;008;1\n2,5;009;2\n"
    put(folder / "t [1]/zip=10001/b.csv.gz", gzip.compress(second.encode()))
    found = model("x").predict(f"{uri}/t [1]/", engine="spark").sort_values("id").fillna("")
    assert found.drop(columns="x").to_dict("list") == {
        "id": ["007", "008", "009"],
        "né": ["1,5", "", "2,5"],
        "zip": ["02138", "10001", "10001"],
        "linear_predictor": [1234, 1, 2],  # as the other cells have decimal commas
    }


def test_a_file_behind_a_uri_that_needs_a_library_is_read_by_the_driver(spark, mount, monkeypatch):
    uri, folder = mount
    (folder / "t/zip=02138").mkdir(parents=True)
    pd.DataFrame({"x": [1.5, 2]}).to_excel(folder / "t/zip=02138/a.xlsx", index=False)
    calamine = pytest.importorskip("python_calamine")
    monkeypatch.setattr(calamine, "CalamineWorkbook", here := Mock(wraps=calamine.CalamineWorkbook))
    assert rows(f"{uri}/t") == [("1.5", "02138"), ("2", "02138")]
    assert here.mock_calls


@pytest.mark.parametrize(
    ("name", "by_uri"), [("t.sas7bdat", False), ("t.dta", False), ("t.sas7bdat", True)]
)
def test_workers_read_the_files_of_sas_and_stata(spark, mount, name, by_uri):
    uri, folder = mount
    put(folder / "t.sas7bdat", sas7bdat([("x", "", None)], [[1.5], [2]]))
    pd.DataFrame({"x": [1.5, 2]}).to_stata(folder / "t.dta", write_index=False)
    assert read(f"{uri if by_uri else folder}/{name}") == {"x": [1.5, 2]}


def test_the_parts_behind_a_uri_must_have_the_rows_that_their_layout_states(spark, mount):
    uri, folder = mount
    put(folder / "t/a.fts", b"File Quantity (Rows): 3\n 1 ID CHAR 1 2\n")
    put(folder / "t/a_1.dat", b"01\n02\n")
    put(folder / "t/a_2.dat", b"03\n")
    assert rows(f"{uri}/t") == [("01",), ("02",), ("03",)]
    with pytest.raises(DataError, match="states 3 rows, and its files hold 2"):
        read(f"{uri}/t/a_1.dat")


def test_a_file_behind_a_uri_finds_the_layout_beside_it(spark, mount):
    uri, folder = mount
    put(folder / "rows.layout.csv", b"name,start,width\ndays,1,3\nx,4,5\n")
    put(folder / "rows.dat", b" 12-1.25\n345 2.50\n")
    assert rows(f"{uri}/rows.dat") == [(12, -1.25), (345, 2.5)]
    assert names(uri) == ["days", "x"]


def test_an_iceberg_table_of_a_catalog_is_asked_for_by_name(spark, tmp_path):
    put(tmp_path / "t/data/a.parquet", {"x": [1]})
    put(tmp_path / "t/metadata/00001-a.metadata.json", b"{}")
    with pytest.raises(DataError, match="its name in the catalog"):
        read(tmp_path / "t")


def test_parquet_behind_a_uri_keeps_leading_zeros_and_nested_files(spark, mount):
    uri, folder = mount
    put(folder / "t/zip=02138/a.parquet", {"x": [1]})
    put(folder / "t/zip=10001/a.parquet", {"x": [2]})
    assert rows(f"{uri}/t/*/*.parquet") == [(1, "02138"), (2, "10001")]

    put(folder / "n/a.parquet", {"x": [1]})
    put(folder / "n/late/b.parquet", {"x": [2]})
    assert rows(f"{uri}/n") == [(1,), (2,)]
    put(folder / "t/stray.parquet", {"x": [3]})
    with pytest.raises(DataError, match="inside and outside"):
        read(f"{uri}/t")


def test_tables_and_formats_that_only_spark_reads(spark, tmp_path):
    put(tmp_path / "t.json", b'{"x": 1}\n')
    assert rows(tmp_path / "t.json") == [(1,)]
    spark.range(1, 2, numPartitions=1).createOrReplaceTempView("storage_test_view")
    assert rows("storage_test_view") == [(1,)]
    spark.catalog.dropTempView("storage_test_view")


@pytest.mark.parametrize("by_uri", [False, True])
@pytest.mark.parametrize(
    ("inside", "form"), [("", None), ("", "parquet"), ("/*/*.parquet", None), ("/k=1", None)]
)
def test_a_delta_table_is_never_read_as_plain_files(spark, mount, by_uri, inside, form):
    uri, folder = mount
    put(folder / "t/k=1/deleted.parquet", {"x": [1]})
    put(folder / "t/_delta_log/0.json", b"{}")
    with pytest.raises(DataError, match=r"as delta|in delta format"):
        read(f"{uri if by_uri else folder}/t{inside}", format=form)


def test_nothing_there_is_a_plain_refusal(spark, mount):
    for path in ["no_such_table", "a.b.c.csv", f"{mount[0]}/none", f"{mount[1]}/*.csv"]:
        with pytest.raises(DataError, match="There is no file, folder or table"):
            read(path)
    with pytest.raises(DataError, match="madeup"):
        read("madeup://place/t.csv")


def test_a_bare_path_means_sparks_default_file_system(spark, mount, hadoop_settings):
    uri, folder = mount
    hadoop_settings({"fs.defaultFS": uri.removesuffix("data")})
    put(folder / "t/a.parquet", {"x": [1, 2, 3]})
    succeeds(predict("/data/t", "/data/p", "--engine=spark"))
    assert (folder / "p/_SUCCESS").exists()
    assert pq.read_table(folder / "p")["x"].to_pylist() == [1, 2, 3]


def test_delta_is_tried_before_the_files_are_listed(spark, mount, monkeypatch):
    """Imitates Databricks, which reads a Delta table and refuses any other format there."""
    uri, folder = mount
    put(folder / "t/deleted.parquet", {"x": [1]})
    put(folder / "t/_delta_log/0.json", b"{}")
    reader, table = type(spark.read), spark.range(5, 6)

    def load(self, path):
        if self.asked != "delta":
            raise RuntimeError("Incompatible format detected")
        return table

    monkeypatch.setattr(reader, "format", lambda self, form: setattr(self, "asked", form) or self)
    monkeypatch.setattr(reader, "load", load)
    for place in (uri, folder):
        assert names(f"{place}/t") == ["id"]


def test_uncommitted_files_that_spark_would_read_are_refused(spark, mount):
    uri, folder = mount
    for write in "12":
        put(folder / f"t/_started_{write}", b"")
        put(folder / f"t/part-0-tid-{write}-a.parquet", {"x": [write]})
    put(folder / "t/_committed_2", b'{"added": ["part-0-tid-2-a.parquet"], "removed": []}')
    with pytest.raises(DataError, match=r"1 file that Databricks' commit markers.*tid-1-"):
        read(f"{uri}/t")
    assert rows(f"{uri}/t/*-tid-2-*") == [(2,)]


@pytest.fixture
def cut_off(spark, monkeypatch, tmp_path):
    """Call it, and pyarrow's file system fails as it reaches a worker, as HDFS's may."""
    monkeypatch.setattr(spark.sparkContext, "master", "yarn")  # whose workers may be anywhere

    def connect(_):
        return open, (str(tmp_path / "libhdfs.so"),)

    return lambda: monkeypatch.setitem(copyreg.dispatch_table, fs.LocalFileSystem, connect)


def test_a_small_file_that_only_the_driver_sees_is_sent(tmp_path, cut_off):
    put(tmp_path / "t.csv", b"x,y\n01,2\n")
    put(tmp_path / "large.parquet", {"x": pa.repeat(0, 8_500_000)})  # 68 MB once decoded
    assert names(tmp_path / "large.parquet") == ["x"]
    cut_off()
    assert read(tmp_path / "t.csv") == {"x": ["01"], "y": [2]}
    with pytest.raises(DataError, match="too large to send"):
        read(tmp_path / "large.parquet")


def test_only_a_workers_refusal_comes_back_as_one(spark):
    message = "Column 'é' is wrong:\n  twice.\nRecode it."

    def refuse(batches):
        try:
            int("x")
        except ValueError as error:
            raise DataError(message) from error

    def crash(batches):
        try:
            raise DataError(message)
        except DataError:
            return 1 / 0

    frame = spark.range(1, numPartitions=1)
    with pytest.raises(DataError) as caught:
        model().predict(frame.mapInArrow(refuse, "x long"))
    assert str(caught.value) == message
    with pytest.raises(Exception, match="ZeroDivisionError") as caught:
        model().predict(frame.mapInArrow(crash, "x long"))
    assert not isinstance(caught.value, DataError)


def test_executors_import_the_shipped_package(spark):
    def find(batches):
        import sys
        import zipfile

        shipped = [path for path in sys.path if "spark_daccox-" in path and path.endswith(".zip")]
        yield pa.RecordBatch.from_pydict({"name": zipfile.ZipFile(shipped[0]).namelist()})

    for session in (spark, spark.newSession()):
        model().predict(session.range(1, numPartitions=1))
    files = spark.range(1, numPartitions=1).mapInArrow(find, "name string").collect()
    assert ("spark_daccox/ml/__init__.py",) in files
    assert not any("__pycache__" in name for (name,) in files)
