"""The robust covariance, and the precision that selection takes from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spark_daccox.arrays import Floats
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
