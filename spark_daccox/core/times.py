"""When two times are the same time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_daccox.core.arrays import Floats, Ints, run_starts

RELATIVE_TOLERANCE = 1.5e-8  # the square root of the machine's precision, as in R


@dataclass(frozen=True)
class Ties:
    """How ties are found and how they are handled."""

    efron: bool = True
    # The range of all times caps the tolerance, or epoch seconds would tie across half a minute.
    span: float = np.inf

    def tolerance(self, time: Floats) -> Floats:
        return RELATIVE_TOLERANCE * np.minimum(np.abs(time), self.span)

    def distinct(self, group: Ints, time: Floats) -> tuple[Ints, Floats, Floats]:
        """Each group's distinct times, in order, with the first and last spelling of each."""
        order = np.lexsort((time, group)) if group.any() else np.argsort(time)
        group, time = group[order], time[order]
        first = run_starts(group)
        first[1:] |= time[1:] - self.tolerance(time[1:]) > time[:-1]
        return group[first], time[first], time[np.roll(first, -1)]


def day_of(time: Floats) -> Floats:
    """floor(time), forgiving rounding error just below a whole day."""
    return np.floor(time + RELATIVE_TOLERANCE * np.abs(time))
