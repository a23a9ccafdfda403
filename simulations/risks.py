"""How often the 95% intervals of a risk, and of a standardized difference, cover the truth.

python -m simulations.risks [--runs 400] [DESIGN ...]

Hazards are constant, so each true risk has a closed form.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import log_ndtr

from simulations.coverage import (
    Floats,
    Options,
    arguments,
    generators,
    weak_codes,
    weak_codes_rate,
    with_weak_codes,
)
from spark_daccox import DacCox, DacCoxWarning

PROFILES = pd.DataFrame({"arm": [0, 1], "z": [-1.0, 1.5], "site": 0})
# The mean over a standard normal z, by Gauss and Hermite's rule.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


@dataclass(frozen=True)
class Design:
    title: str
    death: float = 0.0  # the competing hazard
    twins: bool = False  # each subject is there twice, as one cluster
    options: Options = field(default_factory=dict)
    time: float = 20.0  # at which risks are predicted

    def rates(self, arm: Floats, z: Floats) -> tuple[Floats, Floats]:
        return 0.015 * np.exp(0.4 * arm + 0.5 * z), self.death * np.exp(0.3 * z - 0.2 * arm)

    def risk(self, arm: Floats, z: Floats) -> Floats:
        own, other = self.rates(arm, z)
        return own / (own + other) * -np.expm1(-self.time * (own + other))

    def truth(self) -> tuple[pd.DataFrame, Floats, Floats]:
        """Two profiles, their risks, and the standardized risk under each arm."""
        risks = self.risk(PROFILES["arm"].to_numpy(), PROFILES["z"].to_numpy())
        means = [np.average(self.risk(np.full(1, a), _NODES), weights=_WEIGHTS) for a in (0, 1)]
        return PROFILES, risks, np.array(means)

    def draw(self, rng: Generator, n: int = 2000) -> pd.DataFrame:
        """z confounds the arm. Censoring is exponential, and follow-up ends at 30."""
        z = rng.normal(size=n)
        arm = (rng.random(n) < 1 / (1 + np.exp(-z))).astype(float)
        own, other = self.rates(arm, z)
        time, leaves = rng.exponential(1 / (own + other)), np.minimum(rng.exponential(80, n), 30)
        kind = np.where(time < leaves, 1 + (rng.random(n) * (own + other) > own), 0)
        columns = {"time": np.minimum(time, leaves), "event": kind, "arm": arm, "z": z}
        table = pd.DataFrame(columns | {"pair": np.arange(n), "w": rng.lognormal(0, 0.7, n)})
        return pd.concat([table] * (1 + self.twins), ignore_index=True)


@dataclass(frozen=True)
class Areas(Design):
    """Clusters, whose times have a normal copula. Each subject's own hazard stays constant."""

    time: float = 2.0
    count: int = 100
    sites: int = 1  # the strata, which cut across clusters; the first has half the subjects

    def draw(self, rng: Generator, n: int = 8000) -> pd.DataFrame:
        table, area = super().draw(rng, n), rng.integers(0, self.count, n)
        normal = np.sqrt(0.3) * rng.normal(size=self.count)[area] + np.sqrt(0.7) * rng.normal(
            size=n
        )
        time = -log_ndtr(normal) / self.rates(table["arm"].to_numpy(), table["z"].to_numpy())[0]
        site = np.ceil(rng.random(n) * (self.sites - 1)).astype(int) * (rng.random(n) < 0.5)
        return table.assign(time=np.minimum(time, 30), event=time < 30, area=area, site=site)


@dataclass(frozen=True)
class Selected(Design):
    """Selection drops most of the weak codes."""

    def truth(self) -> tuple[pd.DataFrame, Floats, Floats]:
        people, rate = with_weak_codes(np.random.default_rng(1), 500_000)
        profiles = people.iloc[np.argsort(rate)[[25_000, 475_000]]]
        rates = [weak_codes_rate(people.assign(arm=arm)) for arm in (0, 1)]
        risks = -np.expm1(-self.time * weak_codes_rate(profiles))
        return profiles, risks, -np.expm1(-self.time * np.array(rates)).mean(axis=1)

    def draw(self, rng: Generator, n: int = 30_000) -> pd.DataFrame:
        return weak_codes(rng, n)


_AREAS: Options = {"cluster": "area", "strata": "site"}
DESIGNS = {
    "selected": Selected("After selection among 120 weak codes", options={"covariates": "*"}),
    "plain": Design("Survival"),
    "competing": Design(
        "Incidence, with a competing event", 0.02, options={"event_value": 1, "competing": [2]}
    ),
    "weighted": Design("Survival, with sampling weights", options={"weights": "w"}),
    "clustered": Design("Survival, in identical pairs", twins=True, options={"cluster": "pair"}),
    "early": Areas("Early survival, in 100 clusters", options=_AREAS),
    "early-strata": Areas("The same, with 40 strata", options=_AREAS, sites=40),
    "few": Areas("Survival, in 20 clusters", options=_AREAS, time=20.0, count=20),
}


def outcome(
    design: Design, table: pd.DataFrame, profiles: pd.DataFrame, risks: Floats, means: Floats
) -> list[bool]:
    """Whether each profile's interval covers, then that of a standardized risk and a difference."""
    roles: Options = {"time": "time", "event": "event", "covariates": "arm,z", "quiet": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DacCoxWarning)
        model = DacCox(**roles | design.options).fit(table)
        predicted = model.predict(profiles, times=[design.time], intervals=True)
        treated = model.standardize(table, {"arm": [0, 1]}, times=[design.time], quiet=True).iloc[1]
    name, truth = ("incidence", risks) if design.death else ("survival", 1 - risks)
    column = f"{name}_{design.time:g}"
    lower, upper = (np.asarray(predicted[f"{column}_{end}"]) for end in ("lower", "upper"))
    return [
        *((lower < truth) & (truth < upper)),
        treated["lower"] < means[1] < treated["upper"],
        treated["difference_lower"] < means[1] - means[0] < treated["difference_upper"],
    ]


def simulate(name: str, runs: int, seed: int = 0) -> Floats:
    design = DESIGNS[name]
    truth = design.truth()
    tables = map(design.draw, generators(name, runs, seed))
    return np.mean([outcome(design, table, *truth) for table in tables], axis=0)


def main() -> None:
    options = arguments(__doc__, list(DESIGNS))
    print("| Design | At low risk | At high risk | Standardized risk | Its difference |")
    print("|---" * 5 + "|")
    for name in options.designs:
        cells = " | ".join(f"{c:.1%}" for c in simulate(name, options.runs, options.seed))
        print(f"| {DESIGNS[name].title} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
