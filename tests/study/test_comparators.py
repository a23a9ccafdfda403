from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import in_r

from spark_daccox.cox.block import pack_rows
from spark_daccox.cox.likelihood import row_sums
from spark_daccox.cox.rows import FollowUp, Rows, Ties
from spark_daccox.method import newton
from spark_daccox.simulate.scenarios import scenario, stream
from spark_daccox.study import comparators
from spark_daccox.study.fits import pack_sample

# glmnet scales the penalty factors to a mean of 1, and the likelihood by the number of rows.
GLMNET = """
suppressMessages(library(glmnet))
x <- as.matrix(d[-(1:2)])
y <- Surv(d$time, d$event)
weights <- 1 / abs(coef(coxph(y ~ x, ties = "breslow")))
score <- colSums(x * residuals(coxph(y ~ 1, ties = "breslow")))
levels <- exp(seq(log(max(abs(score / weights))), log(0.1), length.out = 100))
breslow <- if ("cox.ties" %in% names(formals(glmnet))) list(cox.ties = "breslow")
path <- do.call(glmnet, c(breslow, list(
  x, y, family = "cox", standardize = FALSE, penalty.factor = weights, thresh = 1e-14,
  lambda = levels * mean(weights) / nrow(x))))
bic <- deviance(path) + log(sum(d$event)) * path$df
list(levels = levels, bic = bic, coefs = round(as.matrix(path$beta), 9))
"""


def test_adaptive_lasso_is_glmnets_with_breslow_ties():
    sample = scenario("III", 15, 0.5).draw(stream(2), 2_000)
    time = np.ceil(sample.time * 20)
    table = pd.DataFrame({"time": time, "event": sample.event.astype(int)})
    path = in_r(GLMNET, d=table.join(pd.DataFrame(sample.x)))
    coefs = path["coefs"].reshape(100, 15)

    block = pack_rows(Rows(FollowUp(time, sample.event), sample.x), Ties(efron=False))
    evaluate = partial(row_sums, block)
    unpenalized = newton.maximize(evaluate, np.zeros(15), newton.TermRanges.plain(15))
    descent = comparators.Descent(evaluate, np.zeros(15))
    weights = 1 / np.abs(unpenalized.beta)
    ours = [descent.solve(comparators.Penalty(v * weights, np.zeros(15))) for v in path["levels"]]
    assert_allclose(ours, coefs, atol=1e-5)

    chosen = comparators.adaptive_lasso(evaluate, unpenalized)
    assert_allclose(chosen, coefs[path["bic"].argmin()], atol=1e-5)
    assert 2 <= np.count_nonzero(chosen) < 11


def plain_score(sample, beta):
    """From the definition: each event's covariates less the mean of its risk set."""
    risk = (sample.time >= sample.time[sample.event, None]) * np.exp(sample.x @ beta)
    return (sample.x[sample.event] - risk @ sample.x / risk.sum(1, keepdims=True)).sum(0)


def assert_optimal(sample, beta, penalty):
    score, kept = plain_score(sample, beta), beta != 0
    slope = np.maximum(penalty.level - penalty.concavity * np.abs(beta), 0)
    assert_allclose(score[kept], (np.sign(beta) * slope)[kept], atol=1e-3)
    assert (np.abs(score[~kept]) <= penalty.level[~kept] + 1e-3).all()
    return slope[kept]


@pytest.mark.parametrize("correlation", [0.2, 0.8])
def test_mcp_meets_its_optimality_conditions(correlation):
    sample = scenario("I", 40, correlation).draw(stream(3), 10_000)  # a subset of the paper
    block = pack_sample(sample)
    beta, penalty = comparators.mcp(block)
    slopes = assert_optimal(sample, beta, penalty)
    assert (slopes == 0).any()  # large effects are not shrunk at all
    assert beta[:3].all()
    assert np.count_nonzero(beta[9:]) <= 1

    # Solutions rest on the penalty's bent part only where the likelihood's curvature outweighs it.
    concavity = (1 - correlation) * row_sums(block, beta).information.diagonal() / 3
    descent, bent = comparators.Descent(partial(row_sums, block), np.zeros(40)), 0
    for factor in np.geomspace(8, 0.1, 12):
        along = comparators.Penalty(factor * penalty.level, concavity)
        bent += np.count_nonzero(assert_optimal(sample, descent.solve(along), along))
    assert bent > 10


def test_a_term_is_zero_when_half_of_the_subsets_say_so():
    # Term 1 has three votes of four; its mean is (1 + 2 + 0 + 3) / 4.
    # Term 2 has two votes, and term 3 none.
    votes = np.array([[1.0, 5, 0], [2, 5, 0], [0, 0, 0], [3, 0, 0]])
    assert_allclose(comparators.majority_vote(list(votes)), [6 / 4, 0, 0])
