"""Intervals and tests with few or uneven clusters, against the correction worked row by row."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from truth import fit, patients

from simulations import coverage, null_tests
from simulations.coverage import Areas
from spark_daccox import DacCoxModel, fit_many

REPORTED = ["hazard_ratio", "lower", "upper", "p_value"]
TERMS = ["x", "own", "noise0"]


def study(areas=Areas(12, 600, noise=1), seed=0):
    rng = np.random.default_rng(seed)
    frame = areas(rng)
    return frame.assign(own=rng.normal(size=len(frame)))


def by_hand(frame, terms, beta, cluster, weight=None):
    """The corrected covariance and each term's degrees of freedom, under Breslow's ties."""
    x, time, event = frame[terms].to_numpy(float), frame.time.to_numpy(), frame.event.to_numpy()
    w = np.ones(len(x)) if weight is None else frame[weight].to_numpy()
    score, expected_score, expected, information = 0 * x, 0 * x, 0 * w, 0
    for i in np.flatnonzero(event):
        part = w * np.exp(x @ beta) * (time >= time[i])
        part /= part.sum()
        apart = x - part @ x
        information += w[i] * (apart.T * part) @ apart
        score[i] += w[i] * apart[i]
        expected += w[i] * part
        expected_score += w[i] * part[:, None] * apart
    member = pd.get_dummies(frame[cluster] if cluster else frame.index).to_numpy(float).T
    member = member[member @ expected > 0]
    u, a, e = member @ (score - expected_score), member @ expected_score, member @ expected
    bread, share = np.linalg.inv(information), e / e.sum()
    covariance, between, leverages = 0, [], []
    for u_g, a_g, e_g, share_g in zip(u, a, e, share, strict=True):
        hat = np.outer(a_g, a_g) @ bread / e_g  # of rank one
        leverage = np.trace(hat)
        undone = np.eye(len(beta)) + hat * ((1 - leverage) ** -0.5 - 1) / leverage
        move = bread @ undone @ u_g
        covariance += np.outer(move, move) / (1 - share_g)
        between.append((bread @ a_g) ** 2 / e_g)
        leverages.append(leverage)
    parts = between + np.outer(share, np.maximum(bread.diagonal() - np.sum(between, axis=0), 0))
    parts *= 1 if cluster else (member @ (w * expected) / e)[:, None]
    return covariance, parts.sum(0) ** 2 / (parts.T**2 @ (1 / (1 - np.array(leverages))))


@pytest.mark.parametrize(("cluster", "weight"), [("area", None), ("area", "w"), (None, "w")])
def test_intervals_take_the_correction_and_t(cluster, weight):
    frame = study()
    model = fit(frame, TERMS, cluster=cluster, weights=weight, ties="breslow")
    got = model.summary()
    covariance, df = by_hand(frame, TERMS, got.coef.to_numpy(), cluster, weight)
    t = stats.t(np.maximum(df, 1), scale=np.sqrt(covariance.diagonal()))
    assert_allclose(np.log(got.upper) - got.coef, t.ppf(0.975), rtol=1e-4)
    assert_allclose(got.p_value, 2 * t.sf(got.coef.abs()), rtol=1e-3)
    assert_allclose(model.contrast({"x": 1}, {"x": 0})[REPORTED], got.loc[["x"], REPORTED])

    wald, nu = (
        got.coef @ np.linalg.solve(covariance, got.coef),
        min(np.maximum(df, 1).mean(), frame.area.nunique() - 3 if cluster else np.inf),
    )
    want = [wald, stats.f.sf(wald * nu / (3 * (nu + 2)), 3, nu)]
    assert_allclose(model.tests().loc["GLOBAL", ["chisq", "p_value"]], want, rtol=1e-3)


def test_the_textbook_has_r_s_sandwich_and_normal_quantiles():
    plain, corrected = (
        fit(study(), TERMS, cluster="area", inference=way).summary()
        for way in ("textbook", "corrected")
    )
    assert_allclose(np.log(plain.upper), plain.coef + 1.959964 * plain.se, rtol=1e-6)
    assert_allclose(corrected[["coef", "se"]], plain[["coef", "se"]])
    assert (corrected.upper > plain.upper).all()


@pytest.mark.parametrize("largest", [None, 0])
def test_no_split_moves_the_intervals(sharing, largest, monkeypatch):
    if largest is not None:  # so that the clusters' sums are shuffled
        monkeypatch.setattr("spark_daccox.limits.CLUSTER_TABLE_BYTES", largest)
    frame = study(Areas(12, 900, noise=1, harder=True))
    roles = {"cluster": "area", "strata": "site", "weights": "w", "risk_sets": "full"}
    got, want = (fit(frame, TERMS, subsets=k, **roles).summary()[REPORTED] for k in (3, 1))
    assert_allclose(got, want, rtol=1e-4)


def test_spark_and_a_saved_model_give_the_same(spark, tmp_path, no_figures):
    frame, roles = study(), {"cluster": "area", "subsets": 2, "risk_sets": "full"}
    fit(frame, TERMS, engine="spark", **roles).save(tmp_path / "model")
    models = DacCoxModel.load(tmp_path / "model"), fit(frame, TERMS, **roles)
    assert_allclose(*(model.summary()[REPORTED] for model in models), rtol=1e-5)
    assert_allclose(
        *(model.predict(frame[:3], 9, intervals=True).iloc[:, -3:] for model in models), rtol=1e-5
    )


@pytest.mark.slow
def test_many_rows_skip_it_only_where_it_changes_nothing(monkeypatch):
    frame = patients(30_000, days=30).assign(few=lambda d: (d.id % 1500 == 0) * 1)

    def widths(terms):
        got = fit(frame, terms, robust=True).summary()
        return (np.log(got.upper) - got.coef) / (1.959964 * got.se)

    assert_allclose(widths(["age", "female"]), 1, rtol=1e-6)
    assert widths(["age", "few"])["few"] > 1.05
    frame["few"] = 1 - frame.few  # a rare reference is as rare
    assert widths(["age", "few"])["few"] > 1.05
    monkeypatch.setattr("spark_daccox.limits.MANY_ROWS", 10**9)
    assert_allclose(widths(["age", "female"]), 1, rtol=0.005)


def test_a_term_that_one_cluster_has_gets_no_interval_and_costs_the_others_none():
    frame = study(Areas(30, 1500)).assign(one=lambda d: (d.area == d.area.mode()[0]) * 1)
    model = fit(frame, ["own", "one"], cluster="area")
    got, want = model.summary(), fit(frame, "own", cluster="area").summary()
    assert got.loc["one", REPORTED[1:]].isna().all()
    assert np.isnan(model.tests().p_value["one"])
    assert "no interval or P value for 'one'" in " ".join(model.warnings)
    width = [np.log(each.upper / each.lower)["own"] for each in (got, want)]
    assert_allclose(*width, rtol=0.1)


def test_paired_clusters_have_the_variance_of_their_differences():
    """With two equal clusters a stratum, each residual is half of the pair's score."""
    frame = Areas(40, 8000, spread=0, paired=True)(np.random.default_rng(0))
    frame["x"] = frame.area % 2
    by_area, by_pair = (
        fit(frame, "x", strata="site", cluster=unit).summary().iloc[0] for unit in ("area", "site")
    )
    assert by_area.se < 0.75 * by_pair.se
    assert_allclose(
        np.log(by_area.upper / by_area.lower), np.log(by_pair.upper / by_pair.lower), 0.1
    )


def test_heterogeneity_between_two_subgroups_is_their_t_test():
    frame = study(Areas(24, 1500)).assign(coast=lambda d: d.area % 2)
    cox = coverage.DacCox(formula="Surv(time, event) ~ x", cluster="area", ties="breslow")
    parts = [rows for _, rows in frame.groupby("coast")]
    coef = [cox.fit(rows).summary().coef.to_numpy() for rows in parts]
    found = [by_hand(rows, ["x"], beta, "area") for rows, beta in zip(parts, coef, strict=True)]
    variance, df = np.array([[v.item(), d.item()] for v, d in found]).T
    t = abs(coef[0] - coef[1]) / np.sqrt(variance.sum())
    got = fit_many(frame, {"m": cox}, by="coast").heterogeneity().p_value
    assert_allclose(got, 2 * stats.t.sf(t, variance.sum() / (variance / df).sum()), rtol=1e-3)


@pytest.mark.slow
def test_a_few_runs_of_the_simulations(monkeypatch):
    without, covered = coverage.simulate("equal", 30)
    assert without == 0
    assert covered > 0.85
    title, areas = null_tests.DESIGNS["fifty"]
    monkeypatch.setitem(null_tests.DESIGNS, "fifty", (title, replace(areas, n=800)))
    assert null_tests.simulate("fifty", 5).mean() <= 0.2


@pytest.mark.parametrize(
    "more",
    [
        {"robust": True},
        {"weights": "sampling", "strata": "site", "ties": "breslow"},
        {"event": "cause", "event_value": 1, "competing": [2], "fine_gray": True},
    ],
)
def test_many_rows_get_the_same_correction_as_few(more, monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.SUBSET_SUBJECTS", 1000)
    frame = patients(2000, days=8).assign(
        few=lambda d: (d.id % 70 == 0) * 1,
        sampling=lambda d: d.w + 0.5,
        cause=lambda d: d.event * (1 + (d.id % 3 == 0)),
    )
    frame.loc[:9, ["time", "event", "cause"]] = 0  # in no risk set
    found = []
    for many in (10**9, 0):
        monkeypatch.setattr("spark_daccox.limits.MANY_ROWS", many)
        model = fit(frame, ["age", "few", "female", "race"], **more)
        risks = model.predict(frame[10:80], [2, 6], intervals=True).filter(regex="_upper")
        found.append(np.r_[model.summary().upper, model.tests().p_value, risks.to_numpy().ravel()])
    assert np.isfinite(found).all()
    assert_allclose(*found, rtol=1e-8)
