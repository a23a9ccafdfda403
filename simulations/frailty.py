"""Whether intervals cover beside a shared frailty, and how close the effects' errors are.

python -m simulations.frailty [--runs 400] [gamma gaussian errors]
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from unittest import mock

import numpy as np
import pandas as pd
from numpy.random import Generator

from simulations.coverage import Floats, arguments, generators
from spark_daccox import DacCox, DacCoxModel, DacCoxWarning

VARIANCE, EFFECTS = 0.1, np.array([0.4, 0.3])


def hospitals(rng: Generator, law: str, n: int, count: int) -> tuple[pd.DataFrame, Floats]:
    """They differ in size and in their patients' `x`. All of a hospital's patients have its `z`."""
    size, z, mix = rng.gamma(2, 1, count), rng.normal(size=count), rng.normal(0, 0.5, count)
    effect = rng.normal(0, VARIANCE**0.5, count)
    if law == "gamma":
        effect = np.log(rng.gamma(1 / VARIANCE, VARIANCE, count))
    at = rng.choice(count, n, p=size / size.sum())
    table = pd.DataFrame({"hospital": at, "x": rng.normal(mix[at]), "z": z[at]})
    days = np.ceil(rng.exponential(100 / np.exp(table[["x", "z"]] @ EFFECTS + effect[at])))
    return table.assign(time=days.clip(max=30), event=days <= 30), effect


def _fit(table: pd.DataFrame, law: str, more: str = "") -> DacCoxModel:
    formula = f'Surv(time, event) ~ x + z + frailty(hospital, distribution = "{law}"{more}'
    return DacCox(formula=formula, quiet=True).fit(table)


def covered(rng: Generator, law: str) -> list[float]:
    """For x, for z, and the share of the hospitals; then the variance."""
    table, truth = hospitals(rng, law, 6000, 100)
    model = _fit(table, law, ")")
    terms, found = model.summary(), model.random_effects()
    is_in = (terms["lower"] < np.exp(EFFECTS)) & (np.exp(EFFECTS) < terms["upper"])
    errors = found["effect"] - truth[found.index.astype(int)]
    return [*is_in, (errors.abs() < 1.959964 * found["se"]).mean(), model.frailty_variance or 0]


def _exact_errors(table: pd.DataFrame, model: DacCoxModel) -> Floats:
    """From the whole penalized information, with Efron's ties, of a Gaussian frailty."""
    x = np.c_[table[["x", "z"]], pd.get_dummies(table["hospital"])].astype(float)
    risk = np.exp(x @ np.r_[model.summary()["coef"], model.random_effects()["effect"]])
    time, event, stratum = (table[name].to_numpy() for name in ("time", "event", "stratum"))
    expected, means = np.zeros(len(x)), []
    for s, t in set(zip(stratum[event], time[event], strict=True)):
        at = np.flatnonzero((stratum == s) & (time >= t))
        dying = event[at] & (time[at] == t)
        shares = risk[at] * (1 - np.outer(np.arange(dying.sum()) / dying.sum(), dying))
        shares /= shares.sum(axis=1, keepdims=True)
        expected[at] += shares.sum(axis=0)
        means.append(shares @ x[at])
    mean, prior = np.vstack(means), np.diag(np.r_[0, 0, np.full(x.shape[1] - 2, 1 / VARIANCE)])
    return np.sqrt(np.linalg.inv(x.T * expected @ x - mean.T @ mean + prior).diagonal()[2:])


def errors(rng: Generator) -> Iterator[str]:
    """The diagonal approximation is forced, as these data are too few to need it."""
    table, _ = hospitals(rng, "gaussian", 12_000, 600)
    for name, stratum in {
        "None": 0,
        "200 that cross the hospitals": table.index % 200,
        "200 of three hospitals": table["hospital"] % 200,
        "3,000 of four patients": table.index % 3000,
    }.items():
        table, more = table.assign(stratum=stratum), f", theta = {VARIANCE}) + strata(stratum)"
        models = [_fit(table, "gaussian", more)]
        with mock.patch("spark_daccox.limits.FRAILTY_PRODUCTS", 0):
            models.append(_fit(table, "gaussian", more))
        exact = _exact_errors(table, models[0])
        gaps = ((model.random_effects()["se"] / exact - 1).abs().max() for model in models)
        yield f"| {name} | " + " | ".join(f"{gap:.2%}" for gap in gaps) + " |"


def main() -> None:
    warnings.simplefilter("ignore", DacCoxWarning)
    options = arguments(__doc__, ["gamma", "gaussian", "errors"])
    for name in options.designs:
        if name == "errors":
            print("| Strata | Largest gap in an effect's error | By a diagonal |\n|---|---|---|")
            print(*errors(np.random.default_rng(options.seed)), sep="\n")
            continue
        runs = [covered(rng, name) for rng in generators(name, options.runs, options.seed)]
        x, z, effects, variance = np.mean(runs, axis=0)
        print(f"{name}: x {x:.1%}, z {z:.1%}, effects {effects:.1%}, mean variance {variance:.3f}")


if __name__ == "__main__":
    main()
