import hashlib
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import fit, patients

from spark_daccox import DacCoxModel, DacCoxModels, DacCoxWarning, DataError

RELEASED = Path(__file__).parent / "format_1"


@pytest.fixture(scope="module")
def frame():
    rows = patients().assign(id=lambda d: "BENE" + d.id.astype(str), same=1)
    return rows.assign(race=rows.race.replace("other", '<b>&"x'))


@pytest.fixture(scope="module")
def model(frame):
    options = {"id": "id", "strata": "site", "unpenalized": "race", "penalty": "adaptive-lasso"}
    return fit(frame, ["age", "female", "race", "noise", "same"], reference="race=white", **options)


@pytest.fixture
def saved(model, tmp_path, no_figures):
    model.save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.oldest
def test_a_loaded_model_is_the_same_model(model, saved, frame):
    loaded = DacCoxModel.load(saved)
    for table in ("summary", "path", "baseline"):
        pd.testing.assert_frame_equal(
            getattr(loaded, table)(), getattr(model, table)(), check_exact=True
        )
    pd.testing.assert_frame_equal(
        loaded.predict(frame, 7), model.predict(frame, 7), check_exact=True
    )
    assert (repr(loaded), loaded.warnings) == (repr(model), model.warnings)
    assert not any(b"BENE" in file.read_bytes() for file in saved.iterdir())


@pytest.mark.oldest
def test_format_1_still_opens():
    """Never write these files again: they stand for models that users have saved."""
    model = DacCoxModel.load(RELEASED / "model")
    want = pd.read_csv(RELEASED / "predictions.csv", dtype={"zip": str, "dx": str})
    got = model.predict(want.iloc[:, :-3], [3, 9], daily=RELEASED / "daily.csv")
    assert_allclose(got.iloc[:, -3:], want.iloc[:, -3:], rtol=1e-12)
    table = pd.read_csv(RELEASED / "model" / "coefficients.csv").set_index("term")
    assert_allclose(
        model.summary().loc[table.index, "coef":"p_value"], table.loc[:, "coef":"p_value"]
    )
    assert_allclose(model.path().coef, pd.read_csv(RELEASED / "model" / "path.csv").coef)


@pytest.mark.oldest
def test_format_2_still_opens():
    """Never write these files again either."""
    folder = RELEASED.with_name("format_2")
    models = DacCoxModels.load(folder / "models")
    model, want = models["m"], pd.read_csv(folder / "predictions.csv")
    inputs = want[["age", "female", "race", "noise"]]
    assert_allclose(
        model.predict(inputs, [9], intervals=True).drop(columns=inputs.columns),
        want.drop(columns=inputs.columns),
        rtol=1e-9,
    )
    saved = pd.read_csv(folder / "models" / "coefficients.csv")
    assert_allclose(models.summary()[["coef", "se"]], saved[["coef", "se"]])
    assert list(models) == ["m", ("m", "north"), ("m", "other")]
    assert model.describe().loc["race=white", "subjects"] > 0
    assert len(models.heterogeneity()) > 0


@pytest.mark.parametrize("name", ["format_3", "format_4/frailty", "format_4/imputed"])
def test_later_formats_still_open(name):
    """Nor these."""
    folder = RELEASED.parent / name
    model, want = DacCoxModel.load(folder / "model"), pd.read_csv(folder / "predictions.csv")
    got = model.predict(want[["age", "female", "hospital"]], [9])
    assert_allclose(got["survival_9"], want["survival_9"], rtol=1e-9)
    saved, columns = pd.read_csv(folder / "model" / "coefficients.csv"), ["coef", "se", "upper"]
    assert_allclose(model.summary()[columns], saved[columns])


def as_format_1(folder, **changed):
    """Rewrite a saved model as the first release would have."""
    content = json.loads((folder / "model.json").read_text(encoding="utf-8"))
    del content["checksum"], content["baseline"]["is_coarse"]
    numbers = [term | {"levels": [], "others": []} for term in content.pop("terms")]
    assert not content.pop("vocabularies")
    content["covariates"] = numbers
    with np.load(folder / "arrays.npz") as archive:
        arrays = {k: archive[k] for k in archive if k not in ("baseline_spans", "covariance")}
    np.savez(packed := io.BytesIO(), **arrays | changed)
    content["format_version"] = 1
    checked = json.dumps(content, sort_keys=True).encode() + packed.getvalue()
    content["checksum"] = hashlib.sha256(checked).hexdigest()
    (folder / "model.json").write_text(json.dumps(content))
    (folder / "arrays.npz").write_bytes(packed.getvalue())
    return DacCoxModel.load(folder)


@pytest.mark.slow
def test_format_1_says_that_it_lacks_the_end_of_each_stratum(tmp_path, frame, no_figures):
    frame = frame[(frame.site != "west") | (frame.time < 5)]
    fit(frame, strata="site").save(tmp_path / "old")
    as_format_1(tmp_path / "old").save(tmp_path / "again")
    with pytest.warns(DacCoxWarning, match=f"flat for {(frame.site == 'west').sum()} of") as said:
        got = DacCoxModel.load(tmp_path / "again").predict(frame, 7)
    assert got.survival_7.notna().all()
    assert len(said) == 1


def test_format_1_says_that_its_baseline_is_coarse(tmp_path, no_figures):
    frame = patients(8000).assign(site=lambda d: np.maximum(d.id - 4000, 0) // 13)
    model = fit(frame, strata="site")
    model.save(tmp_path / "old")
    with pytest.warns(DacCoxWarning, match="too few times"):  # 308 strata had room for 1,623 each
        as_format_1(tmp_path / "old").predict(frame, 1)


@pytest.mark.slow
def test_hidden_events_are_empty_in_either_format(tmp_path):
    model = fit(patients(days=4), hide_small_counts=True)
    model.save(tmp_path / "model")
    new = DacCoxModel.load(tmp_path / "model")
    made_up = np.c_[1:5, model.baseline().hazard, np.zeros(4)]
    for loaded in new, as_format_1(tmp_path / "model", baseline_totals=made_up):
        assert loaded.baseline().events.isna().all()
        assert_allclose(loaded.baseline().hazard, model.baseline().hazard)
        assert loaded.plot_survival().axes[0].has_data()
    assert_allclose(*(m.plot_survival().axes[0].lines[0].get_xydata() for m in (new, model)))
    loaded.save(tmp_path / "again")
    page = (tmp_path / "again" / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 1  # no curve: four steps may be four events


@pytest.mark.parametrize(
    "roles",
    [
        {"strata": "patient", "cluster": "patient"},
        {"strata": ["female", "patient"], "cluster": "PATIENT"},
        {
            "strata": "patient",
            "id": "patient",
            "start": "start",
            "weights": "many",
            "robust": False,
        },
    ],
)
def test_strata_that_are_patients_are_not_saved(tmp_path, roles, no_figures):
    frame = patients(600).assign(patient=lambda d: "BENE" + (d.id % 10).astype(str), many=50)
    if "start" in roles:
        frame = frame.assign(start=frame.id * 40, time=frame.id * 40 + frame.time)
    model = fit(frame, ["age"], **roles)
    model.save(tmp_path / "model")
    assert not any(b"BENE" in file.read_bytes() for file in (tmp_path / "model").iterdir())
    with np.load(tmp_path / "model" / "arrays.npz") as arrays:
        assert not [name for name in arrays if "baseline" in name]
    assert any("keeps no baseline" in text for text in model.warnings) == ("cluster" in roles)


def test_clusters_that_are_not_patients_keep_their_baseline():
    roles = {"strata": "site", "cluster": "site"}
    assert fit(patients(600), ["age"], **roles).baseline().empty
    assert len(fit(patients(601), ["age"], **roles).baseline())
    assert len(fit(patients(600), ["age"], id="id", **roles).baseline())


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text(encoding="utf-8")) | changes))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (
            lambda d: edit(d / "model.json", format_version=99),
            "newer release",
        ),
        (lambda d: edit(d / "model.json", covariates=[]), "damaged"),
        (lambda d: (d / "model.json").write_text('{"format_ver'), "damaged"),
        (lambda d: (d / "model.json").write_text("[]"), "damaged"),
        (lambda d: (d / "arrays.npz").write_bytes(b"PK"), "damaged"),
        (lambda d: (d / "arrays.npz").unlink(), "arrays.npz"),
        (lambda d: (d / "model.json").unlink(), "model.json"),
    ],
)
def test_a_damaged_or_newer_model_is_refused_by_name(saved, damage, words):
    damage(saved)
    with pytest.raises(DataError, match=words) as caught:
        DacCoxModel.load(saved)
    assert str(saved) in str(caught.value)


def test_a_fault_in_drawing_does_not_cost_the_fit(model, tmp_path, monkeypatch, no_figures):
    monkeypatch.setattr("jinja2.Template.render", None)
    with pytest.warns(DacCoxWarning, match="report.html"):
        model.save(tmp_path / "model")
    assert DacCoxModel.load(tmp_path / "model").loglik == model.loglik


def test_small_counts_can_be_hidden(tmp_path, no_figures):
    frame = patients()
    frame.loc[:6, "age"] = np.nan
    fit(frame, hide_small_counts=True).save(tmp_path / "model")
    for name in ("model.json", "report.html"):
        assert "7 rows" not in (tmp_path / "model" / name).read_text(encoding="utf-8")
    loaded = DacCoxModel.load(tmp_path / "model")
    assert loaded.n_dropped == "<11"
    assert "<11 rows dropped" in repr(loaded)


def test_the_notebook_display_and_plots(model, frame):
    assert "&lt;b&gt;&amp;" in model._repr_html_()
    assert "<b>" not in model._repr_html_()
    for figure in (
        model.plot_forest(),
        model.plot_path(),
        model.plot_survival(),
        model.evaluate(frame).plot_calibration(),
    ):
        assert any(axes.has_data() for axes in figure.axes)


def test_only_intended_names_are_public():
    import spark_daccox

    assert set(spark_daccox.__all__) == {
        "ConvergenceError", "DacCox", "DacCoxModel", "DacCoxWarning", "DataError", "__version__",
        "survival_curves", "DacCoxModels", "fit_many", "evaluate_risk", "case_crossover", "balance",
    }  # fmt: skip
