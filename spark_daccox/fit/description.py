"""A model's counts by term, and which of them must be hidden."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats
from spark_daccox.data.describing import EVERYONE, references
from spark_daccox.report import small_counts
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Level

COLUMNS = ["subjects", "events", "person_time", "mean", "sd"]


@dataclass(frozen=True)
class Hidden:
    """The rows whose counts are not shown. With the subjects go the events."""

    subjects: frozenset[str] = frozenset()
    events: frozenset[str] = frozenset()

    def __or__(self, other: Hidden) -> Hidden:
        subjects = self.subjects | other.subjects
        return Hidden(subjects, self.events | other.events | subjects)


@dataclass(frozen=True, eq=False)
class Description:
    """`table` has a row for each term and reference level, and the last for everyone.

    Beside COLUMNS it has `is_share`, for a row that counts only those with a level or a code, and
    `factor`, the name that rows share if they add up to everyone.
    """

    table: pd.DataFrame
    hidden: Hidden = Hidden()

    @staticmethod
    def of(table: pd.DataFrame, terms: Terms, hide: bool) -> Description:
        """With each reference level before the others of its factor."""
        first = references(terms)
        factors: dict[str, str] = {}
        for term in terms:
            factor = term.column if isinstance(term, Level) and term.column in first else ""
            if factor:
                factors.setdefault(first[factor].name, factor)
            factors[term.name] = factor
        table.loc[[term.name for term in terms if term.period], ["mean", "sd"]] = np.nan
        whole = Description(table.loc[[*factors, EVERYONE]].assign(factor=[*factors.values(), ""]))
        # Less a product's count, those of its parts would give cells that no table shows.
        products = {t.name for t in terms if len(t.columns) > 1 and table["is_share"][t.name]}
        return whole.hiding(Hidden(frozenset(products))) if hide else whole

    def shown(self) -> pd.DataFrame:
        """With NaN for whatever is hidden."""
        table = self.table.copy()
        if self.hidden.events:
            table = table.astype(dict.fromkeys(COLUMNS, float))
            table.loc[table.index.isin(self.hidden.events), "events"] = np.nan
            table.loc[table.index.isin(self.hidden.subjects), COLUMNS] = np.nan
        return table

    def for_users(self) -> pd.DataFrame:
        table = self.shown()[COLUMNS].drop(EVERYONE)
        for name in ("subjects", "events"):
            cells = [small_counts.HIDDEN if np.isnan(n) else int(n) for n in table[name]]
            table[name] = pd.Series(cells, table.index)
        return table

    def saved(self) -> dict[str, list[Any]]:
        return self.shown().reset_index().to_dict("list")

    @staticmethod
    def load(saved: Mapping[str, list[Any]]) -> Description:
        table = pd.DataFrame(saved).astype(dict.fromkeys(COLUMNS, float))
        table = table.set_index(pd.Index(table.pop("term"), name="term", dtype=object))
        gone = (frozenset(table.index[table[name].isna()]) for name in ("subjects", "events"))
        return Description(table, Hidden(*gone))

    def hiding(self, more: Hidden = Hidden()) -> Description:
        """With its small counts hidden, and `more`, and whatever would give one of those back."""
        return replace(self, hidden=to_hide([self.table], self.hidden | more))


def to_hide(tables: Sequence[pd.DataFrame], known: Hidden) -> Hidden:
    """The rows to hide in all these tables, which are the parts of a whole that may be known."""
    rows = pd.concat([table[["is_share", "factor"]] for table in tables])
    rows = rows[~rows.index.duplicated()]
    subjects, events = (
        np.column_stack([table[name].reindex(rows.index, fill_value=0) for table in tables])
        for name in ("subjects", "events")
    )
    everyone, names = rows.index.get_loc(EVERYONE), rows.index.to_numpy()
    hide, found = np.zeros(len(rows), bool), []
    for counts, seeds in (
        (subjects, known.subjects),
        (np.c_[events, subjects - events], known.events),
    ):
        hide = hide | rows.index.isin(seeds)
        if hide[everyone] or small_counts.is_small(counts[everyone]).any():
            hide[:] = True
        for at in _partitions(rows, subjects, subjects[everyone]):
            rest = counts[everyone] - counts[at[0]]  # those without a code are a level too
            levels = counts[at] if len(at) > 1 else np.array([counts[at[0]], rest])
            hide[at] = small_counts.cover(levels, np.resize(hide[at], len(levels)))[: len(at)]
        found.append(frozenset(names[hide]))
    return Hidden(*found)


def _partitions(rows: pd.DataFrame, subjects: Floats, everyone: Floats) -> Iterator[list[int]]:
    """The positions of each factor's levels, and of each other indicator alone.

    Where subjects move between levels, those who never had a level are not the other levels' sum.
    """
    found: dict[object, list[int]] = {}
    for i, (is_share, factor) in enumerate(rows.itertuples(index=False)):
        if is_share:
            found.setdefault(factor or i, []).append(i)
    for at in found.values():
        if len(at) > 1 and (subjects[at].sum(axis=0) > everyone).any():
            yield from ([i] for i in at)
        yield at
