"""`case_crossover`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NoReturn

from spark_daccox.errors import DataError
from spark_daccox.fit.fit import fit
from spark_daccox.many.models import DacCoxModels
from spark_daccox.many.study import run
from spark_daccox.model import DacCoxModel
from spark_daccox.options import CrossoverOptions, Names, PathLike, TableLike, in_python
from spark_daccox.predict.model_folder import with_asked
from spark_daccox.support import settings


@in_python
@settings.with_help(CrossoverOptions)
def case_crossover(
    cases: TableLike,
    *,
    date: str | None = None,
    formula: str | Mapping[str, str] | None = None,
    daily: TableLike | None = None,
    daily_key: str | None = None,
    daily_date: str | None = None,
    id: str | None = None,
    where: str | None = None,
    by: Names = (),
    overall: bool = False,
    exposure: Names = (),
    categorical: Names = (),
    reference: Mapping[str, object] | str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    robust: bool | None = None,
    inference: Literal["corrected", "textbook"] = "corrected",
    missing: Literal["drop", "error"] = "drop",
    level: float = 0.95,
    per: Mapping[str, float | str] | str | None = None,
    effects: Mapping[str, str] | str | None = None,
    attributable: Mapping[str, object] | str | None = None,
    labels: PathLike | None = None,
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
) -> DacCoxModel | DacCoxModels:
    """Compare each case's day with the same weekdays of its month, as `clogit` would.

    The table has one row for each case. The model's `hazard_ratio` is an odds ratio. With `by`, or
    with a dict of formulas by name, the result is several models, as from `fit_many`.

    >>> import pandas as pd
    >>> from spark_daccox import case_crossover
    >>> days = pd.date_range("2020-03-01", "2020-03-31")
    >>> daily = pd.DataFrame({"zip": 1, "day": days, "smoke": [1] * 7 + [0] * 24})
    >>> cases = pd.DataFrame({"zip": 1, "died": ["2020-03-04", "2020-03-11"] * 50})
    >>> roles = dict(daily=daily, daily_key="zip", daily_date="day")
    >>> model = case_crossover(cases, date="died", formula="smoke", **roles)
    >>> model.summary()[["hazard_ratio", "lower", "upper"]].round(2)
           hazard_ratio  lower  upper
    term
    smoke           3.0   2.03   4.44
    """
    given = settings.keywords(CrossoverOptions, locals())
    formulas = formula if isinstance(formula, Mapping) else {"model": formula}
    if not formulas or not all(isinstance(name, str) and name.strip() for name in formulas):
        raise DataError("Give the formulas by name, as in {'Lag 1': 'lag(pm25, 1)'}.")
    asked = {
        k: settings.build(CrossoverOptions, given | {"formula": v}) for k, v in formulas.items()
    }
    if formulas is formula or asked["model"].by:
        return DacCoxModels(run(cases, {k: (v.for_fit(), v) for k, v in asked.items()}, None))
    return DacCoxModel(fit(cases, asked["model"].for_fit(), with_asked))
