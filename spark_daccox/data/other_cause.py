"""The same blocks, with the competing events as their outcome. The covariates are not repacked."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from spark_daccox.cox.block import Block, Outcome
from spark_daccox.cox.cells import SharedTimes
from spark_daccox.cox.cluster_sums import ClusterList
from spark_daccox.cox.rows import Ties
from spark_daccox.data.blocks import Blocks, Contents
from spark_daccox.data.packing import Packed
from spark_daccox.data.routing import RowCounts


def for_competing_events(packed: Packed) -> Packed:
    shared_times, ties = packed.blocks.shared_times, packed.blocks.ties
    swapped = packed.blocks.dataset.map(partial(_swapped, ties, shared_times))
    return Packed(packed.data, Blocks(swapped, shared_times, ties, "competing events"))


def _swapped(
    ties: Ties, shared_times: SharedTimes | None, block: Block
) -> tuple[Block | None, Contents]:
    follow, stretch = block.outcome.follow, block.outcome.grid.stretch
    assert follow.competing is not None
    follow = replace(follow, event=follow.competing, competing=follow.event)
    outcome = Outcome.of(follow, block.days, ties, shared_times, stretch)
    block = replace(block, outcome=outcome)
    return block, Contents(
        RowCounts(events=len(outcome.deaths)),
        n_rows=len(follow),
        event_weight=float(outcome.death_weights().sum()),
        event_totals=block.event_totals(),
        n_blocks=1,
        clusters=ClusterList.of(follow.cluster),
    )
