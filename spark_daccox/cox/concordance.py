"""Harrell's concordance in O(n log times), without looking at pairs.

An event is compared with each spell at risk at its time, but not with events tied with it. At a
block's own times the block counts. At shared times, spells meet again in ranges of the score.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spark_daccox.arrays import Floats, Ints, run_starts
from spark_daccox.cox.block import Block

_DIGITS = 10  # BLAS can round the same row differently in different places


@dataclass(frozen=True, eq=False)
class RankedSpells:
    """Spells that outlive the events at times [a, b), and that have one at `dies`, or -1."""

    score: Floats
    weight: Floats
    a: Ints
    b: Ints
    dies: Ints

    def take(self, rows: Ints) -> RankedSpells:
        return RankedSpells(*(array[rows] for array in vars(self).values()))

    @staticmethod
    def concat(parts: Sequence[RankedSpells]) -> RankedSpells:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return RankedSpells(*map(np.concatenate, columns))

    def merged(self) -> RankedSpells:
        """Equal spells as one, if there are many: a tied score cannot be split among ranges."""
        if len(np.unique(self.score[:2000])) > 1000 or not len(self.score):
            return self
        ordered = self.take(np.lexsort((self.dies, self.b, self.a, self.score)))
        first = np.flatnonzero(run_starts(ordered.score, ordered.a, ordered.b, ordered.dies))
        one = ordered.take(first)
        return RankedSpells(
            one.score, np.add.reduceat(ordered.weight, first), one.a, one.b, one.dies
        )

    def by_time(self, n_times: int) -> tuple[np.ndarray, np.ndarray]:
        """The weight that outlives each time, and that of its events."""
        change = np.bincount(self.a, self.weight, n_times + 1)
        change -= np.bincount(self.b, self.weight, n_times + 1)
        return np.cumsum(change)[:-1], np.bincount(self.dies + 1, self.weight, n_times + 1)[1:]

    def pairs(self) -> Floats:
        """The weight of the pairs that are concordant, that are tied in score, and in all."""
        events = np.flatnonzero(self.dies >= 0)
        if not len(events):
            return np.zeros(3)
        events = events[np.argsort(self.score[events])]
        lower, not_higher, everyone = self._outliving(events) @ self.weight[events]
        return np.array([lower, not_higher - lower, everyone])

    def pairs_of_each(self) -> Floats:
        """(spells, 2): the weight of each one's concordant pairs, ties by half, and of all."""
        each, events = np.zeros((len(self.score), 2)), np.flatnonzero(self.dies >= 0)
        if len(events):
            events = events[np.argsort(self.score[events])]
            lower, not_higher, everyone = self._outliving(events)
            each[events] = np.c_[(lower + not_higher) / 2, everyone]
            ends, value = _ends(self.score[events], self.score), self.dies[events] + 1
            early, late = (
                _sum_above(value, self.weight[events], ends, t) for t in (self.a, self.b)
            )
            lower, not_higher, everyone = early - late
            each += np.c_[everyone - (lower + not_higher) / 2, everyone]
        return each * self.weight[:, None]

    def _outliving(self, events: Ints) -> Floats:
        """The weight that outlives each event with a lower score, with none higher, and in all."""
        late = self.a > 0
        score = np.r_[self.score, self.score[late]]
        order = np.argsort(score)
        value = np.r_[self.b, self.a[late]].astype(np.int32)[order]
        weight = np.r_[self.weight, -self.weight[late]][order]
        return _sum_above(value, weight, _ends(score[order], self.score[events]), self.dies[events])


def _ends(ordered: Floats, score: Floats) -> Ints:
    """How many are lower than each score, how many are not higher, and how many there are."""
    sides = [np.searchsorted(ordered, score, side) for side in ("left", "right")]
    return np.array([*sides, np.full(len(score), len(ordered))])


def _sum_above(value: Ints, weight: Floats, ends: Ints, bound: Ints) -> Floats:
    """For each query, the weight in value[:end] that exceeds its bound: a wavelet matrix."""
    edges = np.vstack([np.zeros(len(bound), np.intp), ends])
    total = np.zeros(ends.shape)
    for bit in reversed(range(int(max(value.max(), bound.max())).bit_length())):
        is_one = (value >> bit) & 1 == 1
        ones = np.r_[0, np.cumsum(is_one)]
        heavy = np.r_[0.0, np.cumsum(weight * is_one)][edges]
        follows_ones = (bound >> bit) & 1 == 1
        total += (heavy[1:] - heavy[0]) * ~follows_ones
        edges = np.where(follows_ones, len(value) - ones[-1] + ones[edges], edges - ones[edges])
        order = np.argsort(is_one, kind="stable")
        value, weight = value[order], weight[order]
    return total


def scores(block: Block, beta: Floats) -> Floats:
    eta = block.design.as_floats().dot(beta)
    if block.outcome.follow.offset is not None:
        eta += block.outcome.per_spell(block.outcome.follow.offset)
    return np.round(eta, _DIGITS)


def ranked_spells(block: Block, beta: Floats) -> tuple[RankedSpells, RankedSpells]:
    """The block's spells on its own times, and on the shared times."""
    grid, (a, b) = block.outcome.grid, block.outcome.risk_sets.spans()
    b[block.outcome.deaths] -= 1
    score, weight = scores(block, beta), block.outcome.per_spell(block.outcome.follow.weights())
    is_shared, dies = ~grid.own, np.full((2, len(a)), -1, np.int32)
    shared_at = grid.places()[block.outcome.death_time]
    dies[0, block.outcome.deaths] = np.where(shared_at < 0, block.outcome.death_time, -1)
    dies[1, block.outcome.deaths] = np.where(shared_at < 0, grid.time_range, shared_at)
    # A spell never passes through its block's own time range, so its shared times are consecutive.
    rank = np.r_[0, np.cumsum(is_shared)]
    count = np.maximum(rank[b] - rank[a], 0)
    first = np.where(count > 0, np.r_[grid.shared_at, 0][rank[a]], 0).astype(np.int32)
    shared = RankedSpells(score, weight, first, (first + count).astype(np.int32), dies[1])
    counts = np.flatnonzero((count > 0) | (dies[1] >= 0))
    return RankedSpells(score, weight, a, b, dies[0]), shared.take(counts)


def across_ranges(ranges: Sequence[tuple[Floats, Floats]]) -> Floats:
    """As `pairs`, between different ranges, from each one's `by_time` in rising order of score."""
    outlive, events = (np.array(side) for side in zip(*ranges, strict=True))
    below = np.cumsum(outlive, axis=0) - outlive
    return np.array([np.sum(events * below), 0.0, np.sum(events * (outlive.sum(axis=0) - outlive))])
