"""Some of a block's columns, stored alike, and their products in NumPy and SciPy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Floats, Ints, Matrix
from spark_daccox.kernel.gram import sparse_cross, weighted_gram
from spark_daccox.kernel.reuse import reused


@dataclass(frozen=True, eq=False)
class Part:
    """Open it before any product. Those in `compiled/parts.py` need no opening."""

    matrix: Matrix  # dense, or a sparse matrix of ones
    terms: Ints
    per_unit: bool = False
    centre: Floats | None = None  # still to be subtracted

    def opened(self) -> Part:
        """Centred, and in float64 if it is dense."""
        matrix = self.matrix
        if self.centre is not None:
            matrix = matrix - self.centre
        elif matrix.dtype == np.uint8:
            matrix = reused(lambda: self.matrix.astype(np.float64), self.matrix)
        return Part(matrix, self.terms, self.per_unit)

    def dot(self, beta: Floats) -> Floats:
        """`beta` is over all the block's terms."""
        return self.matrix @ beta[self.terms]

    def transposed_dot(self, by_row: Floats) -> Floats:
        """Of a vector, or of a dense matrix."""
        return self.matrix.T @ by_row

    def sums(self, adder: Matrix) -> Matrix:
        """`adder @ X`, for a CSR or CSC matrix."""
        return (adder.tocsr() if sparse.issparse(self.matrix) else adder) @ self.matrix

    def run_sums(self, edges: Ints, weight: Floats) -> Matrix:
        """The weighted sum of the rows between each edge and the next."""
        rows = np.arange(len(weight), dtype=np.int32)
        return self.sums(sparse.csr_matrix((weight, rows, edges), (len(edges) - 1, len(weight))))

    def gram(self, weight: Floats) -> Floats:
        return weighted_gram(self.matrix, weight)

    def cross(self, other: Part, weight: Floats) -> Floats:
        """X' diag(w) Y, where Y is the other's."""
        if not sparse.issparse(other.matrix):
            return self.transposed_dot(other.opened().matrix * weight[:, None])
        if sparse.issparse(self.matrix):
            return sparse_cross(self.matrix, other.matrix, weight)
        return other.cross(self, weight).T
