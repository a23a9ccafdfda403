"""Each term's effect in a few spans of time, from its scaled Schoenfeld residuals."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.arrays import Bools, Floats
from spark_daccox.cox import residuals
from spark_daccox.cox.curves import EVENTS, Curves
from spark_daccox.data.packing import Packed
from spark_daccox.method.newton import Estimate
from spark_daccox.phrases import LEAST

COLUMNS = ["term", "after", "until", "time", "coef", "lower", "upper", "constant"]
_MOST_SPANS, _EVENTS_A_SPAN = 12, 30
_NAME = "effects over time"


def over_time(
    packed: Packed, refit: Estimate, km: Curves, terms: Bools, effects: Floats
) -> pd.DataFrame:
    """`effects` take each term's variance from the inverse information to what it should be."""
    blocks, beta, p = packed.blocks, refit.beta, len(terms)
    last = _last_steps(km.totals[:, EVENTS])
    if not (len(last) and terms.any()):
        return pd.DataFrame(columns=COLUMNS)
    ends = km.time[last]
    cuts, exchange, shared = ends[:-1] + km.tolerance, None, np.zeros(p)
    if sharing := blocks.sharing(_NAME, p):
        exchange, points = sharing.gather(beta, moments=True)
        shared = residuals.means_by_bin(points, sharing.shared_times.time, cuts)
    sums = blocks.total(
        partial(residuals.schoenfeld_by_bin, beta=beta, exchange=exchange, cuts=cuts), _NAME
    )
    weight, inverse = sums[:, :1], refit.factor.solve(np.eye(p))
    share = weight / weight.sum()
    coef = beta + (sums[:, 2:] - shared) @ inverse / share
    z = special.ndtri(0.5 + packed.data.options.level / 2)
    margin = z * np.sqrt(inverse.diagonal() * effects / share)
    begin = packed.data.source.profile.first_time if packed.data.options.start else 0.0
    by_span = {"after": np.r_[begin, ends[:-1]], "until": ends, "time": sums[:, 1] / sums[:, 0]}
    by_cell = {"coef": coef, "lower": coef - margin, "upper": coef + margin}
    return pd.DataFrame(
        {
            "term": np.repeat(np.array(packed.data.terms.names, object)[terms], len(ends)),
            **{name: np.tile(values, terms.sum()) for name, values in by_span.items()},
            **{name: values.T[terms].ravel() for name, values in by_cell.items()},
            "constant": np.repeat(beta[terms], len(ends)),
        }
    )


def _last_steps(events: Floats) -> list[int]:
    """Of spans with about as many events each, and never so few that they must be hidden."""
    count = int(np.clip(events[-1] // _EVENTS_A_SPAN, 1, _MOST_SPANS))
    kept, so_far = [], 0.0
    for step in np.searchsorted(events, events[-1] * np.arange(1, count + 1) / count).tolist():
        if events[step] - so_far >= LEAST and not 0 < events[-1] - events[step] < LEAST:
            kept.append(step)
            so_far = events[step]
    return kept
