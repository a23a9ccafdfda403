import numpy as np
import pytest
from numpy.testing import assert_allclose

from spark_daccox.data import quantiles
from spark_daccox.engines.base import add_up


class Pieces(list):
    def total(self, function, name):
        return add_up(map(function, self))


@pytest.mark.parametrize("seed", range(20))
def test_quantiles_are_exact_however_the_values_are_cut_up(seed, monkeypatch):
    monkeypatch.setattr(quantiles, "SKETCH", 16)
    rng, shares = np.random.default_rng(seed), np.r_[0, 0.025, 1 / 3, 0.5, 0.5001, 1]
    values = rng.lognormal(size=rng.integers(1, 2000)).round(rng.choice([0, 2, 9]))
    values = np.sort(values) if seed % 3 else values * (rng.random(len(values)) < 0.6)
    counts = rng.integers(1, 50, len(values))
    cuts = np.sort(rng.integers(0, len(values) + 1, 6))
    pieces = zip(np.split(values, cuts), np.split(counts, cuts), strict=True)
    got = quantiles.quantiles(
        Pieces([(x, None), (x, n)] for x, n in pieces), [lambda n: shares * (n - 1)] * 2, ""
    )
    want = [np.quantile(values, shares), np.quantile(np.repeat(values, counts), shares)]
    assert_allclose(got, want, rtol=1e-12)
