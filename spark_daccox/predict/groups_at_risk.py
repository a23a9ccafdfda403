"""Sums over the time that groups of subjects spend at risk, for calibration."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from spark_daccox.arrays import Floats, Hashes, Ints, find, quietly
from spark_daccox.cox.curves import HAZARD, VARIANCE, Curves
from spark_daccox.cox.rows import Rows
from spark_daccox.data import groups
from spark_daccox.engines.base import Dataset

GROUPS = 10
_MOST_BINS = 4096  # with more times than this, the number at risk is averaged over a few


@dataclass(frozen=True, eq=False)
class Grouped:
    """Rows whose offset is the linear predictor, and the group that each is in."""

    rows: Rows
    group: Ints

    def spells(self, tolerance: float) -> tuple[Ints, Floats, Floats, Floats]:
        """Stretches of constant risk, on (low, high]: their rows, low, high and the predictor."""
        follow, days = self.rows.follow, self.rows.days
        assert follow.offset is not None
        row, high = np.arange(len(follow)), follow.stop + tolerance
        low = np.full(len(row), -np.inf) if follow.start is None else follow.start + tolerance
        if days is None:
            return row, low, high, follow.offset
        row, (dawn, dusk) = np.repeat(row, days.count), days.edges(tolerance)
        low, high = np.maximum(low[row], dawn), np.minimum(high[row], dusk)
        return row, low, np.maximum(low, high), follow.offset[row] + days.values[:, 0]


def expected_hazard(grouped: Dataset[Grouped], baseline: Curves) -> Floats:
    """The model's counterpart of each group's Kaplan-Meier estimate, as -log survival.

    At each time it adds the mean hazard of those then at risk (Ederer's second method).
    """
    (bins,), inverse = _inverse_at_risk(grouped, [baseline])
    return grouped.total(partial(_mean_hazard, baseline, bins, inverse), "expected risks")


def expected_incidence(grouped: Dataset[Grouped], baselines: list[Curves]) -> Floats:
    """As `expected_hazard`, for Aalen-Johansen's estimate: from both causes' mean hazards."""
    bins, inverse = _inverse_at_risk(grouped, baselines)
    ask = partial(_hazards_by_bin, baselines, bins, inverse.shape[1])
    own, other = grouped.total(ask, "expected risks") * inverse
    both = own + other
    return (np.exp(both - np.cumsum(both, axis=1)) * own * special.exprel(-both)).sum(axis=1)


def _inverse_at_risk(
    grouped: Dataset[Grouped], baselines: list[Curves]
) -> tuple[list[Ints], Floats]:
    """The bin of each baseline's steps, and by group and bin, 1 / the weight at risk."""
    times = np.unique(np.concatenate([baseline.time for baseline in baselines]))
    width = max(-(-len(times) // _MOST_BINS), 1)
    ask = partial(_at_risk, times, width, baselines[0].tolerance)
    count, weight = grouped.total(ask, "numbers at risk")
    sizes = np.bincount(np.arange(len(times)) // width, minlength=count.shape[1])
    inverse = np.divide(sizes, weight, out=np.zeros(weight.shape), where=count > 0)
    return [np.searchsorted(times, baseline.time) // width for baseline in baselines], inverse


def _hazards_by_bin(
    baselines: list[Curves], bins: list[Ints], n_bins: int, grouped: Grouped
) -> Floats:
    """(causes, groups, bins): the hazards of those at risk, added."""
    rows, sums = grouped.rows, np.zeros((2, GROUPS, n_bins))
    row, low, high, eta = grouped.spells(baselines[0].tolerance)
    other = rows.dense[row, 0] + (0 if rows.days is None else rows.days.values[:, 1])
    for k, (baseline, predictor) in enumerate(zip(baselines, (eta, other), strict=True)):
        stratum, steps = find(baseline.strata, rows.follow.strata())[row], baseline.steps()
        first, end = baseline.search(stratum, low), baseline.search(stratum, high)
        # Capped, since a risk is added and later taken away.
        risk = rows.follow.weights()[row] * np.exp(np.minimum(predictor, 20))
        for number in range(GROUPS):
            at = np.flatnonzero((grouped.group[row] == number) & (end > first))
            enters, leaves = (np.bincount(e[at], risk[at], len(steps) + 1) for e in (first, end))
            sums[k, number] = np.bincount(bins[k], np.cumsum(enters - leaves)[:-1] * steps, n_bins)
    return sums


def _at_risk(times: Floats, width: int, tolerance: float, grouped: Grouped) -> Floats:
    """(2, groups, bins): the rows at risk and their weight, added over each bin's times."""
    row, low, high, _ = grouped.spells(tolerance)
    n_bins = len(times) // width + 1
    sums = np.zeros((2, GROUPS, n_bins))
    for sign, edge in ((1, high), (-1, low)):
        bins, rest = np.divmod(np.searchsorted(times, edge, "right"), width)
        cell = grouped.group[row] * n_bins + bins
        for total, weight in zip(sums, (1.0, grouped.rows.follow.weights()[row]), strict=True):
            whole, part = (
                np.bincount(cell, weight * covered, total.size).reshape(total.shape)
                for covered in (np.full(len(row), width), rest)
            )
            total += sign * (np.cumsum(whole[:, ::-1], axis=1)[:, ::-1] - whole + part)
    return sums


@quietly
def _mean_hazard(baseline: Curves, bins: Ints, inverse: Floats, grouped: Grouped) -> Floats:
    follow, steps = grouped.rows.follow, baseline.steps()
    row, low, high, eta = grouped.spells(baseline.tolerance)
    stratum = find(baseline.strata, follow.strata())[row]
    first, end = baseline.search(stratum, low), baseline.search(stratum, high)
    risk, group = follow.weights()[row] * np.exp(np.minimum(eta, 600)), grouped.group[row]
    sums = np.zeros(GROUPS)
    for number in range(GROUPS):
        running, at = np.r_[0, np.cumsum(steps * inverse[number, bins])], group == number
        sums[number] = risk[at] @ (running[end[at]] - running[first[at]])
    return sums


def robust_variance(grouped: Dataset[Grouped], km: Curves, n_rows: int) -> Floats:
    """Of each group's -log Kaplan-Meier, by the infinitesimal jackknife, as R's `survfit`."""
    n_keys = groups.count_for_rows(n_rows)
    pieces = grouped.flat_map(partial(_influences, km, n_keys))
    return pieces.regroup(_squares, n_keys, 24 * n_rows).total(np.asarray, "robust intervals")


Influences = tuple[Hashes | None, Ints, Floats]  # by row: its cluster, its group and its influence


@quietly
def _influences(km: Curves, n_keys: int, grouped: Grouped) -> Iterator[tuple[int, Influences]]:
    follow, group = grouped.rows.follow, grouped.group
    row, low, high, _ = grouped.spells(km.tolerance)
    strata = group[row].astype(np.uint64)
    late, early = (km.at(strata, edge - km.tolerance, VARIANCE) for edge in (high, low))
    influence = np.bincount(row, early - late, len(follow)).astype(float)
    died = np.flatnonzero(follow.event)
    step = km.search(group[died], follow.stop[died] - km.tolerance)
    # Greenwood's step over the share who died is 1 / (the weight that survived).
    influence[died] += (km.steps(VARIANCE) / -np.expm1(-km.steps(HAZARD)))[step]
    influence *= follow.weights()
    cluster = follow.subject if follow.cluster is None else follow.cluster
    if cluster is None:  # each row stands alone, so its squares can be added here
        yield 0, (None, np.arange(GROUPS), np.sqrt(np.bincount(group, influence**2, GROUPS)))
        return
    for key, at in groups.split(cluster, n_keys):
        yield key, (cluster[at], group[at], influence[at])


def _squares(_: int, pieces: list[Influences]) -> list[Floats]:
    group, influence = (np.concatenate([piece[i] for piece in pieces]) for i in (1, 2))
    if clusters := [piece[0] for piece in pieces if piece[0] is not None]:
        cluster = np.unique(np.concatenate(clusters), return_inverse=True)[1]
        cells, cell = np.unique(cluster * GROUPS + group, return_inverse=True)
        group, influence = cells % GROUPS, np.bincount(cell, influence)
    return [np.bincount(group, influence**2, GROUPS).astype(float)]
