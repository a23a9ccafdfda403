import copy
import itertools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from report import examples

from spark_daccox.report.small_counts import (
    hide_in_curves,
    hide_in_facts,
    hide_in_table,
    hide_in_text,
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Dropped 1 row.", "Dropped <11 row."),
        ("10 subjects, 0 events", "<11 subjects, 0 events"),
        ("Ignored 3 codes (0.2%).", "Ignored <11 codes ([hidden]%)."),
        ("It has 2.5 events.", "It has <11 events."),
        ("3 of 1,000 rows", "<11 of [hidden] rows"),
        ("995 rows of 1,000 rows", "[hidden] rows of [hidden] rows"),
        ("100 rows: 70 rows, 25 rows", "[hidden] rows: [hidden] rows, [hidden] rows"),
        ("Missing for age,4 days", "Missing for age,<11 days"),
    ],
)
def test_text_loses_small_counts_and_what_gives_them_back(text, expected):
    assert hide_in_text(text) == expected
    assert hide_in_text(expected) == expected


@pytest.mark.parametrize(
    "text",
    ["11 rows", "1,003 rows (2%)", "110 events", "0 events", "12.5 events", "3 passes", "dx3 rows"],
)
def test_other_numbers_stay(text):
    assert hide_in_text(text) == text


def test_a_total_goes_with_its_small_part():
    facts = examples.facts()
    facts["warnings"] += ["Dropped 1,786 rows.", "Read 200,000 rows.", "Ignored 500 codes."]
    before = copy.deepcopy(facts)
    safe = hide_in_facts(facts)
    assert safe["dropped"] == {"pm25": 1779, "race": "<11"}
    assert safe["n_dropped"] == "hidden"
    assert safe["warnings"][1:] == [
        "Dropped [hidden] rows.",
        "Read [hidden] rows.",  # less the 198,214 used, it is the total dropped
        "Ignored 500 codes.",
    ]
    assert (safe["n_rows"], safe["n_events"], safe["bic"]) == (198_214, 41_377, 53.2)
    assert facts == before
    assert hide_in_facts(json.loads(json.dumps(safe))) == safe


def test_facts_without_small_counts_are_unchanged():
    facts = examples.facts(n_dropped=40, dropped={"a": 11, "b": 29}, warnings=["Dropped 40 rows."])
    assert hide_in_facts(facts) == facts


def test_few_censored_hides_the_events_and_what_is_computed_from_them():
    safe = hide_in_facts(examples.facts(n_events=198_210, warnings=["It has 198,210 events."]))
    assert (safe["n_events"], safe["bic"], safe["loglik"]) == ("hidden", None, None)
    assert safe["warnings"] == ["It has [hidden] events."]


def test_a_warning_about_nearly_all_rows_is_hidden():
    safe = hide_in_facts(examples.facts(warnings=["x is 0 in 198,211 rows."]))
    assert safe["warnings"] == ["x is 0 in [hidden] rows."]


counts = st.integers(0, 30)


@given(counts, counts, counts, st.lists(counts, max_size=3))
def test_no_shown_count_or_difference_is_small(events, censored, extra, reasons):
    subjects = events + censored
    facts = {"n_events": events, "n_subjects": subjects, "n_rows": subjects + extra}
    safe = hide_in_facts(facts | {"n_dropped": sum(reasons), "dropped": dict(enumerate(reasons))})
    shown = [0, *(safe[key] for key in facts if not isinstance(safe[key], str))]
    assert not any(1 <= abs(a - b) <= 10 for a, b in itertools.combinations(shown, 2))
    parts = [n for n in safe["dropped"].values() if not isinstance(n, str)]
    assert not any(1 <= n <= 10 for n in parts)
    assert isinstance(safe["n_dropped"], str) or safe["n_dropped"] == sum(parts)


def groups(events, time=30, n=100):
    frame = pd.DataFrame({"time": time, "decile": range(len(events)), "n": n, "events": events})
    risk = frame["events"] / n
    return frame.assign(predicted=0.2, observed=risk, lower=risk / 2, upper=risk)


@pytest.mark.parametrize(
    ("events", "hidden"),
    [
        ([0, 11, 50], []),
        ([0, 3, 40, 20], [1, 3]),  # alone, the 3 would be the total less the others
        ([2, 3, 40, 20], [0, 1, 3]),  # and so would these 5
        ([6, 7, 40, 20], [0, 1]),
        ([30, 40, 95], [0, 2]),  # 5 without an event
    ],
)
def test_table_hides_small_cells_their_cover_and_their_risks(events, hidden):
    frame = groups(events)
    safe = hide_in_table(frame, ["n", "events"])
    assert [str(x) for x in safe["events"]] == [
        "hidden" if row in hidden else str(n) for row, n in enumerate(events)
    ]
    for column in ("observed", "lower", "upper"):
        assert list(np.flatnonzero(safe[column].isna())) == hidden
    pd.testing.assert_frame_equal(safe[["n", "predicted"]], frame[["n", "predicted"]])
    pd.testing.assert_frame_equal(frame, groups(events))
    pd.testing.assert_frame_equal(hide_in_table(safe, ["n", "events"]), safe)


def test_table_hides_a_small_rise_between_times():
    frame = pd.concat([groups([24, 50, 70], time=30), groups([20, 30, 40], time=7)])
    safe = hide_in_table(frame, ["n", "events"])
    assert list(safe["events"]) == ["hidden", "hidden", "70", "20", "30", "40"]


def test_table_hides_a_small_group_whole():
    frame = groups([0, 20, 30]).assign(n=[4, 100, 200])
    safe = hide_in_table(frame, ["n", "events"])
    assert list(safe["n"]) == ["hidden", "hidden", "200"]
    assert list(safe["observed"].isna()) == [True, True, False]


def test_curve_points_are_eleven_events_apart():
    curves = examples.curves(["long", "short"])
    curves = curves[(curves["curve"] == "long") | (curves["time"] <= 10)]
    # 30 steps of at least one event: 11, then 19, since the last 8 cannot stand alone.
    assert hide_in_curves(curves)[["curve", "time"]].values.tolist() == [["long", 11], ["long", 30]]

    known = examples.curves(["all"]).iloc[:5].assign(events=[40, 4, 7, 12, 3])
    assert list(hide_in_curves(known)["time"]) == [1, 3, 5]
    assert hide_in_curves(known.assign(events=2)).empty
