"""Where a column's values lie. It is counted as the table is read, so it costs no pass."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Floats, Ints
from spark_daccox.terms.columns import Column, TextColumn, as_numbers

TAIL = 0.01  # of the values, at each end
MOST_BINNED = 16  # columns, beside those under study
_CELLS = 400  # at least, over a chunk's range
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
    """Weights in cells whose width is a power of ten, so that a finer grid fits in a coarser."""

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
        is_weighted = weights is None or 0 < weights.min() <= weights.max() < 1e101
        if not (is_weighted and float(values.max()) - float(values.min()) < 1e101):  # or refused
            return None
        some = np.sort(values[:: len(values) // 512 + 1])
        tail = (len(some) + 95) // 100
        grid = Grid._over(values, weights, some[tail], some[-1 - tail])
        return replace(grid, weights=grid.weights * (n / len(values)))

    @staticmethod
    def _over(values: Floats, weights: Floats | None, below: float, above: float) -> Grid:
        """Values far beyond those two are moved in, or an outlier would leave the rest one cell."""
        low, high, span = float(values.min()), float(values.max()), float(above) - float(below)
        if span:
            low, high = max(low, float(below) - 2 * span), min(high, float(above) + 2 * span)
        width = max((high - low) / _CELLS, 1e-9 * max(abs(low), abs(high)), 1e-90)
        power = math.floor(math.log10(width))
        scaled = np.clip(values.astype(np.float64, copy=False), low, high) * 10.0**-power
        first = math.floor(low * 10.0**-power) - 1
        cells = (scaled + (0.01 - first)).astype(np.intp)  # 0.3 may be held as 0.29999
        return Grid(power, first, np.bincount(cells, weights).astype(float))

    def _filled(self) -> tuple[Floats, Floats]:
        at = np.flatnonzero(self.weights > 0)
        return (self.first + at).astype(float) * 10.0**self.power, self.weights[at]

    def __add__(self, other: Grid) -> Grid:
        values, weights = map(np.concatenate, zip(self._filled(), other._filled(), strict=True))
        order = np.argsort(values, kind="stable")
        running = weights[order].cumsum()
        ends = values[order[np.searchsorted(running, running[-1] * np.array([0.005, 0.995]))]]
        return Grid._over(values, weights, *ends)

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
        left = start - step // 2  # so that a bar of whole years is centred on them
        edge, size = (round(float(x * unit), -self.power) for x in (left, width))
        return Histogram(low, high, edge, size, counts.round(2).tolist())


def sample(n_rows: int, n_columns: int) -> Ints | None:
    """Of a large chunk, one row at random from each run of rows."""
    step = -(-n_rows * min(n_columns, MOST_BINNED) // limits.HISTOGRAM_CELLS)
    if step < 2 or n_rows < step:
        return None
    starts = np.arange(0, n_rows - step + 1, step)
    return starts + np.random.default_rng(0).integers(step, size=len(starts))
