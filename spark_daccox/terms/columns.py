"""Parsed columns, from which terms make their values, and the labels that a model knows in them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import Floats, Ints, narrow, split_by
from spark_daccox.errors import InputChanged
from spark_daccox.io import cells
from spark_daccox.terms.splines import Basis


@dataclass(frozen=True)
class Vocabulary:
    """The labels that a model knows in a column, whether or not they are terms."""

    labels: tuple[str, ...]  # a factor's reference level comes first
    is_factor: bool = True  # a row has one label, and an unknown one is an error

    def places(self, labels: Sequence[str]) -> Ints:
        """Each label's place among the known ones, or -1."""
        known = {label: place for place, label in enumerate(self.labels)}
        found = [known.get(label, -1) for label in labels]
        if -1 in found and self.is_factor:
            # Another file may spell the level 2009 as 2009.0, or TRUE as true.
            loose = loosely(self.labels)
            uses = Counter(loose)
            again = {key: place for place, key in enumerate(loose) if uses[key] == 1}
            pairs = zip(found, loosely(labels), strict=True)
            found = [again.get(key, -1) if place == -1 else place for place, key in pairs]
        return np.array(found, np.intp)


def loosely(labels: Sequence[str]) -> list[float | str]:
    """A key that the spellings of one number, or of true or false, share."""
    return [
        value if value == value else label.lower() if label.lower() in ("true", "false") else label
        for label, value in zip(labels, _values(labels).tolist(), strict=True)
    ]


def sorted_levels(labels: Sequence[str]) -> list[str]:
    """By value if all are numbers, and otherwise by code point."""
    labels = sorted(labels)
    values = _values(labels)
    if np.isnan(values).any():
        return labels
    return [labels[i] for i in np.argsort(values, kind="stable")]


def _values(labels: Sequence[str]) -> Floats:
    return cells.parse_numbers(pa.array(labels, pa.string()))[0]


@dataclass(frozen=True, eq=False)
class Ones:
    """A 0/1 column, as the rows that hold a 1."""

    rows: Ints  # of any width, so only for indexing


@dataclass(frozen=True, eq=False)
class TextColumn:
    """Text, as positions in a dictionary. A list of codes also says which row each is in."""

    dictionary: pa.Array
    codes: Ints
    rows: Ints | None = None


Values = np.ndarray | Ones  # a number for each row
Column = Values | TextColumn


class ColumnsByName(dict[str, Column]):
    """Its hundreds of 0/1 columns pickle as one array."""

    def __reduce__(self) -> tuple[object, ...]:
        ones = {name: column.rows for name, column in self.items() if isinstance(column, Ones)}
        rows = narrow(np.concatenate([np.zeros(0, np.uint8), *ones.values()]))
        return _unpickled, ({**self, **{name: len(some) for name, some in ones.items()}}, rows)


def _unpickled(columns: dict[str, Column | int], rows: Ints) -> ColumnsByName:
    found, first = ColumnsByName(), 0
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
        assert not isinstance(column, TextColumn)
        is_single = isinstance(column, np.ndarray) and column.dtype == np.float32
        return as_numbers(column, self.n_rows) if is_single else column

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
        assert isinstance(column, TextColumn)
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
