"""Exact quantiles of values that are spread over workers, in one pass or two.

The first pass gives a sketch, which is the whole answer if the values are few. Otherwise it
brackets each rank that is wanted, and the second collects the values within the brackets.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from spark_daccox.arrays import Floats, Ints
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import InputChanged

SKETCH = 2048  # values from each piece of each column

Sample = tuple[Floats, Ints | None]  # values, and how often each occurs if not once


@dataclass(frozen=True, eq=False)
class _Sketch:
    """Each count is of the values after the one before it in its piece, up to and with its own."""

    values: list[Floats]
    counts: list[Ints]
    slack: int = 0  # the most by which the count up to any value falls short

    def __add__(self, other: _Sketch) -> _Sketch:
        return _Sketch(
            self.values + other.values, self.counts + other.counts, self.slack + other.slack
        )

    def running(self) -> tuple[Floats, Ints]:
        """The distinct values in order, and the count up to each."""
        values, counts = _distinct((np.concatenate(self.values), np.concatenate(self.counts)))
        return values, np.cumsum(counts)


@dataclass(frozen=True, eq=False)
class _Sketches:
    by_column: list[_Sketch]

    def __add__(self, other: _Sketches) -> _Sketches:
        return _Sketches([a + b for a, b in zip(self.by_column, other.by_column, strict=True)])


def quantiles(
    samples: Dataset[list[Sample]], positions: Sequence[Callable[[int], Floats]], name: str
) -> list[Floats]:
    """For each column, its values at `positions(n)`, which run from 0 to n - 1.

    Between two values the answer is on the line that joins them. It is NaN for an empty column.
    """
    first: _Sketches | None = samples.total(_sketches, name)
    if first is None:
        return [np.nan * position(1) for position in positions]
    sizes = [int(sum(map(np.sum, sketch.counts))) for sketch in first.by_column]
    places = [position(max(n, 1)) for position, n in zip(positions, sizes, strict=True)]
    ranks = [np.array([np.floor(at), np.ceil(at)]) + 1 for at in places]
    exact = first
    if any(sketch.slack for sketch in first.by_column):
        brackets = [_brackets(s, r.ravel()) for s, r in zip(first.by_column, ranks, strict=True)]
        exact = samples.total(partial(_within, brackets), f"{name}, exactly")
    found = []
    for sketch, n, at, rank in zip(exact.by_column, sizes, places, ranks, strict=True):
        values, running = sketch.running()
        if running[-1:].sum() != n:
            raise InputChanged()
        low, high = values[np.searchsorted(running, rank)] if n else np.nan * rank
        found.append(low + (at - np.floor(at)) * (high - low))
    return found


def _distinct(sample: Sample) -> tuple[Floats, Ints]:
    values, counts = sample
    if counts is None:
        return np.unique(values, return_counts=True)
    order = np.argsort(values)
    values = values[order]
    last = np.flatnonzero(np.append(values[1:] != values[:-1], True)[: len(values)])
    return values[last], np.diff(np.cumsum(counts[order])[last], prepend=0)


def _sketches(samples: list[Sample]) -> _Sketches:
    sketches = []
    for values, counts in map(_distinct, samples):
        if len(values) <= SKETCH:
            sketches.append(_Sketch([values], [counts]))
            continue
        running = np.cumsum(counts)
        kept = np.unique(np.searchsorted(running, np.linspace(0, running[-1], SKETCH)))
        merged = np.diff(running[kept], prepend=0)
        sketches.append(_Sketch([values[kept]], [merged], int((merged - counts[kept]).max())))
    return _Sketches(sketches)


def _brackets(sketch: _Sketch, ranks: Floats) -> Floats:
    """(2, ranks): each rank's value is above the first, and no more than the second."""
    values, running = sketch.running()
    padded = np.r_[-np.inf, values, np.inf]
    below = padded[np.searchsorted(running + sketch.slack, ranks)]
    return np.array([below, padded[np.searchsorted(running, ranks) + 1]])


def _within(brackets: list[Floats], samples: list[Sample]) -> _Sketches:
    """A value outside every bracket is moved up to the start of the next, which keeps the ranks."""
    sketches = []
    for (low, high), sample in zip(brackets, samples, strict=True):
        values, counts = _distinct(sample)
        is_inside = ((values > low[:, None]) & (values <= high[:, None])).any(axis=0)
        starts = np.r_[np.sort(low), np.inf]
        moved = np.where(is_inside, values, starts[np.searchsorted(starts, values)])
        values, counts = _distinct((moved, counts))
        sketches.append(_Sketch([values], [counts]))
    return _Sketches(sketches)
