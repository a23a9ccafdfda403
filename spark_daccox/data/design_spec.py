"""Turn a chunk into rows of numbers: centred dense columns, and sparse indicators."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from spark_daccox import limits
from spark_daccox.arrays import Bools, Floats, Ints, Matrix
from spark_daccox.cox.by_column import ByColumn
from spark_daccox.cox.parts import matrix_from_columns
from spark_daccox.cox.rows import Rows
from spark_daccox.data.chunk import Chunk
from spark_daccox.data.profile import Profile
from spark_daccox.errors import DataError
from spark_daccox.terms.columns import Ones, Values
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import ColumnSummaries, Summary

MOST_MERGED = 20  # ones a row, up to which compiled loops take the flags with the sparse ones
KERNEL = "DACCOX_KERNEL"
_FEWEST_ONES = 6e6  # the compiled loops then save about the second that loading them takes
_CELLS_A_ONE = 8  # of daily terms, or of dense ones when event times are many


def wants_compiled(n_ones: float, n_cells: float) -> bool:
    """By size alone, so that the same run always rounds in the same way."""
    chosen = os.environ.get(KERNEL, "").strip().lower()
    if chosen not in ("", "numpy", "compiled"):
        raise DataError(f"{KERNEL} is {chosen!r}. Set it to numpy or compiled, or unset it.")
    return chosen == "compiled" if chosen else n_ones + n_cells / _CELLS_A_ONE >= _FEWEST_ONES


@dataclass(frozen=True, eq=False)
class DesignSpec:
    """The arrays have an entry for each static term."""

    terms: Terms
    mean: Floats
    span: Floats
    is_indicator: Bools
    varying: list[Summary]  # of the other terms
    mean_weight: float = 1.0
    mean_offset: float = 0.0
    compiled: bool = False  # laid out for the compiled kernel

    @staticmethod
    def of(terms: Terms, columns: ColumnSummaries, found: Profile) -> DesignSpec:
        summaries, n = [term.summary(columns) for term in terms.static], max(found.n_rows, 1)
        return DesignSpec(
            terms,
            mean=np.array([summary.mean for summary in summaries], float),
            span=np.array([summary.span for summary in summaries], float),
            is_indicator=np.array([summary.is_indicator for summary in summaries], bool),
            varying=[term.summary(columns) for term in terms.varying.terms],
            mean_weight=found.weight / n,
            mean_offset=found.offset / n,
        )

    @property
    def is_sparse(self) -> Bools:
        return self.is_indicator & (self.mean < limits.SPARSE_BELOW)

    @property
    def is_flag(self) -> Bools:
        common = self.is_indicator & ~self.is_sparse & (self.mean < 0.9)
        return common & (common.sum() >= limits.FEWEST_FLAGS)

    @property
    def centre(self) -> Floats:
        return np.where(self.is_sparse | self.is_flag, 0.0, self.mean)

    @property
    def ones_a_row(self) -> float:
        return float(self.mean[self.is_sparse | self.is_flag].sum())

    def _stored(self) -> tuple[Bools, Bools]:
        """The terms that are stored as sparse ones, and those stored as flags."""
        is_sparse, is_flag = self.is_sparse, self.is_flag
        if self.compiled and self.mean[is_flag].sum() <= MOST_MERGED:
            return is_sparse | is_flag, np.zeros_like(is_flag)
        return is_sparse, is_flag

    def by_term(self, static: np.ndarray, varying: ArrayLike) -> np.ndarray:
        """In the order of all the terms."""
        values = np.empty(len(self.terms), static.dtype)
        values[~self.terms.varies], values[self.terms.varies] = static, varying
        return values

    def column_terms(self) -> Ints:
        """The term of each column of the rows."""
        is_sparse, is_flag = self._stored()
        return np.argsort(self.by_term(is_sparse + 3 * is_flag, 2), kind="stable")

    @property
    def row_bytes(self) -> float:
        """The number of subsets follows from this, so it must not depend on the kernel."""
        cell = np.where(self.is_sparse, 5 * self.mean, np.where(self.is_flag, 1, 8))
        return float(40 + cell.sum())

    @property
    def dense_bytes(self) -> int:
        """Of a row."""
        return 8 * int(np.count_nonzero(~(self.is_sparse | self.is_flag)))

    def encode(self, chunk: Chunk) -> Rows:
        """Weights are scaled to mean 1, and the offset is centred."""
        follow, (dense, indicators, flags) = chunk.follow, self._matrices(chunk)
        if follow.weight is not None:
            follow = replace(follow, weight=follow.weight / self.mean_weight)
        if follow.offset is not None:
            follow = replace(follow, offset=follow.offset - self.mean_offset)
        if self.terms.groups:
            follow = self.terms.groups.placed(follow, chunk.columns)
        by = self.terms.varying.multiplier_values(self.terms.parsed(chunk.columns, len(chunk)))
        return Rows(follow, dense, indicators, None, flags, by)

    def _matrices(self, chunk: Chunk) -> tuple[Matrix, Matrix, Matrix]:
        """The static terms: the dense ones, the sparse indicators and the flags."""
        n, (is_sparse, is_flag) = len(chunk), self._stored()
        dense: list[np.ndarray] = []
        flags: list[np.ndarray] = []
        ones = []
        for term, cells in enumerate(self.terms.values(chunk.term_columns(self.terms), n)):
            if is_sparse[term]:
                ones.append(cells.rows if isinstance(cells, Ones) else np.flatnonzero(cells))
            else:
                (flags if is_flag[term] else dense).append(_spelled_out(cells, n))
        whole = partial(ByColumn, compiled=self.compiled, rows=range(n))
        return (
            whole(dense, self.centre[~(is_sparse | is_flag)]),
            matrix_from_columns(ones, n, self.compiled) if ones else None,
            whole(flags, np.zeros(len(flags), np.uint8)) if flags else None,
        )

    def with_varying(self, rows: Rows) -> Rows:
        """Make the terms that change with time. That waits for the block, so rows travel light."""
        varying = self.terms.varying
        if rows.days is None:
            days = varying.by_period(rows.follow, rows.multipliers)
        else:
            days = varying.by_spell(rows.days, rows.multipliers)
        centre = np.array([summary.mean for summary in self.varying])
        return replace(rows, days=replace(days, centre=centre), multipliers=None)


def _spelled_out(cells: Values, n_rows: int) -> np.ndarray:
    if not isinstance(cells, Ones):
        return cells
    column = np.zeros(n_rows, np.uint8)
    column[cells.rows] = 1
    return column
