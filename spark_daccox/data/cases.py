"""Pack the cases of a case-crossover, each with the places of its days in its area's series."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats, quietly
from spark_daccox.cox.description import Headcount, Tallies
from spark_daccox.cox.likelihood import CoxStats, TimeWeight
from spark_daccox.cox.referents import Cases, case_sums
from spark_daccox.cox.rows import FollowUp, Rows, Ties
from spark_daccox.data.blocks import Blocks, Contents, RowCounts
from spark_daccox.data.chunk import Chunk
from spark_daccox.data.describing import EVERYONE, frequency, one_subject
from spark_daccox.data.exposures import Lookup, referent_offsets
from spark_daccox.data.packing import Packed, account_for_gaps
from spark_daccox.data.prepared import Prepared
from spark_daccox.engines.base import T
from spark_daccox.errors import InputChanged
from spark_daccox.method.problem import FirstEstimator
from spark_daccox.phrases import Count, Message, counted
from spark_daccox.terms.model_terms import Parts, Terms, fixed_parts, product_values
from spark_daccox.terms.term import CrossColumn, Indicator, Level, Number, Summary, Term


class CaseBlocks(Blocks):
    _at_zero: CoxStats | None = None  # the first pass, which the likelihood ratio needs again

    def total(self, function: Callable[[Any], T], name: str, n_bytes: float = 0) -> T:
        return self.dataset.total(function, name, n_bytes)

    def stats(
        self, beta: Floats, information: bool, time_weight: TimeWeight | None = None
    ) -> CoxStats:
        if self._at_zero and not (information or beta.any()):
            return self._at_zero
        self.n_passes += 1
        ask = partial(case_sums, beta=beta, information=information)
        found = self.total(ask, f"pass {self.n_passes}", 4 * information * len(beta) ** 2)
        if not found or found.n_rows != self.contents.n_rows:
            raise InputChanged()
        self._at_zero = self._at_zero if beta.any() else found
        return found


def pack_cases(data: Prepared, estimator: FirstEstimator | None = None) -> Packed:
    assert data.daily is not None
    own, found = _own_columns(data), data.source.profile
    n_bytes = found.n_rows * 8.0 * (8 + len(own))
    data.source.engine.reserve(n_bytes)
    rows = data.chunks.map(partial(_encoded, data.terms, own, data.design_spec.mean_weight))
    packer = partial(_packed, data.terms, data.centre, frequency(data))
    packed = CaseBlocks(data.daily.join(rows, packer, n_bytes), None, Ties(), "packing")
    data.source.held.release()
    data.daily.release()
    data.daily.refuse_repeats(packed.contents.row_counts.repeats)
    _audit(data, packed.contents.row_counts)
    return Packed(data, packed)


def _own_columns(data: Prepared) -> list[Parts]:
    """What a case brings: the terms' multipliers, and then what is only to be described."""
    multipliers, alone = data.terms.varying.multipliers, [(p,) for p in _modifiers(data.terms)]
    return [*dict.fromkeys([*multipliers, (), *alone, *(_group(data, m) for m in multipliers)])]


def _modifiers(terms: Terms) -> list[Term]:
    """With each factor's reference level."""
    every = (part for some in terms.varying.multipliers for part in some)
    parts = [part for part in every if isinstance(part, (Indicator, Number))]
    firsts = [Level(p.column, first) for p in parts if (first := terms.reference(p))]
    return [*dict.fromkeys([*firsts, *parts])]


def _group(data: Prepared, parts: Parts) -> Parts:
    """Those of them that are 0 or 1."""
    return tuple(part for part in parts if part.summary(data.summaries).is_indicator)


def _encoded(terms: Terms, own: list[Parts], mean_weight: float, chunk: Chunk) -> Rows:
    follow, parsed = chunk.follow, terms.parsed(chunk.columns, len(chunk))
    follow = replace(
        follow,
        weight=None if follow.weight is None else follow.weight / mean_weight,
        daily_key=chunk.daily_key,
        index_day=chunk.index_day,
    )
    return Rows(follow, product_values(own, parsed))


def _packed(
    terms: Terms, centre: Floats, people: float | None, pieces: list[Rows], lookup: Lookup
) -> Iterator[tuple[Cases | None, Contents]]:
    if (repeats := lookup.repeats())[0]:
        yield None, Contents(RowCounts(repeats=[repeats]))
    if repeats[0] or not sum(map(len, pieces)):
        return
    follow, own = FollowUp.concat([p.follow for p in pieces]), np.vstack([p.dense for p in pieces])
    pieces.clear()
    assert follow.daily_key is not None
    assert follow.index_day is not None
    key, day, offsets = follow.daily_key, follow.index_day, referent_offsets(follow.index_day)
    days, wanted = lookup.matched(key, day, offsets), int(np.count_nonzero(offsets))
    kept = days[0] >= 0
    counts = RowCounts(
        rows=(n := int(kept.sum())),
        events=n,
        lost_rows=len(kept) - n,
        lost_days=wanted - int(np.count_nonzero(days != days[0])),
        days=wanted,
        undefined=lookup.count_undefined(key, day, 0 * day, 0 * day),
    )
    if not n:
        yield None, Contents(counts)
        return
    follow = replace(follow, daily_key=None, index_day=None)
    if n < len(kept):
        follow, own, days = follow.take(kept), own[kept], days[:, kept]
    is_used = np.zeros(len(lookup.cells), bool)
    is_used[days] = True
    values = lookup.values.take(np.flatnonzero(is_used), axis=0)
    series, columns = terms.varying.by_day(values)
    days, width = (np.cumsum(is_used, dtype=np.int32) - 1)[days], len(terms.varying.multipliers)
    cases = Cases(follow, series, days, own[:, : width + 1].copy() if width else None, columns)

    count = np.rint(follow.weights() * people) if people else np.ones(n)
    sums, as_referent = np.zeros((3, len(centre))), count * (days[1:] != days[0])
    for some, (x,) in cases.tiles(1):
        x -= centre
        sums += np.ones(len(x)) @ x, count[some] @ x, count[some] @ x**2
    x = values[:, [terms.varying.columns.index(c) for c in _exposures(terms)]].astype(float)
    sides = (days[0], count), (days[1:].ravel(), as_referent.ravel())
    by_day = [np.bincount(at, weights, len(x)) for at, weights in sides]
    moments = np.hstack([sums[1:], *([each @ x, each @ x**2] for each in by_day)])
    heads = Headcount(count @ own, count @ own**2)
    tallies = Tallies(heads, heads.subjects, as_referent.sum(axis=0) @ own, 0, moments)
    contents = Contents(counts, 1, n_rows=n, event_weight=float(follow.weights().sum()))
    cases = replace(cases, squares=sums[2] / count.sum())
    yield cases, replace(contents, event_totals=sums[0], tallies=tallies)


def _exposures(terms: Terms) -> list[str]:
    """The lookup's columns that have a mean: not those of a factor or a cross-basis."""
    parts = (part for term in terms for part in term.parts if part.is_daily)
    return [*dict.fromkeys(p.column for p in parts if not isinstance(p, (Indicator, CrossColumn)))]


def _audit(data: Prepared, counts: RowCounts) -> None:
    n_read = data.source.profile.n_rows
    if counts.rows + counts.lost_rows != n_read:
        raise InputChanged()
    if not counts.lost_days:
        return
    missing = Message.of(
        "The exposure table has no value on the day of {cases}, or on any of their referent days. "
        * bool(counts.lost_rows)
        + "Of {days}, {lost} cannot be used.",
        cases=Count(counts.lost_rows, "case"),
        days=Count(counts.days, "referent day"),
        lost=Count(counts.lost_days),
    )
    if counts.undefined:
        outside = counted(counts.undefined, noun="case")
        missing = Message(missing, " A function is undefined on the case's day: ", outside, ".")
    account_for_gaps(data, missing, 2 * counts.lost_rows > n_read, "They are left out.")


@quietly
def described_cases(packed: Packed) -> pd.DataFrame:
    """As `described`, with cases as subjects and as events, and referent days as person-time.

    Table 1 lists the rows that have a `stratum`: the modifiers, and the exposures by kind of day.
    """
    data, tallies = packed.data, packed.blocks.contents.tallies
    own, rows, listed = _own_columns(data), {}, {}
    sums = dict(zip(own, zip(tallies.events, tallies.person_time, strict=True), strict=True))
    n, n_referents = sums[()]

    def row(
        group: Parts, about: Summary, moments: Any, count: float, centre: float = 0
    ) -> list[Any]:
        (cases, referents), (total, squares) = sums[group], moments
        mean, sd = centre + total / count, np.sqrt(max(squares - total**2 / count, 0) / (count - 1))
        unit = one_subject(mean, sd, np.array([about.low, about.low + about.span]))
        return [round(cases), round(cases), referents, mean, sd, float(unit)]

    moments = iter(tallies.daily_moments.T)  # of the terms, and then of the exposures twice
    for term, about in zip(data.terms, data.design_spec.varying, strict=True):
        group = _group(data, fixed_parts(term))
        rows[term.name] = [*row(group, about, next(moments), n, about.mean), False, ""]
    for days, count in ("On the cases' days", n), ("On referent days", n_referents):
        for name in _exposures(data.terms):
            listed[name, days] = [
                *row((), data.summaries.of_daily(name), next(moments), count),
                False,
            ]
    of_own = dict(zip(own, zip(tallies.events, tallies.heads.moments, strict=True), strict=True))
    for part in _modifiers(data.terms):
        group, about = _group(data, (part,)), part.summary(data.summaries)
        rows[part.name] = [*row(group, about, of_own[part,], n), bool(group), ""]
        level = part.label if isinstance(part, Indicator) else "Yes" if group else "Mean (SD)"
        listed[part.column, level] = rows[part.name][:-1]
    rows |= {f"strata({name})={level}": [*cells, name] for (name, level), cells in listed.items()}
    rows[EVERYONE] = [round(n), round(n), n_referents, *[np.nan] * 3, False, ""]
    names = ["subjects", "events", "person_time", "mean", "sd", "unit", "is_share", "stratum"]
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="term", dtype=object), names)
