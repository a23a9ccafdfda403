"""SAS files that pandas alone would misread, with pyreadstat and as on a bare executor."""

import sys

import pandas as pd
import pytest
from readers.reading import cells, file, model, once_opened, sas7bdat

from spark_daccox import DataError, limits

COLUMNS = [("x", "", None), ("zip", "$", 8)]
ROWS = [(3.14, b"02138"), (7, b""), (2, "é".encode("cp1252"))]
CELLS = {"x": [3.14, 7, 2], "zip": ["02138", None, "é"]}


@pytest.fixture
def bare(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)


@pytest.mark.oldest
def test_a_file_from_stat_transfer(tmp_path, monkeypatch):
    pytest.importorskip("pyreadstat")
    monkeypatch.setattr(limits, "READSTAT_CELLS", 4)
    assert cells(file(tmp_path, sas7bdat(COLUMNS, ROWS, unpadded=True), "t")) == CELLS
    rows = [(3.14, 2), (3, 5), (8, 4)]
    path = file(tmp_path, sas7bdat([("a", "", None), ("b", "", None)], rows, unpadded=True), "t")
    expected = model("b", "a").predict(pd.DataFrame(rows, columns=["a", "b"], dtype=float))
    pd.testing.assert_frame_equal(model("b", "a").predict(path), expected)


def test_without_pyreadstat_it_is_refused_and_not_misread(tmp_path, bare):
    with pytest.raises(DataError, match=r"Stat/Transfer.*where the driver"):
        cells(file(tmp_path, sas7bdat(COLUMNS, ROWS, unpadded=True), "t"))


def test_an_ordinary_file_needs_no_pyreadstat_on_the_workers(tmp_path, monkeypatch):
    path, _ = file(tmp_path, sas7bdat(COLUMNS, ROWS), "t"), model()
    once_opened(monkeypatch, lambda: monkeypatch.setitem(sys.modules, "pyreadstat", None))
    assert cells(path) == CELLS
    assert sys.modules["pyreadstat"] is None
    assert cells(path) == CELLS


@pytest.mark.oldest
def test_rows_marked_as_deleted_are_left_out(tmp_path):
    pytest.importorskip("pyreadstat")
    content = bytearray(sas7bdat(COLUMNS, ROWS, page_type=0x180))
    content[content.index(b"\xf7" * 4) + 28] = 1  # the count of deleted rows
    content[1024 + 4096 + 24 + 3 * 16] = 0b0100_0000  # a bit for each row follows the rows
    assert cells(file(tmp_path, content, "t")) == {"x": [3.14, 2], "zip": ["02138", "é"]}


@pytest.mark.parametrize("is_bare", [False, True])
def test_shift_jis(tmp_path, is_bare, request):
    if is_bare:
        request.getfixturevalue("bare")
    content = sas7bdat([("city", "$", 8)], [["東京①".encode("cp932")]], encoding_code=138)
    assert cells(file(tmp_path, content, "t")) == {"city": ["東京①"]}


@pytest.mark.parametrize("is_bare", [False, True])
def test_unpadded_rows_that_start_with_a_whole_number_are_refused(tmp_path, is_bare, request):
    if is_bare:
        request.getfixturevalue("bare")
    content = sas7bdat([("a", "", None), ("b", "", None)], [(1, 2.7), (3, 5.1)], unpadded=True)
    with pytest.raises(DataError, match=r"four bytes late.*'b' has 5\.3e-315"):
        model("a").predict(file(tmp_path, content, "t"))
