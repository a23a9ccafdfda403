import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS
import threadpoolctl
from engines.steps import at_step
from truth import fit, patients

from spark_daccox import DacCox
from spark_daccox.cli import main


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def in_a_thread(function, *arguments):
    """One that then ends: threadpoolctl 3.8 heeds only the first live thread that sets a limit."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def test_blas_gets_its_threads_back_after_fits_that_overlap(request):
    has_begun, may_end, second = threading.Event(), threading.Event(), []

    def begin_another():
        second.append(pool.submit(fit, patients()))
        assert has_begun.wait(60)

    def outlast_the_first():
        has_begun.set()
        assert may_end.wait(60)

    limit = in_a_thread(threadpoolctl.threadpool_limits, 2, "blas")
    request.addfinalizer(lambda: in_a_thread(limit.__exit__, None, None, None))
    if blas_threads() != {2}:
        pytest.skip("this BLAS has no threads to set")
    with (
        ThreadPoolExecutor(1) as pool,
        at_step("pass 1", begin_another),
        at_step("packing", outlast_the_first, skip=1),
    ):
        in_a_thread(fit, patients())
        meanwhile = blas_threads()
        may_end.set()
        second[0].result()
    assert (meanwhile, blas_threads()) == ({1}, {2})


def test_threads_caps_the_pool_and_arrow_until_the_run_ends():
    before, others = (pa.cpu_count(), blas_threads()), set(threading.enumerate())

    def look():
        started = [thread.name for thread in set(threading.enumerate()) - others]
        assert len([name for name in started if "progress" not in name]) == 1
        assert pa.cpu_count() == 1
        raise KeyError

    with pytest.raises(KeyError), at_step("pass 2", look):
        fit(patients(3000), subsets=6, threads=1)
    assert (pa.cpu_count(), blas_threads()) == before


def test_a_cap_never_raises_the_threads(tmp_path):
    def threads():
        return pa.cpu_count(), blas_threads()

    flags, seen = ["--subjects=10", "--threads=10000", f"--output={tmp_path / 'rows'}"], []
    with threadpoolctl.threadpool_limits(1, "blas"):
        with at_step("simulating", lambda: seen.append(threads())):
            assert main(["simulate", *flags]) == 0
        assert seen == [threads()]


def test_threads_change_no_digit():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("abc"))
    frame = frame.assign(t=rng.exponential(np.exp(frame.a)), e=1)
    one, every = (
        DacCox(time="t", event="e", covariates=list("abc"), subsets=6, threads=n).fit(frame)
        for n in (1, None)
    )
    pd.testing.assert_frame_equal(one.summary(), every.summary(), check_exact=True)
