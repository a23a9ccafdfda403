"""What the method takes and what it gives. Arrays have an entry for every term."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.method.newton import Estimate, StatsAt, TermRanges
from spark_daccox.method.sandwich import Corrected, Meat, Sandwich


@dataclass(frozen=True, eq=False)
class Plan:
    unpenalized: Bools  # always kept
    exposure: Bools  # kept, and held at the unpenalized estimate
    iterations: int | None = None  # None runs to convergence
    penalized: bool = True
    gamma: float = 1.0
    refit: bool = False
    corrects: bool = False  # also gives the fit of every term, with corrected robust errors
    variables: Sequence[frozenset[str]] | None = None  # each term's, to select them whole


class Clusters(Protocol):
    """The independent units, for robust errors. Each method that takes β makes a pass."""

    def meat(self, beta: Floats, bread: Floats | None = None) -> Meat:
        """With `bread`, which is I⁻¹, it holds the corrected errors too."""

    def between(self, beta: Floats) -> Floats | None:
        """The information that comes from differences between clusters, if they group subjects."""

    def sandwich(self, information: Floats, meat: Meat, terms: Bools) -> Sandwich: ...

    def are_few(self, meat: Meat, n_terms: int) -> bool: ...


@dataclass(frozen=True, eq=False)
class Subsets:
    """The data, once split. Their weights are scaled to mean 1."""

    stats: StatsAt  # one pass: the log likelihood, U and I at β, added over the subsets
    first_estimate: Floats
    ranges: TermRanges
    n_events: int
    event_weight: float  # their total weight
    frequency: float = 1.0  # the people that a weight of 1 stands for, if weights are counts
    clusters: Clusters | None = None  # if errors are robust
    prefers_few_passes: bool = False  # a pass costs about the same with the information as without

    @property
    def bic_events(self) -> float:
        """The d of the BIC."""
        by_row = self.clusters and self.frequency == 1
        return max(self.n_events if by_row else self.event_weight * self.frequency, 1.0)


FirstEstimator = Callable[[StatsAt, TermRanges], Floats]  # runs where the first subset is
Splitter = Callable[[FirstEstimator], Subsets]


@dataclass(frozen=True, eq=False)
class FullFit:
    """The unpenalized fit."""

    estimate: Estimate  # under a penalty, without the infinite terms that gain too little
    coef: Floats  # with those too; NaN where a term has no estimate
    aliased: Bools
    left_out: Bools  # those infinite terms
    merged: Bools  # infinite together, until one of them was left out
    with_all: FullFit | None = None  # if any was left out

    @property
    def free(self) -> Bools:
        """The terms that have a finite information: not aliased, left out or held at a cap."""
        return np.isin(np.arange(len(self.coef)), self.estimate.factor.terms)

    def aliases(self, span: Floats) -> Floats:
        """A row for each aliased term: the sum of terms that is the same in every risk set."""
        estimate, aliased = self.estimate, np.flatnonzero(self.aliased)
        rows = -estimate.factor.solve(estimate.stats.information[:, aliased]).T
        rows[np.abs(rows) * span < 1e-6 * span[aliased, None]] = 0
        rows[span[aliased] == 0] = 0
        rows[np.arange(len(aliased)), aliased] = 1
        return rows


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Of the unpenalized fit. The matrices are over its free terms."""

    covariance: Floats
    precision: Floats  # what selection takes for the covariance's inverse
    meat: Meat | None = None  # if errors are robust


@dataclass(frozen=True, eq=False)
class Path:
    """The knots, from the largest λ down to zero."""

    lambdas: Floats
    coefs: Floats  # (knots, terms)
    df: Ints
    bic: Floats


@dataclass(frozen=True, eq=False)
class Selection:
    coef: Floats
    selected: Bools
    estimated: Bools  # the selected terms that were free to move
    infinite: Bools
    path: Path | None = None
    refit: Estimate | None = None
    # For a term that is infinite by itself: the events expected of the group that has none, with
    # the sign of the infinity.
    expected: Floats | float = np.nan


@dataclass(frozen=True, eq=False)
class DacFit:
    full: FullFit
    uncertainty: Uncertainty
    selection: Selection
    estimated_covariance: Floats  # over `selection.estimated`
    corrected: Corrected | None = None  # the source of that covariance, if it is corrected
    reported: DacFit | None = None  # with every term and corrected errors, if this is not so

    @property
    def df(self) -> Floats:
        p = len(self.full.coef)
        return np.full(p, np.inf) if self.corrected is None else self.corrected.df[:p]

    @property
    def covariance(self) -> Floats:
        """Over the selected terms. It is NaN for the infinite ones."""
        chosen = self.selection
        estimated, infinite = chosen.estimated[chosen.selected], chosen.infinite[chosen.selected]
        covariance = np.full((len(estimated), len(estimated)), np.nan)
        covariance[np.ix_(estimated, estimated)] = self.estimated_covariance
        covariance[infinite] = covariance[:, infinite] = np.nan
        return covariance

    @property
    def se(self) -> Floats:
        return _errors(self.estimated_covariance, self.selection.estimated, self.selection.infinite)

    @property
    def coef_unpenalized(self) -> Floats:
        every = self.reported or self
        if every.selection.path is not None:
            return self.full.coef
        return np.where(every.full.aliased, np.nan, every.selection.coef)

    @property
    def se_unpenalized(self) -> Floats:
        every = self.reported or self
        return _errors(every.uncertainty.covariance, every.full.free, every.full.estimate.infinite)

    @property
    def infinite(self) -> Bools:
        return self.selection.infinite | self.full.left_out


def _errors(covariance: Floats, terms: Bools, infinite: Bools) -> Floats:
    errors = np.full(len(terms), np.nan)
    errors[terms] = np.sqrt(np.maximum(covariance.diagonal(), 0))
    errors[infinite] = np.nan
    return errors
