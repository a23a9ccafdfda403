"""How often the test of proportional hazards rejects at 5% when they hold, for a penalized model.

python -m simulations.refitted [--runs 400] [DESIGN ...]
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from simulations.coverage import arguments, generators
from spark_daccox import DacCox

DESIGNS = {"own": "The rows that were fitted", "new": "New rows"}
COX = DacCox(time="time", event="event", covariates="x*", penalty="adaptive-lasso")


def patients(rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    x = np.c_[rng.normal(size=(n, 2)), rng.random((n, 2)) < [0.5, 0.08]]
    time = rng.exponential(20 * np.exp(-x @ [0.32, 0, -0.4, 0.8]))
    return pd.DataFrame(x).add_prefix("x").assign(time=time.clip(max=30), event=time < 30)


def p_value(name: str, rng: np.random.Generator) -> float:
    fitted = patients(rng)
    judged = COX.fit(fitted).evaluate(fitted if name == "own" else patients(rng))
    return float(judged.ph_test["p_value"].iloc[-1])


def main() -> None:
    options = arguments(__doc__, list(DESIGNS))
    print("| Tested on | Rejected | P value of uniformity |\n|---|---|---|")
    for name in options.designs:
        found = np.array([p_value(name, g) for g in generators(name, options.runs, options.seed)])
        uniform = stats.kstest(found, "uniform").pvalue
        print(f"| {DESIGNS[name]} | {np.mean(found < 0.05):.1%} | {uniform:.2f} |", flush=True)


if __name__ == "__main__":
    main()
