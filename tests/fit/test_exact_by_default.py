"""The default fit is the ordinary Cox fit, however its rows fall into blocks."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from truth import (
    DAILY,
    assert_same_fit,
    exploded,
    fit,
    intervals,
    patients,
    slow_stats,
    with_exposures,
)

TERMS = ["age", "female", "rare"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.SUBSET_SUBJECTS", 150)


def in_files(frame, folder, count):
    folder.mkdir()
    for i, rows in enumerate(np.array_split(np.arange(len(frame)), count)):
        frame.iloc[rows].to_parquet(folder / f"{i:02}.parquet")
    return folder


def assert_is_the_maximum(model, frame, terms=TERMS, **more):
    x, event = frame[terms].to_numpy(float), frame.event.to_numpy(bool)
    coef = model.summary().coef.to_numpy()
    loglik, score, information = slow_stats(x, coef, frame.time.to_numpy(), event, **more)
    assert_allclose(np.linalg.solve(information, score), 0, atol=1e-8)
    assert_allclose(model.covariance(), np.linalg.inv(information), rtol=1e-5)
    assert_allclose(model.loglik, loglik, rtol=1e-10)


@pytest.mark.parametrize("days", [10, None])
@pytest.mark.parametrize("order", ["id", "time", "event", "age"])
def test_no_order_of_rows_no_files_and_no_seed_move_it(order, days, sharing, tmp_path):
    frame = patients(900, days=days).sort_values(order)
    model = fit(in_files(frame, tmp_path / "rows", len(order)), seed=len(order))
    assert_is_the_maximum(model, frame)
    assert (model.n_subsets, model.warnings) == (1, [])


def test_rows_stay_in_their_partitions_on_either_engine(engine, tmp_path):
    frame = patients(900, days=10)
    options = {"strata": "site", "weights": "w", "robust": False, "offset": "o"}
    model = fit(in_files(frame, tmp_path / "rows", 3), engine=engine, **options)
    given = {"stratum": frame.site, "weight": frame.w, "offset": frame.o}
    assert_is_the_maximum(model, frame, **{k: v.to_numpy() for k, v in given.items()})


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "p"), [("compiled", 5), ("numpy", 80)])
def test_many_dense_terms_and_a_few_tied_times(kernel, p, sharing, monkeypatch):
    monkeypatch.setenv("DACCOX_KERNEL", kernel)
    frame, terms = patients(900), [f"x{j}" for j in range(p)]
    frame = frame.join(pd.DataFrame(np.random.default_rng(0).normal(size=(900, p)), columns=terms))
    frame.loc[:5, ["time", "event"]] = np.c_[[3, 3, 3, 9, 9, 20], np.ones(6)]
    model = fit(frame, terms, weights="w", robust=False)
    assert_is_the_maximum(model, frame, terms, weight=frame.w.to_numpy())


def test_many_tiny_files_change_nothing(tmp_path):
    frame = patients(450, days=10)
    assert_is_the_maximum(fit(in_files(frame, tmp_path / "rows", 40)), frame)


@pytest.mark.slow
@pytest.mark.parametrize("days", [10, None])
def test_a_subject_may_have_rows_in_several_blocks(days, sharing):
    frame = intervals(600, days=days).sample(frac=1, random_state=0)
    terms, options = ["age", "dose", "flare"], {"start": "start", "id": "id", "robust": True}
    got, want = fit(frame, terms, **options), fit(frame, terms, subsets=1, **options)
    assert_same_fit(got, want)
    assert_frame_equal(got.describe(), want.describe())
    assert_frame_equal(got.baseline(), want.baseline())


@pytest.mark.parametrize("holes", [0, 0.1, 0.3])
def test_daily_exposures_in_several_blocks_are_the_exploded_rows(holes, joining):
    frame, daily = with_exposures(600, holes=holes)
    # Some keys have no day, and some rows begin before their key's days or end after them.
    frame.loc[:9, "zip"] = "99999"
    daily = daily[(daily.zip != "10001") | daily.date.between("2009-12-10", "2010-01-20")]
    rows = exploded(frame, daily)
    model = fit(frame, daily=daily, robust=False, **DAILY)
    assert_is_the_maximum(model, rows, [*TERMS, "pm", "temp"], start=rows.start.to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize("ages", [[99_999], [9_999_999, 99_999, 9_999]])
@pytest.mark.parametrize("robust", [False, True])
def test_outliers_beyond_the_range_of_floats_in_other_blocks(ages, robust, sharing):
    # They die first and in turn, certainly at any sensible beta, and so add nothing.
    frame = patients(1500, days=None if len(ages) == 1 else 30)
    first = frame.index[700 :: 800 // len(ages) + 1]
    frame.loc[first, ["age", "event"]] = np.c_[ages, np.ones(len(ages), int)]
    frame.loc[first, "time"] = 1e-4 * np.arange(1, len(ages) + 1)
    got, want = fit(frame, robust=robust), fit(frame.drop(index=first), robust=robust, subsets=1)
    assert_same_fit(got, want, 1e-6)
    new = frame[-5:]
    assert_allclose(got.predict(new, 9).survival_9, want.predict(new, 9).survival_9, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "is_split"),
    [
        ({}, False),
        ({"subsets": 6}, True),
        ({"iterations": 9}, True),
        ({"risk_sets": "subset"}, True),
        ({"subsets": 6, "risk_sets": "full"}, False),
        ({"iterations": 9, "risk_sets": "full"}, False),
    ],
)
def test_the_paper_s_split_is_made_only_when_asked_for(options, is_split):
    frame = patients(900, days=10)
    assert_same_fit(fit(frame, **options), fit(frame, subsets=6 if is_split else 1))
    assert ("6 subsets" if is_split else "full risk sets") in repr(fit(frame, **options))


@pytest.fixture
def short_stays():
    """About eight are at risk at a time."""
    frame = patients(4000).assign(start=np.random.default_rng(5).uniform(0, 6000, 4000))
    return frame.assign(time=frame.start + frame.time + 1e-3)


@pytest.mark.slow
def test_small_risk_sets_stay_whole(short_stays, engine):
    model = fit(short_stays, start="start", engine=engine)
    assert model.warnings == []
    assert_same_fit(model, fit(short_stays, start="start", subsets=1))


def test_a_split_that_was_asked_for_is_made_and_its_cost_told(short_stays):
    split, whole = (fit(short_stays, start="start", subsets=k) for k in (2, 1))
    told = int(re.search(r"about (\d+)% wider", split.warnings[0])[1]) / 100
    cost = (split.summary().se / whole.summary().se).mean() - 1
    assert told == pytest.approx(cost, rel=0.4)
    assert fit(patients(4000), subsets=4).warnings == []
