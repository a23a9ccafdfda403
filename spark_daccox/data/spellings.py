"""Settle whether 250.1 and 250.10 are one number or two codes, once every batch has been seen."""

from __future__ import annotations

from collections.abc import Set

import pyarrow as pa

from spark_daccox.data.chunk import Parsing
from spark_daccox.data.findings import Findings
from spark_daccox.data.hashing import WORDS
from spark_daccox.data.verbatim import Verbatim
from spark_daccox.engines.base import Table
from spark_daccox.errors import warn
from spark_daccox.io.readers import Source
from spark_daccox.phrases import listed

_KEEP_APART = (
    "If they are different codes, put a letter before each, or save them as text in Parquet."
)


def has_types(table: Table) -> bool:
    """A text file has none: all its columns come as text."""
    if isinstance(table.handle, Source):
        return not all(map(pa.types.is_string, table.handle.schema.types))
    return len(table.text) < len(table.columns)


def _mixed_endings(findings: Findings) -> dict[str, list[str]]:
    """The id, cluster and strata columns that have whole numbers both as 250 and as 250.0."""
    found: dict[str, list[str]] = {}
    for column, ending in sorted(findings.endings):
        if ending != WORDS:
            found.setdefault(column, []).append(ending)
    return {column: endings for column, endings in found.items() if len(endings) > 1}


def numbers_that_are_codes(table: Table, findings: Findings) -> set[str]:
    return {column for column in _mixed_endings(findings) if _is_text(table, findings, column)}


def _is_text(table: Table, findings: Findings, column: str) -> bool:
    """Known to be: by its type, or by a code such as V45 among its cells."""
    has_words = (column, WORDS) in findings.endings or (column, True) in findings.compared
    return has_words or (column in table.text and has_types(table))


def _spellings(findings: Findings) -> dict[tuple[str, str], list[str]]:
    """By column and wanted number, where some cell writes that number in another way."""
    found: dict[tuple[str, str], list[str]] = {}
    for column, wanted, word in sorted(findings.spellings):
        found.setdefault((column, wanted), []).append(word)
    return {key: words for key, words in found.items() if words != [key[1]]}


def compared_as_codes(table: Table, parsing: Parsing, findings: Findings) -> set[str]:
    """The columns of text, but for an event column whose values are meant as numbers."""
    found = {column for column, _ in findings.compared if _is_text(table, findings, column)}
    event, value = parsing.roles.event, parsing.event_value
    counts = [len(words) for (column, _), words in _spellings(findings).items() if column == event]
    # Where each value has one spelling, as when 1 is always 1.0, nothing is merged.
    if not isinstance(value, str | None) or set(counts) == {1}:
        return found - {event}
    return found


def warn_of_matches(table: Table, parsing: Parsing, findings: Findings, settled: bool) -> None:
    codes = (parsing.verbatim or Verbatim()).compared
    for (column, wanted), words in _spellings(findings).items():
        is_text = _is_text(table, findings, column)
        if column in codes:
            if wanted not in words and not (settled and is_text):
                warn(
                    f"Column {column!r} is never {wanted!r}. It is read as codes, so "
                    f"{listed(words)} does not match. If that is meant, write the two alike."
                )
        elif len(words) > 1:
            remedy = "If they are different codes, give the value as text." if is_text else ""
            warn(
                f"Column {column!r} has {listed(words)}, which were all taken for {wanted!r}. "
                + ("The fit read it as numbers." if settled else remedy or _KEEP_APART)
            )
        elif is_text and not settled and isinstance(parsing.event_value, str):
            warn(f"Column {column!r} is never {wanted!r}, so {words[0]!r} was taken for it.")


def warn_of_endings(findings: Findings, settled: Set[str]) -> None:
    for column, endings in _mixed_endings(findings).items():
        if column not in settled:
            warn(
                f"Column {column!r} writes whole numbers in several ways, so "
                f"{' and '.join('1' + ending for ending in endings[:3])} would be one value. "
                f"{_KEEP_APART}"
            )
