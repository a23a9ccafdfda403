"""Codes such as 250.1 and 250.10 are two values wherever a value is looked for."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import assert_same_fit, fit, patients

from spark_daccox import DacCoxModel, DacCoxWarning, DataError, survival_curves

EXACT = {"risk_sets": "full", "subsets": 2, "covariates": ()}


def coded(*codes):
    frame = patients(600, seed=2)
    return frame.assign(code=np.random.default_rng(3).choice(codes, len(frame)))


def in_files(frame, folder, suffix):
    """A file for each code, so that no batch sees two spellings."""
    for i, (_, part) in enumerate(frame.groupby("code")):
        write = part.to_csv if suffix == "csv" else part.to_parquet
        write(folder / f"{i}.{suffix}", index=False)
    return str(folder)


def of_spellings(model):
    return [text for text in model.warnings if "taken for" in text or "not match" in text]


@pytest.mark.parametrize(
    ("term", "codes"),
    [
        ('I(code == "250.10")', ["250.10"]),
        ('I(code != "250.1")', ["250.10", "01", "1"]),
        ('I(code %in% c("250.10", "01"))', ["250.10", "01"]),
    ],
)
@pytest.mark.parametrize("form", ["frame", "category", "parquet"])
def test_a_comparison_takes_typed_text_as_written(term, codes, form, tmp_path):
    frame = coded("250.1", "250.10", "01", "1")
    table = frame.astype({"code": "category"}) if form == "category" else frame
    table = in_files(frame, tmp_path, form) if form == "parquet" else table
    got = fit(table, formula=term, **EXACT)
    want = fit(frame.assign(has=frame.code.isin(codes)), formula="has", **EXACT)
    assert_allclose(got.summary().coef, want.summary().coef, atol=1e-7)
    assert not of_spellings(got)


def test_listed_levels_leave_out_a_code_that_looks_like_one():
    frame = coded("250.1", "250.10", "401.9")
    model = fit(frame, formula='factor(code, levels = c("250.10", "401.9"))', **EXACT)
    assert model.n_rows == (frame.code != "250.1").sum()


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "other"), [("parquet", "401.9"), ("csv", "V45")])
def test_an_event_is_its_own_code(suffix, other, tmp_path):
    frame = coded("250.1", "250.10", other)
    table, is_event = in_files(frame, tmp_path, suffix), frame.code == "250.10"
    want = fit(frame.assign(event=is_event), ["age"], risk_sets="full")
    named = {"event": "code", "event_value": "250.10", "competing": ["250.1"]}
    assert_same_fit(fit(table, ["age"], risk_sets="full", **named), want, 1e-6)
    formula = 'Surv(time, code == "250.10") ~ age'
    assert_same_fit(fit(table, formula=formula, event=None, **EXACT), want, 1e-6)

    named["competing"] = ["250.1", other]  # nobody is censored, so the risk is a share
    middle = frame.time.median()
    risk = survival_curves(table, time="time", **named).at([middle]).risk[0]
    assert_allclose(risk, (is_event & (frame.time <= middle)).mean())


def test_a_text_file_of_numbers_warns_of_what_it_merges(tmp_path):
    frame = coded("1", "1.0", "2")
    table = in_files(frame, tmp_path, "csv")
    for options in (
        {"covariates": ["age"], "event": "code", "event_value": 1},
        {"covariates": (), "formula": 'I(code == "1")'},
    ):
        model = fit(table, **options)
        assert "'1', '1.0'" in of_spellings(model)[0].replace(" and", ",")
    assert fit(table, event="code", event_value=1).n_events == (frame.code != "2").sum()
    with pytest.raises(DataError, match="cannot be in competing"):
        fit(table, event="code", event_value="1", competing=["1.0"])


@pytest.mark.parametrize(
    ("cell", "value", "warns"), [("1.0", 1, False), ("1.0", "1", True), ("death", "Death", False)]
)
def test_an_event_with_one_spelling_is_found_by_another(cell, value, warns):
    frame = coded(cell, "0.0")
    model = fit(frame, event="code", event_value=value)
    assert model.n_events == (frame.code == cell).sum()
    assert bool(of_spellings(model)) == warns


@pytest.mark.slow
def test_new_rows_are_matched_as_in_the_fit(tmp_path):
    frame = coded("250.10", "401.9")
    fit(frame, formula='I(code == "250.10")', **EXACT).save(tmp_path / "model")
    model = DacCoxModel.load(tmp_path / "model")
    coef = model.summary().coef.item()
    new = pd.DataFrame({"code": ["250.10", "250.1", "401.9"]})
    eta = model.predict(new).linear_predictor
    assert_allclose(eta - eta[2], [coef, 0, 0], atol=1e-12)
    assert_allclose(model.contrast({"code": "250.10"}, {"code": "250.1"}).coef, coef)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DacCoxWarning)
        numbers = model.predict(pd.DataFrame({"code": [250.1, 401.9]})).linear_predictor
    assert_allclose(numbers, eta[[0, 2]])
    with pytest.warns(DacCoxWarning, match="does not match"):
        model.predict(new[1:])


def test_two_spellings_of_a_level_in_new_rows_are_a_warning():
    model = fit(coded("250.10", "401.9"), ["code"], categorical=["code"])
    with pytest.warns(DacCoxWarning, match="all taken for the level"):
        model.predict(pd.DataFrame({"code": ["250.10", "250.1"]}))
