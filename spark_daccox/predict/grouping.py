"""Bring a subject's or a cluster's rows into one item of a dataset."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import pandas as pd

from spark_daccox.arrays import Floats, Hashes
from spark_daccox.data import groups
from spark_daccox.engines.base import Dataset

U = TypeVar("U")


def together(
    items: Dataset[Any],
    labels: Callable[[Any], Hashes],
    join: Callable[[list[Any]], U],
    n_rows: int,
    n_bytes: float,
    likely_share: float = 1.0,
) -> Dataset[U]:
    """`join(parts)`, where rows with the same label are in the same call. An item has `take`."""
    count = max(groups.count_for_rows(n_rows), groups.count_for_bytes(n_bytes))
    parts = items.flat_map(
        lambda item: ((key, item.take(at)) for key, at in groups.split(labels(item), count))
    )
    return parts.regroup(lambda _, some: [join(some)], count, n_bytes, likely_share=likely_share)


def cluster_sums(values: Dataset[pd.DataFrame], n_rows: int, width: int) -> Dataset[Floats]:
    """From frames whose index is the cluster, matrices with a row for each whole cluster."""
    return together(
        values,
        lambda frame: frame.index.to_numpy(),
        lambda frames: pd.concat(frames).groupby(level=0).sum().to_numpy(),
        n_rows,
        8 * (width + 1) * n_rows,
        likely_share=0.1,
    )
