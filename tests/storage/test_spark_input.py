import datetime as dt
import gzip

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from chispa import assert_df_equality

from spark_daccox import DataError
from spark_daccox.engines.spark import opening
from spark_daccox.engines.spark.jobs import user_errors
from spark_daccox.engines.spark.opening import as_frame, open_on_spark
from spark_daccox.io import storage
from spark_daccox.io.readers import ReadOptions, Source, open_memory

pytestmark = pytest.mark.oldest


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        pq.write_table(pa.table(content), path)


def assert_rows(frame, rows, schema):
    expected = frame.sparkSession.createDataFrame(rows, schema)
    assert_df_equality(frame, expected, ignore_row_order=True, ignore_metadata=True)


def test_workers_read_a_local_path_in_order_whatever_its_types(spark, tmp_path):
    for part in (1, 2):
        columns = {
            "a.b": pa.array([part], pa.uint8()),
            "le`vel": pa.array(["x"]).dictionary_encode(),
            "codes": pa.array([["007"]], pa.large_list(pa.large_string())),
            "when": pa.array([dt.datetime(2009, 3, 17, 23, 30)], pa.timestamp("ns")),
            "nothing": pa.nulls(1),
        }
        put(tmp_path / f"{part}.parquet", columns)
    source = open_on_spark(spark, str(tmp_path))
    assert isinstance(source, Source)
    frame = as_frame(spark, source, list(columns))
    rows = as_frame(spark, frame, list(columns)[::-1]).collect()
    assert rows == [(None, dt.datetime(2009, 3, 17, 23, 30), ["007"], "x", n) for n in (1, 2)]


def test_text_behind_a_uri_is_parsed_by_our_readers(spark, mount):
    uri, folder = mount
    put(folder / "t [1]/zip=02138/a.csv", "Stays\nid;né\n007;1,5\n".encode("utf-16"))
    put(folder / "t [1]/zip=10001/b.csv.gz", gzip.compress("NÉ;ID\nNA;008\n2,5;009\n".encode()))
    frame = open_on_spark(spark, f"{uri}/t [1]/", expect=["id"])
    rows = [("007", "1,5", "02138"), ("008", "NA", "10001"), ("009", "2,5", "10001")]
    assert_rows(frame, rows, ["id", "né", "zip"])
    assert frame.schema["né"].metadata == {"decimal": "comma"}


def test_a_file_behind_a_uri_that_needs_a_library_is_read_by_the_driver(spark, mount):
    uri, folder = mount
    (folder / "t/zip=02138").mkdir(parents=True)
    pd.DataFrame({"x": [1.5, 2]}).to_excel(folder / "t/zip=02138/a.xlsx", index=False)
    source = open_on_spark(spark, f"{uri}/t")
    assert source.on_driver
    assert as_frame(spark, source, ["x", "zip"]).collect() == [("1.5", "02138"), ("2", "02138")]


def test_the_parts_behind_a_uri_must_have_the_rows_that_their_layout_states(spark, mount):
    uri, folder = mount
    put(folder / "t/a.fts", b"File Quantity (Rows): 3\n 1 ID CHAR 1 2\n")
    put(folder / "t/a_1.dat", b"01\n02\n")
    put(folder / "t/a_2.dat", b"03\n")
    assert sorted(open_on_spark(spark, f"{uri}/t").collect()) == [("01",), ("02",), ("03",)]
    with pytest.raises(DataError, match="states 3 rows, and its files hold 2"):
        open_on_spark(spark, f"{uri}/t/a_1.dat")


def test_an_iceberg_table_of_a_catalog_is_asked_for_by_name(spark, tmp_path):
    put(tmp_path / "t/data/a.parquet", {"x": [1]})
    put(tmp_path / "t/metadata/00001-a.metadata.json", b"{}")
    with pytest.raises(DataError, match="its name in the catalog"):
        open_on_spark(spark, str(tmp_path / "t"))


def test_parquet_behind_a_uri_keeps_leading_zeros_and_nested_files(spark, mount):
    uri, folder = mount
    put(folder / "t/zip=02138/a.parquet", {"x": [1]})
    put(folder / "t/zip=10001/a.parquet", {"x": [2]})
    frame = open_on_spark(spark, f"{uri}/t/*/*.parquet")
    assert_rows(frame, [(1, "02138"), (2, "10001")], ["x", "zip"])

    put(folder / "n/a.parquet", {"x": [1]})
    put(folder / "n/late/b.parquet", {"x": [2]})
    assert open_on_spark(spark, f"{uri}/n").count() == 2
    put(folder / "t/stray.parquet", {"x": [3]})
    with pytest.raises(DataError, match="inside and outside"):
        open_on_spark(spark, f"{uri}/t")


def test_tables_and_formats_that_only_spark_reads(spark, tmp_path):
    put(tmp_path / "t.json", b'{"x": 1}\n')
    frame = open_on_spark(spark, str(tmp_path / "t.json"))
    frame.createOrReplaceTempView("storage_test_view")
    assert open_on_spark(spark, "storage_test_view").collect() == [(1,)]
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
        open_on_spark(spark, f"{uri if by_uri else folder}/t{inside}", ReadOptions(format=form))


def test_nothing_there_is_a_plain_refusal(spark, mount):
    for path in ["no_such_table", "a.b.c.csv", f"{mount[0]}/none", f"{mount[1]}/*.csv"]:
        with pytest.raises(DataError, match="There is no file, folder or table"):
            open_on_spark(spark, path)
    with pytest.raises(DataError, match="madeup"):
        open_on_spark(spark, "madeup://place/t.csv")


def test_a_bare_path_means_sparks_default_file_system(spark, mount, hadoop_settings):
    uri, folder = mount
    hadoop_settings({"fs.defaultFS": uri.removesuffix("data")})
    storage.write_frame(spark.range(3, numPartitions=1), "/data/t", overwrite=False)
    assert (folder / "t/_SUCCESS").exists()
    assert open_on_spark(spark, "/data/t").count() == 3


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
        assert open_on_spark(spark, f"{place}/t").collect() == [(5,)]


def test_uncommitted_files_that_spark_would_read_are_refused(spark, mount):
    uri, folder = mount
    for write in "12":
        put(folder / f"t/_started_{write}", b"")
        put(folder / f"t/part-0-tid-{write}-a.parquet", {"x": [write]})
    put(folder / "t/_committed_2", b'{"added": ["part-0-tid-2-a.parquet"], "removed": []}')
    with pytest.raises(DataError, match=r"1 file that Databricks' commit markers.*tid-1-"):
        open_on_spark(spark, f"{uri}/t")
    assert open_on_spark(spark, f"{uri}/t/*-tid-2-*").collect() == [("2",)]


def test_a_file_system_that_fails_as_it_reaches_a_worker_is_a_fallback(spark, tmp_path):
    class Unreachable:
        """Like pyarrow's HDFS, which connects when it is unpickled."""

        def __reduce__(self):
            return open, (str(tmp_path / "libhdfs.so"),)

        def read(self, columns):
            yield pa.table({"x": [1]})

    source = Source(pa.schema({"x": pa.int64()}), [Unreachable()], 1, 8, None)
    assert not opening._workers_can_read(spark, source)


def test_a_small_file_that_only_the_driver_sees_is_sent(spark, tmp_path, monkeypatch):
    put(tmp_path / "t.csv", b"x,y\n01,2\n")
    source = open_on_spark(spark, str(tmp_path / "t.csv"))
    assert opening._workers_can_read(spark, source)
    sent = opening._sent_from_driver(source, "t.csv")
    monkeypatch.setattr(opening, "MAX_SENT_BYTES", 1)
    with pytest.raises(DataError, match="too large to send"):
        opening._sent_from_driver(source, "t.csv")
    (tmp_path / "t.csv").unlink()
    assert as_frame(spark, sent, ["x"]).collect() == [("01",)]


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

    frame = as_frame(spark, open_memory(pa.table({"x": [1]})), ["x"])
    with pytest.raises(DataError) as caught, user_errors():
        frame.mapInArrow(refuse, "x long").collect()
    assert str(caught.value) == message
    with pytest.raises(Exception, match="ZeroDivisionError") as caught, user_errors():
        frame.mapInArrow(crash, "x long").collect()
    assert not isinstance(caught.value, DataError)


def test_executors_import_the_shipped_package(spark):
    def find(batches):
        import sys
        import zipfile

        shipped = [path for path in sys.path if "spark_daccox-" in path and path.endswith(".zip")]
        yield pa.RecordBatch.from_pydict({"name": zipfile.ZipFile(shipped[0]).namelist()})

    opening.ship_package(spark)
    opening.ship_package(spark.newSession())
    names = spark.range(1, numPartitions=1).mapInArrow(find, "name string").collect()
    assert ("spark_daccox/engines/spark/jobs.py",) in names
    assert not any("__pycache__" in name for (name,) in names)
