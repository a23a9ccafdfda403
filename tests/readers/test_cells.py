import datetime as dt
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from readers.reading import file, labels, levels, numbers

from spark_daccox import DacCox, DataError, limits, survival_curves

NAN = np.nan
DAY = (dt.date(2009, 3, 17) - dt.date(1970, 1, 1)).days

# Unlike `predict`, curves keep their batches, so must read again those that guessed wrong.
AS_TIMES = {"start": "s", "time": "x", "event": "d"}


def table(cells, **constants):
    values = cells if isinstance(cells, pa.Array) else pa.array(cells)
    others = {name: [value] * len(values) for name, value in constants.items()}
    return pa.table({"x": values, "row": np.arange(len(values)), **others})


def in_batches(read, size, *given, **how):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "BATCH_ROWS", size or limits.BATCH_ROWS)
        return read(*given, **how)


def as_numbers(cells, decimal=None, size=None):
    return in_batches(numbers, size, table(cells), decimal=decimal)


def by_row(rows, column, **how):
    """Of each row's own curve, and NaN for a row that was dropped."""
    steps = survival_curves(rows, by="row", **how).steps()
    return steps.set_index(steps["row"].astype(int))[column].reindex(range(len(rows))).to_numpy()


def as_dates(cells, order=None, size=None):
    """Days since 1970, from the time between each and a day long after."""
    rows, end = table(cells, end=dt.date(2250, 1, 1), died=1), np.datetime64("2250-01-01")
    how = {"origin": "x", "time": "end", "event": "died", "date_order": order}
    return end.astype(int) - in_batches(by_row, size, rows, "time", **how)


def as_flags(cells):
    return by_row(table(cells, days=1), "risk", time="days", event="x")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pa.array([" 007\u00a0", "None", "428.0", "Na"]), ["007", "None", "428.0", "Na"]),
        (
            pa.array(["a", "", " NA", "N/A", "#N/A", "NaN", "NULL", ".", ".A", ".z", None]),
            ["a"] + [None] * 10,
        ),
        (
            pa.array([123.0, -0.0, 0.1, NAN, None, 1e15]),
            ["123", "0", "0.1", None, None, "1" + "0" * 15],
        ),
        (pa.array([428.1, 2], pa.float32()), ["428.1", "2"]),
        (pa.array([2**62 + 1, None]), [str(2**62 + 1), None]),
        (pa.array([Decimal("123.00"), None]), ["123", None]),
        (pa.array([Decimal("123.00"), Decimal("0.50"), None]), ["123", "0.5", None]),
        (pa.array([Decimal(10**30), None]), [str(10**30), None]),
        (pa.array([True, False, None]), ["true", "false", None]),
        (pa.array([dt.date(2009, 3, 17), None]), ["2009-03-17", None]),
        (
            pa.array([dt.datetime(2009, 3, 17), dt.datetime(2009, 3, 17, 9)]),
            ["2009-03-17", "2009-03-17T09:00:00"],
        ),
        (pa.array(["b", "NA", None, "b"]).dictionary_encode(), ["b", "NA", None, "b"]),
        (pa.chunked_array([["a"], [], ["b "]], pa.large_string()), ["a", "b"]),
        (pa.array([b"01", None]), ["01", None]),
    ],
)
def test_levels(values, expected):
    assert levels(values) == expected


@pytest.mark.parametrize("size", [None, 1])
@pytest.mark.parametrize(
    ("cells", "hint", "expected"),
    [
        (["1", " 2.5 ", "NA", None, "-1e3", "+4", ".5"], None, [1, 2.5, NAN, NAN, -1000, 4, 0.5]),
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
    rows = table(cells, s=-9999, d=1)
    assert_array_equal(in_batches(by_row, size, rows, "time", **AS_TIMES, decimal=hint), expected)


@pytest.mark.parametrize(
    ("cells", "hint", "message"),
    [
        (["1,234"], None, "'1,234'.*decimal=.point.*comma"),
        (["Inf", "-inf", "1,5"], None, r"infinite or absurdly large in 2 of 3 rows .*Inf"),
        (["1.5", "2,5"], "point", "'2,5' has a decimal comma but '1.5' has a decimal point"),
        (["65.123", "1,5"], "point", "'1,5'.*decimal=\"comma\""),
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
        as_numbers(cells, hint, size=1)


def test_typed_numbers():
    assert_array_equal(as_numbers(pa.array(np.array([1.5, NAN, 3]))), [1.5, NAN, 3])
    assert_array_equal(as_numbers(pa.array([1, None], pa.int8())), [1, NAN])
    assert_array_equal(as_numbers([True, None]), [1, NAN])
    assert_array_equal(as_numbers([dt.timedelta(hours=36), None]), [1.5, NAN])
    assert_array_equal(as_numbers(pa.array(["1", "NA"]).dictionary_encode()), [1, NAN])
    decimals = [Decimal(cents) / 100 for cents in range(1000)]
    assert_array_equal(as_numbers(decimals), [float(value) for value in decimals])


def test_a_cell_that_has_one_reading_overrules_the_style_given():
    assert as_numbers(["1,5"], "point") == [1.5]


def test_cells_in_runs_read_as_any_others():
    counts = [40, 1, 3, 20, 1]
    found = as_numbers(np.repeat(["1,5", "NA", "7", "1,5", "2"], counts))
    assert_array_equal(found, np.repeat([1.5, NAN, 7, 1.5, 2], counts))
    with pytest.raises(DataError, match="not a number in 3 of 64 cells"):
        as_numbers(np.repeat(["1,5", "NA", "x", "1,5", "2"], counts))


def test_flags():
    cells = ["0", "1", "TRUE", "f", " Yes", "n", "1.0", "0,0", "NA"]
    assert_array_equal(as_flags(cells), [0, 1, 1, 0, 1, 0, 1, 0, NAN])
    assert_array_equal(as_flags([True, None]), [1, NAN])
    for cells, example in ([["1", "dead", "2"], "dead"], [[1.0, 2.0, 0.5], "2"]):
        with pytest.raises(DataError, match=rf"0 or 1 in 2 of 3 rows \(for example, {example}\)"):
            as_flags(cells)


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
    assert_array_equal(as_dates([cell, None]), [DAY, NAN])


def test_a_zoned_timestamp_has_its_local_date():
    instant = (DAY + 1) * 86_400 + 3600  # 01:00 UTC on the 18th
    for zone, day in [("America/New_York", DAY), ("UTC", DAY + 1), ("-02:00", DAY)]:
        assert as_dates(pa.array([instant], pa.timestamp("s", zone))) == [day]
    assert as_dates([dt.datetime(1969, 12, 31, 12)]) == [-1]


def test_the_order_of_day_and_month_is_decided_for_the_whole_column():
    assert_array_equal(as_dates(["01/03/2009", "17/03/2009"], size=1), [DAY - 16, DAY])
    assert_array_equal(as_dates(["03/01/2009", "03/17/2009"], size=1), [DAY - 16, DAY])
    assert as_dates(["01/03/2009"], "dmy") == [DAY - 16]
    assert as_dates(["03/03/2009"]) == [DAY - 14]
    with pytest.raises(DataError, match=r"date_order=.mdy.*dmy"):
        as_dates(["01/03/2009", "2009-03-17"])
    with pytest.raises(DataError, match="mixes two spellings"):
        as_dates(["17/03/2009", "03/17/2009"], "mdy", size=1)


@pytest.mark.parametrize(
    "cell",
    [
        *("0009-03-17", "2009-02-29", "20091301", "2009366", "2009000"),
        *("13/13/2009", "17FOO2009", "2009-03-17 25:00", 17973, 0, "03172009"),
    ],
)
def test_impossible_dates_are_refused(cell):
    with pytest.raises(DataError, match=r"not a date in 1 of 1 .*four-digit years"):
        as_dates([cell], "mdy")


def test_a_spreadsheets_errors_are_missing_even_among_declared_categories():
    errors = pa.array(["#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A", "#1"])
    for values in (errors, errors.dictionary_encode()):
        assert levels(values) == [None] * 7 + ["#1"]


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


def test_dates_agree_with_pythons_calendar():
    days = np.random.default_rng(0).integers(-62_091, 84_006, 200)  # from 1800 to 2199
    days = [*days.tolist(), -62_091, 84_005, 11_016, 11_322, -25_508]  # and ends, and leap years
    dates = [dt.date(1970, 1, 1) + dt.timedelta(day) for day in days]
    for form in ("%Y%j", "%d%b%Y", "%Y%m%d", "%d.%m.%Y"):
        assert_array_equal(as_dates([date.strftime(form) for date in dates], "dmy"), days)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.lists(
        st.sampled_from(
            ["1.234", "1,234", "7", "1.5", "1,5", "NA", " 2.345", "nAn", "1.", "1e999"]
        ),
        min_size=2,
        max_size=5,
    ),
    st.sampled_from([None, "point", "comma", "unclear"]),
)
def test_batching_changes_neither_values_nor_refusals(tmp_path_factory, cells, hint):
    rows = table(cells, s=0, d=1)
    if hint == "unclear":  # as it is in a file whose other columns have both styles
        text = "x;row;s;d;y;z\n" + "".join(f"{x};{k};0;1;0,5;0.5\n" for k, x in enumerate(cells))
        rows, hint = file(tmp_path_factory.getbasetemp(), text, "unclear.csv"), None

    def outcome(size):
        try:
            curves = in_batches(survival_curves, size, rows, by="row", **AS_TIMES, decimal=hint)
            return str(curves.steps()[["row", "time"]].to_numpy().tolist())
        except DataError as error:
            return str(error)

    assert len({outcome(size) for size in (1, 2, None) if (size or 0) < len(cells)}) == 1


@pytest.mark.parametrize(
    "values",
    [
        pa.array(["x", " 008  428.0;250|V1 ", None, "NA", "", "401;"]),
        pa.array([["x"], ["008", "428.0", None, " 250", "V1"], None, [], [""], ["401"]]),
    ],
)
def test_codes(values):
    found = labels(values.slice(1), "codes")
    assert list(map(set, found)) == [{"008", "428.0", "250", "V1"}, set(), set(), set(), {"401"}]


@pytest.mark.parametrize("kind", [pa.string(), pa.null(), pa.int8(), pa.date32(), pa.float64()])
def test_columns_with_nothing_in_them(kind):
    values = pa.nulls(2, kind)
    assert_array_equal(as_numbers(values), [NAN] * 2)
    for read in (as_flags, as_dates):
        with pytest.raises(DataError, match=r"No row .* is complete.*x \(2 rows"):
            read(values)
    with pytest.raises(DataError, match="no rows"):
        as_numbers(values[:0])
    assert levels(values) == [None, None]
    with pytest.raises(DataError, match="Nothing is left to compare"):
        labels(values, "codes")
