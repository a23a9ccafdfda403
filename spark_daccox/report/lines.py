"""Hazard ratios as a paper lists them. Tables and forest plots are both made from these lines.

A frame of lines has the columns of a model's summary and a `label` that stands alone. It may have:

- `variable`, which a group's lines share, with its `heading`, its `joint_p` and each one's `level`
- `subjects` and `events`, as text
- `is_fitted`, if it has a hazard ratio; by default, if it is `selected`
- `is_exposure`; `is_code`; `is_product`; `is_curve`, for a column of a spline
- with no full fit, `reach`, the size of its effect over one SD; `is_minor`, if it is not listed
- a `note` of "reference", for a reference level, and `against`, which names it on the others
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox.fit.result import Result
from spark_daccox.phrases import HIDDEN
from spark_daccox.report import formats
from spark_daccox.terms.formula import MOST_TERMS
from spark_daccox.terms.term import Code

MOST_DECIMALS = 4
LISTED = 100  # codes, of a model that has more than MOST_TERMS terms
ON_LISTING = (
    f"At most {LISTED} codes are listed: those that move predictions most. The summary and "
    "coefficients.csv have them all."
)
_DEFAULTS = {
    "heading": "",
    "level": "",
    "label": "",
    "joint_p": math.nan,
    "is_exposure": False,
    "is_code": False,
    "is_product": False,
    "is_curve": False,
}
_WORDS = {
    "reference": "Reference",
    "aliased": "Not estimable",
    "curve": "See its curve",
    HIDDEN: "Not shown",
}


def estimates(result: Result) -> pd.DataFrame:
    """The summary, with the `coef` and `se` that are behind each hazard ratio, if `is_fitted`."""
    own = result.reported.estimates.rename(columns={"selected": "is_fitted"})
    columns = {name: own[name].to_numpy() for name in ("coef", "se", "df", "note", "is_fitted")}
    table = result.summary().assign(**columns, coef_penalized=result.coef)
    if result.lacks_full_fit:
        spread = result.described().table["sd"].reindex(table.index)
        table["reach"] = (table["coef"] * spread).abs().fillna(0)
    if len(table) > MOST_TERMS:
        codes = table["reach"][[isinstance(term, Code) for term in result.terms]]
        table["is_minor"] = table.index.isin(codes.index.difference(codes.nlargest(LISTED).index))
    return table


def listed(lines: pd.DataFrame) -> pd.DataFrame:
    return lines[~lines["is_minor"].eq(True)] if "is_minor" in lines else lines


def completed(lines: pd.DataFrame) -> pd.DataFrame:
    absent = {"variable": lines.index, "is_fitted": lines.get("selected", False), **_DEFAULTS}
    return lines.assign(**{k: v for k, v in absent.items() if k not in lines})


def in_order(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Each line once, with a variable's lines together and the exposures first."""
    every = pd.concat([completed(frame) for frame in frames])
    every = every[~every.index.duplicated()]
    place = pd.factorize(every["variable"])[0]
    is_exposure = every["is_exposure"].groupby(place).transform("any").to_numpy(bool)
    return every.iloc[(place - len(every) * is_exposure).argsort(kind="stable")]


def is_estimate(lines: pd.DataFrame) -> pd.Series:
    has_none = lines["note"].isin(["aliased", "reference", "heading", "absent", HIDDEN])
    return lines["is_fitted"].astype(bool) & ~has_none


def is_passed_over(lines: pd.DataFrame) -> pd.Series:
    """The lines that have a hazard ratio, though the penalty did not select them."""
    return is_estimate(lines) & ~lines["selected"].astype(bool)


def widened(level: float, k: int, p: int) -> tuple[float, str]:
    """Benjamini and Yekutieli's level for the largest k of p terms, and a note that says so."""
    level = 1 - (1 - level) * k / p
    return level, (
        f"These are the {k:,} of {p:,} terms with the largest test statistics. Their intervals are "
        f"widened to {formats.percent(level)} to allow for that."
    )


def shrinkage(lines: pd.DataFrame) -> str:
    """What the penalty did to these terms' coefficients."""
    own, full = lines.loc[is_estimate(lines), ["coef", "coef_unpenalized"]].to_numpy(float).T
    is_same = np.isclose(own, full, rtol=1e-6, atol=0)
    if is_same.all():
        return "with no shrinkage"
    is_nearer = (own * full > 0) & (np.abs(own) < np.abs(full))
    return "shrunk toward no effect" if (is_same | is_nearer).all() else "with penalized estimates"


def kept(lines: pd.DataFrame) -> pd.DataFrame:
    """The fitted terms with the other levels of their factors, and one line for a spline."""
    lines = completed(listed(lines))
    is_in = (
        is_estimate(lines) | lines["is_exposure"] | (lines["is_fitted"] & (lines["note"] == HIDDEN))
    )
    lines = lines[is_in | (lines["variable"].isin(lines["variable"][is_in]) & ~lines["is_code"])]
    is_curve = lines["is_curve"].to_numpy(bool)
    has_selected = lines["variable"].isin(lines["variable"][lines["selected"].astype(bool)])
    lines = lines.assign(
        note=lines["note"].mask(is_curve & (lines["note"] != HIDDEN), "curve"),
        is_fitted=lines["is_fitted"] | is_curve,
        selected=lines["selected"] | (is_curve & has_selected),
        label=lines["label"].mask(is_curve, lines["heading"]),
        heading=lines["heading"].mask(is_curve, ""),
        p_value=lines["p_value"].mask(is_curve, lines["joint_p"]),
        **{name: lines[name].mask(is_curve) for name in ("hazard_ratio", "lower", "upper")},
    )
    return lines[~(is_curve & lines["variable"].duplicated())]


def headed(lines: pd.DataFrame) -> pd.DataFrame:
    """With a line for each heading, and the `text` and `style` of each: heading, level or alone."""
    rows, last = [], None
    for row in completed(lines).to_dict("records"):
        if row["heading"] and (row["variable"], row["heading"]) != last:
            blank = {name: "" if isinstance(cell, str) else math.nan for name, cell in row.items()}
            own = {name: row[name] for name in ("variable", "joint_p", "is_exposure")}
            own |= {"text": row["heading"], "note": "heading", "p_value": row["joint_p"]}
            rows.append(blank | own | {"style": "heading", "selected": False, "is_fitted": False})
        last = row["variable"], row["heading"]
        text, style = (row["level"], "level") if row["heading"] else (row["label"], "alone")
        rows.append(row | {"text": text, "style": style})
    return pd.DataFrame(rows, columns=[*completed(lines).columns, "text", "style"])


def decimals(lines: pd.DataFrame) -> int:
    """One number for a whole table: enough to tell each estimate from its limits."""
    half = ((lines["upper"] - lines["lower"]) / 2).to_numpy(float)
    needed = np.ceil(-np.log10(half[(half > 0) & np.isfinite(half)]))
    return int(needed[needed <= MOST_DECIMALS].max(initial=2))


def ratio_title(lines: pd.DataFrame, short: str, level: float) -> str:
    return f"Shrunk {short}" if "reach" in lines else f"{short} ({formats.percent(level)} CI)"


def ratio(line: Any, decimals: int, strictly: bool = False) -> str:
    """Such as "1.10 (1.08–1.13)". Unless `strictly`, digits are added where it would be flat."""
    if line.note in ("heading", *_WORDS):
        return _WORDS.get(line.note, "")
    if not line.is_fitted:
        return "Not selected"
    if line.note == "infinite":
        return formats.infinite_ratio(line.hazard_ratio, line.lower, line.upper)
    if math.isnan(line.lower):
        why = "" if hasattr(line, "reach") else " (no interval)"
        return formats.number(line.hazard_ratio, decimals) + why
    values = line.hazard_ratio, line.lower, line.upper
    estimate, low, high = (f"{value:.{decimals}f}" for value in values)
    interval = f"{low}–{high}"
    is_flat = line.upper - line.lower < 2 * 10.0**-MOST_DECIMALS and not strictly
    if is_flat or not (10.0**-decimals <= line.lower and line.upper < 1000):
        estimate, interval = formats.ratio(*values)
    return f"{estimate} ({interval})" if interval else estimate
