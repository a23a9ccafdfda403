"""What parsing found in the cells, what that settles about reading them, and what to report."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Set
from dataclasses import dataclass, field

from spark_daccox.data.hashing import WORDS
from spark_daccox.data.roles import has_types
from spark_daccox.engines.base import Table
from spark_daccox.errors import DataError, warn
from spark_daccox.io.cells import Evidence
from spark_daccox.io.names import fold
from spark_daccox.phrases import listed

FEW_VALUES = 8  # of the event column, to show in a message
FILTERED = "not passing the filter"  # a reason for which rows are left out
_FAULTS = {
    "condition": ("is not 0 or 1, as --where needs,", "Compare it with a value, as in age < 65."),
    "event": (
        "is not 0 or 1",
        "Give --event-value with the value that marks an event, or recode it to 1 and 0.",
    ),
    "infinite": ("is infinite or absurdly large", "Correct those cells, or leave them empty."),
    "operand": (
        "is not a number, as a function in the formula needs,",
        'Compare text with a value, as in I(sex == "male"), or use factor().',
    ),
    "negative": ("is negative", "Correct or remove those rows."),
    "early": (
        "is before the origin",
        "Correct or remove those rows, or check --origin.",
    ),
    "other origin": (
        "differs from --origin",
        "Both are the date of time 0, so name one column in --origin and --index-date.",
    ),
    "empty": (
        "is not before the interval's end",
        "A row is at risk on (start, time]. Remove those rows, or if one holds an event, "
        "move its end a little later.",
    ),
}

_KEEP_APART = (
    "If they are different codes, put a letter before each, or save them as text in Parquet."
)


@dataclass(frozen=True)
class TextRules:
    """The columns whose text is read in a way of its own.

    Elsewhere NA is a missing value, and the id or stratum 250.0 is 250.
    A model keeps this, so that it reads new rows as it read its own, whatever file they are in.
    """

    words: frozenset[str] = frozenset()  # declared categories, in which NA is a level
    numbers: frozenset[str] = frozenset()  # codes, in which 250 and 250.0 are two values
    compared: frozenset[str] = frozenset()  # codes, in which a wanted 250.10 does not match 250.1
    dates: frozenset[str] = frozenset()  # a formula's, which count as days since 1970
    are_saved: bool = False  # they are a model's, and not for this table to settle

    def for_hashing(self, column: str, ignore_zeros: bool) -> tuple[bool, bool, bool]:
        """The options of `hash_cells`."""
        return ignore_zeros, column in self.words, column in self.numbers and not ignore_zeros

    def saved(self) -> dict[str, list[str]]:
        return {key: sorted(columns) for key, columns in vars(self).items() if key != "are_saved"}

    @staticmethod
    def load(saved: Mapping[str, list[str]], columns: Iterable[str]) -> TextRules:
        """As a table with these columns spells their names."""

        def among(key: str) -> frozenset[str]:
            wanted = set(map(fold, saved.get(key, ())))
            return frozenset(name for name in columns if fold(name) in wanted)

        return TextRules(among("words"), among("numbers"), among("compared"), among("dates"), True)


@dataclass
class Findings:
    n_read: int = 0
    checksum: float = 0.0  # of the outcomes of all the rows, dropped or not
    dropped: Counter[str] = field(default_factory=Counter)  # rows, by column or reason
    faults: dict[tuple[str, str], tuple[int, str]] = field(default_factory=dict)  # count, example
    evidence: dict[str, Evidence] = field(default_factory=dict)
    event_values: set[str] = field(default_factory=set)  # a few of that column's
    clocks: set[tuple[str, bool]] = field(default_factory=set)  # time column, and if it had dates
    endings: set[tuple[str, str]] = field(default_factory=set)  # id column, and `Hashed.endings`
    compared: set[tuple[str, bool]] = field(default_factory=set)  # text column, and if it had words
    # Such a column, a number that is looked for in it, and a way in which it writes that number.
    spellings: set[tuple[str, str, str]] = field(default_factory=set)
    competing_seen: set[str] = field(default_factory=set)  # of the values in --competing
    censoring_values: set[str] = field(default_factory=set)  # a few of those that mark no event
    dates: set[str] = field(default_factory=set)  # a formula's columns that turned out to be dates
    matched: set[tuple[str, str]] = field(default_factory=set)  # of the filter's columns and values

    def __add__(self, other: Findings) -> Findings:
        sums = "n_read", "checksum"
        unions = {k: v | getattr(other, k) for k, v in vars(self).items() if k not in sums}
        both = Findings(**unions, checksum=self.checksum + other.checksum)
        both.n_read, both.dropped = self.n_read + other.n_read, self.dropped + other.dropped
        for key in self.faults.keys() & other.faults.keys():
            both.faults[key] = self.faults[key][0] + other.faults[key][0], self.faults[key][1]
        for name in self.evidence.keys() & other.evidence.keys():
            both.evidence[name] = self.evidence[name] + other.evidence[name]
        both.event_values = set(sorted(both.event_values)[:FEW_VALUES])
        both.censoring_values = set(sorted(both.censoring_values)[:FEW_VALUES])
        return both

    @property
    def fingerprint(self) -> int:
        """It tells one table from another in any order of rows, and is too short to tell more."""
        return zlib.crc32(f"{self.n_read} {self.checksum:.9g}".encode()) % 2**16

    def text_columns(self, covariates: Collection[str]) -> set[str]:
        """The covariates that are categories unasked. A stray word must not make one."""
        found = set()
        for name in covariates:
            evidence = self.evidence.get(name, Evidence())
            if evidence.n_bad > evidence.n / 2:
                found.add(name)
            elif evidence.n_bad:
                raise DataError(
                    f"Column {name!r} is mostly numbers, but {evidence.n_bad:,} of its "
                    f"{evidence.n:,} cells are not (for example, {evidence.example!r}). Correct "
                    "them or leave them empty, or list the column in --categorical."
                )
        return found

    def styles(
        self, skip: Collection[str], decimal: str | None, dates: str | None
    ) -> dict[str, str]:
        """How each column is spelt, where that matters."""
        styles = {
            name: evidence.settle(name, dates if evidence.kind == "date" else decimal)
            for name, evidence in self.evidence.items()
            if name not in skip
        }
        return {name: style for name, style in styles.items() if style is not None}

    def refuse_faults(self) -> None:
        for (name, kind), (count, example) in self.faults.items():
            if kind in _FAULTS:
                problem, remedy = _FAULTS[kind]
                raise DataError(
                    f"Column {name!r} {problem} in {count:,} of {self.n_read:,} rows "
                    f"(for example, {example}). {remedy}"
                )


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


def compared_as_codes(
    table: Table, event: str | None, value: object, findings: Findings
) -> set[str]:
    """The columns of text, but for an event column whose values are meant as numbers."""
    found = {column for column, _ in findings.compared if _is_text(table, findings, column)}
    counts = [len(words) for (column, _), words in _spellings(findings).items() if column == event]
    # Where each value has one spelling, as when 1 is always 1.0, nothing is merged.
    if not isinstance(value, str | None) or set(counts) == {1}:
        return found - {event}
    return found


def warn_of_matches(table: Table, rules: TextRules, value: object, findings: Findings) -> None:
    codes, settled = rules.compared, rules.are_saved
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
        elif is_text and not settled and isinstance(value, str):
            warn(f"Column {column!r} is never {wanted!r}, so {words[0]!r} was taken for it.")


def warn_of_endings(findings: Findings, settled: Set[str]) -> None:
    for column, endings in _mixed_endings(findings).items():
        if column not in settled:
            warn(
                f"Column {column!r} writes whole numbers in several ways, so "
                f"{' and '.join('1' + ending for ending in endings[:3])} would be one value. "
                f"{_KEEP_APART}"
            )
