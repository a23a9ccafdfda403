"""Count subjects and strata, and check each subject's rows together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox.arrays import Hashes, Ints, Sums, run_starts
from spark_daccox.cox.rows import FollowUp, Ties
from spark_daccox.data import groups
from spark_daccox.data.chunk import Chunk
from spark_daccox.data.hashing import mix
from spark_daccox.data.profile import MOST_STRATA
from spark_daccox.data.reading import Input
from spark_daccox.data.subsets import SMALLEST_PIECE
from spark_daccox.errors import DataError
from spark_daccox.phrases import plural

# Matched sets are strata of at most this many subjects on average, or more strata than this with
# two events or fewer each.
MATCHED_SET = 12

Sizes = tuple[Hashes, Ints]  # strata, and the subjects in each
_Codes = tuple[Hashes, Ints]  # subjects, and a code of each
_Rows = tuple[FollowUp, _Codes | None]


@dataclass(frozen=True, eq=False)
class SubjectCounts(Sums):
    n_subjects: int = 0
    n_clashes: int = 0  # rows that repeat a subject, or overlap an earlier interval
    clashes: list[int] = field(default_factory=list)  # the hashes of a few such subjects
    codes: Ints = field(
        default_factory=partial(np.zeros, 1, int)
    )  # subjects with each code of the vocabulary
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


def check_subjects(source: Input, ties: Ties, vocabulary: Sequence[str] = ()) -> SubjectCounts:
    """`vocabulary` lists the codes whose subjects are to be counted, for interval rows."""
    roles, n_rows = source.parsing.roles, source.profile.n_rows
    n_groups, n_bytes = groups.count_for_rows(n_rows), 100 * n_rows
    if roles.id:
        split = partial(_by_subject, n_groups, pa.array(vocabulary, pa.string()))
        count = partial(_count_subjects, ties, len(vocabulary))
        counts = source.chunks.flat_map(split).regroup(count, n_groups, n_bytes)
    elif roles.strata:
        counts = source.chunks.map(_count_rows)
    else:
        return SubjectCounts(n_rows, n_strata=1, large=[(0, n_rows)])
    if roles.strata:
        pieces = counts.flat_map(partial(_by_stratum, n_groups))
        subjects = pieces.regroup(_count_strata, n_groups, n_bytes).total(_same, "counting strata")
    else:
        subjects = counts.total(_first, "checking subjects")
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
        raise DataError(
            f"Intervals overlap within a subject of {roles.id!r} in {rows} (for example, id "
            f"{example}), so someone is at risk twice. {remedy}"
            if roles.start
            else f"Column {roles.id!r} repeats an id in {rows} (for example, {example}). Give "
            "--start if the rows are intervals, or name the column in --cluster instead of --id."
        )
    return subjects


def _by_subject(n_groups: int, vocabulary: pa.Array, chunk: Chunk) -> Iterator[tuple[int, _Rows]]:
    follow = chunk.follow
    assert follow.subject is not None
    pairs: dict[int, _Codes] = {}
    if len(vocabulary) and chunk.codes is not None:
        known = pc.index_in(chunk.codes.dictionary, value_set=vocabulary).fill_null(0).to_numpy()
        rows = chunk.codes.rows
        subject, code = _distinct(follow.subject[rows], known[chunk.codes.codes])
        pairs = {key: (subject[at], code[at]) for key, at in groups.split(subject, n_groups)}
    light = replace(follow, weight=None, offset=None, cluster=None)
    for key, at in groups.split(follow.subject, n_groups):
        yield key, (light.take(at), pairs.get(key))


def _distinct(subject: Hashes, value: Ints) -> tuple[Hashes, Ints]:
    _, first = np.unique(subject ^ mix(value), return_index=True)
    return subject[first], value[first]


def _count_subjects(
    ties: Ties, n_codes: int, _: int, pieces: list[_Rows]
) -> list[tuple[SubjectCounts, Sizes]]:
    follow = FollowUp.concat([piece for piece, _ in pieces])
    assert follow.subject is not None
    n_restarts = 0
    if follow.start is None:
        subject = np.sort(follow.subject)
        clashes = subject[~run_starts(subject)]
    else:
        order = np.lexsort((follow.start, follow.subject))
        subject, start, stop = follow.subject[order], follow.start[order], follow.stop[order]
        early = start[1:] < stop[:-1] - ties.tolerance
        at = np.flatnonzero(early & (subject[1:] == subject[:-1]))
        clashes = subject[at]
        n_restarts = int(((start[at] == start[at + 1]) & (stop[at] != stop[at + 1])).sum())
    codes = np.zeros(n_codes, np.int64)
    if pairs := [pair for _, pair in pieces if pair is not None]:
        codes += np.bincount(
            _distinct(*map(np.concatenate, zip(*pairs, strict=True)))[1], None, n_codes
        )
    strata = np.zeros(0, np.uint64)
    if follow.stratum is not None:
        strata = _distinct(follow.subject, follow.stratum)[1]
    subjects = SubjectCounts(
        int(run_starts(subject).sum()),
        len(clashes),
        clashes[:1].tolist(),
        codes,
        n_restarts=n_restarts,
        n_recurrent=int((~run_starts(np.sort(follow.subject[follow.event]))).sum()),
    )
    return [(subjects, np.unique(strata, return_counts=True))]


def _count_rows(chunk: Chunk) -> tuple[SubjectCounts, Sizes]:
    return SubjectCounts(len(chunk)), np.unique(chunk.follow.strata(), return_counts=True)


def _by_stratum(
    n_groups: int, counted: tuple[SubjectCounts, Sizes]
) -> Iterator[tuple[int, tuple[SubjectCounts, Sizes]]]:
    subjects, (strata, sizes) = counted
    yield 0, (subjects, (strata[:0], sizes[:0]))
    for key, at in groups.split(strata, n_groups):
        yield key, (SubjectCounts(), (strata[at], sizes[at]))


def _count_strata(_: int, pieces: list[tuple[SubjectCounts, Sizes]]) -> list[SubjectCounts]:
    strata, place = np.unique(np.concatenate([s for _, (s, _) in pieces]), return_inverse=True)
    sizes = np.bincount(place, np.concatenate([n for _, (_, n) in pieces])).astype(np.int64)
    is_large = sizes >= SMALLEST_PIECE
    large = list(zip(strata[is_large].tolist(), sizes[is_large].tolist(), strict=True))
    lone = strata[sizes == 1].tolist() if len(strata) <= MOST_STRATA else []
    own = SubjectCounts(n_strata=len(strata), large=large, lone=lone)
    return [sum((subjects for subjects, _ in pieces), own)]


def _first(counted: tuple[SubjectCounts, Sizes]) -> SubjectCounts:
    return counted[0]


def _same(subjects: SubjectCounts) -> SubjectCounts:
    return subjects
