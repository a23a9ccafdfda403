"""A model's counts by term."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox.data.describing import EVERYONE, references
from spark_daccox.report import small_counts
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Indicator, Level, Term

COLUMNS = ["subjects", "events", "person_time", "mean", "sd"]


def group_of(term: Term) -> str | None:
    """The name of the period or the level within which a product's effect holds."""
    if term.period:
        return term.period.name
    levels = [part.name for part in term.parts if isinstance(part, Indicator)]
    return ":".join(levels) if levels and len(term.parts) > 1 else None


@dataclass(frozen=True, eq=False)
class Description:
    """`table` has a row for each term and reference level, then for each level of the strata,
    whose column is in `stratum`, and the last for everyone.

    Beside COLUMNS it has `is_share`, for a row that counts only those with a level or a code.
    Once rounded it has `is_few`, for a term that may show no estimate.
    """

    table: pd.DataFrame

    @staticmethod
    def of(table: pd.DataFrame, terms: Terms, named: Collection[str]) -> Description:
        """With each reference level before the others of its factor.

        `named` are the strata's columns whose levels may be named, as they are no patients' ids.
        """
        table, names = table[~table.index.duplicated()].copy(), []
        first = references(terms)
        for term in terms:
            if isinstance(term, Level) and term.column in first:
                names.append(first[term.column].name)
            names.append(term.name)
            if (group := group_of(term)) in table.index and not table["is_share"][term.name]:
                table.loc[term.name, COLUMNS[:3]] = table.loc[group, COLUMNS[:3]]
        table.loc[[term.name for term in terms if term.period], ["mean", "sd"]] = np.nan
        names += list(table.index[table["stratum"].isin(named) & (table["subjects"] > 1)])
        return Description(table.loc[[*dict.fromkeys(names), EVERYONE]])

    def counts(self, name: str) -> pd.Series:
        """The subjects or the events, as they are shown."""
        as_shown = small_counts.shown if "is_few" in self.table else int
        cells = [small_counts.HIDDEN if np.isnan(n) else as_shown(n) for n in self.table[name]]
        return pd.Series(cells, self.table.index)

    def for_users(self) -> pd.DataFrame:
        counts = {name: self.counts(name) for name in COLUMNS[:2]}
        table = self.table[COLUMNS].assign(**counts)
        return table[self.table["stratum"] == ""].drop(EVERYONE)

    def saved(self) -> dict[str, list[Any]]:
        """A small count is text here too."""
        counts = {name: self.counts(name) for name in COLUMNS[:2]}
        table = self.table.drop(columns="unit", errors="ignore").assign(**counts)
        return table.reset_index().to_dict("list")

    @staticmethod
    def load(saved: Mapping[str, list[Any]]) -> Description:
        numbers = {small_counts.SMALL: small_counts.rounded(1), small_counts.HIDDEN: None}
        counts = {name: [numbers.get(n, n) for n in saved[name]] for name in COLUMNS[:2]}
        table = pd.DataFrame({**saved, **counts, "stratum": saved.get("stratum", "")}).astype(
            dict.fromkeys(COLUMNS, float)
        )
        names = pd.Index([*table.pop("term")[:-1], EVERYONE], name="term", dtype=object)
        return Description(table.set_index(names))
