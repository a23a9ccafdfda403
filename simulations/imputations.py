"""How often intervals cover, and a joint test rejects, when five imputations are pooled.

python -m simulations.imputations [--runs 400] [DESIGN ...]

Of 800 subjects, 40% lack x, more often if z is high. It is imputed by a normal regression on z, the
event and the cumulative hazard, with that regression's parameters drawn afresh each time.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from simulations.coverage import Floats, Options, arguments, generators
from spark_daccox import DacCox

DESIGNS = {"plain": "Independent subjects", "clusters": "20 clusters, each with one z"}
SUBJECTS, IMPUTATIONS, CLUSTERS, RATE, TIME = 800, 5, 20, 0.02, 20
TRUTH = pd.Series({"x": 0.3, "z": 0.3})
NEW = pd.DataFrame({"x": [1.0], "z": [0.0]})


def draw(rng: Generator, is_clustered: bool) -> pd.DataFrame:
    """The imputations, one below another."""
    site = np.arange(SUBJECTS) % (CLUSTERS if is_clustered else SUBJECTS)
    z, shared = rng.normal(size=(2, SUBJECTS))[:, site]
    x = 0.5 * z + rng.normal(size=SUBJECTS)
    luck = special.ndtr(0.3 * shared + np.sqrt(0.91) * rng.normal(size=SUBJECTS))
    due = -np.log(luck) / (RATE * np.exp(np.c_[x, z] @ TRUTH.to_numpy()))
    time, event = np.minimum(due, 30), due <= 30
    lacks = rng.random(SUBJECTS) < special.expit(z - 0.5)

    known = np.c_[np.ones(SUBJECTS), z, event, RATE * time]
    fitted, squares, *_ = np.linalg.lstsq(known[~lacks], x[~lacks], rcond=None)
    spread = np.linalg.inv(known[~lacks].T @ known[~lacks])
    table, each = pd.DataFrame({"time": time, "event": event, "z": z, "site": site}), []
    for number in range(1, IMPUTATIONS + 1):
        variance = squares[0] / rng.chisquare((~lacks).sum() - len(fitted))
        mean = known @ rng.multivariate_normal(fitted, variance * spread)
        guess = rng.normal(mean, np.sqrt(variance))
        each.append(table.assign(x=np.where(lacks, guess, x), imputation=number))
    return pd.concat(each, ignore_index=True)


def outcome(table: pd.DataFrame, is_clustered: bool) -> list[bool]:
    """The offset takes the true effects away, which leaves nothing for a test to find."""
    roles: Options = {"imputations": "imputation", "cluster": "site" if is_clustered else None}
    model = DacCox(formula="Surv(time, event) ~ x + z", **roles).fit(table)
    limits = np.log(model.summary()[["lower", "upper"]])
    covered = TRUTH.between(limits["lower"], limits["upper"])
    survival = np.exp(-RATE * TIME * np.exp(NEW @ TRUTH)).item()
    low, high = np.asarray(model.predict(NEW, TIME, intervals=True))[0, -2:]
    table = table.assign(true=table[TRUTH.index] @ TRUTH)
    null = DacCox(formula="Surv(time, event) ~ x + z + offset(true)", **roles).fit(table)
    return [*covered, low <= survival <= high, null.tests()["p_value"]["GLOBAL"] < 0.05]


def simulate(name: str, runs: int, seed: int = 0) -> Floats:
    is_so = name == "clusters"
    return np.mean([outcome(draw(rng, is_so), is_so) for rng in generators(name, runs, seed)], 0)


def main() -> None:
    options = arguments(__doc__, list(DESIGNS))
    print("| Design | x covered | z covered | Survival covered | Joint test rejects |")
    print("|---" * 5 + "|")
    for name in options.designs:
        cells = " | ".join(f"{share:.1%}" for share in simulate(name, options.runs, options.seed))
        print(f"| {DESIGNS[name]} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
