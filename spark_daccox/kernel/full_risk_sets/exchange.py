"""What a block is told of the others, and how it takes that in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_daccox.arrays import Floats
from spark_daccox.kernel.grid import Grid
from spark_daccox.kernel.hazards import TimeSums


@dataclass(frozen=True, eq=False)
class Exchange:
    """The arrays have an entry for each shared time."""

    shift: float
    at_risk: Floats  # over all blocks; for a stretch, of the rows that pass right through
    at_risk_x: Floats | None
    hazard: Floats  # for a stretch, the total over its times
    relief: Floats
    residual_terms: Floats | None = None

    def completed(self, grid: Grid, sums: TimeSums) -> TimeSums:
        """A stretch's sums, with the other blocks' rows that are at risk throughout it."""
        if grid.stretch < 0:
            return sums
        at_risk = sums.at_risk + self.at_risk[grid.stretch]
        if grid.uncensored is not None:
            at_risk += grid.uncensored @ self.at_risk[grid.own_twins]
        if sums.at_risk_x is not None and self.at_risk_x is not None:
            np.add(sums.at_risk_x, self.at_risk_x[grid.stretch], out=sums.at_risk_x)
            if grid.uncensored is not None:
                lingering = grid.uncensored @ self.at_risk_x[grid.own_twins]
                np.add(sums.at_risk_x, lingering, out=sums.at_risk_x)
        return replace(sums, at_risk=at_risk)

    def fill_hazards(self, grid: Grid, hazard: Floats, relief: Floats) -> None:
        hazard[~grid.own], relief[~grid.own] = (
            self.hazard[grid.shared_at],
            self.relief[grid.shared_at],
        )

    def fill_residual_terms(self, grid: Grid, terms: Floats) -> None:
        if self.residual_terms is not None:
            terms[:, ~grid.own] = self.residual_terms[:, grid.shared_at]
