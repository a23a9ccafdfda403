"""Several models from end to end: agree on the run, read the table, fit them, and warn."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from spark_daccox.data.preparation import roles_of
from spark_daccox.data.roles import Roles
from spark_daccox.data.shared_table import (
    SharedTable,
    SharingEngine,
    Subgroup,
    count_levels,
    subgroups,
)
from spark_daccox.engines.base import Engine
from spark_daccox.engines.choice import open_engine
from spark_daccox.errors import ConvergenceError, DataError, recording, warn, worded
from spark_daccox.io.names import find_column, fold
from spark_daccox.io.readers import read_options
from spark_daccox.many.collection import TEST_COLUMNS, Collection, FitKey
from spark_daccox.many.fits import Fits, Request, add_same_rows
from spark_daccox.options import ManyOptions, Options
from spark_daccox.predict.survival_curves import CurveOptions
from spark_daccox.report import small_counts
from spark_daccox.support import settings
from spark_daccox.support.settings import flag
from spark_daccox.terms.formula import names_in, with_formula

MOST_FITS = 500
_OF_THE_RUN = "engine staging format encoding layout quiet threads hide_small_counts".split()  # noqa: SIM905
_CURVE_COLUMNS = ("time", "event", "start", "origin", "id", "weights", "cluster")

Asked = Mapping[str, tuple[Options, ManyOptions]]  # by the model's name


def run(table: object, asked: Asked, curves: Mapping[str, object] | None) -> Collection:
    shared = _agreed({name: options for name, (options, _) in asked.items()})
    asked = {name: (replace(options, **shared), many) for name, (options, many) in asked.items()}
    first = next(iter(asked.values()))[0]
    observed = None if curves is None else _curve_options(first, curves)
    by = list(dict.fromkeys(name for _, many in asked.values() for name in many.by))
    with recording(hold=True) as own, open_engine(first, table) as engine:
        expect = [*filter(None, (first.time, first.event)), *names_in(first.formula), *by]
        opened = SharedTable(table, engine.open(table, read_options(first), expect))
        fits = engine.reliably(partial(_fit_all, engine, opened, asked, by, observed))
    if not fits.results:
        raise _nothing_fitted(fits.failures)
    collection = _collected(fits, own, first.hide_small_counts)
    for text in collection.all_warnings(False):
        warn(text)
    for part, why in collection.failures.items():
        warn(f"{part} could not be fitted: {why}")
    return collection


def _fit_all(
    engine: Engine, table: SharedTable, asked: Asked, by: list[str], curves: CurveOptions | None
) -> Fits:
    names = [*by, *curves.by, *(getattr(curves, role) for role in _CURVE_COLUMNS)] if curves else by
    names = [*names, *(options.imputations for options, _ in asked.values())]
    table = _kept(engine, table, asked, {fold(name) for name in names if name})
    requests, refused = _requests(SharingEngine(engine, table, ""), table, asked, by)
    if (n_fits := sum(len(request.parts) for request in requests)) > MOST_FITS:
        raise DataError(
            f"The models and subgroups come to {n_fits:,} fits, and the limit for one run is "
            f"{MOST_FITS}. Split them into several runs."
        )
    fits = Fits(engine, replace(table, n_fits=n_fits))
    fits.add_models(requests)
    if curves and requests:
        fits.add_curves(curves, requests[0].options)
    add_same_rows(fits, requests)
    fits.failures |= refused
    return fits


def _kept(engine: Engine, table: SharedTable, asked: Asked, others: set[str]) -> SharedTable:
    """With every model's columns, and those whose folded names are among the `others`."""
    every: list[Roles] = []
    for options, _ in asked.values():
        with suppress(DataError), recording(hold=True):  # its own fit will say the same
            every.append(roles_of(engine, table.given, table.opened, options.settled()))
    exact = {column for column in table.opened.columns if fold(column) in others}
    exact = exact.union(*({*roles.columns()} - {*roles.numeric()} for roles in every))
    numeric = {column for roles in every for column in roles.numeric()} - exact
    return table.kept(engine, sorted(exact | numeric), sorted(numeric)) if every else table


def _requests(
    engine: Engine, table: SharedTable, asked: Asked, by: list[str]
) -> tuple[list[Request], dict[FitKey, Exception]]:
    """And the models whose subgroups cannot be made."""
    column_of = partial(find_column, columns=table.opened.columns, role="--by")
    columns = []
    for name in by:
        with suppress(DataError):  # the models that name it are refused below
            columns.append(column_of(name))
    counts = count_levels(engine, table.opened, list(dict.fromkeys(columns)))
    requests: list[Request] = []
    refused: dict[FitKey, Exception] = {}
    for name, (options, many) in asked.items():
        parts: dict[FitKey, Subgroup | None] = {}
        if many.overall or not many.by:
            parts[FitKey(name)] = None
        try:
            for column in map(column_of, many.by):
                for subgroup in subgroups(table.opened, column, counts):
                    parts[FitKey(name, column, subgroup.level)] = subgroup
        except DataError as error:
            refused[FitKey(name)] = error
        else:
            requests.append(Request(name, options, parts))
    return requests, refused


def _agreed(models: Mapping[str, Options]) -> dict[str, Any]:
    """The run's options. What one model sets serves for all, since they share their reading."""
    shared: dict[str, tuple[str, object]] = {}
    for name, options in models.items():
        for key, value in settings.changed(options).items():
            if key in _OF_THE_RUN and shared.setdefault(key, (name, value))[1] != value:
                raise DataError(
                    f"Models {shared[key][0]!r} and {name!r} differ in {flag(key)}, which belongs "
                    "to the run that they share. Give it once."
                )
    if len({options.level for options in models.values()}) > 1:
        raise DataError("The models differ in --level, and their intervals stand side by side.")
    return {key: value for key, (_, value) in shared.items()}


def _curve_options(model: Options, given: Mapping[str, object]) -> CurveOptions:
    """The model's outcome, unless another is given."""
    model, names = with_formula(model), set(settings.names(CurveOptions)) - {"daily"}
    inherited = {name: value for name, value in vars(model).items() if name in names}
    run_wide = {name: getattr(model, name) for name in _OF_THE_RUN}
    return settings.build(CurveOptions, inherited | dict(given) | run_wide)


def _reason(error: Exception) -> str:
    is_expected = isinstance(error, (DataError, ConvergenceError))
    return worded(str(error)) if is_expected else f"{type(error).__name__}: {error}"


def _nothing_fitted(failures: Mapping[FitKey, Exception]) -> Exception:
    first = next(iter(failures.values()))
    is_expected = isinstance(first, (DataError, ConvergenceError))
    if not is_expected or len(set(map(str, failures.values()))) == 1:
        return first
    reasons = [f"{part}: {error}" for part, error in failures.items()]
    return DataError("\n".join(["No model could be fitted.", *reasons[:12]]))


def _collected(fits: Fits, own: list[str], hide: bool) -> Collection:
    worded_for_saving = small_counts.hide_in_text if hide else str
    warnings = [*map(worded_for_saving, own)]
    for part, texts in fits.warnings.items():
        name = f"{part.model}, by {part.column}" if part.column else part.model
        warnings += [f"{name}: {worded_for_saving(text)}" for text in texts]
    rows = [(*family[:2], *row) for family, own in fits.tests.items() for row in own]
    failures = {part: _reason(error) for part, error in fits.failures.items()}
    tests = pd.DataFrame(rows, columns=TEST_COLUMNS)
    return Collection(fits.results, failures, tests, warnings, fits.curves, tuple(fits.added))
