"""The test of proportional hazards, where R's `cox.zph` has no answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from truth import fit, in_r, patients

# The robust score test of the products with g(t), from the score residuals of the wider model.
ROBUST = """
f <- coxph(Surv(time, event) ~ age + female, d, weights = w)
km <- survfit(Surv(time, event) ~ 1, d)
s <- survSplit(Surv(time, event) ~ ., d, cut = unique(d$time))
s$g <- 1 - c(1, km$surv)[findInterval(s$time, km$time, left.open = TRUE) + 1]
wide <- coxph(Surv(tstart, time, event) ~ age + female + I(age * g) + I(female * g), s,
              weights = w, robust = FALSE, init = c(coef(f), 0, 0), iter.max = 0)
i <- solve(wide$var)
u <- rowsum(residuals(wide, 'score') * s$w, s$ward)
r <- u[, 3:4] - u[, 1:2] %*% solve(i[1:2, 1:2], i[1:2, 3:4])
list(chisq = c(colSums(r)^2 / colSums(r^2), colSums(r) %*% solve(crossprod(r), colSums(r))))
"""


@pytest.mark.parametrize("days", [None, 10])
def test_the_test_is_robust_when_the_errors_are(sharing, days):
    frame = patients(300, days=days).assign(ward=lambda d: d.id % 75, w=lambda d: d.w + 0.5)
    model = fit(frame, ["age", "female"], weights="w", cluster="ward", inference="textbook")
    assert_allclose(model.evaluate(frame).ph_test.chisq, in_r(ROBUST, d=frame)["chisq"], rtol=1e-4)


@pytest.mark.slow
def test_the_robust_test_is_corrected_for_few_clusters(sharing):
    def tested(n_wards, inference):
        frame = patients(900).assign(ward=lambda d: d.id % n_wards)
        model = fit(frame, ["age", "female"], cluster="ward", inference=inference)
        return model.evaluate(frame).ph_test

    assert_allclose(*(tested(450, way).p_value for way in ("textbook", "corrected")), atol=0.01)
    plain, corrected = (tested(6, way) for way in ("textbook", "corrected"))
    assert (corrected.chisq < plain.chisq).all()
    assert (corrected.p_value > stats.chi2.sf(corrected.chisq, corrected.df)).all()


def test_ranks_serve_when_the_first_entrant_dies_alone():
    frame = patients(300).assign(start=lambda d: 10 + d.id % 7)
    frame = frame.assign(time=frame.start + frame.time)
    frame.loc[0, ["start", "time", "event"]] = 0, 1, 1
    answer = in_r(
        "f <- coxph(Surv(start, time, event) ~ age + female + rare, d);"
        "g <- function(t) ecdf(d$time[d$event == 1])(t);"
        "list(chisq = cox.zph(f, transform = g)$table[, 'chisq'])",
        d=frame,
    )
    evaluation = fit(frame, start="start").evaluate(frame)
    assert_allclose(evaluation.ph_test.chisq, answer["chisq"], rtol=1e-4)
    assert np.any(["ranks" in warning for warning in evaluation.metrics["warnings"]])
