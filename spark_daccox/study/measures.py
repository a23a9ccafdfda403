"""The paper's measures with their Monte Carlo errors, beside its own figures, and as tables."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spark_daccox.arrays import Floats
from spark_daccox.simulate.scenarios import Scenario
from spark_daccox.study.fits import Fit

SETTING = ["scenario", "p", "correlation"]
KEY = [*SETTING, "estimator", "terms", "measure"]
PAPER_PLAN = {"subjects": 1_000_000, "subsets": 100}
PAPER_REPLICATES = 1_000
PERCENTAGES = ["zero", "coverage"]
NAMES = {
    "refit": "Refit",
    "full-unpenalized": "Full sample",
    "full-lsa": "Full-sample LSA",
    "full-lasso": "Full-sample LASSO",
    "vote": "Majority vote",
}
BY_TERM = {"zero": "Zero, %", "bias": "Bias × 1e-4", "mse": "MSE × 1e-5", "coverage": "Coverage, %"}
HEADINGS = ["Scenario", "p", "Correlation"]


def summarize(replicates: Iterable[tuple[Scenario, dict[str, Fit]]]) -> pd.DataFrame:
    """One row per setting, estimator, group of terms and measure, in the paper's units.

    GMSE and MSE are × 1e-5, bias is × 1e-4, and `zero` and `coverage` are percentages. Terms with
    the same true effect are averaged within a replicate, and `error` is taken across replicates.
    `spread` is the standard deviation for one term in one replicate.
    """
    grouped: dict[tuple[Scenario, str], list[Fit]] = defaultdict(list)
    for design, fits in replicates:
        for estimator, fit in fits.items():
            grouped[design, estimator].append(fit)
    rows = []
    for (design, estimator), same in grouped.items():
        for terms, measure, values in _measures(design, estimator, same):
            means, n = values.mean(axis=1), len(values)
            error = means.std(ddof=1) / np.sqrt(n) if n > 1 else np.nan
            key = (design.name, design.p, design.correlation, estimator, terms, measure)
            rows.append((*key, n, values.shape[1], means.mean(), error, values.std()))
    columns = [*KEY, "replicates", "n_terms", "value", "error", "spread"]
    return pd.DataFrame(rows, columns=columns).sort_values([*SETTING, "estimator"])


def _measures(
    design: Scenario, estimator: str, fits: list[Fit]
) -> Iterator[tuple[str, str, Floats]]:
    """Each measure as an array of replicates by terms."""
    coef, v = np.array([fit["coef"] for fit in fits]), design.correlation
    miss = coef - design.beta
    yield "all", "seconds", np.array([[fit["seconds"]] for fit in fits])
    yield "all", "gmse", 1e5 * ((1 - v) * (miss**2).sum(1) + v * miss.sum(1) ** 2)[:, None]
    if estimator.endswith("unpenalized"):
        return
    labels = np.array(
        [f"{beta:g}" + " varying" * (j >= design.n_static) for j, beta in enumerate(design.beta)]
    )
    for label in dict.fromkeys(labels.tolist()):
        group = labels == label
        yield label, "zero", 100.0 * (coef[:, group] == 0)
        yield label, "bias", 1e4 * miss[:, group]
        yield label, "mse", 1e5 * miss[:, group] ** 2
        if fits[0]["se"] is not None and design.beta[group].any():
            # A true term that was dropped has no interval, and counts as not covered.
            se = np.array([fit["se"] for fit in fits])
            yield label, "coverage", 100.0 * (np.abs(miss) <= ndtri(0.975) * se)[:, group]


def paper_figures() -> pd.DataFrame:
    """The figures in the tables of Wang and others (arXiv 1804.00735)."""
    with resources.files(__package__).joinpath("paper.csv").open() as file:
        wide = pd.read_csv(file, dtype={"terms": str})
    return wide.melt(KEY[:-1], var_name="measure", value_name="paper").dropna()


def beside_paper(summary: pd.DataFrame) -> pd.DataFrame:
    """Add `paper`, and `beyond`: whether the gap exceeds three of its Monte Carlo errors."""
    table = summary.merge(paper_figures(), on=KEY, how="left")
    is_percentage = table["measure"].isin(PERCENTAGES)
    # A few replicates that all cover show no error at all; the binomial one is then the truer.
    variance = (table["paper"] * (100 - table["paper"])).where(is_percentage, 0)
    ours = np.maximum(table["error"], np.sqrt(variance / table["replicates"] / table["n_terms"]))
    theirs = np.maximum(table["spread"], np.sqrt(variance)) / np.sqrt(PAPER_REPLICATES)
    rounding = np.where(is_percentage, 0.05, 0.005)
    gap = (table["value"] - table["paper"]).abs() - rounding
    return table.assign(beyond=(gap > 3 * np.hypot(ours, theirs)) & (table["measure"] != "seconds"))


def markdown(summary: pd.DataFrame) -> str:
    """Cells are the mean ± its Monte Carlo error, then the paper's figure if there is one."""
    table = summary.assign(cell=[_cell(row) for row in summary.itertuples()])
    gmse, seconds = (table[table["measure"] == measure] for measure in ("gmse", "seconds"))
    parts = [_legend(table)]
    for title, rows in [
        ("GMSE × 1e-5, with the penalty", gmse[~gmse["estimator"].str.endswith("unpenalized")]),
        ("GMSE × 1e-5, without it", gmse[gmse["estimator"].str.endswith("unpenalized")]),
        ("Seconds on one core", seconds[~seconds["estimator"].str.endswith("unpenalized")]),
    ]:
        parts += _by_estimator(title, rows)
    by_term = table[table["terms"] != "all"]
    # One, two and three iterations are nearly alike term by term. summary.csv has them all.
    dac = [name for name in by_term["estimator"].unique() if name.startswith("dac")]
    for estimator in [*(["dac2"] if "dac2" in dac else dac[-1:]), *NAMES]:
        parts += _by_term(estimator, by_term)
    return "\n\n".join(parts) + "\n"


def _legend(table: pd.DataFrame) -> str:
    text = "Each cell is a mean over replicates ± its Monte Carlo error."
    if "paper" not in table:
        return text
    compared = table[table["paper"].notna() & table["error"].notna()]
    counts = [
        f"{rows['beyond'].sum():,} of {len(rows):,}"
        for rows in (compared[compared["measure"].isin(kinds)] for kinds in (["gmse"], BY_TERM))
    ]
    return (
        f"{text} The paper's figure follows in brackets. A dagger (†) marks a gap beyond three "
        f"Monte Carlo errors: {counts[0]} GMSEs have one, and {counts[1]} figures by term."
    )


def _cell(row: Any) -> str:
    places = 1 if row.measure in [*PERCENTAGES, "seconds"] else 2
    text = f"{row.value:.{places}f}"
    if row.error > 0 and row.measure != "seconds":
        text += f" ± {row.error:.{places}f}"
    if pd.notna(getattr(row, "paper", None)):
        text += f" ({row.paper:.{places}f})" + " †" * row.beyond
    return text


def _name(estimator: str) -> str:
    if dac := re.match(r"dac(\d+)", estimator):
        return f"DAC, {dac[1]} iteration{'s' * (dac[1] != '1')}"
    return NAMES[estimator]


def _by_estimator(title: str, table: pd.DataFrame) -> list[str]:
    estimators = sorted(table["estimator"].unique())
    lines = []
    for setting, rows in table.groupby(SETTING):
        most = rows["replicates"].max()
        cells = {
            row.estimator: row.cell + f", from {row.replicates}" * int(row.replicates < most)
            for row in rows.itertuples()
        }
        lines.append([*setting, most, *(cells.get(name, "") for name in estimators)])
    return _section(title, [*HEADINGS, "Replicates", *map(_name, estimators)], lines)


def _by_term(estimator: str, table: pd.DataFrame) -> list[str]:
    lines = []
    chosen = table[table["estimator"] == estimator]
    for key, rows in chosen.groupby([*SETTING, "terms"], sort=False):
        cells = dict(zip(rows["measure"], rows["cell"], strict=True))
        lines.append([*key, *(cells.get(measure, "") for measure in BY_TERM)])
    headings = [*HEADINGS, "True effect", *BY_TERM.values()]
    return _section(f"By term: {_name(estimator)}", headings, lines)


def _section(title: str, headings: list[str], lines: list[list[Any]]) -> list[str]:
    rows = [headings, ["---"] * len(headings), *lines]
    text = "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
    return [f"### {title}", text] if lines else []
