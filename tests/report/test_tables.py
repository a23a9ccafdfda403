"""A paper's tables: their numbers, and users' text in each format."""

import docx
import pandas as pd
import pytest
from many.studies import study

from spark_daccox import DacCox, DataError

ODD = ["=1+1", "<b>&amp;", r"50% \input{x} $_#"]


def fitted(table, **keywords):
    usual = {"time": "time", "event": "event", "covariates": ["age", "race"], "penalty": "none"}
    return DacCox(**usual | keywords).fit(table)


def test_levels_stand_under_their_variable_with_counts_and_a_joint_test():
    table = study()
    model = fitted(table, reference={"race": "white"})
    got = model.table(decimals=3).to_frame().set_index(["variable", "level"])
    assert list(got.loc["race"].index) == ["", "white", "asian", "black"]
    for level, rows in table.groupby("race"):
        counts = [f"{len(rows):,}", f"{rows['event'].sum():,}"]
        assert list(got.loc[("race", level), ["Subjects", "Events"]]) == counts
    ratio, lower, upper = model.summary().loc["race=black", ["hazard_ratio", "lower", "upper"]]
    assert got.loc[("race", "black"), "HR (95% CI)"] == f"{ratio:.3f} ({lower:.3f}–{upper:.3f})"
    assert "ref" in got.loc[("race", "white"), "HR (95% CI)"].lower()
    assert float(got.loc[("race", ""), "P"]) == pytest.approx(
        model.tests().loc["race", "p_value"], abs=0.006
    )


def test_users_text_stays_text_in_each_format(tmp_path):
    table = study()
    table["race"] = table["race"].map(dict(zip(["asian", "black", "white"], ODD, strict=True)))
    paper = fitted(table).table()
    for form in ("html", "docx", "tex", "csv"):
        paper.save(tmp_path / f"t.{form}")
    assert "&lt;b&gt;&amp;amp;" in (tmp_path / "t.html").read_text()
    (grid,) = docx.Document(tmp_path / "t.docx").tables
    assert set(ODD) <= {row.cells[0].text for row in grid.rows}
    latex = (tmp_path / "t.tex").read_text()
    assert r"\input" not in latex
    assert all(rf"\{mark}" in latex for mark in "%$_#&")
    assert "'=1+1" in set(pd.read_csv(tmp_path / "t.csv")["level"])


def test_a_table_replaces_only_an_earlier_table_and_only_if_asked(tmp_path):
    paper, path = fitted(study()).table("characteristics"), tmp_path / "t.docx"
    paper.save(path)
    with pytest.raises(DataError, match="overwrite"):
        paper.save(path)
    paper.save(path, overwrite=True)
    docx.Document().save(path)
    with pytest.raises(DataError):
        paper.save(path, overwrite=True)
    with pytest.raises(DataError, match=r"\.html, \.docx"):
        paper.save(tmp_path / "t.pdf")


def test_a_small_level_shows_neither_its_count_nor_its_share():
    table = study()
    table = table.drop(table.index[table["race"] == "asian"][7:])
    rows = fitted(table, hide_small_counts=True).table("characteristics").to_frame()
    assert list(rows.set_index("level").loc["asian"]) == ["race", "<11", "<11", "", ""]


def test_codes_take_their_names_from_a_definitions_file(tmp_path):
    names = {"phecode": ["250.2", "401.1"], "phenotype": ["Type 2 diabetes", "Hypertension"]}
    pd.DataFrame(names).to_csv(tmp_path / "definitions.csv", index=False)
    table = study().rename(columns={"codes": "phecodes"})
    shown = repr(fitted(table, codes="phecodes", labels=tmp_path / "definitions.csv").table())
    assert "Type 2 diabetes" in shown
    assert "428" in shown
