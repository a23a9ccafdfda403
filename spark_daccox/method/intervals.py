"""Intervals and Wald tests. With clusters or imputations they use t and F, on `df`."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from spark_daccox.arrays import Floats, quietly
from spark_daccox.method.factor import Factor
from spark_daccox.method.rubin import Imputed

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
def df_of_sums(weights: Floats, covariance: Floats, df: Floats, imputed: Imputed | None) -> Floats:
    """Of each row's sum of the estimates."""
    if imputed is None:
        return combined_df(weights**2 * covariance.diagonal(), df)
    within = combined_df(weights**2 * (covariance - imputed.between).diagonal(), imputed.df)
    part, whole = ((weights @ np.nan_to_num(m)) * weights for m in (imputed.between, covariance))
    return imputed.total_df(part.sum(axis=1) / whole.sum(axis=1), within)


@quietly
def one_sided_limit(expected: Floats, level: float) -> Floats:
    """Poisson's exact limit for a group with no events. `expected` has the infinity's sign."""
    return np.sign(expected) * np.log(np.abs(expected) / -np.log((1 - level) / 2))


def joint_test(
    coef: Floats,
    covariance: Floats,
    df: Floats,
    n_clusters: float = np.inf,
    imputed: Imputed | None = None,
) -> tuple[float, int, float]:
    """Wald's statistic, its number of terms and its P value, by Hotelling's F on their mean `df`.

    There is none if the covariance is singular, or the clusters are no more than the terms.
    Of pooled estimates it is the test D1, as imputations are too few to give a whole matrix.
    """
    q = len(coef)
    covariance, df = (covariance - imputed.between, imputed.df) if imputed else (covariance, df)
    factor = Factor(covariance, covariance.diagonal(), np.ones(q, bool))
    if not 0 < q < n_clusters or df.min() < LEAST_DF or factor.dependent.any():
        return np.nan, q, np.nan
    wald, nu = float(coef @ factor.solve(coef)), float(np.maximum(df, 1).mean())
    nu = min(nu, n_clusters - q) if q > 1 and np.isfinite(nu) else nu
    scale = q * (1 + (q - 1) / nu)
    if imputed:
        increase = float(np.trace(factor.solve(imputed.between))) / q
        wald, nu = wald / (1 + increase), imputed.test_df(increase, nu)
    p = special.chdtrc(q, wald) if np.isinf(nu) else special.fdtrc(q, nu, wald / scale)
    return wald, q, float(p)
