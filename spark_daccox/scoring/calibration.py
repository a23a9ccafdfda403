"""Predicted against observed risk, by decile of the risk predicted at entry."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.core.arrays import Floats, offsets, quietly, run_starts
from spark_daccox.core.curves import VARIANCE
from spark_daccox.core.rows import FollowUp, Rows
from spark_daccox.data import groups
from spark_daccox.engines.base import Dataset
from spark_daccox.fitting.curves import curves
from spark_daccox.fitting.packing import Study
from spark_daccox.fitting.result import Baseline

COLUMNS = ["time", "decile", "n", "events", "predicted", "observed", "lower", "upper"]
GROUPS = 10
_SAMPLE = 200_000


def calibration(
    study: Study,
    scored: Dataset[Rows],
    shift: float,
    baseline: Baseline,
    times: tuple[float, ...],
    scale: float,
) -> pd.DataFrame:
    """`shift` takes the rows' offsets to the baseline's reference; `scale` restores frequencies."""
    follow = scored.map(partial(_at_entry, shift))
    if study.options.id and study.options.start:
        n_rows = study.source.survey.n_rows
        n_groups = groups.count_for_rows(n_rows)
        pieces = follow.flat_map(partial(_by_subject, n_groups))
        entered = pieces.regroup(_until_first_event, n_groups, 60 * n_rows).keep()
    else:
        entered = follow.map(_each_a_subject).keep()
    share = min(_SAMPLE / study.census.n_subjects, 1.0)
    sample = FollowUp.concat(entered.total(partial(_sample, share), "sampling risks"))
    if not times:
        times = (min(float(np.quantile(sample.stop, 0.9, method="lower")), baseline.last_time),)

    tables = []
    for time in times:
        cuts = np.quantile(
            _risk(baseline, time, sample), np.arange(1, GROUPS) / GROUPS, method="lower"
        )
        ranked = entered.map(partial(_ranked, baseline, time, np.unique(cuts)))
        n, events, weight, predicted, reach = ranked.total(partial(_tally, time), "calibration")
        timeline = replace(study.timeline.in_groups(GROUPS), is_daily=False)
        km = curves(ranked.map(_as_rows), timeline, "Kaplan-Meier by decile", product=True)
        at = (km.strata, np.full(GROUPS, time))
        observed = _observed(km.at(*at), km.at(*at, VARIANCE) / scale, study.options.level)
        observed[:, (reach == 0) & (observed[0] < 1 - 1e-9)] = np.nan  # nobody was followed so long
        rows = np.c_[n, events, predicted / np.maximum(weight, 1e-300), observed.T][n > 0]
        table = pd.DataFrame(rows, columns=COLUMNS[2:]).astype({"n": int, "events": int})
        tables.append(table.assign(time=time, decile=np.arange(1, len(table) + 1))[COLUMNS])
    return pd.concat(tables, ignore_index=True)


@quietly
def _observed(hazard: Floats, variance: Floats, level: float) -> Floats:
    """The risk, with Greenwood's interval on the log-log scale."""
    spread = np.exp(special.ndtri(0.5 + level / 2) * np.sqrt(variance) / hazard)
    return -np.expm1(-np.array([hazard, hazard / spread, hazard * spread]))


def _at_entry(shift: float, rows: Rows) -> FollowUp:
    assert rows.follow.offset is not None
    eta = rows.follow.offset + shift
    if rows.days is not None:
        eta += rows.days.values[offsets(rows.days.count)[:-1], 0]
    return replace(rows.follow, offset=np.round(eta, 10))


Entered = tuple[FollowUp, FollowUp]  # the rows with their subject's entry values; one per subject


def _each_a_subject(follow: FollowUp) -> Entered:
    return follow, follow


def _by_subject(n_groups: int, follow: FollowUp) -> Iterator[tuple[int, FollowUp]]:
    assert follow.subject is not None
    return ((key, follow.take(at)) for key, at in groups.split(follow.subject, n_groups))


def _until_first_event(_: int, pieces: list[FollowUp]) -> list[Entered]:
    follow = FollowUp.concat(pieces)
    assert follow.subject is not None
    follow = follow.take(np.lexsort((follow.stop, follow.subject)))
    assert follow.subject is not None
    first = run_starts(follow.subject)
    entry = np.flatnonzero(first)[np.cumsum(first) - 1]
    earlier = offsets(follow.event)[:-1]
    kept = np.flatnonzero(earlier == earlier[entry])
    at_entry = follow.take(entry[kept])
    rows = replace(follow.take(kept), offset=at_entry.offset, stratum=at_entry.stratum)
    return [(rows, rows.take(np.flatnonzero(np.roll(first[kept], -1))))]


def _sample(share: float, entered: Entered) -> list[FollowUp]:
    subjects = entered[1]
    draws = np.random.default_rng(len(subjects)).random(len(subjects))
    return [subjects.take(np.flatnonzero(draws < share))]


@quietly
def _risk(baseline: Baseline, time: float, follow: FollowUp) -> Floats:
    assert follow.offset is not None
    base = baseline.curves.at(follow.strata(), np.full(len(follow), time))
    return -np.expm1(-base * np.exp(follow.offset))


def _ranked(baseline: Baseline, time: float, cuts: Floats, entered: Entered) -> Entered:
    """The decile as the stratum, and the predicted risk as the offset."""

    def rank(follow: FollowUp) -> FollowUp:
        risk = _risk(baseline, time, follow)
        return replace(follow, offset=risk, stratum=np.searchsorted(cuts, risk).astype(np.uint64))

    rows = rank(entered[0])
    return rows, rows if entered[1] is entered[0] else rank(entered[1])


def _tally(time: float, ranked: Entered) -> Floats:
    subjects = ranked[1]
    assert subjects.offset is not None
    decile, weight = subjects.strata().astype(np.intp), subjects.weights()
    died, lasted = subjects.stop <= time * (1 + 1e-8), subjects.stop >= time * (1 - 1e-8)
    values = (None, subjects.event & died, weight, weight * subjects.offset, lasted)
    return np.array([np.bincount(decile, value, GROUPS) for value in values], float)


def _as_rows(ranked: Entered) -> Rows:
    follow = replace(ranked[0], offset=None, subject=None)
    return Rows(follow, np.empty((len(follow), 0)))
