"""The Love plot: how far the groups differ in each covariate, before and after weighting."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from spark_daccox.report import figure as base
from spark_daccox.report.figure import BLUE, DASHED, GREY, ORANGE, PLAIN, SIZE
from spark_daccox.report.formats import one_line
from spark_daccox.report.paper_tables import BALANCED

_MOST_LINES = 40
_ROW = 0.19  # inches


def love(lines: pd.DataFrame) -> Figure:
    """From `label`, `smd` and `smd_weighted`. An infinite difference is drawn at the edge."""
    sizes = lines.set_index("label")[["smd", "smd_weighted"]].abs().dropna(subset="smd")
    if sizes.empty:
        return base.message("No covariate has enough subjects to be shown.")
    largest = np.argsort(-sizes.max(axis=1).to_numpy(), kind="stable")[:_MOST_LINES]
    shown = sizes.iloc[largest].sort_values("smd", kind="stable").dropna(axis=1, how="all")
    edge = 1.06 * max(np.nan_to_num(shown.to_numpy(), posinf=0).max(), BALANCED)
    figure = base.new_figure(base.WIDTH, 1 + _ROW * len(shown))
    axes, rows = figure.subplots(), np.arange(len(shown))
    base.style(axes, "Absolute standardized mean difference", grid="y")
    axes.axvline(BALANCED, color=GREY, linewidth=0.8, linestyle=DASHED)
    marks = []
    for name, colour, fill in zip(shown, (ORANGE, BLUE), ("none", "full"), strict=False):
        values = shown[name].clip(upper=edge)
        marks += axes.plot(values, rows, "o", color=colour, fillstyle=fill, ms=5, clip_on=False)
    axes.set_yticks(rows, [one_line(label, 48) for label in shown.index], **PLAIN)
    axes.set(xlim=(0, edge), ylim=(-0.7, len(shown) - 0.3))
    if len(shown) < len(lines):
        note = f"The {len(shown)} largest of {len(lines):,} differences."
        axes.set_title(note, size=SIZE - 1, color=GREY, loc="right", **PLAIN)
    if len(marks) > 1:
        base.legend(axes, marks, ["Unweighted", "Weighted"])
    return figure
