"""Dates, times before 0 and single precision fit as the plain numbers do."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from truth import DAILY, assert_same_fit, fit, intervals, patients, with_exposures

from spark_daccox import DacCoxModel, DacCoxWarning, DataError

PATHS = {"start": "start", "id": "id"}
FORMS = {
    "timestamp": lambda dates: dates + pd.Timedelta(hours=9),
    "date": lambda dates: dates.dt.date,
    "iso": lambda dates: dates.dt.strftime("%Y-%m-%d"),
    "sas": lambda dates: dates.dt.strftime("%d%b%Y"),
    "day first": lambda dates: dates.dt.strftime("%d/%m/%Y"),
    "digits": lambda dates: dates.dt.strftime("%Y%m%d").astype(int),
}


def dated(frame, form="iso"):
    if "left" not in frame:
        frame = frame.assign(left=pd.Timestamp("2011-12-20") + pd.to_timedelta(frame.id % 90, "D"))
    times = [name for name in ("start", "time") if name in frame]
    dates = {name: frame.left + pd.to_timedelta(frame[name], "D") for name in times}
    return frame.assign(**{k: FORMS[form](v) for k, v in (dates | {"left": frame.left}).items()})


@pytest.mark.parametrize("form", FORMS)
def test_dates_count_in_days_from_the_origin(form):
    frame = patients(days=30)
    table = pa.Table.from_pandas(dated(frame, form))
    got, want = fit(table, origin="left"), fit(frame)
    assert_same_fit(got, want)
    pd.testing.assert_frame_equal(got.baseline(), want.baseline())


@pytest.mark.slow
def test_a_saved_model_reads_dated_paths_and_daily_exposures(engine, tmp_path, no_figures):
    frame, daily = with_exposures()
    frame["start"] = np.floor(frame.time * (frame.id % 3) / 4)
    frame["id"] = np.arange(len(frame))
    dated(frame).to_csv(tmp_path / "rows.csv", index=False)
    options, run = PATHS | DAILY | {"daily": daily}, {"times": [9], "daily": daily}
    want = fit(frame, **options)
    fit(tmp_path / "rows.csv", origin="left", engine=engine, **options).save(tmp_path / "model")
    got = DacCoxModel.load(tmp_path / "model")
    assert_same_fit(got, want)
    table = dated(frame, "date")
    survival = want.predict(frame, **run).survival_9
    assert survival.notna().sum() > 50
    assert_allclose(got.predict(table, engine=engine, **run).survival_9, survival, rtol=1e-6)
    judged = got.evaluate(table, engine=engine, **run), want.evaluate(frame, **run)
    assert_allclose(*(each.ph_test.chisq for each in judged), rtol=1e-5)


def test_without_an_origin_the_scale_is_the_calendar():
    frame = intervals(days=30)
    since_1970 = 15328 + frame.id % 90  # 2011-12-20
    numbers = frame.assign(start=frame.start + since_1970, time=frame.time + since_1970)
    got, want = fit(dated(frame), **PATHS), fit(numbers, **PATHS)
    assert_same_fit(got, want)
    pd.testing.assert_frame_equal(got.baseline(), want.baseline())


@pytest.mark.slow
@pytest.mark.parametrize("risk_sets", ["subset", "full"])
@pytest.mark.parametrize("shift", [12, 100])
def test_intervals_before_zero(shift, risk_sets):
    frame, options = intervals(), PATHS | {"subsets": 3, "risk_sets": risk_sets}
    early = frame.assign(start=frame.start - shift, time=frame.time - shift)
    got, want = fit(early, **options), fit(frame, **options)
    assert_same_fit(got, want)
    assert_allclose(got.evaluate(early).ph_test.chisq, want.evaluate(frame).ph_test.chisq, 1e-5)


def test_a_file_without_any_time_does_not_decide_the_column(tmp_path):
    frame = patients(days=30)
    dated(frame[:5]).assign(time="").to_csv(tmp_path / "a.csv", index=False)
    dated(frame[5:]).to_csv(tmp_path / "b.csv", index=False)
    with pytest.warns(DacCoxWarning, match=r"time \(5 rows\)"):
        assert_same_fit(fit(tmp_path, origin="left"), fit(frame[5:]))


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {}, "holds dates.*origin="),
        ({"start": 0}, {"start": "start"}, "'start' does not"),
        ({"time": 5}, {"origin": "left"}, "holds no dates"),
        ({"left": "2020-01-01"}, {"origin": "left"}, "before the origin in 300 .*left 2020-01-01"),
        ({"time": ["2012-02-30"] + ["2013-01-01"] * 299}, {"origin": "left"}, "1 of 300.*02-30"),
        ({"start": "2001-01-01"}, DAILY | {"start": "start"}, "origin= left"),
        ({"born": "1940-01-01"}, DAILY | {"origin": "born"}, "'left' differs from origin="),
    ],
)
def test_dates_that_give_no_scale(change, options, words):
    frame, daily = with_exposures()
    options = options | ({"daily": daily} if "daily_key" in options else {})
    with pytest.raises(DataError, match=words):
        fit(dated(frame).assign(**change), **options)


@pytest.mark.parametrize("single", ["start", "time"])
def test_single_precision_beside_double(single):
    frame = intervals(days=30)
    years = frame.assign(start=70 + frame.start / 365.25, time=70 + frame.time / 365.25)
    assert_same_fit(fit(years.astype({single: np.float32}), **PATHS), fit(frame, **PATHS))


def test_gap_time_is_told_from_a_repeated_row():
    frame = intervals()
    with pytest.raises(DataError, match=r"gap time.*cluster="):
        fit(frame.assign(start=0, time=frame.time - frame.start), **PATHS)
    with pytest.raises(DataError, match="a join"):
        fit(pd.concat([frame, frame[:9]]), **PATHS)


def test_epoch_seconds_are_not_taken_for_ties():
    # R's tolerance, relative to the mean time, would tie times that are 24 s apart.
    frame = patients(days=30)
    assert_same_fit(fit(frame.assign(time=1.6e9 + frame.time)), fit(frame))
