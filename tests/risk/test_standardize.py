"""Standardized risks, against the mean of predictions and against leaving out each cluster."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from risk.causes import cohort, competing, fine_gray, with_deaths
from truth import DAILY, fit, intervals, patients, with_exposures

from spark_daccox import DacCoxWarning, DataError
from spark_daccox.cli import main

SEXES = {"female": [0, 1]}


def mean_risk(model, frame, time, weights=None, **values):
    got = model.predict(frame.assign(**values), time)
    name = f"incidence_{time}"
    return np.average(got[name] if name in got else 1 - got[f"survival_{time}"], weights=weights)


@pytest.mark.slow
@pytest.mark.parametrize("make", [competing, fine_gray, None])
def test_it_is_the_weighted_mean_of_the_predictions(make):
    frame = cohort(500).assign(event=lambda d: d.outcome == "readmission")
    model = (make or fit)(
        frame, (), formula="female * log(age) + race + strata(site)", weights="w", robust=False
    )
    got = model.standardize(frame, {"age": [60, 80.5], "race": ["white", "black"]}, [3, 9])
    want = [
        mean_risk(model, frame, int(r.time), frame.w, age=r.age, race=r.race)
        for r in got.itertuples()
    ]
    assert len(got) == 8
    assert_allclose(got.risk, want, atol=1e-10)
    assert_allclose(got.difference, np.subtract(want, np.tile(want[:2], 4)), atol=1e-10)
    assert_allclose(got.ratio, np.divide(want, np.tile(want[:2], 4)), rtol=1e-9)
    for name in ("difference_lower", "ratio_lower"):
        assert got[name].isna().tolist() == [True] * 2 + [False] * 6


@pytest.mark.parametrize("make", [competing, fine_gray])
def test_a_table_of_one_row_has_that_rows_interval(make):
    frame = cohort(500, days=20)
    model = make(frame)
    got = model.standardize(frame[:1], {"female": 1}, 8)
    want = model.predict(frame[:1].assign(female=1), 8, intervals=True)
    assert_allclose(got[["risk", "lower", "upper"]], want.iloc[:, -3:], rtol=1e-8)


def test_a_ratio_of_small_risks_has_the_hazard_ratio_s_interval():
    frame = patients(3000)
    model = fit(frame, ["age", "female"])
    got = model.standardize(frame, SEXES, 0.05).iloc[1]
    want = model.summary().loc["female", ["hazard_ratio", "lower", "upper"]].astype(float)
    assert_allclose(got[["ratio", "ratio_lower", "ratio_upper"]], want, rtol=2e-3)


def test_a_stratum_and_a_daily_model(joining):
    frame, daily = with_exposures(400)
    frame = with_deaths(frame)
    model = competing(frame, daily=daily, strata="site", **DAILY)
    got = model.standardize(frame, {"site": ["north", "west"]}, 10)
    assert_allclose(got.risk, [mean_risk(model, frame, 10, site=s) for s in got.site])
    with pytest.raises(DataError, match="is a daily exposure"):
        model.standardize(frame, {"pm": [5, 10]}, 10)
    with pytest.warns(DacCoxWarning, match="exposure table lacks a day"):
        model.standardize(frame, SEXES, 10, daily=daily[daily.zip != "02115"])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cluster": "area"}])
def test_memory_does_not_grow_as_the_square_of_the_risks_asked_for(options):
    frame = patients(200, days=30).assign(area=lambda d: d.id % 40)
    model, times = fit(frame, **options), np.arange(1, 41) / 2
    tracemalloc.start()
    got = model.standardize(frame, {"age": range(50, 90)}, times)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(got) ** 2 / 2
    assert_allclose(got[-1:], model.standardize(frame, {"age": [50, 89]}, 20)[-1:])


def test_whole_weights_act_as_repeated_rows():
    frame = cohort(days=15)
    repeated = frame.loc[frame.index.repeat(frame.w)]
    got = competing(frame, weights="w", robust=False, ties="breslow").standardize(frame, SEXES, 8)
    want = competing(repeated, ties="breslow").standardize(repeated, SEXES, 8)
    assert_allclose(got, want, atol=1e-5)


@pytest.mark.slow
def test_the_intervals_agree_with_leaving_out_each_cluster():
    rng = np.random.default_rng(2)
    frame = patients(1600).assign(area=lambda d: d.id % 40)
    frame["time"] = np.ceil(frame.time * rng.lognormal(0, 0.6, 40)[frame.area]).clip(upper=25)
    frame["age"] += rng.normal(0, 8, 40)[frame.area]
    frame["treated"] = (frame.area < 15) * 1

    def standardized(table, **options):
        model = fit(table, ["age", "treated"], **options)
        return model.standardize(table, {"treated": [0, 1]}, 8).iloc[1]

    left_out = pd.DataFrame([standardized(frame[frame.area != area]) for area in range(40)])
    got = standardized(frame, cluster="area")
    widths = np.array([got.upper - got.lower, got.difference_upper - got.difference_lower])
    widths = np.r_[widths, np.log(got.ratio_upper / got.ratio_lower)]
    left_out["log_ratio"] = np.log(left_out.ratio)
    want = np.sqrt(39 * left_out[["risk", "difference", "log_ratio"]].var(ddof=0))
    assert_allclose(widths / 2 / 1.96, want, rtol=0.15)  # the jackknife is a little too wide


def test_the_textbook_has_no_interval_for_a_column_that_selection_dropped():
    frame = patients(900)
    model = fit(frame, ["age", "noise"], penalty="adaptive-lasso", inference="textbook")
    with pytest.warns(DacCoxWarning, match="dropped 'noise'"):
        got = model.standardize(frame, {"noise": [0, 1]}, 8)
    assert got.difference_lower.isna().all()


def test_only_the_differences_that_rest_on_a_dropped_column_lack_an_interval():
    frame = patients(900)
    model = fit(frame, ["age", "noise"], penalty="adaptive-lasso", inference="textbook")
    with pytest.warns(DacCoxWarning, match="dropped 'noise'.*inference=.corrected"):
        got = model.standardize(frame, {"age": [60, 70], "noise": [0, 1]}, 8)
    assert got.difference_lower.isna().tolist() == [True, True, False, False]


def test_a_column_that_only_the_competing_events_model_kept_has_an_interval():
    rng = np.random.default_rng(5)
    frame = patients(1500).assign(noise=rng.normal(size=1500))
    dies = rng.exponential(30 * np.exp(-frame.noise))
    outcome = np.where(dies < frame.time, "death", np.where(frame.event, "readmission", "censored"))
    frame = frame.assign(outcome=outcome, time=np.minimum(dies, frame.time))
    model = competing(frame, ["age", "noise"], penalty="adaptive-lasso", inference="textbook")
    assert not model.summary().selected["noise"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", DacCoxWarning)
        got = model.standardize(frame, {"noise": [0, 1]}, 8).iloc[1]
    assert got.difference_lower < got.difference < got.difference_upper < 0


def test_values_that_give_the_same_terms_are_pointed_out():
    frame = patients()
    model = fit(frame, (), formula='age + I(race == "white")')
    for others in {}, {"age": [60, 70]}:
        with pytest.warns(DacCoxWarning, match="'White' and 'black'.*same terms"):
            model.standardize(frame, {"race": ["black", "White"]} | others, 8)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DacCoxWarning)
        model.standardize(frame, {"race": ["black", "white"], "age": [60, 70]}, [0, 8])


@pytest.mark.parametrize(("offset", "column"), [("o", "o"), ("log(w)", "w")])
def test_an_offset_can_be_set(offset, column):
    frame = patients()
    model = fit(frame, (), formula=f"age + offset({offset})")
    got = model.standardize(frame, {column: [1, 1.5]}, 8)
    assert_allclose(got.risk, [mean_risk(model, frame, 8, **{column: v}) for v in (1, 1.5)])
    assert got.difference_lower[1] > 0


@pytest.mark.parametrize(
    ("values", "times", "words"),
    [
        ({"raec": "white"}, 5, "Did you mean 'race'"),
        ({"race": ["white", "green"]}, 5, "never saw 'green'"),
        ({"age": [60, "old"]}, 5, "gives no risk for {'age': 'old'}"),
        ({"age": [60, -1]}, 5, "gives no risk for {'age': -1}"),
        ({"site": "east"}, 5, "gives no risk for {'site': 'east'}"),
        ({"age": []}, 5, "one or more values"),
        ("race", 5, "Give a column and the values"),
        ({"age": 60}, (), "Give times="),
        ({"age": 60}, 99, "must not pass 30"),
    ],
)
def test_refusals(values, times, words):
    model = fit(patients(), (), formula="log(age) + race + strata(site)")
    with pytest.raises(DataError, match=words):
        model.standardize(patients(), values, times)


def test_interval_rows_must_be_one_a_subject():
    frame = intervals()
    model = fit(frame, start="start", id="id")
    with pytest.raises(DataError, match="one row a subject"):
        model.standardize(frame, SEXES, 5)
    first = frame.drop_duplicates("id")
    want = mean_risk(model, first.drop(columns="time"), 5, start=0, female=0)
    assert_allclose(model.standardize(first, SEXES, 5).risk[0], want)


@pytest.mark.slow
def test_the_commands(tmp_path, capsys, no_figures):
    frame, at = cohort(days=30), lambda name: str(tmp_path / name)
    frame.to_csv(at("in.csv"), index=False)
    model = competing(frame, ["age", "race"])
    model.save(at("model"))
    common = ["--model", at("model"), "--input", at("in.csv"), "--times", "7,30", "--output"]
    assert main(["standardize", *common, at("out"), "--values", "race=white,black,age=70.5"]) == 0
    assert "difference_upper" in capsys.readouterr().out
    want = model.standardize(frame, {"race": ["white", "black"], "age": 70.5}, [7, 30])
    pd.testing.assert_frame_equal(pd.read_csv(at("out/standardized.csv")), want, check_dtype=False)

    assert (
        main(["predict", *common, at("p.csv"), "--intervals", "--residuals", "--given", "2"]) == 0
    )
    want = model.predict(frame, [7, 30], intervals=True, residuals=True, given=2)
    assert_allclose(pd.read_csv(at("p.csv")).iloc[:, -15:], want.iloc[:, -15:])
    assert main(["evaluate", *common, at("judged"), "--transform", "log"]) == 0
    want = model.evaluate(frame, transform="log").ph_test.chisq
    assert_allclose(pd.read_csv(at("judged/ph_test.csv")).chisq, want)


def test_spark_standardizes_and_evaluates_the_same(spark):
    frame = cohort(500, days=20).assign(area=lambda d: d.id % 40)
    table, model = spark.createDataFrame(frame), competing(frame, cluster="area", strata="site")
    assert_allclose(*(model.standardize(each, SEXES, 8) for each in (table, frame)), atol=1e-9)
    got, want = (model.evaluate(each, 8) for each in (table, frame))
    assert_allclose(got.calibration, want.calibration, atol=1e-7)
    assert_allclose(got.concordance_interval, want.concordance_interval)
    assert_allclose(got.risk_concordance, want.risk_concordance)
