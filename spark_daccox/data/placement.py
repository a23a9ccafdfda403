"""Decide which block each row goes to: where it was read, by the paper's split, or by its time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Floats, Hashes, Ints, find, offsets, split_by
from spark_daccox.cox.rows import FollowUp, Rows, Ties, day_of
from spark_daccox.cox.times import SharedTimes
from spark_daccox.data.hashing import bucket, mix
from spark_daccox.data.profile import Profile
from spark_daccox.data.subjects import SubjectCounts
from spark_daccox.engines.base import TASK_BYTES, Dataset


def default_count(n_subjects: int, n_bytes: float) -> int:
    return max(
        math.floor(n_subjects / limits.SUBSET_SUBJECTS + 0.5),
        math.ceil(n_bytes / limits.SUBSET_BYTES),
        1,
    )


@dataclass(frozen=True, eq=False)
class Split:
    """A stratum listed here is spread over its own subsets. Any other goes whole into one."""

    count: int
    seed: int
    strata: Hashes  # sorted
    n_pieces: Ints
    subsets: Ints  # of each listed stratum, end to end

    @staticmethod
    def of(count: int, seed: int, strata: Hashes, sizes: Ints, pieces: Ints) -> Split:
        """Place the largest strata first, each in the emptiest subsets."""
        order = np.argsort(strata)
        strata, sizes, pieces = strata[order], sizes[order], np.clip(pieces[order], 1, count)
        edges, load = offsets(pieces), np.zeros(count)
        subsets = np.empty(edges[-1], np.intp)
        for i in np.argsort(-sizes, kind="stable"):
            emptiest = np.sort(np.argsort(load, kind="stable")[: pieces[i]])
            subsets[edges[i] : edges[i + 1]] = emptiest
            load[emptiest] += sizes[i] / pieces[i]
        return Split(count, seed, strata, pieces, subsets)

    def spread(self, strata: Hashes) -> Ints:
        """The number of subsets that each stratum is in."""
        return np.r_[self.n_pieces, 1][find(self.strata, strata)]

    def assign(self, strata: Hashes | None, who: Ints) -> Ints:
        """`who` is the subject's hash, or else the row's position. Never the row's content."""
        random = mix(who, self.seed)
        if strata is None:
            return bucket(random, self.count)
        subset, at = bucket(mix(strata, self.seed), self.count), find(self.strata, strata)
        listed = at >= 0
        piece = (random[listed] % self.n_pieces[at[listed]].astype(np.uint64)).astype(np.intp)
        subset[listed] = self.subsets[offsets(self.n_pieces)[at[listed]] + piece]
        return subset


def pieces_of(sizes: Ints, count: int) -> Ints:
    """How many subsets each stratum is spread over, when risk sets stay within a subset."""
    # One that is too small for all subsets but too large for any one is cut in a few.
    few = np.where(sizes > 2 * limits.SUBSET_SUBJECTS, -(-sizes // limits.SUBSET_SUBJECTS), 1)
    return np.where(sizes >= limits.SMALLEST_PIECE * count, count, few)


_FEWEST_ROUNDS = 2  # tasks for each worker. Each one reads all through the parsed columns.
_SAMPLE_A_BLOCK = 200


@dataclass(frozen=True, eq=False)
class Timeline:
    """What placing rows needs to know of their times and strata."""

    profile: Profile
    ties: Ties
    strata: Hashes | None  # all of them, sorted, unless there are too many
    large: Hashes
    sizes: Ints  # of the large ones, in subjects
    n_subjects: int
    is_daily: bool  # rows have values by day, or by period
    cuts: Floats | None = None  # between the periods, if that is all they change by

    @staticmethod
    def of(found: Profile, subjects: SubjectCounts, ties: Ties, is_daily: bool) -> Timeline:
        strata = None if found.strata is None else np.array(sorted(found.strata), np.uint64)
        return Timeline(
            found, ties, strata, *subjects.large_strata(), subjects.n_subjects, is_daily
        )

    @property
    def n_days(self) -> float:
        """About how many days or periods the rows have in all."""
        if self.cuts is not None:
            return self.profile.n_rows * (len(self.cuts) + 1.0)
        return self.profile.follow_up * self.is_daily

    def in_groups(self, count: int) -> Timeline:
        """The same times, in strata 0 to count - 1 of equal size, where nobody remains."""
        strata, sizes = np.arange(count, dtype=np.uint64), np.full(count, self.n_subjects // count)
        ties = replace(self.ties, uncensored=None, frequency=None)
        return replace(self, ties=ties, strata=strata, large=strata, sizes=sizes)

    def points(self, strata: Hashes | None, n_terms: int) -> SharedTimes | None:
        """Every event time of these strata as a shared point, if that is few enough."""
        times = self.profile.event_times
        if (
            strata is None
            or times is None
            or len(strata) * len(times) * (n_terms + 1) > limits.SHARED_CELLS
        ):
            return None
        stratum = np.repeat(np.arange(len(strata)), len(times))
        return SharedTimes.at(
            strata, stratum, np.tile(times, len(strata)), self.ties, time_ranges=False
        )


@dataclass(frozen=True, eq=False)
class Placement:
    """With `block_rows`, rows stay where they were read, in blocks of about that size.

    Otherwise they are shuffled. Blocks 0 to split.count - 1 are filled by the split, and each
    time range has one after those.
    """

    split: Split
    shared_times: SharedTimes | None = None
    by_stratum: bool = True
    block_rows: int | None = None
    # A task packs a run of blocks. With one for each, the pieces would grow as batches × blocks.
    n_tasks: int = 1

    @property
    def time_ranges(self) -> Ints:
        return np.flatnonzero(self.shared_times.is_range if self.shared_times else [])

    @property
    def n_blocks(self) -> int:
        return self.split.count + len(self.time_ranges)

    def in_tasks(self, n_bytes: float, n_workers: int = 8) -> Placement:
        """`n_bytes` are those of the pieces, which a task holds beside its blocks."""
        rounds = max(math.ceil(n_bytes / TASK_BYTES / n_workers), _FEWEST_ROUNDS)
        return replace(
            self, n_tasks=1 if self.block_rows else min(self.n_blocks, rounds * n_workers)
        )

    def task_of(self, block: Ints) -> Ints:
        """The copy of the first subset, which is numbered after the last block, goes first."""
        return block.astype(np.int64) * self.n_tasks // self.n_blocks % self.n_tasks

    def range_of(self, block: int) -> int:
        return int(self.time_ranges[block - self.split.count]) if block >= self.split.count else -1

    def blocks(self, follow: FollowUp, who: Ints) -> Ints:
        strata = follow.stratum if self.by_stratum else None
        if self.shared_times is None or not len(self.time_ranges):
            return self.split.assign(strata, who)
        time_range = self.shared_times.range_of(follow.strata(), follow.stop)
        blocks, rest = self._block_of(time_range), np.flatnonzero(time_range < 0)
        blocks[rest] = self.split.assign(None if strata is None else strata[rest], who[rest])
        return blocks

    def with_entries(self, rows: Rows, has_copies: bool = False) -> Iterator[Rows]:
        """The rows, and a copy of each that enters within a time range, for that range's block."""
        has_entries = len(self.time_ranges) > 0 and rows.follow.start is not None
        if has_entries or has_copies:
            rows = replace(rows, follow=replace(rows.follow, is_copy=np.zeros(len(rows), bool)))
        yield rows
        if has_entries and self.shared_times:
            at, time_range, end = self.shared_times.entries(rows.follow)
            copies = rows.copied(at, self._block_of(time_range))
            clipped = replace(copies.follow, stop=end).with_events(np.zeros(len(at), bool))
            yield from [replace(copies, follow=clipped)] if len(at) else []

    def cut(self, rows: Rows) -> Iterator[Rows]:
        """Into blocks if they stay, or else into a piece for each task."""
        if self.block_rows:
            edges = np.linspace(0, len(rows), max(round(len(rows) / self.block_rows), 1) + 1)
            slices = [slice(*pair) for pair in itertools.pairwise(edges.astype(int))]
            return map(rows.take, slices) if len(slices) > 1 else iter([rows])
        assert rows.follow.block is not None
        return (rows.take(at) for _, at in split_by(self.task_of(rows.follow.block)))

    def _block_of(self, time_range: Ints) -> Ints:
        assert self.shared_times is not None
        return (self.split.count + offsets(self.shared_times.is_range))[time_range]


def full_placement(
    timeline: Timeline, follow: Dataset[FollowUp], n_blocks: int, n_terms: int, may_stay: bool
) -> Placement:
    """For full risk sets. Any placement gives the same answer; this one bounds what is shared."""
    large, sizes = timeline.large, timeline.sizes
    shared = (sizes > timeline.n_subjects / n_blocks) & (n_blocks > 1)

    def split(count: int) -> Split:
        return Split.of(count, 0, large, sizes, np.where(shared, count, 1))

    if n_blocks > 1 and (shared_times := timeline.points(timeline.strata, n_terms)):
        block_rows = math.ceil(timeline.profile.n_rows / n_blocks) if may_stay else None
        return Placement(split(n_blocks), shared_times, False, block_rows)
    if not shared.any():
        return Placement(split(n_blocks))
    strata = large[shared]
    if shared_times := timeline.points(strata, n_terms):
        return Placement(split(n_blocks), shared_times)

    found = timeline.profile
    stride = max(found.n_rows // (_SAMPLE_A_BLOCK * n_blocks), 1)
    sample = FollowUp.concat(follow.total(partial(_sample, stride), "sampling times"))
    times, stratum = sample.stop, find(strata, sample.strata())
    if sample.start is not None:
        times, stratum = np.r_[times, sample.start], np.r_[stratum, stratum]
    inside = (times >= found.first_event) & (times <= found.last_event)
    fixed = np.array([found.first_event, found.last_event])
    if timeline.cuts is not None:  # a time range must lie within one period, or one day
        fixed = np.r_[fixed, timeline.cuts.clip(*fixed)]
    elif timeline.is_daily:
        fixed = np.r_[fixed, np.arange(day_of(fixed)[0] + 1, day_of(fixed)[1] + 1)]
    step = max(math.ceil(len(sample) / n_blocks), 1)
    cuts: list[Floats] = [
        np.r_[fixed, np.sort(times[inside & (stratum == i)])[step::step]]
        for i in range(len(strata))
    ]
    owner = np.repeat(np.arange(len(strata)), [len(some) for some in cuts])
    shared_times = SharedTimes.at(
        strata, owner, np.concatenate(cuts), timeline.ties, time_ranges=True
    )
    elsewhere = np.mean(shared_times.range_of(sample.strata(), sample.stop) < 0)
    return Placement(split(max(math.ceil(n_blocks * elsewhere), 1)), shared_times)


def _sample(stride: int, follow: FollowUp) -> list[FollowUp]:
    # At random, since a stride could fall in step with the rows of exploded subjects.
    rows = np.random.default_rng(len(follow)).integers(
        0, max(len(follow), 1), -(-len(follow) // stride)
    )
    return [follow.take(rows)]
