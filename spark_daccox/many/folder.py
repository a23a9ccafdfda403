"""The files of several models' folder: a paper's tables and figures, a report, and the models."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

import pandas as pd

from spark_daccox.io import storage
from spark_daccox.many.collection import INDEX, folders_of
from spark_daccox.many.comparison import Comparison
from spark_daccox.predict import model_folder
from spark_daccox.report import page
from spark_daccox.report.rendering import Picture, drawn, figure_bytes, filled, optional_files
from spark_daccox.report.statement import series
from spark_daccox.report.table import FORMATS, PaperTable

_TABLES = {"table1": "characteristics", "table": "hazard-ratios", "comparison": "comparison"}
_MOST_REPORTS = 12  # of single models, each of which takes a second or two


def files(shown: Comparison, summary: pd.DataFrame) -> dict[str, bytes]:
    collection = shown.collection
    found = {INDEX: collection.index(), "coefficients.csv": storage.csv_bytes(summary)}
    if shown.families:
        found["heterogeneity.csv"] = storage.csv_bytes(collection.tests)
    if collection.curves:
        found["curves.csv"] = storage.csv_bytes(collection.curves.steps())
    for part, folder in folders_of(shown.papers).items():
        paper, has_report = (
            shown.papers[part],
            not part.level and len(shown.wholes) <= _MOST_REPORTS,
        )
        own = model_folder.files(paper, partial(model_folder.report, paper) if has_report else None)
        found |= {f"{folder}/{name}": content for name, content in own.items()}

    table = cache(shown.table)
    pictures = cache(lambda: [replace(p, make=cache(p.make)) for p in _pictures(shown)])
    made: dict[str, Callable[[], bytes]] = {
        f"{name}.{form}": partial(lambda kind, form: table(kind)._file(form), kind, form)
        for name, kind in _TABLES.items()
        for form in FORMATS
    }
    made["report.html"] = lambda: _report(shown, table, pictures()).encode()
    found |= optional_files(made)
    figures = {
        f"{picture.id}.{form}": partial(figure_bytes, picture.make, form)
        for picture in (pictures() if "report.html" in found else [])
        for form in ("png", "pdf")
    }
    return found | optional_files(figures)


def _pictures(shown: Comparison) -> Iterator[Picture]:
    words = shown.first.statement
    if len(found := shown.lines()):
        yield Picture(
            "forest", "forest plot", partial(shown.forest, found), " ".join(shown.notes())
        )
    yield from shown.curves()
    if curves := shown.collection.curves:
        own = curves._options  # its event need not be the models'
        event = words.named(own.event) if own.event_value is None else own.event_value
        competing = f", with {series(own.competing)} competing" if own.competing else ""
        yield Picture(
            "curves",
            "observed risks",
            partial(curves.plot, risk=True, xlabel=words.time_axis),
            f"{curves._heading()}. It is observed, and from no model. "
            f"The event is {event}{competing}.",
        )


def _report(shown: Comparison, table: Callable[[str], PaperTable], pictures: list[Picture]) -> str:
    collection, images = shown.collection, list(map(drawn, pictures))
    compared = shown.lines()
    cards = [
        replace(card, label=f"{shown.name(part)}: {card.label}")
        for part, paper in shown.wholes.items()
        for card in page.cards(paper.lines, shown.level, paper.result.options.fine_gray)
    ]
    methods: dict[str, str] = {}
    for part, paper in shown.papers.items():
        by = [family.column for family in shown.families if family.model == part.model]
        methods.setdefault(shown.model_name(part), shown.methods(paper, by, not part.level))
    kinds = [kind for kind in _TABLES.values() if kind != "comparison" or len(compared)]
    return filled(
        "models.html",
        title=shown.title,
        n_models=len(methods),
        n_subgroups=len({part[1:] for part in shown.papers if part.level}),
        counts=next((paper.statement.counts for paper in shown.wholes.values()), ""),
        failures=collection.reasons,
        warnings=[*collection.all_warnings(True), *(i.fault for i in images if i.fault)],
        cards=cards if len(cards) <= page.MOST_CARDS else [],
        images=images,
        tables=list(map(table, kinds)),
        methods=methods,
        models={shown.name(part): paper.statement for part, paper in shown.papers.items()},
        facts=shown.first.facts,
        footnote="".join(shown.first.on_rounding),
    )
