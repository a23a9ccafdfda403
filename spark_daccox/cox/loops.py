"""The loops that Numba compiles. Each adds to `out`, and none checks its bounds.

Row i of a matrix of ones has its ones in `columns[edges[i] : edges[i + 1]]`. Daily `values` are
(terms, days), and `centre` is still to be subtracted from them.

This file imports nothing of the package, since it is compiled from a copy.
"""

from __future__ import annotations

from numpy import ndarray as Array

_TILE = 2048  # rows or days that stay in the processor's cache


def ones_by_row(starts: Array, rows: Array, edges: Array, columns: Array) -> None:
    """From each column's rows, in order. `edges` starts at zero, with one more at its end."""
    for row in rows:
        edges[row + 2] += 1
    for i in range(2, len(edges)):
        edges[i] += edges[i - 1]
    reached = starts[:-1].copy()
    for end in range(_TILE, len(edges) + _TILE, _TILE):
        for j in range(len(reached)):
            k = reached[j]
            while k < starts[j + 1] and rows[k] < end:
                columns[edges[rows[k] + 1]] = j
                edges[rows[k] + 1] += 1
                k += 1
            reached[j] = k


def ones_dot(edges: Array, columns: Array, beta: Array, out: Array) -> None:
    for i in range(len(out)):
        total = 0.0
        for k in range(edges[i], edges[i + 1]):
            total += beta[columns[k]]
        out[i] += total


def ones_transposed_dot(edges: Array, columns: Array, by_row: Array, out: Array) -> None:
    for i in range(len(by_row)):
        value = by_row[i]
        for k in range(edges[i], edges[i + 1]):
            out[columns[k]] += value


def ones_cross(edges: Array, columns: Array, other: Array, weight: Array, out: Array) -> None:
    """`out` may be wider than `other`."""
    row = out[0] * 0
    for i in range(len(other)):
        for j in range(other.shape[1]):
            row[j] = other[i, j] * weight[i]
        for k in range(edges[i], edges[i + 1]):
            term = columns[k]
            for j in range(len(row)):
                out[term, j] += row[j]


def ones_gram(edges: Array, columns: Array, weight: Array, out: Array) -> None:
    """`out` starts at zero. Each pair of ones is visited once, and the halves are then joined."""
    for i in range(len(weight)):
        value, ones = weight[i], columns[edges[i] : edges[i + 1]]
        for k in range(len(ones) % 4):
            for j in range(k + 1):
                out[ones[j], ones[k]] += value
        # Four at a time, since so short a loop costs more to start than to run.
        for k in range(len(ones) % 4, len(ones), 4):
            a, b, c, d = ones[k], ones[k + 1], ones[k + 2], ones[k + 3]
            for j in range(k + 1):
                row = out[ones[j]]
                row[a] += value
                row[b] += value
                row[c] += value
                row[d] += value
            for j in range(1, 4):
                for later in range(j, 4):
                    out[ones[k + j], ones[k + later]] += value
    for j in range(len(out)):
        for k in range(j):
            out[j, k] = out[k, j] = out[j, k] + out[k, j]


def ones_sums(
    edges: Array, columns: Array, target: Array, source: Array, weight: Array, out: Array
) -> None:
    """Add each source row, times its weight, to its target row."""
    for n in range(len(weight)):
        row, value, i = out[target[n]], weight[n], source[n]
        for k in range(edges[i], edges[i + 1]):
            row[columns[k]] += value


def daily_dot(values: Array, centre: Array, beta: Array, out: Array) -> None:
    for first in range(0, len(out), _TILE):
        some = out[first : first + _TILE]
        for j in range(len(values)):
            column, middle, coef = values[j, first : first + _TILE], centre[j], beta[j]
            for i in range(len(some)):
                some[i] += (column[i] - middle) * coef


def daily_transposed_dot(values: Array, centre: Array, by_day: Array, out: Array) -> None:
    for first in range(0, len(by_day), _TILE):
        some = by_day[first : first + _TILE]
        for j in range(len(values)):
            column, middle, total = values[j, first : first + _TILE], centre[j], 0.0
            for i in range(len(some)):
                total += (column[i] - middle) * some[i]
            out[j] += total


def daily_gram(values: Array, centre: Array, weight: Array, out: Array) -> None:
    for first in range(0, len(weight), _TILE):
        w = weight[first : first + _TILE]
        for j in range(len(values)):
            x, x_centre = values[j, first : first + _TILE], centre[j]
            for k in range(j + 1):
                y, y_centre, total = values[k, first : first + _TILE], centre[k], 0.0
                for i in range(len(w)):
                    total += w[i] * (x[i] - x_centre) * (y[i] - y_centre)
                out[j, k] += total
                out[k, j] = out[j, k]


def daily_sums(
    values: Array, centre: Array, target: Array, source: Array, weight: Array, out: Array
) -> None:
    """Add each source day, times its weight, to its target row."""
    for n in range(len(weight)):
        row, day, value = target[n], source[n], weight[n]
        for j in range(len(values)):
            out[row, j] += (values[j, day] - centre[j]) * value


def daily_run_sums(values: Array, centre: Array, edges: Array, weight: Array, out: Array) -> None:
    """Add each run of days, times their weights, to its row."""
    for i in range(len(out)):
        for j in range(len(values)):
            middle, total = centre[j], 0.0
            for k in range(edges[i], edges[i + 1]):
                total += (values[j, k] - middle) * weight[k]
            out[i, j] += total


def centre_on_later(
    x: Array,
    risk: Array,
    expected: Array,
    residual: Array,
    root: Array,
    recentring: Array,
    sums: Array,
    out: Array,
) -> None:
    """Welford's recursion, as `gram.py` has it. It fills `out`, and adds to the three `sums`."""
    later, gross, score = sums[0], sums[1], sums[2]
    for i in range(len(x)):
        row, centred = x[i], out[i]
        w, e, r, a, b = risk[i], expected[i], residual[i], root[i], recentring[i]
        for j in range(len(row)):
            value, so_far = row[j], later[j]
            centred[j] = a * value + b * so_far
            later[j] = so_far + w * value
            gross[j] += e * value * value
            score[j] += r * value


def turn_into(by_column: Array, centre: Array, places: Array, out: Array) -> None:
    """Row `places[i]` of `out` becomes column i, centred."""
    for i in range(len(places)):
        row = out[places[i]]
        for j in range(len(row)):
            row[j] = by_column[j, i] - centre[j]
