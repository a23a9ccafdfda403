"""Set up a ridge, LASSO or elastic net on the packed blocks, and give its errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from spark_daccox import limits
from spark_daccox.arrays import Bools, Floats, Sums
from spark_daccox.cox.block import Block
from spark_daccox.data.packing import Packed
from spark_daccox.errors import DataError
from spark_daccox.fit.folds import FoldPasses, Folds, Masks
from spark_daccox.fit.frailty import FrailtyFit
from spark_daccox.method import elastic_net
from spark_daccox.method.elastic_net import Problem, Shrunk
from spark_daccox.method.factor import inverse
from spark_daccox.method.newton import Diverged
from spark_daccox.method.problem import DacFit, Plan, Subsets
from spark_daccox.terms.formula import MOST_TERMS

_MOST_DRAWN = 500  # terms in the path of a model that has more than MOST_TERMS


@dataclass(frozen=True, eq=False)
class Penalized:
    """The fit that gives the predictions."""

    shrunk: Shrunk
    selected: Bools
    covariance: Floats | None  # of the selected terms, at this λ. It leaves out their bias.
    is_drawn: Bools  # the terms that the path holds

    def columns(self) -> dict[str, np.ndarray]:
        se = np.full(len(self.selected), np.nan)
        if self.covariance is not None:
            se[self.selected] = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        return {"coef": self.shrunk.coef + 0.0, "se": se, "selected": self.selected}


class TooFewToTune(DataError):
    pass


def penalized(
    packed: Packed,
    subsets: Subsets,
    plan: Plan,
    full: DacFit | None,
    frailty: FrailtyFit | None = None,
) -> Penalized:
    data, blocks, options = packed.data, packed.blocks, packed.data.options
    folds = Folds.of(packed) if options.strength is None else None
    problem, start = _problem(packed, subsets, folds, plan, full), np.zeros(len(data.terms))
    if full is not None:
        start = np.where(problem.is_infinite, 0.0, np.nan_to_num(full.full.coef))
    masks = Masks() if problem.is_exact else None
    passes = partial(
        FoldPasses, efron=blocks.ties.efron, folds=folds, masks=masks, frequency=subsets.frequency
    )
    if frailty and options.strength:  # there is nothing to tune
        shrunk = Shrunk(start, options.strength, None, None)
    elif blocks.contents.n_blocks == 1 and not blocks.shared_times and packed.prefers_few_passes:
        (found,) = blocks.total(partial(_on_its_worker, passes, problem, start), "the penalty")
        if isinstance(found, Diverged):
            raise found
        shrunk = found
    else:
        n_bytes = 8 * len(problem.row_shares) * len(start) * (1 if problem.is_exact else len(start))

        def total(function: Callable[[Block], Any]) -> Any:
            blocks.n_passes += 1
            return blocks.total(function, f"penalty, pass {blocks.n_passes}", n_bytes)

        shrunk = elastic_net.fit(passes(total, blocks.shared_times), problem, start)
    if frailty:  # λ is tuned without it, since effects fitted to all the rows would see each fold
        joint = frailty.shrunk(replace(problem, strength=shrunk.strength), shrunk.coef)
        shrunk = joint.on(shrunk.path)
    selected = (shrunk.coef != 0) | (problem.is_free & ~problem.is_left_out)
    is_drawn = np.ones(len(start), bool)
    if len(start) > MOST_TERMS and shrunk.path:
        reach = np.abs(shrunk.path.coefs).sum(axis=0) * np.sqrt(problem.diagonal)
        is_drawn[np.argsort(-reach, kind="stable")[_MOST_DRAWN:]] = False
    if full is None or shrunk.information is None:
        return Penalized(shrunk, selected, None, is_drawn)
    block = np.ix_(selected, selected)
    bread = inverse((shrunk.information + np.diag(problem.penalties(shrunk.strength)[1]))[block])
    meat = shrunk.information
    if subsets.clusters:
        meat = subsets.clusters.meat(shrunk.coef).matrix * subsets.frequency**2
    return Penalized(shrunk, selected, bread @ meat[block] @ bread, is_drawn)


def _on_its_worker(
    passes: Callable[..., FoldPasses], problem: Problem, start: Floats, block: Block
) -> list[Shrunk | Diverged]:
    """A lone block needs no trip to the driver between passes."""
    try:
        return [elastic_net.fit(passes(lambda function: function(block), None), problem, start)]
    except Diverged as failure:
        return [failure]


def _problem(
    packed: Packed, subsets: Subsets, folds: Folds | None, plan: Plan, full: DacFit | None
) -> Problem:
    data, contents, ranges = packed.data, packed.blocks.contents, packed.ranges
    options, p = data.options, len(data.terms)
    found: _Moments = packed.blocks.total(partial(_moments, data.terms.varies, folds), "scaling")
    weight, total, squares = found.by_term
    variance = np.maximum(squares / weight - (total / weight) ** 2, 0)
    is_scaled = ~ranges.is_indicator & (variance > 1e-14 * squares / weight)
    # A code's information is about its expected events, which lie between these two.
    share = (contents.event_sums[1:] / contents.event_weight + data.centre).clip(0, 1)
    spread = np.where(ranges.is_indicator, (variance + share * (1 - share)) / 2, variance)
    row_shares, event_shares = 1 - np.c_[[0, 0], found.by_fold / found.totals[:, None]]
    if folds and event_shares.min() < 1e-9:
        unit = "cluster" if folds.unit == "cluster" else "fold"
        raise TooFewToTune(
            f"All the events are in one {unit}, so --penalty {options.penalty} cannot be tuned by "
            "cross-validation. Give --strength, which sets the penalty."
        )
    is_free, none = plan.unpenalized | plan.exposure, np.zeros(p, bool)
    plenty = limits.PLENTIFUL_EVENTS * (10 if options.cluster else 1)  # their folds are less alike
    return Problem(
        l1_ratio={"ridge": 0.0, "lasso": 1.0}.get(options.penalty or "", options.l1_ratio),
        strength=options.strength,
        n=contents.row_counts.rows * subsets.frequency,
        n_events=subsets.bic_events,
        scale=np.where(is_scaled, np.sqrt(variance), 1.0),
        diagonal=contents.event_weight * subsets.frequency * spread,
        is_indicator=ranges.is_indicator,
        is_free=is_free,
        is_infinite=(ranges.separated != 0) | (full.infinite if full else none),
        is_left_out=is_free & (full.full.aliased if full else none),
        has_matrix=full is not None or p**2 * 16 <= limits.FOLD_CELLS,
        is_plentiful=subsets.bic_events >= plenty * p,
        row_shares=row_shares,
        event_shares=event_shares,
    )


@dataclass(frozen=True, eq=False)
class _Moments(Sums):
    by_term: Floats  # (3, terms): weighted sums of 1, x and x²
    by_fold: Floats  # (2, folds): the weight of the rows, and of the events
    totals: Floats  # the same, over all


def _moments(varies: Bools, folds: Folds | None, block: Block) -> _Moments:
    """Over the rows or, for a term that changes with time, over their days or periods."""
    outcome, follow, design = block.outcome, block.outcome.follow, block.design
    by_row, sums = follow.weights() * follow.originals(), np.zeros((3, design.n_terms))
    for part in design.parts:
        is_by_row = outcome.spells_per_row is not None and not varies[part.terms].any()
        weight = by_row if is_by_row else outcome.per_spell(by_row)
        weight = design.to_units(weight) if part.per_unit and not is_by_row else weight
        x = part.as_floats().matrix
        total = x.T @ weight
        squares = total if sparse.issparse(x) else np.einsum("i,ij,ij->j", weight, x, x)
        sums[:, part.terms] = np.full(len(total), weight.sum()), total, squares
    weights = np.array([by_row, by_row * follow.event])
    by_fold = weights @ folds.held_out(follow).T if folds else np.zeros((2, 0))
    return _Moments(sums, by_fold, weights.sum(axis=1))
