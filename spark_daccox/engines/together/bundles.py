"""The items of a job that serves several members. This runs on the workers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import group_by
from spark_daccox.engines.base import Batch, add_up
from spark_daccox.engines.reuse import Made, reusing
from spark_daccox.io.cells import clean_text

Step = Callable[[Any], Iterable[Any]]
Build = Callable[[int, list[Any]], Iterable[Any]]


class Seat(NamedTuple):
    """A member, as the workers know it. Those of one kin see the same rows, and may share work."""

    number: int
    kin: int


@dataclass(frozen=True)
class Cut:
    """A column whose levels divide a table's rows."""

    column: str
    levels: tuple[str, ...]
    is_declared: bool  # as a category, in which a word such as NA is a level


Subgroup = tuple[Cut, str]


@dataclass(frozen=True, eq=False)
class Bundle:
    """Each member's items. An array that they share is pickled once."""

    items: dict[Seat, list[Any]]

    @property
    def new_bytes(self) -> int:
        sizes = {
            seat: sum(getattr(item, "new_bytes", 0) for item in items)
            for seat, items in self.items.items()
        }
        return int(held_once(sizes))


def held_once(n_bytes: Mapping[Seat, float]) -> float:
    """Their sum. Kin whose sizes are equal are taken to share their arrays."""
    return sum(size for _, size in {(seat.kin, size) for seat, size in n_bytes.items()})


@dataclass(frozen=True, eq=False)
class Totals:
    of: dict[Seat, Any]

    def __add__(self, other: Totals) -> Totals:
        seats = self.of | other.of
        return Totals({seat: add_up([self.of.get(seat), other.of.get(seat)]) for seat in seats})


def dealt(wanted: Mapping[Seat, tuple[Sequence[str], Subgroup | None]], batch: Batch) -> Bundle:
    """Each member's columns and rows of a batch."""
    cuts = {subgroup[0] for _, subgroup in wanted.values() if subgroup}
    by_level = {cut: _by_level(batch.table, cut) for cut in cuts}
    items = {}
    for seat, (columns, subgroup) in wanted.items():
        table = by_level[subgroup[0]].get(subgroup[1]) if subgroup else batch.table
        if table is not None:
            items[seat] = [Batch(batch.origin, table.select(list(columns)))]
    return Bundle(items)


def _by_level(table: pa.Table, cut: Cut) -> dict[str, pa.Table]:
    """The rows keep their order within a level, as if the table had been filtered."""
    found = clean_text(table[cut.column], cut.is_declared).fill_null("").dictionary_encode()
    order, slices = group_by(found.indices.to_numpy().astype(np.intp))
    ordered, levels = table.take(order), found.dictionary.to_pylist()
    return {levels[code]: ordered[at] for code, at in slices}


def stepped(steps: Mapping[Seat, Sequence[Step]], bundle: Bundle) -> Bundle:
    return Bundle(dict(_each(steps, bundle, list)))


def summed(steps: Mapping[Seat, Sequence[Step]], bundle: Bundle) -> Totals:
    return Totals(dict(_each(steps, bundle, add_up)))


def keyed(first_keys: Mapping[int, int], bundle: Bundle) -> Iterator[tuple[int, Bundle]]:
    """From (key, piece) pairs. Each kin has keys of its own, so that no task holds them all."""
    by_key: defaultdict[int, dict[Seat, list[Any]]] = defaultdict(dict)
    for seat, pairs in bundle.items.items():
        for key, piece in pairs:
            by_key[first_keys[seat.kin] + key].setdefault(seat, []).append(piece)
    return ((key, Bundle(items)) for key, items in by_key.items())


def built(
    builds: Mapping[Seat, Build], first_keys: Mapping[int, int], key: int, pieces: list[Bundle]
) -> list[Bundle]:
    own: defaultdict[Seat, list[Any]] = defaultdict(list)
    for bundle in pieces:
        for seat, items in bundle.items.items():
            own[seat] += items
    pieces.clear()
    with reusing({}):
        seats = sorted(own)
        made = {s: list(builds[s](key - first_keys[s.kin], own.pop(s))) for s in seats}
    return [Bundle(made)]


def _each(
    steps: Mapping[Seat, Sequence[Step]], bundle: Bundle, end: Callable[[Iterable[Any]], Any]
) -> Iterator[tuple[Seat, Any]]:
    """`end` takes what comes of each member's items."""
    kin, made = None, Made()
    for seat in sorted(steps.keys() & bundle.items.keys(), key=lambda seat: seat[::-1]):
        if seat.kin != kin:
            kin, made = seat.kin, Made()
        items: Iterable[Any] = bundle.items[seat]
        for step in steps[seat]:
            items = _flat(step, items)
        with reusing(made):
            result = end(items)
        yield seat, result


def _flat(step: Step, items: Iterable[Any]) -> Iterator[Any]:
    for item in items:
        yield from step(item)
