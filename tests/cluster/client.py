"""What the tests run in a Spark Connect client, which is a process of its own with no JVM."""

import signal
from contextlib import contextmanager
from unittest import mock

import pytest

from cluster import driver, faults, sample
from spark_daccox import DacCox, DacCoxModel, DataError
from spark_daccox.engines.spark.jobs import user_errors
from spark_daccox.engines.spark.opening import as_frame, open_on_spark
from spark_daccox.io import storage
from spark_daccox.support.session import running_session


def start(url):
    from pyspark.sql import SparkSession

    signal.signal(signal.SIGINT, signal.default_int_handler)
    return driver.importable(SparkSession.builder.remote(url).getOrCreate())


@contextmanager
def _no_caching():
    """Open-source Spark cannot be told to refuse, so the refusal is made on this side."""
    from pyspark.errors import AnalysisException
    from pyspark.sql.connect.dataframe import DataFrame

    refusal = AnalysisException("PERSIST is not supported here")
    with mock.patch.object(DataFrame, "persist", side_effect=refusal):
        yield


def fit(table, staging=None):
    model = DacCox(**sample.MODEL, engine="spark", staging=staging).fit(table)
    return sample.numbers(model.summary())


def fit_save_load_and_score(source, saved):
    table = running_session().read.parquet(source).coalesce(1)
    DacCox(**sample.MODEL).fit(table).save(saved)
    model = DacCoxModel.load(saved)
    predicted = model.predict(table, times=[10]).toPandas()
    return sample.numbers(model.summary()), predicted, model.evaluate(table, times=[10])


def fit_without_caching(table, staging=None, behind=None):
    """The estimates, and the files that were staged by the first pass."""
    staged = []
    with _no_caching(), faults.before("pass 1", lambda: staged.extend(behind.rglob("part-*"))):
        return fit(table, staging), staged


def store_and_read(folder, uri):
    """With a subclass of the session, such as Dataproc gives."""
    spark = running_session()
    spark.__class__ = type("PlatformSession", (type(spark),), {})
    files = {"model.json": "é\n".encode(), "arrays.bin": bytes(range(256))}
    storage.check_output(f"{uri}/model", overwrite=False)
    storage.write_folder(f"{uri}/model", files, overwrite=False)
    for place in (uri, folder):
        assert {name: storage.read_file(f"{place}/model", name) for name in files} == files
    with pytest.raises(DataError, match="There is no other"):
        storage.read_file(f"{uri}/model", "other")
    with pytest.raises(DataError, match="cannot rename"):
        storage.check_output(f"{uri}/model", overwrite=True)
    with (
        pytest.raises(DataError, match="a single file"),
        storage.staged_file(f"{uri}/p.csv", False),
    ):
        pass

    rows = spark.range(3, numPartitions=1)
    storage.write_frame(rows, f"{uri}/frame", overwrite=False, extra={"_n.csv": b"3"})
    assert storage.read_file(f"{uri}/frame", "_n.csv") == b"3"
    assert open_on_spark(spark, f"{uri}/frame").collect() == [(0,), (1,), (2,)]
    storage.remove(f"{uri}/frame")
    assert not list((folder / "frame").rglob("*part-*"))

    # A disk that the server shares is written whole, and can be overwritten.
    storage.write_folder(str(folder / "shared"), files, overwrite=False)
    assert storage.read_file(f"{uri}/shared", "arrays.bin") == files["arrays.bin"]
    storage.write_frame(rows, str(folder / "shared"), overwrite=True)
    table = as_frame(spark, open_on_spark(spark, str(folder / "shared")), ["id"])
    assert table.count() == 3
    (part,) = (folder / "shared").glob("part-*")
    part.write_bytes(b"changed")
    with pytest.raises(DataError, match=r"changed or vanished .* to it\.$"), user_errors():
        table.collect()

    (folder / "t.csv").write_text("zip;x\n02138;1,5\n")
    assert open_on_spark(spark, f"{uri}/t.csv").collect() == [("02138", "1,5")]
