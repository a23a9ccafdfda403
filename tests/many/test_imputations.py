"""Pooled fits against Rubin's rules worked in R, and against the plain fit of identical copies."""

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from many.studies import in_intervals, study
from numpy.testing import assert_allclose
from scipy import stats

from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError, fit_many
from spark_daccox.cli import main

TABLE = study(400).assign(w=lambda t: 0.5 + t["rare"], kind=lambda t: t["event"] * (1 + t["ill"]))
GAPS = TABLE.assign(x=TABLE["x"].mask(TABLE["id"] % 3 == 0))


def cox(**keywords):
    usual = {"time": "time", "event": "event", "covariates": "x,age,race", "id": "id"}
    return DacCox(**usual | keywords)


def stacked(sets, column="m", first=1):
    numbered = (one.assign(**{column: k}) for k, one in enumerate(sets, first))
    return pd.concat(numbered, ignore_index=True)


def imputed(count=4):
    rng = np.random.default_rng(1)
    return [GAPS.fillna({"x": TABLE["x"] / 2 + rng.normal(size=400)}) for _ in range(count)]


def test_estimates_contrasts_and_tests_follow_rubin(engine):
    table = stacked(imputed())
    want = in_r(
        """
        fit <- function(s) coxph(Surv(time, event) ~ x + I(x^2) + age, s, model = TRUE)
        fits <- lapply(split(d, d$m), fit)
        Q <- sapply(fits, coef); W <- Reduce(`+`, lapply(fits, vcov)) / 4; B <- 1.25 * cov(t(Q))
        q <- rowMeans(Q); a <- c(2, 4, 0); part <- drop(a %*% B %*% a)
        whole <- drop(a %*% (W + B) %*% a); r <- sum(diag(B %*% solve(W))) / 3
        D1 <- drop(q %*% solve(W, q)) / (3 * (1 + r))
        new <- data.frame(x = 1, age = 80)
        each <- sapply(fits, function(f) summary(survfit(f, new), times = 20)$cumhaz)
        list(coef = q, total = W + B, df = 3 * (diag(W + B) / diag(B))^2, hazard = mean(each),
             upper = sum(a * q) + qt(0.975, 3 * (whole / part)^2) * sqrt(whole),
             p = pf(D1, 3, 4 + 5 * (1 + (1 - 2 / 9) / r)^2, lower.tail = FALSE))
        """,
        d=table[["m", "time", "event", "x", "age"]],
    )
    model = cox(formula="x + I(x^2) + age", covariates=(), imputations="m", engine=engine).fit(
        table
    )
    summary, se = model.summary(), np.sqrt(want["total"][::4])
    assert_allclose(summary["coef"], want["coef"], 1e-6)
    assert_allclose(model.covariance().to_numpy().ravel(), want["total"], 1e-5, 1e-9)
    assert_allclose(summary["p_value"], 2 * stats.t.sf(abs(want["coef"] / se), want["df"]), 1e-4)
    assert_allclose(model.tests()["p_value"].iloc[:3], summary["p_value"], 1e-8)
    assert_allclose(model.tests()["p_value"]["GLOBAL"], want["p"], 1e-4)
    assert_allclose(np.log(model.contrast({"x": 2}, {"x": 0})["upper"]), want["upper"], 1e-5)
    survival = model.predict(pd.DataFrame({"x": [1], "age": [80]}), times=20)["survival_20"]
    assert_allclose(-np.log(survival), want["hazard"], 5e-3)
    assert (model.n_subjects, model.n_events) == (400, TABLE["event"].sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"codes": "codes", "exposure": "x", "per": {"x": "iqr"}},
        {"formula": "ns(age, 3) + x * sex", "covariates": "rare", "strata": "race"},
        {"weights": "w", "cluster": "site", "covariates": "x,age,race,sex,ill,rare"},
        {"event": "kind", "event_value": 1, "competing": [2]},
        {"event": "kind", "event_value": 1, "competing": [2], "fine_gray": True},
        {"start": "start", "penalty": "none", "robust": True, "inference": "textbook"},
    ],
)
def test_identical_imputations_give_the_plain_fit(keywords):
    table = in_intervals(TABLE) if "start" in keywords else TABLE
    plain = cox(**keywords).fit(table)
    pooled = cox(**keywords, imputations="m").fit(stacked([table] * 3))
    for asked in (
        DacCoxModel.summary,
        DacCoxModel.describe,
        DacCoxModel.path,
        DacCoxModel.baseline,
        lambda model: model.tests().drop("LIKELIHOOD RATIO", errors="ignore"),
        lambda model: model.predict(table[:20].assign(time=30), times=[9], intervals=True),
    ):
        pd.testing.assert_frame_equal(asked(pooled), asked(plain), rtol=1e-5, atol=1e-7)
    assert (pooled.n_rows, pooled.warnings) == (plain.n_rows, plain.warnings)


def test_a_term_on_which_the_imputations_disagree_is_not_selected():
    sets = [TABLE.assign(x=TABLE["x"] * sign) for sign in (1, 1, -1)]
    assert all(cox().fit(one).summary()["selected"]["x"] for one in sets)
    selected = cox(imputations="m").fit(stacked(sets)).summary()["selected"]
    assert selected[["x", "age"]].tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("column", [".imp", "_mi_m", "draw"])
def test_the_original_data_are_left_out(column):
    want = cox(imputations="m").fit(stacked(imputed())).summary()
    table = stacked([GAPS, *imputed()], column, 0)[
        [column, "id", "time", "event", "x", "age", "race"]
    ]
    table[".id"] = table["id"]
    with pytest.warns(DacCoxWarning, match="Left out the 400 rows where .* is 0"):
        got = cox(covariates="*", imputations=column, missing="error").fit(table)
    pd.testing.assert_frame_equal(got.summary(), want)
    from_zero = cox(imputations="draw").fit(stacked(imputed(), "draw", 0))
    pd.testing.assert_frame_equal(from_zero.summary(), want)


@pytest.mark.slow
def test_a_level_that_only_some_imputations_have_has_no_estimate():
    sets = imputed()
    sets[2].loc[:9, "race"] = "other"
    with pytest.warns(DacCoxWarning, match="In 3 of 4 imputations .* aliased.*other"):
        model = cox(imputations="m", penalty="none").fit(stacked(sets))
    each = [
        cox(penalty="none").fit(one).summary()["coef"].drop("race=other", errors="ignore")
        for one in sets
    ]
    assert model.summary()["note"]["race=other"] == "aliased"
    assert_allclose(model.summary()["coef"].drop("race=other"), np.mean(each, axis=0), 1e-6)
    assert model.predict(TABLE[:3], times=9, intervals=True)["survival_9_lower"].notna().all()
    with pytest.raises(DataError, match="lacks a reference level"):
        cox(imputations="m").fit(stacked(sets).replace({"race": {"other": "aaa"}}))


def test_imputed_times_and_strata_give_the_mean_baseline():
    rng = np.random.default_rng(2)
    sets = [
        TABLE.assign(time=TABLE["time"] - rng.random(400), sex=rng.permutation(TABLE["sex"]))
        for _ in range(3)
    ]
    keywords = {"strata": "sex", "penalty": "none"}
    model = cox(**keywords, imputations="m").fit(stacked(sets))
    ask = {"table": TABLE[:30], "times": 15, "intervals": True}
    got, each = model.predict(**ask), [cox(**keywords).fit(one).predict(**ask) for one in sets]
    assert_allclose(got["survival_15"], np.mean([one["survival_15"] for one in each], axis=0), 0.02)
    widths = [(one["survival_15_upper"] - one["survival_15_lower"]).mean() for one in [got, *each]]
    assert 1 < widths[0] / np.mean(widths[1:]) < 2


def test_unequal_imputations_are_pooled_with_a_warning():
    with pytest.warns(DacCoxWarning, match="differ in size"):
        model = cox(imputations="m", where="x > 0").fit(stacked(imputed()))
    assert model.n_subjects == round(np.mean([(one["x"] > 0).sum() for one in imputed()]))


@pytest.mark.parametrize(
    ("table", "keywords", "message"),
    [
        (stacked([TABLE]), {}, "has 1 imputation, and pooling needs two"),
        (stacked([GAPS, TABLE], first=0), {}, "has 1 imputation"),
        (stacked([GAPS, TABLE[::3], TABLE[::3]], first=0), {}, "mi convert flong"),
        (stacked([TABLE, TABLE[:150]]), {}, "differ in size: 150 subjects in number 2"),
        (stacked([TABLE, TABLE.assign(id=1)]), {}, "In imputation 2: Column 'id' repeats"),
        (stacked([TABLE] * 2), {"strata": "m"}, "take it out of the model"),
        (stacked([TABLE] * 2), {"penalty": "ridge"}, "cannot take"),
        (stacked([TABLE] * 2), {"refit": True}, "cannot take"),
        (stacked([TABLE] * 2), {"formula": "x + frailty(site)"}, "cannot take a frailty"),
    ],
)
@pytest.mark.filterwarnings("ignore::spark_daccox.DacCoxWarning")
def test_refusals(table, keywords, message):
    with pytest.raises(DataError, match=message):
        cox(**keywords, imputations="m").fit(table)


def test_a_stack_that_is_not_declared_is_noticed():
    with pytest.warns(DacCoxWarning, match="'.imp' seems to number imputed data sets"):
        cox(id=None).fit(stacked(imputed(), ".imp"))
    assert cox(id=None).fit(stacked([TABLE], ".imp")).warnings == []


def test_a_stack_is_scored_on_one_imputation():
    sets, estimator = imputed(), cox(imputations="m", penalty="none")
    model = estimator.fit(table := stacked(sets))
    for asked in (
        lambda rows: model.standardize(rows, {"x": [0, 1]}, times=20),
        lambda rows: model.attributable(rows, {"x": 0}),
        lambda rows: model.evaluate(rows, times=20).scores,
    ):
        with pytest.warns(DacCoxWarning, match="imputation 1 alone"):
            pd.testing.assert_frame_equal(asked(table), asked(sets[0]))
    with pytest.raises(DataError, match="Validation cannot take"):
        estimator.validate(table, times=20)


@pytest.mark.slow
def test_subgroups_are_pooled_and_compared():
    table, estimator = stacked(imputed()), cox(covariates="x,age", imputations="m", penalty="none")
    models = fit_many(table, estimator, by="sex")
    apart = [estimator.fit(rows).summary() for _, rows in table.groupby("sex")]
    pd.testing.assert_frame_equal(models["model", "male"].summary(), apart[1])
    coef, se = np.array([one.loc["x", ["coef", "se"]] for one in apart], float).T
    assert_allclose(models.heterogeneity()["chisq"].iloc[0], np.ptp(coef) ** 2 / (se @ se))


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
@pytest.mark.filterwarnings("ignore::spark_daccox.DacCoxWarning")
def test_the_command_saves_a_model_that_loads(tmp_path):
    stacked(imputed(), "_Imputation_").to_csv(path := tmp_path / "long.csv", index=False)
    flags = "--time time --event event --id id --covariates x,age,race --imputations _imputation_"
    assert main(["fit", "--input", str(path), *flags.split(), "--output", str(tmp_path / "m")]) == 0
    loaded, model = DacCoxModel.load(tmp_path / "m"), cox(imputations="m").fit(stacked(imputed()))
    for asked in (
        DacCoxModel.summary,
        DacCoxModel.tests,
        lambda model: model.contrast({"x": 1, "age": 80}, {"x": 0, "age": 70}),
        lambda model: model.predict(TABLE[:5], times=20, intervals=True),
    ):
        pd.testing.assert_frame_equal(asked(loaded), asked(model), rtol=1e-7)
    assert "4 imputed data sets were pooled by Rubin" in repr(loaded.table())


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
@pytest.mark.filterwarnings("ignore::spark_daccox.DacCoxWarning")
def test_a_study_s_curves_count_each_subject_once(tmp_path, capsys):
    stacked(imputed()).to_csv(tmp_path / "long.csv", index=False)
    keys = {"input": tmp_path / "long.csv", "output": tmp_path / "study", "imputations": "m"}
    keys |= {"time": "time", "event": "event", "covariates": "x"}
    config = tmp_path / "study.toml"
    config.write_text("".join(f"{key} = '{value}'\n" for key, value in keys.items()) + "[curves]")
    assert main(["fit", "--config", str(config)]) == 0
    assert pd.read_csv(tmp_path / "study" / "curves.csv")["at_risk"].max() == 400
    assert main(["curves", "--config", str(config)]) != 0
    assert 'where = "m == 1"' in capsys.readouterr().err
