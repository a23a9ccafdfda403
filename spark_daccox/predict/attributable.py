"""The share of a table's events that a change of some columns would have avoided."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.arrays import Bools, Floats, Hashes, Sums, find, quietly
from spark_daccox.cox.rows import Days, day_of
from spark_daccox.data import reading
from spark_daccox.data.exposures import Lookup, Series
from spark_daccox.data.imputations import on_first_imputation
from spark_daccox.data.where import expression_of
from spark_daccox.engines.base import Batch, Engine
from spark_daccox.errors import DataError, InputChanged, warn
from spark_daccox.fit.hypotheses import combined_in
from spark_daccox.fit.result import Result
from spark_daccox.io.cells.text import object_text
from spark_daccox.io.names import find_column, fold
from spark_daccox.method import intervals
from spark_daccox.method.factor import is_inestimable
from spark_daccox.options import RunOptions
from spark_daccox.phrases import HIDDEN, LEAST, Count, listed, plural
from spark_daccox.predict import effects
from spark_daccox.predict.inputs import read_for
from spark_daccox.predict.scorer import ByRow, Scorer
from spark_daccox.report.shown import shown
from spark_daccox.report.small_counts import WIDTH, rounded, to_step
from spark_daccox.support.settings import suggestion
from spark_daccox.terms.columns import Vocabulary
from spark_daccox.terms.expression import Derived, Expression, inputs_of
from spark_daccox.terms.term import DailyNumber, Number

COLUMNS = ["fraction", "lower", "upper", "events"]
MOST_CHANGES = 20  # each of which reads the table
_NEW = "the new "  # before the name of a column

Changes = Mapping[str, object]
Change = dict[str, Expression | str]  # by the model's column: its new value, or a level


def attributable(
    engine: Engine, result: Result, table: object, changes: Changes, run: RunOptions
) -> pd.DataFrame:
    """A row for each combination of the changes: COLUMNS, and the `total` of events."""
    engine = on_first_imputation(engine, result.options, table, run, "The events are those")
    rows = {
        name: _fraction(engine, result, table, name, change, run)
        for name, change in _combinations(result, changes).items()
    }
    index = pd.Index(list(rows), name="change", dtype=object)
    return pd.DataFrame(list(rows.values()), index, [*COLUMNS, "total"])


def _combinations(result: Result, changes: Changes) -> dict[str, Change]:
    if not isinstance(changes, Mapping) or not changes:
        raise DataError("Give a column and its change, as {'pm25': 'pmin(pm25, 9)'}.")
    lists: Any = [x if pd.api.types.is_list_like(x) else [x] for x in changes.values()]
    if not 0 < np.prod([len(some) for some in lists], dtype=float) <= MOST_CHANGES:
        raise DataError(f"Give from 1 to {MOST_CHANGES} combinations of changes.")
    found = {}
    for each in itertools.product(*lists):
        pairs = [(str(k), object_text(x) or "NA") for k, x in zip(changes, each, strict=True)]
        found[", ".join(map(" = ".join, pairs))] = dict(_meaning(result, *pair) for pair in pairs)
    return found


def _meaning(result: Result, name: str, text: str) -> tuple[str, Expression | str]:
    """The model's column, and the level or the expression that takes its place."""
    terms, options = result.terms, result.options
    known = inputs_of([*terms.columns, *filter(None, [options.offset])], terms.derived)
    known += terms.daily_columns
    if fold(name) in map(fold, inputs_of(options.strata, terms.derived)):
        raise DataError(f"{name!r} makes the strata, which have no hazard ratio. Change another.")
    column = next((c for c in known if fold(c) == fold(name)), None)
    if column is None or column == options.codes:
        raise DataError(
            f"No term reads a column of numbers or levels {name!r}, so it cannot be changed."
            + (suggestion(name, {*known} - {column}) or f" They read {listed(known)}.")
        )
    levels = tuple(x for x in effects.levels_of(terms, column) if isinstance(x, str))
    label = text[1:-1] if text[0] == text[-1] in "\"'" else text
    is_label = Vocabulary(levels).places([label])[0] >= 0 or fold(column) not in fold(text)
    if levels and is_label and column not in terms.daily_columns:
        return column, label
    spelling = {fold(name): name for name in known}
    text = {"true": "1", "false": "0"}.get(text.lower(), text)
    if not (found := expression_of(text, "the change")).columns:  # it must have a value a row
        nothing = Expression("*", (Expression.of(column), Expression("number", numbers=(0.0,))))
        found = Expression("+", (nothing, found))
    if found.has_window and column not in terms.daily_columns:
        raise DataError(f"{column!r} is a column of the input, which has no earlier days.")
    return column, found.renamed(lambda name: spelling.get(fold(name), name))


@quietly
def _fraction(
    engine: Engine, result: Result, table: object, name: str, change: Change, run: RunOptions
) -> list[float]:
    fit, terms = result.reported, result.terms
    moved = terms.varies | [bool(change.keys() & {*terms.inputs(term)}) for term in terms]
    totals = _totals(engine, fit, table, change, run, moved)
    events = f"{name} for up to {plural(totals.n_undefined or totals.n_inestimable, 'event')}"
    if totals.n_undefined:
        raise DataError(
            f"The model gives no hazard under {events}: a value is not a number or a level that "
            "it knows, or a function of it is undefined. Correct the change."
        )
    if totals.n_inestimable:
        raise DataError(
            f"The model has no estimate under {events}: the fit saw nobody with that combination "
            "of values, so a term was set aside as aliased. Merge levels, or drop that term."
        )
    if not totals.n_events:
        raise DataError("No usable row has an event on a day that has exposures. Check the tables.")
    if totals.n_unexposed:
        text = "Left out {some}, for which the exposure table lacks a day."
        warn(text, some=Count(totals.n_unexposed, "event"))
    if not totals.n_changed:
        warn(f"{name} changes no term for any event, so none is attributable.")

    # The interval is of the log of the mean hazard ratio, which is linear in β for a shift.
    slope = np.zeros(len(terms))
    slope[moved], ratio = totals.slope / totals.ratio, totals.ratio / totals.weight
    margin = np.nan
    if fit.covariance is not None:
        (known,), variance, df = combined_in(fit, slope[None])
        if not np.isnan(known) and (variance.any() or not slope.any()):
            (margin,) = intervals.margin(np.sqrt(variance[0]), df, fit.options.level)
    if np.isnan(margin):
        warn(f"The fraction under {name} has no interval, as a term that it changes has none.")
    found, total = 1 - ratio * np.exp([0, margin, -margin]), totals.weight
    if fit.options.hide_small_counts:  # with the hazard ratio, it would give the events changed
        is_hidden = shown(result).reported.estimates["note"][slope != 0].eq(HIDDEN).any()
        found = to_step(found, WIDTH * abs(found[0]) / rounded(totals.n_changed))
        found[:] = np.nan if is_hidden or 0 < totals.n_changed < LEAST else found
        total = float(rounded(total)) if totals.n_events >= LEAST else np.nan
    return [*found, found[0] * total, total]


def _totals(
    engine: Engine, fit: Result, table: object, change: Change, run: RunOptions, moved: Bools
) -> _Totals:
    """Every term is read, so that the events are those that a fit would have."""
    daily, n_terms = fit.terms.daily_columns, len(fit.terms)
    made = {_NEW + c: Derived(x) for c, x in change.items() if isinstance(x, Expression)}
    more = [(DailyNumber if name.removeprefix(_NEW) in daily else Number)(name) for name in made]
    terms = replace(fit.terms, terms=(*fit.terms, *more), derived={**fit.terms.derived, **made})
    estimates, needed = fit.estimates.reindex(range(len(terms))), np.ones(len(terms), bool)
    padded = replace(fit, terms=terms, estimates=estimates, competing=None)
    optional = ["weights", "strata", "cluster", "id"]
    roles = ["time", "event", "start", "where", *optional]
    scored = read_for(engine, padded, table, run, roles, optional, needed=needed, takes_cases=True)
    source, terms = scored.source, scored.scorer.terms
    for name in made:
        if count := source.profile.findings.dropped[f"{name} undefined"]:
            raise DataError(f"The change leaves {name} undefined in {plural(count, 'row')}.")
    reading.account_for_drops(source, fit.options.missing, "the input")
    if fit.options.weights and not source.parsing.roles.weights:
        warn(f"The table has no {fit.options.weights!r}, so each of its rows counts once.")

    terms = terms.only(np.r_[moved, np.zeros(len(terms) - n_terms, bool)])
    if scored.daily:
        columns, series = scored.daily.names, scored.daily.for_terms(terms).series
        wanted = tuple(_NEW + name if name in change else name for name in columns)
        both = _BeforeAndAfter(**vars(series), change=Series(columns, wanted, made))
        scored = replace(scored, daily=replace(scored.daily, series=both))
    own = replace(source.parsing.roles, covariates=tuple(terms.columns), codes=None)
    work = _Work(
        scored.scorer,
        Scorer(replace(source.parsing, roles=own), terms, fit.coef[None, moved], fit.window, True),
        {
            find_column(column, source.table.columns, "the change"): (_NEW + column, x)
            for column, x in change.items()
            if column not in daily
        },
        np.zeros((0, len(terms))) if fit.aliases is None else fit.aliases[:, moved],
    )
    columns = tuple(dict.fromkeys([*source.parsing.roles.columns(), *work.change]))
    events = engine.scan(source.table, columns).map(work.events)
    parts = scored.with_exposures(events, work.sums, 16 * source.profile.n_events * len(columns))
    totals: _Totals | None = parts.total(lambda sums: sums, "attributing events")
    return totals or _Totals(0, 0, 0, 0, 0, 0.0, 0.0, np.zeros(0))


@dataclass(frozen=True, eq=False, kw_only=True)
class _BeforeAndAfter(Series):
    """The terms' daily columns, and beside them those that the changed table gives."""

    change: Series

    def __call__(self, lookup: Lookup) -> Lookup:
        before, after = super().__call__(lookup), super().__call__(self.change(lookup))
        both, lacking = copy.copy(before), np.full((1, after.values.shape[1]), np.nan)
        both.values = np.c_[
            before.values, np.r_[after.values, lacking][find(after.cells, before.cells)]
        ]
        return both


@dataclass(frozen=True, eq=False)
class _Events(ByRow):
    """The rows that end in the event."""

    before: pa.Table
    after: pa.Table
    daily_key: Hashes | None
    index_day: Floats | None


@dataclass(frozen=True, eq=False)
class _Totals(Sums):
    n_events: int
    n_changed: int
    n_unexposed: int  # left out, as the exposure table lacks their day
    n_undefined: int
    n_inestimable: int
    weight: float
    ratio: float  # the weighted sum of the hazard with the change over that without
    slope: Floats  # of that, in the coefficients


@dataclass(frozen=True, eq=False)
class _Work:
    reader: Scorer
    scorer: Scorer  # of the terms that may change
    change: dict[str, tuple[str, Expression | str]]  # by the table's column, with its new one
    aliases: Floats

    def events(self, batch: Batch) -> _Events:
        chunk = self.reader.read(batch.table, self.reader.parsing.roles)
        chunk = chunk.only(chunk.follow.event)
        before = after = batch.table.take(chunk.kept)
        parsed = self.scorer.terms.parsed(chunk.columns, len(chunk))
        for column, (new, x) in self.change.items():
            cells = pa.repeat(x, len(chunk)) if isinstance(x, str) else pa.array(parsed.floats(new))
            after = after.set_column(after.column_names.index(column), column, cells)
        return _Events(chunk.follow, before, after, chunk.daily_key, chunk.index_day)

    @quietly
    def sums(self, part: _Events, lookup: Lookup | None) -> _Totals:
        terms, stop, n = self.scorer.terms, part.follow.stop, len(part)
        try:
            sides = self.scorer.rows(part.before), self.scorer.rows(part.after)
        except InputChanged:  # a level that the model never saw
            return _Totals(n, 0, 0, n, 0, 0.0, 0.0, np.zeros(len(terms)))
        cuts, eta = terms.varying.cuts, sides[1].eta[:, 0] - sides[0].eta[:, 0]
        days = Days(np.ones(n, np.int32), np.searchsorted(cuts, stop), np.zeros((n, 0)), cuts, cuts)
        if lookup is not None:
            assert part.daily_key is not None
            assert part.index_day is not None
            days = lookup.days(part.daily_key, part.index_day, day_of(stop), day_of(stop))
        has = days.count > 0
        moves = np.zeros((has.sum(), len(terms)))
        moves[:, ~terms.varies] = (sides[1].terms - sides[0].terms)[has]
        for sign, rows, values in zip((-1, 1), sides, np.hsplit(days.values, 2), strict=True):
            spells = terms.varying.by_spell(replace(days, values=values), rows.multipliers)
            moves[:, terms.varies] += sign * spells.values
        eta = eta[has] + moves[:, terms.varies] @ self.scorer.betas[0, terms.varies]
        weight = part.follow.weights()[has]
        ratio = weight * np.exp(eta)
        counts = (
            has,
            moves.any(axis=1) | (eta != 0),
            ~has,
            np.isnan(eta),
            is_inestimable(moves, self.aliases),
        )
        sums: list[Any] = [*map(np.count_nonzero, counts), weight.sum(), ratio.sum(), ratio @ moves]
        return _Totals(*sums)
