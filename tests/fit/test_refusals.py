"""Bad input gets an error with the column, the count, an example and the way out."""

import numpy as np
import pandas as pd
import pytest
from truth import DAILY, assert_same_fit, fit, intervals, patients, with_exposures

from spark_daccox import DacCox, DacCoxWarning, DataError


def spoilt(column, value, frame=None):
    frame = patients() if frame is None else frame
    values = frame[column].astype(object if isinstance(value, str) else float)
    values.iloc[[5, -1]] = value
    return frame.assign(**{column: values})


def refusal(*args, **options):
    with pytest.raises(DataError) as caught:
        fit(*args, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("column", "value", "options", "words"),
    [
        ("time", -3, {}, ["negative", "-3"]),
        ("time", np.inf, {}, ["infinite"]),
        ("time", "soon", {}, ["'soon'"]),
        ("event", 2, {}, ["event_value="]),
        ("event", "dead", {}, ["dead", "event_value="]),
        ("age", -np.inf, {}, ["infinite"]),
        ("age", "90+", {}, ["'90+'", "categorical="]),
        ("age", np.nan, {"missing": "error"}, ['missing="drop"']),
        ("w", -1, {"weights": "w"}, ["negative", "-1"]),
        ("id", 77, {"id": "id"}, ["77", "start="]),
    ],
)
def test_impossible_values(column, value, options, words):
    message = refusal(spoilt(column, value), **options)
    assert all(word in message for word in [column, "2 ", *words]), message


def test_empty_and_overlapping_intervals():
    frame, options = intervals(), {"start": "start", "id": "id", "subsets": 3, "strata": "site"}
    assert "start 99 and time" in refusal(spoilt("start", 99, frame), **options)
    twice = pd.concat([frame, frame[frame.id == 77].head(1).assign(site="elsewhere")])
    assert "in 1 row (for example, id 77)" in refusal(twice, **options)
    for by in (["id", "start"], ["id", "dose"], ["start"]):
        assert "in 1 row (for example, id 77)" in refusal(twice.sort_values(by), **options)
        assert fit(frame.sort_values(by), **options).n_subjects == frame.id.nunique()


@pytest.mark.parametrize("kind", ["float64", "float32", "Int8", "boolean"])
def test_a_rare_flag_with_missing_values_drops_only_those_rows(kind):
    frame = spoilt("rare", np.nan).astype({"rare": kind})
    with pytest.warns(DacCoxWarning, match=r"rare \(2 rows\)"):
        got = fit(frame, ["age", "rare"])
    assert_same_fit(got, fit(frame.dropna().astype({"rare": bool}), ["age", "rare"]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": ["femal"]}, "Did you mean 'female'"),
        ({"covariates": ["time"]}, "cannot be a covariate"),
        ({"covariates": ["zz*"]}, "No column is left"),
        ({"covariates": []}, "Give covariates="),
        ({"covariates": ["claim"]}, "like an identifier"),
        ({"covariates": ["digits"]}, "is text, but all"),
        ({"covariates": ["race"], "reference": {"race": "whit"}}, "Did you mean 'white'"),
        ({"categorical": ["site"]}, "not a covariate"),
        ({"unpenalized": ["agee"]}, "Did you mean 'age'"),
        ({"event_value": 7}, "is never 7"),
        ({"subsets": 401}, "more than the 400 subjects"),
        ({"subsets": 2, "subset_column": "site"}, "not both"),
        ({"iterations": 0}, "1 or more"),
        ({"level": 95}, "such as 0.95"),
        ({"ties": "exact"}, "efron, breslow"),
        ({"subset": 2}, "Did you mean 'subsets'"),
        ({"daily": "x.csv"}, "daily_key="),
        ({"start": "zero", "robust": True}, "id= or cluster="),
        ({"cluster": "zero"}, "one value"),
    ],
)
def test_wrong_options(options, words):
    frame = patients().assign(claim=lambda d: "C" + d.id.astype(str), zero=0)
    assert words in refusal(frame.assign(digits=frame.w.astype(str)), **options)


def test_no_rows_and_no_events():
    assert "no rows" in refusal(patients().head(0))
    assert "no event" in refusal(patients().assign(event=0))
    assert "age (400 rows)" in refusal(patients().assign(age=np.nan))


def test_too_many_terms_are_refused_before_reading():
    wide = pd.DataFrame(np.full((2, 4097), np.inf)).add_prefix("x").assign(time=1, event=1)
    assert "limit is 4,096" in refusal(wide, ["x*"])
    many = patients(5000).assign(dx=lambda d: "c" + d.id.astype(str))
    assert "min_prevalence=" in refusal(many, codes="dx", min_prevalence=0)


def test_the_local_engine_refuses_what_memory_cannot_hold(monkeypatch):
    monkeypatch.setattr("os.sysconf", lambda name: 100)  # pages, and the bytes of each
    assert 'engine="spark"' in refusal(patients())


def test_missing_values_are_dropped_and_counted_by_column():
    frame = patients()
    frame.loc[[0, 1], "age"], frame.loc[[1, 2, 3], "race"], frame.loc[4, "w"] = np.nan, None, 0
    frame.loc[0, "race"] = "only in a dropped row"
    with pytest.warns(DacCoxWarning, match=r"5 of 400 rows.*race \(3 rows\), age \(2 rows\)"):
        model = fit(frame, ["age", "race"], weights="w", robust=False)
    assert (model.n_rows, model.n_dropped) == (395, 5)
    assert_same_fit(model, fit(frame[5:], ["age", "race"], weights="w", robust=False))


def test_a_repeated_key_and_date(joining):
    frame, daily = with_exposures()
    again = daily[(daily.zip == "02115") & (daily.date == "2009-12-05")]
    assert "1 row (for example, 02115 on 2009-12-05)" in refusal(
        frame, daily=pd.concat([daily, again]), **DAILY
    )


def test_missing_days_are_counted(joining):
    frame, daily = with_exposures()
    absent = frame[frame.zip == "10001"]
    daily = daily[daily.zip != "10001"]
    counts = f"{absent.time.sum():,.0f} of {frame.time.sum():,.0f} days at risk"
    counts += f", with {absent.event.sum()} events"
    with pytest.warns(DacCoxWarning, match=counts):
        assert fit(frame, daily=daily, **DAILY).n_dropped == len(absent)
    assert counts in refusal(frame, daily=daily, missing="error", **DAILY)
    assert "agree between the tables" in refusal(
        frame, daily=daily.assign(zip="x" + daily.zip), **DAILY
    )


def test_levels_patterns_and_event_codings():
    frame = patients().assign(
        size=lambda d: np.array([100, 9, 10])[d.id % 3],
        status=lambda d: np.where(d.event, "Dead", "alive"),
    )
    frame = frame[["id", "time", "status", "size", "race", "age", "site", "noise"]]
    options = {
        "time": "TIME",
        "event": "status",
        "event_value": "dead",
        "id": "id",
        "strata": "site",
    }
    model = DacCox(
        covariates="*", exclude="no*", categorical="size", reference="race=white", **options
    ).fit(frame)
    assert list(model.summary().index) == ["size=10", "size=100", "race=black", "race=other", "age"]
    assert model.n_events == (frame.status == "Dead").sum()
    typed = frame.assign(size=frame["size"].astype("category"), age=frame.id.astype(object))
    assert list(DacCox(covariates="size,age", **options).fit(typed).summary().index) == [
        "size=10",
        "size=100",
        "age",
    ]


@pytest.mark.parametrize("first", [1, -150, 10**17])
@pytest.mark.parametrize("row", [1, 99, 100, 299])
def test_a_repeated_id_is_found_among_ids_in_order(first, row, monkeypatch):
    """Within a batch, and across the edge of two, whose ranges of ids then touch."""
    monkeypatch.setattr("spark_daccox.limits.BATCH_ROWS", 100)
    ids = first + np.arange(300)
    table = patients(300).assign(id=ids)
    assert fit(table, id="id").n_subjects == 300
    ids[row] = ids[row - 1]
    with pytest.raises(DataError, match=rf"repeats an id in 1 row \(for example, {ids[row]}\)"):
        fit(table.assign(id=ids), id="id")
