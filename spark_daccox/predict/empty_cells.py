"""Refuse to predict for a combination of levels that nobody in the fit had."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from spark_daccox.arrays import Bools, Floats
from spark_daccox.data.chunk import Chunk
from spark_daccox.errors import DataError
from spark_daccox.fit.result import Result
from spark_daccox.phrases import plural
from spark_daccox.predict.inputs import Scored
from spark_daccox.terms.columns import TextColumn, as_numbers
from spark_daccox.terms.model_terms import Terms


@dataclass(frozen=True, eq=False)
class EmptyCells:
    """An interaction's empty cell shows as a sum of 0/1 terms that was the same for everyone."""

    sums: Floats  # (cells, terms)
    values: Floats  # which those had

    @staticmethod
    def of(result: Result) -> EmptyCells:
        """Of the interactions that predict. A ridge or a LASSO has an estimate for any cell."""
        terms, aliases, options = result.terms, result.reported.aliases, result.options
        if aliases is None or not len(aliases) or options.shrinks:
            return EmptyCells(np.zeros((0, len(terms))), np.zeros(0))
        counts, has = result.described().table.loc[terms.names], aliases != 0
        predicts = (result.coef != 0) | (options.penalty == "none")
        used = {term.variable for term in compress(terms, predicts)}
        is_meant = [len(t.parts) > 1 and t.variable in used for t in terms]
        is_flag = counts["is_share"].to_numpy(bool) & ~terms.varies
        sums = aliases[has[:, is_meant].any(axis=1) & ~has[:, ~is_flag].any(axis=1)]
        means = sums @ counts["mean"].fillna(0).to_numpy()
        # One that is the same only within each stratum marks no empty cell.
        is_kept = np.isclose(means, means.round(), 0, 1e-6) | (not options.strata)
        return EmptyCells(sums[is_kept], means[is_kept].round())

    def refuse(self, scored: Scored, read: Bools) -> None:
        """`read` marks the terms that `scored` has."""
        if not len(self.sums):
            return
        ask = partial(self._rows_in, scored.scorer.terms, self.sums[:, read])
        if found := scored.source.chunks.total(ask, "checking the interactions"):
            raise DataError(
                f"The model has no estimate for {plural(sum(n for n, _ in found), 'row')} (for "
                f"example, {found[0][1]}): the fit saw nobody with that combination of values. "
                "Remove those rows, or fit again with levels merged or without that interaction."
            )

    def _rows_in(self, terms: Terms, sums: Floats, chunk: Chunk) -> list[tuple[int, str]]:
        """The number of rows in an empty cell, and the values of the first."""
        columns, n = chunk.term_columns(terms), len(chunk)
        found = np.array([terms.linear_predictor(columns, own, n) for own in sums])
        differs = np.abs(found - self.values[:, None]) > 1e-3
        if not len(rows := np.flatnonzero(differs.any(axis=0))):
            return []
        cells = []
        for name in terms.only(sums[differs[:, rows[0]].argmax()] != 0).columns:
            if isinstance(column := columns[name], TextColumn):
                cells.append(f"{name} = {column.dictionary[int(column.codes[rows[0]])]}")
            else:
                cells.append(f"{name} = {as_numbers(column, n)[rows[0]]:g}")
        return [(len(rows), ", ".join(cells))]
