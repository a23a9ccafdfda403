"""Cumulative hazards and Kaplan-Meier curves by stratum, thinned within a bounded error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spark_daccox.arrays import Floats, Hashes, Ints, find, quietly, run_starts
from spark_daccox.cox.block import Block
from spark_daccox.cox.hazards import Exchange, Hazards
from spark_daccox.cox.likelihood import bands

EVENTS, HAZARD, VARIANCE, TIED_PART = range(4)
_RANGE_ERROR = 9e-4  # with `Resolution.relative`, 0.1% in all
_ABSOLUTE_ERROR = 0.0025  # for a time range and again for its stratum, so 0.5% in all


@dataclass(frozen=True)
class Resolution:
    """How far a thinned cumulative hazard may fall short between the times that are kept."""

    whole: int  # a stratum with no more times than this keeps them all
    standard_errors: float = 0.0  # adds this / sqrt(events) to the relative error
    typical: float = np.inf  # a subject's hazard over its follow-up, where differences matter
    relative: float = 1e-4
    allowed: float = 0.0  # an error that is within the bound from the first time on

    def share(self, events: Ints) -> Floats:
        """The relative error allowed in strata with so many events."""
        return self.relative + self.standard_errors / np.sqrt(events)

    def for_range(self, earlier: float) -> Resolution:
        """A time range's own hazard is less than its stratum's so far, by `earlier` if not NaN."""
        own = replace(self, standard_errors=0.0, relative=_RANGE_ERROR)
        return own if np.isnan(earlier) else replace(own, whole=0, allowed=self.relative * earlier)


@dataclass(frozen=True, eq=False)
class Steps:
    """What each event time adds: its events, its hazard, that hazard's variance, and the tied part.

    Under Efron's ties, the tied part is the part of the hazard that the time's own events escape.
    """

    stratum: Hashes
    time: Floats
    values: Floats  # (times, 4)

    @staticmethod
    @quietly
    def of(
        stratum: Hashes, time: Floats, hazards: Hazards, shift: Floats | float, product: bool
    ) -> Steps:
        """With `product`, -log of Kaplan-Meier's factor, with Greenwood's variance."""
        sums, variance = hazards.sums, np.exp(np.log(hazards.variance()) - 2 * shift)
        hazard, tied_part = np.exp(np.log([hazards.hazard, hazards.tied_part]) - shift)
        if product:
            share = np.minimum(hazards.weight / sums.at_risk, 1 - 1e-15)
            hazard, variance = -np.log1p(-share), share / (1 - share) / sums.at_risk
        has = hazards.weight > 0
        return Steps(stratum[has], time[has], np.c_[sums.count, hazard, variance, tied_part][has])

    @staticmethod
    def joined(parts: Sequence[Steps]) -> Steps:
        stratum, time = (
            np.concatenate([p.stratum for p in parts]),
            np.concatenate([p.time for p in parts]),
        )
        order = np.lexsort((time, stratum))
        return Steps(stratum[order], time[order], np.concatenate([p.values for p in parts])[order])

    def cumulative(self) -> Floats:
        """Running totals within each stratum. A stratum's must not drown in those before it."""
        edges = np.flatnonzero(run_starts(self.stratum))[1:]
        return np.concatenate([np.cumsum(part, axis=0) for part in np.split(self.values, edges)])

    @quietly
    def thinned(self, resolution: Resolution) -> Steps:
        """Keep a time whenever the hazard has grown by the error allowed, and each stratum's last.

        The totals stay exact at the times that are kept.
        """
        first = run_starts(self.stratum)
        group = np.cumsum(first) - 1
        size = np.bincount(group)
        if size.max(initial=0) <= resolution.whole:
            return self
        hazard = self.cumulative()[:, HAZARD]
        share = resolution.share(np.bincount(group, self.values[:, EVENTS]))[group]
        ratio = np.floor(np.log(hazard + resolution.allowed / share) / np.log1p(share))
        amount = np.floor(hazard / (np.maximum(share, _ABSOLUTE_ERROR) * resolution.typical))
        kept = run_starts(group, ratio, amount) | np.roll(first, -1)
        ends = np.flatnonzero(kept | (size <= resolution.whole)[group])
        values = np.add.reduceat(self.values, np.r_[0, ends[:-1] + 1])
        return Steps(self.stratum[ends], self.time[ends], values)


def own_steps(block: Block, beta: Floats, exchange: Exchange | None, product: bool) -> Steps:
    """The steps at the block's own times."""
    grid, parts = block.outcome.grid, []
    for risks in bands(block, beta, exchange):
        hazards = risks.own_hazards(moments=False)
        parts.append(Steps.of(grid.strata[grid.stratum], grid.time, hazards, risks.shift, product))
    return parts[0] if len(parts) == 1 else Steps.joined(parts)


@dataclass(frozen=True, eq=False)
class Curves:
    """Right-continuous step functions."""

    strata: Hashes  # sorted; some may have no step
    stratum: Ints
    time: Floats
    totals: Floats  # (times, 4); format 1 has only the events and the hazard
    tolerance: float  # within which two times are tied

    @staticmethod
    def of(steps: Steps, strata: Hashes, tolerance: float) -> Curves:
        return Curves(
            strata, find(strata, steps.stratum), steps.time, steps.cumulative(), tolerance
        )

    def at(
        self, strata: Hashes, time: Floats, column: int = HAZARD, before: bool = False
    ) -> Floats:
        """The total up to each time or, with `before`, up to just before it."""
        stratum = find(self.strata, strata)
        if not len(self.time):
            return np.zeros(len(stratum))
        last = self.search(stratum, time - self.tolerance if before else time + self.tolerance) - 1
        return np.where((last >= 0) & (self.stratum[last] == stratum), self.totals[last, column], 0)

    def search(self, stratum: Ints, time: Floats) -> Ints:
        """The position of the first step after each time, for positions in `strata`."""
        if len(self.strata) == 1:
            return np.searchsorted(self.time, time, "right")
        times, keys = self._index
        rank = np.searchsorted(times, time, "right")
        return np.searchsorted(keys, stratum.astype(np.int64) * (len(times) + 1) + rank)

    def steps(self, column: int = HAZARD) -> Floats:
        """What each time adds to its stratum's total."""
        totals = self.totals[:, column]
        return np.where(run_starts(self.stratum), totals, np.diff(totals, prepend=0))

    @cached_property
    def _index(self) -> tuple[Floats, Ints]:
        times, rank = np.unique(self.time, return_inverse=True)
        return times, self.stratum.astype(np.int64) * (len(times) + 1) + rank
