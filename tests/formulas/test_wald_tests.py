"""The tests of nonlinearity and of interactions, against rms and against a change of basis."""

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose

from spark_daccox import DacCox


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(8), 600
    table = pd.DataFrame({"age": rng.uniform(40, 90, n), "arm": rng.choice(["no", "yes"], n)})
    risk = np.exp(((table["age"] - 60) / 25) ** 2 + 0.3 * (table["arm"] == "yes"))
    return table.assign(t=rng.exponential(1 / risk), e=(rng.random(n) < 0.8) * 1)


def wald(table, terms):
    return DacCox(formula=f"Surv(t, e) ~ {terms}", quiet=True).fit(table).tests()


def test_they_are_those_of_rms(table):
    want = in_r(
        """library(rms)
        a <- anova(cph(Surv(t, e) ~ rcs(age, c(45, 60, 70, 85)) * arm, d, eps = 1e-9))
        list(chisq = a[c(3, 1, 4), 1], df = a[c(3, 1, 4), 2])""",
        d=table,
    )
    got = wald(table, "rcs(age, c(45, 60, 70, 85)) * arm")
    names = ["age: nonlinear", "age with interactions", "arm with interactions"]
    assert list(got.index[3:-2]) == names
    assert_allclose(got.loc[names, ["chisq", "df"]].T, [want["chisq"], want["df"]], rtol=1e-5)


@pytest.mark.parametrize(
    ("spline", "same"),
    [
        ("ns(age, knots = c(60, 70), Boundary.knots = c(45, 85))", "rcs(age, c(45, 60, 70, 85))"),
        ("bs(age, df = 3)", "poly(age, 3)"),
        ("bs(age, df = 3)", "poly(age, 3, raw = TRUE)"),
    ],
)
def test_the_basis_does_not_matter(table, spline, same):
    got, want = (wald(table, f"{one} * arm").loc["age: nonlinear"] for one in (spline, same))
    assert_allclose(got, want, rtol=1e-4)


def test_a_broken_line_is_tested_at_its_break(table):
    got = wald(table, "bs(age, knots = 65, degree = 1)").loc["age: nonlinear"]
    assert_allclose(got, wald(table, "age + pmax(age, 65)").iloc[1], rtol=1e-5)
