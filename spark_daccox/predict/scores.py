"""Score predicted risks, with intervals by the infinitesimal jackknife.

The workers count subjects by risk, time and outcome, and the driver scores that table. With
clusters or sampling weights, one more pass adds up the subjects' influence.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox import limits
from spark_daccox.arrays import Floats, Ints, quietly
from spark_daccox.cox.rows import FollowUp
from spark_daccox.data import groups
from spark_daccox.data.life_table import EVENTS, EXITS, LifeTable, life_table
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import DataError, warn
from spark_daccox.method.intervals import margin
from spark_daccox.phrases import Count, Message
from spark_daccox.predict.aalen_johansen import AalenJohansen, risk_limits
from spark_daccox.predict.influence import Influence
from spark_daccox.predict.recalibration import Recalibration
from spark_daccox.predict.risk_table import CENSORED, EVENT, OTHER, RiskTable
from spark_daccox.predict.risks import DIGITS, Risks, drawn
from spark_daccox.predict.scorer import ScoredRows
from spark_daccox.report.small_counts import is_small, round_unit, rounded, to_step

METRICS = ["auc", "brier", "ipa", "concordance", "observed_to_expected", "calibration_slope", "ici"]
SCORES = ["time", "metric", "estimate", "lower", "upper"]
SMOOTH = ["time", "predicted", "observed", "lower", "upper"]
BENEFIT = ["time", "threshold", "net_benefit", "treat_all"]
DECILES = ["time", "decile", "n", "events", "predicted", "observed", "lower", "upper"]
_BINS, _HALF_PERCENTS = 500, np.arange(1, 201) / 200
_NO_RISK = (
    " have no risk by then. A subject has none if it enters late or lacks a day's "
    "exposure, or if the fit's follow-up, in its stratum, ended earlier."
)


@dataclass(frozen=True, eq=False)
class ScoresAt:
    """One time's. With `hides`, its tables are rounded to match the rounded counts."""

    time: float
    table: RiskTable
    people: Floats  # in each cell
    thresholds: Floats  # round risks, up to the 99th percentile
    values: Floats  # (metrics, 3): each estimate and its limits
    curve: Floats  # as SMOOTH, less the time
    deciles: pd.DataFrame | None

    @property
    def counts(self) -> tuple[float, float]:
        """Of the subjects, and of those with the event by then."""
        return self.people.sum(), self.people[self.table.event].sum()

    def _is_small(self) -> bool:
        n, events = self.counts
        return bool(is_small([events, n - events]).any())

    def scores(self, hides: bool) -> pd.DataFrame:
        values = self.values
        if hides:
            n, events = rounded(self.counts)
            steps = {"brier": 10 / n, "observed_to_expected": 10 / events, "ici": 10 / n}
            values = to_step(values, [[steps.get(name, 1e-3)] for name in METRICS])
            values = values * (np.nan if self._is_small() else 1)
        return pd.DataFrame(dict(zip(SCORES, (self.time, METRICS, *values.T), strict=True)))

    def smooth(self, hides: bool) -> pd.DataFrame:
        table = pd.DataFrame(self.curve, columns=SMOOTH[1:]).assign(time=self.time)[SMOOTH]
        if hides:
            table[SMOOTH[2:]] = to_step(self.curve[:, 1:], 10 / rounded(self.counts[0]))
        return table[:0] if hides and self._is_small() else table.dropna(subset="observed")

    def net_benefit(self, thresholds: Sequence[float], hides: bool) -> pd.DataFrame:
        cuts = np.sort(thresholds) if len(thresholds) else self.thresholds
        treated, risk = np.array([self._treated(cut, hides) for cut in np.r_[0, cuts]]).T
        odds = cuts / (1 - cuts)
        some, everyone = (treated[k] * (risk[k] - (1 - risk[k]) * odds) for k in (np.s_[1:], 0))
        return pd.DataFrame(
            dict(zip(BENEFIT, (self.time, cuts, some + 0.0, everyone), strict=True))
        )

    def _treated(self, threshold: float, hides: bool) -> tuple[float, float]:
        """The share of the subjects at or above a threshold, and their observed risk."""
        table, among = self.table, self.table.risk >= round(threshold, DIGITS)
        if not among.any():
            return 0.0, 0.0
        share, risk = table.weight @ among / table.weight.sum(), table.observed(among)
        if hides:
            counts = np.array(
                [self.counts[0], self.people @ among, self.people @ (among & table.event)]
            )
            if is_small([*counts, counts[1] - counts[2]]).any():
                return np.nan, np.nan
            whole, n, events = rounded(counts) / np.maximum(counts, 1)
            step = 1 / rounded(counts[:2])
            share, risk = to_step([share * n / whole, min(risk * events / n, 1)], step)
        return share, risk


def score(
    risks: Risks, level: float, competing: bool, deciles: bool = False, required: bool = False
) -> list[ScoresAt]:
    """For each time that can be scored. A warning says why any cannot, or else an error."""
    tallies = risks.rows.total(partial(_tally, risks.n_subjects), "sampling risks")
    tallies = tallies or [(np.empty((0, len(risks.times))), [0] * len(risks.times))]
    sample, counts = np.vstack([s for s, _ in tallies]), np.sum([n for _, n in tallies], axis=0)
    found, refusals = [], []
    for k, time in enumerate(risks.times):
        some, every = Count(risks.n_subjects - counts[k]), Count(risks.n_subjects, "subject")
        own: Any = Message(some, " of ", every, _NO_RISK)
        if counts[k] >= max(some.n, 1):
            if some.n:
                warn(Message(f"The scores at time {time:g} are of the rest, as ", own))
            own = _score_at(risks, k, sample[~np.isnan(sample[:, k]), k], level, competing, deciles)
        if isinstance(own, str):
            refusals.append(Message(f"There are no scores at time {time:g}, as ", own))
        else:
            found.append(own)
    if required and not found:
        raise DataError(str(refusals[0]))
    for text in refusals:
        warn(text)
    return found


def _tally(n_subjects: int, rows: ScoredRows) -> list[tuple[Floats, Ints]]:
    return [(rows.eta[drawn(len(rows), n_subjects)], (~np.isnan(rows.eta)).sum(axis=0))]


def _score_at(
    risks: Risks, k: int, sample: Floats, level: float, competing: bool, with_deciles: bool
) -> ScoresAt | str:
    """Or why there are none."""
    found, time, sample = risks.found, risks.times[k], np.sort(sample.round(DIGITS))
    tolerance = found.tolerance
    low, high = np.quantile(sample, [0.01, 0.99])
    unit = float(round_unit(max(high, 1e-6) / 60))
    count = max(int(np.ceil(min(high / unit + 1, 1 / unit))), 2)
    thresholds: Floats = np.array([round(unit * k, DIGITS) for k in range(1, count)])
    cuts = _cuts(sample, risks.n_subjects, thresholds)
    ends = time + tolerance, time + 10 * tolerance
    follow = risks.rows.flat_map(partial(_binned, k, cuts, *ends)).keep()
    # Fewer groups than it has, so that any rounding of the times is finer.
    counts = life_table(follow, found, _BINS // 2, tolerance, [time, ends[1]])
    assert counts is not None
    sums = follow.total(partial(_risk_sums, len(cuts) + 1), "averaging risks")
    weight, total = sums[:, counts.groups.astype(np.intp)]
    table = RiskTable.of(counts, np.round(total / weight, DIGITS), time)
    if not table.event.any() or np.isnan(table.observed(table.risk >= 0)):
        follow.release()
        if table.event.any():
            return "nobody was followed so long. Choose an earlier time."
        return "there is no event by then. Choose a later time."

    people = table.weight if risks.is_counted else table.count
    line, spline = (Recalibration.of(table, people, is_curved) for is_curved in (False, True))
    _warn_of_calibration(table, spline, time)
    estimates, influence = _estimates(table, line)
    influence = np.c_[influence, spline.influence]
    if risks.is_counted:
        covariance, df = (table.weight * influence.T) @ influence, np.inf
    else:
        covariance, df = _robust(follow, counts, table, influence, risks)
    quantile, p = float(margin(1.0, df, level)), len(estimates)
    if np.isnan(quantile):
        warn("The scores have no intervals, as there are too few clusters, or one is too large.")
    values = _with_limits(estimates, quantile * np.sqrt(covariance.diagonal()[:p]))
    of_curve = covariance[p:, p:] * (quantile / special.ndtri(0.5 + level / 2)) ** 2
    values = np.vstack([values, spline.ici(table, of_curve, level)])

    unit = float(round_unit(max(high - low, 1e-9) / 100))
    grid = np.round(np.arange(np.ceil(low / unit), high / unit + 1e-9) * unit, DIGITS)
    terms = spline.terms(grid)
    width = quantile * np.sqrt(np.einsum("ij,ij->i", terms @ covariance[p:, p:], terms))
    curve = np.column_stack([grid, *(spline.observed(grid, s) for s in (0.0, -width, width))])
    deciles = None
    if with_deciles:
        deciles = _deciles(risks, follow, counts, table, time, level, competing)
    follow.release()
    return ScoresAt(time, table, people, thresholds, values, curve, deciles)


def _cuts(sample: Floats, n_subjects: int, thresholds: Floats) -> Floats:
    """Where the bins of risk begin. A round threshold begins one, so its net benefit is exact."""
    if n_subjects <= limits.EXACT_RISKS:
        return np.unique(sample)
    tails = 0.5 ** np.arange(9, 16)  # where the risks lie far apart
    shares = np.r_[np.arange(_BINS) / _BINS, tails, 1 - tails]
    cuts, repeats = np.unique(sample[(shares * len(sample)).astype(np.intp)], return_counts=True)
    alone = np.nextafter(np.r_[0, cuts[repeats > 1]], 2)  # a common risk shares its bin with none
    return np.unique(np.r_[cuts, alone, thresholds, _HALF_PERCENTS])


def _binned(
    k: int, cuts: Floats, until: float, later: float, rows: ScoredRows
) -> Iterator[FollowUp]:
    """The stratum is the bin, and the offset the risk. All follow-up past `until` ends `later`."""
    follow, risk = rows.follow, rows.eta[:, k].round(DIGITS)
    is_cut, bins = follow.stop > until, np.searchsorted(cuts, risk, "right").astype(np.uint64)
    follow = replace(follow, stop=np.where(is_cut, later, follow.stop), offset=risk, stratum=bins)
    follow, known = follow.with_events(~is_cut), np.flatnonzero(~np.isnan(risk))
    if len(known):
        yield follow if len(known) == len(follow) else follow.take(known)


def _risk_sums(n_bins: int, follow: FollowUp) -> Floats:
    assert follow.offset is not None
    bins, weight = follow.strata().astype(np.intp), follow.weights()
    return np.array([np.bincount(bins, v, n_bins) for v in (weight, weight * follow.offset)])


def _warn_of_calibration(table: RiskTable, spline: Recalibration, time: float) -> None:
    if n := table.count[(table.risk <= 0) | (table.risk >= 1)].sum():
        warn(
            "The risk by time {time} is 0 or 1 for {some}. The calibration slope and curve take "
            "it for the nearest other risk.",
            time=f"{time:g}",
            some=Count(n, "subject"),
        )
    if np.isnan(spline.coef).any():
        warn(f"There is no smooth calibration at time {time:g}, as its model has no estimate.")


@quietly
def _estimates(table: RiskTable, line: Recalibration) -> tuple[Floats, Floats]:
    """All the metrics but the ICI, and their influence."""
    (risk, of_risk), total = table.mean(table.event), table.weight.sum()
    brier, of_brier = table.mean((table.event - table.risk) ** 2)
    null = np.float64(risk * (1 - risk) * (risk < 1 - 1e-9) or np.nan)
    expected = table.weight @ table.risk / total
    of_ratio = of_risk - risk * (table.risk / expected - 1) / total
    slope = (
        (line.coef[1], line.influence[:, 1]) if len(line.coef) > 1 else (np.nan, np.nan * of_risk)
    )
    pairs = [
        table.auc(),
        (brier, of_brier),
        (1 - brier / null, (brier * (1 - 2 * risk) / null * of_risk - of_brier) / null),
        table.concordance(),
        (risk / expected, of_ratio / expected),
        slope,
    ]
    return np.array([value for value, _ in pairs]), np.column_stack([each for _, each in pairs])


@quietly
def _with_limits(values: Floats, margins: Floats) -> Floats:
    """On the logit scale for a share, and on the log scale for a ratio."""
    steps = np.c_[np.zeros(len(values)), -margins, margins]
    auc, brier, ipa, concordance, ratio, slope = zip(values, steps, strict=True)

    def share(value: float, step: Floats) -> Floats:
        if not 1e-12 < value < 1 - 1e-12:
            return np.array([np.clip(value, 0, 1), np.nan, np.nan])
        return special.expit(special.logit(value) + step / (value * (1 - value)))

    return np.array(
        [
            share(*auc),
            share(*brier),
            1 - (1 - ipa[0]) * np.exp(-ipa[1] / (1 - ipa[0])),
            share(*concordance),
            ratio[0] * np.exp(ratio[1] / ratio[0]),
            slope[0] + slope[1],
        ]
    )


def _robust(
    follow: Dataset[FollowUp], counts: LifeTable, table: RiskTable, influence: Floats, risks: Risks
) -> tuple[Floats, float]:
    """The covariance, and its degrees of freedom, which uneven clusters lower."""
    cells = np.zeros((len(counts.time), 3), np.int32)
    cells[table.source, table.outcome] = np.arange(len(table.source))
    places = replace(counts, sums=counts.sums[:0])
    ask = partial(_influence, places, cells, np.c_[np.ones(len(influence)), influence])
    if risks.is_clustered:
        n_bytes = 8 * (influence.shape[1] + 2) * risks.n_subjects
        own = follow.map(lambda rows: groups.by_cluster(rows, ask(rows)))
        clusters = groups.sum_by_key(own, n_bytes, 0.1)
        sums = clusters.total(partial(_of_clusters, table.weight.sum()), "adding by cluster")
        squares, (second, fourth) = sums[2:, 2:], sums.diagonal()[:2]
        if second < 1 - 1e-9:  # within one cluster, the subjects are taken as independent
            return squares, second**2 / fourth - 1
    return follow.map(ask).total(_squares, "scoring weighted subjects")[1:, 1:], np.inf


def _influence(counts: LifeTable, cells: Ints, influence: Floats, follow: FollowUp) -> Floats:
    row = counts.place(follow.strata(), counts.as_counted(follow).stop)
    outcome = np.where(follow.event, EVENT, np.where(follow.ended(), OTHER, CENSORED))
    return influence[cells[row, outcome]] * follow.weights()[:, None]


def _of_clusters(total: float, clusters: groups.Keyed) -> Floats:
    """The squares of their shares, of those squared, and of their influence.

    A cluster draws the estimate towards itself by its share, which hides that much of its variance.
    """
    share, sums = np.hsplit(clusters[1], [1])
    share = share / total
    return _squares(np.c_[share, share**2, sums / np.sqrt(np.maximum(1 - share, 1e-12))])


def _squares(values: Floats) -> Floats:
    return values.T @ values


def _deciles(
    risks: Risks,
    follow: Dataset[FollowUp],
    bins: LifeTable,
    table: RiskTable,
    time: float,
    level: float,
    competing: bool,
) -> pd.DataFrame:
    """For risks that come from no one model. A model's own are in calibration.py."""
    tops = np.unique(table.quantiles(table.bin, np.arange(1, 10) / 10)).astype(np.intp)
    follow = follow.map(partial(_by_decile, bins.groups[tops]))
    counts = life_table(follow, risks.found, 10, bins.tolerance, [time, bins.time.max()])
    assert counts is not None
    curves, decile = AalenJohansen.of(counts), np.searchsorted(tops, table.bin)
    if risks.is_counted:
        variance, df = curves.variance(), np.full(len(counts.groups), np.inf)
    else:
        n_rows, clustered = risks.found.n_rows, risks.is_clustered
        influence = Influence.of(curves, follow, n_rows, clustered=clustered, corrected=clustered)
        variance, df = influence.variance(), influence.df
    risk, se = curves.at(counts.groups, np.full(len(counts.groups), time), variance)
    n, events = (np.bincount(counts.group, counts.sums[:, k]).astype(int) for k in (EXITS, EVENTS))
    predicted = np.bincount(decile, table.weight * table.risk) / np.bincount(decile, table.weight)
    columns = time, np.arange(len(n)) + 1, n, events, predicted, risk
    return pd.DataFrame(
        dict(zip(DECILES, (*columns, *risk_limits(risk, se, level, competing, df)), strict=True))
    )


def _by_decile(tops: Ints, follow: FollowUp) -> FollowUp:
    return replace(follow, stratum=np.searchsorted(tops, follow.strata()).astype(np.uint64))
