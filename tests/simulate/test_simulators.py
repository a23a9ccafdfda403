import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from lifelines import CoxPHFitter
from scipy import stats

from spark_daccox.cli import main


@pytest.fixture
def simulate(tmp_path):
    """Gives the planted effects, and then each of these tables."""

    def run(scenario, subjects, tables=("",), **options):
        flags = [f"--{name}={value}" for name, value in options.items()]
        flags += [
            f"--scenario={scenario}",
            f"--subjects={subjects}",
            f"--output={tmp_path / 'out'}",
        ]
        assert main(["simulate", *flags]) == 0
        read = (
            pq.read_table(tmp_path / "out" / name).to_pandas(date_as_object=False)
            for name in tables
        )
        return pd.read_csv(tmp_path / "out" / "_truth.csv", index_col="term")["coef"], *read

    return run


def assert_recovers(fitter, truth):
    z = (fitter.params_ - truth) / fitter.standard_errors_
    assert z.abs().max() < 3.5, z


def test_normals_are_normal_and_independent(simulate):
    truth, frame = simulate("I", 20_000, p=10, correlation=0)
    z = frame[truth.index].to_numpy().reshape(2, -1)  # its halves are the cosines and the sines
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(z)[0, 1]) < 0.01
    assert abs(np.corrcoef(z**2)[0, 1]) < 0.01


@pytest.mark.parametrize("correlation", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("name", ["I", "II", "III", "IV"])
def test_censoring_and_correlation_are_the_papers(name, correlation, simulate):
    truth, sample = simulate(name, 30_000, p=20, correlation=correlation, seed=1)
    low, high = (0.44, 0.44) if name == "IV" else (0.68, 0.76)
    assert low - 0.012 < 1 - sample.event.sum() / 30_000 < high + 0.012
    at_entry = (sample[sample.start == 0] if name == "IV" else sample)[truth.index]
    expected = correlation + (1 - correlation) * np.eye(20)
    np.testing.assert_allclose(np.cov(at_entry.T), expected, atol=0.04)


def test_lifelines_recovers_scenario_one(simulate):
    truth, frame = simulate("I", 4_000, p=10)
    assert_recovers(CoxPHFitter().fit(frame.drop(columns="id"), "time", "event"), truth)


@pytest.mark.slow
def test_scenario_four_follows_its_hazard_period_by_period(simulate):
    truth, frame = simulate("IV", 120_000, p=20)
    x = frame[truth.index].to_numpy()
    expected = 0.05 * (frame["time"] ** 2 - frame["start"] ** 2) * np.exp(x @ truth.to_numpy())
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


@pytest.mark.slow
def test_medicare_has_the_papers_shape(simulate):
    truth, patients, exposures = simulate("medicare", 20_000, ["patients", "exposures"])
    assert list(patients) == ["id", "time", "event", "zip", "index_date", *truth.index[:574]]
    assert list(exposures) == ["zip", "date", *truth.index[574:]]
    assert patients["event"].mean() == pytest.approx(0.22, abs=0.015)
    assert set(patients["time"]) == {0.5, *range(1, 31)}
    indicators = patients.filter(like="dx_")
    assert indicators.to_numpy().mean() == pytest.approx(0.03, abs=0.001)
    assert indicators.mean().min() < 0.0003
    common = indicators.loc[:, indicators.mean() > 0.2]
    assert np.corrcoef(common.to_numpy().T).min() > 0.03
    assert not exposures.duplicated(["zip", "date"]).any()
    assert exposures["zip"].nunique() == round(20_000 * 40_000 / 9_567_752)


@pytest.mark.slow
def test_medicare_hazard_takes_the_exposure_of_that_very_day(simulate, monkeypatch):
    truth, patients, exposures = simulate("medicare", 100_000, ["patients", "exposures"])
    by_day = (exposures[truth.index[574:]] @ truth[574:]).to_numpy()  # in order of ZIP and date
    days = exposures[["zip", "date"]].reset_index()
    first = (
        patients[["zip", "index_date"]]
        .merge(days, "left", left_on=["zip", "index_date"], right_on=["zip", "date"])["index"]
        .to_numpy()
    )
    time, event = patients["time"].to_numpy(), patients["event"].to_numpy()
    # One Newton step from zero, for the effects of the day before, that day and the day after.
    score, information = np.zeros(3), np.zeros((3, 3))
    for day in range(1, 30):
        x = by_day[first[time >= day, None] + day + [-1, 0, 1]]
        dies = ((time == day) & (event == 1))[time >= day]
        score += (x[dies] - x.mean(axis=0)).sum(axis=0)
        information += dies.sum() * np.cov(x.T)
    se = np.sqrt(np.linalg.inv(information).diagonal())
    assert (abs(np.linalg.solve(information, score) - [0, 1, 0]) < 2.5 * se).all()
    assert (se < 0.25).all()
