"""Judge a fitted model on a table: discrimination, calibration and proportional hazards."""

from __future__ import annotations

import html
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.arrays import Floats, quietly
from spark_daccox.cox.block import Block
from spark_daccox.cox.rows import Rows
from spark_daccox.data import reading
from spark_daccox.data.imputations import on_first_imputation
from spark_daccox.data.packing import pack
from spark_daccox.data.prepared import Prepared
from spark_daccox.data.profile import Profile
from spark_daccox.data.subjects import check_subjects
from spark_daccox.engines.base import Engine
from spark_daccox.errors import DataError, recording, warn, wording
from spark_daccox.fit import saving
from spark_daccox.fit.result import Result
from spark_daccox.io import storage
from spark_daccox.options import BenefitOptions, EvaluateOptions, Options, PathLike, in_python
from spark_daccox.predict import calibration, concordance
from spark_daccox.predict.forecast import Forecast
from spark_daccox.predict.inputs import check_baseline, check_times, read_for
from spark_daccox.predict.proportionality import OVER_TIME, proportionality
from spark_daccox.predict.risks import predicted_risks
from spark_daccox.predict.scorer import ScoredRows
from spark_daccox.predict.scores import BENEFIT, DECILES, SCORES, SMOOTH, ScoresAt, score
from spark_daccox.predict.survival_curves import CurveOptions
from spark_daccox.report import lines, page, small_counts
from spark_daccox.report import scores as shown_scores
from spark_daccox.report.paper import Paper
from spark_daccox.report.rendering import optional_files
from spark_daccox.report.small_counts import is_small, rounded, shown, to_step
from spark_daccox.support import settings
from spark_daccox.support.settings import Keywords, suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TERMS_SHOWN = 12
_ESTIMATE = ("concordance", "concordance_lower", "concordance_upper")
_TITLES = {
    "apparent": "Apparent scores",
    "other table": "Scores",
    "given risks": "Scores of the given risks",
}
_APPARENT = (
    "These scores are apparent: the model was fitted to this table, which flatters it.\n"
    "Use validate, or evaluate on other subjects."
)
_FIRST_ROWS = "The scores are of the risk that is predicted from each subject's first row."


@dataclass(frozen=True, eq=False)
class _Diagnostics:
    """What needs the model, beside its risks."""

    deciles: pd.DataFrame
    ph_test: pd.DataFrame
    over_time: pd.DataFrame
    labels: Mapping[str, str] = field(default_factory=dict)  # of the terms
    concordance: str = ""  # its name
    is_textbook: bool = False
    notes: Sequence[str] = ()


class Evaluation:
    """What `evaluate`, `validate` and `evaluate_risk` return. Printing it shows its tables.

    Only `evaluate` has one model's terms to test, so the others leave those tables empty.
    """

    scores: pd.DataFrame
    """Of the predicted risk: `time, metric, estimate, lower, upper`. The metrics are `auc, brier,
    ipa, concordance, observed_to_expected, calibration_slope, ici`."""
    scores_by_fold: pd.DataFrame
    """From `validate` with `by`: `fold, n, events`, and then as `scores`."""
    concordance: float
    """Harrell's C, as R's `concordance` gives it: within strata, and cause-specific. From
    `validate` and `evaluate_risk`, it is that in `scores` at the last time."""
    concordance_interval: tuple[float, float]
    """Its interval, at the model's `level`."""
    risk_concordance: pd.DataFrame
    """With strata or competing events, that of the risk: `time, concordance, lower, upper`."""
    calibration: pd.DataFrame
    """Risk by decile: `time, decile, n, events, predicted, observed, lower, upper`."""
    smooth_calibration: pd.DataFrame
    """The curve over the middle 98% of the risks: `time, predicted, observed, lower, upper`."""
    ph_test: pd.DataFrame
    """The test of proportional hazards, by term and `GLOBAL`: `term, chisq, df, p_value`."""
    over_time: pd.DataFrame
    """Each effect by span of time: `term, after, until, time, coef, lower, upper, constant`."""
    metrics: dict[str, Any]
    """The kind of `validation`, the concordance, the counts and the warnings: metrics.json."""

    def __init__(
        self,
        options: Options | CurveOptions,
        metrics: dict[str, Any],
        at_times: Sequence[ScoresAt],
        diagnostics: _Diagnostics | None = None,
        by_fold: Mapping[str, Sequence[ScoresAt]] | None = None,
    ) -> None:
        hides = self._hides = options.hide_small_counts
        self._at_times, self._is_competing = at_times, bool(options.competing)
        self.metrics = small_counts.hide_in_facts(metrics) if hides else metrics
        self.scores = _stacked([own.scores(hides) for own in at_times], SCORES)
        self.smooth_calibration = _stacked([own.smooth(hides) for own in at_times], SMOOTH)
        count = shown if hides else round
        folds = [
            own.scores(hides).assign(
                fold=fold,
                n=count(own.table.count.sum()),
                events=count(own.table.count[own.table.event].sum()),
            )
            for fold, each in (by_fold or {}).items()
            for own in each
        ]
        self.scores_by_fold = _stacked(folds, ["fold", "n", "events", *SCORES])

        model = self._model = diagnostics or _Diagnostics(
            _stacked([own.deciles for own in at_times], DECILES),
            pd.DataFrame(columns=["term", "chisq", "df", "p_value"]),
            pd.DataFrame(columns=OVER_TIME),
        )
        self.ph_test, self.over_time = model.ph_test, model.over_time
        self.calibration = _rounded(model.deciles) if hides else model.deciles
        if diagnostics is None:
            last = self.scores.query("metric == 'concordance'").nlargest(1, "time")
            self.metrics |= dict(zip(_ESTIMATE, last.iloc[0, 2:].astype(float), strict=True))
        self.concordance, lower, upper = (self.metrics[key] for key in _ESTIMATE)
        self.concordance_interval = lower, upper
        risks = [
            [own[k] for k in ("time", *_ESTIMATE)] for own in metrics.get("risk_concordance", ())
        ]
        columns = ["time", "concordance", "lower", "upper"]
        self.risk_concordance = pd.DataFrame(risks, columns=columns, dtype=float)

        # That of the predicted risk leads.
        name = (
            f"Concordance of the predicted {'incidence' if options.competing else 'risk'} by time"
        )
        self._concordances = {f"{name} {time:g}": found for time, *found in risks}
        if diagnostics:
            self._concordances[model.concordance] = [self.concordance, lower, upper]
        how = metrics["validation"]
        self._title = _TITLES.get(how, f"Scores out of fold, by {how}")
        note = f"The scores are weighted by {options.weights}, and the counts are of rows."
        self._lead = _APPARENT * (how == "apparent")
        self._notes = [note] * bool(options.weights)
        self._notes += [*model.notes, *[small_counts.NOTE] * hides]

    @wording(Keywords(BenefitOptions))
    def net_benefit(self, thresholds: Iterable[float] | float | str = ()) -> pd.DataFrame:
        """Of treating those at or above each threshold: `time, threshold, net_benefit, treat_all`.

        `thresholds` are risks between 0 and 1: by default round ones, up to the 99th percentile.
        """
        cuts = settings.build(BenefitOptions, {"thresholds": thresholds}).thresholds
        return _stacked([own.net_benefit(cuts, self._hides) for own in self._at_times], BENEFIT)

    def plot_decision_curve(self, thresholds: Iterable[float] | float | str = ()) -> Figure:
        """`net_benefit` against the threshold, beside treating all or none, for each time."""
        return _plots().decision_curve(self.net_benefit(thresholds))

    def plot_calibration(self) -> Figure:
        """Observed against predicted risk, by decile and as a smooth curve, for each time."""
        return _plots().calibration(self.calibration, self.smooth_calibration, self._is_competing)

    def plot_over_time(self, *, terms: Sequence[str] | None = None, xlabel: str = "Time") -> Figure:
        """Each term's log hazard ratio over time, with its band. The dashed line is the constant.

        - `terms`: the terms to draw; by default up to 12, with the largest test statistics,
          and bands that are widened for that choice
        - `xlabel`: the name of the time axis
        """
        table, note = self.over_time, ""
        known = list(dict.fromkeys(table["term"]))
        if terms is None:
            tests = self.ph_test[self.ph_test["term"].isin(known)]
            terms = tests.nlargest(_TERMS_SHOWN, "chisq").sort_index()["term"].tolist()
            if len(terms) < len(tests) and not self._model.is_textbook:
                table, note = _widened(table, self.metrics["level"], len(terms), len(tests))
        terms = [terms] if isinstance(terms, str) else terms
        for term in terms:
            if term not in known:
                raise DataError(
                    f"There is no effect over time of {term!r}.{suggestion(term, known)}"
                )
        chosen = [table[table["term"] == term] for term in terms]
        return page.plots().over_time(
            pd.concat(chosen) if chosen else table[:0], self._model.labels, xlabel, note
        )

    @in_python
    def save(
        self, path: PathLike, overwrite: bool = False, *, thresholds: Iterable[float] = ()
    ) -> None:
        """Write the folder that `daccox evaluate --output` writes, whole or not at all.

        `thresholds` are those of `net_benefit`.
        """
        benefit = self.net_benefit(thresholds)
        names = ["scores", "calibration", "smooth_calibration"]
        names += ["scores_by_fold"] * bool(len(self.scores_by_fold))
        names += ["ph_test", "over_time"] * bool(len(self.ph_test))
        tables = {name: getattr(self, name) for name in names} | {"net_benefit": benefit}
        files = {f"{name}.csv": storage.csv_bytes(table) for name, table in tables.items()}
        files["metrics.json"] = saving.json_bytes(self.metrics)
        files |= optional_files({"report.html": lambda: self._report(benefit).encode()})
        storage.write_folder(os.fspath(path), files, overwrite)

    def _report(self, benefit: pd.DataFrame) -> str:
        sections, level, table = [], self.metrics["level"], None
        if len(self.calibration):
            drawn = self.calibration, self.plot_calibration, self._is_competing
            sections.append(page.calibration(*drawn))
        if len(self.scores):
            table = shown_scores.table(self.scores, self._title, level, self._is_competing)
            draw = partial(_plots().decision_curve, benefit)
            sections.append(shown_scores.decisions(benefit, draw))
        if len(folds := self.scores_by_fold):
            sections.append(
                shown_scores.by_fold(folds, partial(_plots().by_fold, folds, self.scores))
            )
        if len(self.ph_test):
            tested = self.ph_test, self.plot_over_time, self._model.labels
            sections.append(page.proportionality(*tested))
        cards = [*shown_scores.cards(self.scores, level)]
        given = self.metrics, self._concordances, sections
        return page.render_evaluation(*given, self._notes, self._lead, cards, table)

    def _tables(self) -> dict[str, pd.DataFrame]:
        folds = self.scores_by_fold.set_index(["time", "fold", "n", "events"])
        if len(folds):
            folds = pd.concat(
                {k: v["estimate"] for k, v in folds.groupby("metric", sort=False)}, axis=1
            )
        tables = {
            f"{self._title}, with {100 * self.metrics['level']:g}% intervals": self.scores,
            "Scores by fold": folds.reset_index(),
            "Calibration": self.calibration,
            "Proportional hazards": self.ph_test,
        }
        return {title: table for title, table in tables.items() if len(table)}

    def _headings(self) -> list[str]:
        level = f"{100 * self.metrics['level']:g}%"
        return [
            f"{name}: {value:.4f} ({level} interval {lower:.4f} to {upper:.4f})"
            for name, (value, lower, upper) in self._concordances.items()
        ]

    def __repr__(self) -> str:
        parts = [f"{title}\n{table.to_string(**_STYLE)}" for title, table in self._tables().items()]
        return "\n\n".join(
            filter(None, [self._lead, "\n".join(self._headings()), *parts, *self._notes])
        )

    def _repr_html_(self) -> str:
        parts = [
            f"<p>{html.escape(title)}</p>{table.to_html(border=0, **_STYLE)}"
            for title, table in self._tables().items()
        ]
        parts += [f"<p>{html.escape(note)}</p>" for note in self._notes]
        above = filter(None, [self._lead, *self._headings()])
        return "".join([*(f"<p>{heading}</p>" for heading in above), *parts])


def _plots() -> ModuleType:
    from spark_daccox.report import score_plots  # matplotlib is slow to import

    return score_plots


def _stacked(tables: Sequence[Any], columns: list[str]) -> pd.DataFrame:
    if not tables:
        return pd.DataFrame(columns=columns)
    return pd.concat(tables, ignore_index=True)[columns]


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
        engine = on_first_imputation(engine, paper.fitted.options, table, run, "The scores are")
        return engine.reliably(partial(_evaluate, engine, paper, table, run, warnings))


def outcome_roles(result: Result) -> list[str]:
    """What is read of a table beside the terms, to judge this model."""
    roles = ["time", "event", "start", "weights", "strata", "censoring_by", "where"]
    return roles + ["id"] * bool(result.options.start) + ["cluster"] * result.facts["robust"]


def _is_apparent(result: Result, found: Profile) -> bool:
    facts = result.facts
    if "outcomes" in facts:
        return facts["outcomes"] == found.findings.fingerprint
    return (facts["n_rows"], facts["n_events"]) == (found.n_rows, found.n_events)


def _evaluate(
    engine: Engine, paper: Paper, table: object, run: EvaluateOptions, warnings: list[str]
) -> Evaluation:
    result = paper.fitted
    options, baseline, is_robust = result.options, result.baseline, result.facts["robust"]
    roles, optional = outcome_roles(result), ["cluster", "weights"]
    scored = read_for(engine, result, table, run, roles, keep=True, optional=optional)
    source, betas = scored.source, scored.scorer.betas
    reading.account_for_drops(source, options.missing, "the input")
    reading.require_events(source)
    if baseline:
        check_baseline(baseline, source)
    options = replace(options, subsets=None, subset_column=None, risk_sets="full")
    options = replace(options, robust=is_robust)
    if options.weights and not source.parsing.roles.weights:
        warn(f"The table has no {options.weights!r}, so each of its rows has a weight of 1.")
        options = replace(options, weights=None)
    subjects = check_subjects(source)
    at_times, times = [], run.times
    if baseline:  # before the packing, which lets go of the rows as they were read
        risks = predicted_risks(scored, Forecast.of(result), times, subjects.n_subjects, is_robust)
        at_times, times = score(risks, options.level, bool(options.competing)), risks.times
        risks.rows.release()
    data = Prepared(options, source, subjects, scored.scorer.terms, scored.daily)
    groups = result.facts.get("censoring_by", [])
    packed = pack(data.with_censoring(np.array([t.variable in groups for t in data.terms], bool)))
    data, blocks = packed.data, packed.blocks
    shifts = betas @ data.centre + data.design_spec.mean_offset
    effects = data.terms.groups.effects if data.terms.groups else None
    rows = blocks.dataset.map(partial(_scored, betas, shifts, effects)).keep()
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
        deciles, of_risks = pd.DataFrame(columns=DECILES), []
    else:
        deciles, of_risks = calibration.of_risks(data, rows, Forecast.of(result), times, people)
    beta, sandwich = betas[0], is_robust or options.fine_gray
    infinite = (result.estimates["note"] == "infinite").to_numpy()[result.predicts_from]
    start = np.where(infinite, 0.0, beta)
    tests, spans = proportionality(packed, rows, start, beta != 0, run.transform, scale, sandwich)
    metrics = {
        "validation": "apparent" if _is_apparent(result, source.profile) else "other table",
        **concordance.of_predictor(packed, rows.map(_of_own_cause), beta, people),
        "risk_concordance": of_risks,
        "level": options.level,
        **data.counts(blocks.contents.row_counts),
        "warnings": warnings,
    }
    labels = result.estimates["label"][result.predicts_from]
    named = dict(zip(data.terms.names, labels, strict=True))
    if options.hide_small_counts:
        hidden = paper.result.summary().query("note == 'hidden'").index
        spans = spans[~spans["term"].isin(hidden)]
    name = "Cause-specific concordance" if options.competing else "Concordance"
    name += " within strata" * bool(options.strata)
    notes = [_FIRST_ROWS] * (subjects.n_subjects < source.profile.n_rows and bool(at_times))
    own = _Diagnostics(deciles, tests, spans, named, name, options.inference == "textbook", notes)
    return Evaluation(options, metrics, at_times, own)


def _scored(betas: Floats, shifts: Floats, effects: Floats | None, block: Block) -> ScoredRows:
    """`shifts` undo the centring of the block's terms. It has a frailty's first `effects`."""
    each = [block.scored(beta) for beta in betas]
    follow, days = each[0].follow, each[0].days
    if days is not None:
        days = replace(days, values=np.hstack([rows.days.values for rows in each if rows.days]))
    eta = np.array([rows.follow.offset for rows in each]).T + shifts
    if effects is not None:
        eta += (effects - effects[0]).T[follow.group]
    return ScoredRows(follow, eta, days)


def _of_own_cause(rows: ScoredRows) -> Rows:
    days = rows.days and replace(rows.days, values=rows.days.values[:, :1])
    return Rows(rows.follow, rows.eta[:, :0], None, days)
