"""Which of a table's columns plays which part, by the options and by a formula."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from spark_daccox.engines.base import Table
from spark_daccox.errors import DataError, warn
from spark_daccox.io.names import describe_columns, find_column, fold, match_columns
from spark_daccox.io.readers import Source
from spark_daccox.options import Options
from spark_daccox.phrases import listed
from spark_daccox.support.settings import flag, suggestion
from spark_daccox.terms.calls import Variable
from spark_daccox.terms.expression import Derived, Expression, inputs_of
from spark_daccox.terms.formula import MOST_CODE_TERMS, MOST_TERMS, Formula, names_in
from spark_daccox.terms.syntax import Node, Scope

SINGLE = (
    "time",
    "event",
    "start",
    "origin",
    "id",
    "weights",
    "offset",
    "cluster",
    "subset_column",
    "codes",
    "daily_key",
    "index_date",
)
_NEVER_COVARIATES = ("time", "event", "codes")
_OPERATOR = re.compile(r"[:+^~()]|(?<=[^*])\*(?=[^*])")


@dataclass(frozen=True)
class Roles:
    """Names as the table spells them."""

    time: str | None = None
    event: str | None = None
    start: str | None = None
    origin: str | None = None
    id: str | None = None
    weights: str | None = None
    offset: str | None = None
    cluster: str | None = None
    subset_column: str | None = None
    codes: str | None = None
    daily_key: str | None = None
    index_date: str | None = None
    frailty: str | None = None
    strata: tuple[str, ...] = ()
    censoring_by: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    categorical: frozenset[str] = frozenset()
    derived: Mapping[str, Derived] = field(default_factory=dict, hash=False)  # a formula's columns
    may_be_dates: frozenset[str] = frozenset()  # in a formula, where they count as days
    where: Expression | None = None  # true of the rows to read
    are_cases: bool = False  # of a case-crossover: each row is an event on its index date

    def names(self) -> list[str]:
        """Of the columns that have a part, derived ones too."""
        names = [*(getattr(self, role) for role in SINGLE), *self.strata, *self.covariates]
        names.append(self.frailty)
        return [name for name in dict.fromkeys([*names, *self.censoring_by]) if name is not None]

    def columns(self) -> list[str]:
        """The table's own, which must be read."""
        return inputs_of([*self.names(), *(self.where.columns if self.where else ())], self.derived)

    def numeric(self) -> list[str]:
        """The covariates that are read as numbers and as nothing else."""
        others = {*(getattr(self, role) for role in SINGLE), *self.strata, *self.categorical}
        others.update([self.frailty], self.censoring_by, self.where.columns if self.where else ())
        others.update(name for one in self.derived.values() for name in one.text_inputs)
        return [name for name in self.covariates if name not in others and name not in self.derived]


def find_roles(options: Options, columns: Sequence[str]) -> Roles:
    flags = {role: flag(role) for role in SINGLE if getattr(options, role) is not None}
    if options.is_crossover:
        flags = {k: v for k, v in flags.items() if getattr(options, k)} | {"index_date": "--date"}
    single: dict[str, Any] = {
        role: find_column(getattr(options, role), columns, name) for role, name in flags.items()
    }
    for role in ("event", "start", "origin"):
        if role in single and single[role] == single["time"]:
            raise DataError(f"--time and {flag(role)} are both {single['time']!r}. Correct one.")
    strata = tuple(dict.fromkeys(find_column(name, columns, "--strata") for name in options.strata))
    groups = tuple(find_column(n, columns, "--censoring-by") for n in options.censoring_by or ())
    several: dict[str, Any] = {"strata": strata, "censoring_by": groups}
    outcome = {single[role] for role in ("time", "event") if role in single}
    for role in ("subset_column", "weights", "offset", *several):
        for name in outcome & {*several.get(role, [single.get(role)])}:
            raise DataError(f"Column {name!r} is the outcome, so it cannot be {flag(role)} too.")
    taken = {*single.values(), *strata}
    excluded = set(expand(options.exclude, columns, "--exclude"))
    chosen = expand(options.covariates, columns, "--covariates", taken)
    covariates = tuple(name for name in chosen if name not in excluded)
    for role in _NEVER_COVARIATES:
        if single.get(role) in covariates:
            raise DataError(
                f"Column {single[role]!r} is {flag(role)}, so it cannot be a covariate too. "
                "Take it out of --covariates."
            )
    if options.covariates and not (covariates or options.codes or options.daily_covariates):
        raise DataError(
            f"No column is left of --covariates {','.join(options.covariates)}. "
            "Check the patterns, and --exclude."
        )
    check_term_count(len(covariates))

    factors = [*options.categorical, *options.reference]
    for name in factors:
        if not is_pattern(name) and find_column(name, columns, "--categorical") not in chosen:
            raise DataError(f"{name!r} is not a covariate. Add it to --covariates.")
    categorical = frozenset(expand(factors, columns, "--categorical")) & set(covariates)
    several |= {"covariates": covariates, "categorical": categorical}
    return Roles(**single, **several, are_cases=options.is_crossover)


def is_pattern(name: str) -> bool:
    return any(mark in name for mark in "*?[")


def _is_formula(name: str, columns: Sequence[str]) -> bool:
    """Such as age*sex or log(age): operators around some column's name, and itself no column."""
    if not _OPERATOR.search(name):
        return False
    parts, known = set(map(fold, _OPERATOR.split(name))), set(map(fold, columns))
    return bool(parts & known) and fold(name) not in known and not match_columns(name, columns)


def expand(
    names: Sequence[str], columns: Sequence[str], role: str, taken: set[str] | None = None
) -> list[str]:
    """The columns that these names and patterns stand for, once each. Patterns skip `taken`."""
    found, exact = [], set(columns)
    for name in names:
        if name in exact:
            found.append(name)
        elif role.endswith("covariates") and _is_formula(name, columns):
            raise DataError(
                f"{name!r} in {role} looks like a model formula, but that option takes only "
                "columns and patterns such as 'dx_*'. Give it in --formula."
            )
        elif not is_pattern(name) or fold(name) in map(fold, columns):
            found.append(find_column(name, columns, role))
        elif matches := [c for c in match_columns(name, columns) if c not in (taken or ())]:
            found += matches
            if role.endswith("covariates") and set(fold(name).split("*")) <= set(
                map(fold, columns)
            ):
                warn(
                    f"{name!r} in {role} is a pattern, not a formula: it stands for "
                    f"{listed(matches)}, and adds no interaction or main effect."
                )
        elif role != "--exclude":  # one config may serve tables with and without a column
            warn(f"The pattern {name!r} in {role} matches nothing.")
    return list(dict.fromkeys(found))


def expected_names(options: Options) -> list[str]:
    listed = [name for name in options.covariates if not is_pattern(name)]
    outcome = [options.index_date or ""] if options.is_crossover else [options.time, options.event]
    return [*outcome, *listed, *names_in(options.formula)]


def check_term_count(count: int, n_codes: int = 0, shrinks: bool = False) -> None:
    """`n_codes` are among the terms. A penalty that `shrinks` takes many more of those."""
    if shrinks and n_codes > MOST_CODE_TERMS:
        raise DataError(
            f"The model has {n_codes:,} codes, and the limit is {MOST_CODE_TERMS:,}. Raise "
            "--min-prevalence, or group the codes first."
        )
    if (count := count - n_codes * shrinks) > MOST_TERMS:
        wide = f" With --penalty ridge or --penalty lasso, up to {MOST_CODE_TERMS:,} --codes fit."
        raise DataError(
            f"The model has at least {count:,} terms, and the limit is {MOST_TERMS:,}. Raise "
            "--min-prevalence, leave columns out with --exclude, or move a column with many "
            f"levels to --strata.{wide * (not shrinks)}"
        )


def declared_levels(table: Table) -> Mapping[str, tuple[str, ...]]:
    return table.handle.categories if isinstance(table.handle, Source) else {}


def boolean_columns(table: Table) -> set[str]:
    """By the table's types, since a batch from Spark may hold them as bytes."""
    if isinstance(table.handle, Source):
        return {field.name for field in table.handle.schema if pa.types.is_boolean(field.type)}
    return {name for name, kind in table.handle.dtypes if kind == "boolean"}


def has_types(table: Table) -> bool:
    """A text file has none: all its columns come as text."""
    if isinstance(table.handle, Source):
        return not all(map(pa.types.is_string, table.handle.schema.types))
    return len(table.text) < len(table.columns)


@dataclass(frozen=True, eq=False)
class Bound:
    """A formula whose names are those of the tables."""

    formula: Formula  # with `covariates` and `daily_covariates` as further terms
    roles: Roles
    daily: tuple[str, ...]  # the exposure table's columns that are read
    references: dict[str, object]  # by the column of each factor

    def is_daily(self, variable: Variable) -> bool:
        return bool(set(variable.inputs) & set(self.daily))

    @property
    def named(self) -> list[str]:
        """The columns that no dot or pattern swept in."""
        return [one.column for one in self.formula.read if one.node.kind != "dot"]


def bind(
    options: Options, table: Table, exposures: Sequence[str], listed_daily: Sequence[str]
) -> Bound:
    """A name that the table lacks is looked up in `exposures`, the exposure table's columns."""
    assert options.formula is not None
    columns, daily = table.columns, set(listed_daily)
    own, others = set(map(fold, columns)), set(map(fold, exposures))

    def spelling(name: Node) -> str:
        if fold(name.text) in own:
            return find_column(name.text, columns, "--formula")
        if fold(name.text) in others:
            daily.add(found := find_column(name.text, exposures, "--formula"))
            return found
        known = [*columns, *exposures]
        problem = f"there is no column {name.text!r}.{suggestion(name.text, known)}"
        raise name.error(problem, describe_columns(known))

    scope = Scope(spelling, declared_levels(table))
    given = filter(None, [*(getattr(options, role) for role in SINGLE), *options.strata])
    named = Formula(options.formula, scope)
    roles = set(map(fold, inputs_of(given, named.derived)))
    roles |= {fold(named.frailty.column)} if named.frailty else set()
    excluded = set(expand(options.exclude, columns, "--exclude"))
    free = [name for name in columns if fold(name) not in roles and name not in excluded]
    formula = Formula(options.formula, scope, free)
    taken = (set(columns) - set(free)) | {name for one in formula.used for name in one.inputs}
    listed = expand(options.covariates, columns, "--covariates", taken)
    formula.add_columns([*(name for name in listed if name not in excluded), *listed_daily])
    for remark in formula.remarks:
        warn(remark)

    _check_daily(formula, daily)
    _check_outcome_is_no_term(formula, options)
    daily_inputs = daily.intersection(name for one in formula.used for name in one.inputs)
    read = tuple(name for name in exposures if name in daily_inputs)
    if options.daily_key and not read:
        raise DataError(
            "No term reads the exposure table. Name one of its columns"
            + (" that the cases lack." if options.is_crossover else ", or drop --daily.")
        )
    if not (formula.fitted or options.codes or options.offset or formula.frailty):
        raise DataError("The formula has no terms. Add some, or give --covariates or --codes.")
    if options.fine_gray and (periods := [one for one in formula.used if one.cuts]):
        raise periods[0].node.error(
            "--fine-gray cannot take an effect that changes with time.",
            "Leave out --fine-gray for the cause-specific model.",
        )
    references = _references(options, formula.read)
    return Bound(formula, _roles(options, formula, columns, references, read), read, references)


def _check_daily(formula: Formula, daily: set[str]) -> None:
    others = [one for some in formula.roles.values() for one in some]
    others += filter(None, [formula.frailty])
    for one in (*formula.used, *others):
        inputs = set(one.inputs)
        operators = {e.operator for e in one.derived.expression.walk()} if one.derived else set()
        if not inputs & daily:
            if "window" in operators or one.lags:
                raise one.node.error(
                    f"{one.inputs[0]!r} is a column of the input, which has no earlier days.",
                    "Lags are of a column that only the --daily table has.",
                )
        elif one in others:
            raise one.node.error("a daily column can only be part of a term.")
        elif fixed := sorted(inputs - daily):
            raise one.node.error(
                f"one function cannot take both a daily column and {fixed[0]!r}, which is not.",
                "For their product, write a:b.",
            )
        elif operators & {"is.na", "fmin", "fmax"}:
            raise one.node.error(
                "a day with a missing exposure is left out, so no term can test for one.",
                "Fill those days in the --daily table, and mark them in another column.",
            )
        elif one.is_factor and not one.levels:
            raise one.node.error(
                "the levels of a daily column must be listed.",
                "Use cut(), or write factor(x, levels = 1:7). Cross two with a:b.",
            )


def _check_outcome_is_no_term(formula: Formula, options: Options) -> None:
    outcome = {fold(options.time), *map(fold, inputs_of([options.event], formula.derived))}
    if len(times := inputs_of([options.time], formula.derived)) == 1:
        outcome.add(fold(times[0]))
    for one in filter(None, [*formula.used, formula.frailty]):
        if clash := [name for name in one.inputs if fold(name) in outcome]:
            raise one.node.error(
                f"{clash[0]!r} is the outcome, so no term can read it.",
                "For an effect that changes with time, use x:period(7, 30).",
            )


def _references(options: Options, used: Sequence[Variable]) -> dict[str, object]:
    """A column's reference level also serves for factor() or cut() of it."""
    found = {}
    for name, level in options.reference.items():
        meant = [one for one in used if not one.spline and fold(one.column) == fold(name)] or [
            one for one in used if one.is_factor and [*map(fold, one.inputs)] == [fold(name)]
        ]
        if not meant:
            known = (one.column for one in used)
            raise DataError(
                f"--reference: {name!r} is not a factor of the formula.{suggestion(name, known)}"
            )
        for one in meant:
            if one.reference is not None:
                raise one.node.error("--reference names a level for this too.", "Keep one of them.")
            found[one.column] = level
    return found


def _roles(
    options: Options,
    formula: Formula,
    columns: Sequence[str],
    references: Mapping[str, object],
    daily: tuple[str, ...],
) -> Roles:
    """A number that a function cannot do without is a covariate too, so that its range is known."""
    static = [one for one in formula.read if one.column and not set(one.inputs) & set(daily)]
    derived = {k: d for k, d in formula.derived.items() if not set(d.expression.columns) & {*daily}}
    made = [one.derived for one in static if one.derived]
    inner = [name for d in made for name in d.numeric_inputs if name in d.expression.required]
    covariates = tuple(dict.fromkeys([*(one.column for one in static), *inner]))
    only_copied = set(map(fold, inputs_of(covariates, derived))) - set(map(fold, covariates))
    factors = [
        name for name in options.categorical if is_pattern(name) or fold(name) not in only_copied
    ]
    factors += [one.column for one in static if one.is_factor or one.column in references]
    listed = replace(
        options,
        covariates=covariates,
        exclude=(),
        categorical=tuple(factors),
        reference={},
        daily_covariates=daily,
    )
    roles = find_roles(listed, list(dict.fromkeys([*columns, *derived])))
    quantities = {v.column for v in static if not (v.is_listed or v.column in v.node.scope.levels)}
    quantities.update(name for one in derived.values() for name in one.numeric_inputs)
    frailty = formula.frailty.column if formula.frailty else None
    return replace(roles, derived=derived, may_be_dates=frozenset(quantities), frailty=frailty)
