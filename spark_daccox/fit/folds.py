"""Folds for cross-validation, as masks on the packed blocks: no row is copied or moved."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from spark_daccox.arrays import Floats, Hashes, find, quietly
from spark_daccox.cox.block import Block
from spark_daccox.cox.hazards import Exchange
from spark_daccox.cox.likelihood import CoxStats, row_sums
from spark_daccox.cox.rows import FollowUp
from spark_daccox.cox.sharing import Total, range_totals, time_sums, with_points
from spark_daccox.cox.times import SharedTimes
from spark_daccox.data.describing import frequency
from spark_daccox.data.hashing import bucket, mix
from spark_daccox.data.packing import Packed
from spark_daccox.method.elastic_net import NO_FOLD

_SALT = 1 << 32  # so that the folds are not the subsets, nor those of a validation around the fit
_FEW_CLUSTERS = 10_000  # which are dealt out evenly
_LEFT_OUT = 1e-30  # of a row's weight. With none, a risk set could be empty.


@dataclass(frozen=True, eq=False)
class Folds:
    count: int
    seed: int
    unit: str  # the field of FollowUp whose rows stay together
    clusters: Hashes | None = None  # mixed and sorted, if they are few
    frequency: float | None = None  # the people in a weight of 1, if a row's people part

    @staticmethod
    def of(packed: Packed) -> Folds:
        data, clusters = packed.data, packed.blocks.contents.clusters.hashes
        count, seed, people = data.options.folds, data.options.seed + _SALT, frequency(data)
        if data.options.cluster:
            if clusters is None or len(clusters) > _FEW_CLUSTERS:
                return Folds(count, seed, "cluster")
            return Folds(min(count, len(clusters)), seed, "cluster", np.sort(mix(clusters, seed)))
        n_events = data.source.profile.n_events * (people or 1)
        if data.subjects.are_matched_sets(n_events, people or 1):
            return Folds(count, seed, "stratum")
        return Folds(count, seed, "subject", frequency=people)

    def held_out(self, follow: FollowUp) -> np.ndarray:
        """(folds, rows): the share of each row that is in each fold."""
        who = mix(getattr(follow, self.unit), self.seed)
        if self.frequency is not None:
            return self._parted(who, np.rint(follow.weights() * self.frequency))
        fold = bucket(
            who if self.clusters is None else find(self.clusters, who).view(np.uint64), self.count
        )
        return fold == np.arange(self.count)[:, None]

    def _parted(self, who: Hashes, people: Floats) -> Floats:
        """Each of a row's people goes to a fold at random."""
        from scipy.stats import binom  # slow to import, and seldom needed

        counts = np.zeros((self.count, len(who)))
        for k, count in enumerate(counts):
            chance = ((mix(who, k) >> np.uint64(12)) + 0.5) / 2**52
            count[:] = binom.ppf(chance, people - counts.sum(axis=0), 1 / (self.count - k))
        return np.nan_to_num(counts / people)


def scaled(stats: CoxStats, factor: float) -> CoxStats:
    """As if every weight were so many times as large."""
    names = "loglik", "score", "information", "gross"
    return replace(stats, **{name: factor * vars(stats)[name] for name in names})


def _without(block: Block, held_out: np.ndarray) -> Block:
    outcome, kept = block.outcome, 1.0 - held_out
    stays = outcome.per_spell(kept)[outcome.deaths] > 0
    weight = outcome.follow.weights() * np.maximum(kept, _LEFT_OUT)
    outcome = replace(
        outcome,
        follow=replace(outcome.follow, weight=weight),
        deaths=outcome.deaths[stays],
        death_time=outcome.death_time[stays],
        people=None if outcome.people is None else np.rint(outcome.people * kept),
    )
    return replace(block, outcome=outcome)


class Masks(WeakKeyDictionary[Block, list[Block]]):
    """Each block without each fold, for a search of many passes. Only threads share them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Masks, ()


@dataclass(frozen=True, eq=False)
class FoldPasses:
    """As `Blocks.stats`, but each trip to the blocks serves every fold."""

    total: Total
    shared_times: SharedTimes | None
    efron: bool
    folds: Folds | None
    masks: Masks | None
    frequency: float  # the people in a weight of 1, on whose scale the sums are given

    def __call__(self, folds: Sequence[int], betas: Floats, information: bool) -> list[CoxStats]:
        return [scaled(one, self.frequency) for one in self._stats(folds, betas, information)]

    @quietly
    def _stats(self, folds: Sequence[int], betas: Floats, information: bool) -> list[CoxStats]:
        def each(function: Callable[..., Any], exchanges: Sequence[Exchange] = ()) -> list[Any]:
            given = [{"beta": beta} for beta in betas]
            for own, exchange in zip(given, exchanges, strict=False):
                own["exchange"] = exchange
            return list(self.total(partial(_each, self.folds, self.masks, function, folds, given)))

        shared, by_row = self.shared_times, partial(row_sums, information=information)
        if shared is None:
            return each(by_row)
        tables = each(partial(time_sums, moments=information))
        exchanges, points = zip(*(one.exchange(shared, self.efron) for one in tables), strict=True)
        if shared.is_range.any():
            in_ranges = partial(range_totals, time_weight=None, residuals=False, spans=None)
            pairs = zip(exchanges, each(in_ranges, exchanges), strict=True)
            exchanges = tuple(replace(own, hazard=own.hazard + more[:, 0]) for own, more in pairs)
        return list(map(with_points, each(by_row, exchanges), points))


def _each(
    rule: Folds | None,
    masks: Masks | None,
    function: Callable[..., Any],
    folds: Sequence[int],
    given: list[dict[str, Any]],
    block: Block,
) -> np.ndarray:
    """An array of objects, since those add one by one."""
    masks, results = Masks() if masks is None else masks, np.empty(len(folds), object)
    if rule and max(folds) != NO_FOLD and block not in masks:
        masks[block] = [_without(block, held) for held in rule.held_out(block.outcome.follow)]
    for i, (fold, keywords) in enumerate(zip(folds, given, strict=True)):
        results[i] = function(block if fold == NO_FOLD else masks[block][fold], **keywords)
    return results
