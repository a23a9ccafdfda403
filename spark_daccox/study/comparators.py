"""The paper's comparators, which penalize the partial likelihood itself and not a quadratic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from spark_daccox.arrays import Floats
from spark_daccox.cox.block import Block
from spark_daccox.cox.likelihood import row_sums
from spark_daccox.errors import ConvergenceError
from spark_daccox.method.newton import Estimate, StatsAt

GRID = 100  # values of λ
MCP_GAMMA = 3.0
TOLERANCE = 1e-10  # of a step's squared length in standard errors


@dataclass(frozen=True, eq=False)
class Penalty:
    """Its slope at |βj| is max(level - concavity |βj|, 0): a LASSO, or with concavity an MCP."""

    level: Floats
    concavity: Floats

    def slope(self, beta: Floats) -> Floats:
        return np.maximum(self.level - self.concavity * np.abs(beta), 0)

    def value(self, beta: Floats) -> float:
        with np.errstate(divide="ignore"):
            size = np.minimum(np.abs(beta), self.level / self.concavity)
        return float(size @ (self.level - self.concavity * size / 2))


class Descent:
    """Proximal Newton steps. Each `solve` starts from the last, as along a path."""

    def __init__(self, evaluate: StatsAt, start: Floats) -> None:
        self.evaluate, self.beta = evaluate, start
        self.stats = evaluate(start, True)
        self.information, self.gross = self.stats.information, self.stats.gross

    def solve(self, penalty: Penalty) -> Floats:
        """A point where the exact score meets the penalty's optimality conditions."""
        before = np.inf
        for _ in range(500):
            step = self._proposal(penalty) - self.beta
            length = float(step @ self.information @ step)
            if length < TOLERANCE:
                self.beta = self.beta + step
                return self.beta
            # An older information matrix serves for as long as the steps shrink fast.
            self._advance(step, penalty, refresh=length > 0.02 * before)
            before = length
        raise ConvergenceError("A penalized fit did not converge. Use more subjects per subset.")

    def bic(self) -> float:
        return -2 * self.stats.loglik + np.log(self.stats.n_events) * np.count_nonzero(self.beta)

    def _proposal(self, penalty: Penalty) -> Floats:
        """Minimize the quadratic model by LASSOs, each with the penalty's slopes at the last."""
        gram, beta = self.information, self.beta
        moment = self.stats.score + gram @ beta
        for _ in range(200):
            last, beta = beta, _weighted_lasso(gram, moment, penalty.slope(beta), beta)
            if (beta - last) @ gram @ (beta - last) < TOLERANCE / 100:
                break
        return beta

    def _advance(self, step: Floats, penalty: Penalty, refresh: bool) -> None:
        floor = self.stats.loglik - penalty.value(self.beta) - 1e-11 * abs(self.stats.loglik)
        for _ in range(50):
            stats = self.evaluate(self.beta + step, refresh)
            if stats.loglik - penalty.value(self.beta + step) >= floor:
                break
            step, refresh = step / 2, True
        self.beta, self.stats = self.beta + step, stats
        if refresh:
            self.information, self.gross = stats.information, stats.gross


def _weighted_lasso(gram: Floats, moment: Floats, level: Floats, start: Floats) -> Floats:
    """Minimize ½ b'Gb - m'b + Σ level |b| exactly, changing one term's sign at a time."""
    beta, sign = start.copy(), np.sign(start)
    for _ in range(100 * len(beta)):
        active = np.flatnonzero(sign)
        goal = np.linalg.solve(gram[np.ix_(active, active)], (moment - level * sign)[active])
        crosses = goal * sign[active] < 0
        if crosses.any():
            now = beta[active]
            reach = now[crosses] / (now - goal)[crosses]
            beta[active] = now + reach.min() * (goal - now)
            leaving = active[crosses][reach.argmin()]
            beta[leaving] = sign[leaving] = 0
            continue
        beta[active] = goal
        gradient = moment - gram @ beta
        excess = np.where(sign == 0, np.abs(gradient) - level, 0) / np.sqrt(gram.diagonal())
        if excess.max() < 1e-8:
            return beta
        sign[excess.argmax()] = np.sign(gradient[excess.argmax()])
    raise ConvergenceError("A LASSO step did not converge. Use more subjects per subset.")


def adaptive_lasso(evaluate: StatsAt, unpenalized: Estimate) -> Floats:
    """The adaptive LASSO on the partial likelihood, at the λ of a grid with the least BIC."""
    weights, flat = 1 / np.abs(unpenalized.beta), np.zeros(len(unpenalized.beta))
    largest = np.abs(evaluate(flat, False).score / weights).max()
    descent = Descent(evaluate, unpenalized.beta)
    best, chosen = descent.bic(), descent.beta
    # A term leaves at about λ = z², so below 0.1 the path holds only terms that BIC would drop.
    for level in np.geomspace(0.1, largest, GRID):
        descent.solve(Penalty(level * weights, flat))
        if descent.bic() < best:
            best, chosen = descent.bic(), descent.beta
        if -2 * descent.stats.loglik > best:  # it only grows with λ
            break
    return chosen


def mcp(block: Block) -> tuple[Floats, Penalty]:
    """One subset's MCP estimate with the least BIC, and the penalty that gave it.

    The paper used ncvsurv, which scales a term's concavity by x'Wx, with W the diagonal of the
    Hessian in the linear predictor. So does this, with the W of the last pass that formed the
    information, which may be the first. The covariates are taken to be on one scale.
    """
    evaluate = partial(row_sums, block)
    descent = Descent(evaluate, np.zeros(block.design.n_terms))
    largest = np.abs(descent.stats.score).max()
    fits: list[tuple[float, Floats, Penalty]] = []
    for level in np.geomspace(largest, largest / 1000, GRID):
        penalty = Penalty(np.full(len(descent.beta), level), descent.gross / MCP_GAMMA)
        beta = descent.solve(penalty)
        fits.append((descent.bic(), beta, penalty))
        _, chosen, its_penalty = min(fits, key=lambda fit: fit[0])
        if np.count_nonzero(beta) > np.count_nonzero(chosen) + 20:  # far past BIC's minimum
            break
    return chosen, its_penalty


def majority_vote(estimates: Sequence[Floats]) -> Floats:
    """Zero where at least half of the subsets say so; elsewhere their mean, zeros included."""
    is_kept = 2 * np.count_nonzero(estimates, axis=0) > len(estimates)
    return np.where(is_kept, np.mean(estimates, axis=0), 0.0)
