"""Columns that are worked out from others, such as log(income), as plain data."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from spark_daccox.arrays import Floats, quietly
from spark_daccox.terms.columns import loosely

LOGICAL = ("FALSE", "TRUE")  # the levels of what is true or false
_NAMED_AS_IN_NUMPY = ("log", "log1p", "log2", "log10", "sqrt", "exp", "abs", "floor", "trunc")
FUNCTIONS = {name: getattr(np, name) for name in _NAMED_AS_IN_NUMPY}
ARITHMETIC = {"*": np.multiply, "/": np.divide, "^": np.power, "negative": np.negative}
# These take any number of operands. The last two pass over missing ones.
FOLDS = {"+": np.add, "pmin": np.minimum, "pmax": np.maximum, "fmin": np.fmin, "fmax": np.fmax}
LOGIC = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "!": np.logical_not,
    "is.na": np.isnan,
}


class Inputs(Protocol):
    """Where an expression gets its columns. A missing value is NaN."""

    def numbers(self, column: str) -> Floats: ...

    def places(self, column: str, labels: tuple[str, ...]) -> Floats:
        """Each cell's place among the labels, or -1."""

    def earlier(self, window: Expression) -> Floats:
        """The values of a lag or a moving mean."""


@dataclass(frozen=True)
class Expression:
    """An operator of the tables above, or one of these.

    - `number`: `numbers[0]`
    - `column`, `date`: that column's values. Dates are days since 1970, and the second needs them.
    - `place`: the place of that column's text among `labels`, or -1
    - `ifelse`: the second operand where the first is true, and the third where it is false
    - `window`: the operand's mean from `numbers[0]` to `numbers[1]` days before
    - `cut`, `cut_left`: which interval between `numbers` holds it, closed on the right or left
    - `level`: the operand, which is a place among any `labels`; undefined where it is negative
    - `interaction`: the labels of its operands, joined by `labels[0]`. It alone gives no numbers.
    """

    operator: str
    operands: tuple[Expression, ...] = ()
    numbers: tuple[float, ...] = ()
    column: str = ""
    labels: tuple[str, ...] = ()

    @staticmethod
    def of(column: str) -> Expression:
        return Expression("column", column=column)

    def walk(self) -> Iterator[Expression]:
        """Itself and all its parts."""
        yield self
        for operand in self.operands:
            yield from operand.walk()

    @property
    def leaves(self) -> list[Expression]:
        """The parts that read a column."""
        return [part for part in self.walk() if part.column]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(leaf.column for leaf in self.leaves))

    @property
    def required(self) -> set[str]:
        """The columns without which it never has a value."""
        if not self.operands or self.operator == "is.na":
            return {self.column} - {""}
        first, *others = (operand.required for operand in self.operands)
        if self.operator == "ifelse":
            return first | set.intersection(*others)
        takes_any = self.operator in ("&", "|", "fmin", "fmax")
        return first.intersection(*others) if takes_any else first.union(*others)

    @property
    def quantities(self) -> set[str]:
        """The columns whose units it keeps."""
        if self.operator in (*LOGIC, "level", "cut", "cut_left"):
            return set()
        return {self.column}.union(*(e.quantities for e in self.operands)) - {""}

    @property
    def subtracted(self) -> set[str]:
        """The columns that are part of a difference."""
        differences = (e for e in self.walk() if any(o.operator == "negative" for o in e.operands))
        return {column for e in differences for column in e.quantities}

    @property
    def is_logical(self) -> bool:
        return self.operator in LOGIC

    @property
    def has_window(self) -> bool:
        return any(part.operator == "window" for part in self.walk())

    def lags(self, column: str) -> list[int]:
        """How many days before it reads the column, at the ends of each window."""
        found = [0] * (self.column == column) + [k for e in self.operands for k in e.lags(column)]
        if found and self.operator == "window":
            return [min(found) + int(self.numbers[0]), max(found) + int(self.numbers[1])]
        return found

    @property
    def is_in_own_units(self) -> bool:
        """Whether it is a column, or a lag or moving mean of one."""
        return all(part.operator in ("window", "column") for part in self.walk())

    def renamed(self, spelling: Callable[[str], str]) -> Expression:
        if self.column:
            return replace(self, column=spelling(self.column))
        return replace(self, operands=tuple(e.renamed(spelling) for e in self.operands))

    @quietly
    def values(self, inputs: Inputs) -> Floats:
        """NaN where R gives NA: for want of an input, or outside a function's domain."""
        operator = self.operator
        if operator == "number":
            return np.array(self.numbers[0])
        if operator == "place":
            return inputs.places(self.column, self.labels)
        if self.column:
            return inputs.numbers(self.column)
        if operator == "window":
            return inputs.earlier(self)
        if operator in FOLDS:
            return functools.reduce(FOLDS[operator], (e.values(inputs) for e in self.operands))
        values = [e.values(inputs) for e in self.operands]
        x, y = values[0], values[-1]
        if operator in ("cut", "cut_left"):
            place = np.searchsorted(self.numbers, x, "left" if operator == "cut" else "right")
            return np.where((place > 0) & (place < len(self.numbers)), place - 1.0, np.nan)
        if operator == "level":
            return np.where(x >= 0, x, np.nan)
        if operator == "ifelse":
            return np.where(np.isnan(x), np.nan, np.where(x != 0, values[1], y))
        result = (FUNCTIONS | ARITHMETIC | LOGIC)[operator](*values)
        if operator not in LOGIC and operator != "^":  # to NumPy, a missing value to the 0 is 1
            return result
        is_unknown = (np.isnan(x) | np.isnan(y)) & (operator != "is.na")
        if operator == "&":
            is_unknown &= result  # NumPy took the missing side for true
        elif operator == "|":
            is_unknown &= ~(np.fmax(np.abs(x), np.abs(y)) > 0)
        return np.where(is_unknown, np.nan, result)

    def saved(self) -> dict[str, Any]:
        """Numbers are text, as JSON has no infinity."""
        operands, numbers = [e.saved() for e in self.operands], [*map(repr, self.numbers)]
        saved = vars(self) | {"operands": operands, "numbers": numbers}
        return {key: value for key, value in saved.items() if value}

    @staticmethod
    def load(saved: Mapping[str, Any]) -> Expression:
        return Expression(
            saved["operator"],
            tuple(map(Expression.load, saved.get("operands", ()))),
            tuple(map(float, saved.get("numbers", ()))),
            saved.get("column", ""),
            tuple(saved.get("labels", ())),
        )


@dataclass(frozen=True)
class Derived:
    """A column that a formula makes. Its name is its text there."""

    expression: Expression
    is_factor: bool = False
    levels: tuple[str, ...] = ()  # if the formula gives them; the values are then places in these

    @property
    def copies(self) -> str | None:
        """The column, if this only takes that column's values as levels."""
        is_copy = self.is_factor and self.expression.operator == "column"
        return self.expression.column if is_copy else None

    @property
    def text_inputs(self) -> list[str]:
        """The columns that it reads as levels."""
        leaves = self.expression.leaves
        return [leaf.column for leaf in leaves if self.copies or leaf.operator == "place"]

    @property
    def numeric_inputs(self) -> list[str]:
        """The columns that it reads as numbers or as dates."""
        leaves = [] if self.copies else self.expression.leaves
        return [leaf.column for leaf in leaves if leaf.operator != "place"]

    def renamed(self, spelling: Callable[[str], str]) -> Derived:
        return replace(self, expression=self.expression.renamed(spelling))

    def saved(self) -> dict[str, Any]:
        return {**vars(self), "expression": self.expression.saved()}

    @staticmethod
    def load(saved: Mapping[str, Any]) -> Derived:
        expression = Expression.load(saved["expression"])
        return Derived(expression, saved["is_factor"], tuple(saved["levels"]))


@dataclass(frozen=True)
class ConstantDays:
    """The inputs of daily columns that have the same value on every day, or on all but one."""

    columns: Mapping[str, Floats]
    changed: Mapping[str, Floats] | None = None  # on that day
    lag: int = -1  # how long before it was

    def before(self, days: int) -> ConstantDays:
        return replace(self, lag=self.lag - days)

    def numbers(self, column: str) -> Floats:
        return (self.changed if self.changed and not self.lag else self.columns)[column]

    def places(self, column: str, labels: tuple[str, ...]) -> Floats:
        return places_of_numbers(self.numbers(column), labels)

    def earlier(self, window: Expression) -> Floats:
        (operand,), (first, last) = window.operands, map(int, window.numbers)
        days = range(first, last + 1) if self.changed else [0]
        return np.mean([operand.values(self.before(day)) for day in days], axis=0)


def places_of_numbers(values: Floats, labels: tuple[str, ...]) -> Floats:
    places = np.where(np.isnan(values), np.nan, -1.0)
    for place, key in enumerate(loosely(labels)):
        if not isinstance(number := {"false": 0.0, "true": 1.0}.get(str(key), key), str):
            places[values == number] = place
    return places


def inputs_of(names: Iterable[str], derived: Mapping[str, Derived]) -> list[str]:
    """The table's own columns behind these names, once each."""
    each = (derived[name].expression.columns if name in derived else (name,) for name in names)
    return list(dict.fromkeys(column for columns in each for column in columns))
