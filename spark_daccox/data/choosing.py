"""Choose a model's terms: which columns, levels, codes and products get a coefficient."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from spark_daccox.arrays import Floats
from spark_daccox.data import knots
from spark_daccox.data.daily import Daily
from spark_daccox.data.exposures import Window
from spark_daccox.data.profile import LONGEST_LABEL, MOST_CODES, Profile, Tally
from spark_daccox.data.reading import Input
from spark_daccox.data.roles import (
    Bound,
    Roles,
    boolean_columns,
    check_term_count,
    declared_levels,
)
from spark_daccox.errors import DataError, warn
from spark_daccox.io.cells.text import object_text
from spark_daccox.io.names import find_column
from spark_daccox.options import Options
from spark_daccox.phrases import listed, plural
from spark_daccox.support.settings import suggestion
from spark_daccox.terms import term as kinds
from spark_daccox.terms.calls import Variable
from spark_daccox.terms.columns import Vocabulary, loosely, sorted_levels
from spark_daccox.terms.expression import LOGICAL, ConstantDays, Derived
from spark_daccox.terms.formula import MOST_TERMS, Formula, check_size
from spark_daccox.terms.frailty import GROUP, MOST_GROUPS, FrailtyTerm, Groups
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.splines import Basis
from spark_daccox.terms.term import Code, DailyNumber, Level, Number, Product, Spread, Summary, Term

_AMOUNT = re.compile(r"[$€£]\s?[\d.,]+|[\d.,]+\s?%|\d+([-/])\d+\1\d+")  # money, shares, dates

_TRIALS = 256  # values at which a daily function is tried, to find its range

Levels = dict[str, tuple[str, ...]]  # by the column of each factor, with its reference first


def column_terms(
    roles: Roles,
    found: Profile,
    references: Mapping[str, object],
    n_subjects: int,
    daily: Sequence[str],
) -> Terms:
    """Without a formula: a term for each number, and for each level but the reference."""
    wanted = {find_column(k, roles.covariates, "--reference"): v for k, v in references.items()}
    terms: list[Term] = []
    vocabularies = {}
    for name in roles.covariates:
        if name not in found.levels:
            terms.append(Number(name))
            continue
        levels = levels_of(name, found.levels[name], name in roles.categorical, n_subjects)
        levels = reference_first(name, levels, wanted.get(name))
        vocabularies[name] = Vocabulary(levels)
        terms += but_the_reference([Level(name, level) for level in levels])
    return Terms((*terms, *map(DailyNumber, daily)), vocabularies)


def but_the_reference(levels: list[Term]) -> list[Term]:
    """A lone level stays as a term, so that it is reported as aliased rather than vanishing."""
    return levels[1:] or levels


def with_codes(
    terms: Terms, column: str | None, codes: Sequence[str], place: int, options: Options
) -> Terms:
    """The whole model, with a term for each code after the first `place` terms."""
    check_term_count(len(terms) + len(codes), len(codes), options.shrinks)
    if column and codes:
        each = (*terms.terms[:place], *(Code(column, c) for c in codes), *terms.terms[place:])
        known = {**terms.vocabularies, column: Vocabulary(tuple(codes), is_factor=False)}
        terms = replace(terms, terms=each, vocabularies=known)
    is_baseline = (options.offset or terms.groups) and not (terms.terms or column)
    return terms if is_baseline else _checked(terms)


def levels_of(
    name: str, tally: Tally, asked: bool, n_subjects: int, order: Sequence[str] = ()
) -> tuple[str, ...]:
    """A factor's levels: sorted, unless their order is declared."""
    rank = {level: place for place, level in enumerate(order)}
    levels = sorted(sorted_levels(list(tally.counts)), key=lambda level: rank.get(level, len(rank)))
    if tally.is_full or (not asked and len(levels) > max(n_subjects / 2, 5)):
        count = f"over {MOST_TERMS:,}" if tally.is_full else f"{len(levels):,}"
        more = (
            "" if tally.is_full else " If each value really is a level, list it in --categorical."
        )
        raise DataError(
            f"Column {name!r} has {count} different values among {plural(n_subjects, 'subject')} "
            f"(for example, {levels[0][:80]!r}), like an identifier. Leave it out with --exclude, "
            f"or make it --strata or --cluster.{more}"
        )
    check_lengths(name, levels)
    keys = loosely([level.casefold() for level in levels])
    uses = Counter(keys)
    if alike := [level for level, key in zip(levels, keys, strict=True) if uses[key] > 1]:
        warn(f"Column {name!r} has levels that look alike, and are kept apart: {listed(alike)}.")
    if not asked and all(_AMOUNT.fullmatch(level) for level in levels):
        warn(f"Column {name!r} has values such as {levels[0]!r}, which were taken as categories.")
    return tuple(levels)


def reference_first(
    name: str,
    levels: tuple[str, ...],
    wanted: object,
    refusal: Callable[[str], DataError] = lambda problem: DataError(f"--reference: {problem}"),
) -> tuple[str, ...]:
    if wanted is None:
        return levels
    text = (object_text(wanted) or "").strip()
    place = Vocabulary(levels).places([text])[0]
    if place < 0:
        raise refusal(
            f"column {name!r} has no level {text!r}.{suggestion(text, levels)} "
            f"Its levels are {listed(levels)}."
        )
    return (levels[place], *levels[:place], *levels[place + 1 :])


def all_codes(name: str, tally: Tally) -> list[str]:
    if tally.is_full:
        raise DataError(
            f"Column {name!r} has over {MOST_CODES:,} different codes (for example, "
            f"{next(iter(tally.counts))[:80]!r}). Check --codes, or group the codes first."
        )
    return sorted(tally.counts)


def common_codes(
    name: str, counts: Mapping[str, int], n_subjects: int, least: float
) -> tuple[str, ...]:
    """`counts` are of subjects."""
    common = tuple(code for code in sorted(counts) if counts[code] >= least * n_subjects - 1e-9)
    check_lengths(name, common)
    if not common:
        warn(f"No code in {name!r} is as common as --min-prevalence {least:g}.")
    if joined := [code for code in counts if "," in code or code[0] in "[{"]:
        raise DataError(
            f"Column {name!r} has {plural(len(joined), 'code')} with commas or brackets (for "
            f"example, {joined[0][:80]!r}). Separate codes with spaces, ; or |, or use a list."
        )
    return common


def _checked(terms: Terms) -> Terms:
    names = terms.names
    if not names:
        raise DataError("The model has no terms. Lower --min-prevalence, or give --covariates.")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise DataError(f"{count} terms would be named {name!r}. Rename one of the columns.")
    return terms


def check_lengths(name: str, labels: Sequence[str]) -> None:
    if long := [label for label in labels if len(label) > LONGEST_LABEL]:
        raise DataError(
            f"Column {name!r} has {len(long):,} values of over {LONGEST_LABEL:,} characters (one "
            f"has {len(long[0]):,}). Check the file's quotes, or shorten them."
        )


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
        coded[one, True] = but_the_reference(every)
        coded[one, False] = _both_values(one, bound) if one in booleans else every
    codings = list(_codings(formula, booleans))
    check_size(codings, lambda *how: len(coded[how]))
    bases = _bases(bound, source, daily, window, shared)
    for one in (one for one in used if one.spline):
        coded[one, True] = coded[one, False] = _of_basis(one, bases[one.name], bound.is_daily(one))

    vocabularies = {
        one.column: Vocabulary(levels[one.column]) for one in formula.read if one.column in levels
    }
    summaries = ProfileSummaries(vocabularies, derived, source, daily)
    # As in R, the first variable changes fastest.
    products = (itertools.product(*(coded[how] for how in coding[::-1])) for coding in codings)
    terms = (_product(parts[::-1], summaries) for some in products for parts in some)
    found = Terms(tuple(terms), vocabularies, derived)
    if formula.frailty:
        found = replace(found, groups=_groups(FrailtyTerm.of(formula.frailty.node), source, found))
    return _within_cases(found) if bound.roles.are_cases else found


def _groups(term: FrailtyTerm, source: Input, terms: Terms) -> Groups:
    tally = source.profile.levels[GROUP]
    for column in {one.column for one in terms if isinstance(one, Level)}:
        if term.column == (terms.derived[column].copies if column in terms.derived else column):
            raise DataError(f"Column {term.column!r} is both a factor and the frailty. Keep one.")
    if tally.is_full or len(tally.counts) < 2:
        count = f"over {MOST_GROUPS:,} values" if tally.is_full else "one value"
        raise DataError(
            f"Column {term.column!r} has {count} (for example, {next(iter(tally.counts))[:80]!r}), "
            f"and a frailty takes from 2 to {MOST_GROUPS:,} groups. Leave the frailty out"
            + f", and write cluster({term.column})" * tally.is_full
            + "."
        )
    check_lengths(term.column, labels := sorted_levels(list(tally.counts)))
    return Groups(term, Vocabulary(tuple(labels)))


def _within_cases(terms: Terms) -> Terms:
    """A case's own columns cancel between its days, unless they modify a daily one."""
    modifiers = {part.variable for term in terms.varying.terms for part in term.parts}
    if idle := [t.variable for t in terms.static if {p.variable for p in t.parts} - modifiers]:
        warn(
            f"Left out {listed(dict.fromkeys(idle))}: a case is its own control, so its own "
            f"columns need no adjustment. To let one modify an effect, write "
            f"{terms.varying.terms[0].variable} * {idle[0]}."
        )
    return terms.only(terms.varies)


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
    levels = levels_of(one.column, tally, asked, n_subjects, order)
    return _with_reference(one, bound, levels)


def _with_known_levels(derived: Derived, factors: Sequence[Variable], levels: Levels) -> Derived:
    """So that interaction() finds them in a table that spells 1 as 1.0, or TRUE as true."""
    pairs = zip(derived.expression.operands, factors, strict=True)
    operands = tuple(replace(e, labels=e.labels or levels[one.column]) for e, one in pairs)
    return replace(derived, expression=replace(derived.expression, operands=operands))


def _with_reference(one: Variable, bound: Bound, levels: tuple[str, ...]) -> tuple[str, ...]:
    if one.reference is None:
        return reference_first(one.column, levels, bound.references.get(one.column))
    return reference_first(one.inputs[0], levels, one.reference, one.node.error)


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


def _of_basis(one: Variable, basis: Basis, is_daily: bool) -> list[Term]:
    columns = [(one.column, one.name, basis, index) for index in range(len(basis))]
    if lags := one.lags:
        return [
            kinds.CrossColumn(*column, index, lags.first, weights, lags.reference)
            for column in columns
            for index, weights in enumerate(lags.weights)
        ]
    kind = "daily " * is_daily + ("scaled" if basis.family == "scale" else "spline")
    return [kinds.KINDS[kind](*column) for column in columns]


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
    if daily and (of_table := [one for one in wanted if one.lags]):
        bases |= knots.of_table(of_table, daily)
    if daily and (of_days := [one for one in wanted if bound.is_daily(one) and not one.lags]):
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


class ProfileSummaries:
    def __init__(
        self,
        vocabularies: Mapping[str, Vocabulary],
        derived: Mapping[str, Derived],
        source: Input,
        daily: Daily | None = None,
    ) -> None:
        self.derived, self.n = derived, max(source.profile.n_rows, 1)
        self.numbers = _numbers(source, source.parsing.roles.covariates)
        self.daily = _numbers(daily.source, daily.names) if daily else {}
        self.rows: Counter[tuple[str, str]] = Counter()
        for column, known in vocabularies.items():
            counts = source.profile.tally_of(column, known.is_factor).counts
            for place, count in zip(known.places(list(counts)), counts.values(), strict=True):
                if place >= 0:
                    self.rows[column, known.labels[place]] += count

    def of_numbers(self, column: str) -> Summary:
        return self.numbers[column]

    def of_label(self, column: str, label: str) -> Summary:
        return Summary(self.rows[column, label] / self.n, 1.0, True)

    def of_daily(self, column: str) -> Summary:
        """A function is taken at its columns' means, and tried over their ranges."""
        if column not in self.derived:
            return self.daily[column]
        expression = self.derived[column].expression
        trials: dict[str, Floats] = {}
        for name in expression.columns:
            known, shares = self.daily[name], np.random.default_rng(len(trials)).random(_TRIALS)
            trials[name] = np.r_[known.mean, known.low + known.span * shares]
        values = expression.values(ConstantDays(trials))
        values = values[np.abs(values) < 1e100]
        if not len(values):
            return Summary(0.0, 1.0, False)
        return Summary(values[0], float(np.ptp(values)) or 1.0, False, values.min())

    def spreads(self) -> dict[str, Spread]:
        """Of the tables' own columns that are numbers, and not constant."""
        return {
            name: Spread.of(
                float(s.low), float(s.mean), float(s.low + s.span), bool(s.is_indicator)
            )
            for name, s in (self.daily | self.numbers).items()
            if name not in self.derived and s.mean != s.low
        }


def _numbers(source: Input, names: tuple[str, ...]) -> dict[str, Summary]:
    found, summaries = source.profile, {}
    for i, name in enumerate(names):
        low, high = found.low[i], found.high[i]
        if high == low:  # so that it is centred to exactly zero
            summaries[name] = Summary(low, 1.0, False, low)
        elif name not in found.levels:
            mean = found.total[i] / max(found.n_rows, 1)
            summaries[name] = Summary(mean, high - low, found.is_binary[i], low)
    return summaries
