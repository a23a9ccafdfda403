"""Dense rows that are still in their columns, so that a block's copy of them is the only one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_daccox.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Picked:
    """Stands for the matrix of some rows of the columns, less each column's centre."""

    columns: list[np.ndarray]
    centre: Floats
    rows: Ints

    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def __getitem__(self, rows: Ints | slice) -> Picked:
        return replace(self, rows=self.rows[rows])

    def made(self) -> Floats:
        by_column = np.empty(self.shape[::-1])
        for column, cells in zip(self.columns, by_column, strict=True):
            if column.dtype == self.dtype:
                column.take(self.rows, mode="clip", out=cells)  # any other mode goes by a buffer
            else:
                cells[:] = column.take(self.rows, mode="clip")
        by_column -= self.centre[:, None]
        return by_column.T
