"""Find a formula's columns in the tables and, once they are read, make its terms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from spark_daccox.data import choosing, knots
from spark_daccox.data.daily import Daily
from spark_daccox.data.exposures import Window
from spark_daccox.data.reading import Input, boolean_columns, declared_levels
from spark_daccox.data.roles import SINGLE, Roles, expand, find_roles, is_pattern
from spark_daccox.data.summaries import ProfileSummaries
from spark_daccox.engines.base import Table
from spark_daccox.errors import DataError, warn
from spark_daccox.io.names import describe_columns, find_column, fold
from spark_daccox.options import Options
from spark_daccox.support.settings import suggestion
from spark_daccox.terms import term as kinds
from spark_daccox.terms.calls import Variable
from spark_daccox.terms.expression import LOGICAL, Derived, inputs_of
from spark_daccox.terms.formula import Formula, check_size
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.splines import Basis
from spark_daccox.terms.syntax import Node, Scope
from spark_daccox.terms.term import Product, Term
from spark_daccox.terms.vocabulary import Vocabulary

Levels = dict[str, tuple[str, ...]]  # by the column of each factor, with its reference first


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
    roles = set(map(fold, inputs_of(given, Formula(options.formula, scope).derived)))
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
            "No term reads the exposure table. Name one of its columns, or drop --daily."
        )
    if not (formula.fitted or options.codes):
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
    for one in (*formula.used, *others):
        inputs = set(one.inputs)
        operators = {e.operator for e in one.derived.expression.walk()} if one.derived else set()
        if not inputs & daily:
            if "window" in operators:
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
    return replace(roles, derived=derived, may_be_dates=frozenset(quantities))


def formula_terms(
    bound: Bound,
    source: Input,
    daily: Daily | None,
    window: Window,
    n_subjects: int,
    shared: Mapping[str, Basis],
) -> Terms:
    """`shared` has, by a variable's name, any basis that is settled already."""
    formula, used, derived = bound.formula, bound.formula.used, bound.formula.derived
    levels: Levels = {}
    for one in sorted(formula.read, key=lambda one: bool(one.crosses)):
        if not bound.is_daily(one) and one.column in source.profile.levels:
            levels[one.column] = _levels(one, bound, source, n_subjects, levels)
        if one.crosses and one.derived:
            derived[one.column] = _with_known_levels(one.derived, one.crosses, levels)
    flags = boolean_columns(source.table) - set(bound.daily) - levels.keys()
    flags |= boolean_columns(daily.source.table) & set(bound.daily) if daily else set()
    booleans = {one for one in used if one.column in flags and not one.spline}

    # By variable, and whether a factor there leaves out its reference.
    coded: dict[tuple[Variable, bool], list[Term]] = {}
    for one in (one for one in used if not one.spline):
        every = _without_basis(one, bound, levels)
        coded[one, True] = choosing.but_the_reference(every)
        coded[one, False] = _both_values(one, bound) if one in booleans else every
    codings = list(_codings(formula, booleans))
    check_size(codings, lambda *how: len(coded[how]))
    bases = _bases(bound, source, daily, window, shared)
    for one in (one for one in used if one.spline):
        basis = bases[one.name]
        kind = "daily " * bound.is_daily(one) + ("scaled" if basis.family == "scale" else "spline")
        columns = [kinds.KINDS[kind](one.column, one.name, basis, i) for i in range(len(basis))]
        coded[one, True] = coded[one, False] = columns

    vocabularies = {
        one.column: Vocabulary(levels[one.column]) for one in formula.read if one.column in levels
    }
    summaries = ProfileSummaries(vocabularies, derived, source, daily)
    # As in R, the first variable changes fastest.
    products = (itertools.product(*(coded[how] for how in coding[::-1])) for coding in codings)
    terms = (_product(parts[::-1], summaries) for some in products for parts in some)
    return Terms(tuple(terms), vocabularies, derived)


def _levels(
    one: Variable, bound: Bound, source: Input, n_subjects: int, known: Levels
) -> tuple[str, ...]:
    if one.spline:
        raise one.node.error(
            f"{one.node.function}() needs numbers, and {one.column!r} holds categories.",
            "Give it as a term of its own.",
        )
    order, tally = one.levels, source.profile.levels[one.column]
    if one.crosses and one.derived:
        check_size([[(part, True) for part in one.crosses]], lambda p, _: len(known[p.column]))
        crossed = itertools.product(*(known[part.column] for part in one.crosses[::-1]))
        order = tuple(one.derived.expression.labels[0].join(each[::-1]) for each in crossed)
        if len(set(order)) < len(order):
            raise one.node.error("two combinations would have one name.", 'Add sep = " / ".')
    elif not order and not one.is_listed:
        column = one.derived.copies if one.derived else one.column
        order = declared_levels(source.table).get(column or "", ())
    asked = one.column in bound.roles.categorical or bool(order)
    levels = choosing.levels_of(one.column, tally, asked, n_subjects, order)
    return _with_reference(one, bound, levels)


def _with_known_levels(derived: Derived, factors: Sequence[Variable], levels: Levels) -> Derived:
    """So that interaction() finds them in a table that spells 1 as 1.0, or TRUE as true."""
    pairs = zip(derived.expression.operands, factors, strict=True)
    operands = tuple(replace(e, labels=e.labels or levels[one.column]) for e, one in pairs)
    return replace(derived, expression=replace(derived.expression, operands=operands))


def _with_reference(one: Variable, bound: Bound, levels: tuple[str, ...]) -> tuple[str, ...]:
    if one.reference is None:
        return choosing.reference_first(one.column, levels, bound.references.get(one.column))
    return choosing.reference_first(one.inputs[0], levels, one.reference, one.node.error)


def _without_basis(one: Variable, bound: Bound, levels: Levels) -> list[Term]:
    """A factor's terms include that of its reference level."""
    if one.cuts:
        edges = itertools.pairwise([-math.inf, *one.cuts, math.inf])
        return [kinds.Period.between(one.name, low, high) for low, high in edges]
    if bound.is_daily(one) and one.is_factor:
        known = _with_reference(one, bound, one.levels)
        return [kinds.DailyLevel(one.column, x, one.levels.index(x), known[0]) for x in known]
    if one.column in levels:
        return [kinds.Level(one.column, level) for level in levels[one.column]]
    return [(kinds.DailyNumber if bound.is_daily(one) else kinds.Number)(one.column)]


def _both_values(one: Variable, bound: Bound) -> list[Term]:
    """To R a boolean is a factor. Against its reference, it is the same as a number."""
    if bound.is_daily(one):
        return [kinds.DailyLevel(one.column, x, at, LOGICAL[0]) for at, x in enumerate(LOGICAL)]
    return [kinds.Logical(one.column, label) for label in LOGICAL]


def _codings(formula: Formula, booleans: set[Variable]) -> Iterator[list[tuple[Variable, bool]]]:
    """A boolean that is crossed only with strata or periods needs no term for FALSE."""
    for coding in formula.codings():
        is_lone = sum(not one.is_baseline for one, _ in coding) == 1
        yield [(one, is_so or (is_lone and one in booleans)) for one, is_so in coding]


def _bases(
    bound: Bound, source: Input, daily: Daily | None, window: Window, shared: Mapping[str, Basis]
) -> dict[str, Basis]:
    formula, bases = bound.formula, dict(shared)
    bases |= {v.name: v.spline.basis for v in formula.used if v.spline and v.spline.basis}
    wanted = [one for one in formula.used if one.spline and one.name not in bases]
    if of_rows := [one for one in wanted if not bound.is_daily(one)]:
        bases |= knots.of_rows(of_rows, source)
    if daily and (of_days := [one for one in wanted if bound.is_daily(one)]):
        in_order = (one for coding in formula.codings() for one, _ in coding)
        columns = list(dict.fromkeys(one.column for one in in_order if bound.is_daily(one)))
        bases |= knots.of_days(of_days, source, daily, columns, formula.derived, window)
    return bases


def _product(parts: tuple[Term, ...], summaries: ProfileSummaries) -> Term:
    product = Product(":".join(part.variable for part in parts), parts)
    if not product.period:
        return product if len(parts) > 1 else parts[0]
    means = (part.summary(summaries).mean for part in parts if part is not product.period)
    return replace(product, centre=float(math.prod(means)))
