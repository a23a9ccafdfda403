"""Robust errors of curves, of the areas under them and of their test, from one pass.

The table is not read again, so the pass keeps what a restricted mean needs at every time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats, Ints, Sums, quietly
from spark_daccox.cox.rows import FollowUp
from spark_daccox.data.groups import add_alike
from spark_daccox.data.life_table import COMPETING, EVENTS, WEIGHTED, Placed, running_sum
from spark_daccox.engines.base import Dataset
from spark_daccox.method.sandwich import MOST_LEVERAGE
from spark_daccox.predict.aalen_johansen import (
    AalenJohansen,
    Mixes,
    by_cluster,
    clusters,
    quadratic,
)
from spark_daccox.predict.rank_test import RankTest

MOST_COMPARED = 20  # groups that have a robust test and, with clusters, differences with intervals
_MIXED = 4  # an area's influence is a mix of the three curves' areas, and a constant


@dataclass(frozen=True, eq=False)
class _Sums(Sums):
    """Over clusters."""

    squares: Floats  # of the mixes, by row of the life table
    crossed: Floats  # each group's mixes times the first group's, by row of `_Pass.pairs`
    meat: Floats  # the test's scores, squared
    inverse_df: Floats  # by group


@dataclass(frozen=True, eq=False)
class _Pass:
    estimate: AalenJohansen
    first: int  # the group with which the others are compared
    clustered: bool
    corrected: bool
    slopes: Floats | None  # of the test's scores

    @cached_property
    def pairs(self) -> dict[int, Ints]:
        """By group, its rows of the life table and those of the first, in order of time."""
        table = self.estimate.table
        if not self.clustered or self.slopes is None:
            return {}
        order = np.argsort(table.time, kind="stable")
        others = (k for k in range(len(table.groups)) if k != self.first)
        return {k: order[np.isin(table.group[order], [k, self.first])] for k in others}

    def sums(self, follow: FollowUp) -> _Sums | None:
        if not len(follow):
            return None
        table, curves = self.estimate.table, self.estimate.curves
        rows, inverse_df = table.placed(follow), np.zeros(len(table.groups))
        meat = self._meat(rows)
        if self.corrected:
            rows, inverse_df = self._with_leverage(rows)
        mixes = self.estimate.mixes(rows)
        # A change of the mix leaves the area so far as it is.
        so_far = (table.areas(curves) - curves * table.lag)[mixes.place]
        constant = -np.einsum("ij,ij->i", mixes.changes, so_far)
        mixes = replace(mixes, changes=np.c_[mixes.changes, constant])
        crossed = [self._crossed(mixes, pair) for pair in self.pairs.values()]
        crossed.append(np.zeros((0, _MIXED**2)))
        return _Sums(mixes.squares(table), np.concatenate(crossed), meat, inverse_df)

    @quietly
    def _with_leverage(self, rows: Placed) -> tuple[Placed, Floats]:
        """As in `method/sandwich.py`. A cluster's leverage is its share of the expected events."""
        table, weight = self.estimate.table, rows.follow.weights()
        group = table.group[rows.leaves]
        events = table.totals(
            table.sums[:, WEIGHTED + EVENTS] + table.sums[:, WEIGHTED + COMPETING]
        )
        expected = weight * rows.during(running_sum(self.estimate.either, table.group))
        own = np.nan_to_num(expected / events[group])
        share = pd.Series(own).groupby([clusters(rows.follow), group]).transform("sum").to_numpy()
        left = 1 - np.minimum(share, MOST_LEVERAGE)
        follow = replace(rows.follow, weight=weight / np.sqrt(left))
        inverse_df = np.bincount(group, own * share / left, len(events)).astype(float)
        return replace(rows, follow=follow), inverse_df

    def _meat(self, rows: Placed) -> Floats:
        if self.slopes is None:
            return np.zeros((0, 0))
        follow, (event, competing, at_risk) = rows.follow, self.slopes
        scores = rows.during(at_risk)
        scores[follow.event] += event[rows.leaves[follow.event]]
        if follow.competing is not None:
            scores[follow.competing] += competing[rows.leaves[follow.competing]]
        scores *= follow.weights()[:, None]
        if self.clustered:
            scores = add_alike(clusters(follow), scores)[1]
        return scores.T @ scores

    def _crossed(self, mixes: Mixes, pair: Ints) -> Floats:
        group = self.estimate.table.group
        place = np.full(len(group), -1)
        place[pair] = np.arange(len(pair))
        has = place[mixes.place] >= 0
        changes, is_first = mixes.changes[has], group[mixes.place[has], None] == self.first
        both = np.c_[changes * is_first, changes * ~is_first]
        i, j = np.indices((_MIXED, _MIXED)).reshape(2, -1)
        stacked = Mixes(mixes.cluster[has], place[mixes.place[has]], both)
        return stacked.products((i, _MIXED + j), np.zeros(len(pair), int))


@dataclass(frozen=True, eq=False)
class Influence:
    _pass: _Pass
    _sums: _Sums

    @staticmethod
    def of(
        estimate: AalenJohansen,
        follow: Dataset[FollowUp],
        n_rows: int,
        *,
        clustered: bool,
        corrected: bool,
        first: int = -1,
    ) -> Influence:
        """The groups are compared only if one is named the `first`."""
        is_compared = first >= 0 and 1 < len(estimate.table.groups) <= MOST_COMPARED
        slopes = RankTest.of(estimate).slopes() if is_compared else None
        work = _Pass(estimate, first, clustered, corrected, slopes)
        n_bytes = 80 * len(estimate.risk) + 8 * _MIXED**2 * sum(map(len, work.pairs.values()))
        follow = by_cluster(follow, n_rows) if clustered else follow
        return Influence(work, follow.total(work.sums, "robust intervals", n_bytes))

    @property
    @quietly
    def df(self) -> Floats:
        """Of each group. It is infinite without the correction for few clusters."""
        return 1 / self._sums.inverse_df

    @property
    def meat(self) -> Floats:
        return self._sums.meat

    @property
    def has_differences(self) -> bool:
        return not self._pass.clustered or len(self.df) <= MOST_COMPARED

    def variance(self) -> Floats:
        """Of the risk, at each row of the life table."""
        estimate = self._pass.estimate
        curves = np.c_[estimate.curves, np.zeros(len(estimate.risk))]
        return quadratic(running_sum(self._sums.squares, estimate.table.group), curves)

    def of_areas(self, time: float) -> tuple[Floats, Floats]:
        """The variance of each group's area up to a time, and its covariance with the first's."""
        work, table = self._pass, self._pass.estimate.table
        areas = np.c_[table.areas_at(work.estimate.curves, time), np.ones(len(table.groups))]
        is_reached = table.time <= time + table.tolerance
        covariance, end = np.full(len(areas), 0.0 if self.has_differences else np.nan), 0
        for k, pair in work.pairs.items():
            crossed, end = self._sums.crossed[end : end + len(pair)], end + len(pair)
            products = (is_reached[pair] @ crossed).reshape(_MIXED, _MIXED)
            covariance[k] = areas[work.first] @ products @ areas[k]
        return quadratic(table.totals(self._sums.squares * is_reached[:, None]), areas), covariance
