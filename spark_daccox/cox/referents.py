"""The conditional logistic likelihood of cases, each against its own referent days."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spark_daccox.arrays import Floats, Ints, quietly
from spark_daccox.cox.likelihood import CoxStats
from spark_daccox.cox.rows import FollowUp

_TILE_CELLS, _FEWEST_TILE_CASES = 1 << 14, 512  # so that a tile stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Cases:
    """A block of them. Each term is a column of the series, times one of the case's own."""

    follow: FollowUp
    series: Floats  # (days, columns): each area's day once
    days: Ints  # (5, cases): the place of its own, then of its referents; its own again for none
    multipliers: Floats | None  # (cases, columns)
    columns: Ints  # (2, terms): each one's column of the series, and of the multipliers
    squares: Floats | float = 0.0  # of a case's centred terms: the scale of rounding errors

    def tiles(self, n_days: int = 5) -> Iterator[tuple[slice, Floats]]:
        """Some cases, and their terms as (days, cases, terms)."""
        step = max(_TILE_CELLS // self.columns.shape[1], _FEWEST_TILE_CASES)
        for first in range(0, len(self.follow), step):
            some = slice(first, first + step)
            x = self.series.take(self.days[:n_days, some], axis=0)
            if self.multipliers is not None:
                x = x.take(self.columns[0], axis=2) * self.multipliers[some][:, self.columns[1]]
            yield some, x

    def fitted(self, beta: Floats) -> Iterator[tuple[slice, Floats, Floats, Floats, Floats]]:
        """Some cases; their referents' terms, less those of their own day; each referent's chance
        of being the case's day; the mean by those chances; and the log of the own day's chance."""
        for some, x in self.tiles():
            x = x[1:] - x[0]
            eta = np.dot(x.reshape(-1, len(beta)), beta).reshape(x.shape[:2])
            top = eta.max(axis=0, initial=0)
            chance = np.exp(eta - top) * (self.days[1:, some] != self.days[0, some])
            total = chance.sum(axis=0) + np.exp(-top)
            chance /= total
            yield some, x, chance, np.einsum("dc,dct->ct", chance, x), -top - np.log(total)


@quietly
def case_sums(cases: Cases, beta: Floats, information: bool) -> CoxStats:
    """With weights, the log likelihood is R's, which counts them in each matched set too."""
    p, n, weights = len(beta), len(cases.follow), cases.follow.weights()
    loglik = 0.0 if cases.follow.weight is None else -float(weights @ np.log(weights))
    score, (second, outer) = np.zeros(p), np.zeros((2, p, p) if information else (2, 0, 0))
    for some, x, chance, mean, own in cases.fitted(beta):
        loglik += float(weights[some] @ own)
        score -= weights[some].dot(mean)
        if information:
            second += _square(x.reshape(-1, p), (chance * weights[some]).ravel())
            outer += _square(mean, weights[some])
    gross = second.diagonal() + (n * cases.squares if information else 0)
    return CoxStats(loglik, score, second - outer, gross, n, n)


def _square(rows: Floats, weights: Floats) -> Floats:
    rows = rows * np.sqrt(weights)[:, None]
    return rows.T.dot(rows)


def case_residuals(
    cases: Cases, beta: Floats, bread: Floats | None
) -> Iterator[tuple[slice, Floats]]:
    """Some cases' scores. With `bread`, which is I⁻¹, then their parts in each term's variance."""
    weights = cases.follow.weights()[:, None]
    for some, x, chance, mean, _ in cases.fitted(beta):
        sums = [-mean]
        if bread is not None:
            sums.append(np.einsum("dc,dct->ct", chance, (x @ bread) ** 2) - (mean @ bread) ** 2)
        yield some, np.hstack(sums) * weights[some]
