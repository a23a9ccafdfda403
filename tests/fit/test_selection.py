"""Selection under robust errors, and the terms under study."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import coxph, fit, in_r, intervals, patients

from simulations import coverage, formulas, risks
from spark_daccox import DacCoxModel, DataError
from spark_daccox.cli import main

LASSO = {"penalty": "adaptive-lasso"}
TERMS = ["age", "female", "rare", "noise"]
FORMULA = "Surv(time, event) ~ age + female + rare + noise"


def said(model):
    return " ".join(model.warnings)


def confounded(n=1500):
    return patients(n).assign(noise=lambda d: d.noise + d.age / 8, ward=lambda d: d.id % 60)


def test_several_events_of_a_subject_bring_robust_errors():
    frame = coverage.recurrent_events(np.random.default_rng(0), 150).astype({"event": int})
    roles = {"id": "id", "start": "start"}
    answer = coxph(frame, "Surv(start, time, event) ~ x", "id = id")
    assert_allclose(fit(frame, "x", **roles).summary().se, answer["se"], rtol=1e-5)
    assert fit(frame, "x", robust=False, **roles).summary().se["x"] < 0.8 * answer["se"][0]


def test_one_event_a_subject_leaves_the_model_s_errors():
    frame, roles = intervals(100), {"id": "id", "start": "start"}
    assert_allclose(
        fit(frame, **roles).summary().se, fit(frame, robust=False, **roles).summary().se
    )


def test_the_robust_path_is_optimal_for_r_s_covariance():
    frame = confounded().assign(w=lambda d: d.w + 0.5)
    answer = in_r(
        f"f <- coxph({FORMULA}, d, weights = w, cluster = ward);"
        "list(coef = coef(f), precision = solve(f$var))",
        d=frame,
    )
    model = fit(frame, TERMS, weights="w", cluster="ward", **LASSO)
    coef, path = model.summary().coef.to_numpy(), model.path()
    precision, gap = answer["precision"].reshape(4, 4), answer["coef"] - coef
    pull, penalty = precision @ gap * np.abs(answer["coef"]), path["lambda"][path.bic.idxmin()]
    assert list(coef != 0) == [True, True, True, False]
    assert_allclose(np.abs(pull), penalty, rtol=1e-3)  # at a knot, the next term is about to enter
    assert_allclose(model.bic, gap @ precision @ gap + 3 * np.log(frame.event.sum()), rtol=1e-5)


def test_sampling_weights_keep_a_strong_effect_and_raise_no_alarm():
    frame = coverage.sampled_noncases(np.random.default_rng(1))
    model = fit(frame, ["x", "noise*"], weights="w", **LASSO)
    assert list(model.summary().query("selected").index) == ["x"]
    assert model.warnings == []


def test_a_term_of_an_oversampled_group_raises_no_alarm():
    frame = patients(3000).assign(w=lambda d: np.where(d.rare, 1.5, 40.5))
    assert fit(frame, weights="w").warnings == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "options", "naive"),
    [
        (coverage.uneven_weights, {"weights": "w"}, {"robust": False}),
        (coverage.Areas(400, 8000, spread=0.5, noise=20), {"cluster": "area"}, {"cluster": None}),
    ],
)
def test_weights_and_clusters_let_no_more_noise_in(draw, options, naive):
    def noise(options):
        frames = (draw(np.random.default_rng(seed)) for seed in range(5))
        fits = (fit(frame, ["x", "noise*"], **options | LASSO) for frame in frames)
        return np.mean([model.summary().selected[1:].sum() for model in fits])

    assert noise(options) < 0.5 < noise(options | naive)


def test_few_clusters_a_term_let_little_noise_in():
    """Each area has a positive stable frailty of index 0.8, by Kanter's formula."""
    rng, area = np.random.default_rng(0), np.repeat(np.arange(60), 30)
    x, angle, wait = rng.normal(size=60), rng.uniform(0, np.pi, 60), rng.exponential(size=60)
    frailty = np.sin(0.8 * angle) / np.sin(angle) ** 1.25 * (np.sin(0.2 * angle) / wait) ** 0.25
    noise = {f"noise{j}": values[area] for j, values in enumerate(rng.normal(size=(39, 60)))}
    rate = 0.02 * (frailty * np.exp(0.25 * x))[area]
    frame = coverage.followed(rng, rate, x=x[area], area=area, **noise)
    model = fit(frame, ["x", "noise*"], cluster="area", exposure="x", **LASSO)
    assert model.summary().selected.sum() <= 3


def test_a_term_that_one_cluster_has_is_not_taken_as_known():
    frame = patients(2400).assign(ward=lambda d: d.id % 120)
    frame = frame.assign(**{f"ward{k}": (frame.ward == k) * 1 for k in range(6)})
    summary = fit(frame, ["age", "ward?"], cluster="ward", **LASSO).summary()
    assert summary.selected["age"]
    assert summary.selected.sum() <= 3


def test_whole_weights_need_no_warning_once_they_are_explained():
    frame = patients().assign(w=lambda d: 1000 * d.w)
    assert not any(
        fit(frame, weights="w", robust=robust, ties="breslow").warnings for robust in (True, False)
    )


@pytest.mark.parametrize("cluster", [None, "ward"])
@pytest.mark.parametrize("refit", [False, True])
def test_an_exposure_keeps_its_full_adjustment(cluster, refit):
    frame = confounded()
    answer = in_r(
        f"f <- coxph({FORMULA}, d, cluster = {cluster or 'NULL'});"
        "g <- coxph(Surv(time, event) ~ female + rare + offset(coef(f)[1] * age), d);"
        f"p <- solve({'f$naive.var' if refit and cluster else 'f$var'});"
        "t <- cbind(0, solve(p[2:3, 2:3], p[2:3, 2:4]));"
        "list(coef = c(coef(f)[1], coef(g)), se = sqrt(c(f$var[1], diag(t %*% f$var %*% t(t)))))",
        d=frame,
    )
    model = fit(frame, TERMS, exposure="age", cluster=cluster, refit=refit, **LASSO)
    summary, known = model.summary(), 3 if refit else 1
    assert_allclose(summary.coef[:known], answer["coef"][:known], atol=1e-7)
    assert_allclose(summary.se, [*answer["se"], np.nan], rtol=1e-5)
    assert_allclose(model.path().query("term == 'age'").coef, answer["coef"][0], atol=1e-7)


def test_every_term_may_be_an_exposure():
    model = fit(patients(), exposure="*", refit=True, **LASSO)
    pd.testing.assert_frame_equal(model.summary(), fit(patients()).summary())


def test_selection_moves_an_unpenalized_term_s_coef_and_not_its_hazard_ratio():
    frame = confounded().assign(twin=lambda d: d.age + np.random.default_rng(3).normal(size=1500))
    got = fit(frame, ["age", "twin"], unpenalized="twin", **LASSO).summary().loc["twin"]
    want = fit(frame, ["age", "twin"]).summary().loc["twin"]
    assert abs(got.coef - want.coef) > want.se / 2
    assert_allclose(got.hazard_ratio, want.hazard_ratio)


def test_terms_that_fit_the_events_by_chance_are_refused():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 45))).add_prefix("n")
    with pytest.raises(DataError, match=r"too few events, \d+, for 45 terms"):
        fit(pd.concat([patients(50).drop(columns="noise"), noise], axis=1), "n*", **LASSO)


def test_the_textbook_s_table_says_what_was_dropped_and_how_to_keep_it():
    text = repr(fit(patients(), ["age", "noise", "site"], inference="textbook", **LASSO))
    assert "no effect: 'noise', 'site=south', 'site=west'" in text
    assert "joins its column's reference" in text
    assert 'penalty="none"' in text


def test_rows_are_not_called_subjects(tmp_path, no_figures):
    model = fit(intervals(100), start="start", cluster="id")
    model.save(tmp_path / "fit")
    assert repr(model).startswith(f"Cox model: {model.n_rows} rows,")
    assert "Subjects" not in (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_few_runs_of_the_other_simulations_give_what_the_many_do():
    assert formulas.simulate(3)[:, -3:].tolist() == [[0, 0, 1]] * 3
    assert risks.simulate("competing", 10).mean() >= 0.85


@pytest.mark.slow
def test_the_paper_s_config_gives_its_recipe_and_intervals(tmp_path, monkeypatch, no_figures):
    config = Path(__file__).parents[2] / "conf" / "paper.toml"
    monkeypatch.chdir(tmp_path)
    flags = "--scenario I --subjects 30000 --p 12 --output data/paper"
    assert main(["simulate", *flags.split()]) == 0
    assert main(["fit", "--config", str(config), "--output", "model"]) == 0
    model = DacCoxModel.load("model")
    got = model.summary().query("selected")
    assert (model.n_subsets, len(got)) == (100, 9)
    assert_allclose(np.log(got.lower), got.coef - 1.959964 * got.se, rtol=1e-6)
