"""Bring together the rows that share a subject, cluster or key, in groups that a task can hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from spark_daccox import limits
from spark_daccox.arrays import Floats, Hashes, Ints, split_by
from spark_daccox.cox.rows import FollowUp
from spark_daccox.data.hashing import bucket, mix
from spark_daccox.engines.base import Dataset, U

_ROWS = 500_000  # of follow-up, without covariates
_SALT = -7  # these groups must not follow the subsets

Keyed = tuple[Hashes, Floats]  # keys, and a row of values for each


def count_for_rows(n_rows: int) -> int:
    return math.ceil(n_rows / _ROWS)


def count_for_bytes(n_bytes: float) -> int:
    return math.ceil(n_bytes / limits.GROUP_BYTES)


def group_of(hashes: Hashes, n_groups: int) -> Ints:
    return bucket(mix(hashes, _SALT), n_groups)


def split(hashes: Hashes, n_groups: int) -> Iterator[tuple[int, Ints]]:
    """Each group, and the rows that go to it."""
    return split_by(group_of(hashes, n_groups))


def together(
    items: Dataset[Any],
    labels: Callable[[Any], Hashes],
    join: Callable[[list[Any]], U],
    n_rows: int,
    n_bytes: float,
) -> Dataset[U]:
    """`join(parts)`, where rows with the same label are in the same call. An item has `take`."""
    count = max(count_for_rows(n_rows), count_for_bytes(n_bytes))
    parts = items.flat_map(
        lambda item: ((key, item.take(at)) for key, at in split(labels(item), count))
    )
    return parts.regroup(lambda _, some: [join(some)], count, n_bytes)


def add_alike(hashes: Hashes, values: Floats) -> tuple[Hashes, Floats]:
    """The distinct hashes, and the sum of each one's rows."""
    distinct, place = np.unique(hashes, return_inverse=True)
    adder = sparse.csr_matrix((np.ones(len(values)), (place, np.arange(len(values)))))
    return distinct, adder @ values


def by_cluster(follow: FollowUp, values: Floats) -> Keyed:
    """The rows' values, added within each cluster, or else each subject."""
    labels = follow.subject if follow.cluster is None else follow.cluster
    if labels is None:
        return np.arange(len(follow), dtype=np.uint64), values
    return add_alike(labels, values)


def sum_by_key(items: Dataset[Keyed], n_bytes: float, likely_share: float = 1.0) -> Dataset[Keyed]:
    """Each key once, with the sum of its rows in all the items."""
    n_groups = count_for_bytes(n_bytes)
    pieces = items.flat_map(partial(_pieces, n_groups))
    return pieces.regroup(_added, n_groups, n_bytes, likely_share=likely_share)


def _pieces(n_groups: int, item: Keyed) -> Iterator[tuple[int, Keyed]]:
    return ((group, (item[0][at], item[1][at])) for group, at in split(item[0], n_groups))


def _added(_: int, pieces: list[Keyed]) -> list[Keyed]:
    return [add_alike(*map(np.concatenate, zip(*pieces, strict=True)))]
