"""Harrell's concordance: of the linear predictor, and of the predicted risk."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from spark_daccox import limits
from spark_daccox.arrays import Floats, split_by
from spark_daccox.cox.block import Block, pack_rows
from spark_daccox.cox.concordance import RankedSpells, across_ranges, ranked_spells, scores
from spark_daccox.cox.rows import Rows, Ties
from spark_daccox.data import groups
from spark_daccox.data.blocks import Blocks
from spark_daccox.data.packing import Packed, pack_scored
from spark_daccox.data.placement import Split
from spark_daccox.data.prepared import Prepared
from spark_daccox.engines.base import Dataset

_SAMPLE_A_BLOCK = 200
_SUBSETS = 4


def of_predictor(
    packed: Packed, scored: Dataset[Rows], beta: Floats, people: float | None
) -> dict[str, float]:
    """Within strata, and with competing events as censoring."""
    return _with_interval(packed.data, packed.data.split, scored, packed.blocks, beta, people)


def of_risk(data: Prepared, ranked: Dataset[Rows], people: float | None) -> dict[str, float]:
    """Across strata, of rows whose offset is their risk."""
    timeline = replace(data.timeline.in_groups(1), is_daily=False, cuts=None)
    rows, count = ranked.keep(), data.split.count
    blocks = pack_scored(rows, timeline, "ranking risks")
    split = Split.of(count, data.split.seed, timeline.large, timeline.sizes, np.array([count]))
    found = _with_interval(data, split, rows, blocks, np.zeros(0), people)
    blocks.release()
    rows.release()
    return found


def _with_interval(
    data: Prepared,
    split: Split,
    scored: Dataset[Rows],
    blocks: Blocks,
    beta: Floats,
    people: float | None,
) -> dict[str, float]:
    value, pairs = _concordance(blocks, beta)
    se = _standard_error(data, split, scored, value, pairs, people)
    margin = special.ndtri(0.5 + data.options.level / 2) * se
    return {
        "concordance": value,
        "concordance_se": se,
        "concordance_lower": float(np.maximum(value - margin, 0)),
        "concordance_upper": float(np.minimum(value + margin, 1)),
    }


def _concordance(blocks: Blocks, beta: Floats) -> tuple[float, float]:
    """Harrell's C, or NaN if no pair can be compared, and the weight of the pairs."""
    found = blocks.total(partial(_within, beta), "concordance within blocks")
    pairs = np.sum([counts for counts, _, _ in found], axis=0)
    if blocks.shared_times is not None:
        n_spells = sum(n for _, n, _ in found)
        n_ranges = math.ceil(n_spells / limits.RANGE_SPELLS)
        sample = np.concatenate([some for _, _, some in found])
        cuts = np.unique(np.quantile(sample, np.arange(1, n_ranges) / n_ranges))
        pieces = blocks.dataset.flat_map(partial(_by_range, beta, cuts))
        ranges = pieces.regroup(partial(_range, len(blocks.shared_times)), n_ranges, 28 * n_spells)
        results = sorted(ranges.total(list, "concordance across blocks") or [], key=lambda r: r[0])
        if results:
            pairs += sum(r[1] for r in results) + across_ranges([r[2] for r in results])
    concordant, tied, comparable = pairs
    if not comparable > 1e-9:
        return math.nan, 0.0
    return float((concordant + tied / 2) / comparable), float(comparable)


def _standard_error(
    data: Prepared,
    split: Split,
    scored: Dataset[Rows],
    value: float,
    pairs: float,
    people: float | None,
) -> float:
    """By the infinitesimal jackknife. A weight of 1 stands for `people`, if weights are counts.

    Each row's influence is taken from its own random subset, which with one subset is exact.
    """
    if not pairs:
        return math.nan
    n_rows = data.source.profile.n_rows
    is_clustered = bool(data.source.parsing.roles.cluster)
    # Subsets that are alike in all but chance say the same, so a few are enough.
    used = split.count if is_clustered or data.options.strata else min(split.count, _SUBSETS)
    n_bytes = (60 * n_rows + 12 * data.timeline.n_days) * used / split.count
    ties = replace(data.timeline.ties, uncensored=None)
    ask = partial(_influence, split, ties, value, people)
    influence = scored.flat_map(partial(_by_subset, split, used)).regroup(ask, used, n_bytes)
    if is_clustered and used > 1:
        influence = groups.sum_by_key(influence, 16 * n_rows, 0.1)
    squares = influence.total(lambda each: np.square(each[1]).sum(), "adding by cluster")
    return math.sqrt((squares or 0) * split.count / used) / pairs


def _by_subset(split: Split, used: int, rows: Rows) -> Iterator[tuple[int, Rows]]:
    who = rows.follow.subject
    if who is None:
        who = (np.arange(len(rows)) + len(rows) ** 2).astype(np.uint64)
    keys = split.assign(rows.follow.stratum, who)
    return ((key, rows.take(at)) for key, at in split_by(keys) if key < used)


def _influence(
    split: Split, ties: Ties, value: float, people: float | None, _: int, pieces: list[Rows]
) -> list[groups.Keyed]:
    block = pack_rows(pieces, ties)
    outcome, follow = block.outcome, block.outcome.follow
    each = ranked_spells(block, np.ones(block.design.n_terms))[0].pairs_of_each() @ [1, -value]
    by_row = np.bincount(outcome.per_spell(np.arange(len(follow))), each, len(follow))
    influence: Floats = np.multiply(by_row, split.spread(follow.strata()), dtype=float)
    if people is not None:
        influence /= np.sqrt(people * follow.weights())
    return [groups.by_cluster(follow, influence)]


def _within(beta: Floats, block: Block) -> list[tuple[Floats, int, Floats]]:
    has_own_times = block.outcome.grid.own.any()
    pairs = ranked_spells(block, beta)[0].pairs() if has_own_times else np.zeros(3)
    score = scores(block, beta)
    return [(pairs, len(score), np.random.default_rng(0).choice(score, _SAMPLE_A_BLOCK))]


def _by_range(beta: Floats, cuts: Floats, block: Block) -> Iterator[tuple[int, RankedSpells]]:
    shared = ranked_spells(block, beta)[1].merged()
    return ((key, shared.take(at)) for key, at in split_by(np.searchsorted(cuts, shared.score)))


def _range(
    n_shared: int, key: int, pieces: list[RankedSpells]
) -> list[list[tuple[int, Floats, tuple[Floats, Floats]]]]:
    joined = RankedSpells.concat(pieces)
    return [[(key, joined.pairs(), joined.by_time(n_shared))]]
