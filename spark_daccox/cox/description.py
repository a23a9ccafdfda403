"""One block's counts by term, for a paper's Table 1. They are of people, and not weighted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spark_daccox.arrays import (
    Bools,
    Floats,
    Hashes,
    Ints,
    Matrix,
    Sums,
    find,
    offsets,
    run_starts,
)
from spark_daccox.cox.block import Block
from spark_daccox.cox.design import Part
from spark_daccox.cox.gram import rows_at_once
from spark_daccox.cox.rows import FollowUp


@dataclass(frozen=True, eq=False)
class Groups:
    """What is counted though it is no term: each level of the strata's columns, and each period."""

    strata: Hashes  # sorted
    levels: Matrix  # (strata, levels), sparse
    periods: Floats  # (periods, 2): each is after one time, and up to another

    def sums(self, follow: FollowUp, weights: Floats) -> Floats:
        """(3, groups), from each row's people, events and person-time."""
        sums = [np.zeros((3, 0))]
        if len(self.strata):
            at = find(self.strata, follow.strata())
            sums.append(
                np.array([np.bincount(at, w, len(self.strata)) for w in weights]) @ self.levels
            )
        start = 0.0 if follow.start is None else follow.start
        for edges, is_in in zip(self.periods, self._in_periods(follow), strict=True):
            time = np.clip(follow.stop, *edges) - np.clip(start, *edges)
            events = weights[1] @ (is_in & (follow.stop <= edges[1]))
            sums.append(np.c_[[weights[0] @ is_in, events, weights[0] @ time]])
        return np.hstack(sums)

    def members(self, follow: FollowUp) -> Matrix:
        """(rows, groups), sparse."""
        levels = [self.levels[find(self.strata, follow.strata())]] if len(self.strata) else []
        return sparse.hstack([*levels, sparse.csr_matrix(self._in_periods(follow).T * 1.0)], "csr")

    def _in_periods(self, follow: FollowUp) -> Bools:
        after, until = self.periods.T[:, :, None]
        return (follow.stop > after) & (follow.start is None or follow.start < until)


@dataclass(frozen=True, eq=False)
class Kinds:
    """What each term is. Counts are of each term, reference and group in turn, then everyone."""

    is_indicator: Bools  # of those that are not daily
    is_daily: Bools
    centre: Floats
    levels: Matrix  # (terms, factors), sparse: which terms are levels of each factor
    groups: Groups
    frequency: float | None  # the people for whom a weight of 1 stands, if weights count them

    def in_full(self, by_term: Floats, by_group: Floats, everyone: float) -> Floats:
        """From sums of the centred terms."""
        own = np.where(self.is_indicator, by_term + everyone * self.centre, everyone)
        return np.r_[own, everyone - self.levels.T @ own, by_group, everyone]

    def people_in(self, follow: FollowUp) -> Floats:
        return (
            np.ones(len(follow))
            if self.frequency is None
            else np.rint(follow.weights() * self.frequency)
        )


@dataclass(frozen=True, eq=False)
class Headcount(Sums):
    subjects: Floats
    moments: Floats  # (2, terms): the centred values and their squares, at each subject's entry


@dataclass(frozen=True, eq=False)
class Tallies(Sums):
    heads: Headcount
    events: Floats
    person_time: Floats
    n_days: float
    daily_moments: Floats  # as `moments`, over the days at risk

    @staticmethod
    def none() -> Tallies:
        zero = np.zeros(1)
        return Tallies(Headcount(zero, zero), zero, zero, 0, zero)


@dataclass(frozen=True, eq=False)
class People:
    """A row for each subject, or for each part of one's follow-up."""

    subject: Hashes
    entry: Floats
    count: Floats  # of the people whom it stands for
    values: Floats  # of the numbers, at entry
    has: Matrix  # sparse, over the terms, references and groups: above 0 if it ever had it

    def take(self, rows: Ints) -> People:
        return People(*(each[rows] for each in vars(self).values()))

    @staticmethod
    def joined(parts: Sequence[People]) -> People:
        """With one row for each subject."""
        subject, entry, count, values = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("subject", "entry", "count", "values")
        )
        owner, first = _owners(subject, entry)
        adder = sparse.csr_matrix((np.ones(len(owner)), (owner, np.arange(len(owner)))))
        has = adder @ sparse.vstack([part.has for part in parts], format="csr")
        return People(subject[first], entry[first], count[first], values[first], has)

    def counted(self, kinds: Kinds) -> Headcount:
        subjects = np.r_[(self.has != 0).T @ self.count, self.count.sum()]
        subjects[np.flatnonzero(~kinds.is_indicator)] = subjects[-1]
        moments = np.zeros((2, len(kinds.centre)))
        moments[:, ~(kinds.is_indicator | kinds.is_daily)] = _moments(self.values, self.count)
        return Headcount(subjects, moments)


def tally(block: Block, kinds: Kinds) -> Tallies:
    design, follow, rows = block.design.as_floats(), block.outcome.follow, _own_rows(block)
    length = follow.stop if follow.start is None else follow.stop - follow.start
    count = kinds.people_in(follow)
    weights = np.stack([count, count * follow.event, count * length])[:, rows]
    by_subject = follow.subject is not None and follow.start is not None
    sums, (moments, daily) = np.zeros((3, design.n_terms)), np.zeros((2, 2, design.n_terms))
    days = block.outcome.per_spell(count * follow.originals())
    for part in design.parts:
        is_daily, is_indicator = kinds.is_daily[part.terms], kinds.is_indicator[part.terms]
        if is_daily.any():
            daily[:, part.terms] = part.transposed_dot(days), part.gram(days).diagonal()
        if is_daily.all():
            continue
        at, n = _places(block, part)[rows], part.matrix.shape[0]
        if is_indicator.any():
            by_place = np.stack([np.bincount(at, weight, n) for weight in weights], axis=1)
            sums[:, part.terms] = part.transposed_dot(by_place.astype(float, copy=False)).T
        if not (by_subject or is_indicator.all()):
            moments[:, part.terms] = _moments(
                part.matrix if len(at) == n else part.matrix[at], weights[0]
            )
    by_group = kinds.groups.sums(follow.take(rows), weights)
    subjects, events, time = map(kinds.in_full, sums, by_group, weights.sum(axis=1))
    heads = people(block, kinds).counted(kinds) if by_subject else Headcount(subjects, moments)
    return Tallies(heads, events, time, days.sum(), daily)


def people(block: Block, kinds: Kinds) -> People:
    """The subjects of a block of interval rows."""
    follow, rows, p = block.outcome.follow, _own_rows(block), block.design.n_terms
    assert follow.subject is not None
    assert follow.start is not None
    subject, start = follow.subject[rows], follow.start[rows]
    owner, first = _owners(subject, start)
    n_rows, is_number = np.bincount(owner), ~(kinds.is_indicator | kinds.is_daily)
    values, has = np.zeros((len(first), is_number.sum())), sparse.csr_matrix((len(first), p))
    for part in block.design.parts:
        at = _places(block, part)[rows]
        if (numbers := is_number[part.terms]).any():
            columns = (np.cumsum(is_number) - 1)[part.terms[numbers]]
            values[:, columns] = part.matrix[at[first]][:, numbers]
        if (flags := kinds.is_indicator[part.terms]).any():
            shape, terms = (len(first), part.matrix.shape[0]), part.terms[flags]
            adder = sparse.csr_matrix((np.ones(len(at)), (owner, at)), shape)
            times = adder @ part.matrix[:, np.flatnonzero(flags)]
            if not sparse.issparse(times):
                times = np.rint(times + np.outer(n_rows, kinds.centre[terms]))
            found = sparse.coo_matrix(times)
            has += sparse.csr_matrix((found.data, (found.row, terms[found.col])), has.shape)
    references = sparse.csr_matrix(n_rows[:, None] - (has @ kinds.levels).toarray())
    own = follow.take(rows)
    adder = sparse.csr_matrix((np.ones(len(owner)), (owner, np.arange(len(owner)))))
    has = sparse.hstack([has, references, adder @ kinds.groups.members(own)], "csr")
    return People(subject[first], start[first], kinds.people_in(own)[first], values, has)


def _own_rows(block: Block) -> Ints | slice:
    """Without the copies that full risk sets make of rows."""
    is_own = block.outcome.follow.originals()
    return slice(None) if is_own.all() else np.flatnonzero(is_own)


def _places(block: Block, part: Part) -> Ints:
    """Where each row's values are in the part."""
    design, per_row = block.design, block.outcome.spells_per_row
    spell = np.arange(design.n_spells) if per_row is None else offsets(per_row)[:-1]
    if not part.per_unit or design.spells_per_unit is None:
        return spell
    return np.searchsorted(offsets(design.spells_per_unit), spell, "right") - 1


def _owners(subject: Hashes, start: Floats) -> tuple[Ints, Ints]:
    """Each row's subject, numbered from 0, and each subject's first row."""
    order = np.argsort(subject, kind="stable")
    is_new, start = run_starts(subject[order]), start[order]
    number = np.cumsum(is_new) - 1
    earliest = np.flatnonzero(start == np.minimum.reduceat(start, np.flatnonzero(is_new))[number])
    owner = np.empty(len(order), np.intp)
    owner[order] = number
    return owner, order[earliest[run_starts(number[earliest])]]


def _moments(values: Floats, count: Floats) -> Floats:
    total, step = np.zeros((2, values.shape[1])), rows_at_once(values.shape[1])
    for first in range(0, len(values), step):
        some, weight = values[first : first + step], count[first : first + step]
        total += weight.dot(some), weight.dot(np.square(some, dtype=float))
    return total
