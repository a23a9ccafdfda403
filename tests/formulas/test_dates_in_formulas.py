"""In a formula a date is days, however the table writes it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import fit, patients

from spark_daccox import DacCox, DataError

DATED = "Surv(left - entered, event) ~ ns(entered, 3) + age"


def study():
    frame = patients(300, days=30)
    frame["day"] = 14_000 + frame.id * 37 % 700
    frame["entered"] = pd.to_datetime(frame.day, unit="D")
    return frame.assign(left=frame.entered + pd.to_timedelta(frame.time, "D"))


def spelt(frame, pattern):
    return frame.assign(**{k: frame[k].dt.strftime(pattern) for k in ("entered", "left")})


def in_days():
    return fit(study(), (), formula="ns(day, 3) + age")


def dated(formula, table, **options):
    return DacCox(formula=formula, penalty="none", **options).fit(table)


def test_dates_are_days_on_each_engine(engine):
    assert_allclose(dated(DATED, study(), engine=engine).loglik, in_days().loglik)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%d/%m/%Y", "%d%b%Y"])
def test_dates_in_text_files_are_days_though_one_file_has_none(pattern, tmp_path):
    frame = spelt(study(), pattern)
    frame[:5].assign(entered=None).to_csv(tmp_path / "a.csv", index=False)
    frame[:1].to_csv(tmp_path / "b.csv", index=False)  # 07/06/2008 could be either way round
    frame[1:].to_csv(tmp_path / "c.csv", index=False)
    assert_allclose(dated(DATED, str(tmp_path)).loglik, in_days().loglik)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(left - entered, event) ~ age",
        "Surv(as.numeric(left - entered) / 365.25, event) ~ age",
        "Surv(pmin(left, 20100101) - entered, event) ~ age",
        "Surv(time, event) ~ I(entered - 20080101 > 300)",
    ],
)
def test_a_difference_of_the_digits_of_dates_is_refused(formula):
    frame = spelt(study(), "%Y%m%d").astype({"entered": int, "left": int})
    with pytest.raises(DataError, match=r"as numbers in 300 of 300 rows.*origin.*as\.Date"):
        dated(formula, frame)


def test_digits_are_dates_where_the_formula_says_so_and_numbers_elsewhere():
    frame = spelt(study(), "%Y%m%d").astype({"entered": int, "left": int})
    formula = "Surv(difftime(left, entered), event) ~ ns(as.Date(entered), 3) + age"
    assert_allclose(dated(formula, frame).loglik, in_days().loglik)
    want = fit(study(), (), formula="day >= 14245").loglik
    for terms in "entered >= 20090101", 'entered >= "2009-01-01"', "I(1 - (entered < 20090101))":
        assert_allclose(fit(frame, (), formula=terms).loglik, want)
    amounts = frame.assign(cost=20_000_000 + frame.id * 997)
    assert len(fit(amounts, (), formula="I((cost - 2e7) / 1e5)").summary()) == 1


def test_a_profile_takes_dates_and_a_curve_is_drawn_over_them():
    model = dated(DATED, study())
    got = model.contrast({"entered": pd.Timestamp("2009-01-01")}, {"entered": "2008-06-01"})
    assert_allclose(got.coef, in_days().contrast({"day": 14_245}, {"day": 14_031}).coef, rtol=1e-6)
    (axes,) = model.plot_effect("entered", reference=14_031).axes[:1]
    assert "days since 1970" in axes.get_xlabel()


def test_a_model_of_days_does_not_take_dates_for_them():
    with pytest.raises(DataError, match="'day' is not a number"):
        in_days().predict(study().assign(day=np.datetime64("2009-01-01")))
