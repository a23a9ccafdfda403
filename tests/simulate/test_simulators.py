import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from scipy import stats

from spark_daccox.simulate import medicare
from spark_daccox.simulate.scenarios import normals, scenario, stream


def assert_recovers(fitter, truth):
    z = (fitter.params_ - truth) / fitter.standard_errors_
    assert z.abs().max() < 3.5, z


def test_normals_are_normal_and_independent():
    z = normals(stream(0), 2, 100_001).astype(float)  # its halves are the cosines and the sines
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(z)[0, 1]) < 0.01
    assert abs(np.corrcoef(z**2)[0, 1]) < 0.01


@pytest.mark.parametrize("correlation", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("name", ["I", "II", "III", "IV"])
def test_censoring_and_correlation_are_the_papers(name, correlation):
    sample = scenario(name, 20, correlation).draw(stream(1), 30_000)
    low, high = (0.44, 0.44) if name == "IV" else (0.68, 0.76)
    assert low - 0.012 < 1 - sample.event.sum() / 30_000 < high + 0.012
    at_entry = sample.x if sample.start is None else sample.x[sample.start == 0]
    expected = correlation + (1 - correlation) * np.eye(20)
    np.testing.assert_allclose(np.cov(at_entry.T), expected, atol=0.04)


def test_lifelines_recovers_scenario_one():
    design = scenario("I", 10)
    frame = design.frame(4_000).drop(columns="id")
    assert_recovers(CoxPHFitter().fit(frame, "time", "event"), design.beta)


@pytest.mark.slow
def test_scenario_four_follows_its_hazard_period_by_period():
    design = scenario("IV", 20)
    frame = design.frame(120_000)
    x = frame[design.terms].to_numpy()
    expected = 0.05 * (frame["time"] ** 2 - frame["start"] ** 2) * np.exp(x @ design.beta)
    # Events less their compensator are a martingale, whatever they are multiplied by.
    by = np.column_stack([x, pd.get_dummies(frame["start"]).to_numpy(float)])
    z = (frame["event"] - expected).to_numpy() @ by / np.sqrt(expected.to_numpy() @ by**2)
    assert np.abs(z).max() < 3.5

    subjects = frame.groupby("id")
    assert subjects.ngroups == 120_000
    assert (subjects["time"].shift(fill_value=0) == frame["start"]).all()
    assert (subjects["event"].sum() == subjects["event"].last()).all()
    assert (subjects["x10"].nunique() == 1).all()
    assert (subjects["x11"].nunique() == subjects.size()).all()


def test_medicare_has_the_papers_shape():
    patients, exposures = medicare.frames(20_000)
    assert len(medicare.STATIC) == 574
    assert list(patients) == ["id", "time", "event", "zip", "index_date", *medicare.STATIC]
    assert patients["event"].mean() == pytest.approx(0.22, abs=0.015)
    assert set(patients["time"]) == {0.5, *range(1, 31)}
    indicators = patients.filter(like="dx_")
    assert indicators.to_numpy().mean() == pytest.approx(0.03, abs=0.001)
    assert indicators.mean().min() < 0.0003
    common = indicators.loc[:, indicators.mean() > 0.2]
    assert np.corrcoef(common.to_numpy().T).min() > 0.03
    assert not exposures.duplicated(["zip", "date"]).any()
    assert medicare.count_zips(9_567_752) == 40_000


@pytest.mark.slow
def test_medicare_hazard_takes_the_exposure_of_that_very_day(monkeypatch):
    # An effect so large that a lag of one day would show.
    monkeypatch.setitem(medicare.DAILY, "pm25", 0.06)
    patients, exposures = medicare.frames(5_000)
    patients["static"] = patients[medicare.STATIC] @ medicare.truth()[medicare.STATIC]
    rows = medicare.explode(patients.drop(columns=medicare.STATIC), exposures)
    assert rows["event"].sum() == patients["event"].sum()
    assert (rows["date"] - rows["index_date"]).dt.days.tolist() == rows["time"].astype(int).tolist()

    rows = rows[["id", "start", "time", "event", "static", *medicare.DAILY]].astype(float)
    fitter = CoxTimeVaryingFitter().fit(rows, "event", "start", "time", id_col="id")
    assert_recovers(fitter, pd.Series({"static": 1.0} | medicare.DAILY))
    assert fitter.standard_errors_["pm25"] < 0.005
