"""Intervals at early and late times when clusters share their risk, against a jackknife."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_ndtr

from spark_daccox import DacCox, DacCoxWarning

TIMES = [2, 5, 12, 30, 140]  # risks from 2% to 75%
NEW = pd.DataFrame({"x": [0.0], "site": [0]})


def areas(sites, n=8000):
    """Times have a normal copula within 100 areas. The first site has at least half the rows."""
    rng = np.random.default_rng(0)
    area, x = rng.integers(0, 100, n), rng.normal(size=n)
    normal = np.sqrt(0.3) * rng.normal(size=100)[area] + np.sqrt(0.7) * rng.normal(size=n)
    time = -100 * log_ndtr(normal) / np.exp(0.3 * x)
    site = rng.integers(0, sites, n) * (rng.random(n) < 0.5)
    columns = {"time": np.minimum(time, 150), "event": time < 150}
    return pd.DataFrame(columns | {"x": x, "site": site, "area": area})


def fitted(frame, **options):
    roles = {"time": "time", "event": "event", "strata": "site", "cluster": "area"}
    return DacCox(**roles, covariates="x", penalty="none", **options).fit(frame)


def log_hazard_se(model):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DacCoxWarning)
        got = model.predict(NEW, TIMES, intervals=True).iloc[0]
    ends = [[got[f"survival_{time}_{end}"] for time in TIMES] for end in ("upper", "lower")]
    return np.diff(np.log(-np.log(ends)), axis=0)[0] / 2 / 1.96


def jackknife_se(frame, beta):
    """Of Breslow's log hazard in the first site. At the mean of x, β's error hardly counts."""
    rows = frame[frame.site == 0].sort_values("time")
    left_out = []
    for area in range(100):
        rest = rows[rows.area != area]
        at_risk = np.exp(beta * rest.x.to_numpy())[::-1].cumsum()[::-1]
        hazard = np.cumsum(rest.event.to_numpy() / at_risk)
        left_out.append(np.log(hazard[np.searchsorted(rest.time, TIMES) - 1]))
    return np.sqrt(99 * np.var(left_out, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("sites", [1, 40])
@pytest.mark.parametrize("options", [{"subsets": 2}, {"subsets": 3, "risk_sets": "full"}])
def test_intervals_agree_with_leaving_out_each_cluster(sites, options):
    frame = areas(sites)
    model = fitted(frame, **options)
    want = jackknife_se(frame, model.summary().coef.iloc[0])
    assert_allclose(log_hazard_se(model), want, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"fine_gray": True}])
def test_intervals_do_not_depend_on_how_risk_sets_are_shared(options, sharing):
    frame = areas(3, 1500).assign(event=lambda d: d.event * (1 + (d.index % 3 == 0)))
    options = {"event_value": 1, "competing": [2], "risk_sets": "full", **options}
    got, want = (
        fitted(frame, subsets=subsets, **options).predict(NEW, TIMES, intervals=True)
        for subsets in (3, 1)
    )
    assert_allclose(got, want, rtol=2e-3)


def test_early_intervals_hold_however_little_room_the_spans_have(monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.CLUSTER_SPANS", 40)
    frame = areas(40)
    model = fitted(frame)
    want = jackknife_se(frame, model.summary().coef.iloc[0])
    assert_allclose(log_hazard_se(model), want, rtol=0.15)
