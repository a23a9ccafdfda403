"""Observed risks as they may be shown under `hide_small_counts`: those of the rounded counts.

Without censoring, a risk is then the rounded events over the rounded size of its group.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats, quietly
from spark_daccox.data.life_table import EVENTS, EXITS, WEIGHTED, running_sum
from spark_daccox.predict.observed import Observed
from spark_daccox.report.small_counts import is_small, rounded, shown, to_step


@quietly
def shown_curves(observed: Observed) -> Observed:
    """At each time, a curve has the value that it takes at the rounded count of events."""
    table = observed.estimate.table
    group, sums = table.group, table.sums[:, WEIGHTED * observed.is_counted :]
    size, total = (np.bincount(group, sums[:, k])[group] for k in (EXITS, EVENTS))
    events, has_events = running_sum(sums[:, EVENTS], group), sums[:, EVENTS] > 0
    near = rounded(events)
    # The groups lie end to end on one axis of counts, each with a knot at its zero.
    zeros = np.arange(len(table.groups)) * (total.max() + 1)
    knots = np.r_[zeros, (zeros[group] + events)[has_events]]
    order, reached = np.argsort(knots), np.minimum(near, total)

    def at_rounded_count(values: Floats) -> Floats:
        known = np.r_[np.zeros(len(zeros)), values[has_events]][order]
        found = np.interp(zeros[group] + reached, knots[order], known)
        found = np.where(near > 0, found * near / reached * size / rounded(size), 0.0)
        return np.where(is_small(events), np.nan, found)

    risk, variance = map(at_rounded_count, (observed.estimate.risk, observed.variance))
    estimate = replace(observed.estimate, risk=np.minimum(to_step(risk, risk / near), 1))
    return replace(observed, estimate=estimate, variance=to_step(variance, variance / 10))


@quietly
def shown_calibration(table: pd.DataFrame) -> pd.DataFrame:
    columns = ["n", "events", "observed", "lower", "upper"]
    n, events, observed, *limits = table[columns].to_numpy(float).T
    more, fewer = np.where(events > 0, rounded(events) / events, 1.0), n / rounded(n)
    risk = observed * more * fewer
    risks = [risk, *(risk + (limit - observed) * np.sqrt(more) * fewer for limit in limits)]
    risks = [to_step(np.clip(each, 0, 1), 1 / rounded(n)) for each in risks]
    return table.assign(
        **{name: pd.Series(map(shown, table[name]), table.index) for name in columns[:2]},
        **dict(
            zip(columns[2:], np.where(is_small(n) | is_small(events), np.nan, risks), strict=True)
        ),
    )
