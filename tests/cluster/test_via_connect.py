"""Spark Connect: a client with no JVM, and a real server in front of the cluster."""

import os
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cluster import client as on_client
from cluster import driver as on_driver
from cluster import sample
from cluster.standalone import MOUNT, PATIENCE
from spark_daccox import DacCoxModel, DataError

pytestmark = pytest.mark.spark


def holds_rows(folder):
    return any(folder.rglob("part-*"))


def test_fit_save_load_predict_and_evaluate(client, driver, cluster, data, local):
    estimates, predicted, evaluation = client(
        on_client.fit_save_load_and_score, f"{MOUNT}/rows/[ab].parquet", f"{MOUNT}/model"
    )
    model = DacCoxModel.load(cluster.mounted / "model")
    assert_allclose(sample.numbers(model.summary()), estimates, rtol=0)
    assert_allclose(estimates, sample.numbers(local.summary()), rtol=sample.ENGINES)
    pd.testing.assert_frame_equal(
        predicted, local.predict(sample.rows(), [10]), rtol=sample.ENGINES
    )
    expected = local.evaluate(data, [10])
    assert evaluation.concordance == pytest.approx(expected.concordance, rel=sample.ENGINES)
    pd.testing.assert_frame_equal(evaluation.calibration, expected.calibration, rtol=sample.ENGINES)
    pd.testing.assert_frame_equal(evaluation.ph_test, expected.ph_test, rtol=sample.ENGINES)
    assert not driver(on_driver.n_cached)


def test_executors_that_start_later_get_the_package(client, regrown, data, local):
    # Caching copies the session and its uploads, and the copies go with the server's garbage.
    assert_allclose(client(on_client.fit, data), sample.numbers(local.summary()), sample.ENGINES)


def test_storage_and_input(client, cluster):
    (folder := cluster.mounted / "stored").mkdir()
    client(on_client.store_and_read, folder, f"{MOUNT}/stored")


def test_a_session_that_cannot_cache_asks_for_staging(client):
    with pytest.raises(DataError, match=r"not allow caching\. Give staging=PATH.* not supported"):
        client(on_client.fit_without_caching, sample.rows())


def test_staging_takes_the_place_of_caching(client, cluster, data, local):
    behind = cluster.mounted / "staging"
    estimates, staged = client(on_client.fit_without_caching, data, f"{MOUNT}/staging", behind)
    assert_allclose(estimates, sample.numbers(local.summary()), rtol=sample.ENGINES)
    assert len(staged) > 1
    assert not holds_rows(behind)


def test_staging_is_removed_after_a_refusal(client, tmp_path):
    with pytest.raises(DataError, match="no event to fit"):
        client(on_client.fit_without_caching, sample.rows().assign(event=0), str(tmp_path))
    assert list(tmp_path.iterdir()) == []


def test_ctrl_c_cancels_the_servers_job_and_removes_staging(client, driver, data, tmp_path):
    flags = ["--engine", "spark", "--input", data, "--output", tmp_path / "fit", *sample.FLAGS]
    flags += ["--staging", tmp_path / "staging"]
    assert client(on_driver.interrupt, "staging", tmp_path, "fit", *flags) == 130
    assert not driver(on_driver.active_jobs)
    assert {path.name for path in tmp_path.rglob("*")} == {"hung in staging", "staging"}


def test_the_cohort_command_finds_the_server_by_spark_remote(connect_url, cluster):
    folder, uri = cluster.mounted / "claims", f"{MOUNT}/claims"
    folder.mkdir()
    (folder / "claims.csv").write_text(sample.CLAIMS)
    (folder / "people.csv").write_text(sample.PEOPLE)
    flags = ["--claims", f"{uri}/claims.csv", "--beneficiaries", f"{uri}/people.csv"]
    flags += ["--study-end", "2010-12-31", "--output", f"{uri}/cohort"]
    done = subprocess.run(
        [sys.executable, "-m", "spark_daccox", "cohort", *flags],
        env=os.environ | {"SPARK_REMOTE": connect_url},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    (attrition,) = (folder / "cohort" / "_attrition.csv").rglob("part-*")
    assert "remaining" in pd.read_csv(attrition)
    cohort = pd.read_parquet(folder / "cohort")
    assert cohort[["id", "time", "event"]].to_numpy().tolist() == sample.COHORT
