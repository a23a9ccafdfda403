"""Some of a block's columns, stored alike, and their products: in NumPy, or by compiled loops."""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Floats, Ints, Matrix, matrix_of_ones, offsets
from spark_daccox.cox.compiler import compiled_loops
from spark_daccox.cox.gram import sparse_cross, weighted_gram


@dataclass(frozen=True, eq=False)
class Part:
    """Call `as_floats` before any product. The compiled kinds, below, need no conversion."""

    matrix: Matrix  # dense, or a sparse matrix of ones
    terms: Ints
    per_unit: bool = False
    centre: Floats | None = None  # still to be subtracted

    def as_floats(self) -> Part:
        """Centred, and in float64 if it is dense."""
        matrix = self.matrix
        if self.centre is not None:
            matrix = matrix - self.centre
        elif matrix.dtype == np.uint8:
            matrix = matrix.astype(np.float64)
        return Part(matrix, self.terms, self.per_unit)

    def dot(self, beta: Floats) -> Floats:
        """`beta` is over all the block's terms."""
        return self.matrix @ beta[self.terms]

    def transposed_dot(self, by_row: Floats) -> Floats:
        """Of a vector, or of a dense matrix."""
        return self.matrix.T.dot(by_row)  # `@` would hold the GIL for so small a result

    def sums(self, adder: Matrix) -> Matrix:
        """`adder @ X`, for a CSR or CSC matrix."""
        if sparse.issparse(self.matrix):
            return adder.tocsr() @ self.matrix
        if self.matrix.flags.c_contiguous:
            return adder @ self.matrix
        return np.array([adder @ column for column in self.matrix.T]).T  # SciPy would copy it

    def run_sums(self, edges: Ints, weight: Floats) -> Matrix:
        """The weighted sum of the rows between each edge and the next."""
        rows = np.arange(len(weight), dtype=np.int32)
        return self.sums(sparse.csr_matrix((weight, rows, edges), (len(edges) - 1, len(weight))))

    def gram(self, weight: Floats) -> Floats:
        return weighted_gram(self.matrix, weight)

    def cross(self, other: Part, weight: Floats) -> Floats:
        """X' diag(w) Y, where Y is the other's."""
        if not sparse.issparse(other.matrix):
            return self.transposed_dot(other.as_floats().matrix * weight[:, None])
        if sparse.issparse(self.matrix):
            return sparse_cross(self.matrix, other.matrix, weight)
        return other.cross(self, weight).T


_MOST_SUMS = 1 << 22  # cells, beyond which sums of sparse rows stay sparse
_MOST_DAILY = 24  # terms, beyond which BLAS is quicker
_LANES = 16  # sums that the processor adds in one turn of a loop


def matrix_from_columns(ones: list[Ints], n_rows: int, compiled: bool) -> Matrix:
    """The CSR matrix whose columns have their ones in these rows, which are in order."""
    rows, starts = np.concatenate(ones, dtype=np.int32), offsets(np.array(list(map(len, ones))))
    if compiled and (loops := compiled_loops()):
        edges, columns = np.zeros(n_rows + 2, np.int32), np.empty(len(rows), np.int32)
        loops.ones_by_row(*map(_places, (starts, rows, edges)), columns)
        return matrix_of_ones(columns, edges[:-1], (n_rows, len(ones)))
    turned = matrix_of_ones(rows, starts, (len(ones), n_rows)).tocsc()
    return matrix_of_ones(turned.indices, turned.indptr, (n_rows, len(ones)))


def compiled_part(part: Part) -> Part:
    """The part ready for arithmetic, by compiled loops if there are some for its kind."""
    matrix = part.matrix
    if sparse.issparse(matrix):
        if matrix.format == "csr" and matrix.indptr.dtype == np.int32:
            return _Ones(**vars(part))
    elif part.centre is not None and matrix.flags.f_contiguous and len(part.terms) <= _MOST_DAILY:
        return _Daily(**vars(part))
    return part.as_floats()


def _loops() -> ModuleType:
    loops = compiled_loops()
    assert loops is not None
    return loops


def _places(indices: Ints) -> Ints:
    """Unsigned, which spares each look-up the test for a negative index."""
    return np.ascontiguousarray(indices, np.int32).view(np.uint32)


def _floats(values: Floats) -> Floats:
    return np.require(values, np.float64, ["C", "W"])  # any other kind would be compiled anew


def _cells(adder: Matrix) -> tuple[Ints, Ints, Floats]:
    """The target, source and weight of each cell of a CSR or CSC matrix."""
    major = np.arange(len(adder.indptr) - 1, dtype=np.int32)
    if adder.nnz != len(major) or (adder.indptr[:-1] != major).any():
        major = np.repeat(major, np.diff(adder.indptr))
    target, source = (major, adder.indices) if adder.format == "csr" else (adder.indices, major)
    return _places(target), _places(source), _floats(adder.data)


class _Ones(Part):
    @property
    def _arrays(self) -> tuple[Ints, Ints]:
        return _places(self.matrix.indptr), _places(self.matrix.indices)

    def dot(self, beta: Floats) -> Floats:
        out = np.zeros(self.matrix.shape[0])
        _loops().ones_dot(*self._arrays, _floats(beta[self.terms]), out)
        return out

    def transposed_dot(self, by_row: Floats) -> Floats:
        if by_row.ndim > 1:
            return self._dense_cross(by_row, np.ones(len(by_row)))
        assert len(by_row) == self.matrix.shape[0]
        out = np.zeros(len(self.terms))
        _loops().ones_transposed_dot(*self._arrays, _floats(by_row), out)
        return out

    def cross(self, other: Part, weight: Floats) -> Floats:
        if sparse.issparse(other.matrix):
            return super().cross(other, weight)
        return self._dense_cross(other.as_floats().matrix, weight)

    def _dense_cross(self, other: Floats, weight: Floats) -> Floats:
        assert len(other) == len(weight) == self.matrix.shape[0]
        width = other.shape[1]
        spare = -width % _LANES if width % _LANES > _LANES / 4 else 0  # or the remainder is slow
        table = np.zeros((len(self.terms), width + spare))
        _loops().ones_cross(*self._arrays, _floats(other), _floats(weight), table)
        return table[:, :width]

    def sums(self, adder: Matrix) -> Matrix:
        if adder.shape[0] * len(self.terms) > _MOST_SUMS:
            return super().sums(adder)
        assert adder.shape[1] == self.matrix.shape[0]
        out = np.zeros((adder.shape[0], len(self.terms)))
        _loops().ones_sums(*self._arrays, *_cells(adder), out)
        return out

    def gram(self, weight: Floats) -> Floats:
        assert len(weight) == self.matrix.shape[0]
        out = np.zeros((len(self.terms),) * 2)
        _loops().ones_gram(*self._arrays, _floats(weight), out)
        return out


class _Daily(Part):
    @property
    def _arrays(self) -> tuple[Floats, Floats]:
        assert self.centre is not None
        return self.matrix.T, _floats(self.centre)

    def dot(self, beta: Floats) -> Floats:
        out = np.zeros(len(self.matrix))
        _loops().daily_dot(*self._arrays, _floats(beta[self.terms]), out)
        return out

    def transposed_dot(self, by_row: Floats) -> Floats:
        if by_row.ndim > 1:
            return self.as_floats().transposed_dot(by_row)
        assert len(by_row) == len(self.matrix)
        out = np.zeros(len(self.terms))
        _loops().daily_transposed_dot(*self._arrays, _floats(by_row), out)
        return out

    def sums(self, adder: Matrix) -> Matrix:
        assert adder.shape[1] == len(self.matrix)
        out = np.zeros((adder.shape[0], len(self.terms)))
        _loops().daily_sums(*self._arrays, *_cells(adder), out)
        return out

    def run_sums(self, edges: Ints, weight: Floats) -> Matrix:
        assert edges[-1] == len(weight) == len(self.matrix)
        out = np.zeros((len(edges) - 1, len(self.terms)))
        _loops().daily_run_sums(*self._arrays, _places(edges), _floats(weight), out)
        return out

    def gram(self, weight: Floats) -> Floats:
        assert len(weight) == len(self.matrix)
        out = np.zeros((len(self.terms),) * 2)
        _loops().daily_gram(*self._arrays, _floats(weight), out)
        return out
