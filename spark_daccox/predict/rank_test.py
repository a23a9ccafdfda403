"""Test whether groups have the same curve: by the log-rank test, or Gray's (1988) for incidences.

Each group's score is its events less those expected from its share of the risk set. In Gray's risk
set, those at risk stand also for those who had a competing event. Without any, the scores agree.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from spark_daccox.arrays import Floats, quietly
from spark_daccox.data.life_table import COMPETING, EVENTS, WEIGHTED, LifeTable
from spark_daccox.predict.aalen_johansen import AalenJohansen

MOST_TESTED = 100  # groups


@dataclass(frozen=True, eq=False)
class RankTest:
    """The arrays are (times, groups), by weight, at every time of an event of either kind."""

    table: LifeTable
    time: Floats
    at_risk: Floats
    events: Floats
    competing: Floats
    free: Floats  # the chance of no event of either kind, just before
    risk: Floats  # just before

    @staticmethod
    def of(estimate: AalenJohansen) -> RankTest:
        table, n = estimate.table, len(estimate.table.groups)
        time = np.unique(table.time[estimate.either > 0])
        edges = np.searchsorted(table.group, np.arange(n + 1))
        own = np.split(table.time, edges[1:-1])
        following = np.column_stack([np.searchsorted(each, time) for each in own]) + edges[:-1]
        row = np.minimum(following, edges[1:] - 1)
        is_now = table.time[row] == time[:, None]
        return RankTest(
            table,
            time,
            table.at_risk[row, 1] * (row == following),
            table.sums[row, WEIGHTED + EVENTS] * is_now,
            table.sums[row, WEIGHTED + COMPETING] * is_now,
            estimate.free[row],
            (estimate.risk - estimate.free * estimate.own)[row],
        )

    @cached_property
    def _stands_for(self) -> Floats:
        """The size of the risk set for each one at risk."""
        if not self.competing.any():
            return np.ones(self.free.shape)
        return np.maximum(_over(1 - self.risk, self.free), 1)

    @cached_property
    def _shares(self) -> Floats:
        size = self.at_risk * self._stands_for
        return _over(size, size.sum(axis=1, keepdims=True))

    @quietly
    def result(self, variance: Floats | None) -> tuple[float, int, float]:
        """Chi-squared, its degrees of freedom and P, with the scores' robust variance if given."""
        score = self.events.sum(axis=0) - self.events.sum(axis=1) @ self._shares
        if variance is None:
            variance = self._gray_variance() if self.competing.any() else self._log_rank_variance()
        # The scores add to zero, and a group that is never at risk beside another has none.
        has = variance.diagonal() > 1e-14 * max(variance.max(), self.events.max() ** 2 * 1e-6)
        scale = np.sqrt(variance.diagonal()[has])
        sizes, directions = np.linalg.eigh(variance[has][:, has] / np.outer(scale, scale))
        parts = ((score[has] / scale @ directions) ** 2 / sizes)[sizes > 1e-9]
        chisq = float(parts.sum()) if len(parts) else np.nan
        return chisq, len(parts), float(special.chdtrc(len(parts), chisq))

    def _log_rank_variance(self) -> Floats:
        events, shares = self.events.sum(axis=1), self._shares
        weight = events * np.maximum(_untied(events, self.at_risk.sum(axis=1)), 0)
        return np.diag(weight @ shares) - (shares.T * weight) @ shares

    def _gray_variance(self) -> Floats:
        """Each group's events move the scores at once, and through its later risk sets."""
        events, n = self.events.sum(axis=1), self.events.shape[1]
        uncensored = _over(self.at_risk, self.free)
        everyone = uncensored.sum(axis=1)
        rise = _over(events, everyone)  # of the one incidence that all would have
        spared = 1 - np.cumsum(rise)
        hazard, shares = _over(rise, spared + rise), _over(uncensored, everyone[:, None])
        after = self.free * (1 - _over(self.events + self.competing, self.at_risk))
        variance = np.zeros((n, n))
        for k in range(n):
            at_once = uncensored[:, [k]] * (np.eye(n)[k] - shares)
            later = _after(at_once * hazard[:, None])
            ratio = _over(spared, after[:, k] * (after[:, k] > 1e-12))[:, None]
            own = _over(rise, uncensored[:, k]) * _untied(events, everyone * self.free[:, k])
            other = _over(self.competing[:, k], uncensored[:, k] ** 2)
            other *= _untied(self.competing[:, k], self.at_risk[:, k])
            for moves, weight in ((at_once + (1 - ratio) * later, own), (ratio * later, other)):
                variance += (moves.T * weight) @ moves
        return variance

    def slopes(self) -> Floats:
        """(3, the life table's rows, groups): how the scores move with one row's weight.

        That is for its event, for its competing event, and for being at risk up to each time.
        """
        table, n = self.table, self.events.shape[1]
        hazard = _over(self.events.sum(axis=1), (self.at_risk * self._stands_for).sum(axis=1))
        found = np.zeros((3, len(table.time), n))
        for k in range(n):
            at_risk, stands_for, free = (
                each[:, [k]] for each in (self.at_risk, self._stands_for, self.free)
            )
            own, other = (_over(each[:, [k]], at_risk) for each in (self.events, self.competing))
            residual = np.eye(n)[k] - self._shares
            expected = residual * hazard[:, None]
            # An event of either kind changes how many each one left at risk stands for.
            later = -_after(expected * _over(at_risk, free)) * _over(free, at_risk)
            next_stands_for = _over(stands_for - own, 1 - own - other)
            by_own, by_other = later * (next_stands_for - 1), later * next_stands_for
            by_time = -np.cumsum(expected * stands_for + by_own * own + by_other * other, axis=0)
            rows = table.group == k
            last = np.searchsorted(self.time, table.time[rows], "right") - 1
            found[:, rows] = np.array([residual + by_own, by_other, by_time])[:, last]
            found[:, rows] *= (last >= 0)[:, None]
        return found


@quietly
def _over(top: Floats, bottom: Floats) -> Floats:
    return np.where(bottom > 0, top / bottom, 0.0)


def _after(steps: Floats) -> Floats:
    """The sum over later times."""
    return np.cumsum(steps[::-1], axis=0)[::-1] - steps


def _untied(events: Floats, at_risk: Floats) -> Floats:
    """Tied events are drawn without replacement, which makes their variance this much less."""
    return 1 - _over(np.maximum(events - 1, 0), at_risk - 1)
