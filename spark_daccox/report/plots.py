"""The four plots. Each returns a matplotlib Figure and leaves pyplot alone."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spark_daccox.report import figure as base
from spark_daccox.report.figure import BLUE, FAINT, GREY, INK, PLAIN, SIZE
from spark_daccox.report.forest_plot import forest
from spark_daccox.report.path_plot import path

__all__ = ["calibration", "forest", "path", "survival"]


def survival(curves: pd.DataFrame, *, xlabel: str = "Time", steps: bool = True) -> Figure:
    """One survival curve for each value of `curve`. Without `steps`, lines join the points.

    With an `incidence` column, that is drawn instead.
    """
    if curves.empty:
        return base.message(
            "There is no curve: the model has no baseline hazard, or too few events."
        )
    groups = curves.groupby(curves["curve"].astype(str), sort=False)
    figure = base.new_figure(base.WIDTH if groups.ngroups > 1 else 5.4, 3.6)
    axes = figure.subplots()
    rises = "incidence" in curves
    base.style(axes, xlabel, "Cumulative incidence" if rises else "Survival probability")
    origin = min(0, curves["time"].min())
    lines, names = [], []
    for index, (name, curve) in enumerate(groups):
        curve = curve.sort_values("time", kind="stable")
        lines += axes.plot(
            np.append(origin, curve["time"]),
            np.append(0, curve["incidence"]) if rises else np.append(1, curve["survival"]),
            drawstyle="steps-post" if steps else "default",
            linewidth=1.3,
            **base.line_style(index),
        )
        names.append(name)
    fall = 1 - curves["survival"].min() or 1
    low, high = 0 if fall > 0.6 else 1 - 1.15 * fall, 1 + 0.02 * fall
    axes.set_ylim((1 - high, 1 - low) if rises else (low, high))
    axes.set_xlim(left=origin)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.grid(True, axis="y", color=FAINT, linewidth=0.5)
    if len(lines) > 1:
        base.legend(axes, lines, names)
    return figure


def calibration(table: pd.DataFrame, competing: bool = False) -> Figure:
    """Observed against predicted risk in each risk group, with a panel for each time."""
    if table.empty:
        return base.message("There is no calibration to show.")
    groups, estimate = table.groupby("time"), "Aalen-Johansen" if competing else "Kaplan-Meier"
    columns = 2 if groups.ngroups == 4 else min(groups.ngroups, 3)
    rows = math.ceil(groups.ngroups / columns)
    side = min(3.6, base.WIDTH / columns)
    figure = base.new_figure(side * columns, (side + 0.15) * rows)
    for index, (time, group) in enumerate(groups):
        axes = figure.add_subplot(rows, columns, index + 1)
        base.style(axes, "Predicted risk", "" if index % columns else f"Observed risk ({estimate})")
        axes.set_title(f"By time {time:,.10g}", size=SIZE + 0.5, color=INK, loc="left", **PLAIN)
        _draw_groups(axes, group)
    return figure


def _draw_groups(axes: Axes, groups: pd.DataFrame) -> None:
    values = groups[["predicted", "observed", "lower", "upper"]].to_numpy(float)
    known = np.isfinite(values[:, :2]).all(axis=1)
    predicted, observed, lower, upper = values[known].T
    top = min(1, 1.06 * np.nanmax(values[known], initial=0)) or 1
    axes.plot([0, top], [0, top], color=GREY, linewidth=0.8, linestyle=(0, (4, 2)))
    axes.vlines(predicted, lower, upper, color=BLUE, linewidth=1)
    axes.plot(predicted, observed, "o", color=BLUE, markersize=3.8, clip_on=False, zorder=3)
    axes.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.grid(True, color=FAINT, linewidth=0.5)
    if not known.all():
        text = f"{(~known).sum()} of {len(known)} groups not shown"
        axes.text(0.98, 0.03, text, transform=axes.transAxes, ha="right", size=SIZE - 1, color=GREY)
