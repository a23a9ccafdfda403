"""The plots of an evaluation's predicted risks: calibration, net benefit, and scores by fold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spark_daccox.report import figure as base
from spark_daccox.report.figure import BLUE, DASHED, GREY, INK, ORANGE, PLAIN, SIZE
from spark_daccox.report.formats import one_line
from spark_daccox.report.scores import NAMES

_IDEALS = {"auc": None, "observed_to_expected": 1, "calibration_slope": 1}


def _panels(
    table: pd.DataFrame, xlabel: str, ylabel: str
) -> tuple[Figure, Iterator[tuple[Axes, pd.DataFrame]]]:
    """One for each time, with its rows."""
    groups = table.groupby("time")
    rows, columns = base.grid_for(groups.ngroups)
    side = min(3.6, base.WIDTH / columns)
    figure, panels = base.new_figure(side * columns, (side + 0.15) * rows), []
    for index, (time, group) in enumerate(groups):
        axes = figure.add_subplot(rows, columns, index + 1)
        base.style(axes, xlabel, "" if index % columns else ylabel, "both")
        axes.set_title(f"By time {time:,.10g}", size=SIZE + 0.5, color=INK, loc="left", **PLAIN)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        panels.append((axes, group))
    return figure, iter(panels)


def _key(figure: Figure, where: Literal["upper left", "upper right"]) -> None:
    figure.axes[0].legend(loc=where, frameon=False, fontsize=SIZE - 1, labelcolor=INK)


def calibration(table: pd.DataFrame, smooth: pd.DataFrame, competing: bool) -> Figure:
    """Observed against predicted risk, in each decile and as a curve with its band."""
    if table.empty:
        return base.message("There is no calibration to show.")
    estimate = "Aalen-Johansen" if competing else "Kaplan-Meier"
    figure, panels = _panels(table, "Predicted risk", f"Observed risk ({estimate})")
    for axes, groups in panels:
        columns = ["predicted", "observed", "lower", "upper"]
        values = groups[columns].to_numpy(float)
        curve = smooth.loc[smooth["time"] == groups["time"].iloc[0], columns].to_numpy(float)
        known = np.isfinite(values[:, :2]).all(axis=1)
        predicted, observed, lower, upper = values[known].T
        top = min(1, 1.06 * np.nanmax(np.r_[values[known].flat, curve[:, :2].flat, 0])) or 1
        axes.plot([0, top], [0, top], color=GREY, linewidth=0.8, linestyle=DASHED)
        axes.vlines(predicted, lower, upper, color=BLUE, linewidth=1)
        dots = {"color": BLUE, "markersize": 3.8, "clip_on": False, "zorder": 3}
        axes.plot(predicted, observed, "o", label="Deciles", **dots)  # type: ignore[arg-type]
        if len(curve):
            axes.fill_between(*curve.T[[0, 2, 3]], color=ORANGE, alpha=0.16, linewidth=0)
            axes.plot(*curve.T[:2], color=ORANGE, linewidth=1.3, label="Smooth curve")
        axes.set(xlim=(0, top), ylim=(0, top), aspect="equal")
        if not known.all():
            text = f"{(~known).sum()} of {len(known)} groups not shown"
            place = axes.transAxes
            axes.text(0.98, 0.03, text, transform=place, ha="right", size=SIZE - 1, color=GREY)
    _key(figure, "upper left")
    return figure


def decision_curve(table: pd.DataFrame) -> Figure:
    if table["net_benefit"].isna().all():
        return base.message("There is no net benefit to show.")
    figure, panels = _panels(table, "Threshold of risk", "Net benefit")
    for axes, own in panels:
        x, top = own["threshold"], 1.1 * np.nanmax([1e-9, *own["net_benefit"], *own["treat_all"]])
        axes.plot(x, own["net_benefit"], color=BLUE, linewidth=1.5, label="Treat by risk", zorder=3)
        axes.plot(x, own["treat_all"], color=ORANGE, linewidth=1.1, label="Treat all")
        axes.axhline(0, color=GREY, linewidth=1, linestyle=DASHED, label="Treat none")
        bottom = np.clip(1.1 * np.nanmin([0, *own["net_benefit"]]), -top, -0.15 * top)
        axes.set(xlim=(0, x.max() or 1), ylim=(bottom, top))
    _key(figure, "upper right")
    return figure


def by_fold(folds: pd.DataFrame, pooled: pd.DataFrame) -> Figure:
    """Each fold's scores by the last time, over those of all the folds together."""
    time = folds["time"].max()
    table = pd.concat([folds, pooled.assign(fold="All")])
    table = table[table["time"] == time]
    figure = base.new_figure(base.WIDTH, 0.9 + 0.17 * (table["metric"] == "auc").sum())
    figure.suptitle(f"By time {time:,.10g}", size=SIZE + 0.5, color=INK)
    for axes, (metric, ideal) in zip(
        figure.subplots(1, 3, sharey=True), _IDEALS.items(), strict=True
    ):
        own = table[table["metric"] == metric]
        y, colours = np.arange(len(own)), [BLUE] * (len(own) - 1) + [ORANGE]
        base.style(axes, NAMES[metric][0], grid="x")
        axes.hlines(y, own["lower"], own["upper"], color=colours, linewidth=1)
        axes.scatter(own["estimate"], y, 14, colours)
        if ideal:
            axes.axvline(ideal, color=GREY, linewidth=0.8, linestyle=DASHED)
        axes.set_yticks(y, [one_line(name, 24) for name in own["fold"]], **PLAIN)
        axes.set_ylim(len(own) - 0.5, -0.5)
    return figure
