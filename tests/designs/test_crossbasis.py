import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from designs.areas import CROSS, FIRST, KEYS, series
from numpy.testing import assert_allclose

from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError
from spark_daccox.cli import main

DAILY = series()
CURVED = 'crossbasis(pm, lag = 6, argvar = list(fun = "ns", df = 2), arglag = list(knots = 2))'


def cohort(n=400):
    rng = np.random.default_rng(2)
    entry = rng.integers(30, 170, n)
    table = {
        "zip": rng.integers(0, 6, n),
        "entry": entry,
        "entered": (FIRST + pd.to_timedelta(entry, "D")).strftime("%Y-%m-%d"),
        "time": rng.integers(1, 11, n),
        "event": (rng.random(n) < 0.8) * 1,
        "sex": rng.choice(["f", "m"], n),
    }
    return pd.DataFrame(table)


PATIENTS = cohort()


def fit(formula, daily=DAILY, **options):
    formula = f"Surv(time, event) ~ {formula}"
    cox = DacCox(formula=formula, daily=daily, index_date="entered", **KEYS, **options)
    return cox.fit(PATIENTS)


def by_r(columns, right="x", daily=DAILY):
    return in_r(
        f"""{CROSS}
        rows <- survSplit(Surv(time, event) ~ ., patients, cut = 1:10)
        rows$day <- rows$entry + rows$time
        rows$x <- on(rows, with(daily, {columns}))
        fit <- coxph(Surv(tstart, time, event) ~ {right}, rows)
        list(coef = coef(fit), cov = vcov(fit), loglik = fit$loglik[2])""",
        patients=PATIENTS,
        daily=daily,
    )


PASTED = {
    "crossbasis(pm, 3)": "cross(ns(pm), rep(1, 4), 0:3)",
    "crossbasis(pm, argvar = list(df = 3))": "cross(ns(pm, 3), 1, 0)",
    'crossbasis(pm, lag = c(2, 5), argvar = list("lin"), arglag = list(fun = "integer"))': (
        "cross(pm, diag(4), 2:5)"
    ),
    """crossbasis(temp, lag = 21, group = zip, arglag = list(knots = logknots(21, 3)),
        argvar = list("bs", degree = 2, knots = quantile(temp, c(10, 75) / 100, na.rm = T)))""": (
        """cross(bs(temp, degree = 2, knots = quantile(temp, c(.1, .75))),
            ns(0:21, knots = c(1.011193, 2.779473, 7.639955), intercept = TRUE), 0:21)"""
    ),
    'crossbasis(pm, 9, list(fun = "poly", degree = 2), list(fun = "poly", degree = 2))': (
        "cross(outer(pm / max(pm), 1:2, `^`), outer(0:9 / 9, 0:2, `^`), 0:9)"
    ),
    'crossbasis(pm, 5, list(fun = "strata", df = 2), list(fun = "strata", breaks = c(1, 3)))': (
        "cross(steps(pm, quantile(pm, 1:2 / 3)), cbind(1, steps(0:5, c(1, 3))), 0:5)"
    ),
    'crossbasis(log(pm), c(1, 8), list(fun = "lin"), list(fun = "ns", df = 3, int = FALSE))': (
        "cross(log(pm), ns(1:8, df = 3), 1:8)"
    ),
    'crossbasis(alert, 8, list(fun = "integer"), list(fun = "bs", df = 5))': (
        "cross(alert, bs(0:8, df = 5, intercept = TRUE), 0:8)"
    ),
    """crossbasis(temp, 7, list(knots = equalknots(temp, fun = "ns", df = 3)),
        list(fun = "strata", df = 2, ref = 0))""": (
        "cross(ns(temp, knots = min(temp) + diff(range(temp)) * 1:2 / 3), "
        "cbind(0:7 < 3.5, 0:7 >= 3.5), 0:7)"
    ),
}


@pytest.mark.parametrize("call", PASTED, ids=range(len(PASTED)))
def test_a_cross_basis_has_dlnm_s_columns(call):
    got, want = fit(call), by_r(PASTED[call])
    assert_allclose(got.loglik, want["loglik"], atol=1e-4)
    assert_allclose(got.summary()["coef"], want["coef"], rtol=1e-4, atol=1e-5)
    assert_allclose(got.covariance().to_numpy().ravel(), want["cov"], rtol=1e-3, atol=1e-6)


def test_a_day_needs_all_its_lags_and_a_modifier_multiplies_each_column(engine, monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.BROADCAST_BYTES", 0)
    daily = DAILY.drop([60, 300, 301, 777])
    with pytest.warns(DacCoxWarning, match="no value for"):
        got = fit(f"{CURVED} * sex", daily.sample(frac=1, random_state=0), engine=engine)
    columns = "cross(ns(pm, 2), ns(0:6, knots = 2, intercept = TRUE), 0:6)"
    assert_allclose(got.summary()["coef"], by_r(columns, "x * sex", daily)["coef"], atol=1e-5)


def test_one_lag_s_contrast_is_that_lag_s_own_term():
    crossed = fit('crossbasis(pm, 2, list("lin"), list("integer"))')
    plain, a, b = fit("pm + lag(pm, 1) + lag(pm, 2)"), {"pm": 20}, {"pm": 10}
    for model in crossed, plain:
        got = pd.concat(model.contrast(a, b, lag=lag) for lag in range(3))
        assert_allclose(got[["coef", "se"]], 10 * plain.summary()[["coef", "se"]], rtol=1e-6)
    assert_allclose(crossed.contrast(a, b), plain.contrast(a, b), rtol=1e-6)
    mean = fit("moving(pm, 0, 3)")
    assert_allclose(mean.contrast(a, b, lag=3)["coef"], mean.contrast(a, b)["coef"] / 4)


def test_the_lags_add_up_to_the_cumulative_effect_and_are_what_is_drawn():
    model = fit(f"{CURVED} * sex")
    a, b = {"pm": 20, "sex": "m"}, {"pm": 8, "sex": "m"}
    lags = pd.concat(model.contrast(a, b, lag=lag) for lag in range(7))
    assert_allclose(lags["coef"].sum(), model.contrast(a, b)["coef"])
    line = model.plot_lags("pm", at=20, reference=8, given={"sex": "m"}).axes[0].lines[-1]
    assert_allclose(line.get_xydata(), np.c_[range(7), lags["hazard_ratio"]])


@pytest.mark.slow
def test_a_saved_cross_basis_predicts_and_contrasts_as_before(tmp_path, no_figures, capsys):
    model, folder = fit(CURVED), str(tmp_path / "model")
    model.save(folder)
    got = DacCoxModel.load(folder).predict(PATIENTS, times=5, daily=DAILY)
    pd.testing.assert_frame_equal(got, model.predict(PATIENTS, times=5))
    assert main(["contrast", "--model", folder, "--a", "pm=20", "--b", "pm=8", "--lag", "2"]) == 0
    assert main(["lags", "--model", folder, "--variable=pm", "--at=20", "--reference=8"]) == 0
    want = model.contrast({"pm": 20}, {"pm": 8}, lag=2)["hazard_ratio"][0]
    assert capsys.readouterr().out.count(f" {want:.4g} ") == 2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("pm + crossbasis(entry, 3)", "has no earlier days"),
        ("crossbasis(lag(pm, 1), 3)", "takes the lags itself"),
        ("crossbasis(pm, c(5, 2))", "lags are whole days"),
        ("crossbasis(pm, 2.5)", "lags are whole days"),
        ("crossbasis(pm, 3, argvar)", "a list is needed"),
        ('crossbasis(pm, 3, list(fun = "thr"))', "pmax"),
        ("crossbasis(pm, 3, list(intercept = TRUE))", "has no intercept"),
        ("crossbasis(pm, 3, list(knots = 500))", "inside the range"),
        ('crossbasis(pm, 3, list(fun = "integer"))', "over 50 different values"),
        ("crossbasis(pm, 3, arglag = list(df = 5))", "cannot tell"),
        ("crossbasis(pm, 3, arglag = list(knots = 7))", "cannot tell"),
        ("crossbasis(pm, 3, arglag = list(knots = logknots(3)))", "no knots"),
        ("log(crossbasis(pm, 3))", "term of its own"),
    ],
)
def test_a_cross_basis_that_means_nothing_is_refused(formula, message):
    with pytest.raises(DataError, match=message):
        fit(formula)


def test_a_lag_that_the_model_lacks_is_refused():
    model = fit(f"{CURVED} + sex")
    for lag in 7, -1, 1.5, "2":
        with pytest.raises(DataError, match="at lags 0 to 6"):
            model.contrast({"pm": 20}, {"pm": 8}, lag=lag)
    with pytest.raises(DataError, match="no effect at a lag"):
        model.contrast({"sex": "m"}, {"sex": "f"}, lag=0)
