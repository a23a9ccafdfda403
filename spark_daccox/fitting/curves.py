"""Baseline hazards and Kaplan-Meier curves over full risk sets, without collecting rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import attrgetter, methodcaller

import numpy as np

from spark_daccox.core.arrays import Floats
from spark_daccox.core.block import Block, pack
from spark_daccox.core.curves import Curves, Steps, own_steps
from spark_daccox.core.exchange import Sharing
from spark_daccox.core.likelihood import Exchange
from spark_daccox.core.rows import Rows
from spark_daccox.core.slots import Slots
from spark_daccox.core.times import Ties
from spark_daccox.data.subsets import default_count
from spark_daccox.engines.base import Dataset
from spark_daccox.fitting import routing
from spark_daccox.fitting.blocks import Blocks, Packer
from spark_daccox.fitting.placement import Timeline, full_placement

MOST_TIMES = 10_000  # a stratum
_MOST_POINTS = 500_000  # over all strata


def time_limit(n_strata: int) -> int:
    return int(np.clip(_MOST_POINTS // n_strata, 32, MOST_TIMES))


def baseline(blocks: Blocks, beta: Floats, timeline: Timeline, is_full: bool) -> Curves:
    """The cumulative hazard where the centred linear predictor is zero."""
    if is_full:
        return _from_blocks(blocks, beta, timeline, "baseline hazard", product=False)
    rows = blocks.dataset.map(methodcaller("scored", beta))
    return curves(rows, timeline, "baseline hazard", product=False)


def curves(rows: Dataset[Rows], timeline: Timeline, name: str, product: bool) -> Curves:
    """From rows as `Block.scored` gives them. With `product`, Kaplan-Meier's -log survival."""
    assert timeline.strata is not None
    found, ties, beta = timeline.survey, timeline.ties, np.ones(int(timeline.is_daily))
    if slots := timeline.points(timeline.strata, 0):  # each row can stay where it is
        total = partial(rows.map(partial(_pack, ties, slots)).total, name=name)
        steps = _shared_steps(Sharing(total, slots, ties.efron), beta, product)[1]
        return Curves.of(
            steps.thinned(time_limit(len(timeline.strata))), timeline.strata, ties.tolerance
        )
    n_bytes = 60 * found.n_rows + 12 * found.follow_up * timeline.is_daily
    n_blocks = default_count(timeline.n_subjects, 4 * n_bytes)
    rows = rows.keep()
    placement = full_placement(timeline, rows.map(attrgetter("follow")), n_blocks, 0)
    pieces = rows.flat_map(partial(routing.scatter, placement))
    packed = pieces.regroup(Packer(placement, ties), placement.n_blocks, n_bytes)
    blocks = Blocks(packed, placement.slots, ties, name)
    rows.release()
    result = _from_blocks(blocks, beta, timeline, name, product)
    blocks.release()
    return result


def _from_blocks(
    blocks: Blocks, beta: Floats, timeline: Timeline, name: str, product: bool
) -> Curves:
    assert timeline.strata is not None
    limit, exchange, parts = time_limit(len(timeline.strata)), None, []
    if sharing := blocks.sharing(name, 0):
        exchange, points = _shared_steps(sharing, beta, product)
        parts.append(points)
    limits = (limit, max(4 * limit * len(timeline.strata) // blocks.contents.n_blocks, 64))
    if timeline.survey.n_events <= limit:  # nothing needs thinning
        limits = (limit, limit)
    ask = partial(own_steps, beta=beta, exchange=exchange, product=product, limits=limits)
    steps = Steps.joined(parts + blocks.total(ask, name))
    return Curves.of(steps.thinned(limit), timeline.strata, timeline.ties.tolerance)


def _shared_steps(sharing: Sharing, beta: Floats, product: bool) -> tuple[Exchange, Steps]:
    exchange, points = sharing.gather(beta, moments=False)
    slots = sharing.slots
    return exchange, Steps.of(
        slots.strata[slots.stratum], slots.time, points, exchange.shift, product
    )


def _pack(ties: Ties, slots: Slots, rows: Rows) -> Block:
    return pack(replace(rows, follow=replace(rows.follow, subject=None)), ties, slots=slots)
