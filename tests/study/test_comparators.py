import numpy as np
import pytest
from numpy.testing import assert_allclose
from study.running import replicate
from truth import in_r

pytestmark = pytest.mark.slow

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
list(coef = round(path$beta[, which.min(bic)], 9))
"""


@pytest.mark.parametrize(("seed", "correlation"), [(2, 0.5), (3, 0.2), (4, 0.8)])
def test_adaptive_lasso_is_glmnets(seed, correlation, tmp_path):
    fits, rows = replicate(tmp_path, "III", 15, 2_000, 1, correlation, seed, methods="full-lasso")
    table = rows.drop(columns=["id", "subset"]).assign(time=rows["time"].rank())
    chosen = fits["full-lasso"]["coef"]
    assert_allclose(chosen, in_r(GLMNET, d=table)["coef"], atol=1e-5)
    assert 2 <= np.count_nonzero(chosen) < 11


def plain_sums(rows, beta):
    """From the definitions: the score, and x'Wx with W each row's expected events."""
    rows = rows.sort_values("time", ascending=False)
    x, event = rows.filter(regex="^x").to_numpy(), rows["event"].to_numpy() == 1
    risk = np.exp(x @ beta)
    means = np.cumsum(risk[:, None] * x, axis=0) / risk.cumsum()[:, None]
    expected = risk * np.cumsum((event / risk.cumsum())[::-1])[::-1]
    return (x - means)[event].sum(axis=0), expected @ x**2


@pytest.mark.parametrize(
    ("scenario", "correlation", "least_bent"), [("I", 0.2, 0), ("I", 0.8, 0), ("II", 0.2, 2)]
)
def test_mcp_meets_its_optimality_conditions(scenario, correlation, least_bent, tmp_path):
    """The vote of one subset, of the paper's size, is that subset's estimate."""
    fits, rows = replicate(tmp_path, scenario, 40, 10_000, 1, correlation, 3, methods="vote")
    beta = np.array(fits["vote"]["coef"])
    (score, curvature), kept = plain_sums(rows, beta), beta != 0
    assert beta[:3].all()
    assert np.count_nonzero(beta[9 if scenario == "I" else 16 :]) <= 1

    slope = (np.sign(beta) * score)[kept]
    is_bent = slope > 1e-3
    assert_allclose(slope[~is_bent], 0, atol=1e-3)  # large effects are not shrunk at all
    assert least_bent <= is_bent.sum() < kept.sum()
    # The slope is λ - W |β| / 3, for a λ of the grid and a W from somewhere earlier on the path.
    first_score, first_curvature = plain_sums(rows, 0 * beta)
    levels = abs(first_score).max() * np.geomspace(1, 1e-3, 100)[:, None]
    implied = 3 * (levels - slope) / abs(beta[kept])
    low, high = np.sort([first_curvature[kept], curvature[kept]], axis=0)
    is_optimal = ((implied < 1.02 * high) & ((implied > 0.97 * low) | ~is_bent)).all(axis=1)
    assert (is_optimal & (abs(score[~kept]) <= levels + 1e-3).all(axis=1)).any()


def test_a_term_is_zero_when_half_of_the_subsets_say_so(tmp_path):
    def vote(name, subsets, seed):
        fits, _ = replicate(
            tmp_path / name, "II", 16, 800 * subsets, subsets, 0.2, seed, methods="vote"
        )
        return fits["vote"]["coef"]

    each = np.array([vote(f"only {k}", 1, k) for k in range(4)])
    votes = np.count_nonzero(each, axis=0)
    assert {0, 2, 3} <= set(votes)
    assert_allclose(vote("all", 4, 0), each.mean(axis=0) * (votes > 2), atol=1e-12)
