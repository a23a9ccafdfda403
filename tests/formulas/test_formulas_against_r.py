"""A formula gives what it gives in R's coxph."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose
from truth import assert_equals_r, assert_same_fit, coxph, fit, intervals, patients

from spark_daccox import DacCoxModel, DacCoxWarning, DataError

EXACT = {"risk_sets": "full", "subsets": 3, "covariates": ()}
CONTROL = "control = coxph.control(eps = 1e-12, toler.chol = 1e-11, iter.max = 60)"
N_RANDOM = 60

# The ways in which each column may be written.
SPELLINGS = {
    "age": [
        "age",
        "log(age)",
        "I((age-70)^2/100)",
        "ns(age,df=3)",
        "ns(age, knots = c(66, 73))",
        "cut(age, c(0, 66, 73, Inf))",
        "I(age >= 70)",
    ],
    "noise": [
        "noise",
        "abs(noise)",
        "exp(-noise / 3)",
        "ns(noise, 2)",
        "ns(noise, df = 3, Boundary.knots = c(-1.5, 1))",
        "I(noise * (noise > 0) - 2^-1 * o)",
    ],
    "race": ["race", 'relevel(factor(race), ref = "white")', 'I(race %in% c("black", "other"))'],
    "w": ["w", "factor(w)", "sqrt(w)", "log(w + 1, 2)", "factor(w, levels = c(3, 1, 2))"],
    "female": ["female", "factor(female)", "I(!(female == 1) | o > 0.2)"],
}
SHAPES = [
    "{} + {} + {}",
    "{} * {} + {}",
    "{}:{} + {}",
    "{0}:{1} + {1}",
    "{0} + {0}:{1} + {0}:{2}",
    "({} + {} + {})^2",
    "{} * ({} + {})",
    "{0} * {1} * {2} - {0}:{1}:{2} - {1}:{2}",
    "({0} + {1}):{2} + {2} - 1",
    "{0}:{1} + {2}:{1} + {0}",
]
EXTRAS = ["", "", " + strata(site)", " + offset(o)", " + cluster(family)", " + strata(site, rare)"]


def random_formulas():
    rng = np.random.default_rng(15)
    for _ in range(N_RANDOM):
        columns = rng.permutation(list(SPELLINGS))[:3]
        variables = [rng.choice(SPELLINGS[column]) for column in columns]
        yield "Surv(time, event) ~ " + rng.choice(SHAPES).format(*variables) + rng.choice(EXTRAS)


@functools.cache
def study():
    return patients(900, seed=4, days=40).assign(family=lambda table: table.id % 211)


@functools.cache
def answers():
    asked = ", ".join(random_formulas())
    return in_r(
        f"library(splines); out <- list(); i <- 0; for (one in list({asked})) {{"
        f"f <- coxph(one, data = d, {CONTROL});"
        "out[paste0(c('coef', 'se', 'loglik', 'names'), i)] <- list(coef(f), sqrt(diag(vcov(f))),"
        "f$loglik[2], utf8ToInt(paste(names(coef(f)), collapse = '\\n'))); i <- i + 1}; out",
        d=study(),
    )


@pytest.mark.slow
@pytest.mark.parametrize(("i", "formula"), list(enumerate(random_formulas())))
def test_a_random_formula_has_the_terms_and_estimates_of_coxph(i, formula):
    coef, se, loglik, names = (answers()[f"{k}{i}"] for k in ("coef", "se", "loglik", "names"))
    model = fit(study(), formula=formula, **EXACT)
    got, known = model.summary(), ~np.isnan(coef)

    want = "".join(map(chr, names.astype(int))).split("\n")
    # R has no = before a level, and no brackets around a spline's column.
    ours = [re.sub(r"\[(\d)\]", r"\1", name) for name in got.index]
    assert [name.replace("=", "") for name in ours] == [name.replace("=", "") for name in want]
    assert list(got.note == "aliased") == list(~known)
    assert_allclose(model.loglik, loglik[0], rtol=1e-9)
    assert_allclose((got.coef[known] - coef[known]) / se[known], 0, atol=1e-4)
    assert_allclose(got.se[known], se[known], rtol=1e-4)


def test_tests_and_contrasts_are_those_worked_out_from_r_s_fit():
    formula = "Surv(time, event) ~ ns(age, 3) * female + race + offset(o)"
    want = in_r(
        f"library(splines); "
        f"f <- coxph({formula}, d, weights = w, ties = 'breslow', robust = FALSE);"
        "wald <- function(at) coef(f)[at] %*% solve(vcov(f)[at, at], coef(f)[at]);"
        "x <- function(age, race) model.matrix(f, data.frame(time = 1, event = 1, age = age,"
        " female = 1, race = race, o = 0));"
        "a <- x(c(40, 66, 110), 'other') - x(rep(70, 3), 'white');"
        "list(chisq = c(sapply(list(1:3, 4, 5:6, 7:9, 1:9), wald), 2 * diff(f$loglik)),"
        " coef = a %*% coef(f), se = sqrt(diag(a %*% vcov(f) %*% t(a))))",
        d=study(),
    )
    model = fit(study(), formula=formula, weights="w", robust=False, ties="breslow", **EXACT)

    tests = model.tests().drop(
        ["age: nonlinear", "age with interactions", "female with interactions"]
    )
    assert list(tests.index[3:]) == ["ns(age, 3):female", "GLOBAL", "LIKELIHOOD RATIO"]
    assert list(tests.df) == [3, 1, 2, 3, 9, 9]
    assert_allclose(tests.chisq, want["chisq"], rtol=1e-5)
    a = {"age": [40, 66, 110], "race": "other", "female": 1}
    got = model.contrast(a, {"age": 70, "race": "white", "female": 1})
    assert_allclose(got[["coef", "se"]].T, [want["coef"], want["se"]], rtol=1e-5)


def test_the_likelihood_ratio_with_subsets_is_that_of_their_strata():
    frame = study().assign(part=lambda table: table.id % 3)
    want = in_r(
        "list(x = 2 * diff(coxph(Surv(time, event) ~ age + strata(part), d)$loglik))", d=frame
    )
    got = fit(frame, ["age"], subset_column="part").tests().chisq["LIKELIHOOD RATIO"]
    assert_allclose(got, want["x"][0], rtol=1e-7)


def test_harrell_s_spline_is_the_natural_one_with_his_knots():
    knots = np.quantile(study().age, [0.05, 0.35, 0.65, 0.95]).round(10).tolist()
    natural = f"splines::ns(age, knots = c{(*knots[1:3],)}, Boundary.knots = c{(*knots[::3],)})"
    model = fit(study(), formula="rcs(age, 4)", **EXACT)
    assert_allclose(model.loglik, coxph(study(), f"Surv(time, event) ~ {natural}")["loglik"][0])
    # Its first column is the variable itself, and the others begin at the first knot.
    slope = model.contrast({"age": knots[0]}, {"age": knots[0] - 1}).coef.item()
    assert_allclose(slope, model.summary().coef["rcs(age, 4)[1]"])


@pytest.mark.slow
def test_the_left_side_and_the_strata_can_be_expressions(tmp_path, no_figures):
    frame = intervals(300).assign(status=lambda table: table.event + 1)
    formula = "Surv(start / 7, time / 7, status == 2) ~ dose + strata(age > 70) + offset(log(w))"
    model = fit(frame, formula=formula, time=None, event=None, id="id", **EXACT)
    assert_equals_r(model, coxph(frame, formula))

    made = frame.assign(
        start=frame.start / 7, time=frame.time / 7, old=frame.age > 70, o=np.log(frame.w)
    )
    same = fit(made, ["dose"], start="start", id="id", strata="old", offset="o")
    model.save(tmp_path / "model")
    loaded, upper = DacCoxModel.load(tmp_path / "model"), frame.rename(columns=str.upper)
    want = same.predict(made, [2]).survival_2
    assert want.notna().sum() > 100
    assert_allclose(loaded.predict(upper, [2]).survival_2, want, rtol=1e-6)
    assert_allclose(loaded.evaluate(upper).concordance, same.evaluate(made).concordance)


def test_a_dot_is_the_columns_with_no_other_part():
    frame = study()[["time", "event", "id", "age", "site", "race", "noise", "w"]]
    model = fit(frame, (), formula=". - noise + age:race + strata(site)", id="id", exclude="w")
    assert_equals_r(model, coxph(frame, "Surv(time, event) ~ age * race + strata(site)"))


def test_covariates_and_codes_join_the_formula():
    frame = study().assign(dx=np.where(study().rare, "a b", "b")).drop(columns=["id", "family"])
    frame.loc[::3, "dx"] = ""
    model = fit(frame, ["n*", "a*", "race"], formula="log(age) + race:female", codes="dx")
    assert list(model.summary().index) == [
        *("log(age)", "noise", "race=other", "race=white"),
        *("race=black:female", "race=other:female", "race=white:female", "dx=a", "dx=b"),
    ]
    coef = model.summary().coef
    assert_allclose(model.contrast({"dx": [["a", "b"]]}, {"dx": "b"}).coef, coef["dx=a"])


def test_a_declared_order_gives_the_reference_in_a_formula_only():
    frame = study().astype({"race": pd.CategoricalDtype(["white", "unused", "other", "black"])})
    for formula in "race", "factor(race)":
        names = fit(frame, (), formula=formula).summary().index
        assert list(names) == [f"{formula}=other", f"{formula}=black"]
    with pytest.warns(DacCoxWarning, match="declares an order"):
        assert "race=white" in fit(frame, ["race"], formula="age").summary().index
    chosen = fit(frame, (), formula="factor(w)", reference={"w": 2})
    assert list(chosen.summary().index) == ["factor(w)=1", "factor(w)=3"]


def test_a_value_outside_the_domain_is_counted_and_named():
    frame = study().assign(x=study().age.where(study().id > 5, 0).where(study().id > 2))
    frame.loc[10, "x"] = -1
    with pytest.warns(
        DacCoxWarning, match=r"Dropped 6 .*log\(x\) undefined \(4 rows\), x \(2 rows"
    ):
        model = fit(frame, (), formula="log(x)")
    assert_same_fit(model, fit(frame[frame.x > 0], (), formula="log(x)"))
    with pytest.warns(DacCoxWarning, match=r"empty for 6 .*log\(x\) undefined"):
        assert list(model.predict(frame).linear_predictor.isna()) == list(~(frame.x > 0))
    with pytest.raises(DataError, match=r"log\(x\) undefined \(4 rows\)"):
        fit(frame, (), formula="log(x)", missing="error")


@pytest.mark.oldest
def test_spark_gives_the_local_fit_and_predictions(spark):
    frame = patients(5000, days=30)  # so many different values that the knots take two passes
    formula = (
        "ns(noise, 3) * race + poly(log(age), 2) + scale(o) + female:period(7) + strata(site)"
        " + interaction(rare, w > 1)"
    )
    want = fit(frame, (), formula=formula, subsets=2, id="id")
    shuffled = spark.createDataFrame(frame.sample(frac=1, random_state=1)).repartition(2)
    got = fit(shuffled, (), formula=formula, subsets=2, id="id")
    assert_same_fit(got, want)
    predicted = got.predict(shuffled, [20]).toPandas().sort_values("id")
    assert_allclose(predicted.survival_20, want.predict(frame, [20]).survival_20, rtol=1e-7)
