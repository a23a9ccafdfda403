"""Robust errors for a case-crossover."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from spark_daccox.arrays import Floats, Hashes, Sums, quietly
from spark_daccox.cox.referents import Cases, case_residuals
from spark_daccox.data import groups
from spark_daccox.engines.base import Dataset
from spark_daccox.fit.robust import BlockClusters
from spark_daccox.method.sandwich import Corrected, Meat

_MOST_LEVERAGE = 0.99


@dataclass(frozen=True, eq=False)
class _Squares(Sums):
    n_clusters: int
    plain: Floats
    corrected: Floats | float = 0.0
    leverages: Floats | float = 0.0  # by term, the sums of h², h² / (1 − h) and that squared


class CaseClusters(BlockClusters):
    """Each case is its own control, so a cluster's leverage h is just its share of the information.

    The correction is then Bell and McCaffrey's for a weighted mean, with Satterthwaite's df.
    """

    @quietly
    def meat(self, beta: Floats, bread: Floats | None = None) -> Meat:
        options, p = self.data.options, len(beta)
        sums = self.blocks.dataset.flat_map(partial(_by_cluster, beta, bread))
        if options.cluster:
            sums = groups.sum_by_key(sums, 16 * p * self.blocks.contents.n_rows, 0.1)
        found = sums.total(partial(_squared, bread), "robust errors", 16 * p**2)
        self._require_several(found.n_clusters)
        corrected = None
        if bread is not None:
            squares, inflated, fourth = found.leverages
            df = 1 / (squares + inflated**2 - fourth)
            corrected = Corrected(bread @ found.corrected @ bread, df)
        return Meat(found.plain, found.n_clusters, np.zeros((p, 0)), corrected)

    def residuals(self, beta: Floats) -> Dataset[tuple[Hashes, Floats]]:
        return self.blocks.dataset.flat_map(partial(_by_cluster, beta, None))

    @cached_property
    def _weight_effects(self) -> Floats:
        return np.ones(len(self.data.terms) + 1)


def _by_cluster(beta: Floats, bread: Floats | None, block: Any) -> Iterator[tuple[Hashes, Floats]]:
    cases: Cases = block
    labels = cases.follow.subject if cases.follow.cluster is None else cases.follow.cluster
    labels = np.arange(len(cases.follow), dtype=np.uint64) if labels is None else labels
    tiles = [groups.add_alike(labels[at], sums) for at, sums in case_residuals(cases, beta, bread)]
    yield groups.add_alike(*map(np.concatenate, zip(*tiles, strict=True)))


@quietly
def _squared(bread: Floats | None, clusters: tuple[Hashes, Floats]) -> _Squares:
    if bread is None:
        return _Squares(len(clusters[1]), clusters[1].T @ clusters[1])
    scores, parts = np.hsplit(clusters[1], 2)
    h = np.nan_to_num(parts / bread.diagonal()).clip(0, _MOST_LEVERAGE)
    # One factor for a cluster's whole score, or contrasts of correlated terms would not cancel.
    leverage = np.nan_to_num((h**2).sum(axis=1) / h.sum(axis=1))
    scaled, inflated = scores / np.sqrt(1 - leverage)[:, None], h**2 / (1 - h)
    sums = np.sum([h**2, inflated, inflated**2], axis=1)
    return _Squares(len(scores), scores.T @ scores, scaled.T @ scaled, sums)
