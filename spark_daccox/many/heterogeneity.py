"""Whether a variable's effect differs between subgroups: a Wald test of unpenalized estimates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import linalg

from spark_daccox.arrays import Bools, Floats, Hashes, Ints, offsets
from spark_daccox.data import groups
from spark_daccox.data.packing import Packed
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import warn
from spark_daccox.fit import labels
from spark_daccox.fit.case_clusters import CaseClusters
from spark_daccox.fit.result import Result
from spark_daccox.fit.robust import BlockClusters
from spark_daccox.method import intervals
from spark_daccox.method.factor import inverse
from spark_daccox.method.problem import DacFit
from spark_daccox.phrases import listed
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Code

Influence = tuple[Hashes, Floats]  # some clusters, and how far each moves the estimates


@dataclass(frozen=True, eq=False)
class Estimates:
    """One subgroup's, of the terms to test: the exposures, or else every term."""

    terms: Terms
    tested: Bools  # those with a finite estimate
    is_aliased: Bools
    coef: Floats  # of those tested
    covariance: Floats  # R's
    widening: Floats  # of each error, by the correction for few clusters
    df: Floats
    influence: Dataset[Influence] | None  # if a cluster may reach into another subgroup
    n_clusters: int

    @staticmethod
    def of(packed: Packed, fit: DacFit) -> Estimates:
        data, full, meat = packed.data, fit.full, fit.uncertainty.meat
        n_clusters = meat.n_clusters if meat else 0
        options, free, influence = data.options, full.free, None
        tested = free & ~full.estimate.infinite
        if options.exposure:
            tested &= labels.exposures(options.exposure, data.terms)
        if n_clusters and (options.cluster or options.id) and not data.frequency:
            bread = np.zeros((len(free), tested.sum()))
            information = full.estimate.stats.information[np.ix_(free, free)]
            bread[free] = inverse(information)[:, tested[free]]
            clusters = CaseClusters if options.is_crossover else BlockClusters
            residuals = clusters(data, packed.blocks).residuals(full.estimate.beta)
            influence = residuals.map(partial(_times, bread))
        covariance = fit.uncertainty.covariance[np.ix_(tested[free], tested[free])]
        widening = (fit.se / fit.se_unpenalized if fit.corrected else np.ones(len(free)))[tested]
        own = tested, full.aliased, full.coef[tested], covariance, widening, fit.df[tested]
        return Estimates(data.terms, *own, influence, n_clusters)

    @staticmethod
    def pooled(result: Result) -> Estimates | None:
        """Of imputations."""
        fit, options = result.reported, result.options
        if not is_testable(fit):
            warn("With imputations and clusters, heterogeneity is not tested. Fit an interaction.")
            return None
        coef, se, df = fit.estimates[["coef", "se", "df"]].to_numpy(float).T
        tested, selected = np.isfinite(se), fit.estimates["selected"].to_numpy(bool)
        if options.exposure:
            tested &= labels.exposures(options.exposure, fit.terms)
        covariance = fit.covariance_table().to_numpy()[np.ix_(tested[selected], tested[selected])]
        own = coef[tested], covariance, np.ones(tested.sum()), df[tested]
        return Estimates(fit.terms, tested, ~selected, *own, None, 0)


def is_testable(result: Result) -> bool:
    """A pooled fit keeps no residuals, which clusters that subgroups share would need."""
    options = result.options
    has_clusters = result.facts["robust"] and (options.cluster or (options.id and options.start))
    return not (options.imputations and has_clusters)


def _times(bread: Floats, residuals: Influence) -> Influence:
    return residuals[0], residuals[1] @ bread


def heterogeneity(subgroups: Mapping[str, Estimates]) -> list[tuple[Any, ...]]:
    """For each variable or code: its name, its subgroups, chi-squared, df and the P value."""
    found = list(subgroups.values())
    tests, coef = _comparable(subgroups), np.concatenate([own.coef for own in found])
    places = [np.array(list(test)) for test in tests.values()]
    edges = offsets(np.array([len(own.coef) for own in found]))
    n_clusters = np.inf
    if places and sum(own.influence is not None for own in found) > 1:
        n_clusters, covariances = _across_clusters(found, edges, places)
    else:
        covariances = [_apart(found, edges, at) for at in places]
    widening = np.concatenate([own.widening for own in found])
    df, rows = np.concatenate([own.df for own in found]), []
    for (variable, test), at, covariance in zip(tests.items(), places, covariances, strict=True):
        covariance = covariance * np.outer(widening[at], widening[at])
        n_subgroups = len(np.unique(np.searchsorted(edges, at, "right")))
        rows.append(
            (
                variable,
                n_subgroups,
                *_wald(coef[at], covariance, df[at], [*test.values()], n_clusters),
            )
        )
    return rows


def _comparable(subgroups: Mapping[str, Estimates]) -> dict[str, dict[int, str]]:
    """For each variable, the name of its term at each place among all the subgroups' estimates.

    Where a factor lacks its usual reference level, its terms mean something else, and are left out.
    """
    usual: dict[str, str] = {}
    for own in sorted(subgroups.values(), key=lambda own: -len(own.terms)):
        for column in own.terms.factors:
            usual.setdefault(column, own.terms.vocabularies[column].labels[0])
    tests: dict[str, dict[int, str]] = {}
    first = 0
    for level, own in subgroups.items():
        known = own.terms.vocabularies
        odd = [column for column in own.terms.factors if known[column].labels[0] != usual[column]]
        if odd:
            warn(
                f"Subgroup {level!r} has another reference level for {listed(odd)} than the rest, "
                "so those hazard ratios do not compare, and are not tested for heterogeneity. "
                "Give a --reference that every subgroup has."
            )
        variables = [term.name if isinstance(term, Code) else term.variable for term in own.terms]
        broken = {variables[i] for i in np.flatnonzero(own.is_aliased)}
        for place, i in enumerate(np.flatnonzero(own.tested), first):
            term = own.terms.terms[i]
            if variables[i] not in broken and not set(odd) & set(term.columns):
                tests.setdefault(variables[i], {})[place] = term.name
        first += len(own.coef)
    return tests


def _apart(found: Sequence[Estimates], edges: Ints, at: Ints) -> Floats:
    """The covariance of these estimates, if the subgroups are independent."""
    owner = np.searchsorted(edges, at, "right") - 1
    own = {i: at[owner == i] - edges[i] for i in np.unique(owner)}
    return linalg.block_diag(*(found[i].covariance[np.ix_(j, j)] for i, j in own.items()))


@dataclass(frozen=True, eq=False)
class _Squares:
    n_clusters: int
    matrices: list[Floats]

    def __add__(self, other: _Squares) -> _Squares:
        return _Squares(
            self.n_clusters + other.n_clusters, list(map(np.add, self.matrices, other.matrices))
        )


def _across_clusters(
    found: Sequence[Estimates], edges: Ints, places: list[Ints]
) -> tuple[int, list[Floats]]:
    """As `_apart`, with the sandwich of all subgroups at once for what two of them share."""
    n_bytes = 8 * int(edges[-1]) * sum(own.n_clusters for own in found)
    n_groups = groups.count_for_bytes(n_bytes)
    each = [
        own.influence.flat_map(partial(_by_group, n_groups, int(first)))
        for own, first in zip(found, edges, strict=False)
        if own.influence is not None
    ]
    pieces = reduce(lambda some, more: some.union(more), each)
    summed = pieces.regroup(
        partial(_squared, int(edges[-1]), places), n_groups, n_bytes / len(found)
    )
    squares: _Squares = summed.total(_same, "testing heterogeneity")
    covariances = []
    for at, shared in zip(places, squares.matrices, strict=True):
        owner = np.searchsorted(edges, at, "right")
        covariances.append(np.where(owner[:, None] == owner, _apart(found, edges, at), shared))
    return squares.n_clusters, covariances


def _by_group(
    n_groups: int, first: int, influence: Influence
) -> Iterator[tuple[int, tuple[int, Influence]]]:
    clusters, moves = influence
    for key, at in groups.split(clusters, n_groups):
        yield key, (first, (clusters[at], moves[at]))


def _squared(
    width: int, places: list[Ints], _: int, pieces: list[tuple[int, Influence]]
) -> list[_Squares]:
    known = np.unique(np.concatenate([clusters for _, (clusters, _) in pieces]))
    whole = np.zeros((len(known), width))
    for first, (clusters, moves) in pieces:  # a piece has each cluster once
        whole[np.searchsorted(known, clusters), first : first + moves.shape[1]] += moves
    return [_Squares(len(known), [whole[:, at].T @ whole[:, at] for at in places])]


def _same(squares: _Squares) -> _Squares:
    return squares


def _wald(
    coef: Floats, covariance: Floats, df: Floats, names: list[str], n_clusters: float
) -> tuple[float, int, float]:
    """That each term's estimates all equal its first."""
    later = [(i, names.index(name)) for i, name in enumerate(names) if names.index(name) != i]
    if not later:
        return np.nan, 0, np.nan
    contrasts = np.subtract(*(np.eye(len(names))[list(side)] for side in zip(*later, strict=True)))
    df = intervals.combined_df(contrasts**2 * covariance.diagonal(), df)
    return intervals.joint_test(
        contrasts @ coef, contrasts @ covariance @ contrasts.T, df, n_clusters
    )
