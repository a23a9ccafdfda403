"""The score test of proportional hazards: does a term's effect change with g(t)?"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.cox import residuals
from spark_daccox.cox.rows import FollowUp
from spark_daccox.data.life_table import EVENTS, EXITS, LifeTable, life_table
from spark_daccox.data.packing import Packed
from spark_daccox.data.prepared import Prepared
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import DataError, warn
from spark_daccox.fit.robust import BlockClusters
from spark_daccox.method import intervals, newton
from spark_daccox.method.factor import Factor
from spark_daccox.method.sandwich import CLUSTERS_A_TERM, Meat
from spark_daccox.phrases import LEAST, listed
from spark_daccox.predict.aalen_johansen import AalenJohansen
from spark_daccox.predict.scorer import ScoredRows
from spark_daccox.terms.formula import MOST_TERMS

OVER_TIME = ["term", "after", "until", "time", "coef", "lower", "upper", "constant"]
_MOST_SPANS, _EVENTS_A_SPAN = 12, 30
_SPENT = 0.01  # Kaplan-Meier's survival, below which it no longer tells times apart

# From 0 to 1: the test is the same if it is shifted or scaled.
TimeScale = Callable[[Floats], Floats]


def proportionality(
    packed: Packed,
    scored: Dataset[ScoredRows],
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
    spans = pd.DataFrame(columns=OVER_TIME)
    n_events = blocks.contents.row_counts.events
    if len(names) > MOST_TERMS or own.sum() > max(n_events / 2, 50):
        warn(
            "Proportional hazards are not tested: there are too many terms to fit without penalty."
        )
        own = np.zeros(len(names), bool)
    try:
        reuse = not packed.prefers_few_passes
        refit = (
            newton.maximize(blocks.stats, start, packed.ranges, ~own, reuse) if own.any() else None
        )
    except newton.Diverged:
        warn("The selected terms do not converge on these data, so hazards could not be tested.")
        refit = None
    if refit is not None:
        pooled = _pooled(data, scored)
        time_scale = partial(_power, _time_scale(transform, data, pooled))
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
        spans = _over_time(packed, refit, pooled, drawn, effects)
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


def _pooled(data: Prepared, scored: Dataset[ScoredRows]) -> LifeTable:
    """As in R, with no strata and no weights."""
    tolerance = data.timeline.ties.tolerance

    def times(rows: ScoredRows) -> FollowUp:
        follow = rows.at_risk(tolerance)
        return FollowUp(follow.stop, follow.event, follow.start)

    table = life_table(scored.map(times), data.source.profile, 1, tolerance, exact_at=[0.0])
    assert table is not None
    return table


def _time_scale(transform: str, data: Prepared, pooled: LifeTable) -> TimeScale:
    found, events = data.source.profile, pooled.sums[:, EVENTS]
    ends = np.array([found.first_event, found.last_event])
    if transform == "identity":
        return partial(_between, np.asarray, ends)
    if transform == "log":
        ends[0] = ends[0] if ends[0] > 0 else pooled.time[events > 0][0]  # not a competing one
        if ends[0] <= 0:
            raise DataError(
                f"--transform log needs positive times, but column {data.options.time!r} has an "
                f"event at {ends[0]:g}. Choose another transform."
            )
        return partial(_between, np.log, ends)
    curve = AalenJohansen.of(pooled)
    values = 1 - curve.free
    # With late entry, a few early deaths can take the whole survival curve.
    is_spent = (curve.risk > 1 - _SPENT) & (np.cumsum(events) < 0.9 * events.sum())
    if transform == "rank":  # among all the rows' ends, as in R
        values = _ranks(pooled.sums[:, EXITS])
    elif (data.options.start or data.daily) and is_spent.any():
        warn(
            "The Kaplan-Meier curve falls to zero while few have entered, so the test of "
            "proportional hazards uses the ranks of the event times as its time scale."
        )
        values = _ranks(events)
    times, values = pooled.time[events > 0] + pooled.tolerance, values[events > 0]
    return lambda time: values.take(np.searchsorted(times, time), mode="clip")


def _ranks(counts: Floats) -> Floats:
    return (np.cumsum(counts) - counts / 2) / counts.sum()


def _between(function: TimeScale, ends: Floats, time: Floats) -> Floats:
    low, high = function(ends)
    return (function(np.clip(time, *ends)) - low) / ((high - low) or 1)


def _over_time(
    packed: Packed, refit: newton.Estimate, pooled: LifeTable, terms: Bools, effects: Floats
) -> pd.DataFrame:
    """Each term's effect in a few spans of time, from its scaled Schoenfeld residuals.

    `effects` take each term's variance from the inverse information to what it should be.
    """
    blocks, beta, p, name = packed.blocks, refit.beta, len(terms), "effects over time"
    ends = pooled.time[_last_steps(np.cumsum(pooled.sums[:, EVENTS]))]
    if not (len(ends) and terms.any()):
        return pd.DataFrame(columns=OVER_TIME)
    cuts, exchange, shared = ends[:-1] + pooled.tolerance, None, np.zeros(p)
    if sharing := blocks.sharing(name, p):
        exchange, points = sharing.gather(beta, moments=True)
        shared = residuals.means_by_bin(points, sharing.shared_times.time, cuts)
    sums = blocks.total(
        partial(residuals.schoenfeld_by_bin, beta=beta, exchange=exchange, cuts=cuts), name
    )
    weight, inverse = sums[:, :1], refit.factor.solve(np.eye(p))
    share = weight / weight.sum()
    coef = beta + (sums[:, 2:] - shared) @ inverse / share
    z = special.ndtri(0.5 + packed.data.options.level / 2)
    margin = z * np.sqrt(inverse.diagonal() * effects / share)
    begin = packed.data.source.profile.first_time if packed.data.options.start else 0.0
    by_span = {"after": np.r_[begin, ends[:-1]], "until": ends, "time": sums[:, 1] / sums[:, 0]}
    by_cell = {"coef": coef, "lower": coef - margin, "upper": coef + margin}
    return pd.DataFrame(
        {
            "term": np.repeat(np.array(packed.data.terms.names, object)[terms], len(ends)),
            **{name: np.tile(values, terms.sum()) for name, values in by_span.items()},
            **{name: values.T[terms].ravel() for name, values in by_cell.items()},
            "constant": np.repeat(beta[terms], len(ends)),
        }
    )


def _last_steps(events: Floats) -> list[int]:
    """Of spans with about as many events each, and never so few that they must be hidden."""
    count = int(np.clip(events[-1] // _EVENTS_A_SPAN, 1, _MOST_SPANS))
    kept, so_far = [], 0.0
    for step in np.searchsorted(events, events[-1] * np.arange(1, count + 1) / count).tolist():
        if events[step] - so_far >= LEAST and not 0 < events[-1] - events[step] < LEAST:
            kept.append(step)
            so_far = events[step]
    return kept
