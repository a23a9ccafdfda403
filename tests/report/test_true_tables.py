"""Each heading, count and footnote of a paper's table is true of the fit."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO

import matplotlib
import numpy as np
import pandas as pd
import pytest
from many.studies import in_intervals, study
from numpy.testing import assert_allclose
from truth import on_engines

from spark_daccox import DacCox, DacCoxModel, DataError, fit_many, survival_curves
from spark_daccox.cli import main

RATIO = "HR (95% CI)"
COUNTS = ["subjects", "events", "person_time"]


def cox(formula=None, **keywords):
    return DacCox(time="time", event="event", formula=formula, **keywords)


def shown(model, kind="hazard-ratios"):
    return model.table(kind).to_frame().set_index(["variable", "level"])


def words(thing):
    return " ".join(repr(thing).split())


def in_table_1(model, variable, level):
    cells = shown(model, "characteristics").loc[(variable, level)][:3]
    return [int(cell.split()[0].replace(",", "")) for cell in cells]


def counts(rows):
    return [len(rows), rows["event"].sum(), rows["time"].sum()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("by_group", "as_product", "cluster"),
    [
        ("x:strata(race)", "x * strata(race)", None),
        ("sex:strata(race)", "sex * strata(race)", None),
        ("race / x", "race * x", None),
        ("x:period(5, 15)", "x + x:period(5, 15)", None),
        ("race:period(5)", "race + race:period(5)", None),
        ("x:strata(race)", "x * strata(race)", "site"),
    ],
)
def test_the_heading_of_effects_by_group_tests_whether_they_differ(by_group, as_product, cluster):
    got, other = (cox(each, cluster=cluster).fit(study()) for each in (by_group, as_product))
    want = other.tests().filter(like=":", axis=0)["p_value"].item()
    table = (
        got.table().to_frame().query("level == '' and variable.str.contains('×')", engine="python")
    )
    assert float(table["P"].item()) == pytest.approx(want, abs=0.02 if cluster else 0.0005)
    assert "P tests whether the effect differs" in words(got.table())
    assert "multiplies" not in words(got.table())
    assert "multiplies" in words(other.table())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_cut", "engine"), on_engines(False, True, spark=True), indirect=["engine"]
)
def test_each_group_and_period_has_its_own_counts(is_cut, engine):
    table = study()
    rows, roles = (in_intervals(table), {"id": "id", "start": "start"}) if is_cut else (table, {})
    formula = "x:strata(race) + age:period(5, 15) + strata(ill)"
    model = cox(formula, subsets=3, risk_sets="full", engine=engine, **roles).fit(rows)
    got = model.describe()
    for race, own in table.groupby("race"):
        assert list(got.loc[f"x:strata(race)={race}", COUNTS]) == counts(own)
        assert in_table_1(model, "race", race) == counts(own)
    assert in_table_1(model, "ill", "1") == counts(table.query("ill == 1"))
    own = table.query("time > 5")
    own = own.assign(event=own["event"] * (own["time"] <= 15), time=own["time"].clip(0, 15) - 5)
    assert list(got.loc["age:period(5, 15)=(5,15]", COUNTS]) == counts(own)


def test_table_1_has_the_strata_in_their_order(tmp_path, no_figures):
    table = study()
    table["race"] = pd.Categorical(table["race"], ["white", "black", "asian"], ordered=True)
    cox("x + strata(race, cut(age, c(0, 75, 120)))").fit(table).save(tmp_path / "model")
    got = shown(DacCoxModel.load(tmp_path / "model"), "characteristics")
    assert list(got.loc["race"].index) == ["", "white", "black", "asian"]
    assert got.loc[("age", "(0,75]"), "Events"] == f"{table.query('age <= 75')['event'].sum()}"


def test_strata_with_commas_in_their_names_are_counted_together():
    table = study().replace({"race": {"asian": "asian, other"}})
    got = cox("x + strata(race, sex)").fit(table)
    own = table.query("race == 'asian, other' and sex == 'male'")
    assert in_table_1(got, "race, sex", "asian, other, male") == counts(own)


def test_strata_that_may_be_patients_are_not_described():
    table = study(300).assign(pair=lambda t: t["id"] // 4)
    got = cox("x + strata(pair)").fit(table).table("characteristics").to_frame()
    assert list(got["variable"]) == ["All", "x"]


@pytest.mark.slow
@pytest.mark.parametrize("is_cut", [False, True])
def test_counted_rows_are_counted_as_people(is_cut):
    table = study(600).assign(n=lambda t: 1 + t["id"] % 4)
    people = table.loc[table.index.repeat(table["n"])].assign(id=lambda t: np.arange(len(t)))
    roles = {"id": "id", "start": "start"} if is_cut else {}
    table, people = map(in_intervals, (table, people)) if is_cut else (table, people)
    formula = "x:period(5) + age + race + ill + strata(sex)"
    got = cox(formula, weights="n", robust=False, ties="breslow", **roles).fit(table)
    want = cox(formula, ties="breslow", **roles).fit(people)
    assert_allclose(got.describe(), want.describe())
    for kind in ("hazard-ratios", "characteristics"):
        pd.testing.assert_frame_equal(shown(got, kind), shown(want, kind))
    for text in (words(got), words(got.table())):
        assert "1,500 subjects" in text
        assert "with n as each row's number of people" in text


@pytest.mark.slow
def test_weights_are_named_wherever_a_weighted_number_is_shown(tmp_path, capsys):
    table = study().assign(iptw=lambda t: 0.5 + t["id"] % 3)
    weighted = cox(covariates="ill", exposure="ill", weights="iptw")
    models = fit_many(table, {"balanced": weighted, "plain": cox("ill + x", weights="iptw")})
    model = models["balanced"]
    curves = survival_curves(table, time="time", event="event", weights="iptw")
    tables = [model.table(), model.table("characteristics"), models.table()]
    for each in (model, models, model.evaluate(table), curves, *tables):
        assert "weighted by iptw" in words(each)
        assert "unadjusted" not in words(each)
    assert words(models).count("weighted by iptw") == 2
    model.save(tmp_path / "model")
    assert "unadjusted" not in (tmp_path / "model" / "report.html").read_text(encoding="utf-8")
    assert main(["tests", "--model", str(tmp_path / "model")]) == 0
    assert "weighted by iptw" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("formula", "name"),
    [
        ("age + I(age^2)", "age"),
        ("age + I(age^2)", "I(age^2)"),
        ("age + I(age^2)", "a*"),
        ("age + log(age):sex", "age"),
        ("age + I(age > 80)", "age"),
        ("poly(age, 2)", "age"),
        ("log(age)", "age"),
    ],
)
def test_a_curve_has_no_ratio_for_each_ten_units(formula, name):
    with pytest.raises(DataError, match=r"contrast.*plot_effect"):
        cox(formula, per={name: 10}).fit(study(300))


@pytest.mark.parametrize(
    ("formula", "name"),
    [
        ("log(age) + I(x^2)", "log(age)"),
        ("age * sex", "age"),
        ("age:strata(cut(age, c(0, 75, 120)))", "age"),
    ],
)
def test_a_straight_line_has_one(formula, name):
    got = cox(formula, per={name: 10}).fit(study(300)).summary().iloc[0]
    assert got["hazard_ratio"] == pytest.approx(np.exp(10 * got["coef"]))


@pytest.mark.parametrize("spline", ["ns(age, 3)", "rcs(log(age), 4)", "poly(age, 2)"])
@pytest.mark.parametrize("penalty", ["none", "adaptive-lasso"])
def test_a_term_crossed_with_a_spline_is_given_at_a_typical_value(spline, penalty):
    model = cox(f"{spline} * sex", penalty=penalty, cluster="site").fit(study())
    want = model.contrast({"sex": "male", "age": 75}, {"sex": "female", "age": 75}).iloc[0]
    got = model.table(decimals=4).to_frame().set_index("level").loc["male, at age 75"]
    assert got[RATIO] == "{hazard_ratio:.4f} ({lower:.4f}–{upper:.4f})".format(**want)


def test_a_column_may_have_any_name():
    table = study().rename(columns={"x": "(all)"})
    got = shown(cox(covariates=["(all)"]).fit(table), "characteristics")
    assert list(got.index.get_level_values(0)) == ["All", "(all)"]


def test_curves_keep_a_declared_order_of_groups():
    table, order = study(), ["white", "asian", "black"]
    table["race"] = pd.Categorical(table["race"], order, ordered=True)
    curves = survival_curves(table, time="time", event="event", by=["sex", "race"])
    assert list(curves.at(5)["race"]) == order * 2
    assert list(curves.steps().drop_duplicates(["sex", "race"])["race"]) == order * 2


def test_millions_at_risk_do_not_overprint():
    table = study().assign(n=40_000, race=lambda t: t["race"] + ", with a very long name indeed")
    roles = {"time": "time", "event": "event", "weights": "n", "robust": False}
    figure = survival_curves(table, by="race", **roles).plot()
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[1].texts]
    assert len(boxes) >= 3 * 4
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(x, y) for box in boxes for x, y in box.corners())


@pytest.mark.slow
def test_saving_from_several_threads_leaves_matplotlib_s_settings():
    model, before = cox("x").fit(study(300)), dict(matplotlib.rcParams)
    figures = [model.plot_survival() for _ in range(8)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda figure: figure.savefig(BytesIO(), format="pdf"), figures))
    assert dict(matplotlib.rcParams) == before
