"""Where a column's values lie. It is counted as the table is read, so it costs no pass."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Floats, Ints
from spark_daccox.terms.columns import Column, TextColumn, as_numbers

TAIL = 0.01  # of the values, at each end
MOST_BINNED = 16  # columns, beside those under study
_CELLS = 1000  # at least, over a chunk's range
_LEAST_BARS, _MOST_BARS, _A_BAR = 8, 50, 40  # the last is subjects


@dataclass(frozen=True)
class Histogram:
    """From the 1st percentile, `low`, to the 99th."""

    low: float
    high: float
    start: float  # of the first bar
    width: float
    counts: list[float]  # each bar's share, times the subjects


@dataclass(frozen=True, eq=False)
class Grid:
    """Weights in cells whose width is a power of ten, so that any two grids add."""

    power: int
    first: int  # the first cell begins at this many widths
    weights: Floats

    @staticmethod
    def of(column: Column, n: int, rows: Ints | None, weights: Floats | None) -> Grid | None:
        """`rows` are those of `sample`."""
        if isinstance(column, TextColumn) or not n:
            return None
        values = column if isinstance(column, np.ndarray) else as_numbers(column, n)
        if rows is not None:
            values, weights = values[rows], None if weights is None else weights[rows]
        low, high = float(values.min()), float(values.max())
        if not high - low < 1e101:  # such a table is refused
            return None
        # An outlier must not leave all the others in one cell.
        some = np.sort(values[:: len(values) // 512 + 1])
        below, above = float(some[len(some) // 200]), float(some[-1 - len(some) // 200])
        if above > below:
            low, high = max(low, 2 * below - above), min(high, 2 * above - below)
        width = max((high - low) / _CELLS, 1e-9 * max(abs(low), abs(high)), 1e-90)
        power = math.floor(math.log10(width))
        scaled = np.clip(values.astype(np.float64, copy=False), low, high) * 10.0**-power
        first = math.floor(low * 10.0**-power) - 1
        cells = (scaled + (0.01 - first)).astype(np.intp)  # 0.3 may be held as 0.29999
        return Grid(power, first, np.bincount(cells, weights).astype(float) * (n / len(values)))

    def _cells(self, power: int) -> Ints:
        return (self.first + np.arange(len(self.weights))) // 10 ** min(power - self.power, 18)

    def __add__(self, other: Grid) -> Grid:
        power = max(self.power, other.power)
        while np.ptp(cells := np.r_[self._cells(power), other._cells(power)]) > 20 * _CELLS:
            power += 1
        weights = np.bincount(cells - cells.min(), np.r_[self.weights, other.weights])
        return Grid(power, int(cells.min()), weights.astype(float))

    def histogram(self, n_subjects: int, least: int) -> Histogram | None:
        """At least `least` subjects lie beyond each end. None if nearly all have one value."""
        shares, unit = self.weights / self.weights.sum(), 10.0**self.power
        tail = max(TAIL, least / n_subjects)
        low, high = self.first + np.searchsorted(shares.cumsum(), [tail + 1e-9, 1 - tail - 1e-9])
        if low >= high:
            return None
        cells = self.first + np.flatnonzero(shares)
        step = int(np.gcd.reduce(np.diff(cells[(cells >= low) & (cells <= high)])))
        wanted = (high - low) / np.clip(n_subjects / _A_BAR, _LEAST_BARS, _MOST_BARS)
        # A bar holds a whole number of steps, or whole years of age would alternate.
        sizes = step * np.outer(10 ** np.arange(6), [1, 2, 5]).ravel()
        width = int(sizes[np.searchsorted(sizes, wanted)])
        start = low - low % width + low % step
        bars = (cells - start) // width
        is_in = (bars >= 0) & (bars <= (high - start) // width)
        counts = np.bincount(bars[is_in], shares[shares > 0][is_in]) * n_subjects
        digits = 2 - math.floor(math.log10((high - low) * unit))
        low, high = (round(float(end * unit), digits) for end in (low, high))
        edge, size = (round(float(x * unit), 1 - self.power) for x in (start - step / 2, width))
        return Histogram(low, high, edge, size, counts.round(2).tolist())


def sample(n_rows: int, n_columns: int) -> Ints | None:
    """Of a large chunk, one row at random from each run of rows."""
    step = -(-n_rows * min(n_columns, MOST_BINNED) // limits.HISTOGRAM_CELLS)
    if step < 2 or n_rows < step:
        return None
    starts = np.arange(0, n_rows - step + 1, step)
    return starts + np.random.default_rng(0).integers(step, size=len(starts))
