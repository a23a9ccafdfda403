"""A frailty's effects as a table and as a caterpillar plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spark_daccox.errors import DataError
from spark_daccox.fit.frailty import COUNTS
from spark_daccox.method import intervals
from spark_daccox.report import formats, small_counts
from spark_daccox.report.paper import Paper
from spark_daccox.report.rendering import Picture
from spark_daccox.report.table import PaperTable, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMED, _DRAWN_APART, _LISTED = 40, 1000, 20  # groups
_NOTE = (
    "Each ratio is against an average group, and adjusted for the terms. The smaller the group, "
    "the more it is shrunk towards 1. Intervals take the frailty's variance as known, and do not "
    "allow for picking out the extremes."
)


def random_effects(paper: Paper) -> pd.DataFrame:
    frailty = paper.result.reported.frailty
    if frailty is None:
        raise DataError("The model has no frailty. Add frailty(hospital) to its --formula.")
    if frailty.table is None:
        raise DataError(
            f"The values of {frailty.column!r} may be patients, whose effects are never saved. "
            "Fit the model again to see them."
        )
    if not paper.on_rounding:
        return frailty.table.copy()
    return frailty.table.assign(**{n: frailty.table[n].map(small_counts.shown) for n in COUNTS})


def has_places(paper: Paper) -> bool:
    """Whether it has effects that a file may hold."""
    return bool(paper.result.frailty and paper.result.frailty.of_places is not None)


def _ranked(paper: Paper) -> pd.DataFrame:
    """Those that may be shown, as hazard ratios from the lowest up."""
    table = random_effects(paper).dropna(subset="effect").sort_values("effect", kind="stable")
    margin = intervals.margin(table["se"].to_numpy(), np.inf, paper.result.options.level)
    ends = {"ratio": 0, "lower": -margin, "upper": margin}
    return table.assign(**{name: np.exp(table["effect"] + gap) for name, gap in ends.items()})


def tables(paper: Paper) -> list[PaperTable]:
    if not has_places(paper) or (table := _ranked(paper)).empty:
        return []
    name, level = paper.named(str(table.index.name)), formats.percent(paper.result.options.level)
    title = f"Hazard ratios by {name}"
    if len(table) > _NAMED:
        title += f": the {_LISTED // 2} lowest and highest of {len(table):,}"
        table = table.iloc[np.r_[: _LISTED // 2, -_LISTED // 2 : 0]]
    rows = []
    for label, own in zip(table.index, table.to_dict("records"), strict=True):
        limits = f" ({own['lower']:.2f}–{own['upper']:.2f})" * (own["se"] > 0)
        counts = [formats.count(own[column]) for column in COUNTS]
        rows.append(Row(label, [*counts, f"{own['ratio']:.2f}{limits}"]))
    columns = [f"{paper.statement.unit.capitalize()}s", "Events", f"HR ({level} CI)"]
    notes = [_NOTE, "All are in random_effects.csv.", *paper.on_rounding]
    return [PaperTable(title, [("", column) for column in columns], rows, notes, name)]


def pictures(paper: Paper) -> list[Picture]:
    picture = Picture("frailty", "caterpillar plot", lambda: caterpillar(paper), _NOTE)
    return [picture] * has_places(paper)


def caterpillar(paper: Paper) -> Figure:
    from matplotlib import ticker  # slow to import

    from spark_daccox.report import figure as base

    if (table := _ranked(paper)).empty:
        return base.message("Every group has too few subjects or events to be shown.")
    name, n = paper.named(str(table.index.name)), len(table)
    hidden = len(random_effects(paper)) - n
    figure = base.new_figure(base.WIDTH, 3.6)
    axes, rank, is_dense = figure.subplots(), np.arange(1, n + 1), n > _DRAWN_APART
    xlabel = f"{formats.one_line(name, 50)}, by rank" + f" ({hidden:,} not shown)" * bool(hidden)
    level = f" ({formats.percent(paper.result.options.level)} CI)" * bool(table["se"].any())
    base.style(axes, xlabel, f"Hazard ratio against an average group{level}", "y")
    colours = np.select(
        [table["lower"] > 1, table["upper"] < 1], [base.ORANGE, base.BLUE], "#aab2bd"
    )
    width = float(np.clip(150 / n, 0.2, 1.2))
    axes.vlines(rank, table["lower"], table["upper"], list(colours), lw=width, rasterized=is_dense)
    axes.plot(rank, table["ratio"], "o", color=base.INK, ms=2.5 * width + 0.5, rasterized=is_dense)
    axes.axhline(1, color=base.GREY, linewidth=0.8, linestyle=base.DASHED)
    axes.set(yscale="log", xlim=(0.5 - n / 100, 0.5 + 1.01 * n))
    is_wide = np.ptp(np.log(axes.get_ylim())) > np.log(8)
    ticks = ticker.LogLocator(subs=(1, 2, 5)) if is_wide else ticker.MaxNLocator(7, steps=[1, 2, 5])
    axes.yaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_locator=ticker.NullLocator())
    axes.xaxis.set_major_formatter("{x:,.0f}")
    if n <= _NAMED and has_places(paper):
        labels = [formats.one_line(label, 20) for label in table.index]
        axes.set_xticks(rank, labels, rotation=90 * (n * max(map(len, labels)) > 80), **base.PLAIN)
    return figure
