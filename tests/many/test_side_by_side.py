"""What several fits show between them: rows that compare, and no small count."""

import numpy as np
import pytest
from many.studies import study

from spark_daccox import DacCox, fit_many


def cox(**keywords):
    usual = {"time": "time", "event": "event", "covariates": "x,age", "exposure": "x"}
    return DacCox(**usual | {"penalty": "none"} | keywords)


def ratio(model, term):
    return f"{model.summary().loc[term, 'hazard_ratio']:.2f} "


def line_with(table, text):
    (line,) = [line for line in repr(table).splitlines() if line.strip().startswith(text)]
    return line


def test_hazard_ratios_in_other_units_have_other_rows():
    models = fit_many(study(), {"crude": cox(covariates="x", per={"x": 2}), "adjusted": cox()})
    crude, adjusted = (ratio(model, "x") for model in models.values())
    table = models.table(decimals=2)
    assert crude in line_with(table, "x, per 2")
    assert adjusted not in line_with(table, "x, per 2")
    assert adjusted in line_with(table, "x, per 1")
    compared = models.table("comparison").to_frame().query("level != ''")
    assert list(zip(compared["variable"], compared["level"], strict=True)) == [
        ("x, per 2", "crude"),
        ("x, per 1", "adjusted"),
    ]


@pytest.mark.slow
def test_hazard_ratios_against_other_levels_have_other_rows():
    race = {"covariates": "race", "exposure": "race"}
    models = fit_many(study(), {"a": cox(**race), "w": cox(**race, reference={"race": "white"})})
    compared = models.table("comparison", decimals=2).to_frame().query("level != ''")
    cells = compared.set_index(["variable", "level"])["HR (95% CI)"]
    assert len(cells) == 4
    assert cells["race: black, against asian", "a"].startswith(ratio(models["a"], "race=black"))
    assert cells["race: black, against white", "w"].startswith(ratio(models["w"], "race=black"))
    headings = set(models.table().to_frame()["variable"])
    assert headings == {"race, against asian", "race, against white"}
    assert models.plot_forest(terms=["race=black"]).axes


def test_a_comparison_says_which_ratios_are_of_subdistribution_hazards():
    table = study().assign(kind=lambda t: np.where(t["event"], 1, 2 * t["died"]))
    causes = {"event": "kind", "event_value": 1, "competing": [2]}
    models = fit_many(table, {"rate": cox(**causes), "risk": cox(**causes, fine_gray=True)})
    text = " ".join(repr(models.table("comparison")).split())
    assert "From a cause-specific Cox model: rate." in text
    assert "From a Fine-Gray subdistribution hazards model: risk." in text
    (axes,) = models.plot_forest().axes
    assert axes.get_xlabel() == "Hazard or subdistribution hazard ratio (log scale)"


@pytest.mark.slow
def test_tables_name_what_was_not_fitted_and_whom_they_describe():
    table = study().assign(event=lambda t: t["event"] * (t["race"] != "asian"))
    estimators = {"crude": cox(covariates="x"), "full": cox(), "typo": cox()}
    models = fit_many(table, estimators, {"full": "race", "typo": "sexx"}, overall=True)
    assert "'sexx'" in models.failures["typo"]
    for kind in ("hazard-ratios", "comparison", "characteristics"):
        text = " ".join(repr(models.table(kind)).split())
        assert "not shown: “full, race=asian” and “typo”" in text
    assert "of the model “full”" in text
