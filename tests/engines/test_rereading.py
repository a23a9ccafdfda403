"""What is read twice may come in any order, but must be the same rows."""

from contextlib import nullcontext
from unittest import mock

import pytest
from engines.steps import at_step
from truth import DAILY, assert_same_fit, fit, patients, with_exposures

from spark_daccox import DacCox, DataError, fit_many
from spark_daccox.data.daily import Daily


def after_reading(change):
    """Apply `change` to the exposure table between its first reading and its second."""
    join = Daily.join

    def changed(self, *arguments):
        tasks = self.source.held.source
        self.source.held.source = lambda step: change(tasks(step))
        return join(self, *arguments)

    return mock.patch.object(Daily, "join", changed)


def test_exposures_may_come_in_another_order(joining, tmp_path):
    frame, daily = with_exposures()
    daily[:100].to_parquet(tmp_path / "a.parquet", index=False)
    daily[100:].to_parquet(tmp_path / "b.parquet", index=False)
    with after_reading(lambda tasks: tasks[::-1]):
        got = fit(frame, daily=tmp_path, **DAILY)
    assert_same_fit(got, fit(frame, daily=daily, **DAILY))


@pytest.mark.parametrize("factor", [-1, 1.001])
def test_an_exposure_that_changes_is_refused(joining, factor):
    frame, daily = with_exposures()

    def nudged(tasks):
        (chunk,) = tasks[0]()
        chunk.columns["pm"] = chunk.columns["pm"].copy()
        chunk.columns["pm"][5] *= factor
        return [lambda: [chunk]]

    with after_reading(nudged), pytest.raises(DataError, match="The input changed"):
        fit(frame, daily=daily, **DAILY)


def test_a_prediction_for_rows_that_changed_is_an_error(spark):
    frame, daily = with_exposures(40)
    model = fit(frame, "age", daily=daily, **DAILY)
    rows = spark.createDataFrame(frame[["zip", "left"]].astype(str))
    fickle = rows.selectExpr("*", "java_method('java.lang.Math', 'random') * 50.0d AS age")
    with pytest.raises(Exception, match="The input changed"):
        model.predict(fickle, 5).collect()


def test_tasks_know_their_partition_without_a_task_context(spark, monkeypatch):
    from spark_daccox.engines.spark import dataset

    apply = dataset.Branch.apply

    def without_context(self, frames, schema):
        def bare(batches):
            with mock.patch("pyspark.TaskContext.get", return_value=None):
                yield from frames(batches)

        return apply(self, bare, schema)

    monkeypatch.setattr(dataset.Branch, "apply", without_context)
    frame = patients()
    assert_same_fit(fit(spark.createDataFrame(frame), subsets=3), fit(frame, subsets=3))


@pytest.mark.parametrize(
    ("change", "in_tasks"), [("order", False), ("values", False), ("order", True)]
)
def test_several_models_see_the_same_rows_after_the_cache_is_lost(
    change, in_tasks, spark, tmp_path, monkeypatch
):
    monkeypatch.setattr("spark_daccox.limits.TASK_FIT_BYTES", in_tasks << 20)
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
    step, skip = ("fitting side by side", 0) if in_tasks else ("reading the input", 2)
    with refused, at_step(step, lose, skip):  # before the second model's reading
        assert_same_fit(fit_many(table, {"a": cox, "b": cox})["b"], cox.fit(frame), 1e-9)
