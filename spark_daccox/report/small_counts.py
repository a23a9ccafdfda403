"""Hide counts from 1 to 10, and whatever would give one back, as CMS requires."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from spark_daccox.phrases import LEAST, Count, Message
from spark_daccox.report import formats

SMALL = f"<{LEAST}"
HIDDEN = "hidden"  # a count that need not be small itself

_RISKS = ("observed", "lower", "upper")  # a risk times the group's size is its count of events


def hide_in_facts(facts: Mapping[str, Any], also: Collection[str] = ()) -> dict[str, Any]:
    """A copy in which counts to hide are text, "<11" or "hidden". A second call changes nothing.

    The counts in `also` are hidden whatever their size, and with them those in warnings.
    """
    safe = dict(facts)
    shown: list[float] = []
    # Subjects less events is the number censored; rows less subjects, the number of extra rows.
    for key in ("n_subjects", "n_rows", "n_events"):
        if _is_number(value := facts.get(key)):
            safe[key] = _hide(value, key in also or any(is_small(value - n) for n in shown))
            if _is_number(safe[key]):
                shown.append(value)
    if isinstance(safe.get("n_events"), str):
        # The BIC holds log(events), and a log likelihood is close to a multiple of them.
        safe.update({key: None for key in ("bic", "loglik") if key in facts})

    if _is_number(competing := facts.get("n_competing")):
        ended = competing + (facts["n_events"] if _is_number(safe["n_events"]) else 0)
        tells = isinstance(safe["n_events"], str) or any(is_small(ended - n) for n in shown[:-1])
        safe["n_competing"] = _hide(competing, tells)

    if "n_missing_days" in facts:
        safe["n_missing_days"] = _hide(facts["n_missing_days"], "n_dropped" in also)

    reasons = facts.get("dropped") or {}
    if reasons:
        safe["dropped"] = {why: _hide(n, "n_dropped" in also) for why, n in reasons.items()}
    if _is_number(total := facts.get("n_dropped")):
        # A row can have several reasons, so the total need not be their sum.
        parts = [value for value in reasons.values() if _is_number(value)]
        gaps = [total - part for part in (*parts, sum(parts))]
        safe["n_dropped"] = _hide(total, "n_dropped" in also or any(map(is_small, parts + gaps)))

    if "warnings" in facts:
        keys = ("n_subjects", "n_rows", "n_events", "n_dropped")
        secrets = [facts[k] for k in keys if _is_number(facts.get(k)) and safe[k] != facts[k]]
        if _is_number(total) and _is_number(facts.get("n_rows")):
            read = facts["n_rows"] + total
            if _is_number(safe["n_dropped"]) and _is_number(safe["n_rows"]):
                shown.append(read)
            else:
                secrets.append(read)
        if also:
            secrets += [count for text in facts["warnings"] for count in _counts(text)]
        safe["warnings"] = [hide_in_text(text, shown, secrets) for text in facts["warnings"]]
    return safe


def hide_in_text(text: str, totals: Collection[float] = (), secrets: Collection[float] = ()) -> str:
    """Hide the counts that a message carries. Plain text has none.

    A count is also hidden if it is among `secrets`, or within 10 of one of `totals` or of another
    in the message. With one count go all the others, which could give it back.
    """
    parts, counts = text.parts if isinstance(text, Message) else (), _counts(text)
    gaps = [count - other for count in counts for other in (*counts, *totals)]
    # A total, less the parts listed after it.
    gaps += [
        count - sum(counts[first:]) for first in range(len(counts)) for count in counts[:first]
    ]
    if not any(map(is_small, counts + gaps)) and not set(counts) & set(secrets):
        return text

    def hide(count: Count) -> str:
        number = SMALL if is_small(count.n) else f"[{HIDDEN}]" if count.n else "0"
        return f"{number} {count.noun}s" if count.noun else number  # "row" would mean one

    return "".join(hide(part) if isinstance(part, Count) else part for part in parts)


def _counts(text: str) -> list[float]:
    return [part.n for part in getattr(text, "parts", ()) if isinstance(part, Count)]


def cover(counts: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Which rows to hide, beside `hidden`, if the total of each column may be known.

    Those with a small count go first. The smallest others follow, until the hidden rows are
    several, and add up to a small count in no column.
    """
    hide, size = hidden | is_small(counts).any(axis=1), np.abs(counts).sum(axis=1)
    spare = [row for row in np.argsort(size, kind="stable")[::-1] if size[row] and not hide[row]]
    while spare and ((size[hide] > 0).sum() == 1 or is_small(counts[hide].sum(axis=0)).any()):
        hide[spare.pop()] = True
    return hide


def hide_in_table(frame: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """A copy of a calibration table, whose `columns` are counts, largest first: ["n", "events"].

    A column with a count to hide becomes text, with "hidden" there, and that row loses its
    observed risk. One word serves for small counts and their cover, or sums would tell them apart.
    """
    safe = frame.copy()
    times = _positions(frame, "time")
    above: list[np.ndarray] = []
    for column in (name for name in columns if name not in _RISKS):
        values = pd.to_numeric(frame[column], errors="coerce").to_numpy(float)
        # The counts that a cell tells: itself, and those of the group who are not in it.
        tells = np.array([values, *(other - values for other in above)])
        hide = is_small(tells).any(axis=0)
        for rows in _positions(frame, "decile") if "decile" in frame and "time" in frame else []:
            # Nor may a group's count grow by a few from one time shown to the next.
            rows = rows[np.argsort(frame["time"].to_numpy()[rows])]
            for earlier, later in itertools.combinations(rows, 2):
                hide[later] |= not hide[earlier] and is_small(values[later] - values[earlier])
        for rows in times:
            # The total may be known, so hidden cells must be several and must not add up to a few.
            spare = [r for r in rows[np.argsort(values[rows], kind="stable")] if not hide[r]]
            spare.sort(key=lambda row: not values[row] > 0)
            while spare and (
                hide[rows].sum() == 1 or is_small(tells[:, rows[hide[rows]]].sum(axis=1)).any()
            ):
                hide[spare.pop(0)] = True
        if hide.any():
            cells = ["" if pd.isna(x) else formats.count(x).replace(",", "") for x in frame[column]]
            safe[column] = np.where(hide, HIDDEN, cells).astype(object)
            safe.loc[hide, [name for name in _RISKS if name in frame]] = np.nan
        above.append(values)
    return safe


def hide_in_curves(curves: pd.DataFrame) -> pd.DataFrame:
    """Keep points of each survival curve at least 11 events apart; drop a curve with fewer.

    A step's height tells how many events it holds, and its place tells when they were. An `events`
    column gives each step's count. Without one, a step is only known to hold at least one.
    """
    kept = []
    for rows in _positions(curves, "curve"):
        curve = curves.iloc[rows].sort_values("time", kind="stable")
        falls = np.diff(curve["survival"].to_numpy(float), prepend=1) < 0
        events = curve["events"].to_numpy(float) if "events" in curve else falls
        points: list[int] = []
        since = 0.0
        for point, count in enumerate(events):
            since += count
            if since >= LEAST:
                points.append(point)
                since = 0
        if points:
            kept.append(curve.iloc[[*points[:-1], len(curve) - 1]])  # the rest joins the last span
    return (pd.concat(kept) if kept else curves.iloc[:0]).drop(columns="events", errors="ignore")


def _is_number(value: object) -> TypeGuard[float]:
    return value is not None and not isinstance(value, str)


def is_small(value: Any) -> Any:
    """For a count or a difference, or an array of them. Weighted counts need not be whole."""
    return (abs(value) > 1e-9) & (abs(value) < LEAST)


def _hide(value: object, tells: bool = False) -> object:
    if not _is_number(value) or value == 0:
        return value
    return SMALL if is_small(value) else HIDDEN if tells else value


def _positions(frame: pd.DataFrame, column: str) -> list[np.ndarray]:
    """The positions of the rows with each value of the column; all rows if it is absent."""
    codes = pd.factorize(frame[column])[0] if column in frame else np.zeros(len(frame))
    return [np.flatnonzero(codes == code) for code in np.unique(codes)]
