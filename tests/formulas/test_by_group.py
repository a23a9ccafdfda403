"""`effects`, against the same model written with an effect in each group; and the histograms."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError
from spark_daccox.cli import main

NUMBERS = ["coef", "se", "hazard_ratio", "lower", "upper", "p_value"]


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(3), 1500
    table = pd.DataFrame({"x": rng.lognormal(2, 0.6, n), "age": rng.integers(40, 90, n)})
    table["arm"], table["dose"] = rng.choice(["no", "yes"], n), rng.choice(["a", "b", "c"], n)
    table["g"], table["dual"] = rng.choice(["p", "q", "r"], n), rng.integers(0, 2, n)
    t = np.ceil(rng.exponential(20 * np.exp(-0.02 * table["x"] * (table["g"] == "q"))))
    return table.assign(t=t.clip(1, 30), e=(t <= 30) * 1, site=table.index % 40)


def fit(table, terms, **keywords):
    return DacCox(formula=f"Surv(t, e) ~ {terms}", quiet=True, **keywords).fit(table)


@pytest.mark.parametrize(
    ("group", "by", "keys"),
    [
        ("g", "g", lambda t: t["g"]),
        ("strata(g)", "g", lambda t: t["g"]),
        ("factor(dual)", "dual", lambda t: t["dual"]),
        ("cut(age, c(0, 60, 75, 99))", "age", lambda t: np.digitize(t["age"], [60.5, 75.5])),
    ],
)
def test_each_group_has_the_effect_that_the_nested_model_gives(table, group, by, keys):
    model = fit(table, f"x * {group} + age", per={"x": 10})
    got = model.effects("x", by=by)
    want = fit(table, f"{group} + age + x:{group}", per={"x": 10}).summary()[NUMBERS][-len(got) :]
    assert_allclose(got[NUMBERS], want, rtol=1e-5)
    assert_allclose(got["p_interaction"], model.tests()["p_value"][f"x:{group}"])
    assert_allclose(
        got[["subjects", "events"]], table["e"].groupby(keys(table)).agg(["size", "sum"])
    )


def test_a_flag_several_levels_periods_and_a_curve(table):
    model = fit(table, "dose * dual")
    got = model.effects("dose", by="dual")
    assert list(got.index) == [("dose=b", 0), ("dose=b", 1), ("dose=c", 0), ("dose=c", 1)]
    a = pd.DataFrame({"dose": ["b", "b", "c", "c"], "dual": [0, 1, 0, 1]})
    assert_allclose(got[NUMBERS], model.contrast(a, a.assign(dose="a")))
    assert_allclose(got["p_interaction"], model.tests()["p_value"]["dose:dual"])
    assert list(got["subjects"][:2]) == list(table.groupby("dual").size())

    model = fit(table, "x:period(7)")
    got = model.effects("x", by="period")
    assert_allclose(got[NUMBERS], model.summary()[NUMBERS])
    assert list(got["events"]) == list(table.groupby(table["t"] > 7)["e"].sum())

    model = fit(table, "ns(x, 3) * age + cluster(site)")
    got = model.effects({"x": [5, 15]}, by={"age": [50, 60, 70]})
    assert_allclose(
        got[NUMBERS], model.contrast({"x": 15, "age": got.index}, {"x": 5, "age": got.index})
    )
    assert got["p_interaction"].between(0, 1).all()


def test_a_group_without_the_treatment_has_no_effect_of_it(table):
    with pytest.warns(DacCoxWarning):
        model = fit(table.query("not (g == 'p' and arm == 'yes')"), "arm * g")
    got = model.effects("arm", by="g")
    assert list(got["hazard_ratio"].isna()) == [True, False, False]
    assert got["p_interaction"].notna().all()
    assert "Not estimable" in repr(model.effects_table("arm", by="g"))


def test_what_else_it_depends_on_is_said(table):
    with pytest.warns(DacCoxWarning, match="given at dual = 0"):
        found = fit(table, "arm * (g + dual)").effects_table("arm", by="g")
    assert "by g, at dual = 0" in repr(found)


@pytest.mark.parametrize(
    ("term", "by", "message"),
    [
        ("arm", "g", "no interaction"),
        ("x", "g", "is a curve"),
        ("arm", "gg", "no column 'gg'"),
        ("x", ["g"], "one column"),
    ],
)
def test_a_wrong_question_is_refused(table, term, by, message):
    with pytest.raises(DataError, match=message):
        fit(table, "arm + ns(x, 2) * g").effects(term, by=by)


def test_a_wrong_option_is_refused(table):
    for option in ({"effects": "x=gg"}, {"attributable": "xx=1"}):
        with pytest.raises(DataError, match=r"gg|xx"):
            fit(table, "x * g", **option)


@pytest.mark.slow
def test_the_table_the_plot_and_the_command_hide_a_small_group(table, tmp_path):
    few = table.assign(g=table["g"].mask(table.index < 8, "s"))
    model = fit(few, "x * g", hide_small_counts=True)
    got = model.effects("x", by="g")
    assert got.loc["s", "subjects"] == "<11"
    assert list(got["coef"].isna()) == [False, False, False, True]
    assert all(n % 10 == 5 for n in got["events"][:3])
    assert "Not shown" in [
        text.get_text() for text in model.plot_effects("x", by="g").axes[0].texts
    ]
    model.save(tmp_path / "model")
    flags = ["--model", str(tmp_path / "model"), "--output", str(tmp_path / "out")]
    assert main(["effects", *flags, "--term", "x", "--by", "g"]) == 0
    for folder in ("model", "out"):
        saved = pd.read_csv(tmp_path / folder / "effects.csv")
        assert_allclose(saved[NUMBERS], got[NUMBERS])
        assert list(saved["subjects"]) == list(got["subjects"].astype(str))


@pytest.mark.parametrize("cells", [200, 10**6])
def test_a_curve_runs_over_the_bulk_above_its_histogram(table, monkeypatch, cells):
    monkeypatch.setattr("spark_daccox.limits.BATCH_ROWS", 400)
    monkeypatch.setattr("spark_daccox.limits.HISTOGRAM_CELLS", cells)
    table = table.assign(x=table["x"].mask(table.index == 9, 1e7)).sort_values("age")
    model, slack = fit(table, "log(x) + age"), 1 + 20 * (cells == 200)
    for column in ("x", "age"):
        (axes,) = model.plot_effect(column, reference=table[column].median()).axes
        assert_allclose(axes.get_xlim(), table[column].quantile([0.01, 0.99]), atol=0.3 * slack)
        edges, heights = np.array([(bar.get_x(), bar.get_height()) for bar in axes.patches]).T
        got, want = heights[:-1], np.histogram(table[column], edges)[0]
        assert_allclose(got / got.sum(), want / want.sum(), atol=0.002 * slack)


def test_a_saved_histogram_has_no_small_count(table, tmp_path, no_figures):
    with pytest.warns(DacCoxWarning):
        fit(table[:300], "x", hide_small_counts=True).save(tmp_path / "model")
    saved = json.loads((tmp_path / "model/model.json").read_text())["histograms"]["x"]
    assert all(n == 0 or (n > 10 and n % 10 == 5) for n in saved["counts"])
    assert (
        min(
            (table["x"][:300] <= saved["low"] + 0.05).sum(),
            (table["x"][:300] >= saved["high"] - 0.05).sum(),
        )
        > 10
    )
    assert DacCoxModel.load(tmp_path / "model").n_rows == 295
