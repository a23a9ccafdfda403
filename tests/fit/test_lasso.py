"""The adaptive LASSO's path, against the quadratic that the fit with no penalty gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import fit, knots, patients, quadratic

LASSO = {"penalty": "adaptive-lasso"}


def in_strata(*columns):
    """The same patients in each stratum, with a term that is zero in the others."""
    frame = patients()
    parts = [frame.assign(site=k, **{f"x{k}": own(frame)}) for k, own in enumerate(columns)]
    return pd.concat(parts, ignore_index=True).fillna(0)


def test_independent_terms_are_soft_thresholded():
    # With I diagonal, term j enters at λ = I_j β̃j² and is β̃j - λ / (I_j β̃j) after that.
    frame = in_strata(lambda d: d.age, lambda d: d.female)
    (a, b), information = quadratic(fit(frame, "x*", strata="site"))
    i, j = information.diagonal()
    lambdas, coefs, loss = knots(fit(frame, "x*", strata="site", **LASSO))
    assert_allclose(lambdas, [i * a**2, j * b**2, 0])
    assert_allclose(coefs, [[0, 0], [a - j * b**2 / (i * a), 0], [a, b]])
    assert_allclose(loss, [i * a**2 + j * b**2, (j * b**2 / a) ** 2 / i + j * b**2, 0], atol=1e-9)


def test_terms_that_tie_enter_at_one_knot():
    frame = in_strata(lambda d: d.female, lambda d: -d.female)
    mirrored = pd.concat(
        [patients().assign(site=2, x2=sign) for sign in (1, -1)]
    )  # an estimate of 0
    lambdas, coefs, _ = knots(
        fit(pd.concat([frame, mirrored]).fillna(0), "x*", strata="site", **LASSO)
    )
    is_clear = lambdas > 1e-20
    assert is_clear.sum() == 1
    assert list(np.count_nonzero(coefs, axis=1)[:1]) == [0]
    assert coefs[1, :2].all()


def problem(seed, p):
    """Terms on several scales, which are strongly correlated."""
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(p + 3, p)) + 3 * rng.normal(size=(p + 3, 3)) @ rng.normal(size=(3, p))
    x = rng.normal(size=(400, p + 3)) @ mixing * rng.lognormal(0, 0.3, p)
    eta = x @ rng.normal(size=p)
    time = rng.exponential(np.exp(-eta / eta.std()))
    return pd.DataFrame(x).add_prefix("x").assign(time=time, event=1)


@pytest.mark.slow
def test_the_whole_path_meets_the_optimality_conditions():
    n_left = 0
    for seed, p in enumerate([*range(1, 26), 20, 25, 25]):
        frame, gamma, free = (
            problem(seed, p),
            [0, 0.5, 1, 2][seed % 4],
            (np.arange(p) % 4 == 1) & (seed % 3 == 0),
        )
        estimate, information = quadratic(fit(frame, "x*"))
        kept = list(frame.columns[:p][free])
        at, path, loss = knots(fit(frame, "x*", gamma=gamma, unpenalized=kept, **LASSO))
        assert (np.diff(at) < 0).all()
        assert not path[0, ~free].any()
        # Midpoints too: a missed knot would show there.
        lambdas, coefs = (np.r_[each, (each[1:] + each[:-1]) / 2] for each in (at, path))
        slack = 1e-8 * np.abs(information @ estimate).max()
        for value, beta in zip(lambdas, coefs, strict=True):
            gradient, bound = (
                information @ (estimate - beta),
                value * ~free / np.abs(estimate) ** gamma,
            )
            assert (np.abs(gradient) <= bound + slack).all()
            assert_allclose(gradient[beta != 0], (bound * np.sign(beta))[beta != 0], atol=slack)
        gap = estimate - path
        assert_allclose(loss, np.einsum("ki,ij,kj->k", gap, information, gap), atol=100 * slack)
        n_left += ((path[:-1] != 0) & (path[1:] == 0)).any()
    assert n_left >= 3  # these problems include terms that leave


def test_the_later_of_dependent_columns_gives_way_whatever_the_scales():
    rng = np.random.default_rng(0)
    a, b, c, d = rng.normal(size=(4, 500))
    x = np.c_[a * 1e9, b * 1e-9, a - b, np.zeros(500), c, a + 1e-4 * d, c]
    frame = patients(500).join(pd.DataFrame(x).add_prefix("x")).assign(a=a, b=b, c=c, d=d)
    got, want = (fit(frame, terms).summary() for terms in ("x*", "a,b,c,d"))
    assert list(np.flatnonzero(got.note == "aliased")) == [2, 3, 6]
    assert_allclose(got.coef[["x4", "x5"]] * [1, 1e-4], want.coef[["c", "d"]], atol=1e-6)
