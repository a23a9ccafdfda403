"""Bring the exposure table and the subjects' rows together, without exploding the rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Floats, split_by
from spark_daccox.data import groups
from spark_daccox.data.chunk import Chunk, Parsing
from spark_daccox.data.exposures import KEY_BUCKETS, Exposures, Lookup, Repeats, Series
from spark_daccox.data.histogram import MOST_BINNED
from spark_daccox.data.reading import Input, account_for_drops, read
from spark_daccox.data.roles import Roles, expand, is_pattern
from spark_daccox.engines.base import Dataset, Engine, Table
from spark_daccox.errors import DataError, InputChanged
from spark_daccox.io.names import find_column
from spark_daccox.io.readers import ReadOptions
from spark_daccox.options import Options, RunOptions
from spark_daccox.phrases import plural
from spark_daccox.terms.model_terms import Terms

FILL_VALUE = 1e15
NAME = "the exposure table"

Use = Callable[[list[Any], Lookup], Iterable[Any]]
_Lookups = tuple[Dataset[tuple[int, Any]], int]  # each group's, and the number of groups


def open_daily(
    engine: Engine, options: Options, run: RunOptions, names: Sequence[str]
) -> tuple[Table, Roles]:
    """`names` are the exposures wanted: columns or patterns."""
    table, roles = open_table(engine, options, run, names)
    return table, with_exposures(table, roles, names)


def open_table(
    engine: Engine, options: Options, run: RunOptions, names: Sequence[str]
) -> tuple[Table, Roles]:
    """With its key and its date, before the exposures are chosen."""
    assert options.daily_key is not None
    assert options.daily_date is not None
    if run.daily is None:
        raise DataError("This model has daily exposures. Give their table with --daily.")
    expect = [options.daily_key, options.daily_date, *(n for n in names if not is_pattern(n))]
    # --format describes the main input only.
    table = engine.open(run.daily, ReadOptions(run.encoding), expect)
    key = find_column(options.daily_key, table.columns, "--daily-key in the exposure table")
    date = find_column(options.daily_date, table.columns, "--daily-date")
    return table, Roles(daily_key=key, index_date=date)


def with_exposures(table: Table, roles: Roles, names: Sequence[str]) -> Roles:
    columns = tuple(expand(names, table.columns, "--daily-covariates", set(roles.columns())))
    if not columns:
        raise DataError("--daily-covariates matches no column of the exposure table. Correct it.")
    return replace(roles, covariates=columns)


@dataclass(frozen=True, eq=False)
class Daily:
    source: Input
    series: Series | None = None  # what a lookup holds, if not the columns as they are
    kept: dict[tuple[str, ...], _Lookups] = field(default_factory=dict)  # for a second join
    whole: dict[tuple[str, ...], Lookup] = field(default_factory=dict)  # likewise, if it is small

    @staticmethod
    def read(engine: Engine, table: Table, roles: Roles, run: RunOptions, missing: str) -> Daily:
        # Reading it again costs less than caching it: it can be ten times the size of the cohort.
        parsing = Parsing(roles, numbers_only=True, binned=roles.covariates[:MOST_BINNED])
        source = read(engine, table, parsing, run, NAME, keep=False, checksums=_checksums)
        account_for_drops(source, missing, NAME)
        largest = np.maximum(source.profile.high, -source.profile.low)
        if largest.max() > FILL_VALUE:  # even in a row that nobody uses, it would ruin the centring
            raise DataError(
                f"Column {roles.covariates[largest.argmax()]!r} of {NAME} has values as large as "
                f"{largest.max():g}, which look like a code for missing. Leave those cells empty."
            )
        return Daily(source)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the columns, as the model spells them."""
        return self.series.columns if self.series else self.source.parsing.roles.covariates

    def for_terms(self, terms: Terms, names: Sequence[str] = ()) -> Daily:
        """With the series of these terms. `names` are the columns in the terms' own spelling."""
        wanted, crossed = tuple(terms.varying.columns), terms.varying.crossed
        series = Series(tuple(names or self.names), wanted, terms.derived, crossed)
        return replace(self, series=series)

    @property
    def centre(self) -> Floats:
        found = self.source.profile
        return np.where(found.low == found.high, found.low, found.total / found.n_rows)

    @property
    def day_bytes(self) -> int:
        """In a lookup, where a cross-basis makes many columns of one."""
        return 8 * max(len(self.names), len(self.series.crossed) if self.series else 0) + 4

    def join(
        self, items: Dataset[Any], use: Use, n_bytes: float, again: bool = False
    ) -> Dataset[Any]:
        """`use(items, lookup)` where the lookup has the items' keys.

        An item has `daily_key` and `take`. `n_bytes` is their size in all.
        With `again`, the lookups are kept until `release`, to spare the next join a reading.
        """
        size = self.source.profile.n_rows * self.day_bytes
        parts = self.source.chunks.map(Exposures.of)
        checksums = np.asarray(self.source.profile.checksums)
        lookup_of = partial(_lookup, self.centre, checksums, self.series)
        wanted = self.series.wanted if self.series else self.names
        if size <= limits.BROADCAST_BYTES:
            if (lookup := self.whole.get(wanted)) is None:
                lookup = lookup_of(slice(None), parts.total(_listed, f"collecting {NAME}") or [])
                self.refuse_repeats([lookup.repeats()])
            if again:
                self.whole[wanted] = lookup
            return items.flat_map(partial(_use_whole, use, lookup))
        # Twice the usual size, since each chunk is cut into a piece for every group.
        n_groups = min(groups.count_for_bytes((size + n_bytes) / 2), KEY_BUCKETS)
        table = parts.flat_map(partial(_by_key, n_groups))
        if again:
            lookups = table.regroup(partial(_lookup_of_group, lookup_of, n_groups), n_groups, size)
            self.kept[wanted] = lookups.keep(), n_groups
        table, n_groups = self.kept.get(wanted, (table, n_groups))
        pieces = table.union(items.flat_map(partial(_by_key, n_groups)))
        return pieces.regroup(
            partial(_use_group, use, lookup_of, n_groups), n_groups, size + n_bytes
        )

    def release(self) -> None:
        self.whole.clear()
        while self.kept:
            self.kept.popitem()[1][0].release()

    def refuse_repeats(self, repeats: Iterable[Repeats]) -> None:
        repeats = list(repeats)
        if examples := [example for _, example in repeats if example is not None]:
            roles, (key, day) = self.source.parsing.roles, min(examples)
            assert roles.daily_key is not None
            raise DataError(
                f"The exposure table repeats a {roles.daily_key!r} and {roles.index_date!r} in "
                f"{plural(sum(count for count, _ in repeats), 'row')} (for example, "
                f"{self.source.label_of(roles.daily_key, key, True)} on "
                f"{np.datetime64(day, 'D')}). Keep one row for each, or average them."
            )


def _checksums(chunk: Chunk) -> Floats:
    return Exposures.of(chunk).checksums()


def _lookup(
    centre: Floats, checksums: Floats, series: Series | None, buckets: slice, parts: list[Exposures]
) -> Lookup:
    """The parts must be the rows that these buckets had at first, but for order and rounding."""
    found = sum((part.checksums() for part in parts), 0 * checksums)
    if not np.allclose(found[buckets], checksums[buckets], rtol=1e-11, atol=0):
        raise InputChanged()
    lookup = Lookup(parts, centre)
    return series(lookup) if series else lookup


def _listed(part: Exposures) -> list[Exposures]:
    return [part]


def _use_whole(use: Use, lookup: Lookup, item: Any) -> Iterable[Any]:
    return use([item], lookup)


def _by_key(n_groups: int, item: Any) -> Iterator[tuple[int, Any]]:
    if isinstance(item, Exposures):
        group = (groups.group_of(item.keys, KEY_BUCKETS) % n_groups)[item.place]
    else:
        group = groups.group_of(np.asarray(item.daily_key), KEY_BUCKETS) % n_groups
    for key, at in split_by(group):
        yield key, item.take(at)


def _lookup_of_group(
    lookup_of: Callable[[slice, list[Exposures]], Lookup],
    n_groups: int,
    group: int,
    pieces: list[Any],
) -> Iterator[tuple[int, Lookup]]:
    kept = [piece for piece in pieces if isinstance(piece, Lookup)]
    exposures = [piece for piece in pieces if isinstance(piece, Exposures)]
    yield group, kept[0] if kept else lookup_of(slice(group, None, n_groups), exposures)


def _use_group(
    use: Use,
    lookup_of: Callable[[slice, list[Exposures]], Lookup],
    n_groups: int,
    group: int,
    pieces: list[Any],
) -> Iterable[Any]:
    ((_, lookup),) = _lookup_of_group(lookup_of, n_groups, group, pieces)
    pieces[:] = [piece for piece in pieces if not isinstance(piece, (Exposures, Lookup))]
    return use(pieces, lookup)
