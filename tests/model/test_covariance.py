"""The covariance that a model keeps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from truth import fit, in_r, patients

from spark_daccox import DacCoxModel


@pytest.mark.parametrize("cluster", [None, "ward"])
def test_the_covariance_is_r_s_and_is_saved(cluster, tmp_path, no_figures):
    frame = patients().assign(ward=lambda d: d.id % 50)
    model = fit(frame, ["age", "race"], cluster=cluster)
    formula = f"Surv(time, event) ~ age + race{' + cluster(ward)' if cluster else ''}"
    answer = in_r(f"list(v = vcov(coxph({formula}, d)))", d=frame)
    assert_allclose(model.covariance(), answer["v"].reshape(3, 3), rtol=1e-4)
    assert list(model.covariance()) == ["age", "race=other", "race=white"]
    model.save(tmp_path / "model")
    assert_frame_equal(DacCoxModel.load(tmp_path / "model").covariance(), model.covariance())


def test_it_is_over_the_selected_terms_and_empty_for_infinite_ones():
    frame = patients(900).assign(never=lambda d: (d.event == 0) & (d.id % 3 == 0))
    model = fit(frame, ["noise", "never", "age"], penalty="adaptive-lasso")
    covariance, summary = model.covariance(), model.summary().query("selected")
    assert list(covariance.index) == list(summary.index) == ["never", "age"]
    assert_allclose(np.sqrt(np.diag(covariance)), summary.se)
    assert covariance["never"].isna().all()


def test_no_term_gives_an_empty_covariance(tmp_path, no_figures):
    fit(patients(), "noise", penalty="adaptive-lasso").save(tmp_path / "model")
    assert DacCoxModel.load(tmp_path / "model").covariance().shape == (0, 0)
