"""The observed risk of an event over time, by Aalen and Johansen's estimate.

Without competing events it is 1 - Kaplan-Meier, and its variance is Greenwood's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from spark_daccox.arrays import Floats, Hashes, Ints, quietly, run_starts
from spark_daccox.cox.rows import FollowUp
from spark_daccox.data.groups import together
from spark_daccox.data.life_table import (
    COMPETING,
    EVENTS,
    WEIGHTED,
    LifeTable,
    Placed,
    running_sum,
)
from spark_daccox.engines.base import Dataset
from spark_daccox.method.intervals import margin


@dataclass(frozen=True, eq=False)
class AalenJohansen:
    """The arrays have an entry for each row of the life table."""

    table: LifeTable
    at_risk: Floats  # by weight, and 1 where nobody is
    own: Floats  # the share of those who have the event
    either: Floats  # the share who have it or a competing one
    free: Floats  # the chance of no event of either kind, just before
    risk: Floats

    @staticmethod
    @quietly
    def of(table: LifeTable) -> AalenJohansen:
        rows, weight = table.at_risk.T
        weight = np.where(rows > 0, weight, 1.0)
        own, other = (table.sums[:, WEIGHTED + k] / weight for k in (EVENTS, COMPETING))
        is_end = (rows > 0) & (table.sums[:, EVENTS] + table.sums[:, COMPETING] == rows)
        either = np.where(is_end, 1.0, own + other)
        steps = np.c_[np.log1p(-np.where(is_end, 0.0, either)), is_end]
        log_free, has_ended = (running_sum(steps, table.group) - steps).T
        free = np.exp(log_free) * (has_ended == 0)
        risk = np.minimum(running_sum(free * own, table.group), 1.0)
        return AalenJohansen(table, weight, own, either, free, risk)

    @property
    @quietly
    def inverse_left(self) -> Floats:
        """1 / (1 - either). Once nobody is left, the risk cannot grow, and this does not count."""
        return np.where(self.either < 1, 1 / (1 - self.either), 0.0)

    def variance(self) -> Floats:
        """By the delta method, where a weight counts people."""
        own, free, risk = self.own, self.free, self.risk
        odds, cross = self.either * self.inverse_left, free * own * (self.either < 1)
        # A time s adds a polynomial in risk(t) - risk(s), here by the powers of risk(t).
        constant = free**2 * own * (1 - own) + 2 * cross * risk + odds * risk**2
        steps = np.c_[constant, -2 * (cross + odds * risk), odds] / self.at_risk[:, None]
        a, b, c = running_sum(steps, self.table.group).T
        return np.maximum(a + risk * (b + risk * c), 0)

    def area_variance(self, time: float) -> Floats:
        """The same, of the area under each group's risk up to a time."""
        table, risk = self.table, self.risk[:, None]
        left = np.where(self.either > 0, time - table.time, 0.0)
        later = (table.areas_at(risk, time)[table.group] - table.areas(risk))[:, 0]
        # An event adds to the area itself, and either kind takes from what later ones add.
        adds, takes = self.free * (left + table.lag[:, 0]), later - self.risk * left
        steps = self.own * adds * (adds * (1 - self.own) - 2 * takes * (self.either < 1))
        steps += self.either * self.inverse_left * takes**2
        return table.totals(steps / self.at_risk * (table.time <= time + table.tolerance))

    @cached_property
    def _drift(self) -> Floats:
        odds = self.either * self.inverse_left
        steps = np.c_[self.free * self.own + self.risk * odds, odds] / self.at_risk[:, None]
        return running_sum(steps, self.table.group)

    @property
    def curves(self) -> Floats:
        """(rows, 3). A cluster's influence on the risk is a mix of these."""
        level, slope = self._drift.T
        return np.c_[np.ones(len(level)), self.risk, level - self.risk * slope]

    def mixes(self, rows: Placed) -> Mixes:
        """Of whole clusters."""
        follow, leaves, ones = rows.follow, rows.leaves, np.ones(len(rows.leaves))
        before, drift = rows.before(self._drift), self._drift[leaves]
        jump = follow.ended() * self.inverse_left[leaves] / self.at_risk[leaves]
        level = follow.event * self.free[leaves] / self.at_risk[leaves] + jump * self.risk[leaves]
        changes = np.r_[
            np.c_[before[:, 0], -before[:, 1], -ones],
            np.c_[level - drift[:, 0], drift[:, 1] - jump, ones],
        ]
        changes *= np.tile(follow.weights(), 2)[:, None]
        return Mixes(np.tile(clusters(follow), 2), np.r_[rows.enters, leaves], changes)

    def at(self, groups: Hashes, time: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The risk and its standard error. After the last exit, they are known only if it ended."""
        table = self.table
        place, last = table.place(groups, time), table.place(groups, np.full(len(time), np.inf))
        has_ended = (self.free * (1 - self.either))[last] == 0
        is_known = (last >= 0) & ((time <= table.time[last] + table.tolerance) | has_ended)
        risk, se = (np.where(place >= 0, v[place], 0.0) for v in (self.risk, np.sqrt(variance)))
        return np.where(is_known, risk, np.nan), np.where(is_known, se, np.nan)


@dataclass(frozen=True, eq=False)
class Mixes:
    """How much of each curve is in a cluster's influence.

    That changes only when one of the cluster's rows starts or ends. So sums over the clusters are
    found at every time, at a cost linear in the rows.
    """

    cluster: Hashes
    place: Ints  # in the life table
    changes: Floats  # (places, curves)

    def squares(self, table: LifeTable) -> Floats:
        """What each row of the table adds to the sums of products, for `quadratic`."""
        return self.products(np.triu_indices(self.changes.shape[1]), table.group)

    def products(self, pairs: tuple[Ints, ...], group: Ints) -> Floats:
        """Of these pairs of columns. The places are in order of `group`, and then of time."""
        order = np.lexsort((self.place, self.cluster))
        changes, place = self.changes[order], self.place[order]
        after = running_sum(changes, np.cumsum(run_starts(self.cluster[order], group[place])))
        earlier = after - changes
        steps = (
            after[:, i] * after[:, j] - earlier[:, i] * earlier[:, j]
            for i, j in zip(*pairs, strict=True)
        )
        return np.column_stack([np.bincount(place, step, len(group)) for step in steps])


def quadratic(squares: Floats, curves: Floats) -> Floats:
    """The sum of the squared influences, from the mixes' `squares` so far."""
    i, j = np.triu_indices(curves.shape[1])
    return np.maximum((squares * curves[:, i] * curves[:, j]) @ (1.0 + (i != j)), 0)


@quietly
def log_log_limits(
    chance: Floats, se: Floats, level: float, df: ArrayLike = np.inf
) -> tuple[Floats, Floats]:
    """The interval of a chance, from that of log(-log(chance)). At 0 and 1 there is none."""
    spread = np.exp(margin(se, df, level) / (chance * -np.log(chance)))
    spread = np.where((chance > 1e-300) & (chance < 1), spread, np.nan)
    return np.exp(np.log(chance) * spread), np.exp(np.log(chance) / spread)


def risk_limits(
    risk: Floats, se: Floats, level: float, competing: bool, df: ArrayLike = np.inf
) -> tuple[Floats, Floats]:
    """As in R, the scale is that of survival, or with competing events that of the incidence."""
    if competing:
        return log_log_limits(risk, se, level, df)
    lower, upper = log_log_limits(np.where(risk < 1 - 1e-12, 1 - risk, 0.0), se, level, df)
    return 1 - upper, 1 - lower


def by_cluster(follow: Dataset[FollowUp], n_rows: int) -> Dataset[FollowUp]:
    return together(follow, clusters, FollowUp.concat, n_rows, 50 * n_rows)


def clusters(follow: FollowUp) -> Hashes:
    labels = follow.subject if follow.cluster is None else follow.cluster
    return np.arange(len(follow), dtype=np.uint64) if labels is None else labels
