"""When two times are the same time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spark_daccox.arrays import Floats, Hashes, Ints, run_starts

RELATIVE_TOLERANCE = 1.5e-8  # the square root of the machine's precision, as in R


class Uncensored(Protocol):
    """The chance of no censoring before a time, in a stratum and a censoring group."""

    @property
    def groups(self) -> Hashes:
        """All of them, sorted."""

    def __call__(self, strata: Hashes, groups: Hashes, time: Floats) -> Floats: ...


@dataclass(frozen=True)
class Ties:
    """How risk sets are formed: which times tie, how ties are handled, and who lingers."""

    efron: bool = True
    tolerance: float = RELATIVE_TOLERANCE
    uncensored: Uncensored | None = None  # for Fine and Gray's risk sets
    frequency: float | None = None  # the people in a weight of 1, if each is to count apart

    @staticmethod
    def of(efron: bool, typical: float, span: float) -> Ties:
        """R's rule, capped by the range of the times, or epoch seconds would tie across 24 s."""
        return Ties(efron, RELATIVE_TOLERANCE * min(max(typical, 1.0), span or np.inf))

    def distinct(self, group: Ints, time: Floats) -> tuple[Ints, Floats, Floats]:
        """Each group's distinct times, in order, with the first and last spelling of each."""
        order = np.lexsort((time, group)) if group.any() else np.argsort(time)
        group, time = group[order], time[order]
        first = run_starts(group)
        first[1:] |= time[1:] - self.tolerance > time[:-1]
        return group[first], time[first], time[np.roll(first, -1)]


def day_of(time: Floats) -> Floats:
    """floor(time), forgiving rounding error just below a whole day."""
    return np.floor(time + RELATIVE_TOLERANCE * np.abs(time))
