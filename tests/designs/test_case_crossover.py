import re

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from designs.areas import CROSS, KEYS, cases, series, with_referents
from numpy.testing import assert_allclose
from scipy import stats

from spark_daccox import DacCoxModel, DacCoxWarning, DataError, case_crossover
from spark_daccox.cli import main

DAILY = series(n_days=220)
CASES = cases(DAILY)
ROWS = with_referents(CASES)


def fit(formula, table=CASES, daily=DAILY, **options):
    return case_crossover(table, date="died", formula=formula, daily=daily, **KEYS, **options)


def by_r(right, more="", daily=DAILY):
    return in_r(
        f"""{CROSS}
        for (name in c("pm", "temp", "alert")) rows[[name]] <- on(rows, daily[[name]])
        rows$pm01 <- on(rows, cross(daily$pm, c(.5, .5), 0:1))
        rows$cb <- on(rows, cross(ns(daily$temp, 2), ns(0:5, df = 3, intercept = TRUE), 0:5))
        fit <- clogit(case ~ {right} + strata(id), rows, method = "efron"{more})
        known <- !is.na(coef(fit))
        list(coef = coef(fit)[known], se = sqrt(diag(vcov(fit)))[known], loglik = fit$loglik[2])""",
        rows=ROWS,
        daily=daily,
    )


def assert_same(model, want):
    assert_allclose(model.summary()[["coef", "se"]].T, [want["coef"], want["se"]], 1e-5, 1e-7)
    assert_allclose(model.loglik, want["loglik"], rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "right"),
    [
        ("moving(pm, 0, 1) + ns(temp, 3) + alert", "pm01 + ns(temp, 3) + alert"),
        ("pm * sex + pm:age", "pm * sex + pm:age"),
        (
            "ns(temp, 2):sex + cut(pm, c(0, 9, 15, 99))",
            "ns(temp, 2):sex + cut(pm, c(0, 9, 15, 99))",
        ),
        ("crossbasis(temp, 5, list(df = 2), list(df = 3)) * sex + pm", "cb * sex + pm"),
    ],
)
def test_it_equals_clogit_on_rows_made_by_hand(formula, right):
    assert_same(fit(formula, id="id"), by_r(right))


@pytest.mark.parametrize(
    ("options", "more"),
    [({"cluster": "zip"}, ", cluster = zip"), ({"weights": "w"}, ", weights = w, cluster = id")],
)
def test_textbook_robust_errors_are_r_s(options, more):
    assert_same(fit("pm + temp", inference="textbook", **options), by_r("pm + temp", more))


def test_gaps_lose_only_their_own_days_however_the_series_is_shared(engine, monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.BROADCAST_BYTES", 0)
    monkeypatch.setattr("spark_daccox.limits.GROUP_BYTES", 20_000)
    daily = DAILY[(np.arange(len(DAILY)) % 11 > 0) & (DAILY["zip"] > 0)]
    with pytest.warns(DacCoxWarning, match="cannot be used"):
        model = fit("pm * sex", daily=daily, cluster="age", inference="textbook", engine=engine)
    assert_same(model, by_r("pm * sex", ", cluster = age", daily))
    sets = ROWS.merge(daily, on=["zip", "day"]).groupby("id")["case"].agg(["sum", "size"])
    sets = sets.query("sum == 1 and size > 1")
    assert (model.n_subjects, model.n_dropped) == (len(sets), len(CASES) - len(sets))
    assert model.describe()["referent_days"]["pm"] == (sets["size"] - 1).sum()


def test_counted_cases_give_the_fit_of_one_row_each():
    counted = CASES.groupby(["zip", "died", "sex"]).size().rename("n").reset_index()
    got, want = fit("pm * sex", counted, weights="n", robust=False), fit("pm * sex")
    assert_allclose(got.covariance(), want.covariance(), rtol=1e-6)
    pd.testing.assert_frame_equal(got.describe(), want.describe())


def test_like_clusters_get_the_interval_of_a_mean():
    """Each area has the same series, and so the same information."""
    one = DAILY[DAILY["zip"] == 0]
    daily = pd.concat(one.assign(zip=area) for area in range(6))
    days = pd.date_range("2012-02-01", periods=28).strftime("%Y-%m-%d")
    shift = np.random.default_rng(0).integers(0, 4, 6 * 28)
    table = pd.DataFrame(
        {"zip": np.arange(6 * 28) // 28, "died": days[np.arange(168) % 7 + 7 * shift]}
    )
    plain, got = (
        fit("pm", table, daily, cluster="zip", inference=how).summary().iloc[0]
        for how in ("textbook", "corrected")
    )
    margin = stats.t.ppf(0.975, 5) * plain["se"] * np.sqrt(6 / 5)
    assert_allclose(np.log(got["upper"] / got["hazard_ratio"]), margin)


@pytest.mark.slow
def test_subgroups_are_the_fits_apart_and_are_tested_as_an_interaction():
    models, crossed = fit("pm", by="sex", overall=True), fit("pm * sex")
    alone = fit("pm", CASES[CASES["sex"] == "m"])
    assert_allclose(models["model", "m"].summary()["coef"], alone.summary()["coef"])
    assert_allclose(models.heterogeneity()["p_value"], crossed.summary()["p_value"].iloc[1], 1e-5)
    assert not re.search("hazard|HR|Events", f"{models}{models.table('characteristics')}")
    robust = {"cluster": "zip", "inference": "textbook"}
    got = fit("pm", by="sex", **robust).heterogeneity()["chisq"]
    assert_allclose(got, fit("pm * sex", **robust).tests()["chisq"]["pm:sex"], 1e-5)


def test_the_value_of_least_risk_is_the_vertex_of_a_parabola():
    model = fit('crossbasis(temp, 1, list(fun = "poly", degree = 2, scale = 1, cen = 12))')
    linear, square = model.summary()["coef"]
    assert model.least_risk("temp") == pytest.approx(-linear / (2 * square), abs=0.05)
    assert model.least_risk("temp", limits=(25, 30)) == 25
    axes = model.plot_effect("temp", "minimum").axes[0]
    assert min(min(line.get_ydata()) for line in axes.lines) == pytest.approx(1, abs=1e-4)
    assert f"temp = {model.least_risk('temp'):g}, the value of least" in axes.get_title("left")
    assert "temp = 12" in model.plot_effect("temp").axes[0].get_title("left")


def test_a_cap_applies_to_each_lag_of_a_cross_basis_on_the_cases_own_days():
    model = fit('crossbasis(pm, 1, list("lin"), list("integer"))')
    excess, at = (DAILY["pm"] - 9).clip(lower=0).to_numpy(), ROWS.query("case == 1")
    place = (220 * at["zip"] + at["day"]).to_numpy()
    removed = np.c_[excess[place], excess[place - 1]] @ model.summary()["coef"].to_numpy()
    got = model.attributable(CASES, {"pm": "pmin(pm, 9)"})["fraction"]
    assert_allclose(got, 1 - np.exp(-removed).mean())


def test_several_formulas_stand_side_by_side():
    models = fit({"same day": "pm", "day before": "lag(pm, 1)"})
    assert_allclose(models["day before"].loglik, fit("lag(pm, 1)").loglik)


def test_the_tables_count_cases_and_referent_days():
    model, rows = fit("pm * sex + ns(temp, 2)", exposure="pm"), ROWS.merge(DAILY, on=["zip", "day"])
    referents = rows[rows["case"] == 0]
    men = model.describe().loc["sex=m", ["cases", "referent_days"]]
    assert list(men) == [(CASES["sex"] == "m").sum(), (referents["sex"] == "m").sum()]
    assert f"500 cases and {len(referents):,} referent days" in " ".join(str(model.table()).split())
    for own in rows[rows["case"] == 1], referents:
        assert f"{own['temp'].mean():.1f} (" in str(model.table("characteristics"))
        assert f"{own['pm'].mean():.1f} ({own['pm'].std():.1f})" in str(
            model.table("characteristics")
        )


def test_the_command_saves_a_model_and_a_page_of_odds_ratios(tmp_path, no_figures, capsys):
    CASES.to_csv(tmp_path / "cases.csv", index=False)
    DAILY.to_csv(tmp_path / "daily.csv", index=False)
    given = {"input": "cases.csv", "daily": "daily.csv", "output": "model"}
    flags = [f"--{name}={tmp_path / file}" for name, file in given.items()]
    flags += ["--date=died", "--daily-key=zip", "--daily-date=date", "--formula=pm * age"]
    assert main(["case-crossover", *flags, "--exposure=pm"]) == 0
    loaded = DacCoxModel.load(tmp_path / "model")
    assert_allclose(loaded.covariance(), fit("pm * age").covariance())
    page = (tmp_path / "model" / "report.html").read_text(encoding="utf-8")
    assert "daccox case-crossover" in page
    for text in page, capsys.readouterr().out, repr(loaded):
        assert "odds ratio" in text
        assert not re.search(r"(?i)hazard|\bHR\b|subjects|\bCox\b", text)


def test_a_small_group_s_count_and_effect_are_hidden():
    table = CASES.assign(sex=CASES["sex"].mask(CASES["id"] < 7, "x"))
    model = fit("pm * sex", table, hide_small_counts=True)
    row = model.describe().loc["sex=x"]
    assert row["cases"] == "<11"
    assert row[1:].isna().all()
    assert "Not shown" in str(model.table())
    assert "500" not in f"{model}{model.table()}{model.table('characteristics')}"


def test_what_is_the_same_on_all_a_case_s_days_has_no_effect():
    daily = DAILY.assign(month=0.1 * pd.to_datetime(DAILY["date"]).dt.month)
    with pytest.warns(DacCoxWarning) as said:
        got = fit("pm + age + month", daily=daily).summary()
    assert "Left out 'age'" in str(said[0].message)
    assert list(got["note"]) == ["", "aliased"]
    assert_allclose(got["coef"]["pm"], fit("pm").summary()["coef"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "case ~ pm"}, "no outcome"),
        ({"formula": "pm + strata(id)"}, "takes no strata"),
        ({"formula": "pm:period(7)"}, "takes no period"),
        ({"formula": "age"}, "No term reads the exposure table"),
        ({"daily": None}, "Give daily="),
        ({"daily": DAILY.assign(zip=DAILY["zip"] + 10)}, "agree between the tables"),
        ({"daily": DAILY.iloc[[0, *range(len(DAILY))]]}, "repeats a"),
        ({"daily": DAILY[DAILY["day"] != 50], "missing": "error"}, "fill the gaps"),
        ({"table": CASES.drop(columns="died")}, "'died'"),
        ({"id": "age"}, "several events"),
        ({"strata": "sex"}, "no option 'strata'"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        fit(**{"formula": "pm"} | options)


def test_it_gives_no_risks():
    model = fit("pm")
    for method in model.predict, model.evaluate:
        with pytest.raises(DataError, match="gives no risk"):
            method(CASES)
