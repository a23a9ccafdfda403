"""The claims' columns that the user names: those of --where, and those of --keep."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import Bools
from spark_daccox.claims.facilities import provider_number
from spark_daccox.claims.fields import Audit, FieldReader
from spark_daccox.claims.layouts import FieldColumns
from spark_daccox.claims.options import Rules
from spark_daccox.errors import DataError
from spark_daccox.io.cells.text import distinct, object_text, plain_array, plain_type
from spark_daccox.io.names import find_column

HOSPITAL = "hospital"  # stands for any layout's provider number


def kept_fields(rules: Rules) -> list[str]:
    """Kept columns go by position until the end, since Spark parses the dots in a name."""
    return [f"kept{place}" for place in range(len(rules.keep))]


def typed_names(rules: Rules) -> list[str]:
    return [name for name in (*rules.where, *rules.keep) if name.casefold() != HOSPITAL]


def find(rules: Rules, names: Sequence[str], recognized: FieldColumns) -> FieldColumns:
    """The named columns of one extract, as further fields."""

    def columns(name: str, role: str) -> list[str]:
        if name.casefold() != HOSPITAL:
            return [find_column(name, names, role)]
        if HOSPITAL not in recognized:
            raise DataError(
                f"{role} names the hospital, and no column of the claims is recognized as its "
                "provider number. Name one with --claim-columns hospital=COLUMN."
            )
        return recognized[HOSPITAL]

    kept = zip(kept_fields(rules), rules.keep, strict=True)
    return {field: columns(name, "--keep") for field, name in kept} | {
        f"where {name}": columns(name, "--where") for name in rules.where
    }


def passes(fields: FieldReader, rules: Rules) -> Bools:
    """Which claims have one of the wanted values in every column of --where."""
    passing = np.ones(len(fields.table), bool)
    for name, values in rules.where.items():
        field = f"where {name}"
        words, which = distinct(_text(fields, field, name))
        cells, found = words.to_pylist(), np.zeros(len(words), bool)
        are_numbers = _sql_type(fields.table[fields.columns[field][0]].type) in ("long", "double")
        for value in values:
            wanted = object_text(value) or ""
            wanted = provider_number(wanted.strip()) if name.casefold() == HOSPITAL else wanted
            is_value = _equal(cells, wanted, are_numbers or not isinstance(value, str))
            fields.count(_matches(name, value), is_value[which])
            found |= is_value
        passing &= found[which]
    return passing


def unmatched(rules: Rules, audit: Audit) -> list[tuple[str, object]]:
    """The values of --where that no claim has."""
    pairs = ((name, value) for name, values in rules.where.items() for value in values)
    return [pair for pair in pairs if not audit.counts[_matches(*pair)]]


def kept_text(fields: FieldReader, rules: Rules) -> list[pa.Array]:
    """Kept columns travel as text, since yearly files may differ in their types."""
    columns = []
    for field, name in zip(kept_fields(rules), rules.keep, strict=True):
        columns.append(_text(fields, field, name))
        kind = _sql_type(fields.table[fields.columns[field][0]].type)
        if columns[-1].null_count < len(columns[-1]):
            fields.audit.types.add((field, "string" if name.casefold() == HOSPITAL else kind))
    return columns


def kept_type(field: str, audit: Audit) -> str:
    """The type that the column had, or text if the files disagree."""
    types = {kind for of, kind in audit.types if of == field}
    return "double" if types == {"long", "double"} else types.pop() if len(types) == 1 else "string"


def _text(fields: FieldReader, field: str, name: str) -> pa.Array:
    return plain_array(fields.text(field, provider_number if name.casefold() == HOSPITAL else None))


def _equal(cells: Iterable[str | None], value: str, as_numbers: bool) -> Bools:
    """Text must match as text, or 0389 would be 389. A number matches however it is spelt."""

    def spelt(text: str | None) -> str | float:
        text = (text or "").strip().upper()
        return float(text) if as_numbers and re.fullmatch(r"-?\d{1,15}(\.\d*)?", text) else text

    wanted = spelt(value)
    return np.array([spelt(cell) == wanted for cell in cells], bool)


def _matches(name: str, value: object) -> str:
    return f"where {name}={value!r}"


def _sql_type(kind: pa.DataType) -> str:
    kind, types = plain_type(kind), pa.types
    if types.is_integer(kind):
        return "long"
    if types.is_floating(kind) or types.is_decimal(kind):
        return "double"
    return "boolean" if types.is_boolean(kind) else "date" if types.is_date(kind) else "string"
