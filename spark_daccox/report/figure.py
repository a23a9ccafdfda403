"""What the plots share: the figure, its style, and text that is never read as markup."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from spark_daccox.report.formats import one_line
from spark_daccox.report.rendering import SETTINGS

WIDTH = 7.2  # inches: a journal's two columns
SIZE = 8.5  # points
INK, GREY, FAINT, BLUE, ORANGE = "#1c2430", "#667080", "#e3e7ec", "#14568c", "#b84a00"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
DASHED = (0, (4, 2))
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_SAVING: Any = {
    # Journals refuse Type 3 fonts, and want text that they can edit.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "svg.fonttype": "none",
    "svg.image_inline": True,
    "text.hinting": "no_hinting",  # so that text is as wide at every resolution
}


class Plot(Figure):
    """A figure that needs no pyplot, shows itself in a notebook and saves as journals ask."""

    def savefig(self, fname: Any, **keywords: Any) -> None:
        keywords.setdefault("dpi", 300)
        with SETTINGS, matplotlib.rc_context(_SAVING):
            super().savefig(fname, **keywords)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def new_figure(width: float, height: float, layout: Any = "constrained") -> Plot:
    figure = Plot(figsize=(width, height), layout=layout, facecolor="white")
    FigureCanvasAgg(figure)
    return figure


def message(text: str) -> Plot:
    """Stands in for a plot with nothing to show."""
    figure = new_figure(WIDTH, 0.8, "none")
    figure.text(0.5, 0.5, text, ha="center", va="center", size=10, color=GREY, **PLAIN)
    return figure


def grid_for(n_panels: int) -> tuple[int, int]:
    """Their rows and columns."""
    columns = 2 if n_panels == 4 else min(n_panels, 3)
    return math.ceil(n_panels / columns), columns


def style(axes: Axes, xlabel: str = "", ylabel: str = "", grid: Any = None) -> None:
    """`grid` is "x", "y" or "both"."""
    axes.set_facecolor("none")
    axes.grid(False)
    if grid:
        axes.grid(True, axis=grid, color=FAINT, linewidth=0.5)
    for side, spine in axes.spines.items():
        spine.set(visible=side in ("left", "bottom"), color=GREY, linewidth=0.7)
    axes.tick_params(which="both", labelsize=SIZE - 0.5, labelcolor=INK, color=GREY, width=0.7)
    axes.set_xlabel(xlabel, size=SIZE, color=INK, **PLAIN)
    axes.set_ylabel(ylabel, size=SIZE, color=INK, **PLAIN)
    axes.set_axisbelow(True)


def line_style(index: int) -> dict[str, Any]:
    dashes = ("-", (0, (4, 1.5)), (0, (1, 1)))
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": dashes[index // len(COLOURS) % 3]}


def legend(axes: Axes, lines: Sequence[Artist], labels: Sequence[str]) -> None:
    """A key to the right of the axes."""
    # The labels go in afterwards, since matplotlib drops those that start with an underscore.
    key = axes.legend(
        lines,
        ["x"] * len(lines),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        frameon=False,
        fontsize=SIZE - 1,
    )
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set(text=one_line(label, 34), color=INK, **PLAIN)


def inches(text: str, size: float, weight: Any = "normal") -> float:
    """The width of one line of text."""
    font = FontProperties(size=size, weight=weight)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / 72
