"""Fixed-width files, and the layouts that say where their columns lie."""

import gzip

import numpy as np
import pandas as pd
import pytest
from readers.reading import batches, cells, copied, file

from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError
from spark_daccox.claims import build_cohort
from spark_daccox.cli import main

pytestmark = pytest.mark.filterwarnings("error::spark_daccox.DacCoxWarning")

LAYOUT = "name,start,width\nid,1,4\nage,5,3\ncode,10,5\n"  # 8 and 9 are left out
LINES = ["QX01 71xx0389 ", "QX02  9xx     ", "QX03103xxI5023"]
CELLS = {"id": ["QX01", "QX02", "QX03"], "age": [71, 9, 103], "code": ["0389", None, "I5023"]}
# Made up, in the form that public readers of these files expect.
FTS = """File Transfer Summary
Columns in File: 3
Exact File Quantity (Rows): 3
Exact File Record Length (Bytes in Variable Block): 14

Col Short name         Long name          Type Start Width Label
--- ------------------ ------------------ ---- ----- ----- ------------------
  1 BENE_ID            BENE_ID            CHAR     1     4 Beneficiary NUM 1 2
  2 AGE                AGE_AT_END_REF_YR  NUM      5     3 Age: in years
  3 DGNSCD1            DGNS_1_CD          CHAR    10     5

Note: made up.
"""


def among(folder, files, path="t.dat", needs=(), **how):
    for name, content in files.items():
        file(folder, content, name)
    return cells(folder / path, needs, **how)


def read(folder, data, layout=LAYOUT):
    return among(folder, {"t.dat": data}, layout=file(folder, layout, "columns.csv"))


@pytest.mark.parametrize(
    "data",
    [
        "\n".join(LINES) + "\n",
        "\n".join(LINES),
        "\ufeff" + "\r\n".join(LINES) + "\r\n\r\n\x1a",
        gzip.compress("\n".join(LINES).encode(), mtime=0),
    ],
    ids=["plain", "no last line end", "windows", "gzip"],
)
def test_cells_are_cut_at_their_places(tmp_path, data):
    assert read(tmp_path, data) == CELLS


def test_the_command_copies_cells_trimmed(tmp_path):
    file(tmp_path, LAYOUT, "t.layout.csv")
    spelt = {"age": ["71", "9", "103"], "code": ["0389", "", "I5023"]}
    assert copied(file(tmp_path, "\n".join(LINES), "t.dat")).to_pydict() == CELLS | spelt


def test_places_count_bytes_and_a_record_may_hold_commas(tmp_path):
    layout = "width;NAME;start\n6;who;1\n1;sex;7\n2;;8\n"
    assert read(tmp_path, "Ré, AF  \nLi, BoM  \n", layout) == {
        "who": ["Ré, A", "Li, Bo"],
        "sex": ["F", "M"],
    }
    assert read(tmp_path, "Ré, A F  \n".encode("cp1252"), layout)["who"] == ["Ré, A"]


def test_lines_that_lost_their_last_spaces_are_read_with_a_warning(tmp_path):
    with pytest.warns(DacCoxWarning, match="lost their last spaces"):
        assert read(tmp_path, "\n".join(map(str.rstrip, LINES))) == CELLS


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("size", [7, 15, 16, 100])
def test_pieces_hold_each_line_once_and_a_bad_one_is_found(tmp_path, monkeypatch, ending, size):
    monkeypatch.setattr("spark_daccox.limits.TEXT_PIECE_BYTES", size)
    monkeypatch.setattr("spark_daccox.limits.FIXED_HEAD_BYTES", 50)
    lines = [f"{k:04} 71xx0389 " for k in range(40)]
    file(tmp_path, LAYOUT, "t.layout.csv")
    pieces = batches(file(tmp_path, ending.join(lines), "t.dat"))

    assert len(pieces) > 5
    assert [id.as_py() for piece in pieces for id in piece["id"]] == [line[:4] for line in lines]
    # One line is a byte short and the next a byte long, so the file's size is right.
    lines[30:32] = lines[30][1:], lines[31] + " "
    with pytest.raises(DataError, match=r"Line 31 of .* is 13 bytes long"):
        read(tmp_path, ending.join(lines))


@pytest.mark.parametrize(
    ("data", "layout", "message"),
    [
        (LINES, LAYOUT.replace("10,5", "10,4"), "Line 1 .* is 14 bytes long.* describes 13"),
        (LINES, LAYOUT.replace("10,5", "10,6"), "Line 1 .* is 14 bytes long.* describes 15"),
        ([LINES[2]] * 2 + [LINES[2][:12]], LAYOUT, "Line 3 .* is 12 bytes long"),
        ([LINES[2], LINES[2][1:], LINES[2]], LAYOUT, "Line 2 .* is 13 bytes long"),
        (["id,age", "QX01,71"], LAYOUT, "is delimited text"),
        (LINES, LAYOUT.replace("id,1,4", "id,1,5"), "'id' end at 5 and 'age' start at 5"),
        (LINES, LAYOUT.replace("id,1", "id,0"), "Count from 1"),
        (LINES, LAYOUT.replace("5,3", "5,wide"), "Line 3 of the layout"),
        (LINES, LAYOUT.replace("age", "id"), "2 columns named 'id'"),
        (LINES, "name,from,to\nid,1,4\n", "is not a layout"),
        (LINES, FTS.replace("NUM      5", "PACK     5"), "its column 2"),
        (LINES, FTS.replace("5     3", "5   3.1"), "1 decimals.*no point, such as '71'"),
    ],
)
def test_a_layout_that_does_not_match_is_refused(tmp_path, data, layout, message):
    with pytest.raises(DataError, match=message) as refusal:
        read(tmp_path, "\n".join(data), layout)
    assert "QX" not in str(refusal.value)


def test_a_delivery_is_read_by_the_fts_files_in_its_folder(tmp_path):
    files = {"a_001.dat": "\r\n".join(LINES[:2]), "a_002.dat": LINES[2], "a.fts": FTS}
    files |= {"a_read_v8.sas": "data a;", "ab.dat": "QX04 65xx486  9\n"}
    files["ab.fts"] = FTS.replace(": 14", ": 15").replace("s): 3", "s): 1")

    assert among(tmp_path, files, ".") == {
        "BENE_ID": [*CELLS["id"], "QX04"],
        "AGE_AT_END_REF_YR": [*CELLS["age"], 65],
        "DGNS_1_CD": [*CELLS["code"], "486"],
    }
    assert among(tmp_path, {}, "ab.dat", ["age"])["AGE"] == [65]
    with pytest.raises(DataError, match="states 3 rows, and its files hold 2"):
        cells(tmp_path / "a_001.dat")


@pytest.mark.parametrize("n_rows", [2, 3, 4])
@pytest.mark.parametrize(
    "saved", [bytes, gzip.compress, bytes.rstrip, lambda data: data + b"\n" * 15]
)
def test_the_rows_must_be_as_many_as_the_fts_file_states(tmp_path, saved, n_rows):
    data = saved(f"{LINES[2]}\n".encode() * n_rows)
    if n_rows == 3:
        assert read(tmp_path, data, FTS)["BENE_ID"] == ["QX03"] * 3
    else:
        with pytest.raises(DataError, match=f"states 3 rows, and its files hold {n_rows}"):
            read(tmp_path, data, FTS)


def test_a_layout_beside_delimited_text_is_left_alone(tmp_path):
    files = {"t.txt": "id\tage\nQX01\t71\n", "t.fts": FTS, "layout.csv": "room,floor\n1,2\n"}
    assert among(tmp_path, files, "t.txt") == {"id": ["QX01"], "age": [71]}


def test_several_given_layouts_are_paired_by_name(spark, tmp_path):
    """Only a cohort takes several. Its refusal lists the columns that the layout gave."""
    layouts = [file(tmp_path, FTS, "v.fts"), file(tmp_path, LAYOUT, "t.txt")]
    how = {"beneficiaries": [], "layout": layouts, "study_end": "2010-12-31"}
    with pytest.raises(DataError, match=r"columns are: .?id.?, .?age.?, .?code.?\. "):
        build_cohort(file(tmp_path, "\n".join(LINES), "t.dat"), **how)
    with pytest.raises(DataError, match=r"none is named for .*u\.dat"):
        build_cohort(file(tmp_path, "QX", "u.dat"), **how)


@pytest.fixture
def patients(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"days": rng.integers(1, 999, 200), "died": rng.integers(0, 2, 200)})
    table["x"] = rng.integers(-999, 999, 200) / 100
    lines = [f"{days:3}{died}{x:6.2f}\n" for days, died, x in table.itertuples(index=False)]
    (tmp_path / "rows.dat").write_text("".join(lines))
    (tmp_path / "places.csv").write_text("name,start,width\ndays,1,3\ndied,4,1\nx,5,6\n")
    return table


@pytest.mark.slow
def test_a_fit_and_its_predictions_equal_those_from_the_table(patients, tmp_path):
    data, layout = str(tmp_path / "rows.dat"), str(tmp_path / "places.csv")
    expected = DacCox(time="days", event="died", covariates="x", penalty="none").fit(patients)
    flags = ["--time", "days", "--event", "died", "--covariates", "x", "--penalty", "none"]

    assert main(["fit", *flags, "--input", data, "--layout", layout, f"--output={tmp_path}/m"]) == 0

    model = DacCoxModel.load(tmp_path / "m")
    pd.testing.assert_frame_equal(model.summary(), expected.summary())
    pd.testing.assert_frame_equal(model.predict(data, layout=layout), expected.predict(patients))
