"""Tables of what is worked out from a model: effects by group, attributable events, and tests."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from spark_daccox.fit.hypotheses import INTERACTING, NONLINEAR
from spark_daccox.report import formats, paper_tables
from spark_daccox.report.paper import Paper
from spark_daccox.report.shown import shown_tests
from spark_daccox.report.table import PaperTable, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EFFECTS = "subjects events coef se hazard_ratio lower upper p_value p_interaction".split()  # noqa: SIM905


@dataclass(frozen=True, eq=False)
class Modification:
    """A column's effect in each group."""

    paper: Paper
    rows: pd.DataFrame  # also with `term`, `group`, `at`, `note`, `heading` and `level`
    by: str

    def to_frame(self) -> pd.DataFrame:
        rows = self.rows.set_index(["term", "group"]).rename_axis(["term", self.by])[_EFFECTS]
        return rows if self.rows["term"].nunique() > 1 else rows.droplevel(0)

    def to_save(self) -> pd.DataFrame:
        return self.rows.assign(by=self.by)[["term", "by", "group", "at", *_EFFECTS]].astype(object)

    @property
    def notes(self) -> list[str]:
        tested = "The P value for interaction is a Wald test that all groups have the same effect."
        return [*self.paper.statement.notes(), tested, *self.paper.on_rounding]

    def _lines(self) -> pd.DataFrame:
        rows = self.rows
        beside = "person_time" if self.paper.result.options.is_crossover else "events"
        counts = {
            name: [formats.count(n) if n == n else "" for n in rows[column]]
            for name, column in (("subjects", "subjects"), ("events", beside))
        }
        first = rows["term"] == rows["term"].iloc[0]  # one test serves all the column's levels
        found = rows.assign(**counts, joint_p=rows["p_interaction"].where(first), selected=True)
        found = found.assign(variable=rows["heading"], label=rows["level"], is_exposure=True)
        return found.drop(columns=[name for name, cells in counts.items() if not any(cells)])

    def table(self, decimals: int | None = None) -> PaperTable:
        words = self.paper.statement
        return paper_tables.hazard_ratios(
            f"Effects by {self.paper.grouping(self.by)}",
            {"": self._lines()},
            self.notes,
            level=self.paper.result.options.level,
            unit=words.unit,
            decimals=decimals,
            heterogeneity="P for interaction",
        )

    def plot(self) -> Figure:
        how = {"sort": False, "columns": 1, "heterogeneity": "P for interaction"}
        return self.paper.forest(self._lines(), **how)


def attributable_table(found: pd.DataFrame, paper: Paper) -> PaperTable:
    def cell(values: pd.Series, form: str) -> str:
        estimate, low, high = (format(x, form).replace("-", "−") for x in values)
        if pd.isna(values.iloc[0]):
            return "Not shown"
        return (
            f"{estimate} (no interval)" if values.isna().any() else f"{estimate} ({low} to {high})"
        )

    rows, shares = [], found[["fraction", "lower", "upper"]]
    for (name, own), total in zip(shares.iterrows(), found["total"], strict=True):
        cells = [f"{total:,.0f}" * (total > 0), cell(100 * own, ".2f"), cell(total * own, ",.0f")]
        rows.append(Row(str(name), cells))
    interval = f"({formats.percent(paper.result.options.level)} CI)"
    names = "Events", f"Attributable, % {interval}", f"Attributable events {interval}"
    notes = [
        "The fraction is the mean over events of 1 − the hazard with the change over that without, "
        "if the model is causal. A negative one means more events. The interval is by the delta "
        "method, and takes these events as given.",
        *["Events are weighted."] * bool(paper.result.options.weights),
        *paper.on_rounding,
    ]
    return PaperTable(
        "Events that a change would avoid", [("", n) for n in names], rows, notes, "Change"
    )


def tests_tables(paper: Paper) -> list[PaperTable]:
    """Of the splines and the interactions. The hazard ratios' table has the other tests."""
    rows = []
    if paper.result.covariance is None:
        return []
    for name, chisq, df, p in shown_tests(paper.fitted).itertuples():
        for ending in (NONLINEAR, INTERACTING):
            if name.endswith(ending) and chisq == chisq:
                label = paper.grouping(name.removesuffix(ending)) + ending
                rows.append(Row(label, [f"{chisq:,.2f}", f"{df:,}", formats.p_value(p)]))
    notes = [
        "These are Wald tests. “Nonlinear” tests a spline against a straight line, in every "
        "interaction too. “With interactions” tests all of a variable's terms at once."
    ]
    columns = [("", name) for name in ("Chi-squared", "df", "P")]
    return [
        PaperTable("Tests of curves and interactions", columns, rows, notes, "Variable")
    ] * bool(rows)
