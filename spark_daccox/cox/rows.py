"""Rows as numbers: their follow-up, their covariates, and when two of their times tie."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Bools, Floats, Hashes, Ints, Matrix, offsets, ranges, run_starts
from spark_daccox.cox.by_column import by_row

RELATIVE_TOLERANCE = 1.5e-8  # the square root of the machine's precision, as in R


class Uncensored(Protocol):
    """The chance of no censoring before a time, in a stratum and a censoring group."""

    @property
    def groups(self) -> Hashes:
        """All of them, sorted."""

    def __call__(self, strata: Hashes, groups: Hashes, time: Floats) -> Floats: ...


@dataclass(frozen=True)
class Ties:
    """How risk sets are formed: which times tie, how ties are handled, and who remains."""

    efron: bool = True
    tolerance: float = RELATIVE_TOLERANCE
    uncensored: Uncensored | None = None  # for Fine and Gray's risk sets
    frequency: float | None = None  # the people in a weight of 1, if each is to count apart

    def distinct(self, group: Ints, time: Floats) -> tuple[Ints, Floats, Floats]:
        """Each group's distinct times, in order, and the least and greatest value of each."""
        order = np.lexsort((time, group)) if group.any() else np.argsort(time)
        group, time = group[order], time[order]
        first = run_starts(group)
        first[1:] |= time[1:] - self.tolerance > time[:-1]
        return group[first], time[first], time[np.roll(first, -1)]


def day_of(time: Floats) -> Floats:
    """floor(time), forgiving rounding error just below a whole day."""
    return np.floor(time + RELATIVE_TOLERANCE * np.abs(time))


@dataclass(frozen=True, eq=False)
class FollowUp:
    """All that is known of each row but its covariates. A row is at risk on (start, stop]."""

    stop: Floats
    event: Bools
    start: Floats | None = None
    weight: Floats | None = None
    offset: Floats | None = None
    stratum: Hashes | None = None
    subject: Hashes | None = None
    cluster: Hashes | None = None
    competing: Bools | None = None  # the rows that end in a competing event
    censoring: Hashes | None = None  # the groups that have a censoring curve each
    group: Ints | None = None  # the place of each row's group, among those of a frailty
    is_copy: Bools | None = None  # of a row that is counted in another block
    # Until the rows are packed:
    block: Ints | None = None
    daily_key: Hashes | None = None
    index_day: Floats | None = None

    def __len__(self) -> int:
        return len(self.stop)

    def _present(self) -> list[str]:
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]

    def take(self, rows: Ints | slice) -> FollowUp:
        return FollowUp(**{name: getattr(self, name)[rows] for name in self._present()})

    @staticmethod
    def concat(pieces: Sequence[FollowUp]) -> FollowUp:
        names = pieces[0]._present()
        return FollowUp(**{n: np.concatenate([getattr(p, n) for p in pieces]) for n in names})

    def ended(self) -> Bools:
        """The rows that end in an event of either kind."""
        return self.event if self.competing is None else self.event | self.competing

    def with_events(self, kept: Bools) -> FollowUp:
        """The other rows are censored."""
        competing = None if self.competing is None else self.competing & kept
        return replace(self, event=self.event & kept, competing=competing)

    def with_effects(self, effects: Floats) -> FollowUp:
        """Each row's offset gains its group's effect."""
        own = effects[self.group]
        return replace(self, offset=own if self.offset is None else self.offset + own)

    def originals(self) -> Bools:
        return np.ones(len(self), bool) if self.is_copy is None else ~self.is_copy

    def strata(self) -> Hashes:
        return np.zeros(len(self), np.uint64) if self.stratum is None else self.stratum

    def censoring_groups(self) -> Hashes:
        return np.zeros(len(self), np.uint64) if self.censoring is None else self.censoring

    def weights(self) -> Floats:
        return np.ones(len(self)) if self.weight is None else self.weight


@dataclass(frozen=True, eq=False)
class Days:
    """Daily values. Row i owns the next `count[i]` days; day k holds for times in [k, k + 1).

    With `cuts` the days are periods instead, and period k holds in (cuts[k - 1], cuts[k]].
    """

    count: Ints
    day: Ints
    values: Matrix  # (days, terms), not centred, so that float32 can stay float32
    centre: Floats
    cuts: Floats | None = None

    def day_of(self, time: Floats) -> Floats:
        return day_of(time) if self.cuts is None else np.searchsorted(self.cuts, time).astype(float)

    def edges(self, tolerance: float) -> tuple[Floats, Floats]:
        """Each day holds the event times after the first, up to the second."""
        if self.cuts is None:
            dawn = self.day.astype(float) - tolerance
            return dawn, dawn + 1
        edges = np.r_[-np.inf, self.cuts + tolerance, np.inf]
        return edges[:-1][self.day], edges[1:][self.day]

    @cached_property
    def _starts(self) -> Ints:
        return offsets(self.count)[:-1]

    def take(self, rows: Ints | slice) -> Days:
        count = self.count[rows]
        at = ranges(self._starts[rows], count)
        return replace(self, count=count, day=self.day[at], values=self.values.take(at, axis=0))

    @staticmethod
    def concat(pieces: Sequence[Days]) -> Days:
        joined = {
            name: np.concatenate([getattr(piece, name) for piece in pieces])
            for name in ("count", "day", "values")
        }
        return replace(pieces[0], **joined)


@dataclass(frozen=True, eq=False)
class Rows:
    """Follow-up with covariates. Their columns run in the order of these fields."""

    follow: FollowUp
    dense: Matrix  # (rows, terms), centred
    indicators: Matrix | None = None  # CSR of ones
    days: Days | None = None
    flags: Matrix | None = None  # common indicators, a byte each, so that they travel light
    multipliers: Floats | None = None  # of the terms that change with time, until those are made

    def __len__(self) -> int:
        return len(self.follow)

    @property
    def daily_key(self) -> Hashes | None:
        return self.follow.daily_key

    def take(self, rows: Ints | slice) -> Rows:
        return Rows(
            self.follow.take(rows),
            _taken(self.dense, rows),
            _taken(self.indicators, rows),
            None if self.days is None else self.days.take(rows),
            _taken(self.flags, rows),
            _taken(self.multipliers, rows),
        )

    def copied(self, rows: Ints, block: Ints | int) -> Rows:
        """Copies of some, for another block."""
        some, marks = self.take(rows), np.ones(len(rows), np.int32)
        return replace(some, follow=replace(some.follow, block=marks * block, is_copy=marks > 0))

    @staticmethod
    def concat(pieces: Sequence[Rows], order: Ints) -> Rows:
        """The pieces end to end, then reordered."""
        return next(Rows.regrouped(pieces, [order]))

    @staticmethod
    def regrouped(pieces: Sequence[Rows], groups: Sequence[Ints]) -> Iterator[Rows]:
        """The pieces end to end, and each group's rows of them. Every row is in one group.

        The dense cells are copied only once.
        """
        order = np.concatenate(groups)
        position = np.empty(len(order), np.intp)
        position[order] = np.arange(len(order))

        def joined(name: str, join: Callable[[list[Matrix]], Matrix]) -> Matrix:
            matrices = [getattr(piece, name) for piece in pieces]
            return None if matrices[0] is None else join(matrices)

        some = pieces[0]
        follow = FollowUp.concat([piece.follow for piece in pieces])
        placed = partial(by_row, places=position)
        dense, flags, by = (joined(name, placed) for name in ("dense", "flags", "multipliers"))
        ones = joined("indicators", _stacked)
        days = some.days and Days.concat([piece.days for piece in pieces if piece.days])
        pieces = ()  # frees them
        del some
        edges = offsets(np.array([len(group) for group in groups]))
        for group, first, end in zip(groups, edges[:-1], edges[1:], strict=True):
            yield Rows(
                follow.take(group),
                _taken(dense, slice(first, end)),
                _taken(ones, group),
                days and days.take(group),
                _taken(flags, slice(first, end)),
                _taken(by, slice(first, end)),
            )


def _taken(matrix: Matrix | None, rows: Ints | slice) -> Matrix:
    if isinstance(matrix, np.ndarray) and not isinstance(rows, slice):
        return matrix.take(rows, axis=0)  # twice as quick as indexing
    return None if matrix is None else matrix[rows]


def _stacked(matrices: list[Matrix]) -> Matrix:
    """As SciPy's vstack, which takes longer over its checks than over many small pieces."""
    counts = np.concatenate([matrix.indptr[1:] - matrix.indptr[:-1] for matrix in matrices])
    data = np.concatenate([matrix.data for matrix in matrices])
    columns = np.concatenate([matrix.indices for matrix in matrices])
    return sparse.csr_matrix((data, columns, offsets(counts)), (len(counts), matrices[0].shape[1]))
