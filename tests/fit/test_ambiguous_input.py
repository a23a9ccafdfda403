"""What could be read in two ways is refused, and what only resembles it is fitted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import DAILY, assert_same_fit, fit, patients, with_exposures

from spark_daccox import DacCoxWarning, DataError, survival_curves


def test_whole_weights_must_be_called_counts_or_a_sample(engine):
    with pytest.raises(DataError, match=r"'w' are whole.*robust=True.*robust=False"):
        fit(patients(), weights="w", engine=engine)


def test_so_they_must_for_curves_but_not_if_they_are_ones():
    frame = patients()
    with pytest.raises(DataError, match="robust=False"):
        survival_curves(frame, time="time", event="event", weights="w")
    assert_same_fit(fit(frame.assign(w=1), weights="w"), fit(frame))
    assert_same_fit(fit(frame, weights="w", cluster="id"), fit(frame, weights="w", robust=True))


def in_digits(days=200):
    frame = patients(900, days=days)
    entered = pd.to_datetime(14_000 + frame.id * 37 % 700, unit="D")
    left = entered + pd.to_timedelta(frame.id % days + 1, "D")
    entered, left = (dates.dt.strftime("%Y%m%d").astype(int) for dates in (entered, left))
    return frame.assign(entered=entered, time=left)


@pytest.mark.parametrize(
    ("time", "options"),
    [
        (lambda rows: rows.time, {}),
        (lambda rows: rows.time.astype(str), {}),
        (lambda rows: rows.time.where(rows.id > 9, 99_999_999), {}),
        (lambda rows: rows.time, {"start": "entered"}),
        (lambda rows: rows.time - rows.entered, {}),
    ],
)
def test_the_digits_of_dates_are_not_times(time, options):
    with pytest.raises(DataError, match=r"dates written as numbers.*origin="):
        fit(in_digits().assign(time=time), **options)


def test_seconds_and_whole_years_of_age_are_times():
    frame = patients(900, days=40)
    for time in 1e7 + frame.time * 86_400, 1.2e9 + frame.time * 3600, 70 + frame.time:
        assert_same_fit(fit(frame.assign(time=time)), fit(frame))


@pytest.mark.parametrize("days", [365.25, 365, 30.4375, 30, 7])
def test_daily_exposures_need_days(days):
    frame, daily = with_exposures()
    with pytest.raises(DataError, match="whole days written as"):
        fit(frame.assign(time=(frame.time / days).round(5)), daily=daily, **DAILY)


def test_other_signs_of_another_unit():
    frame, daily = with_exposures()
    smooth = frame.time - np.random.default_rng(0).random(len(frame))
    with pytest.raises(DataError, match="first day's exposures"):
        fit(frame.assign(time=smooth / 365.25), daily=daily, **DAILY)
    with pytest.raises(DataError, match="its name says months"):
        fit(frame.assign(fu_months=frame.time), daily=daily, time="fu_months", **DAILY)
    years = pd.concat(daily.assign(date=daily.date + pd.Timedelta(days=80 * k)) for k in range(15))
    with pytest.raises(DataError, match="as if those were years"):
        fit(frame.assign(time=smooth / 10), daily=years, **DAILY)


@pytest.mark.parametrize("parts", [2, 3, 10, 24, 1440, 10**9])
def test_fractions_of_days_are_days(parts):
    frame, daily = with_exposures()
    frame["time"] += np.random.default_rng(0).integers(parts, size=len(frame)) / parts
    frame["time_12months"] = frame.time
    assert fit(frame, daily=daily, time="time_12months", **DAILY).n_events == frame.event.sum()


def test_a_table_that_lacks_most_days_is_refused(engine):
    frame, daily = with_exposures()
    with pytest.raises(DataError, match="a row for each day"):
        fit(frame, daily=daily[daily.date.dt.day % 3 == 0], engine=engine, **DAILY)


def test_one_that_lacks_a_third_is_fitted():
    frame, daily = with_exposures()
    with pytest.warns(DacCoxWarning, match="not at risk on those days"):
        fit(frame, daily=daily[daily.date.dt.day % 3 > 0], **DAILY)


def test_matched_days_are_refused_at_time_one_and_read_their_own_date_at_zero():
    frame, daily = with_exposures(400)
    sets = frame.assign(set=frame.id // 4, event=frame.id % 4 == 0)
    for time in 1, 2 - sets.event:  # as clogit writes them, and as SAS does
        with pytest.raises(DataError, match="make every time 0"):
            fit(sets.assign(time=time), (), daily=daily, strata="set", **DAILY)
    got = fit(sets.assign(time=0), (), daily=daily, strata="set", **DAILY)
    joined = sets.merge(daily, left_on=["zip", "left"], right_on=["zip", "date"]).assign(time=1)
    want = fit(joined, ["pm", "temp"], strata="set")
    assert_allclose(got.summary()[["coef", "se"]], want.summary()[["coef", "se"]], rtol=1e-5)
