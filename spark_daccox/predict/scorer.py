"""Rows with their linear predictors, by day or by period, and how to bring a subject's together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import Bools, Floats, Hashes, Ints, Matrix, offsets, run_starts
from spark_daccox.cox.rows import Days, FollowUp
from spark_daccox.data.chunk import Chunk, Parsing, parse
from spark_daccox.data.exposures import Lookup, Window
from spark_daccox.data.roles import Roles
from spark_daccox.terms.columns import as_numbers
from spark_daccox.terms.model_terms import Terms

ROWS_AT_ONCE = 20_000  # whose days or terms are spelled out
R = TypeVar("R", bound="ByRow")


@dataclass(frozen=True, eq=False)
class ByRow:
    """Each field is None, or has an entry for each row."""

    follow: FollowUp

    def __len__(self) -> int:
        return len(self.follow)

    def take(self: R, at: Ints) -> R:
        def taken(values: Any) -> Any:
            return values[at] if isinstance(values, np.ndarray) else values.take(at)

        return replace(self, **{k: taken(v) for k, v in vars(self).items() if v is not None})

    def in_parts(self: R) -> Iterator[R]:
        for first in range(0, n := len(self), ROWS_AT_ONCE):
            end = min(first + ROWS_AT_ONCE, n)
            yield self if n <= ROWS_AT_ONCE else self.take(np.arange(first, end))


def by_subject(parts: Sequence[R], time: Floats) -> tuple[R, Bools]:
    """As one, in order of subject and `time`, and which rows are their subject's first."""
    joined: dict[str, Any] = {}
    for name, values in vars(parts[0]).items():
        if values is not None:
            join = np.concatenate if isinstance(values, np.ndarray) else values.concat
            joined[name] = join([getattr(part, name) for part in parts])
    subject = joined["follow"].subject
    order = np.lexsort((time, subject))
    return replace(parts[0], **joined).take(order), run_starts(subject[order])


@dataclass(frozen=True, eq=False)
class ScoredRows(ByRow):
    """Rows with a linear predictor for each of some fits."""

    eta: Floats  # (rows, fits), of the static terms and the offset; NaN if a value is missing
    days: Days | None = None  # what each adds to `eta` and then, with `terms`, its own terms
    terms: Matrix = None  # the static ones, if intervals need them
    multipliers: Floats | None = None  # these three give the days
    daily_key: Hashes | None = None
    index_day: Floats | None = None

    def spell_rows(self) -> Ints:
        """The row of each day or period. Without those, each row is one spell."""
        rows = np.arange(len(self))
        return rows if self.days is None else np.repeat(rows, self.days.count)

    def at_risk(self, tolerance: float) -> FollowUp:
        """With daily exposures, a row for each unbroken run of days."""
        follow, days, row = self.follow, self.days, self.spell_rows()
        if days is None or days.cuts is not None:
            return follow
        if follow.subject is None:
            follow = replace(follow, subject=np.arange(len(follow), dtype=np.uint64))
        is_first = run_starts(row, days.day - np.arange(len(row)))
        follow = follow.take(row[is_first])
        dawn, dusk = days.edges(3 * tolerance)  # which no tie can reach across
        start = np.maximum(dawn[is_first], -np.inf if follow.start is None else follow.start)
        stop = np.minimum(dusk[np.roll(is_first, -1)], follow.stop)
        runs = replace(follow, start=start, stop=stop).with_events(stop == follow.stop)
        return runs.take(np.flatnonzero(start < stop))


def until_first_event(parts: Sequence[ScoredRows], gap: float = np.inf) -> tuple[ScoredRows, Bools]:
    """As `by_subject`, less the rows after a subject's first event, or after a longer gap."""
    rows, is_first = by_subject(parts, np.concatenate([part.follow.stop for part in parts]))
    follow = rows.follow
    assert follow.start is not None
    earlier = offsets(follow.ended() | (np.roll(follow.start, -1) > follow.stop + gap))[:-1]
    kept = np.flatnonzero(earlier == earlier[is_first][np.cumsum(is_first) - 1])
    return rows.take(kept), is_first[kept]


def as_one_row(rows: ScoredRows, is_first: Bools) -> ScoredRows:
    """Each subject's first row, with the end of its last."""
    last = rows.follow.take(np.flatnonzero(np.roll(is_first, -1)))
    rows = rows.take(np.flatnonzero(is_first))
    ends = replace(rows.follow, stop=last.stop, event=last.event, competing=last.competing)
    return replace(rows, follow=ends)


@dataclass(frozen=True, eq=False)
class Scorer:
    parsing: Parsing
    terms: Terms  # named as the table spells them
    betas: Floats  # (fits, terms)
    window: Window
    keeps_terms: bool = False

    def without(self, *roles: str) -> Scorer:
        none: dict[str, Any] = dict.fromkeys(roles)
        return replace(
            self, parsing=replace(self.parsing, roles=replace(self.parsing.roles, **none))
        )

    def read(self, table: pa.Table, only: Roles) -> Chunk:
        only = replace(only, derived=self.parsing.roles.derived)
        return parse((0, 0), table, replace(self.parsing, roles=only, sign=False))

    def rows(self, table: pa.Table) -> ScoredRows:
        """One for each of the table's, even with a missing value. Its follow-up has no end."""
        roles, n = self.parsing.roles, len(table)
        only = replace(roles, id=None, start=None, time=None, origin=None, where=None)
        chunk = self.read(table, only)
        own, stratum = self.of_chunk(chunk), spread(chunk, n, chunk.follow.stratum)
        others = own.terms, own.multipliers, own.daily_key, own.index_day
        return ScoredRows(
            FollowUp(np.full(n, np.inf), np.zeros(n, bool), stratum=stratum),
            spread(chunk, n, own.eta, np.nan),
            None,
            *(spread(chunk, n, values) for values in others),
        )

    def of_chunk(self, chunk: Chunk) -> ScoredRows:
        terms, columns, kept = self.terms, chunk.term_columns(self.terms), len(chunk)
        eta = np.array([terms.linear_predictor(columns, beta, kept) for beta in self.betas])
        eta += 0 if chunk.follow.offset is None else chunk.follow.offset
        if terms.groups and terms.groups.effects is not None:
            eta += terms.groups.effects[:, terms.groups.places(columns)]
        static = None
        if self.keeps_terms:
            values = [as_numbers(cells, kept) for cells in terms.values(columns, kept)]
            static = np.reshape(values, (len(values), kept)).T
        multipliers = terms.varying.multiplier_values(terms.parsed(chunk.columns, kept))
        others = static, multipliers, chunk.daily_key, chunk.index_day
        return ScoredRows(chunk.follow, eta.T, None, *others)

    def days(self, rows: ScoredRows, stop: Floats, lookup: Lookup | None) -> Days | None:
        """Up to `stop`. Each row has at least its first, if the exposure table has that."""
        varying, follow = self.terms.varying, replace(rows.follow, stop=stop)
        if not len(varying):
            return None
        if lookup is None:
            if follow.start is not None:
                follow = replace(follow, stop=np.maximum(stop, np.nextafter(follow.start, np.inf)))
            days = varying.by_period(follow, rows.multipliers)
        else:
            assert rows.daily_key is not None
            assert rows.index_day is not None
            first, last = self.window.days(follow)
            days = lookup.days(rows.daily_key, rows.index_day, first, np.maximum(first, last))
            days = varying.by_spell(days, rows.multipliers)
        eta = days.values @ self.betas[:, self.terms.varies].T
        return replace(days, values=np.c_[eta, days.values] if self.keeps_terms else eta)

    def at_entry(self, rows: ScoredRows) -> Floats:
        """The first fit's linear predictor on each row's first day, or in its first period."""
        eta, days = rows.eta[:, 0], rows.days
        if days is None:
            return eta
        has = np.flatnonzero(days.count)
        at = offsets(days.count)[has]
        if days.cuts is None:
            is_first = days.day[at] == self.window.days(rows.follow)[0][has]
            has, at = has[is_first], at[is_first]
        when = days.day[at] if days.cuts is None else np.r_[days.cuts, np.inf][days.day[at]]
        centring = self.terms.varying.centring(self.betas[0, self.terms.varies], when)
        linear = np.full(len(eta), np.nan)
        linear[has] = eta[has] + days.values[at, 0] + centring
        return linear

    def is_complete(self, rows: ScoredRows, stop: Floats) -> Bools:
        """The rows that lack no value, and no day up to `stop`."""
        is_usable, days = ~np.isnan(rows.eta[:, 0]), rows.days
        if days is None or days.cuts is not None:
            return is_usable
        (first, last), row = self.window.days(replace(rows.follow, stop=stop)), rows.spell_rows()
        return is_usable & (np.bincount(row, days.day <= last[row], len(rows)) > last - first)


def spread(chunk: Chunk, n_rows: int, values: np.ndarray | None, fill: float = 0) -> Any:
    """From an entry for each of the chunk's rows, one for each row that was read."""
    if chunk.kept is None or values is None:
        return values
    whole = np.full((n_rows, *values.shape[1:]), fill, values.dtype)
    whole[chunk.kept] = values
    return whole
