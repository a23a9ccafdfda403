"""One replicate: draw its subsets, pack them once, and fit them by each method."""

from __future__ import annotations

import functools
import operator
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict, TypeVar

import numpy as np

from spark_daccox.arrays import Floats
from spark_daccox.cox.block import Block, pack_rows
from spark_daccox.cox.likelihood import CoxStats, row_sums
from spark_daccox.cox.rows import FollowUp, Rows
from spark_daccox.data.design_spec import wants_compiled
from spark_daccox.errors import ConvergenceError
from spark_daccox.method import dac, newton
from spark_daccox.method.full_fit import TooFewEvents
from spark_daccox.method.problem import DacFit, FirstEstimator, Plan, Subsets
from spark_daccox.simulate.scenarios import EFFECTS, Sample, Scenario, stream
from spark_daccox.study import comparators

T = TypeVar("T")
REFIT_AFTER = 2  # iterations, the paper's choice


class Fit(TypedDict):
    seconds: float
    coef: list[float]
    se: list[float] | None  # zero for a term that is not selected


@dataclass(frozen=True)
class Replicate:
    design: Scenario
    number: int
    subjects: int
    subsets: int
    seed: int

    def samples(self) -> Iterator[Sample]:
        """Subjects are independent and alike, so subsets drawn one by one are a random split."""
        design = self.design
        setting = (list(EFFECTS).index(design.name), design.p, round(1e6 * design.correlation))
        for k in range(self.subsets):
            size = (self.subjects + k) // self.subsets
            yield design.draw(stream(self.seed, *setting, self.number, k), size)


def fit_replicate(replicate: Replicate, wanted: Sequence[str]) -> dict[str, Fit]:
    """The estimators named, and those that come with them. Drawing the data is not timed."""
    fits: dict[str, Fit] = {}
    try:
        if any(not name.startswith("full") for name in wanted):
            fits |= _fit_subsets(replicate, wanted)
        if any(name.startswith("full") for name in wanted):
            fits |= _fit_full_sample(replicate, wanted)
    except (newton.Diverged, TooFewEvents, np.linalg.LinAlgError):
        raise ConvergenceError(
            f"Replicate {replicate.number} of {replicate.design} has no estimate. "
            "Use more --subjects or fewer --subsets."
        ) from None
    return fits


def pack_sample(sample: Sample, compiled: bool = False) -> Block:
    return pack_rows(_rows(sample), compiled=compiled)


def _rows(sample: Sample, first_subject: int = 0) -> Rows:
    # The scenarios' covariates have mean zero, which is all the centring the kernel needs.
    subject = None if sample.start is None else (sample.subject + first_subject).astype(np.uint64)
    return Rows(FollowUp(sample.time, sample.event, sample.start, subject=subject), sample.x)


def _summed(blocks: Sequence[Block]) -> newton.StatsAt:
    def evaluate(beta: Floats, information: bool) -> CoxStats:
        return functools.reduce(operator.add, (row_sums(b, beta, information) for b in blocks))

    return evaluate


class _Clock:
    """Processor seconds since it was made, on top of those spent on the steps that led here."""

    def __init__(self, spent: float = 0.0) -> None:
        self.zero = time.thread_time() - spent

    def __call__(self) -> float:
        return time.thread_time() - self.zero


class _Fitter:
    """Runs the method on blocks. What two estimators share is done once, and charged to both."""

    def __init__(self, blocks: Sequence[Block], first: Block, packing: float) -> None:
        self.evaluate, self._first, self._packing = _summed(blocks), first, packing
        self._n_events = sum(len(block.outcome.deaths) for block in blocks)
        self._ranges = newton.TermRanges.plain(first.design.n_terms)
        self._done: dict[object, tuple[Any, float]] = {}

    def fit(self, iterations: int | None, refit: bool = False) -> tuple[DacFit, float]:
        self._clock, none = _Clock(self._packing), np.zeros(len(self._ranges.span), bool)
        split = functools.partial(self._split, iterations is not None)
        return dac.fit(split, Plan(none, none, iterations, refit=refit)), self._clock()

    def _split(self, is_fixed: bool, estimator: FirstEstimator) -> Subsets:
        def stats(beta: Floats, information: bool) -> CoxStats:
            return self._once((beta.tobytes(), information), self.evaluate, beta, information)

        start = self._once(is_fixed, estimator, _summed([self._first]), self._ranges)
        n = self._n_events
        return Subsets(stats, start, self._ranges, n, n, prefers_few_passes=is_fixed)

    def _once(self, key: object, work: Callable[..., T], *arguments: object) -> T:
        if key in self._done:
            self._clock.zero -= self._done[key][1]
        else:
            clock = _Clock()
            self._done[key] = work(*arguments), clock()
        return self._done[key][0]


def _plain(coef: Floats, seconds: float) -> Fit:
    return Fit(seconds=seconds, coef=coef.tolist(), se=None)


def _selected(estimates: DacFit, seconds: float) -> Fit:
    coef, se = estimates.selection.coef, np.nan_to_num(estimates.se)
    return Fit(seconds=seconds, coef=coef.tolist(), se=se.tolist())


def _fit_subsets(replicate: Replicate, wanted: Sequence[str]) -> dict[str, Fit]:
    blocks, packing = [], 0.0
    compiled = wants_compiled(0, replicate.subjects * replicate.design.p)
    for sample in replicate.samples():
        clock = _Clock(packing)
        blocks.append(pack_sample(sample, compiled))
        packing = clock()
    fitter = _Fitter(blocks, blocks[0], packing)
    iterations = {int(name.removeprefix("dac")) for name in wanted if name.startswith("dac")}
    fits: dict[str, Fit] = {}
    for i in sorted(iterations | ({REFIT_AFTER} if "refit" in wanted else set())):
        estimates, seconds = fitter.fit(i)
        fits[f"dac{i}-unpenalized"] = _plain(estimates.full.estimate.beta, seconds)
        fits[f"dac{i}"] = _selected(estimates, seconds)
    if "refit" in wanted:
        fits["refit"] = _selected(*fitter.fit(REFIT_AFTER, refit=True))
    if "vote" in wanted:
        clock = _Clock(packing)
        votes = [comparators.mcp(block)[0] for block in blocks]
        fits["vote"] = _plain(comparators.majority_vote(votes), clock())
    return fits


def _fit_full_sample(replicate: Replicate, wanted: Sequence[str]) -> dict[str, Fit]:
    pieces = [_rows(each, k * replicate.subjects) for k, each in enumerate(replicate.samples())]
    clock = _Clock()
    fitter = _Fitter([pack_rows(pieces)], pack_rows(pieces[0]), clock())
    del pieces
    estimates, seconds = fitter.fit(None)
    full = estimates.full.estimate
    fits = {
        "full-unpenalized": _plain(full.beta, seconds),
        "full-lsa": _selected(estimates, seconds),
    }
    if "full-lasso" in wanted:
        clock = _Clock(seconds)
        fits["full-lasso"] = _plain(comparators.adaptive_lasso(fitter.evaluate, full), clock())
    return fits
