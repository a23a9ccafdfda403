"""Kaplan-Meier and Aalen-Johansen curves by group."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal, NoReturn

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats, Ints
from spark_daccox.data.life_table import COMPETING, EVENTS, EXITS, running_sum
from spark_daccox.engines.choice import open_engine
from spark_daccox.errors import recording, wording
from spark_daccox.io import storage
from spark_daccox.options import Names, PathLike, ScoringOptions, TableLike
from spark_daccox.predict.aalen_johansen import risk_limits
from spark_daccox.predict.observed import CurveOptions, Observed, observe
from spark_daccox.report import small_counts, small_steps
from spark_daccox.report.rendering import figure_bytes, optional_files
from spark_daccox.support import settings
from spark_daccox.support.settings import Keywords

if TYPE_CHECKING:
    from matplotlib.figure import Figure

in_python = wording(Keywords(CurveOptions))
_RISKS = ["risk", "lower", "upper"]
_CURVES_SHOWN = 8


class SurvivalCurves:
    """What `survival_curves` returns. Printing it shows the risks at `times`, or at round ones."""

    warnings: list[str]
    """What reading the table warned of."""

    def __init__(self, observed: Observed, options: CurveOptions, warnings: list[str]) -> None:
        self._observed, self._options, self._table = observed, options, observed.estimate.table
        self._events = running_sum(self._table.sums[:, EVENTS], self._table.group)
        hide = options.hide_small_counts
        self.warnings = [small_counts.hide_in_text(text) if hide else text for text in warnings]

    @in_python
    def at(self, times: Iterable[float] | float | str) -> pd.DataFrame:
        """A row for each group and time: the `by` columns, `time, at_risk, risk, lower, upper`.

        The risk is empty after the group's follow-up has ended.
        """
        return self._at(np.sort(settings.build(ScoringOptions, {"times": times}).times))

    def steps(self) -> pd.DataFrame:
        """The whole curves, as in curves.csv: as `at`, for each time of an event and the last."""
        table, parts = self._table, []
        has = (table.sums[:, EVENTS] + table.sums[:, COMPETING] > 0) | self._is_last()
        for group in self._observed.groups.index:
            rows = np.arange(*np.searchsorted(table.group, [group, group + 1]))
            rows = rows[has[rows]]
            if self._options.hide_small_counts:
                rows = self._safe_rows(group, rows)
            parts.append(self._rows(group, table.time[rows]))
        steps = pd.concat(parts, ignore_index=True)
        return steps.drop(columns="at_risk") if self._options.hide_small_counts else steps

    def plot(self, *, risk: bool | None = None, xlabel: str = "Time") -> Figure:
        """The curves with their bands, over the numbers at risk. Of many, the 8 largest.

        - `risk`: draw the rising risk, not the falling survival; always so with competing events
        - `xlabel`: the name of the time axis
        """
        from spark_daccox.report import risk_plots  # matplotlib is slow to import

        by, competing = list(self._observed.groups), bool(self._options.competing)
        sizes = np.bincount(self._table.group, self._table.sums[:, EXITS])
        largest = np.argsort(-sizes, kind="stable")[:_CURVES_SHOWN]
        groups = self._observed.groups[self._observed.groups.index.isin(largest)]
        some = SurvivalCurves(replace(self._observed, groups=groups), self._options, [])
        steps, counts = some.steps(), some._at(self._shown_times())
        if self._options.times and not self._options.hide_small_counts:
            counts = some._at(self._round_times())
        ylabel = "Cumulative incidence" if competing else "Risk" if risk else "Survival"
        return risk_plots.curves(
            _named(steps, by),
            _named(counts, by),
            span=self._span(),
            rising=competing or bool(risk),
            joined=self._options.hide_small_counts,
            labels=(xlabel, ylabel),
            note=f"The {len(groups)} largest of {len(sizes):,} groups" * (len(sizes) > len(groups)),
        )

    @in_python
    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the folder that `daccox curves --output` writes, whole or not at all."""
        storage.check_output(os.fspath(path), overwrite)
        files = {
            "curves.csv": storage.csv_bytes(self.steps()),
            "risks.csv": storage.csv_bytes(self._at(self._shown_times())),
            "warnings.txt": "".join(f"{text}\n" for text in self.warnings).encode(),
        }
        files |= optional_files({"curves.png": partial(figure_bytes, self.plot, "png")})
        storage.write_folder(os.fspath(path), files, overwrite)

    def _at(self, times: Floats) -> pd.DataFrame:
        hide = self._options.hide_small_counts
        rows = self._safe_times if hide else self._rows
        parts = [rows(group, times) for group in self._observed.groups.index]
        return pd.concat(parts, ignore_index=True)

    def _rows(self, group: int, times: Floats) -> pd.DataFrame:
        observed, options = self._observed, self._options
        key = np.full(len(times), self._table.groups[group])
        risk, se = observed.estimate.at(key, times, observed.variance)
        limits = risk_limits(risk, se, options.level, bool(options.competing))
        at_risk = self._at_risk(group, times)
        numbers = {
            "time": times,
            "at_risk": at_risk[:, 1] if options.weights else at_risk[:, 0].astype(np.int64),
            **dict(zip(_RISKS, (risk, *limits), strict=True)),
        }
        labels = observed.groups.loc[[group] * len(times)].reset_index(drop=True)
        return labels.assign(**numbers)

    def _at_risk(self, group: int, times: Floats) -> Floats:
        table = self._table
        first, end = np.searchsorted(table.group, [group, group + 1])
        following = np.searchsorted(table.time[first:end], times - table.tolerance)
        counts = np.r_[table.at_risk[first:end], np.zeros((1, 2))]
        if self._options.start:  # at the first entry, count those who enter, as at time 0
            following = np.maximum(following, times >= table.time[first] - table.tolerance)
        return counts[following]

    def _events_by(self, group: int, times: Floats, before: bool = False) -> Floats:
        place = self._table.place(np.full(len(times), self._table.groups[group]), times, before)
        return np.where(place >= 0, self._events[place], 0)

    def _safe_times(self, group: int, times: Floats) -> pd.DataFrame:
        rows, events = self._rows(group, times), self._events_by(group, times)
        rows.loc[~small_steps.far_apart(events, self._known_totals(group)), _RISKS] = np.nan
        counts = self._at_risk(group, times)[:, 0], self._events_by(group, times, before=True)
        cells = [f"{count:.0f}" for count in rows["at_risk"]]
        shown = np.where(small_steps.safe_at_risk(*counts), cells, small_counts.HIDDEN)
        return rows.assign(at_risk=shown.astype(object))

    def _known_totals(self, group: int) -> list[float]:
        """The counts of events that a reader may have: none, and all but a few of the group."""
        size = self._table.sums[self._table.group == group, EXITS].sum()
        return [0.0, size]

    def _safe_rows(self, group: int, rows: Ints) -> Ints:
        """The steps that are not within a few events of each other, or of a risk in risks.csv."""
        known, tabled = self._known_totals(group), self._events_by(group, self._shown_times())
        tabled = tabled[small_steps.far_apart(tabled, known)]
        rows = rows[small_steps.far_apart(self._events[rows], [*known, *tabled])]
        # A flat step would give the time of a competing event.
        return rows[np.diff(self._events[rows], prepend=0) > 0]

    def _is_last(self) -> np.ndarray:
        return np.diff(self._table.group, append=-1) != 0

    def _span(self) -> tuple[float, float]:
        times = self._table.time[np.isfinite(self._table.time)]
        return float(times.min()) if self._options.start else 0.0, float(times.max())

    def _round_times(self) -> Floats:
        first, last = self._span()
        least = (last - first) / 7 or 1.0
        sizes = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10(least))
        step = sizes[sizes >= least][0]
        return np.round(np.arange(np.ceil(first / step), last / step + 1e-9) * step, 12) + 0.0

    def _shown_times(self) -> Floats:
        return np.sort(self._options.times) if self._options.times else self._round_times()

    def _heading(self) -> str:
        what = "Risk (1 - Kaplan-Meier)"
        if self._options.competing:
            what = "Cumulative incidence (Aalen-Johansen)"
        return f"{what}, with {100 * self._options.level:g}% intervals"

    def __repr__(self) -> str:
        shown = self._at(self._shown_times())
        return f"{self._heading()}\n{shown.to_string(max_rows=60, **RISK_STYLE)}"

    def _repr_html_(self) -> str:
        shown = self._at(self._shown_times())
        return f"<p>{self._heading()}</p>{shown.to_html(border=0, max_rows=60, **RISK_STYLE)}"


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
