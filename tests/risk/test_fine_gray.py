"""Fine and Gray's model, against `coxph` on `finegray` rows and against cmprsk."""

import numpy as np
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose
from risk.causes import AS_FACTOR, CAUSES, TIGHT, cohort, competing, fine_gray
from truth import assert_equals_r, assert_same_fit

from spark_daccox import DacCox, DataError

FULL = {"risk_sets": "full", "subsets": 4}


def on_finegray_rows(frame, strata="", more="cluster = id", ties="efron"):
    return in_r(
        f"{AS_FACTOR} rows <- finegray(Surv(time, state) ~ . {strata}, d, etype = 'readmission');"
        "rows$site <- d$site[rows$id];"
        f"f <- coxph(Surv(fgstart, fgstop, fgstatus) ~ age + female + rare {strata}, rows,"
        f"weights = fgwt, ties = '{ties}', {more}, {TIGHT});"
        "list(coef = coef(f), se = sqrt(diag(vcov(f))), loglik = f$loglik[2])",
        d=frame,
    )


@pytest.mark.parametrize("strata", [(), ("site",)])
@pytest.mark.parametrize(("days", "ties"), [(None, "efron"), (12, "efron"), (12, "breslow")])
def test_it_equals_coxph_on_finegray_rows(days, ties, strata, sharing):
    frame = cohort(days=days)
    want = on_finegray_rows(frame, "+ strata(site)" * len(strata), ties=ties)
    assert_equals_r(fine_gray(frame, ties=ties, strata=strata, **FULL), want)
    assert_equals_r(fine_gray(frame, ties=ties, strata=strata, subsets=1), want)


def test_clusters_may_span_the_subsets(sharing):
    frame = cohort(days=25).assign(area=lambda d: d.id % 40)
    want = on_finegray_rows(frame, more="cluster = area")
    assert_equals_r(fine_gray(frame, cluster="area", **FULL), want)


def test_it_equals_cmprsk():
    # cmprsk orders a censoring and an event at one time the other way, so they are kept apart.
    frame = cohort(days=12)
    frame["time"] += 0.5 * (frame.outcome == "censored")
    want = in_r(
        f"{AS_FACTOR} f <- cmprsk::crr(d$time, as.integer(d$state) - 1,"
        "d[c('age', 'female', 'rare')], gtol = 1e-12); list(coef = f$coef, se = sqrt(diag(f$var)))",
        d=frame,
    )
    got = fine_gray(frame, ties="breslow", **FULL).summary()
    assert_allclose(got.coef, want["coef"], atol=1e-7)
    assert_allclose(got.se, want["se"], rtol=0.02)  # cmprsk adds the censoring curve's own error


@pytest.mark.parametrize("strata", [(), ("site",)])
def test_weights_act_as_repeated_rows(strata, sharing):
    frame = cohort(days=20)
    repeated = frame.loc[frame.index.repeat(frame.w)]
    options = {"ties": "breslow", "strata": strata, **FULL}
    assert_same_fit(
        fine_gray(frame, weights="w", **options), fine_gray(repeated, cluster="id", **options)
    )


def test_subsets_share_one_censoring_curve():
    """So the estimate is that of R's rows, made from everyone and then stratified by subset."""
    frame = cohort(days=20).assign(part=lambda d: d.id % 3)
    want = in_r(
        f"{AS_FACTOR} rows <- finegray(Surv(time, state) ~ ., d, etype = 'readmission');"
        "f <- coxph(Surv(fgstart, fgstop, fgstatus) ~ age + female + rare + strata(part), rows,"
        f"weights = fgwt, cluster = id, {TIGHT});"
        "list(coef = coef(f), se = sqrt(diag(vcov(f))), loglik = f$loglik[2])",
        d=frame,
    )
    assert_equals_r(fine_gray(frame, subset_column="part"), want)


def test_rounded_censoring_times_move_no_estimate_by_a_hundredth_of_its_error(monkeypatch):
    frame = cohort(5000)
    want = fine_gray(frame).summary()
    monkeypatch.setattr("spark_daccox.data.life_table.MOST_CELLS", 1000)
    got = fine_gray(frame).summary()
    assert 0 < np.abs((got.coef - want.coef) / want.se).max() < 0.01


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": "start"}, "cannot take start="),
        ({"robust": False}, "needs robust errors"),
        ({"competing": ()}, "needs competing="),
        ({"event_value": None}, "needs event_value="),
    ],
)
def test_what_has_no_meaning_is_refused(options, words):
    with pytest.raises(DataError, match=words):
        DacCox(time="time", covariates="age", fine_gray=True, **CAUSES | options)


@pytest.mark.parametrize(
    ("make", "name", "ratio"),
    [
        (fine_gray, "Fine-Gray model:", "subdistribution hazard ratio"),
        (competing, "Cause-specific Cox model:", "cause-specific hazard ratio"),
    ],
)
def test_a_printed_model_says_which_hazard_it_is_of(make, name, ratio):
    model = make(cohort())
    for text in repr(model), model._repr_html_():
        assert name in text
        assert ratio in text


@pytest.mark.parametrize(("make", "name"), [(fine_gray, "Subdistribution"), (competing, "Hazard")])
def test_a_figure_says_which_hazard_it_is_of(make, name):
    model = make(cohort())
    assert model.plot_forest().axes[0].get_xlabel().startswith(name)
    assert model.plot_effect("age").axes[0].get_ylabel().startswith(name)
