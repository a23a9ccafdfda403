"""The functions g(t) along which the test of proportional hazards looks for a trend.

Each runs from 0 to 1. The test does not change if g is shifted or scaled.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from spark_daccox.arrays import Floats
from spark_daccox.cox.curves import EVENTS, HAZARD, Curves
from spark_daccox.cox.rows import FollowUp, Rows
from spark_daccox.data.life_table import EXITS, life_table
from spark_daccox.data.prepared import Prepared
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import DataError, warn
from spark_daccox.fit.curves import curves

_SPENT = 0.01  # Kaplan-Meier's survival, below which it no longer tells times apart

TimeScale = Callable[[Floats], Floats]


def pooled_curve(data: Prepared, scored: Dataset[Rows]) -> Curves:
    """Kaplan-Meier's. As in R, it pools the strata and ignores the weights."""
    return curves(scored.map(_unweighted), data.timeline.in_groups(1), "Kaplan-Meier", True)


def time_scale(transform: str, data: Prepared, scored: Dataset[Rows], km: Curves) -> TimeScale:
    found = data.source.profile
    ends = np.array([found.first_event, found.last_event])
    if transform == "identity":
        return partial(_between, np.asarray, ends)
    if transform == "log":
        if km.time[0] <= 0:
            raise DataError(
                f"--transform log needs positive times, but column {data.options.time!r} has an "
                f"event at {km.time[0]:g}. Choose another transform."
            )
        return partial(_between, np.log, np.array([km.time[0], ends[1]]))
    if transform == "rank":  # among all the rows' ends, as in R
        table = life_table(scored.map(_ends), found, 1, km.tolerance)
        assert table is not None
        exits = table.sums[:, EXITS]
        times, ranks = table.time, (np.cumsum(exits) - exits / 2) / exits.sum()
        return lambda time: np.interp(time, times, ranks)
    # With late entry, a few early deaths can take the whole survival curve.
    events, survival = km.totals[:, EVENTS], np.exp(-km.totals[:, HAZARD])
    enters_late = data.options.start or data.daily
    if not (enters_late and (events[survival < _SPENT] < 0.9 * events[-1]).any()):
        return partial(_kaplan_meier, km)
    warn(
        "The Kaplan-Meier curve falls to zero while few have entered, so the test of proportional "
        "hazards uses the ranks of the event times as its time scale."
    )
    return partial(_event_ranks, km)


def _between(function: TimeScale, ends: Floats, time: Floats) -> Floats:
    low, high = function(ends)
    return (function(np.clip(time, *ends)) - low) / ((high - low) or 1)


def _event_ranks(km: Curves, time: Floats) -> Floats:
    """The average rank of the events at each time, as a share."""
    pooled = np.zeros(len(time), np.uint64)
    twice = km.at(pooled, time, EVENTS, before=True) + km.at(pooled, time, EVENTS)
    return twice / 2 / km.totals[-1, EVENTS]


def _kaplan_meier(km: Curves, time: Floats) -> Floats:
    return -np.expm1(-km.at(np.zeros(len(time), np.uint64), time, before=True))


def _ends(rows: Rows) -> FollowUp:
    return FollowUp(rows.follow.stop, rows.follow.event)


def _unweighted(rows: Rows) -> Rows:
    follow = replace(rows.follow, weight=None, offset=None, stratum=None)
    days = rows.days and replace(rows.days, values=np.zeros(rows.days.values.shape, np.float32))
    return replace(rows, follow=follow, days=days)
