"""A formula's terms, once the data have given each factor its levels and each spline its knots."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from spark_daccox.data import choosing, knots
from spark_daccox.data.binding import Bound
from spark_daccox.data.daily import Daily
from spark_daccox.data.exposures import Window
from spark_daccox.data.reading import Input, boolean_columns, declared_levels
from spark_daccox.data.summaries import ProfileSummaries
from spark_daccox.terms.expression import LOGICAL
from spark_daccox.terms.formula.algebra import MOST_TERMS, too_many
from spark_daccox.terms.formula.model import is_baseline
from spark_daccox.terms.formula.variables import Variable
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.splines import Basis
from spark_daccox.terms.term import (
    DailyLevel,
    DailyNumber,
    DailySpline,
    Level,
    Logical,
    Number,
    Period,
    Product,
    Spline,
    Term,
)
from spark_daccox.terms.vocabulary import Vocabulary


@dataclass(frozen=True)
class _Coded:
    every: list[Term]  # a factor's has its reference level too
    contrasts: list[Term]
    is_boolean: bool = False


def formula_terms(
    bound: Bound,
    source: Input,
    daily: Daily | None,
    window: Window,
    n_subjects: int,
    shared: Mapping[str, Basis],
) -> Terms:
    """`shared` has, by a spline's name, any knots that are settled already."""
    formula, used = bound.formula, bound.formula.used
    _check_numbers(bound, source)
    levels = {
        one.column: _levels(one, bound, source, n_subjects)
        for one in used
        if not bound.is_daily(one) and one.column in source.profile.levels
    }
    coded = {one.name: _without_knots(one, bound, levels) for one in used if not one.spline}
    booleans = boolean_columns(source.table)
    daily_booleans = boolean_columns(daily.source.table) if daily else set()
    for one in (one for one in used if not (one.spline or one.derived or one.column in levels)):
        if one.column in (daily_booleans if bound.is_daily(one) else booleans):
            both = _both_values(one.column, bound.is_daily(one))
            coded[one.name] = _Coded(both, coded[one.name].contrasts, is_boolean=True)
    _check_size(bound, coded)
    bases = _bases(bound, source, daily, window, shared)
    for one in (one for one in used if one.spline):
        kind, basis = DailySpline if bound.is_daily(one) else Spline, bases[one.name]
        columns: list[Term] = [kind(one.column, one.name, basis, i) for i in range(len(basis))]
        coded[one.name] = _Coded(columns, columns)

    vocabularies = {column: Vocabulary(known) for column, known in levels.items()}
    summaries = ProfileSummaries(vocabularies, formula.derived, source, daily)
    terms: list[Term] = []
    for coding in _codings(bound, coded):
        each = [coded[v.name].contrasts if is_so else coded[v.name].every for v, is_so in coding]
        # As in R, the first variable changes fastest.
        for parts in itertools.product(*each[::-1]):
            terms.append(parts[0] if len(parts) == 1 else _product(parts[::-1], summaries))
    return Terms(tuple(terms), vocabularies, formula.derived)


def _check_numbers(bound: Bound, source: Input) -> None:
    for one in (one for one in bound.formula.used if one.spline):
        if one.column in source.profile.levels:
            raise one.node.error(
                f"a spline needs numbers, and {one.column!r} holds categories.",
                "Give it as a term of its own.",
            )


def _levels(one: Variable, bound: Bound, source: Input, n_subjects: int) -> tuple[str, ...]:
    order = one.derived.levels if one.derived else ()
    if not order and not one.is_listed:
        column = one.derived.copies if one.derived else one.column
        order = declared_levels(source.table).get(column or "", ())
    asked = one.column in bound.roles.categorical or bool(order)
    tally = source.profile.levels[one.column]
    levels = choosing.levels_of(one.column, tally, asked, n_subjects, order)
    return _with_reference(one, bound, levels)


def _with_reference(one: Variable, bound: Bound, levels: tuple[str, ...]) -> tuple[str, ...]:
    if one.reference is None:
        return choosing.reference_first(one.column, levels, bound.references.get(one.column))
    return choosing.reference_first(one.inputs[0], levels, one.reference, one.node.error)


def _without_knots(one: Variable, bound: Bound, levels: Mapping[str, tuple[str, ...]]) -> _Coded:
    every: list[Term]
    if one.cuts:
        edges = itertools.pairwise([-math.inf, *one.cuts, math.inf])
        every = [Period.between(one.name, low, high) for low, high in edges]
    elif bound.is_daily(one) and one.derived and one.is_factor:
        given = one.derived.levels
        known = _with_reference(one, bound, given)
        every = [DailyLevel(one.column, label, given.index(label), known[0]) for label in known]
    elif bound.is_daily(one):
        every = [DailyNumber(one.column)]
    elif one.column in levels:
        every = [Level(one.column, level) for level in levels[one.column]]
    else:
        every = [Number(one.column)]
    return _Coded(every, choosing.but_the_reference(every))


def _both_values(column: str, is_daily: bool) -> list[Term]:
    """To R a boolean is a factor. Against its reference, it is the same as a number."""
    if is_daily:
        return [DailyLevel(column, label, at, LOGICAL[0]) for at, label in enumerate(LOGICAL)]
    return [Logical(column, label) for label in LOGICAL]


def _codings(bound: Bound, coded: Mapping[str, _Coded]) -> Iterator[list[tuple[Variable, bool]]]:
    """A boolean that is crossed only with strata or periods needs no term for FALSE."""
    for coding in bound.formula.codings():
        first, *others = [one for one, _ in coding if not is_baseline(one)] or [coding[0][0]]
        is_lone = not (others or first.spline) and coded[first.name].is_boolean
        yield [(one, is_so or (is_lone and one is first)) for one, is_so in coding]


def _check_size(bound: Bound, coded: Mapping[str, _Coded]) -> None:
    def size(one: Variable, by_contrasts: bool) -> int:
        if one.spline:
            return one.spline.df
        return len(coded[one.name].contrasts if by_contrasts else coded[one.name].every)

    total = 0
    for coding in _codings(bound, coded):
        total += math.prod(itertools.starmap(size, coding))
        if total > MOST_TERMS:
            raise too_many(coding[-1][0].node)


def _bases(
    bound: Bound, source: Input, daily: Daily | None, window: Window, shared: Mapping[str, Basis]
) -> dict[str, Basis]:
    formula, bases = bound.formula, dict(shared)
    for one in formula.used:
        if one.spline and one.spline.basis:
            bases[one.name] = one.spline.basis
    wanted = [one for one in formula.used if one.spline and one.name not in bases]
    if of_rows := [one for one in wanted if not bound.is_daily(one)]:
        bases |= knots.of_rows(of_rows, source)
    if daily and (of_days := [one for one in wanted if bound.is_daily(one)]):
        in_order = (one for coding in formula.codings() for one, _ in coding)
        columns = list(dict.fromkeys(one.column for one in in_order if bound.is_daily(one)))
        bases |= knots.of_days(of_days, source, daily, columns, formula.derived, window)
    return bases


def _product(parts: tuple[Term, ...], summaries: ProfileSummaries) -> Product:
    product = Product(":".join(part.variable for part in parts), parts)
    if not product.period:
        return product
    means = (part.summary(summaries).mean for part in parts if part is not product.period)
    return replace(product, centre=float(math.prod(means)))
