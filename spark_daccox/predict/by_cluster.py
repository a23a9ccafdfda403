"""Add values within each cluster, and then the clusters' products."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from spark_daccox.arrays import Floats, Hashes
from spark_daccox.data import groups
from spark_daccox.engines.base import Dataset

Labelled = tuple[Hashes | None, Floats]  # each row's cluster, unless rows stand alone, and values


def cluster_products(
    values: Dataset[Labelled], are_spread: bool, n_rows: int, width: int
) -> Floats:
    """Σ u u' over the clusters. `are_spread` says that a cluster may be in several items."""
    if are_spread:
        n_bytes = 8 * (width + 1) * n_rows
        n_keys = groups.count_for_bytes(n_bytes)
        pieces = values.flat_map(partial(_by_key, n_keys))
        values = pieces.regroup(_joined, n_keys, n_bytes, likely_share=0.1)
    total = values.total(_products, "adding by cluster", 8 * width**2)
    return np.zeros((width, width)) if total is None else total


def added(labels: Hashes | None, values: Floats) -> Labelled:
    if labels is None or not len(labels):
        return labels, values
    return groups.add_alike(labels, values)


def _by_key(n_keys: int, item: Labelled) -> Iterator[tuple[int, Labelled]]:
    clusters, sums = added(*item)
    assert clusters is not None
    return ((key, (clusters[at], sums[at])) for key, at in groups.split(clusters, n_keys))


def _joined(_: int, pieces: list[Labelled]) -> list[Labelled]:
    labels, values = map(np.concatenate, zip(*pieces, strict=True))
    return [(labels, values)]


def _products(item: Labelled) -> Floats:
    sums = added(*item)[1]
    return sums.T @ sums
