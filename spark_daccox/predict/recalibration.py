"""The calibration slope and the smooth curve, from a Cox model on log(−log(1 − risk)).

With competing events it is Fine and Gray's. See Austin and others (2020, 2022).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_daccox.arrays import Floats, quietly, ranges
from spark_daccox.predict.risk_table import OTHER, RiskTable, after, before

_EFRON_STEPS = 64  # at one time; more events than this share them
_ITERATIONS, _DRAWS, _POINTS = 30, 2000, 50


@quietly
def cloglog(risk: Floats) -> Floats:
    return np.log(-np.log1p(-risk))


@dataclass(frozen=True, eq=False)
class Recalibration:
    """log(−log(1 − observed risk)) is `coef` times the `terms` of the predicted one."""

    ends: Floats  # a risk of 0 or 1 counts as the nearest other
    knots: Floats  # of a restricted cubic spline: three, or fewer for a line
    coef: Floats  # NaN if the model has no finite estimate
    influence: Floats  # (cells, terms)

    @staticmethod
    def of(table: RiskTable, people: Floats, is_curved: bool) -> Recalibration:
        """`people` are the subjects in each cell, whose events Efron's method takes in turn."""
        x = cloglog(table.risk)
        finite = x[np.isfinite(x)]
        ends = np.array([finite.min(), finite.max()] if len(finite) else [0.0, 0.0])
        shares = [0.1, 0.5, 0.9] if is_curved else [0.5]
        knots = np.unique(table.quantiles(np.clip(x, *ends), shares))
        coef, influence = _cox(table, people, _terms(ends, knots, table.risk))
        is_lost = ends[0] == ends[1] and np.ptp(table.risk) > 0  # they differ only by 0 and 1
        return Recalibration(ends, knots, coef * (np.nan if is_lost else 1), influence)

    def terms(self, risk: Floats) -> Floats:
        return _terms(self.ends, self.knots, risk)

    def observed(self, risk: Floats, shift: Floats | float = 0.0) -> Floats:
        return -np.expm1(-np.exp(np.minimum(self.terms(risk) @ self.coef + shift, 50)))

    def ici(self, table: RiskTable, covariance: Floats, level: float) -> list[float]:
        """The mean distance between the curve and the diagonal, and its interval.

        Noise adds to a distance, so no Wald interval covers a true 0. This one has each multiple
        of the curve's departure that, with the curve's noise, could give the distance found.
        """
        gaps = np.abs(self.observed(table.risk) - table.risk)
        ici = float(np.average(gaps, weights=table.weight))
        if not np.isfinite([ici, *covariance.flat]).all():
            return [ici, np.nan, np.nan]
        risk = table.quantiles(table.risk, (np.arange(_POINTS) + 0.5) / _POINTS)
        values, vectors = np.linalg.eigh(covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        draws = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(root))) @ root
        fitted = self.observed(risk)
        noise = self.observed(risk, np.r_[draws, -draws] @ self.terms(risk).T) - fitted
        size = np.abs(fitted - risk).mean()
        shape = (fitted - risk) / size if size else np.ones(_POINTS)

        from scipy.optimize import brentq  # slow to import

        def room(truth: float) -> float:
            errors = np.abs(np.abs(truth * shape + noise).mean(axis=1) - truth)
            return float(np.quantile(errors, level)) - abs(ici - truth)

        lower, upper = (
            end if room(end) >= 0 else brentq(room, ici, end, xtol=1e-9) for end in (0, 1)
        )
        return [ici, lower, upper]


def _terms(ends: Floats, knots: Floats, risk: Floats) -> Floats:
    """A constant, then a line unless all risks are equal, then any spline's term."""
    x = np.clip(cloglog(risk), *ends)
    terms = [np.ones(len(x)), *[x - knots[len(knots) // 2]] * int(ends[0] < ends[1])]
    if len(knots) == 3:
        a, b, c = np.maximum(x - knots[:, None], 0) ** 3
        share = (knots[2] - knots[0]) / (knots[2] - knots[1])
        terms.append((a - share * b + (share - 1) * c) / (knots[2] - knots[0]) ** 2)
    return np.column_stack(terms)


@quietly
def _cox(table: RiskTable, people: Floats, terms: Floats) -> tuple[Floats, Floats]:
    """The log of the baseline hazard and the other coefficients, with each cell's influence."""
    x, event, step, p = terms[:, 1:], table.event, table.step, terms.shape[1]
    stays = ((table.outcome == OTHER) * table.inverse)[:, None]  # in later risk sets
    uncensored, events = table.uncensored[:, None], table.by_step(table.weight * event)
    n_tied = np.round(table.by_step(people * event))
    n_steps = np.minimum(n_tied, _EFRON_STEPS).astype(np.intp)
    at = np.repeat(np.arange(len(events)), n_steps)
    gone = ((ranges(0 * n_steps, n_steps) + 0.5) / n_steps[at] - 0.5 / n_tied[at])[:, None]
    share = events[at] / n_steps[at]
    products = (terms[:, :, None] * terms[:, None]).reshape(-1, p * p) * table.weight[:, None]
    of_events, beta, change = (table.weight * event) @ x, np.zeros(p - 1), np.zeros(p - 1)
    best = -np.inf
    unknown = np.full(p, np.nan), np.full(terms.shape, np.nan)

    for _ in range(_ITERATIONS):
        ratio = np.exp(x @ beta)[:, None]
        leave, other, own = (
            table.by_step(products * (ratio * k)) for k in (1, stays, event[:, None])
        )
        sums = (after(leave) + leave + uncensored * before(other))[at] - gone * own[at]
        size, moments = sums[:, 0], (sums / sums[:, :1]).reshape(-1, p, p)
        loglik, mean = of_events @ beta - share @ np.log(size), moments[:, 0, 1:]
        if not loglik >= best - 1e-10 * abs(best):
            change /= 2
            beta = beta - change
            continue
        information = np.tensordot(share, moments[:, 1:, 1:], 1) - (share * mean.T) @ mean
        if not np.linalg.det(information) > 0:
            return unknown
        change, best = np.linalg.solve(information, of_events - share @ mean), float(loglik)
        if np.abs(x @ change).max() < 1e-7:
            break
        beta = beta + change
    else:
        return unknown

    def by_step(values: Floats) -> Floats:
        return np.column_stack([np.bincount(at, own, len(events)) for own in values.T])

    hazard = (share / size)[:, None] * np.c_[np.ones(len(at)), 1 / size, mean]
    steps = by_step(hazard)
    borne = np.cumsum(steps, axis=0)[step] + stays * after(uncensored * steps)[step]
    borne = ratio * (borne - event[:, None] * by_step(gone * hazard)[step])
    usual = (by_step(share[:, None] * np.c_[1 / size, mean]) / np.maximum(events, 1e-300)[:, None])[
        step
    ]
    scores = event[:, None] * (x - usual[:, 1:]) - (x * borne[:, :1] - borne[:, 2:])
    of_beta, total = scores @ np.linalg.inv(information), steps.sum(axis=0)
    of_baseline = event * usual[:, 0] - borne[:, 1] - of_beta @ total[2:]
    return np.r_[np.log(total[0]), beta], np.c_[of_baseline / total[0], of_beta]
