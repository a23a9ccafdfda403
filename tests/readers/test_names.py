import pytest
from truth import fit, patients

from spark_daccox import DataError


def terms(names, covariates, **roles):
    """Of a fit on a table with covariates of these names."""
    frame = patients(100)
    own = frame[["age", "noise", "o", "w"][: len(names)]].set_axis(names, axis=1)
    return list(fit(own.join(frame[["time", "event"]]), covariates, **roles).summary().index)


def test_case_spaces_and_the_normal_form_of_accents_are_ignored():
    assert terms([" A\u0302GE ", "x"], ["âge"]) == [" A\u0302GE "]


def test_an_exact_name_wins_and_otherwise_twins_are_refused():
    assert terms(["age", "Age"], ["Age"]) == ["Age"]
    with pytest.raises(DataError, match="'age', 'Age'"):
        terms(["age", "Age"], ["AGE"])


def test_a_missing_column_names_the_option_and_the_nearest():
    with pytest.raises(DataError, match=r"'dyas' for time=\. Did you mean 'Days'"):
        terms(["x", "Days"], ["x"], time="dyas")


def test_patterns_ignore_case_and_keep_the_tables_order():
    assert terms(["DX_2", "age", "dx_1.5", "xdx_"], ["dx_*"]) == ["DX_2", "dx_1.5"]
