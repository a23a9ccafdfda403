"""Facts about all the usable rows, added up from the chunks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from itertools import pairwise
from operator import add, and_, or_
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats, Hashes, quietly, run_starts
from spark_daccox.cox.rows import RELATIVE_TOLERANCE
from spark_daccox.data.chunk import Chunk
from spark_daccox.data.findings import Findings
from spark_daccox.data.hashing import unmix
from spark_daccox.data.histogram import Grid, sample
from spark_daccox.options import MOST_SUBSETS
from spark_daccox.terms.columns import Column, Ones, TextColumn
from spark_daccox.terms.formula import MOST_TERMS
from spark_daccox.terms.frailty import GROUP, MOST_GROUPS

MOST_CODES = 500_000
MOST_STRATA = 50_000  # with a baseline each
MOST_TIMES = 4096  # beyond which event times count as continuous
LONGEST_LABEL = 1000
MANY_KEYS = 30  # from which a daily exposure's keys are enough to be the clusters


@dataclass(frozen=True)
class Tally:
    """Rows by label. Past its limit it stops counting, so that memory stays bounded."""

    counts: Counter[str]
    limit: int
    is_full: bool = False

    @staticmethod
    def of(labels: TextColumn, limit: int) -> Tally:
        counts = np.bincount(labels.codes, minlength=len(labels.dictionary))
        used = np.flatnonzero(counts)
        shown = used[: 1 if len(used) > limit else limit]
        pairs = zip(labels.dictionary.take(shown).to_pylist(), counts[shown].tolist(), strict=True)
        return Tally(Counter(dict(pairs)), limit, len(used) > limit)

    def __add__(self, other: Tally) -> Tally:
        if self.is_full or other.is_full:
            return self if self.is_full else other
        counts = self.counts + other.counts
        return Tally(counts, self.limit, len(counts) > self.limit)


def _tallies(mine: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    return theirs | {k: tally + theirs[k] if k in theirs else tally for k, tally in mine.items()}


def _times(mine: Floats | None, theirs: Floats | None) -> Floats | None:
    if mine is None or theirs is None:
        return None
    both = np.union1d(mine, theirs)
    return both if len(both) <= MOST_TIMES else None


def _strata(mine: dict[int, str] | None, theirs: dict[int, str] | None) -> dict[int, str] | None:
    if mine is None or theirs is None:
        return None
    both = theirs | mine
    return both if len(both) <= MOST_STRATA else None


def _keys(mine: Hashes, theirs: Hashes) -> Hashes:
    return np.union1d(mine, theirs)[:MANY_KEYS]


def _merged_by(merge: Callable[[Any, Any], Any]) -> Any:
    return field(metadata={"merge": merge})


@dataclass(frozen=True, eq=False)
class Profile:
    findings: Findings = _merged_by(add)
    chunks: dict[tuple[int, int], tuple[int, int]] = _merged_by(or_)  # rows and digest, by origin
    n_rows: int = _merged_by(add)
    n_events: int = _merged_by(add)
    n_competing: int = _merged_by(add)
    weight: float = _merged_by(add)
    whole_weights: bool = _merged_by(and_)
    offset: float = _merged_by(add)
    event_time: float = _merged_by(add)
    follow_up: float = _merged_by(add)
    first_time: float = _merged_by(min)
    last_time: float = _merged_by(max)
    last_index_day: float = _merged_by(max)  # of an exposure table, its last date
    # These three cover the competing events too, so that their model can use the same blocks.
    first_event: float = _merged_by(min)
    last_event: float = _merged_by(max)
    event_times: Floats | None = _merged_by(_times)  # None if there are many
    # For each covariate that is numbers:
    total: Floats = _merged_by(add)
    low: Floats = _merged_by(np.minimum)
    high: Floats = _merged_by(np.maximum)
    is_binary: np.ndarray = _merged_by(and_)
    as_numbers: frozenset[str] = _merged_by(or_)  # the text columns that some chunk read so
    levels: dict[str, Tally] = _merged_by(_tallies)
    grids: dict[str, Grid] = _merged_by(_tallies)  # of those in `Parsing.binned`
    tallies: dict[str, Tally] = _merged_by(_tallies)  # of "codes" and "subset"
    strata: dict[int, str] | None = _merged_by(_strata)  # labels by hash; None if there are many
    daily_keys: Hashes = _merged_by(_keys)  # no more than MANY_KEYS of them
    id_ranges: list[tuple[int, int]] = _merged_by(add)  # of each chunk in which no id repeats

    checksums: Floats | float = _merged_by(add)  # of an exposure table

    def tally_of(self, column: str, is_factor: bool) -> Tally:
        return self.levels[column] if is_factor else self.tallies["codes"]

    def totals(self) -> list[float]:
        """Sums that do not depend on the order of the rows, but for rounding."""
        counts = [
            tally.counts for tally in (self.levels | self.tallies).values() if not tally.is_full
        ]
        return [
            *(self.findings.n_read, self.n_rows, self.n_events, self.weight, self.offset),
            *(self.event_time, self.follow_up, *self.total),
            *(count[label] for count in counts for label in sorted(count)),
        ]

    def __add__(self, other: Profile) -> Profile:
        merge = {item.name: item.metadata["merge"] for item in fields(self)}
        return Profile(**{k: f(getattr(self, k), getattr(other, k)) for k, f in merge.items()})

    @property
    def ids_differ(self) -> bool:
        """Whether that is known without a shuffle, as it is of a table in the order of its ids."""
        apart = all(one[1] < other[0] for one, other in pairwise(sorted(self.id_ranges)))
        return apart and len(self.id_ranges) == sum(n > 0 for n, _ in self.chunks.values())

    @property
    def tolerance(self) -> float:
        """Within which times tie. It is R's, but capped, or epoch seconds would tie across 24 s."""
        typical, span = self.event_time / max(self.n_events, 1), self.last_time - self.first_time
        return RELATIVE_TOLERANCE * min(max(typical, 1.0), span or np.inf)

    @property
    def n_dropped(self) -> int:
        return self.findings.n_read - self.n_rows


@quietly  # infinite cells are refused later, with their count
def profile(
    chunk: Chunk, checksums: Callable[[Chunk], Floats] | None = None, binned: Sequence[str] = ()
) -> Profile:
    follow, n = chunk.follow, len(chunk)
    start, stop = follow.start, follow.stop
    numbers = np.array([_describe(c, n) for c in chunk.columns.values()]).reshape(-1, 4)
    events, weights = stop.compress(follow.ended()), follow.weight
    own = events if follow.competing is None else stop[follow.event]
    few = len(np.unique(events[: 2 * MOST_TIMES])) <= MOST_TIMES
    lists = {"codes": (chunk.codes, MOST_CODES), "subset": (chunk.subset, MOST_SUBSETS)}
    labelled = {name: c for name, c in chunk.columns.items() if isinstance(c, TextColumn)}
    days = chunk.index_day
    keys = np.zeros(0, np.uint64) if chunk.daily_key is None else chunk.daily_key
    rows = sample(n, len(binned))
    grids = {name: Grid.of(chunk.columns[name], n, rows, weights) for name in binned}
    return Profile(
        findings=chunk.findings,
        chunks={chunk.origin: (n, chunk.digest)},
        n_rows=n,
        n_events=len(own),
        n_competing=len(events) - len(own),
        weight=float(n if weights is None else weights.sum()),
        whole_weights=weights is None or bool((weights == np.round(weights)).all()),
        offset=0.0 if follow.offset is None else float(follow.offset.sum()),
        event_time=float(np.abs(own).sum()),
        follow_up=float(np.sum(stop if start is None else stop - start)),
        first_time=float((stop if start is None else start).min(initial=np.inf)),
        last_time=float(stop.max(initial=-np.inf)),
        last_index_day=-np.inf if days is None else float(days.max(initial=-np.inf)),
        first_event=float(events.min(initial=np.inf)),
        last_event=float(events.max(initial=-np.inf)),
        event_times=_times(events, events[:0]) if few else None,
        total=numbers[:, 0],
        low=numbers[:, 1],
        high=numbers[:, 2],
        is_binary=numbers[:, 3] > 0,
        as_numbers=frozenset(
            name
            for name, evidence in chunk.findings.evidence.items()
            if evidence.n and name not in labelled
        ),
        levels={
            name: Tally.of(labels, MOST_GROUPS if name == GROUP else MOST_TERMS + 1)
            for name, labels in labelled.items()
        },
        grids={name: grid for name, grid in grids.items() if grid},
        tallies={k: Tally.of(labels, most) for k, (labels, most) in lists.items() if labels},
        strata=_stratum_labels(chunk),
        daily_keys=pd.unique(keys[run_starts(keys)])[:MANY_KEYS],
        id_ranges=_id_range(follow.subject if start is None else None),
        checksums=checksums(chunk) if checksums else 0.0,
    )


def _id_range(subject: Hashes | None) -> list[tuple[int, int]]:
    if subject is None or not len(subject):
        return []
    ids = np.sort(unmix(subject))
    return [(int(ids[0]), int(ids[-1]))] if run_starts(ids).all() else []


def _describe(column: Column, n: int) -> tuple[float, float, float, bool]:
    """The total, the least, the greatest, and whether all are 0 or 1."""
    if isinstance(column, TextColumn) or not n:
        return 0, np.inf, -np.inf, True
    if isinstance(column, Ones):
        count = len(column.rows)
        return count, count == n, count > 0, True
    low, high = column.min(), column.max()
    if low in (0, 1) and high in (0, 1):
        count = int(np.count_nonzero(column == 1))
        if count + np.count_nonzero(column == 0) == n:
            return count, low, high, True
    return column.sum(dtype=np.float64), low, high, False


def _stratum_labels(chunk: Chunk) -> dict[int, str] | None:
    if chunk.strata is None:
        return {0: ""}
    hashes = np.zeros(len(chunk.strata.dictionary), np.uint64)
    hashes[chunk.strata.codes] = chunk.follow.strata()
    used = np.flatnonzero(np.bincount(chunk.strata.codes))
    if len(used) > MOST_STRATA:
        return None
    labels = chunk.strata.dictionary.take(used).to_pylist()
    return dict(sorted(zip(hashes[used].tolist(), labels, strict=True)))
