"""Plots of what changes over time, with bands."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import offset_copy

from spark_daccox.report import figure as base
from spark_daccox.report.figure import BLUE, FAINT, GREY, INK, ORANGE, PLAIN, SIZE
from spark_daccox.report.formats import one_line

_MOST_STEPS = 2000  # more cannot be told apart on a page
_ROW = 0.19  # inches, of the numbers at risk


def curves(
    steps: pd.DataFrame,
    counts: pd.DataFrame,
    *,
    span: tuple[float, float],
    rising: bool,
    labels: tuple[str, str],
    note: str = "",
) -> Figure:
    """`steps` has `curve, time, risk, lower, upper`, and `counts` has `curve, time, at_risk`."""
    if steps.empty:
        return base.message("No curve has enough events to be shown.")
    names = list(dict.fromkeys(counts["curve"]))
    below = _ROW * (len(names) + 0.4)
    figure = base.new_figure(base.WIDTH if len(names) > 1 else 5.8, 3.7 + below)
    axes, table = figure.subplots(2, 1, height_ratios=[3, below])
    base.style(axes, *labels)
    margin = 0.045 * (span[1] - span[0]) or 1  # so that the first and last counts fit
    lines = []
    for index, name in enumerate(names):
        curve = steps[steps["curve"] == name]
        curve = curve.iloc[::-1].iloc[:: len(curve) // _MOST_STEPS + 1].iloc[::-1]
        # Or the last step, which matters most, would have no width.
        curve = pd.concat([curve, curve[-1:].assign(time=curve["time"].max() + margin / 3)])
        time = np.r_[span[0], curve["time"]]
        values = np.r_[np.zeros((1, 3)), curve[["risk", "lower", "upper"]].to_numpy(float)]
        middle, *limits = (values if rising else 1 - values).T
        style = base.line_style(index)
        axes.fill_between(time, *limits, step="post", color=style["color"], alpha=0.16, linewidth=0)
        lines += axes.plot(time, middle, drawstyle="steps-post", linewidth=1.3, **style)
    top = min(1.06 * np.nanmax(steps[["risk", "upper"]].to_numpy(float)), 1.0) or 1.0
    axes.set_ylim((0, top) if rising else (1 - top, 1 + 0.01 * top))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(True, axis="y", color=FAINT, linewidth=0.5)
    axes.set_xticks(np.unique(counts["time"]))
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    for each in (axes, table):
        each.set_xlim(span[0] - margin, span[1] + margin)
    axes.set_title(note, size=SIZE - 1, color=GREY, loc="right", **PLAIN)
    if len(names) > 1:
        base.legend(axes, lines, names)
    _numbers_at_risk(table, counts[counts["time"].between(*span)], names)
    return figure


def _numbers_at_risk(axes: Axes, counts: pd.DataFrame, names: list[str]) -> None:
    """The names stand clear of the first numbers. Numbers that would touch are thinned."""
    axes.set_axis_off()
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.set_title("Number at risk", size=SIZE - 0.5, color=INK, loc="left", pad=3)
    small = {"size": SIZE - 1, "va": "center", **PLAIN}
    counts = counts.assign(
        text=[n if isinstance(n, str) else f"{n:,.0f}" for n in counts["at_risk"]]
    )
    widest = max((base.inches(text, SIZE - 1) for text in counts["text"]), default=0.0)
    figure, times = axes.get_figure(), np.unique(counts["time"])
    assert isinstance(figure, Figure)
    side = offset_copy(axes.get_yaxis_transform(), figure, x=-max(widest / 2, 0.08))
    for row, name in enumerate(names):
        colour = base.line_style(row)["color"]
        axes.text(0, row, one_line(name, 22), ha="right", color=colour, transform=side, **small)
    figure.draw_without_rendering()
    inches = (
        axes.bbox.width / figure.dpi * np.diff(times).min(initial=np.inf) / np.ptp(axes.get_xlim())
    )
    counts = counts[counts["time"].isin(times[:: max(math.ceil((widest + 0.1) / inches), 1)])]
    for name, time, text in counts[["curve", "time", "text"]].to_numpy():
        axes.text(time, names.index(name), text, ha="center", color=INK, **small)


def effects(table: pd.DataFrame, labels: Mapping[str, str], xlabel: str, note: str) -> Figure:
    """A panel for each term, from rows of `term, after, until, coef, lower, upper, constant`."""
    if table.empty:
        return base.message("There is no effect over time to show.")
    terms = table.groupby("term", sort=False)
    columns = 2 if terms.ngroups == 4 else min(terms.ngroups, 3)
    rows = math.ceil(terms.ngroups / columns)
    figure = base.new_figure(min(3.6 * columns, base.WIDTH), (2.7 if columns < 3 else 2.1) * rows)
    if note:
        figure.supxlabel(note, size=SIZE - 1, color=GREY, **PLAIN)
    for index, (term, spans) in enumerate(terms):
        axes = figure.add_subplot(rows, columns, index + 1)
        is_low = index + columns >= terms.ngroups
        base.style(axes, xlabel * is_low, "" if index % columns else "Log hazard ratio")
        title = one_line(labels.get(term, term), 96 // max(columns, 2))
        axes.set_title(title, size=SIZE, color=INK, loc="left", **PLAIN)
        edges = np.r_[spans["after"].iloc[0], spans["until"]]
        lower, upper = (np.r_[spans[side], spans[side].iloc[-1]] for side in ("lower", "upper"))
        axes.fill_between(edges, lower, upper, step="post", color=BLUE, alpha=0.16, linewidth=0)
        axes.plot(spans["time"], spans["coef"], "o-", color=BLUE, markersize=2.8, linewidth=1)
        axes.axhline(spans["constant"].iloc[0], color=ORANGE, linewidth=0.9, linestyle=(0, (4, 2)))
        if lower.min() < 0 < upper.max():
            axes.axhline(0, color=GREY, linewidth=0.6, zorder=0)
        axes.margins(x=0.02)
    return figure
