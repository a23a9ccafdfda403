"""What each claim's diagnoses mean to the study. Runs on workers."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.arrays import Bools, Ints
from spark_daccox.claims import charlson
from spark_daccox.claims.codes import Codebook, evident_version, undotted
from spark_daccox.claims.fields import MISSING, Audit, FieldReader, distinct
from spark_daccox.errors import DataError
from spark_daccox.io.cells import split_codes
from spark_daccox.io.cells.text import is_list, plain_type

# What a cell shows of its column's past. A short code alone may be a slip of typing.
NUMBER, SHORT, INTACT = "number", "short", "intact"
_SPELLING = re.compile(
    rf"(?P<{NUMBER}>\d{{4,5}}\.0)|(?P<{SHORT}>[1-9]\d?(?:\.\d*)?)|(?P<{INTACT}>0+[1-9][\d.]*)"
)


def interpret(
    fields: FieldReader, codebook: Codebook, keep: Bools, late: Bools, anywhere: bool
) -> list[pa.Array]:
    """For each claim: whether it has the condition, its Charlson diseases, its comorbidities.

    `late` marks those that end in ICD-10's time. Unless `anywhere`, only the principal
    diagnosis can be the condition.
    """
    n = len(keep)
    rows, which, is_principal, codes = _listed_codes(fields, keep)

    # A claim's codes are of one version. Its date decides only if they do not.
    votes = np.array([{9: -1, 0: 0, 10: 1}[evident_version(code)] for code in codes], np.int64)
    balance = np.bincount(rows, votes[which], n)
    icd10 = np.where(balance == 0, late, balance > 0)
    which = 2 * which + np.where(votes[which] == 0, icd10[rows], votes[which] > 0)
    keys = [(code, version) for code in codes for version in (9, 10)]
    for (code, version), count in zip(keys, np.bincount(which, minlength=len(keys)), strict=True):
        if count:
            fields.audit.codes[version, code] += int(count)

    condition = np.zeros(n, bool)
    is_condition = np.array([codebook.is_condition(*key) for key in keys], bool)[which]
    condition[rows[is_condition & (is_principal | anywhere)]] = True
    diseases = np.zeros(n, np.int32)
    bits = np.array([charlson.disease_bits(*key) for key in keys], np.int32)[which]
    np.bitwise_or.at(diseases, rows[bits > 0], bits[bits > 0])

    meanings = [codebook.comorbidities(*key) for key in keys]
    lengths = np.array([len(meaning) for meaning in meanings], np.int64)
    listed = pa.array(meanings, pa.list_(pa.string())).take(which).flatten()
    offsets = np.r_[0, np.bincount(rows, lengths[which], n).cumsum()].astype(np.int32)
    return [pa.array(condition), pa.array(diseases), pa.ListArray.from_arrays(offsets, listed)]


def refuse_numbers(audit: Audit) -> None:
    """Refuse diagnoses that are numbers, or that were numbers before they were saved as text."""
    seen = audit.spellings
    for column in sorted({column for column, _ in seen}):
        if count := seen[column, NUMBER] + (0 if seen[column, INTACT] else seen[column, SHORT]):
            raise _read_as_numbers(column, count, audit.examples[column])


def refuse_number_objects(frame: pd.DataFrame, columns: Iterable[str]) -> None:
    """pandas may read only some of a column's cells as numbers. Workers would get them as text."""
    for column in frame.columns.intersection(list(columns)):
        if frame[column].dtype == object and pd.api.types.infer_dtype(frame[column]) != "string":
            cells = frame[column].explode().dropna()
            if numbers := list(filter(pd.api.types.is_number, cells)):
                raise _read_as_numbers(column, len(numbers), str(numbers[0]))


def _read_as_numbers(column: str, count: int, example: str) -> DataError:
    return DataError(
        f"Column {column!r} of the claims has diagnoses that were read as numbers ({count:,} show "
        f"it, for example {example!r}). Numbers lose their leading zeros: 0389 (sepsis) becomes "
        "389 (hearing loss). Give the path of the original file, or read it as text, as with "
        "dtype=str in pandas."
    )


def _is_numeric(kind: pa.DataType) -> bool:
    kind = plain_type(kind.value_type if is_list(kind) else kind)
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def _count_spellings(
    audit: Audit, column: str, words: list[str | None], which: Ints, is_numeric: bool
) -> None:
    counts = np.bincount(which, minlength=len(words)).tolist()
    for word, count in zip(words, counts, strict=True):
        if not (word and count):
            continue
        found = _SPELLING.fullmatch(word)
        if spelling := NUMBER if is_numeric else found and found.lastgroup:
            audit.spellings[column, spelling] += count
            if spelling != INTACT:
                audit.examples.setdefault(column, word)


def _listed_codes(fields: FieldReader, keep: Bools) -> tuple[Ints, Ints, Bools, list[str]]:
    """Every diagnosis of the kept rows, in order of row.

    Gives its row, its place in a list, and whether it is the principal one.
    """
    places: dict[str, int] = {}
    all_rows, all_places, all_positions = [], [], []
    columns, principal = fields.columns["diagnoses"], fields.columns.get("principal", [])
    lacks_principal = keep.copy()
    for column in dict.fromkeys([*principal, *columns]):
        values, rows = fields.table[column], np.arange(len(keep))
        is_numeric = _is_numeric(values.type)
        if columns == [column] or pa.types.is_nested(values.type):
            rows, values = split_codes(values)
        which, words = distinct(values)
        _count_spellings(fields.audit, column, words, which[keep[rows]], is_numeric)
        codes = [undotted(word or "") for word in words]
        found = [places.setdefault(code, len(places)) if code else MISSING for code in codes]
        place = np.array(found, np.int64)[which]
        wanted = (place != MISSING) & keep[rows]
        rows = rows[wanted]
        is_principal = np.zeros(len(rows), bool)
        if column in principal:
            is_principal = lacks_principal[rows] & (np.diff(rows, prepend=-1) > 0)
            lacks_principal[rows] = False
        all_rows.append(rows)
        all_places.append(place[wanted])
        all_positions.append(is_principal)
    rows = np.concatenate(all_rows)
    order = np.argsort(rows, kind="stable")
    which, is_principal = np.concatenate(all_places), np.concatenate(all_positions)
    return rows[order], which[order], is_principal[order], list(places)
