"""How often joint tests reject at the 5% level when there is nothing to find, with few clusters.

python -m simulations.null_tests [--runs 400] [DESIGN ...]
"""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from simulations.coverage import Areas, Floats, Options, arguments, generators
from spark_daccox import DacCox, DacCoxWarning, fit_many

DESIGNS = {
    "twenty": ("20 uneven clusters", Areas(20)),
    "fifty": ("50 uneven clusters", Areas(50)),
    "fifty-harder": ("The same, with strata, weights and ties", Areas(50, harder=True)),
}


def outcome(table: pd.DataFrame, options: Options) -> list[float]:
    """The P values of factors and of heterogeneity, between areas and within, and of a trend."""
    table = table.assign(
        region=[f"r{area % 8}" for area in table["area"]],
        coast=table["area"] % 3,
        race=[f"r{i % 7}" for i in range(len(table))],
        age_group=np.arange(len(table)) % 4,
    )
    roles: Options = {"time": "time", "event": "event"} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DacCoxWarning)
        model = DacCox(formula="x + region + race", **roles).fit(table)
        study = fit_many(table, {"x": DacCox(formula="x", **roles)}, by=["coast", "age_group"])
        proportional = model.evaluate(table, times=[20]).ph_test.set_index("term")
    factors = model.tests()["p_value"][["region", "race"]]
    return [*factors, *study.heterogeneity()["p_value"], proportional["p_value"]["GLOBAL"]]


def simulate(name: str, runs: int, seed: int = 0) -> Floats:
    """The share of runs that reject, of those that give a P value."""
    areas = DESIGNS[name][1]
    found = np.array([outcome(areas(rng), areas.options) for rng in generators(name, runs, seed)])
    return (found < 0.05).sum(axis=0) / np.isfinite(found).sum(axis=0)


def main() -> None:
    options = arguments(__doc__, list(DESIGNS))
    print("| Design | Factor of clusters | Within | Subgroups of clusters | Within | Over time |")
    print("|---" * 6 + "|")
    for name in options.designs:
        cells = " | ".join(f"{share:.1%}" for share in simulate(name, options.runs, options.seed))
        print(f"| {DESIGNS[name][0]} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
