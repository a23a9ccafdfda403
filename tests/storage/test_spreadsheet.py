import csv

import pandas as pd
import pytest
from storage.writing import predict, succeeds

from spark_daccox import survival_curves

pytestmark = pytest.mark.oldest


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as lines:
        return list(csv.reader(lines))


def test_formulas_become_text_and_numbers_stay(tmp_path):
    risky = ["=1+1", "+SUM(A1)", "-2+3", "@x", "\t=1", "\r=1", " =1", "-3\n=1"]
    plain = ["-3", "+1.5e-3", "-0,5", "-", "a=b", "02138", "", None, "é"]
    pd.DataFrame({"x": risky + plain}).to_parquet(tmp_path / "t.parquet")
    succeeds(predict(tmp_path / "t.parquet", tmp_path / "p.csv"))
    got = [row[0] for row in rows_of(tmp_path / "p.csv")[1:]]
    assert got == [f"'{cell}" for cell in risky] + [cell or "" for cell in plain]


def test_csv_keeps_every_digit_and_every_cell(tmp_path, no_figures):
    groups = {"=name": ["=é", 'a,"b"\rc'], "level": pd.Categorical(["@a", "b"])}
    frame = pd.DataFrame(groups | {"t": [1 / 3, 1e-300], "d": [1, 0]})
    curves = survival_curves(frame, time="t", event="d", by=list(groups))
    before = curves.steps()
    curves.save(tmp_path)
    assert [row[:3] for row in rows_of(tmp_path / "curves.csv")] == [
        ["'=name", "level", "time"],
        ["'=é", "'@a", repr(1 / 3)],
        ['a,"b"\rc', "b", "1e-300"],
    ]
    assert rows_of(tmp_path / "medians.csv")[2] == ['a,"b"\rc', "b", "", "", ""]
    pd.testing.assert_frame_equal(curves.steps(), before)
