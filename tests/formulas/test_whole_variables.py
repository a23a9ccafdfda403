"""The group adaptive LASSO: its optimality conditions, and what it must not depend on."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from truth import fit, patients

from spark_daccox.method.group_lasso import (
    BIC_TOLERANCE,
    Grouping,
    GroupLasso,
    standardized,
    whole_variable_path,
)
from spark_daccox.method.lasso import adaptive_lasso_path

LASSO = {"penalty": "adaptive-lasso"}


def problem(seed):
    """Factors, numbers and some of their interactions, with correlated estimates."""
    rng = np.random.default_rng(seed)
    sizes = dict(zip("abcdef", rng.choice([1, 1, 2, 4], 6), strict=True))
    sets = [*sizes, *(pair for pair in itertools.combinations("abcd", 2) if rng.random() < 0.6)]
    sets += ["abc"] * (seed % 2)
    variables = [frozenset(s) for s in sets for _ in range(min(np.prod([sizes[v] for v in s]), 4))]
    p = len(variables)
    x = rng.normal(size=(3 * p, p)) + rng.choice([0, 1, 10]) * rng.normal(size=(3 * p, 1))
    precision = x.T @ x
    strength = {v: rng.choice([0, 0, 0.3, 3]) for v in dict.fromkeys(variables)}
    noise = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=p))
    return noise + rng.normal(size=p) * [strength[v] for v in variables], precision, variables


def unexplained(gradient, groups, radii):
    """The least |gradient + Σ u|, with each u on its group and within its radius: by SciPy."""
    members, owner = np.concatenate(groups), np.repeat(range(len(groups)), list(map(len, groups)))

    def squared(u):
        rest = gradient + np.bincount(members, u * radii[owner], len(gradient))
        return rest @ rest / radii.max() ** 2, 2 * rest[members] * radii[owner] / radii.max() ** 2

    within = {
        "type": "ineq",
        "fun": lambda u: 1 - np.bincount(owner, u**2),
        "jac": lambda u: -2 * u * (owner == np.arange(len(groups))[:, None]),
    }
    start, options = np.zeros(len(members)), {"ftol": 1e-16, "maxiter": 500}
    return (
        optimize.minimize(squared, start, jac=True, constraints=within, options=options).fun ** 0.5
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_path_meets_the_optimality_conditions(seed):
    estimate, precision, variables = problem(seed)
    grouping, gamma = Grouping.of(variables), [1, 0.5, 2][seed % 3]
    kept = grouping.widened(np.arange(len(estimate)) == seed - 6)
    path = whole_variable_path(estimate, precision, grouping, kept, gamma, np.log(500))
    to_theta, groups, sizes = standardized(np.linalg.inv(precision), grouping, kept)
    norms = np.array([np.linalg.norm((to_theta @ estimate)[group]) for group in groups])
    weights = sizes ** ((1 + gamma) / 2) / norms**gamma

    assert not path.coefs[0][~kept].any()
    for penalty, beta in list(zip(path.lambdas, path.coefs, strict=True))[:-1:3]:
        theta = to_theta @ beta
        gradient = np.linalg.solve(to_theta.T, precision @ (beta - estimate))
        is_out = np.array([not beta[group].any() for group in groups])
        for at in np.flatnonzero(~is_out):
            own = theta[groups[at]]
            gradient[groups[at]] += penalty * weights[at] * own / np.linalg.norm(own)
        assert_allclose(gradient[beta != 0], 0, atol=1e-6 * max(penalty, 1))
        if is_out.any():
            out = list(itertools.compress(groups, is_out))
            assert unexplained(gradient * (beta == 0), out, penalty * weights[is_out]) < 1e-4
        for own, above in zip(grouping.own, grouping.above, strict=True):
            assert beta[own].all() or not beta[np.r_[own, above]].any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_other_lambda_has_a_lower_bic(seed):
    estimate, precision, variables = problem(seed)
    grouping, kept, cost = Grouping.of(variables), np.zeros(len(estimate), bool), np.log(500)
    path = whole_variable_path(estimate, precision, grouping, kept, 1, cost)
    to_theta, groups, sizes = standardized(np.linalg.inv(precision), grouping, kept)
    target, to_beta = to_theta @ estimate, np.linalg.inv(to_theta)
    weights = sizes / [np.linalg.norm(target[group]) for group in groups]
    solver, theta = GroupLasso(target, to_beta.T @ precision @ to_beta, groups, weights), 0 * target
    least = (path.loss + cost * np.count_nonzero(path.coefs, axis=1)).min()
    for penalty in np.geomspace(path.lambdas[0], 0.05, 150):
        theta = solver.solve(penalty, theta)
        assert solver.loss(theta) + cost * np.count_nonzero(theta) > least - BIC_TOLERANCE


def test_single_terms_follow_the_exact_path():
    estimate, precision, _ = problem(2)
    exact, theta = adaptive_lasso_path(estimate, precision), 0 * estimate
    solver = GroupLasso(estimate, precision, np.arange(len(theta))[:, None], 1 / np.abs(estimate))
    for penalty, want in zip(exact.lambdas[:-1], exact.coefs, strict=False):
        theta = solver.solve(penalty, theta)
        assert_allclose(theta, want, atol=1e-6)


def interacting(n=3000):
    """Age matters for one race only, and in a curve."""
    frame, rng = patients(n), np.random.default_rng(1)
    eta = (frame.race == "black") * np.abs(frame.age - 70) / 6 + 0.3 * frame.female
    time = rng.exponential(30 * np.exp(-eta))
    return frame.assign(time=np.minimum(time, 30), event=time < 30)


@pytest.mark.slow
def test_selection_does_not_depend_on_the_reference_or_the_basis():
    frame, predictors = interacting(), []
    for spline, reference in (
        ("ns(age, knots = 70, Boundary.knots = c(58, 82))", "black"),
        ("rcs(age, c(58, 70, 82))", "white"),
        ("rcs(I(5 - age/10), c(-3.2, -2, -0.8))", "other"),
    ):
        formula = f"{spline} * race + female * site + race:female + ns(noise, 3)"
        model = fit(
            frame, (), formula=formula, reference={"race": reference}, inference="textbook", **LASSO
        )
        kept = model.tests().query("df > 0").df
        column = "I(5 - age/10)" if "I(" in spline else "age"
        assert kept.to_dict() == {
            f"{column}: nonlinear": 3,
            f"{column} with interactions": 6,
            "race with interactions": 6,
            "female with interactions": 1,
            spline: 2,
            "race": 2,
            "female": 1,
            f"{spline}:race": 4,
            "GLOBAL": 9,
        }
        eta = model.predict(frame).linear_predictor
        predictors.append(eta - eta.mean())
    assert_allclose(predictors[1:], [predictors[0]] * 2, atol=1e-6)


def test_select_is_a_choice_with_or_without_a_formula():
    frame = interacting()
    by_terms = fit(frame, (), formula="female + race", select="terms", **LASSO).summary()
    assert by_terms.equals(fit(frame, ["female", "race"], **LASSO).summary())
    options = {"reference": {"race": "white"}, **LASSO}
    assert list(fit(frame, ["race"], **options).summary().selected) == [True, False]
    assert fit(frame, ["race"], select="variables", **options).summary().selected.all()


def test_every_term_that_reads_an_exposure_is_held_and_keeps_its_main_effects():
    formula = "ns(noise, 2) + I(noise > 1) + abs(noise):site + site + race + w"
    table = fit(interacting(), (), formula=formula, exposure="noise", **LASSO).summary()
    held = table[table.index.str.contains("noise")]
    assert len(held) == 6
    assert_allclose(held[["coef", "se"]], held[["coef_unpenalized", "se_unpenalized"]], rtol=1e-9)
    assert table.selected[["site=south", "site=west"]].all()
    assert not table.selected["w"]
