"""From spells of constant risk to subjects' hazards and incidence, with their variances.

Over a step in which the hazards add dH, the incidence rises by S (1 − exp(−dH)) dH₁ / dH.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from spark_daccox.arrays import Bools, Floats, Hashes, Ints, Matrix, find, ranges, run_starts
from spark_daccox.cached import cached_property
from spark_daccox.cox.curves import Curves
from spark_daccox.data.life_table import running_sum
from spark_daccox.fit.result import Baseline, Result
from spark_daccox.predict.risk_errors import Cause, Pieces, require_errors

# Over more times than this, the incidence takes several times in one step.
STEPS, _STEPS_A_HAZARD, _MOST_STEPS = 128, 40, 4096
_PIECES_AT_ONCE = 1 << 17
_SPENT = 200.0  # a hazard after which nobody is left


@dataclass(frozen=True, eq=False)
class Spells:
    """Spans of constant risk, in order of owner and time. Each holds the steps [first, end)."""

    owner: Ints
    stratum: Ints
    first: Ints
    end: Ints
    risk: Floats  # (causes, spells), relative to each baseline's reference
    terms: Callable[[Matrix], Floats] | None = None  # multiplies the spells' values of the terms


@dataclass(frozen=True, eq=False)
class Forecast:
    """The baselines of the event and of any competing events, on their joint times."""

    curves: Curves  # only its times count
    causes: list[Cause]
    first: int = 0  # the scorer's row of coefficients for the first cause

    @staticmethod
    def of(baselines: Sequence[Baseline]) -> Forecast:
        curves = baselines[0].curves
        if len(baselines) > 1:
            stratum = np.concatenate([baseline.curves.stratum for baseline in baselines])
            time = np.concatenate([baseline.curves.time for baseline in baselines])
            order = np.lexsort((time, stratum))
            stratum, time = stratum[order], time[order]
            is_new = run_starts(stratum) | (np.diff(time, prepend=0) > curves.tolerance)
            empty = np.zeros((is_new.sum(), 0))
            curves = Curves(curves.strata, stratum[is_new], time[is_new], empty, curves.tolerance)
        return Forecast(curves, [Cause.of(baseline, curves) for baseline in baselines])

    def spells(self, owner: Ints, strata: Hashes, low: Floats, high: Floats, eta: Floats) -> Spells:
        """For the times in (low, high], which allow for rounding. `eta` is (causes, spells)."""
        stratum = np.maximum(find(self.curves.strata, strata), 0)
        first, end = self.curves.search(stratum, low), self.curves.search(stratum, high)
        reference = np.array([[cause.baseline.reference] for cause in self.causes])
        # Finite, so that no hazard times an absurd risk is still no hazard.
        return Spells(owner, stratum, first, end, np.exp(np.minimum(eta - reference, 600)))

    def until(self, spells: Spells, time: float) -> Spells:
        return replace(spells, end=np.minimum(spells.end, self._ends(time)[spells.stratum]))

    def hazard(self, spells: Spells, n: int, cause: int | None = None) -> Floats:
        """Each owner's cumulative hazard, of one cause or of all."""
        pieces, total = _whole(spells), np.zeros(n)
        for k in range(len(self.causes)) if cause is None else [cause]:
            steps = self.causes[k].hazard(pieces) * spells.risk[k, pieces.spell]
            total += np.bincount(pieces.owner, steps, n)
        return total

    def hazard_slopes(self, spells: Spells) -> tuple[Pieces, Floats]:
        """How the hazard of all causes changes with each baseline's, piece by piece."""
        pieces = _whole(spells)
        return pieces, spells.risk[:, pieces.spell]

    def incidence(
        self, spells: Spells, time: float, slopes: bool = False
    ) -> Iterator[tuple[Pieces, Floats, Floats]]:
        """For a few whole owners at a time: pieces, what each adds and, if asked, their slopes."""
        own, other = self.causes
        for pieces in _cut(_whole(spells), self.cuts(time)):
            risk = spells.risk[:, pieces.spell]
            base = np.array([own.hazard(pieces), other.hazard(pieces)])
            steps = np.nan_to_num(base * risk)
            both = steps.sum(axis=0)
            spent = np.minimum(both, _SPENT)
            is_first = run_starts(pieces.owner)
            free = np.exp(spent - _running(spent, is_first))
            share = special.exprel(-both)
            added = steps[0] * share
            if (pieces.end - pieces.first > 1).any():
                # Which cause came earlier within a step matters at second order.
                skew = self._earlier(pieces) / np.maximum(base[0] * base[1], 1e-300) - 0.5
                added -= skew * steps[0] * np.minimum(steps[1], _SPENT) * np.exp(-spent) / share
            added *= free
            if not slopes:
                yield pieces, added, np.zeros((2, 0))
                continue
            so_far = _running(added, is_first)
            later = so_far[np.roll(is_first, -1)][np.cumsum(is_first) - 1] - so_far
            bend = np.where(both > 1e-6, (np.exp(-both) - share) / np.maximum(both, 1e-6), -0.5)
            common = free * steps[0] * bend - later
            yield pieces, added, np.array([common + free * share, common]) * risk

    def cuts(self, time: float) -> Ints:
        """The steps that begin a piece: a stratum's all, or some that share out its hazard."""
        if time not in self._cuts:
            stratum, ends = self.curves.stratum, self._ends(time)
            begins = np.searchsorted(stratum, np.arange(len(ends)))
            totals = np.array([cause.total[np.maximum(ends - 1, 0)] for cause in self.causes])
            count = np.clip(_STEPS_A_HAZARD * totals.sum(axis=0), STEPS, _MOST_STEPS)
            share = np.maximum(totals, 1e-300)[:, stratum] * len(self.causes)
            # Early pieces are the finest, since those at high risk have their events there.
            part, before = (
                np.floor(
                    np.sqrt((np.array(values) / share).sum(axis=0).clip(0, 1)) * count[stratum]
                )
                for values in zip(*((c.total, c.before) for c in self.causes), strict=True)
            )
            is_large = part - before > 1
            is_new = run_starts(stratum, before) | is_large | (ends - begins <= count)[stratum]
            self._cuts[time] = np.flatnonzero(is_new)
        return self._cuts[time]

    def cells(self, time: float) -> tuple[Ints, Pieces]:
        """The cuts that come before `time`, and their pieces, as of one owner."""
        first = self.cuts(time)
        end = np.minimum(
            np.r_[first[1:], len(self.curves.time)], self._ends(time)[self.curves.stratum[first]]
        )
        used = np.flatnonzero(end > first)
        return used, Pieces(used, np.zeros(len(used), np.intp), first[used], end[used])

    @cached_property
    def _cuts(self) -> dict[float, Ints]:
        return {}

    def _ends(self, time: float) -> Ints:
        strata = np.arange(len(self.curves.strata))
        return self.curves.search(strata, np.full(len(strata), time + self.curves.tolerance))

    def _earlier(self, pieces: Pieces) -> Floats:
        """∫ H₂ dH₁ over each piece, with H₂ counted from its start."""
        own, other = self.causes
        total, step = self._area
        whole = total[pieces.end - 1] - (total - step)[pieces.first]
        earlier = whole - other.before[pieces.first] * own.hazard(pieces)
        return np.clip(earlier, 0, own.hazard(pieces) * other.hazard(pieces))

    @cached_property
    def _area(self) -> tuple[Floats, Floats]:
        own, other = self.causes
        step = (own.total - own.before) * (other.total + other.before) / 2
        return running_sum(step, self.curves.stratum), step

    def variance(self, spells: Spells, pieces: Pieces, slopes: Floats, n: int) -> Floats:
        """Of each owner's sum, as `Cause.variance`. The causes' errors are independent."""
        total = np.zeros((2, n))
        if len(pieces.owner):
            low, high = pieces.owner[0], pieces.owner[-1] + 1
            pieces = replace(pieces, owner=pieces.owner - low)
            for cause, slope in zip(self.causes, slopes, strict=True):
                direct = self.through_terms(spells, pieces, cause, slope, high - low)
                total[:, low:high] += cause.variance(pieces, slope, direct)
        return total

    @staticmethod
    def through_terms(
        spells: Spells, pieces: Pieces, cause: Cause, slope: Floats, n: int
    ) -> Floats:
        """(owners, terms): the slope in β, if the baseline did not move with it."""
        assert spells.terms is not None
        cells = (np.nan_to_num(slope * cause.hazard(pieces)), (pieces.owner, pieces.spell))
        return spells.terms(sparse.csr_matrix(cells, (n, len(spells.owner))))


def forecast_of(result: Result) -> Forecast:
    """For a model that keeps a baseline."""
    return Forecast.of([cause.baseline for cause in result.causes if cause.baseline])


def forecast_with_errors(result: Result, read: Bools) -> Forecast:
    """Of the reported fit. `read` marks the terms whose values are at hand."""
    result = result.reported
    require_errors(result)
    forecast = forecast_of(result)
    with_errors = [
        cause.with_errors(fit, read, forecast.curves, fit is result)
        for cause, fit in zip(forecast.causes, result.causes, strict=True)
    ]
    return replace(forecast, causes=with_errors)


def _whole(spells: Spells) -> Pieces:
    """A piece for each spell that holds any step."""
    at = np.flatnonzero(spells.end > spells.first)
    return Pieces(at, spells.owner[at], spells.first[at], spells.end[at])


def _cut(whole: Pieces, cuts: Ints) -> Iterator[Pieces]:
    first = np.searchsorted(cuts, whole.first, "right") - 1
    count = np.searchsorted(cuts, whole.end) - first
    owners = np.flatnonzero(run_starts(whole.owner))
    batches = owners[run_starts((np.cumsum(count) - count)[owners] // _PIECES_AT_ONCE)]
    ends = np.r_[cuts[1:], np.iinfo(np.intp).max]
    for low, high in zip(batches, np.r_[batches[1:], len(count)], strict=False):
        at, cut = (
            np.repeat(np.arange(low, high), count[low:high]),
            ranges(first[low:high], count[low:high]),
        )
        limits = np.maximum(whole.first[at], cuts[cut]), np.minimum(whole.end[at], ends[cut])
        yield Pieces(whole.spell[at], whole.owner[at], *limits)


def _running(values: Floats, is_first: np.ndarray) -> Floats:
    """Running sums of bounded values, which begin anew where marked."""
    total = np.cumsum(values)
    return total - (total - values)[is_first][np.cumsum(is_first) - 1]
