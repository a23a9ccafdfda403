"""Each way of fitting, beside R's coxph on the same data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import (
    DAILY,
    assert_equals_r,
    coxph,
    exploded,
    fit,
    in_r,
    intervals,
    patients,
    with_exposures,
)

TERMS = ["age", "female", "rare", "race"]
RIGHT = "Surv(time, event) ~ age + female + rare + race"
LATE = "Surv(start, time, event) ~ age + female + rare + dose + flare"
EXTRAS = {"strata": "site", "weights": "w", "robust": False, "offset": "o"}


@pytest.mark.oldest
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_one_subset_is_the_ordinary_fit(ties):
    frame = patients(days=10)
    answer = coxph(frame, f"{RIGHT} + strata(site) + offset(o)", f"weights = w, ties = '{ties}'")
    assert_equals_r(fit(frame, TERMS, ties=ties, **EXTRAS), answer)


def test_converged_subsets_are_the_fit_stratified_by_subset():
    frame = patients(900).assign(part=lambda d: d.id % 4)
    assert_equals_r(
        fit(frame, TERMS, subset_column="part"), coxph(frame, f"{RIGHT} + strata(part)")
    )


@pytest.mark.parametrize("iterations", [1, 2])
def test_the_papers_updates(iterations):
    frame = patients(1500).assign(part=lambda d: np.array([10, 9, 100])[d.id % 3])
    answer = in_r(
        f"b <- coef(coxph({RIGHT}, d[d$part == 9, ], eps = 1e-11));"
        f"for (i in 1:{iterations}) {{"
        f"f <- coxph({RIGHT} + strata(part), d, init = b, iter.max = 0);"
        "b <- b + vcov(f) %*% colSums(residuals(f, 'score')) };"
        f"g <- coxph({RIGHT} + strata(part), d, init = b, iter.max = 0);"
        "list(coef = b, se = sqrt(diag(vcov(f))), loglik = g$loglik[2])",
        d=frame,
    )
    model = fit(frame, TERMS, subset_column="part", iterations=iterations)
    assert_equals_r(model, answer)
    assert not model.converged
    assert any("exceeded one standard error" in w for w in model.warnings) == (iterations == 1)


@pytest.mark.slow
@pytest.mark.parametrize("days", [None, 12])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_full_risk_sets_with_robust_errors(sharing, days, ties):
    frame = intervals(days=days).assign(w=lambda d: d.w / 1.7, ward=lambda d: d.id % 41)
    options = {"start": "start", "id": "id", "ties": ties, "weights": "w", "offset": "o"}
    terms, more = ["age", "female", "rare", "dose", "flare"], f"weights = w, ties = '{ties}'"
    for cluster, strata in (("id", []), ("ward", ["site"])):
        formula = f"{LATE} + offset(o) + cluster({cluster})" + " + strata(site)" * len(strata)
        named = {"cluster": cluster} if strata else {}
        model = fit(frame, terms, subsets=5, risk_sets="full", strata=strata, **options, **named)
        assert_equals_r(model, coxph(frame, formula, more))


@pytest.mark.slow
def test_full_risk_sets_mix_shared_strata_with_whole_ones(sharing):
    frame = patients(4000).assign(site=lambda d: np.where(d.id % 3, d.id % 3, 10 + d.id % 200))
    model = fit(frame, TERMS, subsets=7, risk_sets="full", **EXTRAS)
    assert_equals_r(model, coxph(frame, f"{RIGHT} + strata(site) + offset(o)", "weights = w"), 1e-6)


@pytest.mark.parametrize("room", [0, 1 << 20], ids=["shuffled", "in one table"])
def test_a_cluster_may_span_subsets(room, engine, monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.CLUSTER_TABLE_BYTES", room)
    frame = patients(900).assign(part=lambda d: d.id % 4, ward=lambda d: d.id % 37)
    model = fit(frame, TERMS, subset_column="part", cluster="ward", engine=engine)
    assert_equals_r(model, coxph(frame, f"{RIGHT} + strata(part) + cluster(ward)"))


@pytest.mark.parametrize(("days", "holes"), [(30, 0), (30, 0.1), (None, 0.1)])
def test_daily_exposures_are_the_exploded_rows(sharing, joining, days, holes):
    frame, daily = with_exposures(days=days, holes=holes)
    rows = exploded(frame, daily)
    formula = (
        "Surv(start, time, event) ~ age + female + rare + pm + temp + strata(site) + cluster(id)"
    )
    model = fit(
        frame, daily=daily, subsets=3, risk_sets="full", strata="site", robust=True, **DAILY
    )
    assert_equals_r(model, coxph(rows, formula))
    assert model.n_events == rows.event.sum()


def test_refit_is_the_ordinary_fit_of_the_selected_terms():
    frame = patients(1500)
    summary = fit(
        frame, ["age", "noise", "female", "rare"], penalty="adaptive-lasso", refit=True
    ).summary()
    assert list(summary.index[summary.selected]) == ["age", "female", "rare"]
    answer = coxph(frame, "Surv(time, event) ~ age + female + rare")
    assert_allclose(summary.coef[summary.selected], answer["coef"], atol=1e-8)
    assert_allclose(summary.se[summary.selected], answer["se"], rtol=1e-5)


def test_penalized_errors_come_from_the_selected_block():
    frame = patients(1500).assign(noise=lambda d: d.noise + d.age / 3, ward=lambda d: d.id % 50)
    answer = in_r(
        "f <- coxph(Surv(time, event) ~ age + female + rare + noise + cluster(ward), d);"
        "a <- solve(solve(f$naive.var)[1:3, 1:3]);"
        "b <- solve(solve(f$var)[1:3, 1:3]);"
        "list(plain = sqrt(diag(a)), robust = sqrt(diag(b)))",
        d=frame,
    )
    for kind, cluster in (("plain", None), ("robust", "ward")):
        model = fit(
            frame, ["age", "female", "rare", "noise"], penalty="adaptive-lasso", cluster=cluster
        )
        assert_allclose(model.summary().se, [*answer[kind], np.nan], rtol=1e-5)


def test_lifelines_agrees():
    lifelines = pytest.importorskip("lifelines")
    frame = patients(days=15)
    columns = ["age", "female", "rare", "time", "event"]
    theirs = lifelines.CoxPHFitter().fit(frame[columns], "time", "event").summary
    ours = fit(frame).summary()
    assert_allclose(ours.coef, theirs["coef"], atol=1e-4)
    assert_allclose(ours.lower, theirs["exp(coef) lower 95%"], rtol=1e-4)
    assert_allclose(ours.p_value, theirs["p"], rtol=1e-2)
