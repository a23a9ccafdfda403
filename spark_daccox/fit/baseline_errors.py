"""What a model keeps so that its risks have intervals. See docs/method.md.

The error of a hazard H(t | x) has a part from the baseline's own steps, and one from β, through
∫ (x − m) dH, where m is the mean of the risk set. With robust errors, each of a few spans of time
also has a relative error, (observed − expected) / observed, which clusters share with β.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spark_daccox import limits
from spark_daccox.arrays import (
    Bools,
    Floats,
    Hashes,
    Ints,
    offsets,
    quietly,
    run_starts,
    search_within,
)
from spark_daccox.cox.curves import EVENTS, HAZARD, Curves
from spark_daccox.cox.sharing import MeanSums, MeanTimes
from spark_daccox.cox.spans import Spans, TimeBins
from spark_daccox.cox.times import SharedTimes
from spark_daccox.data.life_table import running_sum
from spark_daccox.data.placement import Timeline
from spark_daccox.data.prepared import Prepared
from spark_daccox.fit.robust import BlockClusters
from spark_daccox.method.factor import inverse
from spark_daccox.method.problem import DacFit
from spark_daccox.method.sandwich import LEAST_RATIO
from spark_daccox.phrases import LEAST

# Strata, beyond which clusters are not followed into the baseline: each widens their table.
_MOST_SPANNED, _FEW_CLUSTERS = 128, 8192
_MOST_TIMES = 64


@dataclass(frozen=True, eq=False)
class BaselineErrors:
    """The baseline's steps are cut into segments."""

    starts: Ints  # each segment's first step
    # (segments, selected terms): m, averaged over 11 events or more, or over a smaller stratum's
    # risk sets of 11 people or more. It is NaN where a risk has no interval.
    means: Floats
    span: Ints  # each segment's, or -1
    # (selected terms + spans, spans): each span's covariance with β and with the other spans,
    # less the variance that its steps already have.
    excess: Floats
    df: Floats  # of the baseline's error up to the end of each span


@dataclass(frozen=True, eq=False)
class Uncertain:
    """What a fit knows that bears on its baseline's errors."""

    selected: Bools
    robust: bool
    weight_effect: float  # on the variance of a count of events, whose weights have a mean of 1
    spans: Spans | None = None
    # Sums over clusters of their residuals' products: (selected terms + spans, spans).
    products: Floats | None = None
    df: Floats | None = None  # of each span

    @staticmethod
    def of(data: Prepared, clusters: BlockClusters | None, fit: DacFit | None) -> Uncertain:
        """Without `fit`, for a model with no term."""
        p = len(data.terms)
        selected = fit.selection.selected if fit else np.zeros(p, bool)
        if clusters is None:
            return Uncertain(selected, False, 1 / data.design_spec.mean_weight)
        robust = data.frequency is None
        if fit is None or fit.uncertainty.meat is None:
            return Uncertain(selected, robust, clusters.weight_effect)
        if fit.corrected:
            (moves, own), df = np.split(fit.corrected.covariance[:, p:], [p]), fit.corrected.df[p:]
        else:
            scores, own = np.split(fit.uncertainty.meat.with_spans, [p])
            # A cluster moves the coefficients by I⁻¹ U. With an exposure, that is the full model's.
            information, moves = fit.full.estimate.stats.information, np.zeros(scores.shape)
            terms = fit.full.free & (fit.selection.estimated | bool(data.options.exposure))
            moves[terms] = inverse(information[np.ix_(terms, terms)]) @ scores[terms]
            df = np.full(len(own), np.inf)
        products = np.r_[moves[selected], own]
        return Uncertain(selected, robust, clusters.weight_effect, clusters.spans, products, df)


def mean_times_for(timeline: Timeline, n_terms: int) -> MeanTimes | None:
    """The times at which to take the risk sets' means."""
    strata, times = timeline.strata, timeline.profile.event_times
    assert strata is not None
    room = limits.MEANS_CELLS // (len(strata) * (n_terms + 1))
    if times is not None and len(times) <= room and (points := timeline.points(strata, n_terms)):
        return MeanTimes(points, timeline.ties, are_events=True)
    if len(strata) * n_terms > 8 * limits.MEANS_CELLS:
        return None
    count = int(np.clip(room, 1, _MOST_TIMES))
    times = _quantiles(timeline, (np.arange(count) + 0.5) / count)
    stratum = np.repeat(np.arange(len(strata)), len(times))
    points = SharedTimes.at(strata, stratum, np.tile(times, len(strata)), timeline.ties, False)
    return MeanTimes(points, timeline.ties, are_events=False)


def bins_for(timeline: Timeline, clusters: Hashes | None) -> TimeBins | None:
    """Where spans may end: at any event time or, if those are many, on a fine grid."""
    are_few = clusters is not None and 0 < len(clusters) <= _FEW_CLUSTERS
    most = limits.SPANNED_STRATA if are_few else _MOST_SPANNED
    if timeline.strata is None or len(timeline.strata) > most:
        return None
    found, cuts = timeline.profile, timeline.profile.event_times
    if cuts is None:
        shares = np.union1d(np.geomspace(1e-8, 1, 512), np.linspace(0, 1, 512))
        cuts = found.first_event + (found.last_event - found.first_event) * shares
    return TimeBins(timeline.strata, cuts + 2 * timeline.ties.tolerance)


def _quantiles(timeline: Timeline, shares: Floats) -> Floats:
    """Of the distinct event times or, if many, of a power law with their range and mean."""
    found = timeline.profile
    if found.event_times is not None:
        return np.unique(np.quantile(found.event_times, shares, method="lower"))
    width = found.last_event - found.first_event
    mean = np.clip((found.event_time / found.n_events - found.first_event) / width, 1e-4, 0.9)
    return np.unique(found.first_event + width * (1 - (1 - shares) ** (mean / (1 - mean))))


@dataclass(frozen=True, eq=False)
class RiskSetMeans:
    """At some times of each stratum, in order."""

    stratum: Ints
    time: Floats
    means: Floats
    are_many: Bools  # 11 or more are at risk
    are_events: bool

    @staticmethod
    @quietly
    def of(mean_times: MeanTimes, found: MeanSums, centre: Floats, terms: Bools) -> RiskSetMeans:
        if mean_times.are_events:
            hazards = found.sums.hazards(mean_times.points, mean_times.ties.efron)
            means, has = hazards.residual_terms()[0] / hazards.hazard[:, None], hazards.weight > 0
        else:
            sums = found.sums.at_risk
            means, has = sums[:, 1:] / sums[:, :1], found.at_risk > 0
        at = np.flatnonzero(has & np.isfinite(means).all(axis=1))
        points, means = mean_times.points, (means[at] + centre)[:, terms]
        are_many = found.at_risk[at] > LEAST - 0.5
        return RiskSetMeans(
            points.stratum[at], points.time[at], means, are_many, mean_times.are_events
        )


@quietly
def baseline_errors(curves: Curves, known: RiskSetMeans, uncertain: Uncertain) -> BaselineErrors:
    events, spans, p = curves.steps(EVENTS), uncertain.spans, known.means.shape[1]
    span = np.full(len(events), -1)
    if spans is not None:
        span = spans.of(curves.strata[curves.stratum], curves.time)
    # What would show a patient's values is averaged over 11 events or more.
    wide = _merged(curves.stratum, span, events)
    segment, means = _mean_by_segment(curves, known, wide)
    starts = np.flatnonzero(run_starts(segment, span))
    means = means[segment[starts]]
    if spans is None or uncertain.products is None or uncertain.df is None or not len(starts):
        return BaselineErrors(
            starts, means, np.full(len(starts), -1), np.zeros((p, 0)), np.zeros(0)
        )

    # On a coarse curve a span may have no step. Its events are then in the stratum's next one.
    used, first, span = np.unique(span, return_index=True, return_inverse=True)
    each = np.arange(len(spans))
    stratum = np.searchsorted(spans.first, each, "right")
    to = np.searchsorted(used, each).clip(max=len(used) - 1)
    adder = (to[:, None] == np.arange(len(used))) & (stratum[used[to]] == stratum)[:, None]
    weight = spans.events @ adder
    with_beta, own = np.split(uncertain.products @ adder, [p])
    own, alone = adder.T @ own / np.outer(weight, weight), uncertain.weight_effect / weight
    pooled = wide[first][:, None] == wide[first]
    with_beta = with_beta @ pooled / (weight @ pooled)
    # A stratum that is one cluster has no residual at all. Its rows then count as independent.
    kept = own.diagonal() >= LEAST_RATIO * alone
    with_beta *= np.bincount(wide, events)[wide[first]] >= LEAST
    excess = np.vstack([with_beta, (own - np.diag(alone))[kept]])[:, kept]
    column = np.where(kept, np.cumsum(kept) - 1, -1)
    return BaselineErrors(starts, means, column[span[starts]], excess, uncertain.df[used[kept]])


def _mean_by_segment(curves: Curves, known: RiskSetMeans, wide: Ints) -> tuple[Ints, Floats]:
    """Each step's segment, within the runs of `wide`, and the segments' means."""
    events, hazard, stratum = curves.steps(EVENTS), curves.steps(HAZARD), curves.stratum
    most = limits.MEANS_CELLS // (len(curves.strata) * (known.means.shape[1] + 1))
    so_far, total = curves.totals[:, EVENTS] - events, np.bincount(stratum, events)[stratum]
    part = np.floor(so_far / total * np.clip(most, 1, _MOST_TIMES))
    segment = _merged(wide, np.cumsum(run_starts(wide, part)), events)
    has_many = np.r_[known.are_many, False][_nearest(curves, known.stratum, known.time)]
    # On a grid, one risk set may stand for a whole segment.
    usable = np.flatnonzero(known.are_many | known.are_events)
    nearest = _nearest(curves, known.stratum[usable], known.time[usable])
    is_unknown = (nearest == len(usable)) | ((total < LEAST) & ~has_many)
    is_unknown = running_sum(is_unknown * 1.0, stratum) > 0
    segment = np.cumsum(run_starts(segment, is_unknown)) - 1
    share = np.nan_to_num(hazard / np.bincount(segment, hazard)[segment])
    shape = segment.max(initial=-1) + 1, len(usable) + 1
    means = np.vstack([known.means[usable], np.zeros(known.means.shape[1])])
    means = sparse.csr_matrix((share, (segment, nearest)), shape) @ means
    means[segment[is_unknown]] = np.nan
    return segment, means


def _merged(outer: Ints, inner: Ints, events: Floats) -> Ints:
    """Number the runs of `inner`, joined within each run of `outer` until they have 11 events."""
    first = np.flatnonzero(run_starts(outer, inner))
    sizes, is_new = np.add.reduceat(events, first), run_starts(outer[first])
    group = np.cumsum(is_new) - 1
    left = np.cumsum(np.bincount(group, sizes))[group] - offsets(sizes.astype(np.int64))[:-1]
    held = 0.0
    for at, (size, rest) in enumerate(zip(sizes.tolist(), left.tolist(), strict=True)):
        is_new[at] |= held >= LEAST and rest >= LEAST
        held = size if is_new[at] else held + size
    return np.repeat(np.cumsum(is_new) - 1, np.diff(np.r_[first, len(events)]))


def _nearest(curves: Curves, stratum: Ints, time: Floats) -> Ints:
    """For each step, the nearest of these times in its stratum, or else one past the last."""
    after = search_within(stratum, time, curves.stratum, curves.time)
    sides, stratum, time = np.array([after - 1, after]), np.r_[stratum, -1], np.r_[time, 0]
    gap = np.where(stratum[sides] == curves.stratum, np.abs(time[sides] - curves.time), np.inf)
    return np.where(np.isfinite(gap).any(axis=0), after - (gap[0] <= gap[1]), len(time) - 1)
