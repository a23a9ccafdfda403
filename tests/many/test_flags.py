"""Several fits share a table's 0/1 columns in a compact form, whatever part each one plays."""

import numpy as np
import pandas as pd
import pytest
from many.studies import study

from spark_daccox import DacCox, fit_many

MODELS = {
    "terms": {"covariates": ["x", "ill", "rare", "seldom"]},
    "factor": {"covariates": ["x", "rare"], "categorical": "rare"},
    "formula": {"formula": "x * rare + I(rare | seldom)"},
    "stratum": {"covariates": ["x", "seldom"], "strata": "rare"},
    "outcome": {"covariates": ["x", "seldom"], "event": "rare"},
    "filter": {"covariates": ["x", "seldom"], "where": "rare == 0 | x > 0"},
    "gaps": {"covariates": ["age", "rare"]},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spark_daccox.DacCoxWarning")
@pytest.mark.parametrize("kind", ["float32", "text"])
def test_each_fit_equals_that_of_its_rows_alone(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.BATCH_ROWS", 256)  # a byte holds one row fewer
    table = study(1024)
    table["seldom"] = np.random.default_rng(1).random(1024) < np.linspace(0, 0.4, 1024)
    table["half"] = table["id"] % 4 == 0
    table.loc[::50, "age"] = None
    flags = ["ill", "rare", "seldom", "half", "event"]
    given = table = table.astype(dict.fromkeys(flags, "int8" if kind == "text" else kind))
    if kind == "text":
        table.to_csv(given := tmp_path / "table.csv", index=False)
    usual = {"time": "time", "event": "event", "penalty": "none"}
    estimators = {name: DacCox(**usual | own) for name, own in MODELS.items()}

    together = fit_many(given, estimators, by="half", overall=True)

    parts = [table, table[table["half"] == 0], table[table["half"] == 1]]
    apart = [estimator.fit(rows) for estimator in estimators.values() for rows in parts]
    for got, want in zip(together.values(), apart, strict=True):
        pd.testing.assert_frame_equal(got.summary(), want.summary(), rtol=1e-6, atol=1e-9)
        pd.testing.assert_frame_equal(got.describe(), want.describe())
