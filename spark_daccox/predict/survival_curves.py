"""Kaplan-Meier and Aalen-Johansen curves by group, from a table and no model."""

from __future__ import annotations

import html
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import MISSING, dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NoReturn

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats, Ints, quietly
from spark_daccox.data import reading
from spark_daccox.data.chunk import Chunk, Parsing
from spark_daccox.data.life_table import COMPETING, EVENTS, EXITS, WEIGHTED, life_table, running_sum
from spark_daccox.data.reading import Input, check_origin, check_outcomes
from spark_daccox.data.roles import Roles, declared_levels
from spark_daccox.data.subjects import check_subjects
from spark_daccox.data.where import with_filter
from spark_daccox.engines.base import Engine
from spark_daccox.engines.choice import open_engine
from spark_daccox.errors import DataError, recording, warn, wording
from spark_daccox.io import storage
from spark_daccox.io.names import find_column
from spark_daccox.io.readers import read_options
from spark_daccox.method import intervals
from spark_daccox.options import (
    NEEDS_EVENT_VALUE,
    Names,
    PathLike,
    ScoringOptions,
    TableLike,
    _as_in_a_fit,
)
from spark_daccox.phrases import LEAST, Count, listed, plural
from spark_daccox.predict.aalen_johansen import AalenJohansen, risk_limits
from spark_daccox.predict.influence import MOST_COMPARED, Influence
from spark_daccox.predict.rank_test import MOST_TESTED, RankTest
from spark_daccox.report import formats, small_counts
from spark_daccox.report.rendering import figure_bytes, optional_files
from spark_daccox.report.small_counts import is_small, rounded, to_step
from spark_daccox.support import settings
from spark_daccox.support.settings import Keywords, flag, option
from spark_daccox.terms.columns import TextColumn

MOST_GROUPS = 5000
_ROLES = ("time", "event", "start", "origin", "id", "weights", "cluster")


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
    where: str | None = _as_in_a_fit("where")
    weights: str | None = _as_in_a_fit("weights")
    cluster: str | None = _as_in_a_fit("cluster")
    robust: bool | None = _as_in_a_fit("robust")
    inference: Literal["corrected", "textbook"] = option(
        "corrected", "textbook gives R's plain sandwich, however few the clusters"
    )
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
    influence: Influence | None  # if the errors are robust

    @property
    def df(self) -> Floats:
        """Of each group's errors."""
        return self.influence.df if self.influence else np.full(len(self.groups), np.inf)


def observe(engine: Engine, table: object, options: CurveOptions) -> Observed:
    source = read_outcomes(engine, table, options)
    found, roles = source.profile, source.parsing.roles
    if found.strata is None or len(found.strata) > MOST_GROUPS:
        raise DataError(
            f"--by {','.join(roles.strata)} makes over {MOST_GROUPS:,} groups, too many for a "
            "curve each. Cut a number into a few bands first."
        )
    n_recurrent = check_subjects(source).n_recurrent if roles.id else 0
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
    counts = life_table(follow, found, len(found.strata), found.tolerance, options.times)
    assert counts is not None
    estimate = AalenJohansen.of(counts)
    if counts.sums[estimate.free == 0, EVENTS].any():
        warn(
            "A curve ends early, as everyone then at risk had an event before others entered. "
            "Start the curves later: raise the earlier values of --start, and drop the rows that "
            "end before then."
        )
    labels = _labels(source)
    rows = [labels[group] for group in counts.groups.tolist()]
    groups = _in_order(pd.DataFrame(rows, columns=list(roles.strata)), source)
    if not robust:
        return Observed(estimate, estimate.variance(), groups, found.whole_weights, None)
    influence = Influence.of(
        estimate,
        follow,
        found.n_rows,
        first=groups.index[0],
        clustered=bool(roles.cluster or (roles.id and roles.start)),
        corrected=bool(roles.cluster) and options.inference == "corrected",
    )
    if n_alone := int((influence.df < intervals.LEAST_DF).sum()):
        warn(
            f"In {n_alone} of {plural(len(groups), 'curve')}, one cluster of {roles.cluster!r} "
            "holds nearly all the follow-up. Those have no intervals, and the curves have no test."
        )
    return Observed(estimate, influence.variance(), groups, False, influence)


def read_outcomes(engine: Engine, table: object, options: CurveOptions, risk: str = "") -> Input:
    """Any column of risks is read as the offset."""
    expect = [options.time, options.event, *options.by]
    opened = engine.open(table, read_options(options), expect)
    named: dict[str, Any] = {
        role: find_column(getattr(options, role), opened.columns, flag(role))
        for role in _ROLES
        if getattr(options, role)
    }
    named |= {"offset": find_column(risk, opened.columns, "--risk")} if risk else {}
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
    roles = with_filter(roles, options.where, opened.columns)
    parsing = Parsing(roles, options.event_value, competing=options.competing)
    source = reading.read(engine, opened, parsing, options, "the input")
    reading.check_filter(source)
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
    return dict(list(source.chunks.total(partial(_chunk_labels, by), "naming the groups")))


def _chunk_labels(by: tuple[str, ...], chunk: Chunk) -> Counter[tuple[int, tuple[str, ...]]]:
    keys, first = np.unique(chunk.follow.strata(), return_index=True)
    columns = [column for name in by if isinstance(column := chunk.columns[name], TextColumn)]
    texts = [column.dictionary.take(column.codes[first]).to_pylist() for column in columns]
    return Counter(zip(keys.tolist(), zip(*texts, strict=True), strict=True))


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


@quietly
def _rounded(observed: Observed) -> tuple[Floats, Floats]:
    """With `hide_small_counts`, a curve has its value at the rounded count of events.

    Without censoring, a risk is then the rounded events over the rounded size of its group. This
    gives the risks and their variances, which are missing where the count is small.
    """
    table = observed.estimate.table
    group, sums = table.group, table.sums[:, WEIGHTED * observed.is_counted :]
    size, total = (np.bincount(group, sums[:, k])[group] for k in (EXITS, EVENTS))
    events, has_events = running_sum(sums[:, EVENTS], group), sums[:, EVENTS] > 0
    near = rounded(events)
    # The groups lie end to end on one axis of counts, each with a knot at its zero.
    zeros = np.arange(len(table.groups)) * (total.max() + 1)
    knots = np.r_[zeros, (zeros[group] + events)[has_events]]
    order, reached = np.argsort(knots), np.minimum(near, total)

    def at_rounded_count(values: Floats) -> Floats:
        known = np.r_[np.zeros(len(zeros)), values[has_events]][order]
        found = np.interp(zeros[group] + reached, knots[order], known)
        return np.where(near > 0, found * near / reached * size / rounded(size), 0.0)

    risk, variance = map(at_rounded_count, (observed.estimate.risk, observed.variance))
    variance = np.where(is_small(events), np.nan, to_step(variance, variance / 10))
    return np.minimum(to_step(risk, risk / near), 1), variance


if TYPE_CHECKING:
    from matplotlib.figure import Figure

in_python = wording(Keywords(CurveOptions))
_RISKS = ["risk", "lower", "upper"]
_CURVES_SHOWN = 8
_ROUND_STEPS = 100  # at most, of a curve whose counts are rounded


class SurvivalCurves:
    """What `survival_curves` returns. Printing it shows the risks at `times`, or at round ones."""

    warnings: list[str]
    """What reading the table warned of."""

    def __init__(self, observed: Observed, options: CurveOptions, warnings: list[str]) -> None:
        self._hides = options.hide_small_counts
        self._notes = [small_counts.NOTE] * self._hides
        self._observed, self._shown, self._variance = observed, observed.estimate, observed.variance
        if self._hides:
            risk, self._variance = _rounded(observed)
            self._shown = replace(observed.estimate, risk=risk)
        self._options, self._table = options, observed.estimate.table
        self.warnings = [*map(small_counts.hide_in_text, warnings)] if self._hides else warnings

    @in_python
    def at(self, times: Iterable[float] | float | str) -> pd.DataFrame:
        """A row for each group and time: the `by` columns, `time, at_risk, risk, lower, upper`.

        The risk is empty after the group's follow-up has ended.
        """
        return self._at(np.sort(settings.build(ScoringOptions, {"times": times}).times))

    def steps(self) -> pd.DataFrame:
        """The whole curves, as in curves.csv: as `at`, for each time of an event and the last."""
        return self._steps(self._observed.groups.index).reset_index(drop=True)

    @in_python
    def test(self) -> pd.DataFrame:
        """Whether the curves differ: `test, chisq, df, p_value`.

        It is the log-rank test or, with competing events, Gray's. It is robust if the curves are.
        """
        if isinstance(self._test, str):
            raise DataError(self._test)
        return self._test.copy()

    def median(self) -> pd.DataFrame:
        """For each group, the time at which the risk reaches a half: `median, lower, upper`.

        The limits are the times at which the curve's band does. Each is empty if that never comes.
        """
        groups = self._observed.groups
        steps, found = self._steps(groups.index), {}
        for name, curve in {"median": "risk", "lower": "upper", "upper": "lower"}.items():
            reached, passed = (
                steps["time"].where(steps[curve] > 0.5 + slack).groupby(level=0).min()
                for slack in (-1e-9, 1e-9)
            )
            found[name] = (reached + passed.fillna(reached)) / 2  # it may rest at exactly a half
        return pd.concat(
            [groups, pd.DataFrame(found, groups.index)], axis=1, sort=False
        ).reset_index(drop=True)

    @in_python
    def restricted_mean(self, times: Iterable[float] | float | str) -> pd.DataFrame:
        """The mean time free of the event, from 0 up to each time, if follow-up reaches that.

        With competing events it is the mean time lost to the event: the area under its incidence.
        A row has `time, mean, se, lower, upper`, then the `difference` from the first group,
        `difference_lower` and `difference_upper`.
        """
        if not (asked := settings.build(ScoringOptions, {"times": times}).times):
            raise DataError("Give --times: the times up to which to take the mean.")
        found, influence = self._means(np.sort(asked)), self._observed.influence
        if influence and not influence.has_differences:
            warn(
                f"With clusters, differences have intervals for up to {MOST_COMPARED} curves. "
                "Choose some with --where."
            )
        return found

    def plot(self, *, risk: bool | None = None, xlabel: str = "Time") -> Figure:
        """The curves with their bands, over the numbers at risk. Of many, the 8 largest.

        - `risk`: draw the rising risk, not the falling survival; always so with competing events
        - `xlabel`: the name of the time axis
        """
        from spark_daccox.report import plots  # matplotlib is slow to import

        by, competing = list(self._observed.groups), bool(self._options.competing)
        sizes = np.bincount(self._table.group, self._table.sums[:, EXITS])
        largest = np.argsort(-sizes, kind="stable")[:_CURVES_SHOWN]
        groups = self._observed.groups.index[self._observed.groups.index.isin(largest)]
        steps, counts = self._steps(groups), self._at(self._round_times(), groups)
        notes = [f"The {len(groups)} largest of {len(sizes):,} groups."] * (
            len(sizes) > len(groups)
        )
        notes += [f"Weighted by {self._options.weights}."] * bool(self._options.weights)
        notes += ["Counts and risks are rounded."] * self._hides
        ylabel = "Cumulative incidence" if competing else "Risk" if risk else "Survival"
        return plots.curves(
            _named(steps.reset_index(drop=True), by),
            _named(counts, by),
            span=self._span(),
            rising=competing or bool(risk),
            labels=(xlabel, ylabel),
            note=" ".join(notes),
        )

    @in_python
    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the folder that `daccox curves --output` writes, whole or not at all."""
        storage.check_output(os.fspath(path), overwrite)
        files = {
            "curves.csv": storage.csv_bytes(self.steps()),
            "risks.csv": storage.csv_bytes(self._at(self._shown_times())),
            "medians.csv": storage.csv_bytes(self.median()),
            "restricted_means.csv": storage.csv_bytes(self._means(self._shown_times())),
            "warnings.txt": "".join(
                f"{text}\n" for text in [*self.warnings, *self._notes]
            ).encode(),
        }
        if not isinstance(self._test, str):
            files["test.csv"] = storage.csv_bytes(self._test)
        files |= optional_files({"curves.png": partial(figure_bytes, self.plot, "png")})
        storage.write_folder(os.fspath(path), files, overwrite)

    @cached_property
    def _test(self) -> pd.DataFrame | str:
        """Or why there is none."""
        observed, influence = self._observed, self._observed.influence
        n, most = len(observed.groups), MOST_COMPARED if influence else MOST_TESTED
        if not 1 < n <= most:
            return (
                f"A {'robust ' * bool(influence)}test compares 2 to {most} curves, not {n:,}. "
                "Give --by a column with that many values."
            )
        test = RankTest.of(observed.estimate)
        chisq, df, p_value = test.result(influence.meat if influence else None)
        events = self._table.totals(self._table.sums[:, WEIGHTED * observed.is_counted + EVENTS])
        if (self._hides and events.min() < LEAST) or observed.df.min() < intervals.LEAST_DF:
            chisq = p_value = np.nan
        name = ("Gray" if self._options.competing else "log-rank") + ", robust" * bool(influence)
        return pd.DataFrame({"test": [name], "chisq": chisq, "df": df, "p_value": p_value})

    def _means(self, times: Floats) -> pd.DataFrame:
        found = pd.concat([self._means_at(time) for time in times], keys=range(len(times)))
        return found.swaplevel().loc[self._observed.groups.index].reset_index(drop=True)

    @quietly
    def _means_at(self, time: float) -> pd.DataFrame:
        observed, table, level = self._observed, self._table, self._options.level
        groups, df, first = observed.groups, observed.df, observed.groups.index[0]
        mean = table.areas_at(self._shown.risk[:, None], time)[:, 0]
        if not self._options.competing:
            mean = time - min(self._span()[0], 0) - mean
        mean[self._rows(np.arange(len(mean)), np.full(len(mean), time))["risk"].isna()] = np.nan
        if observed.influence:
            variance, covariance = observed.influence.of_areas(time)
        else:
            variance, covariance = observed.estimate.area_variance(time), np.zeros(len(mean))
        apart = np.maximum(variance + variance[first] - 2 * covariance, 0)
        apart_df = (variance + variance[first]) / (variance / df + variance[first] / df[first])
        apart_df = np.where(np.minimum(df, df[first]) < intervals.LEAST_DF, 0, apart_df)
        if self._hides:
            variance, apart = to_step(variance, variance / 10), to_step(apart, apart / 10)
        se = np.where(np.isnan(mean) | (df < intervals.LEAST_DF), np.nan, np.sqrt(variance))
        margin, difference = intervals.margin(se, df, level), mean - mean[first]
        reach = intervals.margin(np.sqrt(apart), apart_df, level)
        reach[first] = np.nan
        found = {"mean": mean, "se": se, "lower": mean - margin, "upper": mean + margin}
        found |= {"difference": difference, "difference_lower": difference - reach}
        found |= {"difference_upper": difference + reach}
        return pd.concat([groups.assign(time=time), pd.DataFrame(found)], axis=1)

    def _steps(self, groups: pd.Index) -> pd.DataFrame:
        """Indexed by group."""
        table, risk = self._table, np.where(np.isnan(self._variance), np.nan, self._shown.risk)
        is_last, time = np.diff(table.group, append=-1) != 0, table.time
        has = (table.sums[:, EVENTS] + table.sums[:, COMPETING] > 0) | is_last
        if self._hides:  # a step is shown at the next round time, which is no one patient's
            has = (risk > 0) & ((risk != np.roll(risk, 1)) | np.roll(is_last, 1) | is_last)
            step = small_counts.round_unit(np.ptp(self._span()) / _ROUND_STEPS or 1.0)
            time = np.round(np.ceil(time / step - 1e-9) * step, 12)
        place = groups.get_indexer(table.group)
        rows = np.flatnonzero(has & (place >= 0))
        rows = rows[np.argsort(place[rows], kind="stable")]
        steps = self._rows(table.group[rows], time[rows]).set_axis(table.group[rows])
        if self._hides:
            return steps.drop(columns="at_risk").dropna(subset="risk").drop_duplicates()
        return steps

    def _at(self, times: Floats, groups: pd.Index | None = None) -> pd.DataFrame:
        groups = self._observed.groups.index if groups is None else groups
        return self._rows(np.repeat(groups.to_numpy(), len(times)), np.tile(times, len(groups)))

    def _rows(self, group: Ints, times: Floats) -> pd.DataFrame:
        observed, options = self._observed, self._options
        risk, se = self._shown.at(self._table.groups[group], times, self._variance)
        rows, weight = self._at_risk(group, times).T
        at_risk = weight if options.weights else rows.astype(np.int64)
        if self._hides:
            people = weight if observed.is_counted else rows
            counts = rounded(at_risk).astype(np.int64).astype(object)
            at_risk = np.where(is_small(people), small_counts.SMALL, counts)
            risk = np.where((people < LEAST) | np.isnan(se), np.nan, risk)
        limits = risk_limits(risk, se, options.level, bool(options.competing), observed.df[group])
        risks = dict(zip(_RISKS, (risk, *limits), strict=True))
        labels = observed.groups.loc[group].reset_index(drop=True)
        return labels.assign(time=times, at_risk=at_risk, **risks)

    def _at_risk(self, group: Ints, times: Floats) -> Floats:
        table = self._table
        first, end = (np.searchsorted(table.group, group, side) for side in ("left", "right"))
        following = np.maximum(table.place(table.groups[group], times, before=True) + 1, first)
        if self._options.start:  # at the first entry, count those who enter, as at time 0
            following = np.maximum(
                following, first + (times >= table.time[first] - table.tolerance)
            )
        return table.at_risk[np.minimum(following, end - 1)] * (following < end)[:, None]

    def _span(self) -> tuple[float, float]:
        times = self._table.time[np.isfinite(self._table.time)]
        return float(times.min()) if self._options.start else 0.0, float(times.max())

    def _round_times(self) -> Floats:
        first, last = self._span()
        step = float(small_counts.round_unit((last - first) / 7 or 1.0))
        multiples: Floats = np.arange(np.ceil(first / step), last / step + 1e-9, dtype=np.float64)
        return np.round(multiples * step, 12) + 0.0

    def _shown_times(self) -> Floats:
        return np.sort(self._options.times) if self._options.times else self._round_times()

    def _heading(self) -> str:
        what = "Risk (1 - Kaplan-Meier)"
        if self._options.competing:
            what = "Cumulative incidence (Aalen-Johansen)"
        what += f", weighted by {self._options.weights}" * bool(self._options.weights)
        return f"{what}, with {100 * self._options.level:g}% intervals"

    def _footnotes(self) -> list[str]:
        if isinstance(self._test, str) or self._test["chisq"].isna().any():
            return self._notes
        name, chisq, df, p_value = self._test.iloc[0]
        p = f"= {formats.p_value(p_value)}".replace("= <", "< ")
        return [f"Test ({name}): chi-squared {chisq:.2f} on {df} df, P {p}.", *self._notes]

    def __repr__(self) -> str:
        shown = self._at(self._shown_times())
        return "\n".join(
            [self._heading(), shown.to_string(max_rows=60, **RISK_STYLE), *self._footnotes()]
        )

    def _repr_html_(self) -> str:
        shown = self._at(self._shown_times())
        above, below = map(html.escape, (self._heading(), " ".join(self._footnotes())))
        return f"<p>{above}</p>{shown.to_html(border=0, max_rows=60, **RISK_STYLE)}<p>{below}</p>"


def _at_risk_text(n: float | str) -> str:
    return n if isinstance(n, str) else f"{n:.1f}".removesuffix(".0")


RISK_STYLE: dict[str, object] = {
    "index": False,
    "na_rep": "",
    "float_format": "{:.4f}".format,
    "formatters": {
        "time": "{:g}".format,
        "at_risk": _at_risk_text,
    },
}


def _named(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """With one column, `curve`, in the place of the `by` columns."""
    names = pd.Series("" if by else "All", table.index, dtype=object)
    for name in by:
        values = table[name].astype(str).astype(object)
        is_text = not pd.api.types.is_numeric_dtype(table[name])
        names += ("" if name == by[0] else ", ") + (values if is_text else f"{name}=" + values)
    return table.drop(columns=by).assign(curve=names)


@in_python
@settings.with_help(CurveOptions)
def survival_curves(
    table: TableLike,
    *,
    time: str | None = None,
    event: str | None = None,
    by: Names = (),
    event_value: object = None,
    competing: Names | float | Iterable[float] = (),
    start: str | None = None,
    origin: str | None = None,
    id: str | None = None,
    where: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    robust: bool | None = None,
    inference: Literal["corrected", "textbook"] = "corrected",
    missing: Literal["drop", "error"] = "drop",
    level: float = 0.95,
    times: Iterable[float] | float | str = (),
    hide_small_counts: bool = False,
    engine: Literal["local", "spark"] = "local",
    staging: PathLike | None = None,
    format: str | None = None,
    encoding: str | None = None,
    layout: PathLike | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["mdy", "dmy"] | None = None,
    quiet: bool = False,
    threads: int | None = None,
    **unknown: NoReturn,
) -> SurvivalCurves:
    """Kaplan-Meier curves or, with `competing`, Aalen-Johansen's cumulative incidence.

    >>> import pandas as pd
    >>> from spark_daccox import survival_curves
    >>> table = pd.DataFrame({"days": range(100), "died": 1, "ill": [1, 1, 0] * 20 + [0] * 40})
    >>> survival_curves(table, time="days", event="died", by="ill").at(30).round(2)
       ill  time  at_risk  risk  lower  upper
    0    0  30.0       50  0.17   0.09   0.29
    1    1  30.0       20  0.52   0.38   0.68
    """
    options = settings.build(CurveOptions, settings.keywords(CurveOptions, locals()))
    with recording() as warnings, open_engine(options, table) as opened:
        observed = opened.reliably(partial(observe, opened, table, options))
    return SurvivalCurves(observed, options, warnings)
