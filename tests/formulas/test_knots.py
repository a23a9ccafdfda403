"""Knots are where R puts them, however tied the values are and however the rows are cut up."""

import functools

import numpy as np
import pandas as pd
import pytest
from ask_r import in_r
from numpy.testing import assert_allclose
from truth import coxph, fit, patients

from spark_daccox import DacCoxWarning, DataError, limits

N_COLUMNS = 80


@functools.cache
def tied(seed):
    """A column that may be heaped at either end or within, and a number of knots."""
    rng = np.random.default_rng(seed)
    n = rng.choice([60, 140, 400, 1000])
    x = rng.lognormal(1, 0.7, n).round(rng.choice([0, 1, 1, 3, 3]))
    low, high = np.quantile(x, rng.choice([0, 0.04, 0.05, 0.2, 0.45], 2) * [1, -1] + [0, 1])
    x = np.clip(x, low, high)
    x[rng.random(n) < rng.choice([0, 0, 0.04, 0.4])] = np.median(x)
    return np.sort(x) if seed % 2 else x, int(rng.integers(3, 9))


@functools.cache
def hmisc_s_knots():
    columns = map(tied, range(N_COLUMNS))
    rows = pd.concat(pd.DataFrame({"i": i, "x": x, "k": k}) for i, (x, k) in enumerate(columns))
    return in_r(
        "lapply(split(d, d$i), function(s) {knots <- NA_real_; capture.output(try(knots <-"
        " Hmisc::rcspline.eval(s$x, nk = s$k[1], knots.only = TRUE), TRUE)); knots})",
        d=rows,
    )


def in_files(frame, folder):
    for part, rows in enumerate(np.array_split(np.arange(len(frame)), 5)):
        frame.iloc[rows].to_parquet(folder / f"{part}.parquet")
    return str(folder)


def written(knots):
    return f"c({', '.join(map(repr, map(float, knots)))})"


def assert_same_basis(frame, table, formula, with_knots):
    got, want = fit(table, (), formula=formula), fit(frame, (), formula=with_knots)
    assert_allclose(got.loglik, want.loglik, rtol=1e-10)
    assert_allclose(got.summary().coef, want.summary().coef, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(N_COLUMNS))
def test_rcs_has_the_knots_of_hmisc(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SKETCH", 16 if seed % 4 < 2 else limits.SKETCH)
    (x, k), knots = tied(seed), hmisc_s_knots()[str(seed)]
    frame = patients(len(x)).assign(x=x)
    if np.isnan(knots).any():
        with pytest.raises(DataError, match="too few different values"):
            fit(frame, (), formula=f"rcs(x, {k})")
    else:
        table = in_files(frame, tmp_path)
        assert_same_basis(frame, table, f"rcs(x, {k})", f"rcs(x, {written(knots)})")


def test_fewer_knots_than_were_asked_for_are_named():
    frame = patients().assign(x=lambda table: table.id % 6)
    with pytest.warns(DacCoxWarning, match=r"rcs\(x, 5\) has 4 knots: 1, 2, 3, 4\."):
        assert len(fit(frame, (), formula="rcs(x, 5)").summary()) == 3


@pytest.mark.parametrize("seed", range(6))
def test_quantiles_are_exact_however_the_rows_are_cut_up(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SKETCH", 16)
    frame = patients(300 + 211 * seed, seed)
    frame = frame.sort_values("noise") if seed % 2 else frame
    noise, age = (np.quantile(frame[name], np.arange(1, 5) / 5) for name in ("noise", "age"))
    with_knots = f"ns(noise, knots = {written(noise)}) + bs(age, knots = {written(age)})"
    assert_same_basis(frame, in_files(frame, tmp_path), "ns(noise, 5) + bs(age, 7)", with_knots)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_knot_on_a_heaped_end_moves_an_eighth_of_the_way_to_the_next(sign):
    frame = patients(600).assign(x=lambda table: sign * table.age * (table.id % 5 > 1))
    knots = np.quantile(frame.x, [0.25, 0.5, 0.75])[::sign]
    assert knots[0] == 0
    knots[0] = knots[1] / 8
    want = coxph(frame, f"Surv(time, event) ~ splines::ns(x, knots = {written(knots.round(9))})")
    assert_allclose(fit(frame, (), formula="ns(x, df = 4)").summary().coef, want["coef"], rtol=1e-5)


def test_where_every_knot_is_on_one_end_the_other_values_place_them():
    frame = patients(600).assign(x=lambda table: table.age * (table.id % 5 == 0))
    inner = np.quantile(frame.x[(frame.x > 0) & (frame.x < frame.x.max())], [1 / 3, 2 / 3])
    assert_same_basis(frame, frame, "ns(x, 3)", f"ns(x, knots = {written(inner)})")
