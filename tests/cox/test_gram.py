"""Cross products, against their definition."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from spark_daccox.cox import gram


@given(
    n=st.sampled_from([0, 5, 400]),
    p=st.integers(1, 30),
    share=st.sampled_from([0, 0.05, 0.5, 1]),
    pairs=st.sampled_from([1, 300, 10**6]),
    seed=st.integers(0, 100),
)
def test_the_gram_matrix_of_ones(n, p, share, pairs, seed):
    rng = np.random.default_rng(seed)
    ones, weight = (rng.random((n, p)) < share).astype(np.int8), rng.random(n)
    with mock.patch.object(gram, "_PAIRS", pairs):
        got = gram.weighted_gram(sparse.csr_matrix(ones), weight)
    assert_allclose(got, np.einsum("i,ij,ik->jk", weight, ones, ones), rtol=1e-12)


def test_terms_beyond_the_range_of_small_integers():
    rng = np.random.default_rng(0)
    ones, weight = rng.random((8200, 1024)) < 0.01, rng.random(8200)
    got = gram.weighted_gram(sparse.csr_matrix(ones.astype(np.int8)), weight)
    assert_allclose(got, (ones.T * weight) @ ones, rtol=1e-12)


@pytest.mark.parametrize("p", [7, 8, 9, 30])
def test_a_dense_gram_matrix_in_strips_and_pieces(p, monkeypatch):
    monkeypatch.setattr(gram, "_STRIP", 8)
    monkeypatch.setattr(gram, "_DENSE_CELLS", 1)
    rng = np.random.default_rng(p)
    x, weight = rng.normal(size=(205, p)), rng.random(205)
    assert_allclose(gram.weighted_gram(x, weight), (x.T * weight) @ x, atol=1e-11)
