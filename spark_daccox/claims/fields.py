"""Read the fields of one batch of raw rows, and keep account of what was seen. Runs on workers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.claims.layouts import FieldColumns
from spark_daccox.engines.base import Batch
from spark_daccox.errors import InputChanged
from spark_daccox.io.cells import Evidence, clean_text, parse_dates
from spark_daccox.io.cells import text as cell_text

Meaning = Callable[[str], int | None]
DateStyles = Mapping[str, str | None]  # by column: whether the month or the day is first
MISSING = -1
NO_ID = "have no id"


@dataclass
class Audit:
    """What the raw rows showed. The sum is the same however the rows were batched."""

    counts: Counter[str] = field(default_factory=Counter)
    dates: dict[str, Evidence] = field(default_factory=dict)  # by column
    unreadable: Counter[tuple[str, str]] = field(default_factory=Counter)  # by field and column
    examples: dict[str, str] = field(default_factory=dict)  # an unreadable cell, by column
    codes: Counter[tuple[int, str]] = field(default_factory=Counter)  # ICD version, diagnosis
    months: Counter[int] = field(default_factory=Counter)  # rows by month, from January 1970
    spellings: Counter[tuple[str, str]] = field(default_factory=Counter)  # by column of diagnoses
    by_year: Counter[tuple[str, int]] = field(default_factory=Counter)
    types: Counter[tuple[str, str]] = field(default_factory=Counter)  # cells of a kept column

    def __add__(self, other: Audit) -> Audit:
        sums: dict = {
            k: n + getattr(other, k) for k, n in vars(self).items() if isinstance(n, Counter)
        }
        both = Audit(dates=dict(self.dates), examples=other.examples | self.examples, **sums)
        for column, evidence in other.dates.items():
            both.add_dates(column, evidence)
        return both

    def add_dates(self, column: str, evidence: Evidence) -> None:
        self.dates[column] = self.dates.get(column, Evidence()) + evidence


def _plain(word: str) -> str:
    """In capitals, and without leading zeros."""
    return word.upper().removesuffix(".0").lstrip("0") or "0"


@dataclass(frozen=True)
class FieldReader:
    """A field reads as its first column that is not missing, and as missing if it has none."""

    table: pa.Table
    columns: FieldColumns
    date_styles: DateStyles
    audit: Audit = field(default_factory=Audit)

    def text(self, name: str, tidy: Callable[[str], str | None] | None = None) -> pa.Array:
        found = pa.nulls(len(self.table), pa.string())
        for column in self.columns.get(name, []):
            if tidy is None:
                text = clean_text(self.table[column])
            else:
                which, words = distinct(self.table[column])
                text = as_words(which, [word and tidy(word) for word in words])
            found = pc.coalesce(found, text)
        return found

    def days(self, name: str) -> Floats:
        found = np.full(len(self.table), np.nan)
        for column in self.columns.get(name, []):
            values, style = self.table[column], self.date_styles.get(column)
            days, evidence = parse_dates(values, style, open_ended=True)
            if evidence.n_bad:  # CMS writes zeros for a date that is missing
                text = clean_text(values)
                is_zero = cell_text.matches(text, r"0[0./-]*")
                text = pc.if_else(pa.array(is_zero), None, text)
                days, evidence = parse_dates(text, style, open_ended=True)
            self.audit.add_dates(column, evidence)
            found = np.where(np.isnan(found), days, found)
        return found

    def coded(
        self,
        name: str,
        meaning: Meaning,
        tidy: Callable[[str], str] = _plain,
        month: int | None = None,
    ) -> Ints:
        """`meaning` gets a cell as `tidy` spells it, and gives None to refuse it."""
        columns = self.columns.get(name, [])
        found = np.full(len(self.table), MISSING)
        for column in columns if month is None else columns[month::12]:
            which, words = distinct(self.table[column])
            meant = [meaning(tidy(word)) if word else MISSING for word in words]
            if None in meant:
                unknown = np.flatnonzero([value is None for value in meant])
                self.audit.unreadable[name, column] += int(np.isin(which, unknown).sum())
                self.audit.examples.setdefault(column, str(words[unknown[0]]))
            values = np.array([MISSING if value is None else value for value in meant])
            found = np.where(found == MISSING, values[which], found)
        return found

    def count(self, what: str, rows: Bools) -> None:
        self.audit.counts[what] += int(rows.sum())

    def set_aside(self, reasons: Mapping[str, Bools]) -> Bools:
        """The rows to keep. Each other row is counted under its first reason."""
        keep = np.ones(len(self.table), bool)
        self.count("rows", keep)
        for reason, rows in reasons.items():
            self.count(reason, keep & rows)
            keep &= ~rows
        self.count("kept", keep)
        return keep


Clean = Callable[[FieldReader], pa.Table]


def audit_batch(clean: Clean, columns: FieldColumns, styles: DateStyles, batch: Batch) -> Audit:
    clean(reader := FieldReader(batch.table, columns, styles))
    return reader.audit


def clean_batch(clean: Clean, columns: FieldColumns, styles: DateStyles, batch: Batch) -> pa.Table:
    rows = clean(reader := FieldReader(batch.table, columns, styles))
    if reader.audit.unreadable or any(seen.n_bad for seen in reader.audit.dates.values()):
        raise InputChanged()  # the first pass would have refused these cells
    return rows


def distinct(values: pa.Array | pa.ChunkedArray) -> tuple[Ints, list[str | None]]:
    """Each cell's place in a short list of clean values, so that each is interpreted once."""
    cells, places = cell_text.distinct(cell_text.plain_array(values))
    return places, cells.to_pylist()


def as_ints(values: Ints) -> pa.Array:
    return pa.array(values.astype(np.int32), mask=values == MISSING)


def as_dates(days: Floats | Ints) -> pa.Array:
    return pa.array(np.nan_to_num(days).astype(np.int32), mask=np.isnan(days)).cast(pa.date32())


def as_words(values: Ints, words: Sequence[str | None]) -> pa.Array:
    return pa.array(words, pa.string()).take(as_ints(values))


def is_null(values: pa.Array) -> Bools:
    return cell_text.as_mask(values.is_null())


def five_digits(code: str) -> str | None:
    """A ZIP code without its +4, and with any leading zeros that it lost as a number."""
    number = re.fullmatch(r"(\d{1,9})(-\d{4}|\.0)?", code)
    code = number[1].zfill(5 if len(number[1]) <= 5 else 9)[:5] if number else code
    return None if code in ("00000", "99999") else code  # CMS's fillers for an unknown one
