"""What competing events ask of a table: checks of their values, and the censoring curve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import Floats, Hashes, find, quietly, search_within
from spark_daccox.data.chunk import Chunk, same_value
from spark_daccox.data.life_table import (
    COMPETING,
    EVENTS,
    EXITS,
    WEIGHTED,
    life_table,
    running_sum,
)
from spark_daccox.data.reading import Input
from spark_daccox.errors import DataError, warn
from spark_daccox.io.cells.text import object_text
from spark_daccox.kernel.rows import FollowUp
from spark_daccox.phrases import listed, plural

_LEAST_CHANCE = 1e-12  # of being uncensored: a weight must stay finite


def check_outcomes(source: Input) -> None:
    """A misspelt or forgotten competing event would count as censoring, and inflate every risk."""
    parsing, findings = source.parsing, source.profile.findings
    column, wanted = parsing.roles.event, object_text(parsing.event_value)
    if wanted is None:
        return
    are_codes = parsing.verbatim is not None and column in parsing.verbatim.compared
    same = partial(same_value, are_codes=are_codes)
    if parsing.competing and same(pa.array(parsing.competing), wanted).any():
        raise DataError(f"{wanted!r} is --event-value, so it cannot be in --competing too.")
    others = sorted(findings.censoring_values)
    if unseen := [value for value in parsing.competing if value not in findings.competing_seen]:
        problem = f"Column {column!r} is never {listed(unseen)}"
        besides = (
            f"Beside the event, it has {listed([*findings.competing_seen, *others]) or 'nothing'}"
        )
        if not findings.competing_seen:
            raise DataError(
                f"{problem} in its {plural(findings.n_read, 'row')}. {besides}. Correct "
                "--competing, or leave it out."
            )
        warn(f"{problem}, which --competing lists. {besides}.")
    if not parsing.competing and others and not same(pa.array(others), others[0]).all():
        warn(
            f"Column {column!r} has several values beside {wanted!r}, and all count as censoring: "
            f"{listed(others)}. If one is a competing event, such as death, 1 - survival "
            "overstates the risk. Name it in --competing to get the cumulative incidence."
        )


@dataclass(frozen=True, eq=False)
class Uncensored:
    """The chance of no censoring before a time, by Kaplan and Meier's estimate in each stratum."""

    strata: Hashes | None  # None if they are pooled
    stratum: np.ndarray
    time: Floats  # of each censoring
    chance: Floats  # just after it
    tolerance: float

    def __call__(self, strata: Hashes, time: Floats) -> Floats:
        if not len(self.time):
            return np.ones(len(time))
        stratum = np.zeros(len(time), int) if self.strata is None else find(self.strata, strata)
        last = search_within(self.stratum, self.time, stratum, time - self.tolerance) - 1
        return np.where((last >= 0) & (self.stratum[last] == stratum), self.chance[last], 1.0)


@quietly
def censoring_curve(source: Input, tolerance: float) -> Uncensored:
    """From all the rows, with their weights. At a tied time, events come before censoring."""
    found = source.profile
    if is_pooled := found.strata is None:
        warn("The strata are too many for a censoring curve each, so they share one.")
    follow = source.chunks.map(partial(_follow_up, is_pooled))
    table = life_table(follow, found, len(found.strata or [0]), tolerance)
    assert table is not None
    counts, weights = table.sums[:, :WEIGHTED], table.sums[:, WEIGHTED:]
    has = counts[:, EXITS] > counts[:, EVENTS] + counts[:, COMPETING]
    ended = weights[has, EVENTS] + weights[has, COMPETING]
    share = (weights[has, EXITS] - ended) / (table.at_risk[has, 1] - ended)
    steps = np.log1p(-np.clip(np.nan_to_num(share), 0, 1 - _LEAST_CHANCE))
    chance = np.maximum(np.exp(running_sum(steps, table.group[has])), _LEAST_CHANCE)
    strata = None if is_pooled else table.groups
    return Uncensored(strata, table.group[has], table.time[has], chance, tolerance)


def _follow_up(is_pooled: bool, chunk: Chunk) -> FollowUp:
    return replace(chunk.follow, stratum=None) if is_pooled else chunk.follow
