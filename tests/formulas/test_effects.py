"""Contrasts, curves and tests, from Python and from the command line."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import fit, patients

from spark_daccox import DacCoxModel, DacCoxWarning, DataError
from spark_daccox.cli import main

FORMULA = "ns(age, 3) * race + log(w) + noise:period(9) + factor(female) + strata(site) + offset(o)"


@pytest.fixture(scope="module")
def frame():
    return patients(800)


@pytest.fixture(scope="module")
def model(frame):
    return fit(frame, (), formula=FORMULA)


def test_a_contrast_of_whole_rows_is_the_difference_of_their_predictors(model, frame):
    a, b = frame[10:15].assign(site="west"), frame[:1].assign(site="west")
    got = model.contrast(a, b, time=1)
    want = model.predict(a).linear_predictor - model.predict(b).linear_predictor.item()
    pd.testing.assert_series_equal(got.coef, want, check_names=False)


def test_a_contrast_of_one_term_is_its_row_of_the_summary(model):
    got = model.contrast({"Female": 1, "race": "black"}, {"female": 0.0, "race": "black"})
    want = model.summary().loc["factor(female)=1", got.columns]
    assert_allclose(got.iloc[0], want.astype(float))


@pytest.mark.parametrize(
    ("a", "b", "words"),
    [
        ({"race": "other"}, {"race": "white"}, "depends on 'age' too"),
        ({"noise": 1}, {"noise": 0}, "changes with time.*Give time="),
        ({"w": 1}, {"o": 1}, "Only one of the profiles"),
        ({"ww": 1}, {"ww": 2}, "Did you mean 'w'"),
        ({"w": [1, 2]}, {"w": [1, 2, 3]}, "2 and 3 values"),
        ({"w": 0}, {"w": 1}, r"log\(w\) undefined"),
        ({"w": None}, {"w": 1}, "no usable value: 'w'"),
        ({"w": "many"}, {"w": 1}, "'w'.*'many'"),
        ({"female": 2}, {"female": 1}, "never saw"),
        ({"site": "west"}, {"site": "north"}, "own baseline"),
        ({}, {}, "empty"),
        (3, 4, "a dict or a pandas frame"),
    ],
)
def test_a_contrast_asks_for_what_it_lacks(model, a, b, words):
    with pytest.raises(DataError, match=words):
        model.contrast(a, b)


def test_a_contrast_that_rests_on_no_estimate_says_so(frame):
    table = frame.assign(twice=2 * frame.age, rare=frame.rare * (1 - frame.event))
    model = fit(table, (), formula="age + twice + rare")
    with pytest.raises(DataError, match="aliased"):
        model.contrast({"twice": 1}, {"twice": 0})
    model = fit(table, (), formula="age + rare")
    with pytest.warns(DacCoxWarning, match="infinite"):
        got = model.contrast({"rare": [1, 0], "age": 71}, {"rare": 0, "age": 70})
    assert_allclose(got.se, [np.nan, model.summary().se["age"]])


def test_a_textbook_contrast_of_what_the_penalty_dropped_has_no_interval(frame):
    options = {"formula": "age + noise", "penalty": "adaptive-lasso", "inference": "textbook"}
    model = fit(frame, (), **options)
    with pytest.warns(DacCoxWarning, match="dropped 'noise'.*inference="):
        got = model.contrast({"noise": [1, 1, 0], "age": [70, 71, 70]}, {"noise": 0, "age": 70})
    assert_allclose(got.se, [np.nan, model.summary().se["age"], 0])
    assert got.loc[0, ["lower", "upper", "p_value"]].isna().all()
    with pytest.warns(DacCoxWarning, match="dropped 'noise'"):
        model.plot_effect("noise")
    with pytest.warns(DacCoxWarning, match="dropped 'noise'"):  # it needs no usable value
        model.contrast({"noise": None, "age": 71}, {"noise": 0, "age": 70})
    assert fit(frame, (), exposure="noise", **options).contrast({"noise": 1}, {"noise": 0}).se[0]


@pytest.mark.parametrize(
    ("formula", "a", "b", "time"),
    [
        ("age + race", {"race": "other"}, {"race": "black"}, None),
        ("age + noise:female", {"noise": 1}, {"noise": 0}, None),
        ("age + noise:period(9)", {"noise": 1}, {"noise": 0}, None),
        ("age + noise:period(9)", {"noise": 1}, {"noise": 0}, 3),
    ],
)
def test_so_has_one_of_a_dropped_level_or_product(frame, formula, a, b, time):
    model = fit(
        frame, (), formula=formula, penalty="adaptive-lasso", select="terms", inference="textbook"
    )
    with pytest.warns(DacCoxWarning, match="The penalty dropped"):
        assert model.contrast(a, b, time).lower.isna().all()


def test_values_that_give_the_same_terms_are_pointed_out(frame):
    model = fit(frame, (), formula='cut(age, c(0, 70, 120)) + I(race == "white") + offset(o)')
    for age in 60, 80:  # whether or not another column makes a difference
        with pytest.warns(DacCoxWarning, match="'White' and 'black'.*same terms.*names 'white'"):
            model.contrast({"race": "White", "age": age}, {"race": "black", "age": 60})
    with pytest.warns(DacCoxWarning, match="'65' and '60' of 'age'"):
        model.contrast({"age": [80, 65]}, {"age": 60})
    with warnings.catch_warnings():
        warnings.simplefilter("error", DacCoxWarning)
        model.contrast({"race": ["white", "black"], "o": 1}, {"race": "black", "o": 0})
        model.contrast({"age": "60.0"}, {"age": 60})
        model.plot_effect("age")


@pytest.mark.parametrize("by", ["site", "o"])
def test_an_effect_by_a_stratum_or_an_offset_is_one_curve(model, by):
    with pytest.warns(DacCoxWarning, match=f"No term reads '{by}'.*add w:{by}"):
        (axes,) = model.plot_effect("w", reference=1, by=by).axes
    x, y = axes.lines[1].get_data()
    assert_allclose(y, x ** model.summary().coef["log(w)"])


def test_an_effect_by_a_stratum_that_it_changes_with(frame):
    model = fit(frame, (), formula="age + age:site + strata(site)")
    (axes,) = model.plot_effect("age", reference=70, by="site").axes
    assert len({line.get_ydata()[0] for line in axes.lines[1:]}) == 3


def test_the_likelihood_ratio_is_left_out_where_it_is_not_valid(frame):
    for options in {"cluster": "w"}, {"penalty": "adaptive-lasso"}, {"iterations": 1, "subsets": 4}:
        assert fit(frame, **options).tests().index[-1] == "GLOBAL"
    assert np.isnan(fit(frame, cluster="w").tests().chisq["GLOBAL"])  # three clusters, three terms


def test_a_model_without_a_covariance_must_be_fitted_again():
    folder = next((Path(__file__).parents[1] / "first_release" / "saved").rglob("model.json"))
    old = DacCoxModel.load(folder.parent)
    for ask in old.tests, lambda: old.contrast({"a": 1}, {"a": 2}), lambda: old.plot_effect("a"):
        with pytest.raises(DataError, match="Fit it again"):
            ask()


def test_the_curve_and_its_band_are_the_contrasts(model, frame):
    (axes,) = model.plot_effect("age", reference=65, by="race").axes
    names = [text.get_text() for text in axes.get_legend().get_texts()]
    assert names == ["race = black", "race = other", "race = white"]
    x, y = axes.lines[2].get_data()
    assert_allclose(x[[0, -1]], frame.age.quantile([0.01, 0.99]), atol=1)
    want = model.contrast({"age": x, "race": "other"}, {"age": 65, "race": "other"})
    assert_allclose(y, want.hazard_ratio)
    band = axes.collections[1].get_paths()[0].vertices
    assert_allclose(np.unique(band[:, 1]), np.unique(want[["lower", "upper"]]))


def test_a_plot_says_what_it_holds_fixed_and_draws_each_period(model):
    assert model.plot_effect("age").axes[0].get_title("left").endswith("at race = black")
    (axes,) = model.plot_effect("race", "white", at={"age": 80}).axes
    want = model.contrast({"race": "other", "age": 80}, {"race": "white", "age": 80})
    assert_allclose(axes.lines[1].get_ydata()[1], want.hazard_ratio)
    legend = model.plot_effect("noise").axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["time (0,9]", "time (9,Inf)"]


def test_units_reach_a_column_s_interactions_but_not_its_spline(frame):
    table = fit(frame, (), formula="age * race + ns(noise, 2)", per={"age": 10}).summary()
    per = np.log(table.hazard_ratio) / table.coef
    assert_allclose(per, [10, 1, 1, 1, 1, 10, 10])
    with pytest.raises(DataError, match="effect is a curve"):
        fit(frame, (), formula="ns(age, 2)", per={"age": 10})


@pytest.mark.slow
def test_the_command_line_gives_the_same(model, frame, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("rows.csv", index=False)
    Path("fit.toml").write_text(f'formula = "Surv(time, event) ~ {FORMULA}"\npenalty = "none"\n')
    assert main(["fit", "--config", "fit.toml", "--input", "rows.csv", "--output", "model"]) == 0
    assert_allclose(pd.read_csv("model/tests.csv", index_col=0), model.tests(), rtol=1e-6)
    assert main(["tests", "--model", "model"]) == 0
    assert "ns(age, 3):race" in capsys.readouterr().out

    flags = "--a age=60|80,race=white --b age=70,race=white --output c"
    assert main(f"contrast --model model {flags}".split()) == 0
    want = model.contrast({"age": [60, 80], "race": "white"}, {"age": 70, "race": "white"})
    assert_allclose(pd.read_csv("c/contrast.csv")[want.columns], want, rtol=1e-6)

    flags = "--variable age --reference 70 --by race=white|other --limits 60,80 --output e"
    assert main(f"effect --model model {flags}".split()) == 0
    curve = pd.read_csv("e/effect.csv").query("group == 'race = white'")
    assert_allclose(curve.se.iloc[[0, -1]], want.se, rtol=1e-6)
    assert Path("e/effect.png").read_bytes().startswith(b"\x89PNG")
    assert main(["fit", "--formula", "age +", "--input", "rows.csv"]) == 2


@pytest.mark.parametrize(
    ("low", "mean", "high", "drawn"),
    [(0.62, 11.3, 124.7, (1, 120)), (65.2, 78.6, 101.9, (66, 101))],
)
def test_a_column_with_no_histogram_is_drawn_within_its_range(low, mean, high, drawn):
    frame = patients()
    others = frame.o[2:] - frame.o[2:].mean() + mean - (low + high - 2 * mean) / (len(frame) - 2)
    frame["x"] = np.r_[low, high, others]
    noise = pd.DataFrame(np.random.default_rng(0).random((len(frame), 16))).add_prefix("z")
    x = fit(frame.join(noise), ["z*", "x*"]).plot_effect("x").axes[0].lines[1].get_xdata()
    assert (x[0], x[-1]) == drawn
    model = fit(frame, (), formula="x * female")
    legend = model.plot_effect("female", by="x").axes[0].get_legend()
    assert legend.get_texts()[1].get_text() == f"x = {round(mean)}"
