import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from numpy.testing import assert_allclose

from spark_daccox import DacCox, DataError
from spark_daccox.simulate.scenarios import scenario
from spark_daccox.study import command
from spark_daccox.study.fits import Replicate, fit_replicate
from spark_daccox.support.settings import build

SMALL = {"scenarios": "I", "p": 12, "correlations": 0.5, "subjects": 3_000, "subsets": 3}


def run(output, **options):
    command.run(build(command.StudyOptions, {"output": output, **SMALL, **options}))
    return pd.read_csv(output / "summary.csv").query("measure != 'seconds'").reset_index(drop=True)


def as_frame(replicate):
    frames = []
    for k, sample in enumerate(replicate.samples()):
        frame = pd.DataFrame(sample.x, columns=replicate.design.terms)
        frame = frame.assign(time=sample.time, event=sample.event, subset=k)
        if sample.start is not None:
            frame = frame.assign(start=sample.start, id=sample.subject * replicate.subsets + k)
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


@pytest.mark.slow
def test_estimates_are_lifelines():
    replicate = Replicate(scenario("I", 12), 1, 2_001, 2, 0)
    fits, frame = fit_replicate(replicate, ["dac5", "refit", "full-lsa"]), as_frame(replicate)
    assert len(frame) == 2_001

    def lifelines(table, **how):
        options = {"precision": 1e-10, "r_precision": 1e-14}
        return CoxPHFitter().fit(table, "time", "event", fit_options=options, **how)

    full = lifelines(frame.drop(columns="subset"))
    assert_allclose(fits["full-unpenalized"]["coef"], full.params_, atol=1e-6)
    stratified = lifelines(frame, strata="subset")
    assert_allclose(fits["dac5-unpenalized"]["coef"], stratified.params_, atol=1e-6)
    kept = np.array(fits["dac2"]["coef"]) != 0
    refit = lifelines(frame.drop(columns=frame.columns[:12][~kept]), strata="subset")
    assert 3 <= kept.sum() < 12
    assert_allclose(np.array(fits["refit"]["coef"])[kept], refit.params_, atol=1e-6)
    assert_allclose(np.array(fits["refit"]["se"])[kept], refit.standard_errors_, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spark_daccox.DacCoxWarning")  # that it stopped early
@pytest.mark.parametrize(("name", "p"), [("III", 15), ("IV", 18)])
def test_the_study_measures_what_users_get(name, p):
    replicate = Replicate(scenario(name, p), 1, 12_000, 4, 0)
    fits, frame = fit_replicate(replicate, ["dac1", "dac2", "dac3"]), as_frame(replicate)
    roles = {"time": "time", "event": "event", "covariates": "x*", "subset_column": "subset"}
    if name == "IV":
        roles |= {"start": "start", "id": "id"}
    for i in (1, 2, 3):
        table = DacCox(**roles, iterations=i).fit(frame).summary()
        assert_allclose(fits[f"dac{i}-unpenalized"]["coef"], table["coef_unpenalized"], atol=1e-8)
        assert_allclose(fits[f"dac{i}"]["coef"], table["coef"], atol=1e-8)
        assert_allclose(fits[f"dac{i}"]["se"], table["se"].fillna(0), atol=1e-8)


@pytest.mark.slow
def test_the_full_sample_keeps_subjects_of_different_subsets_apart():
    replicate = Replicate(scenario("IV", 18), 1, 800, 2, 0)
    frame = as_frame(replicate).drop(columns="subset")
    expected = CoxTimeVaryingFitter().fit(frame, "event", "start", "time", id_col="id")
    got = fit_replicate(replicate, ["full-lsa"])["full-unpenalized"]
    assert_allclose(got["coef"], expected.params_, atol=1e-5)


@pytest.mark.slow
def test_every_method_finds_strong_effects(tmp_path, monkeypatch):
    monkeypatch.setattr(command.measures, "PAPER_PLAN", {"subjects": 3_000})
    methods = "dac,refit,full-lsa,full-lasso,vote"
    summary = run(tmp_path, methods=methods, iterations=2, replicates=2, workers=1)
    zero = summary.query("measure == 'zero'").pivot(index="estimator", columns="terms")["value"]
    assert list(zero.index) == ["dac2", "full-lasso", "full-lsa", "refit", "vote"]
    assert (zero["0.8"] == 0).all()
    assert (zero["0"] > 80).all()
    assert "beyond" in summary
    assert "Majority vote" in (tmp_path / "tables.md").read_text()


def test_a_study_resumes_and_extends_without_rerunning(tmp_path, monkeypatch):
    ran = []

    def stops_once(replicate, wanted):
        if replicate.number >= 2 and not (tmp_path / "mended").exists():
            raise OSError("interrupted")
        ran.append((replicate.number, wanted))
        return fit_replicate(replicate, wanted)

    whole = run(tmp_path / "whole", iterations=2, methods="dac,refit", replicates=3, workers=1)
    monkeypatch.setattr(command, "fit_replicate", stops_once)
    with pytest.raises(OSError, match="interrupted"):
        run(tmp_path / "parts", iterations=2, replicates=2, workers=1)
    (tmp_path / "mended").touch()
    parts = run(tmp_path / "parts", iterations=2, methods="dac,refit", replicates=3, workers=1)

    both = ["dac2", "refit"]
    assert ran == [(1, ["dac2"]), (1, ["refit"]), (2, both), (3, both)]
    pd.testing.assert_frame_equal(parts, whole)
    assert (whole.query("measure == 'gmse'")["error"] > 0).all()
    with pytest.raises(DataError, match="was run with --seed 0, not 1"):
        run(tmp_path / "parts", seed=1)


@pytest.mark.slow
def test_parallel_replicates_are_the_same(engine, tmp_path):
    serial = run(tmp_path / "serial", replicates=3, workers=1)
    parallel = run(tmp_path / "parallel", replicates=3, workers=2, engine=engine)
    pd.testing.assert_frame_equal(parallel, serial, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subsets": 100}, "more --subjects or fewer --subsets"),
        ({"methods": "mcp"}, "--methods takes one of"),
        ({"iterations": "0,1"}, "--iterations of at least 1"),
        ({"scenarios": []}, "--scenarios is empty"),
        ({}, "exists and is not a study"),
    ],
)
def test_bad_options_are_refused(options, message, tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(DataError, match=message):
        run(tmp_path, **options)
    assert len(list(tmp_path.iterdir())) == 1
