"""One cluster for all these tests. Its driver is also the Spark Connect server."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import pytest

from cluster import client as on_client
from cluster import driver as on_driver
from cluster import sample
from cluster.standalone import PATIENCE, end, standalone
from spark_daccox import DacCox


@contextmanager
def another_process():
    """`call(function, *arguments)`, run there. A process can have only one Spark."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:

        def call(function, *arguments, **keywords):
            return pool.submit(function, *arguments, **keywords).result(PATIENCE)

        pid = call(os.getpid)
        try:
            yield call
        finally:
            end(pid)


@pytest.fixture(scope="package")
def cluster(tmp_path_factory):
    with standalone(tmp_path_factory.mktemp("cluster")) as started:
        yield started


@pytest.fixture(scope="package")
def data(cluster):
    return sample.write(cluster.mounted / "rows")


@pytest.fixture(scope="package")
def local(data):
    return DacCox(**sample.MODEL).fit(data)


@pytest.fixture(scope="package")
def serves_connect():
    import pyspark

    return not pyspark.__version__.startswith("3.")


@pytest.fixture(scope="package")
def driver(cluster, serves_connect):
    with another_process() as call:
        assert call(on_driver.start, cluster, serves_connect) == {"scipy"}
        yield call


@pytest.fixture(scope="package")
def connect_url(serves_connect, request):
    if not serves_connect:
        pytest.skip("pyspark 3 ships no Connect server")
    return request.getfixturevalue("driver")(on_driver.connect_url)


@pytest.fixture(scope="package")
def client(connect_url):
    with another_process() as call:
        assert call(on_client.start, connect_url) == {"scipy"}
        yield call


@pytest.fixture(scope="package")
def study(cluster):
    folder = cluster.mounted / "daily study"
    patients, daily = sample.write_daily_study(folder)
    model = DacCox(**sample.MODEL, **sample.DAILY, daily=daily).fit(patients)
    return str(folder), (
        sample.numbers(model.summary()),
        model.predict(patients, 10)["survival_10"],
    )


@pytest.fixture(scope="package")
def regrown(driver, study, data, serves_connect, request):
    """A study that ran while every executor was replaced, after a Connect client's first fit."""
    if serves_connect:
        request.getfixturevalue("client")(on_client.fit, data)
    return driver(on_driver.fit_and_predict_while_growing, study[0])
