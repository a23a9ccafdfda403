"""Predictions for batches of rows, and why any is empty. This runs on the workers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.arrays import Bools, Floats, Ints, find, quietly, run_starts
from spark_daccox.cox.curves import TIED_PART
from spark_daccox.cox.rows import FollowUp
from spark_daccox.data.chunk import Parsing, parse
from spark_daccox.data.exposures import Lookup
from spark_daccox.data.roles import Roles
from spark_daccox.fit.result import Baseline
from spark_daccox.predict.aalen_johansen import log_log_limits
from spark_daccox.predict.forecast import Forecast, Spells, se_and_df
from spark_daccox.predict.scorer import ROWS_AT_ONCE, ScoredRows, Scorer, by_subject, spread

LINEAR, SURVIVAL, INCIDENCE = "linear_predictor", "survival", "incidence"
RESIDUALS = ["martingale", "deviance"]

# The warning for each reason that a prediction is empty or doubtful.
NOTES = {
    "missing_elsewhere": "Survival is empty for {rows} from where another row of the same "
    "subject has a missing value.",
    "before_entry": "Survival is empty for {rows} at times before the subject's entry.",
    "past_follow_up": "Survival is empty for {rows} after {end}.",
    "gap": "Survival is empty for {rows} after a gap between the subject's rows.",
    "past_last_row": "Survival is empty for {rows} after the subject's last row, where its "
    "covariates are unknown. That includes those who had the event, so do not average the rest. "
    "To predict from entry, give each subject's first row without {time}.",
    "no_exposure": "The exposure table lacks days that {rows} need, so their predictions are "
    "empty from the first such day.",
    "early_entry": "Survival runs from their stratum's first entry in the fit for {rows} that "
    "start before it, as no hazard is known until then.",
    "past_last_event": "Survival is flat for {rows} after their stratum's last event, and too "
    "high if its follow-up had ended. The release that saved this model did not record that: fit "
    "it again.",
    "no_residual": "Residuals are empty for {rows} that lack their time, their event or a day's "
    "exposure, or that last beyond {end}.",
}


@dataclass(frozen=True, eq=False)
class NewRows(ScoredRows):
    """Without a time column, a row's values hold from its start for as long as is asked."""

    _: KW_ONLY
    is_placed: Bools  # the rows that have their times and their id, if any are read
    outcome: FollowUp | None = None  # for residuals; its stop is NaN where a row lacks it
    keys: np.ndarray | None = None

    def assign(self, **keys: Ints) -> NewRows:
        """As a pandas frame's: by these an engine tells which row an answer is for."""
        return replace(self, keys=np.asarray(pd.DataFrame(keys).to_records(index=False)))


@dataclass(frozen=True, eq=False)
class Predictor:
    scorer: Scorer
    forecast: Forecast | None
    times: tuple[float, ...]
    kinds: tuple[str, ...] = (SURVIVAL,)
    given: float | None = None
    reported: Forecast | None = None  # with errors, if intervals are wanted
    level: float = 0.95
    outcome: Parsing | None = None  # how to read it, if residuals are wanted

    @property
    def names(self) -> list[str]:
        suffixes = [""] if self.reported is None else ["", "_lower", "_upper"]
        risks = [_name(k, t) + s for k in self.kinds for t in self.times for s in suffixes]
        return [LINEAR, *risks, *(RESIDUALS if self.outcome else ())]

    def predict(self, table: pa.Table) -> pd.DataFrame:
        """The new columns, for a model whose rows stand alone."""
        size = ROWS_AT_ONCE if self.scorer.keeps_terms else max(len(table), 1)
        parts = (table.slice(first, size) for first in range(0, max(len(table), 1), size))
        return pd.concat([self.alone(part)[self.names] for part in parts], ignore_index=True)

    def alone(self, table: pa.Table) -> pd.DataFrame:
        return self.answers(self.with_days(self.rows(table), None))

    def rows(self, table: pa.Table) -> NewRows:
        rows, roles, n = self.scorer.rows(table), self.scorer.parsing.roles, len(table)
        follow, is_placed, outcome = rows.follow, np.ones(n, bool), None
        if roles.start:
            times = Roles(start=roles.start, time=roles.time, origin=roles.origin)
            chunk = self.scorer.read(table, times)
            stop = spread(chunk, n, chunk.follow.stop, np.inf) if roles.time else follow.stop
            follow = replace(follow, start=spread(chunk, n, chunk.follow.start), stop=stop)
            is_placed &= spread(chunk, n, np.ones(len(chunk), bool))
        if roles.id:
            chunk = self.scorer.read(table, Roles(id=roles.id))
            follow = replace(follow, subject=spread(chunk, n, chunk.follow.subject))
            is_placed &= spread(chunk, n, np.ones(len(chunk), bool))
        if self.outcome:
            chunk = parse((0, 0), table, self.outcome)
            own = chunk.follow
            ends = spread(chunk, n, own.stop, np.nan), spread(chunk, n, own.event)
            outcome = FollowUp(*ends, spread(chunk, n, own.start), stratum=follow.stratum)
        return NewRows(**vars(replace(rows, follow=follow)), is_placed=is_placed, outcome=outcome)

    def with_days(self, rows: NewRows, lookup: Lookup | None) -> NewRows:
        stop = np.minimum(rows.follow.stop, max(self.times, default=0.0))
        stop = stop if rows.outcome is None else np.fmax(stop, rows.outcome.stop)
        return replace(rows, days=self.scorer.days(rows, stop, lookup))

    def along_paths(self, parts: list[NewRows]) -> pd.DataFrame:
        """For whole subjects. All of a subject's rows get the same chances."""
        return self.answers(*by_subject(parts, np.concatenate([_starts(p, np.inf) for p in parts])))

    @quietly
    def answers(self, rows: NewRows, is_first: Bools | None = None) -> pd.DataFrame:
        """The new columns, the engine's keys, and a column of flags for each of `NOTES`."""
        found = {LINEAR: self.scorer.at_entry(rows)}
        notes = {name: np.zeros(len(rows), bool) for name in NOTES}
        notes["no_exposure"] |= np.isnan(found[LINEAR])
        if self.times:
            is_first = np.ones(len(rows), bool) if is_first is None else is_first
            subject = np.cumsum(is_first) - 1
            empty = {time: self._is_empty(rows, is_first, time, notes) for time in self.times}
            for time, name, values in self._chances(rows, subject):
                found[name] = np.where(empty[time], np.nan, values[subject])
        if self.outcome:
            found |= dict(zip(RESIDUALS, self._residuals(rows), strict=True))
            notes["no_residual"] |= np.isnan(found[RESIDUALS[0]])
        # A row with a missing value of its own is counted as that.
        has_values = ~np.isnan(rows.eta[:, 0])
        notes = {name: flags & has_values & rows.is_placed for name, flags in notes.items()}
        notes["usable"] = has_values
        notes["unexposed"] = notes["no_exposure"] & np.isnan(list(found.values())).all(axis=0)
        keys = {} if rows.keys is None else dict(pd.DataFrame(rows.keys))
        return pd.DataFrame({**found, **notes, **keys})

    def _is_empty(
        self, rows: NewRows, is_first: Bools, time: float, notes: dict[str, Bools]
    ) -> Bools:
        """The rows whose subject has no survival at this time. The first reason is noted."""
        assert self.forecast is not None
        baseline, slack = self.forecast.baseline, self.forecast.grid.tolerance
        start, stop, strata = _starts(rows, np.nan), rows.follow.stop, rows.follow.strata()
        until, subject = np.minimum(stop, time), np.cumsum(is_first) - 1
        counts, is_alone = is_first | ~(start >= time - slack), is_first.all()

        def any_row(which: Bools) -> Bools:
            return which if is_alone else np.bincount(subject, counts & which)[subject] > 0

        reasons = {
            "missing_elsewhere": any_row(np.isnan(rows.eta[:, 0]) | np.isnan(start)),
            "before_entry": any_row(is_first & (start > time + slack)),
            "past_follow_up": any_row(until > baseline.ends(strata)),
            "gap": any_row(~is_first & (start > np.roll(stop + slack, 1))),
            "no_exposure": any_row(~self.scorer.is_complete(rows, until)),
            "past_last_row": ~any_row(stop >= time - slack),
        }
        is_empty = np.zeros(len(rows), bool)
        for name, applies in reasons.items():
            notes[name] |= applies & ~is_empty
            is_empty |= applies
        place = find(baseline.curves.strata, strata)
        notes["early_entry"] |= (start < baseline.spans[place, 0] - slack) & (start < time)
        notes["past_last_event"] |= counts & ~is_empty & (until > _flat_after(baseline)[place])
        return is_empty

    def _chances(self, rows: NewRows, subject: Ints) -> Iterator[tuple[float, str, Floats]]:
        """By subject. An interval is the reported fit's, widened if need be to hold the chance."""
        forecast, reported, n = self.forecast, self.reported, subject.max(initial=-1) + 1
        assert forecast is not None
        whole = forecast.spells(rows, self.given, subject)
        of_reported = reported.spells(rows, self.given, subject) if reported else whole
        for time in self.times:
            spells = forecast.until(whole, time)
            for kind in self.kinds:
                name, chance = _name(kind, time), _chance(kind, forecast, spells, time, n)
                yield time, name, chance
                if reported:
                    own = reported.until(of_reported, time)
                    lower, upper = self._limits(kind, reported, rows, own, time, n)
                    yield time, f"{name}_lower", np.minimum(lower, chance)
                    yield time, f"{name}_upper", np.maximum(upper, chance)

    def _limits(
        self, kind: str, forecast: Forecast, rows: NewRows, spells: Spells, time: float, n: int
    ) -> tuple[Floats, Floats]:
        if kind == INCIDENCE and forecast.has_competing:
            se, df = se_and_df(forecast.variance(rows, forecast.incidence_slopes(spells, time), n))
        else:
            se, df = se_and_df(forecast.variance(rows, [(spells, spells.risk)], n))
            se *= _chance(SURVIVAL, forecast, spells, time, n)
        return log_log_limits(_chance(kind, forecast, spells, time, n), se, self.level, df)

    def _residuals(self, rows: NewRows) -> tuple[Floats, Floats]:
        """Of the event under study. They are empty where the row outlasts the baseline."""
        forecast, follow = self.forecast, rows.outcome
        assert forecast is not None
        assert follow is not None
        curves, strata, stop = forecast.baseline.curves, follow.strata(), np.nan_to_num(follow.stop)
        rows = replace(rows, follow=replace(follow, stop=stop))
        spells = forecast.until(forecast.spells(rows), np.inf)
        hazards = forecast.base(spells)[0] * spells.risk[0]
        expected = np.bincount(spells.owner, hazards, len(rows))

        # Under Efron's ties, an event escapes part of its own time's hazard.
        tied_part = curves.at(strata, stop, TIED_PART) - curves.at(
            strata, stop, TIED_PART, before=True
        )
        last_risk = np.zeros(len(rows))
        last_risk[spells.owner] = spells.risk[0]
        expected = np.maximum(expected - follow.event * tied_part * last_risk, 0)

        is_followed = follow.stop <= forecast.baseline.ends(strata)
        is_known = is_followed & self.scorer.is_complete(rows, stop)
        martingale = np.where(is_known, follow.event - expected, np.nan)
        half = -martingale - np.where(follow.event, np.log(expected), 0)
        return martingale, np.sign(martingale) * np.sqrt(2 * np.maximum(half, 0))


def _name(kind: str, time: float) -> str:
    return f"{kind}_{np.format_float_positional(time, trim='-')}"


def _chance(kind: str, forecast: Forecast, spells: Spells, time: float, n: int) -> Floats:
    if kind == SURVIVAL:
        return np.exp(-forecast.hazard(spells, n))
    return forecast.risk(spells, time, n)


def _starts(rows: NewRows, unknown: float) -> Floats:
    start = -np.inf if rows.follow.start is None else rows.follow.start
    return np.where(rows.is_placed, start, unknown)


def _flat_after(baseline: Baseline) -> Floats:
    """Each stratum's last event, if the end of its follow-up is unknown."""
    curves, end = baseline.curves, baseline.spans[:, 1]
    if len(end) == 1 or not np.isnan(end).any():
        return np.full(len(end), np.inf)
    last, is_last = np.full(len(end), -np.inf), np.roll(run_starts(curves.stratum), -1)
    last[curves.stratum[is_last]] = curves.time[is_last] + curves.tolerance
    return last
