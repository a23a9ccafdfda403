"""Baseline hazards and Kaplan-Meier curves over full risk sets, without collecting rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter, methodcaller
from typing import Generic

import numpy as np

from spark_daccox.arrays import Floats, Hashes, find
from spark_daccox.data.blocks import Blocks
from spark_daccox.data.packing import pack_scored
from spark_daccox.data.placement import Timeline
from spark_daccox.engines.base import Dataset, T, add_up
from spark_daccox.kernel.block import Block, pack
from spark_daccox.kernel.curves import Curves, Resolution, Steps, own_steps
from spark_daccox.kernel.full_risk_sets.exchange import Exchange
from spark_daccox.kernel.full_risk_sets.shared_times import SharedTimes
from spark_daccox.kernel.full_risk_sets.sharing import Sharing
from spark_daccox.kernel.hazards import Hazards
from spark_daccox.kernel.risk_set_means import Knots, KnotSums
from spark_daccox.kernel.rows import FollowUp, Rows
from spark_daccox.kernel.times import Ties

MOST_TIMES = 10_000  # up to which a stratum's curve is exact
MOST_POINTS = 1_000_000  # over all strata, unless even the coarsest resolution needs more
_FEW_TIMES = 32  # are kept whole, however many the strata
_STANDARD_ERRORS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_SHARED_TIME_BYTES = 32


def resolution_for(timeline: Timeline, typical: float) -> Resolution:
    """The finest that fits in MOST_POINTS if the strata are even, which is the worst case."""
    assert timeline.strata is not None
    found, n_strata = timeline.profile, len(timeline.strata)
    events = max(found.n_events / n_strata, 1)
    times = events if found.event_times is None else min(events, len(found.event_times))
    coarser = (Resolution(_FEW_TIMES, share, typical) for share in _STANDARD_ERRORS)
    for resolution in (Resolution(MOST_TIMES, 0.0, typical), *coarser):
        share = float(resolution.share(np.array(events)))
        # Every step is kept until it is under that share of the total.
        needed = max((1 + np.log(max(events * share, 1))) / share, resolution.whole)
        if n_strata * min(times, needed) <= MOST_POINTS:
            break
    return resolution


def events_per_subject(timeline: Timeline) -> float:
    """Which is also a subject's mean cumulative hazard over its follow-up."""
    return timeline.profile.n_events / timeline.n_subjects


@dataclass(frozen=True, eq=False)
class Survey:
    """What the baseline's first pass also notes, which saves making another."""

    first: Floats  # each stratum's first entry
    last: Floats  # and its last exit
    sums: KnotSums | None

    @staticmethod
    def of(strata: Hashes, knots: Knots | None, beta: Floats, block: Block) -> Survey:
        follow, first = block.outcome.follow, np.full(len(strata), -np.inf)
        if follow.start is not None:
            first = -_greatest(strata, follow, -follow.start)
        sums = None if knots is None else knots.sums(beta, block)
        return Survey(first, _greatest(strata, follow, follow.stop), sums)

    def __add__(self, other: Survey) -> Survey:
        first, last = np.minimum(self.first, other.first), np.maximum(self.last, other.last)
        return Survey(first, last, add_up([self.sums, other.sums]))


def baseline(
    blocks: Blocks,
    beta: Floats,
    timeline: Timeline,
    is_full: bool,
    resolution: Resolution,
    knots: Knots | None,
) -> tuple[Curves, Survey]:
    """The cumulative hazard at a centred linear predictor of zero."""
    assert timeline.strata is not None
    name, look = "baseline hazard", partial(Survey.of, timeline.strata, knots, beta)
    n_bytes = 16 * (len(timeline.strata) + (len(knots.points) * len(beta) if knots else 0))
    # Blocks that hold whole strata work out their own hazards, which is safe from outliers.
    if knots and knots.are_events and not (is_full and blocks.shared_times is None):
        survey = blocks.total(look, name, n_bytes)
        assert survey.sums is not None
        sums = survey.sums.sums
        points = sums.hazards(knots.points, timeline.ties.efron)
        steps = _steps_at(knots.points, points, sums.shift, False).thinned(resolution)
        return Curves.of(steps, timeline.strata, timeline.ties.tolerance), survey
    if is_full:
        watch = _Watch(look, n_bytes)
        hazard = _from_blocks(blocks, beta, timeline, name, False, resolution, watch)
        assert watch.survey is not None
        return hazard, watch.survey
    seen = blocks.dataset.map(partial(_seen, look, methodcaller("scored", beta))).keep()
    survey = seen.total(attrgetter("survey"), name, n_bytes)
    hazard = _from_rows(seen.map(attrgetter("result")), timeline, name, False, resolution, True)
    seen.release()
    return hazard, survey


def curves(rows: Dataset[Rows], timeline: Timeline, name: str, product: bool) -> Curves:
    """From rows as `Block.scored` gives them. With `product`, Kaplan-Meier's -log survival."""
    resolution = resolution_for(timeline, events_per_subject(timeline))
    return _from_rows(rows, timeline, name, product, resolution, False)


@dataclass(frozen=True, eq=False)
class _Seen(Generic[T]):
    result: T
    survey: Survey

    def __add__(self, other: _Seen[T]) -> _Seen[T]:
        return _Seen(add_up([self.result, other.result]), self.survey + other.survey)


@dataclass(eq=False)
class _Watch:
    """Makes the survey during a pass that is made anyway."""

    look: Callable[[Block], Survey]
    n_bytes: float
    survey: Survey | None = None

    def total(self, blocks: Blocks, function: Callable[[Block], T], name: str) -> T:
        seen = blocks.total(partial(_seen, self.look, function), name, self.n_bytes)
        self.survey = seen.survey
        return seen.result


def _seen(
    look: Callable[[Block], Survey], function: Callable[[Block], T], block: Block
) -> _Seen[T]:
    return _Seen(function(block), look(block))


def _greatest(strata: Hashes, follow: FollowUp, values: Floats) -> Floats:
    if len(strata) == 1:
        return np.array([values.max(initial=-np.inf)])
    greatest = np.full(len(strata), -np.inf)
    np.maximum.at(greatest, find(strata, follow.strata()), values)
    return greatest


def _from_rows(
    rows: Dataset[Rows],
    timeline: Timeline,
    name: str,
    product: bool,
    resolution: Resolution,
    is_kept: bool,
) -> Curves:
    assert timeline.strata is not None
    ties, beta = timeline.ties, np.ones(int(timeline.is_daily))
    if shared_times := timeline.points(timeline.strata, 0):  # each row can stay where it is
        in_place = rows.map(partial(_pack, ties, shared_times))
        total = partial(in_place.total, name=name, n_bytes=_SHARED_TIME_BYTES * len(shared_times))
        sharing = Sharing(total, shared_times, ties.efron)
        steps = _shared_steps(sharing, beta, product)[1]
        return Curves.of(steps.thinned(resolution), timeline.strata, ties.tolerance)
    rows = rows if is_kept else rows.keep()
    blocks = pack_scored(rows, timeline, name)
    if not is_kept:
        rows.release()
    result = _from_blocks(blocks, beta, timeline, name, product, resolution)
    blocks.release()
    return result


def _from_blocks(
    blocks: Blocks,
    beta: Floats,
    timeline: Timeline,
    name: str,
    product: bool,
    resolution: Resolution,
    watch: _Watch | None = None,
) -> Curves:
    assert timeline.strata is not None
    exchange, parts = None, []
    if shared_times := blocks.shared_times:
        total = partial(blocks.total, name=name, n_bytes=_SHARED_TIME_BYTES * len(shared_times))
        exchange, points = _shared_steps(
            Sharing(total, shared_times, blocks.ties.efron), beta, product
        )
        parts.append(points)
    ask = partial(own_steps, beta=beta, exchange=exchange, product=product, resolution=resolution)
    steps = Steps.joined(
        parts + (watch.total(blocks, ask, name) if watch else blocks.total(ask, name))
    )
    return Curves.of(steps.thinned(resolution), timeline.strata, timeline.ties.tolerance)


def _shared_steps(sharing: Sharing, beta: Floats, product: bool) -> tuple[Exchange, Steps]:
    exchange, points = sharing.gather(beta, moments=False)
    return exchange, _steps_at(sharing.shared_times, points, exchange.shift, product)


def _steps_at(points: SharedTimes, hazards: Hazards, shift: float, product: bool) -> Steps:
    return Steps.of(points.strata[points.stratum], points.time, hazards, shift, product)


def _pack(ties: Ties, shared_times: SharedTimes, rows: Rows) -> Block:
    return pack(
        replace(rows, follow=replace(rows.follow, subject=None)), ties, shared_times=shared_times
    )
