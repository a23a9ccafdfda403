"""Fine and Gray's censoring curves: who shares one, and the curves themselves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spark_daccox.arrays import Bools, Floats, Hashes, find, quietly, search_within
from spark_daccox.cox.rows import FollowUp
from spark_daccox.data.chunk import Chunk
from spark_daccox.data.hashing import mix
from spark_daccox.data.life_table import COMPETING, EVENTS, EXITS, WEIGHTED, life_table, running_sum
from spark_daccox.data.reading import Input
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import DataError, warn
from spark_daccox.phrases import listed
from spark_daccox.terms.columns import Ones
from spark_daccox.terms.model_terms import Terms

MOST_GROUPS = 100  # each takes a forward sum in every pass
_LEAST_CHANCE = 1e-12  # of being uncensored: a weight must stay finite
_NAME = "finding the censoring groups"


@dataclass(frozen=True, eq=False)
class CensoringGroups:
    """Rows that share a censoring curve, within a stratum."""

    names: tuple[str, ...]  # of the variables that make the groups
    hashes: Hashes  # sorted
    chunks: Dataset[Chunk]  # in which each row has its group


def censoring_groups(source: Input, exposures: Terms) -> CensoringGroups:
    """By the columns of --censoring-by, or else by the exposures that are factors or flags."""
    given = source.parsing.roles.censoring_by
    names, chunks = given, source.chunks
    if not given and len(flags := _two_valued(source, exposures)):
        names = tuple(dict.fromkeys(term.variable for term in flags))
        chunks = chunks.map(partial(_grouped_by, flags))
    if names:
        (hashes,) = chunks.total(_groups_in, _NAME).values
        if len(hashes) <= MOST_GROUPS:
            return CensoringGroups(names, hashes, chunks)
        problem = f"The values of {listed(names)} make over {MOST_GROUPS} groups"
        if given:
            raise DataError(f"{problem}, too many for --censoring-by. Cut them into a few bands.")
        warn(f"{problem}, so they share a censoring curve. Name fewer in --censoring-by.")
    return CensoringGroups((), np.zeros(1, np.uint64), source.chunks)


@dataclass(frozen=True, eq=False)
class _Distinct:
    """The values of some columns, up to one more than there may be groups."""

    values: list[np.ndarray]

    @staticmethod
    def of(columns: Iterable[np.ndarray]) -> _Distinct:
        return _Distinct([np.unique(column)[: MOST_GROUPS + 1] for column in columns])

    def __add__(self, other: _Distinct) -> _Distinct:
        return _Distinct.of(map(np.append, self.values, other.values))


def _two_valued(source: Input, exposures: Terms) -> Terms:
    """Flags, however coded, and the levels of factors. Main effects stand for their products."""
    main = {term.variable for term in exposures if len(term.parts) == 1}
    is_own = [len(t.parts) == 1 or not main & {p.variable for p in t.parts} for t in exposures]
    terms = exposures.only(np.array(is_own, bool))
    if not len(terms):
        return terms
    found = source.chunks.total(partial(_values_in, terms), _NAME)
    has_two: Bools = np.array([len(values) == 2 for values in found.values])
    return terms.only(has_two)


def _values(terms: Terms, chunk: Chunk) -> Iterator[Floats]:
    for cells in terms.values(chunk.term_columns(terms), len(chunk)):
        dense = np.bincount(cells.rows, minlength=len(chunk)) if isinstance(cells, Ones) else cells
        yield dense.astype(float) + 0.0  # no negative zero


def _values_in(terms: Terms, chunk: Chunk) -> _Distinct:
    return _Distinct.of(_values(terms, chunk))


def _groups_in(chunk: Chunk) -> _Distinct:
    return _Distinct.of([chunk.follow.censoring_groups()])


def _grouped_by(terms: Terms, chunk: Chunk) -> Chunk:
    group = np.zeros(len(chunk), np.uint64)
    for values in _values(terms, chunk):
        group = mix(group) ^ values.view(np.uint64)
    return replace(chunk, follow=replace(chunk.follow, censoring=group))


@dataclass(frozen=True, eq=False)
class CensoringCurves:
    """Kaplan and Meier's chance of no censoring before a time, by stratum and group."""

    groups: Hashes
    by_stratum: bool
    keys: Hashes  # of the curves, sorted
    curve: np.ndarray  # of each censoring, as a position in `keys`
    time: Floats
    chance: Floats  # just after it
    tolerance: float

    def __call__(self, strata: Hashes, groups: Hashes, time: Floats) -> Floats:
        if not len(self.time):
            return np.ones(len(time))
        curve = find(self.keys, _key(self.by_stratum, strata, groups))
        last = search_within(self.curve, self.time, curve, time - self.tolerance) - 1
        return np.where((last >= 0) & (self.curve[last] == curve), self.chance[last], 1.0)


@quietly
def censoring_curves(source: Input, groups: CensoringGroups, tolerance: float) -> CensoringCurves:
    """From all the rows, with their weights. At a tied time, events come before censoring."""
    found = source.profile
    if not (by_stratum := found.strata is not None):
        warn("The strata are too many for a censoring curve each, so they share one.")
    follow = groups.chunks.map(partial(_follow_up, by_stratum))
    table = life_table(follow, found, len(found.strata or [0]) * len(groups.hashes), tolerance)
    assert table is not None
    counts, weights = table.sums[:, :WEIGHTED], table.sums[:, WEIGHTED:]
    has = counts[:, EXITS] > counts[:, EVENTS] + counts[:, COMPETING]
    ended = weights[has, EVENTS] + weights[has, COMPETING]
    share = (weights[has, EXITS] - ended) / (table.at_risk[has, 1] - ended)
    steps = np.log1p(-np.clip(np.nan_to_num(share), 0, 1 - _LEAST_CHANCE))
    chance = np.maximum(np.exp(running_sum(steps, table.group[has])), _LEAST_CHANCE)
    steps_at = table.group[has], table.time[has]
    return CensoringCurves(groups.hashes, by_stratum, table.groups, *steps_at, chance, tolerance)


def _key(by_stratum: bool, strata: Hashes, groups: Hashes) -> Hashes:
    return mix(strata) ^ groups if by_stratum else groups


def _follow_up(by_stratum: bool, chunk: Chunk) -> FollowUp:
    follow = chunk.follow
    return replace(follow, stratum=_key(by_stratum, follow.strata(), follow.censoring_groups()))
