"""Fine and Gray's model, against `coxph` on `finegray` rows and against cmprsk."""

import numpy as np
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose
from risk.causes import AS_FACTOR, CAUSES, TIGHT, cohort, competing, fine_gray
from truth import assert_equals_r, assert_same_fit

from spark_daccox import DacCox, DacCoxModel, DataError
from spark_daccox.cli import main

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


def censored_by_site(days=None):
    """Follow-up ends early at some sites, and earlier for women."""
    frame = cohort(days=days)
    rank = frame.site.rank(method="dense") + frame.female
    end = np.random.default_rng(3).exponential(6 * frame.time.median() / rank)
    end = np.ceil(end) if days else end
    frame.loc[end < frame.time, "outcome"] = "censored"
    frame["time"] = np.minimum(frame.time, end)
    return frame.assign(time=frame.time + (0.5 if days else 0) * (frame.outcome == "censored"))


@pytest.mark.slow
@pytest.mark.parametrize("days", [None, 12])
@pytest.mark.parametrize(
    ("options", "group"),
    [
        ({"exposure": "female"}, "d$female"),
        ({"exposure": "female,age"}, "d$female"),
        ({"exposure": "female", "censoring_by": "site"}, "d$site"),
        ({"censoring_by": "site,female"}, "paste(d$site, d$female)"),
        ({"exposure": "age"}, "rep(1, nrow(d))"),
        ({"exposure": "female", "censoring_by": []}, "rep(1, nrow(d))"),
    ],
)
def test_censoring_groups_equal_cmprsk(options, group, days, sharing):
    frame = censored_by_site(days)
    want = in_r(
        f"{AS_FACTOR} f <- cmprsk::crr(d$time, as.integer(d$state) - 1,"
        f"d[c('age', 'female', 'rare')], cengroup = {group}, gtol = 1e-12);"
        "list(coef = f$coef, se = sqrt(diag(f$var)))",
        d=frame,
    )
    options = {"ties": "breslow", "inference": "textbook", **options}
    whole, split = (fine_gray(frame, **options, **how) for how in ({"subsets": 1}, FULL))
    assert_allclose(whole.summary().coef, want["coef"], atol=1e-7)
    assert_allclose(whole.summary().se, want["se"], rtol=0.03)
    assert_same_fit(split, whole)
    got, alone = (m.predict(frame[:9], times=[frame.time.median()]) for m in (split, whole))
    assert_allclose(got.iloc[:, -1], alone.iloc[:, -1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "exposure", "group", "strata"),
    [
        ("age + factor(site)", "site", "site", ()),
        ("age * female", "female", "female", ("rare",)),
        ("age + sex", "sex", "female", ()),
        ("female + I(age > 70)", "age", "old", ("rare",)),
    ],
)
def test_any_factor_or_flag_makes_the_groups(terms, exposure, group, strata, sharing):
    frame = censored_by_site().assign(sex=lambda d: d.female + 1, old=lambda d: d.age > 70)
    cox = {"formula": terms, "time": "time", "strata": strata, "fine_gray": True, **CAUSES}
    got = DacCox(exposure=exposure, **cox, **FULL).fit(frame)
    want = DacCox(censoring_by=group, subsets=1, **cox).fit(frame)
    assert_same_fit(got, want)
    assert_allclose(*(m.evaluate(frame).ph_test.chisq for m in (got, want)), rtol=1e-5)


def test_spark_gives_the_same_censoring_groups_and_counts_the_people(spark):
    frame, counted = censored_by_site(20), {"weights": "w", "robust": False}
    got = fine_gray(spark.createDataFrame(frame), exposure="female", **counted, **FULL)
    people = frame.loc[frame.index.repeat(frame.w)]
    assert_same_fit(got, fine_gray(people, censoring_by="female"))


@pytest.mark.slow
def test_censoring_groups_are_saved_and_stated(tmp_path):
    frame = censored_by_site()
    fine_gray(frame, censoring_by="site").save(tmp_path / "model")
    assert "By site" in (tmp_path / "model" / "report.html").read_text(encoding="utf-8")
    loaded = DacCoxModel.load(tmp_path / "model")
    assert len(loaded.predict(frame.drop(columns="site"), times=[1])) == len(frame)


def test_too_many_censoring_groups_are_refused():
    with pytest.raises(DataError, match="'id' make over 100 groups"):
        fine_gray(cohort(), censoring_by="id")


@pytest.mark.slow
@pytest.mark.parametrize("strata", [(), ("site",)])
def test_weights_act_as_repeated_rows(strata, sharing):
    frame = cohort(days=20)
    repeated = frame.loc[frame.index.repeat(frame.w)]
    options = {"ties": "breslow", "strata": strata, **FULL}
    assert_same_fit(
        fine_gray(frame, weights="w", robust=True, **options),
        fine_gray(repeated, cluster="id", **options),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("days", "most", "options"),
    [
        (20, 3, {"ties": "breslow"}),
        (None, 3, {"id": "id", "exposure": "female"}),
        (20, 3, {"strata": "site", "inference": "textbook"}),
        (20, 3, {"strata": "site", "penalty": "adaptive-lasso"}),
        (20, 60, {"covariates": "age,female"}),  # so many that the errors need no correction
    ],
)
def test_counted_rows_give_the_fit_of_the_people(days, most, options, sharing):
    frame = cohort(days=days).assign(n=lambda d: 1 + d.id % most)
    people = frame.loc[frame.index.repeat(frame.n)].reset_index(drop=True)
    people["id"] = people.index
    cox = {"time": "time", "covariates": "age,female,rare,noise", "penalty": "none"}
    cox |= {"fine_gray": True, **CAUSES, **FULL, **options}
    got, want = DacCox(weights="n", robust=False, **cox).fit(frame), DacCox(**cox).fit(people)
    numbers = ["coef", "se", "lower", "upper", "p_value"]
    assert_allclose(got.summary()[numbers], want.summary()[numbers], rtol=1e-5, atol=1e-9)
    assert "robust errors" in repr(got)
    risks = (m.predict(frame[:20], times=[3, 9], intervals=True) for m in (got, want))
    assert_allclose(*(each.filter(like="incidence") for each in risks), rtol=1e-4)
    pairs, values = ((got, frame), (want, people)), {"female": [0, 1]}
    assert_allclose(*(m.standardize(d, values, times=[9]) for m, d in pairs), rtol=1e-4)
    mine, theirs = (m.evaluate(d, times=[9], transform="identity") for m, d in pairs)
    assert_allclose(mine.ph_test.p_value, theirs.ph_test.p_value, rtol=1e-4)
    assert_allclose(mine.risk_concordance.concordance, theirs.risk_concordance.concordance, 1e-5)


def test_weights_that_are_not_whole_count_nobody():
    with pytest.raises(DataError, match="some in 'w' are not whole"):
        fine_gray(cohort().assign(w=lambda d: d.w / 2), weights="w", robust=False)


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
    monkeypatch.setattr("spark_daccox.limits.LIFE_TABLE_CELLS", 1000)
    got = fine_gray(frame).summary()
    assert 0 < np.abs((got.coef - want.coef) / want.se).max() < 0.01


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": "start"}, "cannot take start="),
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


@pytest.mark.slow
@pytest.mark.parametrize("groups", ["site", ""])
def test_censoring_groups_are_a_flag_and_a_config_key(groups, tmp_path, no_figures):
    frame, config = censored_by_site(), tmp_path / "model.toml"
    frame.to_csv(tmp_path / "in.csv", index=False)
    command = f"fit --input {tmp_path}/in.csv --time time --event outcome --event-value readmission"
    command += " --competing death --fine-gray --covariates age,female,rare --exposure female"
    config.write_text(f'censoring_by = "{groups}"')
    want = fine_gray(frame, exposure="female", censoring_by=groups)
    for name, how in {"flag": ["--censoring-by", groups], "key": ["--config", str(config)]}.items():
        output = str(tmp_path / name)
        assert not main([*command.split(), *how, "--penalty", "none", "--output", output])
        assert_same_fit(DacCoxModel.load(output), want)
        assert "--censoring-by" in (tmp_path / name / "report.html").read_text(encoding="utf-8")
