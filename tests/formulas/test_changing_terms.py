"""Periods and daily terms give what the exploded rows give."""

import itertools

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose
from truth import assert_same_fit, exploded, fit, intervals, patients, with_exposures

from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError

EXACT = {"risk_sets": "full", "subsets": 3}
DAILY = {"daily_key": "zip", "daily_date": "date", "index_date": "left"}
EDGES = [0, 7, 15.5, np.inf]
PERIODS = "noise + (age + race):period(7, 15.5)"


def split(frame):
    """A row for each period, with the columns of PERIODS."""
    rows = pd.concat(
        frame.assign(
            start=np.maximum(frame.get("start", 0), low),
            time=np.minimum(frame.time, high),
            event=frame.event * (frame.time <= high),
            period=k,
        )
        for k, (low, high) in enumerate(itertools.pairwise(EDGES))
    )
    rows = rows[rows.start < rows.time].reset_index(drop=True)
    columns = {f"age{k}": (rows.age - frame.age.mean()) * (rows.period == k) for k in range(3)}
    for k, race in itertools.product(range(3), ("other", "white")):
        columns[f"{race}{k}"] = ((rows.race == race) - (frame.race == race).mean()) * (
            rows.period == k
        )
    return rows.assign(**columns), ["noise", *columns]


def same_estimates(got, want):
    assert_allclose(got.summary().coef, want.summary().coef, rtol=0, atol=1e-7)
    assert_allclose(got.summary().se, want.summary().se, rtol=1e-5)


def test_periods_are_survsplit_s():
    frame = patients(500, days=30)
    want = in_r(
        "s <- survSplit(Surv(time, event) ~ ., d, cut = c(7, 15), episode = 'p');"
        "f <- coxph(Surv(tstart, time, event) ~ female + age:strata(p), s);"
        "list(coef = coef(f), se = sqrt(diag(vcov(f))), ratio = 2 * diff(f$loglik))",
        d=frame,
    )
    model = fit(frame, (), formula="female + age:period(7, 15)", **EXACT)
    assert list(model.summary().index[1:]) == [
        f"age:period(7, 15)={label}" for label in ("(0,7]", "(7,15]", "(15,Inf)")
    ]
    assert_allclose(model.summary()[["coef", "se"]].T, [want["coef"], want["se"]], rtol=1e-5)
    assert_allclose(model.tests().chisq["LIKELIHOOD RATIO"], want["ratio"][0], rtol=1e-6)
    assert model.n_rows == len(frame)

    changes = fit(frame, (), formula="female + age * period(7, 15)", **EXACT).summary().coef
    assert_allclose(changes[2:], want["coef"][2:] - want["coef"][1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("late", "days"), [(False, 30), (True, None)])
def test_periods_fit_predict_and_evaluate_as_split_rows(late, days, sharing, tmp_path, no_figures):
    frame = (intervals if late else patients)(500, days=days)
    rows, columns = split(frame)
    options = {"id": "id", "strata": "female", "robust": True, **EXACT}
    want = fit(rows, columns, start="start", **options)
    fit(frame, (), formula=PERIODS, start="start" if late else None, **options).save(tmp_path / "m")
    got = DacCoxModel.load(tmp_path / "m")
    same_estimates(got, want)

    mine, theirs = (
        m.predict(t, [7, 20]).groupby("id").first() for m, t in ((got, frame), (want, rows))
    )
    for time in 7, 20:
        known = theirs[f"survival_{time}"].dropna()
        assert len(known) > 50
        assert_allclose(mine[f"survival_{time}"][known.index], known, rtol=1e-6)
    mine, theirs = got.evaluate(frame, [20]), want.evaluate(rows, [20])
    assert_allclose(mine.concordance, theirs.concordance, rtol=1e-8)
    assert_allclose(mine.ph_test.chisq, theirs.ph_test.chisq, rtol=1e-4)
    pd.testing.assert_frame_equal(mine.calibration, theirs.calibration, rtol=1e-5)


def test_a_period_s_effect_does_not_depend_on_the_column_s_origin():
    frame = patients(400)
    near, far = (
        fit(frame.assign(age=frame.age + k), (), formula="age:period(7)") for k in (0, 1e6)
    )
    assert_same_fit(far, near)
    coef = near.summary().coef.iloc[0]
    assert_allclose(near.predict(frame).linear_predictor, coef * frame.age)
    last = near.baseline().iloc[-1]
    average = near.predict(pd.DataFrame({"age": [frame.age.mean()]}), [last.time])
    assert_allclose(average.iloc[0, -1], last.survival)


def with_lags(daily):
    """By date and not by position, so that a gap is a gap."""
    wide = daily.pivot(index="date", columns="zip", values="pm").asfreq("D")
    made = {"lag2": wide.shift(2), "week": wide.rolling(7).mean(), "pm": wide}
    made["logs"] = np.log(wide).rolling(3).mean().shift(1)
    long = pd.concat({name: table.unstack() for name, table in made.items()}, axis=1)
    return long.reset_index()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "made"),
    [
        ("lag(pm, 2) + age", "lag2 + age"),
        ("moving(pm, 0, 6) * race + log(pm):age", "week * race + log(pm):age"),
        ("moving(log(pm), 1, 3) + I(pm - lag(pm, 2))", "logs + I(pm - lag2)"),
        ("ns(moving(pm, 0, 6), df = 3) * female", "ns(week, df = 3) * female"),
        (
            "cut(pm, c(0, 8, 14, Inf)) + rcs(lag(pm, 2), 3)",
            "cut(pm, c(0, 8, 14, Inf)) + rcs(lag2, 3)",
        ),
    ],
)
def test_daily_terms_are_those_of_the_exploded_rows(formula, made, joining):
    frame, daily = with_exposures(400, holes=0.02)
    rows = exploded(frame, with_lags(daily)).query("time >= 1")
    with pytest.warns(DacCoxWarning, match="needs all its earlier days"):
        got = fit(frame, (), formula=formula, daily=daily, **DAILY, **EXACT)
    want = fit(rows, (), formula=made, start="start", id="id")
    same_estimates(got, want)
    assert got.n_events == want.n_events
    assert_allclose(got.evaluate(frame, daily=daily).concordance, want.evaluate(rows).concordance)


@pytest.mark.slow
def test_a_daily_term_by_period_and_its_predictions(tmp_path, no_figures):
    frame, daily = with_exposures(400)
    frame["left"] += pd.Timedelta(days=7)
    rows = exploded(frame, with_lags(daily)).query("time >= 1")
    rows = rows.assign(early=rows.time < 8)
    formula = "pm:female + lag(pm, 2):period(7) + age"
    fit(frame, (), formula=formula, daily=daily, **DAILY).save(tmp_path / "model")
    got = DacCoxModel.load(tmp_path / "model")
    made = "pm:female + age + I(lag2 * early):I(w / w) + I(lag2 * !early):I(w / w)"
    want = fit(rows, (), formula=made, start="start", id="id")
    same_estimates(got, want)
    known = want.predict(rows, [20]).groupby("id").survival_20.first().dropna()
    mine = got.predict(frame, [20], daily=daily.rename(columns=str.upper)).set_index("id")
    assert len(known) > 50
    assert_allclose(mine.survival_20[known.index], known, rtol=1e-6)

    coef = got.summary().coef
    lagged = got.contrast({"lag(pm,2)": 11}, {"lag(pm,2)": 1}, time=8).coef.item()
    assert_allclose(lagged, 10 * coef["lag(pm, 2):period(7)=(7,Inf)"])
    held = got.contrast({"pm": 2, "female": 1}, {"pm": 1, "female": 1}, time=7).coef.item()
    assert_allclose(held, coef["pm:female"] + coef["lag(pm, 2):period(7)=(0,7]"])


def test_days_outside_a_function_s_domain_are_counted_and_named():
    frame, daily = with_exposures(200)
    daily.loc[daily.pm < 4, "pm"] = 0
    lost = exploded(frame, daily).query("time >= 1").pm.eq(0).sum()
    with pytest.warns(DacCoxWarning, match=rf"undefined: log\(pm\) \({lost} days\)"):
        fit(frame, (), formula="log(pm)", daily=daily, **DAILY)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(pm * age)", "both a daily column and 'age'"),
        ("pm + lag(age, 1)", "'age' is a column of the input"),
        ("age + strata(pm)", "only be part of a term"),
        ("factor(pm)", "levels of a daily column must be listed"),
        ("age", "No term reads the exposure table"),
        ("pm:period(7)", "needs times in whole days"),
        ("tmp", "no column 'tmp'. Did you mean 'temp'"),
    ],
)
def test_what_daily_columns_cannot_do_is_refused(formula, message):
    frame, daily = with_exposures(100, days=None)
    with pytest.raises(DataError, match=message):
        fit(frame, (), formula=formula, daily=daily, **DAILY)


def test_fine_and_gray_refuses_periods():
    cox = DacCox(formula="Surv(time, w == 1) ~ age:period(7)", competing="2", fine_gray=True)
    with pytest.raises(DataError, match="changes with time"):
        cox.fit(patients(100))


def test_spark_places_a_daily_spline_s_knots_as_the_local_engine(spark, monkeypatch):
    frame, daily = with_exposures(300)
    options = {"formula": "ns(moving(pm, 0, 2), 3) * female", "daily": daily, **DAILY}
    want = fit(frame, (), **options)
    monkeypatch.setattr("spark_daccox.limits.BROADCAST_BYTES", 0)
    got = fit(frame, (), engine="spark", **options)
    assert got._result.terms.bases == want._result.terms.bases
    assert_same_fit(got, want)
