"""The score test of proportional hazards: does a term's effect change with g(t)?"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.cox.rows import Rows
from spark_daccox.data.packing import Packed
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import warn
from spark_daccox.fit.robust import BlockClusters
from spark_daccox.method import intervals, newton
from spark_daccox.method.factor import Factor
from spark_daccox.method.sandwich import CLUSTERS_A_TERM, Meat
from spark_daccox.phrases import listed
from spark_daccox.predict import over_time, time_scales
from spark_daccox.predict.time_scales import TimeScale


def proportionality(
    packed: Packed,
    scored: Dataset[Rows],
    start: Floats,
    own: Bools,
    transform: str,
    scale: float,
    robust: bool,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tests of the model's `own` terms, and their effects over time.

    The test assumes a zero score, so the terms are first refitted on these data.
    """
    data, blocks = packed.data, packed.blocks
    names = np.array(data.terms.names, object)
    chisq, overall, df = np.full(len(names), np.nan), np.nan, 0
    p_values, overall_p = chisq.copy(), np.nan
    spans = pd.DataFrame(columns=over_time.COLUMNS)
    try:
        reuse = not data.source.engine.prefers_few_passes(data.n_bytes)
        refit = (
            newton.maximize(blocks.stats, start, packed.ranges, ~own, reuse) if own.any() else None
        )
    except newton.Diverged:
        warn("The selected terms do not converge on these data, so hazards could not be tested.")
        refit = None
    if refit is not None:
        km = time_scales.pooled_curve(data, scored)
        time_scale = partial(_power, time_scales.time_scale(transform, data, scored, km))
        first, second = (blocks.stats(refit.beta, True, partial(time_scale, k)) for k in (1, 2))
        # What is left of the information on the interactions, once the terms are allowed for.
        explained = refit.factor.solve(first.information)
        rest = second.information - first.information @ explained
        rest = (rest + rest.T) / 2
        tested = own & ~(refit.aliased | refit.infinite) & (rest.diagonal() > 1e-10 * second.gross)
        joint = Factor(rest, 100 * second.gross, tested)
        df, slope = len(joint.terms), joint.solve(first.score)
        variance, overall = rest.diagonal() / scale, scale * float(first.score @ slope)
        dfs, overall_p = np.full(len(names), np.inf), special.chdtrc(df, overall) if df else np.nan
        if robust and df:
            clusters = BlockClusters(data, blocks)
            bread = joint.inverse() if data.options.inference == "corrected" else None
            meat = clusters.meat_over_time(refit.beta, partial(time_scale, 1), explained, bread)
            variance, dfs, overall, overall_p = _robust(clusters, meat, rest, joint.terms, slope)
        chisq[tested] = first.score[tested] ** 2 / variance[tested]
        p_values = intervals.p_value(np.sqrt(chisq), 1.0, dfs)
        # A period's term has no effect outside its period.
        drawn = tested & np.array([term.period is None for term in data.terms])
        effects = variance / np.maximum(rest.diagonal(), 1e-300)
        spans = over_time.over_time(packed, refit, km, drawn, effects)
        if (own & ~tested).any():
            warn(
                f"Not tested, as aliased or infinite here: {listed(names[own & ~tested].tolist())}."
            )
    table = pd.DataFrame(
        {
            "term": [*names[own], "GLOBAL"],
            "chisq": np.r_[chisq[own], overall if df else np.nan],
            "df": np.r_[~np.isnan(chisq[own]), df],
            "p_value": np.r_[p_values[own], overall_p],
        }
    )
    return table, spans


def _robust(
    clusters: BlockClusters, meat: Meat, information: Floats, terms: Ints, slope: Floats
) -> tuple[Floats, Floats, float, float]:
    """Each score's variance and degrees of freedom, then the global statistic and its P value."""
    q, block, df = len(terms), np.ix_(terms, terms), np.full(len(slope), np.inf)
    if corrected := meat.corrected:
        matrix, df = meat.matrix.copy(), corrected.df
        matrix[block] = (information @ corrected.covariance @ information)[block]
        meat = replace(meat, matrix=matrix)
        if (
            q < meat.n_clusters
            and clusters.blocks.contents.row_counts.events >= CLUSTERS_A_TERM * q
        ):
            given = slope[terms], corrected.covariance[block], df[terms], meat.n_clusters
            wald, _, p_value = intervals.joint_test(*given)
            return matrix.diagonal(), df, wald, p_value
    sandwich = clusters.sandwich(information, meat, np.isin(np.arange(len(slope)), terms))
    precision = sandwich.scaled_information() if clusters.are_few(meat, q) else sandwich.precision()
    wald = float(slope[terms] @ precision @ slope[terms])
    # With the model's correlations only the scale is noisy, so Hotelling's factor does not apply.
    nu = np.maximum(df[terms], 1).mean()
    p_value = special.chdtrc(q, wald) if np.isinf(nu) else special.fdtrc(q, nu, wald / q)
    return meat.matrix.diagonal(), df, wald, float(p_value)


def _power(time_scale: TimeScale, power: int, time: Floats) -> Floats:
    return time_scale(time) ** power
