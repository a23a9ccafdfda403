"""The short cuts that a fit with many events takes end where plain Newton steps do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import slow_stats

from spark_daccox import DacCox


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_they_reach_the_maximum_in_fewer_passes(seed, monkeypatch):
    rng, n = np.random.default_rng(seed), 6000
    effects = np.array([1.0, -1.0, 0.5, -0.5, 0, 0, 0.3, 0.4])
    x = np.c_[rng.random((n, 7)) < [0.01, 0.03, 0.01, 0.02, 0.01, 0.02, 0.4], rng.normal(size=n)]
    time = np.ceil(rng.exponential(20 / np.exp(x @ effects)))
    table = pd.DataFrame(x).add_prefix("x").assign(time=np.minimum(time, 15), event=time <= 15)
    table["never"] = ~table["event"] & (rng.random(n) < 0.01)  # its coefficient is infinite
    options = {"time": "time", "event": "event", "subsets": 4, "risk_sets": "full"}
    fits = []
    for many in (10**9, 0):
        monkeypatch.setattr("spark_daccox.limits.MANY_EVENTS", many)
        fits.append([DacCox(covariates=c, **options).fit(table) for c in ("x*", ["x*", "never"])])

    for plain, short in zip(*fits, strict=True):
        pd.testing.assert_frame_equal(short.summary(), plain.summary(), rtol=1e-5, atol=1e-7)
    plain, short = (models[0] for models in fits)
    assert short._result.facts["passes"] < plain._result.facts["passes"]
    beta = short.summary()["coef_unpenalized"].to_numpy()
    _, score, information = slow_stats(x, beta, table["time"].values, table["event"].values)
    assert_allclose(score / np.sqrt(information.diagonal()), 0, atol=1e-7)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_errors_from_foretold_hazards_are_those_at_the_maximum(ties, monkeypatch):
    """Beside a rare reference level, the least error in the hazards would show in the errors."""
    monkeypatch.setattr("spark_daccox.limits.MANY_EVENTS", 0)
    rng, n = np.random.default_rng(3), 4000
    level = np.r_[np.zeros(6, int), rng.integers(1, 10, n - 6)]
    x = np.c_[level[:, None] == np.arange(1, 10), rng.normal(size=n)]
    time = np.ceil(rng.exponential(10 / np.exp(0.05 * level + 0.5 * x[:, -1])))
    table = pd.DataFrame(x).add_prefix("x").assign(time=np.minimum(time, 9), event=time <= 9)
    options = {"subsets": 4, "risk_sets": "full", "penalty": "none", "ties": ties}
    got = DacCox(time="time", event="event", covariates="x*", **options).fit(table).summary()
    follow = table["time"].values, table["event"].values
    _, score, information = slow_stats(x, got["coef"].to_numpy(), *follow, efron=ties == "efron")
    se = np.sqrt(np.linalg.inv(information).diagonal())
    assert_allclose(got["se"], se, rtol=5e-6)
    assert_allclose(np.linalg.solve(information, score) / se, 0, atol=1e-6)
