"""Boolean columns and logical terms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import coxph, fit, patients, with_exposures

from spark_daccox import DacCoxModel, DacCoxWarning, DataError

EXACT = {"risk_sets": "full", "subsets": 2, "covariates": ()}
IN_R = {False: "FALSE", True: "TRUE"}


def study():
    frame = patients(500, seed=6, days=40)
    return frame.assign(b=frame.female == 1, c=frame.o > 0)


@pytest.mark.parametrize(
    "terms", ["age:b", "race:b", "age + race:b", "b + age:b", "b:c", "age:b:strata(site)"]
)
def test_a_boolean_in_an_interaction_is_a_factor_as_in_r(terms):
    formula = f"Surv(time, event) ~ {terms}"
    frame = study()
    want = coxph(frame.assign(b=frame.b.map(IN_R), c=frame.c.map(IN_R)), formula)
    model = fit(frame, formula=formula, **EXACT)
    assert_allclose(model.loglik, want["loglik"][0], rtol=1e-9)
    assert_allclose(model.summary().coef, np.nan_to_num(want["coef"]), atol=1e-5)


@pytest.mark.parametrize("terms", ["age * b", "age + age:b", "b:strata(site)", "b:period(9)"])
def test_a_boolean_is_named_as_a_number_where_that_is_the_same_model(terms):
    frame = study()
    got, want = (fit(f, formula=terms, **EXACT) for f in (frame, frame.astype({"b": int})))
    assert got.summary().coef.to_dict() == pytest.approx(want.summary().coef.to_dict())


@pytest.mark.slow
def test_a_saved_model_has_a_slope_for_each_value(tmp_path, no_figures):
    frame = study()
    fit(frame, formula="age:b", **EXACT).save(tmp_path / "model")
    model = DacCoxModel.load(tmp_path / "model")
    coef = model.summary().coef
    assert list(coef.index) == ["age:b=FALSE", "age:b=TRUE"]
    both = [False, True]
    assert_allclose(model.contrast({"age": 1, "b": both}, {"age": 0, "b": both}).coef, coef)
    by_hand = frame.age * np.where(frame.b, coef.iloc[1], coef.iloc[0])
    assert np.ptp((model.predict(frame).linear_predictor - by_hand).to_numpy()) < 1e-9


@pytest.mark.parametrize("term", ['I(race %in% c("black"))', 'I(race == "black")'])
def test_a_missing_operand_drops_its_row_and_is_counted(term):
    frame = study()
    frame.loc[:39, "race"] = None
    model = fit(frame, formula=term, **EXACT)
    assert model.n_rows == len(frame) - 40
    assert any("Dropped 40 of" in text for text in model.warnings)


def test_a_daily_boolean_is_a_factor_too():
    frame, daily = with_exposures(200)
    daily["hot"] = daily.pm > daily.pm.median()
    keys = {"daily": daily, "daily_key": "zip", "daily_date": "date", "index_date": "left"}
    got, want = (fit(frame, (), formula=f, **keys) for f in ("age:hot", "age:I(hot == 1)"))
    assert list(got.summary().index) == ["age:hot=FALSE", "age:hot=TRUE"]
    assert_allclose(got.summary().coef, want.summary().coef, atol=1e-7)


def test_a_missing_operand_is_counted_once_and_only_where_it_leaves_a_term_unknown():
    frame = study()
    frame.loc[:39, "race"] = None
    formula = 'I(age > 70 | race == "black") + I(female == 1 & race == "white")'
    lost = ((frame.age <= 70) | (frame.female == 1))[:40].sum()
    assert 0 < lost < 40
    with pytest.warns(DacCoxWarning, match=rf"Dropped {lost} of .*: race \({lost} rows\)\.$"):
        assert fit(frame, formula=formula, **EXACT).n_rows == len(frame) - lost


def test_a_day_with_no_exposure_cannot_be_tested_for():
    frame, daily = with_exposures(50)
    keys = {"daily": daily, "daily_key": "zip", "daily_date": "date", "index_date": "left"}
    with pytest.raises(DataError, match="no term can test for one"):
        fit(frame, (), formula="ifelse(is.na(pm), 0, pm)", **keys)
