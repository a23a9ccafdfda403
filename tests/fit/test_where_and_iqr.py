"""`where` equals a table that was filtered by hand, and `per="iqr"` a range worked out by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError, fit_many, survival_curves
from spark_daccox.cli import main

OUTCOME = {"time": "t", "event": "e", "penalty": "none", "quiet": True}


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(5), 900
    table = pd.DataFrame({"id": range(n), "age": rng.integers(40, 90, n), "x": rng.gamma(2, 2, n)})
    table["sex"], table["site"] = rng.choice(["f", "m"], n), rng.choice(["a", "b", "c"], n)
    table["day"] = pd.Timestamp("2010-01-01") + pd.to_timedelta(rng.integers(0, 60, n), "D")
    table["t"] = np.ceil(rng.exponential(12 * np.exp(-0.1 * table["x"]))).clip(1, 20)
    return table.assign(e=(table["t"] < 20) * 1, zip=table["id"] % 4, flag=table["id"] % 3 > 0)


def fit(table, **keywords):
    return DacCox(**OUTCOME | {"covariates": "x,site"} | keywords).fit(table)


def iqr(values):
    return np.ptp(np.quantile(values, [0.25, 0.75]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("where", "query"),
    [
        ('site %in% c("b", "c") | !(log(x) > 1)', "site != 'a' or x <= 2.718281828"),
        ('day >= "2010-02-01"', "day >= '2010-02-01'"),
        ('site != "a"', "site != 'a'"),
        ("flag", "flag"),
    ],
)
def test_a_filter_equals_a_filtered_table(table, where, query, tmp_path, monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.BATCH_ROWS", 100)
    table = table.sort_values("site")  # so that whole batches fail it
    table.to_csv(tmp_path / "table.csv", index=False)
    want = fit(table.query(query))
    for source in (table, tmp_path / "table.csv"):
        got = fit(source, where=where)
        pd.testing.assert_frame_equal(got.summary(), want.summary())
        assert (got.n_rows, got.n_dropped, got.warnings) == (want.n_rows, 900 - want.n_rows, [])


def test_rows_that_fail_are_not_read_and_unknown_ones_are_missing(table, engine):
    broken = table.assign(
        t=table["t"].mask(table["age"] >= 65, -1), age=table["age"].mask(table["id"] < 7)
    )
    kept = broken.query("age < 65 and sex == 'f'")
    n_unknown = (broken["age"].isna() & (broken["sex"] == "f")).sum()
    with pytest.warns(DacCoxWarning, match=rf"Dropped {n_unknown} of {len(kept) + n_unknown} rows"):
        got = fit(broken, where='age < 65 & sex == "f"', per={"x": "iqr"}, engine=engine)
    want = fit(kept, per={"x": iqr(kept["x"])})
    pd.testing.assert_frame_equal(got.summary(), want.summary())
    assert f"x, per IQR ({iqr(kept['x']):.4g})" in repr(got.table())


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("age < 65 and x > 1", "In --where|In where"),
        ("age + 1", "not true or false"),
        ("age", "not 0 or 1"),
        ("agee < 65", "Did you mean 'age'"),
        ('sex == "F"', "None of the 900 rows passes.*never 'F'"),
        ("sex > 1", "not a number"),
        ("lag(x, 1) > 2", "no earlier days"),
        ("id != 17", "ids are never saved"),
    ],
)
def test_a_wrong_filter_is_refused(table, where, message):
    with pytest.raises(DataError, match=message):
        fit(table, where=where, id="id")


def test_a_misspelt_value_is_warned_of(table):
    with pytest.warns(DacCoxWarning, match="'sex' is never 'F'"):
        assert fit(table, where='sex != "F"').n_rows == 900


def test_other_methods_keep_to_the_filter_but_predict_does_not(table):
    young, model = table.query("age < 65"), fit(table, where="age < 65")
    assert model.predict(table.drop(columns="age"))["linear_predictor"].notna().all()
    with pytest.warns(DacCoxWarning, match=f"Left out {900 - len(young)} rows"):
        got = model.standardize(table, {"x": [1, 5]}, 10), model.evaluate(table, 10).concordance
    pd.testing.assert_frame_equal(got[0], model.standardize(young, {"x": [1, 5]}, 10))
    assert got[1] == model.evaluate(young, 10).concordance
    with pytest.warns(DacCoxWarning, match="so all are used"):
        assert model.evaluate(table.query("age >= 65"), 10).concordance > 0.5
    curves = [
        survival_curves(rows, time="t", event="e", where=where).steps()
        for rows, where in ((table, "age < 65"), (young, None))
    ]
    pd.testing.assert_frame_equal(*curves)


def test_a_value_that_is_set_need_not_pass_the_filter(table):
    low = table.query("x < 5")
    got, want = fit(low, where="x < 5"), fit(low)
    assert_allclose(*(model.standardize(low, {"x": 6}, 10)["risk"] for model in (got, want)))
    assert_allclose(*(model.attributable(low, {"x": 6}) for model in (got, want)))


def test_subgroups_share_the_range_and_a_filtered_level_is_no_failure(table):
    cox = DacCox(**OUTCOME, covariates="x", per="x=iqr", where='site != "a"')
    models = fit_many(table, {"m": cox, "all": DacCox(**OUTCOME, covariates="x")}, by="site")
    found = models.summary().query("model == 'm'")
    assert not models.failures
    assert len(models.summary()) == 5
    assert_allclose(
        np.log(found["hazard_ratio"]) / found["coef"], iqr(table.query("site != 'a'")["x"])
    )


def test_a_range_counts_people_and_days_at_risk(table, monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.SKETCH", 16)

    def units(model):
        return np.log(model.summary()["hazard_ratio"]) / model.summary()["coef"]

    counted = table.assign(n=1 + 3 * (table["x"] > 5))
    got = fit(counted, weights="n", robust=False, per={"x": "iqr"})
    assert_allclose(units(got)["x"], iqr(np.repeat(counted["x"], counted["n"])))

    pm = np.random.default_rng(1).gamma(3, 3, (4, 100)) * [[1], [2], [3], [4]]
    days = pd.date_range("2009-12-25", periods=100)
    daily = pd.DataFrame({"zip": np.repeat(range(4), 100), "date": [*days] * 4, "pm": pm.ravel()})
    roles = {"daily": daily, "daily_key": "zip", "daily_date": "date", "index_date": "day"}
    rows = table.loc[table.index.repeat(table["t"])]
    at = rows["zip"], days.get_indexer(rows["day"]) + rows.groupby("id").cumcount() + 1
    for name, values in (("pm", pm), ("moving(pm, 0, 1)", (pm + np.roll(pm, 1, 1)) / 2)):
        got = fit(table, covariates=(), formula="moving(pm, 0, 1)", per={name: "iqr"}, **roles)
        assert_allclose(units(got), iqr(values[at]))


@pytest.mark.parametrize(
    ("per", "message"),
    [
        ({"x": "sd"}, "positive numbers or iqr"),
        ({"site": "iqr"}, "categories"),
        ({"rare": "iqr"}, "Both quartiles"),
    ],
)
def test_a_range_that_does_not_exist_is_refused(table, per, message):
    with pytest.raises(DataError, match=message):
        fit(table.assign(rare=(table["id"] < 50) * 1), covariates="x,site,rare", per=per)


def test_the_command_saves_both_and_rounds_the_count(table, tmp_path, no_figures):
    table.to_csv(tmp_path / "table.csv", index=False)
    flags = ["--time", "t", "--event", "e", "--covariates", "x", "--per", "x=iqr"]
    flags += ["--where", "id > 2", "--hide-small-counts", "--output", str(tmp_path / "model")]
    assert main(["fit", "--input", str(tmp_path / "table.csv"), *flags]) == 0
    saved = json.loads((tmp_path / "model/model.json").read_text())
    assert saved["dropped"] == {"not passing the filter": "<11"}
    assert (
        "rows where id &gt; 2, which left out &lt;11."
        in (tmp_path / "model/report.html").read_text()
    )
    assert "per IQR" in repr(DacCoxModel.load(tmp_path / "model"))
