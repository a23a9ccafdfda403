"""All the terms of a model, and those of them that change during a row's follow-up."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spark_daccox.arrays import Bools, Floats, Ints, Matrix, narrow, ranges
from spark_daccox.cox.rows import Days, FollowUp
from spark_daccox.terms.columns import (
    Column,
    Ones,
    ParsedColumns,
    Values,
    Vocabulary,
    as_numbers,
    product_of,
)
from spark_daccox.terms.expression import Derived, inputs_of
from spark_daccox.terms.frailty import Groups
from spark_daccox.terms.splines import Basis
from spark_daccox.terms.term import (
    BasisColumn,
    CrossColumn,
    DailyLevel,
    DailyNumber,
    Level,
    Product,
    Spread,
    Term,
)


@dataclass(frozen=True)
class Terms:
    """In the order of the coefficients."""

    terms: tuple[Term, ...]
    vocabularies: Mapping[str, Vocabulary]  # by column
    derived: Mapping[str, Derived] = field(default_factory=dict)  # also a formula's time or strata
    spreads: Mapping[str, Spread] = field(default_factory=dict)  # by input column
    groups: Groups | None = None  # of a frailty, which has no coefficient among the terms

    def __iter__(self) -> Iterator[Term]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def names(self) -> list[str]:
        return [term.name for term in self]

    @property
    def static(self) -> list[Term]:
        return [term for term in self if not term.varies]

    @cached_property
    def varies(self) -> Bools:
        """The terms that change during a row's follow-up."""
        return np.array([term.varies for term in self], bool)

    @cached_property
    def varying(self) -> Varying:
        return Varying(tuple(itertools.compress(self, self.varies)))

    @property
    def bases(self) -> dict[str, Basis]:
        """Each spline's knots, by its name."""
        return {p.spline: p.basis for t in self for p in t.parts if isinstance(p, BasisColumn)}

    def reference(self, term: Term) -> str | None:
        """The level that a factor's term is compared with."""
        if isinstance(term, DailyLevel):
            return term.reference
        return self.vocabularies[term.column].labels[0] if isinstance(term, Level) else None

    def inputs(self, term: Term) -> list[str]:
        """The tables' own columns that a term reads."""
        return inputs_of(term.columns, self.derived)

    @property
    def factors(self) -> list[str]:
        return [column for column, known in self.vocabularies.items() if known.is_factor]

    @property
    def columns(self) -> list[str]:
        """Those of the main table that are read, or derived from it."""
        used = [part.column for term in self for part in term.parts if not part.varies]
        return list(dict.fromkeys([*used, *self.factors]))

    @property
    def daily_columns(self) -> list[str]:
        """Those of the exposure table that are read."""
        return inputs_of(
            (p.column for term in self for p in term.parts if p.is_daily), self.derived
        )

    @property
    def has_lags(self) -> bool:
        windows = (column.expression.has_window for column in self.derived.values())
        return bool(self.varying.crossed) or any(windows)

    def only(self, keep: Bools) -> Terms:
        """A factor stays even with no term, so that a level that it never had is still noticed."""
        terms = tuple(itertools.compress(self, keep))
        read = Terms(terms, self.vocabularies).columns
        kept = {column: known for column, known in self.vocabularies.items() if column in read}
        return replace(self, terms=terms, vocabularies=kept)

    def renamed(self, spelling: Callable[[str], str]) -> Terms:
        """For a main table that spells the columns' names in another way."""
        names = {column: spelling(column) for column in self.columns}
        terms = tuple(term.renamed(names.__getitem__) for term in self)
        vocabularies = {names[column]: known for column, known in self.vocabularies.items()}
        return replace(self, terms=terms, vocabularies=vocabularies)

    def parsed(self, columns: Mapping[str, Column], n_rows: int) -> ParsedColumns:
        return ParsedColumns(columns, self.vocabularies, n_rows)

    def values(self, columns: Mapping[str, Column], n_rows: int) -> Iterator[Values]:
        """Of each static term."""
        parsed = self.parsed(columns, n_rows)
        return (term.values(parsed) for term in self.static)

    def linear_predictor(self, columns: Mapping[str, Column], beta: Floats, n_rows: int) -> Floats:
        """x'β over the static terms, not centred."""
        eta = np.zeros(n_rows)
        for values, coef in zip(self.values(columns, n_rows), beta[~self.varies], strict=True):
            if isinstance(values, Ones):
                eta[values.rows] += coef
            else:
                eta += np.multiply(values, coef, dtype=np.float64)
        return eta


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
        return [parts for parts in dict.fromkeys(map(fixed_parts, self.terms)) if parts]

    @cached_property
    def columns(self) -> list[str]:
        """The daily ones, derived or not, in the order in which a lookup holds them."""
        return list(dict.fromkeys(part.column for term in self.terms for part in _daily(term)))

    @cached_property
    def crossed(self) -> dict[str, CrossColumn]:
        """Those of the `columns` that are of a cross-basis."""
        return {p.name: p for t in self.terms for p in t.parts if isinstance(p, CrossColumn)}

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
        return product_values(self.multipliers, columns) if self.multipliers else None

    def by_day(self, values: Matrix) -> tuple[Floats, Ints]:
        """From a lookup's columns, the terms' distinct daily factors, as (days, factors).

        With them comes each term's factor and multiplier. One past the last multiplier is none.
        """
        daily = ParsedColumns(dict(zip(self.columns, values.T, strict=True)), {}, len(values))
        factors = {parts: at for at, parts in enumerate(dict.fromkeys(map(_daily, self.terms)))}
        none = len(self.multipliers)
        places = [(factors[_daily(t)], self._place.get(fixed_parts(t), none)) for t in self.terms]
        return product_values(list(factors), daily), np.array(places).T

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
        if all(isinstance(term.in_lookup, DailyNumber) for term in self.terms):
            return days
        time = days.day if days.cuts is None else np.r_[days.cuts, np.inf][days.day]
        daily = ParsedColumns(dict(zip(self.columns, days.values.T, strict=True)), {}, len(time))
        values = np.empty((len(self), len(time)))
        spread: dict[Parts, Floats | float] = {(): 1.0}
        for column, term in zip(values, self.terms, strict=True):
            if (fixed := fixed_parts(term)) not in spread:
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


def fixed_parts(term: Term) -> Parts:
    return tuple(part for part in term.parts if not part.varies)


def _daily(term: Term) -> Parts:
    return tuple(part.in_lookup for part in term.parts if part.is_daily)


def product_values(products: list[Parts], columns: ParsedColumns) -> Floats:
    """(rows, products)"""
    ones = np.ones(columns.n_rows)
    return np.stack([_product(parts, columns) if parts else ones for parts in products], axis=1)


def _product(parts: Parts, columns: ParsedColumns) -> Floats:
    n = columns.n_rows
    return as_numbers(product_of([part.values(columns) for part in parts], n), n)
