"""The attrition table: as text, as a flow diagram, and with its small counts hidden."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from spark_daccox.errors import DataError
from spark_daccox.report import formats
from spark_daccox.report.small_counts import shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ["rule", "removed", "remaining"]


def plot_attrition(attrition: pd.DataFrame, *, hide_small_counts: bool = False) -> Figure:
    """The flow diagram of the table that `build_cohort` gives, or that `_attrition.csv` holds.

    With `hide_small_counts`, each count is rounded to the middle of its ten.

    >>> import pandas as pd
    >>> from spark_daccox.claims import plot_attrition
    >>> rules = ["Beneficiaries with a hospital claim", "Died in the index stay"]
    >>> attrition = pd.DataFrame({"rule": rules, "removed": [0, 40], "remaining": [900, 860]})
    >>> plot_attrition(attrition).savefig("flow.pdf")
    """
    from spark_daccox.report.plots import flow_diagram

    if not (isinstance(attrition, pd.DataFrame) and len(attrition) and {*COLUMNS} <= {*attrition}):
        raise DataError(
            "Give plot_attrition the second result of build_cohort: a pandas frame with the "
            "columns rule, removed and remaining."
        )
    (first, _, total), *rules = _rows(hidden(attrition) if hide_small_counts else attrition)
    end = "Cohort" + " (all counts are rounded)" * hide_small_counts
    return flow_diagram((first, total), [row for row in rules if row[1] != "0"], end)


def as_text(attrition: pd.DataFrame) -> str:
    rows = [("", "removed", "remaining"), *_rows(attrition)]
    width = max(len(rule) for rule, _, _ in rows)
    return "\n".join(f"{rule:<{width}} {removed:>11} {left:>11}" for rule, removed, left in rows)


def hidden(attrition: pd.DataFrame) -> pd.DataFrame:
    """A copy with its counts rounded."""
    return attrition.assign(**{k: attrition[k].map(_count).map(shown) for k in COLUMNS[1:]})


def _count(cell: str | float) -> str | float:
    """A CSV file with a small count gives its other counts as text."""
    return int(cell) if isinstance(cell, str) and cell.isdigit() else cell


def _rows(attrition: pd.DataFrame) -> list[tuple[str, str, str]]:
    rows = attrition[COLUMNS].itertuples(index=False)
    return [(str(rule), formats.count(_count(a)), formats.count(_count(b))) for rule, a, b in rows]
