"""The compiled kernel gives NumPy's fit, and a fit does without it where it must."""

import os
import subprocess
import sys

import pandas as pd
import pytest

from spark_daccox import DacCox, DataError
from spark_daccox.simulate import medicare

PATIENTS, EXPOSURES = medicare.frames(4000)
COMMON = [name for name in medicare.INDICATORS if PATIENTS[name].mean() > 0.06]
MODEL = {"time": "time", "event": "event", "covariates": ["age", "female", *COMMON], "subsets": 3}
DAILY = {
    "daily": EXPOSURES,
    "daily_key": "zip",
    "daily_date": "date",
    "index_date": "index_date",
    "daily_covariates": ["pm25", "temp"],
}
SMALL_FIT = """
import os, sys, pandas
from spark_daccox import DacCox
table = pandas.DataFrame({"t": [1, 2, 3] * 9, "d": [1, 1, 0] * 9, "x": [1, 0, 1, 0] + [0] * 23})
cox = DacCox(time="t", event="d", covariates="x", penalty="none")
model = cox.fit(table)
os.environ["DACCOX_KERNEL"] = "numpy"
assert abs(cox.fit(table).summary().coef - model.summary().coef).max() < 1e-9
print(model._result.facts["kernel"], sys.modules.get("numba") is not None)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"cluster": "zip", "weights": "charlson", "risk_sets": "full"},
        DAILY,
        DAILY | {"strata": "dual", "cluster": "zip", "weights": "charlson"},
        DAILY | {"covariates": [], "subsets": 1},
    ],
)
def test_both_kernels_give_the_same_model(more, monkeypatch):
    models = {}
    for kernel in ("numpy", "compiled"):
        monkeypatch.setenv("DACCOX_KERNEL", kernel)
        models[kernel] = DacCox(**MODEL | more).fit(PATIENTS)
        assert models[kernel]._result.facts["kernel"] == kernel
    for table in ("summary", "baseline"):
        first, second = (getattr(model, table)() for model in models.values())
        pd.testing.assert_frame_equal(first, second, rtol=1e-7, atol=1e-9)


def fresh(prelude="", **variables):
    environment = {k: v for k, v in os.environ.items() if k != "DACCOX_KERNEL"} | variables
    command = [sys.executable, "-c", prelude + SMALL_FIT]
    return subprocess.check_output(command, env=environment, text=True).split()


@pytest.mark.slow
def test_a_small_fit_does_not_load_numba():
    assert fresh() == ["numpy", "False"]


@pytest.mark.slow
def test_without_numba_a_large_fit_uses_numpy():
    hidden = "import sys; sys.modules['numba'] = None"
    assert fresh(hidden, DACCOX_KERNEL="compiled") == ["numpy", "False"]


@pytest.mark.slow
def test_numba_s_folder_serves_without_a_home_and_a_damaged_cache_is_made_anew(tmp_path):
    (home := tmp_path / "file").touch()
    places = {"HOME": str(home), "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": str(tmp_path / "numba")}
    assert fresh(DACCOX_KERNEL="compiled", **places) == ["compiled", "True"]
    indexes = list(tmp_path.rglob("*.nbi"))
    assert indexes
    for index in indexes:
        index.write_bytes(b"")
    assert fresh(DACCOX_KERNEL="compiled", **places) == ["compiled", "True"]
    assert all(index.stat().st_size for index in indexes)


@pytest.mark.slow
def test_a_full_disk_changes_no_fit(tmp_path):
    """No file may pass 8 kB, which holds the loops' source but not their machine code."""
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))"
    variables = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    assert fresh(full, DACCOX_KERNEL="compiled", **variables) == ["compiled", "True"]
    assert list(tmp_path.rglob("*.nbi"))


@pytest.mark.slow
def test_it_compiles_where_it_can_keep_no_cache(tmp_path):
    (tmp_path / "file").touch()
    found = fresh(DACCOX_KERNEL="compiled", XDG_CACHE_HOME=str(tmp_path / "file"))
    assert found == ["compiled", "True"]


def test_an_unknown_kernel_is_refused(monkeypatch):
    monkeypatch.setenv("DACCOX_KERNEL", "fast")
    with pytest.raises(DataError, match="DACCOX_KERNEL is 'fast'"):
        DacCox(**MODEL).fit(PATIENTS)
