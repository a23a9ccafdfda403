"""What robust errors need from the data: sums by cluster, squared and added."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Bools, Floats, Hashes
from spark_daccox.cox import residuals
from spark_daccox.cox.block import Block
from spark_daccox.cox.hazards import Exchange
from spark_daccox.cox.likelihood import TimeWeight
from spark_daccox.cox.residuals import ByCluster
from spark_daccox.cox.spans import Spans, TimeBins
from spark_daccox.data import groups
from spark_daccox.data.blocks import Blocks
from spark_daccox.data.prepared import Prepared
from spark_daccox.engines.base import Dataset, add_up
from spark_daccox.errors import DataError
from spark_daccox.fit.corrected_rows import corrected_sums
from spark_daccox.method.sandwich import (
    CLUSTERS_A_TERM,
    Corrected,
    CorrectedSums,
    Correction,
    Meat,
    Sandwich,
)
from spark_daccox.phrases import LEAST

_NAME = "robust errors"
# Each span is a column in the table of clusters, so with more clusters there are fewer.
_SPAN_CELLS, _FEW_SPANS = 1 << 22, 64
_BYTES_AT_ONCE = 1 << 24

ClusterSums = Callable[[Block], ByCluster]


def is_robust(data: Prepared) -> bool:
    """Fine and Gray's errors are always a sandwich. It is of the people, if rows count them."""
    options, robust, why = data.options, data.options.robust, ""
    if options.fine_gray:
        if robust is False and not data.source.profile.whole_weights:
            raise DataError(
                f"With --fine-gray, --no-robust says that a weight counts people, but some in "
                f"{options.weights!r} are not whole. Drop --no-robust."
            )
        return data.frequency is None
    if robust is None:
        recurrent = data.subjects.n_recurrent > 0
        robust = bool(options.cluster) or recurrent or not data.source.profile.whole_weights
        why = " They are the default, as the weights are not whole."
    if robust and options.start and not (options.id or options.cluster):
        raise DataError(
            "Robust errors on interval rows must know which rows belong together. "
            f"Give --id or --cluster.{why}"
        )
    return robust


@dataclass(frozen=True, eq=False)
class _ClusterSquares:
    """Sums over clusters, of the terms and then the spans."""

    matrix: Floats
    n_clusters: int
    corrected: CorrectedSums | None = None
    moments: Any = None  # of rows that stand alone

    def __add__(self, other: _ClusterSquares) -> _ClusterSquares:
        return _ClusterSquares(
            *map(add_up, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def meat(self, p: int, correction: Correction | None) -> Meat:
        corrected = None
        if correction and self.corrected:
            corrected = Corrected(*correction.finished(self.corrected))
        return Meat(self.matrix[:p, :p], self.n_clusters, self.matrix[:, p:].copy(), corrected)


@dataclass(frozen=True, eq=False)
class BlockClusters:
    """The independent units of a study: its clusters, or else its subjects or rows."""

    data: Prepared
    blocks: Blocks
    bins: TimeBins | None = None

    def meat(self, beta: Floats, bread: Floats | None = None) -> Meat:
        spans = self.spans
        exchange = self._exchange(beta, spans=spans)
        given: dict[str, Any] = {"beta": beta, "exchange": exchange, "spans": spans}
        correction = None if bread is None else self._correction(bread, spans)
        listed, p, squares = self.blocks.contents.clusters, len(beta), None
        clusters = listed.hashes
        n_bytes = 0 if clusters is None else 8 * len(clusters) * (p + len(spans or ()) + 3)
        # Where each block reaches most clusters, one table of them all is less than a shuffle.
        if clusters is not None and listed.are_spread and n_bytes <= limits.CLUSTER_TABLE_BYTES:
            table = partial(residuals.cluster_table, clusters=clusters, **given)
            tables = [
                self.blocks.total(partial(table, expected=expected), _NAME, n_bytes).sums()
                for expected in [False, True][: 1 + bool(correction)]
            ]
            parts = np.array_split(np.arange(len(clusters)), n_bytes // _BYTES_AT_ONCE + 1)
            squares = add_up(
                _square(correction, np.hstack([t[at] for t in tables])) for at in parts
            )
        elif self._are_rows and (correction is None or self._n_people > limits.MANY_ROWS):
            squares = self.blocks.total(partial(_of_rows_alone, **given), _NAME, 8 * p**2)
            n_strata = self.data.subjects.n_strata
            if correction and not correction.is_negligible(squares.moments, n_strata):
                correct = partial(_corrected_rows, correction, **given)
                squares = replace(squares, corrected=self.blocks.total(correct, _NAME, 8 * p**2))
        if squares is None:
            sums = (
                residuals.residuals_and_expectations if correction else residuals.cluster_residuals
            )
            squares = self._squared(partial(sums, **given), partial(_square, correction))
        self._require_several(squares.n_clusters)
        return squares.meat(p, correction)

    def residuals(self, beta: Floats) -> Dataset[tuple[Hashes, Floats]]:
        """Some clusters and their score residuals. A cluster may come once for each block."""
        sums = partial(residuals.cluster_residuals, beta=beta, exchange=self._exchange(beta))
        return self.blocks.dataset.flat_map(sums)

    def meat_over_time(
        self, beta: Floats, time_scale: TimeWeight, explained: Floats, bread: Floats | None
    ) -> Meat:
        """For the terms' products with time, less what the terms themselves have `explained`."""
        exchanges = self._exchange(beta), self._exchange(beta, time_scale)
        correction = None if bread is None else self._correction(bread, None)
        kind = residuals.residuals_and_expectations if correction else residuals.cluster_residuals
        sums = partial(_over_time, kind, beta, exchanges, time_scale, explained)
        return self._squared(sums, partial(_square, correction)).meat(len(beta), correction)

    def between(self, beta: Floats) -> Floats | None:
        if not self.data.options.cluster:
            return None
        sums = partial(residuals.cluster_expectations, beta=beta, exchange=self._exchange(beta))
        return self._squared(sums, _square_of_means).matrix

    def sandwich(self, information: Floats, meat: Meat, terms: Bools) -> Sandwich:
        block = np.ix_(terms, terms)
        return Sandwich.of(information[block], meat.matrix[block], self._weight_effects[:-1][terms])

    def are_few(self, meat: Meat, n_terms: int) -> bool:
        """Clusters without an event add little to the sandwich."""
        contents, frequency = self.blocks.contents, self.data.frequency
        events = (
            round(contents.event_weight * frequency) if frequency else contents.row_counts.events
        )
        return min(meat.n_clusters, events) < CLUSTERS_A_TERM * n_terms

    @property
    def weight_effect(self) -> float:
        """Σ w² / Σ w over the events: what the weights do to the variance of a count."""
        return float(self._weight_effects[-1])

    @cached_property
    def spans(self) -> Spans | None:
        if self.bins is None:
            return None
        clusters, room = self.blocks.contents.clusters.hashes, _FEW_SPANS
        if clusters is not None and len(clusters):
            room = int(np.clip(_SPAN_CELLS // len(clusters), _FEW_SPANS, limits.CLUSTER_SPANS))
        times, table = self.blocks.shared_times, self.blocks.last_pass.table
        if times and table and self.blocks.is_all_shared:
            events = self.bins.counted(times.strata[times.stratum], times.time, table.events.T)
        else:
            n_bytes = 16 * len(self.bins.strata) * len(self.bins.cuts)
            events = self.blocks.total(self.bins.events, _NAME, n_bytes)
        # Early on, a small stratum's few events still share their clusters with other strata's.
        least = 2 if self.data.options.cluster else LEAST
        return self.bins.joined(events, least, room, not self._are_rows)

    @property
    def _n_people(self) -> int:
        return round(self.data.subjects.n_subjects * (self.data.frequency or 1))

    @property
    def _are_rows(self) -> bool:
        options = self.data.options
        return not (options.cluster or options.start or self.data.terms.varies.any())

    def _require_several(self, n_clusters: int) -> None:
        if n_clusters < 2:
            raise DataError(
                f"Column {self.data.options.cluster or self.data.options.id!r} has one value, and "
                "robust errors need many clusters. Check --cluster."
            )

    def _correction(self, bread: Floats, spans: Spans | None) -> Correction:
        by_span = (spans.events, spans.first) if spans else (np.zeros(0), np.zeros(1, int))
        events = self.blocks.contents.event_weight
        return Correction(bread, events, *by_span, not self.data.options.cluster)

    @cached_property
    def _weight_effects(self) -> Floats:
        """Σ w² (x − m)² / Σ w (x − m)² over the events, for each term and last a constant."""
        if not self.data.options.weights:
            return np.ones(len(self.data.terms) + 1)
        once, twice = self.blocks.total(residuals.event_moments, _NAME)
        mean = once[1] / once[0]
        first, second = (m[2] - 2 * mean * m[1] + mean**2 * m[0] for m in (once, twice))
        varies = (first > 1e-9 * once[2]) & (second > 0)
        return np.where(varies, second / np.where(varies, first, 1), twice[0] / once[0])

    def _exchange(
        self, beta: Floats, time_scale: TimeWeight | None = None, spans: Spans | None = None
    ) -> Exchange | None:
        sharing = self.blocks.sharing(_NAME, len(beta))
        return sharing.exchange(beta, True, time_scale, True, spans)[0] if sharing else None

    def _squared(
        self, sums: ClusterSums, square: Callable[..., _ClusterSquares]
    ) -> _ClusterSquares:
        data, p = self.data, len(self.data.terms) + len(self.spans or ())
        if not self._can_span_blocks():
            return self.blocks.total(partial(_within, sums, square), _NAME, 8 * p**2)
        n_pieces = self.blocks.contents.clusters.n_pieces or data.subjects.n_subjects
        by_cluster = groups.sum_by_key(self.blocks.dataset.flat_map(sums), 16 * p * n_pieces)
        return by_cluster.total(lambda summed: square(summed[1]), _NAME, 8 * p**2)

    def _can_span_blocks(self) -> bool:
        options, blocks = self.data.options, self.blocks
        parted = options.start and (options.strata or options.subset_column or blocks.shared_times)
        return blocks.contents.n_blocks > 1 and bool(options.cluster or parted)


def _of_rows_alone(
    block: Block, beta: Floats, exchange: Exchange | None, spans: Spans | None
) -> _ClusterSquares:
    matrix, moments = residuals.squared_residuals(block, beta, exchange, spans)
    people = block.outcome.people
    count = block.design.n_spells if people is None else int(people.sum())
    return _ClusterSquares(matrix, count, moments=moments)


def _corrected_rows(
    correction: Correction,
    block: Block,
    beta: Floats,
    exchange: Exchange | None,
    spans: Spans | None,
) -> CorrectedSums | None:
    people = block.outcome.people
    parts = residuals.by_band(block, beta, exchange, None, spans)
    if people is None and len(beta) and (rows := residuals.with_few_times(parts)):
        return corrected_sums(rows, correction)
    return add_up(
        correction.sums(both, np.ones(len(at)) if people is None else people[at])
        for at, both in residuals.scores_and_expectations(block, parts)
    )


def _square(
    correction: Correction | None, sums: Floats, copies: Floats | None = None
) -> _ClusterSquares:
    """With `correction`, the clusters' residuals have their expectations beside them."""
    copies = np.ones(len(sums)) if copies is None else copies
    if correction is None:
        return _ClusterSquares(sums.T @ sums, int(copies.sum()))
    own = sums[:, : correction.width]
    return _ClusterSquares(own.T @ own, int(copies.sum()), correction.sums(sums, copies))


def _square_of_means(sums: Floats) -> _ClusterSquares:
    sums = sums[sums[:, -3] > 0]
    return _square(None, sums[:, :-3] / np.sqrt(sums[:, -3:-2]))


def _over_time(
    kind: Callable[..., ByCluster],
    beta: Floats,
    exchanges: tuple[Exchange | None, Exchange | None],
    time_scale: TimeWeight,
    explained: Floats,
    block: Block,
) -> ByCluster:
    plain, timed = kind(block, beta, exchanges[0]), kind(block, beta, exchanges[1], time_scale)
    p = len(beta)
    for (clusters, sums), (_, products) in zip(plain, timed, strict=True):
        for own in (slice(0, p), slice(p, 2 * p))[: 1 + (sums.shape[1] > p)]:
            sums[:, own] = products[:, own] - sums[:, own] @ explained
        sums[:, 2 * p + 2 :] = 0  # a product with time differs little between clusters
        yield clusters, sums


def _within(
    sums: ClusterSums, square: Callable[..., _ClusterSquares], block: Block
) -> _ClusterSquares:
    if (people := block.outcome.people) is not None:
        return add_up(square(some, people[rows]) for rows, some in sums(block))
    return add_up(square(some) for _, some in sums(block))
