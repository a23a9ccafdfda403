"""The group adaptive LASSO: its optimality conditions, and what it must not depend on."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from truth import fit, knots, patients, quadratic

LASSO = {"penalty": "adaptive-lasso"}


def problem(seed, n=1500):
    """Factors, numbers and some of their interactions, with correlated estimates."""
    rng = np.random.default_rng(seed)
    shared = rng.choice([0, 0.5, 1]) * rng.normal(size=n)
    frame, eta = pd.DataFrame(index=range(n)), 0
    for name, size in zip("abcdef", rng.choice([1, 1, 2, 3], 6), strict=True):
        x = rng.normal(size=n) + shared
        frame[name] = x if size == 1 else pd.qcut(x, size + 1, list("pqrs")[: size + 1]).astype(str)
        eta = eta + x * rng.choice([0, 0, 0.1, 0.4])
        if name == "b":
            eta = eta * (1 + x * rng.choice([0, 0.5]))
    products = [":".join(pair) for pair in itertools.combinations("abcd", 2) if rng.random() < 0.6]
    formula = " + ".join([*"abcdef", *products, *["a*b*c"] * (seed % 2)])
    return frame.assign(time=rng.exponential(np.exp(-eta)), event=1), formula


class Penalty:
    """As docs/method.md defines it: θ, and each variable's own terms, group and weight."""

    def __init__(self, frame, formula, gamma=1, kept=""):
        full = fit(frame, (), formula=formula)
        self.estimate, self.precision = quadratic(full)
        covariance = full.covariance().to_numpy()
        of_term = [frozenset(part[0] for part in name.split(":")) for name in full.summary().index]
        self.kept = np.array([variable <= set(kept) for variable in of_term])
        self.to_theta, self.own, self.groups = np.diag(covariance.diagonal() ** -0.5), [], []
        for variable in dict.fromkeys(itertools.compress(of_term, ~self.kept)):
            own = [at for at, other in enumerate(of_term) if other == variable]
            group = [at for at, other in enumerate(of_term) if other > variable] + own
            whitening = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(group, group)]))
            self.to_theta[np.ix_(own, group)] = whitening[-len(own) :]
            self.own.append(own)
            self.groups.append(group)
        self.target = self.to_theta @ self.estimate
        norms = np.array([np.linalg.norm(self.target[group]) for group in self.groups])
        self.weights = np.array(list(map(len, self.own))) ** ((1 + gamma) / 2) / norms**gamma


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


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_path_meets_the_optimality_conditions(seed):
    (frame, formula), gamma, kept = (
        problem(seed),
        [1, 0.5, 2][seed % 3],
        "abcdef"[seed - 6] * (seed >= 6),
    )
    known = Penalty(frame, formula, gamma, kept)
    to_theta, groups, weights = known.to_theta, known.groups, known.weights
    model = fit(frame, (), formula=formula, gamma=gamma, unpenalized=list(kept), **LASSO)
    lambdas, coefs, _ = knots(model)

    assert not coefs[0][~known.kept].any()
    for penalty, beta in list(zip(lambdas, coefs, strict=True))[:-1:3]:
        theta = to_theta @ beta
        gradient = np.linalg.solve(to_theta.T, known.precision @ (beta - known.estimate))
        is_out = np.array([not beta[group].any() for group in groups])
        for at in np.flatnonzero(~is_out):
            own = theta[groups[at]]
            gradient[groups[at]] += penalty * weights[at] * own / np.linalg.norm(own)
        assert_allclose(gradient[beta != 0], 0, atol=1e-6 * max(penalty, 1))
        if is_out.any():
            out = list(itertools.compress(groups, is_out))
            assert unexplained(gradient * (beta == 0), out, penalty * weights[is_out]) < 1e-4
        for own, group in zip(known.own, groups, strict=True):
            assert beta[own].all() or not beta[group].any()


def solutions(known, lambdas):
    """The loss and the number of terms at each λ, by the alternating direction method."""
    to_beta = np.linalg.inv(known.to_theta)
    gram, members = to_beta.T @ known.precision @ to_beta, np.concatenate(known.groups)
    copy = np.eye(len(gram))[members]
    owner = np.repeat(np.eye(len(known.groups)), list(map(len, known.groups)), axis=0)
    solve, radii = np.linalg.inv(gram + copy.T @ copy), np.outer(lambdas, known.weights)
    shrunk = debt = np.zeros((len(lambdas), len(members)))
    for _ in range(5000):
        theta = (gram @ known.target + (shrunk - debt) @ copy) @ solve
        wanted, before = theta[:, members] + debt, shrunk
        shares = np.maximum(1 - radii / np.sqrt(wanted**2 @ owner + 1e-300), 0)
        shrunk = wanted * (shares @ owner.T)
        debt = wanted - shrunk
        if max(abs(shrunk - before).max(), abs(shrunk - theta[:, members]).max()) < 1e-4:
            gap, is_out = theta - known.target, (abs(shrunk) < 1e-30) @ copy > 0
            return np.einsum("ki,ij,kj->k", gap, gram, gap), (~is_out).sum(axis=1)
    raise AssertionError("no solution")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_other_lambda_has_a_lower_bic(seed):
    frame, formula = problem(seed)
    model = fit(frame, (), formula=formula, **LASSO)
    lambdas = np.geomspace(model.path()["lambda"].max(), 0.05, 150)
    loss, df = solutions(Penalty(frame, formula), lambdas)
    assert -0.01 < (loss + np.log(model.n_events) * df).min() - model.bic < 2


def test_single_terms_follow_the_exact_path():
    formula = "age + female + rare + noise + o"
    got, want = (
        knots(fit(patients(), (), formula=formula, select=select, **LASSO))
        for select in ("variables", "terms")
    )
    for ours, exact in zip(got, want, strict=True):
        assert_allclose(ours, exact, atol=1e-6)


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
