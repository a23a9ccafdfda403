"""Add predictions to a table's rows, on either engine. No row is lost."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spark_daccox.cox.curves import RELIEF
from spark_daccox.data import groups
from spark_daccox.data.prepared import ties_of
from spark_daccox.data.profile import Profile
from spark_daccox.data.subjects import check_subjects
from spark_daccox.engines.base import Batch, Dataset, Engine, NewColumns, Output
from spark_daccox.errors import DataError, warn
from spark_daccox.fit.result import Result
from spark_daccox.io.names import find_column, fold
from spark_daccox.options import PredictOptions
from spark_daccox.phrases import Count, counted, plural
from spark_daccox.predict import notes
from spark_daccox.predict.forecast import forecast_of, forecast_with_errors
from spark_daccox.predict.inputs import Scored, read_for, require_baseline, unseen_strata
from spark_daccox.predict.predictor import INCIDENCE, SURVIVAL, Predictor
from spark_daccox.predict.scorer import Scorer

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


@dataclass(frozen=True, eq=False)
class Prediction:
    """A table that has been checked against the model, and the ways to get its predictions."""

    engine: Engine
    scored: Scored
    predictor: Predictor

    @staticmethod
    def of(engine: Engine, result: Result, table: object, run: PredictOptions) -> Prediction:
        options, baseline, times = result.options, result.baseline, run.times
        _refuse_what_is_unknown(result, run)
        forecast = forecast_of(result) if times or run.residuals else None
        needed, reported = result.predicts_from, None
        if run.intervals:
            needed = needed | result.reported.predicts_from
            reported = replace(forecast_with_errors(result, needed), first=len(result.causes))
        scored = _read(partial(read_for, engine, result, table, run, needed=needed), result, run)
        if reported:
            betas = [cause.coef[needed] for cause in result.reported.causes]
            scored = replace(scored, betas=np.vstack([scored.betas, *betas]))
        source, found = scored.source, scored.source.profile
        if run.intervals and scored.daily and source.parsing.roles.id:
            raise DataError(
                "--intervals cannot follow a subject along both its rows and daily exposures. Give "
                f"one row a subject, without {options.time!r}, or leave out --intervals."
            )
        outcome = None
        if run.residuals:
            roles = ["time", "event", "start"]
            outcome = read_for(engine, result, table, run, roles, False, with_terms=False).source
        predictor = Predictor(
            Scorer(source.parsing, scored.terms, scored.betas, result.window, run.intervals),
            forecast,
            times,
            kinds=(SURVIVAL,) * (not options.fine_gray) + (INCIDENCE,) * bool(options.competing),
            given=run.given,
            reported=reported,
            level=options.level,
            outcome=outcome.parsing if outcome else None,
        )
        if taken := [name for name in source.table.columns if fold(name) in predictor.names]:
            raise DataError(f"The input already has a column {taken[0]!r}. Rename or drop it.")
        if forecast and options.strata and (unseen := unseen_strata(result, source)):
            raise DataError(f"Column {unseen} Remove those rows, or leave out {_needs(run)}.")
        if found.n_dropped:
            warn(
                "Predictions are empty for {some} of {every} with missing values: {reasons}.",
                some=Count(found.n_dropped),
                every=Count(found.findings.n_read, "row"),
                reasons=counted(found.findings.dropped),
            )
        prediction = Prediction(engine, scored, predictor)
        if baseline and forecast:
            notes.warn_if_coarse(baseline)
            if not prediction._has_paths:
                prediction._account_for_rows_alone(outcome.profile if outcome else None)
        return prediction

    def _account_for_rows_alone(self, outcome: Profile | None) -> None:
        """The predictions may be lazy, so the rows are read once more if some may be empty."""
        source, baseline = self.scored.source, self.predictor.baseline
        assert baseline is not None
        roles, times = source.parsing.roles, self.predictor.times
        last = max([*times, *([outcome.last_time] if outcome else [])])
        covers_all = last <= baseline.ends(baseline.curves.strata).min()
        covers_all &= not (outcome and outcome.n_dropped)
        if roles.start or not covers_all or (roles.strata and np.isnan(baseline.spans).any()):
            # A note that holds at any time holds at the first or at the last.
            outer = replace(
                self.predictor,
                scorer=replace(self.predictor.scorer, keeps_terms=False),
                times=tuple({min(times), max(times)}) if times else (),
                kinds=(SURVIVAL,),
                reported=None,
            )
            batches = self.engine.scan(source.table, self._columns_read)
            self._account_for(outer.names, batches.map(partial(_alone, outer)))

    def _account_for(self, names: list[str], answers: Dataset[pd.DataFrame]) -> None:
        counts = answers.total(partial(notes.count, names), "counting empty predictions")
        notes.report(counts, self.predictor.baseline, self.scored.source.parsing.roles)

    @property
    def _has_paths(self) -> bool:
        return bool(self.scored.daily or self.scored.source.parsing.roles.id)

    @property
    def _columns_read(self) -> list[str]:
        source, outcome = self.scored.source, self.predictor.outcome
        columns = [*source.parsing.roles.columns(), *(outcome.roles.columns() if outcome else ())]
        return list(dict.fromkeys(columns)) or source.table.columns[:1]

    @property
    def output(self) -> Output:
        """The table's rows with their predictions."""
        source, predictor = self.scored.source, self.predictor
        amounts = list(source.parsing.roles.numeric())
        new = NewColumns(predictor.names, self._columns_read, amounts, predictor.predict)
        if self._has_paths:
            check = partial(self._account_for, predictor.names)
            new = replace(new, compute=predictor.rows, combine=self._along_paths, check=check)
        return self.engine.add_columns(source.table, new)

    def frame(self) -> DataFrame:
        return self.output.to_spark()

    def _along_paths(self, rows: Dataset[pd.DataFrame]) -> Dataset[pd.DataFrame]:
        predictor, daily = self.predictor, self.scored.daily
        n_rows = self.scored.source.profile.findings.n_read
        n_bytes = (
            n_rows
            * 8
            * (10 + len(predictor.names) + len(self.scored.terms) * bool(predictor.reported))
        )
        if daily is None:
            rows = rows.map(predictor.hazards)
        else:
            rows = daily.join(rows, predictor.daily_hazards, n_bytes)
        if not self.scored.source.parsing.roles.id:
            return rows.map(predictor.alone)
        n_groups = groups.count_for_rows(n_rows)
        pieces = rows.flat_map(partial(_by_subject, n_groups))
        return pieces.regroup(predictor.by_subject, n_groups, n_bytes)


def _needs(run: PredictOptions) -> str:
    """The option that needs a baseline."""
    return "--times" if run.times else "--residuals"


def _refuse_what_is_unknown(result: Result, run: PredictOptions) -> None:
    if run.times or run.residuals:
        require_baseline(result, f" Leave out {_needs(run)} to get the linear predictor.")
    if result.options.fine_gray and run.given is not None:
        raise DataError(
            "--given needs the chance of no event of either kind, which Fine and Gray's model does "
            "not give. Fit without --fine-gray."
        )
    if result.options.fine_gray and run.residuals:
        raise DataError(
            "Under Fine and Gray's model, a residual depends on the censoring of other rows, so "
            "--residuals is for cause-specific models. Fit without --fine-gray."
        )
    if run.residuals and result.baseline and result.baseline.curves.totals.shape[1] <= RELIEF:
        raise DataError(
            "This model was saved by a release that kept too little for residuals. Fit it again."
        )


def _read(read: Callable[..., Scored], result: Result, run: PredictOptions) -> Scored:
    """With an id and a time only if subjects are to be followed along their rows."""
    options, facts = result.options, result.facts
    roles = ["strata", "start"] if run.times else ["start"] * bool(result.terms.varies.any())
    roles += ["strata"] * run.residuals
    if not (run.times and options.start and options.id):
        return read(roles, keep=False)
    path = ["time", "id"]
    scored = read(roles + path, keep=False, optional=path)
    source, found, given = scored.source, scored.source.profile, scored.source.parsing.roles
    repeats = 0
    if given.id and found.n_rows:
        repeats = found.n_rows - check_subjects(source, ties_of(options, found)).n_subjects
    if repeats and not given.time:
        raise DataError(
            f"Column {given.id!r} repeats an id in {plural(repeats, 'row')}, and the table has no "
            f"{options.time!r} to say where each row ends. Add it, or give one row a subject."
        )
    rows, subjects = facts["n_rows"], facts["n_subjects"]  # text, if hidden
    had_paths = (
        rows != subjects if isinstance(rows, str) or isinstance(subjects, str) else rows > subjects
    )
    if given.time and (repeats or had_paths):
        find_column(options.id, source.table.columns, "the model's --id")
        return scored
    if {given.time, given.id} & set(found.findings.dropped):  # those rows are usable after all
        return read(roles, keep=False)
    parsing = replace(source.parsing, roles=replace(given, time=None, id=None))
    return replace(scored, source=replace(source, parsing=parsing))


def _alone(predictor: Predictor, batch: Batch) -> pd.DataFrame:
    return predictor.alone(predictor.hazards(predictor.rows(batch.table)))


def _by_subject(n_groups: int, rows: pd.DataFrame) -> Iterator[tuple[int, pd.DataFrame]]:
    return ((key, rows.take(at)) for key, at in groups.split(rows["subject"].to_numpy(), n_groups))
