"""A block's covariates serve any outcome of the same rows."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose
from truth import slow_stats

from spark_daccox.cox.block import Outcome, pack
from spark_daccox.cox.likelihood import cox_stats
from spark_daccox.cox.rows import FollowUp, Rows, Ties


def test_another_outcome_reuses_the_packed_covariates():
    rng, beta = np.random.default_rng(0), np.array([0.4, -0.2])
    x, first, second = rng.normal(size=(60, 2)), np.sort(rng.random(60)), rng.integers(1, 9, 60)
    block = pack(Rows(FollowUp(first, np.ones(60, bool)), x))
    follow = FollowUp(second.astype(float), rng.random(60) < 0.6)

    got = cox_stats(replace(block, outcome=Outcome.of(follow, None, Ties())), beta)

    want = slow_stats(x, beta, follow.stop, follow.event)
    for mine, theirs in zip((got.loglik, got.score, got.information), want, strict=True):
        assert_allclose(mine, theirs, rtol=1e-10)
