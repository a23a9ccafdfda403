"""Joins and aggregates give other partitions, orders and last digits each time they are read."""

import pytest
from numpy.testing import assert_allclose

from cluster import driver as on_driver
from cluster import sample
from cluster.standalone import HOSTS
from spark_daccox import DacCox

pytestmark = pytest.mark.spark


def assert_undisturbed(outcome, undisturbed):
    for got, want in zip(outcome, undisturbed, strict=True):
        assert_allclose(got, want, rtol=sample.ENGINES)


def test_the_cluster_grows(regrown, study):
    outcome, tasks = regrown
    assert len({task["host"] for task in tasks["daccox: packing"]}) == 1
    assert {task["host"] for job in tasks.values() for task in job} == set(HOSTS)
    assert_undisturbed(outcome, study[1])


def test_executors_are_killed(driver, cluster, study, tmp_path):
    steps = ["pass 2", "counting empty predictions"]
    run = on_driver.fit_and_predict_with_kills
    outcome, tasks = driver(run, study[0], steps, tmp_path, cluster.workers)
    for step in steps:
        assert "ExecutorLostFailure" in {task["end"] for task in tasks[f"daccox: {step}"]}
    assert_undisturbed(outcome, study[1])


def test_lost_rows_come_back_in_another_order(driver, tmp_path):
    run = on_driver.fit_a_frame_that_comes_back_in_another_order
    estimates, tasks = driver(run, "pass 1", tmp_path)
    assert "ExceptionFailure" in {task["end"] for task in tasks["daccox: pass 1"]}
    want = DacCox(**sample.MODEL, id="id").fit(sample.rows().reset_index(names="id"))
    assert_allclose(estimates, sample.numbers(want.summary()), rtol=sample.ENGINES)
