"""The coefficient path above the curve of the BIC, or of the held-out deviance."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.phrases import plural
from spark_daccox.report import figure as base
from spark_daccox.report.figure import BLUE, GREY, INK, SIZE

_NAMED = 6  # terms with a colour and a name of their own
_POINTS = 150  # along a curve, however many knots there are
_RASTER = 60  # more curves than this are saved as an image, to keep files small
_KEPT, _DROPPED = "#6f8fae", "#cfd3d9"


def path(
    path: pd.DataFrame, chosen: int | None, *, labels: Mapping[str, str] | None = None
) -> Figure:
    """Each coefficient, and the BIC, as the penalty falls. `labels` renames terms in the key."""
    if chosen is None:
        why = "no penalty" if "bic" in path else "a given strength"
        return base.message(f"There is no path: the fit had {why}.")
    criterion, name = ("bic", "BIC") if "bic" in path else ("deviance", "Held-out deviance\n")
    knots = path.drop_duplicates("knot")  # every knot has a row, in order
    penalties = knots["lambda"].to_numpy(float)
    positive = penalties[(penalties > 0) & np.isfinite(penalties)]
    if not positive.size:
        return base.message("There is no path: no term was penalized.")

    start = positive.max()
    penalties = np.minimum(penalties, start)
    # A log axis has no zero, and little moves far below the chosen knot: the end is linear.
    last = max(positive.min(), min(start / 1e4, penalties[chosen] / 50))
    last = last if "bic" in path else positive.min()
    zero = last / max(2, (start / last) ** 0.1) if "bic" in path else last

    def place(values: Floats) -> Floats:
        return np.where(values < last, zero * (last / zero) ** np.minimum(values / last, 1), values)

    exact = penalties if len(penalties) <= _POINTS else penalties[[chosen, -1]]
    grid = np.unique(np.append(np.geomspace(last, start, _POINTS), exact))[::-1]
    x = place(penalties)
    terms, coefs = _coefficients(path, knots, grid)
    kept = terms.isin(path["term"][path["knot"] == chosen])

    figure = base.new_figure(base.WIDTH, 5.2)
    upper, lower = figure.subplots(2, 1, sharex=True, gridspec_kw={"height_ratios": [5, 2]})
    base.style(upper, ylabel="Coefficient (log hazard ratio)")
    base.style(lower, "Penalty λ (log scale)", f"{name} − minimum", grid="y")
    margin = (start / zero) ** 0.02
    lower.set(xscale="log", xlim=(start * margin, zero / margin))
    names = [(labels or {}).get(term, term) for term in terms]
    _draw_curves(upper, place(grid), coefs, kept, names)
    _draw_criterion(lower, x, knots, criterion, chosen)
    _draw_penalties(lower, start, last, zero if penalties.min() <= 0 else None)
    _draw_sizes(upper, x, knots["df"].to_numpy())
    for axes in (upper, lower):
        axes.axvline(x[chosen], color=INK, linewidth=0.8, linestyle=base.DASHED, zorder=4)
    return figure


def _coefficients(path: pd.DataFrame, knots: pd.DataFrame, at: Floats) -> tuple[pd.Index, Floats]:
    """Terms, and their coefficients (a row for each penalty). The path is linear between knots."""
    penalties = np.nan_to_num(knots["lambda"].to_numpy(float))
    if "deviance" in path:  # whose knots are points on smooth curves
        at, penalties = np.log(at), np.log(penalties)
    position = np.interp(-at, -penalties, np.arange(len(knots)))
    before, after = np.floor(position).astype(int), np.ceil(position).astype(int)
    needed = np.union1d(before, after)
    rows = path[path["knot"].isin(needed) & (path["coef"] != 0)]
    columns, terms = pd.factorize(rows["term"])
    dense = np.zeros((len(needed), len(terms)))
    dense[needed.searchsorted(rows["knot"]), columns] = rows["coef"]
    share = (position - before)[:, None]
    first, second = dense[needed.searchsorted(before)], dense[needed.searchsorted(after)]
    return pd.Index(list(terms)), (1 - share) * first + share * second


def _draw_curves(axes: Axes, x: Floats, coefs: Floats, kept: Bools, names: list[str]) -> None:
    # The terms that enter first carry the most evidence, whatever their units.
    entry = (coefs != 0).argmax(axis=0)
    order = np.lexsort((-np.abs(coefs[0]), entry))  # under a ridge, all are in from the start
    named = [j for j in order if kept[j] or not kept.any()][:_NAMED]
    other = ~np.isin(np.arange(len(names)), named)
    curves = [np.column_stack([x, coefs[:, j]])[max(at - 1, 0) :] for j, at in enumerate(entry)]
    lines, texts = [], []
    for rank, j in enumerate(named):
        lines += axes.plot(*curves[j].T, linewidth=1.4, zorder=3, **base.line_style(rank))
        texts.append(names[j])
    crowded = len(names) > _RASTER
    groups = (
        (other & kept, _KEPT, "Other selected", 2),
        (other & ~kept, _DROPPED, "Not selected", 1),
    )
    for group, colour, text, layer in groups:
        if not group.any():
            continue
        members = [curves[j] for j in np.flatnonzero(group)]
        bundle = LineCollection(
            members, colors=colour, linewidths=0.4 if crowded else 0.9, zorder=layer
        )
        bundle.set_rasterized(crowded)
        axes.add_collection(bundle, autolim=False)
        lines.append(Line2D([], [], color=colour, linewidth=1))
        texts.append(f"{text} ({group.sum():,})")
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=2.5)
    low, high = coefs.min(initial=0), coefs.max(initial=0)
    pad = 0.05 * (high - low) or 1
    axes.set_ylim(low - pad, high + pad)
    if lines:
        base.legend(axes, lines, texts)


def _draw_criterion(axes: Axes, x: Floats, knots: pd.DataFrame, name: str, chosen: int) -> None:
    # The first knots' BIC can be thousands of times the differences that decide the choice.
    excess = (knots[name] - knots[name].min()).to_numpy(float)
    top = max(10, np.nanmax(excess))
    axes.set_yscale("symlog", linthresh=10)
    decades = math.floor(math.log10(top))
    axes.set_yticks([0, *10.0 ** np.arange(1, decades + 1, math.ceil(decades / 5))])
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylim(-3, 2 * top)
    axes.plot(x, excess, color=BLUE, linewidth=1.1, marker="o" if len(x) <= 60 else "", ms=2.5)
    dot = axes.plot(x[chosen], excess[chosen], "o", color=INK, markersize=5, zorder=5)
    df, penalty = int(knots["df"].iloc[chosen]), knots["lambda"].iloc[chosen]
    text = f"Chosen: {plural(df, 'term')}"
    base.legend(axes, [*dot, Line2D([], [], linestyle="none")], [text, f"λ = {penalty:.3g}"])


def _draw_penalties(axes: Axes, start: float, last: float, zero: float | None) -> None:
    low, high = math.log10(last), math.log10(start)
    powers = MaxNLocator(7, integer=True).tick_values(math.floor(low), math.ceil(high) + 0.01)
    steps = (1, 2, 5) if high - low < 2.5 else (1,)
    ticks = [s * 10.0**power for power in powers for s in steps if last <= s * 10.0**power <= start]
    if len(ticks) < 2:
        ticks = sorted({float(f"{value:.2g}") for value in (start, last)})
    texts = [f"{tick:g}".replace("e-0", "e−").replace("e+0", "e") for tick in ticks]
    if zero is not None:
        ticks, texts = [*ticks, zero], [*texts, "0"]
    axes.set_xticks(ticks, texts)
    axes.xaxis.set_minor_locator(NullLocator())


def _draw_sizes(axes: Axes, x: Floats, sizes: Ints) -> None:
    """The number of nonzero terms along the top, at knots far enough apart to read."""
    room = math.log(x[0] / x[-1]) / 9
    shown = [0]
    for knot in range(1, len(x)):
        if math.log(x[shown[-1]] / x[knot]) > room and sizes[knot] != sizes[shown[-1]]:
            shown.append(knot)
    top = axes.secondary_xaxis("top")
    top.set_xticks(x[shown], [f"{size:,.0f}" for size in sizes[shown]])
    top.xaxis.set_minor_locator(NullLocator())
    top.set_xlabel("Nonzero terms", size=SIZE, color=INK)
    top.tick_params(labelsize=SIZE - 0.5, labelcolor=INK, color=GREY, width=0.7)
    top.spines["top"].set(color=GREY, linewidth=0.7)
