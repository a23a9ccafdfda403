"""Cumulative hazards and Kaplan-Meier curves by stratum, thinned to a bounded size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spark_daccox.core.arrays import Floats, Hashes, Ints, find, quietly, run_starts, search_within
from spark_daccox.core.block import Block
from spark_daccox.core.hazards import Hazards
from spark_daccox.core.likelihood import Exchange, bands

EVENTS, HAZARD, VARIANCE = range(3)


@dataclass(frozen=True, eq=False)
class Steps:
    """What each event time adds: its events, its hazard, and Greenwood's variance."""

    stratum: Hashes
    time: Floats
    values: Floats  # (times, 3)

    @staticmethod
    @quietly
    def of(stratum: Hashes, time: Floats, hazards: Hazards, shift: float, product: bool) -> Steps:
        """With `product`, the hazard is -log of Kaplan-Meier's factor."""
        sums, hazard = hazards.sums, np.exp(np.log(hazards.hazard) - shift)
        variance = np.zeros(len(time))
        if product:
            share = np.minimum(hazards.weight / sums.at_risk, 1 - 1e-15)
            hazard, variance = -np.log1p(-share), share / (1 - share) / sums.at_risk
        has = hazards.weight > 0
        return Steps(stratum[has], time[has], np.c_[sums.count, hazard, variance][has])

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

    def thinned(self, limit: int) -> Steps:
        """At most `limit` times a stratum, at which the totals stay exact.

        Half are spread evenly over the event times, and half over the hazard.
        """
        first = run_starts(self.stratum)
        starts, group = np.flatnonzero(first), np.cumsum(first) - 1
        size = np.bincount(group)
        if size.max(initial=0) <= limit:
            return self
        hazard, last = self.cumulative()[:, HAZARD], np.roll(first, -1)
        rank = (np.arange(len(group)) - starts[group] + 1) / size[group]
        level = np.floor((limit - 2) * (rank + hazard / hazard[last][group]) / 2)
        ends = np.flatnonzero(run_starts(group, level) | last | (size <= limit)[group])
        values = np.add.reduceat(self.values, np.r_[0, ends[:-1] + 1])
        return Steps(self.stratum[ends], self.time[ends], values)


def own_steps(
    block: Block, beta: Floats, exchange: Exchange | None, product: bool, limits: tuple[int, int]
) -> list[Steps]:
    """The steps at the block's own times. `limits` are for whole strata and for a slab."""
    grid, parts = block.grid, []
    for risks in bands(block, beta, exchange):
        _, hazards = risks.own_hazards(moments=False)
        parts.append(Steps.of(grid.strata[grid.stratum], grid.time, hazards, risks.shift, product))
    steps = parts[0] if len(parts) == 1 else Steps.joined(parts)
    return [steps.thinned(limits[grid.slab >= 0])]


@dataclass(frozen=True, eq=False)
class Curves:
    """Right-continuous step functions."""

    strata: Hashes  # sorted; some may have no step
    stratum: Ints
    time: Floats
    totals: Floats  # (times, 3)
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
        stratum, tolerance = find(self.strata, strata), self.tolerance
        edge = time - tolerance if before else time + tolerance
        at = search_within(self.stratum, self.time, stratum, edge, "left" if before else "right")
        values = np.r_[0.0, self.totals[:, column]]
        return np.where(np.r_[-2, self.stratum][at] == stratum, values[at], 0.0)
