"""A model's report.html. It opens with what a reader came for, and folds the rest away."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox.report import formats, lines, repeat, small_counts
from spark_daccox.report.rendering import Picture, drawn, filled
from spark_daccox.report.statement import Statement
from spark_daccox.report.table import PaperTable

_FOREST_TERMS = 50  # the tables have the rest
MOST_CARDS = 6


@dataclass(frozen=True)
class Card:
    """A hazard ratio that opens a page."""

    label: str
    ratio: str
    detail: str


def cards(found: pd.DataFrame, level: float, fine_gray: bool) -> Iterator[Card]:
    """Of the exposures among these lines. A spline has a picture instead."""
    found, interval = lines.kept(found).query("is_exposure"), f"{formats.percent(level)} CI"
    decimals = lines.decimals(found)
    against = found[found["note"] == "reference"].set_index("variable")["level"]
    for line in found[~found["note"].isin(["reference", "curve"])].itertuples():
        versus = f", against {against[line.variable]}" if line.variable in against else ""
        p = formats.p_value(line.p_value)
        p = p and (f"; P < {p[1:]}" if p[0] == "<" else f"; P = {p}")
        ratio = lines.ratio(line, decimals)
        yield Card(line.label + versus, ratio, f"{formats.ratio_name(fine_gray)} ({interval}){p}")


def render(
    table: pd.DataFrame,
    path: pd.DataFrame,
    curves: pd.DataFrame,
    facts: Mapping[str, Any],
    hide_small_counts: bool,
    *,
    labels: Mapping[str, str] = {},
    tables: Sequence[PaperTable] = (),
    effects: Sequence[Picture] = (),
    summary: Callable[[float], pd.DataFrame] | None = None,
) -> str:
    """`table` holds the model's lines. `effects` draw its splines and interactions.

    `summary` is as for the forest plot.
    """
    n_curves = curves["curve"].nunique() if len(curves) else 0
    curves_name = "Cumulative incidence" if "incidence" in curves else "Survival"
    if hide_small_counts and n_curves:
        curves = small_counts.hide_in_curves(curves)
    words, terms = Statement(table, facts, labels), table[table["note"] != "reference"]
    n_fitted = int(lines.is_estimate(table).sum())

    pictures = [
        *[_forest(words, n_fitted, summary)] * bool(n_fitted),
        *[_path(terms, path, facts["chosen_knot"])] * bool(len(path)),
        *[_survival(words, curves, curves_name, hide_small_counts)] * bool(len(curves)),
    ]
    images, shown = {picture.id: drawn(picture) for picture in pictures}, list(map(drawn, effects))
    faults = [image.fault for image in (*images.values(), *shown) if image.fault]
    return filled(
        "page.html",
        title=words.title,
        words=words,
        facts=facts,
        options=facts["options"],
        warnings=[*facts["warnings"], *faults],
        cards=list(cards(table, facts["level"], words.option("fine_gray")))[:MOST_CARDS],
        tables=tables,
        rows=[_row(row, words.is_textbook) for row in lines.completed(terms).itertuples()],
        n_selected=int((terms["selected"] & (terms["note"] != "aliased")).sum()),
        penalized=len(path) > 0,
        images=images,
        effects=shown,
        footnote=small_counts.NOTE * facts.get("is_rounded", False),
        curves_name=curves_name,
        curves_left_out=n_curves - (curves["curve"].nunique() if len(curves) else 0),
        command=repeat.command(facts["options"], facts["input"]),
        python=repeat.python(facts["options"], facts["input"]),
        placeholder=repeat.PLACEHOLDER,
    )


def plots() -> ModuleType:
    from spark_daccox.report import plots  # matplotlib is slow to import, and executors lack it

    return plots


def _forest(
    words: Statement, n_fitted: int, summary: Callable[[float], pd.DataFrame] | None
) -> Picture:
    level, ratio = words.facts["level"], formats.ratio_name(words.option("fine_gray"))
    some = f", for the {_FOREST_TERMS} of {n_fitted:,} terms with the smallest P values"
    return Picture(
        "forest",
        "forest plot",
        lambda: plots().forest(
            words.terms,
            level=level,
            top=_FOREST_TERMS,
            unit=words.unit,
            ratio=ratio,
            summary=summary,
        ),
        f"Hazard ratios (HR) with confidence intervals (CI){some * (n_fitted > _FOREST_TERMS)}. "
        "An arrow marks a value beyond the axis. " + " ".join(words.notes()[1:]),
    )


def _path(terms: pd.DataFrame, path: pd.DataFrame, chosen: int) -> Picture:
    return Picture(
        "path",
        "coefficient path",
        lambda: plots().path(path, chosen, labels=_unit_labels(terms)),
        "Coefficients, per one unit, as the penalty falls. The dashed line marks the chosen knot, "
        "which has the least BIC. The first selected terms to enter are named.",
    )


def _survival(words: Statement, curves: pd.DataFrame, name: str, hiding: bool) -> Picture:
    strata = ", by stratum (at most 12 are drawn)" * bool(words.option("strata"))
    joined = " Lines join rounded points, about ten events apart or more."
    return Picture(
        "survival",
        "survival plot",
        lambda: plots().survival(curves, xlabel=words.time_axis, steps=not hiding),
        f"{name} in the model, for a patient with average covariates{strata}.{joined * hiding}",
    )


def _unit_labels(table: pd.DataFrame) -> dict[str, str]:
    """Labels that are true of the coefficient too: the path is per one unit, not "per 10"."""
    with np.errstate(over="ignore"):
        same = np.isclose(np.exp(table["coef"].to_numpy(float)), table["hazard_ratio"], rtol=1e-9)
    return dict(table.get("unscaled", table["label"][same]).items())


def _row(row: Any, is_textbook: bool) -> dict[str, Any]:
    """A term's cells, each as (text, the number it sorts by)."""
    note = row.note or ("" if row.selected else "not selected")
    estimate, interval = formats.ratio(row.hazard_ratio, row.lower, row.upper)
    cells = [
        (estimate, row.hazard_ratio),
        (interval, row.lower),
        # P-values underflow to zero in data this large, so |z| orders them.
        (formats.p_value(row.p_value), -abs(row.coef / row.se) if row.se > 0 else math.nan),
        *((formats.number(value), value) for value in (row.coef, row.se)),
    ]
    if note == "infinite" and row.is_fitted:
        limit = formats.infinite_ratio(row.hazard_ratio, row.lower, row.upper)
        cells[0] = (limit.removesuffix(" (not estimable)"), math.inf if row.coef > 0 else 0.0)
    elif note in ("aliased", small_counts.HIDDEN) or not row.is_fitted:
        cells = [("", math.nan)] * len(cells)  # a ratio of 1 here would read as an estimate
    others = (row.coef_unpenalized, row.se_unpenalized) if is_textbook else (row.coef_penalized,)
    cells += [(formats.number(value), value) for value in others]
    return {
        "code": getattr(row, "code", row.Index),
        "label": row.label,
        "selected": bool(row.selected) and note != "aliased",
        "note": note,
        "cells": [(text, f"{key:.9g}".replace("inf", "Infinity")) for text, key in cells],
    }
