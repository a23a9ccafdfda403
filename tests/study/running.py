"""The study as its command runs it, and the rows that it draws."""

import json
from unittest import mock

import numpy as np
import pandas as pd

from spark_daccox.cli import main

SMALL = {"scenarios": "I", "p": 12, "correlations": 0.5, "subjects": 3_000, "subsets": 3}


def command(name, output, **options):
    flags = [f"--{flag}={value}" for flag, value in options.items()]
    return main([name, f"--output={output}", "--quiet", *flags])


def summary(output, **options):
    assert command("study", output, **options) == 0
    return pd.read_csv(output / "summary.csv", dtype={"terms": str})


def seeded(by):
    """Replace each seed that NumPy is given. The study's are (seed, ..., replicate, subset)."""
    real = np.random.SeedSequence
    return mock.patch("numpy.random.SeedSequence", lambda key: real(by(key)))


def replicate(folder, scenario, p, subjects, subsets=1, correlation=0.5, seed=0, **options):
    """One replicate's fits and rows. Subset k is made what `simulate` draws from seed + k."""
    if scenario != "IV":
        options["p"] = p
    plan = {"subjects": subjects, "subsets": subsets, "seed": seed, "replicates": 1, "workers": 1}
    frames = []
    with seeded(lambda key: key[0] + key[-1]):
        summary(folder / "study", scenarios=scenario, correlations=correlation, **plan, **options)
        for k in range(subsets):
            size = {"subjects": (subjects + k) // subsets, "p": p, "correlation": correlation}
            assert (
                command("simulate", folder / str(k), scenario=scenario, seed=seed + k, **size) == 0
            )
            rows = pd.read_parquet(folder / str(k))
            frames.append(rows.assign(id=rows["id"] * subsets + k, subset=k))
    (file,) = folder.glob("study/replicates/*/*.json")
    return json.loads(file.read_text())["fits"], pd.concat(frames, ignore_index=True)
