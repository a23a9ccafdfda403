"""Predicted against observed risk, by decile of the risk predicted at entry."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.arrays import Bools, Floats, Ints, offsets, quietly, split_by
from spark_daccox.cox.curves import VARIANCE
from spark_daccox.cox.rows import FollowUp, Rows
from spark_daccox.data.groups import together
from spark_daccox.data.life_table import LifeTable, life_table
from spark_daccox.data.prepared import Prepared
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import warn
from spark_daccox.fit.curves import curves
from spark_daccox.phrases import Count
from spark_daccox.predict import concordance
from spark_daccox.predict.aalen_johansen import AalenJohansen, risk_limits
from spark_daccox.predict.forecast import Forecast
from spark_daccox.predict.influence import Influence
from spark_daccox.predict.risks import DIGITS, drawn
from spark_daccox.predict.scorer import ScoredRows, as_one_row, until_first_event
from spark_daccox.predict.scores import DECILES

_GROUPS = np.arange(10, dtype=np.uint64)
_FIRST_ENTRANTS = 10  # a decile's curves begin with so many, or one early death would end them
_PLACES = 4096  # in time, within which the order of the two causes is not told
_BAND = 16  # of log risks that can be added and taken away again with no harm to the least


@dataclass(frozen=True, eq=False)
class _Subjects:
    rows: ScoredRows  # up to each subject's first event
    owner: Ints  # each row's subject
    each: ScoredRows  # a subject's values at entry, with its exit
    risk: Floats  # of each, by the time in question


def of_risks(
    data: Prepared,
    rows: Dataset[ScoredRows],
    forecast: Forecast,
    times: tuple[float, ...],
    people: float | None,
) -> tuple[pd.DataFrame, list[dict[str, float]]]:
    """The calibration, and the risks' concordance unless they rank as the linear predictor does.

    A weight of 1 stands for `people`. If that is None, the intervals are robust.
    """
    options, n_rows = data.options, data.source.profile.n_rows
    if options.id and options.start:
        n_bytes = 60 * n_rows + 12 * data.timeline.n_days
        subjects = together(rows, attrgetter("follow.subject"), _until_first_event, n_rows, n_bytes)
        subjects = subjects.keep()
    else:
        subjects = rows.map(_each_a_subject)
    some = subjects.total(partial(_sample, data.subjects.n_subjects), "sampling risks")
    sample = ScoredRows(FollowUp.concat([s.follow for s in some]), np.vstack([s.eta for s in some]))
    if people is None and options.cluster and not data.source.parsing.roles.cluster:
        warn(f"The table has no {options.cluster!r}, so no interval allows for clusters.")

    tables, concordances = [], []
    for time in times:
        at_time = subjects.map(partial(_with_risk, forecast, time))
        at_time = at_time.keep() if forecast.has_competing else at_time  # an incidence takes work
        deciles = _Deciles.of(forecast, time, sample)
        table = _table(data, at_time, deciles, people) if deciles else None
        if table is None:
            warn(f"There is no calibration at time {time:g}, as nobody is at risk before it.")
        else:
            tables.append(table.assign(time=time, decile=np.arange(1, len(table) + 1))[DECILES])
            if options.competing or options.strata:
                until, end = time + forecast.grid.tolerance, data.source.profile.last_time
                ranked = at_time.map(partial(_ranked, until, end))
                concordances.append({"time": time, **concordance.of_risk(data, ranked, people)})
        if forecast.has_competing:
            at_time.release()
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=DECILES)
    return table, concordances


@dataclass(frozen=True, eq=False)
class _Deciles:
    """The groups that are compared at one time."""

    forecast: Forecast
    time: float
    cuts: Floats
    begins: Floats  # when each group's curves begin

    @staticmethod
    def of(forecast: Forecast, time: float, sample: ScoredRows) -> _Deciles | None:
        sample = sample.take(np.flatnonzero(_has_entered(sample.follow, time)))
        if not len(sample):
            return None
        risk, start = _risk_by(forecast, time, sample), sample.follow.start
        cuts = np.unique(np.quantile(risk, _GROUPS[1:] / len(_GROUPS), method="lower"))
        begins = np.full(len(_GROUPS), -np.inf)
        if start is not None:
            for number, at in split_by(np.searchsorted(cuts, risk)):
                begins[number] = np.sort(start[at])[min(_FIRST_ENTRANTS - 1, len(at) // 4)]
        return _Deciles(forecast, time, cuts, begins)

    def tally(self, subjects: _Subjects) -> Floats:
        each, slack = subjects.each.follow, self.forecast.grid.tolerance
        end, weight = self.forecast.baseline.ends(each.strata()), each.weights()
        values = (
            1.0,
            each.event & (each.stop <= np.minimum(self.time + slack, end)),
            weight,
            weight * subjects.risk,
            np.minimum(each.stop, end) >= self.time - slack,
            end < self.time,
        )
        group, counts = np.searchsorted(self.cuts, subjects.risk), _has_entered(each, self.time)
        return np.array([np.bincount(group, counts * v, len(_GROUPS)) for v in values], float)

    def _counted(self, subjects: _Subjects) -> tuple[ScoredRows, Ints]:
        """The time at risk until `time`, while the stratum has a hazard; and each row's group."""
        follow, slack = subjects.rows.follow, self.forecast.grid.tolerance
        group = np.searchsorted(self.cuts, subjects.risk)[subjects.owner]
        end = np.minimum(self.forecast.baseline.ends(follow.strata()) - slack, self.time)
        is_cut = follow.stop > end + slack
        stop = np.where(is_cut, end, follow.stop)
        follow, is_kept = replace(follow, stop=stop).with_events(~is_cut), np.isfinite(stop)
        if follow.start is not None:
            start = np.maximum(follow.start, self.begins[group])
            is_kept = (~is_cut & (start == follow.start)) | (stop > start + slack)
            follow = replace(follow, start=start)
        rows, kept = replace(subjects.rows, follow=follow), np.flatnonzero(is_kept)
        return rows if is_kept.all() else rows.take(kept), group[kept]

    def at_risk(self, subjects: _Subjects) -> FollowUp:
        """With the group as the stratum."""
        rows, group = self._counted(subjects)
        follow = replace(rows.follow, offset=None, stratum=_GROUPS[group])
        return replace(rows, follow=follow).at_risk(self.forecast.grid.tolerance)

    @quietly
    def mean_hazards(self, table: LifeTable, place: Ints, subjects: _Subjects) -> Floats:
        """(causes, groups, places): these rows' part of the mean hazard of those at risk.

        `place` is where each of the forecast's steps is added.
        """
        (rows, group), grid = self._counted(subjects), self.forecast.grid
        rows = replace(rows, follow=table.as_counted(rows.follow))  # or the means would be biased
        whole, n = self.forecast.until(self.forecast.spells(rows), self.time), len(grid.time)
        sums = np.zeros((len(whole.risk), len(_GROUPS), _PLACES))
        for number, at in split_by(group[whole.row]):
            own = table.groups[table.group] == number
            following = np.searchsorted(table.time[own], grid.time[1:] - grid.tolerance)
            at_risk = np.r_[table.at_risk[own, 1], 0][following]
            steps = np.where(at_risk > 0, np.diff(self.forecast.totals) / at_risk, 0)
            for k, risk in enumerate(whole.risk[:, at] * rows.follow.weights()[whole.row[at]]):
                band = np.round(np.log(risk + 1e-300) / _BAND).astype(np.intp)
                for _, some in split_by(band - band.min()):
                    spells = whole.take(at[some])
                    held = spells.covering(risk[some], n) * (spells.covering(None, n) > 0)
                    sums[k, number] += np.bincount(place, held[:-1] * steps[k], _PLACES)
        return sums


def _table(
    data: Prepared, subjects: Dataset[_Subjects], deciles: _Deciles, people: float | None
) -> pd.DataFrame | None:
    time, options, follow = deciles.time, data.options, subjects.map(deciles.at_risk)
    n, events, weight, risk, reach, short = subjects.total(deciles.tally, "calibration")
    predicted, counts = risk / np.maximum(weight, 1e-300), None
    by_time = not options.fine_gray and (options.start or data.timeline.is_daily or short.any())
    if by_time or options.competing or people is None:
        tolerance = data.timeline.ties.tolerance
        counts = life_table(follow, data.source.profile, len(_GROUPS), tolerance, [time])
        if counts is None:
            return None
        predicted = _expected(subjects, deciles, counts) if by_time else predicted
    if short.any():
        warn(
            "In the calibration at time {time}, {some} count only until the end of their "
            "stratum's follow-up in the fit.",
            time=f"{time:g}",
            some=Count(short.sum(), "subject"),
        )
    observed, has_ended = _observed(data, follow, counts, people)
    observed[:, (reach == 0) & ~has_ended] = np.nan  # nobody was followed so long
    table = pd.DataFrame(np.c_[n, events, predicted, observed.T][n > 0], columns=DECILES[2:])
    return table.astype({"n": int, "events": int})


def _expected(subjects: Dataset[_Subjects], deciles: _Deciles, table: LifeTable) -> Floats:
    """Each group's risk, from the mean hazards of those at risk at each time (Ederer II)."""
    times, rank = np.unique(deciles.forecast.grid.time, return_inverse=True)
    ask = partial(deciles.mean_hazards, table, rank[1:] * _PLACES // len(times))
    means: Floats = subjects.total(ask, "expected risks")
    both = means.sum(axis=0)
    before = np.cumsum(np.c_[np.zeros(len(both)), both[:, :-1]], axis=1)
    return (np.exp(-before) * means[0] * special.exprel(-both)).sum(axis=1)


def _observed(
    data: Prepared, follow: Dataset[FollowUp], table: LifeTable | None, people: float | None
) -> tuple[Floats, Bools]:
    """Each group's risk and its log-log interval, and whether everyone has had an event."""
    options, (end, df) = data.options, np.full((2, len(_GROUPS)), np.inf)
    if table is not None:
        estimate, last = AalenJohansen.of(table), table.place(_GROUPS, end)
        risk = estimate.risk[last]
        has_ended = (estimate.free * (1 - estimate.either))[last] == 0
        if people is None:
            clustered, n_rows = bool(data.source.parsing.roles.cluster), data.source.profile.n_rows
            corrected = clustered and options.inference == "corrected"
            influence = Influence.of(
                estimate, follow, n_rows, clustered=clustered, corrected=corrected
            )
            variance, df = influence.variance()[last], influence.df[table.group[last]]
        else:
            variance = estimate.variance()[last] / people
    # A curve's last step is exact however many the times, where a life table may be rounded.
    if table is None or (table.knots is not None and not options.competing):
        timeline = replace(data.timeline.in_groups(len(_GROUPS)), is_daily=False, cuts=None)
        rows = follow.map(lambda own: _bare(replace(own, subject=None, cluster=None)))
        km = curves(rows, timeline, "Kaplan-Meier by decile", True)
        risk = -np.expm1(-km.at(_GROUPS, end))
        has_ended = risk >= 1 - 1e-9
        if people is not None:
            variance = (1 - risk) ** 2 * km.at(_GROUPS, end, VARIANCE) / people
    if table is not None:
        risk = np.where(last >= 0, risk, np.nan)
    limits = risk_limits(risk, np.sqrt(variance), options.level, bool(options.competing), df)
    return np.array([risk, *limits]), has_ended


def _each_a_subject(rows: ScoredRows) -> _Subjects:
    eta, days = rows.eta, rows.days
    eta = eta if days is None else eta + days.values[offsets(days.count)[:-1]]
    each = ScoredRows(rows.follow, eta.round(DIGITS))
    return _Subjects(rows, np.arange(len(rows)), each, np.zeros(0))


def _until_first_event(parts: list[ScoredRows]) -> _Subjects:
    rows, is_first = until_first_event(parts)
    each = as_one_row(_each_a_subject(rows).each, is_first)
    return _Subjects(rows, np.cumsum(is_first) - 1, each, np.zeros(0))


def _sample(n_subjects: int, subjects: _Subjects) -> list[ScoredRows]:
    each = subjects.each
    return [each.take(drawn(len(each), n_subjects))]


def _has_entered(follow: FollowUp, time: float) -> Bools:
    return np.ones(len(follow), bool) if follow.start is None else follow.start < time


def _with_risk(forecast: Forecast, time: float, subjects: _Subjects) -> _Subjects:
    return replace(subjects, risk=_risk_by(forecast, time, subjects.each))


def _risk_by(forecast: Forecast, time: float, each: ScoredRows) -> Floats:
    """From the start of the time scale, with the values at entry held."""
    follow = replace(each.follow, start=None, stop=np.full(len(each), time))
    spells = forecast.until(forecast.spells(replace(each, follow=follow)), time)
    risk = forecast.risk(spells, time, len(each))
    # Equal subjects must tie, whatever the order in which their steps were added.
    return np.round(risk, 8) if forecast.has_competing else risk


def _ranked(until: float, end: float, subjects: _Subjects) -> Rows:
    """For the concordance. Those with a competing event stay free of the event for good."""
    follow = subjects.each.follow
    stop = np.where(follow.ended() & ~follow.event, end, follow.stop)
    follow = replace(follow, stop=stop, event=follow.event & (follow.stop <= until))
    return _bare(replace(follow, offset=subjects.risk, stratum=None, competing=None))


def _bare(follow: FollowUp) -> Rows:
    return Rows(follow, np.empty((len(follow), 0)))
