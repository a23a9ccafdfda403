"""The levels of a factor, or the codes of a column of lists."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import Floats, Ints
from spark_daccox.io import cells


@dataclass(frozen=True)
class Vocabulary:
    """The labels that a model knows in a column, whether or not they are terms."""

    labels: tuple[str, ...]  # a factor's reference level comes first
    is_factor: bool = True  # a row has one label, and an unknown one is an error

    def places(self, labels: Sequence[str]) -> Ints:
        """Each label's place among the known ones, or -1."""
        known = {label: place for place, label in enumerate(self.labels)}
        found = [known.get(label, -1) for label in labels]
        if -1 in found and self.is_factor:
            # Another file may spell the level 2009 as 2009.0, or TRUE as true.
            loose = loosely(self.labels)
            uses = Counter(loose)
            again = {key: place for place, key in enumerate(loose) if uses[key] == 1}
            pairs = zip(found, loosely(labels), strict=True)
            found = [again.get(key, -1) if place == -1 else place for place, key in pairs]
        return np.array(found, np.intp)


def loosely(labels: Sequence[str]) -> list[float | str]:
    """A key that the spellings of one number, or of true or false, share."""
    return [
        value if value == value else label.lower() if label.lower() in ("true", "false") else label
        for label, value in zip(labels, _values(labels).tolist(), strict=True)
    ]


def sorted_levels(labels: Sequence[str]) -> list[str]:
    """By value if all are numbers, and otherwise by code point."""
    labels = sorted(labels)
    values = _values(labels)
    if np.isnan(values).any():
        return labels
    return [labels[i] for i in np.argsort(values, kind="stable")]


def _values(labels: Sequence[str]) -> Floats:
    return cells.parse_numbers(pa.array(labels, pa.string()))[0]
