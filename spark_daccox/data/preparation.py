"""Read and check a table, and settle the terms to fit.

Levels and strata are saved with a model, and no saved model may name a patient. Ids look like any
other labels, so the rules on them go by a column's part, its name and its size.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import pandas as pd

from spark_daccox.data import choosing, reading
from spark_daccox.data.chunk import Parsing
from spark_daccox.data.daily import Daily, open_daily, open_table, with_exposures
from spark_daccox.data.histogram import MOST_BINNED
from spark_daccox.data.prepared import Prepared
from spark_daccox.data.profile import MANY_KEYS
from spark_daccox.data.reading import check_outcomes
from spark_daccox.data.roles import Bound, Roles, bind, declared_levels, expected_names, find_roles
from spark_daccox.data.subjects import check_subjects
from spark_daccox.data.where import with_filter
from spark_daccox.engines.base import Engine, Table
from spark_daccox.errors import DataError, warn
from spark_daccox.io.names import fold, match_columns
from spark_daccox.io.readers import read_options
from spark_daccox.options import Options
from spark_daccox.phrases import LEAST
from spark_daccox.terms.expression import inputs_of
from spark_daccox.terms.formula import names_in, with_formula
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.splines import Basis

PATIENT_ROWS = 200  # clusters with no more rows than this on average may be patients
# A swept-in column may be an id with more levels than the first, or than the second if its name or
# its digits suggest one.
MANY_LEVELS, SOME_LEVELS = 60, 10
_PERSON = re.compile(r"(patient|pat|subject|person|bene|beneficiary|member|mrn)[\W_]?(id|no|key)?")
_PLACE = re.compile(
    r"hosp|site|cent(er|re)|clinic|provider|facility|practice|ward|zip|county|state|region|area"
)
_ID = re.compile(r"(\b|_)id\b")
_BAND = re.compile(r"\W*\d{1,4}\s*([-–,/]|to)\s*\d{1,3}\W*[a-z]*")  # as 65-69, or 2009-03
_IF_PLACES = (
    "If they are places, name the column for them, as in hospital, site or zip, and give the "
    "patients' column in --id."
)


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
    roles = with_filter(_with_pandas_categories(roles, table), options.where, opened.columns)
    _check_id_is_no_term(roles)
    parsing = Parsing(roles, options.event_value, competing=options.competing, within=within)
    parsing = replace(parsing, binned=_binned(roles, options))
    source = reading.read(engine, opened, parsing, options, "the input")
    reading.check_filter(source)
    reading.check_numeric_text(source)
    reading.account_for_drops(source, options.missing, "the input")
    reading.require_events(source)
    reading.check_origin(source)
    reading.check_weights(source, options.robust)
    check_outcomes(source)

    found = source.profile
    choosing.check_lengths(", ".join(roles.strata), list((found.strata or {}).values()))
    vocabulary = choosing.all_codes(roles.codes, found.tallies["codes"]) if roles.codes else []
    by_subject = bool(roles.id and roles.start)
    subjects = check_subjects(source, vocabulary if by_subject else [])
    n_subjects = subjects.n_subjects
    codes: tuple[str, ...] = ()
    if roles.codes:
        counts: Mapping[str, int] = found.tallies["codes"].counts
        if by_subject:
            counts = dict(zip(vocabulary, subjects.codes.tolist(), strict=True))
        codes = choosing.common_codes(roles.codes, counts, n_subjects, options.min_prevalence)
    are_matched_sets = roles.are_cases or subjects.are_matched_sets(found.n_events)
    has_areas = len(found.daily_keys) >= MANY_KEYS and not are_matched_sets
    has_areas &= roles.frailty != roles.daily_key  # which allows for them
    if has_areas and options.cluster is None and options.robust is None:
        # An area's subjects share its exposure, and whatever else is there.
        options, source = replace(options, cluster=options.daily_key), source.clustered_by_key()
    daily = Daily.read(engine, *exposures, options, options.missing) if exposures else None
    if daily:
        reading.check_days(source, daily.source.profile, are_matched_sets)
    if bound:
        window = Prepared(options, source, subjects, Terms((), {}), daily).window
        terms = choosing.formula_terms(bound, source, daily, window, n_subjects, bases())
    else:
        daily_columns = daily.names if daily else ()
        terms = choosing.column_terms(roles, found, options.reference, n_subjects, daily_columns)
    place = len(terms if bound else terms.static)
    terms = choosing.with_codes(terms, roles.codes, codes, place, options)
    levels = {name: terms.vocabularies[name].labels for name in terms.factors}
    named = bound.named if bound else []
    _check_factors(terms, roles, options, found.n_rows, named)
    declared = {k: v for k, v in declared_levels(opened).items() if k not in named}
    _warn_of_order(options, declared, levels)
    terms = replace(
        terms, spreads=choosing.ProfileSummaries({}, terms.derived, source, daily).spreads()
    )
    return Prepared(options, source, subjects, terms, daily and daily.for_terms(terms))


def roles_of(engine: Engine, table: object, opened: Table, options: Options) -> Roles:
    """The columns that `prepare` will read of this table."""
    roles = _with_pandas_categories(_columns(engine, opened, with_formula(options))[0], table)
    return with_filter(roles, options.where, opened.columns)


def _binned(roles: Roles, options: Options) -> tuple[str, ...]:
    """The columns under study, and the others if they are few. Many would slow the fit."""
    studied = set(map(fold, [*names_in(options.formula), *options.exposure, *options.per]))
    own = [c for c in roles.covariates if c not in roles.derived and c not in roles.categorical]
    named = set(map(fold, options.covariates))
    tried: tuple[list[str], ...] = own, [name for name in own if fold(name) in named], []
    others = next(some for some in tried if len(some) <= MOST_BINNED)
    return tuple(name for name in own if fold(name) in studied or name in others)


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


def _warn_of_order(options: Options, declared: choosing.Levels, factors: choosing.Levels) -> None:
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


def _check_id_is_no_term(roles: Roles) -> None:
    for name in roles.covariates:
        if roles.id in inputs_of([name], roles.derived):
            raise DataError(
                f"Column {roles.id!r} is --id, so the term {name!r} would name patients in the "
                "model, and ids are never saved. Leave that out. For a baseline for each patient, "
                "make the column --strata."
            )


def _check_factors(
    terms: Terms, roles: Roles, options: Options, n_rows: int, in_formula: Collection[str]
) -> None:
    """`in_formula` are the columns that its text names."""
    named = [*options.covariates, *options.categorical, *options.reference, *in_formula]
    named += [c for pattern in options.categorical for c in match_columns(pattern, terms.factors)]
    for name in terms.factors:
        if name in terms.derived and terms.derived[name].levels:  # the formula's own words
            continue
        levels = terms.vocabularies[name].labels
        if fold(name) not in map(fold, named) and _may_be_ids(name, levels):
            raise DataError(
                f"A pattern or a dot took in column {name!r}, which has {len(levels):,} different "
                "values, like an identifier. Each would name a term in the model and its report. "
                "Leave it out with --exclude, or list it in --categorical if it is meant."
            )
        is_small = n_rows <= PATIENT_ROWS * len(levels)
        if is_small and roles.cluster in inputs_of([name], terms.derived) and _is_patient(roles):
            problem = (
                f"Column {roles.cluster!r} is the cluster, and its values average {PATIENT_ROWS} "
                f"rows or fewer, so they may be patients' ids. The levels of {name!r} name them "
                f"in the model. Leave that out. {_IF_PLACES}"
            )
            if name in in_formula:
                raise DataError(problem)
            warn(problem)  # listed in --covariates, it was asked for by name


def _may_be_ids(name: str, levels: Collection[str]) -> bool:
    are_numbered = all(re.search(r"\d", level) for level in levels)
    are_numbered &= not any(map(_BAND.fullmatch, levels))
    suggests = are_numbered or _ID.search(fold(name)) or _PERSON.fullmatch(fold(name))
    return len(levels) > (SOME_LEVELS if suggests else MANY_LEVELS)


def _is_patient(roles: Roles) -> bool:
    """Whether small clusters may be patients. They may beside an id too, which may be a claim's."""
    is_group = roles.id or roles.cluster == roles.daily_key
    return not (is_group and _PLACE.search(fold(roles.cluster or "")))


def groups_may_be_patients(roles: Roles, n_subjects: int, n_groups: int) -> bool:
    """Of a frailty. With intervals and no id, each row has been counted as a subject."""
    name = fold(roles.frailty or "")
    if roles.frailty == roles.id or name == "id" or _PERSON.fullmatch(name):
        return True
    most = PATIENT_ROWS if roles.start and not roles.id else LEAST
    return n_subjects < (2 if _PLACE.search(name) else most) * n_groups


def strata_may_be_patients(roles: Roles, n_rows: int, n_strata: int) -> bool:
    """If so, it warns that there is no baseline, unless they are the id itself."""
    columns = inputs_of(roles.strata, roles.derived)
    if roles.id in columns:
        return True
    if names := [name for name in columns if n_strata > 2 and _PERSON.fullmatch(fold(name))]:
        why, way_out = f"{names[0]!r} is a stratum", "If they are not, rename the column."
    elif roles.cluster in columns and n_rows <= PATIENT_ROWS * n_strata and _is_patient(roles):
        why, way_out = f"{roles.cluster!r} is both a stratum and the cluster", _IF_PLACES
    else:
        return False
    warn(
        f"The model keeps no baseline, and so gives no survival: {why}, and its values may be "
        f"patients' ids, which are never saved. {way_out}"
    )
    return True
