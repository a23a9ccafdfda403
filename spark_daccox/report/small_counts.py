"""The rule of `hide_small_counts`: every count is rounded, and what is made from one to match.

No sum or difference of rounded counts gives a small one back, so no table need know of another.
`shown.py` applies the rule to a model. This file is apart, so that a cohort needs no model's code.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spark_daccox.arrays import Bools, Floats, quietly
from spark_daccox.phrases import LEAST, SMALL, Count, Message
from spark_daccox.report import formats

WIDTH = LEAST - 1  # of the counts that are shown as one
NOTE = (
    f"Counts are rounded to the middle of their ten, as 11–20 to 15, and “{SMALL}” is 1–10. "
    "Other numbers are rounded to match, and none that rests on under 11 is shown."
)


def rounded(counts: ArrayLike) -> Floats:
    """The middle of each one's ten. Zero stays."""
    return np.maximum(WIDTH * (np.ceil(np.round(np.asarray(counts, float), 6) / WIDTH) - 0.5), 0)


def is_small(counts: ArrayLike) -> Bools:
    return rounded(counts) == WIDTH / 2


def shown(count: float | str) -> int | str:
    """A second call changes nothing."""
    if isinstance(count, str):
        return count
    return SMALL if is_small(count) else int(rounded(count))


@quietly
def round_unit(step: ArrayLike) -> Floats:
    """The least of 1, 2 or 5 times a power of ten that is no finer than `step`."""
    power = 10.0 ** np.floor(np.log10(step))
    place = np.searchsorted([1, 2, 5], np.divide(step, power) - 1e-9)
    return power * np.array([1, 2, 5, 10])[place]


@quietly
def to_step(values: ArrayLike, step: ArrayLike) -> Floats:
    """Rounded to the round unit of `step`."""
    unit = round_unit(step)
    units = np.rint(np.divide(values, unit))
    return np.where(unit > 0, np.where(unit < 1, units / np.rint(1 / unit), units * unit), values)


def hide_in_text(text: str) -> str:
    """Round the counts that a message carries. Plain text has none."""

    def written(count: Count) -> str:
        number = formats.count(shown(count.n))
        return f"{number} {count.noun}s" if count.noun else number

    parts = text.parts if isinstance(text, Message) else [text]
    return "".join(written(part) if isinstance(part, Count) else part for part in parts)


def hide_in_facts(facts: Mapping[str, Any]) -> dict[str, Any]:
    """Of a fit or an evaluation, whose counts are the keys that begin with `n_`."""
    counts = {k: shown(n) for k, n in facts.items() if k.startswith("n_") and k != "n_subsets"}
    dropped = {why: shown(n) for why, n in facts["dropped"].items()}
    warnings = [hide_in_text(text) for text in facts["warnings"]]
    return {**facts, **counts, "dropped": dropped, "warnings": warnings, "is_rounded": True}


def hide_in_curves(curves: pd.DataFrame) -> pd.DataFrame:
    """Of a model's curves, a point for each ten events, since a step's height tells its events.

    Without an `events` column, a step is only known to hold at least one.
    """
    name = curves["curve"]
    events = curves.get("events", pd.Series(1, curves.index)).groupby(name).cumsum()
    events = pd.Series(rounded(events), curves.index)
    fall = (1 - curves["survival"]).groupby(name).transform("max")
    step = WIDTH * fall / events.groupby(name).transform("max")
    is_kept = (events.groupby(name).diff() != 0) | ~name.duplicated(keep="last")
    values = {
        k: to_step(curves[k], step.to_numpy()) for k in ("survival", "incidence") if k in curves
    }
    return curves.assign(**values)[is_kept & (events >= LEAST)]
