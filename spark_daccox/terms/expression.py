"""Columns that are worked out from others, such as log(income), as plain data."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

import numpy as np

from spark_daccox.arrays import Floats, quietly
from spark_daccox.terms.vocabulary import loosely

LOGICAL = ("FALSE", "TRUE")  # the levels of what is true or false
FUNCTIONS = {
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
}
ARITHMETIC = {"*": np.multiply, "/": np.divide, "^": np.power}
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
    - `column`: that column's values
    - `place`: the place of that column's text among `labels`, or -1
    - `+`, `negative`: the sum of any number of operands, and one with its sign changed
    - `window`: the operand's mean from `numbers[0]` to `numbers[1]` days before
    - `cut`, `cut_left`: which interval between `numbers` holds it, closed on the right or left
    - `level`: the operand, or undefined where it is negative
    """

    operator: str
    operands: tuple[Expression, ...] = ()
    numbers: tuple[float, ...] = ()
    column: str = ""
    labels: tuple[str, ...] = ()

    @staticmethod
    def of(column: str) -> Expression:
        return Expression("column", column=column)

    @property
    def leaves(self) -> list[Expression]:
        """The parts that read a column."""
        return [self] if self.column else [leaf for e in self.operands for leaf in e.leaves]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(leaf.column for leaf in self.leaves))

    @property
    def is_logical(self) -> bool:
        return self.operator in LOGIC

    @property
    def has_window(self) -> bool:
        return self.operator == "window" or any(e.has_window for e in self.operands)

    @property
    def is_in_own_units(self) -> bool:
        """Whether it is a column, or a lag or moving mean of one."""
        if self.operator == "window":
            return self.operands[0].is_in_own_units
        return self.operator == "column"

    def renamed(self, spelling: Callable[[str], str]) -> Expression:
        if self.column:
            return replace(self, column=spelling(self.column))
        return replace(self, operands=tuple(e.renamed(spelling) for e in self.operands))

    @quietly
    def values(self, inputs: Inputs) -> Floats:
        """NaN where an input is missing, or outside a function's domain."""
        operator = self.operator
        if operator == "number":
            return np.array(self.numbers[0])
        if operator == "column":
            return inputs.numbers(self.column)
        if operator == "place":
            return inputs.places(self.column, self.labels)
        if operator == "window":
            return inputs.earlier(self)
        if operator == "+":
            return functools.reduce(np.add, (e.values(inputs) for e in self.operands))
        values = [e.values(inputs) for e in self.operands]
        if operator in LOGIC:
            is_unknown = np.isnan(values[0]) | np.isnan(values[-1])
            return np.where(is_unknown, np.nan, LOGIC[operator](*values))
        if operator in ("cut", "cut_left"):
            place = np.searchsorted(
                self.numbers, values[0], "left" if operator == "cut" else "right"
            )
            return np.where((place > 0) & (place < len(self.numbers)), place - 1.0, np.nan)
        if operator == "level":
            return np.where(values[0] >= 0, values[0], np.nan)
        if operator == "negative":
            return -values[0]
        result = (FUNCTIONS | ARITHMETIC)[operator](*values)
        if operator == "^":  # to NumPy, a missing value to the power 0 is 1
            return np.where(np.isnan(values[0]) | np.isnan(values[1]), np.nan, result)
        return result

    def saved(self) -> dict[str, Any]:
        """Numbers are text, as JSON has no infinity."""
        saved = asdict(replace(self, operands=()))
        saved.update(
            operands=[e.saved() for e in self.operands], numbers=[*map(repr, self.numbers)]
        )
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
    def numeric_inputs(self) -> list[str]:
        """The columns that it reads as numbers."""
        leaves = [] if self.copies else self.expression.leaves
        return [leaf.column for leaf in leaves if leaf.operator == "column"]

    @property
    def text_inputs(self) -> list[str]:
        """The columns that it reads as levels."""
        leaves = self.expression.leaves
        return [leaf.column for leaf in leaves if self.copies or leaf.operator == "place"]

    def renamed(self, spelling: Callable[[str], str]) -> Derived:
        return replace(self, expression=self.expression.renamed(spelling))

    def saved(self) -> dict[str, Any]:
        return {**vars(self), "expression": self.expression.saved()}

    @staticmethod
    def load(saved: Mapping[str, Any]) -> Derived:
        expression = Expression.load(saved["expression"])
        return Derived(expression, saved["is_factor"], tuple(saved["levels"]))


@dataclass(frozen=True)
class Held:
    """Daily columns that have the same value on every day."""

    columns: Mapping[str, Floats]

    def numbers(self, column: str) -> Floats:
        return self.columns[column]

    def places(self, column: str, labels: tuple[str, ...]) -> Floats:
        return places_of_numbers(self.columns[column], labels)

    def earlier(self, window: Expression) -> Floats:
        return window.operands[0].values(self)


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
