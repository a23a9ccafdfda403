"""A smaller model is shown again on the rows that a larger one kept."""

import numpy as np
import pandas as pd
import pytest
from many.studies import study

from spark_daccox import DacCox, DacCoxModels, fit_many

ADDED = "crude on the rows of adjusted"


def cox(**keywords):
    usual = {"time": "time", "event": "event", "id": "id", "exposure": "x", "penalty": "none"}
    return DacCox(**usual | keywords)


def with_gaps():
    """Age is missing for half of those exposed who had the event."""
    table = study(600)
    table.loc[(table["x"] > 0) & (table["event"] == 1) & (table["id"] % 2 == 0), "age"] = np.nan
    return table


def assert_same(got, want):
    pd.testing.assert_frame_equal(got.summary(), want.summary(), rtol=1e-6)
    assert got.n_subjects == want.n_subjects


@pytest.mark.slow
def test_the_crude_model_is_added_on_the_adjusted_ones_rows(engine, tmp_path, no_figures):
    table = with_gaps()
    crude, adjusted = cox(covariates="x"), cox(covariates="x,age", engine=engine)
    models = fit_many(table, {"crude": crude, "adjusted": adjusted})
    want = crude.fit(table.dropna())
    models.save(tmp_path / "study")
    for found in models, DacCoxModels.load(tmp_path / "study"):
        assert list(found) == ["crude", "adjusted"]
        assert_same(found["crude"], crude.fit(table))
        assert_same(found.on_same_rows[ADDED], want)
        assert found.on_same_rows[ADDED].n_dropped == table["age"].isna().sum()
        lines = repr(found.table("comparison")).splitlines()
        line = next(line for line in lines if ADDED in line)
        assert f"{want.summary()['hazard_ratio']['x']:.2f}" in line
    for name in "report.html", "comparison.csv", "table.csv":
        assert ADDED in (tmp_path / "study" / name).read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("larger", "kept"),
    [
        ({"formula": "x + log(age - 70)"}, "age > 70"),
        ({"covariates": "x", "strata": "race"}, "race == race"),
        ({"covariates": "x,race,age"}, "race == race and age == age"),
    ],
)
def test_rows_are_lost_as_the_larger_model_lost_them(larger, kept, tmp_path):
    table = with_gaps()
    table.loc[:39, "race"] = np.nan
    table.to_csv(tmp_path / "table.csv", index=False)
    crude = cox(covariates="x", missing="error")
    asked = {"crude": crude, "adjusted": cox(**larger)}
    added = fit_many(tmp_path / "table.csv", asked, by="sex", overall=True).on_same_rows
    assert_same(added[ADDED], crude.fit(table.query(kept)))
    assert_same(added[ADDED, "male"], crude.fit(table.query(f"{kept} and sex == 'male'")))


def test_the_largest_of_nested_models_gives_the_rows():
    table = with_gaps()
    table.loc[:39, "race"] = np.nan
    asked = {"a": "x", "b": "x,age", "c": "x,age,race"}
    models = fit_many(table, {name: cox(covariates=terms) for name, terms in asked.items()})
    assert list(models.on_same_rows) == ["a on the rows of c", "b on the rows of c"]
    assert {model.n_subjects for model in models.on_same_rows.values()} == {len(table.dropna())}


@pytest.mark.parametrize(
    "other", [{"covariates": "x,ill"}, {"covariates": "x,age", "time": "days", "event": "died"}]
)
def test_nothing_is_added_for_the_same_rows_or_another_outcome(other):
    assert not fit_many(with_gaps(), {"a": cox(covariates="x"), "b": cox(**other)}).on_same_rows
