"""Which lines of several fits may share a row: those in the same units, against the same level."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from spark_daccox.many.collection import FitKey

_MARK = "\x1f"  # sets a name apart, and is never shown
_Measure = tuple[frozenset[float], frozenset[str]]  # a variable's units and reference levels


def aligned(fits: Mapping[FitKey, pd.DataFrame]) -> dict[FitKey, pd.DataFrame]:
    """A variable that the fits measure in several ways becomes one variable for each.

    The model's own names stay in `term` and `model_variable`.
    """
    measures = {part: _measures(frame) for part, frame in fits.items()}
    ways: dict[str, list[_Measure]] = {}
    for own in measures.values():
        for variable, measure in own.items():
            if measure not in ways.setdefault(variable, []):
                ways[variable].append(measure)
    found = {}
    for part, frame in fits.items():
        frame = frame.assign(term=frame.index, model_variable=frame["variable"])
        way = {name: _MARK * ways[name].index(own) for name, own in measures[part].items()}
        for variable in (name for name in way if len(ways[name]) > 1):
            units, references = map(set, zip(*ways[variable], strict=True))
            at = frame["variable"] == variable
            if len(units) > 1:
                frame.loc[at & (frame["per"] == 1), ["label", "level"]] += ", per 1"
            if len(references) > 1:
                is_headed = at & (frame["heading"] != "") & ~frame["is_by_group"]
                frame.loc[is_headed, "heading"] += against(frame[at])
        mark = frame["variable"].map(way)
        frame = frame.assign(variable=frame["variable"] + mark)
        found[part] = frame.set_axis(pd.Index(frame["term"] + mark, name=None, dtype=object))
    return found


def against(frame: pd.DataFrame) -> pd.Series:
    """What to add to each line's name, where no row shows its reference."""
    return frame["against"].map(lambda level: level and f", against {level}")


def _measures(frame: pd.DataFrame) -> dict[str, _Measure]:
    return {
        variable: (frozenset(own["per"]), frozenset(own["against"] + own["at"]))
        for variable, own in frame[["variable", "per", "against", "at"]].groupby(
            "variable", sort=False
        )
    }
