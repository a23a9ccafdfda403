"""Read a table once for several fits, and give each its columns and its subgroup's rows."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox.arrays import Bools
from spark_daccox.data.choosing import check_lengths
from spark_daccox.data.roles import declared_levels
from spark_daccox.engines.base import (
    Batch,
    Dataset,
    Engine,
    Origin,
    Table,
    to_bytes,
)
from spark_daccox.errors import DataError, InputChanged, warn
from spark_daccox.io.cells import clean_text
from spark_daccox.io.cells.text import as_mask
from spark_daccox.io.compact import CompactTable
from spark_daccox.io.readers import ReadOptions
from spark_daccox.phrases import Count, plural
from spark_daccox.support.session import follows_interrupt
from spark_daccox.terms.columns import sorted_levels

MOST_SUBGROUPS = 100  # of one column

LevelCount = tuple[str, str | None, int]  # a column, a level, and its rows


@dataclass(frozen=True)
class Subgroup:
    """The rows in which a column has one level."""

    column: str
    level: str
    is_declared: bool  # as a category, in which a word such as NA is a level

    def mask(self, cells: pa.Array | pa.ChunkedArray) -> Bools:
        return as_mask(pc.equal(clean_text(cells, self.is_declared), self.level))


@dataclass(frozen=True, eq=False)
class CompactBatch(Batch):
    cells: CompactTable
    digest: int = 0

    @staticmethod
    def of(is_signed: bool, batch: Batch) -> CompactBatch:
        cells, digest = CompactTable.of(batch.table), 0
        if is_signed:
            for part in to_bytes(cells.others), cells.rows.data, cells.edges.data:
                digest = zlib.crc32(part, digest)
        return CompactBatch(batch.origin, cells, digest)

    @property
    def new_bytes(self) -> int:
        return self.cells.nbytes


@dataclass(frozen=True, eq=False)
class SharedTable:
    """The input, with the columns of it that are kept."""

    given: object
    opened: Table
    columns: frozenset[str] = frozenset()
    numeric: frozenset[str] = frozenset()  # those that may have changed their numeric type
    batches: Dataset[CompactBatch] | None = None
    n_fits: int = 1

    def kept(self, engine: Engine, columns: Sequence[str], numeric: Sequence[str]) -> SharedTable:
        """If that fails, as for lack of memory, each fit reads the table, and has its own error."""
        compact = None
        try:
            batches = engine.scan(self.opened, columns, numeric)
            compact = batches.map(partial(CompactBatch.of, engine.remakes_lost_items)).keep()
            digests = dict(compact.total(_digest, "reading the input") or ())
        except Exception as error:
            if follows_interrupt(error):
                raise
            if compact is not None:
                compact.release()
            return self
        verified = compact.map(partial(_verified, digests))
        return replace(
            self, columns=frozenset(columns), numeric=frozenset(numeric), batches=verified
        )

    def scan(
        self, engine: Engine, columns: list[str], numeric: set[str], subgroup: Subgroup | None
    ) -> Dataset[Batch]:
        by = [subgroup.column] if subgroup else []
        read, numeric = list(dict.fromkeys([*columns, *by])), numeric - {*by}
        batches = self.batches
        if batches is None or not {*read} <= self.columns - (self.numeric - numeric):
            batches = engine.scan(self.opened, read, [*numeric]).map(_as_it_is)
        return batches.flat_map(partial(_selected, columns, numeric, subgroup))


def _digest(batch: CompactBatch) -> list[tuple[Origin, int]]:
    return [(batch.origin, batch.digest)]


def _verified(digests: Mapping[Origin, int], batch: CompactBatch) -> CompactBatch:
    """A batch that was lost is read again, and every fit must still see the same rows."""
    if digests.get(batch.origin) != batch.digest:
        raise InputChanged()
    return batch


def _as_it_is(batch: Batch) -> CompactBatch:
    return CompactBatch(batch.origin, CompactTable.as_it_is(batch.table))


def _selected(
    columns: list[str], numeric: set[str], subgroup: Subgroup | None, batch: CompactBatch
) -> Iterator[Batch]:
    cells = batch.cells.select(columns, numeric)
    if subgroup:
        cells = cells.filter(subgroup.mask(batch.cells[subgroup.column]))
    if len(cells):
        yield Batch(batch.origin, cells)


class SharingEngine(Engine):
    """The engine that one fit sees, to which the input is its subgroup of the shared table."""

    def __init__(
        self, engine: Engine, table: SharedTable, fit: str, subgroup: Subgroup | None = None
    ) -> None:
        self._engine, self._table, self._fit, self._subgroup = engine, table, fit, subgroup
        self.name, self.libraries = engine.name, engine.libraries
        self.remakes_lost_items = engine.remakes_lost_items
        self.is_one_process, self.n_fits = engine.is_one_process, engine.n_fits * table.n_fits

    @property
    def n_workers(self) -> int:
        return self._engine.n_workers

    def open(self, table: object, options: ReadOptions, expect: Sequence[str]) -> Table:
        if table is self._table.given:
            return self._table.opened
        return self._engine.open(table, options, expect)

    def scan(
        self, table: Table, columns: Sequence[str], numeric: Sequence[str] = ()
    ) -> Dataset[Batch]:
        if table is self._table.opened:
            return self._table.scan(self._engine, [*columns], {*numeric}, self._subgroup)
        return self._engine.scan(table, columns, numeric)

    def prefers_few_passes(self, n_bytes: float) -> bool:
        return self._engine.prefers_few_passes(n_bytes)

    def reserve(self, n_bytes: float) -> None:
        self._engine.reserve(n_bytes)

    def expect_same(self, name: str, totals: Sequence[float]) -> None:
        self._engine.expect_same(f"{self._fit}: {name}", totals)


def count_levels(
    engine: Engine,
    table: Table,
    columns: Sequence[str],
    most: int = MOST_SUBGROUPS,
    name: str = "subgroups",
) -> list[LevelCount]:
    """Each batch's rows by column and level. A batch stops at one level too many."""
    if not columns:
        return []
    count = partial(_counted, frozenset(declared_levels(table)), most)
    return engine.scan(table, columns).total(count, f"finding the {name}") or []


def _counted(declared: frozenset[str], most: int, batch: Batch) -> list[LevelCount]:
    found = []
    for column in batch.table.column_names:
        counts = pc.value_counts(clean_text(batch.table[column], column in declared))
        found += [(column, n["values"], n["counts"]) for n in counts[: most + 2].to_pylist()]
    return found


def subgroups(table: Table, column: str, counted: Sequence[LevelCount]) -> list[Subgroup]:
    """In any declared order, or else sorted."""
    counts = [(level, n) for name, level, n in counted if name == column]
    found = list(dict.fromkeys(level for level, _ in counts if level is not None))
    if len(found) < 2:
        raise DataError(
            f"Column {column!r} has {plural(len(found), 'value')}, so it makes no subgroups. "
            "Check --by, and any filter."
        )
    if len(found) > MOST_SUBGROUPS:
        raise DataError(
            f"Column {column!r} has over {MOST_SUBGROUPS} values (for example, "
            f"{found[0][:80]!r}), too many for --by. Cut a number into a few bands first."
        )
    levels, declared = sorted_levels(found), declared_levels(table)
    check_lengths(column, levels)
    if n_missing := sum(n for level, n in counts if level is None):
        warn(
            "Column {column} is missing in {some} of {every}, which are in no subgroup.",
            column=repr(column),
            some=Count(n_missing),
            every=Count(sum(n for _, n in counts), "row"),
        )
    order = [level for level in declared.get(column, ()) if level in found]
    return [Subgroup(column, one, column in declared) for one in dict.fromkeys([*order, *levels])]
