"""How often the 95% interval of each score of a predicted risk covers its true value.

python -m simulations.scores [--runs 400] [DESIGN ...]
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator

from simulations.coverage import Floats, Options, arguments, generators
from spark_daccox import evaluate_risk
from spark_daccox.predict.scores import METRICS

TIME, POPULATION = 10, 3_000_000


@dataclass(frozen=True)
class Design:
    title: str
    n: int = 2000
    is_calibrated: bool = False
    competing: bool = False
    days: bool = False
    sampled: bool = False  # all the events, and a third of the rest
    clusters: int = 0  # of log-normal sizes, which differ in their hazard and their patients

    def draw(self, rng: Generator, is_population: bool = False) -> pd.DataFrame:
        n = POPULATION if is_population else self.n
        x, shared, table = rng.normal(size=n), 0.0, pd.DataFrame(index=range(n))
        if self.clusters:
            sizes = rng.lognormal(0, 0.7, n if is_population else self.clusters)
            table["site"] = site = rng.choice(len(sizes), n, p=sizes / sizes.sum())
            shared, mix = rng.normal(0, 0.3, (2, len(sizes)))[:, site]
            x += mix
        hazard = 0.03 * np.exp(0.7 * x)
        rates = [np.full(n, 0.04), hazard * np.exp(shared), self.competing * np.exp(x / 3) / 30]
        ends = rng.exponential(size=(3, n)) / np.maximum(rates, 1e-12)
        time, cause = ends.min(axis=0), ends.argmin(axis=0)
        risk = TIME * hazard if self.is_calibrated else 0.25 * np.exp(0.9 * x + 0.05 * x**2)
        risk = np.minimum(-np.expm1(-risk), 0.9999)
        table = table.assign(time=np.ceil(time) if self.days else time, cause=cause, risk=risk)
        if self.sampled and not is_population:
            table["weight"] = np.where(cause == 1, 1, 3)
            table = table[rng.random(n) * table["weight"] < 1]
        return table

    def scores(self, table: pd.DataFrame) -> Floats:
        more: Options = {"competing": [2]} if self.competing else {}
        more |= {"weights": "weight", "robust": True} if "weight" in table else {}
        more |= {"cluster": "site"} if self.clusters and len(table) < POPULATION else {}
        outcome: Options = {"time": "time", "event": "cause", "event_value": 1, "quiet": True}
        judged = evaluate_risk(table, risk="risk", at=TIME, **outcome, **more)
        return judged.scores[["estimate", "lower", "upper"]].to_numpy()


DESIGNS = {
    "calibrated": Design("True risks, in 2,000 subjects", is_calibrated=True),
    "wrong": Design("Risks that are too extreme"),
    "small": Design("The same in 400 subjects", 400),
    "competing": Design("Competing events, and times in days", competing=True, days=True),
    "sampled": Design("All cases and a third of the rest, of 4,000", 4000, sampled=True),
    "clusters": Design("4,000 subjects in 50 uneven clusters", 4000, clusters=50),
}


def simulate(name: str, runs: int, seed: int = 0) -> Floats:
    """The truth is the score of a population so large that its own error hardly counts."""
    design = DESIGNS[name]
    truth = design.scores(design.draw(np.random.default_rng(seed), True))[:, 0]
    if design.is_calibrated:
        truth[-3:] = 1, 1, 0
    found = np.array([design.scores(design.draw(rng)) for rng in generators(name, runs, seed)])
    return ((found[:, :, 1] <= truth) & (truth <= found[:, :, 2])).mean(axis=0)


def main() -> None:
    options = arguments(__doc__, list(DESIGNS))
    print(f"| Design | {' | '.join(METRICS)} |\n" + "|---" * 8 + "|")
    for name in options.designs:
        cells = " | ".join(f"{share:.1%}" for share in simulate(name, options.runs, options.seed))
        print(f"| {DESIGNS[name].title} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
