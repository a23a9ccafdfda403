"""A true model must look calibrated, whatever the design, and a false one must not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import fit, in_r, patients

from spark_daccox import DacCoxWarning

DAYS, FIRST_DATE = 20, np.datetime64("2015-01-01")
FEATURES = ["strata", "weights", "late", "varying", "gaps", "daily", "robust", "whole_times"]
SEEDS = range(12)


def drawn(seed, n=4000):
    """A random set of features, with a cohort that follows the model and the options to fit it."""
    rng = np.random.default_rng(seed)
    has = {name for name in FEATURES if rng.random() < 0.5}
    who, day = np.divmod(np.arange(n * DAYS), DAYS)
    x, site, area = rng.normal(size=n), rng.integers(3, size=n), rng.integers(40, size=n)
    pm, is_known = rng.normal(size=(40, DAYS + 1)), rng.random((40, DAYS + 1)) < 0.75
    is_known[:20] = True
    dose = rng.normal(day // 5 * 0.4) * ("varying" in has)
    # A whole time k + 1 ends the span (k, k + 1], and has the exposure of day k + 1.
    exposure = pm[area[who], day + ("whole_times" in has)] * ("daily" in has)
    eta = 0.6 * x[who] + 0.5 * dose + 0.3 * exposure + 0.5 * site[who] * ("strata" in has)
    wait = rng.exponential(50 * np.exp(-eta))
    rows = pd.DataFrame({"id": who, "x": x[who], "site": site[who], "area": area[who]}).assign(
        dose=dose,
        start=day,
        time=day + (1 if "whole_times" in has else np.minimum(wait, 1)),
        event=(wait < 1) * 1,
    )
    entry = rng.integers(12, size=n) * ("late" in has)
    leaves = np.where(site == 0, 12, DAYS) if "strata" in has else rng.integers(13, 40, n)
    rows = rows[(day >= entry[who]) & (day < leaves[who])]
    rows = rows[rows.groupby("id").event.cumsum() == rows.event]
    options = {"covariates": ["x", *["dose"] * ("varying" in has)]}
    if "gaps" in has:
        rows = rows[rng.random(len(rows)) < 0.7]
    if has & {"gaps", "varying"}:
        options |= {"start": "start", "id": "id"}
    else:
        rows = rows.assign(start=entry[rows.id]).groupby("id").tail(1)
        options |= {"start": "start"} if "late" in has else {}
    if "weights" in has:  # sampling weights, larger for those without an event
        is_case = rows.groupby("id").event.transform("max") == 1
        rows = rows.assign(w=np.where(is_case, 1, 2.5))[is_case | (rows.id % 5 < 2)]
        options |= {"weights": "w", "id": "id"}
    if "robust" in has:
        options |= {"cluster": "area"}
    if "strata" in has:
        options |= {"strata": "site"}
    if "daily" in has:
        key, date = np.nonzero(is_known)
        daily = pd.DataFrame({"area": key, "date": FIRST_DATE + date, "pm": pm[key, date]})
        rows = rows.assign(index=FIRST_DATE)
        options |= {"daily": daily, "daily_key": "area", "daily_date": "date"}
        options |= {"index_date": "index", "daily_covariates": "pm"}
    return rows, options


def z_scores(table):
    """Observed less predicted, on the scale on which the intervals are symmetric."""
    scaled = np.log(-np.log1p(-table[["predicted", "observed", "lower", "upper"]]))
    return (scaled.observed - scaled.predicted) / (scaled.upper - scaled.lower) * 2 * 1.96


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_true_model_looks_calibrated_and_explains_what_is_empty(seed):
    rows, options = drawn(seed)
    model = fit(rows, **options)
    z = z_scores(model.evaluate(rows, 15).calibration).dropna()
    assert len(z) >= 8
    assert np.abs(z).max() < 4
    assert abs(z.sum()) < 3 * np.sqrt(len(z))

    rows = rows.assign(x=rows.x.mask(rows.id % 97 == 0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        got = model.predict(rows, 15)
    found = (
        re.search(r"empty.* ([\d,]+) of [\d,]+ rows|that ([\d,]+) of", str(w.message))
        for w in caught
    )
    counts = [int((m[1] or m[2]).replace(",", "")) for m in found if m]
    is_empty = got[["linear_predictor", "survival_15"]].isna().any(axis=1)
    # Only a missing first day's exposure can come on top of another reason.
    assert sum(counts) >= is_empty.sum() >= max(counts)
    assert "daily" in options or sum(counts) == is_empty.sum()


def test_a_false_model_does_not_look_calibrated():
    rows, options = drawn(0)
    z = z_scores(fit(rows, **options).evaluate(rows.assign(x=rows.x + 1), 15).calibration)
    assert z.mean() < -3


def test_spark_agrees(spark):
    rows, options = drawn(29, 600)
    assert {"strata", "id", "daily", "cluster"} <= set(options)
    model = fit(rows, **options)
    got, want = (model.evaluate(rows, 15, engine=e).calibration for e in ("spark", "local"))
    assert_allclose(got, want, rtol=1e-8)


def test_predicted_risk_is_over_the_time_at_risk(sharing):
    # One group, so the mean hazard of those at risk is the baseline's, from the tenth entry.
    frame = patients(900).assign(
        start=lambda d: d.time * d.id / 1000 + 1, time=lambda d: d.time + 1
    )
    model = fit(frame, ["noise"], start="start", penalty="adaptive-lasso")
    new = frame.query("start > 4")
    got = model.evaluate(new, 20).calibration
    begin = np.sort(new.start)[9]
    want = model.predict(pd.DataFrame({"start": [begin]}), 20).survival_20
    assert_allclose(got.predicted, 1 - want, rtol=1e-9)
    deaths = new.query("event == 1 and @begin < time <= 20").time
    at_risk = [((new.start < time) & (new.time >= time)).sum() for time in deaths]
    assert_allclose(got.observed, 1 - np.prod(1 - 1 / np.array(at_risk)), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"robust": True}, {"start": "start"}])
def test_thinning_leaves_the_observed_risk_exact(options, sharing, monkeypatch):
    frame = patients(1000).assign(start=lambda d: d.time * (d.id % 4 == 0) / 2)
    model = fit(frame, **options)
    want = model.evaluate(frame, 12).calibration
    monkeypatch.setattr("spark_daccox.limits.BASELINE_POINTS", 10)
    assert_allclose(model.evaluate(frame, 12).calibration, want, rtol=1e-10)
    monkeypatch.setattr("spark_daccox.limits.LIFE_TABLE_CELLS", 500)
    got = model.evaluate(frame, 12).calibration
    assert_allclose(got.observed, want.observed, rtol=1e-10)
    assert_allclose(got, want, atol=0.01)


def test_the_expected_risk_survives_a_predictor_that_drifts_far():
    """A trend that everyone shares moves the baseline, and no risk."""
    frame = patients(600, days=20)
    rows = frame.loc[frame.index.repeat(frame.time.astype(int))]
    day = rows.groupby("id").cumcount()
    rows = rows.assign(start=day, time=day + 1, event=rows.event * (rows.time == day + 1))
    got, want = (
        fit(table, ["age"], start="start", id="id", offset="o").evaluate(table, 15).calibration
        for table in (rows.assign(o=-3.0 * day), rows.assign(o=0.0))
    )
    assert_allclose(*(t.predicted @ t.n for t in (got, want)), rtol=0.05)


@pytest.mark.parametrize("cluster", ["id", "family"])
def test_intervals_are_robust_if_the_model_s_errors_are(sharing, cluster):
    frame = patients(900, days=30).assign(w=lambda d: d.w + 0.5, family=lambda d: d.id % 60)
    options = {"weights": "w", "cluster": None if cluster == "id" else cluster}
    model = fit(frame, ["female"], **options, inference="textbook")
    answer = in_r(
        "s <- sapply(1:0, function(g) unlist(summary(survfit(Surv(time, event) ~ 1,"
        f"d[d$female == g, ], weights = w, cluster = {cluster}, robust = TRUE), times = 20)"
        "[c('surv', 'std.err')])); list(survival = s[1, ], se = s[2, ])",
        d=frame,
    )
    got, hazard = model.evaluate(frame, 20).calibration, -np.log(answer["survival"])
    spread = np.exp(1.959964 * answer["se"] / answer["survival"] / hazard)
    assert_allclose(got.upper, 1 - np.exp(-hazard * spread), rtol=1e-6)
    corrected = fit(frame, ["female"], **options).evaluate(frame, 20).calibration
    assert ((corrected.upper > got.upper + 1e-9) == (cluster == "family")).all()


def test_a_time_before_every_entry_has_no_calibration():
    frame = patients().assign(start=50, time=lambda d: d.time + 50)
    with pytest.warns(DacCoxWarning, match="no calibration at time 40"):
        got = fit(frame, start="start").evaluate(frame, [40, 60]).calibration
    assert set(got.time) == {60}
