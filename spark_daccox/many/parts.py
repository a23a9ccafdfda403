"""The fits that some models and their subgroups come to."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pyarrow.compute as pc

from spark_daccox.data.choosing import check_lengths
from spark_daccox.data.roles import declared_levels
from spark_daccox.engines.base import Batch, Engine, T, Table
from spark_daccox.engines.together.bundles import Cut
from spark_daccox.errors import DataError, warn
from spark_daccox.io.cells import clean_text
from spark_daccox.io.names import find_column, fold
from spark_daccox.options import Options
from spark_daccox.phrases import Count, plural
from spark_daccox.terms.columns import sorted_levels
from spark_daccox.terms.formula import Formula

MOST_SUBGROUPS = 100  # of one column
# Models that agree in these pack the same covariates, in the same blocks.
_PACKING = """
    covariates exclude categorical reference codes min_prevalence strata id subsets subset_column
    seed daily_covariates
""".split()  # noqa: SIM905


class FitKey(NamedTuple):
    """One fit: a model, of everyone or of one subgroup."""

    model: str
    column: str = ""
    level: str = ""

    @property
    def family(self) -> FitKey:
        """What the subgroups of one model and column share."""
        return FitKey(self.model, self.column)

    def __str__(self) -> str:
        return f"{self.model}, {self.column}={self.level}" if self.level else self.model


def find_cuts(engine: Engine, table: Table, names: Sequence[str]) -> dict[str, Cut | DataError]:
    """Each of these columns with its levels, or why it makes none, by the name that was given."""
    columns = {name: _or_refusal(find_column, name, table.columns, "--by") for name in names}
    distinct = list(dict.fromkeys(c for c in columns.values() if isinstance(c, str)))
    declared, found = declared_levels(table), None
    if distinct:
        batches = engine.scan(table, distinct)
        found = batches.total(partial(_levels, frozenset(declared)), "finding the subgroups")
    cuts = {c: _or_refusal(_cut, c, found.rows[c] if found else {}, declared) for c in distinct}
    return {name: cuts[c] if isinstance(c, str) else c for name, c in columns.items()}


def _or_refusal(function: Callable[..., T], *arguments: object) -> T | DataError:
    try:
        return function(*arguments)
    except DataError as error:
        return error


def _cut(column: str, rows: Mapping[Any, int], declared: Mapping[str, tuple[str, ...]]) -> Cut:
    counts = Counter(rows)
    n_rows, n_missing = counts.total(), counts.pop(None, 0)
    if not 1 < len(counts) <= MOST_SUBGROUPS:
        raise _wrong_number(column, list(counts))
    levels = sorted_levels(list(counts))
    check_lengths(column, levels)
    if n_missing:
        warn(
            "Column {column} is missing in {some} of {every}, which are in no subgroup.",
            column=repr(column),
            some=Count(n_missing),
            every=Count(n_rows, "row"),
        )
    order = [level for level in declared.get(column, ()) if level in counts]
    return Cut(column, tuple(dict.fromkeys([*order, *levels])), column in declared)


def _wrong_number(column: str, levels: list[str]) -> DataError:
    if len(levels) < 2:
        return DataError(
            f"Column {column!r} has {plural(len(levels), 'value')}, so it makes no subgroups. "
            "Check --by, and any filter."
        )
    return DataError(
        f"Column {column!r} has over {MOST_SUBGROUPS} values (for example, {levels[0][:80]!r}), "
        "too many for --by. Cut a number into a few bands first."
    )


@dataclass(frozen=True)
class _Levels:
    rows: Mapping[str, Mapping[str | None, int]]  # by column and level, of one too many at most

    def __add__(self, other: _Levels) -> _Levels:
        both = {c: Counter(mine) + Counter(other.rows[c]) for c, mine in self.rows.items()}
        return _Levels({c: dict(n.most_common(MOST_SUBGROUPS + 2)) for c, n in both.items()})


def _levels(declared: frozenset[str], batch: Batch) -> _Levels:
    found = {}
    for column in batch.table.column_names:
        counts = pc.value_counts(clean_text(batch.table[column], column in declared))
        found[column] = {n["values"]: n["counts"] for n in counts[: MOST_SUBGROUPS + 2].to_pylist()}
    return _Levels(found)


def within_subgroup(options: Options, column: str) -> Options:
    """Without the column that makes the subgroups, which is constant in each."""

    def is_other(name: str) -> bool:
        return fold(name) != fold(column)

    if not all(map(is_other, options.exposure)):
        raise DataError(f"{column!r} is the --exposure, so it cannot be --by too: correct one.")
    return replace(
        options,
        formula=options.formula and _without_column(options.formula, column),
        exclude=(*options.exclude, column),
        categorical=tuple(filter(is_other, options.categorical)),
        unpenalized=tuple(filter(is_other, options.unpenalized)),
        reference={name: level for name, level in options.reference.items() if is_other(name)},
        per={name: units for name, units in options.per.items() if is_other(name)},
    )


def _without_column(formula: str, column: str) -> str:
    """Less the terms that are constant with it, such as factor(year) and pm25:factor(year)."""
    parsed, gone = Formula(formula), []
    for parts in map(parsed.parts, parsed.fitted):
        if any([*map(fold, part.inputs)] == [fold(column)] for part in parts):
            gone.append(":".join(f"({part.node})" for part in parts))
    return " - ".join([formula, *gone])


def has_splines(options: Options) -> bool:
    return bool(re.search(r"\b(ns|rcs|bs|poly|scale)\s*\(", options.formula or ""))


def kin_of(options: Options) -> Hashable:
    terms = (options.formula or "").rpartition("~")[2].strip()
    return terms, *(repr(getattr(options, name)) for name in _PACKING)
