"""What is read twice may come in any order, but must be the same rows."""

from contextlib import nullcontext
from unittest import mock

import pyarrow as pa
import pytest
from engines.steps import after_step, at_step, in_tasks
from truth import DAILY, assert_same_fit, fit, patients, with_exposures

from spark_daccox import DacCox, DataError, fit_many


def fit_while(change):
    """`change` gets the exposure table's own memory, between its first reading and its second."""
    frame, daily = with_exposures()
    daily = daily.assign(zip=daily.zip.astype(int))
    cells = {name: daily[name].to_numpy(copy=True) for name in daily}
    table = pa.table(cells)
    with after_step("reading the exposure table", lambda: change(cells)):
        model = fit(frame, daily=table, **DAILY)
    assert table["pm"].to_pylist() != list(daily.pm)
    return model


def test_exposures_may_come_in_another_order(joining):
    def reverse(cells):
        for column in cells.values():
            column[:] = column[::-1].copy()

    frame, daily = with_exposures()
    assert_same_fit(fit_while(reverse), fit(frame, daily=daily, **DAILY))


@pytest.mark.parametrize("factor", [-1, 1.001])
def test_an_exposure_that_changes_is_refused(joining, factor):
    def nudge(cells):
        cells["pm"][5] *= factor

    with pytest.raises(DataError, match="The input changed"):
        fit_while(nudge)


def test_a_prediction_for_rows_that_changed_is_an_error(spark):
    frame, daily = with_exposures(40)
    model = fit(frame, "age", daily=daily, **DAILY)
    rows = spark.createDataFrame(frame[["zip", "left"]].astype(str))
    fickle = rows.selectExpr("*", "java_method('java.lang.Math', 'random') * 50.0d AS age")
    with pytest.raises(Exception, match="The input changed"):
        model.predict(fickle, 5).collect()


def test_tasks_know_their_partition_without_a_task_context(spark):
    def without_context(function):
        def bare(batches):
            with mock.patch("pyspark.TaskContext.get", return_value=None):
                yield from function(batches)

        return bare

    frame = patients()
    with in_tasks(spark, without_context):
        got = fit(spark.createDataFrame(frame), subsets=3)
    assert_same_fit(got, fit(frame, subsets=3))


@pytest.mark.parametrize(
    ("change", "side_by_side"), [("order", False), ("values", False), ("order", True)]
)
def test_several_models_see_the_same_rows_after_the_cache_is_lost(
    change, side_by_side, spark, tmp_path, monkeypatch
):
    monkeypatch.setattr("spark_daccox.limits.TASK_FIT_BYTES", side_by_side << 20)
    frame, marker = patients(600)[["id", "time", "event", "age"]], tmp_path / "lost"

    def make(batches):
        for batch in batches:
            rows = frame.iloc[batch["id"]]
            if marker.exists():
                rows = rows[::-1] if change == "order" else rows.assign(age=rows["age"] + 1)
            yield rows

    def lose():
        marker.touch()
        for number in list(spark.sparkContext._jsc.getPersistentRDDs()):
            spark.sparkContext._jsc.sc().unpersistRDD(number, True)

    schema = "id long, time double, event long, age double"
    table = spark.range(len(frame), numPartitions=2).mapInPandas(make, schema)
    cox = DacCox(time="time", event="event", covariates="age", id="id")
    refused = (
        pytest.raises(DataError, match="input changed") if change == "values" else nullcontext()
    )
    step, skip = ("fitting side by side", 0) if side_by_side else ("reading the input", 2)
    with refused, at_step(step, lose, skip):  # before the second model's reading
        assert_same_fit(fit_many(table, {"a": cox, "b": cox})["b"], cox.fit(frame), 1e-9)
