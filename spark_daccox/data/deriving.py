"""Work out a formula's columns, such as log(income), from a batch's own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import Bools, Floats
from spark_daccox.terms.expression import Derived, Expression

UNDEFINED = "{} undefined"  # the reason for which such a row is dropped


class BatchInputs:
    """Gives an expression its columns, and notes the rows in which one is missing."""

    def __init__(
        self,
        numbers: Callable[[str], Floats],
        places: Callable[[str, tuple[str, ...]], Floats],
        n_rows: int,
    ) -> None:
        self._numbers, self._places = numbers, places
        self.missing = np.zeros(n_rows, bool)

    def numbers(self, column: str) -> Floats:
        values = self._numbers(column)
        self.missing |= np.isnan(values)
        return values

    def places(self, column: str, labels: tuple[str, ...]) -> Floats:
        values = self._places(column, labels)
        self.missing |= np.isnan(values)
        return values

    def earlier(self, window: Expression) -> Floats:
        raise AssertionError("Only the exposure table has earlier days.")


def as_column(derived: Derived, values: Floats, is_unknown: Bools) -> pa.Array:
    """As if it had been read."""
    if not derived.levels:
        return pa.array(np.where(is_unknown, np.nan, values) if is_unknown.any() else values)
    places = pa.array(np.where(is_unknown, 0, values).astype(np.int32), mask=is_unknown)
    return pa.DictionaryArray.from_arrays(places, pa.array(derived.levels, pa.string()))
