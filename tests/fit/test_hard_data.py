"""Aliased, infinite and rare terms, and wild scales."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import assert_equals_r, assert_same_fit, coxph, fit, intervals, on_engines, patients

from spark_daccox import ConvergenceError, DacCoxModel, DacCoxWarning

BASE = ["age", "female", "rare"]
LASSO = {"penalty": "adaptive-lasso"}


def eventless(frame, count, skip=0):
    """An indicator of some of those who were followed longest without an event."""
    longest = frame[frame.event == 0].sort_values(["time", "id"], ascending=False)
    return frame.id.isin(longest.id[skip : skip + count]).astype(int)


@pytest.mark.parametrize("subsets", [1, 4])
@pytest.mark.parametrize(
    "column",
    [
        lambda d: 0.1,
        lambda d: 0,
        lambda d: 1 - d.female,
        lambda d: 3 * d.age - 1e4 * d.rare,
        lambda d: d.site.map({"north": 120.5, "south": 340, "west": 7}),
        lambda d: "only",
    ],
)
def test_an_aliased_column_is_set_aside_and_named(column, subsets):
    frame = patients(800).assign(extra=column, part=lambda d: d.id % subsets)
    options = {"strata": "site", "subset_column": "part", **LASSO}
    with pytest.warns(DacCoxWarning, match="aliased.*extra"):
        summary = fit(frame, [*BASE, "extra", "noise"], **options).summary()
    assert list(summary.note) == ["", "", "", "aliased", ""]
    want = fit(frame, [*BASE, "noise"], **options).summary()
    assert_allclose(summary.loc[want.index, "coef"], want.coef, atol=1e-8)


def test_a_column_constant_within_risk_sets_is_aliased():
    frame = patients(days=6)
    rows = frame.loc[frame.index.repeat(frame.time.astype(int))]
    day = rows.groupby(level=0).cumcount() + 1
    rows = rows.assign(
        event=rows.event * (day == rows.time), start=day - 1, time=day, season=day**2
    )
    summary = fit(rows, ["season", "age"], start="start", id="id").summary()
    assert list(summary.note) == ["aliased", ""]


def test_wild_scales_and_an_outlier():
    frame = patients().assign(epoch=lambda d: 1.6e9 + 1e5 * d.noise, tiny=lambda d: 1e-10 * d.o)
    frame.loc[frame[frame.event == 0].index[0], "age"] = -999_999  # a code for unknown
    model = fit(frame, [*BASE, "epoch", "tiny"])
    answer = coxph(frame, "Surv(time, event) ~ age + female + rare + epoch + tiny")
    assert not model.summary().note.any()
    assert_allclose(model.summary().coef, answer["coef"], rtol=1e-5)


@pytest.mark.parametrize("subsets", [1, 3])
def test_carriers_with_no_event_leave_the_fit_of_the_others(subsets):
    frame = patients(900).assign(never=lambda d: eventless(d, 30), part=lambda d: d.id % subsets)
    with pytest.warns(DacCoxWarning, match="infinite for 'never'"):
        model = fit(frame, [*BASE, "never"], subset_column="part")
    summary, want = model.summary(), fit(frame[frame.never == 0], subset_column="part").summary()
    assert_allclose(summary.loc[BASE, ["coef", "se"]], want[["coef", "se"]], rtol=1e-5)
    assert summary.note["never"] == "infinite"
    assert summary.loc["never", ["se", "hazard_ratio", "lower", "p_value"]].isna().all()
    assert np.exp(summary.coef["never"]) < summary.upper["never"] < 0.2
    assert model._result.facts["passes"] <= 12


@pytest.mark.parametrize(("size", "engine"), on_engines(1, 5, 60, spark=5), indirect=["engine"])
def test_a_reference_level_with_no_events_makes_every_level_infinite(engine, size):
    frame = patients(900)
    frame.loc[eventless(frame, size) == 1, "race"] = "asian"
    model = fit(frame, [*BASE, "race"], engine=engine)
    summary, want = model.summary(), fit(frame[frame.race != "asian"], [*BASE, "race"]).summary()
    assert list(summary.note) == [""] * 3 + ["infinite"] * 3
    assert_allclose(summary.loc[BASE, ["coef", "se"]], want.loc[BASE, ["coef", "se"]], rtol=1e-5)
    # The contrasts among the other levels are still right, so predictions are too.
    assert_allclose(summary.coef.iloc[4:] - summary.coef.iloc[3], want.coef.iloc[3:], atol=1e-5)
    expected = -model.predict(frame[frame.race == "asian"], residuals=True).martingale.sum()
    assert 0.45 < expected < 0.7  # half an event, or more where they are much of a risk set
    assert model._result.facts["passes"] <= 20


@pytest.mark.parametrize(
    "column",
    [
        lambda d: (d.time <= d.time[d.event == 1].nsmallest(4).max()) * 1,  # carriers die first
        lambda d: eventless(d, 40) * (1 + d.id % 9),  # a count, with no event above zero
        lambda d: -d.time,  # it orders all the events
        lambda d: d.event,
    ],
)
def test_other_infinite_terms_are_flagged(column):
    summary = fit(patients(600).assign(extra=column), [*BASE, "extra"]).summary()
    assert summary.note["extra"] == "infinite"
    assert np.isfinite(summary.coef).all()


def test_a_sum_of_terms_can_be_infinite():
    frame = patients(600)
    frame["a"] = (frame.id % 2) * (1 - eventless(frame, 30))
    frame["b"] = frame.a + eventless(frame, 30)
    assert list(fit(frame, [*BASE, "a", "b"]).summary().note) == [""] * 3 + ["infinite"] * 2


def test_a_huge_but_finite_effect_is_not_called_infinite():
    frame = patients(6000).assign(almost=lambda d: eventless(d, 900))
    frame.loc[frame[frame.event == 1].time.idxmax(), "almost"] = 1
    model = fit(frame, [*BASE, "almost"])
    assert model.summary().coef["almost"] < -6
    assert_equals_r(model, coxph(frame, "Surv(time, event) ~ age + female + rare + almost"), 1e-6)


@pytest.mark.parametrize(
    ("size", "worth_it"), [(1, False), (2, False), (3, True), (4, True), (6, True), (30, True)]
)
def test_the_penalty_keeps_an_infinite_term_only_for_enough_gain(size, worth_it):
    frame = patients(900).assign(never=lambda d: eventless(d, size))
    # An infinite term takes its carriers out of every risk set.
    without, everyone = (
        coxph(rows[["time", "event", *BASE]], "Surv(time, event) ~ age + female + rare")["loglik"][
            0
        ]
        for rows in (frame[frame.never == 0], frame)
    )
    gain = without - everyone
    assert (2 * gain > np.log(frame.event.sum())) == worth_it
    assert fit(frame, [*BASE, "never"]).loglik - fit(frame).loglik == pytest.approx(gain, abs=1e-5)

    summary = fit(frame, [*BASE, "never"], **LASSO).summary()

    assert (summary.selected["never"], summary.note["never"]) == (worth_it, "infinite")
    if not worth_it:
        assert_allclose(summary.coef, [*fit(frame, **LASSO).summary().coef, 0], atol=1e-8)


def test_one_of_two_nested_infinite_codes_is_kept():
    frame = patients(900).assign(a=lambda d: eventless(d, 30), b=lambda d: eventless(d, 30, 1))
    assert fit(frame, [*BASE, "a", "b"], **LASSO).summary().selected[["a", "b"]].sum() == 1


@pytest.mark.parametrize(("size", "kept"), [(1, False), (60, True)])
def test_an_empty_reference_level_under_the_penalty(size, kept):
    frame = patients(900)
    frame.loc[eventless(frame, size) == 1, "race"] = "asian"
    summary = fit(frame, [*BASE, "race"], **LASSO).summary()
    assert summary.selected.iloc[3:].all() == kept
    assert summary.selected[BASE].all()
    assert (summary.note == "infinite").any()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"iterations": 3}, {"risk_sets": "full"}])
def test_hundreds_of_rare_codes(options):
    rng = np.random.default_rng(5)
    frame = patients(6000, days=30)
    codes = pd.DataFrame(rng.random((6000, 150)) < np.geomspace(2e-4, 0.03, 150)).add_prefix("dx")
    model = fit(frame.join(codes), [*BASE, "dx*"], subsets=4, **LASSO, **options)
    summary = model.summary()
    carried, dead = codes.sum(), codes[frame.event == 1].sum()
    assert (summary.note[codes.columns[(carried > 0) & (dead == 0)]] != "").all()
    assert (summary.note[codes.columns[carried == 0]] == "aliased").all()
    assert summary.selected[BASE].all()
    assert summary.selected.sum() <= 6
    assert_allclose(summary.coef[BASE], fit(frame).summary().coef, atol=0.05)


def test_times_that_differ_by_rounding_are_tied(sharing):
    frame = intervals(days=12)
    rng = np.random.default_rng(0)
    noisy = frame.assign(
        **{
            c: frame[c] / 365.25 * (1 + 1e-13 * rng.normal(size=len(frame)))
            for c in ("start", "time")
        }
    )
    options = {"start": "start", "id": "id"}
    assert_same_fit(
        fit(noisy, subsets=4, risk_sets="full", **options), fit(frame, subsets=1, **options)
    )


def test_a_fit_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.NEWTON_STEPS", 2)
    with pytest.raises(ConvergenceError, match="did not converge"):
        fit(patients())


def test_small_subsets_and_few_events_are_warned_of():
    frame = patients(60).assign(dx="a b")
    assert any("subsets are small" in w for w in fit(patients(), subsets=8).warnings)
    assert any("min_prevalence=" in w for w in fit(frame, codes="dx").warnings)
    assert fit(patients()).warnings == []


def test_an_outlier_beyond_the_range_of_floats_is_not_taken_for_separation():
    # It dies first, certainly at any sensible beta, and so adds nothing.
    frame = patients(1500)
    first = frame.time.idxmin()
    frame.loc[first, ["age", "event"]] = 99_999, 1
    for robust in (False, True):
        model, want = fit(frame, robust=robust), fit(frame.drop(index=first), robust=robust)
        assert_same_fit(model, want, 1e-7)
    assert_allclose(model.predict(frame[-5:], 9).survival_9, want.predict(frame[-5:], 9).survival_9)


def test_an_outlier_outside_the_first_subset_does_not_spoil_the_start():
    frame = patients(900, days=30).assign(part=lambda d: d.id % 3)
    frame.loc[frame[(frame.part > 0) & (frame.time == 30)].index[:9], ["age", "event"]] = 3000, 0
    answer = coxph(frame, "Surv(time, event) ~ age + female + rare + strata(part)")
    assert_equals_r(fit(frame, subset_column="part"), answer)


def test_the_cap_is_not_taken_for_data():
    # Without the carriers of f, the one event has the highest age: age is infinite too.
    rows = {"time": [1, 2, 2, 2, 2], "event": [1, 0, 0, 0, 0], "f": [0, 1, 1, 0, 0]}
    summary = fit(pd.DataFrame(rows).assign(age=[80, 95, 60, 79, 65]), ["age", "f"]).summary()
    assert list(summary.note) == ["infinite", "infinite"]


def test_rare_codes_in_matched_pairs():
    rng, n = np.random.default_rng(2), 600
    frame = pd.DataFrame(rng.random((n, 25)) < 0.008).add_prefix("x")
    frame = frame.assign(a=rng.normal(size=n), pair=np.arange(n) // 2, time=rng.random(n))
    frame["event"] = (rng.random(n) < 0.5) * 1
    model = fit(frame, ["a", "x*"], strata="pair")
    terms = " + ".join(model.summary().index)
    answer = coxph(frame.astype(float), f"Surv(time, event) ~ {terms} + strata(pair)")
    assert_allclose(
        [model.summary().coef["a"], model.loglik],
        [answer["coef"][0], answer["loglik"][0]],
        rtol=1e-5,
    )


def test_times_near_zero_are_tied_too():
    frame = patients(days=30).assign(time=lambda d: (d.time - 1) / 10)
    assert_same_fit(
        fit(frame.assign(time=frame.time + frame.id % 2 * (0.1 + 0.2 - 0.3))), fit(frame)
    )


def test_a_column_may_have_the_name_of_a_table_s_total(tmp_path):
    model = fit(patients().rename(columns={"female": "(all)"}), ["age", "(all)"])
    assert_allclose(model.summary().coef, fit(patients(), ["age", "female"]).summary().coef)
    assert model.describe().subjects["(all)"] == patients().female.sum()
    model.save(tmp_path / "model")
    assert list(DacCoxModel.load(tmp_path / "model").describe().index) == ["age", "(all)"]
