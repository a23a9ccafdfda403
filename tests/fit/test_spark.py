"""The Spark engine gives the local engine's answers, and cleans up after itself."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from chispa import assert_df_equality
from engines.steps import at_step
from numpy.testing import assert_allclose
from truth import DAILY, assert_same_fit, fit, intervals, patients, with_exposures

from spark_daccox import DataError

LASSO = {"penalty": "adaptive-lasso"}


def cached(spark):
    return spark.sparkContext._jsc.getPersistentRDDs().size()


@pytest.mark.oldest
def test_any_order_and_partitioning_give_the_local_fit(spark, tmp_path):
    frame = intervals(600).rename(columns={"age": "âge.in years"})
    terms = ["âge.in years", "race", "dose", "flare", "rare"]
    options = {"start": "start", "id": "id", "subsets": 4, "cluster": "o", **LASSO}
    want, before = fit(frame, terms, **options), cached(spark)
    spark.sparkContext.setJobDescription("the user's own")

    shuffled = spark.createDataFrame(frame.sample(frac=1, random_state=1)).repartition(3)
    got = fit(shuffled, terms, **options)

    assert_same_fit(got, want, 1e-9)
    assert_allclose(got.baseline().hazard, want.baseline().hazard, rtol=1e-8)
    assert cached(spark) == before
    assert spark.sparkContext.getLocalProperty("spark.job.description") == "the user's own"
    jobs = spark.sparkContext._jsc.sc().statusStore().jobsList(None)
    names = {str(jobs.apply(i).description()) for i in range(min(jobs.size(), 60))}
    assert {"Some(daccox: packing)", "Some(daccox: pass 1)"} <= names


def test_time_ranges_and_results_added_on_the_executors(spark, tmp_path, monkeypatch):
    frame = patients(600)
    frame.to_parquet(tmp_path / "rows.parquet")
    monkeypatch.setattr("spark_daccox.limits.SHARED_CELLS", 0)
    monkeypatch.setattr("spark_daccox.limits.DRIVER_SUM_BYTES", 250)
    options = {"subsets": 3, "risk_sets": "full", "iterations": 1}
    got = fit(tmp_path / "rows.parquet", engine="spark", **options)
    assert_same_fit(got, fit(frame, **options), 1e-9)


@pytest.mark.oldest
def test_wide_indicators_travel_as_bytes_and_exceptions_survive(spark):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame((rng.random((900, 70)) < 0.1).astype("int8")).add_prefix("dx")
    kinds = ["float64", "int64", "float32", "int16"] * 8 + ["bool"]
    frame = patients(900, days=5).join(wide.astype(dict(zip(wide, kinds, strict=False))))
    frame.loc[800, "dx0"], frame.loc[801, "dx1"], frame.loc[802, "dx2"] = 0.5, 257, np.nan
    frame.loc[803, "dx69"], frame.loc[804, "dx68"] = 7, -3
    nulls = {"dx3": 805, "dx32": 806, "dx67": 807}
    types = {"float64": "double", "int64": "long", "float32": "float", "int16": "short"}
    types |= {"bool": "boolean", "int8": "byte"}
    cells = {name: f"if(id = {frame.id[row]}, NULL, {name})" for name, row in nulls.items()}
    columns = [f"cast({cells.get(n, n)} AS {types[frame[n].dtype.name]}) AS {n}" for n in wide]
    rows = spark.createDataFrame(frame).coalesce(1)
    table = rows.selectExpr("id", "time", "event", "age", *columns)

    options, kind = {"id": "id", "iterations": 1}, type(table)
    with mock.patch.object(kind, "mapInArrow", autospec=True, side_effect=kind.mapInArrow) as sent:
        got = fit(table, ["age", "dx*"], **options)
    travelling = [dtype for _, dtype in sent.call_args.args[0].dtypes]
    assert len(travelling) < 8
    assert sum("array<tinyint>" in dtype for dtype in travelling) == 2  # bytes, and seeming ones
    assert got.n_dropped == 4
    assert_same_fit(got, fit(frame.drop(nulls.values()), ["age", "dx*"], **options), 1e-9)


@pytest.mark.oldest
@pytest.mark.parametrize("own", [None, "1000"])
def test_a_wide_frame_is_read_in_short_batches_unless_the_user_chose(own, spark, tmp_path):
    key, usual = "spark.sql.parquet.columnarReaderBatchSize", patients(900)
    wide = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (900, 101), "int8"))
    usual.join(wide.add_prefix("dx")).to_parquet(path := str(tmp_path / "wide.parquet"))
    table, seen = spark.read.parquet(path), []
    if own:
        spark.conf.set(key, own)
    try:
        with at_step("reading the input", lambda: seen.append(spark.conf.get(key))):
            got = fit(table, "dx*", iterations=1)
        assert seen == [own or "200"]
        assert_same_fit(got, fit(path, "dx*", iterations=1), 1e-9)
        assert spark.conf.get(key, None) == own
    finally:
        spark.conf.unset(key)


def test_caches_are_released_after_an_error(spark):
    before = cached(spark)
    with pytest.raises(DataError, match="for example, 7"):
        fit(spark.createDataFrame(patients().assign(id=lambda d: d.id.replace(8, 7))), id="id")
    assert cached(spark) == before


def test_as_many_subsets_as_cores_get_a_partition_each(spark, monkeypatch):
    kind, filled = type(spark.range(0)), []
    repartition = kind.repartition

    def look(*arguments):
        filled.extend(repartition(*arguments).selectExpr("spark_partition_id()").collect())
        raise KeyError

    monkeypatch.setattr(type(spark.sparkContext), "defaultParallelism", 13)
    monkeypatch.setattr(kind, "repartition", look)
    with pytest.raises(KeyError):
        fit(spark.createDataFrame(patients(900)).coalesce(1), subsets=13)
    assert {place for (place,) in filled} == set(range(13))


def assert_predicts_as_locally(spark, model, frame, **more):
    want = spark.createDataFrame(model.predict(frame, [2, 7]))
    got = model.predict(spark.createDataFrame(frame).repartition(2), [2, 7], **more)

    def plain(table):  # Spark's null and pandas' NaN both mean unknown
        new = [f"round(nanvl({name}, NULL), 9) AS {name}" for name in table.columns[-3:]]
        return table.selectExpr(*(f"`{name}`" for name in table.columns[:-3]), *new)

    assert_df_equality(
        plain(got),
        plain(want),
        ignore_row_order=True,
        ignore_nullable=True,
        allow_nan_equality=True,
    )


@pytest.mark.oldest
def test_predict_gives_spark_for_spark(spark):
    frame = patients(100).assign(dx=lambda d: [["a", "b"][: i % 3] for i in d.id])
    model = fit(frame, ["age", "race"], codes="dx", strata="site")
    frame.loc[3, "age"] = np.nan
    assert_predicts_as_locally(spark, model, frame)


def test_predict_along_intervals(spark):
    frame = intervals(80)
    assert_predicts_as_locally(spark, fit(frame, ["age", "dose"], start="start", id="id"), frame)


def test_a_large_exposure_table_is_shuffled(spark, monkeypatch):
    frame, daily = with_exposures(holes=0.05)
    options = {"id": "id", "subsets": 2, **DAILY}
    want = fit(frame, daily=daily, **options)
    monkeypatch.setattr("spark_daccox.limits.BROADCAST_BYTES", 0)
    monkeypatch.setattr("spark_daccox.limits.GROUP_BYTES", 8000)
    exposures = spark.createDataFrame(daily)
    assert_same_fit(fit(spark.createDataFrame(frame), daily=exposures, **options), want, 1e-9)
    assert_predicts_as_locally(spark, want, frame, daily=exposures)


def test_evaluate_agrees_with_the_local_engine(spark, monkeypatch):
    frame = patients(days=10)
    model = fit(frame)
    want = model.evaluate(frame)
    monkeypatch.setattr("spark_daccox.limits.SUBSET_SUBJECTS", 200)
    got = model.evaluate(spark.createDataFrame(frame))
    assert got.concordance == pytest.approx(want.concordance, rel=1e-12)
    assert_allclose(got.calibration, want.calibration, rtol=1e-8)
    assert_allclose(got.ph_test.chisq, want.ph_test.chisq, rtol=1e-6)
