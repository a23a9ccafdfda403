"""Kaplan-Meier and Aalen-Johansen curves by group."""

from __future__ import annotations

import html
import os
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Literal, NoReturn

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats, Ints
from spark_daccox.data.life_table import COMPETING, EVENTS, EXITS
from spark_daccox.engines.choice import open_engine
from spark_daccox.errors import recording, wording
from spark_daccox.io import storage
from spark_daccox.options import Names, PathLike, ScoringOptions, TableLike
from spark_daccox.phrases import LEAST
from spark_daccox.predict.aalen_johansen import risk_limits
from spark_daccox.predict.observed import CurveOptions, Observed, observe
from spark_daccox.predict.shown import shown_curves
from spark_daccox.report import small_counts
from spark_daccox.report.rendering import figure_bytes, optional_files
from spark_daccox.support import settings
from spark_daccox.support.settings import Keywords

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
        self._observed = shown_curves(observed) if self._hides else observed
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
        return self._steps(self._observed.groups.index)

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
            _named(steps, by),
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
            "warnings.txt": "".join(
                f"{text}\n" for text in [*self.warnings, *self._notes]
            ).encode(),
        }
        files |= optional_files({"curves.png": partial(figure_bytes, self.plot, "png")})
        storage.write_folder(os.fspath(path), files, overwrite)

    def _steps(self, groups: pd.Index) -> pd.DataFrame:
        table, risk = self._table, self._observed.estimate.risk
        is_last, time = np.diff(table.group, append=-1) != 0, table.time
        has = (table.sums[:, EVENTS] + table.sums[:, COMPETING] > 0) | is_last
        if self._hides:  # a step is shown at the next round time, which is no one patient's
            has = (risk > 0) & ((risk != np.roll(risk, 1)) | np.roll(is_last, 1) | is_last)
            step = small_counts.round_unit(np.ptp(self._span()) / _ROUND_STEPS or 1.0)
            time = np.round(np.ceil(time / step - 1e-9) * step, 12)
        place = groups.get_indexer(table.group)
        rows = np.flatnonzero(has & (place >= 0))
        rows = rows[np.argsort(place[rows], kind="stable")]
        steps = self._rows(table.group[rows], time[rows])
        if self._hides:
            return (
                steps.drop(columns="at_risk")
                .dropna(subset="risk")
                .drop_duplicates(ignore_index=True)
            )
        return steps

    def _at(self, times: Floats, groups: pd.Index | None = None) -> pd.DataFrame:
        groups = self._observed.groups.index if groups is None else groups
        return self._rows(np.repeat(groups.to_numpy(), len(times)), np.tile(times, len(groups)))

    def _rows(self, group: Ints, times: Floats) -> pd.DataFrame:
        observed, options = self._observed, self._options
        risk, se = observed.estimate.at(self._table.groups[group], times, observed.variance)
        rows, weight = self._at_risk(group, times).T
        at_risk = weight if options.weights else rows.astype(np.int64)
        if self._hides:
            people = weight if observed.is_counted else rows
            counts = small_counts.rounded(at_risk).astype(np.int64).astype(object)
            at_risk = np.where(small_counts.is_small(people), small_counts.SMALL, counts)
            risk = np.where(people < LEAST, np.nan, risk)
        limits = risk_limits(risk, se, options.level, bool(options.competing))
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

    def __repr__(self) -> str:
        shown = self._at(self._shown_times())
        return "\n".join(
            [self._heading(), shown.to_string(max_rows=60, **RISK_STYLE), *self._notes]
        )

    def _repr_html_(self) -> str:
        shown = self._at(self._shown_times())
        above, below = map(html.escape, (self._heading(), "".join(self._notes)))
        return f"<p>{above}</p>{shown.to_html(border=0, max_rows=60, **RISK_STYLE)}<p>{below}</p>"


RISK_STYLE: dict[str, object] = {
    "index": False,
    "na_rep": "",
    "float_format": "{:.4f}".format,
    "formatters": {"time": "{:g}".format},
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
    weights: str | None = None,
    cluster: str | None = None,
    robust: bool | None = None,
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
