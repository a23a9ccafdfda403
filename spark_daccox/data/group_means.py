"""Counts and means of covariates by group, with and without weights, for a table of balance.

A fit drops a row that lacks any covariate. Here a row counts for each one that it has.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Bools, Floats, Hashes, find
from spark_daccox.data import choosing, reading
from spark_daccox.data.chunk import Parsing, parse
from spark_daccox.data.preparation import _check_factors, roles_of
from spark_daccox.data.profile import Tally
from spark_daccox.data.reading import Input
from spark_daccox.data.roles import declared_levels
from spark_daccox.data.subjects import check_subjects
from spark_daccox.engines.base import Batch, Engine, Table
from spark_daccox.errors import DataError, InputChanged
from spark_daccox.options import Options
from spark_daccox.terms.columns import Ones, TextColumn, Vocabulary
from spark_daccox.terms.formula import MOST_TERMS
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Code, Level, Number, Term

MOST_GROUPS = 20
_EVERYONE = Number("")
_Row = tuple[Floats, Floats, Floats, bool, Floats]  # a term's part of `GroupMeans`


class Missing(Number):
    """1 for the rows that lack a column's value."""

    @property
    def name(self) -> str:
        return f"is.na({self.column})"


@dataclass(frozen=True, eq=False)
class GroupMeans:
    """The last two axes of each sum are the weights' powers, 0 and 1, and the groups."""

    groups: tuple[str, ...]
    terms: Terms
    everyone: Floats  # with the power 2 as well
    known: Floats  # by term: the rows that have a value of its column
    total: Floats  # of the values less their `ends[0]`, and so a count if `is_share`
    squares: Floats
    is_share: Bools
    ends: Floats  # (2, terms): a low value and a high one


class _Sums(dict[Term, Floats]):
    def __add__(self, other: _Sums) -> _Sums:
        return _Sums(other | {term: own + other.get(term, 0) for term, own in self.items()})


def group_means(engine: Engine, table: object, opened: Table, options: Options) -> GroupMeans:
    """The groups are the values of the one column of strata."""
    roles = roles_of(engine, table, opened, options)
    (by,), declared = roles.strata, declared_levels(opened)
    if by in roles.covariates:
        raise DataError(f"Column {by!r} is --by. Take it out of --covariates.")
    read = partial(reading.read, engine, opened, run=options, name="the input", keep=False)
    subjects = read(Parsing(replace(roles, covariates=(), categorical=frozenset())))
    labels, n_rows, codes = _checked(subjects, options), subjects.profile.n_rows, set()
    if roles.codes:
        tally = subjects.profile.tallies["codes"]
        choosing.all_codes(roles.codes, tally)
        codes = {*choosing.common_codes(roles.codes, tally.counts, n_rows, options.min_prevalence)}

    def levels(name: str, counts: Counter[str], asked: bool) -> tuple[str, ...]:
        tally = Tally(counts, MOST_TERMS, len(counts) > MOST_TERMS)
        return choosing.levels_of(name, tally, asked, n_rows, declared.get(name, ()))

    groups = levels(by, Counter(labels.values()), True)
    source = read(Parsing(replace(roles, id=None, codes=None)))
    found, parsing = source.profile, source.parsing
    # With no time to tell by, the table is typed as a case-crossover's is.
    empty = {name for name, seen in found.findings.evidence.items() if not seen.n}
    typed = _of(parsing, covariates=sorted({*roles.covariates} - empty), are_cases=True)
    reading.check_numeric_text(replace(source, parsing=typed))
    for name, tally in found.levels.items():
        if tally.is_full:  # refused before its every value is counted
            choosing.levels_of(name, tally, True, n_rows)
    if options.missing == "error":
        reading.account_for_drops(source, options.missing, "the input")
    extremes = np.nan_to_num(np.c_[found.low, found.high], posinf=0, neginf=0)
    ends = dict(zip(roles.covariates, extremes, strict=True))
    whole = tuple(name for name in roles.covariates if name not in found.findings.dropped)
    parts = [_of(parsing, covariates=whole, codes=roles.codes)]
    parts += [_of(parsing, covariates=(name,)) for name in roles.covariates if name not in whole]
    keys = np.array(sorted(labels), np.uint64)
    members = np.array([[labels[key] == group for group in groups] for key in keys.tolist()])
    add = partial(_sums, parts, keys, members * 1.0, ends, codes)
    columns, numeric = _of(parsing, codes=roles.codes).to_scan()
    sums: _Sums = engine.scan(opened, columns, numeric).total(add, "adding by group")

    rows: dict[Term, _Row] = {}
    everyone, known_labels = sums[_EVERYONE], {}
    for name in roles.covariates:
        if name in parsing.roles.categorical:
            counts = Counter(t.label for t in sums if isinstance(t, Level) and t.column == name)
            own = levels(name, counts, name in roles.categorical) if counts else ()
            known = sum((sums[Level(name, level)] for level in own), 0 * everyone[:2])
            rows |= {Level(name, x): _share(known, sums[Level(name, x)]) for x in own}
            known_labels[name] = Vocabulary(own)
        else:
            known, others, total, squares = sums[Number(name)]
            as_number = known, total, squares, False, ends[name]
            is_flag = known.any() and not others.any()
            rows[Number(name)] = (
                _share(known, total + ends[name][0] * known) if is_flag else as_number
            )
        if (known[0] < everyone[0]).any():
            rows[Missing(name)] = _share(everyone[:2], everyone[:2] - known)
    if roles.codes:
        known_labels[roles.codes] = Vocabulary(tuple(sorted(codes)), is_factor=False)
        coded = (Code(roles.codes, code) for code in sorted(codes))
        rows |= {code: _share(everyone[:2], sums[code]) for code in coded}
    if not rows:
        raise DataError("Nothing is left to compare. Lower --min-prevalence, or give --covariates.")
    terms = Terms(tuple(rows), known_labels)
    _check_factors(terms, roles, options, n_rows, ())
    known, total, squares, is_share, both = map(np.array, zip(*rows.values(), strict=True))
    return GroupMeans(groups, terms, everyone, known, total, squares, is_share, both.T)


def _share(known: Floats, count: Floats) -> _Row:
    count = np.where(count[0] > 0, count, 0.0)  # no rounding error is left where nobody is
    return known, count, count, True, np.array([0.0, 1.0])


def _of(parsing: Parsing, **roles: object) -> Parsing:
    return replace(parsing, roles=replace(parsing.roles, **roles))  # type: ignore[arg-type]


def _checked(subjects: Input, options: Options) -> dict[int, str]:
    """The groups' labels."""
    reading.check_filter(subjects)
    reading.account_for_drops(subjects, options.missing, "the input")
    labels, roles = subjects.profile.strata, subjects.parsing.roles
    if labels is None or not 1 < len(labels) <= MOST_GROUPS:
        raise DataError(
            f"Balance compares 2 to {MOST_GROUPS} groups, and column {roles.strata[0]!r} has "
            f"{f'{len(labels):,}' if labels else 'far more'}. Give --by another."
        )
    try:
        if roles.id:
            check_subjects(subjects)
    except DataError as error:
        problem = str(error).partition(" Give --start")[0]
        raise DataError(f"{problem} Keep one row a subject, such as its first.") from None
    return labels


def _sums(
    parts: list[Parsing],
    keys: Hashes,
    members: Floats,
    ends: dict[str, Floats],
    codes: set[str],
    batch: Batch,
) -> _Sums:
    """The first part reads the columns with no gaps, and each of the others one with some."""
    sums = _Sums()
    for part in parts:
        chunk = parse(batch.origin, batch.table.select(part.to_scan()[0]), part)
        place, weight = find(keys, chunk.follow.strata()), chunk.follow.weights()[:, None]
        if (place < 0).any():
            raise InputChanged()
        by = np.c_[members[place], members[place] * weight]
        everyone = by.sum(axis=0)
        for name, column in chunk.columns.items():
            low = ends[name][0]
            if isinstance(column, TextColumn):
                sums |= {Level(name, label): own for label, own in _by_label(column, by)}
                continue
            if isinstance(column, Ones):
                ones = by[column.rows].sum(axis=0)
                own = [0 * ones, ones - low * everyone, ones * (1 - 2 * low) + low**2 * everyone]
            else:
                values = np.subtract(column, low, dtype=np.float64)
                own = [each @ by for each in ((column != 0) & (column != 1), values, values**2)]
            sums[Number(name)] = np.reshape([everyone, *own], (4, 2, -1))
        if part.roles.codes and chunk.codes:
            each = _by_label(chunk.codes, by)
            sums |= {Code(part.roles.codes, code): own for code, own in each if code in codes}
        if part is parts[0]:
            squares = weight[:, 0] ** 2 @ members[place]
            sums[_EVERYONE] = np.r_[everyone, squares].reshape(3, -1)
    return sums


def _by_label(column: TextColumn, by: Floats) -> Iterator[tuple[str, Floats]]:
    rows = np.arange(len(by)) if column.rows is None else column.rows
    shape = len(column.dictionary), len(by)
    sums = sparse.coo_matrix((np.ones(len(rows)), (column.codes, rows)), shape) @ by
    used = np.flatnonzero(sums.any(axis=1))
    labels = column.dictionary.take(used).to_pylist()
    return zip(labels, sums[used].reshape(len(used), 2, by.shape[1] // 2), strict=True)
