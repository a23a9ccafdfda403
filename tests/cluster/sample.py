"""The small study that every test here fits."""

import numpy as np
import pandas as pd

MODEL = {"time": "time", "event": "event", "covariates": ["x*"], "subsets": 3}
FLAGS = ["--time", "time", "--event", "event", "--covariates", "x*", "--subsets", "3"]
# The engines take different Newton steps, and stop within a tolerance of the same point.
ENGINES = 1e-7


def rows(seed=0, n=900):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3)).round(3)
    time = np.ceil(rng.exponential(20 * np.exp(-x @ [0.6, -0.4, 0])))
    columns = {"time": np.minimum(time, 30), "event": (time <= 30).astype(int)}
    return pd.DataFrame(columns | {"x1": x[:, 0], "x2": x[:, 1], "x3": x[:, 2]})


def write(folder):
    """Two files, so that each executor reads one."""
    folder.mkdir()
    table = rows()
    table[:450].to_parquet(folder / "a.parquet", index=False)
    table[450:].to_parquet(folder / "b.parquet", index=False)
    return str(folder)


def numbers(summary):
    return summary[["coef", "se", "coef_unpenalized", "se_unpenalized"]].to_numpy(float)
