import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from truth import slow_stats

from spark_daccox.cox.block import pack_in_order, pack_rows
from spark_daccox.cox.likelihood import row_sums
from spark_daccox.cox.rows import FollowUp, Rows, Ties

pytestmark = pytest.mark.oldest


def by_kernel(packed, compiled):
    design = replace(packed.design, is_compiled=compiled)
    assert design.runs_compiled() == compiled
    return replace(packed, design=design)


def block(x, stop, event, efron=True, **more):
    follow = FollowUp(np.array(stop, float), np.array(event, bool), **more)
    return pack_rows(Rows(follow, np.array(x, float).reshape(len(follow), -1)), Ties(efron))


@pytest.mark.parametrize(
    ("efron", "loglik", "score", "information"),
    [
        # Risks are 3, 1, 3, 1 at beta = log 3. The first two die together, so the score gains 1.
        # Breslow: both face 8, of which 6 has x = 1.
        (False, np.log(3 / 64), 1 - 2 * 3 / 4, 2 * 3 / 16),
        # Efron: the second faces 8 less half of 4, of which 6 - 1.5 has x = 1.
        (True, np.log(3 / 48), 1 - 3 / 4 - 4.5 / 6, 3 / 16 + 3 / 16),
    ],
)
def test_a_tie_by_hand(efron, loglik, score, information):
    got = row_sums(block([1, 0, 1, 0], [1, 1, 2, 2], [1, 1, 0, 0], efron), np.log([3.0]))
    assert_allclose([got.loglik, got.score[0], got.information[0, 0]], [loglik, score, information])


def test_a_row_is_not_at_risk_at_its_own_start():
    # At t = 2 only rows 0 and 1 are in: row 2 starts then. The chance is 2 / (2 + 1).
    rows = block([1, 0, 1], [2, 3, 4], [1, 0, 0], start=np.array([0.0, 1, 2]))
    assert_allclose(row_sums(rows, np.log([2.0])).loglik, np.log(2 / 3))


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
@settings(max_examples=120)
@given(st.integers(0, 10**6), st.integers(2, 70), *[st.booleans()] * 7)
def test_equals_the_definition(
    compiled, seed, n, efron, tied, late, strata, weights, indicators, folded
):
    rng = np.random.default_rng(seed)
    subject = rng.integers(0, n // 3 + 1, n)
    x, ones = rng.normal(size=(n, 3)), (rng.random((n, 4 * indicators)) < 0.3).astype(np.int8)
    x[:, 1], ones[:, :2] = x[subject, 1], ones[subject, :2]  # constant within a subject
    stop = rng.integers(1, 7, n).astype(float) if tied else rng.uniform(1, 7, n)
    more = {
        "start": np.floor(stop * rng.random(n) * 0.99) if late else None,
        "stratum": rng.integers(0, 4, n).astype(np.uint64) if strata else None,
        "weight": rng.uniform(0.2, 3, n) if weights else None,
        "offset": rng.normal(size=n) if weights else None,
    }
    event, beta = rng.random(n) < 0.6, rng.normal(0, 0.5, 3 + ones.shape[1])
    follow = FollowUp(stop, event, subject=subject.astype(np.uint64) if folded else None, **more)
    terms = rng.permutation(len(beta))
    rows = Rows(follow, x, sparse.csr_matrix(ones) if indicators else None)

    got = row_sums(by_kernel(pack_rows(rows, Ties(efron), terms), compiled), beta)

    want = slow_stats(np.c_[x, ones][:, np.argsort(terms)], beta, stop, event, efron=efron, **more)
    for mine, theirs in zip((got.loglik, got.score, got.information), want, strict=True):
        assert_allclose(mine, theirs, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("efron", [True, False])
@pytest.mark.parametrize(
    ("n", "p", "tied"),
    [(40, 80, 0), (150, 97, 4), (700, 81, 9), (300, 130, 5), (150, 79, 4), (150, 80, 20)],
)
@pytest.mark.parametrize("compiled", [False, True])
def test_many_dense_terms_equal_the_definition(compiled, n, p, tied, efron):
    rng = np.random.default_rng(n + p)
    x, stop, event = rng.normal(size=(n, p)), rng.random(n), rng.random(n) < 0.3
    stop[:tied], event[:tied] = stop[np.arange(tied) % 2], True  # at two times
    weight, beta = rng.uniform(0.2, 3, n), rng.normal(0, 0.3, p)

    got = row_sums(by_kernel(block(x, stop, event, efron, weight=weight), compiled), beta)

    want = slow_stats(x, beta, stop, event, weight=weight, efron=efron)
    for mine, theirs in zip((got.loglik, got.score, got.information), want, strict=True):
        assert_allclose(mine, theirs, rtol=1e-9, atol=1e-9)


def test_score_and_information_are_the_derivatives():
    rng = np.random.default_rng(1)
    rows = block(rng.normal(size=(200, 3)), rng.integers(1, 9, 200), rng.random(200) < 0.5)
    beta, h = np.array([0.3, -0.5, 0.1]), 1e-5
    at = row_sums(rows, beta)
    for j, step in enumerate(h * np.eye(3)):
        up, down = row_sums(rows, beta + step), row_sums(rows, beta - step)
        assert_allclose((up.loglik - down.loglik) / (2 * h), at.score[j], rtol=1e-7)
        assert_allclose((down.score - up.score) / (2 * h), at.information[j], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
def test_interval_sums_survive_risks_that_differ_by_forty_digits(sign):
    # Forming risk sets by subtraction, from either end, loses everything on one of these.
    rng = np.random.default_rng(2)
    start = rng.integers(0, 20, 300).astype(float)
    stop, event = start + rng.uniform(0.1, 1, 300), rng.random(300) < 0.5
    x = (sign * 5 * (start - 10) + rng.normal(size=300))[:, None]
    got = row_sums(block(x, stop, event, start=start), np.ones(1))
    want = slow_stats(x, np.ones(1), stop, event, start)
    assert_allclose([got.loglik, got.score[0]], [want[0], want[1][0]], rtol=1e-10)
    assert_allclose(got.information, want[2], rtol=1e-9)


def test_exp_does_not_overflow():
    x, stop, event = np.array([[900.0], [899], [901]]), np.array([1.0, 2, 3]), np.ones(3, bool)
    got = row_sums(block(x, stop, event), np.ones(1))
    assert_allclose(got.loglik, slow_stats(x, np.ones(1), stop, event)[0])


def test_static_columns_are_stored_once_for_each_subject():
    subject, day = np.divmod(np.arange(300), 30)
    x = np.c_[subject, subject**2, np.sin(np.arange(300))]
    rows = block(x, day + 1, day == 29, start=day * 1.0, subject=subject.astype(np.uint64))
    assert sorted(part.matrix.shape for part in rows.design.parts) == [(10, 2), (300, 1)]


def test_stats_survive_travel_as_a_triangle():
    rng = np.random.default_rng(3)
    stats = row_sums(block(rng.normal(size=(99, 40)), rng.random(99), np.ones(99)), np.zeros(40))
    data = pickle.dumps(stats)
    assert len(data) < 0.7 * stats.information.nbytes
    assert_allclose(pickle.loads(data).information, stats.information, rtol=1e-12)


@pytest.mark.parametrize(
    ("n", "p", "share"),
    [(5, 30, 0.5), (400, 9, 0), (400, 9, 1), (400, 30, 0.05), (9000, 30, 0.5), (8200, 1024, 0.01)],
)
def test_cross_products_of_sparse_indicators(n, p, share):
    rng, follow = np.random.default_rng(n), FollowUp(np.ones(n), np.ones(n, bool))
    ones, weight = rng.random((n, p)) < share, rng.random(n)
    rows = Rows(follow, np.zeros((n, 0)), sparse.csr_matrix(ones.astype(np.int8)))
    packed = pack_in_order(rows, Ties(), None)
    assert_allclose(packed.design.as_floats().gram(weight), (ones.T * weight) @ ones, rtol=1e-12)


def test_cross_products_of_more_dense_terms_than_one_strip_holds():
    rng, follow = np.random.default_rng(0), FollowUp(np.ones(1100), np.ones(1100, bool))
    x, weight = rng.normal(size=(1100, 1030)), rng.random(1100)
    packed = pack_in_order(Rows(follow, x), Ties(), None)
    assert_allclose(packed.design.as_floats().gram(weight), (x.T * weight) @ x, atol=1e-10)
