"""The middle of the sandwich: the sum over clusters of each one's score residual, squared."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from spark_daccox.core.arrays import Floats, Hashes, Sums
from spark_daccox.core.block import Block
from spark_daccox.core.likelihood import Exchange
from spark_daccox.core.residuals import cluster_residuals
from spark_daccox.data import groups
from spark_daccox.engines.base import add_up
from spark_daccox.fitting.blocks import Blocks
from spark_daccox.fitting.packing import Study

_NAME = "robust errors"


@dataclass(frozen=True, eq=False)
class Meat(Sums):
    matrix: Floats
    n_clusters: int


def meat(study: Study, blocks: Blocks, beta: Floats) -> Meat:
    sharing, size = blocks.sharing(_NAME, len(beta)), 8 * len(beta) ** 2
    exchange = sharing.exchange(beta, True, residuals=True)[0] if sharing else None
    if not _clusters_can_span(study, blocks):
        return blocks.total(partial(_within, beta, exchange), _NAME, size)
    # At most one residual for each row, and far fewer when clusters are large.
    n_bytes = 8 * len(beta) * study.census.n_subjects
    n_groups = groups.count_for_bytes(n_bytes)
    pieces = blocks.dataset.flat_map(partial(_by_cluster, beta, exchange, n_groups))
    likely = (
        n_bytes / 100 if study.options.cluster and not study.source.engine.is_remote else n_bytes
    )
    return pieces.regroup(_gathered, n_groups, likely).total(_square, _NAME, size)


def _clusters_can_span(study: Study, blocks: Blocks) -> bool:
    options = study.options
    has_slabs = blocks.slots is not None and bool(blocks.slots.is_slab.any())
    parted = options.start and (options.strata or options.subset_column or has_slabs)
    return blocks.contents.n_blocks > 1 and bool(options.cluster or parted)


def _square(sums: Floats) -> Meat:
    return Meat(sums.T @ sums, len(sums))


def _within(beta: Floats, exchange: Exchange | None, block: Block) -> Meat:
    return add_up(_square(sums) for _, sums in cluster_residuals(block, beta, exchange))


def _by_cluster(
    beta: Floats, exchange: Exchange | None, n_groups: int, block: Block
) -> Iterator[tuple[int, tuple[Hashes, Floats]]]:
    for clusters, sums in cluster_residuals(block, beta, exchange):
        for key, at in groups.split(clusters, n_groups):
            yield key, (clusters[at], sums[at])


def _gathered(_: int, pieces: list[Any]) -> list[Floats]:
    clusters, sums = map(np.concatenate, zip(*pieces, strict=True))
    cluster = np.unique(clusters, return_inverse=True)[1]
    return [sparse.csr_matrix((np.ones(len(sums)), (cluster, np.arange(len(sums))))) @ sums]
