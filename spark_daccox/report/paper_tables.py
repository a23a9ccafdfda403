"""Lay out the tables of a paper from lines (see `lines.py`)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from spark_daccox.errors import DataError
from spark_daccox.phrases import HIDDEN, SMALL
from spark_daccox.report import formats, lines
from spark_daccox.report.table import PaperTable, Row

MOST_CODES = 20  # in a table of characteristics
BALANCED = 0.1  # the standardized difference that is commonly taken as small
_HIDING = "“hidden” is a count from 1 to 10, or one that would give such a count back."  # format 2


def hazard_ratios(
    title: str,
    models: Mapping[str, pd.DataFrame],
    notes: Sequence[str],
    *,
    level: float,
    unit: str,
    decimals: int | None = None,
    heterogeneity: str = "",
) -> PaperTable:
    """Models side by side. A variable has its lines if any of them kept it.

    With `heterogeneity`, a heading's P value has a column of its own, under that title.
    """
    if decimals is not None and not (isinstance(decimals, int) and 1 <= decimals <= 10):
        raise DataError(f"--decimals takes a whole number from 1 to 10, not {decimals!r}.")
    order = lines.in_order([lines.kept(frame) for frame in models.values()])
    headed = [_aligned(frame, order) for frame in models.values()]
    digits = decimals or lines.decimals(pd.concat(headed))
    counted = [frame[["subjects", "events"]] for frame in headed if "subjects" in frame]
    shared = _shared(counted) if len(counted) == len(headed) else None
    columns: dict[tuple[str, str], Sequence[str]] = {}
    (beside, short), are_cases = formats.headings(unit), unit == "case"
    if shared is not None:
        columns["", f"{unit.capitalize()}s"] = list(shared["subjects"])
        columns["", beside] = list(shared["events"])
    for name, frame in zip(models, headed, strict=True):
        rows, span = list(frame.itertuples()), name if len(models) > 1 else ""
        if shared is None and "subjects" in frame and are_cases:
            columns[span, "Cases"] = list(frame["subjects"])
        elif shared is None and "subjects" in frame:
            columns[span, f"Events / {unit}s"] = [_fraction(row) for row in rows]
        columns[span, lines.ratio_title(frame, short, level)] = [
            "" if row.note == "absent" else lines.ratio(row, digits, bool(decimals)) for row in rows
        ]
        apart = bool(heterogeneity) & (frame["style"] == "heading")
        if "reach" not in frame:
            columns[span, "P"] = list(map(formats.p_value, frame["p_value"].mask(apart)))
        if (apart & frame["p_value"].notna()).any():
            columns[span, heterogeneity] = [
                formats.p_value(p) for p in frame["p_value"].where(apart)
            ]
        if lines.is_passed_over(frame).any():
            marks = frame["selected"].map({True: "Yes", False: "No"})
            columns[span, "Selected"] = list(marks.where(lines.is_estimate(frame), ""))
    ratio = formats.ratio_name(unit=unit).lower()
    notes = [f"{short}, {ratio}; CI, confidence interval.", *notes, *_on_limits(headed)]
    return _table(
        title, lines.headed(order), columns, notes, "Characteristic" * (not heterogeneity)
    )


def _on_limits(models: Sequence[pd.DataFrame]) -> list[str]:
    found = pd.concat([frame[lines.is_estimate(frame)] for frame in models])
    n_limits = found[["lower", "upper"]].notna().sum(axis=1)
    notes = {
        "“Below” or “Above” gives the one confidence limit of a ratio with no finite estimate, as "
        "when no one with the term has an event.": (found["note"] == "infinite") & (n_limits == 1),
        "A ratio has no interval if too few clusters bear on it.": (found["note"] == "")
        & (n_limits == 0)
        & found["se"].notna(),
    }
    return [text for text, is_so in notes.items() if is_so.any()]


def characteristics(
    title: str, groups: Mapping[str, pd.DataFrame], notes: Sequence[str], unit: str
) -> PaperTable:
    """Table 1. The frames also have a description's columns, and everyone in their last line."""
    frames = [frame.iloc[:-1] for frame in groups.values()]
    order, on_codes = _with_commonest_codes(lines.in_order(frames))
    totals = [frame.iloc[-1] for frame in groups.values()]
    rates = [all_["n_events"] / all_["person_time"] for all_ in totals if all_["person_time"] > 0]
    rate = next((rate for rate in rates if rate > 0), 1e-3)
    per = 10 ** max(math.ceil(-math.log10(rate)), 2)
    columns: dict[tuple[str, str], Sequence[str]] = {}
    counts = [formats.headings(unit)[0], "Person-time", f"Events per {per:,}"]
    counts = counts[:1] if unit == "case" else counts
    for name, frame, everyone in zip(groups, frames, totals, strict=True):
        rows = list(lines.headed(_reindexed(frame, order)).itertuples())
        if len(groups) > 1:
            top = [everyone["subjects"], everyone["events"], _amount(everyone)][: 1 + len(counts)]
            columns["", name] = [*top, *map(_summary, rows)]
            continue
        columns["", "N (%) or mean (SD)"] = [everyone["subjects"], *map(_summary, rows)]
        cells = [_follow_up(row, per) for row in (everyone, *rows)]
        for i, text in enumerate(counts):
            columns["", text] = [row[i] for row in cells]
    tops = [f"{unit.capitalize()}s", *counts[:2]] if len(groups) > 1 else ["All"]
    stubs = pd.concat([pd.DataFrame({"text": tops, "style": "alone"}), lines.headed(order)])
    return _table(title, stubs, columns, ["Values are N (%) or mean (SD).", *notes, *on_codes])


def balance(
    by: str,
    names: Sequence[str],
    every: pd.DataFrame,
    groups: Sequence[pd.DataFrame],
    sizes: Sequence[Sequence[str]],
    weights: str | None,
    notes: Sequence[str],
) -> PaperTable:
    """Table 1 by group. `sizes` are the groups' subjects, weights and effective sample sizes."""
    order, on_codes = _with_commonest_codes(lines.in_order([every.assign(note="")]))
    stubs, columns = lines.headed(order), {}
    tops = ["Subjects, or their weight", "Effective sample size"] if weights else ["Subjects"]
    spans = {"Unweighted": "smd", "Weighted": "smd_weighted"} if weights else {"": "smd"}
    for span, smd in spans.items():
        for k, (name, group) in enumerate(zip(names, groups, strict=True)):
            top, own = [sizes[0][k]] * len(tops), group
            if span == "Weighted":
                top = [sizes[1][k], sizes[2][k]]
                own = group.assign(mean=group["weighted_mean"], sd=group["weighted_sd"])
                own["subjects"] = own["subjects"].where(own["subjects"] == SMALL, "")
            rows = lines.headed(order.drop(columns="mean").join(own)).itertuples()
            columns[span, name] = [*top, *map(_summary, rows)]
        columns[span, "SMD" + " " * ("SMD" in names)] = [
            *[""] * len(tops),
            *map(_difference, stubs[smd]),
        ]
    apart = f"{names[1]} less {names[0]}" if len(names) == 2 else "the greatest less the least"
    own_notes = [
        "Values are N (%) or mean (SD).",
        *[f"Those weighted by {weights} are % or mean (SD)."] * bool(weights),
        f"SMD, standardized mean difference: {apart}, over the root of the groups' mean "
        "unweighted variance.",
        *["A variable's values are of those who have one."] * any(every["level"] == "Missing"),
        *on_codes,
    ]
    if on_codes:
        large = (every.loc[every["is_code"], list(spans.values())].abs() > BALANCED).sum()
        after = f", and {large.iloc[-1]:,} after weighting" * bool(weights)
        own_notes.append(f"Of them all, {large['smd']:,} have an SMD beyond ±{BALANCED}{after}.")
    stubs = pd.concat([pd.DataFrame({"text": tops, "style": "alone"}), stubs])
    return _table(f"Characteristics by {by}", stubs, columns, [*own_notes, *notes])


def _difference(smd: float) -> str:
    is_plain = math.isfinite(smd)
    return f"{round(smd, 3) + 0.0:.3f}".replace("-", "−") if is_plain else formats.number(smd)


def _with_commonest_codes(order: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """And a note, if that leaves some out."""
    codes = order[order["is_code"]]
    if len(codes) <= MOST_CODES:
        return order, []
    rare = codes.index.difference(codes["mean"].nlargest(MOST_CODES).index)
    return order.drop(rare), [f"Of {len(codes):,} codes, the {MOST_CODES} commonest are shown."]


def _table(
    title: str,
    stubs: pd.DataFrame,
    columns: Mapping[tuple[str, str], Sequence[str]],
    notes: Sequence[str],
    corner: str = "Characteristic",
) -> PaperTable:
    cells = zip(stubs["text"], stubs["style"], *columns.values(), strict=True)
    rows = [Row(text, rest, style) for text, style, *rest in cells]
    notes = [*notes, *[_HIDING] * any(HIDDEN in cell for row in rows for cell in row.cells)]
    return PaperTable(title, list(columns), rows, notes, corner)


def _reindexed(frame: pd.DataFrame, order: pd.DataFrame) -> pd.DataFrame:
    """A model's lines in that order and under those headings, with blanks for those it lacks."""
    found = lines.completed(frame).reindex(order.index)
    texts = {name: found[name].fillna("") for name in ("subjects", "events") if name in found}
    joint = found.groupby(order["variable"])["joint_p"].transform("first")
    same = {name: order[name] for name in ("variable", "heading", "level", "label")}
    return found.assign(note=found["note"].fillna("absent"), joint_p=joint, **texts, **same)


def _aligned(frame: pd.DataFrame, order: pd.DataFrame) -> pd.DataFrame:
    own = lines.kept(frame)
    found = _reindexed(pd.concat([own, lines.completed(frame).drop(own.index)]), order)
    return lines.headed(found)


def _shared(counts: Sequence[pd.DataFrame]) -> pd.DataFrame | None:
    """One set of counts for all the models, if they agree wherever two have one."""
    shared = counts[0]
    for other in counts[1:]:
        if ((shared != other) & (shared != "") & (other != "")).to_numpy().any():
            return None
        shared = shared.where(shared != "", other)
    return shared


def _fraction(row: Any) -> str:
    return row.subjects if row.subjects in ("", HIDDEN, SMALL) else f"{row.events} / {row.subjects}"


def _summary(row: Any) -> str:
    if row.note in ("heading", "absent") or row.subjects in (HIDDEN, SMALL):
        return row.subjects
    if math.isnan(row.mean):
        return ""
    if row.is_share:
        return f"{row.subjects} ({100 * row.mean:.1f})" if row.subjects else f"{100 * row.mean:.1f}"
    needed = 1 - math.floor(math.log10(row.sd)) if row.sd > 0 else 1  # two digits of the SD
    digits = min(max(needed, int(row.sd < 100)), 8)
    return f"{row.mean:,.{digits}f} ({row.sd:,.{digits}f})".replace("-", "−")


def _follow_up(row: Any, per: int) -> list[str]:
    if row.note == "heading" or not row.is_share:
        return ["", "", ""]
    is_known = row.n_events >= 0 and row.person_time > 0
    rate = f"{per * row.n_events / row.person_time:,.2f}" if is_known else ""
    return [row.events, _amount(row), rate]


def _amount(row: Any) -> str:
    if math.isnan(row.person_time):
        return HIDDEN * (row.subjects == HIDDEN)
    return f"{row.person_time:,.0f}"
