"""Formulas of the kinds that studies publish give R's fit, or a refusal that names the way out."""

import functools

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose
from truth import patients, with_exposures

from spark_daccox import DacCox, DacCoxModel, DataError, fit_many

TERMS = [
    "poly(age, 2) + sex",
    "poly(bmi, degree = 4) + race",
    "poly(age, 3, raw = TRUE)",
    "poly(log(income), 2) * sex",
    "scale(age) + scale(log(income))",
    "scale(bmi) * arm",
    "scale(age, scale = FALSE) + scale(bmi, center = 25, scale = 5) + scale(o, center = FALSE)",
    "as.numeric(scale(bmi)) + sex",
    "as.numeric(age) + as.numeric(sex == 'm') + as.integer(bmi / 5)",
    "as.numeric(stage) + arm",
    "as.numeric(cut(bmi, c(0, 25, 30, Inf))) + age",
    "as.numeric(factor(race, levels = c('white', 'black', 'other')))",
    "as.numeric(as.character(w)) + I(as.numeric(stage) - 2):arm",
    "ifelse(age > 65, 1, 0) + sex",
    "ifelse(age >= 75, 'old', 'young') * sex",
    "factor(ifelse(bmi < 25, 'lean', ifelse(bmi < 30, 'over', 'obese')))",
    "ifelse(smoker == 1, packs, 0) + smoker",
    "ifelse(is.na(albumin), 0, albumin) + is.na(albumin)",
    "I(!is.na(albumin) & albumin < 3.5) + is.na(insurer)",
    "I(smoker == 1 & packs > 20) + age",
    "ifelse(bmi > 35, NA, bmi)",
    "pmin(age, 70) + pmax(age - 70, 0)",
    "log(pmax(dose, 0.5)) + pmin(albumin, bmi / 7, 4, na.rm = TRUE)",
    "pmax(albumin, 3) + age",
    "interaction(arm, sex) + age",
    "interaction(stage, age > 70, drop = TRUE)",
    "relevel(interaction(sex, smoker), ref = 'm.1')",
    "interaction(arm, w, sep = '_') * o",
    "arm + strata(interaction(sex, site))",
    "bs(age, df = 5) + sex",
    "bs(bmi, knots = c(25, 30), degree = 1)",
    "splines::bs(age, degree = 2, df = 4, Boundary.knots = c(55, 85)) * arm",
    "bs(log(income))",
    "rcs(age, 4) + rcs(bmi, 3) + sex",
    "rcs(dose, 4) * sex",
    "rcs(score, 5)",
    "ns(age, df = 3) + ns(log(income), 2)",
    "sex / age",
    "site / (arm + age)",
    "(arm + sex) / bmi",
    "stage + arm %in% stage",
    "site / sex / o",
    "(age > 65) + sex",
    "(bmi >= 30) * (sex == 'f') + I(stage %in% c('III', 'IV'))",
    "arm + (age > 75 | bmi > 33) + !smoker",
    "age > 65",
    "I(age / 10) + I(floor(bmi / 5)) + log1p(dose) + cluster(family)",
    "arm * stage + strata(site) + offset(o)",
    "entered + age",
    "ns(entered, 3) + arm",
    "I(as.numeric(entered - born) / 365.25) + sex",
    "arm * (entered >= as.Date('2010-01-01'))",
    "I(entered < '2009-09-01') + as.numeric(difftime(entered, born, units = 'weeks'))",
]
FORMULAS = [
    *(f"Surv(time, event) ~ {terms}" for terms in TERMS),
    "Surv(left - entered, event) ~ arm",
    "Surv(as.numeric(difftime(left, entered, units = 'days')) / 30, status == 1) ~ arm",
    "Surv(as.numeric(entered - born), as.numeric(left - born), event) ~ arm + sex",
    "Surv(as.numeric(pmin(died, left, na.rm = TRUE) - entered), !is.na(died)) ~ age",
    "Surv(pmin(time, 20), ifelse(time > 20, 0, event)) ~ age",
    "Surv(time, status %in% c(1, 2)) ~ arm",
]
STAGES = ["II", "I", "III", "IV"]


@functools.cache
def study():
    frame, rng = patients(700, seed=9, days=40), np.random.default_rng(9)
    n, entered = len(frame), pd.Series(np.datetime64("2009-01-01") + rng.integers(700, size=700))
    left = entered + pd.to_timedelta(frame.time, "D")
    return frame.assign(
        sex=np.where(frame.female, "f", "m"),
        arm=rng.choice(["no", "yes"], n),
        stage=pd.Categorical(rng.choice(STAGES, n), STAGES),
        bmi=rng.normal(28, 4, n).round(1),
        income=rng.lognormal(10, 1, n).round(),
        dose=rng.gamma(2, 3, n).round(2) * (rng.random(n) < 0.6),
        smoker=(smoker := rng.integers(2, size=n)),
        score=frame.w + smoker + frame.female + frame.rare,
        packs=np.where(smoker, rng.integers(1, 60, n), np.nan),
        albumin=np.where(rng.random(n) < 0.8, rng.normal(4, 0.6, n).round(1), np.nan),
        insurer=rng.choice(np.array(["public", "private", None]), n),
        family=frame.id % 300,
        status=frame.event * rng.integers(1, 3, n),
        entered=entered,
        left=left,
        died=left.where(frame.event == 1),
        born=entered - pd.to_timedelta((frame.age * 365.25).round(), "D"),
    )


def others():
    """A few rows with other means and ranges than the study's, and some beyond its knots."""
    rows = study()[:60]
    return rows.assign(age=rows.age * 1.9 - 60, income=rows.income * 3)


@functools.cache
def answers():
    return in_r(
        "library(splines); suppressMessages(library(rms)); out <- list(); i <- 0;"
        f"typed <- function(d) {{d$stage <- factor(d$stage, c{tuple(STAGES)});"
        " d$insurer[d$insurer == ''] <- NA; for (k in c('entered', 'left', 'died', 'born'))"
        " d[[k]] <- as.Date(d[[k]], '%Y-%m-%d'); d}; d <- typed(d); new <- typed(new);"
        f"for (one in list({', '.join(FORMULAS)})) {{"
        "f <- coxph(one, data = d, control = coxph.control(eps = 1e-12, toler.chol = 1e-13));"
        "lp <- predict(f, new, reference = 'sample');"
        "out[paste0(c('coef', 'se', 'loglik', 'lp'), i)] <- list(coef(f),"
        " sqrt(diag(if (is.null(f$naive.var)) f$var else f$naive.var)), f$loglik[2], lp);"
        "i <- i + 1}; out",
        d=study(),
        new=others(),
    )


def fit(formula, table=None, **options):
    return DacCox(formula=formula, penalty="none", **options).fit(
        study() if table is None else table
    )


@pytest.mark.slow
@pytest.mark.parametrize(("i", "formula"), list(enumerate(FORMULAS)), ids=FORMULAS)
def test_a_formula_has_r_s_coefficients_and_predictions(i, formula):
    coef, se, loglik, lp = (answers()[f"{key}{i}"] for key in ("coef", "se", "loglik", "lp"))
    model = fit(formula, risk_sets="full")
    got = model.summary()
    assert_allclose(model.loglik, loglik[0], rtol=1e-9)
    assert_allclose((got.coef - coef) / se, 0, atol=1e-4)
    if "cluster" not in formula:
        assert_allclose(got.se, se, rtol=1e-4)
    if "as.numeric(scale" not in formula:  # there R scales the new rows by their own mean
        gaps = model.predict(others()).linear_predictor.to_numpy() - lp
        assert np.ptp(gaps[~np.isnan(lp)]) < 1e-4


@pytest.mark.parametrize(
    ("formula", "way_out"),
    [
        ("Surv(time, factor(status)) ~ arm", r"Surv\(time, status == 1\).* competing="),
        ("Surv(time, status, type = 'mstate') ~ arm", "competing="),
        ("Surv(time, status) ~ arm", "event_value="),
        ("Surv(rep(1, 700), event) ~ arm + strata(family)", r"ones.*strata\(set\)"),
        ("Surv(rep(1, n), event) ~ arm + strata(family)", "column of ones"),
        ("event ~ arm + strata(family)", "column of ones"),
        ("Surv(time, event) ~ arm, subset = age > 65", "filter the table"),
        ("coxph(Surv(time, event) ~ arm, data = d, subset = age > 65)", "filter the table"),
        ("Surv(pmin(died, left, na.rm = TRUE), event) ~ arm", "Subtract the date of time 0"),
        ("Surv(time, event) ~ pspline(age, 4)", r"Use ns\("),
        ("Surv(time, event) ~ age + tt(age)", r"x:period\("),
        ("Surv(time, event) ~ lsp(age, 70)", r"Use bs\("),
        ("Surv(time, event) ~ I(age - mean(age))", "Write the numbers"),
        ("Surv(time, event) ~ cut(bmi, quantile(bmi, 0:4 / 4))", "Write (its value|the numbers)"),
        ("Surv(time, event) ~ I(scale(age)^2)", "write the numbers out"),
        ("Surv(time, event) ~ as.numeric(factor(race))", "levels = c"),
        ("Surv(time, event) ~ as.numeric(race)", r"use factor\("),
        ("Surv(d$time, d$event) ~ d$arm", "without its table"),
    ],
)
def test_a_refusal_names_the_way_out(formula, way_out):
    with pytest.raises(DataError, match=way_out):
        fit(formula)


@pytest.mark.slow
def test_a_saved_model_keeps_what_it_learned_and_reads_other_spellings(tmp_path, no_figures):
    model = fit(
        "Surv(time, event) ~ poly(age, 2) + scale(income) + bs(bmi, 4) + as.numeric(stage)"
        " + interaction(flag, w) + ifelse(is.na(packs), 0, packs) + poly(entered, 2)",
        table := study().assign(flag=study().smoker == 1),
    )
    model.save(tmp_path / "model")
    few = table[:9].astype({"w": float}).assign(entered=table.entered[:9].dt.strftime("%Y%m%d"))
    few.rename(columns=str.upper).to_csv(tmp_path / "few.csv", index=False)
    got = DacCoxModel.load(tmp_path / "model").predict(str(tmp_path / "few.csv"))
    assert_allclose(got.linear_predictor, model.predict(table).linear_predictor[:9], atol=1e-9)


def test_interaction_and_scale_are_named_and_compared_as_r_users_expect():
    model = fit("Surv(time, event) ~ interaction(arm, sex) + scale(age)", reference={"sex": "m"})
    coef = model.summary().coef
    levels = [f"interaction(arm, sex)={level}" for level in ("yes.m", "no.f", "yes.f")]
    assert list(coef.index) == [*levels, "scale(age)"]
    got = model.contrast({"arm": "yes", "sex": "f"}, {"arm": "no", "sex": "f"})
    assert_allclose(got.coef, coef[levels[2]] - coef[levels[1]])
    got = model.contrast({"age": 70 + study().age.std()}, {"age": 70})
    assert_allclose(got.coef, coef["scale(age)"])


def test_subgroups_share_the_whole_table_s_scale():
    formula = "Surv(time, event) ~ scale(age) + (sex == 'm') + (bmi > 30)"
    got = fit_many(study(), {"m": DacCox(formula=formula, penalty="none")}, by="sex")["m", "f"]
    want = fit("Surv(time, event) ~ age + (bmi > 30)", study().query("sex == 'f'")).summary()
    assert_allclose(got.summary().coef, want.coef * [study().age.std(), 1], rtol=1e-6)


def test_a_daily_column_is_scaled_over_the_days_at_risk():
    frame, daily = with_exposures(200)
    keys = {"daily": daily, "daily_key": "zip", "daily_date": "date", "index_date": "left"}
    scaled, plain, orthogonal, raw = (
        fit(f"Surv(time, event) ~ {terms}", frame, **keys)
        for terms in (
            "scale(pm)",
            "pm",
            "poly(pmin(pm, 20), 2)",
            "pmin(pm, 20) + I(pmin(pm, 20)^2)",
        )
    )
    days = frame.loc[frame.index.repeat(frame.time.astype(int))]
    days["date"] = days.left + pd.to_timedelta(days.groupby(level=0).cumcount() + 1, "D")
    sd = days.merge(daily, on=["zip", "date"]).pm.std()
    assert_allclose(scaled.summary().coef, plain.summary().coef * sd, rtol=1e-6)
    assert_allclose(orthogonal.loglik, raw.loglik)
