"""From spells of constant risk to subjects' hazards and incidence, with their variances.

Over a step in which the hazards add dH, the incidence rises by S (1 − exp(−dH)) dH₁ / dH.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse, special

from spark_daccox import limits
from spark_daccox.arrays import Bools, Floats, Ints, find, quietly, run_starts
from spark_daccox.cox.curves import VARIANCE, Curves
from spark_daccox.data.life_table import running_sum
from spark_daccox.errors import DataError, warn
from spark_daccox.fit.result import Baseline, Result
from spark_daccox.method.intervals import combined_df
from spark_daccox.method.sandwich import LEAST_RATIO
from spark_daccox.phrases import LEAST
from spark_daccox.predict.scorer import ScoredRows

_STEPS_A_HAZARD, _MOST_STEPS = 40, 4096  # of an incidence
_IN_CACHE, _CELLS_AT_ONCE = 1 << 16, 1 << 20
_SPENT = 200.0  # a hazard after which nobody is left
# A risk has no interval if this share of its hazard rests on what has no variance.
_UNKNOWN_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Spells:
    """Spans of constant risk, in order of owner and time, each between two points of a grid."""

    owner: Ints
    row: Ints
    day: Ints  # among all the rows' days, if they have any
    first: Ints
    last: Ints
    risk: Floats  # (causes, spells), relative to each baseline's reference

    def take(self, at: Ints) -> Spells:
        return Spells(*(values.take(at, axis=-1) for values in vars(self).values()))

    def covering(self, values: Floats | None, n_points: int) -> Floats:
        """For the step after each point, the sum of the values of the spells that hold it."""
        enters, leaves = (np.bincount(at, values, n_points) for at in (self.first, self.last))
        return np.cumsum(enters - leaves)

    def sum_terms(self, rows: ScoredRows, weights: Floats, n: int) -> Floats:
        """(owners, terms): the weighted sums of the static terms, and then of the others."""
        blocks = [(self.row, rows.terms)]
        if rows.days is not None:
            blocks.append((self.day, rows.days.values[:, rows.eta.shape[1] :]))
        sums = []
        for at, values in blocks:
            if n == 1:  # for which BLAS is several times as fast
                sums.append(np.bincount(at, weights, len(values))[None] @ values)
            else:
                low, high = at.min(), at.max() + 1
                adder = sparse.csr_matrix((weights, (self.owner, at - low)), (n, high - low))
                sums.append(adder @ values[low:high])
        return np.hstack(sums)


@dataclass(frozen=True, eq=False)
class Forecast:
    """The baselines of the event and of any competing events, on one grid of times.

    Each stratum's points begin at −∞, so that any span's hazard is the difference of two totals.
    """

    baseline: Baseline  # the event's
    grid: Curves  # with a column for each cause's cumulative hazard
    references: Floats
    fits: slice  # the causes' columns of `eta`
    errors: tuple[RiskErrors, ...] = ()
    _knots: dict[float, Ints] = field(default_factory=dict)

    @staticmethod
    def of(result: Result) -> Forecast:
        """For a model that keeps a baseline."""
        baselines = [cause.baseline for cause in result.causes if cause.baseline]
        each = [baseline.curves for baseline in baselines]
        strata, tolerance = each[0].strata, each[0].tolerance
        stratum = np.concatenate([np.arange(len(strata)), *(curves.stratum for curves in each)])
        time = np.concatenate([np.full(len(strata), -np.inf), *(curves.time for curves in each)])
        order = np.lexsort((time, stratum))
        stratum, time = stratum[order], time[order]
        is_new = run_starts(stratum) | (time > np.roll(time, 1) + tolerance)
        stratum, time = stratum[is_new], time[is_new]
        totals = np.array([curves.at(strata[stratum], time) for curves in each])
        grid = Curves(strata, stratum, time, totals.T, tolerance)
        references = np.array([baseline.reference for baseline in baselines])
        return Forecast(baselines[0], grid, references, slice(len(each)))

    @staticmethod
    def with_errors(result: Result, read: Bools, first_fit: int = 0) -> Forecast:
        """Of the reported fit. `read` marks the terms whose values the rows keep."""
        result = result.reported
        _require_errors(result)
        plain, causes = Forecast.of(result), result.causes
        errors = tuple(RiskErrors.of(fit, read, plain.grid, fit is result) for fit in causes)
        return replace(plain, fits=slice(first_fit, first_fit + len(causes)), errors=errors)

    @property
    def has_competing(self) -> bool:
        return len(self.references) > 1

    @property
    def totals(self) -> Floats:
        """(causes, points)"""
        return self.grid.totals.T

    def spells(
        self, rows: ScoredRows, after: float | None = None, owner: Ints | None = None
    ) -> Spells:
        """Over the rows' follow-up, or its part `after` a time. By default a row owns its own."""
        follow, days, slack, row = rows.follow, rows.days, self.grid.tolerance, rows.spell_rows()
        low = np.full(len(rows), -np.inf) if follow.start is None else follow.start
        low, high = (
            np.maximum(low, -np.inf if after is None else after) + slack,
            follow.stop + slack,
        )
        stratum = np.maximum(find(self.grid.strata, follow.strata()), 0)
        eta = rows.eta[:, self.fits] - self.references
        eta[np.isnan(eta)] = -np.inf
        if days is not None:
            dawn, dusk = days.edges(slack)
            low, high = np.maximum(low[row], dawn), np.minimum(high[row], dusk)
            stratum, eta = stratum[row], eta[row] + days.values[:, self.fits]
        first, last = (self.grid.search(stratum, edge) - 1 for edge in (low, high))
        # Finite, so that no hazard times an absurd risk is still no hazard.
        risk = np.exp(np.minimum(eta.T, 600))
        owner = row if owner is None else owner[row]
        return Spells(owner, row, np.arange(len(row)), first, np.maximum(first, last), risk)

    def until(self, spells: Spells, time: float) -> Spells:
        """Those that hold a step by then."""
        last = np.minimum(spells.last, self._ends(time)[self.grid.stratum[spells.first]])
        spells, holds = replace(spells, last=last), last > spells.first
        return spells if holds.all() else spells.take(np.flatnonzero(holds))

    def base(self, spells: Spells) -> Floats:
        """(causes, spells): the baselines' hazards."""
        return np.array([total[spells.last] - total[spells.first] for total in self.totals])

    def hazard(self, spells: Spells, n: int) -> Floats:
        """Each owner's cumulative hazard of all causes."""
        return _sums(spells.owner, (self.base(spells) * spells.risk).sum(axis=0), n)

    @quietly
    def risk(self, spells: Spells, time: float, n: int) -> Floats:
        """Each owner's chance of the event, from spells that end by `time`."""
        if not self.has_competing:
            return -np.expm1(-self.hazard(spells, n))
        rise = np.zeros(len(spells.owner))
        for some, which, points in self._tiles(spells, time, _IN_CACHE):
            which = which if len(points) > 1 else which[:1]  # one row broadcasts
            totals, risk = self.totals[:, points], spells.risk[:, some]
            half = np.einsum("ki,kij->ij", -0.5 * risk, (totals - totals[:, :, :1])[:, which])
            width = np.diff(half) - 1e-300
            root = np.exp(half, out=half)  # of the survival at each point
            fall = np.diff(root * root)
            fall /= width
            rise[some] = np.einsum("ij,ij->i", fall, np.diff(totals[0])[which] / 2)
            if (np.diff(points) > 1).any():
                # Which cause came earlier within a step matters at second order.
                midway = np.multiply(root[:, 1:], root[:, :-1], out=fall)
                rise[some] -= risk[1] * np.einsum("ij,ij->i", midway, self._skew(points)[which])
        before = _sum_before((self.base(spells) * spells.risk).sum(axis=0), spells.owner)
        return _sums(spells.owner, np.exp(-before) * spells.risk[0] * rise, n)

    def incidence_slopes(self, spells: Spells, time: float) -> Iterator[tuple[Spells, Floats]]:
        """The spells cut at the knots, and how the incidence changes with each baseline in each."""
        for some, which, points in self._tiles(spells, time, 2 * _IN_CACHE):
            points = points[which]
            spell, step = np.nonzero(np.diff(points))
            ends = {"first": points[spell, step], "last": points[spell, step + 1]}
            cut = replace(spells.take(some.start + spell), **ends)
            own, other = self.base(cut) * cut.risk
            both, owner = own + other, cut.owner - cut.owner[0]
            free, share = np.exp(-_sum_before(both, owner)), special.exprel(-both)
            rise = free * own * share
            later = np.bincount(owner, rise)[owner] - _sum_before(rise, owner) - rise
            bend = np.where(both > 1e-6, (np.exp(-both) - share) / np.maximum(both, 1e-6), -0.5)
            common = free * own * bend - later
            yield cut, np.array([common + free * share, common]) * cut.risk

    def knots(self, time: float) -> Ints:
        """The points that part an incidence's steps: all, or some that share out the hazard."""
        if time not in self._knots:
            stratum, ends, is_head = self.grid.stratum, self._ends(time), np.isinf(self.grid.time)
            whole = np.maximum(self.totals[:, ends], 1e-300)
            count = np.clip(
                _STEPS_A_HAZARD * whole.sum(axis=0), limits.INCIDENCE_STEPS, _MOST_STEPS
            )
            share = np.minimum(self.totals / whole[:, stratum], 1).mean(axis=0)
            # Early steps are the finest, since those at high risk have their events there.
            level = np.floor(np.sqrt(share) * count[stratum])
            is_knot = is_head | run_starts(level) | (np.diff(level, append=0) > 1)
            is_knot |= (ends - np.flatnonzero(is_head) <= count)[stratum]
            is_knot &= np.arange(len(stratum)) < ends[stratum]
            self._knots[time] = np.union1d(np.flatnonzero(is_knot), ends)
        return self._knots[time]

    def _ends(self, time: float) -> Ints:
        """Each stratum's last point up to then."""
        strata = np.arange(len(self.grid.strata))
        return self.grid.search(strata, np.full(len(strata), time + self.grid.tolerance)) - 1

    def _tiles(self, spells: Spells, time: float, size: int) -> Iterator[tuple[slice, Ints, Ints]]:
        """A few whole owners' spells, each one's row of a matrix, and that matrix of points.

        A row runs through the knots within a spell, and then repeats its end. Spells with the same
        ends share one, which is what makes a subject's incidence cheap.
        """
        knots = self.knots(time)
        low = np.searchsorted(knots, spells.first, "right") - 1
        count = np.searchsorted(knots, spells.last) - low
        owners = np.flatnonzero(run_starts(spells.owner))
        edges = owners[run_starts(owners // (size // count.max(initial=1) + 1))]
        for begin, end in pairwise([*edges, len(low)]):
            some = slice(begin, end)
            first, last = spells.first[some], spells.last[some]
            which, distinct = pd.factorize(first * len(self.grid.time) + last)
            one = np.empty((len(distinct), 1), np.intp)
            one[which, 0] = np.arange(len(which))
            points = knots.take(low[some][one] + np.arange(count[some].max() + 1), mode="clip")
            yield some, which, np.clip(points, first[one], last[one])

    def _skew(self, points: Ints) -> Floats:
        """∫ H₂ dH₁ over each step, less what it would be if the hazards rose in proportion."""
        own, other = self.totals[:, points]
        half = np.diff(own) * np.diff(other) / 2
        earlier = np.diff(self._area[points]) - other[:, :-1] * np.diff(own)
        return np.clip(earlier - half, -half, half)

    @cached_property
    def _area(self) -> Floats:
        own, other = self.totals
        step = np.diff(own, prepend=0) * (other + np.roll(other, 1)) / 2
        return running_sum(step * np.isfinite(self.grid.time), self.grid.stratum)

    def variance(self, rows: ScoredRows, slopes: Iterable[tuple[Spells, Floats]], n: int) -> Floats:
        """Of each owner's sum, as `RiskErrors.variance`. The causes' errors are independent."""
        total = np.zeros((2, n))
        for spells, by_cause in slopes:
            if len(spells.owner):
                low, high = spells.owner[0], spells.owner[-1] + 1
                own = replace(spells, owner=spells.owner - low)
                for errors, slope, base in zip(self.errors, by_cause, self.base(own), strict=True):
                    direct = own.sum_terms(rows, slope * base, high - low)
                    total[:, low:high] += errors.variance(
                        own.owner, own.first, own.last, slope, direct
                    )
        return total


@dataclass(frozen=True, eq=False)
class RiskErrors:
    """What one cause's baseline and coefficients add to the variance of a risk.

    The parameters are the selected coefficients, the spans' relative errors, and one that stands
    for the steps whose risk sets' means were not kept.
    """

    hazard: Floats  # cumulative, at each point of the grid
    hazard_variance: Floats
    hazard_df: Floats
    segment: Ints  # of each point; 0, a row of zeros, before a stratum's first event
    # Within a segment, the baseline's slope in the parameters is level + rate × its hazard.
    levels_and_rates: Floats
    terms: Ints  # the selected ones, among those of `Spells.sum_terms`
    term_df: Floats
    covariance: Floats
    unknown: Ints  # the parameters that have no variance

    @staticmethod
    def of(result: Result, read: Bools, grid: Curves, is_own: bool) -> RiskErrors:
        """A risk that rests on an infinite coefficient of the event itself has no interval."""
        assert result.baseline is not None
        assert result.covariance is not None
        curves, errors = result.baseline.curves, result.baseline.errors
        assert errors is not None
        selected, n_spans = result.estimates["selected"].to_numpy(bool), errors.excess.shape[1]
        by_term = np.r_[result.covariance, errors.excess[: selected.sum()].T]
        used = np.r_[read[selected], np.ones(n_spans, bool)]
        covariance = np.c_[by_term, errors.excess][np.ix_(used, used)]
        is_unknown, means = np.isnan(errors.means).any(axis=1), errors.means.copy()
        means[is_unknown] = means[~is_unknown].sum(axis=0) / max((~is_unknown).sum(), 1)
        rates = np.c_[-means, errors.span[:, None] == np.arange(n_spans)][:, used]
        rates, stratum = np.c_[rates, is_unknown], curves.stratum[errors.starts]
        hazard = np.add.reduceat(curves.steps(), errors.starts)[:, None]
        levels = running_sum(rates * hazard, stratum) - rates * running_sum(hazard, stratum)
        zeros = np.zeros((1, rates.shape[1]))
        last = curves.search(grid.stratum, grid.time + curves.tolerance) - 1
        has_begun = (last >= 0) & (curves.stratum[last] == grid.stratum)
        segment = np.searchsorted(errors.starts, last, "right") * has_begun
        static_first = np.argsort(result.terms.varies[read], kind="stable")
        return RiskErrors(
            grid.totals[:, 0 if is_own else 1],
            curves.totals[last, VARIANCE] * has_begun,
            np.r_[0, np.r_[errors.df, np.inf][errors.span]][segment],
            segment,
            np.r_[zeros, levels, zeros, rates],
            np.argsort(static_first)[selected[read]],
            result.estimates["df"].to_numpy(float)[selected & read],
            np.pad(np.nan_to_num(covariance), (0, 1)),
            np.flatnonzero(np.r_[np.isnan(covariance.diagonal()) & is_own, True]),
        )

    @quietly
    def variance(
        self, owner: Ints, first: Ints, last: Ints, slope: Floats, direct: Floats
    ) -> Floats:
        """Of sums that change by `slope` with the hazard between points, and by `direct` with β.

        The second row is the variance over its degrees of freedom, which adds as the first does.
        """
        n, p, table = len(direct), len(self.terms), self.levels_and_rates
        steps = self.hazard_variance[last] - self.hazard_variance[first]
        alone = _sums(owner, slope**2 * steps, n)
        size = _sums(owner, np.abs(slope) * (self.hazard[last] - self.hazard[first]), n)
        ends, signed = np.r_[last, first], np.r_[slope, -slope]
        weights, rows = np.r_[signed, signed * self.hazard[ends]], np.tile(owner, 4)
        columns = np.r_[self.segment[ends], self.segment[ends] + len(table) // 2]
        if n * len(table) <= 8 * len(rows):
            mixing = _sums(rows * len(table) + columns, weights, n * len(table)).reshape(n, -1)
        else:
            mixing = sparse.csr_matrix((weights, (rows, columns)), (n, len(table)))
        shared, of_spans, inverse_df = np.zeros((3, n))
        step = _CELLS_AT_ONCE // (table.shape[1] + 1) + 1
        has_df = np.isfinite(self.term_df).any() or len(self.covariance) > p + 1
        for some in (slice(low, low + step) for low in range(0, n, step)):
            slopes = mixing[some] @ table
            slopes[:, :p] += direct[some, self.terms]
            is_unknown = np.abs(slopes[:, self.unknown]) > _UNKNOWN_SHARE * size[some, None]
            shared[some] = np.where(is_unknown.any(axis=1), np.nan, _form(slopes, self.covariance))
            if has_df:
                of_spans[some] = _form(slopes[:, p:], self.covariance[p:, p:])
                parts = slopes[:, :p] ** 2 * self.covariance.diagonal()[:p]
                inverse_df[some] = 1 / combined_df(parts, self.term_df)
        variance = np.maximum(alone + shared, LEAST_RATIO * alone)
        # Over several strata, the sum is known at least as well as the best of them.
        baseline_df, of_baseline = np.ones(n), np.clip(alone + of_spans, 0, variance)
        np.maximum.at(baseline_df, owner[slope != 0], self.hazard_df[last[slope != 0]])
        over_df = of_baseline / baseline_df + (variance - of_baseline) * inverse_df
        return np.array([variance, over_df])


@quietly
def se_and_df(variance: Floats) -> tuple[Floats, Floats]:
    """From the two rows that `RiskErrors.variance` gives."""
    return np.sqrt(variance[0]), np.where(variance[1] > 0, variance[0] / variance[1], np.inf)


def _require_errors(result: Result) -> None:
    if result.frailty:
        raise DataError(
            "With a frailty, risks have no intervals and cannot be standardized. Predict without "
            f"--intervals, or fit with cluster({result.frailty.column}) in the frailty's place."
        )
    if any(cause.lacks_full_fit for cause in result.causes):
        raise DataError(
            "Intervals and standardized risks need an unpenalized fit of each kind of event, and "
            "this model has too many terms or too few events for one. Fit fewer terms, or predict "
            "without --intervals."
        )
    if result.covariance is None:
        raise DataError(
            "This model was saved by a release that kept nothing for intervals. Fit it again."
        )
    errors = [c.baseline.errors for c in result.causes if c.baseline and c.baseline.errors]
    if len(errors) < len(result.causes):
        raise DataError(
            "This model has too many strata and terms to keep what intervals need. Fit it with "
            "fewer strata."
        )
    if any(np.isnan(each.means).any() for each in errors):
        warn(
            f"Some intervals may be empty. There are none where under {LEAST} were at risk in a "
            f"stratum with under {LEAST} events, nor where clusters cut across hundreds of strata. "
            "Fit with fewer strata to have them."
        )


def _form(rows: Floats, matrix: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def _sums(owner: Ints, values: Floats, n: int) -> Floats:
    return np.bincount(owner, values, n).astype(float, copy=False)  # which is whole if empty


def _sum_before(values: Floats, owner: Ints) -> Floats:
    """Of each owner's earlier hazards or chances. One owner's must not drown the next one's."""
    values, is_first = np.minimum(values, _SPENT), run_starts(owner)
    values[np.roll(is_first, -1)] = 0
    before = np.cumsum(values) - values
    return before - before[is_first][np.cumsum(is_first) - 1]
