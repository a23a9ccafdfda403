"""Dense terms that are still in their parsed columns, so that they are copied only once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spark_daccox.arrays import Ints, Matrix
from spark_daccox.cox.compiler import compiled_loops

_TILE_CELLS, _FEWEST_TILE_ROWS = 1 << 18, 4096


@dataclass(frozen=True, eq=False)
class ByColumn:
    """Some rows of the columns, less their centres. It pickles as the matrix of those alone."""

    columns: Sequence[np.ndarray]
    centre: np.ndarray
    compiled: bool
    rows: Ints | range

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Ints | slice) -> ByColumn:
        if isinstance(rows, slice):
            return replace(self, rows=self.rows[rows])
        own = self.rows
        return replace(
            self, rows=own.start + rows.astype(np.intp) if isinstance(own, range) else own[rows]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (as_matrix(self),)

    def write(self, whole: Matrix, places: Ints) -> None:
        """Into these rows of a matrix. It is turned in tiles, within the cache."""
        step = min(max(_TILE_CELLS // max(len(self.columns), 1), _FEWEST_TILE_ROWS), len(self)) or 1
        tile = np.empty((len(self.columns), step + 8), whole.dtype)
        loops = compiled_loops() if self.compiled else None
        for first in range(0, len(self), step):
            rows, at = self.rows[first : first + step], places[first : first + step]
            some = slice(rows.start, rows.stop) if isinstance(rows, range) else rows
            for column, cells in zip(self.columns, tile[:, : len(rows)], strict=True):
                cells[:] = column[some]
            if loops:
                loops.turn_into(tile, self.centre, at, whole)
            else:
                whole[at] = np.subtract(tile[:, : len(rows)].T, self.centre, order="C")


def by_row(pieces: Sequence[Matrix], places: Ints) -> Matrix:
    """The pieces' rows in one matrix, each in its place."""
    some = pieces[0]
    row = some.centre if isinstance(some, ByColumn) else np.empty(some.shape[1], some.dtype)
    whole = np.empty((len(places), len(row)), row.dtype)
    for piece, at in zip(pieces, np.split(places, np.cumsum([*map(len, pieces)])), strict=False):
        if isinstance(piece, ByColumn):
            piece.write(whole, at)
        else:
            whole[at] = piece
    return whole


def as_matrix(cells: Matrix) -> Matrix:
    return by_row([cells], np.arange(len(cells))) if isinstance(cells, ByColumn) else cells
