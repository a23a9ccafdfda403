import datetime as dt
import functools
import operator
import pickle
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from spark_daccox import DacCox, DataError
from spark_daccox.io.cells import clean_text, parse_dates, parse_flags, parse_numbers, split_codes

NAN = np.nan
DAY = (dt.date(2009, 3, 17) - dt.date(1970, 1, 1)).days


def column(parse, cells, hint=None, size=None):
    """Read a column as an engine does: in batches, settle, and read again if stale."""
    values = cells if isinstance(cells, pa.Array) else pa.array(cells)
    size = size or len(values)
    parts = [values.slice(at, size) for at in range(0, len(values), size)]
    found = [parse(part) for part in parts]
    evidence = functools.reduce(operator.add, [pickle.loads(pickle.dumps(e)) for _, e in found])
    style = evidence.settle("x", hint)
    if evidence.stale(style):
        found = [parse(part, style) for part in parts]
        assert not any(again.stale(style) for _, again in found)
    return np.concatenate([numbers for numbers, _ in found])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pa.array([" 007\u00a0", "None", "428.0", "Na"]), ["007", "None", "428.0", "Na"]),
        (pa.array(["", " NA", "N/A", "#N/A", "NaN", "NULL", ".", ".A", ".z", None]), [None] * 10),
        (
            pa.array([123.0, -0.0, 0.1, NAN, None, 1e15]),
            ["123", "0", "0.1", None, None, "1" + "0" * 15],
        ),
        (pa.array([428.1, 2], pa.float32()), ["428.1", "2"]),
        (pa.array([2**62 + 1, None]), [str(2**62 + 1), None]),
        (pa.array([Decimal("123.00"), None]), ["123", None]),
        (pa.array([Decimal("123.00"), Decimal("0.50"), None]), ["123", "0.5", None]),
        (pa.array([Decimal(10**30)]), [str(10**30)]),
        (pa.array([True, False, None]), ["true", "false", None]),
        (pa.array([dt.date(2009, 3, 17), None]), ["2009-03-17", None]),
        (
            pa.array([dt.datetime(2009, 3, 17), dt.datetime(2009, 3, 17, 9)]),
            ["2009-03-17", "2009-03-17T09:00:00"],
        ),
        (pa.array(["b", "NA", None, "b"]).dictionary_encode(), ["b", None, None, "b"]),
        (pa.chunked_array([["a"], [], ["b "]], pa.large_string()), ["a", "b"]),
        (pa.array([b"01"]), ["01"]),
        (pa.nulls(2), [None, None]),
        (pa.chunked_array([], pa.float64()), []),
    ],
)
def test_clean_text(values, expected):
    text = clean_text(values)
    assert isinstance(text, pa.StringArray)
    assert text.to_pylist() == expected


@pytest.mark.parametrize("size", [None, 1])
@pytest.mark.parametrize(
    ("cells", "hint", "expected"),
    [
        (["1", " 2.5 ", "NA", None, "-1e3", "+4", ".5"], None, [1, 2.5, NAN, NAN, -1000, 4, 0.5]),
        (["Inf", "-inf", "1,5"], None, [np.inf, -np.inf, 1.5]),
        (["1,234.5", "1,234", "1.234", "1,234,567"], None, [1234.5, 1234, 1.234, 1234567]),
        (["1.234", "1,234", "1.234,5"], None, [1234, 1.234, 1234.5]),
        (["1 234,5", "1\u202f234", "\u22120,5", "1,5E+02"], None, [1234.5, 1234, -0.5, 150]),
        (["1'234.5", "12"], None, [1234.5, 12]),
        (["1,234", "0,123"], None, [1.234, 0.123]),
        (["1,234", "7"], "point", [1234, 7]),
        (["1,234", "7"], "comma", [1.234, 7]),
        (["1.234", "7"], "comma", [1234, 7]),
        (["1.234", "7"], None, [1.234, 7]),
        (["1.234", "2.5"], "comma", [1.234, 2.5]),
        (["1,234", "2,5"], "point", [1.234, 2.5]),
    ],
)
def test_numbers(cells, hint, expected, size):
    assert_array_equal(column(parse_numbers, cells, hint, size), expected)


@pytest.mark.parametrize(
    ("cells", "hint", "message"),
    [
        (["1,234"], None, r"'1,234'.*--decimal point\|comma"),
        (["1.234"], "unclear", r"'1.234'.*--decimal point\|comma"),
        (["1.5", "2,5"], "point", "'2,5' has a decimal comma but '1.5' has a decimal point"),
        (["65.123", "1,5"], "point", "'1,5'.*--decimal comma"),
        (["1", ">90", "NA", ">90", "1,23,4"], None, r"'x' is not a number in 3 of 4 .*'>90'"),
        (["true"], None, "not a number"),
        (["0x10"], None, "not a number"),
        (["1_000"], None, "not a number"),
        ([dt.date(2009, 3, 17)], None, "2009-03-17"),
        ([[1.0]], None, "not a number"),
    ],
)
def test_numbers_refused(cells, hint, message):
    with pytest.raises(DataError, match=message):
        column(parse_numbers, cells, hint, size=1)


def test_typed_numbers():
    numbers = np.array([1.5, NAN, 3])
    values, evidence = parse_numbers(pa.chunked_array([pa.array(numbers)]))
    assert np.shares_memory(values, numbers)
    assert (evidence.n, evidence.settle("x")) == (2, None)
    assert_array_equal(column(parse_numbers, pa.array([1, None], pa.int8())), [1, NAN])
    assert_array_equal(column(parse_numbers, [True, None]), [1, NAN])
    assert_array_equal(column(parse_numbers, [dt.timedelta(hours=36), None]), [1.5, NAN])
    decimals = [Decimal(cents) / 100 for cents in range(1000)]
    assert_array_equal(column(parse_numbers, decimals), [float(value) for value in decimals])


def test_a_style_that_the_cells_contradict_is_stale():
    values, evidence = parse_numbers(pa.array(["1,5"]), "point")
    assert np.isnan(values[0])
    assert evidence.stale(evidence.settle("x"))


def test_cells_in_runs_read_as_any_others():
    counts = [40, 1, 3, 20, 1]
    numbers, evidence = parse_numbers(pa.array(np.repeat(["1,5", "NA", "x", "1,5", "2"], counts)))
    assert_array_equal(numbers, np.repeat([1.5, np.nan, np.nan, 1.5, 2], counts))
    assert (evidence.n, evidence.n_bad) == (64, 3)


def test_flags():
    cells = ["0", "1", "TRUE", "f", " Yes", "n", "1.0", "0,0", "NA"]
    assert_array_equal(column(parse_flags, cells), [0, 1, 1, 0, 1, 0, 1, 0, NAN])
    assert_array_equal(column(parse_flags, [True, None]), [1, NAN])
    for cells, example in ([["1", "dead", "2"], "dead"], [[1.0, 2.0, 0.5], "2"]):
        values, evidence = parse_flags(pa.array(cells))
        assert_array_equal(values, [1, NAN, NAN])
        assert (evidence.n, evidence.n_bad, evidence.example) == (3, 2, example)


@pytest.mark.parametrize(
    "cell",
    [
        *("2009-03-17", "2009/3/17", "20090317", 20090317, 20090317.0, "2009076", 2009076),
        *("17MAR2009", "17-Mar-2009", "17 March 2009", "Mar 17, 2009", "17mar2009:23:59:59"),
        *("03/17/2009", "3/17/2009 1:05 PM", "17/03/2009", "17.03.2009 08:00"),
        *("2009-03-17T23:30:00.123-05:00", "2009-03-17 00:00:00", "2009-03-17T01:00:00Z"),
        *(dt.date(2009, 3, 17), dt.datetime(2009, 3, 17, 23, 59)),
    ],
)
def test_dates(cell):
    assert_array_equal(column(parse_dates, [cell, None]), [DAY, NAN])


def test_a_zoned_timestamp_has_its_local_date():
    instant = (DAY + 1) * 86_400 + 3600  # 01:00 UTC on the 18th
    for zone, day in [("America/New_York", DAY), ("UTC", DAY + 1), ("-02:00", DAY)]:
        assert column(parse_dates, pa.array([instant], pa.timestamp("s", zone))) == [day]
    assert column(parse_dates, [dt.datetime(1969, 12, 31, 12)]) == [-1]


def test_the_order_of_day_and_month_is_decided_for_the_whole_column():
    assert_array_equal(column(parse_dates, ["01/03/2009", "17/03/2009"], size=1), [DAY - 16, DAY])
    assert_array_equal(column(parse_dates, ["03/01/2009", "03/17/2009"], size=1), [DAY - 16, DAY])
    assert column(parse_dates, ["01/03/2009"], "dmy") == [DAY - 16]
    assert column(parse_dates, ["03/03/2009"]) == [DAY - 14]
    with pytest.raises(DataError, match=r"--date-order mdy\|dmy"):
        column(parse_dates, ["01/03/2009", "2009-03-17"])
    with pytest.raises(DataError, match="mixes two spellings"):
        column(parse_dates, ["17/03/2009", "03/17/2009"], "mdy", size=1)


@pytest.mark.parametrize(
    "cell",
    [
        *("0009-03-17", "2009-02-29", "20091301", "2009366", "2009000"),
        *("13/13/2009", "17FOO2009", "2009-03-17 25:00", 17973, 0, "03172009"),
    ],
)
def test_impossible_dates_are_refused(cell):
    with pytest.raises(DataError, match=r"not a date in 1 of 1 .*four-digit years"):
        column(parse_dates, [cell], "mdy")


def test_a_spreadsheets_errors_are_missing_even_among_declared_categories():
    errors = pa.array(["#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A", "#1"])
    for declared in (False, True):
        assert clean_text(errors, declared).to_pylist() == [None] * 7 + ["#1"]


@pytest.mark.parametrize("origin", [None, "entered"])
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        *(
            ([cell] * 3, "'left' cannot be read in 3 of 3 cells .* two-digit year")
            for cell in ("3/17/09", "17MAR09", "17-Mar-09", "17.03.09 10:30", "March 17, 09")
        ),
        *(
            ([form(dt.date(2009, 3, 17))] * 2 + [form(last)], f"'left' .* {last} in 1 of 3 cells")
            for form in (str, lambda day: day)
            for last in (dt.date(9999, 12, 31), dt.date(2999, 12, 31))
        ),
    ],
)
def test_a_fit_refuses_exit_dates_that_lack_a_century_or_stand_for_never(cells, message, origin):
    table = pa.table({"entered": ["2009-01-01"] * 3, "left": cells, "d": [1, 1, 0], "x": [0, 1, 0]})
    clock = {"origin": origin} if origin else {"start": "entered"}
    with pytest.raises(DataError, match=message):
        DacCox(time="left", event="d", covariates="x", **clock).fit(table)


@given(st.lists(st.dates(dt.date(1800, 1, 1), dt.date(2199, 12, 31)), min_size=1, max_size=8))
def test_dates_agree_with_pythons_calendar(dates):
    days = [(date - dt.date(1970, 1, 1)).days for date in dates]
    for form in ("%Y%j", "%d%b%Y", "%Y%m%d", "%d.%m.%Y"):
        cells = [date.strftime(form) for date in dates]
        assert_array_equal(column(parse_dates, cells, "dmy"), days)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.lists(
        st.sampled_from(
            ["1.234", "1,234", "7", "1.5", "1,5", "NA", " 2.345", "nAn", "1.", "1e999"]
        ),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from([None, "point", "comma", "unclear"]),
)
def test_batching_changes_neither_values_nor_refusals(cells, hint):
    def outcome(size):
        try:
            return str(column(parse_numbers, cells, hint, size).tolist())
        except DataError as error:
            return str(error)

    assert outcome(1) == outcome(2) == outcome(None)


@pytest.mark.parametrize(
    "values",
    [
        pa.array(["x", " 008  428.0;250|V1 ", None, "NA", "", "401;"]),
        pa.array([["x"], ["008", "428.0", None, " 250", "V1"], None, [], [""], ["401"]]),
    ],
)
def test_codes(values):
    rows, codes = split_codes(values.slice(1))
    assert rows.tolist() == [0, 0, 0, 0, 4]
    assert codes.to_pylist() == ["008", "428.0", "250", "V1", "401"]


@pytest.mark.parametrize("kind", [pa.string(), pa.null(), pa.int8(), pa.date32(), pa.float64()])
@pytest.mark.parametrize("length", [0, 2])
def test_columns_with_nothing_in_them(kind, length):
    values = pa.nulls(length, kind)
    for parse in (parse_numbers, parse_flags, parse_dates):
        numbers, evidence = parse(values)
        assert_array_equal(numbers, [NAN] * length)
        assert (evidence.n, evidence.settle("x")) == (0, None)
    assert len(split_codes(values)[0]) == 0
