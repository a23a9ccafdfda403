"""Cells as text, and the time zone in which an instant has its date."""

from __future__ import annotations

import datetime as dt
import decimal
import re
import string
import zoneinfo
from contextlib import suppress
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.errors import DataError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Values: TypeAlias = "pa.Array | pa.ChunkedArray"

SECONDS_A_DAY = 86_400
TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

# What Arrow calls an instant whose zone nobody gave. A session's own UTC is spelt Etc/UTC.
NO_ZONE = "UTC"

# Java's ZoneId.SHORT_IDS, which Spark accepts.
_SHORT_NAMES = {
    "ACT": "Australia/Darwin",
    "AET": "Australia/Sydney",
    "AGT": "America/Argentina/Buenos_Aires",
    "ART": "Africa/Cairo",
    "AST": "America/Anchorage",
    "BET": "America/Sao_Paulo",
    "BST": "Asia/Dhaka",
    "CAT": "Africa/Harare",
    "CNT": "America/St_Johns",
    "CST": "America/Chicago",
    "CTT": "Asia/Shanghai",
    "EAT": "Africa/Addis_Ababa",
    "ECT": "Europe/Paris",
    "EST": "-05:00",
    "HST": "-10:00",
    "IET": "America/Indiana/Indianapolis",
    "IST": "Asia/Kolkata",
    "JST": "Asia/Tokyo",
    "MIT": "Pacific/Apia",
    "MST": "-07:00",
    "NET": "Asia/Yerevan",
    "NST": "Pacific/Auckland",
    "PLT": "Asia/Karachi",
    "PNT": "America/Phoenix",
    "PRT": "America/Puerto_Rico",
    "PST": "America/Los_Angeles",
    "SST": "Pacific/Guadalcanal",
    "VST": "Asia/Ho_Chi_Minh",
    **dict.fromkeys(["Z", "UT", "UTC", "GMT"], "Etc/UTC"),
}
_OFFSET = re.compile(r"(?:UTC?|GMT)?([+-])(\d\d?)(?::?(\d\d?))?(?::?00)?")
_PANDAS_EXACT = (2 * 365 * 86_400, 67 * 365 * 86_400)  # 1972 to 2036
_PYTHON_HOLDS = (-62_135_000_000, 253_402_200_000)  # the years 1 to 9999


def standard_name(zone: str) -> str:
    """Spark's name for a zone, such as PST or GMT+8, as Arrow and pandas spell it."""
    if offset := _OFFSET.fullmatch(zone):
        return f"{offset[1]}{offset[2]:0>2}:{offset[3] or '':0>2}"
    name = _SHORT_NAMES.get(zone, zone)
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        raise DataError(
            f"Python does not know the session's time zone, {zone!r}. Set "
            "spark.sql.session.timeZone to a region, such as America/New_York."
        ) from None
    return name


def session_zone(spark: SparkSession) -> str:
    return standard_name(spark.conf.get("spark.sql.session.timeZone") or "UTC")


def from_session(table: pa.Table) -> pa.Table:
    """Rows from Spark, with their timestamps' zone under its standard name."""
    for place, kind in enumerate(table.schema.types):
        if getattr(kind, "tz", None):
            column = table.column(place).cast(pa.timestamp(kind.unit, standard_name(kind.tz)))
            table = table.set_column(place, table.field(place).name, column)
    return table


def same_clock(zone: str, other: str) -> bool:
    months = np.arange(*_PANDAS_EXACT, 30 * 86_400)
    return np.array_equal(utc_offsets(months, zone), utc_offsets(months, other))


def utc_offsets(seconds: Ints, zone: str) -> Ints:
    """How many seconds the zone's clock is ahead of UTC at each instant."""
    near = np.clip(seconds, *_PANDAS_EXACT)
    utc = pd.DatetimeIndex(near.astype("M8[s]").astype("M8[ns]"), tz="UTC")
    local = utc.tz_convert(zone).tz_localize(None).to_numpy().astype("M8[s]").view(np.int64)
    offsets, far = local - near, near != seconds
    # pandas rounds old offsets to minutes, which would put a birth at midnight on the day before.
    with suppress(KeyError, ValueError):  # a fixed offset, which has no history
        history = zoneinfo.ZoneInfo(zone)
        instants, places = np.unique(np.clip(seconds[far], *_PYTHON_HOLDS), return_inverse=True)
        epoch, second = dt.datetime.fromtimestamp(0, dt.timezone.utc), dt.timedelta(seconds=1)
        exact = [(epoch + at * second).astimezone(history).utcoffset() for at in instants.tolist()]
        offsets[far] = np.array(exact, "m8[s]").view(np.int64)[places]
    return offsets


# A spreadsheet's errors, as it saves them in English, German, French and Spanish.
_ERRORS = (
    "#N/A #NULL! #DIV/0! #VALUE! #REF! #NAME? #NUM! #SPILL! #CALC! #FIELD! #GETTING_DATA #ERROR! "
    "#NV #WERT! #BEZUG! #ZAHL! #NUL! #VALEUR! #NOM? #NOMBRE! "
    "#N/D #¡NULO! #¡DIV/0! #¡VALOR! #¡REF! #¿NOMBRE? #¡NUM!"
)
_NEVER_LEVELS = pa.array(["", *_ERRORS.split()])
# "None" and "Na" are left out: both are real levels.
_MISSING = pa.array(
    _NEVER_LEVELS.to_pylist()
    + [".", "._", "NA", "na", "N/A", "n/a", "<NA>", "NaN", "nan", "NAN", "NaT", "\\N"]
    + ["NULL", "null", "Null"]
    + ["." + letter for letter in string.ascii_letters]
)
_NO_TEXT = pa.scalar(None, pa.string())
_RUN = 16  # equal cells at the start, which suggest that most come in runs


def clean_text(values: Values, declared: bool = False) -> pa.StringArray:
    """Trimmed text, null where missing. Equal numbers get one spelling, whatever their type.

    Among `declared` categories, a word such as NA is a level.
    """
    if pa.types.is_dictionary(values.type) and isinstance(values, pa.Array):
        return clean_text(values.dictionary, declared).take(values.indices)
    values = plain_array(values)
    kind = values.type
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return values.cast(pa.string())
    if pa.types.is_floating(kind):
        return _float_text(values)
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return _date_text(values)
    text = pc.utf8_trim_whitespace(values if pa.types.is_string(kind) else _other_text(values))
    missing = pc.is_in(text, value_set=_NEVER_LEVELS if declared else _MISSING)
    return pc.if_else(missing, _NO_TEXT, text) if pc.any(missing).as_py() else text


def split_codes(values: Values) -> tuple[Ints, pa.StringArray]:
    """The row of each code, and the code, from lists or from text split at spaces, ; or |."""
    values = plain_array(values)
    if not is_list(values.type):
        text = clean_text(values).fill_null("")
        for mark in ";|":
            text = pc.replace_substring(text, mark, " ")
        values = pc.utf8_split_whitespace(text)
    lengths = pc.list_value_length(values).fill_null(0).to_numpy()
    rows = np.repeat(np.arange(len(values), dtype=np.int64), lengths)
    codes = clean_text(pc.list_flatten(values))
    if codes.null_count:
        return rows[as_mask(codes.is_valid())], codes.drop_null()
    return rows, codes


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, (pa.ListType, pa.LargeListType, pa.FixedSizeListType)) and not (
        pa.types.is_map(kind)
    )


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The type without its storage variants, which few functions take."""
    if isinstance(kind, pa.DictionaryType):
        return plain_type(kind.value_type)
    if kind.id < pa.float16().id or kind.id == pa.float64().id:
        return kind
    if pa.types.is_float16(kind):
        return pa.float32()
    return pa.string() if str(kind) in ("large_string", "string_view") else kind


def plain_array(values: Values) -> pa.Array:
    """One array of a plain type, not copied if it is that already."""
    kind = plain_type(values.type)
    if isinstance(values, pa.ChunkedArray):
        if values.num_chunks != 1:
            chunks = [plain_array(chunk) for chunk in values.chunks]
            return pa.concat_arrays(chunks) if chunks else pa.nulls(0, kind)
        values = values.chunk(0)
    if values.type == kind:
        return values
    if pa.types.is_dictionary(values.type):
        return plain_array(values.dictionary).take(values.indices)
    if pa.types.is_float16(values.type):
        halves = values.view(pa.uint16()).fill_null(0x7E00).to_numpy()  # the bits of NaN
        return pa.array(halves.view(np.float16).astype(np.float32))
    return values.cast(kind)


def as_mask(flags: pa.Array) -> Bools:
    return (flags.fill_null(False) if flags.null_count else flags).to_numpy(zero_copy_only=False)


def matches(text: pa.Array, pattern: str) -> Bools:
    """Which cells the pattern matches from end to end."""
    return as_mask(pc.match_substring_regex(text, f"^(?:{pattern})$"))


def distinct(values: pa.Array, declared: bool = False) -> tuple[pa.StringArray, NDArray[np.int32]]:
    """The distinct cells as clean text in order of appearance, and each row's place among them."""
    if not (pa.types.is_string(values.type) or pa.types.is_integer(values.type)):
        values = clean_text(values, declared)
    if len(values) > _RUN and not values.null_count and len(values[:_RUN].unique()) == 1:
        # Sorted, as an exposure table's keys are. Comparing neighbours is quicker than hashing.
        first = np.flatnonzero(np.r_[True, as_mask(pc.not_equal(values[1:], values[:-1]))])
        cells, places = distinct(values.take(first), declared)
        return cells, np.repeat(places, np.diff(first, append=len(values)))
    encoded = pc.dictionary_encode(values, null_encoding="encode")
    return clean_text(encoded.dictionary, declared), encoded.indices.to_numpy()


def first_cells(cells: pa.Array, **masks: Bools) -> dict[str, str]:
    """The first cell under each mask that has one."""
    return {key: cells[int(mask.argmax())].as_py() for key, mask in masks.items() if mask.any()}


def local_seconds(values: pa.Array) -> Ints:
    """Dates or timestamps as seconds since 1970 on their own zone's clock; 0 for null."""
    kind = values.type
    if pa.types.is_date32(kind):
        return values.view(pa.int32()).fill_null(0).to_numpy().astype(np.int64) * SECONDS_A_DAY
    ticks = values.view(pa.int64()).fill_null(0).to_numpy()
    seconds = ticks // TICKS_A_SECOND[getattr(kind, "unit", "ms")]
    if getattr(kind, "tz", None) is None:
        return seconds
    return seconds + utc_offsets(seconds, kind.tz)


def _float_text(values: pa.Array) -> pa.StringArray:
    numbers = values.to_numpy(zero_copy_only=False)
    with np.errstate(invalid="ignore"):
        whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2.0**63)
    missing = np.isnan(numbers)
    text = pa.array(np.where(whole, numbers, 0).astype(np.int64), mask=missing).cast(pa.string())
    if (whole | missing).all():
        return text
    return pc.if_else(pa.array(whole | missing), text, values.cast(pa.string()))


def _date_text(values: pa.Array) -> pa.StringArray:
    seconds, places = np.unique(local_seconds(values), return_inverse=True)
    text = pa.array(np.datetime_as_string(seconds.astype("M8[s]")), pa.string())
    text = pc.replace_substring(text, "T00:00:00", "")
    return text.take(pa.array(places, mask=as_mask(values.is_null())))


def _other_text(values: pa.Array) -> pa.StringArray:
    try:
        if pa.types.is_decimal(values.type):
            return values.cast(pa.int64()).cast(pa.string())
        if pa.types.is_binary(values.type) or pa.types.is_large_binary(values.type):
            return values.cast(pa.string())
    except pa.ArrowException:
        pass
    if pa.types.is_duration(values.type):
        return _float_text(pa.array(duration_days(values)))
    try:
        encoded = values.dictionary_encode()
    except pa.ArrowNotImplementedError:
        return pa.array(map(object_text, values.to_pylist()), pa.string())
    text = pa.array(map(object_text, encoded.dictionary.to_pylist()), pa.string())
    return text.take(encoded.indices)


def duration_days(values: pa.Array) -> Floats:
    ticks = values.view(pa.int64()).to_numpy(zero_copy_only=False)
    return ticks / (TICKS_A_SECOND[values.type.unit] * SECONDS_A_DAY)


def object_text(value: object) -> str | None:
    """A Python object, spelt as `clean_text` spells a typed cell of the same value."""
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, (bool, np.bool_)):
        return "true" if value else "false"
    if isinstance(value, (float, np.floating, decimal.Decimal)):
        if value != value:
            return None
        if abs(float(value)) < 2**63 and value == int(value):
            return str(int(value))
        if isinstance(value, decimal.Decimal):
            text = format(value, "f")
            return text.rstrip("0").rstrip(".") if "." in text else text
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if hasattr(value, "isoformat") and hasattr(value, "year"):
        return str(value.isoformat())[:19].removesuffix("T00:00:00")
    return str(value).encode("utf-8", "backslashreplace").decode()  # lone surrogates
