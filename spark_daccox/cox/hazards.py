"""What each event time adds to the likelihood, given the sums over its risk set."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spark_daccox.arrays import Floats, Ints, offsets
from spark_daccox.cox.gram import weighted_gram
from spark_daccox.cox.times import Grid

_DEATHS_AT_ONCE = 1 << 13  # that stay in the processor's cache


@dataclass(frozen=True, eq=False)
class RiskSums:
    """Sums over the risk set at each time, where w is a spell's weight times its relative risk."""

    count: Ints  # events
    weight: Floats  # their weights
    at_risk: Floats  # w over the risk set
    dying: Floats  # w over the events; needed only at `tied`
    tied: Ints  # the times at which Efron's correction applies
    at_risk_x: Floats | None = None  # (times, terms)
    dying_x: Floats | None = None  # (tied, terms)


class Hazards:
    """Efron's k-th of d tied events sees the risk set less the share f = k/d of the dying.

    With r = 1 - f * dying / at_risk, all that is needed are sums over k of log r, f^i / r and
    f^i / r^2. Breslow's method, and an untied time, have f = 0.
    """

    def __init__(self, sums: RiskSums, weight: Floats) -> None:
        """`weight` is that of the events to count: zero leaves a time out."""
        self.sums, self.weight = sums, weight
        self._total = np.where(weight > 0, sums.at_risk, 1.0)
        tied = sums.tied
        share = np.where(weight[tied] > 0, sums.dying[tied] / self._total[tied], 0.0)
        means = _efron_means(sums.count[tied], share) * weight[tied]
        self.loglik = -float(weight @ np.log(self._total) + means[0].sum())
        self._first, self._first_f = weight.copy(), means[2]
        self._second, self._second_f, self._second_ff = weight.copy(), means[4], means[5]
        self._first[tied], self._second[tied] = means[1], means[3]
        self.hazard = self._first / self._total
        self.tied_part = np.zeros(len(weight))  # the part of the hazard that the dying escape
        self.tied_part[tied] = self._first_f / self._total[tied]

    @staticmethod
    def none(n_times: int, n_terms: int) -> Hazards:
        zeros, by_term = np.zeros(n_times), np.zeros((n_times, n_terms))
        sums = RiskSums(
            zeros.astype(int), zeros, zeros, zeros, np.zeros(0, int), by_term, by_term[:0]
        )
        return Hazards(sums, zeros)

    def variance(self) -> Floats:
        """Of each time's hazard, at this β."""
        return self._second / self._total / self._total

    def _means(self) -> tuple[Floats, Floats]:
        sums = self.sums
        assert sums.at_risk_x is not None
        assert sums.dying_x is not None
        return sums.at_risk_x / self._total[:, None], sums.dying_x / self._total[sums.tied, None]

    def outer(self) -> Floats:
        """The sum over events of m m', where m is the mean of the risk set."""
        tied = self.sums.tied
        mean, dying = self._means()
        slope = self._second_f / np.maximum(self._second[tied], 1e-300)
        mean[tied] -= slope[:, None] * dying
        rest = np.maximum(self._second_ff - slope * self._second_f, 0)
        if len(tied):
            return weighted_gram(np.vstack([mean, dying]), np.r_[self._second, rest])
        return weighted_gram(mean, self._second)

    def residual_terms(self) -> Floats:
        """(3, times, terms): m times the hazard and its tied part, and the events' average m."""
        tied = self.sums.tied
        mean, dying = self._means()
        terms = np.zeros((3, *mean.shape))
        terms[0], terms[2] = self._second[:, None] * mean, self._first[:, None] * mean
        terms[0, tied] -= self._second_f[:, None] * dying
        terms[1, tied] = self._second_f[:, None] * mean[tied] - self._second_ff[:, None] * dying
        terms[2, tied] -= self._first_f[:, None] * dying
        terms[:2] /= self._total[:, None]
        terms[2] /= np.where(self.weight > 0, self.weight, 1.0)[:, None]
        return terms


def _efron_means(count: Ints, share: Floats) -> Floats:
    """Means over each time's events of log r, 1/r, f/r, 1/r^2, f/r^2 and f^2/r^2. Each has some."""
    edges = offsets(count)
    sums = np.zeros((6, len(count)))
    for first in range(0, edges[-1], _DEATHS_AT_ONCE):
        end = min(first + _DEATHS_AT_ONCE, edges[-1])
        at = slice(np.searchsorted(edges, first, "right") - 1, np.searchsorted(edges, end))
        starts = np.maximum(edges[at], first)
        own = partial(np.repeat, repeats=np.diff(starts, append=end))
        f = (np.arange(first, end) - own(edges[at])) / own(count[at])
        inverse = 1 / (1 - f * own(share[at]))
        f_over = f * inverse
        values = (-np.log(inverse), inverse, f_over, inverse**2, f_over * inverse, f_over**2)
        sums[:, at] += [np.add.reduceat(value, starts - first) for value in values]
    return sums / np.maximum(count, 1)


@dataclass(frozen=True, eq=False)
class Exchange:
    """What the driver tells each block of the shared times. The arrays have a row for each."""

    shift: Floats  # the time's risks were divided by exp(shift)
    at_risk: (
        Floats  # of w and wx over all blocks; for a time range, of the rows that pass through it
    )
    hazard: Floats  # for a time range, the total over its times
    tied_part: Floats
    residual_terms: Floats | None = None
    by_span: Floats | None = None  # a time range's hazard in each of the baseline's spans of time

    def completed(self, grid: Grid, sums: RiskSums, shift: float) -> RiskSums:
        """A time range's sums, with the other blocks' rows that are at risk throughout it."""
        if grid.time_range < 0:
            return sums
        passing, weights = self.passing(grid, shift), grid.through_weights()
        if sums.at_risk_x is not None:
            np.add(sums.at_risk_x, weights @ passing[:, 1:], out=sums.at_risk_x)
        return replace(sums, at_risk=sums.at_risk + weights @ passing[:, 0])

    def passing(self, grid: Grid, shift: float) -> Floats:
        """The sums over the rows that pass through the block's time range."""
        return self.at_risk[grid.through] * self.scale(grid, shift)[:, None]

    def scale(self, grid: Grid, shift: float) -> Floats:
        """What takes the risks that pass through the block's time range to this shift."""
        return np.exp(np.minimum(self.shift[grid.through] - shift, 0))

    def in_band(self, grid: Grid, shift: float) -> tuple[Ints, Ints]:
        """The shared times with this shift: their places in the block's grid, and here."""
        has = self.shift[grid.shared_at] == shift
        return np.flatnonzero(~grid.own)[has], grid.shared_at[has]
