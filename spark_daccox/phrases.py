"""Counts and lists as messages word them."""

from __future__ import annotations

import itertools
import string
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass

LEAST = 11  # patients: CMS lets no smaller count out, nor a mean of fewer
SMALL = f"<{LEAST}"
HIDDEN = "hidden"  # an estimate that rests on a small count or, in formats 1 and 2, any count


def plural(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


@dataclass(frozen=True)
class Count:
    """A number of patients, or of their rows, days, events or codes, in a warning."""

    n: float
    noun: str = ""

    def __str__(self) -> str:
        return plural(self.n, self.noun) if self.noun else f"{self.n:,.0f}"


class Message(str):
    """Text that knows its counts, so that small ones can be hidden however it is worded."""

    parts: tuple[str | Count, ...]

    def __new__(cls, *parts: str | Count) -> Message:
        self = super().__new__(cls, "".join(map(str, parts)))
        self.parts = tuple(piece for part in parts for piece in getattr(part, "parts", [part]))
        return self

    @staticmethod
    def of(template: str, /, **fields: str | Count) -> Message:
        """Fills in `{name}`. The user's text belongs in a field, where braces mean nothing."""
        parts: list[str | Count] = []
        for text, name, _, _ in string.Formatter().parse(template):
            parts += [text] if name is None else [text, fields[name]]
        return Message(*parts)

    def reworded(self, reword: Callable[[str], str]) -> Message:
        """With the same counts, and the text between them passed through `reword`."""
        parts: list[str | Count] = []
        for is_text, group in itertools.groupby(self.parts, lambda part: isinstance(part, str)):
            run = list(group)
            parts += [reword("".join(map(str, run)))] if is_text else run
        return Message(*parts)


def listed(names: Collection[str], most: int = 12) -> str:
    return ", ".join(repr(name) for name in list(names)[:most]) + _more(len(names) - most)


def counted(counts: Counter[str], most: int = 12, noun: str = "row") -> Message:
    """Such as "age (3 rows), cci (1 row)"."""
    parts: list[str | Count] = []
    for name, count in counts.most_common(most):
        parts += [", ", f"{name} (", Count(count, noun), ")"]
    return Message(*parts[1:], _more(len(counts) - most))


def _more(count: int) -> str:
    return f" and {count:,} more" if count > 0 else ""
