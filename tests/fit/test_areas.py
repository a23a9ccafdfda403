"""A daily exposure is shared by an area, so the area is the cluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import assert_same_fit, fit, patients

from spark_daccox import DacCox, DacCoxModel, fit_many

DAY = np.datetime64("2010-01-01")


def by_area(n_areas, n=900):
    rng = np.random.default_rng(n_areas)
    frame = patients(n, days=30).assign(zip=np.arange(n) % n_areas)
    frame["left"] = DAY + rng.integers(10, size=n)
    daily = pd.DataFrame({"zip": np.repeat(range(n_areas), 45)})
    daily["date"] = DAY + np.tile(range(45), n_areas)
    daily["pm"] = rng.normal(size=n_areas)[daily.zip] + rng.normal(size=len(daily))
    keys = {"daily": daily, "daily_key": "zip", "daily_date": "date", "index_date": "left"}
    return frame, keys | {"daily_covariates": "pm"}


def test_thirty_keys_are_the_clusters(engine):
    frame, keys = by_area(30)
    got, want = fit(frame, **keys, engine=engine), fit(frame, **keys, cluster="zip")
    assert_same_fit(got, want)
    assert_allclose(got.summary().upper, want.summary().upper, rtol=1e-5)
    assert not np.allclose(got.summary().se, fit(frame, **keys, robust=False).summary().se, 0.01)


def test_keys_are_counted_over_all_the_files(tmp_path):
    frame, keys = by_area(30)
    for part, rows in frame.groupby(frame.zip % 3):
        rows.to_parquet(tmp_path / f"{part}.parquet")
    assert_same_fit(fit(str(tmp_path), **keys), fit(frame, **keys, cluster="zip"))


@pytest.mark.slow
def test_the_model_is_saved_and_evaluated_as_clustered(tmp_path, no_figures):
    frame, keys = by_area(40)
    fit(frame, **keys).save(tmp_path / "model")
    assert "clustered by zip" in (tmp_path / "model" / "report.html").read_text()
    got, want = (
        model.evaluate(frame, daily=keys["daily"]).ph_test
        for model in (DacCoxModel.load(tmp_path / "model"), fit(frame, **keys, cluster="zip"))
    )
    pd.testing.assert_frame_equal(got, want, rtol=1e-5)


@pytest.mark.parametrize(("n_areas", "options"), [(29, {}), (40, {"strata": "set"})])
def test_few_keys_and_matched_sets_keep_the_model_s_errors(n_areas, options):
    frame, keys = by_area(n_areas)
    frame["set"] = frame.id // 6
    assert_same_fit(fit(frame, **keys, **options), fit(frame, **keys, **options, robust=False))


def test_robust_alone_is_by_subject_and_so_is_a_key_for_each_subject():
    frame, keys = by_area(40)
    assert_same_fit(fit(frame, **keys, robust=True), fit(frame, **keys, cluster="id"))
    frame, keys = by_area(300, 300)
    assert_same_fit(fit(frame, **keys, id="zip"), fit(frame, **keys, id="zip", cluster="id"))


@pytest.mark.slow
def test_several_models_and_their_subgroups_are_clustered_too():
    frame, keys = by_area(40)
    keys |= {"time": "time", "event": "event", "covariates": "age", "penalty": "none"}
    models = {"a": DacCox(**keys), "b": DacCox(**keys, cluster="zip")}
    got = fit_many(frame, models | {"c": DacCox(**keys, robust=False)}, by="female", overall=True)
    assert_same_fit(got["a"], got["b"])
    assert_same_fit(got["c"], DacCox(**keys, robust=False).fit(frame))
    assert_same_fit(got["a", "1"], models["b"].fit(frame.query("female == 1")))
    tests = got.heterogeneity().set_index("model").p_value
    assert_allclose(tests["a"], tests["b"], rtol=1e-5)
