"""Work out a formula's columns, such as log(income), from a batch's own."""

from __future__ import annotations

from collections.abc import Callable, Set

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox.arrays import Bools, Floats
from spark_daccox.data.findings import Findings
from spark_daccox.data.roles import Roles
from spark_daccox.errors import DataError
from spark_daccox.io import cells
from spark_daccox.io.cells.text import as_mask
from spark_daccox.terms.expression import LOGIC, Derived, Expression

LARGEST = 1e100  # squares of sums must stay finite
_NO_QUANTITIES = (*LOGIC, "level", "cut", "cut_left")  # these do not keep their inputs' units


class BatchInputs:
    """Gives an expression its columns, and notes the rows in which each is missing."""

    def __init__(
        self,
        numbers: Callable[[str], Floats],
        places: Callable[[str, tuple[str, ...]], Floats],
        text: Callable[[str], pa.Array],
    ) -> None:
        self._numbers, self._places, self._text = numbers, places, text
        self._missing: dict[str, Bools] = {}

    def numbers(self, column: str) -> Floats:
        values = self._numbers(column)
        self._missing[column] = np.isnan(values)
        return values

    def places(self, column: str, labels: tuple[str, ...]) -> Floats:
        self._missing[column] = missing = as_mask(self._text(column).is_null())
        return self._places(column, labels) if labels else np.where(missing, np.nan, -1.0)

    def earlier(self, window: Expression) -> Floats:
        raise AssertionError("Only the exposure table has earlier days.")

    def derive(self, name: str, derived: Derived) -> tuple[pa.Array, dict[str, Bools]]:
        """The column as if it had been read, and its missing rows by their cause."""
        expression = derived.expression
        if expression.operator == "interaction":
            parts = (self._column(e, e.labels) for e in expression.operands)
            texts = (part.cast(pa.string()) for part in parts)
            column = pc.binary_join_element_wise(*texts, expression.labels[0])
        else:
            column = self._column(expression, derived.levels)
        gaps = as_mask(column.is_null(nan_is_null=True))
        causes = {source: gaps & missing for source, missing in self._missing.items()}
        return column, causes | {f"{name} undefined": gaps & ~np.any([*causes.values()], axis=0)}

    def _column(self, expression: Expression, levels: tuple[str, ...]) -> pa.Array:
        values = expression.values(self)
        if expression.operator == "place" and not levels:
            return self._text(expression.column)
        if not levels:
            return pa.array(np.where(np.abs(values) <= LARGEST, values, np.nan))
        places = pa.array(np.nan_to_num(values).astype(np.int32), mask=~(values >= 0))
        return pa.DictionaryArray.from_arrays(places, pa.array(levels, pa.string()))


def named_dates(roles: Roles) -> frozenset[str]:
    """The columns that a formula takes for dates, as in as.Date(x)."""
    leaves = (leaf for one in roles.derived.values() for leaf in one.expression.leaves)
    return frozenset(leaf.column for leaf in leaves if leaf.operator == "date")


def subtracted(*derived: Derived) -> set[str]:
    """The columns that are part of a difference."""
    parts = (part for one in derived for part in one.expression.walk())
    differences = (e for e in parts if any(o.operator == "negative" for o in e.operands))
    return {part.column for e in differences for part in e.walk(past=_NO_QUANTITIES)} - {""}


def are_digits_of_dates(values: Floats) -> Bools:
    """Such as 20090317."""
    found = (values > 1e7) & (values < 1e8)
    if found.any():
        found[found] = ~np.isnan(cells.parse_dates(pa.array(values[found]))[0])
    return found


def check_dates(roles: Roles, dates: Set[str], findings: Findings) -> None:
    """Refuse the digits of dates as times or in a difference, and a date as a length of time."""
    for (name, kind), (count, example) in findings.faults.items():
        if kind == "digits" and count > findings.evidence[name].n / 2:
            raise DataError(
                f"Column {name!r} has dates written as numbers in {count:,} of "
                f"{findings.n_read:,} rows (for example, {example}), and those are not days. For "
                "follow-up, give the last date as the time and the first as --origin. In a "
                f"formula, write as.Date({name})."
            )
    if (time := roles.derived.get(roles.time or "")) and not (roles.start or subtracted(time)):
        for name in sorted(
            dates & {part.column for part in time.expression.walk(past=_NO_QUANTITIES)}
        ):
            raise DataError(
                f"The time {roles.time!r} is a date, since column {name!r} holds dates. Subtract "
                "the date of time 0 from it, as in Surv(pmin(died, left) - entered, event)."
            )
