"""Each row's days in the exposure table, against a search of every cell."""

import numpy as np
import pytest

from spark_daccox.data.exposures import Exposures, Lookup


@pytest.mark.parametrize("share_kept", [1, 0.9, 0.2, 0])
def test_a_row_gets_the_days_that_its_key_has(share_kept):
    rng = np.random.default_rng(0)
    place, day = np.divmod(rng.permutation(150)[: round(150 * share_kept)], 30)
    day, keys = day + 3 * place - 10, np.arange(5, dtype=np.uint64) * 2
    values = np.arange(len(day), dtype=float)[:, None]
    lookup = Lookup([Exposures(keys, place, day, values)], np.zeros(1))
    key, index_day = rng.integers(0, 11, 500).astype(np.uint64), rng.integers(-20, 40, 500)
    first, last = rng.integers(0, 4, 500), rng.integers(0, 12, 500)

    found = lookup.days(key, index_day, first, last)

    for row in range(500):
        since = day - index_day[row]
        at = np.flatnonzero(
            (keys[place] == key[row]) & (first[row] <= since) & (since <= last[row])
        )
        at, own = at[np.argsort(since[at])], found.take(slice(row, row + 1))
        assert (own.day.tolist(), own.values[:, 0].tolist()) == (since[at].tolist(), at.tolist())
