"""Shared frailties, against R's dense fit, and through predictions, saving and the report."""

import re

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose

from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError, case_crossover, fit_many
from spark_daccox.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::spark_daccox.DacCoxWarning")
LAWS = ["gamma", "gaussian"]
TIGHT = "eps = 1e-11, toler.chol = 1e-14, iter.max = 100"


def hospitals(n=900, n_groups=20, sd=0.5, seed=0):
    """Hospitals differ in size, in follow-up and in `z`, which all their patients share."""
    rng = np.random.default_rng(seed)
    size = rng.gamma(3, 1, n_groups)
    group = rng.choice(n_groups, n, p=size / size.sum())
    z, effect, end = rng.normal(size=(3, n_groups))[:, group]
    x = rng.normal(size=n) + z / 2
    exact = rng.exponential(40 / np.exp(0.4 * x + 0.3 * z + sd * effect))
    end = np.ceil(30 * np.exp(end / 2))
    columns = {"hospital": [f"H{g:02}" for g in group], "x": x, "z": z, "noise": rng.normal(size=n)}
    columns |= {"exact": np.minimum(exact, end), "event": 1 * (exact <= end), "start": 1.0 * group}
    table = pd.DataFrame(columns).round(4)
    return table.assign(
        time=np.ceil(table["exact"]),
        stop=table["start"] + np.ceil(table["exact"]),
        state=group % 3,
        ward=rng.integers(150, size=n),
        w=rng.integers(1, 4, n),
    )


TABLE = hospitals()


def fit(right="x + z + frailty(hospital)", table=TABLE, left="time, event", **options):
    return DacCox(formula=f"Surv({left}) ~ {right}", quiet=True, **options).fit(table)


def in_r_densely(formula, table=TABLE, more=""):
    return in_r(
        f"m <- coxph({formula}, d, {TIGHT}{more}); "
        "list(coef = coef(m), se = sqrt(diag(m$var)), loglik = m$loglik[2])",
        d=table,
    )


def assert_same(model, other, tolerance=1e-5):
    assert_allclose(model.frailty_variance, other.frailty_variance, rtol=tolerance)
    assert_allclose(*(m.summary()[["coef", "se"]] for m in (model, other)), atol=tolerance)
    assert_allclose(*(m.random_effects() for m in (model, other)), atol=10 * tolerance)


@pytest.mark.parametrize(
    ("law", "left", "more", "error_of_se"),
    [
        ("gamma", "time, event", "", 0.01),
        ("gaussian", "exact, event", "", 0.01),
        ("gaussian", "start, stop, event", "", 0.02),
        ("gamma", "time, event", " + strata(state) + offset(noise)", 0.01),
        ("gaussian", "time, event", " + strata(ward)", 0.1),
    ],
)
def test_a_given_variance_agrees_with_the_dense_fit(law, left, more, error_of_se, sharing):
    right = f'x + z{more} + frailty(hospital, dist = "{law}", theta = 0.3, sparse = FALSE)'
    want = in_r_densely(f"Surv({left}) ~ {right}")
    model = fit(right, left=left, subsets=3, risk_sets="full")
    effects = model.random_effects()
    assert_allclose([*model.summary()["coef"], *effects["effect"]], want["coef"], atol=1e-5)
    assert_allclose(model.summary()["se"], want["se"][:2], rtol=1e-4)
    assert_allclose(effects["se"], want["se"][2:], rtol=error_of_se)
    assert_allclose(model.loglik, want["loglik"], atol=1e-4)


@pytest.mark.parametrize("law", LAWS)
def test_the_variance_is_r_s_once_that_has_converged(law):
    right = f'x + z + frailty(hospital, distribution = "{law}"'
    want = in_r(
        f"m <- coxph(Surv(time, event) ~ {right}, sparse = FALSE, eps = 1e-9), d, outer.max = 50);"
        "list(theta = m$history[[1]]$theta)",
        d=TABLE,
    )
    assert_allclose(fit(right + ")").frailty_variance, want["theta"], rtol=0.01)


def test_many_strata_and_groups_change_only_the_errors_of_the_effects(monkeypatch):
    dense = fit("x + z + strata(ward) + frailty(hospital)")
    monkeypatch.setattr("spark_daccox.limits.FRAILTY_PRODUCTS", 0)
    model = fit("x + z + strata(ward) + frailty(hospital)")
    assert_allclose(*(m.summary()[["coef", "se"]] for m in (model, dense)), atol=1e-5)
    assert_allclose(*(m.random_effects()["effect"] for m in (model, dense)), atol=1e-5)


def test_a_large_fit_s_shortcuts_change_nothing(monkeypatch):
    plain = fit()
    monkeypatch.setattr("spark_daccox.limits.MANY_EVENTS", 0)
    assert_same(fit(table=TABLE.sample(frac=1, random_state=0), subsets=4, risk_sets="full"), plain)


def test_the_engines_agree(engine):
    table, options = TABLE.assign(id=TABLE.index), {"left": "start, stop, event", "id": "id"}
    model = fit("x + (1 | hospital)", table, engine=engine, subsets=2, risk_sets="full", **options)
    local = fit("x + frailty.gaussian(hospital)", table, **options)
    assert_same(model, local)
    found = model.predict(table, engine=engine), local.predict(table)
    assert_allclose(*(each["linear_predictor"] for each in found), atol=1e-5)


def test_counted_rows_and_intervals_are_the_same_people():
    people = TABLE.loc[TABLE.index.repeat(TABLE["w"])]
    assert_same(fit(weights="w", robust=False, ties="breslow"), fit(table=people, ties="breslow"))
    whole = TABLE.assign(id=TABLE.index, start=0.0)
    halves = [whole.assign(time=whole["time"] / 2, event=0), whole.assign(start=whole["time"] / 2)]
    model = fit(table=pd.concat(halves), left="start, time, event", id="id")
    assert_same(model, fit())
    sizes = TABLE.groupby("hospital")["event"].agg(["size", "sum"])
    assert_allclose(model.random_effects()[["subjects", "events"]], sizes)


def test_periods_are_as_rows_cut_at_their_ends():
    first = TABLE.assign(start=0.0, stop=TABLE["time"].clip(upper=10), early=TABLE["x"], late=0.0)
    first["event"] *= TABLE["time"] <= 10
    rest = TABLE.assign(start=10.0, stop=TABLE["time"], early=0.0, late=TABLE["x"])
    rows = pd.concat([first, rest.query("time > 10")])
    want = fit("z + early + late + frailty(hospital)", rows, "start, stop, event")
    model = fit("z + x:period(10) + frailty(hospital)")
    assert_allclose(*(m.summary()[["coef", "se"]] for m in (model, want)), atol=1e-5)


@pytest.mark.parametrize("term", ["frailty(hospital)", "(1 | hospital)"])
def test_at_a_variance_of_zero_it_is_the_plain_fit(term):
    alike = pd.concat([TABLE[:150].assign(hospital=name) for name in "abc"])
    with pytest.warns(DacCoxWarning, match="estimated at 0"):
        model = fit(f"x + {term}", alike)
    assert model.frailty_variance == 0
    assert not model.random_effects()["effect"].any()
    assert_allclose(*(m.summary()[["coef", "se"]] for m in (model, fit("x", alike))), rtol=1e-6)


def test_aliased_and_infinite_terms_leave_the_rest_as_without_their_rows():
    rare = (TABLE["event"] == 0) & (TABLE.index < 30)
    model = fit("x + z + I(2 * z) + rare + frailty(hospital)", TABLE.assign(rare=1 * rare))
    want = fit(table=TABLE[~rare])
    assert model.summary()["note"].tolist() == ["", "", "aliased", "infinite"]
    assert_allclose(model.frailty_variance, want.frailty_variance, rtol=1e-4)
    assert_allclose(model.summary()[["coef", "se"]][:2], want.summary()[["coef", "se"]], atol=1e-4)


@pytest.mark.parametrize("has_matrix", [True, False])
def test_a_ridge_is_fitted_with_the_effects(has_matrix, monkeypatch):
    table = TABLE.assign(**{c: TABLE[c] / TABLE[c].std(ddof=0) for c in "xz"})
    # With over half as many terms as events, there is no full fit to start from.
    idle = pd.DataFrame(
        0, table.index, [f"idle{j}" for j in range(0 if has_matrix else table["event"].sum() // 2)]
    )
    if not has_matrix:
        monkeypatch.setattr("spark_daccox.limits.FOLD_CELLS", 0)
    formula = " + ".join(["x", "z", *idle, "frailty(hospital)"])
    model = fit(formula, table.join(idle), penalty="ridge", strength=0.1)
    assert model.summary()["coef_unpenalized"].notna().any() == has_matrix
    frailty = f"frailty(hospital, theta = {model.frailty_variance:.4f}, sparse = FALSE)"
    ridge = "ridge(x, z, theta = 90, scale = FALSE)"
    want = in_r_densely(f"Surv(time, event) ~ {ridge} + {frailty}", table)["coef"]
    assert_allclose(model.summary()["coef"][:2], want[:2], atol=1e-4)
    each = pd.DataFrame(
        {"hospital": model.random_effects().index} | dict.fromkeys(["x", "z", *idle], 0)
    )
    assert_allclose(model.predict(each)["linear_predictor"], want[2:], atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["adaptive-lasso", "lasso", "elastic-net"])
def test_a_penalty_reports_the_full_fit_and_predicts_with_effects_of_its_own(penalty):
    table = TABLE.assign(dx=np.where(TABLE["ward"] < 40, "A B", "B C"))
    model = fit("x + z + noise + frailty(hospital)", table, codes="dx", penalty=penalty)
    full = fit("x + z + noise + frailty(hospital)", table, codes="dx", penalty="none")
    assert_allclose(*(m.summary()["upper"] for m in (model, full)), rtol=1e-5)
    assert_allclose(model.random_effects(), full.random_effects(), atol=1e-5)
    # At a gamma frailty's maximum, a group's events less those expected are (exp(b) − 1) / θ.
    found = model.predict(table, residuals=True)
    effect = (
        found["linear_predictor"] - model.predict(table.assign(hospital="?"))["linear_predictor"]
    )
    by_group = found.assign(b=effect).groupby("hospital").agg({"b": "first", "martingale": "sum"})
    want = np.expm1(by_group["b"]) / model.frailty_variance
    assert_allclose(by_group["martingale"], want, atol=1e-3)


@pytest.mark.slow
def test_predictions_and_scores_are_those_of_the_effects_as_offsets():
    table = TABLE.assign(event=TABLE["event"] * np.where(TABLE["ward"] < 50, 2, 1))
    options = {"left": "time, event == 1", "competing": "2"}
    model = fit(table=table, **options)
    effect = table["hospital"].map(model.random_effects()["effect"])
    plain = fit("x + z + offset(b)", table.assign(b=effect), **options)
    other = fit(table=table, left="time, event == 2")
    alone = fit(table=table, left="time, event == 1")
    survival = [m.predict(table, times=[10])["survival_10"] for m in (model, alone, other)]
    assert_allclose(survival[0], survival[1] * survival[2], rtol=1e-5)
    judged = model.evaluate(table, times=[10])
    want = plain.evaluate(table.assign(b=effect), times=[10])
    assert_allclose(judged.concordance, want.concordance, rtol=1e-6)
    assert_allclose(judged.ph_test["chisq"], want.ph_test["chisq"], rtol=1e-3)
    risk = model.predict(table, times=[10])["incidence_10"].mean()
    assert_allclose(
        np.average(judged.calibration["predicted"], weights=judged.calibration["n"]), risk
    )


def test_a_new_group_is_an_average_one():
    model, new = fit(), pd.DataFrame({"hospital": ["H03", "other"], "x": 0, "z": 0})
    with pytest.warns(DacCoxWarning, match=r"never saw.*\(1 row\)"):
        found = model.predict(new)["linear_predictor"]
    assert_allclose(found, [model.random_effects()["effect"]["H03"], 0])
    with pytest.warns(DacCoxWarning, match="has no 'hospital'"):
        assert not model.predict(new[["x", "z"]])["linear_predictor"].any()
    with pytest.raises(DataError, match="no intervals"):
        model.predict(new, times=[5], intervals=True)


@pytest.mark.slow
def test_the_command_saves_the_effects_and_a_model_that_predicts_alike(tmp_path, capsys):
    table = TABLE.replace({"H00": "=1+1"})
    table.to_csv(tmp_path / "in.csv", index=False)
    flags = ["--input", str(tmp_path / "in.csv"), "--output", str(tmp_path / "out")]
    assert main(["fit", *flags, "--formula", "Surv(time, event) ~ frailty(hospital)"]) == 0
    model, loaded = fit("frailty(hospital)", table), DacCoxModel.load(tmp_path / "out")
    assert f"(20 groups, variance {model.frailty_variance:.3g})" in capsys.readouterr().out
    assert_same(loaded, model)
    assert_allclose(*(m.predict(table, times=[9])["survival_9"] for m in (loaded, model)))
    saved = pd.read_csv(tmp_path / "out/random_effects.csv", index_col="group")
    assert_allclose(saved, model.random_effects())
    assert not saved.index.str.startswith("=").any()
    page = (tmp_path / "out/report.html").read_text()
    assert "Hazard ratios by hospital" in page
    assert "could not be drawn" not in page
    drawn = model.plot_random_effects().axes[0].lines[0].get_ydata()
    assert_allclose(drawn, np.exp(np.sort(saved["effect"])))


@pytest.mark.slow
@pytest.mark.parametrize(("column", "size"), [("patient_id", 30), ("who", 3), ("site", 1)])
def test_patients_effects_are_never_saved(column, size, tmp_path, no_figures):
    table = TABLE[:300].assign(**{column: [f"P{i // size}Q" for i in range(300)]})
    with pytest.warns(DacCoxWarning, match="may be patients"):
        model = fit(f"x + frailty({column}, theta = 0.5)", table)
    model.save(tmp_path / "out")
    assert not (tmp_path / "out/random_effects.csv").exists()
    assert not any(re.search(rb"P\d+Q", f.read_bytes()) for f in (tmp_path / "out").iterdir())
    assert not any("frailty" in name for name in np.load(tmp_path / "out/arrays.npz"))
    assert len(model.random_effects()) == 300 // size
    loaded = DacCoxModel.load(tmp_path / "out")
    assert_allclose(*(m.predict(table, times=[9])["survival_9"] for m in (loaded, model)))
    with pytest.raises(DataError, match="never saved"):
        loaded.random_effects()


@pytest.mark.slow
def test_small_groups_are_hidden_yet_predict(tmp_path, no_figures):
    plain = fit()
    fit(hide_small_counts=True).save(tmp_path / "out")
    saved, want = pd.read_csv(tmp_path / "out/random_effects.csv"), plain.random_effects()
    assert 0 < saved["effect"].isna().sum() < len(saved)
    assert saved["effect"].isna().tolist() == (want["events"] < 11).tolist()
    assert saved["events"].astype(str).str.fullmatch(r"<11|0|\d+5").all()
    assert (np.load(tmp_path / "out/arrays.npz")["frailty_counts"] % 5 == 0).all()
    models = DacCoxModel.load(tmp_path / "out"), plain
    assert_allclose(*(m.predict(TABLE, times=[9])["survival_9"] for m in models))


@pytest.mark.slow
def test_subgroups_and_folds_have_frailties_of_their_own():
    cox = DacCox(formula="Surv(time, event) ~ x + z + frailty(hospital)", quiet=True)
    table = TABLE.assign(half=TABLE.index % 2)
    found = fit_many(table, {"m": cox}, by="half").summary()
    assert_allclose(found["coef"][:2], fit(table=table.query("half == 0")).summary()["coef"])
    # Each state's hospitals are new to the fit that leaves it out.
    scores = cox.validate(table, times=[5], by="state").metrics
    assert any("never saw" in text for text in scores["warnings"])


@pytest.mark.parametrize(
    ("right", "options", "words"),
    [
        ("x * frailty(hospital)", {}, "part of an interaction"),
        ("(1 | hospital) + (1 | state)", {}, "only one frailty"),
        ("(1 + x | hospital)", {}, "only the intercept"),
        ("(1 | state/hospital)", {}, "one column as it is"),
        ('frailty(hospital, "t")', {}, '"gamma" or "gaussian"'),
        ("frailty(hospital, df = 3)", {}, "no argument 'df'"),
        ("frailty(hospital, theta = -1)", {}, "from 0 to 100"),
        ('frailty(hospital, method = "aic")', {}, 'only be "em"'),
        ("hospital + frailty(hospital)", {}, "both a factor and"),
        ("frailty(event)", {}, "is the outcome"),
        ("frailty(hospital) + cluster(state)", {}, "a cluster"),
        ("frailty(hospital)", {"fine_gray": True, "competing": "2"}, "fine.gray"),
        ("frailty(hospital)", {"weights": "exact"}, "not whole"),
        ("frailty(hospital)", {"where": 'hospital == "H01"'}, "has one value"),
    ],
)
def test_what_cannot_be_fitted_is_refused(right, options, words):
    with pytest.raises(DataError, match=words):
        fit(right, **options)


def test_a_case_crossover_takes_none():
    keys = {"date": "d", "daily": TABLE, "daily_key": "k", "daily_date": "d"}
    with pytest.raises(DataError, match="takes no frailty"):
        case_crossover(TABLE, formula="x + (1 | hospital)", **keys)
