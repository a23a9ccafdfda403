"""Split subjects into random subsets, whatever the order of the file."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Hashes, Ints, find, offsets
from spark_daccox.data.hashing import bucket, mix

SUBSET_BYTES = 256e6
SMALLEST_PIECE = 1000  # of a stratum: what a split loses depends on the size of the risk sets


def default_count(n_subjects: int, n_bytes: float) -> int:
    return max(
        math.floor(n_subjects / limits.SUBSET_SUBJECTS + 0.5), math.ceil(n_bytes / SUBSET_BYTES), 1
    )


@dataclass(frozen=True, eq=False)
class Split:
    """A stratum listed here is spread over its own subsets. Any other goes whole into one."""

    count: int
    seed: int
    strata: Hashes  # sorted
    n_pieces: Ints
    subsets: Ints  # of each listed stratum, end to end

    @staticmethod
    def of(count: int, seed: int, strata: Hashes, sizes: Ints, pieces: Ints) -> Split:
        """Place the largest strata first, each in the emptiest subsets."""
        order = np.argsort(strata)
        strata, sizes, pieces = strata[order], sizes[order], np.clip(pieces[order], 1, count)
        edges, load = offsets(pieces), np.zeros(count)
        subsets = np.empty(edges[-1], np.intp)
        for i in np.argsort(-sizes, kind="stable"):
            emptiest = np.sort(np.argsort(load, kind="stable")[: pieces[i]])
            subsets[edges[i] : edges[i + 1]] = emptiest
            load[emptiest] += sizes[i] / pieces[i]
        return Split(count, seed, strata, pieces, subsets)

    def spread(self, strata: Hashes) -> Ints:
        """The number of subsets that each stratum is in."""
        return np.r_[self.n_pieces, 1][find(self.strata, strata)]

    def assign(self, strata: Hashes | None, who: Ints) -> Ints:
        """`who` is the subject's hash, or else the row's position. Never the row's content."""
        random = mix(who, self.seed)
        if strata is None:
            return bucket(random, self.count)
        subset, at = bucket(mix(strata, self.seed), self.count), find(self.strata, strata)
        listed = at >= 0
        piece = (random[listed] % self.n_pieces[at[listed]].astype(np.uint64)).astype(np.intp)
        subset[listed] = self.subsets[offsets(self.n_pieces)[at[listed]] + piece]
        return subset


def pieces_of(sizes: Ints, count: int) -> Ints:
    """How many subsets each stratum is spread over, when risk sets stay within a subset."""
    # One that is too small for all subsets but too large for any one is cut in a few.
    few = np.where(sizes > 2 * limits.SUBSET_SUBJECTS, -(-sizes // limits.SUBSET_SUBJECTS), 1)
    return np.where(sizes >= SMALLEST_PIECE * count, count, few)
