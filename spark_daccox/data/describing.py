"""The counts and means of each term, from what the blocks told of themselves when packed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from spark_daccox.arrays import Floats, quietly
from spark_daccox.data import groups
from spark_daccox.data.blocks import Blocks
from spark_daccox.data.prepared import Prepared
from spark_daccox.kernel.block import Block
from spark_daccox.kernel.description import Headcount, Kinds, People, Tallies, people
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Level, Number

EVERYONE = ""  # no term has this name


def references(terms: Terms) -> dict[str, Level]:
    """The reference level of each factor that has one, by column."""
    levels = {term for term in terms if isinstance(term, Level)}
    columns = dict.fromkeys(term.column for term in terms if term in levels)
    first = {column: Level(column, terms.vocabularies[column].labels[0]) for column in columns}
    return {column: level for column, level in first.items() if level not in levels}


def kinds_of(data: Prepared) -> Kinds:
    place = {column: i for i, column in enumerate(references(data.terms))}
    levels = sparse.lil_matrix((len(data.terms), len(place)))
    for i, term in enumerate(data.terms):
        if isinstance(term, Level) and term.column in place:
            levels[i, place[term.column]] = 1
    is_daily = data.terms.varies
    return Kinds(data.ranges.is_indicator & ~is_daily, is_daily, data.centre, levels.tocsr())


@quietly
def described(data: Prepared, blocks: Blocks) -> pd.DataFrame:
    """A row for each term, then each reference level, then everyone."""
    kinds, tallies = kinds_of(data), blocks.contents.tallies
    roles = data.source.parsing.roles
    if roles.id and roles.start and _may_be_parted(data, blocks, tallies):
        tallies = replace(tallies, heads=_heads_across_blocks(data, blocks, kinds))
    subjects = np.rint(tallies.heads.subjects)
    n = np.where(kinds.is_daily, tallies.n_days, subjects[-1])
    total, squares = np.where(kinds.is_daily, tallies.daily_moments, tallies.heads.moments)
    mean, variance = total / n + kinds.centre, (squares - total**2 / n) / (n - 1)

    is_share = np.r_[kinds.is_indicator, np.ones(kinds.levels.shape[1], bool), False]
    share, rest = subjects / subjects[-1], np.full(len(subjects) - len(n), np.nan)
    spread = share * (1 - share) * subjects[-1] / (subjects[-1] - 1)
    names = [*data.terms.names, *(level.name for level in references(data.terms).values())]
    sd = np.sqrt(np.maximum(np.where(is_share, spread, np.r_[variance, rest]), 0))
    table = {
        "subjects": subjects.astype(np.int64),
        "events": np.rint(tallies.events).astype(np.int64),
        "person_time": np.where(subjects > 0, tallies.person_time, 0.0),
        "mean": np.where(is_share, share, np.r_[mean, rest]),
        "sd": sd,
        "unit": np.r_[_units(data, mean, sd[: len(mean)]), rest],
        "is_share": is_share,
    }
    return pd.DataFrame(table, pd.Index([*names, EVERYONE], name="term", dtype=object))


def _units(data: Prepared, mean: Floats, sd: Floats) -> Floats:
    """How far one subject moves a term's sum: with two values their gap, and else about an SD."""
    ends = np.full((len(mean), 2), np.nan)
    for i, term in enumerate(data.terms):
        if isinstance(term, Number):
            own = term.summary(data.summaries)
            ends[i] = own.low, own.low + own.span
    gaps = sd**2 * (1 / np.abs(ends - mean[:, None])).sum(axis=1)
    return np.where(np.isfinite(gaps), gaps, sd)


def _may_be_parted(data: Prepared, blocks: Blocks, tallies: Tallies) -> bool:
    """Whether some subject has rows in several blocks, and was counted in each."""
    if blocks.contents.n_blocks == 1:
        return False
    # With daily exposures some subjects may be in no block, which would hide those in two.
    may_lack = data.daily is not None and bool(data.options.strata or blocks.shared_times)
    return may_lack or tallies.heads.subjects[-1] > data.subjects.n_subjects


def _heads_across_blocks(data: Prepared, blocks: Blocks, kinds: Kinds) -> Headcount:
    n_bytes = data.subjects.n_subjects * data.design_spec.row_bytes
    n_groups = groups.count_for_bytes(n_bytes)
    pieces = blocks.dataset.flat_map(partial(_by_subject, kinds, n_groups))
    whole = pieces.regroup(_joined, n_groups, n_bytes)
    return whole.total(partial(People.counted, kinds=kinds), "counting subjects")


def _by_subject(kinds: Kinds, n_groups: int, block: Block) -> Iterator[tuple[int, People]]:
    found = people(block, kinds)
    return ((key, found.take(at)) for key, at in groups.split(found.subject, n_groups))


def _joined(_: int, parts: list[People]) -> list[People]:
    return [People.joined(parts)]
