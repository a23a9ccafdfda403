"""Score residuals, summed by cluster, for sandwich errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from spark_daccox.core.arrays import Floats, Hashes, Matrix
from spark_daccox.core.block import Block
from spark_daccox.core.likelihood import Exchange, Risks, bands

_CELLS_AT_ONCE = 1 << 22


def cluster_residuals(
    block: Block, beta: Floats, exchange: Exchange | None
) -> Iterator[tuple[Hashes, Floats]]:
    """Some clusters and each one's sum over this block, in turn. By default a row is a cluster.

    A spell's residual is δ (x − m(t)) − w ∫ (x − m) dΛ.
    """
    parts = [_in_band(risks) for risks in bands(block, beta, exchange)]
    follow = block.follow
    labels = follow.subject if follow.cluster is None else follow.cluster
    if labels is None:
        labels = np.arange(len(follow), dtype=np.uint64)
    clusters, cluster = np.unique(labels, return_inverse=True)
    spells = block.per_spell(cluster)
    member = sparse.csr_matrix((np.ones(len(spells)), (spells, np.arange(len(spells)))))
    step = max(_CELLS_AT_ONCE // max(len(beta), 1), 1)
    for first in range(0, len(clusters), step):
        some = slice(first, first + step)
        yield clusters[some], np.sum([summed(member[some]) for summed in parts], axis=0)


def _in_band(risks: Risks) -> Callable[[Matrix], Floats]:
    """A function from which spells each cluster has to the sums of their residuals."""
    block, exchange, n = risks.block, risks.exchange, len(risks.risk)
    _, hazards = risks.own_hazards(moments=True)
    terms = hazards.residual_terms()
    if exchange is not None and exchange.residual_terms is not None:
        for own, shared in zip(terms, exchange.residual_terms, strict=True):
            risks.with_shared(own, shared)
    martingale = -risks.expected(hazards)
    martingale[block.deaths] += risks.observed()
    drift = block.cover.accumulate(terms[0])
    by_group = sparse.csr_matrix((risks.risk, block.cover.group, np.arange(n + 1)), (n, len(drift)))
    relieved, observed = (
        sparse.csr_matrix((values, (block.deaths, block.death_time)), (n, len(block.grid)))
        for values in (risks.risk[block.deaths], risks.observed())
    )

    def summed(member: Matrix) -> Floats:
        sums = risks.design.chosen_sums(member.multiply(martingale).tocsr())
        sums += member @ by_group @ drift
        return sums - member @ relieved @ terms[1] - member @ observed @ terms[2]

    return summed
