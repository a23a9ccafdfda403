"""Read and check a table, and settle the terms to fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import pandas as pd

from spark_daccox.data import choosing, identifiers, reading, time_scale
from spark_daccox.data.chunk import Parsing
from spark_daccox.data.competing import check_outcomes
from spark_daccox.data.daily import Daily, open_daily, open_table, with_exposures
from spark_daccox.data.formula_terms import Bound, bind, formula_terms
from spark_daccox.data.prepared import Prepared, ties_of
from spark_daccox.data.profile import MANY_KEYS
from spark_daccox.data.roles import Roles, expected_names, find_roles
from spark_daccox.data.subjects import check_subjects
from spark_daccox.data.summaries import ProfileSummaries
from spark_daccox.engines.base import Engine, Table
from spark_daccox.errors import warn
from spark_daccox.io.names import fold
from spark_daccox.io.readers import read_options
from spark_daccox.options import Options
from spark_daccox.terms.formula import names_in, with_formula
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.splines import Basis

Levels = Mapping[str, tuple[str, ...]]  # by column


def prepare(
    engine: Engine,
    table: object,
    options: Options,
    bases: Callable[[], Mapping[str, Basis]] = dict,
    check_outcomes: Callable[[reading.Input], None] = check_outcomes,
    within: Parsing | None = None,
) -> Prepared:
    """`bases` gives knots to use in place of the table's own, as `Terms.bases` gives them."""
    options = with_formula(options)
    opened = engine.open(table, read_options(options), expected_names(options))
    # Open both tables before reading either, so that a wrong name is refused at once.
    roles, exposures, bound = _columns(engine, opened, options)
    roles = _with_pandas_categories(roles, table)
    identifiers.check_id_is_no_term(roles)
    parsing = Parsing(roles, options.event_value, competing=options.competing, within=within)
    source = reading.read(engine, opened, parsing, options, "the input")
    reading.check_numeric_text(source)
    reading.account_for_drops(source, options.missing, "the input")
    reading.require_events(source)
    time_scale.check_origin(source)
    reading.check_weights(source, options.robust)
    check_outcomes(source)

    found = source.profile
    choosing.check_lengths(", ".join(roles.strata), list((found.strata or {}).values()))
    vocabulary = choosing.all_codes(roles.codes, found.tallies["codes"]) if roles.codes else []
    by_subject = bool(roles.id and roles.start)
    subjects = check_subjects(source, ties_of(options, found), vocabulary if by_subject else [])
    n_subjects = subjects.n_subjects
    codes: tuple[str, ...] = ()
    if roles.codes:
        counts: Mapping[str, int] = found.tallies["codes"].counts
        if by_subject:
            counts = dict(zip(vocabulary, subjects.codes.tolist(), strict=True))
        codes = choosing.common_codes(roles.codes, counts, n_subjects, options.min_prevalence)
    are_matched_sets = subjects.are_matched_sets(found.n_events)
    has_areas = len(found.daily_keys) >= MANY_KEYS and not are_matched_sets
    if has_areas and options.cluster is None and options.robust is None:
        # An area's subjects share its exposure, and whatever else is there.
        options, source = replace(options, cluster=options.daily_key), source.clustered_by_key()
    daily = Daily.read(engine, *exposures, options, options.missing) if exposures else None
    if daily:
        time_scale.check_days(source, daily.source.profile, are_matched_sets)
    if bound:
        window = Prepared(options, source, subjects, Terms((), {}), daily).window
        terms = formula_terms(bound, source, daily, window, n_subjects, bases())
    else:
        daily_columns = daily.names if daily else ()
        terms = choosing.column_terms(roles, found, options.reference, n_subjects, daily_columns)
    terms = choosing.with_codes(terms, roles.codes, codes, len(terms if bound else terms.static))
    levels = {name: terms.vocabularies[name].labels for name in terms.factors}
    named = bound.named if bound else []
    identifiers.check_factors(terms, roles, options, found.n_rows, named)
    declared = {k: v for k, v in reading.declared_levels(opened).items() if k not in named}
    _warn_of_order(options, declared, levels)
    terms = replace(terms, spreads=ProfileSummaries({}, terms.derived, source, daily).spreads())
    return Prepared(options, source, subjects, terms, daily and daily.for_terms(terms))


def _columns(
    engine: Engine, opened: Table, options: Options
) -> tuple[Roles, tuple[Table, Roles] | None, Bound | None]:
    """The input's roles, the exposure table with its own, and the formula."""
    listed = options.daily_covariates
    if options.formula is None:
        roles = find_roles(options, opened.columns)
        return roles, open_daily(engine, options, options, listed) if listed else None, None
    if not options.daily_key:
        bound = bind(options, opened, (), ())
        return bound.roles, None, bound
    table, keys = open_table(engine, options, options, [*listed, *names_in(options.formula)])
    exposures = [name for name in table.columns if name not in keys.columns()]
    listed = with_exposures(table, keys, listed).covariates if listed else ()
    bound = bind(options, opened, exposures, listed)
    return bound.roles, (table, replace(keys, covariates=bound.daily)), bound


def _warn_of_order(options: Options, declared: Levels, factors: Levels) -> None:
    chosen = set(map(fold, options.reference))
    for name, used in factors.items():
        order = tuple(level for level in declared.get(name, ()) if level in used)
        if order and order != used and fold(name) not in chosen:
            remedy = f" Give --reference '{name}={order[0]}' to compare with its first level."
            warn(
                f"Column {name!r} declares an order for its levels, which is not used: they are "
                f"sorted, and the reference is {used[0]!r}.{remedy if order[0] != used[0] else ''}"
            )


def _with_pandas_categories(roles: Roles, table: object) -> Roles:
    if not isinstance(table, pd.DataFrame):
        return roles
    typed = {
        str(name) for name, kind in table.dtypes.items() if isinstance(kind, pd.CategoricalDtype)
    }
    return replace(roles, categorical=roles.categorical | (typed & set(roles.covariates)))
