"""How well a model did on a table."""

from __future__ import annotations

import html
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from scipy import special

from spark_daccox.errors import DataError
from spark_daccox.fit import saving
from spark_daccox.fit.result import Result
from spark_daccox.io import storage
from spark_daccox.options import PathLike, in_python
from spark_daccox.predict.evaluate import Diagnostics
from spark_daccox.predict.shown import shown_calibration
from spark_daccox.report import lines, page, small_counts
from spark_daccox.report.rendering import optional_files
from spark_daccox.support.settings import suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TERMS_SHOWN = 12
_ESTIMATE = ("concordance", "concordance_lower", "concordance_upper")


class Evaluation:
    """What `DacCoxModel.evaluate` returns. Printing it shows its tables."""

    concordance: float
    """Harrell's C, as R's `concordance` gives it: within strata, and cause-specific."""
    concordance_interval: tuple[float, float]
    """Its interval, at the model's `level`."""
    risk_concordance: pd.DataFrame
    """With strata or competing events, that of the risk: `time, concordance, lower, upper`."""
    calibration: pd.DataFrame
    """Risk by decile: `time, decile, n, events, predicted, observed, lower, upper`."""
    ph_test: pd.DataFrame
    """The test of proportional hazards, by term and `GLOBAL`: `term, chisq, df, p_value`."""
    over_time: pd.DataFrame
    """Each effect by span of time: `term, after, until, time, coef, lower, upper, constant`."""
    metrics: dict[str, Any]
    """The concordance, the counts and the warnings, as in metrics.json."""

    def __init__(self, diagnostics: Diagnostics, model: Result) -> None:
        """`model` is as it may be shown."""
        self.metrics = diagnostics.metrics
        self.concordance = diagnostics.metrics["concordance"]
        self.calibration = diagnostics.calibration
        self.ph_test, self.over_time = diagnostics.ph_test, diagnostics.over_time
        self.concordance_interval = (
            self.metrics["concordance_lower"],
            self.metrics["concordance_upper"],
        )
        risks = [
            [own[key] for key in ("time", *_ESTIMATE)] for own in self.metrics["risk_concordance"]
        ]
        columns = ["time", "concordance", "lower", "upper"]
        self.risk_concordance = pd.DataFrame(risks, columns=columns, dtype=float)
        self._concordances = _named(diagnostics)
        self._labels, self._is_competing = diagnostics.labels, diagnostics.is_competing
        self._is_textbook = model.options.inference == "textbook"
        weights = model.options.weights
        self._notes = [f"The scores are weighted by {weights}, and the counts are of rows."] * bool(
            weights
        )
        if model.options.hide_small_counts:
            self._notes.append(small_counts.NOTE)
            hidden = model.summary().query("note == 'hidden'").index
            self.metrics = small_counts.hide_in_facts(self.metrics)
            self.calibration = shown_calibration(self.calibration)
            self.over_time = self.over_time[~self.over_time["term"].isin(hidden)]

    def plot_calibration(self) -> Figure:
        """Observed against predicted risk in each decile, with a panel for each time."""
        from spark_daccox.report import plots

        return plots.calibration(self.calibration, self._is_competing)

    def plot_over_time(self, *, terms: Sequence[str] | None = None, xlabel: str = "Time") -> Figure:
        """Each term's log hazard ratio over time, with its band. The dashed line is the constant.

        - `terms`: the terms to draw; by default up to 12, with the largest test statistics,
          and bands that are widened for that choice
        - `xlabel`: the name of the time axis
        """
        from spark_daccox.report import plots

        table, note = self.over_time, ""
        known = list(dict.fromkeys(table["term"]))
        if terms is None:
            tests = self.ph_test[self.ph_test["term"].isin(known)]
            terms = tests.nlargest(_TERMS_SHOWN, "chisq").sort_index()["term"].tolist()
            if len(terms) < len(tests) and not self._is_textbook:
                table, note = _widened(table, self.metrics["level"], len(terms), len(tests))
        terms = [terms] if isinstance(terms, str) else terms
        for term in terms:
            if term not in known:
                raise DataError(
                    f"There is no effect over time of {term!r}.{suggestion(term, known)}"
                )
        chosen = [table[table["term"] == term] for term in terms]
        return plots.over_time(
            pd.concat(chosen) if chosen else table[:0], self._labels, xlabel, note
        )

    @in_python
    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the folder that `daccox evaluate --output` writes, whole or not at all."""
        files = {
            "metrics.json": saving.json_bytes(self.metrics),
            "calibration.csv": storage.csv_bytes(self.calibration),
            "ph_test.csv": storage.csv_bytes(self.ph_test),
            "over_time.csv": storage.csv_bytes(self.over_time),
        }
        files |= optional_files({"report.html": lambda: self._report().encode()})
        storage.write_folder(os.fspath(path), files, overwrite)

    def _report(self) -> str:
        sections = []
        if len(self.calibration):
            shown = self.calibration, self.plot_calibration, self._is_competing
            sections.append(page.calibration(*shown))
        if len(self.ph_test):
            tested = self.ph_test, self.plot_over_time, self._labels
            sections.append(page.proportionality(*tested))
        return page.render_evaluation(self.metrics, self._concordances, sections, self._notes)

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Calibration": self.calibration, "Proportional hazards": self.ph_test}
        return {title: table for title, table in tables.items() if len(table)}

    def _headings(self) -> list[str]:
        level = f"{100 * self.metrics['level']:g}%"
        return [
            f"{name}: {value:.4f} ({level} interval {lower:.4f} to {upper:.4f})"
            for name, (value, lower, upper) in self._concordances.items()
        ]

    def __repr__(self) -> str:
        parts = [f"{title}\n{table.to_string(**_STYLE)}" for title, table in self._tables().items()]
        return "\n\n".join(["\n".join(self._headings()), *parts, *self._notes])

    def _repr_html_(self) -> str:
        parts = [
            f"<p>{html.escape(title)}</p>{table.to_html(border=0, **_STYLE)}"
            for title, table in self._tables().items()
        ]
        parts += [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "".join([*(f"<p>{heading}</p>" for heading in self._headings()), *parts])


def _named(diagnostics: Diagnostics) -> dict[str, list[float]]:
    """Each concordance with its interval. That of the predicted risk leads."""
    metrics, is_competing = diagnostics.metrics, diagnostics.is_competing
    risk = "incidence" if is_competing else "risk"
    found = {
        f"Concordance of the predicted {risk} by time {own['time']:g}": own
        for own in metrics["risk_concordance"]
    }
    name = "Cause-specific concordance" if is_competing else "Concordance"
    found[name + " within strata" * diagnostics.is_stratified] = metrics
    return {name: [own[key] for key in _ESTIMATE] for name, own in found.items()}


def _widened(table: pd.DataFrame, level: float, k: int, p: int) -> tuple[pd.DataFrame, str]:
    wider, note = lines.widened(level, k, p)
    factor = special.ndtri(0.5 + wider / 2) / special.ndtri(0.5 + level / 2)
    limits = {n: table["coef"] + factor * (table[n] - table["coef"]) for n in ("lower", "upper")}
    return table.assign(**limits), note


def _p_value(value: float) -> str:
    return "" if pd.isna(value) else "<0.0001" if value < 0.0001 else f"{value:.4f}"


_STYLE: dict[str, Any] = {
    "index": False,
    "na_rep": "",
    "float_format": "{:.4f}".format,
    "formatters": {"time": "{:g}".format, "p_value": _p_value},
}
