"""The information in one rank-k update, for dense rows whose risk sets are nested.

With many event times, the sum of m m' costs a second update. But by Welford's recursion, adding
row i to the rows after it, whose total risk is S and whose mean is m, adds

    w S / (w + S) × (x − m)(x − m)'

to their scatter. The row is in every risk set up to its own time, so the information is the sum of
these, each times the row's cumulative hazard.
"""

from __future__ import annotations

from types import ModuleType

import numpy as np

from spark_daccox.arrays import Floats
from spark_daccox.kernel.compiled.loading import compiled_loops
from spark_daccox.kernel.gram import add_gram, rows_at_once

_TILE = 16  # rows centred by one small matrix product
_LATER = np.triu(np.ones((_TILE, _TILE + 1)), 1)


def nested_information(
    x: Floats, risk: Floats, expected: Floats, compiled: bool = False
) -> tuple[Floats, Floats]:
    """The information with Breslow's ties, and about the diagonal of X' diag(expected) X.

    The rows are in order of time.
    """
    risk, expected = (np.r_[values, np.zeros(-len(x) % _TILE)] for values in (risk, expected))
    after = np.r_[np.cumsum(risk[:0:-1])[::-1], 0.0]
    divisor = np.where(after > 0, after, 1.0)
    root = np.sqrt(expected * (after / (risk + divisor)))
    if compiled and (loops := compiled_loops()):
        return _row_by_row(loops, x, np.c_[risk, expected, root, -root / divisor])
    return _tile_by_tile(x, risk, expected, root, divisor)


def _row_by_row(loops: ModuleType, x: Floats, factors: Floats) -> tuple[Floats, Floats]:
    p, step = x.shape[1], rows_at_once(x.shape[1])
    total, sums, centred = np.zeros((p, p)), np.zeros((2, p)), np.empty((step, p))
    for first in reversed(range(0, len(x), step)):
        rows = np.ascontiguousarray(x[first : first + step])
        loops.centre_on_later(rows, factors[first : first + step], sums, centred)
        add_gram(total, centred[: len(rows)])
    return total, sums[1]


def _tile_by_tile(
    x: Floats, risk: Floats, expected: Floats, root: Floats, divisor: Floats
) -> tuple[Floats, Floats]:
    p, root = x.shape[1], root.reshape(-1, _TILE)
    pull = -root / divisor.reshape(-1, _TILE)
    weights = np.c_[risk.reshape(-1, _TILE), np.ones(len(root))]

    step = rows_at_once(p) // _TILE + 1
    # Each tile's rows, then the weighted sum of all the rows after it.
    tiles, centred = np.zeros((step, _TILE + 1, p)), np.empty((step, _TILE, p))
    total, later, means = np.zeros((p, p)), np.zeros(p), np.empty((len(root), p))
    for first in reversed(range(0, len(root), step)):
        at, rows = slice(first, first + step), x[first * _TILE : (first + step) * _TILE]
        whole, rest = divmod(len(rows), _TILE)
        some = tiles[: whole + bool(rest)]
        some[:whole, :_TILE] = rows[: whole * _TILE].reshape(whole, _TILE, p)
        some[whole:, :rest] = rows[whole * _TILE :]
        sums = (weights[at, None, :_TILE] @ some[:, :_TILE])[:, 0]
        means[at] = np.cumsum(sums[::-1], axis=0)[::-1] + later
        some[:-1, _TILE], some[-1, _TILE], later = means[at][1:], later, means[first]
        mixing = pull[at, :, None] * weights[at, None, :] * _LATER
        mixing.reshape(len(some), -1)[:, :: _TILE + 2] = root[at]
        scaled = np.matmul(mixing, some, out=centred[: len(some)]).reshape(-1, p)
        add_gram(total, scaled)
    means /= (risk + divisor)[::_TILE, None]
    return total, total.diagonal() + expected.reshape(-1, _TILE).sum(axis=1) @ means**2
