import datetime as dt
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from readers.reading import batches, cells

from spark_daccox import DataError
from spark_daccox.io.cells import clean_text, parse_numbers, split_codes
from spark_daccox.io.readers import open_memory


def only_column(values):
    return pa.concat_tables(batches(open_memory(pd.DataFrame({"x": values}))))["x"]


def objects(*values):
    return pd.Series(values, dtype=object)


def test_numbers_are_not_copied():
    frame = pd.DataFrame({"a": np.arange(40_000.0), "b": np.ones(40_000, np.int8)})
    source = open_memory(frame)
    assert (len(source.pieces), source.n_rows) == (4, 40_000)
    found = [parse_numbers(b["a"])[0] for piece in source.pieces for b in piece.read(["b", "a"])]
    assert all(np.shares_memory(part, frame["a"].to_numpy()) for part in found)
    assert_array_equal(np.concatenate(found), frame["a"])


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, 3), slice(None, None, -1)])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("wanted", [[0, 1, 2, 3, 4], [4, 1]])
def test_any_memory_dialect_with_numbers_for_names(rows, order, wanted):
    matrix = np.arange(200_000.0).reshape(-1, 5).copy(order)[rows]
    source = open_memory(pd.DataFrame(matrix, copy=False))
    names = [str(at) for at in wanted]
    table = pa.concat_tables(batch for piece in source.pieces for batch in piece.read(names))
    assert_array_equal(table.to_pandas(), matrix[:, wanted])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.Categorical(["b", None, "a"]), ["b", None, "a"]),
        (pd.Categorical([10, None, 2]), ["10", None, "2"]),
        (pd.Categorical([None, None]), [None, None]),
        (pd.cut([1, 7], [0, 5, 10]), ["(0, 5]", "(5, 10]"]),
        (pd.array([2**60 + 1, None], "Int64"), [str(2**60 + 1), None]),
        (pd.array([True, None], "boolean"), ["true", None]),
        (pd.array([0.5, None], "Float64"), ["0.5", None]),
        (pd.array(["01", None], "string"), ["01", None]),
        (pd.array(["01", None], "string[pyarrow]"), ["01", None]),
        (pd.arrays.SparseArray([0, 1]), ["0", "1"]),
        (np.array([True, False]), ["true", "false"]),
        (np.array([0.5, np.nan], np.float16), ["0.5", None]),
        (np.array([1, 2], ">i4"), ["1", "2"]),
        (pd.to_datetime(["2009-03-17", None]), ["2009-03-17", None]),
        (pd.to_datetime(["2009-03-17"]).tz_localize("Asia/Tokyo"), ["2009-03-17"]),
        (pd.to_timedelta(["36h", None]), ["1.5", None]),
        (pd.period_range("2009-03", periods=1, freq="M"), ["2009-03"]),
        (objects("01", 2, 3.0, np.nan, pd.NA, True), ["01", "2", "3", None, None, "true"]),
        (objects(None, 1.5, "x", Decimal("2.50")), [None, "1.5", "x", "2.5"]),
        (objects(1, 2.5, None), ["1", "2.5", None]),
        (objects(1.5, pd.NA), ["1.5", None]),
        (objects(10**30, 1), [str(10**30), "1"]),
        (objects(True, None), ["true", None]),
        (
            objects(dt.date(2009, 3, 17), pd.NaT, pd.Timestamp("2009-03-18")),
            ["2009-03-17", None, "2009-03-18"],
        ),
        (objects(None, None), [None, None]),
    ],
)
def test_pandas_types(values, expected):
    assert clean_text(only_column(values)).to_pylist() == expected


@pytest.mark.parametrize(
    "values",
    [
        objects(["1", "2"], None, np.nan, ["30"]),
        objects([1, 2.0], [], None, np.array([30])),
        objects({"2", "1"}, (), "", "30"),
        objects("1 2", None, [], ["30"]),
    ],
)
def test_lists_of_codes(values):
    rows, codes = split_codes(only_column(values))
    assert (rows.tolist(), codes.to_pylist()) == ([0, 0, 3], ["1", "2", "30"])


def test_an_unwanted_column_is_never_converted():
    class Unprintable:
        def __str__(self):
            raise AssertionError

    source = open_memory(pd.DataFrame({"x": [1], "other": [Unprintable()]}))
    assert next(source.pieces[0].read(["x"])).to_pydict() == {"x": [1]}


def test_arrow_tables_and_empty_ones():
    table = pa.table({"a": pa.array(["u", "v"]).dictionary_encode(), "b": [1, None]})
    assert cells(open_memory(table), ["b", "a"]) == {"b": [1, None], "a": ["u", "v"]}
    assert cells(open_memory(table.to_pandas().iloc[:0])) == {"a": [], "b": []}


@pytest.mark.parametrize("make", [pd.DataFrame, pa.table])
def test_a_pickled_piece_holds_only_its_own_rows(make):
    source = open_memory(make({"x": np.arange(40_000)}))
    assert len(pickle.dumps(source.pieces[1])) < 100_000
    assert cells(source)["x"] == list(range(40_000))


def test_refusals():
    with pytest.raises(DataError, match="2 columns named '1'"):
        open_memory(pd.DataFrame([[1, 2]], columns=[1, "1"]))
    with pytest.raises(DataError, match="Cannot read a list"):
        open_memory([1])


def test_anything_that_exports_arrow():
    table = pa.table({"x": [1.5, None], "sex": ["f", "m"]})
    forms = [pa.RecordBatchReader.from_batches(table.schema, table.to_batches())]
    if hasattr(table, "__arrow_c_stream__"):
        forms.append(type("Other", (), {"__arrow_c_stream__": table.__arrow_c_stream__})())
    for form in forms:
        assert cells(open_memory(form)) == table.to_pydict()
    with pytest.raises(DataError, match="Cannot read a ChunkedArray"):
        open_memory(table["x"])
