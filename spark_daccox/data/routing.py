"""Encode chunks, and cut them into a parcel for each depot. This runs on the workers."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spark_daccox.arrays import Bools, Floats, Hashes, Ints, Sums, group_by, narrow
from spark_daccox.cox.rows import Rows
from spark_daccox.data.chunk import Chunk
from spark_daccox.data.design_spec import DesignSpec
from spark_daccox.data.exposures import Lookup, Repeats, Window, with_days
from spark_daccox.data.placement import Placement
from spark_daccox.data.subsets import Split
from spark_daccox.engines.base import TASK_BYTES

_FEWEST_PICKED = 500  # rows of a chunk for each depot, to repay picking them column by column
_FEWEST_ROUNDS = 4  # depots for each worker, so that none waits long for the last


@dataclass(frozen=True)
class RowCounts(Sums):
    """Where the input's rows went. Copies made for a stretch or a warm start are not counted."""

    rows: int = 0  # in blocks, or with no day on which anyone has an event
    events: int = 0
    lost_rows: int = 0  # with no exposure on any day
    lost_events: int = 0
    lost_days: int = 0
    days: int = 0
    repeats: list[Repeats] = field(default_factory=list)  # in the exposure table
    undefined: Counter[str] = field(default_factory=Counter)  # of the lost days, by function


@dataclass(frozen=True, eq=False)
class Parcel:
    rows: Rows | None
    keys: Ints  # each row's block
    row_counts: RowCounts


@dataclass(frozen=True)
class Depots:
    """A depot packs a run of blocks. With one for each, parcels would grow as chunks × blocks."""

    n_keys: int
    count: int

    @staticmethod
    def of(n_keys: int, n_bytes: float, n_workers: int = 8) -> Depots:
        rounds = max(math.ceil(n_bytes / TASK_BYTES / n_workers), _FEWEST_ROUNDS)
        return Depots(n_keys, min(n_keys, rounds * n_workers))

    def holding(self, keys: Ints) -> Ints:
        return keys.astype(np.int64) * self.count // self.n_keys


@dataclass(frozen=True, eq=False)
class Placed:
    """Rows, each with its block."""

    rows: Rows
    keys: Ints
    is_original: Bools
    daily_key: Hashes | None = None
    index_day: Floats | None = None

    def take(self, at: Ints | slice) -> Placed:
        return Placed(self.rows.take(at), *_taken(at, *self._arrays()))

    def _arrays(self) -> list[Any]:
        return [self.keys, self.is_original, self.daily_key, self.index_day]

    @staticmethod
    def concat(items: Sequence[Placed], depots: Depots) -> Placed:
        """In order of depot."""
        order, _ = group_by(depots.holding(np.concatenate([item.keys for item in items])))
        columns = zip(*(item._arrays() for item in items), strict=True)
        arrays: list[Any] = [None if c[0] is None else np.concatenate(c)[order] for c in columns]
        return Placed(Rows.concat([item.rows for item in items], order), *arrays)

    def by_depot(self, depots: Depots) -> Iterator[tuple[int, Placed]]:
        depot = depots.holding(self.keys)
        order, slices = group_by(depot)
        is_sorted = bool((depot[1:] >= depot[:-1]).all())
        for key, at in slices:
            yield key, self.take(at if is_sorted else order[at])

    def with_entries(self, placement: Placement) -> Iterator[Placed]:
        yield self
        for rows, keys, at in placement.entries(self.rows):
            extra = _taken(at, self.daily_key, self.index_day)
            yield Placed(rows, keys, np.zeros(len(at), bool), *extra)

    def row_counts(self) -> RowCounts:
        original = self.is_original
        return RowCounts(int(original.sum()), int((self.rows.follow.event & original).sum()))


@dataclass(frozen=True, eq=False)
class Router:
    design_spec: DesignSpec
    placement: Placement
    subsets: Split
    subset_levels: list[str] | None  # with --subset-column, in order
    first_rows: dict[tuple[int, int], int]  # each chunk's position among all rows
    copy_key: int | None  # where a copy of the first subset goes, if no block is a subset
    depots: Depots
    shares_memory: bool  # with the depots, so that no row has to travel

    def place(self, chunk: Chunk) -> Iterator[Placed]:
        if not len(chunk):
            return
        follow = chunk.follow
        who = follow.subject
        if who is None:
            who = np.arange(len(chunk), dtype=np.uint64) + np.uint64(self.first_rows[chunk.origin])
        if self.subset_levels is not None and chunk.subset is not None:
            rank = {level: i for i, level in enumerate(self.subset_levels)}
            labels = chunk.subset.dictionary.to_pylist()
            subset = np.array([rank.get(label, 0) for label in labels])[chunk.subset.codes]
        else:
            subset = self.subsets.assign(follow.stratum, who)
        keys = subset if self.placement.split is self.subsets else self.placement.keys(follow, who)
        order, _ = group_by(self.depots.holding(keys))
        extra = _taken(order, chunk.daily_key, chunk.index_day)
        waits = self.shares_memory and len(chunk) >= _FEWEST_PICKED * self.depots.count
        rows = self.design_spec.encode(chunk, order, waits)
        placed = Placed(rows, keys[order], np.ones(len(chunk), bool), *extra)
        yield from placed.with_entries(self.placement)
        if self.copy_key is not None and len(at := np.flatnonzero(subset[order] == 0)):
            keys, copies = np.full(len(at), self.copy_key), np.zeros(len(at), bool)
            yield replace(placed.take(at), keys=keys, is_original=copies)


def _taken(at: Ints | slice, *arrays: Any) -> list[Any]:
    return [None if array is None else array[at] for array in arrays]


def parcels(depots: Depots, placed: Placed) -> Iterator[tuple[int, Parcel]]:
    for depot, part in placed.by_depot(depots):
        yield depot, Parcel(part.rows, narrow(part.keys), part.row_counts())


def daily_parcels(
    depots: Depots, window: Window, items: list[Placed], lookup: Lookup
) -> Iterator[tuple[int, Parcel]]:
    if (repeats := lookup.repeats())[0]:
        yield 0, Parcel(None, np.zeros(0, np.uint8), RowCounts(repeats=[repeats]))
        return
    if not items:
        return
    placed = items[0] if len(items) == 1 else Placed.concat(items, depots)
    items.clear()
    for depot, part in placed.by_depot(depots):
        assert part.daily_key is not None
        assert part.index_day is not None
        follow, counts = part.rows.follow, part.is_original
        first, last = window.days(follow)
        at_risk = (part.daily_key, part.index_day, first, last)
        days = lookup.days(*at_risk)
        wanted = np.maximum(last - first + 1, 0)
        rows = replace(part.rows, follow=with_days(follow, days, last), days=days)
        lost = int(((days.count == 0) & (wanted > 0) & counts).sum())
        events = int((rows.follow.event & counts).sum())
        row_counts = RowCounts(
            rows=int(counts.sum()) - lost,
            events=events,
            lost_rows=lost,
            lost_events=part.row_counts().events - events,
            lost_days=int((wanted - days.count)[counts].sum()),
            days=int(wanted[counts].sum()),
            undefined=lookup.count_undefined(
                part.daily_key[counts], part.index_day[counts], first[counts], last[counts]
            ),
        )
        has = np.flatnonzero(days.count)
        kept = rows if len(has) == len(rows) else rows.take(has) if len(has) else None
        yield depot, Parcel(kept, narrow(part.keys[has]), row_counts)


def scatter(placement: Placement, depots: Depots, rows: Rows) -> Iterator[tuple[int, Parcel]]:
    """Parcels of rows that are already encoded, for full risk sets."""
    keys = placement.keys(rows.follow, np.arange(len(rows)) + len(rows) ** 2)
    for placed in Placed(rows, keys, np.ones(len(rows), bool)).with_entries(placement):
        yield from parcels(depots, placed)
