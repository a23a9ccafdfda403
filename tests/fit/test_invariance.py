"""Changes to the data that must not change the fit."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from truth import DAILY, assert_same_fit, exploded, fit, intervals, patients, with_exposures

from spark_daccox import DataError

seeds = st.integers(0, 1000)
LASSO = {"penalty": "adaptive-lasso"}


@pytest.mark.slow
@given(seeds, st.sampled_from([None, 10]))
def test_row_order(seed, days):
    frame, options = patients(600, seed, days), {"id": "id", "subsets": 3, **LASSO}
    assert_same_fit(
        fit(frame.sample(frac=1, random_state=seed), **options), fit(frame, **options), 1e-9
    )


@pytest.mark.slow
@given(seeds, st.floats(-1e6, 1e6), st.floats(-12, 12))
def test_shifting_and_rescaling_a_column(seed, shift, power):
    frame, scale = patients(300, seed), 10.0**power
    got = fit(frame.assign(age=(frame.age + shift) * scale), **LASSO).summary()
    want = fit(frame, **LASSO).summary()
    assert_allclose(got.coef * [scale, 1, 1], want.coef, atol=1e-7)
    assert_allclose(got.se * [scale, 1, 1], want.se, rtol=1e-5)


@pytest.mark.parametrize("formula", ["age + dose", "age * dose + I(age^2)", "ns(age, 3) + dose"])
def test_single_precision_is_widened_before_any_arithmetic(formula):
    frame = patients(600).assign(dose=lambda own: np.sqrt(own.id + 1e4))
    single = frame.astype({"age": np.float32, "dose": np.float32})
    double = single.astype({"age": float, "dose": float})
    got, want = (fit(table, [], formula=formula) for table in (single, double))
    pd.testing.assert_frame_equal(got.summary(), want.summary(), rtol=1e-12, atol=0)
    risks = [got.predict(table)["linear_predictor"] for table in (single, double)]
    assert_allclose(*risks, rtol=1e-14)
    single.loc[3, "dose"] = np.inf
    with pytest.raises(DataError, match=r"'dose'.* in 1 "):
        fit(single, [], formula=formula)


@pytest.mark.slow
@given(seeds, st.sampled_from([None, 10]), st.sampled_from(["efron", "breslow"]))
def test_cutting_an_interval_in_two(seed, days, ties):
    frame = patients(300, seed, days).assign(start=0.0)
    cut = frame.time * np.random.default_rng(seed).choice([0.25, 0.5], 300)
    halves = pd.concat([frame.assign(time=cut, event=0), frame.assign(start=cut)])
    options = {
        "id": "id",
        "subsets": 2,
        "ties": ties,
        "weights": "w",
        "robust": False,
        "strata": "site",
    }
    assert_same_fit(fit(halves, start="start", **options), fit(frame, **options))


@pytest.mark.slow
@given(seeds)
def test_trading_repeated_rows_for_weights(seed):
    frame = patients(200, seed, 10)
    repeated = fit(frame.loc[frame.index.repeat(frame.w)], ties="breslow", **LASSO)
    weighted = fit(frame, ties="breslow", weights="w", robust=False, **LASSO)
    assert_same_fit(weighted, repeated)
    assert_allclose([weighted.loglik, weighted.bic], [repeated.loglik, repeated.bic], rtol=1e-5)


def test_narrow_types_change_nothing():
    frame, terms = patients(900), ["age", "female", "rare", "noise", "w"]
    narrow = frame.assign(noise=frame.noise.astype("f4"), w=frame.w.astype("i1"))
    assert_same_fit(fit(narrow, terms), fit(narrow.astype({"noise": float, "w": float}), terms))


def test_the_scale_of_weights_does_not_move_a_robust_fit():
    frame, terms = patients(500), ["age", "female", "rare", "noise", "o"]
    once, twenty = (
        fit(frame.assign(w=frame.w * k), terms, weights="w", robust=True, **LASSO) for k in (1, 20)
    )
    assert not once.summary().selected.all()
    assert_same_fit(twenty, once)


def test_sparse_folded_and_daily_paths_equal_the_dense_exploded_fit(monkeypatch, joining):
    frame, daily = with_exposures(600)
    frame["part"] = frame.id % 3
    rows, terms = exploded(frame, daily), ["age", "female", "rare", "race", "pm", "temp"]
    options = {"subset_column": "part", **LASSO, "unpenalized": ["pm", "race"]}
    folded = fit(rows, terms, start="start", id="id", **options)
    never_exploded = fit(frame, terms[:4], daily=daily, **DAILY, **options)
    monkeypatch.setattr("spark_daccox.limits.SPARSE_BELOW", 0)
    dense = fit(rows, terms, start="start", **options)  # with no id, nothing is folded
    assert_same_fit(folded, dense)
    assert_same_fit(never_exploded, dense)


@pytest.mark.parametrize("daily_too", [False, True])
def test_common_indicators_as_bytes_change_nothing(monkeypatch, daily_too):
    frame, daily = with_exposures(600)
    options = {"daily": daily, **DAILY} if daily_too else {"start": "start", "id": "id"}
    frame = frame if daily_too else intervals()
    frame["often"] = (np.arange(len(frame)) % 5 == 0) * 1
    terms, options = ["female", "age", "race", "often", "rare"], options | {"cluster": "id"}
    want = fit(frame, terms, **options)
    monkeypatch.setattr("spark_daccox.limits.FEWEST_FLAGS", 1)
    got = fit(frame, terms, **options)
    assert_same_fit(got, want)
    assert_allclose(got.baseline().hazard, want.baseline().hazard, rtol=1e-8)


def test_daily_exposures_on_interval_rows(sharing):
    people, daily = with_exposures()
    frame = intervals(days=30).merge(people[["id", "zip", "left"]])
    options = {"start": "start", "id": "id"}
    got = fit(frame, ["age", "dose"], daily=daily, subsets=3, risk_sets="full", **DAILY, **options)
    assert_same_fit(
        got, fit(exploded(frame, daily), ["age", "dose", "pm", "temp"], subsets=1, **options)
    )


def test_a_zip_code_that_lost_its_zero_still_joins():
    frame, daily = with_exposures()
    as_numbers = daily.assign(zip=daily.zip.astype(float), date=daily.date.dt.strftime("%d%b%Y"))
    assert_same_fit(fit(frame, daily=as_numbers, **DAILY), fit(frame, daily=daily, **DAILY))


@pytest.mark.parametrize("form", [" ".join, ";".join, "|".join, list])
def test_codes_are_indicators(form):
    rng, frame = np.random.default_rng(1), patients()
    has = pd.DataFrame(rng.random((400, 3)) < [0.4, 0.1, 0.01], columns=["008.5", "250", "V1"])
    lists = [[*has.columns[row], *has.columns[row][:1]] for row in has.to_numpy()]  # one repeats
    frame["dx"] = [form(codes) if codes else None for codes in lists]
    got = fit(frame, codes="dx", min_prevalence=0.05)
    assert_same_fit(
        got, fit(frame.join(has.add_prefix("dx=")), ["age", "female", "rare", "dx=008.5", "dx=250"])
    )


def test_a_codes_prevalence_is_among_subjects():
    frame = intervals(200)
    count = frame.groupby("id").id.transform("size")
    many_rows = frame.id.isin(frame.id[count == 3].unique()[:19])  # 9.5% of subjects
    once = frame.id.isin(frame.id.unique()[:20]) & ~frame.id.duplicated()  # 10%
    frame["dx"] = np.char.add(np.where(many_rows, "a ", ""), np.where(once, "b", ""))
    summary = fit(frame, [], codes="dx", min_prevalence=0.1, start="start", id="id").summary()
    assert list(summary.index) == ["dx=b"]


def test_ids_agree_as_text_and_as_numbers():
    frame, options = patients(), {"id": "id", "subsets": 3}
    want = fit(frame, **options)
    for ids in (frame.id.astype(str), frame.id.astype(float), frame.id.astype(float).astype(str)):
        assert_same_fit(fit(frame.assign(id=ids), **options), want, 1e-12)
    assert not np.allclose(fit(frame, seed=1, **options).summary().coef, want.summary().coef)


def test_without_an_id_the_split_follows_position_whatever_the_container(tmp_path):
    frame = patients(900).sort_values("time")
    for i in range(3):
        frame.iloc[300 * i : 300 * (i + 1)].to_csv(tmp_path / f"{i}.csv", index=False)
    want = fit(frame, subsets=3)
    assert_same_fit(fit(tmp_path, subsets=3), want)
    assert_same_fit(fit(pa.Table.from_pandas(frame), subsets=3), want)
    assert (abs(want.summary().coef - fit(frame).summary().coef) < 0.3 * want.summary().se).all()


def test_matched_sets_stay_whole():
    frame = patients().assign(pair=lambda d: d.id // 2)
    assert_same_fit(fit(frame, strata="pair", subsets=5), fit(frame, strata="pair"))


def test_only_large_strata_are_split():
    """Each stratum has a term of its own, which moves only if that stratum is split."""
    site = np.repeat(range(3), [3999, 4000, 1500])
    frame = patients(len(site)).assign(site=site, event=1, time=lambda d: d.id)
    frame = frame.assign(**{f"x{k}": frame.noise * (site == k) for k in range(3)})
    split, whole = (fit(frame, "x*", strata="site", subsets=k) for k in (4, 1))
    assert list(abs(split.summary().coef - whole.summary().coef) > 1e-7) == [False, True, False]
    # Risk sets of a quarter the size raise each event's likelihood fourfold.
    assert np.exp((split.loglik - whole.loglik) / 4000) == pytest.approx(4, abs=0.05)


def test_the_default_number_of_subsets(monkeypatch):
    def count(n):
        return fit(patients(n, days=10), "age", risk_sets="subset", iterations=1).n_subsets

    monkeypatch.setattr("spark_daccox.limits.SUBSET_SUBJECTS", 200)
    assert [count(n) for n in (60, 299, 300, 3827)] == [1, 1, 2, 19]
    monkeypatch.undo()
    counts = []
    for room in (30_000, 10_000):
        monkeypatch.setattr("spark_daccox.limits.SUBSET_BYTES", room)
        counts.append(count(3000))
    assert 3 < 3 * counts[0] - 2 <= counts[1] <= 3 * counts[0]
