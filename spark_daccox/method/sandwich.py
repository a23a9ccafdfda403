"""The robust covariance, and Bell and McCaffrey's correction of it (CR2) in a rank-one form.

A fit shrinks each cluster's residual toward zero, by the cluster's leverage, so the plain sandwich
is too small. It is also noisy where a few clusters hold most of what is known, which t allows for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from spark_daccox.arrays import Floats, Ints, Sums, quietly
from spark_daccox.method.factor import inverse, inverse_root

CLUSTERS_A_TERM = 10  # with fewer, the inverse of the sandwich is inflated
LEAST_RATIO = 0.25  # of a robust variance to that of independent rows; less is not believed


@dataclass(frozen=True, eq=False)
class Corrected:
    """Of the terms, and then of the residuals in the baseline's spans of time."""

    covariance: Floats
    df: Floats


@dataclass(frozen=True, eq=False)
class Meat:
    """B: the sum over clusters of each one's score residual, squared."""

    matrix: Floats
    n_clusters: int
    with_spans: Floats  # (terms + spans, spans) of the same sums, for the baseline's errors
    corrected: Corrected | None = None  # unless it was not asked for, or would change nothing


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The robust covariance I⁻¹ B I⁻¹, beside the model's."""

    information: Floats
    model: Floats  # I⁻¹
    covariance: Floats
    weight_effects: Floats  # each term's design effect if rows were independent

    @staticmethod
    def of(information: Floats, meat: Floats, weight_effects: Floats) -> Sandwich:
        bread = inverse(information)
        covariance = bread @ meat @ bread
        return Sandwich(information, bread, (covariance + covariance.T) / 2, weight_effects)

    @property
    def design_effects(self) -> Floats:
        return self.covariance.diagonal() / self.model.diagonal()

    def precision(self) -> Floats:
        """The inverse of the covariance, with no direction trusted more than `LEAST_RATIO` allows.

        A term that one cluster has would otherwise seem to be known exactly.
        """
        spread = np.sqrt(self.weight_effects)
        root = inverse_root(self.model) / spread  # whitens the covariance of independent rows
        ratios, directions = linalg.eigh(root @ self.covariance @ root.T)
        root = directions.T @ root / np.sqrt(np.maximum(ratios, LEAST_RATIO))[:, None]
        return root.T @ root

    def scaled_information(self, leverage: Floats | float = 0.0) -> Floats:
        """The information, with each term's variance made robust and the correlations kept."""
        effects = np.maximum(
            self.design_effects / (1 - leverage), LEAST_RATIO * self.weight_effects
        )
        return self.information / np.sqrt(np.outer(effects, effects))

    def leverage(self, between: Floats, n_clusters: int) -> Floats:
        """The share of each term's variance that the sandwich misses.

        Terms that vary between clusters absorb some of the clusters' own effects, as k terms
        take k degrees of freedom from a regression. `between` is the information between clusters.
        """
        spent = self.model @ between
        share = np.einsum("ij,ji->i", spent, self.model) / self.model.diagonal()
        return np.clip(share * np.trace(spent) / n_clusters, 0, 0.95)


MOST_LEVERAGE = 0.99
_FITTED_EXACTLY = 0.95  # of leverage and share together, as when a cluster has a term of its own
_NEGLIGIBLE_DF, _NEGLIGIBLE_LEVERAGE = 500, 0.005  # each moves an interval by 0.25%


@dataclass(frozen=True, eq=False)
class CorrectedSums(Sums):
    """Over clusters. The columns are the terms, and then the baseline's spans of time."""

    meat: Floats
    between: Floats  # each term's variance that comes from differences between clusters
    absorbed: Floats  # what the strata's own baselines take from that
    # A cluster's part in a term's variance is b + s × (the variance within clusters). These are
    # the sums of b, s, b², b s and s², by term.
    parts: Floats
    by_span: Floats  # the clusters at risk so far, and their residuals' squares and fourth powers


class Adjustment(NamedTuple):
    """Of some clusters. A residual becomes `scale` × (itself + `share` × what is expected)."""

    share: Floats
    scale: Floats
    spans: Floats  # the residuals in the spans, corrected
    sums: CorrectedSums  # but for the meat


@dataclass(frozen=True, eq=False)
class Correction:
    bread: Floats  # I⁻¹, with zeros for the terms that have no estimate
    events: float  # by weight
    span_events: Floats
    first_span: Ints  # of each stratum, and then the number of spans
    are_subjects: bool  # so that a cluster's variance grows with the square of its weight

    @property
    def width(self) -> int:
        """Of a residual: the terms, and then the spans."""
        return len(self.bread) + len(self.span_events)

    @quietly
    def sums(self, both: Floats, copies: Floats) -> CorrectedSums:
        """A row is so many like clusters: residuals and expectations, from `cox.residuals`."""
        residuals, expectations = np.hsplit(both, [self.width])
        p, has = len(self.bread), expectations[:, -3] > 0
        if not has.all():
            residuals, expectations, copies = residuals[has], expectations[has], copies[has]
        root = np.sqrt(copies)[:, None]
        if are_many := (copies > 1).any():  # from here on, a row is one of them
            residuals, expectations = residuals / root, expectations / copies[:, None]
            expectations[:, -1] /= copies
        scores, expected = residuals[:, :p], expectations[:, :p]
        moves = expected @ self.bread
        by_a, by_u = (np.einsum("ij,ij->i", moves, each) for each in (expected, scores))
        own = self.adjustment(moves, by_a, by_u, residuals[:, p:], expectations[:, p:], copies)
        z = np.empty(residuals.shape)
        np.multiply(expected, own.share[:, None], out=z[:, :p])
        z[:, :p] += scores
        z[:, :p] *= own.scale[:, None]
        z[:, p:] = own.spans
        z = z * root if are_many else z
        return replace(own.sums, meat=z.T @ z)

    @quietly
    def adjustment(
        self,
        moves: Floats,
        on_expected: Floats,
        on_residual: Floats,
        in_spans: Floats,
        totals: Floats,
        copies: Floats,
    ) -> Adjustment:
        """`moves` are I⁻¹a, which is overwritten, and then come its products with a and with U.

        `totals` are the columns of the expectations that follow the terms.
        """
        by_span, (expected, weighted, crowding) = totals[:, :-3], totals[:, -3:].T
        leverage = (on_expected / expected).clip(1e-12, MOST_LEVERAGE)
        share = np.minimum(expected / self.events, MOST_LEVERAGE)
        put_back = on_residual / expected * ((1 - leverage) ** -0.5 - 1) / leverage
        in_spans = in_spans + put_back[:, None] * by_span
        in_spans /= np.sqrt(1 - np.nan_to_num(by_span / self.span_events).clip(0, MOST_LEVERAGE))

        if len(self.span_events):
            crowding = self._crowding(by_span)
        in_strata = np.clip(crowding / expected, share, MOST_LEVERAGE)
        scale = weighted / expected if self.are_subjects else np.ones(len(share))
        noise, within = 1 / (1 - leverage), scale * share
        # What is fitted exactly says nothing of the terms that vary within its cluster.
        noise_within = np.where(leverage + share > _FITTED_EXACTLY, 1, noise)
        by_cluster = np.ones(len(share)), (1 - share) / (1 - in_strata) - 1, scale
        # A cluster's part between clusters is its move squared, over its expected events.
        weights = copies / expected * [*by_cluster, scale * within * noise]
        between, absorbed, b, bs = weights @ np.square(moves, out=moves)
        bb = (copies * (scale / expected) ** 2 * noise).dot(np.square(moves, out=moves))
        parts = np.broadcast_arrays(b, copies @ within, bb, bs, (copies * within**2) @ noise_within)
        squares = self._so_far(in_spans) ** 2
        spans = [self._so_far(by_span) > 1e-9 * expected[:, None], squares, squares**2]
        of_spans = np.array([copies @ each for each in spans], float)
        sums = CorrectedSums(np.zeros(0), between, absorbed, np.array(parts), of_spans)
        return Adjustment(put_back, (1 - share) ** -0.5, in_spans, sums)

    @quietly
    def finished(self, sums: CorrectedSums) -> tuple[Floats, Floats]:
        """The covariance of the terms and the spans' residuals, and the df of each."""
        p, variance = len(self.bread), self.bread.diagonal()
        inflation = 1 + np.nan_to_num(sums.absorbed / variance)
        bread, covariance = self.bread * np.sqrt(inflation)[:, None], sums.meat.copy()
        covariance[:p] = bread @ covariance[:p]
        covariance[:, :p] = covariance[:, :p] @ bread.T
        within, (b, s, bb, bs, ss) = np.maximum(variance - sums.between, 0), sums.parts
        df = (b + within * s) ** 2 / (bb + 2 * within * bs + within**2 * ss) / inflation
        count, second, fourth = sums.by_span
        span_df = np.fmin(count - 1, 2 * second**2 / np.maximum(fourth - second**2 / count, 0))
        df = np.r_[np.where(variance > 0, df, np.inf), np.maximum(span_df, 1)]
        return (covariance + covariance.T) / 2, df

    @quietly
    def is_negligible(self, moments: Floats, n_strata: int) -> bool:
        """For rows that stand alone, from `cox.residuals.part_moments`."""
        (total, *first), (square, *second) = moments
        rows, variance = total**2 / square, self.bread.diagonal()
        # A term that others nearly span, as beside a rare reference level, rests on fewer rows.
        inflation = np.maximum(variance * first * self.events / total, 1)
        df = (np.square(first) / second / inflation)[variance > 0]
        leverage = (len(df) + n_strata) / rows
        return bool(leverage < _NEGLIGIBLE_LEVERAGE and (df > _NEGLIGIBLE_DF).all())

    def _crowding(self, by_span: Floats) -> Floats:
        starts = self.first_span[:-1]
        totals = np.add.reduceat(self.span_events, starts)
        return np.add.reduceat(by_span, starts, axis=1) ** 2 @ np.where(totals > 0, 1 / totals, 0)

    def _so_far(self, by_span: Floats) -> Floats:
        """Running sums along each stratum's spans."""
        total = np.cumsum(by_span, axis=1)
        first = np.repeat(self.first_span[:-1], np.diff(self.first_span))
        return total - (total - by_span)[:, first]
