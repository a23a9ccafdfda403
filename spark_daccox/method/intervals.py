"""Intervals and Wald tests. With clusters they use t and F; otherwise `df` is infinite."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from spark_daccox.arrays import Floats, quietly
from spark_daccox.method.factor import Factor

LEAST_DF = 0.5  # with less, one cluster holds all that is known of a term


@quietly
def margin(se: ArrayLike, df: ArrayLike, level: float) -> Floats:
    """Half the width of the interval."""
    tail, is_finite = 0.5 + level / 2, np.isfinite(df)
    quantile = np.full(np.shape(df), special.ndtri(tail))
    quantile[is_finite] = special.stdtrit(np.clip(df, 1, 1e9)[is_finite], tail)
    return quantile * _if_known(se, df)


@quietly
def p_value(coef: Floats, se: ArrayLike, df: ArrayLike) -> Floats:
    z = -np.abs(coef / _if_known(se, df))
    return 2 * np.where(np.isinf(df), special.ndtr(z), special.stdtr(np.clip(df, 1, 1e9), z))


def _if_known(se: ArrayLike, df: ArrayLike) -> Floats:
    return np.where(np.less(df, LEAST_DF), np.nan, se)


@quietly
def combined_df(variances: Floats, df: Floats) -> Floats:
    """Of sums of estimates: the harmonic mean of theirs, by the variance that each brings."""
    variances = np.nan_to_num(variances)
    inverse = variances @ np.nan_to_num(1 / df) / variances.sum(axis=-1)
    return 1 / np.nan_to_num(inverse)


@quietly
def one_sided_limit(expected: Floats, level: float) -> Floats:
    """Poisson's exact limit for a group with no events. `expected` has the infinity's sign."""
    return np.sign(expected) * np.log(np.abs(expected) / -np.log((1 - level) / 2))


def joint_test(
    coef: Floats, covariance: Floats, df: Floats, n_clusters: float = np.inf
) -> tuple[float, int, float]:
    """Wald's statistic, its number of terms and its P value, by Hotelling's F on their mean `df`.

    There is none if the covariance is singular, or the clusters are no more than the terms.
    """
    q = len(coef)
    factor = Factor(covariance, covariance.diagonal(), np.ones(q, bool))
    if not 0 < q < n_clusters or df.min() < LEAST_DF or factor.dependent.any():
        return np.nan, q, np.nan
    wald, nu = float(coef @ factor.solve(coef)), float(np.maximum(df, 1).mean())
    if np.isinf(nu):
        return wald, q, float(special.chdtrc(q, wald))
    nu = min(nu, n_clusters - q) if q > 1 else nu
    return wald, q, float(special.fdtrc(q, nu, wald * nu / (q * (nu + q - 1))))
