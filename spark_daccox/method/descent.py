"""Minimize −loglik(β) + Σ l1 |β| + Σ l2 β² / 2 from scores alone, in several fits at once.

This is L-BFGS within an orthant (Andrew and Gao, 2007), so it needs no terms × terms matrix. Each
fit is a row, with steps of its own, and one trip to the data serves them all.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from spark_daccox.arrays import Floats, Ints, quietly

# The log likelihood and the score of each of these fits, at its row of β.
Scores = Callable[[Ints, Floats], tuple[Floats, Floats]]

_MEMORY = 8  # steps whose curvature is remembered


def dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("...j,...j->...", left, right)


def cost(beta: Floats, l1: Floats, l2: Floats) -> Floats:
    return dots(np.abs(beta), l1 + l2 * np.abs(beta) / 2)


def is_no_worse(new: Floats, old: Floats) -> np.ndarray:
    """With room for rounding error. A value that is not finite is worse."""
    return np.isfinite(new) & (new <= old + 1e-13 * (np.abs(old) + 1))


class Descent:
    """It keeps its place and its curvature from one penalty to the next."""

    def __init__(self, scores: Scores, start: Floats, diagonal: Floats, longest: Floats) -> None:
        """`diagonal` is roughly the information's, and `longest` limits each term's step."""
        self._scores, self._diagonal, self._longest = scores, diagonal, longest
        self.beta = start.copy()
        self.loglik, self.score = scores(np.arange(len(start)), start)
        self._secants: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)

    @quietly
    def settle(
        self, l1: Floats, l2: Floats, tolerance: float, share: float = 0, most: int = 200
    ) -> bool:
        """Until twice the gain that is left is under `tolerance`, plus this share of the first."""
        length, enough = np.ones((len(self.beta), 1)), None
        for _ in range(most):
            beta, smooth = self.beta, l2 * self.beta - self.score
            slope = np.where(beta == 0, -np.clip(smooth, -l1, l1), l1 * np.sign(beta)) + smooth
            step = self._direction(slope, l2, (beta != 0) | (slope != 0))
            step[(beta == 0) & (l1 > 0) & (step * slope > 0)] = 0
            left = -dots(step, slope)
            enough = tolerance + share * left if enough is None else enough
            if not len(fits := np.flatnonzero(~(left <= enough))):
                return True
            reach = np.abs(step / self._longest).max(axis=1, keepdims=True)
            trial = beta + step * (length / np.maximum(reach, 1))
            trial[(l1 > 0) & (trial * beta < 0)] = 0
            loglik, score = self._scores(fits, trial[fits])
            asked = cost(beta, l1, l2) - self.loglik + 1e-4 * dots(slope, trial - beta)
            stands = is_no_worse(cost(trial, l1, l2)[fits] - loglik, asked[fits])
            length[fits] = np.where(stands[:, None], 1, length[fits] / 3)
            if len(moved := fits[stands]):
                move, change = np.zeros((2, *beta.shape))
                move[moved], change[moved] = (
                    (trial - beta)[moved],
                    self.score[moved] - score[stands],
                )
                self._secants.append((move, change))
                self.beta[moved], self.score[moved] = trial[moved], score[stands]
                self.loglik[moved] = loglik[stands]
        return False

    def _direction(self, slope: Floats, l2: Floats, moves: np.ndarray) -> Floats:
        """Of the terms that may move. The others are held at zero."""
        vector, inverse, used = -slope, 1 / (self._diagonal + l2), []
        for move, change in reversed(self._secants):
            s, y = move * moves, (change + l2 * move) * moves
            curvature = dots(s, y)
            weight = np.where(curvature > 1e-3 * dots(move, change), 1 / curvature, 0)
            weight = np.nan_to_num(weight, posinf=0)[:, None]
            part = weight * dots(s, vector)[:, None]
            vector = vector - part * y
            used.append((s, y, weight, part))
        for _, y, weight, _ in used[:1]:
            inverse = inverse / np.where(weight > 0, weight * dots(y, inverse * y)[:, None], 1)
        step = vector * inverse
        for s, y, weight, part in reversed(used):
            step += (part - weight * dots(y, step)[:, None]) * s
        return step
