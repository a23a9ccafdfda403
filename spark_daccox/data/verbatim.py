"""The columns whose text is taken as it is written."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from spark_daccox.io.names import fold


@dataclass(frozen=True)
class Verbatim:
    """Elsewhere NA is a missing value, and the id or stratum 250.0 is 250.

    A model keeps this, so that it reads new rows as it read its own, whatever file they are in.
    """

    words: frozenset[str] = frozenset()  # declared categories, in which NA is a level
    numbers: frozenset[str] = frozenset()  # codes, in which 250 and 250.0 are two values
    compared: frozenset[str] = frozenset()  # codes, in which a wanted 250.10 does not match 250.1
    dates: frozenset[str] = frozenset()  # a formula's, which count as days since 1970

    def saved(self) -> dict[str, list[str]]:
        return {key: sorted(columns) for key, columns in vars(self).items()}

    @staticmethod
    def load(saved: Mapping[str, list[str]], columns: Iterable[str]) -> Verbatim:
        """As a table with these columns spells their names."""

        def among(key: str) -> frozenset[str]:
            wanted = set(map(fold, saved.get(key, ())))
            return frozenset(name for name in columns if fold(name) in wanted)

        return Verbatim(among("words"), among("numbers"), among("compared"), among("dates"))
