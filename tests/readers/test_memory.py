import datetime as dt
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from readers.reading import cells, labels, levels, model, numbers

from spark_daccox import DacCox, DataError


def objects(*values):
    return pd.Series(values, dtype=object)


@pytest.mark.slow
def test_numbers_are_not_copied():
    columns = {f"x{j}": np.arange(40_000.0) + j for j in range(100)}
    frame = pd.DataFrame(columns).assign(t=1.0, d=0)
    estimator, before = DacCox(time="t", event="d", covariates="x*"), pa.total_allocated_bytes()
    model()  # a first fit, so that no import is counted
    tracemalloc.start()
    try:
        # That is found once the whole table is read and held, as the error still holds it.
        with pytest.raises(DataError, match=r"no event to fit.* 40,000 usable rows") as _held:
            estimator.fit(frame)
        used = tracemalloc.get_traced_memory()[1] + pa.total_allocated_bytes() - before
    finally:
        tracemalloc.stop()
    assert used < frame.memory_usage().sum() / 2


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, 3), slice(None, None, -1)])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("wanted", [[0, 1, 2, 3, 4], [4, 1]])
def test_any_memory_dialect_with_numbers_for_names(rows, order, wanted):
    matrix = np.arange(200_000.0).reshape(-1, 5).copy(order)[rows]
    fitted = model(*map(str, wanted))
    found = fitted.predict(pd.DataFrame(matrix, copy=False))["linear_predictor"]
    plain = pa.table({str(at): matrix[:, at].copy() for at in wanted})
    assert_array_equal(found, fitted.predict(plain)["linear_predictor"])
    assert found.is_unique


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
        (pd.to_datetime(["2009-03-17", None]).tz_localize("Asia/Tokyo"), ["2009-03-17", None]),
        (pd.to_timedelta(["36h", None]), ["1.5", None]),
        (pd.period_range("2009-03", periods=2, freq="M"), ["2009-03", "2009-04"]),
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
    assert levels(values) == expected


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
    assert list(map(sorted, labels(values, "codes"))) == [["1", "2"], [], [], ["30"]]


def test_an_unwanted_column_is_never_converted():
    class Unprintable:
        def __str__(self):
            raise AssertionError

    assert numbers(pd.DataFrame({"x": [1], "other": [Unprintable()]})) == [1]


def test_arrow_tables_and_empty_ones():
    table = pa.table({"a": pa.array(["u", "v"]).dictionary_encode(), "b": [1, None]})
    assert cells(table) == {"b": [1, None], "a": ["u", "v"]}
    with pytest.raises(DataError, match="no rows"):
        cells(table.to_pandas().iloc[:0])


@pytest.mark.parametrize("make", [pd.DataFrame, pa.table])
def test_a_table_that_threads_share_keeps_its_order(make):
    assert_array_equal(numbers(make({"x": np.arange(40_000)})), np.arange(40_000))


def test_refusals():
    with pytest.raises(DataError, match="2 columns named '1'"):
        cells(pd.DataFrame([[1, 2]], columns=[1, "1"]))
    with pytest.raises(DataError, match="Cannot read a list"):
        cells([1])


def test_anything_that_exports_arrow():
    table = pa.table({"x": [1.5, None], "sex": ["f", "m"]})
    forms = [pa.RecordBatchReader.from_batches(table.schema, table.to_batches())]
    if hasattr(table, "__arrow_c_stream__"):
        forms.append(type("Other", (), {"__arrow_c_stream__": table.__arrow_c_stream__})())
    for form in forms:
        assert cells(form) == table.to_pydict()
    with pytest.raises(DataError, match="Cannot read a ChunkedArray"):
        cells(table["x"])
