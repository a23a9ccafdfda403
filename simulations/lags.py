"""Whether a cross-basis's bands cover a planted lag curve, and a case-crossover's robust intervals.

python -m simulations.lags [--runs 400] [DESIGN ...]
"""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import signal

from simulations.coverage import Floats, arguments, generators
from spark_daccox import DacCox, DacCoxModel, case_crossover

AREAS, DAYS, FIRST = 40, 425, np.datetime64("2010-12-01")
KEYS: dict[str, Any] = {"daily_key": "zip", "daily_date": "date", "quiet": True}
POINTS, REFERENCE, LAGS = np.array([8.0, 24]), 17.0, (0, 2, 5, 10)
FADING = np.exp(-np.arange(11) / 3) / 3.4  # the effect's share at each lag, which is no spline
FORMULA = 'crossbasis(x, 10, list(fun = "bs", degree = 2, df = 3), list(knots = logknots(10, 2)))'


def curve(x: Floats | float) -> Floats:
    return 0.005 * (np.asarray(x) - 18) ** 2


def _series(rng: Generator) -> tuple[pd.DataFrame, Floats]:
    """Neighbouring days correlate by 0.7. With it comes the log risk, as (areas, days)."""
    x = 15 + signal.lfilter([1], [1, -0.7], rng.normal(0, 3.5, (AREAS, DAYS)))
    area, day = np.divmod(np.arange(x.size), DAYS)
    daily = pd.DataFrame({"zip": area, "date": FIRST + day, "x": x.ravel()})
    return daily, signal.lfilter(FADING, [1], curve(x))


def _cases(rng: Generator, daily: pd.DataFrame, log_risk: Floats, n: int) -> pd.DataFrame:
    """Through the whole months of 2011."""
    risk = np.exp(log_risk).ravel() * (daily["date"].dt.year == 2011).to_numpy()
    return daily.iloc[rng.choice(len(daily), n, p=risk / risk.sum())][["zip", "date"]]


def _covered(model: DacCoxModel) -> list[bool]:
    """At each point: over all the lags, and then at each of `LAGS`."""
    found: list[bool] = []
    for lag in (None, *LAGS):
        band = model.contrast({"x": POINTS}, {"x": REFERENCE}, lag=lag)
        share = FADING.sum() if lag is None else FADING[lag]
        truth = np.exp(share * (curve(POINTS) - curve(REFERENCE)))
        found += list((band["lower"] < truth) & (truth < band["upper"]))
    return found


def crossover(rng: Generator) -> list[bool]:
    daily, log_risk = _series(rng)
    cases = _cases(rng, daily, log_risk, 10_000)
    model = case_crossover(cases, date="date", formula=FORMULA, daily=daily, **KEYS)
    return _covered(cast(DacCoxModel, model))


def cohort(rng: Generator, n: int = 4000) -> list[bool]:
    """Followed for 20 days. The areas differ in risk, and are the clusters."""
    daily, log_risk = _series(rng)
    area, entry = rng.integers(AREAS, size=n), rng.integers(10, DAYS - 21, n)
    log_risk += rng.normal(0, 0.15, (AREAS, 1))
    hazard = 0.012 * np.exp(log_risk[area[:, None], entry[:, None] + np.arange(1, 21)])
    days = (hazard.cumsum(axis=1) < rng.exponential(size=(n, 1))).sum(axis=1) + 1
    table = {"zip": area, "entered": FIRST + entry, "time": days.clip(max=20), "died": days <= 20}
    cox = DacCox(formula=f"Surv(time, died) ~ {FORMULA}", daily=daily, index_date="entered", **KEYS)
    return _covered(cox.fit(pd.DataFrame(table)))


def few_clusters(rng: Generator) -> list[bool]:
    """Ten regions of uneven size have slopes that vary about 0.02, and are the clusters."""
    daily = _series(rng)[0]
    region = np.repeat(np.arange(10), [1, 1, 2, 2, 3, 3, 4, 6, 8, 10])
    slope = rng.normal(0.02, 0.01, 10)[region, None]
    cases = _cases(rng, daily, slope * (daily["x"].to_numpy().reshape(AREAS, -1) - 15), 5000)
    cases = cases.assign(region=region[cases["zip"]])
    model = case_crossover(cases, date="date", formula="x", cluster="region", daily=daily, **KEYS)
    return [model.summary()["lower"]["x"] < np.exp(0.02) < model.summary()["upper"]["x"]]


DESIGNS = {design.__name__: design for design in (crossover, cohort, few_clusters)}


def main() -> None:
    options = arguments(__doc__, list(DESIGNS))
    for name in options.designs:
        runs = [DESIGNS[name](rng) for rng in generators(name, options.runs, options.seed)]
        covered = 100 * np.mean(runs, axis=0)
        if len(covered) > 1:
            covered = pd.DataFrame(covered.reshape(-1, len(POINTS)).T, POINTS, ["all", *LAGS])
        print(f"{name}, coverage in %:\n{covered}", flush=True)


if __name__ == "__main__":
    main()
