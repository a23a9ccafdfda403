"""What is asked of an interaction that the data or the formula lack."""

import itertools

import numpy as np
import pandas as pd
import pytest

from spark_daccox import DacCox, DacCoxModel, DataError, case_crossover

pytestmark = pytest.mark.filterwarnings("ignore:Set aside as aliased")
CELLS = pd.DataFrame(itertools.product("abc", [0, 1]), columns=["race", "dual"])


def patients(cells, n=900):
    rng = np.random.default_rng(0)
    table = cells.sample(n, replace=True, random_state=0)
    return table.assign(time=rng.exponential(size=n), event=1, site=rng.integers(3, size=n))


@pytest.mark.parametrize("more", ["", " + strata(site)"])
@pytest.mark.parametrize("empty", range(6))
def test_predict_refuses_the_empty_cell_and_no_other(empty, more):
    seen = CELLS.drop(empty)
    model = DacCox(formula=f"Surv(time, event) ~ race * dual{more}").fit(patients(seen))
    assert model.predict(seen)["linear_predictor"].nunique() == 5
    with pytest.raises(DataError, match=r"no estimate for 1 row .*nobody") as refusal:
        model.predict(CELLS)
    assert f"dual = {CELLS['dual'][empty]}" in str(refusal.value)


@pytest.mark.slow
def test_so_does_a_saved_model_with_rounded_counts(tmp_path, no_figures):
    cox = DacCox(formula="Surv(time, event) ~ race * dual", hide_small_counts=True)
    cox.fit(patients(CELLS[1:])).save(tmp_path)
    model = DacCoxModel.load(tmp_path)
    assert len(model.predict(CELLS[1:])) == 5
    with pytest.raises(DataError, match=r"1 row \(for example, race = a, dual = 0\)"):
        model.predict(CELLS)


def test_a_product_that_the_strata_absorb_has_no_empty_cell():
    formula = "Surv(time, event) ~ I(site > 0) + race * dual + strata(race, dual)"
    table = patients(CELLS)
    assert DacCox(formula=formula).fit(table).predict(table)["linear_predictor"].notna().all()


@pytest.mark.parametrize(
    ("formula", "effects", "words"),
    [
        ("pm * sex", "pm=sec", "no interaction of 'pm' with 'sec'.* Did you mean 'sex'"),
        ("pm * sex", "sex=sex", "no interaction"),
        ("ns(pm, 2) * sex", "pm=sex", "is a curve"),
    ],
)
def test_wrong_effects_are_refused_before_the_fit(formula, effects, words):
    days = pd.date_range("2020-03-01", "2020-03-31")
    daily = pd.DataFrame({"zip": 1, "day": days, "pm": range(31)})
    # The fit itself would refuse these cases, as most have no exposure.
    cases = pd.DataFrame({"zip": [1, 2, 2] * 31, "died": days.repeat(3), "sex": [*"fmf"] * 31})
    keys = {"daily": daily, "daily_key": "zip", "daily_date": "day"}
    with pytest.raises(DataError, match=words):
        case_crossover(cases, date="died", formula=formula, effects=effects, **keys)
