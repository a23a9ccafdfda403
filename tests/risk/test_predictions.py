"""Intervals, conditional survival, residuals and incidence, against R and slow definitions."""

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose
from risk.causes import AS_FACTOR, TIGHT, cohort, competing, fine_gray, with_deaths
from truth import DAILY, assert_same_fit, exploded, fit, intervals, patients, with_exposures

from spark_daccox import DacCoxModel, DacCoxWarning, DataError

FULL = {"risk_sets": "full", "subsets": 3}
TERMS = "age + female + rare"
LIMITS = ["", "_lower", "_upper"]


def limits(table, name):
    return table[[name + suffix for suffix in LIMITS]].to_numpy()


def survfit(frame, formula, more="", new="d[1:6, ]", how="", time=8):
    want = in_r(
        f"f <- coxph({formula}, d, {TIGHT} {more}); new <- {new};"
        f"s <- summary(survfit(f, new, conf.type = 'log-log' {how}), times = {time});"
        "list(survival = s$surv, lower = s$lower, upper = s$upper)",
        d=frame,
    )
    return np.column_stack(list(want.values()))


@pytest.mark.parametrize("days", [None, 12])
@pytest.mark.parametrize(
    ("options", "formula", "more"),
    [
        ({"subsets": 1}, "", ""),
        ({"strata": "site", **FULL}, "+ strata(site)", ""),
        (
            {"weights": "w", "robust": False, "ties": "breslow", **FULL},
            "",
            ", weights = w, ties = 'breslow'",
        ),
    ],
)
def test_intervals_equal_survfit(days, options, formula, more, sharing, request):
    """The risk sets' means are kept only for groups of events, which costs a little accuracy."""
    frame, is_shared = patients(900, days=days), "points" in request.node.name
    got = fit(frame, **options).predict(frame[:6], 8, intervals=True)
    want = survfit(frame, f"Surv(time, event) ~ {TERMS} {formula}", more)
    assert_allclose(got.survival_8, want[:, 0], atol=1e-7)
    # Where the times do not all fit in a pass, the means also lack Efron's correction.
    assert_allclose(limits(got, "survival_8"), want, atol=2e-4 if is_shared else 1e-3)


def test_random_subsets_give_nearly_the_same_intervals(sharing):
    frame = patients(3000, days=20)
    got, want = (
        limits(fit(frame, **options).predict(frame[:20], 8, intervals=True), "survival_8")
        for options in ({"subsets": 3}, FULL)
    )
    assert_allclose(np.ptp(got, axis=1), np.ptp(want, axis=1), rtol=0.02)


def test_survival_given_survival_so_far_equals_survfit():
    frame = patients(900, days=20)
    got = fit(frame).predict(frame[:6], 8, intervals=True, given=3)
    want = survfit(frame, f"Surv(time, event) ~ {TERMS}", how=", start.time = 3.5")
    assert_allclose(limits(got, "survival_8"), want, atol=1e-5)


def by_the_delta_method(model, frame, path, time):
    """One subject's survival and limits, an event at a time."""
    summary, hazard, variance, slope = model.summary(), 0.0, 0.0, 0.0
    x, beta = frame[summary.index].to_numpy(), summary.coef.to_numpy()
    for t in frame.time[(frame.event == 1) & (frame.time <= time)]:
        risk = np.exp(x @ beta) * ((frame.start < t) & (frame.time >= t)).to_numpy()
        (own,) = path.loc[(path.start < t) & (path.time >= t), summary.index].to_numpy()
        step = np.exp(own @ beta) / risk.sum()
        hazard, variance = hazard + step, variance + step**2
        slope = slope + step * (own - risk @ x / risk.sum())
    se = np.sqrt(variance + slope @ model.covariance().to_numpy() @ slope)
    return np.exp(-hazard * np.exp(np.array([0, 1.959964, -1.959964]) * se / hazard))


@pytest.mark.slow
def test_intervals_along_a_subjects_rows(sharing):
    """R's limits differ here: it does not carry the slope in β from one row to the next."""
    frame = intervals(400)
    whole = frame.groupby("id").filter(lambda d: d.start.min() == 0 and d.time.max() > 8)
    new = whole[whole.id.isin(whole.id.unique()[:2])]
    model = fit(frame, ["age", "dose"], start="start", id="id", **FULL)
    got = model.predict(new, 8, intervals=True).groupby("id").first()
    rows = f"d[d$id %in% c{tuple(new.id.unique().tolist())}, ]"
    want = survfit(frame, "Surv(start, time, event) ~ age + dose", new=rows, how=", id = id")
    assert_allclose(got.survival_8, want[:, 0], atol=1e-7)
    want = [by_the_delta_method(model, frame, path, 8) for _, path in new.groupby("id")]
    assert_allclose(limits(got, "survival_8"), want, atol=2e-4)


def test_periods_give_what_split_rows_give():
    frame = cohort(900, days=20)
    early = frame.assign(start=0.0, time=frame.time.clip(upper=5), late=0)
    early["outcome"] = frame.outcome.where(frame.time <= 5, "censored")
    split = pd.concat([early, frame[frame.time > 5].assign(start=5.0, late=1)])
    split = split.assign(a=split.age * (1 - split.late), b=split.age * split.late)
    new = frame[frame.time > 12][:5]
    got = competing(frame, (), formula="female + age:period(5)").predict(new, 12, intervals=True)
    model = competing(split, ["female", "a", "b"], start="start", id="id")
    want = model.predict(split[split.id.isin(new.id)], 12, intervals=True).groupby("id").first()
    for name in ("survival_12", "incidence_12"):
        assert_allclose(limits(got, name), limits(want, name), atol=1e-5)


@pytest.mark.slow
def test_daily_exposures_give_what_a_row_a_day_gives(joining):
    frame, daily = with_exposures(600)
    frame = with_deaths(frame)
    rows = exploded(frame.assign(event=1), daily)
    rows["outcome"] = rows.outcome.where(rows.event == 1, "censored")
    by_day = competing(frame, ["age"], daily=daily, **DAILY)
    by_row = competing(rows, ["age", "pm", "temp"], start="start", id="id")
    assert_allclose(by_day.competing_summary().coef, by_row.competing_summary().coef, atol=1e-7)
    new = frame[frame.time > 12][:5]
    got = by_day.predict(new, 12, intervals=True, residuals=True)
    want = by_row.predict(rows[rows.id.isin(new.id)], 12, intervals=True, residuals=True)
    for name in ("survival_12", "incidence_12"):
        assert_allclose(limits(got, name), limits(want.groupby("id").first(), name), atol=1e-6)
    assert_allclose(got.martingale, want.groupby("id").martingale.sum(), atol=1e-6)

    judged = [model.evaluate(t, [12]).calibration for model, t in ((by_day, frame), (by_row, rows))]
    assert len(judged[0]) == 10
    assert_allclose(*(t.predicted @ t.n / 600 for t in judged), atol=2e-3)
    assert_allclose(*(t.observed @ t.n / 600 for t in judged), atol=2e-3)


def test_intervals_follow_a_subject_along_both_its_rows_and_its_days(joining):
    frame, daily = with_exposures(300)
    frame = with_deaths(frame)
    early = frame.assign(start=0, time=frame.time.clip(upper=5))
    early["outcome"] = frame.outcome.where(frame.time <= 5, "censored")
    split = pd.concat([early, frame[frame.time > 5].assign(start=5)])
    new = frame[frame.time > 12][:5]
    want = competing(frame, ["age"], daily=daily, **DAILY).predict(new, 12, intervals=True)
    model = competing(split, ["age"], daily=daily, start="start", id="id", **DAILY)
    got = model.predict(split[split.id.isin(new.id)], 12, intervals=True).groupby("id").first()
    for name in ("survival_12", "incidence_12"):
        assert_allclose(limits(got, name), limits(want, name), atol=1e-6)


@pytest.mark.parametrize("days", [None, 12])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_residuals_equal_rs(days, ties):
    frame = intervals(150, days=days)
    want = in_r(
        "f <- coxph(Surv(start, time, event) ~ age + dose + strata(site) + offset(o), d,"
        f"weights = w, ties = '{ties}', {TIGHT});"
        "list(martingale = residuals(f), deviance = residuals(f, 'deviance'))",
        d=frame,
    )
    roles = {
        "start": "start",
        "id": "id",
        "strata": "site",
        "offset": "o",
        "weights": "w",
        "robust": False,
    }
    got = fit(frame, ["age", "dose"], ties=ties, **roles).predict(frame, 5, residuals=True)
    for name, values in want.items():
        assert_allclose(got[name], values, atol=1e-6)


def test_a_row_with_no_residual_is_counted():
    frame = patients()
    new = frame[:4].assign(time=[1, 99, np.nan, 2])
    with pytest.warns(DacCoxWarning, match="Residuals are empty for 2 of 4 rows"):
        got = fit(frame).predict(new, residuals=True)
    assert got.martingale.isna().tolist() == [False, True, True, False]
    assert got.linear_predictor.notna().all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"subsets": 3}, FULL, {"strata": "site", **FULL}])
def test_each_cause_has_the_fit_that_it_would_have_alone(options, sharing):
    frame = with_deaths(intervals(400))
    options = {"start": "start", "id": "id", "cluster": "noise", **options}
    both = competing(frame, **options)
    assert_same_fit(both, competing(frame, competing=(), **options))
    alone = competing(frame, event_value="death", competing=(), **options).summary()
    assert_allclose(both.competing_summary()[["coef", "se"]], alone[["coef", "se"]], rtol=1e-5)


@pytest.mark.parametrize("days", [None, 12])
@pytest.mark.parametrize(
    ("options", "more"), [({}, ""), ({"weights": "w", "robust": False}, ", weights = w")]
)
def test_incidence_equals_the_multi_state_survfit(days, options, more):
    frame = cohort(600, days=days)
    want = in_r(
        f"{AS_FACTOR} f <- coxph(Surv(time, state) ~ {TERMS}, d, id = id, ties = 'breslow',"
        f"{TIGHT} {more}); p <- summary(survfit(f, d[1:6, ]), times = 11)$pstate;"
        "list(survival = p[1, , 1], incidence = p[1, , 2])",
        d=frame,
    )
    got = competing(frame, ties="breslow", **options, **FULL).predict(frame[:6], 11)
    assert_allclose(got.survival_11, want["survival"], atol=1e-7)
    assert_allclose(got.incidence_11, want["incidence"], atol=1e-6)


def test_taking_many_times_in_a_step_costs_little(monkeypatch):
    frame = cohort(4000)
    model, new = competing(frame, strata="site"), frame[:60].assign(age=np.linspace(20, 150, 60))
    got = model.predict(new, [3, 29], intervals=True)
    monkeypatch.setattr("spark_daccox.limits.INCIDENCE_STEPS", 4096)
    want = model.predict(new, [3, 29], intervals=True)
    for name in ("incidence_3", "incidence_29"):
        assert 0 < np.abs(got[name] - want[name]).max() < 1e-4
        assert_allclose(limits(got, name), limits(want, name), atol=5e-4)


@pytest.mark.parametrize("make", [competing, fine_gray])
def test_the_baseline_table_is_the_average_subjects_prediction(make):
    frame = cohort(days=12)
    model = make(frame)
    got = model.predict(frame[["age", "female", "rare"]].mean().to_frame().T, 8)
    want = model.baseline().set_index("time").loc[8]
    assert_allclose(got.incidence_8, want.incidence)
    assert ("survival_8" in got) == ("survival" in want) == (make is competing)
    assert model.plot_survival().axes[0].get_ylabel() == "Cumulative incidence"


def test_fine_and_grays_incidence_equals_survfit_on_finegray_rows(sharing):
    frame = cohort(days=20)
    want = in_r(
        f"{AS_FACTOR} rows <- finegray(Surv(time, state) ~ ., d, etype = 'readmission');"
        f"f <- coxph(Surv(fgstart, fgstop, fgstatus) ~ {TERMS}, rows, weights = fgwt, {TIGHT});"
        "list(risk = 1 - summary(survfit(f, d[1:6, ]), times = 8)$surv)",
        d=frame,
    )
    got = fine_gray(frame, **FULL).predict(frame[:6], 8)
    assert_allclose(got.incidence_8, want["risk"], atol=1e-7)


def jackknife_se(frame, estimate):
    """Leave out each cluster in turn."""
    left_out = np.array([estimate(frame[frame.area != area]) for area in frame.area.unique()])
    return np.sqrt((len(left_out) - 1) * left_out.var(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("make", [competing, fine_gray])
def test_robust_intervals_agree_with_leaving_out_each_cluster(make):
    rng = np.random.default_rng(1)
    frame = cohort(2000).assign(area=lambda d: d.id % 50, share=lambda d: 0.3 + 2.1 * d.female)
    frame["time"] = np.ceil(frame.time * rng.lognormal(0, 0.7, 50)[frame.area]).clip(upper=25)
    new, options = pd.DataFrame({"age": [60, 80], "female": [0, 1]}), {"weights": "share"}

    def log_log(table, **more):
        got = make(table, ["age", "female"], **options, **more).predict(new, 6, intervals=True)
        return np.log(-np.log(limits(got, "incidence_6")))

    want = jackknife_se(frame, lambda table: log_log(table)[:, 0])
    robust, ignoring = (
        np.ptp(log_log(frame, **more), axis=1) / 2 / 1.96 for more in ({"cluster": "area"}, {})
    )
    assert_allclose(robust, want, rtol=0.12)
    assert (ignoring < 0.8 * want).any()


def test_robust_intervals_depend_little_on_how_risk_sets_are_shared(sharing):
    """Ranges of time move the edges of the spans in which the 60 clusters' residuals are added."""
    frame = patients(1500).assign(area=lambda d: d.id % 60)
    got, want = (
        limits(
            fit(frame, cluster="area", **more).predict(frame[:5], 8, intervals=True), "survival_8"
        )
        for more in (FULL, {"subsets": 1})
    )
    assert_allclose(np.ptp(got, axis=1), np.ptp(want, axis=1), rtol=0.1)


def test_a_stratum_that_is_one_cluster_keeps_its_own_error():
    frame = patients(3000, days=20).assign(area=lambda d: d.id % 30)
    got, want = (
        fit(frame, strata="area", id="id", **more).predict(frame[:5], 8, intervals=True)
        for more in ({"cluster": "area"}, {})
    )
    assert_allclose(limits(got, "survival_8"), limits(want, "survival_8"), atol=0.01)


def test_a_risk_that_rests_on_an_infinite_coefficient_has_no_interval():
    frame = patients().assign(event=lambda d: d.event * (1 - d.rare))
    got = fit(frame).predict(frame[:2].assign(rare=[0, 1]), 8, intervals=True)
    assert got.survival_8_lower.isna().tolist() == [False, True]


def test_too_few_competing_events_leave_their_model_without_terms():
    rng = np.random.default_rng(0)
    frame = patients(600).join(pd.DataFrame(rng.normal(size=(600, 60))).add_prefix("x"))
    frame["outcome"] = np.where(frame.id <= 2, "death", np.where(frame.event, "readmission", "no"))
    model = competing(frame, ["x*"])
    assert "left without terms" in " ".join(model.warnings)
    got = model.predict(frame[:5], 8, intervals=True)
    assert (got.incidence_8_lower < got.incidence_8).all()
    assert_allclose(got.incidence_8, 1 - got.survival_8, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("hide", [False, True])
def test_a_saved_model_predicts_the_same(hide, tmp_path, no_figures):
    frame = cohort(900).assign(area=lambda d: d.id % 40)
    options = {"cluster": "area", "strata": "site", "hide_small_counts": hide}
    model = competing(frame, ["age", "female", "noise"], penalty="adaptive-lasso", **options)
    model.save(tmp_path / "model")
    want, got = (
        each.predict(frame[:9], 8, intervals=True, residuals=True)
        for each in (model, DacCoxModel.load(tmp_path / "model"))
    )
    pd.testing.assert_frame_equal(got, want)
    assert got.notna().all(axis=None)
    saved = pd.read_csv(tmp_path / "model" / "competing_coefficients.csv")
    assert_allclose(saved.coef, model.competing_summary().coef)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"robust": True}, {"strata": "race"}])
def test_no_patients_values_are_among_the_saved_means(options, tmp_path, sharing, no_figures):
    """The last to die is alone in the risk set, whose mean is then that patient's row."""
    frame = patients(300).assign(event=1, time=lambda d: d.time + d.id / 1e3)
    frame.loc[:1, "race"] = "two"
    fit(frame, ["noise", "o"], **options).save(tmp_path / "model")
    with np.load(tmp_path / "model" / "arrays.npz") as arrays:
        own = "full_" * ("robust" in options)
        means, starts = arrays[f"{own}errors_means"], arrays[f"{own}errors_starts"]
        sizes = np.diff(np.r_[starts, len(arrays["baseline_time"])])
    is_known = ~np.isnan(means).any(axis=1)
    assert (~is_known).sum() == ("strata" in options)
    means, sizes = means[is_known], sizes[is_known]
    gaps = np.abs(means[:, None] - frame[["noise", "o"]].to_numpy()).max(axis=2)
    assert gaps.min() > 1e-4
    assert sizes.min() >= 11


def test_spark_predicts_the_same(spark):
    frame = cohort(500).assign(area=lambda d: d.id % 40)
    table = spark.createDataFrame(frame)
    asked = {"times": 8, "intervals": True, "residuals": True, "given": 1}
    got = competing(table, id="id", cluster="area", subsets=2).predict(table, **asked).toPandas()
    want = competing(frame, id="id", cluster="area", subsets=2).predict(frame, **asked)
    assert_allclose(got.sort_values("id").iloc[:, -9:], want.iloc[:, -9:], atol=1e-6)


@pytest.mark.parametrize(
    ("make", "asked", "words"),
    [
        (competing, {"intervals": True}, "intervals=True needs times="),
        (competing, {"times": 5, "given": 7}, "none may come before given=7"),
        (fine_gray, {"times": 9, "given": 7}, "chance of no event of either kind"),
        (fine_gray, {"residuals": True}, "for cause-specific models"),
    ],
)
def test_what_cannot_be_known_is_refused(make, asked, words):
    with pytest.raises(DataError, match=words):
        make(cohort()).predict(cohort(), **asked)


@pytest.mark.parametrize("asked", [{"times": 5, "intervals": True}, {"residuals": True}])
def test_a_model_of_the_first_release_asks_to_be_fitted_again(asked, request):
    folder = request.config.rootpath / "tests" / "first_release"
    model = DacCoxModel.load(folder / "saved" / "factors")
    with pytest.raises(DataError, match="Fit it again"):
        model.predict(folder / "data" / "patients.csv", **asked)
