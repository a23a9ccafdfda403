"""Recognize coefficients that run to infinity, and take them to a finite cap in one move.

Far along such a direction the likelihood is -c exp(-t): Newton's step stays the same, while the
score and the information each shrink e-fold per step.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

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
    pull = np.abs(covariance[:, chosen]) * span[:, None]
    last = np.unique([np.flatnonzero(column > 0.4 * column.max())[-1] for column in pull.T])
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
