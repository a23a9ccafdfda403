"""Subjects counted by predicted risk, time and outcome. Every score is worked out from this."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Bools, Floats, Ints, narrow, quietly, run_starts
from spark_daccox.data.life_table import COMPETING, EVENTS, EXITS, WEIGHTED, LifeTable

OTHER, EVENT, CENSORED = range(3)  # the outcomes, in their order within one time
# An estimate, and how it changes with one more subject in each cell.
Influenced = tuple[float, Floats]


@dataclass(frozen=True, eq=False)
class RiskTable:
    """The arrays have an entry for each cell, in order of step, outcome and bin."""

    source: Ints  # the row of the life table
    step: Ints  # the rank of the time
    outcome: Ints
    bin: Ints  # the rank of the risk
    risk: Floats
    count: Floats
    weight: Floats
    is_free: Bools  # known to have had no event of either kind by the time in question
    is_rounded: bool  # in time

    @staticmethod
    def of(table: LifeTable, risks: Floats, time: float) -> RiskTable:
        """From a life table whose groups have these risks, with follow-up cut just after `time`."""
        sums = table.sums.reshape(-1, 2, WEIGHTED)[:, :, [COMPETING, EVENTS, EXITS]]
        sums[:, :, CENSORED] -= sums[:, :, OTHER] + sums[:, :, EVENT]
        row, outcome = np.nonzero(sums[:, 0])
        (count, weight), when = sums[row, :, outcome].T, table.time[row]
        is_free = when > time + table.tolerance
        is_last = (outcome == CENSORED) & (when >= time - table.tolerance)
        if count[is_last].sum() > 2 * count[is_free].sum():  # the follow-up was cut at that time
            when, is_free = np.minimum(when, when[is_last].min()), is_last
        step, bin = np.unique(when, return_inverse=True)[1], table.group[row]
        order = np.lexsort((bin, outcome, step))
        cells = row, step, outcome, bin, risks[bin], count, weight, is_free
        return RiskTable(*(values[order] for values in cells), table.knots is not None)  # type: ignore[call-arg,arg-type]

    @cached_property
    def event(self) -> Bools:
        return self.outcome == EVENT

    @cached_property
    def _adder(self) -> sparse.csr_matrix:
        return sparse.csr_matrix((np.ones(len(self.step)), (self.step, np.arange(len(self.step)))))

    def by_step(self, values: Floats) -> Floats:
        return self._adder @ values

    @cached_property
    @quietly
    def _censoring(self) -> tuple[Floats, Floats]:
        """Each step's chance of censoring, and the weight that is left after it."""
        left = after(self.by_step(self.weight))
        censored = self.by_step(self.weight * (self.outcome == CENSORED))
        return np.nan_to_num(censored / (censored + left)), left

    @cached_property
    def uncensored(self) -> Floats:
        """Kaplan-Meier's chance of no censoring before each step."""
        return np.cumprod(np.r_[1, 1 - self._censoring[0][:-1]], dtype=float)

    @cached_property
    def inverse(self) -> Floats:
        """The censoring weight, which is 0 where the outcome is unknown."""
        return ((self.outcome != CENSORED) | self.is_free) / self.uncensored[self.step]

    def _through_censoring(self, slopes: Floats) -> Floats:
        """The influence by way of those weights, from the slope in each cell's log weight."""
        chance, left = self._censoring
        slope = after(self.by_step(slopes)) / np.maximum(left, 1e-300)
        own = (self.outcome == CENSORED) * (slope * (1 - chance))[self.step]
        return own - before(slope * chance)[self.step]

    def mean(self, values: Floats | Bools) -> Influenced:
        """Of something that needs the outcome."""
        total, own = self.weight.sum(), self.inverse * values
        mean = float(self.weight @ own / total)
        return mean, (own - mean + self._through_censoring(self.weight * own)) / total

    def _lower(self, weight: Floats) -> Floats:
        """The weight of those at a lower risk than each cell, with ties by half."""
        sums = np.bincount(self.bin, weight)
        return (np.cumsum(sums) - sums / 2)[self.bin]

    @quietly
    def auc(self) -> Influenced:
        """Those with a competing event are controls too."""
        cases, controls = (self.weight * self.inverse * own for own in (self.event, ~self.event))
        below, above = self._lower(controls) / controls.sum(), 1 - self._lower(cases) / cases.sum()
        auc = float(cases @ below / cases.sum())
        own = np.where(self.event, (below - auc) / cases.sum(), (above - auc) / controls.sum())
        own *= self.inverse
        return auc, own + self._through_censoring(self.weight * own)

    @quietly
    def concordance(self) -> Influenced:
        """An event is compared with all who outlast it, and with earlier competing events."""
        weight, inverse, event = self.weight, self.inverse, self.event
        first, other = event * inverse, (self.outcome == OTHER) * inverse
        each = weight[:, None] * np.c_[np.ones(len(weight)), other, first**2, first]
        earlier = _earlier_and_lower(self.bin, each)
        later = np.column_stack([*map(self._lower, each.T)]) - earlier - each / 2
        n_earlier, n_later = before(each), after(each)
        # A cell's pairs: as the event, of each of the two kinds, and then as the other one.
        factors = np.c_[first**2, first, np.ones(len(weight)), other]
        right = np.c_[
            later[:, 0], earlier[:, 1], (n_earlier - earlier)[:, 2], (n_later - later)[:, 3]
        ]
        every = np.c_[n_later[:, 0], n_earlier[:, 1], n_earlier[:, 2], n_later[:, 3]]
        events = weight * event
        tied_before = before(events) - before(self.by_step(events))[self.step]
        tied = event * np.array(
            [self.by_step(events)[self.step] - tied_before - weight, tied_before]
        )
        tied[1] *= first**2
        if self.is_rounded:  # such events were apart, and their order is as good as chance
            right[:, [0, 2]] += tied.T / 2
        else:
            every[:, [0, 2]] -= tied.T
        pairs = weight @ (factors * every)[:, :2].sum(axis=1)
        value = float(weight @ (factors * right)[:, :2].sum(axis=1) / pairs)
        parts = factors * (right - value * every) / pairs
        return value, parts.sum(axis=1) + self._through_censoring(weight * (parts @ [2, 1, 0, 1]))

    @quietly
    def observed(self, among: Bools) -> float:
        """Aalen and Johansen's risk in some of the cells, or NaN if none was followed so long."""
        weight = self.weight * among
        leave, own, ended = map(
            self.by_step, (weight, weight * self.event, weight * (self.outcome != CENSORED))
        )
        at_risk = np.maximum(after(leave) + leave, 1e-300)
        free = np.cumprod(np.r_[1, 1 - ended / at_risk])
        is_known = free[-1] < 1e-12 or (among & self.is_free).any()
        return float(free[:-1] @ (own / at_risk)) if is_known else np.nan

    def quantiles(self, values: Floats, shares: Floats | list[float]) -> Floats:
        """Of something that rises with the risk."""
        sums, by_bin = np.cumsum(np.bincount(self.bin, self.weight)), np.empty(self.bin.max() + 1)
        by_bin[self.bin] = values
        return by_bin[np.searchsorted(sums, np.multiply(shares, sums[-1] * (1 - 1e-12)))]


def before(values: Floats) -> Floats:
    """For each row, the sum of the earlier ones."""
    return np.concatenate([0 * values[:1], np.cumsum(values[:-1], axis=0)])


def after(values: Floats) -> Floats:
    return before(values[::-1])[::-1]


def _earlier_and_lower(bin: Ints, weights: Floats) -> Floats:
    """Each row's sum over earlier rows of a lower bin, with ties by half, one bit at a time."""
    sums = np.zeros_like(weights)
    for shift in range(int(bin.max()).bit_length() + 1):
        order = np.argsort(narrow(bin >> shift), kind="stable")
        is_first = run_starts(bin[order] >> shift)
        high = ((bin[order] >> (shift - 1)) & 1)[:, None] if shift else 0.5
        running = before(weights[order] * (1 - high))
        running -= running[is_first][np.cumsum(is_first) - 1]
        sums[order] += running * (high if shift else 1)
    return sums
