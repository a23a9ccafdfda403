"""Decide how a column is spelt from all its cells, however they were batched."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from spark_daccox.errors import DataError, warn
from spark_daccox.phrases import Count

# A hint: the file gives cause to doubt that 1.234 is a plain decimal.
UNCLEAR = "unclear"

_UNREADABLE = {
    "number": "is not a number in {}. Correct those cells, or leave them empty if unknown.",
    "flag": "is not 0/1, true/false or yes/no in {}. Recode those cells, or leave them empty.",
    "date": (
        "is not a date in {}. Write real dates with four-digit years, such as 2009-03-17, "
        "20090317, 17MAR2009 or 03/17/2009, or leave the cells empty."
    ),
}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_SHORT_YEAR = re.compile(  # 3/17/09, 17MAR09 or Mar 17, 09
    rf"(\d\d?([-/.])\d\d?\2|\d\d?[-/. ]*{_MONTH}[-/ ]?|{_MONTH}[-/ ]\d\d?[-/, ]+)\d\d(?!\d)", re.I
)
_CENTURY = (
    "cannot be read in {}: a two-digit year does not say its century. "
    "Save the dates with four-digit years, such as 2009-03-17."
)
_MEANING = {
    "point": "a decimal point",
    "comma": "a decimal comma",
    "mdy": "the month first",
    "dmy": "the day first",
}


@dataclass(frozen=True)
class Evidence:
    """What some batches showed of a column's spelling. Add them in row order."""

    n: int = 0  # cells that are not missing
    n_bad: int = 0  # cells that no style can read
    example: str | None = None  # the first of those
    kind: str = ""  # "number", "flag" or "date"
    # By style, the first cell that only it can read.
    proof: Mapping[str, str] = field(default_factory=dict)
    # The first cell that the styles read differently: a number under the style that takes its
    # mark for a decimal one, a date under "date".
    doubt: Mapping[str, str] = field(default_factory=dict)
    used: frozenset[str] = frozenset()  # styles on which the values given out depend
    n_unzoned: int = 0  # instants, not at midnight UTC, whose dates depend on a zone nobody gave
    n_endless: int = 0  # dates such as 9999-12-31, which stand for "not yet"
    endless: str | None = None  # the first of those

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(
            n=self.n + other.n,
            n_bad=self.n_bad + other.n_bad,
            example=other.example if self.example is None else self.example,
            kind=self.kind or other.kind,
            proof={**other.proof, **self.proof},
            doubt={**other.doubt, **self.doubt},
            used=self.used | other.used,
            n_unzoned=self.n_unzoned + other.n_unzoned,
            n_endless=self.n_endless + other.n_endless,
            endless=self.endless or other.endless,
        )

    def settle(self, column: str, hint: str | None = None) -> str | None:
        """The one style of the whole column, or None if it does not matter."""
        if self.n_bad:
            count = f"{self.n_bad:,} of {self.n:,} cells (for example, {self.example!r:.80})"
            is_short = self.kind != "flag" and _SHORT_YEAR.match(self.example or "")
            problem = _CENTURY if is_short else _UNREADABLE[self.kind or "number"]
            raise DataError(f"Column {column!r} {problem.format(count)}")
        if self.n_endless:
            raise DataError(
                f"Column {column!r} has a date such as {self.endless} in {self.n_endless:,} of "
                f"{self.n:,} cells, which stands for no date. Write the real one, such as the "
                "last day of follow-up for those who have not left."
            )
        if self.n_unzoned:
            warn(
                "Column {column} holds instants, which are not at midnight UTC in {some}. Their "
                "dates were taken in UTC, so may be a day off. Store the column as dates, or use "
                "--engine spark with spark.sql.session.timeZone set to the zone it was written in.",
                column=repr(column),
                some=Count(self.n_unzoned, "row"),
            )
        if len(self.proof) > 1:
            both = " but ".join(
                f"{cell!r} has {_MEANING[style]}" for style, cell in sorted(self.proof.items())
            )
            raise DataError(f"Column {column!r} mixes two spellings: {both}. Use one throughout.")
        for style, cell in self.proof.items():
            if hint is not None and hint != style and hint in self.doubt:
                # One stray cell must not multiply the others by a thousand.
                raise DataError(
                    f"Column {column!r} was expected to have {_MEANING[hint]}, as in "
                    f"{self.doubt[hint]!r}, but {cell!r} has {_MEANING[style]}. "
                    f"Correct that cell, or give --decimal {style}."
                )
            return style
        return self._by_hint(column, hint) if self.doubt else None

    def stale(self, style: str | None) -> bool:
        """Whether some batch must be parsed again to have the values that `style` gives."""
        return style is not None and bool(self.used - {style})

    def _by_hint(self, column: str, hint: str | None) -> str:
        if self.kind == "date":
            if hint in ("mdy", "dmy"):
                return hint
            raise DataError(
                f"Column {column!r} has dates such as {self.doubt['date']!r}, and none shows "
                "whether the month or the day is first. Give --date-order mdy|dmy."
            )
        if hint in ("point", "comma"):
            return hint
        if hint is None and "comma" not in self.doubt:
            return "point"
        cell = self.doubt.get("comma") or self.doubt["point"]
        raise DataError(
            f"Column {column!r} has numbers such as {cell!r}, and none shows whether that mark "
            "sets off decimals or thousands. Give --decimal point|comma."
        )
