"""Whether the attributable fraction's interval covers, under a planted curve over lags.

python -m simulations.attributable [--runs 400]
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

from simulations.coverage import Floats, arguments
from spark_daccox import DacCox, DacCoxModel, case_crossover

AREAS, DAYS, FOLLOW_UP, CAP = 20, 420, 20, 9.0
BY_LAG = 0.008 * (1 - np.arange(7) / 6) ** 2  # the log hazard ratio of one unit
FORMULA = (
    'crossbasis(pm25, lag = 6, argvar = list(fun = "lin"), arglag = list(fun = "poly", degree = 2))'
)
DATES = pd.date_range("2009-12-01", periods=DAYS)
FIRST, LAST = 31, 396  # the days of 2010, so that every month is whole
DESIGNS = ("Cohort", "Case-crossover")


def outcome(rng: Generator) -> list[list[float]]:
    """For each design: the limits, and the true fraction of its own events."""
    pm25 = np.exp(2.2 + lfilter([0.4], [1, -0.6], rng.normal(size=(AREAS, DAYS))))
    eta, capped = (lfilter(BY_LAG, [1], x) for x in (pm25, np.minimum(pm25, CAP)))
    table = {"zip": np.repeat(range(AREAS), DAYS), "date": np.tile(DATES, AREAS)}
    daily = pd.DataFrame({**table, "pm25": pm25.ravel()})

    def judged(model: DacCoxModel, rows: pd.DataFrame, at: tuple[np.ndarray, ...]) -> list[float]:
        found = model.attributable(rows, {"pm25": f"pmin(pm25, {CAP})"}, quiet=True).iloc[0]
        return [found["lower"], found["upper"], 1 - np.exp(capped - eta)[at].mean()]

    area, entry = rng.integers(0, AREAS, 4000), rng.integers(FIRST, LAST, 4000)
    hazard = 0.015 * np.exp(eta[area[:, None], entry[:, None] + np.arange(1, FOLLOW_UP + 1)])
    ends = rng.exponential(size=hazard.shape) < hazard
    event = ends.any(axis=1)
    time = np.where(event, ends.argmax(axis=1) + 1, FOLLOW_UP)
    cohort = pd.DataFrame({"zip": area, "entered": DATES[entry], "time": time, "event": event})
    model = DacCox(
        formula=f"Surv(time, event) ~ {FORMULA}",
        daily=daily,
        daily_key="zip",
        daily_date="date",
        index_date="entered",
        quiet=True,
    ).fit(cohort)
    found = [judged(model, cohort, (area[event], (entry + time)[event]))]

    counts = rng.poisson(0.4 * np.exp(eta[:, FIRST:LAST]))
    area, day = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    cases = pd.DataFrame({"zip": area, "died": DATES[FIRST + day]})
    crossover = case_crossover(
        cases,
        date="died",
        formula=FORMULA,
        daily=daily,
        daily_key="zip",
        daily_date="date",
        quiet=True,
    )
    assert isinstance(crossover, DacCoxModel)
    return [*found, judged(crossover, cases, (area, FIRST + day))]


def simulate(runs: int, seed: int = 0) -> Floats:
    """(the lower limit, the upper and the truth; designs; runs)"""
    return np.array([outcome(np.random.default_rng([seed, run])) for run in range(runs)]).T


def main() -> None:
    options = arguments(__doc__)
    for name, lower, upper, truth in zip(
        DESIGNS, *simulate(options.runs, options.seed), strict=True
    ):
        own, mean = (np.mean((lower < x) & (x < upper)) for x in (truth, truth.mean()))
        print(f"{name}: covers its own events' fraction in {own:.1%} of runs")
        print(f"{name}: covers the mean fraction, {truth.mean():.1%}, in {mean:.1%}")


if __name__ == "__main__":
    main()
