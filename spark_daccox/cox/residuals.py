"""Score residuals by cluster, for sandwich errors, and Schoenfeld's by bin of time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce
from operator import add
from typing import cast

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Floats, Hashes, Ints, Matrix, quietly
from spark_daccox.cox.block import Block, Outcome
from spark_daccox.cox.cluster_sums import ClusterTable, Factors
from spark_daccox.cox.design import Design
from spark_daccox.cox.hazards import Exchange, Hazards
from spark_daccox.cox.likelihood import Risks, TimeWeight, bands
from spark_daccox.cox.spans import Spans

_CELLS_AT_ONCE = 1 << 20

ByCluster = Iterator[tuple[Hashes, Floats]]  # some clusters and a row of sums for each, in turn


def by_band(
    block: Block,
    beta: Floats,
    exchange: Exchange | None,
    time_weight: TimeWeight | None,
    spans: Spans | None,
) -> list[Residuals]:
    return [Residuals(risks, time_weight, spans) for risks in bands(block, beta, exchange)]


def cluster_residuals(
    block: Block,
    beta: Floats,
    exchange: Exchange | None,
    time_weight: TimeWeight | None = None,
    spans: Spans | None = None,
) -> ByCluster:
    """A spell's residual is δ (x − m(t)) − w ∫ (x − m) dΛ, each time counted by `time_weight`.

    With `spans`, further columns have the events less those expected, in each span.
    """
    parts = by_band(block, beta, exchange, time_weight, spans)
    for clusters, member in _few_clusters(block):
        yield clusters, ClusterTable([part.scores(member) for part in parts]).sums()


def cluster_expectations(
    block: Block,
    beta: Floats,
    exchange: Exchange | None,
    time_weight: TimeWeight | None = None,
    spans: Spans | None = None,
) -> ByCluster:
    """What is expected of each cluster's score, w ∫ (x − m) dΛ, and of its events in each span.

    Three more columns have its expected events, w Λ; the same by weight, w² Λ; and the sum over
    strata of their square, over that stratum's in this block.
    """
    parts = by_band(block, beta, exchange, time_weight, spans)
    for clusters, member in _few_clusters(block):
        yield clusters, ClusterTable([part.expectations(member) for part in parts]).sums()


def residuals_and_expectations(
    block: Block,
    beta: Floats,
    exchange: Exchange | None,
    time_weight: TimeWeight | None = None,
    spans: Spans | None = None,
) -> ByCluster:
    """Those of the two functions above, side by side."""
    parts = by_band(block, beta, exchange, time_weight, spans)
    return scores_and_expectations(block, parts)


def scores_and_expectations(block: Block, parts: list[Residuals]) -> ByCluster:
    for clusters, member in _few_clusters(block):
        kinds = Residuals.scores, Residuals.expectations
        tables = (ClusterTable([kind(part, member) for part in parts]) for kind in kinds)
        yield clusters, np.hstack([table.sums() for table in tables])


def cluster_table(
    block: Block,
    beta: Floats,
    exchange: Exchange | None,
    spans: Spans | None,
    clusters: Hashes,
    expected: bool,
) -> ClusterTable:
    """The residuals or what is `expected`, with a row for each of `clusters`, which are sorted."""
    member, kind = _membership(block, clusters), Residuals.scores
    kind = Residuals.expectations if expected else kind
    parts = by_band(block, beta, exchange, None, spans)
    return ClusterTable([kind(part, member) for part in parts])


def squared_residuals(
    block: Block, beta: Floats, exchange: Exchange | None, spans: Spans | None
) -> tuple[Floats, Floats]:
    """For rows that stand alone: the sum of their residuals' squares, and `part_moments`."""
    parts = by_band(block, beta, exchange, None, spans)
    moments = part_moments(block, np.sum([part.weighted for part in parts], axis=0))
    if rows := with_few_times(parts):
        means = np.c_[rows.means, rows.span_means.toarray()]
        return rows.squares_of(rows.martingale, rows.scoring, means), moments
    tables = (ClusterTable([p.scores(member) for p in parts]) for _, member in _few_clusters(block))
    return reduce(add, (sums.T @ sums for sums in map(ClusterTable.sums, tables))), moments


def with_few_times(parts: list[Residuals]) -> Residuals | None:
    """The one band, if its rows far outnumber its risk sets' means."""
    is_few = len(parts) == 1 and 4 * len(parts[0].means) < len(parts[0].expected)
    return parts[0] if is_few else None


def part_moments(block: Block, weighted: Floats) -> Floats:
    """(2, 1 + terms): the sums of c and c², where c = w² Λ x² is a row's part in a variance."""
    second, people = _squared(_centred(block)), block.outcome.people
    squares = weighted**2 if people is None else weighted**2 / people
    return np.array(
        [
            np.r_[weighted.sum(), second.transposed_dot(weighted)],
            np.r_[squares.sum(), _squared(second).transposed_dot(squares)],
        ]
    )


def event_moments(block: Block) -> Floats:
    """(2, 3, terms + 1): sums over the events of w and w², times 1, x and x². The last x is 1."""
    design = _centred(block)
    squares = _squared(design)
    moments, outcome = [], block.outcome
    for power in (1, 2):
        weight = np.zeros(design.n_spells)
        weight[outcome.deaths] = outcome.death_weights() ** power
        if outcome.people is not None:
            weight /= outcome.people ** (power - 1)
        sums = [np.r_[d.transposed_dot(weight), weight.sum()] for d in (design, squares)]
        moments.append([np.full(design.n_terms + 1, weight.sum()), *sums])
    return np.array(moments)


def _centred(block: Block) -> Design:
    return replace(block.design, is_compiled=False).as_floats()


def _squared(design: Design) -> Design:
    parts = [
        p if sparse.issparse(p.matrix) else replace(p, matrix=p.matrix**2) for p in design.parts
    ]
    return replace(design, parts=parts)


def _labels(block: Block) -> Hashes:
    """By default a subject is a cluster, or else a row. A counted row's label is its place."""
    follow = block.outcome.follow
    labels = follow.subject if follow.cluster is None else follow.cluster
    is_alone = labels is None or block.outcome.people is not None
    return np.arange(len(follow), dtype=np.uint64) if is_alone else cast(Hashes, labels)


def _membership(block: Block, clusters: Hashes) -> Matrix:
    spells = block.outcome.per_spell(np.searchsorted(clusters, _labels(block)).astype(np.int32))
    cells = np.ones(len(spells)), spells, np.arange(len(spells) + 1, dtype=np.int32)
    return sparse.csc_matrix(cells, (len(clusters), len(spells))).tocsr()


def _few_clusters(block: Block) -> Iterator[tuple[Hashes, Matrix]]:
    """The block's clusters, a few at a time, and which spells each has."""
    clusters = np.unique(_labels(block))
    member = _membership(block, clusters)
    step = max(_CELLS_AT_ONCE // max(block.design.n_terms, 1), 1)
    for first in range(0, len(clusters), step):
        at = slice(first, first + step)
        yield clusters[at], member if step >= len(clusters) else member[at]


def spell_means(outcome: Outcome, terms: Floats) -> Floats:
    """Those that a spell's residual draws on: over its time at risk, and at its event."""
    return np.concatenate([outcome.risk_sets.accumulate(terms[0]), terms[1], terms[2]])


def span_means(risks: Risks, hazard: Floats, tied_part: Floats, spans: Spans) -> Matrix:
    """A span is as a term that is 0 for everyone, and whose mean is -1 within it.

    Strata share their columns until the end, so the work does not grow with their number.
    """
    outcome, exchange = risks.outcome, risks.exchange
    grid, sets = outcome.grid, outcome.risk_sets
    strata = grid.strata[grid.stratum]
    terms = -np.array([hazard, tied_part, np.ones(len(grid))])[:, :, None] * spans.marks(grid)
    if exchange is not None and exchange.by_span is not None:
        here, there = exchange.in_band(grid, risks.shift)
        is_range = exchange.by_span[there].any(axis=1)
        terms[0, here[is_range]] = -exchange.by_span[there[is_range]]
    means, of_group = spell_means(outcome, terms), np.zeros(sets.n_groups, np.uint64)
    of_group[sets.group] = outcome.per_spell(outcome.follow.strata())
    means[np.flatnonzero(np.bincount(sets.group, minlength=sets.n_groups) == 0)] = 0  # no stratum
    return spans.spread(means, np.r_[of_group, strata, strata])


class Residuals:
    """Of one band of times. `member` says which spells each cluster has.

    A counted row's residual is over the root of its people. What is expected is of them all.
    """

    def __init__(
        self, risks: Risks, time_weight: TimeWeight | None, spans: Spans | None = None
    ) -> None:
        outcome, exchange, n = risks.outcome, risks.exchange, len(risks.risk)
        hazards = risks.own_hazards(True, time_weight)
        terms = hazards.residual_terms()
        if exchange is not None and exchange.residual_terms is not None:
            here, there = exchange.in_band(outcome.grid, risks.shift)
            terms[:, here] = exchange.residual_terms[:, there]
        observed = risks.observed(time_weight)
        self.design, self.expected = risks.design, risks.expected(hazards)
        self.outcome = outcome
        self.weighted = self.expected * outcome.per_spell(outcome.follow.weights())
        self.martingale = -self.expected
        self.martingale[outcome.deaths] += observed
        self.means = spell_means(outcome, terms)
        self.span_means = sparse.csr_matrix((len(self.means), 0))
        if spans is not None:
            self.span_means = span_means(risks, hazards.hazard, hazards.tied_part, spans)
        deaths, shape = outcome.deaths, (n, len(self.means))
        tied_part = outcome.risk_sets.n_groups + outcome.death_time
        cells = risks.risk, outcome.risk_sets.group, np.arange(n + 1, dtype=np.int32)
        spared = sparse.csr_matrix((risks.risk[deaths], (deaths, tied_part)), shape)
        self.expecting = sparse.csr_matrix(cells, shape) - spared
        observing = sparse.csr_matrix((observed, (deaths, tied_part + len(outcome.grid))), shape)
        self.scoring = self.expecting - observing
        if outcome.people is not None:  # so that a row's square is the sum of its people's
            root = np.sqrt(outcome.people)
            self.scoring = sparse.diags(1 / root).tocsr() @ self.scoring
            self.martingale /= root
            self.weighted /= outcome.people

    def scores(self, member: Matrix) -> Factors:
        own = self._own_sums(member, self.martingale)
        return Factors(member @ self.scoring, self.means, own, self.span_means)

    def expectations(self, member: Matrix) -> Factors:
        totals = np.c_[member @ self.expected, member @ self.weighted, self.crowding(member)]
        last = self.design.n_terms + self.span_means.shape[1] + np.arange(3)
        own = [*self._own_sums(member, self.expected), (totals, last)]
        wider = sparse.hstack([self.span_means, sparse.csr_matrix((len(self.means), 3))], "csr")
        return Factors(-(member @ self.expecting), self.means, own, wider)

    def _own_sums(self, member: Matrix, by_spell: Floats) -> list[tuple[Matrix, Ints]]:
        cells = by_spell[member.indices], member.indices, member.indptr
        sums = self.design.chosen_sums_by_part(sparse.csr_matrix(cells, member.shape))
        return list(zip(sums, [part.terms for part in self.design.parts], strict=True))

    def crowding(self, member: Matrix) -> Floats:
        if self.outcome.follow.stratum is None:
            return np.zeros(member.shape[0])
        return np.ravel((member @ self._by_stratum).power(2).sum(axis=1))

    @cached_property
    def _by_stratum(self) -> Matrix:
        """(spells, strata): the events expected of each, over the root of its stratum's."""
        outcome = self.outcome
        stratum = outcome.per_spell(np.searchsorted(outcome.grid.strata, outcome.follow.strata()))
        root = np.sqrt(np.maximum(np.bincount(stratum, self.expected), 1e-300))
        return sparse.csr_matrix(
            (self.expected / root[stratum], (np.arange(len(stratum)), stratum))
        )

    def squares_of(self, own: Floats, scoring: Matrix, means: Floats) -> Floats:
        """Of the rows own × x + scoring @ means, factor by factor, so that no such row is made."""
        p = self.design.n_terms
        total = means.T @ (scoring.T @ scoring @ means)
        cross = means.T @ self.design.chosen_sums(scoring.T.multiply(own).tocsr())
        total[:, :p] += cross
        total[:p] += cross.T
        total[:p, :p] += self.design.gram(own**2)
        return total


@quietly
def schoenfeld_by_bin(
    block: Block, beta: Floats, exchange: Exchange | None, cuts: Floats
) -> Floats:
    """(bins, 2 + terms): the events' weight, their time and their x − m(t), each by weight.

    At shared times, the driver has still to take away `means_by_bin`.
    """
    outcome, design = block.outcome, block.design.as_floats()
    time, weight = outcome.grid.time[outcome.death_time], outcome.death_weights()
    bins, n = np.searchsorted(cuts, time), len(cuts) + 1
    sums = design.chosen_sums(
        sparse.csr_matrix((weight, (bins, outcome.deaths)), (n, design.n_spells))
    )
    if outcome.grid.own.any():
        for risks in bands(block, beta, exchange):
            sums = sums - means_by_bin(risks.own_hazards(True), outcome.grid.time, cuts)
    return np.c_[np.bincount(bins, weight, n), np.bincount(bins, weight * time, n), sums]


@quietly
def means_by_bin(hazards: Hazards, time: Floats, cuts: Floats) -> Floats:
    """The sum over each bin's events of their risk set's mean."""
    has = np.flatnonzero(hazards.weight > 0)
    cells = (hazards.weight[has], (np.searchsorted(cuts, time[has]), has))
    return sparse.csr_matrix(cells, (len(cuts) + 1, len(time))) @ hazards.residual_terms()[2]
