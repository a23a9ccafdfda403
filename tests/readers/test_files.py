import datetime as dt
import json
import os
import random
import struct
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from readers.reading import batches, cells, copied, file, model, numbers, once_opened, sas7bdat

from spark_daccox import DacCoxWarning, DataError, limits, survival_curves

DATE = dt.date(2009, 3, 17)
SAS_DAY = (DATE - dt.date(1960, 1, 1)).days
SAS_COLUMNS = [("x", "", None), ("zip", "$", 8), ("on", "YYMMDDN", None), ("at", "DATETIME", None)]
SAS_ROWS = [(1.5, b"02138", SAS_DAY, SAS_DAY * 86_400 + 60), (np.nan, b"", np.nan, np.nan)]


def write(path, columns, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **options)
    return str(path)


def test_parquet_types_and_names(tmp_path):
    columns = {
        "a.b": pa.array([1, None], pa.int8()),
        "a": [{"b": 5}, {"b": 6}],
        "cost": [Decimal("1.50"), None],
        "sex": pa.array(["f", None]).dictionary_encode(),
        "codes": [["008"], None],
    }
    assert cells(write(tmp_path / "t", columns), ["a.b"]) == {
        "a": [{"b": 5}, {"b": 6}],
        "sex": ["f", None],
        "a.b": [1, None],
        "codes": [["008"], None],
        "cost": [Decimal("1.50"), None],
    }


def test_sparks_timestamps_reach_the_year_9999(tmp_path):
    last = dt.datetime(9999, 12, 31)
    path = write(tmp_path / "t.parquet", {"end": [last]}, use_deprecated_int96_timestamps=True)
    assert copied(path).to_pydict() == {"end": [last]}


def test_partitions_are_text_columns(tmp_path):
    for at, folder in enumerate(["02138", "__HIVE_DEFAULT_PARTITION__", "a%2Fb"]):
        write(tmp_path / "run=1" / f"zip={folder}" / "part.parquet", {"x": [at, at]})
    (tmp_path / "run=1" / "_SUCCESS").touch()
    (tmp_path / "run=1" / ".part.crc").write_text("?")
    write(tmp_path / "run=1" / "_temporary" / "part.parquet", {"x": [9]})
    zips = ["02138", "02138", None, None, "a/b", "a/b"]
    for path in (
        "{}/run=1",
        "{}/run=1/",
        "file://{}/run=1",
        "{}/run=1/*/*",
        "{}/run=1/**/*.parquet",
    ):
        assert cells(path.format(tmp_path)) == {"x": [0, 0, 1, 1, 2, 2], "zip": zips}
    assert list(numbers(f"{tmp_path}/run=1/zip=0*/*", "zip")) == [2138] * 2  # and no stored column


def test_files_may_differ_in_order_case_and_type(tmp_path):
    first = {"n": pa.array([1], pa.int8()), "x": [1], "id": [7.0], "dx": [None], "on": [DATE]}
    second = {"ON": ["17MAR2009"], "DX": [["a"]], "ID": ["008"], "X": [0.5], "N": [300]}
    write(tmp_path / "a.parquet", first)
    write(tmp_path / "b.parquet", second)
    assert cells(tmp_path) == {
        "n": [1, 300],
        "x": [1.0, 0.5],
        "id": ["7", "008"],
        "dx": [None, ["a"]],
        "on": ["2009-03-17", "17MAR2009"],
    }


def test_an_id_is_not_rounded_to_fit_another_file(tmp_path):
    write(tmp_path / "a.parquet", {"id": [2**60 + 1]})
    write(tmp_path / "b.parquet", {"id": [1.0]})
    with pytest.raises(DataError, match="one type in all files"):
        cells(tmp_path)


def test_a_column_that_one_file_lacks_matters_only_if_wanted(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,d\n1,2,1\n")
    (tmp_path / "b [1].csv").write_text("z;X;d\n3;4;1\n")
    (tmp_path / "c.csv").touch()
    with pytest.warns(DacCoxWarning, match="c.csv"):
        assert list(survival_curves(tmp_path, time="x", event="d").steps()["time"]) == [1, 4]
    assert cells(tmp_path / "b [1].csv")["z"] == [3]
    with pytest.raises(DataError, match=r"b \[1\].csv has no column 'y'"):
        survival_curves(tmp_path, time="y", event="d")


def test_row_groups_are_joined_when_small_and_streamed_when_large(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BATCH_BYTES", 40_000)
    columns = {"x": np.arange(20_000), "y": np.arange(20_000)}
    small = batches(write(tmp_path / "small", columns, row_group_size=500))
    assert 8 <= len(small) <= 20
    assert pa.concat_tables(small).equals(pa.table(columns))

    sizes, stream = [], pq.ParquetFile.iter_batches

    def watched(*given, **how):
        for batch in stream(*given, **how):
            sizes.append((batch.num_columns, len(batch)))
            yield batch

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", watched)
    assert cells(write(tmp_path / "giant", columns), ["y"])["y"] == list(range(20_000))
    assert sizes == [(1, 5000)] * 4 + [(2, 2500)] * 8  # the model's column, and then all


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/p", "metadata/v1.metadata.json"])
@pytest.mark.parametrize("path", ["t", "t/data", "t/data/k=1", "t/*/*/*.parquet", "."])
def test_a_managed_table_is_never_read_as_plain_parquet(tmp_path, log, path):
    write(tmp_path / "t/data/k=1/a.parquet", {"x": [1]})
    (tmp_path / "t" / log).parent.mkdir()
    (tmp_path / "t" / log).write_text("{}")
    with pytest.raises(DataError, match="deleted rows"):
        cells(tmp_path / path)


def test_a_delta_table_is_refused_with_the_way_to_read_it_without_spark(tmp_path):
    write(tmp_path / "a.parquet", {"x": [1]})
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(DataError, match=r"DeltaTable\(path\).to_pyarrow_dataset\(\)"):
        cells(tmp_path)


def test_what_needs_spark(tmp_path):
    for path in ("madeup://bucket/t", "sales.claims", str(tmp_path / "*.csv")):
        with pytest.raises(DataError, match='engine="spark"'):
            cells(path)
    for content in (b'{"a": 1}\n', b"ORC\n\x06", b"Obj\x01"):
        with pytest.raises(DataError, match='engine="spark"'):
            cells(file(tmp_path, content, "part-0"))
    with pytest.raises(DataError, match="The format 'delta' needs engine=\"spark\""):
        cells(tmp_path, format="delta")


def test_folders_that_hold_no_one_table(tmp_path):
    with pytest.raises(DataError, match="no data files"):
        cells(tmp_path)
    write(tmp_path / "a.parquet", {"x": [1]})
    (tmp_path / "notes.txt").write_text("hello")
    with pytest.raises(DataError, match=r"notes.txt is text.*glob"):
        cells(tmp_path)


@pytest.mark.parametrize("change", [lambda path: os.utime(path, (1, 1)), os.remove])
def test_a_file_that_changed_is_refused(tmp_path, monkeypatch, change):
    path, fitted = file(tmp_path, "a,b\n1,2\n"), model()
    once_opened(monkeypatch, lambda: change(path))
    with pytest.raises(DataError, match=r"t\.csv .*changed"):
        fitted.predict(path)


def test_sas(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BATCH_ROWS", 70)
    rows = [*SAS_ROWS * 150, (2, "Zürich €".encode("cp1252"), SAS_DAY, 0)]
    assert cells(file(tmp_path, sas7bdat(SAS_COLUMNS, rows), "t.sas7bdat")) == {
        "x": [1.5, None] * 150 + [2],
        "zip": ["02138", None] * 150 + ["Zürich €"],
        "on": [DATE, None] * 150 + [DATE],
        "at": [dt.datetime(2009, 3, 17, 0, 1), None] * 150 + [dt.datetime(1960, 1, 1)],
    }


def test_sas_text_is_in_the_encoding_that_the_file_declares(tmp_path):
    content = sas7bdat([("city", "$", 8)], [["Омск".encode("cp1251")]], encoding_code=61)
    assert cells(file(tmp_path, content, "t")) == {"city": ["Омск"]}


def test_sas_rows_marked_as_deleted_but_still_counted_are_refused(tmp_path):
    content = bytearray(sas7bdat(SAS_COLUMNS, SAS_ROWS, page_type=0x180))
    content[1024 + 4096 + 24 + 2 * 32] = 0b0100_0000  # a bit for each row follows the rows
    with pytest.raises(DataError, match="marked as deleted"):
        cells(file(tmp_path, content, "t"))


def stata(folder, version=118):
    frame = pd.DataFrame(
        {
            "x": np.array([428.1, np.nan, 1], np.float32),
            "n": pd.array([1, 2, None], "Int16"),
            "zip": ["02138", "", "é"],
            "on": pd.to_datetime([DATE, None, DATE]),
            "at": pd.to_datetime(["2009-03-17 23:00"] * 3),
            "dead": pd.Categorical(["no", "yes", "no"]),
        }
    )
    path = folder / "t.dta"
    frame.to_stata(path, write_index=False, convert_dates={"on": "td"}, version=version)
    return path


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(tmp_path, monkeypatch, version):
    monkeypatch.setattr(limits, "BATCH_ROWS", 2)
    table = copied(stata(tmp_path, version))
    assert table["x"].type == pa.float32()  # as a double, its level would not be 428.1
    assert table.to_pydict() == {
        "x": [float(np.float32(428.1)), None, 1],
        "n": [1, 2, None],
        "zip": ["02138", "", "é"],
        "on": [DATE, None, DATE],
        "at": [dt.datetime(2009, 3, 17, 23)] * 3,
        "dead": [0, 1, 0],
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t.parquet", "t.sas7bdat", "t.dta"])
def test_a_file_that_is_cut_short_gives_all_its_rows_or_a_data_error(tmp_path, name):
    write(tmp_path / "t.parquet", {"x": [1, 2, 3]})
    (tmp_path / "t.sas7bdat").write_bytes(sas7bdat(SAS_COLUMNS, SAS_ROWS * 150))
    stata(tmp_path)
    content = (tmp_path / name).read_bytes()
    whole = cells(tmp_path / name)
    cuts = [0, 1024 + 4096, 1024 + 2 * 4096, *random.Random(0).sample(range(len(content)), 30)]
    refused = 0
    for cut in [*cuts, *range(len(content) - 200, len(content), 9)]:
        try:
            assert cells(file(tmp_path, content[:cut], name)) == whole
        except DataError:
            refused += 1
    assert refused > 25


def test_parquet_with_a_damaged_page(tmp_path):
    path = tmp_path / "t.parquet"
    write(path, {"x": np.arange(1000)})
    content = path.read_bytes()
    with pytest.raises(DataError, match=r"as Parquet.*damaged"):
        cells(file(tmp_path, content[:4] + b"\xff" * 200 + content[204:], path.name))


def test_sas_with_a_column_outside_its_row(tmp_path):
    content = sas7bdat(SAS_COLUMNS, SAS_ROWS)
    last_column = struct.pack("<II2xBx", 24, 8, 1)
    damaged = content.replace(last_column, struct.pack("<II2xBx", 1 << 30, 8, 1))
    with pytest.raises(DataError, match="do not fit"):
        cells(file(tmp_path, damaged, "t"))


def databricks_write(folder, number, tasks, added=None, removed=()):
    """Each task's file holds its own name. With nothing `added`, the write was never committed."""
    names = {task: f"part-{task}-tid-{number}-job-c000.parquet" for task in tasks}
    for task, name in names.items():
        write(folder / name, {"x": [task]})
    (folder / f"_started_{number}").touch()
    if added is not None:
        changes = {"added": [names[task] for task in added], "removed": list(removed)}
        (folder / f"_committed_{number}").write_text(json.dumps(changes))
    return list(names.values())


@pytest.mark.parametrize("path", ["", "/k=1", "/*/*.parquet"])
def test_only_the_files_that_databricks_committed_are_data(tmp_path, path):
    folder = tmp_path / "k=1"
    old = databricks_write(folder, 11, ["overwritten"], added=["overwritten"])
    databricks_write(folder, 2, ["failed write"])
    databricks_write(folder, 1, ["a", "failed task"], added=["a"], removed=old)
    databricks_write(folder, 3, ["b"], added=["b"])
    write(folder / "part-c-tid-4-markers-since-vacuumed.parquet", {"x": ["c"]})
    (folder / "_committed_vacuum9").write_text('{"added": [], "removed": ["_committed_4"]}')
    write(folder / "part-d.parquet._COPYING_", {"x": ["half copied"]})
    with pytest.warns(DacCoxWarning, match="Skipped 3 files"):
        assert cells(f"{tmp_path}{path}")["x"] == ["a", "b", "c"]


def test_a_write_that_is_not_committed_is_refused(tmp_path):
    databricks_write(tmp_path, 1, ["a"])
    with pytest.raises(DataError, match="no committed file"):
        cells(tmp_path)
    (tmp_path / "_committed_1").write_text('{"added": ["part')
    with pytest.raises(DataError, match="_committed_1 is damaged"):
        cells(tmp_path)
