"""The correction for few clusters, where each row is one.

A row's residual, and what is expected of it, are a multiple of its own terms plus a mix of a few
risk sets' means. Kept so, a row costs its nonzero terms × p, where in full it would cost 2p².
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Floats
from spark_daccox.cox.residuals import Residuals
from spark_daccox.method.sandwich import Adjustment, CorrectedSums, Correction

_CELLS_AT_ONCE = 1 << 18  # that stay in the processor's cache


def corrected_sums(rows: Residuals, correction: Correction) -> CorrectedSums:
    """As `Correction.sums` of their residuals and expectations."""
    tiles = list(_adjusted(rows, correction))
    share, scale, spans = map(np.concatenate, zip(*(tile[:3] for tile in tiles), strict=True))
    own = scale * (rows.martingale + share * rows.expected)
    mixes = sparse.diags(scale) @ (rows.scoring - sparse.diags(share) @ rows.expecting)
    design, by_span = rows.design, own[:, None] * spans
    cross = design.side_by_side([p.transposed_dot(by_span).T for p in design.parts], len(spans.T))
    cross = cross + (mixes.T @ spans).T @ rows.means
    terms = rows.squares_of(own, mixes.tocsr(), rows.means)
    sums = sum((tile.sums for tile in tiles[1:]), tiles[0].sums)
    return replace(sums, meat=np.block([[terms, cross.T], [cross, spans.T @ spans]]))


def _adjusted(rows: Residuals, correction: Correction) -> Iterator[Adjustment]:
    bread, expected, n, p = correction.bread, rows.expected, len(rows.expected), rows.design.n_terms
    ones, dense, terms = sparse.csr_matrix((n, p)), np.zeros((n, 0)), np.zeros(0, int)
    for part in rows.design.parts:
        if sparse.issparse(x := part.matrix):
            ones = sparse.csr_matrix((np.ones(x.nnz), part.terms[x.indices], x.indptr), (n, p))
        else:
            dense, terms = np.c_[dense, x] if len(terms) else x, np.r_[terms, part.terms]
    observing, dense_bread = rows.expecting - rows.scoring, bread[terms]
    mixes = sparse.hstack([sparse.diags(expected) @ ones, -rows.expecting], "csr")
    mixed, has = np.vstack([bread, rows.means @ bread]), expected > 0
    crowding = rows.crowding(sparse.identity(n, format="csr"))
    totals = np.c_[np.where(has, expected, 1), rows.weighted, crowding]
    in_spans = (rows.scoring @ rows.span_means).toarray()
    of_spans = np.c_[-(rows.expecting @ rows.span_means).toarray(), totals]
    for first in range(0, n, step := _CELLS_AT_ONCE // p + 1):
        at = slice(first, first + step)
        moves = mixes[at] @ mixed
        moves += (dense[at] * expected[at, None]) @ dense_bread
        on_terms = np.ravel(ones[at].multiply(moves).sum(axis=1))
        on_terms += _row_products(moves.take(terms, axis=1), dense[at])
        on_expected = _row_products(moves, rows.expecting[at] @ rows.means)
        events, on_scored = np.flatnonzero(observing[at].getnnz(axis=1)), on_expected.copy()
        on_scored[events] -= _row_products(moves[events], observing[first + events] @ rows.means)
        products = expected[at] * on_terms - on_expected, rows.martingale[at] * on_terms + on_scored
        yield correction.adjustment(
            moves, *products, in_spans[at], of_spans[at], has[at].astype(float)
        )


def _row_products(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)
