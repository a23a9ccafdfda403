"""Stable 64-bit hashes of ids and keys: the same on every engine, machine and file type."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox.arrays import Bools, Hashes, Ints
from spark_daccox.io.cells.text import Values, as_mask, distinct, matches, plain_array

WORDS = "words"
_GOLDEN, _ROUNDS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


class Hashed(NamedTuple):
    hashes: Hashes
    missing: Bools
    endings: frozenset[str]  # of the whole numbers: "", ".0", ".00"; and WORDS, if some cell is one


def mix(values: Ints, salt: int = 0) -> Hashes:
    """SplitMix64: a bijection, so different numbers never collide."""
    x = values.astype(np.uint64)
    x += np.uint64((salt + 1) * _GOLDEN % 2**64)
    for shift, factor in _ROUNDS:
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    x ^= x >> np.uint64(31)
    return x


def unmix(hashes: Hashes) -> Hashes:
    """The numbers that `mix` made these of."""
    x = hashes
    for shift, factor in (31, 1), *reversed(_ROUNDS):
        x = x * np.uint64(pow(factor, -1, 2**64))
        x ^= (x >> np.uint64(shift)) ^ (x >> np.uint64(2 * shift))
    return x - np.uint64(_GOLDEN)


def bucket(hashes: Hashes, count: int) -> Ints:
    return (hashes % np.uint64(count)).astype(np.intp)


def hash_cells(
    values: Values, ignore_zeros: bool = False, declared: bool = False, as_written: bool = False
) -> Hashed:
    """Each cell's hash. The text 123 and the number 123 agree, as does 123.0 unless `as_written`.

    With `ignore_zeros` so does 00123, since ZIP codes often lose their zeros in one table.
    """
    values = plain_array(values)
    if pa.types.is_signed_integer(values.type) and not values.null_count:
        numbers = values.to_numpy()
        if numbers.min(initial=0) > -9e17 and numbers.max(initial=0) < 9e17:
            return Hashed(mix(numbers), np.zeros(len(values), bool), frozenset([""]))
    cells, places = distinct(values, declared)
    missing = as_mask(cells.is_null())
    cells = cells.fill_null("")
    if (is_flag := matches(cells, "(?i)true|false")).any():
        cells = pc.if_else(pa.array(is_flag), pc.utf8_lower(cells), cells)
    zeros, ending = "0*" if ignore_zeros else "", "" if as_written else r"(\.0+)?"
    whole = matches(cells, rf"-?{zeros}(0|[1-9]\d{{0,17}}){ending}")
    hashes = np.empty(len(cells), np.uint64)
    spelt, text = cells.filter(pa.array(whole)), cells.filter(pa.array(~whole))
    digits = pc.replace_substring_regex(spelt, r"\.0+$", "")
    hashes[whole] = mix(digits.cast(pa.int64()).to_numpy())
    hashes[~whole] = pd.util.hash_array(text.to_numpy(zero_copy_only=False), categorize=False)
    lengths = pc.unique(pc.subtract(pc.binary_length(spelt), pc.binary_length(digits)))
    endings = {".".ljust(n, "0") if n else "" for n in lengths.to_pylist()}
    if any(as_mask(pc.match_substring_regex(some, r"^\pL")).any() for some in (text[:8], text)):
        endings.add(WORDS)
    return Hashed(hashes[places], missing[places], frozenset(endings))
