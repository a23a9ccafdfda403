"""Every plot. Each returns a matplotlib Figure and leaves pyplot alone."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator, PercentFormatter
from matplotlib.transforms import offset_copy

from spark_daccox.data.histogram import Histogram
from spark_daccox.report import figure as base
from spark_daccox.report.figure import BLUE, DASHED, FAINT, GREY, INK, ORANGE, PLAIN, SIZE
from spark_daccox.report.forest_plot import forest
from spark_daccox.report.formats import one_line, percent
from spark_daccox.report.path_plot import path

__all__ = ["curves", "effect", "flow_diagram", "forest", "over_time", "path", "survival"]

_MOST_STEPS = 2000  # more cannot be told apart on a page
_MOST_MARKS = 31  # on a curve with so few points, as one over lags has
_STRIP = 0.2  # of a plot's height, for its histogram
_ROW = 0.19  # inches, of the numbers at risk
_WIDEST = 8.0  # a band may reach this many times past the curves before the axis cuts it off
# Of the flow diagram, in inches.
_WIDTH, _MARGIN, _LINE, _PADDING, _GAP = 6.0, 0.1, 0.16, 0.07, 0.06
_LEFT, _LEFT_WIDTH = _MARGIN, 2.4
_RIGHT, _RIGHT_WIDTH = 2.7, _WIDTH - 2.7 - _MARGIN
_LETTERS_AN_INCH = 15.5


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
    base.style(axes, xlabel, "Cumulative incidence" if rises else "Survival probability", "y")
    origin = min(0, curves["time"].min())
    lines = []
    for index, (_, curve) in enumerate(groups):
        curve = curve.sort_values("time", kind="stable")
        lines += axes.plot(
            np.append(origin, curve["time"]),
            np.append(0, curve["incidence"]) if rises else np.append(1, curve["survival"]),
            drawstyle="steps-post" if steps else "default",
            linewidth=1.3,
            **base.line_style(index),
        )
    fall = 1 - curves["survival"].min() or 1
    low, high = 0 if fall > 0.6 else 1 - 1.15 * fall, 1 + 0.02 * fall
    axes.set_ylim((1 - high, 1 - low) if rises else (low, high))
    axes.set_xlim(left=origin)
    axes.ticklabel_format(useOffset=False, style="plain")
    if len(lines) > 1:
        base.legend(axes, lines, [name for name, _ in groups])
    return figure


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
    base.style(axes, *labels, grid="y")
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
    texts = [n if isinstance(n, str) else f"{n:,.0f}" for n in counts["at_risk"]]
    widest = max((base.inches(text, SIZE - 1) for text in texts), default=0.0)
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
    spaced = times[:: max(math.ceil((widest + 0.1) / inches), 1)]
    for name, time, text in zip(counts["curve"], counts["time"], texts, strict=True):
        if time in spaced:
            axes.text(time, names.index(name), text, ha="center", color=INK, **small)


def over_time(table: pd.DataFrame, labels: Mapping[str, str], xlabel: str, note: str) -> Figure:
    """A panel for each term, from rows of `term, after, until, coef, lower, upper, constant`."""
    if table.empty:
        return base.message("There is no effect over time to show.")
    terms = table.groupby("term", sort=False)
    rows, columns = base.grid_for(terms.ngroups)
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
        axes.axhline(spans["constant"].iloc[0], color=ORANGE, linewidth=0.9, linestyle=DASHED)
        if lower.min() < 0 < upper.max():
            axes.axhline(0, color=GREY, linewidth=0.6, zorder=0)
        axes.margins(x=0.02)
    return figure


def effect(
    table: pd.DataFrame,
    *,
    label: str,
    reference: str,
    is_curve: bool,
    held: Sequence[str],
    is_dropped: bool,
    level: float,
    ratio: str,
    over: str = "",
    by_lag: bool = False,
    histogram: Histogram | None = None,
) -> Figure:
    """`table` has `group, value, hazard_ratio, lower, upper`."""
    groups = table.groupby("group", sort=False)
    figure = base.new_figure(base.WIDTH if groups.ngroups > 1 else 5.4, 3.7)
    axes = figure.subplots()
    xlabel = "Lag (days)" if by_lag else one_line(label, 80) + f", at {over}" * bool(over)
    base.style(axes, xlabel, f"{ratio} ({percent(level)} interval)", "y")
    axes.set_yscale("log")
    axes.axhline(1, color=GREY, linewidth=0.7, linestyle=DASHED)
    lines = [
        _curve(axes, rows, index) if is_curve else _points(axes, rows, index, groups.ngroups)
        for index, (_, rows) in enumerate(groups)
    ]
    _ratio_axis(axes, table)
    if by_lag:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    elif histogram and any(histogram.counts):
        _histogram(axes, histogram)
    if groups.ngroups > 1:
        base.legend(axes, lines, [name for name, _ in groups])
    else:
        held = [*filter(None, table["group"][:1]), *held]
    note = f"Against {label} = {reference}" + " in the same group" * (groups.ngroups > 1 > by_lag)
    note += f", at {', '.join(held)}" * bool(held) + ". Selection dropped it." * is_dropped
    title = textwrap.fill(one_line(note, 240), 80)
    axes.set_title(title, size=SIZE, color=GREY, loc="left", **PLAIN)
    return figure


def _histogram(axes: Axes, bars: Histogram) -> None:
    """In a strip of its own below the curves, which has no ratios."""
    (low, high), span, heights = axes.get_ylim(), axes.get_xlim(), np.array(bars.counts)
    ticks = [tick for tick in axes.get_yticks() if low <= tick <= high]
    axes.bar(
        bars.start + bars.width * np.arange(len(heights)),
        0.9 * _STRIP * heights / heights.max(),
        bars.width,
        align="edge",
        color="#c3cad4",
        edgecolor="white",
        linewidth=0.4,
        transform=axes.get_xaxis_transform(),
    )
    axes.set(yticks=ticks, xlim=span, ylim=(low / (high / low) ** (_STRIP / (1 - _STRIP)), high))


def _curve(axes: Axes, rows: pd.DataFrame, index: int) -> Artist:
    style, x = base.line_style(index), rows["value"].to_numpy(float)
    lower, upper = (rows[name].clip(1e-30, 1e30).to_numpy() for name in ("lower", "upper"))
    axes.fill_between(x, lower, upper, color=style["color"], alpha=0.16, linewidth=0)
    axes.margins(x=0)
    axes.ticklabel_format(axis="x", useOffset=False)
    marks: dict[str, Any] = {"marker": "o", "markersize": 2.8, "clip_on": False}
    marks = marks if len(x) <= _MOST_MARKS else {}
    return axes.plot(x, rows["hazard_ratio"].to_numpy(), linewidth=1.5, **style, **marks)[0]


def _points(axes: Axes, rows: pd.DataFrame, index: int, n_groups: int) -> Artist:
    colour, places = base.line_style(index)["color"], np.arange(len(rows))
    x = places + (index - (n_groups - 1) / 2) * min(0.14, 0.7 / n_groups)
    axes.vlines(x, rows["lower"].clip(1e-30), rows["upper"].clip(None, 1e30), colour, linewidth=1.1)
    names = [one_line(value, 24) for value in rows["value"]]
    is_crowded = len(names) * max(map(len, names)) > 60
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right"} if is_crowded else {}
    axes.set_xticks(places, names, **PLAIN, **slanted)
    axes.set_xlim(-0.6, len(rows) - 0.4)
    marker = "os^"[index // len(base.COLOURS) % 3]
    return axes.plot(x, rows["hazard_ratio"].to_numpy(), marker, color=colour, markersize=4)[0]


def _ratio_axis(axes: Axes, table: pd.DataFrame) -> None:
    known = table[table["lower"].notna()][["hazard_ratio", "lower", "upper"]].clip(1e-20, 1e20)
    middle, lower, upper = (np.r_[1.0, known[name]] for name in known)
    low, high = max(lower.min(), middle.min() / _WIDEST), min(upper.max(), middle.max() * _WIDEST)
    margin = (high / low) ** 0.05 if high > low else 1.1
    axes.set_ylim(low / margin, high * margin)
    if high / low < 5:
        axes.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]))
    else:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,)))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def flow_diagram(start: tuple[str, str], steps: Sequence[tuple[str, str, str]], end: str) -> Figure:
    """Those who remain down the left, and those removed to the right.

    `start` is a label and its count. A step is a reason, the number removed and that left.
    """
    figure = base.new_figure(_WIDTH, 1, "none")
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    middle = _LEFT + _LEFT_WIDTH / 2
    bottom = _box(axes, _LEFT, _LEFT_WIDTH, _MARGIN, *start, "white", INK)
    for number, (reason, removed, remaining) in enumerate(steps or [("", "", start[1])], 1):
        top, below = bottom, bottom + 4 * _GAP
        if reason:
            below = _box(axes, _RIGHT, _RIGHT_WIDTH, top, reason, removed, FAINT, FAINT)
            _arrow(axes, (middle, (top + below) / 2), (_RIGHT, (top + below) / 2))
        _arrow(axes, (middle, top), (middle, below))
        label, edge = (end, BLUE) if number >= len(steps) else ("", INK)
        bottom = _box(axes, _LEFT, _LEFT_WIDTH, below, label, remaining, "white", edge)
    figure.set_size_inches(_WIDTH, bottom + _MARGIN)
    axes.set(xlim=(0, _WIDTH), ylim=(bottom + _MARGIN, 0))
    return figure


def _box(
    axes: Axes, left: float, width: float, top: float, label: str, count: str, fill: str, edge: str
) -> float:
    """Returns its bottom."""
    lines = textwrap.wrap(one_line(label), int(_LETTERS_AN_INCH * width))
    lines.append(f"n = {count}" if count[:1].isdigit() else f"n {count}")
    height = len(lines) * _LINE + 2 * _PADDING
    thickness = 1.4 if edge == BLUE else 0.7
    axes.add_patch(Rectangle((left, top), width, height, fc=fill, ec=edge, lw=thickness))
    for place, line in enumerate(lines):
        weight = "bold" if place == len(lines) - 1 else "normal"
        at = (left + width / 2, top + _PADDING + (place + 0.55) * _LINE)
        axes.text(*at, line, ha="center", va="center", size=SIZE, color=INK, weight=weight, **PLAIN)
    return top + height


def _arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    style = {"arrowstyle": "-|>", "color": GREY, "lw": 0.8, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=style, size=SIZE)
