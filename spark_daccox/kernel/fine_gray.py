"""Fine and Gray's risk sets, in which those who had a competing event linger.

One who had it at T counts at a later time t with the weight G(t-) / G(T-), where G is their group's
chance of being uncensored. That is a factor of the time by a factor of the row, so a risk set's sum
is the usual backward sum plus G(t-) times a forward sum for each group, and no row is repeated.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Bools, Floats, Ints, Matrix, narrow, run_starts
from spark_daccox.kernel.grid import Grid
from spark_daccox.kernel.risk_sets import RiskSets, risk_sets_of
from spark_daccox.kernel.rows import FollowUp
from spark_daccox.kernel.times import Uncensored


class LingeringRiskSets:
    """Rows are at risk at the times [a, b), and some linger from b to their stratum's last time."""

    def __init__(
        self,
        a: Ints,
        b: Ints,
        end: Ints,
        boost: Floats,
        curve: Ints,
        followed: Bools,
        fading: Floats,
    ) -> None:
        """`boost` is a row's 1 / G(T-), or 0 if it does not linger.

        `fading` is G(t-) by time and curve, and `curve` is each row's. `followed` marks the times
        at which those who do not linger count.
        """
        self.n_times = n = len(fading)
        self.end, self._followed = end, followed
        self._usual = risk_sets_of(a, b, n)
        usual = self._usual.group.astype(np.int64)

        # Those who linger alike share a group. These groups come after the usual ones.
        rows = np.flatnonzero((boost > 0) & (b < end))
        rows = rows[np.lexsort((boost[rows], usual[rows], b[rows], curve[rows]))]
        first = run_starts(curve[rows], b[rows], usual[rows], boost[rows])
        one, n_usual = rows[first], self._usual.n_groups
        self.n_groups = total = n_usual + len(one)
        target = np.r_[np.arange(n_usual), usual[one]]
        self._to_usual = _adder(target, np.arange(total), np.ones(total), (n_usual, total))
        usual[rows] = n_usual + np.cumsum(first) - 1
        self.group = narrow(usual)
        # A forward sum is a backward sum over the times reversed. Each curve has its own.
        self._later: list[tuple[RiskSets, Matrix, Floats]] = []
        for number in np.unique(curve[one]):
            own = one[curve[one] == number]
            sets = risk_sets_of(n - end[own], n - b[own], n)
            adder = _adder(sets.group, usual[own], boost[own], (sets.n_groups, total))
            self._later.append((sets, adder, fading[:, number]))

    def spans(self) -> tuple[Ints, Ints]:
        """Without the lingering."""
        return self._usual.spans()

    def risk_sums(self, by_group: Matrix) -> Floats:
        sums = _scaled(self._usual.risk_sums(self._to_usual @ by_group), self._followed)
        for sets, adder, fading in self._later:
            sums += _scaled(sets.risk_sums(adder @ by_group)[::-1], fading)
        return sums

    def accumulate(self, by_time: Floats) -> Floats:
        """For each group, the weighted sum over the times at which it is at risk."""
        total = self._to_usual.T @ self._usual.accumulate(_scaled(by_time, self._followed))
        for sets, adder, fading in self._later:
            total += adder.T @ sets.accumulate(_scaled(by_time, fading)[::-1])
        return total


def with_censoring(grid: Grid, uncensored: Uncensored) -> Grid:
    strata = grid.strata[grid.stratum]
    curves = [uncensored(strata, np.full_like(strata, one), grid.time) for one in uncensored.groups]
    return replace(grid, uncensored=np.column_stack(curves))


def lingering_risk_sets(
    a: Ints, b: Ints, stratum: Ints, follow: FollowUp, grid: Grid, uncensored: Uncensored
) -> LingeringRiskSets:
    """G changes within another block's stretch, so the stretch's twins carry the forward sums."""
    assert grid.uncensored is not None
    assert follow.competing is not None
    rows, boost = np.flatnonzero(follow.competing), np.zeros(len(follow))
    groups = follow.censoring_groups()
    boost[rows] = 1 / uncensored(grid.strata[stratum[rows]], groups[rows], follow.stop[rows])
    fading, followed = grid.uncensored.copy(), np.ones(len(grid), bool)
    if grid.twins is not None:
        twins = np.flatnonzero(grid.twins >= 0)
        stretch = grid.places()[twins] - grid.twins[twins] - 1
        others = twins[stretch != grid.stretch]  # the block's own has times of its own
        followed[twins], fading[twins], fading[others - 1] = False, 0.0, 0.0
        fading[others, grid.twins[others]] = 1.0
    end = np.searchsorted(grid.stratum, np.arange(len(grid.strata)), "right")[stratum]
    curve = np.searchsorted(uncensored.groups, groups)
    return LingeringRiskSets(a, b, end, boost, curve, followed, fading)


def _adder(target: Ints, source: Ints, weight: Floats, shape: tuple[int, int]) -> Matrix:
    """The matrix that adds each source, times its weight, to its target."""
    return sparse.csr_matrix((weight, (target.astype(np.int64), source)), shape)


def _scaled(by_time: Floats, factor: Floats | Bools) -> Floats:
    return by_time * (factor if by_time.ndim == 1 else factor[:, None])
