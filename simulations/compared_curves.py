"""How often comparisons of curves are right at the 95% level, under default settings.

python -m simulations.compared_curves [--runs 400] [DESIGN ...]
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, log_ndtr

from simulations.coverage import Floats, Options, arguments, generators
from spark_daccox import DacCoxWarning, survival_curves

RATE, DEATH, HORIZON = 0.02, 0.015, 30
ILL, EFFECT = 2.0, 0.7  # hazard ratios


@dataclass(frozen=True)
class Trial:
    """Half are ill. With weights, the ill are treated more often. Clusters have a normal copula."""

    title: str
    weighted: bool = False
    clusters: int = 0
    treated: int = 0  # clusters, if they are treated whole
    late: bool = False
    competing: bool = False
    n: int = 2000

    def __call__(self, rng: Generator, effect: float) -> pd.DataFrame:
        n, count = self.n, self.clusters or 1
        size = rng.lognormal(0, 1, count)
        area, ill = rng.choice(count, n, p=size / size.sum()), rng.random(n) < 0.5
        chance = expit(self.weighted * (2.0 * ill - 1))
        arm = area < self.treated if self.treated else rng.random(n) < chance
        share = 0.1 * bool(self.clusters)
        normal = share**0.5 * rng.normal(size=count)[area] + (1 - share) ** 0.5 * rng.normal(size=n)
        time = -log_ndtr(normal) / (RATE * ILL**ill * effect**arm)
        death = rng.exponential(1 / DEATH, n) if self.competing else np.full(n, np.inf)
        end = np.minimum(np.minimum(time, death), np.minimum(rng.exponential(100, n), 40))
        table = pd.DataFrame({"time": end, "event": (end == time) + 2 * (end == death)})
        table["start"] = rng.uniform(0, 20, n) * (rng.random(n) < 0.5 * self.late)
        table = table.assign(arm=arm, area=area, w=1 / np.where(arm, chance, 1 - chance))
        return table[table["start"] < table["time"]].rename_axis("id").reset_index()

    @property
    def options(self) -> Options:
        given = {"weights": "w"} if self.weighted else {}
        given |= {"cluster": "area"} if self.clusters else {}
        given |= {"start": "start", "id": "id"} if self.late else {}
        return given | ({"event_value": 1, "competing": [2]} if self.competing else {})

    def truth(self, effect: float) -> tuple[float, float]:
        """An arm's restricted mean, and its risk."""
        rate = RATE * effect * np.array([1, ILL])
        either = rate + DEATH * self.competing
        ended = -np.expm1(-either * HORIZON)
        lost = np.mean(rate / either * (HORIZON - ended / either))
        return lost if self.competing else HORIZON - lost, np.mean(rate / either * ended)


DESIGNS = {
    "plain": Trial("Plain"),
    "weights": Trial("Weights", weighted=True),
    "twenty": Trial("Weights, 20 uneven clusters", weighted=True, clusters=20),
    "treated": Trial("10 of 50 uneven clusters treated", clusters=50, treated=10),
    "gray": Trial("Competing events, late entry", late=True, competing=True),
    "all": Trial("Those, weights, 50 uneven clusters", True, 50, late=True, competing=True),
}


def outcome(trial: Trial, rng: Generator) -> list[bool]:
    """Whether a difference and a risk are covered, and a true null kept. No interval is a miss."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DacCoxWarning)
        curves, null = (
            survival_curves(
                trial(rng, effect), time="time", event="event", by="arm", **trial.options
            )
            for effect in (EFFECT, 1.0)
        )
    (mean, risk), (untreated, _) = trial.truth(EFFECT), trial.truth(1.0)
    means, risks = curves.restricted_mean(HORIZON).iloc[1], curves.at(HORIZON).iloc[1]
    return [
        means["difference_lower"] < mean - untreated < means["difference_upper"],
        risks["lower"] < risk < risks["upper"],
        not null.test()["p_value"][0] < 0.05,
        np.isnan(means["difference_lower"]),
    ]


def simulate(name: str, runs: int, seed: int = 0) -> Floats:
    return np.mean([outcome(DESIGNS[name], rng) for rng in generators(name, runs, seed)], axis=0)


def main() -> None:
    options = arguments(__doc__, list(DESIGNS))
    print("| Design | Difference of means | Risk | Null kept | No interval |\n" + "|---" * 5 + "|")
    for name in options.designs:
        cells = " | ".join(f"{share:.1%}" for share in simulate(name, options.runs, options.seed))
        print(f"| {DESIGNS[name].title} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
