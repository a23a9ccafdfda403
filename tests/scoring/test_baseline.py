import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import fit, patients

from spark_daccox import DacCoxWarning


def breslow(model, rows):
    """The event times, and the cumulative hazard at each where age is 70. No times are tied."""
    risk = np.exp(model.summary().coef["age"] * (rows.age.to_numpy() - 70))
    times = np.sort(rows.time[rows.event == 1])

    def from_then(edge):
        order = np.argsort(edge)
        return np.r_[np.cumsum(risk[order][::-1])[::-1], 0][np.searchsorted(edge[order], times)]

    start = rows.start.to_numpy() if "start" in rows else np.full(len(rows), -1)
    return times, np.cumsum(1 / (from_then(rows.time.to_numpy()) - from_then(start)))


def saved_hazard(model, times, stratum=""):
    kept = model.baseline().query("stratum == @stratum")
    one = pd.DataFrame({"age": [70], "site": stratum, "start": 0})
    at_70 = -np.log(model.predict(one, kept.time.iloc[0]).iloc[0, -1]) / kept.hazard.iloc[0]
    return at_70 * np.r_[0, kept.hazard][np.searchsorted(kept.time, times + 1e-9, "right")]


@pytest.mark.slow
@pytest.mark.parametrize(("room", "standard_errors"), [(1_000_000, 0), (100, 0.5)])
def test_the_error_is_bounded_however_uneven_the_strata(monkeypatch, room, standard_errors):
    monkeypatch.setattr("spark_daccox.limits.BASELINE_POINTS", room)
    frame = patients(66_000).assign(site=lambda d: np.maximum(d.id - 39_988, 0) // 13)
    frame["time"] = frame.time.rank()  # or some would be within rounding of each other, and tied
    model = fit(frame, ["age"], strata="site", risk_sets="full", subsets=3)
    times, exact = breslow(model, frame[frame.site == 0])
    shortfall = 1 - saved_hazard(model, times, "0") / exact
    assert -1e-4 < shortfall.min() <= shortfall.max() < 0.001 + standard_errors / len(times) ** 0.5
    kept = model.baseline()
    assert (kept.stratum == "0").sum() < 0.7 * len(times)
    assert kept.events.sum() == frame.event.sum()
    assert (kept.events[kept.stratum != "0"] == 1).all()


@pytest.mark.slow
def test_very_many_times_keep_the_bound_and_a_stratum_with_few_stays_exact(monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.DRIVER_STEPS", 0)
    frame = patients(66_000).assign(site=lambda d: d.id // 56_000)
    frame["time"] = frame.time.rank()
    model = fit(frame, ["age"], strata="site", risk_sets="full", subsets=20)
    for site, bound in (0, 0.001), (1, 1e-7):
        times, exact = breslow(model, frame[frame.site == site])
        assert (len(times) > 10_000) == (site == 0)
        shortfall = 1 - saved_hazard(model, times, str(site)) / exact
        assert -1e-7 < shortfall.min() <= shortfall.max() < bound
    assert model.baseline().events.sum() == frame.event.sum()


def test_short_stays_on_a_long_time_scale_keep_their_hazard():
    frame = patients(30_000).assign(start=lambda d: d.id * 0.7)
    edges = np.r_[frame.start, frame.start + frame.time]
    frame["start"], frame["time"] = edges.argsort().argsort().reshape(2, -1)
    model = fit(frame, ["age"], start="start", risk_sets="full", subsets=2)
    times, exact = breslow(model, frame)
    assert exact[-1] * 1e-4 > 0.05  # so the relative bound alone would not do
    assert np.abs(exact - saved_hazard(model, times)).max() < 0.005 * frame.event.mean()


@pytest.mark.parametrize("n_sites", [3, 20])
def test_counted_rows_have_the_people_s_baseline(n_sites):
    people = patients(4000, days=2).assign(site=lambda d: d.id % n_sites)
    counted = people[["time", "event", "female", "site"]].value_counts().rename("n").reset_index()
    model = fit(counted, ["female"], strata="site", weights="n", robust=False, ties="breslow")
    want = fit(people, ["female"], strata="site", ties="breslow")
    assert_allclose(model.predict(counted, 1).survival_1, want.predict(counted, 1).survival_1, 1e-6)
    assert not [text for text in model.warnings if "Efron" in text]
    with pytest.warns(DacCoxWarning, match="a row is one event"):
        assert len(fit(counted, ["female"], strata="site", weights="n", robust=False).baseline())


def test_weighted_pairs_are_still_matched_sets():
    frame = patients().assign(pair=lambda d: d.id // 2, w=lambda d: 100 * d.w)
    assert fit(frame, strata="pair", weights="w", robust=False).baseline().empty


@pytest.mark.parametrize("risk_sets", ["subset", "full"])
def test_the_engine_is_told_the_size_of_the_sums(monkeypatch, risk_sets):
    """Spark adds large sums on the executors, but only if it knows that they are large."""
    from spark_daccox.engines.local import LocalDataset

    told, total = [], LocalDataset.total

    def watched(self, function, name, n_bytes=0):
        told.append((name, n_bytes))
        return total(self, function, name, n_bytes)

    monkeypatch.setattr(LocalDataset, "total", watched)
    frame = patients(2000, days=30).assign(site=lambda d: d.id % 50)
    fit(frame, strata="site", subset_column="w", risk_sets=risk_sets)
    assert max(size for name, size in told if name == "baseline hazard") >= 4 * 8 * 50 * 30
