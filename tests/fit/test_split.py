"""The default split never costs real information."""

import re

import numpy as np
import pytest
from truth import assert_same_fit, fit, patients


@pytest.fixture(autouse=True)
def small_subsets(monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.SUBSET_SUBJECTS", 1000)


@pytest.fixture
def short_stays():
    """About eight are at risk at a time."""
    frame = patients(4000).assign(start=np.random.default_rng(5).uniform(0, 6000, 4000))
    return frame.assign(time=frame.start + frame.time + 1e-3)


def test_small_risk_sets_stay_whole(short_stays, engine):
    model = fit(short_stays, start="start", engine=engine)
    assert "full risk sets" in repr(model)
    assert model.warnings == []
    assert_same_fit(model, fit(short_stays, start="start", subsets=1))


def test_a_split_that_was_asked_for_is_made_and_its_cost_told(short_stays):
    split, whole = (fit(short_stays, start="start", subsets=k) for k in (2, 1))
    told = int(re.search(r"about (\d+)% wider", split.warnings[0])[1]) / 100
    cost = (split.summary().se / whole.summary().se).mean() - 1
    assert told == pytest.approx(cost, rel=0.4)


def test_large_risk_sets_are_split():
    frame = patients(4000)
    assert_same_fit(fit(frame), fit(frame, subsets=4))
    assert fit(frame, subsets=4).warnings == []


def test_strata_that_stay_whole_cost_nothing():
    frame = patients(4000).assign(pair=lambda d: d.id // 2)
    assert "4 subsets" in repr(fit(frame, strata="pair"))
