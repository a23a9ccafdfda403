import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from truth import DAILY, exploded, fit, in_r, intervals, patients, with_exposures

CHECKS = (
    "list(c = concordance(f)$concordance,"
    "zph = cox.zph(f, transform = 'km', terms = FALSE)$table[, 'chisq'])"
)


def assert_as_in_r(evaluation, answer):
    assert_allclose(evaluation.concordance, answer["c"][0], rtol=1e-9)
    assert_allclose(evaluation.ph_test.chisq, answer["zph"], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("days", [None, 10])
@pytest.mark.parametrize("terms", [["age", "female", "rare"], ["female", "rare"]])
def test_plain_rows(sharing, days, terms):
    frame = patients(700, days=days)
    formula = f"Surv(time, event) ~ {' + '.join(terms)}"
    evaluation = fit(frame, terms, weights="w", robust=False, subsets=1).evaluate(frame)
    assert_as_in_r(
        evaluation, in_r(f"f <- coxph({formula}, d, weights = w + 0); {CHECKS}", d=frame)
    )


@pytest.mark.parametrize("days", [None, 10])
def test_intervals_and_strata(sharing, days):
    frame = intervals(500, days=days)
    model = fit(frame, ["age", "dose", "flare"], start="start", id="id", strata="site")
    formula = "Surv(start, time, event) ~ age + dose + flare + strata(site)"
    assert_as_in_r(model.evaluate(frame), in_r(f"f <- coxph({formula}, d); {CHECKS}", d=frame))


@pytest.mark.parametrize("days", [None, 30])
def test_daily_exposures(sharing, days):
    frame, daily = with_exposures(days=days, holes=0.05)
    formula = "Surv(start, time, event) ~ age + female + rare + pm + temp"
    answer = in_r(f"f <- coxph({formula}, d); {CHECKS}", d=exploded(frame, daily))
    assert_as_in_r(fit(frame, daily=daily, subsets=1, **DAILY).evaluate(frame), answer)


def test_calibration_is_kaplan_meier_by_decile(sharing):
    model, new = fit(patients(2000, days=30)), patients(2000, seed=1)
    table = model.evaluate(new, [7, 20]).calibration.query("time == 20")
    new = model.predict(new, 20).assign(risk=lambda d: 1 - d.survival_20)
    cuts = np.quantile(new.risk, np.arange(1, 10) / 10, method="lower")
    new["decile"] = np.searchsorted(cuts, new.risk.round(9) - 1e-8)
    answer = in_r(
        "s <- summary(survfit(Surv(time, event) ~ decile, d, conf.type = 'log-log'), times = 20);"
        "list(observed = 1 - s$surv, lower = 1 - s$upper, upper = 1 - s$lower, events = s$n.event)",
        d=new,
    )
    assert list(table.n) == list(new.groupby("decile").size())
    assert_allclose(table.predicted, new.groupby("decile").risk.mean(), rtol=1e-7)
    for column, values in answer.items():
        assert_allclose(table[column], values, rtol=1e-8)


def test_calibration_ranks_on_what_is_known_at_entry(sharing):
    frame = intervals(500)
    model = fit(frame, ["age", "dose"], start="start", id="id")
    later = frame.id.duplicated()
    leaked = frame.assign(dose=np.where(later, 50 * frame.event, frame.dose))
    want = model.evaluate(frame, 10).calibration
    assert want.n.sum() == (frame.groupby("id").start.min() < 10).sum()
    got = model.evaluate(leaked, 10).calibration
    assert_allclose(got.drop(columns="predicted"), want.drop(columns="predicted"))


@pytest.mark.parametrize("seed", [999, 1], ids=["its own rows", "new rows"])
def test_a_penalized_model_is_tested_at_the_refit_of_its_terms(seed):
    """Else the score is not zero, and the test rejects too often: see simulations/refitted.py."""
    model = fit(patients(300, 999), ["age", "female", "rare", "noise"], penalty="adaptive-lasso")
    terms, frame = model.summary().query("selected").index, patients(300, seed)
    assert 0 < len(terms) < 4
    answer = in_r(f"f <- coxph(Surv(time, event) ~ {' + '.join(terms)}, d); {CHECKS}", d=frame)
    got = model.evaluate(frame).ph_test
    assert_allclose(got.chisq, answer["zph"], rtol=1e-5)
    assert_allclose(
        got.p_value, stats.chi2.sf(answer["zph"], [1] * len(terms) + [len(terms)]), 1e-5
    )


def test_a_tiny_p_value_is_not_printed_as_zero():
    judged = fit(patients()).evaluate(patients())
    judged.ph_test["p_value"] = [1e-9, 0.00012, 0.5, np.nan]
    assert [line.split()[-1] for line in repr(judged).splitlines()[-4:-1]] == [
        "<0.0001",
        "0.0001",
        "0.5000",
    ]
    assert "&lt;0.0001" in judged._repr_html_()


def test_the_test_finds_an_effect_that_fades():
    frame = patients(3000)
    late = frame.time > 8
    frame.loc[late, "female"] = np.random.default_rng(0).permutation(frame.female[late])
    frame.loc[~late & (frame.event == 1) & (frame.id % 3 == 0), "female"] = 0
    p_value = fit(frame).evaluate(frame).ph_test.set_index("term").p_value
    assert p_value["female"] < 1e-4 < 0.01 < p_value["age"]
