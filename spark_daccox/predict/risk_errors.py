"""One cause's baseline, and the variance that it and its coefficients give a predicted risk."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Bools, Floats, Ints, quietly, run_starts
from spark_daccox.cox.curves import HAZARD, VARIANCE, Curves
from spark_daccox.data.life_table import running_sum
from spark_daccox.errors import DataError, warn
from spark_daccox.fit.result import Baseline, Result
from spark_daccox.method.intervals import combined_df
from spark_daccox.method.sandwich import LEAST_RATIO
from spark_daccox.phrases import LEAST

_CELLS_AT_ONCE = 1 << 20
# A risk has no interval if this share of its hazard rests on what has no variance.
_UNKNOWN_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Pieces:
    """Parts of spells, in order. Each holds the steps [first, end), and at least one."""

    spell: Ints
    owner: Ints
    first: Ints
    end: Ints


@dataclass(frozen=True, eq=False)
class _Errors:
    """The parameters are the selected coefficients, then the spans' relative errors.

    The last stands for the steps whose risk sets' means were not kept.
    """

    variance: Floats  # of the cumulative hazard, after each step
    before: Floats
    segment: Ints  # of each step; 0, a row of zeros, before a stratum's first event
    # Within a segment, the baseline's slope in the parameters is level + rate × its hazard.
    levels_and_rates: Floats
    terms: Ints  # the selected ones, among those that are read
    covariance: Floats
    unknown: Ints  # the parameters that have no variance
    term_df: Floats
    step_df: Floats  # of the baseline's error up to each step


@dataclass(frozen=True, eq=False)
class Cause:
    """The arrays have an entry for each of the causes' joint times."""

    baseline: Baseline
    total: Floats  # the cumulative hazard
    before: Floats  # and that just before
    errors: _Errors | None = None

    @staticmethod
    def of(baseline: Baseline, joint: Curves) -> Cause:
        return Cause(baseline, *_on(joint, baseline.curves, HAZARD))

    def with_errors(self, result: Result, read: Bools, joint: Curves, is_own: bool) -> Cause:
        """`read` marks the model's terms whose values are at hand.

        A risk that rests on an infinite coefficient of the event itself (`is_own`) has no interval.
        """
        curves, errors = self.baseline.curves, self.baseline.errors
        assert errors is not None
        assert result.covariance is not None
        selected, n_spans = result.estimates["selected"].to_numpy(bool), errors.excess.shape[1]
        covariance = np.c_[
            np.r_[result.covariance, errors.excess[: selected.sum()].T], errors.excess
        ]
        used = np.r_[read[selected], np.ones(n_spans, bool)]
        covariance = covariance[np.ix_(used, used)]
        is_unknown, means = np.isnan(errors.means).any(axis=1), errors.means.copy()
        means[is_unknown] = means[~is_unknown].sum(axis=0) / max((~is_unknown).sum(), 1)
        rates = np.c_[
            np.c_[-means, errors.span[:, None] == np.arange(n_spans)][:, used], is_unknown
        ]
        hazard = np.add.reduceat(curves.steps(), errors.starts)[:, None]
        stratum = curves.stratum[errors.starts]
        levels = running_sum(rates * hazard, stratum) - rates * running_sum(hazard, stratum)
        zeros = np.zeros((1, rates.shape[1]))
        last = curves.search(joint.stratum, joint.time + curves.tolerance) - 1
        segment = np.searchsorted(errors.starts, last, "right") - 1
        segment = np.where((last >= 0) & (curves.stratum[last] == joint.stratum), segment, -1) + 1
        span_df = np.r_[0, np.r_[errors.df, np.inf][errors.span]]
        return replace(
            self,
            errors=_Errors(
                *_on(joint, curves, VARIANCE),
                segment,
                np.r_[zeros, levels, zeros, rates],
                np.flatnonzero(selected[read]),
                np.pad(np.nan_to_num(covariance), (0, 1)),
                np.flatnonzero(np.r_[np.isnan(covariance.diagonal()) & is_own, True]),
                result.estimates["df"].to_numpy(float)[selected & read],
                span_df[segment],
            ),
        )

    def hazard(self, pieces: Pieces) -> Floats:
        return self.total[pieces.end - 1] - self.before[pieces.first]

    @quietly
    def variance(self, pieces: Pieces, slope: Floats, direct: Floats) -> Floats:
        """Of sums that change by `slope` with each piece's hazard, and by `direct` with β.

        The second row is the variance over its degrees of freedom, which adds as the first does.
        """
        errors, owner, n = self.errors, pieces.owner, len(direct)
        assert errors is not None
        first, last, table = pieces.first, pieces.end - 1, errors.levels_and_rates
        steps = errors.variance[last] - errors.before[first]
        alone = np.bincount(owner, slope**2 * steps, n)
        ends = np.r_[errors.segment[last], errors.segment[first]]
        signed = np.nan_to_num(np.r_[slope, -slope])
        weights = np.r_[signed, signed * np.r_[self.total[last], self.before[first]]]
        rows, columns = np.tile(owner, 4), np.r_[ends, ends + len(table) // 2]
        if n * len(table) <= 8 * len(rows):
            mixing = np.bincount(rows * len(table) + columns, weights, n * len(table)).reshape(
                n, -1
            )
        else:
            mixing = sparse.csr_matrix((weights, (rows, columns)), (n, len(table)))
        size = np.bincount(owner, np.abs(slope) * self.hazard(pieces), n)
        shared, of_spans, inverse_df = np.zeros((3, n))
        is_unknown, p = np.zeros(n, bool), len(errors.terms)
        step = _CELLS_AT_ONCE // (table.shape[1] + 1) + 1
        has_df = np.isfinite(errors.term_df).any() or len(errors.covariance) > p + 1
        for some in (slice(low, low + step) for low in range(0, n, step)):
            slopes = mixing[some] @ table
            slopes[:, :p] += direct[some, errors.terms]
            shared[some] = _form(slopes, errors.covariance)
            unknown = np.abs(slopes[:, errors.unknown])
            is_unknown[some] = (unknown > _UNKNOWN_SHARE * size[some, None]).any(axis=1)
            if has_df:
                of_spans[some] = _form(slopes[:, p:], errors.covariance[p:, p:])
                parts = slopes[:, :p] ** 2 * errors.covariance.diagonal()[:p]
                inverse_df[some] = 1 / combined_df(parts, errors.term_df)
        variance = np.where(is_unknown, np.nan, np.maximum(alone + shared, LEAST_RATIO * alone))
        # Over several strata, the sum is known at least as well as the best of them.
        baseline_df, of_baseline = np.ones(n), np.clip(alone + of_spans, 0, variance)
        np.maximum.at(baseline_df, owner[slope != 0], errors.step_df[last[slope != 0]])
        return np.array(
            [variance, of_baseline / baseline_df + (variance - of_baseline) * inverse_df]
        )


def _form(rows: Floats, matrix: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows @ matrix, rows)


@quietly
def df_of(variance: Floats) -> Floats:
    """From the two rows that `Cause.variance` gives."""
    return np.where(variance[1] > 0, variance[0] / variance[1], np.inf)


def require_errors(result: Result) -> None:
    assert result.baseline is not None
    if result.covariance is None:
        raise DataError(
            "This model was saved by a release that kept nothing for intervals. Fit it again."
        )
    if any(cause.baseline is None or cause.baseline.errors is None for cause in result.causes):
        raise DataError(
            "This model has too many strata and terms to keep what intervals need. Fit it with "
            "fewer strata."
        )
    errors = [cause.baseline.errors for cause in result.causes if cause.baseline]
    if any(np.isnan(each.means).any() for each in errors if each):
        warn(
            f"Some intervals may be empty. There are none where under {LEAST} were at risk in a "
            f"stratum with under {LEAST} events, nor where clusters cut across hundreds of strata. "
            "Fit with fewer strata to have them."
        )


def _on(joint: Curves, curves: Curves, column: int) -> tuple[Floats, Floats]:
    """A column's totals at the joint times, and just before."""
    total = curves.totals[:, column]
    if joint is not curves:
        total = curves.at(joint.strata[joint.stratum], joint.time, column)
    return total, np.where(run_starts(joint.stratum), 0.0, np.roll(total, 1))
