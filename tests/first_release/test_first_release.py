"""A program written for the first release still runs, and its files open.

Its results are that release's, but for those that CHANGELOG.md lists. With the changelog's upgrade
steps, it has those too.
"""

import io
import shutil
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from first_release import program

from spark_daccox import DacCox, DacCoxModel, DataError

HERE = Path(__file__).parent
# What the first release got wrong. Other tests have the right values.
CORRECTED = {
    "daily_calibration": ["predicted"],  # not over the same time at risk as the observed risk
    "intervals_calibration": ["predicted"],
    "hidden_calibration": ["n", "events", "observed", "lower", "upper"],  # not rounded
    "hidden_baseline": ["events"],  # once saved, all ones
}
FROM_THE_FULL_FIT = ["hazard_ratio", "lower", "upper", "p_value"]


@pytest.fixture(autouse=True)
def users_folder(tmp_path, monkeypatch):
    for name in ("data", "saved"):
        shutil.copytree(HERE / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)


def then_and_now(name, table):
    then = pd.read_csv(HERE / "results" / f"{name}.csv")
    return then, pd.read_csv(io.StringIO(program.as_text(table)))


def assert_as_released(results, but=()):
    """A table may have gained columns since."""
    results = list(results)
    assert results
    for name, table in results:
        then, now = then_and_now(name, table)
        then = then.drop(columns=[*CORRECTED.get(name, ()), *then.columns.intersection(but)])
        pd.testing.assert_frame_equal(
            now[then.columns], then, check_dtype=False, rtol=1e-7, atol=1e-10, obj=name
        )


@pytest.mark.slow
@pytest.mark.parametrize("part", ["models", "options", "plots", "commands", "refusal"])
def test_the_program_runs_unchanged(part):
    for name, table in getattr(program, part)():
        assert_as_released([(name, table)], but=FROM_THE_FULL_FIT if "coef" in table else ())


@pytest.mark.slow
@pytest.mark.parametrize("part", ["models", "options", "commands"])
def test_with_the_upgrade_steps_it_gives_every_result(part, monkeypatch, no_figures):
    def command(line, status=0, run=program.daccox):
        return run(line + " --inference textbook" * line.startswith("fit"), status)

    monkeypatch.setattr(program, "DacCox", partial(DacCox, inference="textbook"))
    monkeypatch.setattr(program, "daccox", command)
    assert_as_released(getattr(program, part)())


@pytest.mark.slow
@pytest.mark.oldest
@pytest.mark.parametrize("part", ["saved_models", "saved_cohort"])
def test_what_it_saved_opens(part):
    assert_as_released(getattr(program, part)())


@pytest.mark.slow
def test_its_models_can_be_saved_again(no_figures):
    for name in program.FITS:
        DacCoxModel.load(f"saved/{name}").save(f"saved/{name}", overwrite=True)
    assert_as_released(program.saved_models())


@pytest.mark.parametrize("name", program.FITS)
def test_its_models_must_be_fitted_again_for_a_covariance(name):
    with pytest.raises(DataError, match=r"[Ff]it.* again"):
        DacCoxModel.load(f"saved/{name}").covariance()


def test_every_flag_remains():
    then, now = then_and_now(*next(program.flags()))
    assert set(then.itertuples(index=False)) <= set(now.itertuples(index=False))


def test_every_param_remains_with_its_default(spark):
    then, now = (table.fillna("") for table in then_and_now(*next(program.params(spark))))
    changed = set(then.itertuples(index=False)) - set(now.itertuples(index=False))
    assert [param for param, _ in changed] == ["riskSets"]  # as the changelog says
    assert "riskSets" in set(now.param)


def test_spark_makes_the_same_splits(spark):
    assert_as_released([next(program.options("spark"))], but=FROM_THE_FULL_FIT)


@pytest.mark.parametrize("part", ["pipeline", "cohort"])
def test_on_spark(part, spark, no_figures):
    assert_as_released(getattr(program, part)(spark), but=FROM_THE_FULL_FIT * (part == "pipeline"))


@pytest.mark.oldest
def test_its_pipeline_opens(spark):
    *of_the_fitted, fitted_again = program.saved_pipeline(spark)
    assert_as_released(of_the_fitted)
    assert_as_released([fitted_again], but=FROM_THE_FULL_FIT)
