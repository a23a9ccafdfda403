import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import fit, patients

from spark_daccox import DacCoxModel, DacCoxWarning, DataError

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
def saved(model, tmp_path, monkeypatch):
    monkeypatch.setattr(DacCoxModel, "_report", lambda self: "")  # drawing takes a second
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


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text(encoding="utf-8")) | changes))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda d: edit(d / "model.json", format_version=2), "newer release"),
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


def test_a_fault_in_drawing_does_not_cost_the_fit(model, tmp_path, monkeypatch):
    monkeypatch.setattr("spark_daccox.report.page.render", lambda *args: 1 / 0)
    with pytest.warns(DacCoxWarning, match="report.html"):
        model.save(tmp_path / "model")
    assert DacCoxModel.load(tmp_path / "model").loglik == model.loglik


def test_small_counts_can_be_hidden(tmp_path):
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

    assert sorted(spark_daccox.__all__) == [
        "ConvergenceError", "DacCox", "DacCoxModel", "DacCoxWarning", "DataError", "__version__",
    ]  # fmt: skip
