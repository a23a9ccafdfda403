"""The report.html of a model and of an evaluation. Each opens with what a reader came for."""

from __future__ import annotations

import math
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pandas as pd

from spark_daccox.options import CrossoverOptions
from spark_daccox.phrases import HIDDEN
from spark_daccox.report import formats, lines, small_counts
from spark_daccox.report.paper import Paper
from spark_daccox.report.rendering import Image, Picture, drawn, filled
from spark_daccox.report.statement import Statement
from spark_daccox.report.table import PaperTable, Row
from spark_daccox.support.settings import flag, names, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FOREST_TERMS = 50  # the tables have the rest
MOST_CARDS = 6
_PLACEHOLDER = "YOUR_TABLE"


@dataclass(frozen=True)
class Card:
    """A hazard ratio that opens a page."""

    label: str
    ratio: str
    detail: str


def cards(found: pd.DataFrame, words: Statement) -> Iterator[Card]:
    """Of the exposures among these lines. A spline has a picture instead."""
    found, level = lines.kept(found).query("is_exposure"), formats.percent(words.facts["level"])
    name = formats.ratio_name(words.option("fine_gray"), unit=words.unit)
    decimals = lines.decimals(found)
    against = found[found["note"] == "reference"].set_index("variable")["level"]
    for line in found[~found["note"].isin(["reference", "curve"])].itertuples():
        versus = f", against {against[line.variable]}" if line.variable in against else ""
        p = formats.p_value(line.p_value)
        p = p and (f"; P < {p[1:]}" if p[0] == "<" else f"; P = {p}")
        ratio = lines.ratio(line, decimals)
        detail = "shrunk, with no interval" if "reach" in found else f"{level} CI"
        yield Card(line.label + versus, ratio, f"{name} ({detail}){p}")


def render(paper: Paper, tables: Sequence[PaperTable], effects: Sequence[Picture]) -> str:
    """`effects` draw the model's splines and interactions."""
    table, facts, words, result = paper.lines, paper.facts, paper.statement, paper.result
    path, curves, hides = result.path(), result.curves(), result.options.hide_small_counts
    n_curves = curves["curve"].nunique()
    curves_name = "Cumulative incidence" if "incidence" in curves else "Survival"
    if hides and n_curves:
        curves = small_counts.hide_in_curves(curves)
    terms = table[table["note"] != "reference"]
    n_fitted = int(lines.is_estimate(table).sum())

    pictures = [
        *[_forest(paper, n_fitted)] * bool(n_fitted),
        *[_path(terms, path, facts["chosen_knot"])] * bool(len(path)),
        *[_survival(words, curves, curves_name, hides)] * bool(len(curves)),
    ]
    images, shown = {picture.id: drawn(picture) for picture in pictures}, list(map(drawn, effects))
    faults = [image.fault for image in (*images.values(), *shown) if image.fault]
    keywords, source = _given(facts["options"]), plain(facts["input"])
    if result.options.is_crossover:
        keywords = {k: v for k, v in keywords.items() if k in names(CrossoverOptions)}
        keywords = {"date": facts["options"]["index_date"], **keywords}
    return filled(
        "page.html",
        title=words.title,
        words=words,
        facts=facts,
        options=facts["options"],
        warnings=[*facts["warnings"], *faults],
        cards=list(cards(table, words))[:MOST_CARDS],
        tables=tables,
        rows=[_row(row, words.is_textbook) for row in lines.listed(terms).itertuples()],
        n_terms=len(terms),
        n_selected=int((terms["selected"] & (terms["note"] != "aliased")).sum()),
        penalized=words.is_penalized,
        images=images,
        effects=shown,
        footnote=small_counts.NOTE * facts.get("is_rounded", False),
        curves_name=curves_name,
        curves_left_out=n_curves - curves["curve"].nunique(),
        command=_command(keywords, source),
        python=_python(keywords, source),
        placeholder=_PLACEHOLDER,
    )


def plots() -> ModuleType:
    from spark_daccox.report import plots  # matplotlib is slow to import, and executors lack it

    return plots


def _forest(paper: Paper, n_fitted: int) -> Picture:
    words, short = paper.statement, formats.headings(paper.statement.unit)[1]
    some = f", for the {_FOREST_TERMS} of {n_fitted:,} terms with the smallest P values"
    about = f"{words.ratio.capitalize()}s ({short}) with confidence intervals (CI)"
    if words.facts["lacks_full_fit"]:
        about, some = "Shrunk hazard ratios (HR)", some.replace("smallest P values", "most effect")
    return Picture(
        "forest",
        "forest plot",
        partial(paper.forest, paper.lines, top=_FOREST_TERMS, summary=paper.at_level),
        f"{about}{some * (n_fitted > _FOREST_TERMS)}. "
        "An arrow marks a value beyond the axis. " + " ".join(words.notes()[1:]),
    )


def _path(terms: pd.DataFrame, path: pd.DataFrame, chosen: int) -> Picture:
    return Picture(
        "path",
        "coefficient path",
        lambda: plots().path(path, chosen, labels=terms["unscaled"].to_dict()),
        "Coefficients, per one unit, as the penalty falls. The dashed line marks the chosen knot, "
        + (
            "which has the least BIC. The first selected terms to enter are named."
            if "bic" in path
            else "which has the least deviance in cross-validation."
        ),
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
    elif note in ("aliased", HIDDEN) or not row.is_fitted:
        cells = [("", math.nan)] * len(cells)  # a ratio of 1 here would read as an estimate
    others = (row.coef_unpenalized, row.se_unpenalized) if is_textbook else (row.coef_penalized,)
    cells += [(formats.number(value), value) for value in others]
    return {
        "code": row.code,
        "label": row.label,
        "selected": bool(row.selected) and note != "aliased",
        "note": note,
        "cells": [(text, f"{key:.9g}".replace("inf", "Infinity")) for text, key in cells],
    }


def _command(keywords: Mapping[str, Any], source: str | None) -> str | None:
    """For a POSIX shell. None if a name holds a comma or the like, which a flag cannot carry."""
    parts = ["daccox case-crossover" if "date" in keywords else "daccox fit"]
    for name, value in {"input": source or _PLACEHOLDER, **keywords}.items():
        if isinstance(value, bool):
            parts.append(flag(name if value else f"no_{name}"))
            continue
        text = _flag_value(value)
        if text is None:
            return None
        # After a space, a value such as -1e3 would be taken for a flag.
        parts.append(flag(name) + ("=" if text.startswith("-") else " ") + shlex.quote(text))
    return " \\\n  ".join(parts)


def _python(keywords: Mapping[str, Any], source: str | None) -> str:
    given = "".join(f"    {name}={value!r},\n" for name, value in keywords.items())
    table = repr(source) if source else _PLACEHOLDER
    if "date" in keywords:
        call = f"model = case_crossover(\n    {table},\n{given})"
        return f"from spark_daccox import case_crossover\n\n{call}"
    return f"from spark_daccox import DacCox\n\nmodel = DacCox(\n{given}).fit({table})"


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    # An empty `censoring_by` asks for one curve, which is not its default.
    return {
        name: value
        for name, value in options.items()
        if value not in (None, [], {}) or (name, value) == ("censoring_by", [])
    }


def _flag_value(value: Any) -> str | None:
    if isinstance(value, dict):
        if any("=" in key for key in value):
            return None
        words = [str(word) for pair in value.items() for word in pair]
        items = [f"{key}={item}" for key, item in value.items()]
    elif isinstance(value, list):
        words = items = [str(item) for item in value]
    else:
        return str(value)
    if any("," in word or word != word.strip() for word in words):
        return None
    return ",".join(items)


@dataclass(frozen=True)
class Section:
    title: str
    image: Image
    table: PaperTable


def calibration(table: pd.DataFrame, plot: Callable[[], Figure], is_competing: bool) -> Section:
    names = ["N", "Events", "Predicted, %", "Observed, %", "Its interval"]
    rows = []
    for time, deciles in table.groupby("time"):
        rows.append(Row(f"By time {time:g}", [""] * len(names), "heading"))
        for row in deciles.itertuples():
            interval = "–".join(filter(None, map(_percent, (row.lower, row.upper))))
            counts = map(formats.count, (row.n, row.events))
            cells = [*counts, _percent(row.predicted), _percent(row.observed), interval]
            rows.append(Row(str(row.decile), cells, "level"))
    observed = "Aalen-Johansen's cumulative incidence" if is_competing else "1 − Kaplan-Meier"
    note = f"Subjects are grouped by predicted risk at entry. The observed risk is {observed}."
    paper = PaperTable("Risk by decile", [("", name) for name in names], rows, [note], "Decile")
    return Section("Calibration", drawn(Picture("calibration", "calibration plot", plot)), paper)


def proportionality(
    tests: pd.DataFrame, plot: Callable[[], Figure], labels: Mapping[str, str]
) -> Section:
    rows = [
        Row(labels.get(term, term), [_fixed(chisq), formats.count(df), formats.p_value(p)])
        for term, chisq, df, p in tests.itertuples(index=False)
    ]
    columns = [("", name) for name in ("Chi-squared", "df", "P")]
    note = "A small P value says that an effect changes with time. The plot shows by how much."
    paper = PaperTable("Tests of a constant effect", columns, rows, [note], "Term")
    caption = "Each effect by span of time, with its band. The dashed line is the constant effect."
    picture = Picture("over-time", "plot of effects over time", plot, caption)
    return Section("Proportional hazards", drawn(picture), paper)


def render_evaluation(
    metrics: Mapping[str, Any],
    concordances: Mapping[str, list[float]],
    sections: list[Section],
    notes: list[str],
    lead: str,
    of_risks: list[Card],
    scores: PaperTable | None,
) -> str:
    detail = f"Harrell's C ({formats.percent(metrics['level'])} CI). Chance gives 0.5."
    cards = [
        Card(name, f"{value:.3f} ({lower:.3f}–{upper:.3f})", detail)
        for name, (value, lower, upper) in concordances.items()
        if not pd.isna(value)
    ]
    return filled(
        "evaluation.html",
        title="How well the model does",
        metrics=metrics,
        warnings=metrics["warnings"],
        lead=lead,
        cards=[*of_risks, *cards],
        scores=scores,
        sections=sections,
        footnote=" ".join(notes),
    )


def _percent(share: float) -> str:
    return _fixed(100 * share)


def _fixed(value: float) -> str:
    return "" if pd.isna(value) else f"{value:,.2f}"
