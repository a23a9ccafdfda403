"""Rubin's rules, for estimates from several imputations of one table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_daccox.arrays import Floats, Ints, quietly


def between(estimates: Floats) -> Floats:
    """What imputation adds to the covariance of the mean of these rows."""
    count, centred = len(estimates), estimates - estimates.mean(axis=0)
    return centred.T @ centred * (1 + 1 / count) / (count - 1)


@dataclass(frozen=True, eq=False)
class Imputed:
    """What intervals and tests need of some pooled estimates, beside their total covariance."""

    count: int
    between: Floats  # the part of that covariance which is due to imputation
    df: Floats  # within one imputation: infinite unless errors are corrected for clusters

    @quietly
    def total_df(self, share: Floats, df: Floats) -> Floats:
        """Satterthwaite's, which is Rubin's if `df` is infinite. `share` is of the variance."""
        share = np.nan_to_num(share)
        return 1 / (share**2 / (self.count - 1) + (1 - share) ** 2 / df)

    @quietly
    def test_df(self, increase: float, df: float) -> float:
        """Of Li, Raghunathan and Rubin's F, for terms whose variance rose by this `increase`."""
        q = len(self.df)
        t, inverse = q * (self.count - 1), np.divide(1, increase * (increase > 1e-12))
        if q > 1 and t > 4:
            own = 4 + (t - 4) * (1 + (1 - 2 / t) * inverse) ** 2
        else:
            own = t * (1 + 1 / q) * (1 + inverse) ** 2 / 2
        return float(1 / (1 / own + 1 / (df * (1 + increase) ** 2)))

    def only(self, at: Ints) -> Imputed:
        return Imputed(self.count, self.between[np.ix_(at, at)], self.df[at])
