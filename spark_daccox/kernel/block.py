"""A block: one subset's rows, packed once and ready for any number of passes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spark_daccox.arrays import Floats, Ints
from spark_daccox.kernel.design import Design
from spark_daccox.kernel.full_risk_sets.shared_times import SharedTimes
from spark_daccox.kernel.outcome import Outcome
from spark_daccox.kernel.rows import Days, FollowUp, Rows
from spark_daccox.kernel.times import Ties


@dataclass(frozen=True, eq=False)
class Block:
    """The covariates know nothing of the outcome, so `replace(block, outcome=...)` reuses them."""

    design: Design
    days: Days | None
    outcome: Outcome

    def event_totals(self) -> Floats:
        """The sum of each centred column over the events, unweighted."""
        died = np.zeros(self.design.n_spells)
        died[self.outcome.deaths] = 1
        return self.design.opened().transposed_dot(died)

    def scored(self, beta: Floats) -> Rows:
        """The input's rows with their linear predictor as an offset, and no covariates left.

        The daily part, if any, remains as a single daily column whose coefficient is 1.
        """
        design, days = self.design.opened(), self.days
        if days is None:
            eta = design.dot(beta)
        else:
            eta = np.zeros(len(self.outcome.follow))
            for part in design.parts:
                if part.per_unit:
                    eta += part.dot(beta)
            days = replace(days, values=design.dot(beta, False)[:, None], centre=np.zeros(1))
        if self.outcome.follow.offset is not None:
            eta += self.outcome.follow.offset
        rows = Rows(replace(self.outcome.follow, offset=eta), np.empty((len(eta), 0)), None, days)
        is_copy = self.outcome.follow.stop == self.outcome.grid.copies_end
        return rows.take(np.flatnonzero(~is_copy)) if is_copy.any() else rows


def pack(
    pieces: Rows | Sequence[Rows],
    ties: Ties = Ties(),
    terms: Ints | None = None,
    shared_times: SharedTimes | None = None,
    stretch: int = -1,
    compiled: bool = False,
) -> Block:
    """Make a block. Its risk sets are its own, unless it shares times with other blocks."""
    pieces = [pieces] if isinstance(pieces, Rows) else pieces
    order = block_order(FollowUp.concat([piece.follow for piece in pieces]))
    return pack_in_order(Rows.concat(pieces, order), ties, terms, shared_times, stretch, compiled)


def pack_in_order(
    rows: Rows,
    ties: Ties,
    terms: Ints | None,
    shared_times: SharedTimes | None,
    stretch: int,
    compiled: bool = False,
) -> Block:
    """As `pack`, for rows that are in `block_order`."""
    if rows.days is not None:  # by column: with few terms, each product then runs along the days
        rows = replace(rows, days=replace(rows.days, values=np.asfortranarray(rows.days.values)))
    outcome = Outcome.of(rows.follow, rows.days, ties, shared_times, stretch)
    return Block(Design.of(rows, terms, compiled), rows.days, outcome)


def block_order(follow: FollowUp) -> Ints:
    """By subject where columns may fold; otherwise by time, so that sums run through memory."""
    if follow.subject is not None and follow.start is not None:
        return np.argsort(follow.subject)
    return np.argsort(follow.stop)
