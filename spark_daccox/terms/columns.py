"""Parsed columns, from which terms make their values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import Floats, Ints, narrow, split_by
from spark_daccox.errors import InputChanged
from spark_daccox.terms.splines import Basis
from spark_daccox.terms.vocabulary import Vocabulary


@dataclass(frozen=True, eq=False)
class Ones:
    """A 0/1 column, as the rows that hold a 1."""

    rows: Ints


@dataclass(frozen=True, eq=False)
class Labels:
    """Text, as positions in a dictionary. A list of codes also says which row each is in."""

    dictionary: pa.Array
    codes: Ints
    rows: Ints | None = None


Values = np.ndarray | Ones  # a number for each row
Column = Values | Labels


class ColumnsByName(dict[str, Column]):
    """Its hundreds of 0/1 columns pickle as one array. To share them, share the whole of it."""

    def __reduce__(self) -> tuple[object, ...]:
        ones = {name: column.rows for name, column in self.items() if isinstance(column, Ones)}
        rows = narrow(np.concatenate([np.zeros(0, np.int32), *ones.values()]))
        return _unpickled, ({**self, **{name: len(some) for name, some in ones.items()}}, rows)


def _unpickled(columns: dict[str, Column | int], rows: Ints) -> ColumnsByName:
    found, rows, first = ColumnsByName(), rows.astype(np.int32), 0
    for name, column in columns.items():
        if isinstance(column, int):
            found[name], first = Ones(rows[first : first + column]), first + column
        else:
            found[name] = column
    return found


class ParsedColumns:
    """The columns of some rows, by name."""

    def __init__(
        self, columns: Mapping[str, Column], vocabularies: Mapping[str, Vocabulary], n_rows: int
    ) -> None:
        self._columns, self._vocabularies, self.n_rows = columns, vocabularies, n_rows
        self._splines: dict[tuple[str, Basis], Floats] = {}
        self._rows: dict[str, dict[str, Ints]] = {}

    def numbers(self, name: str) -> Values:
        column = self._columns[name]
        assert not isinstance(column, Labels)
        return column

    def floats(self, name: str) -> Floats:
        return as_numbers(self.numbers(name), self.n_rows)

    def spline(self, name: str, basis: Basis) -> Floats:
        """(the basis's columns, rows)"""
        if (name, basis) not in self._splines:
            self._splines[name, basis] = basis.values(self.floats(name))
        return self._splines[name, basis]

    def rows_with(self, name: str, label: str) -> Ones:
        if name not in self._rows:  # one sort serves all the column's terms
            self._rows[name] = self._by_label(name)
        return Ones(self._rows[name].get(label, np.zeros(0, np.int32)))

    def _by_label(self, name: str) -> dict[str, Ints]:
        column, known = self._columns[name], self._vocabularies[name]
        assert isinstance(column, Labels)
        places = known.places(column.dictionary.to_pylist())[column.codes]
        if known.is_factor and (places < 0).any():  # the first reading had no such level
            raise InputChanged()
        return {
            known.labels[place - 1]: at.astype(np.int32) if column.rows is None else column.rows[at]
            for place, at in split_by(places + 1)
            if place
        }


def as_numbers(values: Values, n_rows: int) -> Floats:
    if not isinstance(values, Ones):
        return values.astype(np.float64, copy=False)
    numbers = np.zeros(n_rows)
    numbers[values.rows] = 1
    return numbers


def product_of(factors: Sequence[Values], n_rows: int) -> Values:
    """A product of indicators stays a list of rows."""
    ones = sorted((f.rows for f in factors if isinstance(f, Ones)), key=len)
    at: Ints | slice = slice(None)
    if ones:
        at = ones[0]
        for rows in ones[1:]:
            has = np.zeros(n_rows, bool)
            has[rows] = True
            at = at[has[at]]
        if len(ones) == len(factors):
            return Ones(at)
    first, *others = (f[at] for f in factors if not isinstance(f, Ones))
    product = first.astype(np.float64, copy=False)
    for other in others:
        product = product * other
    if not ones:
        return product
    whole = np.zeros(n_rows)
    whole[at] = product
    return whole
