"""The page that `evaluate` writes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from spark_daccox.report import formats
from spark_daccox.report.page import Card
from spark_daccox.report.rendering import Image, Picture, drawn, filled
from spark_daccox.report.table import PaperTable, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    title: str
    image: Image
    table: PaperTable


def calibration(table: pd.DataFrame, plot: Callable[[], Figure], is_competing: bool) -> Section:
    names = ["N", "Events", "Predicted, %", "Observed, %", "Its interval"]
    rows = []
    for time, deciles in table.groupby("time"):
        rows.append(Row(f"By time {time:g}", [""] * len(names), "heading"))
        for row in deciles.itertuples():
            interval = "–".join(filter(None, map(_percent, (row.lower, row.upper))))
            counts = map(formats.count, (row.n, row.events))
            cells = [*counts, _percent(row.predicted), _percent(row.observed), interval]
            rows.append(Row(str(row.decile), cells, "level"))
    observed = "Aalen-Johansen's cumulative incidence" if is_competing else "1 − Kaplan-Meier"
    note = f"Subjects are grouped by predicted risk at entry. The observed risk is {observed}."
    paper = PaperTable("Risk by decile", [("", name) for name in names], rows, [note], "Decile")
    return Section("Calibration", drawn(Picture("calibration", "calibration plot", plot)), paper)


def proportionality(
    tests: pd.DataFrame, plot: Callable[[], Figure], labels: Mapping[str, str]
) -> Section:
    rows = [
        Row(labels.get(term, term), [_fixed(chisq), formats.count(df), formats.p_value(p)])
        for term, chisq, df, p in tests.itertuples(index=False)
    ]
    columns = [("", name) for name in ("Chi-squared", "df", "P")]
    note = "A small P value says that an effect changes with time. The plot shows by how much."
    paper = PaperTable("Tests of a constant effect", columns, rows, [note], "Term")
    caption = "Each effect by span of time, with its band. The dashed line is the constant effect."
    picture = Picture("over-time", "plot of effects over time", plot, caption)
    return Section("Proportional hazards", drawn(picture), paper)


def render(
    metrics: Mapping[str, Any],
    concordances: Mapping[str, list[float]],
    sections: list[Section],
    notes: list[str],
) -> str:
    detail = f"Harrell's C ({formats.percent(metrics['level'])} CI). Chance gives 0.5."
    cards = [
        Card(name, f"{value:.3f} ({lower:.3f}–{upper:.3f})", detail)
        for name, (value, lower, upper) in concordances.items()
        if not pd.isna(value)
    ]
    return filled(
        "evaluation.html",
        title="How well the model does",
        metrics=metrics,
        warnings=metrics["warnings"],
        cards=cards,
        sections=sections,
        footnote=" ".join(notes),
    )


def _percent(share: float) -> str:
    return _fixed(100 * share)


def _fixed(value: float) -> str:
    return "" if pd.isna(value) else f"{value:,.2f}"
