"""Which points of an observed curve may be shown, when counts from 1 to 10 must be hidden."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spark_daccox.arrays import Bools, Floats
from spark_daccox.report.small_counts import LEAST


def far_apart(totals: Floats, known: Sequence[float]) -> Bools:
    """Of these running totals, in turn, those that are not within a few of one shown or `known`."""
    fixed, shown = np.array(known, float), np.zeros(len(totals), bool)
    last = -np.inf
    for at in np.flatnonzero(~is_few(totals[:, None] - fixed).any(axis=1)).tolist():
        if not 0 < totals[at] - last < LEAST:
            shown[at], last = True, totals[at]
    return shown


def safe_at_risk(at_risk: Floats, events_before: Floats) -> Bools:
    """The numbers at risk that tell of no few patients: at risk, or leaving between two times."""
    shown = ~is_few(at_risk)
    for later in range(len(shown)):
        earlier = np.flatnonzero(shown[:later])
        left = at_risk[earlier] - at_risk[later]
        events = events_before[later] - events_before[earlier]
        shown[later] &= not (is_few(left) | is_few(left - events)).any()
    return shown


def is_few(counts: Floats) -> Bools:
    return (counts != 0) & (np.abs(counts) < LEAST)
