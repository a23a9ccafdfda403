"""Ridge, LASSO and elastic net, tuned by cross-validation. See `docs/penalties.md`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Bools, Floats, Ints, quietly
from spark_daccox.cox.likelihood import CoxStats
from spark_daccox.method.descent import Descent, Scores, cost, dots, is_no_worse
from spark_daccox.method.factor import Factor
from spark_daccox.method.newton import LONGEST_STEP, Diverged
from spark_daccox.method.problem import Path

# One pass: the sums without each of these folds, at its row of β, with or without the information.
FoldStats = Callable[[Sequence[int], Floats, bool], list[CoxStats]]
NO_FOLD = -1  # leaves no row out

_HELD = 1e100  # a penalty that keeps a term at zero
# Precisions, on the penalty's scale. Every term has the first, so that collinear ones have one
# answer. The second leaves a free group without events about half an event.
_SLIGHT, _WEAK, _PILOT = 1e-6, 0.25, 10.0
_RIDGE_STEP, _LASSO_STEP, _RANGE = 10 ** (1 / 3), 10 ** (1 / 8), 1e10  # of λ


@dataclass(frozen=True, eq=False)
class Problem:
    l1_ratio: float
    strength: float | None  # λ; None tunes it
    n: float
    n_events: float
    scale: Floats  # of each term in the penalty
    diagonal: Floats  # roughly the information's
    is_indicator: Bools
    is_free: Bools
    is_infinite: Bools  # if it had no penalty
    is_left_out: Bools
    has_matrix: bool  # whether the information may be formed
    is_plentiful: bool  # events are so many that each fold's information is a share of the whole
    # What is left to fit on, without no fold and then without each: shares of rows and of events.
    row_shares: Floats
    event_shares: Floats

    def penalties(self, strength: float, is_trial: bool = False) -> tuple[Floats, Floats]:
        """On the scale of the log likelihood. In a fold, any free term may lack events."""
        size, is_weak = self.n * strength * ~self.is_free, self.is_infinite | is_trial
        l2 = size * (1 - self.l1_ratio) + _SLIGHT + _WEAK * (self.is_free & is_weak)
        return size * self.l1_ratio * self.scale + _HELD * self.is_left_out, l2 * self.scale**2

    @property
    def longest(self) -> Floats:
        return np.where(self.is_indicator, LONGEST_STEP, np.inf)

    @property
    def is_exact(self) -> bool:
        """Whether each fold is fitted on the data. Otherwise the search is on its quadratic."""
        p = len(self.scale)
        has_room = len(self.row_shares) * p**2 <= limits.FOLD_CELLS or self.is_plentiful
        return not (self.has_matrix and has_room and self.n_events >= limits.QUADRATIC_EVENTS * p)


@dataclass(frozen=True, eq=False)
class Shrunk:
    coef: Floats
    strength: float
    path: Path | None  # its criterion is the held-out deviance, less the least
    information: Floats | None

    def on(self, path: Path | None) -> Shrunk:
        """With the path that chose its λ, whose knot there becomes this fit."""
        if path is not None:
            best = path.bic.argmin()
            path.coefs[best], path.df[best] = self.coef, np.count_nonzero(self.coef)
        return replace(self, path=path)


def fit(stats: FoldStats, problem: Problem, start: Floats) -> Shrunk:
    strength, path, exact = problem.strength, None, partial(_scores, stats)
    if strength is None and problem.is_exact:
        path = _search(exact, problem.diagonal, problem)
        strength, start = path.lambdas[path.bic.argmin()], path.coefs[path.bic.argmin()]
    if not problem.has_matrix:
        assert strength is not None
        every = partial(_scores, stats, fold=NO_FOLD)
        descent = Descent(every, start[None], problem.diagonal, problem.longest)
        if not descent.settle(*problem.penalties(strength), 1e-9, most=10 * limits.NEWTON_STEPS):
            raise Diverged(descent.beta[0])
        coef, information = descent.beta[0], None
    else:
        newton = _Newton(stats, problem, start)
        if strength is None:
            path = _search_on_quadratics(stats, newton, problem)
            strength = path.lambdas[path.bic.argmin()]
        coef = newton.settle(*problem.penalties(strength), 1e-9)
        information = newton.stats.information
    return Shrunk(coef, float(strength), None, information).on(path)


def _scores(
    stats: FoldStats, fits: Ints, betas: Floats, fold: int | None = None
) -> tuple[Floats, Floats]:
    """Fit 0 is of all the rows, and fit k + 1 is without fold k."""
    found = stats((fits - 1).tolist() if fold is None else [fold] * len(fits), betas, False)
    return np.array([one.loglik for one in found]), np.array([one.score for one in found])


@dataclass(frozen=True, eq=False)
class _Quadratics:
    """Stand for the fits' log likelihoods, near one β."""

    at: Floats
    scores: Floats
    information: list[Floats]  # each fit's, or one of which each has its share
    shares: Floats

    def __call__(self, fits: Ints, betas: Floats) -> tuple[Floats, Floats]:
        steps = betas - self.at
        if len(self.information) == 1 or not fits.any():
            fall = steps @ self.information[0] * self.shares[fits, None]
        else:
            fall = np.array([self.information[k] @ s for k, s in zip(fits, steps, strict=True)])
        return dots(steps, self.scores[fits] - fall / 2), self.scores[fits] - fall


class _Newton:
    """The fit of all the rows. Each step goes to the minimum of the penalized quadratic."""

    def __init__(self, stats: FoldStats, problem: Problem, start: Floats) -> None:
        self._evaluate, self._longest = stats, problem.longest
        self.beta, (self.stats,) = start, stats([NO_FOLD], start[None], True)
        if not self.stats.is_finite():
            raise Diverged(start)

    @quietly
    def settle(self, l1: Floats, l2: Floats, tolerance: float) -> Floats:
        """The minimum. `beta` and `stats` lag it by the last step."""
        for _ in range(limits.NEWTON_STEPS):
            target = self._target(l1, l2)
            step = target - self.beta
            if step @ (self.stats.information @ step + l2 * step) < tolerance:
                return target
            step /= max(np.abs(step / self._longest).max(), 1)
            old = cost(self.beta, l1, l2) - self.stats.loglik
            for _ in range(60):
                (new,) = self._evaluate([NO_FOLD], (self.beta + step)[None], True)
                if new.is_finite() and is_no_worse(
                    cost(self.beta + step, l1, l2) - new.loglik, old
                ):
                    break
                step /= 2
            else:
                break
            self.beta, self.stats = self.beta + step, new
        raise Diverged(step)

    def _target(self, l1: Floats, l2: Floats) -> Floats:
        """Descent finds the signs, and then one solution gives the exact values."""
        score, information, rough = self.stats.score, self.stats.information, self.beta
        matrix, has_signs = information + np.diag(l2), ((l1 > 0) & (l1 < _HELD)).any()
        if has_signs:
            quadratic = _Quadratics(self.beta, score[None], [information], np.ones(1))
            descent = Descent(quadratic, rough[None], information.diagonal(), np.inf + l1)
            descent.settle(l1, l2, 1e-12, 1e-8, 10 * limits.NEWTON_STEPS)
            rough = descent.beta[0]
        rough = rough * (l1 < _HELD)
        slope = score - information @ (rough - self.beta) - l2 * rough - l1 * np.sign(rough)
        exact = rough + Factor(matrix, matrix.diagonal(), (rough != 0) | (l1 == 0)).solve(slope)
        return rough if (exact * rough < 0)[l1 > 0].any() else exact


def _search_on_quadratics(stats: FoldStats, newton: _Newton, problem: Problem) -> Path:
    """For a rare code, a quadratic holds only close by. So it is taken again at each choice."""
    l1, l2 = problem.penalties(0, is_trial=True)
    newton.settle(l1, l2 + _PILOT * problem.scale**2 * ~problem.is_free, 1.0)
    folds, last = range(len(problem.row_shares) - 1), np.inf
    for _ in range(4):
        at, are_own = newton.beta, not problem.is_plentiful
        found = [newton.stats, *stats(folds, np.tile(at, (len(folds), 1)), are_own)]
        information = [one.information for one in found[: None if are_own else 1]]
        scores = np.array([one.score for one in found])
        quadratics = _Quadratics(at, scores, information, problem.event_shares)
        path = _search(quadratics, np.maximum(information[0].diagonal(), 0), problem)
        strength = path.lambdas[path.bic.argmin()]
        if problem.is_plentiful or abs(np.log(last / strength)) < 0.2:
            break
        last = strength
        newton.settle(*problem.penalties(strength), 0.1)
    return path


@quietly
def _search(scores: Scores, diagonal: Floats, problem: Problem) -> Path:
    """Lower λ until the held-out deviance has clearly turned.

    That is Verweij and van Houwelingen's: all the rows' at a fold's β, less its own rows'.
    """
    shares, ratio, scale = problem.row_shares[:, None], problem.l1_ratio, problem.scale
    start, is_penalized = np.zeros((len(shares), len(scale))), ~problem.is_free
    descent = Descent(scores, start, diagonal * shares, problem.longest)
    l1, l2 = problem.penalties(0, is_trial=True)
    descent.settle(l1 + _HELD * is_penalized, l2, 1e-4)
    knots: dict[float, tuple[float, Floats]] = {}

    def visit(strength: float) -> None:
        # Three digits can be given again as --strength, and do not tell the number of rows.
        strength = float(f"{strength:.3g}")
        l1, l2 = problem.penalties(strength, is_trial=True)
        descent.settle(l1 * shares, l2 * shares, 1e-5, 2e-4)
        whole, _ = scores(np.zeros(len(shares) - 1, int), descent.beta[1:])
        deviance = 2 * (descent.loglik[1:] - whole).sum()
        knots[strength] = np.nan_to_num(deviance, nan=np.inf), descent.beta[0].copy()

    # At the first λ, the LASSO's part holds every term at zero, or the ridge's nearly does.
    empties = np.abs(descent.score[0] / scale)[is_penalized].max(initial=0) / np.float64(ratio)
    flattens = 30 * (diagonal / scale**2)[is_penalized].max(initial=0) / np.float64(1 - ratio)
    first = max(_SLIGHT, np.fmin(1.01 * empties, flattens)) / problem.n
    step = _LASSO_STEP if ratio else _RIDGE_STEP
    for strength in first / step ** np.arange(np.log(_RANGE) / np.log(step)):
        visit(strength)
        deviance = np.array([value for value, _ in knots.values()])
        best, gain = deviance.argmin(), deviance[0] - deviance.min()
        has_turned = deviance[-1] > deviance[best] + 4 + 0.02 * gain and best < len(knots) - 2
        if has_turned or (strength < first / 1000 and np.ptp(deviance[-4:]) < 0.01):
            break
    if 0 < best < len(knots) - 1:  # the least of the parabola through the best three
        before, least, after = deviance[best - 1 : best + 2]
        shift = (after - before) / (2 * (before - 2 * least + after))
        visit(list(knots)[best] * step ** np.nan_to_num(shift))
    lambdas = sorted(knots, reverse=True)
    deviance, coefs = (np.array([knots[one][i] for one in lambdas]) for i in range(2))
    df = np.count_nonzero(coefs, axis=1)
    return Path(np.array(lambdas), coefs, df, deviance - deviance.min())
