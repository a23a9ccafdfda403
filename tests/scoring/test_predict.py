import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import DAILY, exploded, fit, in_r, intervals, patients, with_exposures

from spark_daccox import DacCoxWarning, DataError

TIMES = [2.5, 7]
NAMES = ["survival_2.5", "survival_7"]


@pytest.mark.parametrize("days", [None, 10])
@pytest.mark.parametrize("risk_sets", ["subset", "full"])
def test_the_baseline_is_from_full_risk_sets_and_the_final_coefficients(sharing, days, risk_sets):
    frame = patients(900, days=days)
    options = {
        "strata": "site",
        "weights": "w",
        "robust": False,
        "offset": "o",
        "penalty": "adaptive-lasso",
    }
    split = {"subset_column": "w"} if risk_sets == "subset" else {"subsets": 4}
    model = fit(frame, ["age", "female", "rare", "noise"], risk_sets=risk_sets, **split, **options)
    frame["eta"] = frame[model.summary().index] @ model.summary().coef + frame.o
    answer = in_r(
        "f <- coxph(Surv(time, event) ~ eta + strata(site), d, weights = w, init = 1, iter.max=0);"
        "list(s = summary(survfit(f, newdata = d[1:9, ]), times = c(2.5, 7))$surv)",
        d=frame,
    )
    got = model.predict(frame, TIMES)
    assert_allclose(got.linear_predictor, frame.eta, atol=1e-12)
    assert_allclose(got[NAMES][:9].to_numpy().ravel(), answer["s"], rtol=1e-9)


def test_survival_along_intervals(sharing):
    frame = intervals().sample(frac=1, random_state=0)
    model = fit(frame, ["age", "dose"], start="start", id="id", subsets=3, risk_sets="full")
    spans = frame.groupby("id").agg(
        first=("start", "min"), last=("time", "max"), rows=("id", "size")
    )
    who = spans.query("first == 0 and last > 7 and rows > 2").index[0]
    answer = in_r(
        "f <- coxph(Surv(start, time, event) ~ age + dose, d);"
        "list(s = summary(survfit(f, newdata = one, id = id), times = c(2.5, 7))$surv)",
        d=frame,
        one=frame[frame.id == who].sort_values("start"),
    )
    got = model.predict(frame, TIMES)
    assert list(got.index) == list(frame.index)
    assert_allclose(
        got[got.id == who][NAMES].drop_duplicates().to_numpy()[0], answer["s"], rtol=1e-7
    )
    known = (spans["first"] <= 7) & (spans["last"] >= 7)
    assert (got.survival_7.notna() == got.id.map(known)).all()


def test_a_gap_ends_the_known_path():
    model = fit(intervals(), ["dose"], start="start", id="id")
    rows = pd.DataFrame(
        [
            (1, 0, 3, 0),
            (1, 4, 9, 0),
            (2, 0, 3, 0),
            (2, 3, 9, np.nan),
            (3, 0, 1, np.nan),
            (3, 1, 9, 0),
        ],
        columns=["id", "start", "time", "dose"],
    )
    with pytest.warns(DacCoxWarning, match=r"dose \(2 rows\)"):
        got = model.predict(rows, TIMES)
    assert list(got["survival_2.5"].notna()) == [True] * 4 + [False] * 2
    assert got.survival_7.isna().all()


def warned(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(w.message) for w in caught if w.category is not ResourceWarning]


def test_each_reason_for_an_empty_prediction_is_counted(engine):
    model = fit(intervals(), ["dose"], start="start", id="id")
    spans = {
        "whole": [(0, 3), (3, 9)],
        "gap": [(0, 3), (4, 5), (5, 9)],
        "late": [(8, 9)],
        "short": [(0, 1), (1, 2), (2, 3), (3, 4)],
        "missing": [(0, 1), (1, 2), (2, 9)],
    }
    rows = pd.DataFrame([(k, *s) for k in spans for s in spans[k]], columns=["id", "start", "time"])
    rows["dose"] = [0] * 12 + [np.nan]
    got, said = warned(lambda: model.predict(rows, 7, engine=engine))
    assert list(got.survival_7.notna()) == list(rows.id == "whole")
    want = [(1, "dose"), (2, "another row"), (1, "entry"), (3, "gap"), (4, "last row")]
    for (count, words), message in zip(want, said, strict=True):
        assert f" {count} of 13 rows" in message
        assert words in message


@pytest.mark.parametrize("roles", [{}, {"id": "id"}])
def test_survival_from_late_entry_is_r_s_whatever_the_exit(roles):
    frame = patients(600).assign(start=lambda d: d.time * (d.id % 4) / 8)
    model = fit(frame, ["age"], start="start", **roles)
    answer = in_r(
        "f <- coxph(Surv(start, time, event) ~ age, d); b <- basehaz(f, centered = FALSE);"
        "h <- stepfun(b$time, c(0, b$hazard));"
        "list(s = exp(-(h(20) - h(d$start)) * exp(coef(f) * d$age)))",
        d=frame,
    )
    unknown_exits = frame.assign(time=frame.time.where(frame.id > 5))
    for rows in frame, frame[["start", "age"]], frame.drop(columns="time"), unknown_exits:
        got, said = warned(lambda rows=rows: model.predict(rows, 20))
        assert_allclose(got.survival_20, answer["s"], rtol=1e-6)
        assert not said
    with pytest.warns(DacCoxWarning, match=f"{(frame.start > 5).sum()} of 600 rows.*entry"):
        assert list(model.predict(frame, 5).survival_5.isna()) == list(frame.start > 5)


def test_a_new_subject_for_a_model_of_intervals():
    model = fit(intervals().query("start > 1"), ["dose"], start="start", id="id")
    new = pd.DataFrame({"id": [1, 2], "start": [2.0, 0.0], "dose": 1.0})
    with pytest.warns(DacCoxWarning, match="first entry in the fit for 1 of 2 rows"):
        got = model.predict(new, 7)
    assert_allclose(got.survival_7, model.predict(new.assign(time=7), 7).survival_7)
    with pytest.raises(DataError, match=r"repeats an id in 1 row.*'time'"):
        model.predict(new.assign(id=1), 7)


@pytest.mark.parametrize("days", [None, 30])
@pytest.mark.parametrize("risk_sets", ["subset", "full"])
def test_survival_ends_with_the_stratum_s_own_follow_up(sharing, days, risk_sets):
    frame = patients(days=days)
    is_short = frame.site == "west"
    frame.loc[is_short & (frame.time > 5), ["time", "event"]] = 6.5, 0
    model = fit(frame, strata="site", subset_column="w", risk_sets=risk_sets)
    with pytest.warns(DacCoxWarning, match=f"{is_short.sum()} of 400 rows.*stratum's follow-up"):
        got = model.predict(frame, [6.5, 7])
    assert got["survival_6.5"].notna().all()
    assert list(got.survival_7.isna()) == list(is_short)


@pytest.mark.parametrize("roles", [{}, {"start": "start", "id": "id"}])
def test_many_times_raise_no_warning_from_pandas(roles):
    frame = intervals()
    _, said = warned(lambda: fit(frame, **roles).predict(frame, np.arange(1, 241) / 10))
    assert all(message.startswith("Survival is empty") for message in said)


@pytest.mark.parametrize("days", [30, None])
def test_survival_along_days_is_that_of_the_exploded_rows(joining, days):
    frame, daily = with_exposures(days=days)
    model = fit(frame, daily=daily, strata="site", **DAILY)
    terms = ["age", "female", "rare", "pm", "temp"]
    other = fit(exploded(frame, daily), terms, start="start", id="id", strata="site")
    want = other.predict(exploded(frame.assign(time=8), daily), TIMES).groupby("id")[NAMES].first()
    assert_allclose(
        model.predict(frame.drop(columns=["time", "event"]), TIMES)[NAMES], want, rtol=1e-7
    )

    one = frame.head(1)
    holed = daily[daily.date != one.left[0] + pd.Timedelta(days=5)]
    assert list(model.predict(one, TIMES, daily=holed)[NAMES].iloc[0].notna()) == [True, False]


def test_unseen_levels_strata_and_codes():
    frame = patients().assign(dx=lambda d: np.where(d.rare, "428 250", ""))
    model = fit(frame, ["age", "race"], strata="site", codes="dx")
    with pytest.raises(DataError, match=r"'race'.*400 rows.*'asian'"):
        model.predict(frame.assign(race="asian"))
    with pytest.raises(DataError, match=r"'site'.*'east'"):
        model.predict(frame.assign(site="east"), 7)
    with pytest.warns(DacCoxWarning, match="Ignored 400 codes"):
        got = model.predict(frame.assign(dx=frame.dx + " V99"), 7)
    assert_allclose(got.survival_7, model.predict(frame, 7).survival_7)
    with pytest.raises(DataError, match="already has a column"):
        model.predict(got)


def test_no_row_vanishes_and_nothing_is_extrapolated():
    frame = patients()
    model = fit(frame)
    frame.loc[3, "age"] = np.nan
    with pytest.warns(DacCoxWarning) as caught:
        got = model.predict(frame, [0, 31])
    assert list(got.columns) == [*frame.columns, "linear_predictor", "survival_0", "survival_31"]
    assert list(got.survival_0.fillna(-1)) == [1, 1, 1, -1] + [1] * 396
    assert got.survival_31.isna().all()
    assert [
        "1 of 400 rows" in str(caught[0].message),
        "after time 30" in str(caught[1].message),
    ] == [True, True]


def test_matched_sets_have_no_baseline():
    frame = patients().assign(pair=lambda d: d.id // 2)
    model = fit(frame, strata="pair")
    assert model.baseline().empty
    assert model.predict(frame).linear_predictor.notna().all()
    with pytest.raises(DataError, match="matched sets"):
        model.predict(frame, 7)


def test_a_model_with_no_term_selected_predicts_the_baseline():
    frame = patients()
    model = fit(frame, ["noise"], penalty="adaptive-lasso")
    assert not model.summary().selected.any()
    times = np.sort(frame.time[(frame.event == 1) & (frame.time <= 7)])
    nelson_aalen = sum(1 / (frame.time >= time).sum() for time in times)
    assert_allclose(model.predict(frame, 7).survival_7, np.exp(-nelson_aalen))
    assert model.evaluate(frame).concordance == 0.5


def test_days_that_the_exposure_table_lacks_are_counted():
    frame, daily = with_exposures()
    model = fit(frame, daily=daily, **DAILY)
    with pytest.warns(DacCoxWarning, match=f"{(frame.zip == '10001').sum()} of 300 rows"):
        model.predict(frame, 7, daily=daily[daily.zip != "10001"])
    with pytest.raises(DataError, match="300 of 300 rows"):
        model.predict(frame.assign(left=frame.left + pd.Timedelta(days=900)), 7)


def test_booleans_saved_as_text(tmp_path):
    frame = patients().astype({"female": bool, "rare": bool})
    frame.to_csv(tmp_path / "rows.csv", index=False)
    model = fit(frame, ["age", "female"], strata="rare")
    assert_allclose(
        model.predict(tmp_path / "rows.csv", 7).survival_7, model.predict(frame, 7).survival_7
    )
