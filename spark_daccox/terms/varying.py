"""The terms that change during a row's follow-up: by day, or by period."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_daccox.arrays import Floats, Ints, narrow, ranges
from spark_daccox.cached import cached_property
from spark_daccox.cox.rows import Days, FollowUp
from spark_daccox.terms.columns import ParsedColumns, as_numbers, product_of
from spark_daccox.terms.term import DailyNumber, Product, Term

Parts = tuple[Term, ...]


@dataclass(frozen=True)
class Varying:
    """Each term is the product of up to three things, which are kept apart until the last moment.

    A row has a `multiplier`, a key has daily `columns`, and a period is a span of time.
    """

    terms: tuple[Term, ...]

    def __len__(self) -> int:
        return len(self.terms)

    @cached_property
    def multipliers(self) -> list[Parts]:
        return [parts for parts in dict.fromkeys(map(_fixed, self.terms)) if parts]

    @cached_property
    def columns(self) -> list[str]:
        """The daily ones, derived or not, in the order in which a lookup holds them."""
        return list(dict.fromkeys(part.column for term in self.terms for part in _daily(term)))

    @cached_property
    def cuts(self) -> Floats:
        """The times at which a period ends."""
        edges = [edge for term in self.terms if term.period for edge in term.period.edges]
        return np.unique(np.array([edge for edge in edges if np.isfinite(edge)], float))

    @property
    def has_only_periods(self) -> bool:
        return bool(self.terms) and not self.columns

    def multiplier_values(self, columns: ParsedColumns) -> Floats | None:
        """(rows, multipliers)"""
        if not self.multipliers:
            return None
        return np.stack([_product(parts, columns) for parts in self.multipliers], axis=1)

    def by_period(self, follow: FollowUp, multipliers: Floats | None) -> Days:
        """For a model with no daily term: a spell for each period that a row reaches."""
        last, first = np.searchsorted(self.cuts, follow.stop), np.zeros(len(follow), np.intp)
        if follow.start is not None:
            first = np.minimum(np.searchsorted(self.cuts, follow.start, "right"), last)
        count = (last - first + 1).astype(np.int32)
        period = narrow(ranges(first, count))
        spells = Days(count, period, np.zeros((len(period), 0)), np.zeros(len(self)), self.cuts)
        return self.by_spell(spells, multipliers)

    def by_spell(self, days: Days, multipliers: Floats | None) -> Days:
        """From days that hold the daily columns, those that hold the terms."""
        if all(isinstance(term, DailyNumber) for term in self.terms):
            return days
        time = days.day if days.cuts is None else np.r_[days.cuts, np.inf][days.day]
        daily = ParsedColumns(dict(zip(self.columns, days.values.T, strict=True)), {}, len(time))
        values = np.empty((len(self), len(time)))
        spread: dict[Parts, Floats | float] = {(): 1.0}
        for column, term in zip(values, self.terms, strict=True):
            if (fixed := _fixed(term)) not in spread:
                assert multipliers is not None
                spread = {(): 1.0, fixed: np.repeat(multipliers[:, self._place[fixed]], days.count)}
            by_day = _product(_daily(term), daily) if _daily(term) else 1.0
            np.multiply(by_day, spread[fixed], out=column)
            if isinstance(term, Product) and term.period:
                column -= term.centre
                column *= term.period.holds(time)
        return replace(days, values=values.T)

    def centring(self, beta: Floats, time: Floats | Ints) -> Floats:
        """What centring the periods' terms took from x'β at each time."""
        taken = np.zeros(len(time))
        for term, coef in zip(self.terms, beta, strict=True):
            if isinstance(term, Product) and term.period:
                taken += coef * term.centre * term.period.holds(time)
        return taken

    @cached_property
    def _place(self) -> dict[Parts, int]:
        return {parts: place for place, parts in enumerate(self.multipliers)}


def _fixed(term: Term) -> Parts:
    return tuple(part for part in term.parts if not part.varies)


def _daily(term: Term) -> Parts:
    return tuple(part for part in term.parts if part.is_daily)


def _product(parts: Parts, columns: ParsedColumns) -> Floats:
    n = columns.n_rows
    return as_numbers(product_of([part.values(columns) for part in parts], n), n)
