"""What the tests run in a Spark Connect client, which is a process of its own with no JVM."""

import io
import signal
from contextlib import contextmanager, nullcontext, redirect_stderr
from unittest import mock

import pandas as pd
import pytest
from engines.steps import at_step

from cluster import driver, sample
from cluster.faults import session
from spark_daccox import DacCox, DacCoxModel, DataError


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
    table = session().read.parquet(source).coalesce(1)
    DacCox(**sample.MODEL).fit(table).save(saved)
    model = DacCoxModel.load(saved)
    predicted = model.predict(table, times=[10]).toPandas()
    return sample.numbers(model.summary()), predicted, model.evaluate(table, times=[10])


def fit_without_caching(table, staging=None, behind=None):
    """The estimates, and the files that were staged by the first pass."""
    staged = []
    look = at_step("pass 1", lambda: staged.extend(behind.rglob("part-*")))
    with _no_caching(), look if behind else nullcontext():
        return fit(table, staging), staged


def store_and_read(folder, uri):
    """With a subclass of the session, such as Dataproc gives."""
    spark = session()
    spark.__class__ = type("PlatformSession", (type(spark),), {})
    rows = sample.rows(n=100).assign(zip=["02138", "é"] * 50)
    roles = {"time": "time", "event": "event", "covariates": "x1,zip", "categorical": "zip"}
    model = DacCox(**roles, penalty="none").fit(rows)
    # A disk that the server shares is written whole, and can be overwritten.
    shared = folder / "shared"
    with mock.patch("matplotlib.figure.Figure.__init__", None):
        for place in (f"{uri}/model", shared):
            model.save(place)
        with pytest.raises(DataError, match="cannot rename"):
            model.save(f"{uri}/model", overwrite=True)
    for place in (f"{uri}/model", folder / "model", f"{uri}/shared"):
        loaded = DacCoxModel.load(place)
        pd.testing.assert_frame_equal(loaded.summary(), model.summary())
        pd.testing.assert_frame_equal(loaded.baseline(), model.baseline())
    with pytest.raises(DataError, match=r"There is no model\.json"):
        DacCoxModel.load(f"{uri}/other")

    def predict(source, output, status=0):
        flags = ["--engine", "spark", "--model", folder / "model", "--overwrite"]
        with redirect_stderr(said := io.StringIO()):
            got = driver.command("predict", *flags, "--input", source, "--output", output)
        assert got == status, said.getvalue()
        return said.getvalue()

    (folder / "t.csv").write_text("zip;x1\n02138;1,5\n")
    assert "a single file" in predict(f"{uri}/t.csv", f"{uri}/p.csv", 2)
    predict(f"{uri}/t.csv", shared)
    locally = model.predict(pd.DataFrame({"zip": ["02138"], "x1": [1.5]}))
    want = ["02138", "1,5", pytest.approx(locally["linear_predictor"][0])]
    assert pd.read_parquet(shared).to_numpy().tolist() == [want]

    rows.to_parquet(file := folder / "rows.parquet")
    with at_step("writing", lambda: file.write_bytes(b"changed")):
        said = predict(file, folder / "predicted", 2)
    assert "changed or vanished" in said
    assert said.endswith("to it.\n")
