"""Time scales, effects over time, the concordance's interval, and competing calibration."""

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose
from risk.causes import AS_FACTOR, CAUSES, TIGHT, cohort, competing, fine_gray, with_deaths
from truth import fit, intervals, patients

from spark_daccox import DataError, survival_curves

ROWS = {"start": "start", "id": "id"}
ON_ROWS = "Surv(start, time, event) ~ age + dose + strata(site)"


@pytest.mark.slow
@pytest.mark.parametrize("days", [None, 12])
def test_each_time_scale_equals_cox_zph(days, sharing):
    frame, scales = intervals(days=days), ("rank", "log", "identity")
    want = in_r(
        f"f <- coxph({ON_ROWS}, d, {TIGHT}); sapply(c{scales},"
        "function(g) cox.zph(f, g)$table[, 1], simplify = FALSE)",
        d=frame,
    )
    model = fit(frame, ["age", "dose"], strata="site", **ROWS)
    for scale in scales:
        assert_allclose(
            model.evaluate(frame, transform=scale).ph_test.chisq, want[scale], rtol=1e-4
        )


def test_the_log_of_time_zero_is_refused():
    frame = patients(days=12).assign(time=lambda d: d.time - 1)
    with pytest.raises(DataError, match='transform="log" needs positive times'):
        fit(frame).evaluate(frame, transform="log")


@pytest.mark.slow
@pytest.mark.parametrize("days", [None, 12])
def test_effects_over_time_are_the_means_of_rs_scaled_residuals(days, sharing):
    frame = intervals(days=days)
    want = in_r(
        f"r <- residuals(coxph({ON_ROWS}, d, {TIGHT}), 'scaledsch');"
        "list(time = as.numeric(rownames(r)), age = r[, 1], dose = r[, 2])",
        d=frame,
    )
    got = fit(frame, ["age", "dose"], strata="site", **ROWS).evaluate(frame).over_time
    assert len(got) >= 8
    for span in got.itertuples():
        inside = (want["time"] > span.after + 1e-9) & (want["time"] <= span.until + 1e-9)
        assert inside.sum() >= 11
        assert_allclose(span.coef, want[span.term][inside].mean(), atol=1e-5)


def test_an_effect_that_fades_shows_in_its_plot():
    frame = patients(3000)
    frame["time"] = np.where(frame.female & (frame.time < 6), frame.time / 4, frame.time)
    judged = fit(frame).evaluate(frame)
    first = judged.over_time.query("term == 'female'").iloc[0]
    assert first.lower > first.constant
    assert [axes.get_title("left") for axes in judged.plot_over_time().axes] == [
        "age",
        "female",
        "rare",
    ]
    with pytest.raises(DataError, match="Did you mean 'female'"):
        judged.plot_over_time(terms=["femal"])


@pytest.mark.parametrize("days", [None, 12])
@pytest.mark.parametrize(
    ("options", "more"),
    [({}, "cluster = id"), ({"cluster": "area", "weights": "w"}, "cluster = area, weights = w")],
)
def test_the_concordances_error_equals_rs(days, options, more):
    frame = intervals(days=days).assign(area=lambda d: d.id % 25)
    model = fit(frame, ["age", "dose"], strata="site", **ROWS, **options)
    frame["score"] = model.predict(frame).linear_predictor.round(6)
    want = in_r(
        "f <- concordance(Surv(start, time, event) ~ score + strata(site), d, reverse = TRUE,"
        f"{more}); list(value = f$concordance, se = sqrt(f$var))",
        d=frame,
    )
    judged = model.evaluate(frame.drop(columns="score"))
    limits = want["value"] + np.array([-1.959964, 1.959964]) * want["se"]
    assert_allclose(judged.concordance_interval, limits, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"strata": "site", "id": "id"}])
def test_the_concordances_error_from_subsets_is_close(options, monkeypatch):
    frame = patients(8000, days=30)
    model = fit(frame, **options)
    want = model.evaluate(frame).metrics["concordance_se"]
    monkeypatch.setattr("spark_daccox.limits.SUBSET_SUBJECTS", 1000)
    monkeypatch.setattr("spark_daccox.limits.SMALLEST_PIECE", 100)
    got = model.evaluate(frame).metrics["concordance_se"]
    assert 0 < abs(got / want - 1) < 0.05


def test_counted_rows_give_the_concordance_of_the_people():
    frame = patients(days=12)
    repeated = frame.loc[frame.index.repeat(frame.w)]
    got = fit(frame, weights="w", robust=False, ties="breslow").evaluate(frame)
    want = fit(repeated, ties="breslow").evaluate(repeated)
    assert_allclose(got.concordance_interval, want.concordance_interval)


@pytest.mark.parametrize("make", [competing, fine_gray])
@pytest.mark.parametrize("options", [{}, {"cluster": "area"}])
def test_calibration_sets_the_incidence_beside_aalen_johansen(make, options):
    frame = cohort(1000, days=20).assign(area=lambda d: d.id % 40)
    model = make(frame, ["age", "noise"], **options)
    got, risk = model.evaluate(frame, 8).calibration, model.predict(frame, 8).incidence_8
    frame["decile"] = (risk.rank(method="first") - 1) // 100
    frame.loc[frame.time > 8, ["time", "outcome"]] = 8, "censored"  # clusters' leverage is up to 8
    want = survival_curves(frame, time="time", by="decile", **CAUSES, **options).at(8)
    assert_allclose(got.predicted, risk.groupby(frame.decile).mean(), atol=1e-7)
    assert_allclose(got[["observed", "lower", "upper"]], want[["risk", "lower", "upper"]])


@pytest.mark.slow
def test_calibration_along_rows_is_on_the_scale_of_the_incidence():
    frame = with_deaths(intervals(2500))
    got = competing(frame, ["age", "dose"], **ROWS).evaluate(frame, 15).calibration
    assert abs(got.predicted.mean() - got.observed.mean()) < 0.005
    assert ((got.lower < got.predicted) & (got.predicted < got.upper)).sum() >= 8


def test_terms_that_only_the_competing_events_chose_are_not_tested():
    frame = patients(1500).rename(columns={"noise": "omen"})
    death = np.random.default_rng(1).exponential(40 * np.exp(-frame.omen))
    other = np.where(frame.pop("event"), "readmission", "censored")
    frame["outcome"] = np.where(death < frame.time, "death", other)
    frame["time"] = np.minimum(death, frame.time)
    model = competing(frame, ["female", "rare", "omen"], penalty="adaptive-lasso")
    assert model.competing_summary().selected.omen
    assert not model.summary().selected.omen
    alone = competing(frame, ["female", "rare", "omen"], penalty="adaptive-lasso", competing=())
    got, want = (each.evaluate(frame) for each in (model, alone))
    assert got.ph_test.term.tolist() == want.ph_test.term.tolist()
    assert_allclose(got.ph_test.chisq, want.ph_test.chisq, rtol=1e-5)
    assert got.concordance == pytest.approx(want.concordance)


def test_fine_and_grays_effects_over_time_are_those_of_finegray_rows(sharing):
    frame = cohort(days=20)
    want = in_r(
        f"{AS_FACTOR} rows <- finegray(Surv(time, state) ~ ., d, etype = 'readmission');"
        f"f <- coxph(Surv(fgstart, fgstop, fgstatus) ~ age + female, rows, weights = fgwt, {TIGHT},"
        "robust = FALSE); r <- residuals(f, 'scaledsch');"
        "list(time = as.numeric(rownames(r)), female = r[, 2])",
        d=frame,
    )
    got = fine_gray(frame, ["age", "female"]).evaluate(frame).over_time.query("term == 'female'")
    means = [
        want["female"][(want["time"] > s.after) & (want["time"] <= s.until)].mean()
        for s in got.itertuples()
    ]
    assert_allclose(got.coef, means, atol=1e-5)


def by_pairs(frame, risk, time, weight, cluster):
    """Those who die first are followed for ever. The error is from each cluster's influence."""
    stop = np.where(frame.outcome == "death", np.inf, frame.time)
    event = (frame.outcome == "readmission").to_numpy() & (stop <= time)
    outlives = (stop > stop[:, None]) | ((stop == stop[:, None]) & ~event)
    pairs = outlives * event[:, None] * np.outer(weight, weight)
    risk = np.round(np.asarray(risk), 8)
    agrees = (1 + np.sign(risk[:, None] - risk)) / 2
    value = (pairs * agrees).sum() / pairs.sum()
    excess = pairs * (agrees - value) / pairs.sum()
    return value, np.linalg.norm(np.bincount(cluster, excess.sum(0) + excess.sum(1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "days"),
    [
        ({}, None),
        ({}, 12),
        ({"fine_gray": True, "strata": "site"}, 12),
        ({"strata": "site", "weights": "w", "cluster": "area"}, None),
        ({"strata": "site", "competing": ()}, 12),
    ],
)
def test_the_concordance_of_the_predicted_risk_is_the_count_of_pairs(options, days, sharing):
    frame = cohort(days=days).assign(area=lambda d: d.id % 25)
    if is_plain := "competing" in options:
        frame["outcome"] = frame.outcome.replace("death", "censored")
    design = (frame.w, frame.area) if "weights" in options else (np.ones(len(frame)), frame.id)
    model = competing(frame, **options)
    judged = model.evaluate(frame, times=[4, 9])
    for time, got in zip([4, 9], judged.metrics["risk_concordance"], strict=True):
        risk = model.predict(frame, times=[time]).iloc[:, -1]
        value, se = by_pairs(frame, 1 - risk if is_plain else risk, time, *design)
        assert_allclose(got["concordance"], value, atol=1e-6)
        assert_allclose(got["concordance_se"], se, rtol=1e-4 if sharing == "points" else 0.2)


def test_rows_cut_into_intervals_have_the_same_concordance_of_risk():
    frame = cohort(days=12)
    early = frame.assign(start=0, time=frame.time.clip(upper=3))
    early.loc[frame.time > 3, "outcome"] = "censored"
    rows = pd.concat([early, frame[frame.time > 3].assign(start=3)])
    got = competing(rows, **ROWS).evaluate(rows, times=[9]).risk_concordance
    assert_allclose(got, competing(frame).evaluate(frame, times=[9]).risk_concordance)


def first_concordance(judged):
    return next(line for line in repr(judged).splitlines() if "oncordance" in line and ": " in line)


@pytest.mark.slow
def test_the_incidence_leads_where_it_ranks_against_the_hazard(tmp_path):
    """x raises the event's hazard a little and that of death a lot, so it lowers the incidence."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    ill, dead = rng.exponential(10 / np.exp([0.2 * x, 1.5 * x]))
    outcome = np.where(ill < dead, "readmission", "death")
    frame = pd.DataFrame({"x": x, "time": np.minimum(ill, dead), "outcome": outcome})
    model = competing(frame, "x")
    judged, risk = model.evaluate(frame, times=[15]), model.predict(frame, times=[15]).incidence_15
    cases = np.flatnonzero((ill < dead) & (ill <= 15))
    pairs = np.where(ill < dead, ill, np.inf) > ill[cases, None]
    order = np.sign(risk.to_numpy()[cases, None] - risk.to_numpy())
    want = (1 + order[pairs].mean()) / 2
    assert_allclose(judged.risk_concordance.concordance, want, atol=1e-5)
    judged.save(tmp_path / "judged")
    page = (tmp_path / "judged" / "report.html").read_text(encoding="utf-8")
    assert first_concordance(judged).startswith(
        f"Concordance of the predicted incidence by time 15: {want:.4f}"
    )
    assert f"Cause-specific concordance: {judged.concordance:.4f}" in repr(judged)
    assert page.index("predicted incidence by time 15") < page.index("Cause-specific concordance")


def test_a_concordance_says_when_it_is_within_strata():
    frame = patients()
    assert "Concordance within strata: " in repr(fit(frame, strata="site").evaluate(frame))
    assert first_concordance(fit(frame).evaluate(frame)).startswith("Concordance: ")
