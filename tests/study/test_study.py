import json

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from study.running import SMALL, command, replicate, seeded, summary

from spark_daccox import DacCox


def run(output, **options):
    return summary(output, **SMALL | options).query("measure != 'seconds'").reset_index(drop=True)


@pytest.mark.slow
def test_estimates_are_lifelines(tmp_path):
    fits, frame = replicate(tmp_path, "I", 12, 2_001, 2, iterations=5, methods="dac,refit,full-lsa")
    frame = frame.drop(columns="id")
    assert len(frame) == 2_001

    def lifelines(table, **how):
        options = {"precision": 1e-10, "r_precision": 1e-14}
        return CoxPHFitter().fit(table, "time", "event", fit_options=options, **how)

    full = lifelines(frame.drop(columns="subset"))
    assert_allclose(fits["full-unpenalized"]["coef"], full.params_, atol=1e-6)
    stratified = lifelines(frame, strata="subset")
    assert_allclose(fits["dac5-unpenalized"]["coef"], stratified.params_, atol=1e-6)
    kept = np.array(fits["dac2"]["coef"]) != 0
    refit = lifelines(frame.drop(columns=frame.filter(regex="^x").columns[~kept]), strata="subset")
    assert 3 <= kept.sum() < 12
    assert_allclose(np.array(fits["refit"]["coef"])[kept], refit.params_, atol=1e-6)
    assert_allclose(np.array(fits["refit"]["se"])[kept], refit.standard_errors_, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spark_daccox.DacCoxWarning")  # that it stopped early
@pytest.mark.parametrize(("name", "p"), [("III", 15), ("IV", 100)])
def test_the_study_measures_what_users_get(name, p, tmp_path):
    fits, frame = replicate(tmp_path, name, p, 8_000, 4)
    roles = {"time": "time", "event": "event", "covariates": "x*", "subset_column": "subset"}
    if name == "IV":
        roles |= {"start": "start", "id": "id"}
    for i in (1, 2, 3):
        table = DacCox(**roles, iterations=i).fit(frame).summary()
        assert_allclose(fits[f"dac{i}-unpenalized"]["coef"], table["coef_unpenalized"], atol=1e-8)
        assert_allclose(fits[f"dac{i}"]["coef"], table["coef"], atol=1e-8)
        assert_allclose(fits[f"dac{i}"]["se"], table["se"].fillna(0), atol=1e-8)


@pytest.mark.slow
def test_the_full_sample_keeps_subjects_of_different_subsets_apart(tmp_path):
    fits, frame = replicate(tmp_path, "IV", 100, 4_000, 2, methods="full-lsa")
    x, beta = frame.filter(regex="^x").to_numpy(), fits["full-unpenalized"]["coef"]
    start, time, risk = frame["start"].to_numpy(), frame["time"].to_numpy(), np.exp(x @ beta)
    is_event = frame["event"].to_numpy() == 1
    at_risk = (start < time[is_event, None]) & (time >= time[is_event, None])
    expected = risk * ((1 / (at_risk @ risk)) @ at_risk)
    assert_allclose((is_event - expected) @ x, 0, atol=1e-3)  # the score, of some 2,000 events


@pytest.mark.slow
def test_every_method_finds_strong_effects(tmp_path):
    options = {"methods": "dac,refit,full-lsa,full-lasso,vote", "iterations": 2, "replicates": 2}
    summary = run(tmp_path, workers=1, **options)
    zero = summary.query("measure == 'zero'").pivot(index="estimator", columns="terms")["value"]
    assert list(zero.index) == ["dac2", "full-lasso", "full-lsa", "refit", "vote"]
    assert (zero["0.8"] == 0).all()
    assert (zero["0"] > 80).all()
    assert "beyond" not in summary
    paper = {"subjects": 1_000_000, "subsets": 100}  # only a study of this size is compared
    (tmp_path / "study.json").write_text(json.dumps(paper))
    assert "beyond" in run(tmp_path, **paper, **options)
    assert "Majority vote" in (tmp_path / "tables.md").read_text(encoding="utf-8")


def test_a_study_resumes_and_extends_without_rerunning(tmp_path, capsys):
    drawn, parts = [], tmp_path / "parts"

    def stops_once(key):
        *_, number, subset = key
        if number >= 2 and not (tmp_path / "mended").exists():
            raise OSError("interrupted")
        drawn.extend([number] * (subset == 0))
        return key

    def first():
        return json.loads(min(parts.glob("replicates/*/*.json")).read_text())["fits"]

    options = {"iterations": 2, "methods": "dac,refit", "replicates": 3, "workers": 1}
    whole = run(tmp_path / "whole", **options)
    with seeded(stops_once):
        assert command("study", parts, **SMALL, iterations=2, replicates=2, workers=1) == 1
        (tmp_path / "mended").touch()
        saved = first()
        for _ in range(2):
            pd.testing.assert_frame_equal(run(parts, **options), whole)

    assert drawn == [1, 1, 2, 3]  # the first again, for its refit
    assert first() == saved | {"refit": first()["refit"]}  # to the seconds that they took
    assert (whole.query("measure == 'gmse'")["error"] > 0).all()
    assert command("study", parts, **SMALL, seed=1) == 2
    assert "was run with --seed 0, not 1" in capsys.readouterr().err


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
        ({"scenarios": ""}, "--scenarios is empty"),
        ({}, "exists and is not a study"),
    ],
)
def test_bad_options_are_refused(options, message, tmp_path, capsys):
    (tmp_path / "notes.txt").touch()
    assert command("study", tmp_path, **SMALL | options) == 2
    assert message in capsys.readouterr().err
    assert len(list(tmp_path.iterdir())) == 1
