"""The scores of a predicted risk, against R and against their definitions."""

import doctest
import json

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose

from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError, evaluate_risk, limits
from spark_daccox.cli import main

OUTCOME = {"time": "time", "event": "event"}
CAUSES = {"time": "time", "event": "cause", "event_value": 1, "competing": [2]}


def patients(n=500, seed=0, days=False):
    """`risk` is too extreme, and bent."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    ends = rng.exponential(size=(3, n)) * [np.full(n, 25), 15 / np.exp(0.7 * x), 30 / np.exp(z / 2)]
    time, cause = ends.min(axis=0), ends.argmin(axis=0)
    table = pd.DataFrame(
        {"id": range(n), "x": x, "z": z, "cause": cause, "event": 1 * (cause == 1)}
    )
    risk = (-np.expm1(-0.4 * np.exp(x + 0.1 * x**2))).clip(max=0.999)
    table = table.assign(risk=risk, site=rng.integers(4, size=n), w=rng.integers(1, 4, n))
    return table.assign(time=np.ceil(time) if days else time).round(8)


def scores(table, outcome=OUTCOME, **more):
    return evaluate_risk(table, risk="risk", at=10, **outcome, **more).scores.set_index("metric")


def errors(found):
    """The standard errors, from the scale on which each interval is made."""
    low, high, value = found["lower"], found["upper"], found["estimate"]
    with np.errstate(all="ignore"):
        logit = np.log(high / (1 - high) * (1 - low) / low) * value * (1 - value)
    return logit.where(found.index != "calibration_slope", high - low) / (2 * 1.959964)


SCORE = """
    library(riskRegression); library(prodlim)
    s <- Score(list(d$risk), Hist(time, {}) ~ 1, d, times = 10, cause = 1, summary = "ipa")
    list(auc = s$AUC$score$AUC, auc_se = s$AUC$score$se, brier = s$Brier$score$Brier[2],
         brier_se = s$Brier$score$se[2], ipa = s$Brier$score$IPA[2])"""
CURVE = """
    d$l <- log(-log(1 - d$risk)); knots <- quantile(d$l, c(.1, .5, .9), type = 1)
    d$cause[d$time > 10] <- 0; d$time <- pmin(d$time, 10.5); {}
    line <- coxph(y ~ l, e, weights = fgwt, cluster = id)
    curve <- coxph(y ~ splines::ns(l, knots = knots[2], Boundary.knots = knots[-2]), e, fgwt)
    at <- function(l) 1 - c(summary(survfit(curve, data.frame(l = l), se.fit = FALSE), 10)$surv)
    list(slope = coef(line), se = sqrt(vcov(line)), ici = mean(abs(at(d$l) - d$risk)),
         half = at(log(log(2))))"""
COX = "e <- d; e$y <- Surv(d$time, d$cause == 1); e$fgwt <- 1"
FINE_GRAY = """e <- finegray(Surv(time, factor(cause)) ~ ., d, etype = "1")
    e$y <- with(e, Surv(fgstart, fgstop, fgstatus))"""


@pytest.mark.parametrize("days", [False, True])
@pytest.mark.parametrize("outcome", [OUTCOME, CAUSES])
def test_auc_and_brier_are_risk_regression_s(outcome, days):
    table = patients(days=days)
    found, want = scores(table, outcome), in_r(SCORE.format(outcome["event"]), d=table)
    for name in "auc", "brier", "ipa":
        assert_allclose(found["estimate"][name], want[name], atol=1e-8)
    for name in "auc", "brier":
        assert_allclose(errors(found)[name], want[f"{name}_se"], rtol=0.01)


@pytest.mark.parametrize(
    ("outcome", "rows", "days"),
    [(OUTCOME, COX, False), (OUTCOME, COX, True), (CAUSES, FINE_GRAY, False)],
)
def test_the_slope_and_the_ici_are_r_s(outcome, rows, days):
    table = patients(days=days)
    judged = evaluate_risk(table, risk="risk", at=10, **outcome)
    found, want = judged.scores.set_index("metric"), in_r(CURVE.format(rows), d=table)
    assert_allclose(found["estimate"]["calibration_slope"], want["slope"], rtol=1e-6)
    assert_allclose(errors(found)["calibration_slope"], want["se"], rtol=1e-5)
    assert_allclose(found["estimate"]["ici"], want["ici"], rtol=1e-6)
    assert_allclose(
        judged.smooth_calibration.query("predicted == 0.5")["observed"], want["half"], 1e-6
    )


@pytest.mark.parametrize("days", [False, True])
def test_the_concordance_is_uno_s_or_wolbers_s(days):
    table = patients(days=days).assign(risk=lambda rows: rows["risk"].round(2))
    want = in_r(
        """
        uno <- concordance(Surv(time, event) ~ risk, d, ymax = 10, timewt = "n/G2", reverse = TRUE)
        g <- prodlim::prodlim(prodlim::Hist(time, cause > 0) ~ 1, d, reverse = TRUE)
        w <- 1 / stepfun(g$time, c(1, g$surv), right = TRUE)(d$time)
        later <- outer(d$time, d$time, "<") | outer(d$time, ifelse(d$cause, -1, d$time), "==")
        pairs <- later * w^2 + (!later) * outer(w, w * (d$cause == 2))
        pairs <- pairs * (d$cause == 1 & d$time <= 10)
        right <- (sign(outer(d$risk, d$risk, "-")) + 1) / 2
        list(uno = uno$concordance, wolbers = sum(pairs * right) / sum(pairs))""",
        d=table,
    )
    assert_allclose(scores(table)["estimate"]["concordance"], want["uno"], atol=1e-8)
    assert_allclose(scores(table, CAUSES)["estimate"]["concordance"], want["wolbers"], atol=1e-8)


def test_the_errors_are_the_jackknife_s_by_cluster():
    table = patients(300, days=True).assign(site=lambda rows: rows["id"] % 6, w=1.0)
    found = scores(table, CAUSES, cluster="site")
    slopes = [
        scores(table.assign(w=1 + 1e-5 * (table["site"] == k)), CAUSES, weights="w")["estimate"]
        for k in range(6)
    ]
    want = np.sqrt(sum(((own - found["estimate"]) / 1e-5) ** 2 for own in slopes) * 6 / 5)
    shares = ["auc", "brier", "concordance"]
    assert_allclose(errors(found)[shares] * 1.959964 / 2.570582, want[shares], rtol=1e-3)
    ratio, ipa = found.loc["observed_to_expected"], 1 - found.loc["ipa", "estimate":]
    for name, own in ("observed_to_expected", ratio), ("ipa", ipa):
        margin = abs(np.log(own["upper"] / own["estimate"])) * own["estimate"]
        assert_allclose(margin / 2.570582, want[name], rtol=1e-3)


def test_whole_weights_count_people():
    table = patients(days=True)
    people = table.loc[table.index.repeat(table["w"])]
    assert_allclose(
        scores(table, CAUSES, weights="w", robust=False), scores(people, CAUSES), atol=1e-7
    )


def test_bins_and_rounded_times_hardly_move_a_score(monkeypatch):
    table = patients(10_000)
    exact = evaluate_risk(table, risk="risk", at=10, cluster="site", **CAUSES)
    monkeypatch.setattr(limits, "EXACT_RISKS", 0)
    monkeypatch.setattr("spark_daccox.limits.LIFE_TABLE_CELLS", 5000)
    monkeypatch.setattr("spark_daccox.limits.LIFE_TABLE_KNOTS", 800)
    binned = evaluate_risk(table, risk="risk", at=10, cluster="site", **CAUSES)
    assert 0 < np.abs(binned.scores.iloc[:, 2:] - exact.scores.iloc[:, 2:]).max().max() < 5e-4
    assert_allclose(binned.net_benefit("0.2,0.355"), exact.net_benefit("0.2,0.355"), atol=5e-5)


def test_follow_up_that_is_cut_at_the_time_gives_the_plain_scores():
    table = patients(days=True).query("cause == 1 or time > 10")
    table = table.assign(event=1 * (table["time"] <= 10), time=table["time"].clip(upper=10))
    judged, risk, event = (
        evaluate_risk(table, risk="risk", at=10, **OUTCOME),
        table["risk"],
        table["event"],
    )
    found = judged.scores.set_index("metric")["estimate"]
    assert_allclose(
        found["auc"], np.greater.outer(*(risk[event == k].values for k in (1, 0))).mean()
    )
    assert_allclose(found["brier"], np.mean((event - risk) ** 2))
    assert_allclose(found["observed_to_expected"], event.mean() / risk.mean())
    gain, cut = event - (1 - event) * 0.3 / 0.7, 0.3
    assert_allclose(
        judged.net_benefit(cut).iloc[0], [10, cut, np.mean(gain * (risk >= cut)), gain.mean()]
    )
    by_decile = table.groupby(pd.qcut(risk.rank(), 10), observed=True)[["risk", "event"]].mean()
    assert_allclose(judged.calibration[["predicted", "observed"]], by_decile, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        {"formula": "x + z + strata(site)", **CAUSES},
        {"covariates": "x,z", "fine_gray": True, "weights": "w", "robust": True, **CAUSES},
        {"formula": "z + x:period(5)", "cluster": "site", **OUTCOME},
    ],
)
def test_a_model_is_scored_on_what_it_predicts(model):
    table, fitted = patients(seed=1), DacCox(**model).fit(patients())
    rows = fitted.predict(table, times=[10])
    rows["risk"] = rows["incidence_10"] if "competing" in model else 1 - rows["survival_10"]
    same = {k: v for k, v in model.items() if k in (*CAUSES, "weights", "cluster", "robust")}
    judged = fitted.evaluate(table, times=[10])
    assert_allclose(judged.scores.set_index("metric"), scores(rows, same), atol=1e-6)
    assert "pparent" not in repr(judged)


@pytest.mark.slow
def test_daily_exposures_are_followed_to_the_time(joining):
    table, rng = (
        patients(days=True).assign(date=pd.Timestamp("2020-01-01")),
        np.random.default_rng(0),
    )
    days = pd.date_range("2020-01-01", periods=200)
    daily = pd.DataFrame({"site": np.repeat(range(4), 200), "day": np.tile(days, 4)})
    keys = {
        "daily_key": "site",
        "daily_date": "day",
        "index_date": "date",
        "daily_covariates": "pm",
    }
    cox = DacCox(
        **OUTCOME, covariates="x", daily=daily.assign(pm=rng.random(800)), **keys, penalty="none"
    )
    model = cox.fit(table)
    rows = model.predict(table, times=[10]).assign(risk=lambda own: 1 - own["survival_10"])
    assert_allclose(
        model.evaluate(table, times=[10]).scores.set_index("metric"), scores(rows), atol=1e-6
    )
    assert len(cox.validate(table, times=[10], folds=2).scores) == 7


@pytest.mark.slow
def test_a_subject_s_rows_count_as_one_and_late_entrants_are_left_out():
    table = patients().assign(start=0.0)
    long = table[table["time"] > 3]
    split = pd.concat(
        [table.drop(long.index), long.assign(time=3.0, event=0), long.assign(start=3.0)]
    )
    cox = DacCox(**OUTCOME, covariates="x", start="start", id="id", penalty="none")
    model = cox.fit(split)
    want = model.evaluate(table, times=[10]).scores.iloc[:, 2:]
    assert_allclose(model.evaluate(split, times=[10]).scores.iloc[:, 2:], want, atol=1e-7)
    late = table.assign(id=table["id"] + 500, start=table["time"] / 2)
    with pytest.warns(DacCoxWarning, match="50 of 550 subjects have no risk"):
        assert_allclose(
            model.evaluate(pd.concat([split, late[:50]]), [10]).scores.iloc[:, 2:], want, atol=1e-7
        )
    with pytest.warns(DacCoxWarning, match="no scores at time 10"):
        assert model.evaluate(late, times=[10]).scores.empty
    with pytest.raises(DataError, match="enters late"):
        cox.validate(late, times=[10], folds=2)


@pytest.mark.slow
def test_the_fitted_table_is_known_again_and_needs_no_weights(tmp_path, no_figures):
    table = patients().assign(noise=np.r_[np.nan, np.random.default_rng(3).random(499)])
    DacCox(**OUTCOME, covariates="x,noise", weights="w", robust=True).fit(table).save(
        tmp_path / "model"
    )
    model = DacCoxModel.load(tmp_path / "model")
    assert "scores are apparent" in repr(model.evaluate(table[::-1].drop(columns="noise")))
    with pytest.warns(DacCoxWarning, match="no 'w'"):
        judged = model.evaluate(patients(seed=1).drop(columns="w"), times=[10])
    ones = model.evaluate(patients(seed=1).assign(w=1), times=[10])
    assert judged.metrics["validation"] == "other table"
    assert judged.scores.equals(ones.scores)


@pytest.mark.slow
def test_validation_by_site_is_what_one_would_do_by_hand():
    table = patients(900).assign(site=lambda rows: rows["site"] % 2)
    cox, parts = DacCox(**CAUSES, covariates="x,z"), {}
    for site, rows in table.groupby("site"):
        rows = cox.fit(table[table["site"] != site]).predict(rows, times=[10])
        parts[str(site)] = rows.assign(risk=rows["incidence_10"])
    judged = cox.validate(table, times=[10], by="site")
    assert_allclose(judged.scores.set_index("metric"), scores(pd.concat(parts), CAUSES), atol=1e-6)
    for site, rows in parts.items():
        own = judged.scores_by_fold.query(f"fold == {site!r}").set_index("metric")
        assert set(own["n"]) == {len(rows)}
        assert_allclose(own.iloc[:, 3:], scores(rows, CAUSES), atol=1e-6)


def test_spark_draws_the_same_folds(spark):
    table, cox = patients(), DacCox(**OUTCOME, formula="x")
    local = cox.validate(table, times=[10], folds=2)
    on_spark = cox.set_params(engine="spark").validate(table, times=[10], folds=2)
    pd.testing.assert_frame_equal(on_spark.scores, local.scores)


@pytest.mark.slow
def test_random_folds_keep_a_cluster_whole_in_any_order():
    rng, table = np.random.default_rng(0), patients(200)
    table = table.join(pd.DataFrame(rng.normal(size=(200, 25))).add_prefix("n"))
    copies, cox = pd.concat([table] * 4), DacCox(**OUTCOME, covariates="n*", penalty="none")
    leaked = cox.validate(copies, times=10, folds=3)
    whole, turned = (
        cox.set_params(cluster="id").validate(t, 10, folds=3) for t in (copies, copies[::-1])
    )
    assert whole.concordance < 0.56 < 0.6 < leaked.concordance
    assert leaked.metrics["n_rows"] == leaked.calibration["n"].sum() == 800
    assert_allclose(whole.scores.iloc[:, 2:], turned.scores.iloc[:, 2:], atol=1e-6)


def test_a_level_that_only_one_fold_has_is_counted():
    table = patients().assign(kind=["rare", *["a", "b"] * 249, "a"])
    with pytest.warns(DacCoxWarning, match="left out: Ignored 1 value in column 'kind'"):
        judged = DacCox(**OUTCOME, formula="x + kind").validate(table, times=[10], folds=2)
    assert judged.calibration["n"].sum() == 500


@pytest.mark.slow
def test_a_site_that_the_filter_empties_is_not_scored():
    table, cox = patients(), DacCox(**OUTCOME, formula="x")
    want = cox.validate(table.query("site > 0"), times=[10], by="site")
    with pytest.warns(DacCoxWarning, match="No row of site '0'"):
        found = cox.set_params(where="site > 0").validate(table, times=[10], by="site")
    pd.testing.assert_frame_equal(found.scores_by_fold, want.scores_by_fold)


def test_bad_requests_are_refused():
    table, cox = patients(), DacCox(**OUTCOME, formula="x + strata(site)", id="id")
    for call, words in [
        (lambda: scores(table.assign(risk=100 * table["risk"])), "not from 0 to 1 in 500 rows"),
        (lambda: scores(table.query("time < 9 and event == 0 or time < 5")), "followed so long"),
        (lambda: scores(table.query("time > 10")), "no event by then"),
        (lambda: evaluate_risk(table, risk="risk", **OUTCOME), "Give at"),
        (lambda: evaluate_risk(table, risk="risk", at=9, **OUTCOME).net_benefit(20), "such as 0.2"),
        (lambda: cox.validate(table), "Give times"),
        (lambda: cox.validate(table, 10, folds=1), "from 2 to 100"),
        (lambda: cox.validate(table, 10, by="site"), "'site' is in the model"),
        (lambda: cox.validate(table, 10, by="id"), "never saved"),
        (lambda: cox.validate(table, 10, by="z"), "over 100 values"),
        (lambda: cox.validate(table, 10, by="event"), "With event '1' left out"),
    ]:
        with pytest.raises(DataError, match=words):
            call()


def test_one_risk_for_all_risks_of_zero_and_one_large_cluster():
    found = scores(patients().assign(risk=0.3))["estimate"]
    assert_allclose(found[["auc", "concordance"]], 0.5)
    assert np.isnan(found["calibration_slope"])
    assert_allclose(found["ici"], 0.3 * (found["observed_to_expected"] - 1), atol=2e-3)
    with pytest.warns(DacCoxWarning, match="no intervals"):
        uneven = scores(patients().assign(site=np.arange(500) > 3), cluster="site")
    assert_allclose(uneven["estimate"], scores(patients())["estimate"])
    assert uneven["lower"].isna().all()
    with pytest.warns(DacCoxWarning, match="0 or 1 for"):
        assert scores(patients().round({"risk": 1})).notna().all().all()


def test_hidden_counts_cannot_be_read_from_the_scores():
    def shown(n_events):
        event = np.isin(np.arange(200), [*range(0, 150, 5), *range(199, 199 - n_events, -1)])
        table = pd.DataFrame({"time": 10, "event": 1 * event, "risk": np.arange(200) / 250 + 0.1})
        judged = evaluate_risk(table, risk="risk", at=10, hide_small_counts=True, **OUTCOME)
        return judged.net_benefit([0.2, 0.5, 0.7]), judged.scores["estimate"][4]

    (benefit, ratio), (other, other_ratio) = shown(3), shown(4)
    assert benefit.equals(other)
    assert ratio == other_ratio
    assert benefit["net_benefit"].isna().tolist() == [False, False, True]


@pytest.mark.slow
def test_the_commands_write_the_tables_and_a_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = patients().assign(site=lambda rows: np.where(rows["site"] > 1, "<b>$a_$", "=b"))
    table.to_csv("table.csv", index=False)
    (tmp_path / "fit.toml").write_text(
        'time = "time"\nevent = "event"\nformula = "x"\n[validate]\ntimes = [10]\nby = "site"\n'
    )
    assert main(["validate", "--config=fit.toml", "--input=table.csv", "--output=out"]) == 0
    want = DacCox(**OUTCOME, formula="x").validate(table, times=[10], by="site")
    assert capsys.readouterr().out == f"{want!r}\n"
    assert_allclose(pd.read_csv("out/net_benefit.csv"), want.net_benefit())
    assert_allclose(pd.read_csv("out/scores_by_fold.csv")["upper"], want.scores_by_fold["upper"])
    assert json.loads((tmp_path / "out/metrics.json").read_text())["n_rows"] == 500
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 3
    assert "<b>$" not in page
    flags = ["--time=time", "--event=event", "--risk=risk", "--at=10", "--thresholds=0.2"]
    assert main(["evaluate-risk", "--input=table.csv", *flags]) == 0
    assert f"{scores(table)['estimate']['auc']:.4f}" in capsys.readouterr().out
    assert main(["fit", "--config=fit.toml", "--input=table.csv"]) == 0


def test_the_docstring_s_example_runs():
    example = doctest.DocTestParser().get_doctest(evaluate_risk.__doc__, {}, "example", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, 4)
