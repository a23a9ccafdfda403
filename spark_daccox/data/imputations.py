"""Find the imputations in a table that holds them one below another."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox.arrays import Bools
from spark_daccox.data import reading
from spark_daccox.data.chunk import ZERO_WEIGHT, Parsing
from spark_daccox.data.findings import FILTERED
from spark_daccox.data.roles import expected_names
from spark_daccox.data.shared_table import SharedTable, SharingEngine, Subgroup, count_levels
from spark_daccox.engines.base import Engine, Table
from spark_daccox.errors import DataError, recording, warn
from spark_daccox.io.cells import clean_text
from spark_daccox.io.cells.text import as_mask
from spark_daccox.io.names import fold
from spark_daccox.io.readers import read_options
from spark_daccox.options import Options, RunOptions
from spark_daccox.phrases import Count, plural
from spark_daccox.terms.columns import sorted_levels

MOST_IMPUTATIONS = 1000
ROW_NUMBERS = (".id", "_mi_id", "_mi_miss")  # which mice and Stata add, and no pattern means
_ZERO = ("0", "0.0")
_USUAL = (".imp", "_mi_m", "_mj", "imputation_", "_imputation_")  # in which 0 is the original


@dataclass(frozen=True)
class Together(Subgroup):
    """The rows of all these imputations."""

    levels: tuple[str, ...]

    def mask(self, cells: pa.Array | pa.ChunkedArray) -> Bools:
        return as_mask(pc.is_in(clean_text(cells), pa.array(self.levels)))


def _sizes(engine: Engine, table: Table, column: str) -> tuple[dict[str, int], int]:
    """The rows of each value, in order but for 0, which is last; and the rows that have none."""
    sizes: Counter[str | None] = Counter()
    for _, level, n in count_levels(engine, table, [column], MOST_IMPUTATIONS, "imputations"):
        sizes[level] += n
    levels = sorted(sorted_levels([*filter(None, sizes)]), key=_ZERO.__contains__)
    return {level: sizes[level] for level in levels}, sizes[None]


def imputations_in(
    engine: Engine, table: SharedTable, column: str, parsing: Parsing, options: Options
) -> list[Subgroup]:
    """Without any original data, which mice, Stata and SPSS number 0."""

    def rows(level: str) -> tuple[int, int]:
        """Those that are usable, and the gaps in the others."""
        own = SharingEngine(engine, table, f"counting {level}", Subgroup(column, level, False))
        with recording(hold=True):
            found = reading.read(own, table.opened, parsing, options, "the input", False).profile
        dropped = found.findings.dropped
        return found.n_rows, dropped.total() - dropped[FILTERED] - dropped[ZERO_WEIGHT]

    sizes, n_missing = _sizes(SharingEngine(engine, table, ""), table.opened, column)
    if len(sizes) > MOST_IMPUTATIONS:
        raise DataError(
            f"Column {column!r} has over {MOST_IMPUTATIONS:,} values, too many for --imputations. "
            "Name the column that numbers the imputed data sets."
        )
    if n_missing:
        text = "Left out {rows} in which {column} is missing, and so in no imputation."
        warn(text, rows=Count(n_missing, "row"), column=repr(column))
    if parsing.roles.where and column in parsing.roles.where.columns:
        sizes = {level: n for level, n in sizes.items() if rows(level)[0]}
    *others, zero = sizes or [""]
    if others and zero in _ZERO:
        is_original = fold(column) in _USUAL
        is_original |= sizes[zero] < min(sizes[level] for level in others)
        if is_original or rows(zero)[1] > rows(others[0])[1]:
            if (n := sizes.pop(zero)) > (most := max(sizes.values())):
                raise DataError(
                    f"The original data, where {column!r} is 0, have {n:,} rows, and no imputation "
                    f"has over {most:,}. Each must hold every row: in Stata, run mi convert flong. "
                    "If they do, remove the original data."
                )
            text = "Left out the {rows} where {column} is 0, as the data before imputation."
            warn(text, rows=Count(n, "row"), column=repr(column))
    if len(sizes) < 2:
        raise DataError(
            f"Column {column!r} has {plural(len(sizes), 'imputation')}, and pooling needs two or "
            "more. Impute again, or leave out --imputations for intervals that ignore imputation."
        )
    return [Subgroup(column, level, False) for level in sizes]


def warn_if_stacked(source: reading.Input, excluded: Sequence[str]) -> None:
    """For a fit that was not told of imputations."""
    used = [*source.parsing.roles.columns(), *excluded]
    for column in (c for c in source.table.columns if fold(c) in _USUAL and c not in used):
        if len(_sizes(source.engine, source.table, column)[0]) > 1:
            warn(
                f"Column {column!r} seems to number imputed data sets. Stacked, they count each "
                f"subject several times, so intervals are too narrow. Give --imputations {column}."
            )


def on_first_imputation(
    engine: Engine, options: Options, table: object, run: RunOptions, use: str
) -> Engine:
    """An engine that sees one, if the table has several: together they repeat each subject."""
    if options.imputations is None:
        return engine
    opened = engine.open(table, read_options(run), expected_names(options))
    for column in (name for name in opened.columns if fold(name) == fold(options.imputations)):
        if len(levels := [*_sizes(engine, opened, column)[0]]) > 1:
            warn(f"{use} of imputation {levels[0]} alone, as {column!r} repeats each subject.")
            first = Subgroup(column, levels[0], False)
            return SharingEngine(engine, SharedTable(table, opened), use, first)
    return engine
