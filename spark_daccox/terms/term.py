"""The kinds of term. A term has one coefficient.

A new kind is a frozen dataclass of plain fields, with a `kind`. Packing, saving and predicting then
need no change. `docs/architecture.md` says where terms are made and labelled.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.terms.columns import Ones, ParsedColumns, Values, product_of
from spark_daccox.terms.expression import LOGICAL
from spark_daccox.terms.splines import Basis

KINDS: dict[str, Callable[..., Term]] = {}


@dataclass(frozen=True)
class Summary:
    """Of a term's values over all the rows. It centres them, and says how to store them."""

    mean: float
    span: float  # the greatest less the least
    is_indicator: bool
    low: float = 0.0


@dataclass(frozen=True)
class Spread:
    """Where a column's values lie, so that a saved model can draw its effect."""

    low: float
    typical: float
    high: float
    is_binary: bool = False

    @staticmethod
    def of(low: float, mean: float, high: float, is_binary: bool) -> Spread:
        """Rounded inwards, as an extreme is one patient's, and a flag's mean gives a count."""
        if is_binary:
            return Spread(0.0, 0.0, 1.0, True)
        if not high - low > 1e-100:
            return Spread(0.0, 0.0, 0.0)
        # Two digits of the range, and a third at an end near the mean, as in a skewed column.
        coarse = 1 - math.floor(math.log10(high - low))
        below, above = (coarse + int(gap < 3 * 10.0**-coarse) for gap in (mean - low, high - mean))
        low = round(math.ceil(low * 10.0**below - 1e-9) / 10.0**below, below)
        high = round(math.floor(high * 10.0**above + 1e-9) / 10.0**above, above)
        return Spread(low, min(max(round(mean, max(below, above)), low), high), high)


class ColumnSummaries(Protocol):
    def of_numbers(self, column: str) -> Summary: ...

    def of_label(self, column: str, label: str) -> Summary: ...

    def of_daily(self, column: str) -> Summary: ...


@dataclass(frozen=True)
class Term(ABC):
    column: str  # the table's own, or one that a formula derives, such as log(age)

    kind: ClassVar[str]  # its name in a saved model
    is_daily: ClassVar[bool] = False  # its columns are those of the exposure table

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    @property
    def name(self) -> str:
        return self.column

    @property
    def variable(self) -> str:
        """The name that the terms of a factor, a spline or an interaction share."""
        return self.column

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def parts(self) -> tuple[Term, ...]:
        """The terms that it is the product of, or itself."""
        return (self,)

    @property
    def period(self) -> Period | None:
        """The span of time outside which it is zero."""
        return next((part for part in self.parts if isinstance(part, Period)), None)

    @property
    def varies(self) -> bool:
        """Whether its value changes during a row's follow-up."""
        return self.is_daily

    @property
    def in_lookup(self) -> Term:
        """The term that gives its values from a lookup's columns."""
        return self

    def renamed(self, spelling: Callable[[str], str]) -> Term:
        """For a table that spells the columns' names in another way."""
        return self if self.varies else replace(self, column=spelling(self.column))

    @abstractmethod
    def values(self, columns: ParsedColumns) -> Values: ...

    @abstractmethod
    def summary(self, columns: ColumnSummaries) -> Summary: ...

    def saved(self) -> dict[str, Any]:
        return {"kind": self.kind, **asdict(self)}

    @staticmethod
    def load(saved: Mapping[str, Any]) -> Term:
        fields = {key: value for key, value in saved.items() if key != "kind"}
        if basis := saved.get("basis"):
            knots, powers = tuple(basis["knots"]), tuple(map(tuple, basis.get("powers", ())))
            fields["basis"] = Basis(**basis | {"knots": knots, "powers": powers})
        if "weights" in fields:
            fields["weights"] = tuple(saved["weights"])
        if "of" in fields:
            fields["of"] = tuple(map(Term.load, saved["of"]))
        return KINDS[saved["kind"]](**fields)


class Number(Term):
    """A column as it is."""

    kind = "number"

    def values(self, columns: ParsedColumns) -> Values:
        return columns.numbers(self.column)

    def summary(self, columns: ColumnSummaries) -> Summary:
        return columns.of_numbers(self.column)


class DailyNumber(Number):
    """A column of the exposure table, on each day at risk."""

    kind = "daily"
    is_daily = True

    def summary(self, columns: ColumnSummaries) -> Summary:
        return columns.of_daily(self.column)


@dataclass(frozen=True)
class Indicator(Term):
    """1 for the rows that have a label."""

    label: str

    @property
    def name(self) -> str:
        return f"{self.column}={self.label}"

    def values(self, columns: ParsedColumns) -> Values:
        return columns.rows_with(self.column, self.label)

    def summary(self, columns: ColumnSummaries) -> Summary:
        return columns.of_label(self.column, self.label)


class Level(Indicator):
    """A level of a factor, against its reference level."""

    kind = "level"


class Code(Indicator):
    """A code in a row's list."""

    kind = "code"


class Logical(Indicator):
    """FALSE or TRUE, of a boolean column that an interaction needs both values of."""

    kind = "logical"

    def values(self, columns: ParsedColumns) -> Values:
        has = (columns.floats(self.column) != 0) == (self.label == LOGICAL[True])
        return Ones(np.flatnonzero(has).astype(np.int32))

    def summary(self, columns: ColumnSummaries) -> Summary:
        share = columns.of_numbers(self.column).mean
        return Summary(share if self.label == LOGICAL[True] else 1 - share, 1.0, True)


@dataclass(frozen=True)
class DailyLevel(Indicator):
    """A level of a factor that a formula makes from daily columns."""

    place: int  # the value that the column has for it
    reference: str

    kind = "daily level"
    is_daily = True

    def values(self, columns: ParsedColumns) -> Values:
        return (columns.numbers(self.column) == self.place) * np.ones(1)

    def summary(self, columns: ColumnSummaries) -> Summary:
        return Summary(float(columns.of_daily(self.column).mean == self.place), 1.0, True)


@dataclass(frozen=True)
class BasisColumn(Term):
    """One column of a basis, whose knots or scale the data may have given."""

    spline: str  # as the formula has it
    basis: Basis
    index: int

    @property
    def name(self) -> str:
        return self.spline + f"[{self.index + 1}]" * (self.basis.family != "scale")

    @property
    def variable(self) -> str:
        return self.spline

    def values(self, columns: ParsedColumns) -> Values:
        return columns.spline(self.column, self.basis)[self.index]

    def summary(self, columns: ColumnSummaries) -> Summary:
        """Its value at the column's mean stands for its own mean, which would take a pass."""
        x = (columns.of_daily if self.is_daily else columns.of_numbers)(self.column)
        tried = np.r_[x.mean, np.linspace(x.low, x.low + x.span, 32), self.basis.knots]
        values = self.basis.values(tried)[self.index]
        return Summary(values[0], float(np.ptp(values)), False, values.min())


class Spline(BasisColumn):
    """Of a spline or a polynomial. Its coefficient means little alone."""

    kind = "spline"


class DailySpline(Spline):
    kind = "daily spline"
    is_daily = True


@dataclass(frozen=True)
class CrossColumn(DailySpline):
    """Of a cross-basis: one column of the exposure's basis, weighted and added over the lags."""

    lag_index: int  # the column of the lags' basis
    first: int  # lag
    weights: tuple[float, ...]  # at each lag
    reference: float | None = None  # at which the effect is drawn as 1

    kind = "cross-basis"

    @property
    def name(self) -> str:
        return f"{self.spline}[v{self.index + 1}.l{self.lag_index + 1}]"

    @property
    def lags(self) -> range:
        return range(self.first, self.first + len(self.weights))

    @property
    def in_lookup(self) -> Term:
        return DailyNumber(self.name)

    def values(self, columns: ParsedColumns) -> Values:
        """If the exposure is the same on every day."""
        return columns.spline(self.column, self.basis)[self.index] * sum(self.weights)

    def summary(self, columns: ColumnSummaries) -> Summary:
        own = super().summary(columns)
        mean, span = own.mean * sum(self.weights), own.span * sum(map(abs, self.weights))
        return Summary(mean, span, False, mean - span / 2)


class Scaled(BasisColumn):
    kind = "scaled"


class DailyScaled(Scaled):
    kind = "daily scaled"
    is_daily = True


@dataclass(frozen=True)
class Period(Indicator):
    """1 after one time and up to another. It is only ever part of a product."""

    after: float | None
    until: float | None

    kind = "period"

    @staticmethod
    def between(variable: str, after: float, until: float) -> Period:
        first = ("0" if until > 0 else "-Inf") if math.isinf(after) else f"{after:.15g}"
        label = f"({first},Inf)" if math.isinf(until) else f"({first},{until:.15g}]"
        return Period(variable, label, *(None if math.isinf(t) else t for t in (after, until)))

    @property
    def columns(self) -> tuple[str, ...]:
        return ()

    @property
    def varies(self) -> bool:
        return True

    @property
    def edges(self) -> tuple[float, float]:
        after, until = self.after, self.until
        return -math.inf if after is None else after, math.inf if until is None else until

    def holds(self, time: Floats | Ints) -> Bools:
        return (time > self.edges[0]) & (time <= self.edges[1])

    def summary(self, columns: ColumnSummaries) -> Summary:
        return Summary(0.0, 1.0, False)


@dataclass(frozen=True)
class Product(Term):
    """An interaction. Its `column` is only a name for its variable, such as sex:race."""

    of: tuple[Term, ...]
    centre: float = 0.0  # subtracted within its period, so the baseline is the average subject's

    kind = "product"

    @property
    def name(self) -> str:
        return ":".join(part.name for part in self.of)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for part in self.of for column in part.columns))

    @property
    def parts(self) -> tuple[Term, ...]:
        return self.of

    @property
    def varies(self) -> bool:
        return any(part.varies for part in self.of)

    def renamed(self, spelling: Callable[[str], str]) -> Term:
        return replace(self, of=tuple(part.renamed(spelling) for part in self.of))

    def values(self, columns: ParsedColumns) -> Values:
        return product_of([part.values(columns) for part in self.of], columns.n_rows)

    def summary(self, columns: ColumnSummaries) -> Summary:
        """As if its parts were independent, which spares a pass."""
        return functools.reduce(_times, (part.summary(columns) for part in self.of))

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"of": [part.saved() for part in self.of]}


def _times(a: Summary, b: Summary) -> Summary:
    corners = np.outer([a.low, a.low + a.span], [b.low, b.low + b.span])
    is_indicator = a.is_indicator and b.is_indicator
    return Summary(a.mean * b.mean, float(np.ptp(corners)), is_indicator, corners.min())
