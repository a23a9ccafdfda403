"""Data, and answers from outside the package: the definitions written out slowly, and R."""

import itertools

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r

from spark_daccox import DacCox


def patients(n=400, seed=0, days=None):
    """One row each. With `days`, times are whole and tied."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "age": rng.normal(70, 8, n).round(1),
            "female": rng.integers(0, 2, n),
            "rare": (rng.random(n) < 0.08).astype(int),
            "noise": rng.normal(size=n),
            "race": rng.choice(["black", "other", "white"], n, p=[0.25, 0.1, 0.65]),
            "site": rng.choice(["north", "south", "west"], n),
            "w": rng.integers(1, 4, n),
            "o": rng.normal(0, 0.2, n),
        }
    )
    eta = 0.04 * (frame.age - 70) - 0.4 * frame.female + 0.8 * frame.rare
    dies, leaves = rng.exponential(20 * np.exp(-eta)), np.minimum(rng.exponential(60, n), 30)
    time = np.minimum(dies, leaves)
    return frame.assign(time=np.ceil(time * days / 30) if days else time, event=(dies < leaves) * 1)


def intervals(n=300, seed=0, days=None):
    """Some enter late, and each has up to three rows, over which `dose` and `flare` change."""
    rng = np.random.default_rng(seed + 1)
    rows = []
    for row in patients(n, seed, days).to_dict("records"):
        cuts = rng.random(3) * row["time"]
        cuts = np.unique(np.floor(cuts) if days else cuts)
        edges = np.unique(np.r_[cuts, row["time"], [0] * (rng.random() < 0.7)])
        for start, stop in itertools.pairwise(edges):
            event = row["event"] * (stop == row["time"])
            varying = {"dose": rng.normal(0.3 * event), "flare": int(rng.random() < 0.1)}
            rows.append(row | varying | {"start": start, "time": stop, "event": event})
    return pd.DataFrame(rows)


def with_exposures(n=300, seed=0, days=30, holes=0.0):
    """Patients with a ZIP code and an index date, and those ZIP codes' days."""
    rng = np.random.default_rng(seed + 2)
    zips, dates = ["02115", "10001", "60614", "94110"], pd.date_range("2009-12-01", periods=80)
    frame = patients(n, seed, days).assign(zip=rng.choice(zips, n), left=rng.choice(dates[:40], n))
    daily = pd.MultiIndex.from_product([zips, dates], names=["zip", "date"]).to_frame(index=False)
    daily = daily.assign(pm=rng.gamma(4, 3, len(daily)), temp=rng.normal(5, 6, len(daily)))
    return frame, daily[rng.random(len(daily)) >= holes].sample(frac=1, random_state=0)


DAILY = {
    "daily_key": "zip",
    "daily_date": "date",
    "index_date": "left",
    "daily_covariates": ["pm", "temp"],
}


def exploded(frame, daily):
    """A row for each day. Day k holds for times in [k, k + 1), so rows end just short of k + 1."""
    rows = frame.loc[frame.index.repeat(np.floor(frame.time).astype(int) + 1)].copy()
    day = rows.groupby(level=0).cumcount()
    entry = rows.get("start", -1.0)
    rows["event"] = rows.event * (day == np.floor(rows.time))
    rows["start"], rows["time"] = (
        np.maximum(day - 1e-5, entry),
        np.minimum(day + 1 - 1e-5, rows.time),
    )
    rows["date"] = rows.left + pd.to_timedelta(day, "D")
    rows = rows[rows.start < rows.time].merge(daily, on=["zip", "date"])
    return rows.sort_values(["id", "time"], ignore_index=True)  # a merge's order varies by version


def fit(table, covariates=("age", "female", "rare"), **options):
    defaults = {"time": "time", "event": "event", "penalty": "none"}
    return DacCox(covariates=covariates, **defaults | options).fit(table)


def assert_same_fit(got, want, tolerance=1e-8):
    """The information is taken one small step before the estimate, so errors agree less closely."""
    got, want = got.summary(), want.summary()
    assert list(got.index) == list(want.index)
    np.testing.assert_allclose(got.coef, want.coef, rtol=0, atol=tolerance)
    np.testing.assert_allclose(got.se, want.se, rtol=1e-5)


def quadratic(model):
    """The estimate and the information of a fit with no penalty."""
    return model.summary().coef.to_numpy(), np.linalg.inv(model.covariance())


def knots(model):
    """The λ, the coefficients and the loss at each knot of an adaptive LASSO's path."""
    path = model.path()
    coefs = path.pivot(index="knot", columns="term", values="coef")
    coefs = coefs.reindex(columns=model.summary().index).fillna(0).to_numpy()
    at = path.groupby("knot").first()
    return at["lambda"].to_numpy(), coefs, (at.bic - np.log(model.n_events) * at.df).to_numpy()


def slow_stats(
    x, beta, stop, event, start=None, stratum=None, weight=None, offset=None, efron=True
):
    """The log partial likelihood, score and information, one event at a time."""
    n, p = x.shape
    start = np.full(n, -np.inf) if start is None else start
    stratum = np.zeros(n) if stratum is None else stratum
    weight = np.ones(n) if weight is None else weight
    eta = x @ beta + (0 if offset is None else offset)
    loglik, score, information = 0.0, np.zeros(p), np.zeros((p, p))
    for group, time in set(zip(stratum[event], stop[event], strict=True)):
        at_risk = (stratum == group) & (start < time) & (stop >= time)
        dying = (event & (stop == time))[at_risk]
        z, w, top = x[at_risk], weight[at_risk], eta[at_risk].max()
        loglik += w[dying] @ eta[at_risk][dying]
        score += w[dying] @ z[dying]
        for k in range(dying.sum()):
            risk = w * np.exp(eta[at_risk] - top) * (1 - efron * dying * k / dying.sum())
            mean = risk @ z / risk.sum()
            loglik -= w[dying].mean() * (np.log(risk.sum()) + top)
            score -= w[dying].mean() * mean
            information += w[dying].mean() * (z - mean).T * (risk / risk.sum()) @ (z - mean)
    return loglik, score, information


def coxph(frame, formula, more=""):
    control = "control = coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 60)"
    return in_r(
        f"f <- coxph({formula}, data = d, {control}{more and ', ' + more});"
        "list(coef = coef(f), se = sqrt(diag(vcov(f))), loglik = f$loglik[2])",
        d=frame,
    )


def assert_equals_r(model, answer, tolerance=1e-7):
    np.testing.assert_allclose(model.summary().coef, answer["coef"], rtol=0, atol=tolerance)
    np.testing.assert_allclose(model.summary().se, answer["se"], rtol=1e-5)
    np.testing.assert_allclose(model.loglik, answer["loglik"][0], rtol=1e-9)


def on_engines(*local, spark):
    """Values of a parameter and of `engine`: each on the local engine, and one on Spark too."""
    return [
        *((case, "local") for case in local),
        pytest.param(spark, "spark", marks=pytest.mark.spark),
    ]
