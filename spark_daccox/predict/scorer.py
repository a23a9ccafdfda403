"""From a table's rows to their linear predictors and spells. This runs on the workers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from spark_daccox.arrays import Bools, Floats, Ints, Matrix, offsets
from spark_daccox.cox.rows import Days, FollowUp, day_of
from spark_daccox.data.chunk import Chunk, Parsing, parse
from spark_daccox.data.exposures import Lookup, Window
from spark_daccox.data.roles import Roles
from spark_daccox.errors import DataError
from spark_daccox.phrases import plural
from spark_daccox.predict.forecast import Forecast, Spells
from spark_daccox.terms.columns import Ones
from spark_daccox.terms.model_terms import Terms

ROWS_AT_ONCE = 20_000
# For each row of coefficients: the linear predictor but for the terms that change with time.
ETA = ("eta", "eta_1", "eta_2", "eta_3")
_MULTIPLIER = "multiplier_{}"  # a row's share of a term that changes with time
_TERM = "term_{}"


@dataclass(frozen=True, eq=False)
class Stays:
    """Some rows, each followed on (start, stop], with their days or periods if terms change."""

    rows: pd.DataFrame
    start: Floats | None
    stop: Floats
    days: Days | None = None

    @property
    def row(self) -> Ints:
        """Of each spell."""
        rows = np.arange(len(self.rows))
        return rows if self.days is None else np.repeat(rows, self.days.count)


@dataclass(frozen=True, eq=False)
class Scorer:
    """Rows travel as pandas frames. One with a missing value stays, with no `eta`."""

    parsing: Parsing
    terms: Terms
    betas: Floats  # a row for each cause and, with intervals, again for the reported fit
    window: Window
    keeps_terms: bool = False  # as intervals need them

    def rows(self, table: pa.Table) -> pd.DataFrame:
        roles, n = self.parsing.roles, len(table)
        chunk = self.read(table, replace(roles, id=None, start=None, time=None, origin=None))
        columns, offset = chunk.term_columns(self.terms), chunk.follow.offset
        rows = {"stratum": spread(chunk, n, chunk.follow.strata(), 0)}
        for name, beta in zip(ETA, self.betas, strict=False):
            eta = self.terms.linear_predictor(columns, beta, len(chunk))
            rows[name] = spread(chunk, n, eta if offset is None else eta + offset)
        parsed = self.terms.parsed(chunk.columns, len(chunk))
        multipliers = self.terms.varying.multiplier_values(parsed)
        for i, values in enumerate(() if multipliers is None else multipliers.T):
            rows[_MULTIPLIER.format(i)] = spread(chunk, n, values, 0)
        for i, cells in enumerate(
            self.terms.values(columns, len(chunk)) if self.keeps_terms else ()
        ):
            dense = np.bincount(cells.rows, None, len(chunk)) if isinstance(cells, Ones) else cells
            rows[_TERM.format(i)] = spread(chunk, n, dense.astype(float), 0)
        if chunk.daily_key is not None:
            rows["daily_key"] = spread(chunk, n, chunk.daily_key, 0)
            rows["index_day"] = spread(chunk, n, chunk.index_day, 0)
        if roles.start:
            chunk = self.read(table, Roles(start=roles.start, time=roles.time, origin=roles.origin))
            rows["start"] = spread(chunk, n, chunk.follow.start)
            rows["stop"] = spread(chunk, n, chunk.follow.stop) if roles.time else np.full(n, np.inf)
        if roles.id:
            chunk = self.read(table, Roles(id=roles.id))
            rows["subject"] = spread(chunk, n, chunk.follow.subject, 0)
            rows["has_id"] = spread(chunk, n, np.ones(len(chunk), bool), False)
        return pd.DataFrame(rows)

    def read(self, table: pa.Table, only: Roles) -> Chunk:
        only = replace(only, derived=self.parsing.roles.derived)
        return parse((0, 0), table, replace(self.parsing, roles=only, sign=False))

    def stays(
        self, rows: pd.DataFrame, start: Floats | None, stop: Floats, lookup: Lookup | None
    ) -> Stays:
        """Each has at least its first day or period, if the exposure table has that."""
        varying, never = self.terms.varying, np.zeros(len(rows), bool)
        if not len(varying):
            return Stays(rows, start, stop)
        names = list(map(_MULTIPLIER.format, range(len(varying.multipliers))))
        multipliers = rows[names].to_numpy() if names else None
        if lookup is None:
            reach = stop if start is None else np.maximum(stop, np.nextafter(start, np.inf))
            periods = varying.by_period(FollowUp(reach, never, start), multipliers)
            return Stays(rows, start, stop, periods)
        first, last = self.window.days(FollowUp(stop, never, start))
        keys, index_day = rows["daily_key"].to_numpy(), rows["index_day"].to_numpy()
        days = lookup.days(keys, index_day, first, np.maximum(first, last))
        return Stays(rows, start, stop, varying.by_spell(days, multipliers))

    def at_entry(self, stays: Stays) -> Floats:
        """The linear predictor on each row's first day, or in its first period."""
        eta, days, varying = stays.rows[ETA[0]].to_numpy(), stays.days, self.terms.varying
        if days is None:
            return eta
        has, beta = np.flatnonzero(days.count), self.betas[0, self.terms.varies]
        at = offsets(days.count)[has]
        if days.cuts is None:
            is_first = days.day[at] == self._first_days(stays)[has]
            has, at = has[is_first], at[is_first]
        when = days.day[at] if days.cuts is None else np.r_[days.cuts, np.inf][days.day[at]]
        linear = np.full(len(eta), np.nan)
        linear[has] = eta[has] + days.values[at] @ beta + varying.centring(beta, when)
        return linear

    def is_complete(self, stays: Stays, time: float) -> Bools:
        """The rows that lack no value, and no day up to `time`."""
        is_usable, days = stays.rows[ETA[0]].notna().to_numpy(), stays.days
        if days is None or days.cuts is not None:
            return is_usable
        last, row = np.minimum(day_of(np.minimum(stays.stop, time)), self.window.last), stays.row
        count = np.bincount(row, days.day <= last[row], len(last))
        return is_usable & (count >= last - self._first_days(stays) + 1)

    def _first_days(self, stays: Stays) -> Ints:
        never = np.zeros(len(stays.stop), bool)
        return self.window.days(FollowUp(stays.stop, never, stays.start))[0]

    def spells(self, forecast: Forecast, stays: Stays, after: float | None = None) -> Spells:
        """Their owners are the rows. With `after`, only later times count."""
        rows, days, row, slack = stays.rows, stays.days, stays.row, forecast.curves.tolerance
        low = np.full(len(rows), -np.inf) if stays.start is None else stays.start
        low, high = np.maximum(low, -np.inf if after is None else after) + slack, stays.stop + slack
        own = slice(forecast.first, forecast.first + len(forecast.causes))
        eta = rows[list(ETA[own])].to_numpy().T
        if days is not None:
            dawn, dusk = days.edges(slack)
            low, high = np.maximum(low[row], dawn), np.minimum(high[row], dusk)
            eta = eta[:, row] + self.betas[own, self.terms.varies] @ days.values.T
        spells = forecast.spells(row, rows["stratum"].to_numpy()[row], low, high, eta)
        if not self.keeps_terms:
            return spells
        return replace(spells, terms=partial(self._times_terms, self.static(rows), row, days))

    def static(self, rows: pd.DataFrame) -> Floats:
        """The values of the terms that do not change with time, if they were kept."""
        return rows[list(map(_TERM.format, range(len(self.terms.static))))].to_numpy(float)

    def _times_terms(self, static: Floats, row: Ints, days: Days | None, adder: Matrix) -> Floats:
        shape, varies = (adder.shape[0], len(static)), self.terms.varies
        sums = np.zeros((adder.shape[0], len(varies)))
        sums[:, ~varies] = (
            sparse.csr_matrix((adder.data, row[adder.indices], adder.indptr), shape) @ static
        )
        if days is not None:
            sums[:, varies] = adder @ days.values
        return sums


def spread(
    chunk: Chunk, n_rows: int, values: np.ndarray | None, fill: float = np.nan
) -> np.ndarray:
    """From a value for each of the chunk's rows, one for each row that was read."""
    assert values is not None
    if chunk.kept is None:
        return values
    whole = np.full(n_rows, fill, values.dtype)
    whole[chunk.kept] = values
    return whole


def refuse_repeats(lookup: Lookup) -> None:
    count, example = lookup.repeats()
    if example is not None:
        raise DataError(
            f"The exposure table repeats a key and date in at least {plural(count, 'row')} "
            f"(for example, on {np.datetime64(example[1], 'D')}). Keep one row for each."
        )
