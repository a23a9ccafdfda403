"""Schoenfeld residuals, x − m(t) at each event, added up in bins of time."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Floats, quietly
from spark_daccox.cox.block import Block
from spark_daccox.cox.hazards import Exchange, Hazards
from spark_daccox.cox.likelihood import bands


@quietly
def by_bin(block: Block, beta: Floats, exchange: Exchange | None, cuts: Floats) -> Floats:
    """(bins, 2 + terms): the events' weight, their time and their residuals, each by weight.

    At shared times, the driver has still to take away `means_by_bin`.
    """
    outcome, design = block.outcome, block.design.opened()
    time, weight = outcome.grid.time[outcome.death_time], outcome.death_weights()
    bins, n = np.searchsorted(cuts, time), len(cuts) + 1
    sums = design.chosen_sums(
        sparse.csr_matrix((weight, (bins, outcome.deaths)), (n, design.n_spells))
    )
    if outcome.grid.own.any():
        for risks in bands(block, beta, exchange):
            sums = sums - means_by_bin(risks.own_hazards(True), outcome.grid.time, cuts)
    return np.c_[np.bincount(bins, weight, n), np.bincount(bins, weight * time, n), sums]


@quietly
def means_by_bin(hazards: Hazards, time: Floats, cuts: Floats) -> Floats:
    """The sum over each bin's events of their risk set's mean."""
    has = np.flatnonzero(hazards.weight > 0)
    cells = (hazards.weight[has], (np.searchsorted(cuts, time[has]), has))
    return sparse.csr_matrix(cells, (len(cuts) + 1, len(time))) @ hazards.residual_terms()[2]
