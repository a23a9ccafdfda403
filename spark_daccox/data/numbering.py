"""Number the rows of a table that has no id, so that their folds do not depend on their order."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from itertools import accumulate

import numpy as np
import pandas as pd

from spark_daccox import limits
from spark_daccox.arrays import Floats, Hashes, Ints
from spark_daccox.data.chunk import Chunk
from spark_daccox.data.hashing import mix
from spark_daccox.engines.base import Dataset, Origin
from spark_daccox.terms.columns import Ones, TextColumn

SortKeys = tuple[Origin, Floats, Hashes]  # a batch, its rows' times, and hashes of their values
RowNumbers = Mapping[Origin, Ints | range]


def row_numbers(sizes: Mapping[Origin, int], keys: Dataset[SortKeys]) -> RowNumbers:
    """Each row's rank by its keys or, if they are too many for the driver, its place in the table.

    A hash alone would put all equal rows in one fold.
    """
    origins = sorted(sizes)
    edges = [*accumulate((sizes[origin] for origin in origins), initial=0)]
    numbers: Ints | range = range(edges[-1])
    if 0 < edges[-1] <= limits.RANKED_ROWS:
        _, times, hashes = zip(*sorted(keys.total(lambda own: [own], "ranking rows")), strict=True)
        numbers = np.lexsort(list(map(np.concatenate, (hashes, times)))).argsort().astype(np.int32)
    return {origin: numbers[edges[k] : edges[k + 1]] for k, origin in enumerate(origins)}


def sort_keys(chunk: Chunk) -> SortKeys:
    """A zero adds nothing to a hash, so a 0/1 column may be held in either of its forms."""
    hashes = np.zeros(len(chunk), np.uint64)
    others = {"codes": chunk.codes, "key": chunk.daily_key, "day": chunk.index_day}
    for name, column in (*vars(chunk.follow).items(), *others.items(), *chunk.columns.items()):
        factor = mix(np.array([zlib.crc32(name.encode())])) | np.uint64(1)
        if isinstance(column, TextColumn):
            labels = pd.util.hash_array(column.dictionary.to_numpy(zero_copy_only=False))
            rows = np.arange(len(chunk)) if column.rows is None else column.rows
            np.add.at(hashes, rows, labels[column.codes] * factor)
        elif isinstance(column, Ones):
            hashes[column.rows] += _bits(np.ones(1)) * factor
        elif column is not None:
            hashes += _bits(column) * factor
    return chunk.origin, chunk.follow.stop, hashes


def _bits(values: np.ndarray) -> Hashes:
    """Reversed, since a product would lose the high bits, which are all that a round number has."""
    return np.add(values, 0.0, dtype=np.float64).view(np.uint64).byteswap()
