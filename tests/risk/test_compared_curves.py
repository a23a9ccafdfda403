"""Tests, medians and restricted means of curves, against R and against moving each weight."""

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose
from risk.causes import AS_FACTOR, CAUSES, cohort, with_deaths
from scipy import stats
from truth import intervals, patients

from spark_daccox import DacCoxWarning, DataError, survival_curves
from spark_daccox.cli import main

CUMINC = (
    "x <- cmprsk::cuminc(d$time, match(d$outcome, c('readmission', 'death'), 0), d$race)$Tests;"
    "list(test = x[1, c('stat', 'df', 'pv')])"
)
TEST = ["chisq", "df", "p_value"]
LATE = {"start": "start", "id": "id"}


def curves(table, **options):
    return survival_curves(table, **{"time": "time", "event": "event", "by": "race"} | options)


def numbers(test):
    return test[TEST].to_numpy(float)[0]


@pytest.mark.parametrize("days", [None, 6])
def test_the_log_rank_test_equals_survdiff(days):
    frame = patients(days=days)
    want = in_r("list(chisq = survdiff(Surv(time, event) ~ race, d)$chisq)", d=frame)["chisq"][0]
    assert_allclose(numbers(curves(frame).test()), [want, 2, stats.chi2.sf(want, 2)])


@pytest.mark.parametrize(("n", "days"), [(400, None), (400, 6), (40, None), (40, 10), (25, 4)])
def test_gray_s_test_equals_cmprsk(n, days):
    frame = cohort(n, days=days)
    assert_allclose(numbers(curves(frame, **CAUSES).test()), in_r(CUMINC, d=frame)["test"])


def test_with_late_entry_it_is_the_exact_score_test():
    frame = intervals(days=12)
    model = "coxph(Surv(start, time, event) ~ race, d, ties = 'exact', iter.max = 0)"
    frame = frame[frame.id < 40]
    want = in_r(f"list(chisq = {model}$score)", d=frame)
    assert_allclose(curves(frame, **LATE).test().chisq, want["chisq"])


@pytest.mark.parametrize("cluster", ["id", "area"])
def test_a_robust_test_is_coxph_s_robust_score_test(cluster):
    frame = intervals(days=12).assign(share=lambda d: d.w / 1.7, area=lambda d: d.id % 30)
    model = f"Surv(start, time, event) ~ race, d, share, cluster = {cluster}, ties = 'breslow'"
    want = in_r(f"list(chisq = coxph({model})$rscore)", d=frame)
    got = curves(frame, weights="share", cluster="area" if cluster == "area" else None, **LATE)
    assert_allclose(got.test().chisq, want["chisq"])


def test_counted_rows_act_as_repeated_rows():
    frame = cohort(days=10)
    got = curves(frame, weights="w", robust=False, **CAUSES)
    want = curves(frame.loc[frame.index.repeat(frame.w)], **CAUSES)
    pd.testing.assert_frame_equal(got.test(), want.test())
    pd.testing.assert_frame_equal(got.restricted_mean(7.5), want.restricted_mean(7.5))


@pytest.mark.parametrize("days", [None, 12])
def test_medians_and_means_equal_survfit(days):
    frame = intervals(days=days)
    want = in_r(
        "f <- survfit(Surv(start, time, event) ~ race, d, conf.type = 'log-log');"
        "x <- summary(f, rmean = 9.5)$table; q <- quantile(f, 0.5);"
        "list(mean = x[, 'rmean'], se = x[, 'se(rmean)'], median = q$quantile, lower = q$lower,"
        "upper = q$upper)",
        d=frame,
    )
    got = curves(frame, **LATE)
    means = got.restricted_mean(9.5)
    assert_allclose(means[["mean", "se"]].T, [want["mean"], want["se"]])
    reach = stats.norm.ppf(0.975) * np.hypot(want["se"][0], want["se"][1:])
    assert_allclose(means.difference_upper[1:], want["mean"][1:] - want["mean"][0] + reach)
    for name in ("median", "lower", "upper"):
        assert_allclose(got.median()[name], want[name], err_msg=name)


def test_with_competing_events_the_mean_is_the_time_lost():
    frame = cohort(days=12)
    table = "summary(survfit(Surv(time, state) ~ race, d), rmean = 9.5)$table"
    want = in_r(f"{AS_FACTOR} list(mean = {table}[4:6, 'rmean'])", d=frame)
    plain, robust = (curves(frame, robust=r, **CAUSES).restricted_mean(9.5) for r in (False, True))
    assert_allclose(plain["mean"], want["mean"])
    assert_allclose(plain.se, robust.se)  # they agree without weights or late entry


def test_four_patients_by_hand():
    # Survival is 1, 3/4, 1/2 and 1/4 on the days up to 4, and rests at a half from 2 to 3.
    got = curves(pd.DataFrame({"time": [1, 2, 3, 4], "event": [1, 1, 1, 0]}), by=())
    assert got.median()["median"].tolist() == [2.5]
    assert_allclose(got.restricted_mean([0.5, 3.5, 5])["mean"], [0.5, 2.375, np.nan])
    with pytest.raises(DataError, match="2 to 100 curves, not 1"):
        got.test()


def gray_scores(frame):
    """Each race's readmissions less those expected, from the definition."""
    race, weight = pd.get_dummies(frame.race).to_numpy(float).T, frame.share.to_numpy()
    start, stop, outcome = (frame[name].to_numpy() for name in ("start", "time", "outcome"))
    free, risk, score = np.ones(3), np.zeros(3), np.zeros(3)
    for time in np.unique(stop):
        at_risk = race @ (weight * (start < time) * (stop >= time))
        own, other = (
            race @ (weight * (stop == time) * (outcome == kind))
            for kind in ("readmission", "death")
        )
        size = at_risk * (1 - risk) / free
        score += own - own.sum() * size / size.sum()
        risk, free = risk + free * own / at_risk, free * (1 - (own + other) / at_risk)
    return score


@pytest.mark.slow
def test_robust_errors_are_those_of_moving_each_cluster_s_weight():
    frame = with_deaths(intervals(days=8)).assign(
        share=lambda d: d.w / 1.7, area=lambda d: d.id % 9
    )
    order = ["white", "black", "other"]
    frame["race"] = pd.Categorical(frame.race, order, ordered=True)
    options = {"weights": "share", **LATE, **CAUSES}

    def moved(area, step):
        table = frame.assign(share=frame.share * (1 + step * (frame.area == area)))
        means = curves(table, robust=False, **options).restricted_mean(5.5)
        return np.r_[means["mean"], means.difference[1:], gray_scores(table)[:2]]

    moves = np.array([moved(area, 1e-5) - moved(area, -1e-5) for area in range(9)]) / 2e-5
    got = curves(frame, cluster="area", inference="textbook", **options)
    means, score = got.restricted_mean(5.5), gray_scores(frame)[:2]
    assert means.race.tolist() == order
    reach = (means.difference_upper - means.difference)[1:] / stats.norm.ppf(0.975)
    assert_allclose(np.r_[means.se, reach], np.linalg.norm(moves[:, :5], axis=0), rtol=1e-6)
    meat = moves[:, 5:].T @ moves[:, 5:]
    assert_allclose(got.test().chisq, score @ np.linalg.solve(meat, score), rtol=1e-6)


def test_equal_clusters_give_the_t_interval_of_their_means():
    # With one time of events, the clusters have equal shares of those expected.
    events = np.array([3, 9, 4, 12, 7])
    died = (np.arange(20) < events[:, None]).ravel()
    frame = pd.DataFrame({"time": 3 - 2 * died, "event": died, "area": np.arange(100) // 20})
    got, risks = curves(frame, by=(), cluster="area"), events / 20
    want = stats.t.interval(0.95, 4, 3 - 2 * risks.mean(), 2 * stats.sem(risks))
    assert_allclose(got.restricted_mean(3)[["lower", "upper"]], [want])
    spread = np.exp(stats.t.ppf(0.975, 4) * stats.sem(risks) / (0.65 * -np.log(0.65)))
    assert_allclose(got.at(2)[["lower", "upper"]], [1 - 0.65 ** np.array([1 / spread, spread])])


def test_a_curve_that_one_cluster_holds_has_no_interval():
    frame = patients().assign(area=lambda d: (1 + d.id % 20) * (d.race != "other"))
    with pytest.warns(DacCoxWarning, match="In 1 of 3 curves, one cluster"):
        got = curves(frame, cluster="area")
    assert got.at(5).lower.isna().tolist() == [False, True, False]
    assert got.restricted_mean(5).difference_lower.isna().tolist() == [True, True, False]
    assert got.test().p_value.isna().all()


def test_many_clustered_curves_say_what_they_lack():
    frame = patients(2000).assign(area=lambda d: d.id % 31, ward=lambda d: d.id % 21)
    got = curves(frame, by="ward", cluster="area")
    with pytest.raises(DataError, match="robust test compares 2 to 20 curves, not 21"):
        got.test()
    with pytest.warns(DacCoxWarning, match="up to 20 curves"):
        means = got.restricted_mean(5)
    assert means.difference_lower.isna().all()
    assert means.lower.notna().all()


@pytest.mark.parametrize("options", [{}, {"cluster": "area", **LATE}])
def test_rounded_times_change_little(options, monkeypatch):
    frame = cohort(20_000).assign(start=lambda d: d.time * (d.id % 3 == 0) / 2)
    frame["area"] = frame.id % 50
    want = curves(frame, by="female", **options, **CAUSES)
    monkeypatch.setattr("spark_daccox.limits.LIFE_TABLE_CELLS", 4000)
    got = curves(frame, by="female", **options, **CAUSES)
    means = want.restricted_mean(7.77)
    assert_allclose(got.restricted_mean(7.77), means, atol=0.02 * means.se.min())
    assert_allclose(got.test().chisq, want.test().chisq, rtol=3e-3)


def test_hidden_counts_cannot_be_had_from_the_means():
    frame = patients(900, days=30)
    got = curves(frame, hide_small_counts=True)
    means = got.restricted_mean([20, 21])["mean"].to_numpy().reshape(3, 2)
    assert_allclose(1 - np.diff(means).ravel(), got.at(20).risk)
    assert_allclose(
        means, curves(frame).restricted_mean([20, 21])["mean"].to_numpy().reshape(3, 2), 0.1
    )
    few = frame[(frame.race != "other") | (frame.event == 0) | (frame.id < 60)]
    got = curves(few, hide_small_counts=True)
    assert got.test().chisq.isna().all()
    assert got.restricted_mean(20)["mean"].isna().tolist() == [False, True, False]
    assert got.median()["median"].isna().tolist() == [False, True, False]


@pytest.mark.slow
def test_the_command_saves_them(tmp_path, capsys):
    patients(days=30).to_csv(tmp_path / "in.csv", index=False)
    flags = f"--input {tmp_path}/in.csv --output {tmp_path}/out --time time --event event --by race"
    assert main(["curves", *flags.split(), "--times", "10,20"]) == 0
    assert "Test (log-rank): chi-squared" in capsys.readouterr().out
    want = curves(patients(days=30))
    tables = want.test(), want.median(), want.restricted_mean([10, 20])
    for name, table in zip(("test", "medians", "restricted_means"), tables, strict=True):
        saved = pd.read_csv(tmp_path / "out" / f"{name}.csv")
        pd.testing.assert_frame_equal(saved, table, check_dtype=False)
