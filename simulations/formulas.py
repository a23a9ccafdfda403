"""Whether a spline's band covers a planted curve, and whether noise factors are dropped whole.

python -m simulations.formulas [--runs 400]
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.random import Generator

from simulations.coverage import Floats, arguments, followed
from spark_daccox import DacCox

POINTS, REFERENCE = np.array([4.0, 6, 10, 12, 16, 20, 25]), 8.0
NOISE = [f"noise{j}" for j in range(5)]
FORMULA = f"Surv(time, event) ~ ns(x, df = 4) + z + group + {' + '.join(NOISE)}"


def curve(x: Floats | float) -> Floats:
    """Steep and then flat. It is no spline."""
    return 0.6 * np.log1p(np.asarray(x) / 5)


def draw(rng: Generator, n: int = 10_000) -> pd.DataFrame:
    """z confounds x. The factor `group` has an effect, and five others of six levels have none."""
    z, group = rng.normal(size=n), rng.integers(0, 4, n)
    x = np.exp(2.3 + 0.2 * z + 0.4 * rng.normal(size=n))
    rate = 0.006 * np.exp(curve(x) + 0.3 * z + np.array([0, 0, 0.2, 0.4])[group])
    levels = np.array(list("abcdef"))
    noise = {name: levels[rng.integers(0, 6, n)] for name in NOISE}
    return followed(rng, rate, x=x, z=z, group=levels[group], **noise)


def outcome(table: pd.DataFrame) -> list[float]:
    """Coverage at each point; then the factors kept in part, those of noise kept, and `group`."""
    model = DacCox(formula=FORMULA, penalty="adaptive-lasso", quiet=True).fit(table)
    band = model.contrast({"x": POINTS}, {"x": REFERENCE})
    truth = np.exp(curve(POINTS) - curve(REFERENCE))
    selected = model.summary()["selected"]
    kept = {name: selected.filter(like=f"{name}=").mean() for name in ["group", *NOISE]}
    return [
        *((band["lower"] < truth) & (truth < band["upper"])),
        sum(0 < share < 1 for share in kept.values()),
        sum(kept[name] > 0 for name in NOISE),
        kept["group"] == 1,
    ]


def simulate(runs: int, seed: int = 0) -> Floats:
    tables = (draw(np.random.default_rng([seed, run])) for run in range(runs))
    return np.array([outcome(table) for table in tables], float)


def main() -> None:
    options = arguments(__doc__)
    results = simulate(options.runs, options.seed)
    for point, covered in zip(POINTS, results[:, : len(POINTS)].mean(axis=0), strict=True):
        print(f"Coverage at {point:g} against {REFERENCE:g}: {covered:.1%}")
    in_part, noise, real = results[:, len(POINTS) :].sum(axis=0)
    print(f"Factors kept in part: {in_part:.0f}")
    print(f"Noise factors kept: {noise:.0f} of {len(NOISE) * options.runs:,}")
    print(f"The real factor was kept in {real:.0f} of {options.runs} runs")


if __name__ == "__main__":
    main()
