"""Find a formula's columns in the input and in the exposure table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from spark_daccox.data.roles import SINGLE, Roles, expand, find_roles, is_pattern
from spark_daccox.errors import DataError, warn
from spark_daccox.io.names import describe_columns, find_column, fold
from spark_daccox.options import Options
from spark_daccox.support.settings import suggestion
from spark_daccox.terms.expression import inputs_of
from spark_daccox.terms.formula.model import Formula
from spark_daccox.terms.formula.syntax import Node
from spark_daccox.terms.formula.variables import Variable


@dataclass(frozen=True, eq=False)
class Bound:
    formula: Formula  # with `covariates` and `daily_covariates` as further terms
    roles: Roles
    daily: tuple[str, ...]  # the exposure table's columns that are read
    references: dict[str, object]  # by the column of each factor

    def is_daily(self, variable: Variable) -> bool:
        return bool(set(variable.inputs) & set(self.daily))

    @property
    def named(self) -> list[str]:
        """The columns that no dot or pattern swept in."""
        return [one.column for one in self.formula.used if one.node.kind != "dot"]


def bind(
    options: Options, columns: Sequence[str], exposures: Sequence[str], listed_daily: Sequence[str]
) -> Bound:
    """`exposures` are the exposure table's columns, but for its key and its date."""
    assert options.formula is not None
    names = _Names(columns, exposures)
    first = Formula.of(options.formula, names.spelling)
    given = [*(getattr(options, role) for role in SINGLE), *options.strata]
    roles = set(map(fold, inputs_of(filter(None, given), first.derived)))
    excluded = set(expand(options.exclude, columns, "--exclude"))
    free = [name for name in columns if fold(name) not in roles and name not in excluded]
    formula = Formula.of(options.formula, names.spelling, free)
    taken = (set(columns) - set(free)) | {name for one in formula.used for name in one.inputs}
    listed = expand(options.covariates, columns, "--covariates", taken)
    formula.add_columns([*(name for name in listed if name not in excluded), *listed_daily])
    for remark in formula.remarks:
        warn(remark)

    daily = names.daily | set(listed_daily)
    _check_daily(formula, daily)
    _check_outcome_is_no_term(formula, options)
    read = tuple(name for name in exposures if any(name in one.inputs for one in formula.used))
    read = tuple(name for name in read if name in daily)
    if options.daily_key and not read:
        raise DataError(
            "No term reads the exposure table. Name one of its columns, or drop --daily."
        )
    if not (formula.fitted or options.codes):
        raise DataError("The formula has no terms. Add some, or give --covariates or --codes.")
    if options.fine_gray and (periods := [one for one in formula.used if one.cuts]):
        raise periods[0].node.error(
            "--fine-gray cannot take an effect that changes with time.",
            "Leave out --fine-gray for the cause-specific model.",
        )
    static = [one for one in formula.used if one.column and not daily & set(one.inputs)]
    references = _references(options, formula.used)
    roles_found = _roles(options, formula, static, columns, references, read)
    return Bound(formula, roles_found, read, references)


class _Names:
    """A name that the input lacks is looked up in the exposure table."""

    def __init__(self, columns: Sequence[str], exposures: Sequence[str]) -> None:
        self.columns, self.exposures = columns, exposures
        self.daily: set[str] = set()
        self._folded = [set(map(fold, names)) for names in (columns, exposures)]

    def spelling(self, name: Node) -> str:
        if fold(name.text) in self._folded[0]:
            return find_column(name.text, self.columns, "--formula")
        if fold(name.text) in self._folded[1]:
            self.daily.add(found := find_column(name.text, self.exposures, "--formula"))
            return found
        known = [*self.columns, *self.exposures]
        raise name.error(
            f"there is no column {name.text!r}.{suggestion(name.text, known)}",
            describe_columns(known),
        )


def _check_daily(formula: Formula, daily: set[str]) -> None:
    others = [one for some in formula.roles.values() for one in some]
    for one in (*formula.used, *others):
        inputs, derived = set(one.inputs), one.derived
        if not inputs & daily:
            if derived and derived.expression.has_window:
                raise one.node.error(
                    f"{one.inputs[0]!r} is a column of the input, which has no earlier days.",
                    "lag() and moving() take a column that only the --daily table has.",
                )
        elif one in others:
            raise one.node.error("a daily column can only be part of a term.")
        elif fixed := sorted(inputs - daily):
            raise one.node.error(
                f"one function cannot take both a daily column and {fixed[0]!r}, which is not.",
                "For their product, write a:b.",
            )
        elif derived and derived.is_factor and not derived.levels:
            raise one.node.error(
                "the levels of a daily column must be listed.",
                "Use cut(), or write factor(x, levels = 1:7).",
            )


def _check_outcome_is_no_term(formula: Formula, options: Options) -> None:
    outcome = {fold(options.time), *map(fold, inputs_of([options.event], formula.derived))}
    if len(times := inputs_of([options.time], formula.derived)) == 1:
        outcome.add(fold(times[0]))
    for one in formula.used:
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
    static: Sequence[Variable],
    columns: Sequence[str],
    references: dict[str, object],
    daily: tuple[str, ...],
) -> Roles:
    """A number inside a function is read as a covariate too, so that its range is known."""
    inner = [name for one in static if one.derived for name in one.derived.numeric_inputs]
    covariates = tuple(dict.fromkeys([*(one.column for one in static), *inner]))
    every = [*static, *(one for some in formula.roles.values() for one in some)]
    derived = {one.column: one.derived for one in every if one.derived}
    inputs = set(map(fold, inputs_of(covariates, derived)))
    only_copied = inputs - set(map(fold, covariates))
    factors = [
        *(
            name
            for name in options.categorical
            if is_pattern(name) or fold(name) not in only_copied
        ),
        *(one.column for one in static if one.is_factor or one.column in references),
    ]
    listed = replace(
        options,
        covariates=covariates,
        exclude=(),
        categorical=tuple(factors),
        reference={},
        daily_covariates=daily,
    )
    return replace(find_roles(listed, list(dict.fromkeys([*columns, *derived]))), derived=derived)
