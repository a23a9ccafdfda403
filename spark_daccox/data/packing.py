"""The paper's step 1: send each row to its subset, and pack each subset once, as a block."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

from spark_daccox.cox.rows import Rows
from spark_daccox.data import routing
from spark_daccox.data.blocks import Blocks, FirstSubset, Packer
from spark_daccox.data.describing import kinds_of
from spark_daccox.data.placement import Placement, Timeline, full_placement
from spark_daccox.data.prepared import Prepared
from spark_daccox.data.subsets import default_count
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import DataError, InputChanged, warn
from spark_daccox.method.newton import TermRanges
from spark_daccox.method.problem import FirstEstimator
from spark_daccox.phrases import Count, Message, counted

_FEW_TIMES = 400
SPLIT_COST = 0.02  # in standard error: the most that the default split may cost


@dataclass(frozen=True, eq=False)
class Packed:
    data: Prepared  # with the risk sets that were used
    blocks: Blocks

    @property
    def ranges(self) -> TermRanges:
        contents = self.blocks.contents
        events = contents.event_totals, contents.row_counts.events
        return self.data.ranges.given_events(self.data.centre, *events)


def pack(data: Prepared, estimator: FirstEstimator | None = None) -> Packed:
    """The default split is a trial: if it costs information, pack again with full risk sets."""
    options = data.options
    is_trial = data.splits_risk_sets and not (options.subsets or options.subset_column)
    blocks = _blocks(data, estimator, keep_rows=is_trial)
    if is_trial and blocks.contents.split_cost > SPLIT_COST:
        blocks.release()
        return pack(replace(data, options=replace(options, risk_sets="full")), estimator)
    data.source.held.release()
    if data.daily:
        data.daily.release()
    _audit(data, blocks.contents.row_counts)
    return Packed(data, blocks)


def pack_scored(rows: Dataset[Rows], timeline: Timeline, name: str) -> Blocks:
    """Rows that have a score in place of their covariates, with full risk sets."""
    n_bytes = 60 * timeline.profile.n_rows + 12 * timeline.n_days
    n_blocks = default_count(timeline.n_subjects, 4 * n_bytes)
    placement = full_placement(timeline, rows.map(attrgetter("follow")), n_blocks, 0)
    depots = routing.Depots.of(placement.n_blocks, n_bytes)
    pieces = rows.flat_map(partial(routing.scatter, placement, depots))
    packed = pieces.regroup(Packer(placement, timeline.ties), depots.count, n_bytes)
    return Blocks(packed, placement.shared_times, timeline.ties, name)


def _blocks(data: Prepared, estimator: FirstEstimator | None, keep_rows: bool) -> Blocks:
    placement, first = Placement(data.split), None
    if data.options.risk_sets == "full":
        follow = data.source.chunks.map(attrgetter("follow"))
        placement = full_placement(data.timeline, follow, data.n_subsets, len(data.terms))
    # A rough start saves no time with two subsets, and takes too much memory with many terms.
    if estimator and (data.options.iterations or (data.n_subsets > 2 and not data.is_wide)):
        key = 0 if placement.shared_times is None else placement.n_blocks
        first = FirstSubset(key, estimator, data.ranges, data.centre)
    terms = data.design_spec.column_terms()
    by_column, compiled = data.subset_levels is not None, data.design_spec.compiled
    packer = Packer(
        placement, data.timeline.ties, terms, first, by_column, compiled, kinds_of(data)
    )
    if data.terms.varies.any():
        packer = replace(packer, with_varying=data.design_spec.with_varying)
    # With full risk sets no block is a subset, so the first subset is packed apart, as a copy.
    has_copy = first is not None and first.key == placement.n_blocks
    engine, times = data.source.engine, data.source.profile.event_times
    # Sums over a few times need no order, and other outcomes can then share the covariates.
    if times is not None and len(times) <= _FEW_TIMES and not data.options.start:
        packer = replace(packer, sorts=bool(data.terms.varies.any()))
    n_bytes = data.n_bytes * (engine.n_alike if packer.sorts or data.terms.derived else 1)
    depots = routing.Depots.of(placement.n_blocks + has_copy, n_bytes, engine.n_workers)
    parcels = _parcels(data, placement, placement.n_blocks if has_copy else None, depots)
    spent = None if keep_rows else data.source.held
    packed = parcels.regroup(packer, depots.count, n_bytes, spent)
    return Blocks(packed, placement.shared_times, packer.ties, "packing")


def _parcels(
    data: Prepared, placement: Placement, copy_key: int | None, depots: routing.Depots
) -> Dataset[tuple[int, routing.Parcel]]:
    chunks = sorted(data.source.profile.chunks.items())
    starts = itertools.accumulate((rows for _, (rows, _) in chunks), initial=0)
    first_rows = dict(zip((origin for origin, _ in chunks), starts, strict=False))
    router = routing.Router(
        data.design_spec,
        placement,
        data.split,
        data.subset_levels,
        first_rows,
        copy_key,
        depots,
        shares_memory=data.source.engine.shares_memory,
    )
    placed = data.chunks.flat_map(router.place)
    if data.daily is None:
        return placed.flat_map(partial(routing.parcels, depots))
    size = data.source.profile.n_rows * data.design_spec.row_bytes
    return data.daily.join(placed, partial(routing.daily_parcels, depots, data.window), size)


def _audit(data: Prepared, row_counts: routing.RowCounts) -> None:
    found, options = data.source.profile, data.options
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
    if any(column.expression.has_window for column in data.terms.derived.values()):
        missing = Message(missing, " A lag or a moving mean needs all its earlier days too.")
    is_most = 2 * row_counts.lost_days > row_counts.days or not row_counts.events
    if options.missing == "error" or is_most:
        way_out = ", or give --missing drop"
        if is_most:
            way_out = (
                ": the table needs a row for each day, so repeat a year's or a month's value. Or "
                "leave out the subjects whose keys it lacks"
            )
        raise DataError(
            f"{missing} Check that {options.daily_key!r} and the dates agree between the "
            f"tables, and fill the gaps{way_out}."
        )
    warn("{missing} Subjects are not at risk on those days.", missing=missing)
