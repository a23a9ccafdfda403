"""What a model keeps so that its risks have intervals. See docs/method.md.

The error of a hazard H(t | x) has a part from the baseline's own steps, and one from β, through
∫ (x − m) dH, where m is the mean of the risk set. With robust errors, each of a few spans of time
also has a relative error, (observed − expected) / observed, which clusters share with β.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from spark_daccox.arrays import (
    Bools,
    Floats,
    Ints,
    offsets,
    quietly,
    run_starts,
    search_within,
)
from spark_daccox.data.life_table import running_sum
from spark_daccox.data.placement import Timeline
from spark_daccox.data.prepared import Prepared
from spark_daccox.fit.robust import BlockClusters
from spark_daccox.kernel.curves import EVENTS, HAZARD, RELIEF, VARIANCE, Curves
from spark_daccox.kernel.full_risk_sets.shared_times import SharedTimes
from spark_daccox.kernel.risk_set_means import Knots, KnotSums
from spark_daccox.kernel.spans import Cells, Spans
from spark_daccox.method.factor import inverse
from spark_daccox.method.problem import DacFit
from spark_daccox.method.sandwich import LEAST_RATIO
from spark_daccox.phrases import LEAST

MOST_MEANS = 1 << 22  # strata × terms, beyond which a model has no intervals
MOST_SPANNED = 128  # strata, beyond which a robust baseline allows for weights but not clusters
_CELLS = 1 << 17  # times × terms, that a block may send back
_MOST_TIMES = 64


@dataclass(frozen=True, eq=False)
class BaselineErrors:
    """The baseline's steps are cut into segments, each of at least 11 events or a whole stratum."""

    starts: Ints  # each segment's first step
    means: Floats  # (segments, selected terms): m, averaged over the segment's hazard
    span: Ints  # each segment's, or -1
    # (selected terms + spans, spans): each span's covariance with β and with the other spans,
    # less the variance that its steps already have.
    excess: Floats


@dataclass(frozen=True, eq=False)
class Uncertain:
    """What a fit knows that bears on its baseline's errors."""

    selected: Bools
    robust: bool
    weight_effect: float  # on the variance of a count of events, whose weights have a mean of 1
    spans: Spans | None = None
    # Sums over clusters of their residuals' products: (selected terms + spans, spans).
    products: Floats | None = None

    @staticmethod
    def of(data: Prepared, clusters: BlockClusters | None, fit: DacFit | None) -> Uncertain:
        """Without `fit`, for a model with no term."""
        selected = fit.selection.selected if fit else np.zeros(len(data.terms), bool)
        if clusters is None:
            return Uncertain(selected, False, 1 / data.design_spec.mean_weight)
        if fit is None:
            return Uncertain(selected, True, clusters.weight_effect)
        scores, own = np.split(clusters.with_spans[0], [len(selected)])
        # A cluster moves the coefficients by I⁻¹ U. With an exposure, that is the full model's.
        information, moves = fit.full.estimate.stats.information, np.zeros(scores.shape)
        terms = fit.full.free if data.options.exposure else fit.selection.estimated & fit.full.free
        moves[terms] = inverse(information[np.ix_(terms, terms)]) @ scores[terms]
        products = np.r_[moves[selected], own]
        return Uncertain(selected, True, clusters.weight_effect, clusters.spans, products)


def knots_for(timeline: Timeline, n_terms: int) -> Knots | None:
    """The times at which to take the risk sets' means."""
    strata, times = timeline.strata, timeline.profile.event_times
    assert strata is not None
    room = _CELLS // (len(strata) * (n_terms + 1))
    if times is not None and len(times) <= room and (points := timeline.points(strata, n_terms)):
        return Knots(points, timeline.ties, are_events=True)
    if len(strata) * n_terms > 8 * _CELLS:
        return None
    count = int(np.clip(room, 1, _MOST_TIMES))
    times = _quantiles(timeline, (np.arange(count) + 0.5) / count)
    stratum = np.repeat(np.arange(len(strata)), len(times))
    points = SharedTimes.at(strata, stratum, np.tile(times, len(strata)), timeline.ties, False)
    return Knots(points, timeline.ties, are_events=False)


def cells_for(timeline: Timeline) -> Cells | None:
    """Where spans may end: at any event time or, if those are many, on a fine grid."""
    if timeline.strata is None or len(timeline.strata) > MOST_SPANNED:
        return None
    found, cuts = timeline.profile, timeline.profile.event_times
    if cuts is None:
        shares = np.union1d(np.geomspace(1e-8, 1, 512), np.linspace(0, 1, 512))
        cuts = found.first_event + (found.last_event - found.first_event) * shares
    return Cells(timeline.strata, cuts + 2 * timeline.ties.tolerance)


def _quantiles(timeline: Timeline, shares: Floats) -> Floats:
    """Of the distinct event times or, if many, of a power law with their range and mean."""
    found = timeline.profile
    if found.event_times is not None:
        return np.unique(np.quantile(found.event_times, shares, method="lower"))
    width = found.last_event - found.first_event
    mean = np.clip((found.event_time / found.n_events - found.first_event) / width, 1e-4, 0.9)
    return np.unique(found.first_event + width * (1 - (1 - shares) ** (mean / (1 - mean))))


@quietly
def known_means(
    knots: Knots | None, found: KnotSums | None, n_terms: int
) -> tuple[Ints, Floats, Floats]:
    """The stratum, time and centred mean of the risk sets that may be used."""
    if knots is None or found is None:
        return np.zeros(0, np.intp), np.zeros(0), np.zeros((0, n_terms))
    if knots.are_events:
        hazards = found.sums.hazards(knots.points, knots.ties.efron)
        means, is_known = hazards.residual_terms()[0] / hazards.hazard[:, None], hazards.weight > 0
    else:
        sums = found.sums.at_risk
        means, is_known = sums[:, 1:] / sums[:, :1], found.at_risk >= LEAST
    known = np.flatnonzero(is_known & np.isfinite(means).all(axis=1))
    return knots.points.stratum[known], knots.points.time[known], means[known]


@quietly
def baseline_errors(
    curves: Curves,
    known: tuple[Ints, Floats, Floats],
    overall: Floats,
    uncertain: Uncertain,
) -> BaselineErrors:
    """`known` has the stratum, time and mean of some risk sets. `overall` stands in for others."""
    events, hazard = curves.steps(EVENTS), curves.steps(HAZARD)
    raw, spans, weight_effect = curves.stratum, uncertain.spans, uncertain.weight_effect
    if spans is not None:
        raw = spans.of(curves.strata[curves.stratum], curves.time)
    span = _merged(curves.stratum, raw, events)
    most = int(np.clip(_CELLS // (len(curves.strata) * (len(overall) + 1)), 1, _MOST_TIMES))
    so_far, total = curves.totals[:, EVENTS] - events, np.bincount(curves.stratum, events)
    part = np.floor(so_far / total[curves.stratum] * most)
    segment = _merged(span, np.cumsum(run_starts(span, part)), events)
    starts = np.flatnonzero(run_starts(segment))

    nearest = _nearest(curves, *known[:2])
    nearest[total[curves.stratum] < LEAST] = len(known[0])
    share = np.nan_to_num(hazard / np.bincount(segment, hazard)[segment])
    mixing = sparse.csr_matrix((share, (segment, nearest)), (len(starts), len(known[0]) + 1))
    means = mixing @ np.vstack([known[2], overall])
    if spans is None or uncertain.products is None:
        return BaselineErrors(starts, means, np.full(len(starts), -1), np.zeros((len(overall), 0)))

    # The events by weight, as the residuals have them.
    weight = np.bincount(span, np.nan_to_num(hazard**2 / curves.steps(VARIANCE))) * weight_effect
    # On a coarse curve a span may have no step. Its events are then in the stratum's next one.
    each = np.arange(len(spans))
    stratum = np.searchsorted(spans.first, each, "right")
    first = np.flatnonzero(run_starts(raw))
    first = first[np.argsort(raw[first])]
    adder = np.zeros((len(spans), len(weight)))
    if len(first):
        step = first[np.searchsorted(raw[first], each).clip(max=len(first) - 1)]
        own_span = np.flatnonzero(stratum[raw[step]] == stratum)
        adder[own_span, span[step[own_span]]] = 1 / weight[span[step[own_span]]]
    with_beta, own = np.split(uncertain.products @ adder, [len(overall)])
    own, alone = adder.T @ own, weight_effect / weight
    # A stratum that is one cluster has no residual at all. Its rows then count as independent.
    kept = (np.bincount(span, events) >= LEAST) & (own.diagonal() >= LEAST_RATIO * alone)
    excess = np.vstack([with_beta, (own - np.diag(alone))[kept]])[:, kept]
    column = np.where(kept, np.cumsum(kept) - 1, -1)
    return BaselineErrors(starts, means, column[span[starts]], excess)


@quietly
def without_small_steps(curves: Curves, errors: BaselineErrors | None) -> Curves:
    """Beside its hazard, a step's variance or relief would tell its count of events."""
    events, hazard, variance, relief = (curves.steps(k) for k in (EVENTS, HAZARD, VARIANCE, RELIEF))
    is_small, segment = events < LEAST, curves.stratum
    if errors is not None:
        segment = np.searchsorted(errors.starts, np.arange(len(events)), "right")
    spread = hazard * (np.bincount(segment, variance) / np.bincount(segment, hazard))[segment]
    variance = np.where((np.bincount(segment, is_small) > 0)[segment], spread, variance)
    totals = curves.totals.copy()
    totals[:, [VARIANCE, RELIEF]] = running_sum(np.c_[variance, relief * ~is_small], curves.stratum)
    totals[(np.bincount(segment, events) < LEAST)[segment], VARIANCE] = np.nan
    return replace(curves, totals=totals)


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
