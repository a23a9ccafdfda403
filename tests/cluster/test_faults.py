"""A fault changes no digit, or ends the fit. Spark's event log shows that it happened."""

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cluster import driver as on_driver
from cluster import sample
from cluster.standalone import HOSTS
from spark_daccox import DataError

pytestmark = pytest.mark.spark


@pytest.fixture(scope="module")
def calm_run(driver, data):
    return driver(on_driver.fit, data)


@pytest.fixture
def undisturbed(calm_run):
    return calm_run[0]


def repacked(tasks, step):
    return any(task["kind"] == "ShuffleMapTask" for task in tasks[f"daccox: {step}"])


@pytest.mark.oldest
def test_executors_without_the_package_give_the_local_estimates(calm_run, local):
    estimates, tasks = calm_run
    assert_allclose(estimates, sample.numbers(local.summary()), rtol=sample.ENGINES)
    every = [task for job in tasks.values() for task in job]
    assert {task["host"] for task in every} == set(HOSTS)
    assert {(task["end"], task["speculative"]) for task in every} == {("Success", False)}
    assert repacked(tasks, "packing")
    assert not repacked(tasks, "pass 2")


@pytest.mark.parametrize("step", ["packing", "pass 2"])
def test_an_executor_is_killed(step, driver, cluster, data, undisturbed, tmp_path):
    estimates, tasks = driver(on_driver.fit_and_kill, data, step, tmp_path, cluster.workers)
    assert "ExecutorLostFailure" in {task["end"] for task in tasks[f"daccox: {step}"]}
    assert_array_equal(estimates, undisturbed)


def test_cached_blocks_are_lost(driver, data, undisturbed):
    estimates, tasks = driver(on_driver.fit_and_lose_blocks, data, "pass 2")
    assert repacked(tasks, "pass 2")
    assert_array_equal(estimates, undisturbed)


def test_speculative_copies_overtake_stragglers(driver, data, undisturbed, tmp_path):
    steps = ["packing", "pass 2"]
    estimates, tasks = driver(on_driver.fit_with_stragglers, data, steps, tmp_path)
    for step in steps:
        assert any(t["speculative"] and t["end"] == "Success" for t in tasks[f"daccox: {step}"])
    assert_array_equal(estimates, undisturbed)


def test_a_file_that_is_rewritten_is_refused(driver, tmp_path):
    refusal, _ = driver(on_driver.fit_and_rewrite, sample.write(tmp_path / "rows"), "pass 1")
    assert isinstance(refusal, DataError)
    assert "changed" in str(refusal)


@pytest.mark.parametrize("step", ["packing", "pass 1"])
def test_a_frame_whose_values_change_is_refused(step, driver, tmp_path):
    refusal, tasks = driver(on_driver.fit_a_frame_that_changes, step, tmp_path)
    assert isinstance(refusal, DataError)
    assert str(refusal).startswith("The input changed while it was being used")
    assert "ExceptionFailure" in {task["end"] for task in tasks[f"daccox: {step}"]}


@pytest.mark.oldest
@pytest.mark.parametrize(
    "press",
    [
        on_driver.interrupt,
        on_driver.interrupt_and_lose_connections,
        on_driver.interrupt_and_cut_off_the_uncaching,
    ],
)
def test_ctrl_c_leaves_a_shared_session_clean(press, driver, data, tmp_path):
    flags = ["--engine", "spark", "--input", data, "--output", tmp_path / "fit", *sample.FLAGS]
    assert driver(press, "packing", tmp_path, "fit", *flags) == 130
    assert [path.name for path in tmp_path.iterdir()] == ["hung in packing"]
    assert not driver(on_driver.active_jobs)
    assert not driver(on_driver.n_cached)
