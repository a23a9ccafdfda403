"""A column's effect in each group, from one model with their interaction."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats, quietly
from spark_daccox.data.describing import EVERYONE
from spark_daccox.errors import DataError, recording, warn
from spark_daccox.fit import units
from spark_daccox.fit.hypotheses import combined_in, p_value_in
from spark_daccox.fit.labels import effects_asked, require_interaction
from spark_daccox.fit.result import Result
from spark_daccox.io.cells.text import object_text
from spark_daccox.io.names import fold
from spark_daccox.method import intervals
from spark_daccox.method.factor import Factor, is_inestimable
from spark_daccox.phrases import HIDDEN, LEAST
from spark_daccox.predict import effects
from spark_daccox.predict.contrast import Differences, column_named, lags_in_words, lags_of
from spark_daccox.report import small_counts
from spark_daccox.report.derived import Modification
from spark_daccox.report.paper import Paper
from spark_daccox.terms.expression import LOGICAL
from spark_daccox.terms.term import DailyLevel, Indicator, Level, Logical, Spline, Term

Named = str | Mapping[str, Sequence[object]]  # a column, or one with the values to take
PERIOD = "period"
MOST_GROUPS = 100


def modification(paper: Paper, term: Named, by: Named) -> Modification:
    result, column, values = _resolved(paper.fitted.reported, term, "term", paper.fitted.terms)
    own = effects.terms_of(result.terms, column)
    periods = [one.period.column for one in own if one.period]
    groups: dict[Any, Any]
    if periods and by in (PERIOD, *periods):
        modifier, groups = PERIOD, {text.split()[1]: t for t, text in effects.periods_of(own)}
    else:
        result, modifier, groups = _resolved(result, by, "by", own)
        groups = groups or {x: x for x in effects.values_to_compare(result.terms, modifier)}
    terms = result.terms
    read = dict.fromkeys(name for one in own for name in terms.inputs(one))
    require_interaction(terms, column, modifier)
    if len(groups) > MOST_GROUPS:
        raise DataError(f"{modifier!r} has over {MOST_GROUPS} values. Name those to show.")
    if periods and modifier != PERIOD:
        raise DataError(f"The effect of {column!r} changes with time. Ask for it by {PERIOD!r}.")
    held = {name: effects.typical(terms, name) for name in read if name not in (column, modifier)}
    name, per = paper.grouping(column), 1.0
    if column in paper.fitted.terms.daily_columns and len(lags := lags_of(result, column)) > 1:
        name += f" at {lags_in_words(lags)}"
    is_flag = any(_is_group(result, p) for t in own for p in t.parts if p.column == column)
    if values:
        first, *others = (paper.level(column, x) for x in values)
        texts = [name] if [*values] == [0, 1] else [f"{name}: {x} against {first}" for x in others]
        headings = dict(zip((f"{column}={x}" for x in [*values][1:]), texts, strict=True))
    elif units.is_curved(column, terms):
        raise DataError(
            f"The effect of {column!r} is a curve. Give values to compare, the reference first, "
            f"as in {{{column!r}: [8, 20]}}, or draw it in each group with plot_effect."
        )
    else:
        at = terms.terms.index(min(own, key=lambda one: len(one.parts)))
        per, unit = result.estimates["per"][at], paper.units[at]
        values, headings = {0: 0, 1: 1}, {column: name + unit}

    is_read, (reference, *compared) = np.array([t in own for t in terms]), values.values()
    weights = np.zeros((len(compared), len(groups), len(terms)))
    for k, group in enumerate(groups.values()):
        both, time = (held, group) if periods else (held | {modifier: group}, None)
        pairs = Differences.of(result, {column: compared} | both, {column: reference} | both)
        weights[:, k, is_read] = pairs.values(is_read, time)[0]
    counts = _counts(paper, own, modifier, groups)
    rows = _estimates(paper, weights, per, is_flag)
    if fixed := ", ".join(effects.described(result, held)):
        warn(f"The effect of {column!r} depends on more, and is given at {fixed}.")
    ending = f", by {paper.grouping(modifier)}" + f", at {fixed}" * bool(fixed)
    rows = rows.assign(
        term=np.repeat([*headings], len(groups)),
        heading=np.repeat([text + ending for text in headings.values()], len(groups)),
        group=[*groups] * len(headings),
        level=[paper.level(modifier, x) for x in groups] * len(headings),
        at=fixed,
        **{key: [*cells] * len(headings) for key, cells in counts.items()},
    )
    return Modification(paper, rows, modifier)


def for_report(paper: Paper) -> list[Modification]:
    """Those that the options ask for, or else those of each interaction with categories."""
    result, asked = paper.fitted, paper.fitted.options.effects
    pairs = effects_asked(result.options, result.terms)
    exposed = {term.column for term in paper.exposures}
    for term in () if asked or result.covariance is None else result.terms:
        # The effect is that of an exposure, or of a number, or of the first named.
        first, *by = sorted(
            term.parts, key=lambda p: (p.column not in exposed, _is_group(result, p))
        )
        if len(by) == 1 and _is_group(result, by[0]) and not isinstance(first, Spline):
            pairs.append((first.column, by[0].column))
    found = []
    for pair in list(dict.fromkeys(pairs))[: effects.MOST_DRAWN]:
        with suppress(DataError), recording(hold=True):  # its heading says what is held
            found.append(modification(paper, *pair))
    return found


def _is_group(result: Result, part: Term) -> bool:
    spread = result.terms.spreads.get(part.column)
    return isinstance(part, Indicator) or bool(spread and spread.is_binary)


def _resolved(
    result: Result, given: Named, role: str, among: Iterable[Term]
) -> tuple[Result, str, dict[Any, Any]]:
    """The column, and its values by their labels. A quantity has none unless they are given.

    A function such as cut(age, ...) is set itself, as if it were a column of the table.
    """
    name, values = given, []
    if isinstance(given, Mapping) and len(given) == 1:
        ((name, listed),) = given.items()
        values = list(listed) if pd.api.types.is_list_like(listed) else []
    if not isinstance(name, str) or (name is not given and len(set(values)) < 2):
        raise DataError(f"`{role}` takes one column, or a dict of one with two or more values.")
    terms, key = result.terms, fold(name).replace(" ", "")
    parts = {part.column: part for term in among for part in term.parts}
    readers = [c for c, part in parts.items() if [*map(fold, terms.inputs(part))] == [fold(name)]]
    found = [c for c in parts if c in terms.derived and fold(c).replace(" ", "") == key]
    if len(readers) == 1 and (made := terms.derived.get(readers[0])):
        found = found or readers * bool(made.copies or (made.is_factor and not values))
    if found:
        rest = {c: made for c, made in terms.derived.items() if c != found[0]}
        result = replace(result, terms=replace(terms, derived=rest))
    column = found[0] if found else column_named(result, name)
    if isinstance(part := parts.get(column), DailyLevel):
        levels = terms.derived[column].levels if found else LOGICAL
        return result, column, {x: levels.index(x) for x in (part.reference, *levels)}
    return result, column, {x: x for x in values or effects.levels_of(result.terms, column)}


def _counts(paper: Paper, own: list[Term], column: str, groups: Iterable[object]) -> pd.DataFrame:
    """Those that the fit counted: of a level, a 0/1 column or a period."""
    labels = [object_text(group) or "" for group in groups]
    table = paper.fitted.described().table
    counted = ["subjects", "events", "person_time"]
    names = [Level(column, label).name for label in labels]
    if column == PERIOD:
        terms = {term.period.label: term.name for term in own if term.period}
        names = [terms.get(label, "?") for label in labels]
        table = table[table["events"] < table["events"][EVERYONE]]  # format 2 gave each everyone's
    elif Logical(column, LOGICAL[True]).name in table.index and labels == ["0", "1"]:
        names = [Logical(column, label).name for label in LOGICAL]
    elif column in table.index and table["is_share"][column]:
        table, names = table.loc[[EVERYONE, column]].set_axis(["0", "1"]), labels
        table.loc["0", counted] -= table.loc["1", counted]
    is_daily = any(part.is_daily and part.column == column for t in own for part in t.parts)
    table = table[: 0 if is_daily else None].reindex(names)[counted]
    cell = small_counts.shown if paper.on_rounding else round
    return table.apply(lambda counts: counts.map(cell, na_action="ignore"))


@quietly
def _estimates(paper: Paper, weights: Floats, per: float, is_flag: bool) -> pd.DataFrame:
    """`weights` is (the column's values but the first, groups, terms)."""
    result, flat = paper.fitted.reported, weights.reshape(-1, weights.shape[2])
    selected = result.estimates["selected"].to_numpy(bool)
    coef, covariance, df = combined_in(result, flat)
    is_unknown = np.isnan(coef) | ~flat[:, selected].any(axis=1)
    if result.aliases is not None:
        is_unknown |= is_inestimable(flat, result.aliases)
    se, note = np.sqrt(covariance.diagonal()), np.where(is_unknown, "aliased", "").astype(object)

    by_value = np.ma.masked_array(range(len(flat)), is_unknown).reshape(weights.shape[:2])
    pairs = [pair for row in by_value for pair in itertools.pairwise(row.compressed())]
    steps = np.reshape([flat[b] - flat[a] for a, b in pairs], (len(pairs), len(selected)))
    spread = combined_in(result, steps)[1]
    steps = steps[~Factor(spread, spread.diagonal(), np.ones(len(steps), bool)).dependent]
    p_interaction = p_value_in(result, steps)

    if paper.on_rounding:  # with d events, a 0/1 term's error is at least 1 / √d
        is_hidden = (paper.result.reported.estimates["note"] == HIDDEN).to_numpy()
        note[flat[:, is_hidden].any(axis=1) | (is_flag & (se >= LEAST**-0.5))] = HIDDEN
    coef, se = np.where(note == "", [coef, se], np.nan)
    margin = intervals.margin(se, df, result.options.level)
    ratios = np.exp(per * np.array([coef, coef - margin, coef + margin]))
    table = pd.DataFrame(ratios.T, columns=["hazard_ratio", "lower", "upper"])
    p_value = intervals.p_value(coef, se, df)
    return table.assign(coef=coef, se=se, p_value=p_value, p_interaction=p_interaction, note=note)
