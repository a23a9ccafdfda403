"""The flow diagram, and the hiding of its small counts."""

import io

import pandas as pd
import pytest

from spark_daccox import DataError
from spark_daccox.claims import plot_attrition


def table(removed, left):
    frame = pd.DataFrame({"removed": [0, *removed]})
    frame.insert(0, "rule", [f"rule ${k}$" for k in frame.index])
    return frame.assign(remaining=left + sum(removed) - frame["removed"].cumsum())


def texts(figure):
    return [text.get_text() for text in figure.axes[0].texts if text.get_text()]


def test_the_diagram_shows_each_rule_that_removed_someone():
    assert texts(plot_attrition(table([1200, 0, 3], 500))) == [
        *("rule $0$", "n = 1,703"),
        *("rule $1$", "n = 1,200", "n = 503"),
        *("rule $3$", "n = 3", "Cohort", "n = 500"),
    ]
    assert texts(plot_attrition(table([0], 5))) == ["rule $0$", "n = 5", "Cohort", "n = 5"]
    with pytest.raises(DataError, match="second result of build_cohort"):
        plot_attrition(pd.DataFrame({"id": [1]}))


def test_the_diagram_s_counts_are_rounded():
    exact = table([1200, 3, 0, 40], 500)
    safe = exact.assign(removed=[0, 1195, "<11", 0, 35], remaining=[1745, 545, 535, 535, 495])

    drawn = texts(plot_attrition(exact, hide_small_counts=True))
    assert [text for text in drawn if text.startswith("n ")] == [
        *("n = 1,745", "n = 1,195", "n = 545", "n <11", "n = 535", "n = 35", "n = 495")
    ]
    saved = pd.read_csv(io.StringIO(safe.to_csv(index=False)))
    assert texts(plot_attrition(saved, hide_small_counts=True)) == drawn
