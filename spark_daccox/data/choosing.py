"""Choose a model's terms: which columns, levels and codes get a coefficient."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from spark_daccox.data.profile import LONGEST_LABEL, MOST_CODES, Profile, Tally
from spark_daccox.data.roles import MOST_TERMS, Roles, check_term_count
from spark_daccox.errors import DataError, warn
from spark_daccox.io.cells.text import object_text
from spark_daccox.io.names import find_column
from spark_daccox.phrases import listed, plural
from spark_daccox.support.settings import suggestion
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Code, DailyNumber, Level, Number, Term
from spark_daccox.terms.vocabulary import Vocabulary, loosely, sorted_levels

_AMOUNT = re.compile(r"[$€£]\s?[\d.,]+|[\d.,]+\s?%|\d+([-/])\d+\1\d+")  # money, shares, dates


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


def with_codes(terms: Terms, column: str | None, codes: Sequence[str], place: int) -> Terms:
    """The whole model, with a term for each code after the first `place` terms."""
    if column and codes:
        each = (*terms.terms[:place], *(Code(column, c) for c in codes), *terms.terms[place:])
        known = {**terms.vocabularies, column: Vocabulary(tuple(codes), is_factor=False)}
        terms = replace(terms, terms=each, vocabularies=known)
    return _checked(terms)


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
    if twins := [level for level, key in zip(levels, keys, strict=True) if uses[key] > 1]:
        warn(f"Column {name!r} has levels that look alike, and are kept apart: {listed(twins)}.")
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
    check_term_count(len(names))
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
