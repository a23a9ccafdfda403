"""Effects and intervals come from the full fit, and what the data cannot answer is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import DAILY, coxph, fit, in_r, on_engines, patients, with_exposures

from simulations import coverage
from spark_daccox import DacCoxModel, DacCoxWarning, DataError

REPORTED = ["hazard_ratio", "lower", "upper", "p_value"]
LASSO = {"penalty": "adaptive-lasso"}


def sparse_and_full(frame, tmp_path, **options):
    fit(frame, **options | LASSO).save(tmp_path / "model")
    return DacCoxModel.load(tmp_path / "model"), fit(frame, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"cluster": "ward"}, {"event_value": 1, "competing": [2]}, {"refit": True}]
)
def test_selection_moves_no_effect_and_narrows_no_interval(options, tmp_path, no_figures):
    frame = coverage.weak_codes(np.random.default_rng(0), 3000)
    frame["ward"], kind = frame.index % 40, "survival_20"
    if "competing" in options:
        frame["event"], kind = frame.event * (1 + (frame.index % 3 == 0)), "incidence_20"
    covariates = ["x", "arm", "dx11?"]
    sparse, full = sparse_and_full(frame, tmp_path, covariates=covariates, **options)
    assert sparse.summary().selected.sum() < 6
    assert_allclose(sparse.summary()[REPORTED], full.summary()[REPORTED], rtol=1e-6)
    assert_allclose(*(m.standardize(frame, {"arm": [0, 1]}, [20]) for m in (sparse, full)), 1e-6)

    got, want = (m.predict(frame[:300], [20], intervals=True) for m in (sparse, full))
    assert_allclose(got[kind], sparse.predict(frame[:300], [20])[kind])
    assert not np.allclose(got[kind], want[kind], atol=1e-3)
    assert_allclose(got[f"{kind}_lower"], np.minimum(want[f"{kind}_lower"], got[kind]), 1e-6)
    assert_allclose(got[f"{kind}_upper"], np.maximum(want[f"{kind}_upper"], got[kind]), 1e-6)


def test_only_intervals_need_the_dropped_columns():
    frame = patients()
    model, new = fit(frame, ["age", "noise"], **LASSO), frame[["age"]][:3]
    assert model.predict(new, [1]).survival_1.notna().all()
    with pytest.raises(DataError, match="noise"):
        model.predict(new, [1], intervals=True)


def eventless(carriers=12):
    frame = patients(1500)
    return frame.assign(code=frame.index.isin(frame.index[frame.event == 0][:carriers]) * 1)


@pytest.mark.parametrize("penalty", ["none", "adaptive-lasso"])
@pytest.mark.parametrize("carriers", [4, 40])
def test_a_code_with_no_events_is_given_half_of_one(penalty, carriers):
    frame = eventless(carriers)
    answer = in_r(
        "f <- coxph(Surv(time, event) ~ age, d[d$code == 0, ]);"
        "g <- coxph(Surv(time, event) ~ offset(coef(f) * age), d);"
        "list(age = coef(f), expected = sum((d$event - resid(g))[d$code == 1]))",
        d=frame,
    )
    model, (expected,) = fit(frame, ["age", "code"], penalty=penalty), answer["expected"]
    got = model.summary()
    assert got.note["code"] == "infinite"
    assert got.loc["code", ["hazard_ratio", "lower", "p_value"]].isna().all()
    assert_allclose(got.upper["code"], -np.log(0.025) / expected, rtol=1e-5)
    assert_allclose(got.coef_unpenalized, [*answer["age"], np.log(0.5 / expected)], rtol=1e-5)
    survival = model.predict(frame.query("code == 1"), [frame.time.median()]).iloc[:, -1]
    assert (survival < 0.9999).all()


def test_an_eventless_reference_gives_the_same_risks_as_any_other():
    frame = eventless().assign(group=lambda d: np.where(d.code, "a", np.where(d.female, "b", "c")))
    models = [fit(frame, ["age", "group"], reference={"group": level}) for level in "ac"]
    time = [frame.time.median()]
    risks = [1 - model.predict(frame, time).iloc[:, -1] for model in models]
    assert_allclose(*risks, rtol=1e-4)


def test_counted_rows_expect_the_events_of_their_people():
    frame, options = eventless(), {"covariates": ["age", "code"], "ties": "breslow"}
    counted = fit(frame.assign(n=3), weights="n", robust=False, **options).summary()
    repeated = fit(pd.concat([frame] * 3), **options).summary()
    assert_allclose(counted[["coef", "upper"]], repeated[["coef", "upper"]], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("empty", "engine"), on_engines("east", "south", "west", spark="east"), indirect=["engine"]
)
def test_nothing_is_said_of_an_empty_cell(empty, engine, tmp_path, no_figures):
    frame = patients(900).assign(site=lambda d: np.array(["east", "south", "west"])[d.id % 3])
    frame = frame[(frame.site != empty) | (frame.female == 0)]
    fit(frame, (), formula="site * female").save(tmp_path / "model")
    model, seen = DacCoxModel.load(tmp_path / "model"), frame[frame.site != empty]
    with pytest.raises(DataError, match=f"cannot compare.*{empty}"):
        model.contrast({"site": empty, "female": 1}, {"site": empty, "female": 0})
    with pytest.raises(DataError, match=f"no estimate for {len(frame) - len(seen)} rows"):
        model.standardize(frame, {"female": [0, 1]}, [1], engine=engine)

    assert model.standardize(seen, {"female": [0, 1]}, [1], engine=engine).lower.notna().all()
    cells = fit(frame.assign(cell=frame.site + frame.female.astype(str)), "cell")
    for site in set(seen.site):
        got = model.contrast({"site": site, "female": 1}, {"site": site, "female": 0})
        want = cells.contrast({"cell": f"{site}1"}, {"cell": f"{site}0"})
        assert_allclose(got, want, rtol=1e-5)


def test_no_standardized_risk_outlasts_a_stratum():
    frame = patients().assign(site=lambda d: d.id % 2)
    end = frame.time.quantile(0.3)
    is_cut = (frame.site == 1) & (frame.time > end)
    frame.loc[is_cut, ["time", "event"]] = end, 0
    model = fit(frame, strata="site")
    assert model.standardize(frame, {"female": [0, 1]}, [end]).risk.notna().all()
    with pytest.raises(DataError, match="200 rows, the stratum's follow-up ended"):
        model.standardize(frame, {"female": [0, 1]}, [2 * end])


def with_a_small_stratum(size, days=None):
    """Its people are far older than the rest. Seven have the event, one after another."""
    frame = patients(800, days=days)[["time", "event", "age"]].assign(site=0)
    time = np.sort(frame.time.unique())[np.minimum(np.arange(1, size + 1), 8)]
    age = frame.age.mean() + 40 + np.arange(size) % 5
    small = pd.DataFrame({"time": time, "event": (np.arange(size) < 7) * 1, "age": age, "site": 1})
    return pd.concat([frame, small], ignore_index=True), small


@pytest.mark.parametrize("cells", [None, 1000])
def test_a_stratum_with_few_events_has_r_s_interval(cells, monkeypatch):
    if cells:  # as with too many times to take the mean at each
        monkeypatch.setattr("spark_daccox.limits.MEANS_CELLS", cells)
    frame, small = with_a_small_stratum(40, days=None if cells else 30)
    frame.loc[(frame.site == 1) & (frame.event == 0), "time"] = frame.time.max()
    new, time = small[["age", "site"]][:1], small.time.max()
    answer = in_r(
        "f <- coxph(Surv(time, event) ~ age + strata(site), d);"
        f"s <- summary(survfit(f, new, conf.type = 'log-log'), times = {time});"
        "list(limits = c(s$lower, s$upper))",
        d=frame,
        new=new,
    )
    got = fit(frame, "age", strata="site").predict(new, [time], intervals=True)
    assert_allclose(got.iloc[0, -2:].astype(float), answer["limits"], atol=2e-3)


def test_no_interval_once_under_eleven_are_at_risk():
    frame, small = with_a_small_stratum(13, days=30)
    model, times = fit(frame, "age", strata="site"), small.time[[2, 3]].tolist()
    with pytest.warns(DacCoxWarning, match="under 11 were at risk"):
        got = model.predict(frame.iloc[[0, -1]], times, intervals=True).filter(like="survival")
    assert got.isna().to_numpy().tolist() == [[False] * 6, [False] * 4 + [True] * 2]


def test_no_interval_where_clusters_were_not_followed_into_the_baseline(monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.SPANNED_STRATA", 2)
    frame = patients(900).assign(site=lambda d: d.id % 3, ward=lambda d: d.id % 41)
    model = fit(frame, strata="site", cluster="ward")
    with pytest.warns(DacCoxWarning, match="clusters cut across"):
        got = model.predict(frame[:5], [frame.time.median()], intervals=True)
    assert got.iloc[:, -3].notna().all()
    assert got.iloc[:, -2:].isna().all(axis=None)
    assert_allclose(
        model.summary().se,
        coxph(frame, "Surv(time, event) ~ age + female + rare + strata(site)", "cluster = ward")[
            "se"
        ],
        rtol=1e-5,
    )


@pytest.mark.parametrize("risk_sets", ["subset", "full"])
@pytest.mark.parametrize("kind", ["days", "continuous", "daily"])
def test_the_full_fit_s_baseline_leaves_the_sparse_one_as_it_was(kind, risk_sets, sharing):
    frame, options = patients(600, days=20 if kind == "days" else None), {}
    if kind == "daily":
        frame, daily = with_exposures(600)
        options = DAILY | {"daily": daily}
    options |= {"covariates": ["age", "female", "noise"], "subsets": 2, "risk_sets": risk_sets}
    sparse, textbook, full = (
        fit(frame, **options | more) for more in (LASSO, LASSO | {"inference": "textbook"}, {})
    )
    assert_allclose(sparse.baseline().hazard, textbook.baseline().hazard, rtol=1e-9)
    given = {"daily": options["daily"]} if kind == "daily" else {}
    assert_allclose(
        *(m.standardize(frame, {"female": [0, 1]}, [3], **given) for m in (sparse, full))
    )


def test_an_eventless_group_is_given_half_an_event_however_it_is_coded():
    frame = eventless(40)
    flag, number = (
        fit(frame.assign(code=values), ["age", "code"]).summary().coef["code"]
        for values in (frame.code, 1 + 3 * frame.code)
    )
    assert_allclose(3 * number, flag, rtol=0.02)
