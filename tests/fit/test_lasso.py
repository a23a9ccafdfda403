import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spark_daccox.method.factor import Factor
from spark_daccox.method.lasso import adaptive_lasso_path


def test_independent_terms_are_soft_thresholded():
    # With I diagonal, term j enters at λ = I_j β̃j² and is β̃j - λ / (I_j β̃j) after that.
    path = adaptive_lasso_path(np.array([2.0, -1.0]), np.diag([3.0, 4.0]))
    assert_allclose(path.lambdas, [12, 4, 0])
    assert_allclose(path.coefs, [[0, 0], [2 - 4 / 6, 0], [2, -1]])
    assert_allclose(path.loss, [16, 3 * (4 / 6) ** 2 + 4, 0])


def test_terms_that_tie_enter_at_one_knot():
    path = adaptive_lasso_path(np.array([1.0, -1.0, 0.0]), np.eye(3))
    assert_allclose(path.lambdas, [1, 0])
    assert list(np.count_nonzero(path.coefs, axis=1)) == [0, 2]


def problem(seed, p):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(p + 3, 3)) @ rng.normal(size=(3, p))
    x = (rng.normal(size=(p + 3, p)) + 3 * shared) * rng.lognormal(0, 0.3, p)
    return rng.normal(size=p), x.T @ x


@pytest.mark.slow
@settings(max_examples=80)
@given(st.integers(0, 10**6), st.integers(1, 25), st.sampled_from([0, 0.5, 1, 2]), st.booleans())
def test_the_whole_path_meets_the_optimality_conditions(seed, p, gamma, some_free):
    estimate, information = problem(seed, p)
    free = (np.arange(p) % 4 == 1) & some_free
    path = adaptive_lasso_path(estimate, information, gamma, free)
    assert (np.diff(path.lambdas) < 0).all()
    assert not path.coefs[0, ~free].any()
    # Midpoints too: a missed knot would show there.
    lambdas = np.r_[path.lambdas, (path.lambdas[1:] + path.lambdas[:-1]) / 2]
    coefs = np.r_[path.coefs, (path.coefs[1:] + path.coefs[:-1]) / 2]
    slack = 1e-8 * np.abs(information @ estimate).max()
    for value, beta in zip(lambdas, coefs, strict=True):
        gradient, bound = information @ (estimate - beta), value * ~free / np.abs(estimate) ** gamma
        assert (np.abs(gradient) <= bound + slack).all()
        assert_allclose(gradient[beta != 0], (bound * np.sign(beta))[beta != 0], atol=slack)
    gap = estimate - path.coefs
    assert_allclose(path.loss, np.einsum("ki,ij,kj->k", gap, information, gap), atol=100 * slack)


def test_such_problems_include_terms_that_leave():
    paths = [adaptive_lasso_path(*problem(seed, 20)) for seed in range(10)]
    assert any(((path.coefs[:-1] != 0) & (path.coefs[1:] == 0)).any() for path in paths)


def test_the_later_of_dependent_columns_gives_way_whatever_the_scales():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 500))
    x = np.c_[a * 1e9, b * 1e-9, a - b, np.zeros(500), c, a + 1e-4 * rng.normal(size=500), c]
    information = x.T @ x
    factor = Factor(information, information.diagonal(), np.ones(7, bool))
    assert list(np.flatnonzero(factor.dependent)) == [2, 3, 6]
    assert_allclose(factor.solve(information[:, 4])[[4, 5]], [1, 0], atol=1e-6)
