"""Levels and strata are saved, so they must not be patients' ids."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import fit, patients

from spark_daccox import DacCoxModel, DacCoxWarning, DataError


def visits(n_groups):
    frame = patients(603, seed=1)
    return frame.assign(who=[f"PT7{i % n_groups}" for i in range(len(frame))])


@pytest.mark.parametrize(
    "term", ["factor(id)", "age:strata(id)", "factor(id + 1)", "id", "log(id)"]
)
def test_a_term_of_the_id_is_refused(term):
    with pytest.raises(DataError, match="would name patients"):
        fit(patients(60), (), formula=term, id="id")


@pytest.mark.parametrize("options", [{}, {"categorical": "id"}])
def test_so_is_the_id_among_the_covariates(options):
    with pytest.raises(DataError, match="would name patients"):
        fit(patients(60), ["age", "id"], id="id", **options)


@pytest.mark.parametrize(
    "options", [{"covariates": "*"}, {"covariates": "age,wh*"}, {"covariates": (), "formula": "."}]
)
@pytest.mark.parametrize("kind", [str, "category"])
def test_ids_that_a_pattern_takes_in_are_refused_unless_named(options, kind):
    rows = visits(15)[["time", "event", "age", "who"]].astype({"who": kind})
    with pytest.raises(DataError, match=r"'who', which has 15 .*exclude=") as refusal:
        fit(rows, **options)
    assert "PT7" not in str(refusal.value)
    for named in "who", "wh*":
        assert len(fit(rows, **options, categorical=named).summary()) == 15


def test_bands_and_months_are_no_ids():
    rows = patients(900)[["time", "event"]]
    rows["band"] = [f"{5 * (i % 13)}-{5 * (i % 13) + 4}" for i in range(900)]
    rows["month"] = [f"2009-{i % 12 + 1:02}" for i in range(900)]
    assert len(fit(rows, "*").summary()) == 12 + 11


def saved_text(model, folder):
    model.save(folder / "model")
    return b"".join(file.read_bytes() for file in (folder / "model").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "roles",
    [
        {"strata": "who", "cluster": "who"},
        {"strata": "who", "cluster": "who", "id": "id"},
        {"strata": "who,female", "cluster": "who", "id": "id"},
        {"strata": "BENE_ID", "id": "id"},
    ],
)
def test_patients_as_strata_are_not_saved_though_the_id_is_a_claim_s(roles, tmp_path):
    with pytest.warns(DacCoxWarning, match="keeps no baseline"):
        model = fit(visits(15).assign(BENE_ID=lambda rows: rows.who), ["age"], **roles)
    assert model.baseline().empty
    assert b"PT7" not in saved_text(model, tmp_path)


def test_hospitals_as_strata_and_clusters_keep_their_baselines():
    rows = visits(15).rename(columns={"who": "hospital"})
    model = fit(rows, ["age"], strata="hospital", cluster="hospital", id="id")
    assert model.baseline().stratum.nunique() == 15


@pytest.mark.slow
def test_a_stratum_of_one_patient_is_saved_with_no_name_and_no_event(tmp_path):
    rows = patients(300)
    rows.loc[0, ["site", "time", "event"]] = "QX1", 17.125, 1
    assert b"QX1" not in saved_text(fit(rows, strata="site"), tmp_path)
    with np.load(tmp_path / "model" / "arrays.npz") as arrays:
        assert not [name for name in arrays if 17.125 in arrays[name]]
    with pytest.warns(DacCoxWarning, match="1 of 300 rows"):
        got = DacCoxModel.load(tmp_path / "model").predict(rows, [5], intervals=True)
    want = fit(rows[1:], strata="site").predict(rows[1:], [5], intervals=True)
    assert np.isnan(got.survival_5[0])
    assert_allclose(got.filter(like="_5")[1:], want.filter(like="_5"), rtol=1e-5)


@pytest.mark.parametrize("term", ["who", "factor(who)", "age:strata(who)"])
def test_a_factor_of_small_clusters_needs_an_id_and_a_place_s_name(term):
    formula = f"{term} + cluster(who)"
    with pytest.raises(DataError, match="may be patients' ids") as refusal:
        fit(visits(4), (), formula=formula)
    assert "PT7" not in str(refusal.value)
    with pytest.raises(DataError, match="may be patients' ids"):
        fit(visits(4), (), formula=formula, id="id")  # which may be a claim's
    fit(visits(4).assign(zip=visits(4).who), (), formula=formula.replace("who", "zip"), id="id")
    fit(visits(3), (), formula=formula)  # 201 rows each


def test_small_clusters_as_a_listed_covariate_are_a_warning():
    model = fit(visits(4), ["who"], cluster="who")
    assert any("may be patients' ids" in text for text in model.warnings)
