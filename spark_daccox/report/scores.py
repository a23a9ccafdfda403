"""The scores of a predicted risk, as an evaluation's page shows them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import pandas as pd

from spark_daccox.report import formats
from spark_daccox.report.page import Card, Section
from spark_daccox.report.rendering import Picture, drawn
from spark_daccox.report.table import PaperTable, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each metric's name, and how to read it.
NAMES = {
    "auc": ("AUC", "Chance gives 0.5"),
    "brier": ("Brier score", "Lower is better"),
    "ipa": ("Scaled Brier score (IPA)", "One risk for all gives 0"),
    "concordance": ("Concordance of the risk", "Chance gives 0.5"),
    "observed_to_expected": ("Observed / expected", "Under 1, the risks are too high"),
    "calibration_slope": ("Calibration slope", "Under 1, the risks are too extreme"),
    "ici": ("Calibration error (ICI)", "0 is perfect"),
}
_CARDS = ["auc", "observed_to_expected", "calibration_slope"]


def _cell(estimate: float, lower: float, upper: float) -> str:
    digits = 4 if upper - lower < 0.01 else 3
    text = f"{estimate:.{digits}f}" + f" ({lower:.{digits}f} to {upper:.{digits}f})" * pd.notna(
        lower
    )
    text = text.replace(" to ", "–") if lower >= 0 else text
    return "" if pd.isna(estimate) else text.replace("-", "−")


def cards(scores: pd.DataFrame, level: float) -> Iterator[Card]:
    """Of the last time."""
    last = scores[(scores["time"] == scores["time"].max()) & scores["metric"].isin(_CARDS)]
    for time, metric, *values in last.dropna(subset="estimate").itertuples(index=False):
        name, hint = NAMES[metric]
        yield Card(
            f"{name} by time {time:g}", _cell(*values), f"{formats.percent(level)} CI. {hint}."
        )


def table(scores: pd.DataFrame, title: str, level: float, is_competing: bool) -> PaperTable:
    rows = []
    for time, own in scores.groupby("time"):
        rows.append(Row(f"By time {time:g}", ["", ""], "heading"))
        for _, metric, *values in own.itertuples(index=False):
            rows.append(Row(NAMES[metric][0], [_cell(*values), NAMES[metric][1]], "level"))
    whose, model = ("Wolbers'", "Fine-Gray") if is_competing else ("Uno's", "Cox")
    note = (
        f"Censoring is weighted for by Kaplan-Meier. The concordance is {whose}. The slope and the "
        f"ICI are from a {model} model on log(−log(1 − risk))."
    )
    columns = [("", f"Estimate ({formats.percent(level)} CI)"), ("", "To read it")]
    return PaperTable(title, columns, rows, [note], "Score")


def by_fold(scores: pd.DataFrame, plot: Callable[[], Figure]) -> Section:
    rows, columns = [], ["N", "Events", *(NAMES[name][0] for name in _CARDS)]
    for time, folds in scores[scores["metric"].isin(_CARDS)].groupby("time"):
        rows.append(Row(f"By time {time:g}", [""] * len(columns), "heading"))
        for (fold, *counts), own in folds.groupby(["fold", "n", "events"], sort=False):
            cells = map(_cell, own["estimate"], own["lower"], own["upper"])
            rows.append(Row(fold, [*map(formats.count, counts), *cells], "level"))
    note = "Each is predicted by a model that was fitted to all the others."
    paper = PaperTable("Scores by fold", [("", name) for name in columns], rows, [note], "Left out")
    return Section("By fold", drawn(Picture("by-fold", "plot of scores by fold", plot)), paper)


def decisions(benefit: pd.DataFrame, plot: Callable[[], Figure]) -> Section:
    rows = []
    for time, own in benefit.dropna().groupby("time"):
        rows.append(Row(f"By time {time:g}", ["", ""], "heading"))
        step = len(own) // 12 + 1
        for _, threshold, *values in own[step - 1 :: step].itertuples(index=False):
            cells = [f"{1000 * value:,.1f}".replace("-", "−") for value in values]
            rows.append(Row(f"{100 * threshold:g}%", cells, "level"))
    note = "The events found, less the false alarms times the threshold's odds."
    columns = [("", "Treat by risk"), ("", "Treat all")]
    paper = PaperTable("Net benefit per 1,000 subjects", columns, rows, [note], "Threshold")
    caption = "The risks help at the thresholds where their curve lies above both of the others."
    return Section(
        "Net benefit", drawn(Picture("decisions", "decision curve", plot, caption)), paper
    )
