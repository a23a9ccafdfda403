"""A shared frailty's effects, profiled out, so that the method sees a likelihood of β alone.

With A the effects' penalized information and C = I(b, β), the profile's information is
I − C' A⁻¹ C. One pass moves β, the effects and their variance together. See `docs/frailty.md`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Bools, Floats, Matrix, quietly
from spark_daccox.cox.frailty import GroupSums
from spark_daccox.cox.likelihood import CoxStats
from spark_daccox.method import newton
from spark_daccox.method.descent import dots
from spark_daccox.method.factor import Factor, inverse_root
from spark_daccox.method.newton import Diverged, TermRanges
from spark_daccox.method.random_effects import (
    MOST_VARIANCE,
    ZERO,
    Curvature,
    Law,
    corrected,
    shares_of,
)

_DRIFT = 0.05  # of a typical effect, after which second derivatives are taken anew
# What a call leaves the effects to gain, outright and as a share of its step's gain, and how far
# they may be from where its information was taken.
_FINE, _ROUGH = (1e-10, 1e-6, 1e-5), (0.1, 0.1, _DRIFT)
# The sums of terms whose errors are made exact: at most so many, whose information between groups
# is at least this share of what the profile leaves them.
_MOST_EXACT, _LEAST_BETWEEN = 64, 0.01
_NONE = np.zeros((0, 0))


class Passes(Protocol):
    def sums(
        self, beta: Floats, effects: Floats, by_span: bool, information: bool
    ) -> GroupSums: ...

    def product(self, beta: Floats, effects: Floats, values: Floats) -> Floats:
        """Exactly I(b, b) times these columns."""


@dataclass(frozen=True, eq=False)
class _Point:
    """What one pass found."""

    beta: Floats
    effects: Floats
    stats: CoxStats
    expected: Floats
    shares: Matrix
    cross: Floats | None
    is_exact: bool = False


class Profile:
    """It keeps its place, since each call starts from the last one's effects."""

    def __init__(
        self, passes: Passes, events: Floats, law: Law, start: Floats, reuse: bool, is_fixed: bool
    ) -> None:
        """With `reuse`, second derivatives serve for several passes."""
        self._passes, self._events, self.law = passes, events, law
        self._reuse, self._is_fixed = reuse, is_fixed
        self._curved: _Point  # the last point that has second derivatives
        if not self._measure(start, np.zeros(len(events)), True, False).is_finite():
            raise Diverged(start)
        if not is_fixed:
            self.law = replace(law, variance=self._best_variance(0 * start, None))

    @quietly
    def __call__(self, beta: Floats, information: bool, is_rough: bool = False) -> CoxStats:
        """After a long step in β the effects may lag, by a small share of what that step gained.

        The score allows for their lag. The log likelihood does not, and so is never too high.
        """
        before, (least, share, drift) = self._at, _ROUGH if is_rough else _FINE
        is_there = np.array_equal(beta, before.beta)
        for _ in range(limits.NEWTON_STEPS):
            effects = self._at.effects if is_there else self._effects_near(beta)
            is_known = self._curved.cross is not None and np.array_equal(beta, self._curved.beta)
            needs = information and not (is_known and self._drift(effects) < drift)
            if needs or not is_there:
                effects = self._effects_near(beta) if is_there else effects
                if not (found := self._advance(beta, effects, needs)).is_finite():
                    return found
            stats, lag, gain = self._profiled(information)
            moved = abs((beta - before.beta) @ (before.stats.score - self._at.stats.score))
            if gain <= least + share * moved or np.abs(lag).max() < 1e-10:
                return stats
            is_there = False
        raise Diverged(beta)

    def exactly(self, beta: Floats, information: bool) -> CoxStats:
        """As a call, with an information that is fit for standard errors.

        A term that differs mostly between large groups keeps a small part of its information, so
        the spans' small error in A would be a large one in what is left.
        """
        stats = self(beta, information)
        while stats.information.size and stats.is_finite() and not self._curved.is_exact:
            at = self._curved
            assert at.cross is not None
            terms = Factor(stats.information, stats.gross, np.ones(len(beta), bool)).terms
            root = inverse_root(stats.information[np.ix_(terms, terms)])
            moves = self._curvature().solve(at.cross[:, terms[: len(root)]]) @ root.T
            between, axes = np.linalg.eigh(moves.T * at.expected @ moves)
            shares, error = at.shares, 0.0
            if (values := moves @ axes[:, between > _LEAST_BETWEEN][:, -_MOST_EXACT:]).size:
                exact = self._passes.product(at.beta, at.effects, values)
                shares, error = corrected(shares, at.expected, values, exact)
            self._curved = replace(at, shares=shares, is_exact=not error > 0.003)
            stats = self._profiled(True)[0]
        return stats

    @quietly
    def settle(self, ranges: TermRanges) -> Floats:
        """Estimate the variance, with every term. It gives a start that is all but the maximum."""
        start = self._at.beta
        if self._is_fixed:
            return start
        rough = newton.maximize(partial(self, is_rough=True), start, ranges, rough=1.0)

        def move(beta: Floats, is_slow: bool) -> None:
            information = is_slow or not self._reuse
            if not self._advance(beta, self._effects_near(beta), information).is_finite():
                raise Diverged(beta - self._at.beta)

        beta = self.alternate(move, ~(rough.aliased | rough.held), 1e-6)
        # Far on its way to infinity, a term would be taken for an aliased one.
        is_far = (np.abs(beta - rough.beta) * ranges.span > 5).any()
        return np.where(rough.infinite, 0.0, rough.beta if is_far else beta)

    @quietly
    def alternate(
        self, move: Callable[[Floats, bool], object], free: Bools | None, tolerance: float
    ) -> Floats:
        """Revise the variance, step in the `free` terms and `move` there, until all holds still.

        `move` is also told if the steps have stopped shrinking fast.
        """
        tried, before, boldest = (ZERO, ZERO), 0.0, 4096.0
        for number in range(limits.NEWTON_STEPS):
            now, (step, gain) = self.law.variance, self._step(free)
            best = now if self._is_fixed else self._best_variance(step, free)
            is_slow, before = gain > 0.2 * before + 1e-10, gain
            is_still = abs(best - now) <= tolerance * (now + 1e-3)
            if is_still and gain < (0.1 if is_slow and number else 1e-9):
                return self._at.beta + step
            new = best
            if min(now, best, *tried) > ZERO and now != tried[0]:  # the secant's root
                if (best - now) * (tried[1] - tried[0]) < 0:  # it overshot, so dare less
                    boldest = max(boldest / 8, 1)
                rate = np.clip((best - tried[1]) / (now - tried[0]), -1, 1 - 1 / boldest)
                new = np.clip(now + (best - now) / (1 - rate), min(best, now / 3), best + 2 * now)
            tried, self.law = (
                (now, best),
                replace(self.law, variance=float(min(new, MOST_VARIANCE))),
            )
            move(self._at.beta + self._step(free)[0], is_slow)
        raise Diverged(self._at.beta)

    def effects_at(self, beta: Floats) -> Floats:
        """It takes no pass if the last was all but there."""
        step, gross = beta - self._at.beta, self._curved.stats.gross
        if not (len(gross) and step**2 @ gross < 1e-4 and self._profiled(False)[2] < 1e-6):
            self(beta, False)
        return self._effects_near(beta)

    def errors(self, free: Bools) -> Floats:
        """Of the effects, which allow for not knowing the baseline or the `free` terms."""
        curvature = self._curvature()
        return np.sqrt(curvature.w + curvature.w**2 * self._excess(curvature, free))

    def _advance(self, beta: Floats, effects: Floats, information: bool) -> CoxStats:
        is_stale = self._drift(effects) > _DRIFT
        information |= is_stale and self._curved.cross is not None
        return self._measure(beta, effects, information or is_stale, information)

    def _measure(self, beta: Floats, effects: Floats, by_span: bool, information: bool) -> CoxStats:
        sums = self._passes.sums(beta, effects, by_span, information)
        if sums.stats.is_finite():
            shares = shares_of(sums.by_span) if by_span else None
            cross = sums.cross.sums() if sums.cross else None
            cross = np.zeros((len(effects), 0)) if information and cross is None else cross
            self._at = _Point(beta, effects, sums.stats, sums.expected, shares, cross)
            self._curved = self._at if by_span else self._curved
        return sums.stats

    def _drift(self, effects: Floats) -> float:
        return float(np.sqrt(np.mean((effects - self._curved.effects) ** 2)))

    def _curvature(self) -> Curvature:
        precision = self.law.precision(self._at.effects)
        return Curvature(self._curved.expected, self._curved.shares, precision)

    def _residual(self) -> Floats:
        """The effects' penalized score."""
        return self._events - self._at.expected - self.law.slope(self._at.effects)

    def _profiled(self, information: bool) -> tuple[CoxStats, Floats, float]:
        """The profile at the last point, Newton's step in the effects, and twice its gain."""
        stats, curved, curvature = self._at.stats, self._curved, self._curvature()
        lag = curvature.solve(residual := self._residual())
        score, matrix = stats.score, _NONE
        if curved.cross is not None:
            score = score - lag @ curved.cross
            if information:
                matrix = curved.stats.information - curved.cross.T @ curvature.solve(curved.cross)
        loglik = stats.loglik - self.law.cost(self._at.effects)
        gross = curved.stats.gross if information else _NONE.diagonal()
        own = replace(stats, loglik=loglik, score=score, information=matrix, gross=gross)
        return own, lag, float(lag @ residual)

    def _effects_near(self, beta: Floats) -> Floats:
        """Where the last point's quadratic puts the effects at this β."""
        at, cross, curvature = self._at, self._curved.cross, self._curvature()
        effects = at.effects + self.law.shortened(curvature.solve(self._residual()), at.expected)
        if cross is not None:
            effects -= curvature.solve(cross @ (beta - at.beta)).clip(-2, 2)
        return effects

    def _step(self, free: Bools | None) -> tuple[Floats, float]:
        """Newton's in these terms, and twice what it and the effects' would gain."""
        stats, _, gain = self._profiled(free is not None)
        if free is None:
            return 0 * stats.score, gain
        step = Factor(stats.information, stats.gross, free).solve(stats.score)
        gain += float(step @ stats.score)
        return step / max(
            1, np.abs(step * np.sqrt(stats.gross / stats.n_events)).max(initial=0)
        ), gain

    def _excess(self, curvature: Curvature, free: Bools | None) -> Floats:
        """As `Curvature.excess`, with what comes from not knowing these terms."""
        excess, cross, stats = curvature.excess(), self._curved.cross, self._curved.stats
        if free is None or cross is None:
            return excess
        moves = curvature.solve(cross)
        covariance = Factor(stats.information - cross.T @ moves, stats.gross, free).inverse()
        return excess + dots(moves @ covariance, moves) / curvature.w**2

    def _best_variance(self, step: Floats, free: Bools | None) -> float:
        effects = self._effects_near(self._at.beta + step)
        excess = 0.0 if self.law.is_gamma else self._excess(self._curvature(), free)
        return self.law.best_variance(effects, self._events, excess)
