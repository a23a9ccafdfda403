"""What parsing found missing or wrong, and what to tell the user."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from spark_daccox.errors import DataError
from spark_daccox.io.cells import Evidence

_FAULTS = {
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


@dataclass
class Findings:
    n_read: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # rows, by column or reason
    faults: dict[tuple[str, str], tuple[int, str]] = field(default_factory=dict)  # count, example
    evidence: dict[str, Evidence] = field(default_factory=dict)
    event_values: Counter[str] = field(default_factory=Counter)
    clocks: set[tuple[str, bool]] = field(default_factory=set)  # time column, and if it had dates
    endings: set[tuple[str, str]] = field(default_factory=set)  # id column, and `Hashed.endings`
    compared: set[tuple[str, bool]] = field(default_factory=set)  # text column, and if it had words
    # Such a column, a number that is looked for in it, and a way in which it writes that number.
    spellings: set[tuple[str, str, str]] = field(default_factory=set)
    competing_seen: set[str] = field(default_factory=set)  # of the values in --competing
    censoring_values: set[str] = field(default_factory=set)  # a few of those that mark no event
    dates: set[str] = field(default_factory=set)  # a formula's columns that turned out to be dates

    def __add__(self, other: Findings) -> Findings:
        faults, evidence = dict(self.faults), dict(self.evidence)
        for key, (count, example) in other.faults.items():
            before = faults.get(key, (0, example))
            faults[key] = (before[0] + count, before[1])
        for name, more in other.evidence.items():
            evidence[name] = evidence[name] + more if name in evidence else more
        values = Counter(dict((self.event_values + other.event_values).most_common(8)))
        return Findings(
            self.n_read + other.n_read,
            self.dropped + other.dropped,
            faults,
            evidence,
            values,
            self.clocks | other.clocks,
            self.endings | other.endings,
            self.compared | other.compared,
            self.spellings | other.spellings,
            self.competing_seen | other.competing_seen,
            set(sorted(self.censoring_values | other.censoring_values)[:8]),
            self.dates | other.dates,
        )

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
