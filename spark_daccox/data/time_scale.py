"""Refuse times that are not what they would be taken for: dates' digits, or years for days."""

from __future__ import annotations

import re

import numpy as np

from spark_daccox.arrays import Floats
from spark_daccox.data.profile import Profile
from spark_daccox.data.reading import Input
from spark_daccox.errors import DataError

_DAYS_IN = {"years": (365.25, 365, 365.2425), "months": (30.4375, 30.44, 30.4, 30), "weeks": (7,)}
_UNIT = re.compile(r"\D*?(years|yrs|months|weeks|hours|minutes|seconds)\D*", re.IGNORECASE)
_FEWEST_TIMES = 4  # that can show their unit
_FEWEST_DAYS = 15  # about each of two hundreds, that can show a difference of digits


def check_origin(source: Input) -> None:
    roles, found = source.parsing.roles, source.profile
    if source.parsing.dated:
        return
    if roles.origin:
        raise DataError(
            f"--origin counts dates from {roles.origin!r}, but column {roles.time!r} holds no "
            "dates. Write them as dates, such as 2009-03-17, or leave out --origin."
        )
    if found.event_times is not None and _are_differences_of_digits(found.event_times):
        raise DataError(
            f"Column {roles.time!r} looks like a difference of dates written as numbers, as "
            f"20090401 - 20090331 is 70: none of its {len(found.event_times):,} event times ends "
            "in 31 to 69. Give the last date as the time, and the first as --origin."
        )


def _are_differences_of_digits(times: Floats) -> bool:
    """Those all lie within 30 of a multiple of 100."""
    hundreds, rest = np.divmod(times + 30, 100)
    sizes = np.unique(hundreds, return_counts=True)[1]
    return bool(np.isin(rest, range(61)).all() and (sizes >= _FEWEST_DAYS).sum() > 1)


def check_days(source: Input, exposures: Profile, are_matched_sets: bool) -> None:
    """At time t, a row has the exposures of t days after its index date."""
    roles, found = source.parsing.roles, source.profile
    time = found.last_event
    if found.first_event == time and (time >= 1 if are_matched_sets else time == 1):
        raise DataError(
            f"All {found.n_events:,} events are at time {time:g} in column {roles.time!r}, as in "
            f"matched sets. With --daily, that takes the exposures of day {time:g} after "
            f"{roles.index_date!r}. For that date's own, make every time 0."
        )
    if not source.parsing.dated and (sign := _sign_of_another_unit(source, exposures)):
        raise DataError(
            f"With --daily, time is in days, but column {roles.time!r} runs to "
            f"{found.last_time:g}, and {sign}. Convert it to days, or give dates and --origin."
        )


def _sign_of_another_unit(source: Input, exposures: Profile) -> str | None:
    found, name = source.profile, source.parsing.roles.time or ""
    if (unit := _UNIT.fullmatch(name)) and "day" not in name.lower():
        return f"its name says {unit[1].lower()}"
    ends = [found.first_time, found.first_event, found.last_event, found.last_time]
    times = np.unique(ends) if found.event_times is None else found.event_times
    if len(times) < 2 or np.allclose(times, times.round()):
        return None
    for word, lengths in _DAYS_IN.items():
        if len(times) >= _FEWEST_TIMES and any(_are_days(times * days) for days in lengths):
            return f"its values are whole days written as {word}"
    if found.last_time <= 1:
        return "so everyone would have the first day's exposures"
    if (beyond := exposures.last_index_day - found.last_index_day) > 300 * found.last_time:
        return (
            f"the exposure table runs {beyond:,.0f} days past the last index date, as if those "
            "were years. If they are days, cut that table short"
        )
    return None


def _are_days(values: Floats) -> bool:
    """Whole, and not for a plainer reason, as tenths of a day times 30 are."""
    whole = values.round()
    return bool(np.abs(values - whole).max() < 0.02 and np.gcd.reduce(whole.astype(np.int64)) == 1)
