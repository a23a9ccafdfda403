"""Add predictions to a table's rows, on either engine, and write them. No row is lost."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from spark_daccox.cox.curves import TIED_PART
from spark_daccox.data.groups import together
from spark_daccox.data.reading import Input
from spark_daccox.data.roles import Roles
from spark_daccox.data.subjects import check_subjects
from spark_daccox.engines.base import Dataset, Engine, NewColumns, Output, write_parquet
from spark_daccox.errors import DataError, warn
from spark_daccox.fit.result import Baseline, Result
from spark_daccox.io import cells, storage
from spark_daccox.io.cells.text import is_list, object_text, plain_array
from spark_daccox.io.names import find_column, fold
from spark_daccox.io.storage.paths import split_options
from spark_daccox.options import PredictOptions
from spark_daccox.phrases import Count, Message, counted, plural
from spark_daccox.predict.empty_cells import EmptyCells
from spark_daccox.predict.forecast import Forecast
from spark_daccox.predict.inputs import Scored, check_baseline, read_for, require_baseline
from spark_daccox.predict.predictor import INCIDENCE, NOTES, SURVIVAL, Predictor


@dataclass(frozen=True, eq=False)
class Prediction:
    """A table that has been checked against the model, and the ways to get its predictions."""

    engine: Engine
    scored: Scored
    predictor: Predictor

    @staticmethod
    def of(engine: Engine, result: Result, table: object, run: PredictOptions) -> Prediction:
        options = result.options
        _refuse_what_is_unknown(result, run)
        forecast = Forecast.of(result) if run.times or run.residuals else None
        empty_cells, reported = EmptyCells.of(result), None
        needed = result.predicts_from | empty_cells.sums.any(axis=0)
        if run.intervals:
            needed = needed | result.reported.predicts_from
            reported = Forecast.with_errors(result, needed, len(result.causes))
        scored = _read(partial(read_for, engine, result, table, run, needed=needed), result, run)
        source, scorer, found, outcome = scored.source, scored.scorer, scored.source.profile, None
        empty_cells.refuse(scored, needed)
        if reported:
            betas = [cause.coef[needed] for cause in result.reported.causes]
            scorer = replace(scorer, betas=np.vstack([scorer.betas, *betas]), keeps_terms=True)
        if run.residuals:
            roles = ["time", "event", "start"]
            outcome = read_for(engine, result, table, run, roles, with_terms=False).source
        predictor = Predictor(
            scorer,
            forecast,
            run.times,
            kinds=(SURVIVAL,) * (not options.fine_gray) + (INCIDENCE,) * bool(options.competing),
            given=run.given,
            reported=reported,
            level=options.level,
            outcome=outcome.parsing if outcome else None,
        )
        if taken := [name for name in source.table.columns if fold(name) in predictor.names]:
            raise DataError(f"The input already has a column {taken[0]!r}. Rename or drop it.")
        if forecast:
            check_baseline(forecast.baseline, source, f", or leave out {_needs(run)}")
        if found.n_dropped:
            warn(
                "Predictions are empty for {some} of {every} with missing values: {reasons}.",
                some=Count(found.n_dropped),
                every=Count(found.findings.n_read, "row"),
                reasons=counted(found.findings.dropped),
            )
        prediction = Prediction(engine, scored, predictor)
        if forecast and not prediction._has_paths:
            prediction._account_for_rows_alone(forecast.baseline, outcome)
        return prediction

    @property
    def output(self) -> Output:
        """The table's rows with their predictions."""
        predictor, amounts = self.predictor, list(self._roles.numeric())
        new = NewColumns(predictor.names, self._columns_read, amounts, predictor.predict)
        if self._has_paths:
            rows: Any = predictor.rows  # the engine only assigns its keys to them
            new = replace(new, compute=rows, combine=self._along_paths, check=self._account_for)
        return self.engine.add_columns(self.scored.source.table, new)

    def write(self, path: str, overwrite: bool) -> None:
        """A .csv, .tsv or .parquet file passes through this process. Any other name is a folder."""
        stem, suffix = os.path.splitext(_file_name(path).removesuffix(".gz"))
        if suffix in _DELIMITERS:
            with storage.staged_file(path, overwrite) as staged:
                compression = None if _file_name(path) == stem + suffix else "gzip"
                with pa.output_stream(staged, compression) as sink:
                    _write_text(self.output.to_arrow(), sink, _DELIMITERS[suffix])
        elif suffix == ".parquet":
            with storage.staged_file(path, overwrite) as staged:
                write_parquet(self.output.to_arrow(), staged)
        else:
            self.output.to_folder(path, overwrite)

    @property
    def _roles(self) -> Roles:
        return self.predictor.scorer.parsing.roles

    @property
    def _has_paths(self) -> bool:
        return bool(self.scored.daily or self._roles.id)

    @property
    def _columns_read(self) -> list[str]:
        outcome = self.predictor.outcome
        columns = [*self._roles.columns(), *(outcome.roles.columns() if outcome else ())]
        return list(dict.fromkeys(columns)) or self.scored.source.table.columns[:1]

    def _along_paths(self, rows: Dataset[Any]) -> Dataset[pd.DataFrame]:
        predictor, scorer, found = self.predictor, self.predictor.scorer, self.scored.source.profile
        n_rows, width = found.findings.n_read, len(scorer.betas)
        width += len(scorer.terms) * scorer.keeps_terms
        n_bytes = 8 * n_rows * (10 + width)
        if not self._roles.id:
            return self.scored.with_exposures(rows, predictor.with_days, n_bytes).map(
                predictor.answers
            )
        if len(scorer.terms.varying):
            rows = self.scored.with_exposures(rows, predictor.with_days, n_bytes)
        if self.scored.daily:
            n_bytes += int(found.follow_up) * 8 * (1 + width)
        return together(rows, attrgetter("follow.subject"), predictor.along_paths, n_rows, n_bytes)

    def _account_for_rows_alone(self, baseline: Baseline, outcome: Input | None) -> None:
        """The predictions may be lazy, so the rows are read once more if some may be empty."""
        roles, times = self._roles, self.predictor.times
        last = max([*times, *([outcome.profile.last_time] if outcome else [])])
        covers_all = last <= baseline.ends(baseline.curves.strata).min()
        covers_all &= not (outcome and outcome.profile.n_dropped)
        if roles.start or not covers_all or (roles.strata and np.isnan(baseline.spans).any()):
            # A note that holds at any time holds at the first or at the last.
            outer = replace(
                self.predictor,
                scorer=replace(self.predictor.scorer, keeps_terms=False),
                times=tuple({min(times), max(times)}) if times else (),
                kinds=(),
                reported=None,
            )
            batches = self.engine.scan(self.scored.source.table, self._columns_read)
            self._account_for(batches.map(lambda batch: outer.alone(batch.table)))

    def _account_for(self, answers: Dataset[pd.DataFrame]) -> None:
        """A warning for each note that some row has."""
        names, forecast = [*NOTES, "usable", "unexposed"], self.predictor.forecast
        counts = answers.total(lambda rows: rows[names].sum(), "counting empty predictions")
        every = Count(self.scored.source.profile.findings.n_read, "row")
        rows = {name: Message(Count(int(counts[name])), " of ", every) for name in names}
        if counts["usable"] == counts["unexposed"] > 0:
            raise DataError(
                f"The exposure table lacks days that {rows['usable']} need. Give --daily a table "
                "that covers their keys and dates."
            )
        end = "the end of their stratum's follow-up"
        if forecast and not self._roles.strata:
            end = f"time {forecast.baseline.last_time:g}, the end of the follow-up"
        for name, words in NOTES.items():
            if counts[name]:
                warn(words, rows=rows[name], end=end, time=repr(self._roles.time))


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
    if run.residuals and result.baseline and result.baseline.curves.totals.shape[1] <= TIED_PART:
        raise DataError(
            "This model was saved by a release that kept too little for residuals. Fit it again."
        )


def _read(read: Callable[..., Scored], result: Result, run: PredictOptions) -> Scored:
    """With an id and a time only if subjects are to be followed along their rows."""
    options, facts = result.options, result.facts
    roles = ["strata", "start"] if run.times else ["start"] * bool(result.terms.varies.any())
    roles += ["strata"] * run.residuals
    if not (run.times and options.start and options.id):
        return read(roles)
    path = ["time", "id"]
    scored = read(roles + path, optional=path)
    source, found, given = scored.source, scored.source.profile, scored.source.parsing.roles
    repeats = 0
    if given.id and found.n_rows:
        repeats = found.n_rows - check_subjects(source).n_subjects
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
        return read(roles)
    return replace(scored, scorer=scored.scorer.without("time", "id"))


_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def _file_name(path: str) -> str:
    return split_options(path)[0].lower()


def is_folder(path: str) -> bool:
    return not _file_name(path).removesuffix(".gz").endswith((*_DELIMITERS, ".parquet"))


def _write_text(tables: Iterator[pa.Table], sink: pa.NativeFile, delimiter: str) -> None:
    for number, table in enumerate(tables):
        names = storage.spreadsheet_safe(pa.array(table.column_names)).to_pylist()
        flat = pa.table([_flat(column) for column in table.columns], names=names)
        how = pyarrow.csv.WriteOptions(include_header=number == 0, delimiter=delimiter)
        pyarrow.csv.write_csv(flat, sink, how)


def _flat(column: pa.ChunkedArray) -> pa.Array:
    array = plain_array(column)
    kind = array.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return array
    if is_list(kind):
        array = array.cast(pa.list_(pa.string()))
        if array.values.null_count:  # one null would blank the whole list
            array = pa.array([c and list(filter(None, c)) for c in array.to_pylist()], array.type)
        array = pc.binary_join(array, " ")
    elif pa.types.is_date(kind) or pa.types.is_decimal(kind):
        array = cells.clean_text(array)
    elif not pa.types.is_string(kind):
        array = pa.array(map(object_text, array.to_pylist()), pa.string())
    return storage.spreadsheet_safe(array)
