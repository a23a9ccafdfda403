"""Models fitted together against the same ones fitted apart, and heterogeneity against R."""

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from ask_r import in_r
from engines.steps import at_step
from many.studies import study
from numpy.testing import assert_allclose
from truth import DAILY, on_engines, with_exposures

from spark_daccox import DacCox, DacCoxModels, DacCoxWarning, DataError, fit_many


def cox(**keywords):
    usual = {"time": "time", "event": "event", "covariates": ["x", "age", "ill"], "id": "id"}
    return DacCox(**usual | keywords)


def assert_same(together, apart):
    pd.testing.assert_frame_equal(together.summary(), apart.summary(), rtol=1e-6, atol=1e-9)
    pd.testing.assert_frame_equal(together.describe(), apart.describe())
    pd.testing.assert_frame_equal(together.baseline(), apart.baseline(), rtol=1e-6)
    assert (together.n_dropped, together.warnings) == (apart.n_dropped, apart.warnings)


@pytest.mark.slow
def test_each_model_equals_its_fit_apart(engine):
    table = study().assign(w=lambda t: 0.5 + t["rare"], kind=lambda t: t["event"] * (1 + t["rare"]))
    table.loc[:19, "age"] = None
    estimators = {
        "crude": cox(covariates="x", penalty="none", engine=engine),
        "adjusted": cox(codes="codes", subsets=3, exposure="x"),
        "death": cox(codes="codes", subsets=3, time="days", event="died"),
        "weighted": cox(weights="w", cluster="site", strata="sex", subsets=2, risk_sets="full"),
        "competing": cox(event="kind", event_value=1, competing=[2]),
        "spline": cox(covariates=(), formula="ns(age, 3) + x * sex"),
    }
    models = fit_many(table, estimators)
    assert list(models) == list(estimators)
    for name, estimator in estimators.items():
        assert_same(models[name], estimator.set_params(engine="local").fit(table))


def test_spark_fits_small_tables_in_tasks_and_the_rest_in_turn(spark, monkeypatch, caplog):
    """One result fills a job here, and only a fit that fails comes back to the driver."""
    monkeypatch.setattr("spark_daccox.limits.DRIVER_SUM_BYTES", 1000)
    table = study(600).assign(old=lambda t: t["age"] > 75)
    table.loc[:3, "x"] = None
    table.loc[table["race"] == "black", "event"] = 0
    estimator = cox(formula="ns(age, 2) + x + old", covariates="sex", per={"x": "iqr"})
    with pytest.warns(DacCoxWarning):
        here = fit_many(table, estimator, by="race")
    with pytest.warns(DacCoxWarning), at_step("fitting side by side", list, skip=1):
        there = fit_many(spark.createDataFrame(table), estimator, by="race")
    assert (list(there), there.failures) == (list(here), here.failures)
    assert len(there.failures) == 1
    for name in here:
        assert_same(there[name], here[name])
    pd.testing.assert_frame_equal(there.heterogeneity(), here.heterogeneity())
    assert "reading the input" in caplog.text
    assert "pass 1" not in caplog.text


@pytest.mark.slow
def test_subgroups_equal_the_filtered_table_and_one_reading_serves_all(tmp_path):
    table, path = study(), tmp_path / "table.parquet"
    table.loc[:14, "race"] = None
    table.to_parquet(path)
    estimators = {"one": cox(subsets=2), "other": cox(time="days", event="died", subsets=2)}
    missing = pytest.warns(DacCoxWarning, match="'race' is missing in 15 of 1,500 rows")
    with at_step("finding the subgroups", path.unlink), missing:
        models = fit_many(path, estimators, by=["sex", "race"], overall=True)
    assert len(models) == 2 * (1 + 2 + 3)
    for name, estimator in estimators.items():
        assert_same(models[name], estimator.fit(table))
        assert_same(models[name, "race=black"], estimator.fit(table.query("race == 'black'")))
        assert_same(models[name, "male"], estimator.fit(table.query("sex == 'male'")))


@pytest.mark.parametrize(
    "keywords",
    [{"weights": "w", "robust": False}, {"event": "kind", "competing": [2], "fine_gray": True}],
)
def test_subgroups_with_weights_or_fine_gray_equal_their_fits_apart(keywords):
    table = study().assign(w=lambda t: 0.5 + t["rare"], kind=lambda t: t["event"] * (1 + t["rare"]))
    estimator = cox(event_value=1, **keywords)
    models = fit_many(table, estimator, by="sex")
    assert_same(models["model", "male"], estimator.fit(table.query("sex == 'male'")))


@pytest.mark.slow
@pytest.mark.parametrize("fine_gray", [False, True])
@pytest.mark.parametrize("lost", ["none happened", "all were dropped"])
def test_a_subgroup_with_no_competing_event_has_the_plain_fit(
    lost, fine_gray, tmp_path, no_figures
):
    table = study().assign(kind=lambda t: t["event"] * (1 + t["rare"]))
    column, value = ("kind", 0) if lost == "none happened" else ("x", np.nan)
    table.loc[(table["sex"] == "male") & (table["kind"] == 2), column] = value
    outcome = {"event": "kind", "event_value": 1, "penalty": "none"}
    models = fit_many(table, cox(**outcome, competing=[2], fine_gray=fine_gray), by="sex")
    assert not models.failures
    models.save(tmp_path / "study")
    got = DacCoxModels.load(tmp_path / "study")["model", "male"]
    men = table.query("sex == 'male'").dropna()
    plain = cox(**outcome, robust=fine_gray).fit(men)
    assert_allclose(*(m.summary()[["coef", "se"]] for m in (got, plain)), rtol=1e-6)
    incidence = got.predict(men, times=[20])["incidence_20"]
    assert_allclose(incidence, 1 - plain.predict(men, times=[20])["survival_20"], rtol=1e-6)
    assert_allclose(got.baseline()["incidence"], 1 - plain.baseline()["survival"], rtol=1e-6)


@pytest.mark.parametrize("form", ["csv", "float", pytest.param("spark", marks=pytest.mark.spark)])
def test_a_0_1_column_may_play_any_part(form, tmp_path, request):
    table = study(600).drop(columns="codes").assign(old=lambda t: (t["age"] > 75).astype(int))
    table = table.join(
        pd.DataFrame(np.random.default_rng(0).integers(0, 2, (600, 33))).add_prefix("dx")
    )
    table.loc[599, "dx1"] = 2

    def given(rows):
        if form == "csv":
            rows.to_csv(tmp_path / "table.csv", index=False)
            return tmp_path / "table.csv"
        if form == "spark":
            return request.getfixturevalue("spark").createDataFrame(rows)
        return rows.astype(dict.fromkeys(["old", "ill", "rare", "event", "dx0"], float))

    estimator = cox(covariates="dx*,rare", categorical="rare", strata="ill", penalty="none")
    models = fit_many(given(table), estimator, by="old")
    rows = table.query("old == 1")
    assert_same(models["model", 1], estimator.fit(rows if form == "spark" else given(rows)))


def test_a_column_that_cannot_be_read_costs_only_its_models(tmp_path):
    study().to_parquet(path := tmp_path / "table.parquet", index=False)
    age = pyarrow.parquet.read_metadata(path).row_group(0).column(1)
    with path.open("r+b") as file:
        file.seek(age.data_page_offset)
        file.write(bytes(64))
    with pytest.warns(DacCoxWarning, match="adjusted, sex=male could not be fitted"):
        models = fit_many(path, {"crude": cox(covariates="x"), "adjusted": cox()}, by="sex")
    assert_same(models["crude", "male"], cox(covariates="x").fit(study().query("sex == 'male'")))


def test_a_competing_event_that_no_subgroup_has_is_refused():
    with pytest.raises(DataError, match="'event' is never '2'"):
        fit_many(study(), cox(event_value=1, competing=[2]), by="sex")


def test_subgroups_share_the_knots_of_everyone():
    table = study().assign(age=lambda t: t["age"] + 6 * (t["sex"] == "male"))
    low, a, b, high = np.quantile(table["age"], [0, 1 / 3, 2 / 3, 1]).tolist()
    placed = f"ns(age, knots = c({a}, {b}), Boundary.knots = c({low}, {high}))"
    models = fit_many(table, cox(covariates=(), formula="ns(age, 3) + sex", penalty="none"), "sex")
    apart = cox(covariates=(), formula=placed, penalty="none").fit(table.query("sex == 'male'"))
    assert_allclose(models["model", "male"].summary()["coef"], apart.summary()["coef"], 1e-6)


def test_daily_models_by_subgroup(joining):
    table, daily = with_exposures(500)
    estimator = cox(covariates="age", daily=daily, **DAILY)
    models = fit_many(table, {"m": estimator}, by="female")
    assert_same(models["m", 1], estimator.fit(table.query("female == 1")))


@pytest.mark.parametrize(
    ("cluster", "engine"), on_engines(None, "site", spark="site"), indirect=["engine"]
)
def test_heterogeneity_is_the_test_of_interactions_in_one_model(cluster, engine):
    table = study().drop(columns="codes")
    table["x"] += table["site"] % 7 / 3
    want = in_r(
        "f <- coxph(Surv(time, event) ~ (x + age + sex) * strata(race), d,"
        f" cluster = {cluster or 'NULL'}); wald <- function(k) {{"
        "at <- grep(paste0('^', k, '.*:'), names(coef(f))); b <- coef(f)[at];"
        "drop(b %*% solve(vcov(f)[at, at], b))}; list(chisq = sapply(c('x', 'age', 'sex'), wald))",
        d=table,
    )
    estimator = cox(covariates="x,age,sex", cluster=cluster, engine=engine, inference="textbook")
    got = fit_many(table, estimator, by="race").heterogeneity()
    assert list(got["variable"]) == ["x", "age", "sex"]
    assert list(got["df"]) == [2, 2, 2]
    assert_allclose(got["chisq"], want["chisq"], rtol=1e-4)


@pytest.mark.slow
def test_a_model_that_cannot_be_fitted_costs_no_other(tmp_path, no_figures):
    table = study().assign(event=lambda t: t["event"] * (t["race"] != "asian"))
    estimators = {"good": cox(), "typo": cox(covariates="agee")}
    with pytest.warns(DacCoxWarning, match="could not be fitted"):
        models = fit_many(table, estimators, by={"good": "race"})
    assert list(models) == [("good", "black"), ("good", "white")]
    assert "no event" in models.failures["good", "asian"]
    assert "'agee'" in models.failures["typo"]
    assert "typo" not in models
    with pytest.raises(DataError, match="typo could not be fitted"):
        models["typo"]
    with pytest.raises(DataError, match="'agee'"):
        fit_many(table, {"typo": estimators["typo"]})

    models.save(tmp_path / "out")
    loaded = DacCoxModels.load(tmp_path / "out")
    pd.testing.assert_frame_equal(loaded.summary(), models.summary())
    pd.testing.assert_frame_equal(loaded.heterogeneity(), models.heterogeneity())
    assert loaded.failures.keys() == models.failures.keys()
    assert repr(loaded.table()) == repr(models.table())


@pytest.mark.parametrize(
    ("models", "by", "message"),
    [
        ({}, (), "by name"),
        ({"a": "age"}, (), "is a DacCox"),
        ({"a": cox()}, "age", "over 100 values"),
        ({"a": cox()}, "sexx", "'sex'"),
        ({"a": cox()}, {"b": "sex"}, "names a model 'b'"),
        ({"a": cox(exposure="ill")}, "ill", "cannot be by="),
        ({"a": cox(level=0.9), "b": cox()}, (), "differ in level="),
    ],
)
def test_refusals(models, by, message):
    with pytest.raises(DataError, match=message):
        fit_many(study(300), models, by)


@pytest.mark.slow
def test_two_models_do_not_give_back_the_few_rows_between_them():
    table = study()
    table.loc[:3, "age"] = None
    estimators = {"crude": cox(covariates="x", hide_small_counts=True), "adjusted": cox()}
    models = fit_many(table, estimators)
    for kind in ("hazard-ratios", "comparison", "characteristics"):
        assert "1,496" not in repr(models.table(kind))
