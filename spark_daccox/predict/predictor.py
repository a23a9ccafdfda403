"""Predictions for batches of rows. This runs on the workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.arrays import Bools, Floats, Ints, Matrix, find, quietly, run_starts
from spark_daccox.data.chunk import Parsing
from spark_daccox.data.exposures import Lookup
from spark_daccox.data.life_table import running_sum
from spark_daccox.fit.result import Baseline
from spark_daccox.predict.aalen_johansen import log_log_limits
from spark_daccox.predict.forecast import Forecast, Spells
from spark_daccox.predict.notes import NOTES, Note
from spark_daccox.predict.residuals import RESIDUALS, outcomes, residuals
from spark_daccox.predict.risk_errors import df_of
from spark_daccox.predict.scorer import ROWS_AT_ONCE, Scorer, Stays, refuse_repeats

LINEAR, SURVIVAL, INCIDENCE = "linear_predictor", "survival", "incidence"
_HAZARD, _RISE = "hazard", "rise"  # a row's share of the hazard, and its incidence if it is reached
_REPORTED = "reported_"  # before those of the fit that gives the intervals
_ERRORS = ("_se", "_df")  # after them, for the subject's sum


def column_name(kind: str, time: float) -> str:
    return f"{kind}_{np.format_float_positional(time, trim='-')}"


@dataclass(frozen=True, eq=False)
class Predictor:
    """Rows travel as pandas frames: first with `eta`, then with a cumulative hazard per time.

    Without a time column, a row's values hold from its start for as long as is asked.
    """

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
        risks = [column_name(k, t) + s for k in self.kinds for t in self.times for s in suffixes]
        return [LINEAR, *risks, *(RESIDUALS if self.outcome else ())]

    @property
    def baseline(self) -> Baseline | None:
        return self.forecast.causes[0].baseline if self.forecast else None

    def predict(self, table: pa.Table) -> pd.DataFrame:
        """For a model whose rows stand alone."""
        size = ROWS_AT_ONCE if self.scorer.keeps_terms else max(len(table), 1)
        parts = (table.slice(first, size) for first in range(0, max(len(table), 1), size))
        answers = [self.alone(self.hazards(self.rows(part)))[self.names] for part in parts]
        return pd.concat(answers, ignore_index=True)

    def rows(self, table: pa.Table) -> pd.DataFrame:
        """One for each of the table's. A row with a missing value stays, as a gap in its path."""
        rows = self.scorer.rows(table)
        return _with(rows, outcomes(self.outcome, table)) if self.outcome else rows

    def _stays(self, rows: pd.DataFrame, lookup: Lookup | None) -> Stays:
        last = max(self.times, default=0.0)
        if "start" not in rows:
            return self.scorer.stays(rows, None, np.full(len(rows), last), lookup)
        limits = rows["start"].fillna(0).to_numpy(), np.fmin(rows["stop"].to_numpy(), last)
        return self.scorer.stays(rows, *limits, lookup)

    @quietly
    def hazards(self, rows: pd.DataFrame, lookup: Lookup | None = None) -> pd.DataFrame:
        """Each row's share up to each time. A missing day leaves all later times unknown."""
        stays, n = self._stays(rows, lookup), len(rows)
        added = {LINEAR: self.scorer.at_entry(stays)}
        if self.forecast and self.outcome:
            added |= residuals(self.scorer, self.forecast, rows, lookup)
        if self.forecast and self.times:
            spells = self.scorer.spells(self.forecast, stays, self.given)
            added |= self._shares(self.forecast, spells, n, False)
            if self.reported:
                spells = self.scorer.spells(self.reported, stays, self.given)
                added |= self._shares(self.reported, spells, n, "subject" not in rows)
            for time in self.times:
                added[column_name(_HAZARD, time)][~self.scorer.is_complete(stays, time)] = np.nan
        return _with(rows, added)

    def _shares(self, forecast: Forecast, whole: Spells, n: int, errors: bool) -> dict[str, Floats]:
        added: dict[str, Floats] = {}
        prefix = _REPORTED * (forecast is self.reported)
        for time in self.times:
            spells, variances = forecast.until(whole, time), {}
            found = {_HAZARD: forecast.hazard(spells, n)}
            if errors:
                variances[_HAZARD] = forecast.variance(spells, *forecast.hazard_slopes(spells), n)
            if INCIDENCE in self.kinds and len(forecast.causes) > 1:
                found[_RISE] = np.zeros(n)
                variances |= {_RISE: np.zeros((2, n))} if errors else {}
                for pieces, rise, slopes in forecast.incidence(spells, time, errors):
                    found[_RISE] += np.bincount(pieces.owner, rise, n)
                    if errors:
                        variances[_RISE] += forecast.variance(spells, pieces, slopes, n)
            added |= {column_name(prefix + kind, time): values for kind, values in found.items()}
            for kind, variance in variances.items():
                names = (column_name(kind, time) + suffix for suffix in _ERRORS)
                added |= dict(zip(names, (np.sqrt(variance[0]), df_of(variance)), strict=True))
        return added

    def daily_hazards(self, items: list[pd.DataFrame], lookup: Lookup) -> Iterator[pd.DataFrame]:
        refuse_repeats(lookup)
        for rows in items:
            for first in range(0, len(rows), ROWS_AT_ONCE):
                yield self.hazards(rows.iloc[first : first + ROWS_AT_ONCE], lookup)

    def alone(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Survival where each row is a subject."""
        return self._survival(rows, np.ones(len(rows), bool))

    @quietly
    def by_subject(self, _: int, pieces: list[pd.DataFrame]) -> list[pd.DataFrame]:
        """Survival along each subject's rows. All its rows get the same values."""
        rows = pd.concat(pieces).sort_values(["subject", "start"])
        first = run_starts(rows["subject"].to_numpy()) | ~rows["has_id"].to_numpy()
        if self.reported:  # the errors of a subject's rows go together
            subject = np.cumsum(first) - 1
            spells = self.scorer.spells(self.reported, self._stays(rows, None), self.given)
            spells = replace(spells, owner=subject[spells.owner])
            found = self._shares(self.reported, spells, first.sum(), True)
            rows = _with(rows, {k: v[subject] for k, v in found.items() if k.endswith(_ERRORS)})
        rows.loc[~rows["has_id"].to_numpy(), "start"] = np.nan
        return [self._survival(rows, first)]

    @quietly
    def _survival(self, rows: pd.DataFrame, first: Bools) -> pd.DataFrame:
        """Survival from entry, and the notes that say why any of it is empty."""
        n, subject = len(rows), np.cumsum(first) - 1
        start = rows["start"].to_numpy() if "start" in rows else np.full(n, -np.inf)
        stop = rows["stop"].to_numpy() if "stop" in rows else np.full(n, np.inf)
        usable = rows["eta"].notna().to_numpy() & ~np.isnan(start)
        notes = Note.NO_EXPOSURE * (usable & rows[LINEAR].isna().to_numpy())
        per_subject = partial(_per_subject, subject)
        added: dict[str, Floats | Ints] = {}
        if self.times:
            assert self.baseline is not None
            slack, strata = self.baseline.curves.tolerance, rows["stratum"].to_numpy()
            end, (begin, flat) = self.baseline.ends(strata), _unseen_before_and_after(self.baseline)
            place = find(self.baseline.curves.strata, strata)
            is_early, flat = start < begin[place] - slack, flat[place]
            after_gap = ~first & (start > np.roll(stop + slack, 1))
        for time in self.times:
            hazard, until = rows[column_name(_HAZARD, time)].to_numpy(), np.minimum(stop, time)
            counts = first | ~(start >= time - slack)
            reasons = {
                Note.MISSING_ELSEWHERE: counts & ~usable,
                Note.BEFORE_ENTRY: first & (start > time + slack),
                Note.PAST_FOLLOW_UP: counts & (until > end),
                Note.GAP: counts & after_gap,
                Note.NO_EXPOSURE: counts & np.isnan(hazard),
            }
            applies = [per_subject(which) > 0 for which in reasons.values()]
            applies.append(per_subject(counts & (stop >= time - slack)) == 0)
            reason = np.select(applies, [*reasons, Note.PAST_LAST_ROW], 0)
            chances = partial(self._chances, rows, time, subject, counts & (reason == 0))
            for name, values in self._with_limits(rows, time, chances):
                added[name] = np.where(reason > 0, np.nan, values)
            notes |= reason | Note.EARLY_ENTRY * (is_early & (start < time))
            notes |= Note.PAST_LAST_EVENT * (counts & (until > flat) & (reason == 0))
        if self.outcome:
            notes |= Note.NO_RESIDUAL * rows[RESIDUALS[0]].isna().to_numpy()
        # A row with a missing value of its own is counted as that.
        return _with(rows, added | {NOTES: notes * usable})

    def _chances(
        self, rows: pd.DataFrame, time: float, subject: Ints, counts: Bools, prefix: str
    ) -> dict[str, Floats]:
        """Of each row's subject, from the rows that count."""
        hazard = np.where(counts, rows[column_name(prefix + _HAZARD, time)].to_numpy(), 0.0)
        total = _per_subject(subject, hazard)
        chances = {SURVIVAL: np.exp(-total)}
        if (name := column_name(prefix + _RISE, time)) in rows:
            before = 0.0 if total is hazard else running_sum(hazard, subject) - hazard
            rise = np.where(hazard > 0, rows[name].to_numpy() * np.exp(-before), 0.0)
            chances[INCIDENCE] = _per_subject(subject, rise)
        elif INCIDENCE in self.kinds:  # Fine and Gray's hazard is that of the incidence
            chances[INCIDENCE] = -np.expm1(-total)
        return chances

    def _with_limits(
        self, rows: pd.DataFrame, time: float, chances: Callable[[str], dict[str, Floats]]
    ) -> Iterator[tuple[str, Floats]]:
        """An interval is the reported fit's, stretched if need be to hold the prediction."""
        predicted, reported = chances(""), chances(_REPORTED) if self.reported else None
        for kind in self.kinds:
            name, chance = column_name(kind, time), predicted[kind]
            yield name, chance
            if reported is None:
                continue
            has_rise = kind == INCIDENCE and column_name(_RISE, time) in rows
            of = column_name(_RISE if has_rise else _HAZARD, time)
            se, df = (rows[of + suffix].to_numpy() for suffix in _ERRORS)
            se = se if has_rise else se * reported[SURVIVAL]
            lower, upper = log_log_limits(reported[kind], se, self.level, df)
            yield f"{name}_lower", np.minimum(lower, chance)
            yield f"{name}_upper", np.maximum(upper, chance)


def _per_subject(subject: Ints, values: Floats | Bools) -> Matrix:
    is_alone = not len(subject) or subject[-1] == len(subject) - 1
    return values if is_alone else np.bincount(subject, values)[subject]


def _unseen_before_and_after(baseline: Baseline) -> tuple[Floats, Floats]:
    """Each stratum's first entry and, if the end of its follow-up is unknown, its last event."""
    curves, (begin, end) = baseline.curves, baseline.spans.T
    last = np.full(len(end), np.inf)
    if len(end) > 1 and np.isnan(end).any():
        is_last = np.roll(run_starts(curves.stratum), -1)
        last[:] = -np.inf
        last[curves.stratum[is_last]] = curves.time[is_last] + curves.tolerance
    return begin, last


def _with(rows: pd.DataFrame, added: Mapping[str, np.ndarray | float]) -> pd.DataFrame:
    """All at once, as pandas warns when many columns are added one by one."""
    kept = rows.drop(columns=list(added), errors="ignore").reset_index(drop=True)
    return pd.concat([kept, pd.DataFrame(added)], axis=1)
