"""One cause's baseline, and the variance that it and its coefficients give a predicted risk."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Bools, Floats, Ints, quietly, run_starts
from spark_daccox.data.life_table import running_sum
from spark_daccox.errors import DataError, warn
from spark_daccox.fit.baseline_errors import MOST_SPANNED
from spark_daccox.fit.result import Baseline, Result
from spark_daccox.kernel.curves import HAZARD, VARIANCE, Curves
from spark_daccox.method.sandwich import LEAST_RATIO

_CELLS_AT_ONCE = 1 << 20
# A stratum's first span is too coarse with this many events, and this design effect.
_COARSE_EVENTS, _COARSE_EFFECT = 64, 1.5


@dataclass(frozen=True, eq=False)
class Pieces:
    """Parts of spells, in order. Each holds the steps [first, end), and at least one."""

    spell: Ints
    owner: Ints
    first: Ints
    end: Ints


@dataclass(frozen=True, eq=False)
class _Errors:
    """The parameters are the selected coefficients, then the spans' relative errors."""

    variance: Floats  # of the cumulative hazard, after each step
    before: Floats
    segment: Ints  # of each step; 0, a row of zeros, before a stratum's first event
    # Within a segment, the baseline's slope in the parameters is level + rate × its hazard.
    levels_and_rates: Floats
    terms: Ints  # the selected ones, among those that are read
    covariance: Floats
    infinite: Ints  # the parameters that have no variance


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
        rates = np.c_[-errors.means, errors.span[:, None] == np.arange(n_spans)][:, used]
        hazard = np.add.reduceat(curves.steps(), errors.starts)[:, None]
        stratum = curves.stratum[errors.starts]
        levels = running_sum(rates * hazard, stratum) - rates * running_sum(hazard, stratum)
        zeros = np.zeros((1, rates.shape[1]))
        last = curves.search(joint.stratum, joint.time + curves.tolerance) - 1
        segment = np.searchsorted(errors.starts, last, "right") - 1
        return replace(
            self,
            errors=_Errors(
                *_on(joint, curves, VARIANCE),
                np.where((last >= 0) & (curves.stratum[last] == joint.stratum), segment, -1) + 1,
                np.r_[zeros, levels, zeros, rates],
                np.flatnonzero(selected[read]),
                np.nan_to_num(covariance[np.ix_(used, used)]),
                np.flatnonzero(np.isnan(covariance.diagonal()[used]) & is_own),
            ),
        )

    def hazard(self, pieces: Pieces) -> Floats:
        return self.total[pieces.end - 1] - self.before[pieces.first]

    def variance(self, pieces: Pieces, slope: Floats, direct: Floats) -> Floats:
        """Of sums that change by `slope` with each piece's hazard, and by `direct` with β."""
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
        shared, is_unknown = np.zeros(n), np.zeros(n, bool)
        step = _CELLS_AT_ONCE // (table.shape[1] + 1) + 1
        for some in (slice(low, low + step) for low in range(0, n, step)):
            slopes = mixing[some] @ table
            slopes[:, : len(errors.terms)] += direct[some, errors.terms]
            shared[some] = np.einsum("ij,ij->i", slopes @ errors.covariance, slopes)
            unknown = np.abs(slopes[:, errors.infinite])
            is_unknown[some] = (unknown > 0.01 * size[some, None]).any(axis=1)
        return np.where(is_unknown, np.nan, np.maximum(alone + shared, LEAST_RATIO * alone))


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
    if result.options.cluster and len(result.baseline.labels) > MOST_SPANNED:
        warn(
            f"With over {MOST_SPANNED} strata, the intervals allow for clusters in the "
            "coefficients, but not in the baseline hazard. They may be too narrow."
        )
    ends = np.concatenate([_coarse_ends(c.baseline) for c in result.causes if c.baseline])
    if len(ends) and (result.options.cluster or result.options.id):
        warn(
            f"Intervals at times well before {ends.max():.3g} may be too narrow: the model "
            "measured the clusters' effect on the baseline hazard only over all that time "
            "together. Predict for later times. If there are many strata, fit with fewer."
        )


@quietly
def _coarse_ends(baseline: Baseline) -> Floats:
    """The ends of the strata's first spans, where a part may have a far greater relative error."""
    curves, errors = baseline.curves, baseline.errors
    assert errors is not None
    stratum = curves.stratum[errors.starts]
    runs = np.flatnonzero(run_starts(stratum, errors.span))
    first, span = errors.starts[runs], errors.span[runs]
    last = np.r_[first, len(curves.time)][1:] - 1
    used = run_starts(stratum[runs]) & (span >= 0)
    first, last, span = first[used], last[used], span[used]
    hazard = curves.totals[:, HAZARD]
    events = hazard[last] ** 2 / curves.totals[last, VARIANCE]
    effect = 1 + events * errors.excess[span - errors.excess.shape[1], span]
    has_parts = 2 * hazard[first] < hazard[last]
    return curves.time[last[has_parts & (events >= _COARSE_EVENTS) & (effect > _COARSE_EFFECT)]]


def _on(joint: Curves, curves: Curves, column: int) -> tuple[Floats, Floats]:
    """A column's totals at the joint times, and just before."""
    total = curves.totals[:, column]
    if joint is not curves:
        total = curves.at(joint.strata[joint.stratum], joint.time, column)
    return total, np.where(run_starts(joint.stratum), 0.0, np.roll(total, 1))
