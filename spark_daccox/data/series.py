"""Lags, moving means and other functions of daily exposures, worked out once for each key's day."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spark_daccox.arrays import Floats, Ints, find
from spark_daccox.data.chunk import LARGEST
from spark_daccox.data.exposures import Lookup
from spark_daccox.terms.expression import Derived, Expression, places_of_numbers


@dataclass(frozen=True, eq=False)
class Series:
    """Turns a lookup of the exposure table's columns into one of those that the terms read."""

    columns: tuple[str, ...]  # of the table, in order, as the model spells them
    wanted: tuple[str, ...]
    derived: Mapping[str, Derived]

    def __call__(self, lookup: Lookup) -> Lookup:
        """A day on which any is unknown is left out, like one that the table lacks."""
        if self.wanted == self.columns or lookup.repeats()[0]:
            return lookup
        names = self.wanted
        expressions = [
            self.derived[name].expression if name in self.derived else Expression.of(name)
            for name in names
        ]
        table = _Days(self.columns, lookup, lookup.cells + _some_lag(expressions[0]))
        columns = {name: e.values(table) for name, e in zip(names, expressions, strict=True)}
        is_complete, has_inputs = ~table.lacks_input, ~table.lacks_input
        made = copy.copy(lookup)
        made.undefined = {}
        for name, values in columns.items():
            is_known = np.abs(values) <= LARGEST
            is_complete &= is_known
            if len(outside := table.cells[has_inputs & ~is_known]):
                made.undefined[name] = outside
        kept = np.flatnonzero(is_complete)
        made.cells = table.cells[kept]
        made.values = np.stack([values[kept] for values in columns.values()], axis=1)
        made.centre = np.zeros(made.values.shape[1])
        return made


class _Days:
    """The table's values at some cells, each of which is a key and a day."""

    def __init__(self, columns: tuple[str, ...], lookup: Lookup, cells: Ints) -> None:
        self.columns, self.lookup, self.cells = columns, lookup, cells
        self.lacks_input = np.zeros(len(cells), bool)

    def numbers(self, column: str) -> Floats:
        values = self.lookup.values[:, self.columns.index(column)].astype(float)
        values = _at(self.lookup.cells, values, self.cells)
        self.lacks_input |= np.isnan(values)
        return values

    def places(self, column: str, labels: tuple[str, ...]) -> Floats:
        return places_of_numbers(self.numbers(column), labels)

    def earlier(self, window: Expression) -> Floats:
        (operand,), (shortest, longest) = window.operands, map(int, window.numbers)
        inner = _Days(self.columns, self.lookup, self.lookup.cells + _some_lag(operand))
        width, wanted = longest - shortest + 1, self.cells - shortest
        sums = _trailing_sums(inner.cells, operand.values(inner), width)
        means = _at(inner.cells, sums, wanted) / width
        if not operand.is_in_own_units:  # then a gap is not the only way to have no value
            sums = _trailing_sums(inner.cells, np.where(inner.lacks_input, np.nan, 0.0), width)
        self.lacks_input |= np.isnan(_at(inner.cells, sums, wanted))
        return means


def _some_lag(expression: Expression) -> int:
    """The expression has a value only where the table has one this many days before."""
    own = int(expression.numbers[0]) if expression.operator == "window" else 0
    return own + next((_some_lag(e) for e in expression.operands if e.columns), 0)


def _at(cells: Ints, values: Floats, wanted: Ints) -> Floats:
    if np.array_equal(cells, wanted):
        return values
    return np.append(values, np.nan)[find(cells, wanted)]


def _trailing_sums(cells: Ints, values: Floats, width: int) -> Floats:
    """Over each day and those before it. NaN unless the table has them all.

    Sums are doubled up, since a running total would round differently in each partitioning.
    """
    if width == 1:
        return values
    n = len(values) - width + 1
    sums = np.full(len(values), np.nan)
    if n <= 0:
        return sums
    total, done, size = np.zeros(n), 0, 1
    while done < width:
        if width & size:
            total += values[done : done + n]
            done += size
        values, size = values[:-size] + values[size:], 2 * size
    sums[width - 1 :] = np.where(cells[width - 1 :] - cells[:n] == width - 1, total, np.nan)
    return sums
