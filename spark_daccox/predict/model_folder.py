"""The files of a model's folder: the model itself, its tables and its report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from spark_daccox.io import storage
from spark_daccox.predict import effects, lags
from spark_daccox.report import page
from spark_daccox.report.paper import Paper
from spark_daccox.report.rendering import Picture, optional_files
from spark_daccox.report.shown import saved_files, shown_tests

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def files(paper: Paper, report: Callable[[], str] | None) -> dict[str, bytes]:
    result = paper.result
    tables = {"coefficients.csv": result.summary().reset_index(), "path.csv": result.path()}
    if result.covariance is not None:
        tables["tests.csv"] = shown_tests(paper.fitted).reset_index()
    if result.competing:
        tables["competing_coefficients.csv"] = result.causes[1].summary().reset_index()
    if result.description:
        tables["describe.csv"] = result.counts_for_users().reset_index()
    found = saved_files(paper.fitted) | {name: storage.csv_bytes(t) for name, t in tables.items()}
    return found | optional_files({"report.html": lambda: report().encode()} if report else {})


def report(paper: Paper) -> str:
    result = paper.result
    kinds = ["hazard-ratios", *["characteristics"] * bool(result.description)]
    return page.render(
        paper.lines,
        result.path(),
        result.curves(),
        paper.facts,
        result.options.hide_small_counts,
        labels=result.labels,
        tables=[paper.table(kind) for kind in kinds],
        effects=list(effect_pictures(paper)),
        summary=paper.at_level,
    )


def effect_pictures(paper: Paper) -> Iterator[Picture]:
    exposed = {name for term in paper.exposures for name in paper.result.terms.inputs(term)}
    drawn = (*effects.for_report(paper.result), *lags.for_report(paper.result))
    for number, effect in enumerate(drawn, 1):
        leads = effect.label in {*exposed, *map(paper.named, exposed)}
        name = f"{paper.statement.ratio} of {effect.label}{' by lag' * effect.by_lag}"
        yield Picture(f"effect{number}", name, partial(draw_effect, effect), leads=leads)


def draw_effect(effect: effects.Effect) -> Figure:
    from spark_daccox.report import plots  # matplotlib is slow to import

    return plots.effect(**vars(effect))
