"""Decide which block each row goes to."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spark_daccox.arrays import Floats, Hashes, Ints, find
from spark_daccox.cox.cells import SharedTimes
from spark_daccox.cox.rows import FollowUp, Rows, Ties, day_of
from spark_daccox.data.profile import Profile
from spark_daccox.data.subjects import SubjectCounts
from spark_daccox.data.subsets import Split
from spark_daccox.engines.base import Dataset

SHARED_CELLS = 1 << 20  # the most (times × terms) that the driver adds up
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
        """The same times, in strata 0 to count - 1 of equal size, where nobody lingers."""
        strata, sizes = np.arange(count, dtype=np.uint64), np.full(count, self.n_subjects // count)
        ties = replace(self.ties, uncensored=None, frequency=None)
        return replace(self, ties=ties, strata=strata, large=strata, sizes=sizes)

    def points(self, strata: Hashes | None, n_terms: int) -> SharedTimes | None:
        """Every event time of these strata as a shared point, if that is few enough."""
        times = self.profile.event_times
        if (
            strata is None
            or times is None
            or len(strata) * len(times) * (n_terms + 1) > SHARED_CELLS
        ):
            return None
        stratum = np.repeat(np.arange(len(strata)), len(times))
        return SharedTimes.at(
            strata, stratum, np.tile(times, len(strata)), self.ties, stretches=False
        )


@dataclass(frozen=True, eq=False)
class Placement:
    """Blocks 0 to split.count - 1 are filled at random. Each stretch has one after those."""

    split: Split
    shared_times: SharedTimes | None = None
    by_stratum: bool = True

    @property
    def stretches(self) -> Ints:
        return (
            np.zeros(0, np.intp)
            if self.shared_times is None
            else np.flatnonzero(self.shared_times.is_stretch)
        )

    @property
    def n_blocks(self) -> int:
        return self.split.count + len(self.stretches)

    def stretch_of(self, key: int) -> int:
        return int(self.stretches[key - self.split.count]) if key >= self.split.count else -1

    def keys(self, follow: FollowUp, who: Ints) -> Ints:
        keys = self.split.assign(follow.stratum if self.by_stratum else None, who)
        if self.shared_times is None or not len(self.stretches):
            return keys
        stretch = self.shared_times.stretch_of(follow.strata(), follow.stop)
        return np.where(stretch >= 0, self._key_of(stretch), keys)

    def entries(self, rows: Rows) -> Iterator[tuple[Rows, Ints, Ints]]:
        """Copies of the rows that enter within a stretch: the copies, their keys, their places."""
        follow = rows.follow
        if self.shared_times is not None and len(self.stretches) and follow.start is not None:
            exits = self.shared_times.stretch_of(follow.strata(), follow.stop)
            at, stretch, clipped = self.shared_times.entries(follow, exits)
            if len(at):
                yield replace(rows.take(at), follow=clipped), self._key_of(stretch), at

    def _key_of(self, stretch: Ints) -> Ints:
        assert self.shared_times is not None
        return self.split.count + (np.cumsum(self.shared_times.is_stretch) - 1)[stretch]


def full_placement(
    timeline: Timeline, follow: Dataset[FollowUp], n_blocks: int, n_terms: int
) -> Placement:
    """For full risk sets. Any placement gives the same answer; this one bounds the exchange."""
    large, sizes = timeline.large, timeline.sizes
    shared = (sizes > timeline.n_subjects / n_blocks) & (n_blocks > 1)

    def split(count: int) -> Split:
        return Split.of(count, 0, large, sizes, np.where(shared, count, 1))

    if n_blocks > 1 and (shared_times := timeline.points(timeline.strata, n_terms)):
        return Placement(split(n_blocks), shared_times, by_stratum=False)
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
    if timeline.cuts is not None:  # a stretch must lie within one period, or one day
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
        strata, owner, np.concatenate(cuts), timeline.ties, stretches=True
    )
    elsewhere = np.mean(shared_times.stretch_of(sample.strata(), sample.stop) < 0)
    return Placement(split(max(math.ceil(n_blocks * elsewhere), 1)), shared_times)


def _sample(stride: int, follow: FollowUp) -> list[FollowUp]:
    # At random, since a stride could fall in step with the rows of exploded subjects.
    rows = np.random.default_rng(len(follow)).integers(
        0, max(len(follow), 1), -(-len(follow) // stride)
    )
    return [follow.take(rows)]
