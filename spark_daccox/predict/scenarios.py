"""The sums behind standardized risks. All but `variance` runs on the workers."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.arrays import Bools, Floats, Ints, Sums, find, quietly
from spark_daccox.data.exposures import Lookup
from spark_daccox.engines.base import Batch
from spark_daccox.errors import InputChanged
from spark_daccox.io.cells.text import object_text
from spark_daccox.method.factor import is_inestimable
from spark_daccox.predict.by_cluster import Labelled, added
from spark_daccox.predict.forecast import Forecast, Spells
from spark_daccox.predict.risk_errors import Pieces
from spark_daccox.predict.scorer import ETA, ROWS_AT_ONCE, Scorer, refuse_repeats

_JOINED_BY = ["daily_key", "index_day"]


@dataclass(frozen=True, eq=False)
class Totals(Sums):
    """Weighted sums over rows."""

    n_rows: int
    n_unexposed: int  # left out, as the exposure table lacks a day
    n_short: int  # whose stratum's follow-up ends too soon
    n_unscored: Ints  # by setting: rows that have no risk under it
    n_inestimable: Ints  # by setting: rows that it takes where the fit had no data
    weight: float
    risk: Floats  # (settings, times)
    # (settings, times, causes, terms + cells): the risk's slope in β, then in each cell's relative
    # hazard. A time with fewer cells than another has zeros at the end.
    slopes: Floats
    products: Floats  # of the rows' weights and weighted risks, unless they are in clusters


@dataclass(frozen=True, eq=False)
class Scenarios:
    """A frame holds each row under every setting, side by side, so that it is joined only once."""

    scorer: Scorer
    forecast: Forecast
    settings: list[dict[str, object]]
    times: tuple[float, ...]
    counts_people: bool  # the weights are frequencies
    aliases: Floats  # sums of the static terms, which were the same for everyone in the fit

    def frames(self, batch: Batch) -> Iterator[pd.DataFrame]:
        for first in range(0, len(batch.table), ROWS_AT_ONCE):
            table = batch.table.slice(first, ROWS_AT_ONCE)
            chunk = self.scorer.read(table, self.scorer.parsing.roles)
            if not len(chunk):
                continue
            table, follow = table if chunk.kept is None else table.take(chunk.kept), chunk.follow
            shared = {
                "weight": follow.weights(),
                "cluster": follow.cluster,
                "daily_key": chunk.daily_key,
                "index_day": chunk.index_day,
            }
            parts = [pd.DataFrame({name: v for name, v in shared.items() if v is not None})]
            given = self.scorer.rows(table) if len(self.aliases) else None
            for number, setting in enumerate(self.settings):
                rows = self._rows(table, setting)
                rows = rows.assign(inestimable=given is not None and self._is_apart(rows, given))
                parts.append(rows.add_prefix(f"{number}/"))
            yield pd.concat(parts, axis=1)

    def _is_apart(self, rows: pd.DataFrame, given: pd.DataFrame) -> Bools:
        """Another stratum has its own baseline, and so its own value of such a sum."""
        moved = self.scorer.static(rows) - self.scorer.static(given)
        return (
            is_inestimable(moved, self.aliases) & (rows["stratum"] == given["stratum"]).to_numpy()
        )

    def _rows(self, table: pa.Table, setting: Mapping[str, object]) -> pd.DataFrame:
        changed = table
        for name, value in setting.items():
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            cell = pa.scalar(value if is_number else object_text(value))
            place = table.column_names.index(name)
            changed = changed.set_column(place, name, pa.repeat(cell, len(table)))
        try:
            return self.scorer.rows(changed)
        except InputChanged:  # a level that the model never saw
            return self.scorer.rows(table).assign(**{ETA[0]: np.nan})

    def daily_sums(
        self, items: list[pd.DataFrame], lookup: Lookup
    ) -> Iterator[tuple[Totals, Labelled]]:
        refuse_repeats(lookup)
        return (self.sums(frame, lookup) for frame in items)

    @quietly
    def sums(self, frame: pd.DataFrame, lookup: Lookup | None = None) -> tuple[Totals, Labelled]:
        forecast, n, last = self.forecast, len(frame), max(self.times)
        baseline, shape = forecast.causes[0].baseline, (len(self.settings), len(self.times))
        width = len(self.scorer.terms) + max(len(forecast.cuts(time)) for time in self.times)
        risk, slopes = np.zeros((*shape, n)), np.zeros((*shape, len(forecast.causes), width))
        (unscored, apart), is_short = np.zeros((2, shape[0]), np.int64), np.zeros(n, bool)
        for k in range(shape[0]):
            names = [name for name in frame.columns if name.startswith(f"{k}/")]
            rows = frame[names].set_axis([name.split("/")[1] for name in names], axis=1)
            if lookup is not None:
                rows = rows.assign(**{name: frame[name] for name in _JOINED_BY})
            strata = rows["stratum"].to_numpy()
            unscored[k] = (rows[ETA[0]].isna() | (find(forecast.curves.strata, strata) < 0)).sum()
            apart[k] = rows["inestimable"].sum()
            stays = self.scorer.stays(rows, None, np.full(n, last), lookup)
            is_used = self.scorer.is_complete(stays, last)  # the days are the same in each setting
            weight = frame["weight"].to_numpy() * is_used
            is_short |= is_used & (baseline.ends(strata) < last)
            spells = self.scorer.spells(forecast, stays)
            for t, time in enumerate(self.times):
                risk[k, t] = self._add(forecast.until(spells, time), time, weight, slopes[k, t])
        values = np.c_[np.ones(n), np.nan_to_num(risk.reshape(-1, n).T)]
        total = weight @ values
        values *= (np.sqrt(weight) if self.counts_people else weight)[:, None]
        counts = int(is_used.sum()), int((~is_used).sum()), int(is_short.sum()), unscored, apart
        totals = Totals(*counts, total[0], total[1:].reshape(shape), slopes, values.T @ values)
        return totals, added(frame["cluster"].to_numpy(), values) if "cluster" in frame else (
            None,
            values[:0],
        )

    def _add(self, spells: Spells, time: float, weight: Floats, slopes: Floats) -> Floats:
        """The rows' risks. Their weighted slopes are added to `slopes`."""
        forecast, n = self.forecast, len(weight)
        if len(forecast.causes) == 1:
            hazard = forecast.hazard(spells, n)
            pieces, slope = forecast.hazard_slopes(spells)
            self._gather(
                spells, time, pieces, slope * (weight * np.exp(-hazard))[pieces.owner], slopes
            )
            return -np.expm1(-hazard)
        risk = np.zeros(n)
        for pieces, rise, slope in forecast.incidence(spells, time, slopes=True):
            risk += np.bincount(pieces.owner, rise, n)
            self._gather(spells, time, pieces, slope * weight[pieces.owner], slopes)
        return risk

    def _gather(
        self, spells: Spells, time: float, pieces: Pieces, slope: Floats, total: Floats
    ) -> None:
        forecast, p = self.forecast, len(self.scorer.terms)
        cuts, size = forecast.cuts(time), len(forecast.curves.time) + 1
        as_one = replace(pieces, owner=np.zeros(len(pieces.owner), np.intp))
        for cause, each, sums in zip(forecast.causes, np.nan_to_num(slope), total, strict=True):
            sums[:p] += forecast.through_terms(spells, as_one, cause, each, 1)[0]
            by_step = np.cumsum(
                np.bincount(pieces.first, each, size) - np.bincount(pieces.end, each, size)
            )
            sums[p : p + len(cuts)] += np.add.reduceat(
                by_step[:-1] * (cause.total - cause.before), cuts
            )

    @quietly
    def variance(self, totals: Totals, mix: Floats) -> Floats:
        """(2, mixes, times): what the model's errors give each mix of the settings' totals."""
        slopes, p = np.tensordot(mix, totals.slopes, 1), len(self.scorer.terms)
        variance = np.zeros((2, *slopes.shape[:2]))
        for t, time in enumerate(self.times):
            used, cells = self.forecast.cells(time)
            for k, cause in enumerate(self.forecast.causes):
                hazard = cause.hazard(cells)
                for i, row in enumerate(slopes[:, t, k]):
                    slope = np.where(hazard > 0, row[p + used] / hazard, 0)
                    variance[:, i, t] += cause.variance(cells, slope, row[None, :p])[:, 0]
        return variance
