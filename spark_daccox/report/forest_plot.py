"""The forest plot. It is laid out in inches, so that a row is as tall among 300 as among 5."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from spark_daccox.errors import DataError
from spark_daccox.report import figure as base
from spark_daccox.report import formats, lines
from spark_daccox.report.figure import BLUE, GREY, INK, ORANGE, PLAIN
from spark_daccox.support.settings import suggestion

_MANY = 50  # more terms than this are sorted, set smaller and put in two columns
_WIDE = 30  # an interval whose ends differ by a larger factor does not stretch the axis
_FAR = 1000  # nor does an estimate this far from 1
_GAP, _HEAD, _FOOT, _NOTE, _INDENT = 0.14, 0.32, 0.5, 0.15, 0.12  # inches


@dataclass(frozen=True)
class _Geometry:
    """Sizes of one column of terms: the font in points, the rest in inches."""

    font: float
    row: float
    before: Mapping[str, float]  # the width of each column of text left of the axis
    axis: float
    after: Mapping[str, float]

    @property
    def left(self) -> float:
        return sum(width + _GAP for width in self.before.values())

    @property
    def right(self) -> float:
        return sum(width + _GAP for width in self.after.values())

    @property
    def width(self) -> float:
        return self.left + self.axis + self.right + 2 * _GAP


def forest(
    table: pd.DataFrame,
    *,
    level: float,
    unit: str,
    ratio: str,
    terms: Sequence[str] | None = None,
    top: int | None = None,
    sort: bool | None = None,
    columns: int | None = None,
    limits: tuple[float, float] | None = None,
    label_width: int = 44,
    heterogeneity: str = "",
    summary: Callable[[float], pd.DataFrame] | None = None,
) -> Figure:
    """Hazard ratios with their intervals, on a log axis. See `lines.py`.

    `terms` names the terms to draw, in order. `top` keeps that many, by largest |coef / se|.
    `sort` orders by hazard ratio. `columns` sets terms side by side. `limits` fixes the axis.
    `label_width` is the number of characters in a line of a label. With `heterogeneity`, only the
    headings have P values, under that title.
    `ratio` names the axis. `summary` gives the terms' intervals at a
    level; with it, those that `top` keeps are widened for that choice.
    """
    for name, value in (("top", top), ("columns", columns), ("label_width", label_width)):
        if value is not None and value < 1:
            raise DataError(f"{name} takes a whole number of at least 1, not {value!r}.")
    if limits is not None and not 0 < limits[0] < limits[1] < math.inf:
        raise DataError(f"limits takes two rising hazard ratios, such as (0.5, 4), not {limits!r}.")
    every = _choose(table, terms)
    rows, notes = _strongest(every, top), []
    if rows.empty:
        return base.message("No term was selected.")
    k, p = (lines.is_estimate(found).sum() for found in (rows, every))
    if summary and 0 < k < p:
        level, note = lines.widened(level, k, p)
        wider = summary(level).reindex(rows.index)
        rows = rows.assign(**{n: wider[n].where(rows[n].notna()) for n in ("lower", "upper")})
        notes.append(note)
    if "is_few" in table:
        notes.append("Counts are rounded to the middle of their ten.")
    if lines.is_passed_over(rows).any():
        notes.append("An open square marks a term that the penalty did not select.")
    many = lines.is_estimate(rows).sum() > _MANY
    if (many and terms is None) if sort is None else sort:
        rows = rows[rows["note"] != "reference"].assign(heading="")
        rows = rows.sort_values("hazard_ratio", ascending=False, kind="stable")
    rows = lines.headed(rows)
    per_column = math.ceil(len(rows) / (columns or 1 + many))
    starts = range(0, len(rows), per_column)

    decimals, is_alone = lines.decimals(rows), len(starts) == 1
    rows = rows.assign(
        text=[_fit_label(text, label_width, 1 if many else 3) for text in rows["text"]],
        numbers=[lines.ratio(row, decimals) for row in rows.itertuples()],
        p=rows["joint_p"].where(rows["style"] == "heading") if heterogeneity else rows["p_value"],
    )
    rows["p"] = [formats.p_value(p) for p in rows["p"]]
    beside, short = formats.headings(unit)
    titles = {"text": "", "numbers": lines.ratio_title(rows, short, level)}
    if is_alone and "subjects" in rows:
        rows = rows.fillna({"subjects": "", "events": ""})
        titles |= {"subjects": f"{unit.capitalize()}s", "events": beside}
    if is_alone and rows["p"].any():
        titles["p"] = heterogeneity or "P"
    layout = _measure(rows, titles, many, is_alone)
    width = layout.width * len(starts)
    height = _HEAD + per_column * layout.row + _FOOT + _NOTE * len(notes)
    figure = base.new_figure(width, height, "none")
    if notes:
        foot = _GAP / width, 0.05 / height
        figure.text(*foot, "\n".join(notes), size=7.5, color=GREY, va="bottom", **PLAIN)
    limits = limits or _limits(rows, layout.axis)
    for column, start in enumerate(starts):
        part = rows.iloc[start : start + per_column]
        left, tall = column * layout.width + layout.left + _GAP, len(part) * layout.row
        axes = figure.add_axes(
            (left / width, 1 - (_HEAD + tall) / height, layout.axis / width, tall / height)
        )
        base.style(axes, f"{ratio} (log scale)", grid="x")
        _draw_axis(axes, len(part), limits, layout)
        _draw_estimates(axes, part, limits, layout)
        _draw_text(axes, part, titles, layout)
    return figure


def _choose(table: pd.DataFrame, terms: Sequence[str] | None) -> pd.DataFrame:
    table = lines.completed(table)
    if terms is None:
        return lines.kept(table)
    places = []
    for term in [terms] if isinstance(terms, str) else terms:
        is_meant = table.index == term if term in table.index else table["variable"] == term
        if not is_meant.any():
            raise DataError(f"The model has no term {term!r}.{suggestion(term, table.index)}")
        places += list(np.flatnonzero(is_meant))
    return table.iloc[places]


def _strongest(rows: pd.DataFrame, top: int | None) -> pd.DataFrame:
    if top is not None and top < (is_term := rows["note"] != "reference").sum():
        strength = (
            rows.get("reach", rows["coef"] / rows["se"])
            .abs()
            .fillna(0)
            .mask(rows["is_exposure"], np.inf)
        )
        ranks = np.argsort(-strength.where(is_term, -1).to_numpy(float), kind="stable")
        is_in = np.isin(np.arange(len(rows)), ranks[:top])
        rows = rows[is_in | (~is_term & rows["variable"].isin(rows["variable"][is_in]))]
    return rows


def _fit_label(label: str, width: int, most_lines: int) -> str:
    if most_lines == 1:
        return formats.one_line(label, width)
    parts = textwrap.wrap(formats.one_line(label), width)
    if len(parts) > most_lines:
        parts[most_lines - 1 :] = [formats.one_line(" ".join(parts[most_lines - 1 :]), width)]
    return "\n".join(parts)


def _measure(rows: pd.DataFrame, titles: Mapping[str, str], many: bool, alone: bool) -> _Geometry:
    font = 7 if many else base.SIZE - 0.5 * ("subjects" in titles)
    is_bold = _is_bold(rows)

    def widest(name: str) -> float:
        widths = [
            base.inches(line, font, "bold" if bold and name == "text" else "normal")
            + _INDENT * (style == "level" and name == "text")
            for text, style, bold in set(zip(rows[name], rows["style"], is_bold, strict=True))
            for line in text.split("\n")
        ]
        return max(base.inches(titles[name], font, "bold"), *widths)

    before = {name: widest(name) for name in ("text", "subjects", "events") if name in titles}
    after = {name: widest(name) for name in ("numbers", "p") if name in titles}
    text = _Geometry(font, 0, before, 0, after).width
    height = 1 + max(label.count("\n") for label in rows["text"])
    row = 0.145 if many else max(0.27 if len(rows) <= 10 else 0, 0.06 + 0.135 * height)
    return _Geometry(font, row, before, max(1.9, base.WIDTH - text if alone else 0), after)


def _is_bold(rows: pd.DataFrame) -> pd.Series:
    """Variables stand out from levels, if there are any."""
    return (rows["style"] != "level") & (rows["style"] == "level").any()


def _limits(rows: pd.DataFrame, length: float) -> tuple[float, float]:
    """An axis that holds 1 and the terms that say something. The others get arrows."""
    finite = rows[lines.is_estimate(rows) & (rows["note"] == "")]
    finite = finite[finite["hazard_ratio"].between(1 / _FAR, _FAR)]
    sharp = finite[finite["upper"] <= _WIDE * finite["lower"]]
    if sharp.empty:
        ends = np.array([*([1] if "reach" in rows else [0.1, 10]), *finite["hazard_ratio"]])
    else:
        tail = 0.01 if len(sharp) > _MANY else 0
        ends = np.array([1, sharp["lower"].quantile(tail), sharp["upper"].quantile(1 - tail)])
        ends = np.append(ends, sharp["hazard_ratio"])
    low, high = np.log(ends.min()), np.log(ends.max())
    pad = 0.07 * (high - low) if high - low > 1e-8 else 0.1
    low, high = low - pad, high + pad
    for _ in range(100):  # until there is a tick on each side of 1
        ticks = _ticks(math.exp(low), math.exp(high), length)
        if ticks[0] < 1 < ticks[-1]:
            break
        low, high = low - 0.4 * pad * (ticks[0] >= 1), high + 0.4 * pad * (ticks[-1] <= 1)
    return math.exp(low), math.exp(high)


def _ticks(low: float, high: float, length: float) -> list[float]:
    """Round ratios, roundest first, each where its label has room on an axis of that length."""
    span = math.log(high / low)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    decades = sorted((10.0**power for power in powers), key=lambda tick: abs(math.log(tick)))
    if high / low < 3:
        even = MaxNLocator(max(int(length / 0.36), 4), steps=[1, 2, 5, 10]).tick_values(low, high)
        wanted = [1.0, *sorted(even, key=lambda tick: abs(tick - 1))]
    else:
        steps = (1, 2, 5, 3, 1.5, 7) if high / low < 12 else (1, 2, 5) if high / low < 500 else (1,)
        wanted = [step * decade for step in steps for decade in decades]

    def clear(a: float, b: float) -> bool:
        letters = (len(f"{a:.10g}") + len(f"{b:.10g}")) / 2
        return abs(math.log(a / b)) / span * length > 0.07 * letters + 0.08

    ticks: list[float] = []
    for tick in wanted:
        if low <= tick <= high and all(clear(tick, other) for other in ticks):
            ticks.append(tick)
    return sorted(ticks)


def _draw_axis(axes: Axes, n: int, limits: tuple[float, float], layout: _Geometry) -> None:
    axes.set(xscale="log", xlim=limits, ylim=(n - 0.5, -0.5), yticks=[])
    ticks = _ticks(*limits, layout.axis)
    axes.set_xticks(ticks, [f"{tick:.10g}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.spines["left"].set_visible(False)
    axes.axvline(1, color=GREY, linewidth=0.8, zorder=1)
    if n > _MANY / 2:  # the foot of a tall plot is out of sight
        axes.tick_params(axis="x", labeltop=True, pad=2)
    axes.hlines(
        np.arange(1, n, 2),
        -(layout.left + _GAP / 2) / layout.axis,
        1 + (layout.right + _GAP / 2) / layout.axis,
        transform=axes.get_yaxis_transform(),
        color="#f3f5f8",
        linewidth=72 * layout.row,
        capstyle="butt",
        clip_on=False,
        zorder=0,
    )


def _draw_estimates(
    axes: Axes, rows: pd.DataFrame, limits: tuple[float, float], layout: _Geometry
) -> None:
    low, high = limits
    y = np.arange(len(rows))
    estimate, lower, upper = rows[["hazard_ratio", "lower", "upper"]].to_numpy(float).T
    selected = rows["selected"].to_numpy(bool)
    finite, infinite = (
        (lines.is_estimate(rows) & (rows["note"] == note)).to_numpy(bool)
        for note in ("", "infinite")
    )
    size = min(4.3, 20 * layout.row)

    def mark(x: Any, where: Any, marker: str, **how: Any) -> None:
        at = np.broadcast_to(x, y.shape)[where]
        how = {"color": BLUE, "markersize": size, "markeredgewidth": 0.8, **how}
        axes.plot(at, y[where], marker=marker, linestyle="none", clip_on=False, zorder=3, **how)

    is_below, is_above = (upper >= 0) | (estimate <= 1), (lower >= 0) | (estimate > 1)
    bars = (finite | infinite) & ((lower >= 0) | (upper >= 0))
    ends = np.array([np.fmax(lower, low), np.fmin(upper, high)]).clip(low, high)[:, bars]
    axes.hlines(y[bars], ends[0], ends[1], color=BLUE, linewidth=0.28 * size, zorder=2)
    is_reference = (rows["note"] == "reference").to_numpy(bool) & (low <= 1 <= high)
    mark(1.0, is_reference, "o", color=GREY, markerfacecolor="white")
    is_inside = finite & (low <= estimate) & (estimate <= high)
    mark(estimate, is_inside & selected, "s")
    mark(estimate, is_inside & ~selected, "s", markerfacecolor="white")
    mark(low, finite & (np.fmin(lower, estimate) < low), "<")
    mark(high, finite & (np.fmax(upper, estimate) > high), ">")
    mark(low, infinite & is_below, "<", color=ORANGE, markerfacecolor="white")
    mark(high, infinite & is_above, ">", color=ORANGE, markerfacecolor="white")


def _draw_text(
    axes: Axes, rows: pd.DataFrame, titles: Mapping[str, str], layout: _Geometry
) -> None:
    across, above = axes.get_yaxis_transform(), -0.5 - 0.11 / layout.row
    how: Any = PLAIN | {"transform": across, "size": layout.font, "va": "center_baseline"}
    edges, at = {}, -layout.left  # labels and ratios are set left, and other numbers right
    for name, width in (*layout.before.items(), ("", layout.axis), *layout.after.items()):
        edges[name] = (at, "left") if name in ("text", "numbers") else (at + width, "right")
        at += width + _GAP
    for y, (row, is_bold) in enumerate(zip(rows.to_dict("records"), _is_bold(rows), strict=True)):
        for name in (name for name in titles if row[name]):
            (x, side), own = edges[name], {"color": INK}
            if name == "text":
                x += _INDENT * (row["style"] == "level")
                own["weight"] = "bold" if is_bold else "normal"
                own |= {"va": "center"} if "\n" in row[name] else {}
            elif name == "numbers" and (row["note"] or not row["is_fitted"]):
                own["color"] = ORANGE if row["note"] in ("infinite", "aliased") else GREY
            axes.text(x / layout.axis, y, row[name], ha=side, **how | own)
    for name, title in titles.items():
        x, side = edges[name]
        axes.text(x / layout.axis, above, title, ha=side, weight="bold", color=INK, **how)
    rule = np.array([-layout.left - _GAP / 2, layout.axis + layout.right + _GAP / 2]) / layout.axis
    axes.plot(rule, [-0.5, -0.5], transform=across, color=INK, linewidth=0.7, clip_on=False)
