"""The log likelihood with no terms, for the likelihood-ratio test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from spark_daccox.cox.block import Block
from spark_daccox.cox.likelihood import cox_stats
from spark_daccox.data.blocks import Blocks
from spark_daccox.engines.base import T

_NAME = "the null model"


def null_loglik(blocks: Blocks) -> float:
    """The offset stays. The covariates are never opened."""

    def total(function: Callable[[Block], T]) -> T:
        return blocks.total(partial(_without_terms, function), _NAME)

    if sharing := blocks.sharing(_NAME, 0):
        return replace(sharing, total=total).stats(np.zeros(0), False, None).loglik
    return total(partial(cox_stats, beta=np.zeros(0), information=False)).loglik


def _without_terms(function: Callable[[Block], T], block: Block) -> T:
    return function(replace(block, design=replace(block.design, parts=[], n_terms=0)))
