import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import threadpoolctl

from spark_daccox import DacCox
from spark_daccox.engines import local, machine
from spark_daccox.engines.choice import open_engine
from spark_daccox.io.readers import ReadOptions
from spark_daccox.options import RunOptions


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def test_blas_gets_its_threads_back_after_engines_that_overlap():
    first, second = local.local_engine(), local.local_engine()
    machine._limiter()  # loads SciPy's BLAS
    with threadpoolctl.threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads to set")
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}


def test_threads_caps_the_pool_and_arrow_until_the_run_ends():
    before = pa.cpu_count(), blas_threads()
    with pytest.raises(KeyError), open_engine(RunOptions(threads=1)) as engine:  # noqa: PT012
        assert (engine.n_workers, pa.cpu_count()) == (1, 1)
        raise KeyError
    assert (pa.cpu_count(), blas_threads()) == before


def test_a_cap_never_raises_the_threads():
    with machine.cap_blas(1):
        lowest = blas_threads()
    with threadpoolctl.threadpool_limits(1, "blas"), machine.cap_blas(8), machine.cap_arrow(10**4):
        assert blas_threads() == lowest
        assert pa.cpu_count() < 10**4


def test_threads_change_no_digit():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("abc"))
    frame = frame.assign(t=rng.exponential(np.exp(frame.a)), e=1)
    one, every = (
        DacCox(time="t", event="e", covariates=list("abc"), subsets=6, threads=n).fit(frame)
        for n in (1, None)
    )
    pd.testing.assert_frame_equal(one.summary(), every.summary(), check_exact=True)


def test_rows_kept_from_others_outlive_them():
    with local.local_engine() as engine:
        table = engine.open(pd.DataFrame({"x": [1, 2, 3]}), ReadOptions(), [])
        batches = engine.scan(table, ["x"]).keep()
        sizes = batches.map(lambda batch: len(batch.table)).keep()
        batches.release()
        assert sizes.total(int, "adding") == 3
