"""Open the study's tables, check every cell of the large ones, and give their clean rows to SQL."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import TypeAlias

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame

from spark_daccox.claims.fields import Audit, Clean, DateStyles, audit_batch, clean_batch
from spark_daccox.claims.layouts import ColumnMapping, FieldColumns, Layout
from spark_daccox.engines import frames
from spark_daccox.engines.base import Batch, Dataset, Engine, Table
from spark_daccox.engines.tables import is_path, source_table
from spark_daccox.errors import DataError, InputChanged
from spark_daccox.io.readers import ReadOptions, Source
from spark_daccox.io.readers.combine import split_by_columns
from spark_daccox.support.session import is_spark_frame
from spark_daccox.support.settings import flag

OneTable: TypeAlias = "str | os.PathLike[str] | DataFrame | pd.DataFrame | pa.Table"
Tables: TypeAlias = "OneTable | Sequence[OneTable]"


@dataclass(frozen=True)
class Extract:
    """Rows that have the same columns, and which of those holds each field."""

    table: Table
    layout: Layout
    columns: FieldColumns
    where: str  # " in PATH", or nothing for a table in memory

    def collect(self, engine: Engine) -> pa.Table | None:
        return frames.collect(engine, self.table, f"reading the {self.layout.what}")


@dataclass(frozen=True, eq=False)
class CleanRows:
    frame: DataFrame
    audit: Audit
    frame_sizes: list[tuple[DataFrame, int]]  # each input DataFrame, and the rows audited in it

    def check_unchanged(self) -> None:
        """Count the input DataFrames' rows again. A file's reader sees a change by itself."""
        if any(frame.count() != n_rows for frame, n_rows in self.frame_sizes):
            raise InputChanged()


def each_table(given: Tables) -> Sequence[object]:
    return given if isinstance(given, (list, tuple)) else [given]


def open_extracts(
    engine: Engine,
    given: Tables,
    layout: Layout,
    mapping: ColumnMapping,
    options: ReadOptions,
    expect: Sequence[str] = (),
) -> list[Extract]:
    """Yearly files differ in their columns, so even one path may give several extracts."""
    opened: list[tuple[Table, str]] = []
    for one in each_table(given):
        if not (is_path(one) or is_spark_frame(one) or isinstance(one, (pd.DataFrame, pa.Table))):
            raise DataError(
                f"Give the {layout.what} as a path, a DataFrame or an Arrow table, "
                f"not as {type(one).__name__}."
            )
        table = engine.open(one, options, [*layout.likely_names(mapping), *expect])
        groups = split_by_columns(table.handle) if isinstance(table.handle, Source) else []
        opened += [(source_table(rows), f" in {path}") for path, rows in groups] or [(table, "")]
    if not opened:
        raise DataError(f"No path is given for the {layout.what}. Give at least one.")
    found = layout.recognize_all([(table.columns, where) for table, where in opened], mapping)
    return [
        Extract(table, layout, columns, where)
        for (table, where), columns in zip(opened, found, strict=True)
    ]


def clean_extracts(
    engine: Engine,
    extracts: Sequence[Extract],
    clean: Clean,
    schema: pa.Schema,
    date_order: str | None,
) -> CleanRows:
    """A first pass audits every cell, because how to read a date depends on its whole column."""
    parts, total, sizes = [], Audit(), []
    for extract in extracts:
        names = list(dict.fromkeys(chain(*extract.columns.values())))
        batches = engine.scan(extract.table, names)
        audit = _audit(batches, extract, clean, {})
        _refuse_unreadable(extract.layout, audit)
        styles = {name: seen.settle(name, date_order) for name, seen in audit.dates.items()}
        if any(seen.stale(styles[name]) for name, seen in audit.dates.items()):
            audit = _audit(batches, extract, clean, styles)
        total += audit
        rows = batches.map(partial(clean_batch, clean, extract.columns, styles))
        parts.append(frames.to_frame(rows, schema))
        if is_spark_frame(extract.table.handle):
            sizes.append((extract.table.handle, audit.counts["rows"]))
    return CleanRows(reduce(lambda a, b: a.union(b), parts), total, sizes)


def _audit(batches: Dataset[Batch], extract: Extract, clean: Clean, styles: DateStyles) -> Audit:
    audit = partial(audit_batch, clean, extract.columns, styles)
    return batches.total(audit, f"checking the {extract.layout.what}") or Audit()


def _refuse_unreadable(layout: Layout, audit: Audit) -> None:
    if not audit.unreadable:
        return
    (field, column), count = min(audit.unreadable.items())
    raise DataError(
        f"Column {column!r} of the {layout.what} has an unknown code in {count:,} of "
        f"{audit.counts['rows']:,} rows (for example, {audit.examples[column]!r}). As {field} it "
        f"must hold {layout.fields[field].holds}. Recode it, or name another with "
        f"{flag(layout.option or '')}."
    )
