"""Each subject's outcome beside its predicted risks, which is all that a score needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa

from spark_daccox.data.chunk import Chunk
from spark_daccox.data.exposures import Lookup
from spark_daccox.data.groups import together
from spark_daccox.data.profile import Profile
from spark_daccox.engines.base import Dataset
from spark_daccox.predict.forecast import Forecast
from spark_daccox.predict.inputs import Scored
from spark_daccox.predict.scorer import ScoredRows, Scorer, as_one_row, until_first_event
from spark_daccox.terms.columns import TextColumn

DIGITS = 10  # equal subjects must tie, whatever the order in which their sums were added
_SAMPLE = 200_000


@dataclass(frozen=True, eq=False)
class Risks:
    rows: Dataset[ScoredRows]  # `eta` is the risk by each time, and NaN where there is none
    times: tuple[float, ...]
    found: Profile
    n_subjects: int
    is_robust: bool
    is_clustered: bool

    @property
    def is_counted(self) -> bool:
        """Whether a weight is a number of independent people."""
        return self.found.whole_weights and not self.is_robust

    def counts(self, unscored: Mapping[str, int] = {}) -> dict[str, Any]:
        """`unscored` are further rows that were left out, by reason."""
        found = self.found
        return {
            "n_rows": found.n_rows,
            "n_subjects": self.n_subjects,
            "n_events": found.n_events,
            "n_dropped": found.n_dropped + sum(unscored.values()),
            "dropped": {**found.findings.dropped, **unscored},
        }

    def __add__(self, other: Risks) -> Risks:
        """Of two folds, whose models may have read different covariates."""
        names = "total", "low", "high", "is_binary"
        found = replace(other.found, **{name: getattr(self.found, name) for name in names})
        return Risks(
            self.rows.union(other.rows),
            self.times,
            self.found + found,
            self.n_subjects + other.n_subjects,
            self.is_robust or other.is_robust,
            self.is_clustered and other.is_clustered,
        )


def drawn(n: int, of: int) -> np.ndarray:
    """Some of these `n` subjects, for a sample of them all."""
    return np.flatnonzero(np.random.default_rng(n).random(n) < _SAMPLE / of)


def predicted_risks(
    scored: Scored, forecast: Forecast, times: tuple[float, ...], n_subjects: int, is_robust: bool
) -> Risks:
    """As `predict` gives them from each subject's first row. They are kept."""
    found, roles = scored.source.profile, scored.source.parsing.roles
    slack = forecast.grid.tolerance
    rows, n_rows = scored.source.chunks.map(partial(_scored, scored.scorer)), found.n_rows
    if roles.id and roles.start:
        join = partial(_first_rows, slack)
        rows = together(rows, attrgetter("follow.subject"), join, n_rows, 80 * n_rows)
    if not times:
        rows = rows.keep()
        stops = rows.total(
            lambda own: [own.follow.stop[drawn(len(own), n_subjects)]], "sampling times"
        )
        usual = float(np.quantile(np.concatenate(stops), 0.9, method="lower"))
        times = (min(usual, forecast.baseline.last_time),)
    ask = partial(_with_risks, scored.scorer, forecast, times, found.first_time + slack)
    if len(scored.scorer.terms.varying):
        rows = scored.with_exposures(rows, ask, 80 * n_subjects)
    else:
        rows = rows.map(ask)
    return Risks(rows.keep(), times, found, n_subjects, is_robust, bool(roles.cluster))


def _scored(scorer: Scorer, chunk: Chunk) -> ScoredRows:
    """A level that only this fold has counts as the reference."""
    columns = dict(chunk.columns)
    for name in scorer.terms.factors:
        known, column = scorer.terms.vocabularies[name], columns[name]
        assert isinstance(column, TextColumn)
        labels = np.array(column.dictionary.to_pylist(), object)
        labels[known.places(labels.tolist()) < 0] = known.labels[0]
        columns[name] = replace(column, dictionary=pa.array(labels, pa.string()))
    rows = scorer.of_chunk(replace(chunk, columns=columns))
    return replace(rows, follow=replace(chunk.follow, offset=None, censoring=None))


def _first_rows(slack: float, parts: list[ScoredRows]) -> ScoredRows:
    """Each is followed until its subject's first event, or first gap."""
    return as_one_row(*until_first_event(parts, slack))


def _with_risks(
    scorer: Scorer,
    forecast: Forecast,
    times: tuple[float, ...],
    entry: float,
    rows: ScoredRows,
    lookup: Lookup | None = None,
) -> ScoredRows:
    """Those who come after the first `entry` have none, as no censoring weight allows for them."""
    follow, n, baseline = rows.follow, len(rows), forecast.baseline
    rows = replace(
        rows, follow=replace(follow, stop=np.full(n, np.inf)), eta=rows.eta.round(DIGITS)
    )
    rows = replace(rows, days=scorer.days(rows, np.full(n, max(times)), lookup))
    whole, risks = forecast.spells(rows), np.empty((n, len(times)))
    can_have = np.isin(follow.strata(), baseline.curves.strata)
    can_have &= follow.start is None or follow.start <= entry
    for k, time in enumerate(times):
        is_known = can_have & (time <= baseline.ends(follow.strata()))
        is_known &= scorer.is_complete(rows, np.full(n, time))
        risk = forecast.risk(forecast.until(whole, time), time, n)
        risks[:, k] = np.where(is_known, risk, np.nan)
    return ScoredRows(replace(follow, start=None, stratum=None, subject=None), risks)
