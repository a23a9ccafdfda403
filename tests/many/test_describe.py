"""`describe` against counts made in pandas."""

import numpy as np
import pandas as pd
import pytest
from many.studies import in_intervals, study
from numpy.testing import assert_allclose

from spark_daccox import DacCox, DacCoxModel

COVARIATES = ["age", "ill", "rare", "race"]
KEYWORDS = {"time": "time", "event": "event", "covariates": COVARIATES, "codes": "codes"}


def by_hand(table):
    """A subject counts once under each level that it ever had, and its age is that at entry."""
    length = table["time"] - table.get("start", 0)
    has = {"age": table["age"] > 0, "ill": table["ill"] == 1, "rare": table["rare"] == 1}
    has |= {f"race={level}": table["race"] == level for level in ("asian", "black", "white")}
    has |= {f"codes={c}": table["codes"].str.contains(c) for c in ("250.2", "401.1", "428")}
    rows = {}
    for name, these in has.items():
        each = these.groupby(table["id"]).any()
        if name == "age":
            each = table.sort_values("time").groupby("id")["age"].first()
        counts = table["id"][these].nunique(), table["event"][these].sum(), length[these].sum()
        rows[name] = [*counts, each.mean(), each.std()]
    return pd.DataFrame(rows, ["subjects", "events", "person_time", "mean", "sd"]).T


def check(model, table):
    want = by_hand(table)
    assert list(model.describe().index) == list(want.index)
    assert_allclose(model.describe(), want, rtol=1e-9)


@pytest.mark.slow
def test_counts_are_of_the_rows_used_and_unweighted_and_are_saved(tmp_path, no_figures):
    table = study().assign(w=lambda t: 0.5 + t["ill"])
    table.loc[:19, "age"] = None
    model = DacCox(**KEYWORDS, weights="w", robust=False, subsets=3).fit(table)
    check(model, table.dropna())
    model.save(tmp_path / "m")
    pd.testing.assert_frame_equal(DacCoxModel.load(tmp_path / "m").describe(), model.describe())
    assert_allclose(pd.read_csv(tmp_path / "m" / "describe.csv", index_col=0), model.describe())


@pytest.mark.parametrize("more", [{}, {"strata": "period"}, {"risk_sets": "full"}])
def test_a_subject_counts_once_wherever_its_intervals_are(sharing, more):
    table = study(600)
    table["time"] -= np.random.default_rng(0).random(len(table)) / 2
    table = in_intervals(table, 10.25).assign(period=lambda t: t["start"] > 0)
    table.loc[table["period"] & (table["x"] > 0), ["race", "ill", "age"]] = ["black", 1, 99.0]
    check(DacCox(**KEYWORDS, start="start", id="id", subsets=4, **more).fit(table), table)


def test_a_daily_exposure_is_described_over_the_days_at_risk():
    table = study(400).assign(index="2020-01-01")
    days = pd.date_range("2020-01-01", periods=31)
    daily = pd.DataFrame({"site": np.repeat(np.arange(60), 31), "date": np.tile(days, 60)})
    daily["pm"] = np.random.default_rng(0).gamma(4, 2, len(daily))
    joins = {"daily_key": "site", "daily_date": "date", "index_date": "index"}
    got = DacCox(**KEYWORDS, daily=daily, daily_covariates="pm", **joins).fit(table).describe()
    assert_allclose(got.drop("pm"), by_hand(table), rtol=1e-9)
    pairs = table.merge(daily.assign(day=np.tile(np.arange(31), 60)))
    at_risk = pairs["pm"][pairs["day"].between(1, pairs["time"])]
    assert_allclose(got.loc["pm", ["mean", "sd"]], [at_risk.mean(), at_risk.std()])
