"""A study's summary as Markdown tables."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from spark_daccox.study.measures import PERCENTAGES, SETTING

NAMES = {
    "refit": "Refit",
    "full-unpenalized": "Full sample",
    "full-lsa": "Full-sample LSA",
    "full-lasso": "Full-sample LASSO",
    "vote": "Majority vote",
}
BY_TERM = {"zero": "Zero, %", "bias": "Bias × 1e-4", "mse": "MSE × 1e-5", "coverage": "Coverage, %"}
HEADINGS = ["Scenario", "p", "Correlation"]


def markdown(summary: pd.DataFrame) -> str:
    """Cells are the mean ± its Monte Carlo error, then the paper's figure if there is one."""
    table = summary.assign(cell=[_cell(row) for row in summary.itertuples()])
    gmse, seconds = (table[table["measure"] == measure] for measure in ("gmse", "seconds"))
    parts = [_legend(table)]
    for title, rows in [
        ("GMSE × 1e-5, with the penalty", gmse[~gmse["estimator"].str.endswith("unpenalized")]),
        ("GMSE × 1e-5, without it", gmse[gmse["estimator"].str.endswith("unpenalized")]),
        ("Seconds on one core", seconds[~seconds["estimator"].str.endswith("unpenalized")]),
    ]:
        parts += _by_estimator(title, rows)
    by_term = table[table["terms"] != "all"]
    estimators = list(by_term["estimator"].unique())
    # One, two and three iterations are nearly alike term by term. summary.csv has them all.
    dac = [name for name in estimators if name.startswith("dac")]
    for estimator in ["dac2"] if "dac2" in dac else dac[-1:]:
        parts += _by_term(estimator, by_term)
    for estimator in NAMES:
        if estimator in estimators:
            parts += _by_term(estimator, by_term)
    return "\n\n".join(parts) + "\n"


def _legend(table: pd.DataFrame) -> str:
    text = "Each cell is a mean over replicates ± its Monte Carlo error."
    if "paper" not in table:
        return text
    compared = table[table["paper"].notna() & table["error"].notna()]
    counts = [
        f"{rows['beyond'].sum():,} of {len(rows):,}"
        for rows in (compared[compared["measure"].isin(kinds)] for kinds in (["gmse"], BY_TERM))
    ]
    return (
        f"{text} The paper's figure follows in brackets. A dagger (†) marks a gap beyond three "
        f"Monte Carlo errors: {counts[0]} GMSEs have one, and {counts[1]} figures by term."
    )


def _cell(row: Any) -> str:
    places = 1 if row.measure in [*PERCENTAGES, "seconds"] else 2
    text = f"{row.value:.{places}f}"
    if row.error > 0 and row.measure != "seconds":
        text += f" ± {row.error:.{places}f}"
    if pd.notna(getattr(row, "paper", None)):
        text += f" ({row.paper:.{places}f})" + " †" * row.beyond
    return text


def _name(estimator: str) -> str:
    if dac := re.match(r"dac(\d+)", estimator):
        return f"DAC, {dac[1]} iteration{'s' * (dac[1] != '1')}"
    return NAMES[estimator]


def _by_estimator(title: str, table: pd.DataFrame) -> list[str]:
    estimators = sorted(table["estimator"].unique())
    lines = []
    for setting, rows in table.groupby(SETTING):
        most = rows["replicates"].max()
        cells = {
            row.estimator: row.cell + f", from {row.replicates}" * int(row.replicates < most)
            for row in rows.itertuples()
        }
        lines.append([*setting, most, *(cells.get(name, "") for name in estimators)])
    return _section(title, [*HEADINGS, "Replicates", *map(_name, estimators)], lines)


def _by_term(estimator: str, table: pd.DataFrame) -> list[str]:
    lines = []
    chosen = table[table["estimator"] == estimator]
    for key, rows in chosen.groupby([*SETTING, "terms"], sort=False):
        cells = dict(zip(rows["measure"], rows["cell"], strict=True))
        lines.append([*key, *(cells.get(measure, "") for measure in BY_TERM)])
    headings = [*HEADINGS, "True effect", *BY_TERM.values()]
    return _section(f"By term: {_name(estimator)}", headings, lines)


def _section(title: str, headings: list[str], lines: list[list[Any]]) -> list[str]:
    rows = [headings, ["---"] * len(headings), *lines]
    text = "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
    return [f"### {title}", text] if lines else []
