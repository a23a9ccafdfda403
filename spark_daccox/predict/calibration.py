"""Predicted against observed risk, by decile of the risk predicted at entry."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.arrays import Bools, Floats, Ints, offsets, quietly, run_starts
from spark_daccox.cox.curves import VARIANCE
from spark_daccox.cox.rows import FollowUp, Rows
from spark_daccox.data import groups
from spark_daccox.data.life_table import life_table
from spark_daccox.data.prepared import Prepared
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import warn
from spark_daccox.fit.curves import curves
from spark_daccox.fit.result import Baseline
from spark_daccox.phrases import Count
from spark_daccox.predict.aalen_johansen import AalenJohansen, risk_limits
from spark_daccox.predict.forecast import Forecast
from spark_daccox.predict.groups_at_risk import (
    GROUPS,
    Grouped,
    expected_hazard,
    expected_incidence,
    robust_variance,
)

COLUMNS = ["time", "decile", "n", "events", "predicted", "observed", "lower", "upper"]
FIRST_ENTRANTS = 10  # a decile's curves begin with so many, or one early death would end them
_SAMPLE = 200_000


@dataclass(frozen=True, eq=False)
class Subjects:
    """Rows up to each subject's first event. Offsets are from the baseline's reference.

    The competing events' predictor, if they have a model, is a further column.
    """

    rows: Rows
    owner: Ints  # each row's subject
    each: Rows  # a subject's values at entry, with its exit


@dataclass(frozen=True, eq=False)
class Deciles:
    """The groups that are compared at one time."""

    forecast: Forecast
    time: float
    cuts: Floats
    begins: Floats  # when each group's curves begin

    @staticmethod
    def of(forecast: Forecast, time: float, each: Rows) -> Deciles:
        risk, sample = risk_by(forecast, time, each), each.follow
        cuts = np.unique(np.quantile(risk, np.arange(1, GROUPS) / GROUPS, method="lower"))
        begins = np.full(GROUPS, -np.inf)
        if sample.start is not None:
            group = np.searchsorted(cuts, risk)
            for number in np.unique(group):
                starts = np.sort(sample.start[group == number])
                begins[number] = starts[min(FIRST_ENTRANTS - 1, len(starts) // 4)]
        return Deciles(forecast, time, cuts, begins)

    @property
    def baseline(self) -> Baseline:
        return self.forecast.causes[0].baseline

    def grouped(self, subjects: Subjects) -> Iterator[Grouped]:
        """The time at risk that counts: until `time`, and while the stratum has a hazard."""
        follow, slack = subjects.rows.follow, self.baseline.curves.tolerance
        group = np.searchsorted(self.cuts, risk_by(self.forecast, self.time, subjects.each))
        group = group[subjects.owner]
        end = np.minimum(self.baseline.ends(follow.strata()) - slack, self.time)
        is_cut = follow.stop > end + slack
        stop = np.where(is_cut, end, follow.stop)
        follow = replace(follow, stop=stop).with_events(~is_cut)
        kept = np.flatnonzero(np.isfinite(stop))
        if follow.start is not None:
            start = np.maximum(follow.start, self.begins[group])
            is_whole = ~is_cut & (start == follow.start)
            kept = np.flatnonzero(is_whole | (stop > start + slack))
            follow = replace(follow, start=start)
        if len(kept):
            yield Grouped(replace(subjects.rows, follow=follow).take(kept), group[kept])

    def tally(self, subjects: Subjects) -> Floats:
        entered, slack = _entered(subjects.each, self.time), self.baseline.curves.tolerance
        each, risk = entered.follow, risk_by(self.forecast, self.time, entered)
        weight = each.weights()
        end = self.baseline.ends(each.strata())
        values = (
            None,
            each.event & (each.stop <= np.minimum(self.time + slack, end)),
            weight,
            weight * risk,
            np.minimum(each.stop, end) >= self.time - slack,
            end < self.time,
        )
        group = np.searchsorted(self.cuts, risk)
        return np.array([np.bincount(group, value, GROUPS) for value in values], float)


def subjects_of(data: Prepared, scored: Dataset[Rows], shifts: Floats) -> Dataset[Subjects]:
    """`shifts` take the predictors to the baselines' references."""
    rows, found = scored.map(partial(_shifted, shifts)), data.source.profile
    if data.options.id and data.options.start:
        n_groups = groups.count_for_rows(found.n_rows)
        n_bytes = 60 * found.n_rows + 12 * data.timeline.n_days
        pieces = rows.flat_map(partial(_by_subject, n_groups))
        return pieces.regroup(_until_first_event, n_groups, n_bytes).keep()
    return rows.map(_each_a_subject).keep()


def calibration(
    data: Prepared,
    subjects: Dataset[Subjects],
    forecast: Forecast,
    times: tuple[float, ...],
    scale: float,
    robust: bool,
) -> pd.DataFrame:
    """`scale` restores frequencies."""
    share = min(_SAMPLE / data.subjects.n_subjects, 1.0)
    drawn = subjects.total(partial(_sample, share), "sampling risks")
    sample = Rows.concat(drawn, np.arange(sum(map(len, drawn))))
    if not times:
        usual = float(np.quantile(sample.follow.stop, 0.9, method="lower"))
        times = (min(usual, forecast.causes[0].baseline.last_time),)
    if robust and data.options.cluster and not data.source.parsing.roles.cluster:
        warn(f"The table has no {data.options.cluster!r}, so no interval allows for clusters.")

    tables = []
    for time in times:
        table = None
        if len(entered := _entered(sample, time)):
            table = _table(data, subjects, Deciles.of(forecast, time, entered), scale, robust)
        if table is None:
            warn(f"There is no calibration at time {time:g}, as nobody is at risk before it.")
        else:
            tables.append(table.assign(time=time, decile=np.arange(1, len(table) + 1))[COLUMNS])
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _table(
    data: Prepared, subjects: Dataset[Subjects], deciles: Deciles, scale: float, robust: bool
) -> pd.DataFrame | None:
    time, options = deciles.time, data.options
    n, events, weight, risk, reach, short = subjects.total(deciles.tally, "calibration")
    grouped, causes = subjects.flat_map(deciles.grouped), deciles.forecast.causes
    grouped = grouped.keep() if len(causes) > 1 else grouped  # an incidence takes some work
    if options.start and not grouped.total(_size, "finding those at risk"):
        return None
    if options.fine_gray or not (options.start or data.timeline.is_daily or short.any()):
        predicted = risk / np.maximum(weight, 1e-300)
    elif len(causes) > 1:
        predicted = expected_incidence(grouped, [cause.baseline.curves for cause in causes])
    else:
        predicted = -np.expm1(-expected_hazard(grouped, deciles.baseline.curves))
    if short.any():
        warn(
            "In the calibration at time {time}, {some} count only until the end of their "
            "stratum's follow-up in the fit.",
            time=f"{time:g}",
            some=Count(short.sum(), "subject"),
        )
    observe = _aalen_johansen if options.competing else _kaplan_meier
    observed, has_ended = observe(data, grouped, time, scale, robust)
    observed[:, (reach == 0) & ~has_ended] = np.nan  # nobody was followed so long
    if len(causes) > 1:
        grouped.release()
    table = pd.DataFrame(np.c_[n, events, predicted, observed.T][n > 0], columns=COLUMNS[2:])
    return table.astype({"n": int, "events": int})


@quietly
def _kaplan_meier(
    data: Prepared, grouped: Dataset[Grouped], time: float, scale: float, robust: bool
) -> tuple[Floats, Bools]:
    """Each group's risk and its log-log interval, and whether everyone has had an event."""
    # The rows end at `time` and a curve's last step is always kept, so thinning costs nothing.
    timeline = data.timeline.in_groups(GROUPS)
    km = curves(grouped.map(_as_rows), timeline, "Kaplan-Meier by decile", product=True)
    at = (km.strata, np.full(GROUPS, time))
    if robust:
        variance = robust_variance(grouped, km, data.source.profile.n_rows)
    else:
        variance = km.at(*at, VARIANCE) / scale
    hazard = km.at(*at)
    spread = np.exp(special.ndtri(0.5 + data.options.level / 2) * np.sqrt(variance) / hazard)
    observed = -np.expm1(-np.array([hazard, hazard / spread, hazard * spread]))
    return observed, observed[0] >= 1 - 1e-9


def _aalen_johansen(
    data: Prepared, grouped: Dataset[Grouped], time: float, scale: float, robust: bool
) -> tuple[Floats, Bools]:
    found, tolerance = data.source.profile, data.timeline.ties.tolerance
    follow = grouped.map(partial(_as_follow_up, tolerance))
    counts = life_table(follow, found, GROUPS, tolerance, [time])
    assert counts is not None
    estimate, is_clustered = AalenJohansen.of(counts), bool(data.source.parsing.roles.cluster)
    if robust:
        variance = estimate.robust_variance(follow, found.n_rows, is_clustered)
    else:
        variance = estimate.variance() / scale
    last = counts.place(np.arange(GROUPS, dtype=np.uint64), np.full(GROUPS, np.inf))
    risk = np.where(last >= 0, estimate.risk[last], np.nan)
    limits = risk_limits(risk, np.sqrt(variance[last]), data.options.level, competing=True)
    return np.array([risk, *limits]), (estimate.free * (1 - estimate.either))[last] == 0


def _shifted(shifts: Floats, rows: Rows) -> Rows:
    assert rows.follow.offset is not None
    follow = replace(rows.follow, offset=rows.follow.offset + shifts[0])
    return replace(rows, follow=follow, dense=rows.dense + shifts[1:])


def _at_entry(rows: Rows) -> Rows:
    eta = np.c_[rows.follow.offset, rows.dense]
    if rows.days is not None:
        eta += rows.days.values[offsets(rows.days.count)[:-1]]
    eta = eta.round(10)
    return Rows(replace(rows.follow, offset=eta[:, 0]), eta[:, 1:])


def _each_a_subject(rows: Rows) -> Subjects:
    return Subjects(rows, np.arange(len(rows)), _at_entry(rows))


def _by_subject(n_groups: int, rows: Rows) -> Iterator[tuple[int, Rows]]:
    assert rows.follow.subject is not None
    return ((key, rows.take(at)) for key, at in groups.split(rows.follow.subject, n_groups))


def _until_first_event(_: int, pieces: list[Rows]) -> list[Subjects]:
    follow = FollowUp.concat([piece.follow for piece in pieces])
    assert follow.subject is not None
    order = np.lexsort((follow.stop, follow.subject))
    first, earlier = run_starts(follow.subject[order]), offsets(follow.ended()[order])[:-1]
    kept = np.flatnonzero(earlier == earlier[first][np.cumsum(first) - 1])
    rows, first = Rows.concat(pieces, order).take(kept), first[kept]
    last = rows.follow.take(np.flatnonzero(np.roll(first, -1)))
    each = _at_entry(rows).take(np.flatnonzero(first))
    follow = replace(each.follow, stop=last.stop, event=last.event, competing=last.competing)
    each = replace(each, follow=follow)
    return [Subjects(rows, np.cumsum(first) - 1, each)]


def _sample(share: float, subjects: Subjects) -> list[Rows]:
    each = subjects.each
    return [each.take(np.flatnonzero(np.random.default_rng(len(each)).random(len(each)) < share))]


def _entered(each: Rows, time: float) -> Rows:
    start = each.follow.start
    return each if start is None else each.take(np.flatnonzero(start < time))


@quietly
def risk_by(forecast: Forecast, time: float, each: Rows) -> Floats:
    """By `time`, from the start of the time scale, with the values at entry held."""
    n, references = len(each), [cause.baseline.reference for cause in forecast.causes]
    eta = (np.c_[each.follow.offset, each.dense] + references).T
    limits = np.full(n, -np.inf), np.full(n, time + forecast.curves.tolerance)
    spells = forecast.spells(np.arange(n), each.follow.strata(), *limits, eta)
    if len(references) == 1:
        return -np.expm1(-forecast.hazard(spells, n))
    risk = np.zeros(n)
    for pieces, rise, _ in forecast.incidence(spells, time):
        risk += np.bincount(pieces.owner, rise, n)
    return np.round(risk, 8)  # equal subjects must tie, wherever they stand in a running sum


def _size(grouped: Grouped) -> int:
    return len(grouped.rows)


def _as_rows(grouped: Grouped) -> Rows:
    """For Kaplan-Meier: the group as the stratum, and the days only to say when at risk."""
    rows, stratum = grouped.rows, grouped.group.astype(np.uint64)
    follow = replace(rows.follow, offset=None, subject=None, cluster=None, stratum=stratum)
    days = rows.days and replace(rows.days, values=np.zeros(rows.days.values.shape, np.float32))
    return replace(rows, follow=follow, days=days)


def _as_follow_up(tolerance: float, grouped: Grouped) -> FollowUp:
    """For Aalen-Johansen: the group as the stratum, and a row for each day at risk."""
    follow, days = grouped.rows.follow, grouped.rows.days
    follow = replace(follow, offset=None, stratum=grouped.group.astype(np.uint64))
    if days is None or days.cuts is not None:
        return follow
    if follow.subject is None:
        follow = replace(follow, subject=np.arange(len(follow), dtype=np.uint64))
    follow = follow.take(np.repeat(np.arange(len(follow)), days.count))
    dawn, dusk = days.edges(3 * tolerance)  # which no tie can reach across
    start = dawn if follow.start is None else np.maximum(follow.start, dawn)
    stop = np.minimum(follow.stop, dusk)
    by_day = replace(follow, start=start, stop=stop).with_events(stop == follow.stop)
    return by_day.take(np.flatnonzero(start < stop))
