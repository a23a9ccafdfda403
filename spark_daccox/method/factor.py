"""Inverse Cholesky factors, which grow a term at a time and show which terms are aliased."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from spark_daccox.arrays import Bools, Floats, Ints

# A term is aliased when what the earlier terms leave of it is this small against the sums that
# were subtracted to find it. Rounding error is about 1e-15 of those.
RANK_TOLERANCE = 1e-12


def inverse_root(matrix: Floats) -> Floats:
    """L⁻¹ where L L' is the matrix, or its largest leading block that is positive definite."""
    size = len(matrix)
    while size:
        root, failed = lapack.dpotrf(matrix[:size, :size], lower=True, clean=True)
        if not failed:
            return lapack.dtrtri(root, lower=True)[0]
        size = failed - 1
    return np.zeros((0, 0))


def inverse(matrix: Floats) -> Floats:
    root = inverse_root(matrix)
    if len(root) < len(matrix):
        raise np.linalg.LinAlgError("The information matrix is not positive definite.")
    return root.T @ root


def is_inestimable(differences: Floats, aliases: Floats) -> Bools:
    """Whether each row changes a sum of terms that never varied, so that no data speak of it."""
    size = np.abs(differences) @ np.abs(aliases.T)
    return np.count_nonzero(np.abs(differences @ aliases.T) > 1e-5 * size, axis=1) > 0


class Factor:
    """Solves with the information of the `free` terms, leaving out those that earlier ones span."""

    def __init__(self, information: Floats, gross: Floats, free: Bools) -> None:
        terms = np.flatnonzero(free & (information.diagonal() > RANK_TOLERANCE * gross))
        scale = np.sqrt(gross[terms])
        kept, root = _independent(information[np.ix_(terms, terms)] / np.outer(scale, scale))
        self.terms, self._root = terms[kept], root / scale[kept]
        self.dependent = free.copy()
        self.dependent[self.terms] = False

    def solve(self, vector: Floats) -> Floats:
        """I⁻¹ v on the kept terms, and zero elsewhere. Takes a matrix too."""
        solution = np.zeros(vector.shape)
        solution[self.terms] = self._root.T @ (self._root @ vector[self.terms])
        return solution

    def inverse(self) -> Floats:
        """I⁻¹ on the kept terms, and zero elsewhere."""
        inverse = np.zeros((len(self.dependent),) * 2)
        inverse[np.ix_(self.terms, self.terms)] = self._root.T @ self._root
        return inverse

    def variances(self) -> Floats:
        variance = np.full(len(self.dependent), np.nan)
        variance[self.terms] = np.einsum("ij,ij->j", self._root, self._root)
        return variance


def _independent(matrix: Floats) -> tuple[Ints, Floats]:
    """The columns to keep, the later giving way, and the inverse root of their block."""
    p = len(matrix)
    head = inverse_root(matrix)
    sound = np.einsum("ij,ij->i", head, head) * RANK_TOLERANCE < 1
    size = len(head) if sound.all() else int(np.argmin(sound))
    if size == p:
        return np.arange(p), head
    root, kept = np.zeros((p, p)), list(range(size))
    root[:size, :size] = head[:size, :size]
    for j in range(size, p):
        k = len(kept)
        projection = root[:k, :k] @ matrix[j, kept]
        pivot = matrix[j, j] - projection @ projection
        row = np.r_[-(projection @ root[:k, :k]), 1.0]
        if pivot > RANK_TOLERANCE * (row @ row):
            root[k, : k + 1] = row / np.sqrt(pivot)
            kept.append(j)
    return np.array(kept, np.intp), root[: len(kept), : len(kept)]
