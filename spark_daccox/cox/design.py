"""A block's covariates, held in parts so that no cell is stored or multiplied needlessly.

The kernel sees one row per spell: a row of the input, or one day of it. Columns that do not change
between a unit's spells are stored once per unit. Indicators stay sparse.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import iadd

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Bools, Floats, Ints, Matrix, offsets, run_starts, to_dense
from spark_daccox.cox.by_column import as_matrix
from spark_daccox.cox.compiler import compiled_loops
from spark_daccox.cox.parts import Part, compiled_part
from spark_daccox.cox.rows import Rows


@dataclass(frozen=True, eq=False)
class Design:
    parts: list[Part]
    n_terms: int
    n_spells: int
    spells_per_unit: Ints | None = None
    is_compiled: bool = False  # wherever Numba can be loaded

    @staticmethod
    def of(rows: Rows, terms: Ints | None = None, compiled: bool = False) -> Design:
        """`terms` gives each column's place among the coefficients. Rows are in subject order."""
        days, follow = rows.days, rows.follow
        dense, flags = as_matrix(rows.dense), as_matrix(rows.flags)
        matrices = [dense, rows.indicators, None if days is None else days.values, flags]
        edges = offsets(np.array([0 if m is None else m.shape[1] for m in matrices]))
        terms = np.arange(edges[-1]) if terms is None else terms
        columns = [terms[edges[i] : edges[i + 1]] for i in range(4)]
        parts = [Part(matrices[i], columns[i], days is not None) for i in (0, 3, 1)]
        n_spells, per_unit = len(rows), None
        if days is not None:
            parts.append(Part(days.values, columns[2], centre=days.centre))
            n_spells, per_unit = len(days.day), days.count
        elif follow.subject is not None and follow.start is not None:
            first = run_starts(follow.subject)
            if first.mean() < 0.75:
                parts = [new for part in parts if len(part.terms) for new in _fold(part, first)]
                per_unit = np.diff(np.flatnonzero(np.r_[first, True]))
        parts = [part for part in parts if len(part.terms)]
        return Design(parts, len(terms), n_spells, per_unit, compiled)

    def runs_compiled(self) -> bool:
        return self.is_compiled and compiled_loops() is not None

    def as_floats(self) -> Design:
        """Ready for arithmetic."""
        ready = compiled_part if self.runs_compiled() else Part.as_floats
        return replace(self, parts=[ready(part) for part in self.parts])

    def to_spells(self, by_unit: np.ndarray) -> np.ndarray:
        if self.spells_per_unit is None:
            return by_unit
        return np.repeat(by_unit, self.spells_per_unit)

    def to_units(self, by_spell: Floats) -> Floats:
        if self.spells_per_unit is None or not self.n_spells:
            return by_spell
        return np.add.reduceat(by_spell, offsets(self.spells_per_unit)[:-1])

    def dot(self, beta: Floats, per_unit: bool | None = None) -> Floats:
        """X beta by spell, from all parts or from one kind."""
        totals = []
        for kind in (True, False) if per_unit is None else (per_unit,):
            if products := [p.dot(beta) for p in self.parts if p.per_unit == kind]:
                summed = reduce(iadd, products)
                totals.append(self.to_spells(summed) if kind else summed)
        return reduce(iadd, totals) if totals else np.zeros(self.n_spells)

    def transposed_dot(self, by_spell: Floats) -> Floats:
        total = np.zeros(self.n_terms)
        by_unit = self.to_units(by_spell)
        for part in self.parts:
            total[part.terms] = part.transposed_dot(by_unit if part.per_unit else by_spell)
        return total

    def group_sums(self, group: Ints, n_groups: int, weight: Floats) -> list[Matrix]:
        """For each part, the weighted sum of its rows in each group of spells."""
        group = group.astype(np.int32)
        sums = {}
        for per_unit in {part.per_unit for part in self.parts}:
            edges = self._edges() if per_unit else np.arange(self.n_spells + 1, dtype=np.int32)
            # If most units are in most groups, a dense matrix is quicker.
            is_full = per_unit and n_groups * (len(edges) - 1) <= 4 * self.n_spells
            adder = sparse.csc_matrix((weight, group, edges), (n_groups, len(edges) - 1))
            by_unit: Matrix = adder.T.toarray() if is_full else None
            for i, part in enumerate(self.parts):
                if part.per_unit == per_unit:
                    sums[i] = part.transposed_dot(by_unit).T if is_full else part.sums(adder)
        return [sums[i] for i in range(len(self.parts))]

    def chosen_sums(self, adder: Matrix) -> Floats:
        """`adder @ X`, for a CSR matrix that picks a few spells."""
        return self.side_by_side(self.chosen_sums_by_part(adder), adder.shape[0])

    def chosen_sums_by_part(self, adder: Matrix) -> list[Matrix]:
        by_unit = adder
        if self.spells_per_unit is not None:
            unit = self.to_spells(np.arange(len(self.spells_per_unit), dtype=np.int32))
            shape = (adder.shape[0], len(self.spells_per_unit))
            by_unit = sparse.csr_matrix(
                (adder.data, unit[adder.indices], adder.indptr), shape, copy=True
            )
            by_unit.sum_duplicates()  # so that a unit's row is read once, not for each spell
        return [part.sums(by_unit if part.per_unit else adder) for part in self.parts]

    def side_by_side(self, by_part: list[Matrix], n_rows: int) -> Floats:
        """One matrix with its columns in the order of the terms."""
        if len(by_part) == 1 and (np.diff(self.parts[0].terms) > 0).all():
            return to_dense(by_part[0])
        whole = np.empty((n_rows, self.n_terms))
        for part, matrix in zip(self.parts, by_part, strict=True):
            whole[:, part.terms] = to_dense(matrix)
        return whole

    def gram(self, by_spell: Floats) -> Floats:
        """X' diag(w) X, for w >= 0."""
        total, by_unit = np.zeros((self.n_terms, self.n_terms)), self.to_units(by_spell)
        edges = offsets(np.array([len(part.terms) for part in self.parts], int))
        places = [slice(*pair) for pair in pairwise(edges)]
        for i, (part, own) in enumerate(zip(self.parts, places, strict=True)):
            weight = by_unit if part.per_unit else by_spell
            total[own, own] = part.gram(weight)
            for other, theirs in zip(self.parts[:i], places, strict=False):
                if other.per_unit == part.per_unit:
                    block = part.cross(other, weight)
                elif part.per_unit:
                    block = self._cross_levels(part, other, by_spell)
                else:
                    block = self._cross_levels(other, part, by_spell).T
                total[own, theirs], total[theirs, own] = block, block.T
        order = np.argsort([term for part in self.parts for term in part.terms.tolist()])
        return total if (np.diff(order) > 0).all() else total.take(order, 0).take(order, 1)

    def _edges(self) -> Ints:
        assert self.spells_per_unit is not None
        return offsets(self.spells_per_unit).astype(np.int32)

    def _cross_levels(self, static: Part, varying: Part, weight: Floats) -> Floats:
        by_unit = varying.run_sums(self._edges(), weight)
        if sparse.issparse(by_unit):
            return to_dense(static.matrix.T @ by_unit)
        return static.transposed_dot(by_unit)


def _fold(part: Part, first: Bools) -> list[Part]:
    """Split off the columns that are constant within every subject."""
    matrix, later = part.matrix, ~first[1:]
    if sparse.issparse(matrix):
        changes = (matrix[1:] != matrix[:-1])[later].getnnz(axis=0) > 0
        static, varying = matrix[first][:, ~changes], matrix[:, changes]
    else:
        changes = np.any(matrix[1:] != matrix[:-1], axis=0, where=later[:, None])
        static, varying = matrix[first].compress(~changes, 1), matrix.compress(changes, 1)
    return [Part(static, part.terms[~changes], True), Part(varying, part.terms[changes])]
