"""Judge a fitted model on a table: discrimination, calibration and proportional hazards."""

from __future__ import annotations

import html
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.arrays import Floats, quietly
from spark_daccox.cox.block import Block
from spark_daccox.cox.rows import Rows
from spark_daccox.data import reading
from spark_daccox.data.packing import pack
from spark_daccox.data.prepared import Prepared, ties_of
from spark_daccox.data.subjects import check_subjects
from spark_daccox.engines.base import Engine
from spark_daccox.errors import DataError, recording, warn
from spark_daccox.fit import saving
from spark_daccox.fit.result import Result
from spark_daccox.io import storage
from spark_daccox.options import EvaluateOptions, PathLike, in_python
from spark_daccox.predict import calibration, concordance
from spark_daccox.predict.forecast import Forecast
from spark_daccox.predict.inputs import check_baseline, check_times, read_for
from spark_daccox.predict.proportionality import proportionality
from spark_daccox.predict.scorer import ScoredRows
from spark_daccox.report import lines, page, small_counts
from spark_daccox.report.paper import Paper
from spark_daccox.report.rendering import optional_files
from spark_daccox.report.small_counts import is_small, rounded, shown, to_step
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

    def __init__(
        self,
        model: Result,
        labels: dict[str, str],
        metrics: dict[str, Any],
        *tables: pd.DataFrame,
    ) -> None:
        """`model` is as it may be shown, and `labels` are those of its terms."""
        options = model.options
        self.metrics, (self.calibration, self.ph_test, self.over_time) = metrics, tables
        self.concordance, lower, upper = (metrics[key] for key in _ESTIMATE)
        self.concordance_interval = lower, upper
        risks = {own["time"]: [own[k] for k in _ESTIMATE] for own in metrics["risk_concordance"]}
        rows = [[time, *found] for time, found in risks.items()]
        columns = ["time", "concordance", "lower", "upper"]
        self.risk_concordance = pd.DataFrame(rows, columns=columns, dtype=float)

        # That of the predicted risk leads.
        name = (
            f"Concordance of the predicted {'incidence' if options.competing else 'risk'} by time"
        )
        self._concordances = {f"{name} {time:g}": found for time, found in risks.items()}
        name = "Cause-specific concordance" if options.competing else "Concordance"
        name += " within strata" * bool(options.strata)
        self._concordances[name] = [self.concordance, lower, upper]
        self._labels, self._is_competing = labels, bool(options.competing)
        self._is_textbook = options.inference == "textbook"
        note = f"The scores are weighted by {options.weights}, and the counts are of rows."
        self._notes = [note] * bool(options.weights)
        if options.hide_small_counts:
            self._notes.append(small_counts.NOTE)
            hidden = model.summary().query("note == 'hidden'").index
            self.metrics = small_counts.hide_in_facts(self.metrics)
            self.calibration = _rounded(self.calibration)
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
            drawn = self.calibration, self.plot_calibration, self._is_competing
            sections.append(page.calibration(*drawn))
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


@quietly
def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    """The calibration under `hide_small_counts`: the observed risks of the rounded counts."""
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


def evaluate(engine: Engine, paper: Paper, table: object, run: EvaluateOptions) -> Evaluation:
    if paper.fitted.baseline:
        check_times(paper.fitted.baseline, run.times)
    with recording() as warnings:
        return engine.reliably(partial(_evaluate, engine, paper, table, run, warnings))


def _evaluate(
    engine: Engine, paper: Paper, table: object, run: EvaluateOptions, warnings: list[str]
) -> Evaluation:
    result = paper.fitted
    options, baseline, is_robust = result.options, result.baseline, result.facts["robust"]
    roles = ["time", "event", "start", "weights", "strata", "censoring_by", "where"]
    roles += ["id"] * bool(options.start) + ["cluster"] * is_robust
    scored = read_for(engine, result, table, run, roles, keep=True, optional=["cluster"])
    source, betas = scored.source, scored.scorer.betas
    reading.account_for_drops(source, options.missing, "the input")
    reading.require_events(source)
    if baseline:
        check_baseline(baseline, source)
    options = replace(options, subsets=None, subset_column=None, risk_sets="full")
    options = replace(options, robust=is_robust)
    subjects = check_subjects(source, ties_of(options, source.profile))
    data = Prepared(options, source, subjects, scored.scorer.terms, scored.daily)
    groups = result.facts.get("censoring_by", [])
    packed = pack(data.with_censoring(np.array([t.variable in groups for t in data.terms], bool)))
    data, blocks = packed.data, packed.blocks
    shifts = betas @ data.centre + data.design_spec.mean_offset
    rows = blocks.dataset.map(partial(_scored, betas, shifts)).keep()
    # Sampling weights say nothing of the amount of evidence, so they keep their mean of 1.
    scale = 1.0 if is_robust or not source.profile.whole_weights else data.design_spec.mean_weight
    if options.cluster and not source.parsing.roles.cluster:
        warn(
            f"The table has no {options.cluster!r}, so the test of proportional hazards "
            "ignores clusters."
        )

    people = None if is_robust else scale
    of_risks: list[dict[str, float]]
    if baseline is None:
        warn("There is no calibration, as this model keeps no baseline hazard.")
        deciles, of_risks = pd.DataFrame(columns=calibration.COLUMNS), []
    else:
        deciles, of_risks = calibration.of_risks(data, rows, Forecast.of(result), run.times, people)
    beta, sandwich = betas[0], is_robust or options.fine_gray
    infinite = (result.estimates["note"] == "infinite").to_numpy()[result.predicts_from]
    start = np.where(infinite, 0.0, beta)
    tests = proportionality(packed, rows, start, beta != 0, run.transform, scale, sandwich)
    metrics = {
        **concordance.of_predictor(packed, rows.map(_of_own_cause), beta, people),
        "risk_concordance": of_risks,
        "level": options.level,
        **data.counts(blocks.contents.row_counts),
        "warnings": warnings,
    }
    labels = result.estimates["label"][result.predicts_from]
    named = dict(zip(data.terms.names, labels, strict=True))
    return Evaluation(paper.result, named, metrics, deciles, *tests)


def _scored(betas: Floats, shifts: Floats, block: Block) -> ScoredRows:
    """`shifts` undo the centring of the block's terms."""
    each = [block.scored(beta) for beta in betas]
    follow, days = each[0].follow, each[0].days
    if days is not None:
        days = replace(days, values=np.hstack([rows.days.values for rows in each if rows.days]))
    return ScoredRows(follow, np.array([rows.follow.offset for rows in each]).T + shifts, days)


def _of_own_cause(rows: ScoredRows) -> Rows:
    days = rows.days and replace(rows.days, values=rows.days.values[:, :1])
    return Rows(rows.follow, rows.eta[:, :0], None, days)
