"""The files of R, SPSS, SAS transport, spreadsheets and Feather."""

import datetime as dt
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from readers.reading import cells, file

from spark_daccox import DacCox, DataError, limits

pytestmark = pytest.mark.oldest

FROM_R = Path(__file__).parent / "data"
STAYS = {
    "days": ["1.5", None, "30"],
    "n": ["1", "2", None],
    "city": ["Zürich", None, "New York"],
    "stage": ["low", "high", None],
    "on": ["2009-03-17", None, "1950-01-02"],
}
WRITERS = {
    "t.xlsx": lambda table, path: table.to_excel(path, index=False),
    "t.sav": pyreadstat.write_sav,
    "t.zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "t.xpt": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=5),
    "t.feather": pd.DataFrame.to_feather,
}


def spelt(cell):
    """One spelling of a value, whichever type a format has for it."""
    if isinstance(cell, dt.timedelta):
        cell = cell / dt.timedelta(days=1)
    if isinstance(cell, dt.date):
        return cell.isoformat()[:19].removesuffix("T00:00:00")
    return None if cell in (None, "") else str(cell).removesuffix(".0")


def text_of(path, needs=()):
    return {name: list(map(spelt, column)) for name, column in cells(path, needs).items()}


@pytest.mark.parametrize("name", ["stays.rds", "stays.RData"])
def test_r_data(name):
    how = {"time": "n", "event": "died", "formula": "~ stage"}
    assert list(DacCox(**how).fit(FROM_R / name).summary().index) == ["stage=high"]
    assert text_of(FROM_R / name, ["days"]) == STAYS | {
        "died": ["True", "False", None],
        "at": ["2009-03-17T23:30:00", None, "2009-07-01T00:10:00"],
        "stay": ["1.5", None, "2"],
        "scaled": ["-1", "0", "1"],
    }


def test_r_data_is_refused_if_the_table_is_unclear_or_the_extra_is_missing(monkeypatch):
    with pytest.raises(DataError, match="several tables that could be meant: 'codes', 'stays'"):
        cells(FROM_R / "stays.RData")
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(DataError, match="pip install rdata"):
        cells(FROM_R / "stays.rds")


def test_the_defaults_of_write_table_and_write_dta():
    assert text_of(FROM_R / "stays.txt") == STAYS | {"died": ["TRUE", "FALSE", None]}
    found = text_of(FROM_R / "stays.dta")
    assert [found[name] for name in ("days", "n", "city")] == [
        ["1.5", "30"],
        ["1", None],
        ["Zürich", "New York"],
    ]


@pytest.mark.parametrize("name", WRITERS)
def test_numbers_text_dates_and_gaps(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "READSTAT_CELLS", 8)
    table = pd.DataFrame(
        {
            "days": [1.5, np.nan, 30],
            "n": [1, 2, np.nan],
            "city": ["Zürich", "", "New York"],
            "on": [dt.date(2009, 3, 17), None, dt.date(1950, 1, 2)],
        }
    )
    WRITERS[name](table, str(tmp_path / name))
    assert text_of(tmp_path / name) == {key: STAYS[key] for key in table}
    content = (tmp_path / name).read_bytes()
    with pytest.raises(DataError, match="cut short"):
        cells(file(tmp_path, content[:-30], name))


def test_what_spss_declares_missing_is_missing(tmp_path):
    path = str(tmp_path / "t.sav")
    pyreadstat.write_sav(pd.DataFrame({"age": [70, 999]}), path, missing_ranges={"age": [999]})
    assert text_of(path) == {"age": ["70", None]}


def test_a_workbook_with_notes_a_title_and_an_error_cell(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this study"])
    sheet = book.create_sheet("rows")
    for row in (["Stays, 2009"], [], ["zip", "days"], ["02138", 1.234], [], ["10001", "#DIV/0!"]):
        sheet.append([None, *row])
    book.save(tmp_path / "t.xlsx")
    found = cells(tmp_path / "t.xlsx", ["days"])
    assert found == {"zip": ["02138", "10001"], "days": [1.234, None]}


@pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=pytest.mark.spark)])
@pytest.mark.parametrize("name", ["t.xlsx", "t.sav"])
def test_a_fit_and_its_predictions_equal_those_from_the_table(request, tmp_path, name, engine):
    if engine == "spark":
        request.getfixturevalue("spark")
    rng, path = np.random.default_rng(0), str(tmp_path / name)
    table = pd.DataFrame({"t": rng.exponential(size=99), "d": 1, "x": rng.normal(size=99)}).round(6)
    WRITERS[name](table, path)
    how = {"time": "t", "event": "d", "covariates": "x", "penalty": "none"}
    expected, model = DacCox(**how).fit(table), DacCox(**how, engine=engine).fit(path)
    assert model.loglik == pytest.approx(expected.loglik)
    found = model.predict(path, engine=engine)
    found = found if isinstance(found, pd.DataFrame) else found.toPandas()
    np.testing.assert_allclose(found.iloc[:, 3:], expected.predict(table).iloc[:, 3:], atol=1e-6)
