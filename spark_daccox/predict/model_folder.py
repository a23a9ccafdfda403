"""The files of a model's folder: the model itself, its tables and its report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from spark_daccox.engines.base import Engine
from spark_daccox.errors import recording
from spark_daccox.fit.labels import effects_asked
from spark_daccox.fit.result import Result
from spark_daccox.io import storage
from spark_daccox.predict import effects, lags, modification
from spark_daccox.predict.attributable import attributable
from spark_daccox.report import derived, frailty, page
from spark_daccox.report.paper import Paper
from spark_daccox.report.rendering import Picture, optional_files
from spark_daccox.report.shown import saved_files, shown_tests
from spark_daccox.report.table import PaperTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def with_asked(engine: Engine, table: object, result: Result) -> Result:
    """With the attributable events that its options ask for. Its `effects` are only checked."""
    with recording(hold=True):  # the fit has told of the same rows
        for pair in effects_asked(result.options, result.terms):
            modification.modification(Paper(result), *pair)
        if not (changes := result.options.attributable):
            return result
        found = attributable(engine, result, table, changes, result.options)
    return replace(result, attributable=found)


def derived_files(paper: Paper) -> dict[str, pd.DataFrame]:
    tables = {}
    if found := modification.for_report(paper):
        tables["effects.csv"] = pd.concat([one.to_save() for one in found])
    if paper.result.attributable is not None:
        tables["attributable.csv"] = paper.result.attributable.reset_index()
    if frailty.has_places(paper):
        table = frailty.random_effects(paper)
        tables["random_effects.csv"] = table.rename_axis("group").reset_index()
    return tables


def derived_tables(paper: Paper) -> list[PaperTable]:
    tables = [one.table() for one in modification.for_report(paper)]
    if paper.result.attributable is not None:
        tables.append(derived.attributable_table(paper.result.attributable, paper))
    return tables + derived.tests_tables(paper) + frailty.tables(paper)


def files(paper: Paper, report: Callable[[], str] | None) -> dict[str, bytes]:
    result = paper.result
    tables = {"coefficients.csv": result.summary().reset_index(), "path.csv": result.path()}
    if result.covariance is not None:
        tables["tests.csv"] = shown_tests(paper.fitted).reset_index()
    if result.competing:
        tables["competing_coefficients.csv"] = result.causes[1].summary().reset_index()
    if result.description:
        tables["describe.csv"] = result.counts_for_users().reset_index()
    tables |= derived_files(paper)
    found = saved_files(paper.fitted) | {name: storage.csv_bytes(t) for name, t in tables.items()}
    return found | optional_files({"report.html": lambda: report().encode()} if report else {})


def report(paper: Paper) -> str:
    kinds = ["hazard-ratios", *["characteristics"] * bool(paper.result.description)]
    tables = [*map(paper.table, kinds), *derived_tables(paper)]
    return page.render(paper, tables, [*effect_pictures(paper), *frailty.pictures(paper)])


def effect_pictures(paper: Paper) -> Iterator[Picture]:
    exposed = {name for term in paper.exposures for name in paper.result.terms.inputs(term)}
    drawn = (*effects.for_report(paper.result), *lags.for_report(paper.result))
    for number, effect in enumerate(drawn, 1):
        leads = effect.label in {*exposed, *map(paper.named, exposed)}
        name = f"{paper.statement.ratio} of {effect.label}{' by lag' * effect.by_lag}"
        yield Picture(f"effect{number}", name, partial(draw_effect, effect), leads=leads)
    for number, one in enumerate(modification.for_report(paper), 1):
        name = f"{paper.statement.ratio}s by {paper.grouping(one.by)}"
        leads = bool(paper.result.options.effects)
        yield Picture(f"groups{number}", name, one.plot, " ".join(one.notes), leads=leads)


def draw_effect(effect: effects.Effect) -> Figure:
    return page.plots().effect(**vars(effect))
