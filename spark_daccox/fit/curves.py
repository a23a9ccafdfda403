"""Baseline hazards and Kaplan-Meier curves over full risk sets, without collecting rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import add, itemgetter

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Floats, Hashes, find
from spark_daccox.cox.block import Block
from spark_daccox.cox.curves import HAZARD, Curves, Resolution, Steps, own_steps
from spark_daccox.cox.hazards import Hazards
from spark_daccox.cox.rows import FollowUp, Rows
from spark_daccox.cox.sharing import MeanSums, MeanTimes, Sharing
from spark_daccox.cox.times import SharedTimes
from spark_daccox.data.blocks import Blocks
from spark_daccox.data.life_table import running_sum
from spark_daccox.data.packing import pack_scored
from spark_daccox.data.placement import Timeline
from spark_daccox.engines.base import Dataset

MOST_TIMES = 10_000  # up to which a stratum's curve is exact
_FEW_TIMES = 32  # are kept whole, however many the strata
_STANDARD_ERRORS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)


def resolution_for(timeline: Timeline, typical: float) -> Resolution:
    """The finest that fits its limit if the strata are even, which is the worst case."""
    assert timeline.strata is not None
    found, n_strata = timeline.profile, len(timeline.strata)
    events = max(found.n_events / n_strata, 1)
    times = events if found.event_times is None else min(events, len(found.event_times))
    coarser = (Resolution(_FEW_TIMES, share, typical) for share in _STANDARD_ERRORS)
    for resolution in (Resolution(MOST_TIMES, 0.0, typical), *coarser):
        share = float(resolution.share(np.array(events)))
        # Every step is kept until it is under that share of the total.
        needed = max((1 + np.log(max(events * share, 1))) / share, resolution.whole)
        if n_strata * min(times, needed) <= limits.BASELINE_POINTS:
            break
    return resolution


def events_per_subject(timeline: Timeline) -> float:
    """Which is also a subject's mean cumulative hazard over its follow-up."""
    return timeline.profile.n_events / timeline.n_subjects


@dataclass(frozen=True, eq=False)
class Survey:
    """What the baseline's first pass finds."""

    first: Floats  # each stratum's first entry
    last: Floats  # and its last exit
    sums: list[MeanSums]  # at each β; only the first has the terms' means

    @staticmethod
    def of(strata: Hashes, mean_times: MeanTimes | None, betas: Floats, block: Block) -> Survey:
        follow, first = block.outcome.follow, np.full(len(strata), -np.inf)
        if follow.start is not None:
            first = -_greatest(strata, follow, -follow.start)
        sums = [] if mean_times is None else mean_times.sums(betas, block)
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
    mean_times: MeanTimes | None,
) -> tuple[list[Curves], Survey]:
    """For each row of `betas`, the cumulative hazard at a centred linear predictor of zero."""
    assert timeline.strata is not None
    name, ties = "baseline hazard", timeline.ties
    n_bytes = 16 * (
        len(timeline.strata) + (len(mean_times.points) * betas.shape[1] if mean_times else 0)
    )
    from_table = bool(mean_times and mean_times.are_events)
    look = partial(Survey.of, timeline.strata, mean_times, betas if from_table else betas[:1])
    if not (is_full or from_table):  # the subsets' rows must meet in full risk sets
        both = blocks.dataset.map(lambda block: (look(block), scored_by_each(betas, block))).keep()
        survey = both.total(itemgetter(0), name, n_bytes)
        own = np.eye(len(betas))
        betas = np.c_[own[:, 1:], own] if timeline.is_daily else own[:, 1:]
        scored = pack_scored(both.map(itemgetter(1)), timeline, name)
        both.release()
        found = _from_blocks(scored, betas, timeline, name, False, resolutions)
        scored.release()
        return found, survey
    survey = blocks.total(look, name, n_bytes)
    if not (mean_times and from_table):
        return _from_blocks(blocks, betas, timeline, name, False, resolutions), survey
    found = []
    for each, resolution in zip(survey.sums, resolutions, strict=True):
        points = each.sums.hazards(mean_times.points, ties.efron)
        steps = _steps_at(mean_times.points, points, each.sums.shift, False).thinned(resolution)
        found.append(Curves.of(steps, timeline.strata, ties.tolerance))
    return found, survey


def curves(rows: Dataset[Rows], timeline: Timeline, name: str, product: bool) -> Curves:
    """From rows as `Block.scored` gives them. With `product`, Kaplan-Meier's -log survival."""
    resolution = resolution_for(timeline, events_per_subject(timeline))
    blocks, beta = pack_scored(rows, timeline, name), np.ones((1, int(timeline.is_daily)))
    (found,) = _from_blocks(blocks, beta, timeline, name, product, [resolution])
    blocks.release()
    return found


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


def _greatest(strata: Hashes, follow: FollowUp, values: Floats) -> Floats:
    if len(strata) == 1:
        return np.array([values.max(initial=-np.inf)])
    greatest = np.full(len(strata), -np.inf)
    np.maximum.at(greatest, find(strata, follow.strata()), values)
    return greatest


def _from_blocks(
    blocks: Blocks,
    betas: Floats,
    timeline: Timeline,
    name: str,
    product: bool,
    resolutions: list[Resolution],
) -> list[Curves]:
    assert timeline.strata is not None
    found = []
    for beta, resolution in zip(betas, resolutions, strict=True):
        exchange, parts, earlier = None, [], None
        if sharing := blocks.sharing(name, 0):
            exchange, points = sharing.gather(beta, moments=False)
            parts.append(_steps_at(sharing.shared_times, points, exchange.shift, product))
        if not blocks.is_all_shared:
            own = partial(own_steps, beta=beta, exchange=exchange, product=product)
            if sharing and blocks.contents.n_own_times > limits.DRIVER_STEPS:
                earlier = _earlier(sharing, own, resolution.whole)
            parts += blocks.total(partial(_thinned, own, resolution, earlier), name)
        steps = Steps.joined(parts).thinned(resolution)
        found.append(Curves.of(steps, timeline.strata, timeline.ties.tolerance))
    return found


def _thinned(
    own: Callable[[Block], Steps], resolution: Resolution, earlier: Floats | None, block: Block
) -> list[Steps]:
    if (at := block.outcome.grid.time_range) >= 0:
        resolution = resolution.for_range(np.nan if earlier is None else earlier[at])
    return [own(block).thinned(resolution)]


def _earlier(sharing: Sharing, own: Callable[[Block], Steps], whole: int) -> Floats:
    """The hazard in the time ranges before each one, or NaN in a stratum that is kept whole."""
    hazard, n_times = sharing.total(partial(_range_total, own))
    stratum = sharing.shared_times.stratum
    earlier = np.maximum(running_sum(hazard, stratum) - hazard, 0)
    return np.where(np.bincount(stratum, n_times)[stratum] > whole, earlier, np.nan)


def _range_total(own: Callable[[Block], Steps], block: Block) -> Floats:
    totals = np.zeros((2, block.outcome.grid.n_shared))
    if (at := block.outcome.grid.time_range) >= 0:
        steps = own(block)
        totals[:, at] = steps.values[:, HAZARD].sum(), len(steps.time)
    return totals


def _steps_at(points: SharedTimes, hazards: Hazards, shift: Floats, product: bool) -> Steps:
    return Steps.of(points.strata[points.stratum], points.time, hazards, shift, product)
