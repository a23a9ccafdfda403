"""Which rows go to which fold, and which to none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spark_daccox import DacCox, DacCoxWarning, limits

OUTCOME = {"time": "time", "event": "event"}


def patients(n=600):
    """Many rows are equal, and many more share their time."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"ill": 1 * (rng.random(n) < 0.29), "sex": rng.choice(["f", "m"], n)})
    table = table.assign(dx=rng.choice(["a b", "b", "c a", ""], n), site=rng.choice([*"ABC"], n))
    day = np.ceil(rng.exponential(8 / np.exp(table["ill"] + 0.5 * (table["sex"] == "m"))))
    return table.assign(time=np.minimum(day, 6), event=1 * (day <= 6))


@pytest.mark.slow
def test_with_no_id_no_order_of_rows_or_files_moves_a_fold(tmp_path):
    table = patients()
    for number, part in enumerate(np.array_split(table.sort_values("ill").index, 3)):
        table.loc[part].to_csv(tmp_path / f"{number}.csv", index=False)
    cox = DacCox(**OUTCOME, covariates="ill,sex", codes="dx", penalty="ridge", folds=3)
    want = cox.fit(table).path()["deviance"], cox.validate(table, 5, folds=2).scores["estimate"]
    for other in table[::-1], tmp_path:
        assert_allclose(cox.fit(other).path()["deviance"], want[0], atol=1e-4)
        assert_allclose(cox.validate(other, 5, folds=2).scores["estimate"], want[1], 1e-5)
    assert not np.allclose(
        cox.set_params(seed=1).validate(table, 5, folds=2).scores.estimate, want[1]
    )


@pytest.mark.parametrize("ranked", [limits.RANKED_ROWS, 100])
def test_equal_rows_are_spread_over_the_folds(monkeypatch, ranked):
    monkeypatch.setattr(limits, "RANKED_ROWS", ranked)
    cox = DacCox(**OUTCOME, covariates="ill", penalty="ridge", folds=2)
    scores = cox.validate(patients(2000), 5, folds=2).scores.set_index("metric")["estimate"]
    assert_allclose(scores[["observed_to_expected", "calibration_slope"]], 1, atol=0.1)


def test_rows_in_no_fold_are_counted():
    table = patients()
    table.loc[:6, "site"] = None
    table["ill"] = table["ill"].mask(table["site"] == "C")
    with pytest.warns(DacCoxWarning):
        metrics = DacCox(**OUTCOME, formula="ill").validate(table, 5, by="site").metrics
    unusable = (table["site"] == "C").sum()
    assert metrics["dropped"] == {"site": 7, "no usable row in the fold": unusable}
    assert (metrics["n_dropped"], metrics["n_rows"]) == (7 + unusable, 593 - unusable)
