"""Turn parsed rows into blocks: encode them, join their exposures, move any that must, and pack."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Floats, Hashes, Ints, narrow, split_by
from spark_daccox.cox.block import Block, Outcome, block_order, pack_in_order
from spark_daccox.cox.description import Kinds, tally
from spark_daccox.cox.likelihood import row_sums
from spark_daccox.cox.rows import FollowUp, Rows, Ties
from spark_daccox.data.blocks import Blocks, Contents, Item, RowCounts
from spark_daccox.data.chunk import Chunk
from spark_daccox.data.describing import kinds_of
from spark_daccox.data.design_spec import DesignSpec
from spark_daccox.data.exposures import Lookup, Window, with_days
from spark_daccox.data.placement import Placement, Split, Timeline, default_count, full_placement
from spark_daccox.data.prepared import Prepared
from spark_daccox.engines.base import Dataset, add_up
from spark_daccox.errors import DataError, InputChanged, warn
from spark_daccox.method.newton import TermRanges
from spark_daccox.method.problem import FirstEstimator
from spark_daccox.phrases import Count, Message, counted

_FEW_TIMES = 400  # whose sums stay in the processor's cache, in whatever order the rows come

Piece = tuple[Rows | None, RowCounts]


@dataclass(frozen=True, eq=False)
class Packed:
    data: Prepared
    blocks: Blocks

    @property
    def ranges(self) -> TermRanges:
        contents = self.blocks.contents
        events = contents.event_totals, contents.row_counts.events
        return self.data.ranges.given_events(self.data.centre, *events)

    @property
    def prefers_few_passes(self) -> bool:
        """Whether a pass costs about the same with the information as without."""
        engine = self.data.source.engine
        return engine.prefers_few_passes(self.data.n_bytes) and not self.blocks.is_all_shared


def pack(data: Prepared, estimator: FirstEstimator | None = None) -> Packed:
    """With `estimator`, the worker that has the first subset also makes its estimate."""
    placement, spec, found = _placement(data), data.design_spec, data.source.profile
    start = None
    # A rough start saves no time with two subsets, and takes too much memory with many terms.
    if estimator and (data.options.iterations or (data.n_subsets > 2 and not data.is_wide)):
        start = partial(_estimate, estimator, data.ranges, data.centre)
    origins = sorted(found.chunks)
    positions = itertools.accumulate((found.chunks[at][0] for at in origins), initial=0)
    encoder = _Encoder(
        spec,
        placement,
        data.split,
        data.subset_levels,
        dict(zip(origins, positions, strict=False)),
        copies_first=bool(start and placement.shared_times and not placement.block_rows),
    )
    rows = data.chunks.flat_map(encoder)
    if data.daily is None:
        pieces = rows.flat_map(partial(_pieces, placement))
    else:
        join = partial(_with_exposures, placement, data.window)
        pieces = data.daily.join(rows, join, found.n_rows * spec.row_bytes)
    few_times = found.event_times is not None and len(found.event_times) <= _FEW_TIMES
    packer = _Packer(
        placement,
        data.timeline.ties,
        spec.column_terms(),
        spec.compiled,
        kinds_of(data),
        start,
        spec.with_varying if data.terms.varies.any() else None,
        sorts=bool(data.options.start) or not few_times,
        by_column=data.subset_levels is not None,
    )
    data.source.engine.reserve(data.n_bytes)
    data.source.held.release_as_used()
    blocks = packer.blocks(pieces, data.n_bytes, "packing")
    data.source.held.release()
    if data.daily:
        data.daily.release()
    _audit(data, blocks.contents.row_counts)
    return Packed(data, blocks)


def pack_scored(rows: Dataset[Rows], timeline: Timeline, name: str) -> Blocks:
    """Rows that have a score in place of their covariates, with full risk sets."""
    n_bytes = 60 * timeline.profile.n_rows + 12 * timeline.n_days
    n_blocks = default_count(timeline.n_subjects, 4 * n_bytes)
    placement = full_placement(timeline, rows.map(attrgetter("follow")), n_blocks, 0, True)
    placement = placement.in_tasks(n_bytes)
    pieces = rows.flat_map(partial(_placed, placement)).flat_map(partial(_pieces, placement))
    return _Packer(placement, timeline.ties).blocks(pieces, n_bytes, name)


def _placement(data: Prepared) -> Placement:
    placement, engine = Placement(data.split), data.source.engine
    if data.options.risk_sets == "full":
        # Batches that are very small, or in too few partitions to share out, make poor blocks.
        origins, count = data.source.profile.chunks, data.n_subsets
        n_partitions = len({partition for partition, _ in origins})
        are_usable = len(origins) <= 8 * count and 4 * n_partitions >= min(engine.n_workers, count)
        may_stay = (are_usable or data.daily is not None) and not data.options.iterations
        follow = data.source.chunks.map(attrgetter("follow"))
        placement = full_placement(data.timeline, follow, count, len(data.terms), may_stay)
    # Within one process, a piece's dense terms are still in the parsed columns.
    unmoved = data.design_spec.dense_bytes * (engine.is_one_process and data.daily is None)
    return placement.in_tasks(data.n_bytes - unmoved * data.source.profile.n_rows, engine.n_workers)


@dataclass(frozen=True, eq=False)
class _Encoder:
    """Turns a chunk into rows of numbers, each with its block."""

    spec: DesignSpec
    placement: Placement
    split: Split
    subset_levels: list[str] | None  # with --subset-column, in order
    positions: dict[tuple[int, int], int]  # of each chunk's first row, among all rows
    copies_first: bool  # the first subset, to start from, as no block is a subset

    def __call__(self, chunk: Chunk) -> Iterator[Rows]:
        if not len(chunk):
            return
        placement, follow = self.placement, chunk.follow
        position = np.arange(len(chunk), dtype=np.uint64) + np.uint64(self.positions[chunk.origin])
        who = position if follow.subject is None else follow.subject
        if placement.block_rows:
            # No row moves. Only the table's first has block 0, which marks the rows to start from.
            block = subset = position > 0
        else:
            subset = self._subsets(chunk, who)
            block = subset if placement.split is self.split else placement.blocks(follow, who)
        follow = replace(
            follow, block=narrow(block), daily_key=chunk.daily_key, index_day=chunk.index_day
        )
        rows = self.spec.encode(replace(chunk, follow=follow))
        yield from placement.with_entries(rows, self.copies_first)
        if self.copies_first and not subset.all():
            yield rows.copied(np.flatnonzero(subset == 0), placement.n_blocks)

    def _subsets(self, chunk: Chunk, who: Ints) -> Ints:
        if self.subset_levels is None or chunk.subset is None:
            return self.split.assign(chunk.follow.stratum, who)
        rank = {level: i for i, level in enumerate(self.subset_levels)}
        labels = chunk.subset.dictionary.to_pylist()
        return np.array([rank.get(label, 0) for label in labels])[chunk.subset.codes]


def _placed(placement: Placement, rows: Rows) -> Iterator[Rows]:
    if len(rows):
        block = placement.blocks(rows.follow, np.arange(len(rows)) + len(rows) ** 2)
        yield from placement.with_entries(replace(rows, follow=replace(rows.follow, block=block)))


def _pieces(placement: Placement, rows: Rows) -> Iterator[Piece]:
    return ((some, RowCounts.of(some.follow)) for some in placement.cut(rows))


def _with_exposures(
    placement: Placement, window: Window, pieces: list[Rows], lookup: Lookup
) -> Iterator[Piece]:
    if (repeats := lookup.repeats())[0]:
        yield None, RowCounts(repeats=[repeats])
    if repeats[0] or not pieces:
        return
    follow = FollowUp.concat([piece.follow for piece in pieces])
    assert follow.block is not None
    # Neighbours then read neighbouring days, and a block that stays here has few keys.
    order = np.lexsort((*_keys(follow)[::-1], placement.task_of(follow.block)))
    joined = Rows.concat(pieces, order)
    pieces.clear()
    for rows in placement.cut(joined):
        follow, counts = rows.follow, rows.follow.originals()
        first, last = window.days(follow)
        key, day = _keys(follow)
        days, wanted = lookup.days(key, day, first, last), np.maximum(last - first + 1, 0)
        kept = replace(with_days(follow, days, last), daily_key=None, index_day=None)
        before, after = RowCounts.of(follow), RowCounts.of(kept)
        lost = int(((days.count == 0) & (wanted > 0) & counts).sum())
        row_counts = RowCounts(
            rows=before.rows - lost,
            events=after.events,
            lost_rows=lost,
            lost_events=before.events - after.events,
            lost_days=int((wanted - days.count)[counts].sum()),
            days=int(wanted[counts].sum()),
            undefined=lookup.count_undefined(key[counts], day[counts], first[counts], last[counts]),
        )
        rows, has = replace(rows, follow=kept, days=days), np.flatnonzero(days.count)
        yield (rows if len(has) == len(rows) else rows.take(has) if len(has) else None), row_counts


def _keys(follow: FollowUp) -> tuple[Hashes, Floats]:
    assert follow.daily_key is not None
    assert follow.index_day is not None
    return follow.daily_key, follow.index_day


@dataclass(frozen=True, eq=False)
class _Packer:
    placement: Placement
    ties: Ties
    terms: Ints | None = None  # of each column of the rows
    compiled: bool = False
    kinds: Kinds | None = None  # of the terms, if they are to be described
    start: Callable[[Block], Floats] | None = None  # makes the first subset's estimate
    with_varying: Callable[[Rows], Rows] | None = None  # makes the terms that change with time
    sorts: bool = True
    by_column: bool = False  # the user's own subsets, over all of which any stratum may be spread

    def blocks(self, pieces: Dataset[Piece], n_bytes: float, name: str) -> Blocks:
        placement = self.placement
        if placement.block_rows:
            packed = pieces.flat_map(self._in_place)
        else:
            packed = pieces.map(self._keyed).regroup(self._task, placement.n_tasks, n_bytes)
        return Blocks(packed, placement.shared_times, self.ties, name)

    def _keyed(self, piece: Piece) -> tuple[int, Piece]:
        block = None if piece[0] is None else piece[0].follow.block
        return 0 if block is None else int(self.placement.task_of(block[:1])[0]), piece

    def _in_place(self, piece: Piece) -> Iterator[Item]:
        rows, contents = piece[0], Contents(piece[1])
        if rows is None:
            yield None, contents
            return
        is_first = self.start and not np.all(rows.follow.block)
        rows = rows.take(block_order(rows.follow)) if self.sorts else rows
        if is_first:
            some = rows.take(np.arange(0, len(rows), len(rows) // limits.SUBSET_SUBJECTS + 1))
            contents += self._started(self._block(some))
        block = self._block(rows, shares=True)
        yield block, contents + self._contents(block)

    def _task(self, _: int, pieces: list[Piece]) -> Iterator[Item]:
        """Packs the blocks of the rows that were sent here."""
        yield None, Contents(add_up(counts for _, counts in pieces))
        parts = [rows for rows, _ in pieces if rows is not None]
        pieces.clear()
        if not parts:
            return
        follow = FollowUp.concat([rows.follow for rows in parts])
        assert follow.block is not None
        rows_of = dict(split_by(follow.block))
        orders = [at[block_order(follow.take(at))] if self.sorts else at for at in rows_of.values()]
        regrouped, placement = Rows.regrouped(parts, orders), self.placement
        del parts, follow
        for key in rows_of:
            if key == placement.n_blocks:
                yield None, self._started(self._block(next(regrouped)))
                continue
            block = self._block(next(regrouped), True, placement.range_of(key))
            is_first = key == 0 and placement.shared_times is None
            contents = self._contents(block)
            yield block, contents + self._started(block) if is_first else contents

    def _block(self, rows: Rows, shares: bool = False, time_range: int = -1) -> Block:
        rows = replace(rows, follow=replace(rows.follow, block=None))
        rows = self.with_varying(rows) if self.with_varying else rows
        shared_times = self.placement.shared_times if shares else None
        return pack_in_order(rows, self.ties, self.terms, shared_times, time_range, self.compiled)

    def _started(self, block: Block) -> Contents:
        has_events = len(block.outcome.deaths) > 0
        return Contents(starts=[self.start(block)] if self.start and has_events else [])

    def _contents(self, block: Block) -> Contents:
        contents = Contents.of(block)
        if self.kinds is None:
            return contents
        contents = replace(contents, tallies=tally(block, self.kinds))
        return contents if self.placement.shared_times else contents + self._split(block.outcome)

    def _split(self, outcome: Outcome) -> Contents:
        """What splitting the risk sets costs. Whole ones are K times as large."""
        split, grid, times = self.placement.split, outcome.grid, outcome.death_time
        own = 1 / outcome.at_risk()[times]
        spread = split.count if self.by_column else split.spread(grid.strata)[grid.stratum[times]]
        return Contents(informative=(1 - own).sum(), lost_to_split=(own - own / spread).sum())


def _estimate(
    estimator: FirstEstimator, ranges: TermRanges, centre: Floats, block: Block
) -> Floats:
    ranges = ranges.given_events(centre, block.event_totals(), len(block.outcome.deaths))
    return estimator(partial(row_sums, block), ranges)


def _audit(data: Prepared, row_counts: RowCounts) -> None:
    found = data.source.profile
    if data.daily is not None:
        data.daily.refuse_repeats(row_counts.repeats)
    counts = (
        row_counts.rows + row_counts.lost_rows,
        row_counts.events + row_counts.lost_events,
    )
    if counts != (found.n_rows, found.n_events):
        raise InputChanged()
    if not row_counts.lost_days:
        return
    missing = Message.of(
        "The exposure table has no value for {lost} of {days} at risk, with {events}; "
        "{rows} had none on any day.",
        lost=Count(row_counts.lost_days),
        days=Count(row_counts.days, "day"),
        events=Count(row_counts.lost_events, "event"),
        rows=Count(row_counts.lost_rows, "row"),
    )
    if row_counts.undefined:
        outside = counted(row_counts.undefined, noun="day")
        missing = Message(missing, " Among them, a function is undefined: ", outside, ".")
    is_most = 2 * row_counts.lost_days > row_counts.days or not row_counts.events
    account_for_gaps(data, missing, is_most, "Subjects are not at risk on those days.")


def account_for_gaps(data: Prepared, missing: Message, is_most: bool, fate: str) -> None:
    """Warn of the days that the exposure table lacks, or refuse it."""
    if data.terms.has_lags:
        missing = Message(missing, " A lag or a moving mean needs all its earlier days too.")
    if data.options.missing == "error" or is_most:
        way_out = ", or give --missing drop"
        if is_most:
            way_out = (
                ": the table needs a row for each day, so repeat a year's or a month's value. Or "
                "leave out the subjects whose keys it lacks"
            )
        raise DataError(
            f"{missing} Check that {data.options.daily_key!r} and the dates agree between the "
            f"tables, and fill the gaps{way_out}."
        )
    warn(Message(missing, " ", fate))
