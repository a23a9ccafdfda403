"""Text stays text, and a column of ids does not slip into a model unnoticed."""

import numpy as np
import pandas as pd
import pytest
from truth import assert_same_fit, fit, patients

from spark_daccox import DacCoxModel, DacCoxWarning, DataError


def coded(*codes):
    frame = patients()
    return frame.assign(dx=np.array(codes, object)[frame.id % len(codes)])


def lettered(frame):
    return frame.assign(dx="code " + frame.dx.astype(str))


@pytest.mark.parametrize("role", ["strata", "cluster"])
def test_typed_codes_that_look_like_one_number(role, tmp_path):
    frame = coded("250", "250.0", "250.00", "401")
    for at, (_, rows) in enumerate(frame.groupby("dx")):  # no one batch shows two spellings
        rows.to_parquet(tmp_path / f"{at}.parquet")
    assert_same_fit(fit(tmp_path, **{role: "dx"}), fit(lettered(frame), **{role: "dx"}))


def test_typed_ids_that_look_like_one_number(engine):
    frame = patients().assign(id=lambda d: [f"{i // 2}{'.0' * (i % 2)}" for i in d.id])
    assert fit(frame, id="id", engine=engine).n_subjects == 400
    with pytest.raises(DataError, match=r"1 row \(for example, 3\.0\)"):
        fit(pd.concat([frame, frame[frame.id == "3.0"]]), id="id")


def test_ids_written_one_way_are_split_as_their_numbers_are():
    frame, options = patients(), {"id": "id", "subsets": 3}
    as_text = frame.assign(id=frame.id.astype(float).astype(str))
    assert_same_fit(fit(as_text, **options), fit(frame, **options))


@pytest.mark.slow
def test_a_text_file_has_codes_only_if_some_cell_is_no_number(tmp_path):
    path, frame = tmp_path / "rows.csv", coded("250", "250.0", "V45")
    frame.to_csv(path, index=False)
    assert_same_fit(fit(path, strata="dx"), fit(lettered(frame), strata="dx"))
    coded("250", "250.0", "401").to_csv(path, index=False)
    with pytest.warns(DacCoxWarning, match="1 and 1.0 would be one value"):
        assert_same_fit(fit(path, strata="dx"), fit(coded("a", "a", "b"), strata="dx"))


@pytest.mark.parametrize("options", [{"covariates": ["age", "dx"]}, {"strata": "dx"}])
def test_a_declared_level_is_not_missing(options, tmp_path):
    frame = coded("EU", "NA", "SA", None).astype({"dx": "category"})
    frame.to_parquet(tmp_path / "rows.parquet")
    want = fit(lettered(frame.dropna()), **options)
    for table in (frame, tmp_path / "rows.parquet"):
        got = fit(table, **options)
        assert got.n_dropped == 100
        np.testing.assert_allclose(got.summary().coef, want.summary().coef)


@pytest.mark.slow
@pytest.mark.parametrize(("code", "kind"), [("250.0", object), ("NA", "category")])
def test_a_saved_model_reads_new_rows_as_it_read_its_own(code, kind, tmp_path, no_figures):
    frame = coded("250", code).astype({"dx": kind})
    fit(frame, strata="dx").save(tmp_path / "model")
    rows = frame[frame.dx == code]
    rows.to_csv(tmp_path / "rows.csv", index=False)
    got = DacCoxModel.load(tmp_path / "model").predict(tmp_path / "rows.csv", [9])
    want = fit(lettered(frame), strata="dx").predict(lettered(rows), [9])
    np.testing.assert_allclose(got.survival_9, want.survival_9)


def test_a_declared_order_that_is_not_used():
    frame = coded("low", "mid", "high")
    frame["dx"] = pd.Categorical(frame.dx, ["unseen", "low", "mid", "high"])
    assert "reference={'dx': 'low'}" in fit(frame, ["dx"]).warnings[0]
    assert not fit(frame, ["dx"], reference="dx=low").warnings
    assert not fit(frame.astype({"dx": str}).astype({"dx": "category"}), ["dx"]).warnings


def test_polars():
    polars = pytest.importorskip("polars")
    frame = coded("NA", "EU").astype({"dx": "category"})
    terms = ["age", "race", "dx"]
    table = polars.DataFrame(frame.to_dict("list"), schema_overrides={"dx": polars.Categorical})
    want = fit(frame, terms)
    for form in (table, table.lazy()):
        assert_same_fit(fit(form, terms), want)
        got = want.predict(form).linear_predictor
        np.testing.assert_allclose(got, want.predict(frame).linear_predictor)


@pytest.mark.parametrize("name", ["age*female", "age:female", "age + rare", "log(age)", "I(age^2)"])
def test_a_formula_is_not_taken_for_a_pattern(name):
    with pytest.raises(DataError, match="formula"):
        fit(patients(), ["rare", name])


def test_names_and_patterns_that_only_resemble_a_formula():
    frame = patients().assign(**{"log(age)": lambda d: np.log(d.age), "age_female": lambda d: d.o})
    with pytest.warns(DacCoxWarning, match="a pattern, not a formula"):
        model = fit(frame, ["LOG(age)", "age*female"])
    assert list(model.summary().index) == ["log(age)", "age_female"]


def test_a_stratum_label_has_the_limit_of_a_level():
    with pytest.raises(DataError, match=r"'dx' has 1 values? of over 1,000 characters"):
        fit(coded("a", "b" * 5000), strata="dx")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("QX{0:07}      2018030120180305 01  I5023   ", "fixed-width"),
        ("QX{0:07}2018030120180305", "fixed-width"),
        ("QX{0:07}  DOE, JANE    2018030120180305", "fixed-width"),
        ("QX{0:07} 71 F 5 1", "fixed-width"),
        ("QX{0:07},F,2018-03-01,white,71", "first line holds the names"),
    ],
)
def test_a_file_without_names_is_refused_and_not_quoted(line, words, tmp_path):
    (tmp_path / "rows.dat").write_text("\n".join(map(line.format, range(60))))
    with pytest.raises(DataError, match=words) as refusal:
        fit(tmp_path / "rows.dat")
    assert "QX" not in str(refusal.value)
