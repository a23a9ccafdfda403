"""The counts and means of each term, from what the blocks told of themselves when packed."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd
from scipy import sparse

from spark_daccox.arrays import Floats, quietly
from spark_daccox.cox.description import Groups, Headcount, Kinds, People, Tallies, people
from spark_daccox.data import groups
from spark_daccox.data.blocks import Blocks
from spark_daccox.data.prepared import Prepared
from spark_daccox.data.roles import declared_levels
from spark_daccox.terms.columns import sorted_levels
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Level, Number, Period, Term

EVERYONE = ""  # no term has this name
_MOST_LEVELS = 100  # of a column of the strata that is described


def references(terms: Terms) -> dict[str, Level]:
    """The reference level of each factor that has one, by column."""
    levels = {term for term in terms if isinstance(term, Level)}
    columns = dict.fromkeys(term.column for term in terms if term in levels)
    first = {column: Level(column, terms.vocabularies[column].labels[0]) for column in columns}
    return {column: level for column, level in first.items() if level not in levels}


def frequency(data: Prepared) -> float | None:
    """The people in a weight of 1, if the weights count people."""
    options, found = data.options, data.source.profile
    are_counts = found.whole_weights and found.weight > found.n_rows
    return (
        data.design_spec.mean_weight
        if are_counts and not (options.robust or options.cluster)
        else None
    )


def is_stratum(part: Term) -> bool:
    return isinstance(part, Level) and part.column.startswith("strata(")


def _strata(data: Prepared) -> dict[str, pd.Categorical]:
    """Each stratum's level in each column that has few. The strata are in order of their hashes."""
    names, labels = data.source.parsing.roles.strata, data.source.profile.strata or {}
    rows = [labels[key].split(", ") for key in sorted(labels)]
    if any(len(row) != len(names) for row in rows):  # a label holds a comma of its own
        names, rows = (", ".join(names),), [[", ".join(row)] for row in rows]
    found = {}
    for name, own in zip(names, zip(*rows, strict=True), strict=False):
        derived = data.terms.derived.get(name)
        order = derived.levels if derived else declared_levels(data.source.table).get(name, ())
        if len(levels := set(own)) <= _MOST_LEVELS:
            ordered = dict.fromkeys([*order, *sorted_levels(list(levels))])
            found[name] = pd.Categorical(own, [level for level in ordered if level in levels])
    return found


def _periods(terms: Terms) -> list[Period]:
    return list(dict.fromkeys(term.period for term in terms if term.period))


def _groups(data: Prepared) -> Groups:
    edges = np.array([period.edges for period in _periods(data.terms)]).reshape(-1, 2)
    if not (columns := _strata(data).values()):
        return Groups(np.zeros(0, np.uint64), sparse.csr_matrix((0, 0)), edges)
    levels = [sparse.eye(len(own.categories), format="csr")[own.codes] for own in columns]
    strata = np.array(sorted(data.source.profile.strata or {}), np.uint64)
    return Groups(strata, sparse.hstack(levels, "csr"), edges)


def kinds_of(data: Prepared) -> Kinds:
    place = {column: i for i, column in enumerate(references(data.terms))}
    levels = sparse.lil_matrix((len(data.terms), len(place)))
    for i, term in enumerate(data.terms):
        if isinstance(term, Level) and term.column in place:
            levels[i, place[term.column]] = 1
    is_daily = data.terms.varies
    is_indicator = data.ranges.is_indicator & ~is_daily
    return Kinds(
        is_indicator, is_daily, data.centre, levels.tocsr(), _groups(data), frequency(data)
    )


@quietly
def described(data: Prepared, blocks: Blocks) -> pd.DataFrame:
    """A row for each term, reference level, level of the strata and period, then everyone.

    A level of the strata has its column in `stratum`.
    """
    kinds, tallies = kinds_of(data), blocks.contents.tallies
    roles = data.source.parsing.roles
    if roles.id and roles.start and _may_be_parted(data, blocks, tallies):
        tallies = replace(tallies, heads=_heads_across_blocks(data, blocks, kinds))
    subjects = np.rint(tallies.heads.subjects)
    n = np.where(kinds.is_daily, tallies.n_days, subjects[-1])
    total, squares = np.where(kinds.is_daily, tallies.daily_moments, tallies.heads.moments)
    mean, variance = total / n + kinds.centre, (squares - total**2 / n) / (n - 1)

    is_share = np.r_[kinds.is_indicator, np.ones(len(subjects) - len(n) - 1, bool), False]
    share, rest = subjects / subjects[-1], np.full(len(subjects) - len(n), np.nan)
    spread = share * (1 - share) * subjects[-1] / (subjects[-1] - 1)
    names = [*data.terms.names, *(level.name for level in references(data.terms).values())]
    strata = [(name, level) for name, own in _strata(data).items() for level in own.categories]
    columns = [""] * len(names) + [name for name, _ in strata]
    names += [Level(f"strata({name})", level).name for name, level in strata]
    names += [period.name for period in _periods(data.terms)]
    sd = np.sqrt(np.maximum(np.where(is_share, spread, np.r_[variance, rest]), 0))
    table = {
        "subjects": subjects.astype(np.int64),
        "events": np.rint(tallies.events).astype(np.int64),
        "person_time": np.where(subjects > 0, tallies.person_time, 0.0),
        "mean": np.where(is_share, share, np.r_[mean, rest]),
        "sd": sd,
        "unit": np.r_[_units(data, mean, sd[: len(mean)]), rest],
        "is_share": is_share,
        "stratum": columns + [""] * (len(subjects) - len(columns)),
    }
    return pd.DataFrame(table, pd.Index([*names, EVERYONE], name="term", dtype=object))


def _units(data: Prepared, mean: Floats, sd: Floats) -> Floats:
    ends = np.full((len(mean), 2), np.nan)
    for i, term in enumerate(data.terms):
        if isinstance(term, Number):
            own = term.summary(data.summaries)
            ends[i] = own.low, own.low + own.span
    return one_subject(mean, sd, ends.T)


def one_subject(mean: Floats, sd: Floats, ends: Floats) -> Floats:
    """How far one subject moves a term's sum: with two values their gap, and else about an SD."""
    gaps = sd**2 * (1 / np.abs(ends - mean)).sum(axis=0)
    return np.where(np.isfinite(gaps), gaps, sd)


def _may_be_parted(data: Prepared, blocks: Blocks, tallies: Tallies) -> bool:
    """Whether some subject has rows in several blocks, and was counted in each."""
    if blocks.contents.n_blocks == 1:
        return False
    # With daily exposures some subjects may be in no block, which would hide those in two.
    may_lack = data.daily is not None and bool(data.options.strata or blocks.shared_times)
    return (
        may_lack
        or frequency(data) is not None
        or tallies.heads.subjects[-1] > data.subjects.n_subjects
    )


def _heads_across_blocks(data: Prepared, blocks: Blocks, kinds: Kinds) -> Headcount:
    n_bytes = data.subjects.n_subjects * data.design_spec.row_bytes
    parts = blocks.dataset.map(partial(people, kinds=kinds))
    n_subjects = data.subjects.n_subjects
    whole = groups.together(parts, attrgetter("subject"), People.joined, n_subjects, n_bytes)
    return whole.total(partial(People.counted, kinds=kinds), "counting subjects")
