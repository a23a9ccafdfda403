"""Ridge, LASSO and elastic net, and a baseline alone."""

import json

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError, fit_many
from spark_daccox.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::spark_daccox.DacCoxWarning")
TERMS = ["a", "b", "c", "ill", "rare"]
# The numbers on the penalty's scale, and what takes coefficients back from it.
SCALED = """
    x <- as.matrix(d[c('a', 'b', 'c', 'ill', 'rare')])
    s <- c(sqrt(diag(cov.wt(x[, 1:3], d$w, method = 'ML')$cov)), 1, 1)
    x <- sweep(x, 2, s, '/')
"""


def cox(penalty="ridge", **keywords):
    given = {"time": "time", "event": "event", "covariates": TERMS, "quiet": True}
    return DacCox(penalty=penalty, **given | keywords)


def study(n=600):
    rng = np.random.default_rng(7)
    table = pd.DataFrame({"a": rng.normal(70, 8, n), "b": rng.normal(size=n)})
    table["c"] = 0.1 * (table["b"] + rng.normal(size=n))
    table = table.assign(ill=rng.random(n) < 0.4, rare=rng.random(n) < 0.05).astype(float)
    risk = np.exp(0.03 * (table["a"] - 70) + 0.15 * table["b"] + 0.3 * table["ill"])
    time = np.ceil(rng.exponential(20 / risk)).clip(max=30)
    kind = (time < 30) * rng.choice(3, n, p=[0.1, 0.6, 0.3])
    return table.assign(
        id=np.arange(n),
        start=np.floor(time * rng.random(n) * (rng.random(n) < 0.3)),
        time=time,
        kind=kind,
        event=(kind == 1) * 1,
        site=rng.integers(4, size=n),
        sex=rng.integers(2, size=n),
        w=rng.uniform(0.5, 2, n),
    )


def with_codes(n, p, each):
    rng = np.random.default_rng(3)
    effects, drawn = rng.normal(0, 0.2, p), [np.unique(r) for r in rng.integers(p, size=(n, each))]
    time = np.ceil(rng.exponential(20 / np.exp([effects[row].sum() for row in drawn])))
    table = pd.DataFrame({"time": time.clip(max=30), "event": time < 30, "id": np.arange(n)})
    return table.assign(dx=[[f"c{j}" for j in row] for row in drawn], sex=rng.integers(2, size=n))


def knots(model):
    return model.path().drop_duplicates("knot")


@pytest.fixture(params=["quadratics", "passes"])
def route(request, monkeypatch):
    """Each way of searching, which the numbers of terms and events would otherwise choose."""
    if request.param == "passes":
        monkeypatch.setattr("spark_daccox.limits.FOLD_CELLS", 0)
    return request.param


@pytest.mark.parametrize(("penalty", "alpha"), [("ridge", 0), ("elastic-net", 0.3), ("lasso", 1)])
def test_a_given_strength_is_glmnet_s(penalty, alpha):
    table = study()
    want = in_r(
        f"""{SCALED}
        free <- c(1, 1, 1, 0, 1)  # glmnet scales these to a mean of 1
        fit <- glmnet::glmnet(x, Surv(d$time, d$event), 'cox', weights = d$w, alpha = {alpha},
            lambda = c(1, 0.1, 0.02) * mean(free), penalty.factor = free, standardize = FALSE,
            thresh = 1e-14)
        list(coef = fit$beta[, 3] / s)""",
        d=table,
    )
    ratio = {"l1_ratio": alpha} if penalty == "elastic-net" else {}
    given = {"weights": "w", "ties": "breslow", "unpenalized": "ill", **ratio}
    got = cox(penalty, strength=0.02, **given).fit(table).summary()
    assert_allclose(got["coef"], want["coef"], atol=2e-5)
    assert list(got["selected"]) == list(want["coef"] != 0)


def test_a_ridge_is_coxph_s_and_its_hazard_ratios_are_the_full_fit_s(sharing):
    table, given = study().assign(w=1), {"start": "start", "strata": "sex"}
    want = in_r(
        f"""{SCALED}
        fit <- coxph(Surv(start, time, event) ~ ridge(x, theta = 0.05 * nrow(d), scale = FALSE) +
            strata(sex), d)
        list(coef = coef(fit) / s, se = sqrt(diag(fit$var2)) / s)""",
        d=table,
    )
    got, full = cox(strength=0.05, **given).fit(table), cox("none", **given).fit(table)
    assert_allclose(got.summary()[["coef", "se"]].T, [want["coef"], want["se"]], atol=1e-5)
    columns = ["hazard_ratio", "lower", "upper", "p_value"]
    assert_allclose(got.summary()[columns], full.summary()[columns], rtol=1e-6)
    assert_allclose(got.predict(table)["linear_predictor"], table[TERMS] @ want["coef"], atol=1e-4)


def test_the_held_out_deviance_is_that_of_leaving_out_each_cluster(sharing, route):
    table = study().assign(w=1)
    model = cox(cluster="site", start="start", strata="sex").fit(table)
    got = knots(model)
    want = in_r(
        f"""{SCALED}
        y <- Surv(d$start, d$time, d$event)
        loglik <- function(beta, rows) coxph(y ~ x + strata(sex), d, init = beta, iter.max = 0,
            subset = rows, robust = FALSE)$loglik[1]
        held_out <- function(lambda) sum(sapply(0:3, function(k) {{
            d$rows <- d$site != k
            theta <- lambda * sum(d$rows)
            beta <- coef(coxph(y ~ ridge(x, theta = theta, scale = FALSE) + strata(sex), d,
                subset = rows, robust = FALSE))
            2 * (loglik(beta, d$rows) - loglik(beta, d$w > 0))
        }}))
        list(deviance = sapply(10^seq(-3.5, 1.5, 0.25), held_out))""",
        d=table,
    )["deviance"]
    want = CubicSpline(np.linspace(-3.5, 1.5, 21), want)(np.log10(got["lambda"]))
    assert_allclose(got["deviance"], want - want.min(), atol=0.1, rtol=0.03)
    assert model.strength == got["lambda"].iloc[got["deviance"].argmin()]
    assert "4-fold cross-validation" in repr(model)


def test_the_tuned_fit_is_exact_and_goes_by_the_id_alone(engine):
    table, estimator = study(), cox("lasso", id="id", engine=engine)
    want = cox("lasso", id="id").fit(table)
    got = estimator.fit(table.sample(frac=1, random_state=0))
    assert_allclose(knots(got)["deviance"], knots(want)["deviance"], atol=1e-6)
    given = cox("lasso", strength=want.strength).fit(table)
    assert_allclose(got.summary()["coef"], given.summary()["coef"], atol=1e-7)
    assert 0 < got.summary()["selected"].sum() < len(TERMS)


def test_folds_with_no_id_go_by_the_seed_and_not_by_the_blocks(monkeypatch):
    table = study()
    want, other = (knots(cox(seed=seed).fit(table))["deviance"] for seed in (0, 1))
    monkeypatch.setattr("spark_daccox.limits.SUBSET_SUBJECTS", 200)
    assert_allclose(knots(cox().fit(table))["deviance"], want, atol=1e-6)
    assert abs(want.iloc[0] - other.iloc[0]) > 0.01


def test_counted_rows_are_tuned_as_their_people():
    people = study(20_000).assign(time=lambda rows: np.ceil(rows["time"] / 5))
    names = ["ill", "rare", "sex"]
    counted = people.groupby([*names, "time", "event"]).size().reset_index(name="n")
    given = {"covariates": names, "ties": "breslow"}
    want, got = cox(**given).fit(people), cox(weights="n", robust=False, **given).fit(counted)
    assert_allclose(knots(got)["deviance"].iloc[0], knots(want)["deviance"].iloc[0], rtol=0.15)
    same = cox(strength=got.strength, **given).fit(people)
    assert_allclose(got.summary()[["coef", "se"]], same.summary()[["coef", "se"]], atol=1e-7)


@pytest.mark.slow
def test_competing_events_have_a_strength_of_their_own():
    table, given = study(), {"event": "kind", "id": "id"}
    model = cox(event_value=1, competing=2, **given).fit(table)
    other = cox(event_value=2, competing=1, **given).fit(table)
    assert model.strength != other.strength
    assert_allclose(model.competing_summary()["coef"], other.summary()["coef"], atol=1e-7)
    risks = model.predict(table, times=[20], intervals=True)
    assert risks.eval("incidence_20_lower <= incidence_20 <= incidence_20_upper").all()


def test_fine_and_gray_s_ridge_is_r_s():
    table = study().assign(w=1)
    table["time"] += np.linspace(0, 0.5, len(table))
    given = {"event": "kind", "event_value": 1, "competing": 2, "fine_gray": True}
    model = cox(strength=0.05, **given).fit(table)
    want = in_r(
        f"""{SCALED}
        rows <- finegray(Surv(time, factor(kind)) ~ id, d, etype = '1')
        fit <- coxph(Surv(fgstart, fgstop, fgstatus) ~ ridge(x[id + 1, ], scale = FALSE,
            theta = 0.05 * nrow(d)), rows, fgwt, robust = FALSE)
        list(coef = coef(fit) / s)""",
        d=table,
    )
    assert_allclose(model.summary()["coef"], want["coef"], atol=1e-5)
    # With no censoring before the end, it is Cox's model with competing events censored then.
    table = table.query("kind > 0 or time >= 30")
    kept = table.assign(time=table["time"].where(table["kind"] == 1, 31))
    got, cause = cox(id="id", **given).fit(table), cox(id="id").fit(kept)
    assert_allclose(knots(got)["deviance"], knots(cause)["deviance"], atol=1e-6)


def test_daily_terms_are_tuned_as_a_row_for_each_day(route):
    table, rng = study(200).assign(date=pd.Timestamp("2020-01-01")), np.random.default_rng(1)
    days = pd.DataFrame({"site": np.repeat(range(4), 31), "day": np.tile(range(31), 4)})
    days = days.assign(date=table["date"][0] + pd.to_timedelta(days["day"], "D"))
    days["smog"] = rng.normal(10, 4, len(days))
    long = table.drop(columns="date").merge(days, on="site").query("1 <= day <= time and day < 30")
    long = long.assign(start=long["day"] - 1, event=long["event"] * (long["day"] == long["time"]))
    daily = {"daily": days, "daily_key": "site", "daily_date": "date", "index_date": "date"}
    got = cox(covariates="ill", daily_covariates="smog", id="id", **daily).fit(table)
    rows = {"covariates": "ill,smog", "time": "day", "start": "start", "id": "id"}
    want = cox(strength=got.strength * len(table) / len(long), **rows).fit(long)
    assert_allclose(got.summary()["coef"], want.summary()["coef"], rtol=1e-5)
    tuned = cox(**rows).fit(long)
    assert_allclose(got.summary()["coef"], tuned.summary()["coef"], rtol=0.02)


def test_a_formula_s_terms_are_shrunk_one_by_one():
    table = study()
    made = table.assign(log_a=np.log(table["a"]), both=table["b"] * table["ill"])
    want = cox("lasso", covariates="log_a,b,ill,both", id="id").fit(made)
    got = cox("lasso", covariates=(), formula="log(a) + b * ill", id="id").fit(table)
    assert_allclose(got.summary()["coef"], want.summary()["coef"], atol=1e-7)


def test_collinear_and_eventless_terms_have_finite_coefficients():
    table = study().assign(twin=lambda rows: rows["ill"], same=1.0)
    table["none"] = (table["event"] == 0) & (table["id"] % 10 == 0)
    got = cox(covariates="ill,twin,same,none", strength=0.01).fit(table).summary()
    assert list(got["note"]) == ["", "aliased", "aliased", "infinite"]
    assert got["coef"]["twin"] == pytest.approx(got["coef"]["ill"])
    assert got["coef"]["same"] == 0
    assert -2 < got["coef"]["none"] < 0
    free = cox(covariates="ill,none", unpenalized="none").fit(table).summary()
    assert -5 < free["coef"]["none"] < -2


def slopes(table, model):
    """Of Breslow's log likelihood over n, for each code."""
    risk = np.exp(model.predict(table)["linear_predictor"])
    at_risk = risk.groupby(table["time"]).sum()[::-1].cumsum()[::-1]
    hazard = (table.groupby("time")["event"].sum() / at_risk).cumsum()
    residual = table["event"] - risk * table["time"].map(hazard)
    codes = "dx=" + table["dx"].explode()
    return residual[codes.index].groupby(codes.to_numpy()).sum() / len(table)


@pytest.mark.slow
def test_thousands_of_codes_meet_the_conditions_of_a_minimum(engine, monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.SUBSET_SUBJECTS", 750 if engine == "local" else 5000)
    table, given = with_codes(1500, 4400, 12), {"codes": "dx", "min_prevalence": 0, "folds": 3}
    estimator = cox("elastic-net", covariates=(), ties="breslow", engine=engine, **given)
    with pytest.warns(DacCoxWarning, match="over 4,096 terms.*no intervals"):
        model = estimator.set_params(l1_ratio=0.05).fit(table)
    coef, strength = model.summary()["coef"], model.strength
    left = slopes(table, model)[coef.index] - strength * 0.95 * coef
    assert 0 < (coef != 0).sum() < len(coef)
    assert_allclose(left[coef != 0], strength * 0.05 * np.sign(coef[coef != 0]), atol=1e-7)
    assert left[coef == 0].abs().max() <= strength * 0.05 + 1e-7
    assert model.path()["term"].nunique() <= 501


@pytest.mark.slow
def test_a_wide_model_is_shown_in_part_and_saved_whole(tmp_path, no_figures):
    table = with_codes(1500, 4400, 12)
    model = cox(covariates="sex", codes="dx", min_prevalence=0, strength=0.01).fit(table)
    for text in repr(model), str(model.table()):
        assert text.count("\n") < 130
        assert "At most 100 codes" in " ".join(text.split())
        assert "no intervals" in " ".join(text.split())
    model.save(tmp_path / "model")
    assert len(pd.read_csv(tmp_path / "model/coefficients.csv")) == len(model.summary()) > 4096
    assert "no intervals" in (tmp_path / "model/report.html").read_text()
    loaded = DacCoxModel.load(tmp_path / "model")
    pd.testing.assert_frame_equal(*(m.predict(table, times=[9]) for m in (model, loaded)))
    with pytest.warns(DacCoxWarning, match="Proportional hazards are not tested"):
        assert loaded.evaluate(table).concordance > 0.7


@pytest.mark.slow
def test_too_few_events_for_a_full_fit_give_no_intervals():
    table = with_codes(120, 200, 10)
    with pytest.warns(DacCoxWarning, match="too few events for its terms"):
        model = cox(covariates="sex", codes="dx", ties="breslow").fit(table)
    got = model.summary()
    assert_allclose(
        slopes(table, model)[got.index[1:]], model.strength * got["coef"][1:], atol=1e-7
    )
    assert got[["se", "lower", "upper", "p_value"]].isna().all().all()
    assert_allclose(got["hazard_ratio"], np.exp(got["coef"]))
    for ask in (
        model.tests,
        model.covariance,
        lambda: model.contrast({"sex": 1}, {"sex": 0}),
        lambda: model.standardize(table, {"sex": [0, 1]}, times=[9]),
        lambda: model.predict(table, times=[9], intervals=True),
    ):
        with pytest.raises(DataError, match="unpenalized fit"):
            ask()
    subgroups = fit_many(table, cox(covariates=(), codes="dx", strength=0.1), by="sex")
    assert "Shrunk and not tested" in " ".join(str(subgroups.table("comparison")).split())


@pytest.mark.slow
def test_the_command_saves_the_search_and_hides_rare_terms(tmp_path, no_figures):
    table = study().assign(few=lambda rows: (rows["id"] < 6) * 1, twin=lambda rows: rows["few"])
    table.to_csv(tmp_path / "in.csv", index=False)
    flags = "--time time --event event --covariates a,ill,few,twin --penalty elastic-net"
    flags += " --l1-ratio 0.01 --folds 5 --hide-small-counts"
    folder = tmp_path / "model"
    main(["fit", "--input", str(tmp_path / "in.csv"), "--output", str(folder), *flags.split()])
    path, loaded = pd.read_csv(folder / "path.csv"), DacCoxModel.load(folder)
    assert set(path["term"].dropna()) == {"a", "ill"}
    assert path["lambda"][path["deviance"].idxmin()] == loaded.strength
    shown = json.loads((folder / "model.json").read_text())["estimates"]["coef"]
    assert shown[2:] == [None, None]
    assert "L1 ratio 0.01" in (folder / "report.html").read_text()


def test_the_plot_marks_the_chosen_strength():
    model = cox().fit(study())
    lower = model.plot_path().axes[1]
    assert "deviance" in lower.get_ylabel()
    assert lower.lines[-1].get_xdata()[0] == pytest.approx(model.strength)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"refit": True}, "cannot take refit"),
        ({"inference": "textbook"}, "cannot take inference"),
        ({"penalty": "none", "strength": 1}, "is for a ridge"),
        ({"strength": 0}, "above 0"),
        ({"l1_ratio": 0.2}, "elastic-net"),
        ({"penalty": "elastic-net", "l1_ratio": 2}, "a share"),
        ({"folds": 1}, "from 2 to 100"),
        ({"cluster": "event2", "robust": True}, "All the events are in one cluster"),
        ({"covariates": (), "formula": "offset(b)"}, "baseline alone"),
    ],
)
def test_what_cannot_be_done_is_refused(keywords, message):
    with pytest.raises(DataError, match=message):
        cox(**keywords).fit(study().assign(event2=lambda rows: rows["event"]))


def test_a_baseline_alone_is_r_s(tmp_path, no_figures):
    table = study()
    want = in_r(
        """fit <- coxph(Surv(time, event) ~ offset(b), d, w, robust = FALSE)
        held <- coxph(Surv(time, event) ~ b, d, w, init = 1, iter.max = 0)
        hazard <- basehaz(held, centered = FALSE)
        list(loglik = fit$loglik, hazard = hazard$hazard[hazard$time == 10])""",
        d=table,
    )
    model = DacCox(formula="Surv(time, event) ~ offset(b)", weights="w").fit(table)
    assert_allclose(model.loglik, want["loglik"])
    model.save(tmp_path / "model")
    assert "The baseline hazard of" in (tmp_path / "model/report.html").read_text()
    got = DacCoxModel.load(tmp_path / "model").predict(table, times=[10], intervals=True)
    assert_allclose(got["survival_10"], np.exp(-want["hazard"] * np.exp(table["b"])), rtol=1e-6)
    assert got.eval("survival_10_lower < survival_10 < survival_10_upper").all()
