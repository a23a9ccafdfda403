"""SAS files that pandas alone would misread, with pyreadstat and as on a bare executor."""

import sys

import pytest
from readers.reading import cells, open_bytes, sas7bdat

from spark_daccox import DataError, limits

COLUMNS = [("x", "", None), ("zip", "$", 8)]
ROWS = [(3.14, b"02138"), (7, b""), (2, "é".encode("cp1252"))]
CELLS = {"x": [3.14, 7, 2], "zip": ["02138", None, "é"]}


@pytest.fixture
def bare(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)


@pytest.mark.oldest
def test_a_file_from_stat_transfer(monkeypatch):
    pytest.importorskip("pyreadstat")
    monkeypatch.setattr(limits, "READSTAT_CELLS", 4)
    source = open_bytes("t", sas7bdat(COLUMNS, ROWS, unpadded=True))
    assert cells(source) == CELLS
    assert cells(source, ["zip", "x"]) == CELLS


def test_without_pyreadstat_it_is_refused_and_not_misread(bare):
    with pytest.raises(DataError, match=r"Stat/Transfer.*where the driver"):
        cells(open_bytes("t", sas7bdat(COLUMNS, ROWS, unpadded=True)))


def test_an_ordinary_file_needs_no_pyreadstat_on_the_workers(request):
    source = open_bytes("t", sas7bdat(COLUMNS, ROWS))
    request.getfixturevalue("bare")
    assert cells(source) == cells(open_bytes("t", sas7bdat(COLUMNS, ROWS))) == CELLS


@pytest.mark.oldest
def test_rows_marked_as_deleted_are_left_out():
    pytest.importorskip("pyreadstat")
    content = bytearray(sas7bdat(COLUMNS, ROWS, page_type=0x180))
    content[content.index(b"\xf7" * 4) + 28] = 1  # the count of deleted rows
    content[1024 + 4096 + 24 + 3 * 16] = 0b0100_0000  # a bit for each row follows the rows
    source = open_bytes("t", content)
    assert source.n_rows == 2
    assert cells(source) == {"x": [3.14, 2], "zip": ["02138", "é"]}


@pytest.mark.parametrize("is_bare", [False, True])
def test_shift_jis(is_bare, request):
    if is_bare:
        request.getfixturevalue("bare")
    content = sas7bdat([("city", "$", 8)], [["東京①".encode("cp932")]], encoding_code=138)
    assert cells(open_bytes("t", content)) == {"city": ["東京①"]}
