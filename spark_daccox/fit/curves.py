"""Baseline hazards and Kaplan-Meier curves over full risk sets, without collecting rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import add, attrgetter
from typing import Generic

import numpy as np

from spark_daccox.arrays import Floats, Hashes, find
from spark_daccox.cox.block import Block, pack
from spark_daccox.cox.cells import SharedTimes
from spark_daccox.cox.curves import Curves, Resolution, Steps, own_steps
from spark_daccox.cox.hazards import Exchange, Hazards
from spark_daccox.cox.rows import FollowUp, Rows, Ties
from spark_daccox.cox.sharing import Knots, KnotSums, Sharing
from spark_daccox.data.blocks import Blocks
from spark_daccox.data.packing import pack_scored
from spark_daccox.data.placement import Timeline
from spark_daccox.engines.base import Dataset, T, add_up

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
    sums: list[KnotSums]  # at each β; only the first has the terms' means

    @staticmethod
    def of(strata: Hashes, knots: Knots | None, betas: Floats, block: Block) -> Survey:
        follow, first = block.outcome.follow, np.full(len(strata), -np.inf)
        if follow.start is not None:
            first = -_greatest(strata, follow, -follow.start)
        sums = [] if knots is None else knots.sums(betas, block)
        return Survey(first, _greatest(strata, follow, follow.stop), sums)

    def __add__(self, other: Survey) -> Survey:
        first, last = np.minimum(self.first, other.first), np.maximum(self.last, other.last)
        return Survey(first, last, list(map(add, self.sums, other.sums)))


def baselines(
    blocks: Blocks,
    betas: Floats,
    timeline: Timeline,
    is_full: bool,
    resolutions: list[Resolution],
    knots: Knots | None,
) -> tuple[list[Curves], Survey]:
    """For each row of `betas`, the cumulative hazard at a centred linear predictor of zero."""
    assert timeline.strata is not None
    name, ties = "baseline hazard", timeline.ties
    n_bytes = 16 * (len(timeline.strata) + (len(knots.points) * betas.shape[1] if knots else 0))
    # Blocks that hold whole strata work out their own hazards, which is safe from outliers.
    if knots and knots.are_events and not (is_full and blocks.shared_times is None):
        survey = blocks.total(partial(Survey.of, timeline.strata, knots, betas), name, n_bytes)
        found = []
        for each, resolution in zip(survey.sums, resolutions, strict=True):
            points = each.sums.hazards(knots.points, ties.efron)
            steps = _steps_at(knots.points, points, each.sums.shift, False).thinned(resolution)
            found.append(Curves.of(steps, timeline.strata, ties.tolerance))
        return found, survey
    look = partial(Survey.of, timeline.strata, knots, betas[:1])
    if is_full:
        watch = _Watch(look, n_bytes)
        found = [
            _from_blocks(blocks, beta, timeline, name, False, resolution, None if i else watch)
            for i, (beta, resolution) in enumerate(zip(betas, resolutions, strict=True))
        ]
        assert watch.survey is not None
        return found, watch.survey
    seen = blocks.dataset.map(partial(_seen, look, partial(scored_by_each, betas))).keep()
    survey = seen.total(attrgetter("survey"), name, n_bytes)
    found = _from_rows(seen.map(attrgetter("result")), timeline, name, False, resolutions, True)
    seen.release()
    return found, survey


def curves(rows: Dataset[Rows], timeline: Timeline, name: str, product: bool) -> Curves:
    """From rows as `Block.scored` gives them. With `product`, Kaplan-Meier's -log survival."""
    resolution = resolution_for(timeline, events_per_subject(timeline))
    return _from_rows(rows, timeline, name, product, [resolution], False)[0]


def scored_by_each(betas: Floats, block: Block) -> Rows:
    """As `Block.scored` at the first β, with columns for what each of the others adds to that."""
    rows, *others = map(block.scored, betas)
    for other in others:
        assert rows.follow.offset is not None
        assert other.follow.offset is not None
        rows = replace(rows, dense=np.c_[rows.dense, other.follow.offset - rows.follow.offset])
        if rows.days is not None and other.days is not None:
            values = np.c_[rows.days.values, other.days.values]
            rows = replace(
                rows, days=replace(rows.days, values=values, centre=np.zeros(len(values.T)))
            )
    return rows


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
    resolutions: list[Resolution],
    is_kept: bool,
) -> list[Curves]:
    """From rows as `scored_by_each` gives them, with a resolution for each β."""
    assert timeline.strata is not None
    ties, own = timeline.ties, np.eye(len(resolutions))
    each = list(
        zip(np.c_[own[:, 1:], own] if timeline.is_daily else own[:, 1:], resolutions, strict=True)
    )
    if shared_times := timeline.points(timeline.strata, 0):  # each row can stay where it is
        in_place = rows.map(partial(_pack, ties, shared_times))
        total = partial(in_place.total, name=name, n_bytes=_SHARED_TIME_BYTES * len(shared_times))
        sharing = Sharing(total, shared_times, ties.efron)
        steps = (_shared_steps(sharing, beta, product)[1].thinned(fine) for beta, fine in each)
        return [Curves.of(some, timeline.strata, ties.tolerance) for some in steps]
    rows = rows if is_kept else rows.keep()
    blocks = pack_scored(rows, timeline, name)
    if not is_kept:
        rows.release()
    result = [_from_blocks(blocks, beta, timeline, name, product, fine) for beta, fine in each]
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


def _steps_at(points: SharedTimes, hazards: Hazards, shift: Floats, product: bool) -> Steps:
    return Steps.of(points.strata[points.stratum], points.time, hazards, shift, product)


def _pack(ties: Ties, shared_times: SharedTimes, rows: Rows) -> Block:
    return pack(
        replace(rows, follow=replace(rows.follow, subject=None)), ties, shared_times=shared_times
    )
