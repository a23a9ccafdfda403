"""Kaplan-Meier and Aalen-Johansen curves, against `survfit`."""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose
from risk.causes import AS_FACTOR, CAUSES, cohort, with_deaths
from truth import intervals, patients

from spark_daccox import DacCoxWarning, DataError, survival_curves
from spark_daccox.cli import main

TIMES = [2, 5, 9]
RISKS = ["risk", "lower", "upper"]


def curves(table, **options):
    return survival_curves(table, **{"time": "time", "event": "event"} | options)


def survfit(frame, formula, more=""):
    """With a factor as the event, readmission is the second state."""
    is_factor = "state" in formula
    values = "s$pstate[, 2], lower = s$lower[, 2], upper = s$upper[, 2], at_risk = s$n.risk[, 1]"
    return in_r(
        f"{AS_FACTOR * is_factor} f <- survfit({formula}, d, conf.type = 'log-log' {more});"
        f"s <- summary(f, times = c{tuple(TIMES)}); list(risk = "
        + (values if is_factor else "1 - s$surv, lower = 1 - s$upper, upper = 1 - s$lower")
        + ", at_risk = s$n.risk)" * (not is_factor)
        + ")" * is_factor,
        d=frame,
    )


def assert_equals_survfit(got, want, columns=(*RISKS, "at_risk")):
    for name in columns:
        assert_allclose(got.at(TIMES)[name], want[name], rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("days", [None, 12])
@pytest.mark.parametrize(
    ("options", "more"),
    [
        ({}, ""),
        ({"weights": "w", "robust": False}, ", weights = w"),
        ({"weights": "share"}, ", weights = share, robust = TRUE, id = id"),
        ({"cluster": "area", "inference": "textbook"}, ", cluster = area, robust = TRUE"),
    ],
)
def test_kaplan_meier_equals_survfit(days, options, more):
    frame = patients(days=days).assign(share=lambda d: d.w / 1.7, area=lambda d: d.id % 30)
    want = survfit(frame, "Surv(time, event) ~ site", more)
    assert_equals_survfit(curves(frame, by="site", **options), want)


@pytest.mark.parametrize("days", [None, 12])
@pytest.mark.parametrize("weights", [None, "share"])
def test_aalen_johansen_equals_survfit(days, weights):
    frame = cohort(days=days).assign(share=lambda d: d.w / 1.7)
    want = survfit(frame, "Surv(time, state) ~ site", ", weights = share" * bool(weights))
    columns = RISKS if weights else [*RISKS, "at_risk"]  # here R's number at risk is unweighted
    assert_equals_survfit(curves(frame, by="site", weights=weights, **CAUSES), want, columns)


@pytest.mark.parametrize("days", [None, 12])
def test_late_entry_and_interval_rows(days):
    frame, rows = intervals(days=days), {"start": "start", "id": "id"}
    want = survfit(frame, "Surv(start, time, event) ~ female")
    got = curves(frame, by="female", **rows)
    assert_equals_survfit(got, want, RISKS)
    at_risk = [((frame.start < t) & (frame.time >= t) & (frame.female == 0)).sum() for t in TIMES]
    assert got.at(TIMES).at_risk[:3].tolist() == at_risk

    frame = with_deaths(frame)
    want = survfit(frame, "Surv(start, time, state) ~ female", ", id = id")
    assert_equals_survfit(curves(frame, by="female", robust=True, **rows, **CAUSES), want, RISKS)


def test_five_patients_by_hand():
    # Day 1: one of 5 is readmitted. Day 2: one of 4 dies, which leaves 3/5 free of both.
    # Day 3: one leaves. Day 4: one of 2 is readmitted, which adds 3/5 * 1/2.
    outcome = ["readmission", "death", "censored", "readmission", "censored"]
    got = curves(pd.DataFrame({"time": range(1, 6), "outcome": outcome}), **CAUSES)
    got = got.at([0, 1, 3.5, 5, 6])
    assert_allclose(got.risk, [0, 0.2, 0.2, 0.5, np.nan])
    assert got.at_risk.tolist() == [5, 5, 2, 1, 0]


def test_a_curve_that_has_ended_stays_known():
    got = curves(pd.DataFrame({"time": [1, 2], "event": 1})).at([3])
    assert_allclose(got[RISKS], [[1, np.nan, np.nan]])


def test_groups_keep_their_columns_and_types():
    frame = patients().assign(zip=lambda d: np.where(d.id % 2, "02115", "a, b"))
    got = curves(frame, by=["zip", "female"]).at(5)
    assert got[["zip", "female"]].to_numpy().tolist() == [
        [code, female] for code in ("02115", "a, b") for female in (0, 1)
    ]
    one = curves(frame[(frame.zip == "a, b") & (frame.female == 0)]).at(5)
    assert_allclose(got.loc[2, RISKS].astype(float), one.loc[0, RISKS])


@pytest.mark.parametrize("options", [{}, {"start": "start", "id": "id", "robust": True}])
def test_many_times_are_rounded_at_little_cost(options, monkeypatch):
    frame = cohort(20_000).assign(start=lambda d: d.time * (d.id % 3 == 0) / 2)
    want = curves(frame, by="female", **options, **CAUSES).at([2, 7.77])
    monkeypatch.setattr("spark_daccox.limits.LIFE_TABLE_CELLS", 10_000)
    rounded = curves(frame, by="female", times=[7.77], **options, **CAUSES)
    assert len(rounded.steps()) < 6000
    assert rounded.at([2, 7.77]).at_risk.tolist() == want.at_risk.tolist()
    assert_allclose(rounded.at([2, 7.77])[RISKS], want[RISKS], rtol=1e-3)


@pytest.mark.slow
def test_hidden_curves_step_by_tens_of_events_at_round_times(tmp_path):
    frame = cohort(900)
    curves(frame, by="race", times=[0.2, 5, 5.1, 20], hide_small_counts=True, **CAUSES).save(
        tmp_path / "out"
    )
    steps, risks = (pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("curves", "risks"))
    assert "at_risk" not in steps
    assert 0 < risks.risk.isna().sum() < len(risks)
    for race, rows in frame.groupby("race"):
        shown = pd.concat([steps, risks]).groupby("race").get_group(race).dropna(subset="risk")
        events = np.sort(rows.time[rows.outcome == "readmission"])
        tens = np.ceil(np.searchsorted(events, shown.time + 1e-9) / 10)
        assert len(set(tens)) > 2
        assert 1 not in tens
        assert (shown.groupby(tens).risk.nunique() == 1).all()
        assert not np.isin(shown.time, events).any()
    assert set(pd.to_numeric(risks.at_risk, errors="coerce").dropna() % 10) == {5}


def test_the_plot_has_bands_and_numbers_at_risk():
    frame = cohort(days=30)
    axes, table = curves(frame, by="female", **CAUSES).plot().axes
    assert (len(axes.lines), len(axes.collections)) == (2, 2)
    assert axes.get_ylabel() == "Cumulative incidence"
    texts = [text.get_text() for text in table.texts]
    assert texts[:4] == [
        "female=0",
        "female=1",
        *(str(len(frame.query(f"female == 0 and time >= {t}"))) for t in (0, 5)),
    ]


@pytest.mark.slow
def test_the_command_takes_the_config(tmp_path, capsys):
    frame = cohort(days=30).assign(sex=lambda d: np.where(d.female, "female", "male"))
    frame.to_csv(tmp_path / "cohort.csv", index=False)
    config = inspect.getfile(main).rsplit("spark_daccox", 1)[0] + "conf/readmission_curves.toml"
    files = ["--input", str(tmp_path / "cohort.csv"), "--output", str(tmp_path / "out")]
    assert main(["curves", "--config", config, *files]) == 0
    assert "Aalen-Johansen" in capsys.readouterr().out
    want = curves(frame, by="sex", **CAUSES).at([7, 14, 30])
    assert_allclose(pd.read_csv(tmp_path / "out" / "risks.csv")[RISKS], want[RISKS])
    assert (tmp_path / "out" / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_spark_gives_the_same_curves(spark):
    frame = cohort(days=20).assign(area=lambda d: d.id % 30)
    options = {"by": ["site", "female"], "cluster": "area", **CAUSES}
    got = curves(spark.createDataFrame(frame).repartition(3), **options).steps()
    pd.testing.assert_frame_equal(got, curves(frame, **options).steps(), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "id", "id": "id"}, "cannot be by="),
        ({"by": "sit"}, "Did you mean 'site'"),
        ({"competing": "death", "event_value": None}, "needs event_value="),
        ({"competing": "dead"}, "is never 'dead'"),
        ({"daily": "x"}, "no option 'daily'"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(DataError, match=words):
        curves(cohort(), **CAUSES | options)


def test_a_third_outcome_left_as_censoring_is_pointed_out():
    with pytest.warns(DacCoxWarning, match="'censored', 'death'.*competing="):
        curves(cohort(), event="outcome", event_value="readmission")


def test_the_signature_and_the_example():
    described = set(re.findall(r"^\s*- `(\w+)`", survival_curves.__doc__, re.MULTILINE))
    assert set(inspect.unwrap(survival_curves).__kwdefaults__) == described
    example = doctest.DocTestParser().get_doctest(survival_curves.__doc__, {}, "example", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, 4)
