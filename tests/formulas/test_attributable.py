"""`attributable`, against its definition worked out on the events by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from simulations import attributable as simulation
from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError, case_crossover
from spark_daccox.cli import main

DATES = pd.date_range("2009-12-01", periods=160)
PM, SMOKE = np.random.default_rng(1).gamma([[[3]], [[1]]], 3, (2, 4, 160))
DAILY = pd.DataFrame(
    {
        "zip": np.repeat(range(4), 160),
        "date": [*DATES] * 4,
        "pm": PM.ravel(),
        "smoke": SMOKE.ravel(),
    }
)
ROLES = {"daily": DAILY, "daily_key": "zip", "daily_date": "date", "quiet": True}


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(2), 700
    table = pd.DataFrame(
        {"x": rng.gamma(2, 2, n), "z": rng.normal(size=n), "zip": rng.integers(0, 4, n)}
    )
    table["arm"], table["w"] = rng.choice(["no", "yes"], n), rng.uniform(0.5, 2, n)
    table["at"] = rng.integers(31, 121, n)
    t = np.ceil(rng.exponential(25 * np.exp(-0.1 * table["x"] - 0.5 * (table["arm"] == "yes"))))
    return table.assign(day=DATES[table["at"]], t=t.clip(1, 20).astype(int), e=(t <= 20) * 1)


def fit(table, terms, **keywords):
    return DacCox(formula=f"Surv(t, e) ~ {terms}", **{"quiet": True} | keywords).fit(table)


def by_hand(model, moves, weights=None, shift=0):
    """`moves` has, for each term, its change in each event."""
    moves, beta = np.array(moves, float).T, model.summary()["coef"].to_numpy()
    weights = np.ones(len(moves)) if weights is None else weights

    def log_ratio(beta):
        return np.log(np.average(np.exp(moves @ beta + shift), weights=weights))

    slope = [(log_ratio(beta + h) - log_ratio(beta - h)) / 2e-6 for h in 1e-6 * np.eye(len(beta))]
    margin = stats.norm.ppf(0.975) * np.sqrt(slope @ model.covariance().to_numpy() @ slope)
    found = 1 - np.exp(log_ratio(beta) + np.array([0, margin, -margin]))
    return [[*found, found[0] * weights.sum()]]


def test_a_level_an_expression_an_offset_and_a_period(table):
    terms = "arm * log(x) + x:period(7) + offset(x / 50) + strata(zip)"
    model = fit(table, terms, weights="w", inference="textbook")
    ev = table[table["e"] == 1]
    x, new, yes = ev["x"], np.minimum(ev["x"], 3 + np.abs(ev["z"])), ev["arm"] == "yes"
    moves = {"arm=yes": -1 * yes, "log(x)": np.log(new / x), "arm=yes:log(x)": -np.log(x) * yes}
    moves |= {
        "x:period(7)=(0,7]": (new - x) * (ev["t"] <= 7),
        "x:period(7)=(7,Inf)": (new - x) * (ev["t"] > 7),
    }
    want = by_hand(model, [moves[name] for name in model.summary().index], ev["w"], (new - x) / 50)
    got = model.attributable(
        table.rename(columns=str.upper), {"arm": "no", "x": "pmin(x, 3 + abs(z))"}
    )
    assert_allclose(got, want, rtol=1e-5)


def test_a_shift_has_the_hazard_ratio_s_own_interval(table):
    model = fit(table.assign(g=table.index % 12), "x + arm + cluster(g)")
    got = model.attributable(table, {"x": ["x - 1", 2]})
    assert list(got.index) == ["x = x - 1", "x = 2"]
    assert_allclose(
        got.iloc[0, :3],
        1 - 1 / model.summary().loc["x", ["hazard_ratio", "lower", "upper"]].astype(float),
    )


def test_lags_and_moving_means_of_a_changed_series(table, engine, joining):
    model = fit(table, "x + lag(pm, 3) + moving(pm, 0, 1):z", index_date="day", **ROLES)
    ev = table[table["e"] == 1]
    change = np.minimum(PM - SMOKE / 2, 9) - PM
    at = [change[ev["zip"], ev["at"] + ev["t"] - lag] for lag in range(4)]
    want = by_hand(model, [-ev["x"], at[3], (at[0] + at[1]) / 2 * ev["z"]])
    got = model.attributable(table, {"pm": "pmin(pm - smoke / 2, 9)", "x": 0}, engine=engine)
    assert_allclose(got, want, rtol=1e-5)


def test_a_cross_basis_in_a_case_crossover(table):
    basis = 'crossbasis(pm, lag = 2, argvar = list(fun = "lin"), arglag = list(fun = "integer"))'
    model = case_crossover(table, date="day", formula=basis, attributable={"pm": 5}, **ROLES)
    want = by_hand(model, [5 - PM[table["zip"], table["at"] - lag] for lag in range(3)])
    assert_allclose(model.attributable(table, {"pm": 5}), want, rtol=1e-5)
    assert f"{100 * want[0][0]:.2f}".replace("-", "−") in repr(model.table("attributable"))


def test_events_without_their_day_are_counted(table):
    model = fit(table, "pm", index_date="day", **ROLES)
    n_lost = table.query("zip == 0")["e"].sum()
    with pytest.warns(DacCoxWarning, match=f"Left out {n_lost} events"):
        got = model.attributable(table, {"pm": 0}, daily=DAILY.query("zip > 0"))
    assert_allclose(got, model.attributable(table.query("zip > 0"), {"pm": 0}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": 0}, "no hazard under x = 0 for up to 5.. events"),
        ({"arm": "maybe"}, "no hazard under arm = maybe"),
        ({"x": "sqrt(z)"}, "undefined in"),
        ({"x": "x - y"}, "'y'"),
        ({"x": "lag(x, 1)"}, "no earlier days"),
        ({"x": "pmin(x, "}, "In the change"),
        ({"zip": 1}, "strata"),
        ({"xx": 1}, "cannot be changed"),
        ({}, "Give a column"),
    ],
)
def test_a_wrong_change_is_refused(table, change, message):
    with pytest.raises(DataError, match=message):
        fit(table, "log(x) + arm + strata(zip)").attributable(table, change)


def test_hiding_small_counts(table):
    model = fit(table, "x + arm", hide_small_counts=True)
    exact = fit(table, "x + arm").attributable(table, {"arm": "no"}).iloc[0]
    got = model.attributable(table, {"arm": "no"}).iloc[0]
    assert 0 < abs(got["fraction"] - exact["fraction"]) < 0.02
    assert round(got["events"] / got["fraction"]) % 10 == 5
    cap = table.query("e == 1")["x"].nlargest(6).min()
    assert model.attributable(table, {"x": f"pmin(x, {cap})"}).isna().all(axis=None)


@pytest.mark.slow
def test_a_study_s_config_and_the_command(table, tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    table.to_csv("table.csv", index=False)
    (tmp_path / "study.toml").write_text(
        """input = "table.csv"
        output = "study"
        where = "z < 1"
        attributable = {x = "pmin(x, 3)"}
        [models.main]
        formula = "Surv(t, e) ~ x * arm"
        effects = {x = "arm"}
        by = ["arm"]
        overall = true"""
    )
    assert main(["fit", "--config", "study.toml"]) == 0
    want = fit(table.query("z < 1"), "x * arm").attributable(
        table.query("z < 1"), {"x": "pmin(x, 3)"}
    )
    saved = pd.read_csv("study/attributable.csv")
    assert_allclose(saved[want.columns][:1], want)
    yes = table.query("z < 1 and arm == 'yes'")
    assert_allclose(saved[want.columns][2:], fit(yes, "x").attributable(yes, {"x": "pmin(x, 3)"}))
    assert (tmp_path / "study/main-table2.docx").exists()
    page = (tmp_path / "study/report.html").read_text()
    for text in ("Events that a change would avoid", "P for interaction", "x with interactions"):
        assert text in page
    assert "x = pmin(x, 3)" in repr(DacCoxModel.load("study/models/main").table("attributable"))
    flags = ["--model", "study/models/main", "--input", "table.csv", "--output", "out"]
    assert main(["attributable", *flags, "--changes", "x=pmin(x, 3)"]) == 0
    assert_allclose(pd.read_csv("out/attributable.csv")[want.columns], want)


def test_a_run_of_the_simulation():
    lower, upper, truth = simulation.simulate(1)
    assert ((lower < truth) & (truth < upper) & (upper - lower < 0.2)).all()
