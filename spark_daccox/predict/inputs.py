"""Read a table as a fitted model needs it: only its terms, and only levels that it knows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from spark_daccox.arrays import Bools
from spark_daccox.data import reading
from spark_daccox.data.chunk import Parsing
from spark_daccox.data.daily import Daily, open_daily
from spark_daccox.data.exposures import Lookup
from spark_daccox.data.findings import FILTERED, TextRules
from spark_daccox.data.profile import Profile, Tally
from spark_daccox.data.reading import Input
from spark_daccox.data.roles import Roles
from spark_daccox.data.where import condition
from spark_daccox.engines.base import Dataset, Engine, T
from spark_daccox.errors import DataError, warn
from spark_daccox.fit.result import Baseline, Result
from spark_daccox.io.names import find_column, fold
from spark_daccox.io.readers import read_options
from spark_daccox.options import RunOptions
from spark_daccox.phrases import Count, listed, plural
from spark_daccox.predict.scorer import ByRow, Scorer
from spark_daccox.support.settings import flag
from spark_daccox.terms.columns import Vocabulary
from spark_daccox.terms.expression import inputs_of
from spark_daccox.terms.frailty import GROUP
from spark_daccox.terms.model_terms import Terms


@dataclass(frozen=True, eq=False)
class Scored:
    """A table that has been checked against a model."""

    source: Input
    scorer: Scorer  # with a fit for each cause
    daily: Daily | None

    def with_exposures(
        self, items: Dataset[Any], use: Callable[[Any, Lookup | None], T], n_bytes: float
    ) -> Dataset[T]:
        """`use(part, lookup)` for the parts of each item, which is a `ByRow` with a `daily_key`."""

        def each(some: list[ByRow], lookup: Lookup | None) -> Iterator[T]:
            if lookup is not None:
                _refuse_repeats(lookup)
            return (use(part, lookup) for item in some for part in item.in_parts())

        if self.daily is None:
            return items.flat_map(lambda item: each([item], None))
        return self.daily.join(items, each, n_bytes)


def read_for(
    engine: Engine,
    result: Result,
    table: object,
    run: RunOptions,
    roles: list[str],
    optional: Collection[str] = (),
    keep: bool = False,
    with_terms: bool = True,
    needed: Bools | None = None,
    strict: bool = True,
    takes_cases: bool = False,
) -> Scored:
    """`roles` are those needed beside the covariates and the offset, if the model has them.

    Those of them in `optional` are read only if the table has them too. `needed` marks the terms
    to read, if not those that a prediction needs. Unless `strict`, an unseen level counts as the
    reference.
    """
    options, selected = result.options, result.predicts_from if needed is None else needed
    if options.is_crossover and not takes_cases:
        raise DataError(
            "A case-crossover compares a case's own days, so it gives no risk to predict, judge or "
            "standardize. For its odds ratios, use contrast."
        )
    selected = selected & with_terms
    terms = result.terms.only(selected)
    terms = terms if with_terms else replace(terms, vocabularies={})
    exposures = terms.daily_columns
    roles = [*roles, *["origin"] * bool({"time", "start"} & set(roles))]
    roles = [*roles, *["offset"] * with_terms, *(("daily_key", "index_date") if exposures else ())]
    named = {
        role: getattr(options, role)
        for role in roles
        if role not in ("strata", "censoring_by", "where") and getattr(options, role)
    }
    required = [name for role, name in named.items() if role not in optional]
    expect = inputs_of([*required, *terms.columns], terms.derived)
    opened = engine.open(table, read_options(run), expect)
    present, derived = set(map(fold, opened.columns)), {}

    def is_present(name: str) -> bool:
        return set(map(fold, inputs_of([name], terms.derived))) <= present

    def found(name: str, role: str) -> str:
        spelling = partial(find_column, columns=opened.columns, role=f"the model's {role}")
        if name not in terms.derived:
            return spelling(name)
        derived[name] = terms.derived[name].renamed(spelling)
        return name

    named = {role: name for role, name in named.items() if role not in optional or is_present(name)}
    terms = terms.renamed(partial(found, role="covariate"))
    codes = next((name for name in terms.vocabularies if name not in terms.factors), None)
    groups = (options.censoring_by or ()) if "censoring_by" in roles else ()
    single: dict[str, Any] = {role: found(name, flag(role)) for role, name in named.items()}
    if with_terms and (frailty := result.frailty) and frailty.of_places is not None:
        if is_present(frailty.column):
            single["frailty"] = found(frailty.column, "frailty")
            terms = replace(terms, groups=frailty.groups([c.frailty for c in result.causes]))
        else:
            warn(
                f"The table has no {frailty.column!r}, so every row counts as of an average group."
            )
    columns = Roles(
        **single,
        strata=tuple(found(name, "--strata") for name in options.strata if "strata" in roles),
        censoring_by=tuple(found(name, "--censoring-by") for name in groups if is_present(name)),
        codes=codes,
        covariates=tuple(name for name in terms.columns if name != codes),
        categorical=frozenset(terms.factors),
        derived=derived,
        are_cases=options.is_crossover,
        may_be_dates=frozenset(),  # the model knows which are
    )
    run = run if run.daily is not None else replace(run, daily=options.daily)
    table_and_roles = open_daily(engine, options, run, exposures) if exposures else None
    text_rules = TextRules.load(result.facts["verbatim"], opened.columns)
    parsing = Parsing(
        columns,
        options.event_value,
        numbers_only=True,
        text_rules=text_rules,
        competing=options.competing,
    )
    read = partial(reading.read, engine, opened, run=run, name="the input", keep=keep)
    source = _passing(read, parsing, options.where if "where" in roles else None, opened.columns)
    check_labels(terms, source.profile, strict)
    daily = Daily.read(engine, *table_and_roles, run, "drop") if table_and_roles else None
    betas = np.array([cause.coef[selected] for cause in result.causes])
    scorer = Scorer(source.parsing, terms, betas, result.window)
    return Scored(source, scorer, daily and daily.for_terms(terms, exposures))


def _passing(
    read: Callable[[Parsing], Input], parsing: Parsing, where: str | None, columns: list[str]
) -> Input:
    """A table of which no row can pass the model's filter is another population, and is whole."""
    if where and set(map(fold, condition(where).columns)) <= set(map(fold, columns)):
        source = read(
            replace(parsing, roles=replace(parsing.roles, where=condition(where, columns)))
        )
        if source.profile.n_rows:
            if count := source.profile.findings.dropped[FILTERED]:
                warn(
                    "Left out {rows}, as the model is of those where {where}.",
                    rows=Count(count, "row"),
                    where=where,
                )
            return source
        source.held.release()
    if where:
        warn("No row is known to pass the model's filter, {where}, so all are used.", where=where)
    return read(parsing)


def check_labels(terms: Terms, found: Profile, strict: bool = True) -> None:
    for column, known in terms.vocabularies.items():
        check = _check_levels if known.is_factor and strict else _count_unseen
        check(column, known, found.tally_of(column, known.is_factor))
    if terms.groups and (new := _unknown(terms.groups.known, found.levels[GROUP])):
        warn(
            "Column {column} has groups that the fit never saw, which count as average ones"
            + (" ({rows})." if not found.levels[GROUP].is_full else "."),
            column=repr(terms.groups.term.column),
            rows=Count(sum(new.values()), "row"),
        )


def require_baseline(result: Result, otherwise: str = "") -> Baseline:
    if result.baseline is None:
        raise DataError(
            "This model keeps no baseline hazard, as its strata are matched sets, too many, "
            f"or may be patients (if they are not, fit it with --id).{otherwise}"
        )
    return result.baseline


def check_times(baseline: Baseline, times: Iterable[float]) -> None:
    if not all(map(baseline.reaches, times)):
        raise DataError(f"--times must not pass {baseline.last_time:g}, the end of the follow-up.")


def check_baseline(baseline: Baseline, source: Input, otherwise: str = "") -> None:
    """Refuse a table with a stratum that has none."""
    known, found = set(baseline.curves.strata.tolist()), source.profile.strata
    unseen = ["..."] if found is None else [label for h, label in found.items() if h not in known]
    if unseen and (strata := source.parsing.roles.strata):
        raise DataError(
            f"Column {listed(strata)} has {plural(len(unseen), 'value')} that the model has no "
            f"baseline for (for example, {unseen[0]!r}). Remove those rows{otherwise}."
        )
    if baseline.is_coarse:
        warn(
            "The release that saved this model may have kept too few times for its larger strata, "
            "which makes their risks too low, above all at early times. Fit it again."
        )


def _refuse_repeats(lookup: Lookup) -> None:
    count, example = lookup.repeats()
    if example is not None:
        raise DataError(
            f"The exposure table repeats a key and date in at least {plural(count, 'row')} "
            f"(for example, on {np.datetime64(example[1], 'D')}). Keep one row for each."
        )


def _unknown(known: Vocabulary, tally: Tally) -> dict[str, int]:
    places = known.places(list(tally.counts))
    return {label: n for (label, n), at in zip(tally.counts.items(), places, strict=True) if at < 0}


def _check_levels(column: str, known: Vocabulary, tally: Tally) -> None:
    if (unseen := _unknown(known, tally)) or tally.is_full:
        raise DataError(
            f"Column {column!r} has a level that the model never saw in "
            f"{plural(sum(unseen.values()), 'row')} (for example, {next(iter(unseen), '')!r}). It "
            f"knows {listed(known.labels)}. Recode or remove those rows."
        )
    labels = sorted(tally.counts)
    places = known.places(labels)
    for place in np.flatnonzero(np.bincount(places) > 1):
        merged = [label for label, at in zip(labels, places, strict=True) if at == place]
        if len(set(map(str.lower, merged))) > 1:
            warn(
                f"Column {column!r} has {listed(merged)}, which were all taken for the level "
                f"{known.labels[place]!r}. If they are different codes, remove the others' rows."
            )


def _count_unseen(column: str, known: Vocabulary, tally: Tally) -> None:
    if unseen := _unknown(known, tally):
        warn(
            "Ignored {codes} in column {column} that the fit never saw or found too rare "
            "({kinds} different; the commonest is {example}).",
            codes=Count(sum(unseen.values()), "value" if known.is_factor else "code"),
            column=repr(column),
            kinds=Count(len(unseen)),
            example=repr(max(unseen, key=unseen.__getitem__)),
        )
