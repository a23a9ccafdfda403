"""Fine and Gray's risk sets, in which those who had a competing event linger.

One who had it at T counts at a later time t with the weight G(t-) / G(T-), where G is the chance
of being uncensored. That is a factor of the time by a factor of the row, so a risk set's sum is the
usual backward sum plus G(t-) times a forward sum, and no row is ever repeated.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Bools, Floats, Ints, Matrix, narrow, run_starts
from spark_daccox.kernel.grid import Grid
from spark_daccox.kernel.risk_sets import risk_sets_of


class LingeringRiskSets:
    """Rows are at risk at the times [a, b), and some linger from b to their stratum's last time."""

    def __init__(
        self,
        a: Ints,
        b: Ints,
        end: Ints,
        boost: Floats,
        followed: Bools,
        fading: Floats,
    ) -> None:
        """`boost` is a row's 1 / G(T-), or 0 if it does not linger, and `fading` a time's G(t-).

        `followed` marks the times at which those who do not linger count.
        """
        self.n_times = n = len(fading)
        self.end, self.boost, self.fading, self._followed = end, boost, fading, followed
        self._usual = risk_sets_of(a, b, n)
        usual = self._usual.group.astype(np.int64)

        # Those who linger alike share a group. These groups come after the usual ones.
        rows = np.flatnonzero((boost > 0) & (b < end))
        rows = rows[np.lexsort((boost[rows], usual[rows], b[rows]))]
        first = run_starts(b[rows], usual[rows], boost[rows])
        one, n_usual = rows[first], self._usual.n_groups
        self.n_groups = n_usual + len(one)
        self._to_usual = _adder(np.r_[np.arange(n_usual), usual[one]], 1.0, n_usual, 0)
        usual[rows] = n_usual + np.cumsum(first) - 1
        self.group = narrow(usual)
        # A forward sum is a backward sum over the times reversed.
        self._later = risk_sets_of(n - end[one], n - b[one], n) if len(one) else None
        if self._later is not None:
            self._to_later = _adder(self._later.group, boost[one], self._later.n_groups, n_usual)

    def spans(self) -> tuple[Ints, Ints]:
        """Without the lingering."""
        return self._usual.spans()

    def risk_sums(self, by_group: Matrix) -> Floats:
        sums = _scaled(self._usual.risk_sums(self._to_usual @ by_group), self._followed)
        if self._later is not None:
            sums += _scaled(self._later.risk_sums(self._to_later @ by_group)[::-1], self.fading)
        return sums

    def accumulate(self, by_time: Floats) -> Floats:
        """For each group, the weighted sum over the times at which it is at risk."""
        total = self._to_usual.T @ self._usual.accumulate(_scaled(by_time, self._followed))
        if self._later is not None:
            total += self._to_later.T @ self._later.accumulate(_scaled(by_time, self.fading)[::-1])
        return total


def lingering_risk_sets(
    a: Ints, b: Ints, stratum: Ints, boost: Floats, grid: Grid
) -> LingeringRiskSets:
    """G changes within another block's stretch, so the stretch's twin carries the forward sum."""
    assert grid.uncensored is not None
    fading, followed = grid.uncensored.copy(), np.ones(len(grid), bool)
    if grid.twins is not None:
        twins, places = np.flatnonzero(grid.twins), grid.places()
        others = twins[places[twins] != grid.stretch + 1]  # the block's own has times of its own
        followed[twins], fading[twins] = False, 0.0
        fading[others - 1], fading[others] = 0.0, 1.0
    end = np.searchsorted(grid.stratum, np.arange(len(grid.strata)), "right")[stratum]
    return LingeringRiskSets(a, b, end, boost, followed, fading)


def _adder(target: Ints, weight: Floats | float, n_targets: int, skipped: int) -> Matrix:
    """The matrix that adds each group after the first `skipped` to its target."""
    edges = np.r_[np.zeros(skipped, np.int64), np.arange(len(target) + 1)]
    cells = (np.ones(len(target)) * weight, target.astype(np.int64), edges)
    return sparse.csc_matrix(cells, (n_targets, skipped + len(target))).tocsr()


def _scaled(by_time: Floats, factor: Floats | Bools) -> Floats:
    return by_time * (factor if by_time.ndim == 1 else factor[:, None])
