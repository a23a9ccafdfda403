"""A Spark timestamp is an instant. Its date is the one on the clock of the session's time zone."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.arrays import Ints
from spark_daccox.errors import DataError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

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
