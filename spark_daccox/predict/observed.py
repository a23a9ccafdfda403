"""Read a table for its survival curves, with no model."""

from __future__ import annotations

from dataclasses import MISSING, dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats
from spark_daccox.cox.rows import Ties
from spark_daccox.data import reading
from spark_daccox.data.chunk import Chunk, Parsing
from spark_daccox.data.life_table import EVENTS, life_table
from spark_daccox.data.reading import Input, check_origin, check_outcomes
from spark_daccox.data.roles import Roles, declared_levels
from spark_daccox.data.subjects import check_subjects
from spark_daccox.engines.base import Engine
from spark_daccox.errors import DataError, warn
from spark_daccox.io.names import find_column
from spark_daccox.io.readers import read_options
from spark_daccox.options import NEEDS_EVENT_VALUE, Options, ScoringOptions
from spark_daccox.phrases import Count, listed
from spark_daccox.predict.aalen_johansen import AalenJohansen
from spark_daccox.support.settings import flag, option
from spark_daccox.terms.columns import TextColumn

MOST_GROUPS = 5000
_ROLES = ("time", "event", "start", "origin", "id", "weights", "cluster")


def _as_in_a_fit(name: str) -> Any:
    field = Options.__dataclass_fields__[name]
    return option(field.default, **field.metadata)


@dataclass(frozen=True, kw_only=True)
class CurveOptions(ScoringOptions):
    daily: ClassVar[None] = None  # type: ignore[misc]
    times: tuple[float, ...] = option((), "the times at which to print and save the risks", "T,U")
    time: str = option(MISSING, "the column with the time of the event or of censoring", "COL")
    event: str = option(MISSING, "the column with 1 for an event and 0 for censoring", "COL")
    by: tuple[str, ...] = option((), "columns whose values have a curve each", "A,B")
    event_value: Any = _as_in_a_fit("event_value")
    competing: tuple[str, ...] = _as_in_a_fit("competing")
    start: str | None = _as_in_a_fit("start")
    origin: str | None = _as_in_a_fit("origin")
    id: str | None = _as_in_a_fit("id")
    weights: str | None = _as_in_a_fit("weights")
    cluster: str | None = _as_in_a_fit("cluster")
    robust: bool | None = _as_in_a_fit("robust")
    missing: Literal["drop", "error"] = _as_in_a_fit("missing")
    level: float = _as_in_a_fit("level")
    hide_small_counts: bool = _as_in_a_fit("hide_small_counts")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.competing and self.event_value is None:
            raise DataError(NEEDS_EVENT_VALUE)
        if not 0 < self.level < 1:
            raise DataError(f"--level is a share such as 0.95, not {self.level}.")
        if self.cluster and self.robust is False:
            raise DataError("--cluster gives robust errors. Drop it, or drop --no-robust.")


@dataclass(frozen=True, eq=False)
class Observed:
    estimate: AalenJohansen
    variance: Floats
    groups: pd.DataFrame  # the `by` columns in order, indexed by position in the life table
    is_counted: bool  # a row's weight is its number of people


def observe(engine: Engine, table: object, options: CurveOptions) -> Observed:
    source = _read(engine, table, options)
    found, roles = source.profile, source.parsing.roles
    if found.strata is None or len(found.strata) > MOST_GROUPS:
        raise DataError(
            f"--by {','.join(roles.strata)} makes over {MOST_GROUPS:,} groups, too many for a "
            "curve each. Cut a number into a few bands first."
        )
    typical = found.event_time / found.n_events
    ties = Ties.of(False, typical, found.last_time - found.first_time)
    n_recurrent = check_subjects(source, ties).n_recurrent if roles.id else 0
    if n_recurrent:
        warn(
            "The curves count {events} after a subject's first, so they are not the risk of a "
            "first event. For that, keep each subject's rows only up to it.",
            events=Count(n_recurrent, "event"),
        )
    robust = options.robust
    if robust is None:
        robust = bool(roles.cluster or n_recurrent or not found.whole_weights)
    if robust and roles.start and not (roles.id or roles.cluster):
        raise DataError(
            "Robust intervals on interval rows must know which rows belong together. Give --id "
            "or --cluster."
        )

    follow = source.chunks.map(attrgetter("follow"))
    counts = life_table(follow, found, len(found.strata), ties.tolerance, options.times)
    assert counts is not None
    estimate = AalenJohansen.of(counts)
    if counts.sums[estimate.free == 0, EVENTS].any():
        warn(
            "A curve ends early, as everyone then at risk had an event before others entered. "
            "Start the curves later: raise the earlier values of --start, and drop the rows that "
            "end before then."
        )
    clustered = bool(roles.cluster or (roles.id and roles.start))
    variance = (
        estimate.robust_variance(follow, found.n_rows, clustered) if robust else estimate.variance()
    )
    labels = _labels(source)
    rows = [labels[group] for group in counts.groups.tolist()]
    groups = _in_order(pd.DataFrame(rows, columns=list(roles.strata)), source)
    return Observed(estimate, variance, groups, found.whole_weights and not robust)


def _read(engine: Engine, table: object, options: CurveOptions) -> Input:
    expect = [options.time, options.event, *options.by]
    opened = engine.open(table, read_options(options), expect)
    named: dict[str, Any] = {
        role: find_column(getattr(options, role), opened.columns, flag(role))
        for role in _ROLES
        if getattr(options, role)
    }
    by = tuple(dict.fromkeys(find_column(name, opened.columns, "--by") for name in options.by))
    for role in ("event", "start", "origin"):
        if named.get(role) == named["time"]:
            raise DataError(f"--time and {flag(role)} are both {named['time']!r}. Correct one.")
    for role in ("time", "event", "id"):
        if named.get(role) in by:
            raise DataError(f"Column {named[role]!r} is {flag(role)}, so it cannot be --by too.")
    if taken := set(by) & {"time", "at_risk", "risk", "lower", "upper"}:
        raise DataError(f"The curves have a column {listed(taken)} of their own. Rename yours.")
    # A stratum's label joins those of its columns, so several are also read one by one.
    apart = by if len(by) > 1 else ()
    roles = Roles(**named, strata=by, covariates=apart, categorical=frozenset(apart))
    parsing = Parsing(roles, options.event_value, competing=options.competing)
    source = reading.read(engine, opened, parsing, options, "the input")
    reading.account_for_drops(source, options.missing, "the input")
    reading.require_events(source)
    check_origin(source)
    reading.check_weights(source, options.robust)
    check_outcomes(source)
    return source


def _labels(source: Input) -> dict[int, tuple[str, ...]]:
    by = source.parsing.roles.strata
    if len(by) < 2:
        return {key: (label,) * len(by) for key, label in (source.profile.strata or {}).items()}
    return source.chunks.total(partial(_chunk_labels, by), "naming the groups").by_group


@dataclass(frozen=True)
class _Named:
    by_group: dict[int, tuple[str, ...]]

    def __add__(self, other: _Named) -> _Named:
        return replace(self, by_group=other.by_group | self.by_group)


def _chunk_labels(by: tuple[str, ...], chunk: Chunk) -> _Named:
    keys, first = np.unique(chunk.follow.strata(), return_index=True)
    columns = [column for name in by if isinstance(column := chunk.columns[name], TextColumn)]
    texts = [column.dictionary.take(column.codes[first]).to_pylist() for column in columns]
    return _Named(dict(zip(keys.tolist(), zip(*texts, strict=True), strict=True)))


def _in_order(groups: pd.DataFrame, source: Input) -> pd.DataFrame:
    """By any declared order. A column of plain numbers becomes numeric again, unlike 02115."""
    declared, ranks = declared_levels(source.table), {}
    for name in groups:
        places = {level: place for place, level in enumerate(declared.get(name, ()))}
        ranks[name] = groups[name].map(places)
        if groups[name].str.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d*[1-9])?").all():
            groups[name] = pd.to_numeric(groups[name])
    if not ranks:
        return groups
    return groups.sort_values(
        list(groups), key=lambda own: own if ranks[own.name].isna().any() else ranks[own.name]
    )
