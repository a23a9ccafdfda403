"""Count subjects and strata, and check each subject's rows together.

No covariate is shuffled: only the few arrays that a count needs, by the hashes in the first.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox import limits
from spark_daccox.arrays import Bools, Floats, Hashes, Ints, Sums, run_starts
from spark_daccox.data import groups
from spark_daccox.data.chunk import Chunk
from spark_daccox.data.hashing import mix
from spark_daccox.data.profile import MOST_STRATA
from spark_daccox.data.reading import Input
from spark_daccox.errors import DataError
from spark_daccox.phrases import plural

# Matched sets are strata of at most this many subjects on average, or more strata than this with
# two events or fewer each.
MATCHED_SET = 12

Sizes = tuple[Hashes, Ints]  # strata, and the subjects in each
_Piece = tuple[str, Any]  # the kind of count that some arrays are for, and the arrays


@dataclass(frozen=True, eq=False)
class SubjectCounts(Sums):
    n_subjects: int = 0
    n_clashes: int = 0  # rows that repeat a subject, or overlap an earlier interval
    clashes: list[int] = field(default_factory=list)  # the hashes of a few such subjects
    codes: Ints = field(default_factory=partial(np.zeros, 1, int))  # subjects with each code
    n_strata: int = 0
    large: list[tuple[int, int]] = field(default_factory=list)  # hash and size of each big stratum
    n_restarts: int = 0  # of the clashes, those that start with another row and end apart from it
    n_recurrent: int = 0  # events that are not their subject's first
    lone: list[int] = field(default_factory=list)  # the strata of one subject, unless very many

    def are_matched_sets(self, n_events: float, weight: float = 1.0) -> bool:
        """Whether the strata are, if each subject counts for `weight`."""
        is_small = self.n_strata > 1 and self.n_subjects * weight <= MATCHED_SET * self.n_strata
        return is_small or (self.n_strata > MATCHED_SET and n_events <= 2 * self.n_strata + 1e-6)

    def large_strata(self) -> Sizes:
        large = sorted(self.large)
        return np.array([h for h, _ in large], np.uint64), np.array([n for _, n in large], np.int64)


def check_subjects(source: Input, vocabulary: Sequence[str] = ()) -> SubjectCounts:
    """`vocabulary` lists the codes whose subjects are to be counted, for interval rows."""
    roles, n_rows = source.parsing.roles, source.profile.n_rows
    has_intervals, subjects = bool(roles.id and roles.start), SubjectCounts()
    if (roles.id and not source.profile.ids_differ) or roles.strata:
        n_groups, n_bytes = groups.count_for_rows(n_rows), (100 if has_intervals else 24) * n_rows
        pieces = source.chunks.flat_map(
            partial(_pieces, n_groups, pa.array(vocabulary, pa.string()))
        )
        count = partial(_count, source.profile.tolerance, len(vocabulary))
        if has_intervals and roles.strata:  # a subject counts once in each of its strata
            pieces = pieces.regroup(partial(_by_stratum, count, n_groups), n_groups, n_bytes)
        name = "counting strata" if roles.strata else "checking subjects"
        subjects = pieces.regroup(count, n_groups, n_bytes).total(_same, name)
    if not has_intervals:
        subjects = replace(subjects, n_subjects=n_rows)
    if not roles.strata:
        subjects = replace(subjects, n_strata=1, large=[(0, subjects.n_subjects)])
    if subjects.n_clashes:
        assert roles.id is not None
        example = source.label_of(roles.id, min(subjects.clashes))
        rows = plural(subjects.n_clashes, "row")
        remedy = "Look for a join that repeated rows."
        if 3 * subjects.n_restarts >= subjects.n_clashes:
            remedy = (
                "If the clock restarts after each event (gap time), name the column in --cluster "
                "instead of --id."
            )
        intervals = "" if roles.are_cases else "Give --start if the rows are intervals, or "
        raise DataError(
            f"Intervals overlap within a subject of {roles.id!r} in {rows} (for example, id "
            f"{example}), so someone is at risk twice. {remedy}"
            if roles.start
            else f"Column {roles.id!r} repeats an id in {rows} (for example, {example}). "
            f"{intervals or 'If a person has several events, '}name the column in --cluster "
            "instead of --id."
        )
    return subjects


def _pieces(n_groups: int, vocabulary: pa.Array, chunk: Chunk) -> Iterator[tuple[int, _Piece]]:
    follow, split = chunk.follow, partial(_split, n_groups)
    subject, stratum = follow.subject, follow.stratum
    if subject is None or follow.start is None:  # each row is a subject
        if subject is not None:
            yield from split("ids", subject)
        if stratum is not None:
            yield from split("strata", *np.unique(stratum, return_counts=True))
        return
    yield from split("intervals", subject, follow.start, follow.stop, follow.event)
    if stratum is not None:
        yield from split("members", *_distinct(subject, stratum))
    if len(vocabulary) and (lists := chunk.codes) is not None:
        known = pc.index_in(lists.dictionary, value_set=vocabulary).fill_null(0).to_numpy()
        yield from split("codes", *_distinct(subject[lists.rows], known[lists.codes]))


def _split(n_groups: int, kind: str, *arrays: np.ndarray) -> Iterator[tuple[int, _Piece]]:
    for key, at in groups.split(arrays[0], n_groups):
        yield key, (kind, [array[at] for array in arrays])


def _joined(pieces: list[_Piece], kind: str) -> list[np.ndarray]:
    """The arrays for one kind of count, or none if there is no such piece."""
    some = (arrays for own, arrays in pieces if own == kind)
    return [np.concatenate(parts) for parts in zip(*some, strict=True)]


def _distinct(subject: Hashes, value: Ints) -> tuple[Hashes, Ints]:
    is_first = ~pd.Index(subject ^ mix(value)).duplicated()
    return subject[is_first], value[is_first]


def _count(tolerance: float, n_codes: int, _: int, pieces: list[_Piece]) -> list[SubjectCounts]:
    earlier = (counts for kind, counts in pieces if kind == "counted")
    total = sum(earlier, SubjectCounts(codes=np.zeros(n_codes, np.int64)))
    if ids := _joined(pieces, "ids"):
        ids[0].sort()
        repeats = ids[0][~run_starts(ids[0])]
        total += SubjectCounts(n_clashes=len(repeats), clashes=repeats[:1].tolist())
    if intervals := _joined(pieces, "intervals"):
        total += _count_intervals(tolerance, *intervals)
    if codes := _joined(pieces, "codes"):
        total += SubjectCounts(codes=np.bincount(_distinct(*codes)[1], minlength=n_codes))
    if strata := _joined(pieces, "strata"):
        total += _count_strata(*strata)
    return [total]


def _by_stratum(
    count: Callable[[int, list[_Piece]], list[SubjectCounts]],
    n_groups: int,
    key: int,
    pieces: list[_Piece],
) -> Iterator[tuple[int, _Piece]]:
    """Count some subjects, and pass on the result with their number in each stratum."""
    yield key, ("counted", count(key, pieces)[0])
    strata = _distinct(*_joined(pieces, "members"))[1]
    yield from _split(n_groups, "strata", *np.unique(strata, return_counts=True))


def _count_intervals(
    tolerance: float, subject: Hashes, start: Floats, stop: Floats, event: Bools
) -> SubjectCounts:
    is_first, ended = run_starts(subject), subject[event]
    n_subjects = _n_distinct(subject[is_first])
    # Most tables have each subject's rows together and in order, which spares a slow sort.
    if n_subjects < is_first.sum() or ((start[1:] < start[:-1]) & ~is_first[1:]).any():
        order = np.lexsort((start, subject))
        subject, start, stop = subject[order], start[order], stop[order]
    at = np.flatnonzero((start[1:] < stop[:-1] - tolerance) & (subject[1:] == subject[:-1]))
    return SubjectCounts(
        n_subjects,
        n_clashes=len(at),
        clashes=np.sort(subject[at])[:1].tolist(),
        n_restarts=int(((start[at] == start[at + 1]) & (stop[at] != stop[at + 1])).sum()),
        n_recurrent=len(ended) - _n_distinct(ended),
    )


def _n_distinct(hashes: Hashes) -> int:
    return int(run_starts(np.sort(hashes)).sum())


def _count_strata(strata: Hashes, sizes: Ints) -> SubjectCounts:
    place, strata = pd.factorize(strata)
    sizes = np.bincount(place, sizes).astype(np.int64)
    is_large = sizes >= limits.SMALLEST_PIECE
    large = list(zip(strata[is_large].tolist(), sizes[is_large].tolist(), strict=True))
    lone = strata[sizes == 1].tolist() if len(strata) <= MOST_STRATA else []
    return SubjectCounts(n_strata=len(strata), large=large, lone=lone)


def _same(subjects: SubjectCounts) -> SubjectCounts:
    return subjects
