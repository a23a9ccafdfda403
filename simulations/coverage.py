"""How often the 95% interval of a hazard ratio covers the truth, under default settings.

python -m simulations.coverage [--runs 400] [DESIGN ...]
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import log_ndtr

from spark_daccox import DacCox, DacCoxWarning

Floats = NDArray[np.float64]
Options = dict[str, Any]  # keywords of DacCox
EFFECT = 0.2  # of x, on the log hazard


@dataclass(frozen=True)
class Design:
    title: str
    draw: Callable[[Generator], pd.DataFrame]
    options: Options


def followed(rng: Generator, rate: Floats, **columns: NDArray[np.generic]) -> pd.DataFrame:
    time = rng.exponential(1 / rate)
    return pd.DataFrame({"time": np.minimum(time, 30), "event": time < 30} | columns)


def _noise(
    rng: Generator, n: int, count: int, rows: NDArray[np.intp] | None = None
) -> dict[str, Floats]:
    values = rng.normal(size=(count, n))
    return {f"noise{j}": v if rows is None else v[rows] for j, v in enumerate(values)}


WEAK = np.abs(np.random.default_rng(0).normal(0, 0.07, 120))  # the codes' log hazard ratios


def with_weak_codes(rng: Generator, n: int) -> tuple[pd.DataFrame, Floats]:
    """People whose codes are commoner where x is high, as with age, and their hazards."""
    x, arm = rng.normal(size=n), rng.integers(2, size=n)
    chance = np.geomspace(0.01, 0.2, len(WEAK)) * np.exp(0.3 * x[:, None])
    has = rng.random(chance.shape, np.float32) < chance
    people = pd.DataFrame(has, columns=[f"dx{j}" for j in range(len(WEAK))]).assign(x=x, arm=arm)
    return people, weak_codes_rate(people)


def weak_codes_rate(people: pd.DataFrame) -> Floats:
    eta = EFFECT * (people["x"] + people["arm"]) + people.filter(like="dx").to_numpy(float) @ WEAK
    return 0.01 * np.exp(eta.to_numpy())


def weak_codes(rng: Generator, n: int = 30_000) -> pd.DataFrame:
    people, rate = with_weak_codes(rng, n)
    return pd.concat([followed(rng, rate), people], axis=1)


def recurrent_events(rng: Generator, n: int = 1000) -> pd.DataFrame:
    """A Poisson process for each subject, times a gamma frailty of variance 1."""
    x = rng.normal(size=n)
    count = rng.poisson(2 * np.exp(EFFECT * x) * rng.gamma(1, 1, n))
    subject = np.repeat(np.arange(n), count + 1)
    is_last = np.r_[subject[1:] != subject[:-1], True]
    time = np.where(is_last, 30, rng.uniform(0, 30, len(subject)))
    time = time[np.lexsort((time, subject))]
    start = np.where(np.roll(is_last, 1), 0, np.roll(time, 1))
    rows = {"id": subject, "start": start, "time": time, "event": ~is_last, "x": x[subject]}
    return pd.DataFrame(rows | _noise(rng, n, 10, subject))


def sampled_noncases(rng: Generator, n: int = 100_000, share: float = 0.03) -> pd.DataFrame:
    x = rng.normal(size=n)
    table = followed(rng, 0.0003 * np.exp(EFFECT * x), x=x)
    table = table[table["event"] | (rng.random(n) < share)]
    return table.assign(w=np.where(table["event"], 1, 1 / share), **_noise(rng, len(table), 10))


def uneven_weights(rng: Generator, n: int = 4000) -> pd.DataFrame:
    x, weight = rng.normal(size=n), rng.lognormal(0, 1, n)
    return followed(rng, 0.02 * np.exp(EFFECT * x), x=x, w=weight, **_noise(rng, n, 19))


@dataclass(frozen=True)
class Areas:
    """x describes an area. Times have a normal copula, so each subject's own hazard is known."""

    count: int
    n: int = 3000
    spread: float = 1.0  # of the log of the areas' sizes
    treated: int | None = None  # areas that have x = 1; otherwise x is a number
    skewed: bool = False
    noise: int = 0  # further terms that describe the areas
    paired: bool = False  # each two areas are a stratum
    harder: bool = False  # with three strata, sampling weights and times in whole days

    def __call__(self, rng: Generator) -> pd.DataFrame:
        size = rng.lognormal(0, self.spread, self.count)
        size = np.maximum(self.n * size / size.sum(), 5).astype(int)
        area, x = np.repeat(np.arange(self.count), size), rng.normal(size=self.count)
        if self.skewed:
            x[:] = np.exp(x) / 2
        if self.treated:
            x[:] = np.arange(self.count) < self.treated
        n = len(area)
        site = area // 2 if self.paired else rng.integers(1 + 2 * self.harder, size=n)
        normal = np.sqrt(0.1) * rng.normal(size=self.count)[area] + np.sqrt(0.9) * rng.normal(
            size=n
        )
        time = -log_ndtr(normal) / (0.01 * (1 + site % 3 / 2) * np.exp(EFFECT * x[area]))
        exit_ = np.minimum(np.ceil(time) if self.harder else time, 30)
        columns = {"time": exit_, "event": time < 30, "x": x[area], "area": area, "site": site}
        columns["w"] = rng.lognormal(0, 0.7, n)
        return pd.DataFrame(columns | _noise(rng, self.count, self.noise, area))

    @property
    def options(self) -> Options:
        strata = {"strata": "site"} if self.harder or self.paired else {}
        return {"cluster": "area"} | strata | ({"weights": "w"} if self.harder else {})


_DAY = np.datetime64("2020-01-01")
_ZIPS = 120
_PM = np.random.default_rng(0).normal(size=(_ZIPS, 1)) + np.random.default_rng(1).normal(
    size=(_ZIPS, 365)
)
_BY_ZIP = {
    "daily": pd.DataFrame(
        {
            "zip": np.repeat(np.arange(_ZIPS), 365),
            "date": _DAY + np.tile(np.arange(365), _ZIPS),
            "x": _PM.ravel(),
        }
    ),
    "daily_key": "zip",
    "daily_date": "date",
    "index_date": "index",
    "daily_covariates": "x",
    "covariates": "noise*",
}


def daily_exposure(rng: Generator, n: int = 6000) -> pd.DataFrame:
    """Each day's hazard follows that day's x in the ZIP code. The copula is that of `Areas`."""
    key, index = rng.integers(_ZIPS, size=n), rng.integers(300, size=n)
    normal = np.sqrt(0.1) * rng.normal(size=_ZIPS)[key] + np.sqrt(0.9) * rng.normal(size=n)
    days = index[:, None] + np.arange(1, 31)
    survived = (
        -log_ndtr(normal) > np.cumsum(0.01 * np.exp(EFFECT * _PM[key[:, None], days]), axis=1).T
    ).sum(axis=0)
    rows = {"time": np.minimum(survived + 1, 30), "event": survived < 30, "zip": key}
    return pd.DataFrame(rows | {"index": _DAY + index} | _noise(rng, n, 1))


_CLUSTERS = {
    "equal": ("10 equal clusters", Areas(10, spread=0)),
    "twenty": ("20 uneven clusters", Areas(20)),
    "fifty": ("50 uneven clusters", Areas(50)),
    "treated": ("5 of 50 clusters treated", Areas(50, treated=5)),
    "skewed": ("300 uneven clusters, skewed exposure", Areas(300, 6000, skewed=True)),
    "crowded": ("200 area terms in 300 clusters", Areas(300, 6000, spread=0, noise=199)),
    "paired": ("30 clusters in 15 strata", Areas(30, spread=0.5, paired=True)),
}
_HARDER = {
    f"{name}-harder": (f"{title}, with strata, weights and ties", replace(areas, harder=True))
    for name, (title, areas) in _CLUSTERS.items()
}
DESIGNS = {
    "weak-codes": Design("A strong effect beside 120 weak codes", weak_codes, {}),
    "recurrent": Design(
        "Recurrent events, 1,000 subjects", recurrent_events, {"id": "id", "start": "start"}
    ),
    "sampled": Design("All cases and 3% of the rest", sampled_noncases, {"weights": "w"}),
    "weights": Design("Log-normal weights", uneven_weights, {"weights": "w"}),
    "daily": Design("A daily exposure in 120 ZIP codes", daily_exposure, _BY_ZIP),
    **{
        k: Design(title, areas, areas.options)
        for k, (title, areas) in (_CLUSTERS | _HARDER).items()
    },
}


def outcome(table: pd.DataFrame, options: Options) -> tuple[bool, bool]:
    """Whether x has an interval, and whether that covers its effect."""
    roles: Options = {
        "time": "time",
        "event": "event",
        "covariates": ["x", "arm*", "dx*", "noise*"],
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DacCoxWarning)
        lower, upper = DacCox(**roles | options).fit(table).summary().loc["x", ["lower", "upper"]]
    return bool(lower < upper), bool(lower < np.exp(EFFECT) < upper)


def generators(name: str, runs: int, seed: int) -> Iterator[Generator]:
    return (np.random.default_rng([seed, zlib.crc32(name.encode()), run]) for run in range(runs))


def simulate(name: str, runs: int, seed: int = 0) -> tuple[int, float]:
    """The runs that gave no interval, and the share of all whose interval covered."""
    design = DESIGNS[name]
    results = [outcome(design.draw(rng), design.options) for rng in generators(name, runs, seed)]
    given, covered = np.sum(results, axis=0)
    return runs - int(given), float(covered / runs)


def arguments(description: str | None, designs: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if designs:
        parser.add_argument("designs", nargs="*", default=designs, help=", ".join(designs))
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


def main() -> None:
    options = arguments(__doc__, list(DESIGNS))
    print(f"Monte Carlo error of a 95% coverage: {np.sqrt(0.95 * 0.05 / options.runs):.1%}\n")
    print("| Design | Coverage | Runs with no interval |\n|---|---|---|")
    for name in options.designs:
        without, coverage = simulate(name, options.runs, options.seed)
        print(f"| {DESIGNS[name].title} | {coverage:.1%} | {without} |", flush=True)


if __name__ == "__main__":
    main()
