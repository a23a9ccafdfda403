"""A daily column's hazard ratio at each lag: the numbers behind `plot_lags`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from spark_daccox.errors import DataError, recording
from spark_daccox.fit.result import Result
from spark_daccox.predict import effects
from spark_daccox.predict.contrast import column_named, lags_of
from spark_daccox.predict.effects import MOST_GROUPS, Effect, GroupsLike


def lag_curve(
    result: Result,
    variable: str,
    at: Any = None,
    reference: object = None,
    by: GroupsLike = None,
    given: Mapping[str, object] | None = None,
    time: float | None = None,
) -> Effect:
    """Each of the values in `at` gets a curve. The default is the top of the column's own."""
    column = column_named(result, variable)
    lags = lags_of(result, column)
    with recording(hold=True):
        whole = effects.effect(result, column, reference, by, given, time)
    at = whole.table["value"].iloc[-1] if at is None else at
    values = list(at) if pd.api.types.is_list_like(at) else [at]
    if not 0 < len(values) * whole.table["group"].nunique() <= MOST_GROUPS:
        raise DataError(f"`at` and `by` must give from 1 to {MOST_GROUPS} curves. Correct them.")
    tables = []
    for lag in lags:
        table = effects.effect(result, column, reference, by, given, time, None, lag, values).table
        names = [
            ", ".join(filter(None, [f"{whole.label} = {effects.as_text(value)}", group]))
            for value, group in zip(table["value"], table["group"], strict=True)
        ]
        tables.append(table.assign(group=names, value=lag))
    table = pd.concat(tables, ignore_index=True)
    table = table.iloc[pd.factorize(table["group"])[0].argsort(kind="stable")]
    return replace(whole, table=table.reset_index(drop=True), is_curve=True, over="", by_lag=True)


def for_report(result: Result) -> Iterator[Effect]:
    """Of each cross-basis."""
    terms = result.terms
    crossed = (name for term in terms.varying.crossed.values() for name in terms.inputs(term))
    for column in list(dict.fromkeys(crossed))[: effects.MOST_DRAWN]:
        drawn = None
        with suppress(DataError), recording(hold=True):  # the fit has warned of the same terms
            drawn = lag_curve(result, column)
        if drawn and drawn.table["value"].nunique() > 1 and drawn.table["se"].notna().any():
            yield drawn
