"""Maximize the partial likelihood: to convergence, or by the paper's fixed number of updates.

A coefficient that runs to infinity is taken to a finite cap in one move. Far along such a direction
the likelihood is -c exp(-t): Newton's step stays the same, while U and I shrink e-fold per step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.cox.likelihood import CoxStats
from spark_daccox.method.factor import Factor

CAP = 20.0  # in steps; for an indicator, a hazard ratio of exp(20) or exp(-20)


@dataclass(frozen=True, eq=False)
class Jump:
    """A trial move of one term. It stands if, with the rest refitted, the score has vanished."""

    term: int
    move: Floats  # of all the terms
    step: float  # the term's last Newton step
    bound: float  # the largest score that confirms it


def profile_score(stats: CoxStats, factor: Factor) -> Floats:
    """The held terms' scores once the others have adjusted, less rounding error."""
    score = stats.score - stats.information @ factor.solve(stats.score)
    return np.sign(score) * np.maximum(
        np.abs(score) - 1e-14 * np.sqrt(stats.n_events * stats.gross), 0
    )


def propose(
    beta: Floats, step: Floats, span: Floats, steady: Bools, factor: Factor, before: Factor
) -> list[Jump]:
    """Hold one term for each direction whose variance is growing, and move along them."""
    candidates = np.flatnonzero(steady)
    picks = _picks(len(beta), candidates)
    covariance = factor.solve(picks)
    now, then = covariance[candidates], before.solve(picks)[candidates]
    chosen = []
    for i in reversed(range(len(candidates))):
        if now[i, i] > 2 * then[i, i] > 0:
            chosen.append(i)
            now, then = (m - np.outer(m[i], m[i]) / m[i, i] for m in (now, then))
    if not chosen:
        return []
    # Hold the last of the terms that move together, whichever of them settled first.
    reach = np.abs(covariance[:, chosen]) * span[:, None]
    last = np.unique([np.flatnonzero(column > 0.4 * column.max())[-1] for column in reach.T])
    held = last if len(last) == len(chosen) and step[last].all() else candidates[chosen]
    columns = factor.solve(_picks(len(beta), held))
    # Rounded, so that the cap does not depend on the path taken to it.
    unit = np.sign(step[held]) * 2.0 ** np.round(np.log2(np.abs(step * span)[held])) / span[held]
    distance = CAP * np.ceil((beta[held] / unit + 8) / CAP) * unit - beta[held]
    score = np.linalg.solve(columns[held], step[held])
    bound = 20 * np.abs(score) * np.exp(-distance / step[held])
    moves = columns @ np.linalg.inv(columns[held]) * distance
    return [Jump(int(j), moves[:, i], step[j], bound[i]) for i, j in enumerate(held)]


def _picks(p: int, terms: Ints) -> Floats:
    return (np.arange(p)[:, None] == terms).astype(float)


def companions(stats: CoxStats, factor: Factor, held: Bools, span: Floats) -> Bools:
    """(held, p): the terms that move with each held one, as all levels do against an empty one."""
    response = np.abs(factor.solve(stats.information[:, held])).T
    return response * span > 0.1 * span[held, None]


StatsAt = Callable[[Floats, bool], CoxStats]  # at beta, with or without the information

TOLERANCE = 1e-11  # of U'I⁻¹U: the last step is under 3e-6 standard errors
LARGE_TOLERANCE, LARGE_LAG = 1e-4, 1e-5  # errors are then within 5e-6 of their limit
_RARE = 0.05  # an indicator's share of the expected events
LONGEST_STEP = 5.0  # for an indicator: a rare code's first step can overshoot by hundreds
LONGEST_PLAIN = 2.0  # the same, where no step can be taken back


@dataclass(frozen=True, eq=False)
class TermRanges:
    """What is known of each term before any pass."""

    span: Floats  # its largest value less its smallest
    is_indicator: Bools
    separated: Floats  # -1 for an indicator that no event has, +1 if every event has it, else 0

    @staticmethod
    def plain(p: int) -> TermRanges:
        return TermRanges(np.ones(p), np.zeros(p, bool), np.zeros(p))

    def given_events(self, centre: Floats, event_totals: Floats, n_events: int) -> TermRanges:
        """`event_totals` are the sums of the centred terms over the events."""
        carriers = event_totals + n_events * centre
        separated = (carriers > n_events - 0.5).astype(float) - (carriers < 0.5)
        return TermRanges(self.span, self.is_indicator, separated * self.is_indicator)


@dataclass(frozen=True, eq=False)
class Estimate:
    beta: Floats
    stats: CoxStats  # from the last pass, before its step
    factor: Factor  # of that pass's information, on the terms that were free
    aliased: Bools
    held: Bools  # infinite, and fixed at a cap
    together: Bools  # (held, p): the terms that are infinite along with each held one
    step: Floats  # the last
    converged: bool

    @property
    def infinite(self) -> Bools:
        return self.together.sum(axis=0) > 0

    @property
    def at(self) -> Floats:
        """Where robust errors are taken: with `stats`, unless the last step was long."""
        return self.beta - self.step if self.converged else self.beta


class Diverged(ArithmeticError):
    """No estimate. `step` is the last that was tried."""

    def __init__(self, step: Floats) -> None:
        super().__init__(step)
        self.step = step


class _Search:
    """The current point, and which terms are still being fitted."""

    def __init__(self, evaluate: StatsAt, start: Floats, ranges: TermRanges, zero: Bools | None):
        self.evaluate, self.ranges = evaluate, ranges
        self.free = np.ones(len(start), bool) if zero is None else ~zero
        self.beta = np.where(self.free, start, 0.0)
        self.stats = evaluate(self.beta, True)
        # A start from one subset can be absurd for an outlier in another: far worse than zero.
        floor = -self.stats.n_events * (np.log(self.stats.n_rows + 1) + 5)
        if self.beta.any() and not (self.stats.is_finite() and self.stats.loglik > floor):
            self.beta = np.zeros(len(start))
            self.stats = evaluate(self.beta, True)
        if not self.stats.is_finite():
            raise Diverged(self.beta)
        self.factor = Factor(self.stats.information, self.stats.gross, self.free)
        self.aliased = self.factor.dependent
        # The terms that span an aliased one take over its share, which changes no risk.
        share = self.beta * self.aliased
        self.beta += self.factor.solve(self.stats.information @ share) - share
        self.free &= ~self.aliased
        self.held = self.free & (ranges.separated != 0)
        self.beta[self.held] = CAP * ranges.separated[self.held]
        self.is_fresh = not self.held.any()  # whether the stats and factor are those of beta
        if not self.is_fresh:
            self.refactor()

    def refactor(self) -> None:
        self.factor = Factor(self.stats.information, self.stats.gross, self.free & ~self.held)
        self.held = self.held | self.factor.dependent  # its information vanished on the way

    def move(self, beta: Floats, stats: CoxStats | None = None) -> None:
        self.beta, self.stats = beta, stats or self.evaluate(beta, True)
        if not self.stats.is_finite():
            raise Diverged(beta)
        self.is_fresh = bool(self.stats.information.size)
        if self.is_fresh:
            self.refactor()

    def estimate(self, step: Floats, converged: bool) -> Estimate:
        together = np.flatnonzero(self.held)[:, None] == np.arange(len(step))
        if self.is_fresh and self.held.any():
            together |= companions(self.stats, self.factor, self.held, self.ranges.span)
        state = (self.stats, self.factor, self.aliased, self.held, together)
        return Estimate(self.beta + step, *state, step, converged)


def plain_updates(
    evaluate: StatsAt, start: Floats, ranges: TermRanges, zero: Bools | None = None
) -> Iterator[Estimate]:
    """The estimate after each update β ← β + I⁻¹U, for as long as the caller asks."""
    search = _Search(evaluate, start, ranges, zero)
    while True:
        step = search.factor.solve(search.stats.score)
        step = np.where(ranges.is_indicator, np.clip(step, -LONGEST_PLAIN, LONGEST_PLAIN), step)
        settled = search.is_fresh and step @ search.stats.score < TOLERANCE
        yield search.estimate(step, bool(settled))
        held = search.held
        search.move(search.beta + step)
        if (search.held != held).any():
            raise Diverged(step)


class _Newton(_Search):
    """Newton's method with step halving.

    With `reuse`, passes skip the information while an older one, corrected by BFGS, still makes
    good progress. The score is always exact, and so is the information of the last pass.
    """

    def run(self, reuse: bool, rough: float = 0) -> Estimate:
        """With `rough`, stop as soon as U'I⁻¹U is under that, whatever the information."""
        self._secants: list[tuple[Floats, Floats]] = []
        self._factored = self.beta, self.stats  # where the information is from
        self._jumps: list[Jump] = []
        self._stalls = 0
        self._cleared = np.zeros(len(self.beta))  # how far each term is known to be finite
        last: tuple[Floats, Factor] | None = None
        before = np.inf
        for moved in range(limits.NEWTON_STEPS):  # the first stats may be from before the caps
            step = self._direction()
            decrement = float(step @ self.stats.score)
            steady = self._steady(step, last[0] if last and self.is_fresh else 0 * step)
            tolerance = self._tolerance(step, decrement, before)
            if decrement < rough and moved:
                return self.estimate(step, True)
            if self.stats.n_events and self.stats.loglik > -1e-6 and self.beta.any():
                self.held = self.free.copy()  # every event is foretold, so no term has a maximum
                self.move(self.beta)
                return self.estimate(0 * step, True)
            if decrement < tolerance and self.is_fresh and not steady.any():
                if not self._retreat():
                    return self.estimate(step, True)
                last = None
            elif not rough and last and steady.any() and self._jump(step, steady, last[1]):
                last = None
            else:
                last = (step, self.factor) if self.is_fresh else None
                slow = decrement > 0.2 * before or self._indicator_reach(step) > 0.5
                gain = 0.3 * before / decrement if self._is_large and moved and decrement else 0
                final = decrement < max(30, gain) * tolerance  # the next step should be the last
                if self._is_large and not moved and not final and decrement > 0:
                    self._set_out(step, reuse)
                else:
                    self._advance(step, exact=not reuse or slow or final)
            before = decrement
        raise Diverged(step)

    @property
    def _is_large(self) -> bool:
        return self.stats.n_events >= limits.MANY_EVENTS

    def _tolerance(self, step: Floats, decrement: float, before: float) -> float:
        """The LASSO uses the last pass's information, which lags by the last step.

        So that the route taken moves no coefficient by 1e-9, imprecise terms need a shorter one,
        for as long as rounding error lets the steps shrink. A large fit goes by each term's own
        step, which bounds the relative lag of its information.
        """
        if self._is_large and 0 < decrement <= 0.2 * before:
            lag = np.max(np.abs(step) * self.ranges.span, initial=1e-30)
            return min(LARGE_TOLERANCE, decrement * (LARGE_LAG / lag) ** 2)
        if decrement > 30 * TOLERANCE or decrement > 0.2 * before:
            return TOLERANCE
        lag = np.nanmax(self.factor.variances() * self.ranges.span**2, initial=1e-9)
        return min(TOLERANCE, 1e-19 / min(lag, 1.0) ** 2)

    def _indicator_reach(self, step: Floats) -> float:
        return float(np.abs(step[self.ranges.is_indicator]).max(initial=0))

    @property
    def _rare(self) -> Bools:
        """A large fit's indicators whose expected events, and so information, grow as exp(β)."""
        stats = self._factored[1]
        return self.ranges.is_indicator & (stats.gross < _RARE * stats.n_events) & self._is_large

    def _direction(self) -> Floats:
        if self.is_fresh:
            self._secants, self._factored = [], (self.beta, self.stats)
        growth = np.exp((self.beta - self._factored[0]) * self._rare / 2)
        vector, shares = self.stats.score.copy(), []
        for s, y in reversed(self._secants):
            shares.append(s @ vector / (s @ y))
            vector -= shares[-1] * y
        step = self.factor.solve(vector / growth) / growth
        for s, y in self._secants:
            step += (shares.pop() - y @ step / (s @ y)) * s
        return step

    def _set_out(self, step: Floats, reuse: bool) -> None:
        """A large fit's first step, which one subset leaves long for the rare indicators.

        The logarithm of Newton's step meets such a term's observed events.
        """
        rare = self._rare
        step = np.where(rare, np.log1p(np.maximum(step, -0.7)), step)
        is_far = self._indicator_reach(step) > 1.5 or self._indicator_reach(step * ~rare) > 0.5
        self._advance(step, exact=not reuse or is_far)
        if rare.any():
            self._secants = []

    def _advance(self, step: Floats, exact: bool) -> None:
        old = self.stats
        step = step / max(self._indicator_reach(step) / LONGEST_STEP, 1)
        for _ in range(60):
            new = self.evaluate(self.beta + step, exact)
            if new.is_finite() and new.loglik >= old.loglik - 1e-11 * (abs(old.loglik) + 1):
                change = old.score - new.score
                if step @ change > 0:
                    self._secants.append((step, change))
                self.move(self.beta + step, new)
                return
            if not new.is_finite() and self._hold_what_orders_events(step):
                return
            step = step / 2
        raise Diverged(step)

    def _hold_what_orders_events(self, step: Floats) -> bool:
        """Risks have left the range of floats, yet a larger coefficient would still gain much."""
        far = (np.abs(self.beta * self.ranges.span) > 300) & (self.beta * step > 0)
        lost = far & (self.beta * self.stats.score > -0.1 * self.stats.loglik)
        self._stalls += bool(far.any() and not lost.any())
        if self._stalls > 30:
            raise Diverged(step)
        if lost.any():
            self.held = self.held | lost
            self.move(self.beta)
        return bool(lost.any())

    def _steady(self, step: Floats, previous: Floats) -> Bools:
        """The terms that have taken the same long step outwards twice running."""
        return (
            (np.abs(step - previous) < 0.1 * np.abs(step))
            & (np.abs(step) * self.ranges.span > 0.25)
            & (step * self.beta > 0)
        )

    def _jump(self, step: Floats, steady: Bools, before: Factor) -> bool:
        steady = steady & (np.abs(self.beta) > self._cleared)
        jumps = propose(self.beta, step, self.ranges.span, steady, self.factor, before)
        if not jumps:
            return False
        for jump in jumps:
            self._cleared[jump.term] = abs(self.beta[jump.term] + 4 * jump.step)
        beta = self.beta + np.sum([jump.move for jump in jumps], axis=0)
        stats = self.evaluate(beta, True)
        # The others have yet to adjust, so a small loss says nothing.
        stands = stats.is_finite() and stats.loglik > 1.01 * self.stats.loglik - 1
        if stands:
            self._jumps += jumps
            self.held = self.held | np.isin(np.arange(len(beta)), [jump.term for jump in jumps])
            self.move(beta, stats)
        return stands

    def _retreat(self) -> bool:
        """Free the terms whose jump is not confirmed, and take back those that went too far."""
        score = profile_score(self.stats, self.factor)
        wrong = [jump for jump in self._jumps if abs(score[jump.term]) > jump.bound]
        if wrong:
            self._jumps = [jump for jump in self._jumps if jump not in wrong]
            self.held = self.held & ~np.isin(np.arange(len(score)), [jump.term for jump in wrong])
            self.move(self.beta - sum(j.move for j in wrong if score[j.term] * j.step < 0))
        return bool(wrong)


def maximize(
    evaluate: StatsAt,
    start: Floats,
    ranges: TermRanges,
    zero: Bools | None = None,
    reuse: bool = True,
    rough: float = 0,
) -> Estimate:
    """The maximum, with the terms in `zero` left out."""
    return _Newton(evaluate, start, ranges, zero).run(reuse, rough)


def warm_start(evaluate: StatsAt, ranges: TermRanges, exact: bool) -> Floats:
    """A start from one subset: its own maximum if that is asked for and finite.

    Otherwise a rough maximum under a normal prior, which keeps a rare code near zero.
    """
    p = len(ranges.span)
    if exact:
        try:
            estimate = maximize(evaluate, np.zeros(p), ranges)
            if not estimate.held.any():
                return estimate.beta
        except Diverged:
            pass
    precision = np.where(ranges.is_indicator, 4.0, (ranges.span / 20) ** 2)

    def guarded(beta: Floats, information: bool) -> CoxStats:
        prior = np.diag(precision) if information else np.zeros((0, 0))
        gradient = precision * beta
        return evaluate(beta, information) + CoxStats(
            float(-gradient @ beta / 2), -gradient, prior, prior.diagonal(), 0, 0
        )

    unbounded = TermRanges(ranges.span, ranges.is_indicator, np.zeros(p))
    try:
        return _Newton(guarded, np.zeros(p), unbounded, None).run(True, 0.1 * p).beta
    except Diverged:
        return np.zeros(p)
