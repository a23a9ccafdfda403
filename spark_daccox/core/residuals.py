"""Score residuals, summed by cluster, for sandwich errors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from spark_daccox.core.arrays import Floats, Hashes
from spark_daccox.core.block import Block
from spark_daccox.core.likelihood import Exchange, Risks

_CELLS_AT_ONCE = 1 << 22


def cluster_residuals(
    block: Block, beta: Floats, exchange: Exchange | None
) -> Iterator[tuple[Hashes, Floats]]:
    """Some clusters and each one's sum over this block, in turn. By default a row is a cluster.

    A spell's residual is δ (x − m(t)) − w ∫ (x − m) dΛ.
    """
    risks = Risks(block, beta, exchange)
    _, hazards = risks.own_hazards(moments=True)
    terms = hazards.residual_terms()
    if exchange is not None and exchange.residual_terms is not None:
        for own, shared in zip(terms, exchange.residual_terms, strict=True):
            risks.with_shared(own, shared)
    martingale = -risks.expected(hazards)
    martingale[block.deaths] += risks.death_weight
    drift = block.cover.accumulate(terms[0])

    follow = block.follow
    labels = follow.subject if follow.cluster is None else follow.cluster
    if labels is None:
        labels = np.arange(len(follow), dtype=np.uint64)
    clusters, cluster = np.unique(labels, return_inverse=True)
    cluster = block.per_spell(cluster)

    def adder(values: Floats, rows: np.ndarray, columns: np.ndarray, width: int) -> sparse.spmatrix:
        return sparse.csr_matrix((values, (rows, columns)), (len(clusters), width))

    by_spell = adder(martingale, cluster, np.arange(len(cluster)), len(cluster))
    by_group = adder(risks.risk, cluster, block.cover.group, block.cover.n_groups)
    dead = (cluster[block.deaths], block.death_time, len(block.grid))
    relieved, observed = adder(risks.risk[block.deaths], *dead), adder(risks.death_weight, *dead)
    step = max(_CELLS_AT_ONCE // max(len(beta), 1), 1)
    for first in range(0, len(clusters), step):
        some = slice(first, first + step)
        sums = risks.design.chosen_sums(by_spell[some]) + by_group[some] @ drift
        yield clusters[some], sums - relieved[some] @ terms[1] - observed[some] @ terms[2]
