"""A model as a short table, for a terminal or a notebook."""

from __future__ import annotations

import html

import numpy as np
import pandas as pd

from spark_daccox.errors import worded
from spark_daccox.fit import units
from spark_daccox.fit.result import Result
from spark_daccox.phrases import listed, plural
from spark_daccox.report import formats, lines, small_counts
from spark_daccox.report.statement import facts_of, on_shrinking
from spark_daccox.terms.term import Level


def _names(result: Result) -> tuple[str, str]:
    """Of the model and of its ratios, which mean different things beside competing events."""
    if result.options.is_crossover:
        return "Case-crossover", "odds ratio"
    if result.options.fine_gray:
        return "Fine-Gray model", "subdistribution hazard ratio"
    if result.options.competing:
        return "Cause-specific Cox model", "cause-specific hazard ratio"
    return "Cox model", "hazard ratio"


def _heading(result: Result) -> list[str]:
    options, table, facts = result.options, lines.estimates(result), facts_of(result)
    count = {key: formats.count(facts[key]) for key in facts if key.startswith("n_")}
    counts = [
        f"{count['n_subjects']} {options.unit}s",
        f"{count['n_referents']} referent days"
        if options.is_crossover
        else f"{count['n_events']} events",
    ]
    if facts["n_rows"] != facts["n_subjects"]:
        counts.insert(1, f"{count['n_rows']} rows")
    if facts["n_dropped"]:
        counts.append(f"{count['n_dropped']} rows dropped")
    counts += [f"where {formats.one_line(options.where or '', 120)}"] * bool(options.where)
    method = [
        "full risk sets" if options.risk_sets == "full" else plural(facts["n_subsets"], "subset"),
        f"{options.ties.capitalize()} ties",
        "converged"
        if facts["converged"]
        else f"stopped after {plural(options.iterations or 0, 'update')}",
    ]
    if options.is_crossover:
        method[:2] = ["matched by weekday and month"]
    method += filter(None, [formats.weighting(options.weights, facts.get("is_counted"))])
    method += ["robust errors"] * (facts["robust"] or options.fine_gray)
    method += [f"{facts.get('imputations')} imputations pooled"] * ("imputations" in facts)
    alone = f"A baseline alone, at the offset {options.offset}."
    selection = "No penalty." if len(table) or result.frailty else alone
    if options.shrinks:
        selection = f"{on_shrinking(facts, table['selected'], 'term')} for prediction."
    elif options.penalty != "none":
        selection = (
            f"The adaptive LASSO kept {table['selected'].sum():,} of {plural(len(table), 'term')}"
        )
        how = "and they were refitted" if options.refit else lines.shrinkage(table)
        selection += f", {how}." if options.inference == "textbook" else " for prediction."
    found = [f"{_names(result)[0]}: {', '.join(counts)}", f"{', '.join(method)}. {selection}"]
    return found + [f"With {formats.one_line(facts['frailty'], 160)}."] * bool(result.frailty)


def _labelled(result: Result) -> pd.DataFrame:
    """With `coef` and `se` per the units that each label gives."""
    table, per = lines.estimates(result), result.estimates["per"].to_numpy()
    pairs = zip(
        result.estimates["label"], units.texts(result.options, result.terms, per), strict=True
    )
    labels = [label + unit for label, unit in pairs]
    return table.assign(
        label=labels, **{k: table[k] * per for k in ("coef", "se", "coef_penalized")}
    )


def _footnotes(result: Result) -> list[str]:
    return _on_selection(result) + [small_counts.NOTE] * result.facts.get("is_rounded", False)


def _on_selection(result: Result) -> list[str]:
    options, table = result.options, _labelled(result)
    if options.penalty == "none":
        return []
    if result.lacks_full_fit:
        return [result.lacks_full_fit, *[lines.ON_LISTING] * ("is_minor" in table)]
    if options.shrinks:
        return ["The numbers are of the full model. Predictions use its penalized coefficients."]
    if options.inference != "textbook":
        return [
            "The numbers are of the full model. Predictions use the terms that the penalty kept.",
            "To predict from every term, set the penalty to none.",
        ]
    notes, dropped = [], (~table["selected"] & (table["note"] != "aliased")).to_numpy()
    if options.exposure:
        notes.append(f"Adjusted for every covariate, and not shrunk: {listed(options.exposure)}.")
    if dropped.any():
        names = [formats.one_line(label, 40) for label in table["label"][dropped]]
        notes.append(f"Dropped, which does not show that they have no effect: {listed(names, 8)}.")
    is_level = np.array([isinstance(term, Level) for term in result.terms])
    if (dropped & is_level).any():
        notes.append("A dropped level joins its column's reference level.")
    return [*notes, worded("To keep every term unshrunk, give --penalty none.")]


def _cells(result: Result) -> pd.DataFrame:
    table = lines.listed(_labelled(result))
    table = table[table["is_fitted"] | (table["note"] == "aliased")]

    def numbers(column: str, form: str) -> list[str]:
        return ["" if np.isnan(value) else format(value, form) for value in table[column]]

    def ratios(column: str) -> list[str]:
        return [
            "" if np.isnan(v) else f"{v:#.{n}g}" for v, n in zip(table[column], digits, strict=True)
        ]

    # Enough digits to tell the limits apart.
    digits = np.clip(1 - np.floor(np.log10(table["se"].fillna(1) + 1e-300)), 4, 9).astype(int)
    limits = [
        f"{low} to {high}"
        if low and high
        else (low and f"above {low}") or (high and f"below {high}")
        for low, high in zip(ratios("lower"), ratios("upper"), strict=True)
    ]
    cells = {
        "term": [formats.one_line(label, 60) for label in table["label"]],
        "coef": np.where(table["note"] == "aliased", "", numbers("coef", "#.4g")),
        "se": numbers("se", "#.3g"),
        _names(result)[1]: ratios("hazard_ratio"),
        f"{100 * result.options.level:g}% interval": limits,
        "p": np.where(table["p_value"] < 1e-4, "<0.0001", numbers("p_value", ".4f")),
    }
    if result.lacks_full_fit:
        cells = {name: cells[name] for name in ("term", "coef", _names(result)[1])}
    elif result.options.shrinks:
        cells["penalized coef"] = numbers("coef_penalized", "#.4g")
    elif lines.is_passed_over(table).any():
        cells["selected"] = np.where(table["selected"], "yes", "no")
    if (table["note"] != "").any():
        cells["note"] = table["note"].tolist()
    return pd.DataFrame(cells, dtype=object)


def as_text(result: Result) -> str:
    cells, notes = _cells(result), _footnotes(result)
    if cells.empty:
        return "\n".join(_heading(result) + notes)
    body = formats.aligned([list(cells.columns), *cells.to_numpy().tolist()])
    return "\n".join([*_heading(result), "", *body, *[""] * bool(notes), *notes])


def as_html(result: Result) -> str:
    heading = "<br>".join(map(html.escape, _heading(result)))
    # The classes keep a notebook from reading a level's dollar signs as mathematics.
    table = _cells(result).to_html(index=False, border=0, classes="tex2jax_ignore mathjax_ignore")
    notes = "<br>".join(map(html.escape, _footnotes(result)))
    return f'<p>{heading}</p>{table}<p class="tex2jax_ignore mathjax_ignore">{notes}</p>'
