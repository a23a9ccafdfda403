"""`hide_small_counts` rounds what is shown or saved, and changes no fit."""

import ast
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from many.studies import study
from numpy.testing import assert_allclose

import spark_daccox
from spark_daccox import DacCox, DacCoxModel, fit_many, survival_curves

ROLES = {"time": "time", "event": "event", "hide_small_counts": True}
RATIO = "HR (95% CI)"


def middle(count):
    return (count - 1) // 10 * 10 + 5


def with_few_events(table, events=4):
    """`rare` marks 40 subjects with no event, and a few with one."""
    few = [*table.query("event == 1").index[:events], *table.query("event == 0").index[:40]]
    return table.assign(rare=table.index.isin(few) * 1)


@pytest.mark.slow
def test_a_warning_s_counts_are_rounded_once_and_its_other_numbers_never(tmp_path, no_figures):
    lost = {"a": 1, "{x}": 4, "b": 10, "c": 11, "d": 20, "e": 21, "3 days": 1003}
    table = study()
    for seed, (name, count) in enumerate(lost.items()):
        table[name] = np.where(table.index < count, np.nan, study(seed=seed + 1)["x"])
    model = DacCox(covariates=list(lost), **ROLES).fit(table)
    pickle.loads(pickle.dumps(model)).save(tmp_path / "fit")
    DacCoxModel.load(tmp_path / "fit").save(tmp_path / "again")
    want = (
        "3 days (1,005 rows), e (25 rows), d (15 rows), c (15 rows), b (<11 rows), {x} (<11 rows)"
    )
    for folder in ("fit", "again"):
        loaded = DacCoxModel.load(tmp_path / folder)
        assert f"{want}, a (<11 rows)" in " ".join(loaded.warnings)


def test_a_count_of_zero_stays():
    model = DacCox(covariates="x,rare", **ROLES).fit(with_few_events(study(), 0))
    assert list(model.describe().loc["rare", ["subjects", "events"]]) == [35, 0]


@pytest.mark.slow
def test_no_warning_spells_a_count_into_its_text():
    """`plural` in a warning is for things that are not patients."""
    spelt = []
    for path in Path(spark_daccox.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "warn":
                code = ast.unparse(node)
                spelt += re.findall(r"plural\([^']*'(?:row|subject|patient|event|day)'", code)
                spelt += re.findall(r"\{[a-z][^{}]*:,\}|\{counted\(", code)
    assert spelt == []


def test_shares_and_person_time_are_made_from_rounded_counts():
    table = study(1493)
    got = DacCox(covariates="age,race", **ROLES).fit(table).describe()
    for level, own in table.groupby("race"):
        subjects, events, person_time, share, _ = got.loc[f"race={level}"]
        assert (subjects, events) == (middle(len(own)), middle(own["event"].sum()))
        assert share == subjects / 1495
        assert person_time == pytest.approx(subjects * own["time"].mean(), rel=0.01)
    assert_allclose(
        got.loc["age", ["mean", "sd"]].astype(float), table["age"].agg(["mean", "std"]), atol=0.05
    )


@pytest.mark.parametrize("values", [(1, 2), (0, 100)])
def test_the_mean_of_a_column_with_two_values_does_not_count_them(values):
    table = study(1000)
    found = set()
    for few in (1, 2, 4):
        table["code"] = np.where(table.index < few, *values[::-1])
        got = DacCox(covariates="x,code", **ROLES).fit(table).describe()
        found.add(tuple(got.loc["code", ["mean", "sd"]]))
    assert len(found) == 1


@pytest.mark.slow
def test_a_term_with_few_events_has_no_estimate_in_any_file_but_predicts(tmp_path):
    table = with_few_events(study())
    keywords = {"covariates": "x,rare", "unpenalized": "rare"}
    model = DacCox(**keywords, **ROLES).fit(table)
    plain = DacCox(time="time", event="event", **keywords).fit(table)
    model.save(tmp_path / "fit")
    loaded = DacCoxModel.load(tmp_path / "fit")
    loaded.evaluate(table).save(tmp_path / "judged")
    loaded.save(tmp_path / "again")
    for each in (model, loaded):
        pd.testing.assert_frame_equal(each.summary(), plain.summary())
        assert_allclose(*(m.predict(table[:9], 20)["survival_20"] for m in (each, plain)))
        shown = each.table().to_frame().set_index("variable")
        assert list(shown.loc["rare", ["Subjects", "Events", RATIO]]) == ["45", "<11", "Not shown"]
        assert "rounded" in repr(each)
    texts = [p.read_text(encoding="utf-8") for p in tmp_path.glob("*/*") if p.suffix != ".npz"]
    numbers = plain.summary().loc["rare", ["coef", "se", "hazard_ratio", "coef_unpenalized"]]
    for number in [*numbers, plain.tests().loc["rare", "chisq"]]:
        assert not any(repr(abs(float(number)))[:7] in text for text in texts)
    for name in ("coefficients.csv", "describe.csv", "path.csv", "model.json"):
        assert (tmp_path / "again" / name).read_bytes() == (tmp_path / "fit" / name).read_bytes()


@pytest.mark.parametrize(
    "formula", ["I(1 - rare)", "factor(1 - rare)", "rare:period(40)", "ill * most"]
)
def test_nor_has_a_term_that_is_compared_with_few(formula):
    table = with_few_events(study())
    table["most"] = 1 - table["rare"] * table["ill"] - (table["id"] % 2) * (1 - table["ill"])
    shown = DacCox(formula=f"x + {formula.replace('40', '2')}", **ROLES).fit(table).table()
    ratios = shown.to_frame().query("variable not in ('x', 'most')")[RATIO]
    assert "Not shown" in set(ratios)
    assert not ratios.str.contains(r"\d").any()


def test_the_baseline_s_reference_does_not_count_a_flag(tmp_path, no_figures):
    table = study()
    table["rare"] = (table["id"] < 7) * 1
    model = DacCox(covariates="rare", penalty="none", **ROLES).fit(table)
    model.save(tmp_path / "fit")
    saved = json.loads((tmp_path / "fit" / "model.json").read_text(encoding="utf-8"))
    assert round(1500 * saved["baseline"]["reference"] / model.summary()["coef"]["rare"]) != 7


def test_the_saved_baseline_has_only_rounded_events(tmp_path, no_figures):
    table = study()
    DacCox(covariates="x", **ROLES).fit(table).save(tmp_path / "fit")
    with np.load(tmp_path / "fit" / "arrays.npz") as arrays:
        events = arrays["baseline_totals"][:, 0]
    assert list(events) == list(middle(table.groupby("time")["event"].sum().cumsum()))


def test_subgroups_are_rounded_alike_and_keep_their_curves():
    table = with_few_events(study())
    models = fit_many(table, DacCox(covariates="x,rare", **ROLES), "sex", curves={"by": "sex"})
    shown = models.table("characteristics").to_frame().set_index("variable")
    for sex, own in table.groupby("sex"):
        assert shown.loc["Subjects", f"sex: {sex}"] == str(middle(len(own)))
    assert "Not shown" in repr(models.table("comparison", terms=["rare"]))
    assert list(models.curves.at(0)["at_risk"]) == [int(n) for n in shown.loc["Subjects"][1:]]


def test_without_censoring_a_risk_is_the_rounded_events_over_the_rounded_size():
    table = study(803)
    got = survival_curves(table, by="race", **ROLES).at(range(1, 31))
    for race, time, at_risk, risk in got[["race", "time", "at_risk", "risk"]].to_numpy():
        own = table[table["race"] == race]
        events, size = (own["event"] * (own["time"] <= time)).sum(), middle(len(own))
        assert at_risk == middle((own["time"] >= time).sum())
        want = np.nan if 0 < events < 11 else max(middle(events), 0) / size
        assert_allclose(risk, want, atol=1.3 / size)


def test_a_curve_ends_where_under_11_are_at_risk():
    table = pd.DataFrame({"time": np.arange(1, 61), "event": 1})
    got = survival_curves(table, **ROLES).at([10, 11, 50, 51])
    assert list(got["risk"].notna()) == [False, True, True, False]


def test_a_rounded_curve_stays_near_the_exact_one_with_weights_and_late_entry():
    table = study(6000).assign(w=lambda t: 0.5 + t["ill"], entry=lambda t: t["id"] % 7 - 0.5)
    table = table[table["entry"] < table["time"]]
    keywords = {"weights": "w", "start": "entry", "id": "id", "time": "time", "event": "event"}
    got, want = (
        survival_curves(table, hide_small_counts=hide, **keywords).at([5, 15, 30])
        for hide in (True, False)
    )
    assert_allclose(got[["risk", "lower", "upper"]], want[["risk", "lower", "upper"]], atol=0.003)


def test_calibration_is_of_the_rounded_counts():
    table = study()
    got, want = (
        DacCox(covariates="x,age", **ROLES | {"hide_small_counts": hide})
        .fit(table)
        .evaluate(table, [2, 20])
        .calibration
        for hide in (True, False)
    )
    is_few = want["events"].between(1, 10)
    assert 0 < is_few.sum() < len(want)
    assert (got["events"][is_few] == "<11").all()
    assert got.loc[is_few, ["observed", "lower", "upper"]].isna().all(axis=None)
    events, n = (middle(want[name][~is_few]).clip(0) for name in ("events", "n"))
    assert list(got["events"][~is_few]) == list(events)
    assert_allclose(got["observed"][~is_few], events / n, atol=0.0051)
