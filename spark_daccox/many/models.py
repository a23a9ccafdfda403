"""`fit_many`, what it returns, and the folder that this saves."""

from __future__ import annotations

import html
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Literal

import pandas as pd

from spark_daccox.errors import DataError
from spark_daccox.estimator import DacCox
from spark_daccox.io import storage
from spark_daccox.io.cells.text import object_text
from spark_daccox.many.collection import INDEX, Collection, FitKey, folders_of
from spark_daccox.many.comparison import Comparison
from spark_daccox.many.study import run
from spark_daccox.model import DacCoxModel
from spark_daccox.options import ManyOptions, Names, PathLike, TableLike, in_python
from spark_daccox.phrases import listed
from spark_daccox.predict import model_folder
from spark_daccox.predict.survival_curves import SurvivalCurves
from spark_daccox.report import page
from spark_daccox.report.rendering import Picture, drawn, figure_bytes, filled, optional_files
from spark_daccox.report.statement import series
from spark_daccox.report.table import FORMATS, PaperTable
from spark_daccox.support import settings
from spark_daccox.terms.columns import Vocabulary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Key = str | tuple[str, str]
_TABLES = {"table1": "characteristics", "table": "hazard-ratios", "comparison": "comparison"}
_MOST_REPORTS = 12  # of single models, each of which takes a second or two


class DacCoxModels(Mapping[Key, DacCoxModel]):
    """What `fit_many` returns: `models["crude"]`, or `models["crude", "female"]` for a subgroup.

    If several columns make subgroups, a key names its own, as in `"sex=female"`. Printing it shows
    the comparison of the models.
    """

    def __init__(self, collection: Collection) -> None:
        self._collection, self._shown = collection, Comparison(collection)
        every = {part: DacCoxModel(result) for part, result in collection.results.items()}
        self._added = {part: every.pop(part) for part in [*every] if part.model in collection.added}
        self._models = every

    @property
    def on_same_rows(self) -> dict[Key, DacCoxModel]:
        """Smaller models, fitted again on the rows that missing values left to a larger one."""
        return {self._key(part): model for part, model in self._added.items()}

    @property
    def failures(self) -> dict[Key, str]:
        """The reason for each model or subgroup that could not be fitted."""
        return {self._key(part): why for part, why in self._collection.failures.items()}

    @property
    def warnings(self) -> list[str]:
        """What the fits warned of, each with the models that it is about."""
        return self._collection.all_warnings(False)

    @property
    def curves(self) -> SurvivalCurves | None:
        """The observed risks, if `curves` asked for them. They are not loaded again."""
        return self._collection.curves

    def summary(self) -> pd.DataFrame:
        """Every model's summary, as in coefficients.csv: by `model`, any `subgroup`, and `term`."""
        return self._stacked([model.summary() for model in self.values()])

    def _stacked(self, summaries: list[pd.DataFrame]) -> pd.DataFrame:
        names = ["model", "subgroup"][: 1 + bool(self._shown.families)]
        keys = [(part.model, self._subgroup(part))[: len(names)] for part in self._models]
        return pd.concat(summaries, keys=keys, names=names)

    def heterogeneity(self) -> pd.DataFrame:
        """Whether each exposure, or else each variable, has one effect in all the subgroups.

        The columns are those of heterogeneity.csv: `model, by, variable, subgroups, chisq, df,
        p_value`. It is a Wald test of unpenalized estimates that allows for shared clusters.
        """
        return self._collection.tests.copy()

    @in_python
    def table(
        self,
        kind: Literal["hazard-ratios", "comparison", "characteristics"] = "hazard-ratios",
        *,
        terms: Sequence[str] | None = None,
        decimals: int | None = None,
    ) -> PaperTable:
        """The table of a paper, to print or to save as HTML, Word, LaTeX or CSV.

        - `kind`: the models side by side, the numbers of `plot_forest`, or Table 1
        - `terms`: for a comparison, as in `plot_forest`
        - `decimals`: of every hazard ratio; by default as many as the narrowest interval needs
        """
        return self._shown.table(kind, terms, decimals)

    @in_python
    def plot_forest(
        self, *, terms: Sequence[str] | None = None, limits: tuple[float, float] | None = None
    ) -> Figure:
        """A term's hazard ratio in each model and subgroup, with the P value for heterogeneity.

        - `terms`: terms or variables; by default the exposures, or those that all the models have
        - `limits`: the ends of the axis
        """
        return self._shown.forest(self._shown.lines(terms), limits)

    @in_python
    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the tables, the figures, a report and each model's folder, whole or not at all."""
        storage.check_output(os.fspath(path), overwrite)
        summary = self._stacked([model._paper.result.summary() for model in self.values()])
        files = _files(self._shown, summary.reset_index())
        storage.write_folder(os.fspath(path), files, overwrite)

    @classmethod
    @in_python
    def load(cls, path: PathLike) -> DacCoxModels:
        """Open a folder that `save` or `daccox fit` wrote for several models."""
        return cls(Collection.load(os.fspath(path)))

    def _subgroup(self, part: FitKey) -> str:
        parts = (*self._models, *self._collection.failures)
        is_plain = len({other.column for other in parts if other.level}) == 1
        return part.level if is_plain or not part.level else f"{part.column}={part.level}"

    def _key(self, part: FitKey) -> Key:
        return (part.model, self._subgroup(part)) if part.level else part.model

    def __getitem__(self, key: str | tuple[str, object]) -> DacCoxModel:
        name, level = key if isinstance(key, tuple) and len(key) == 2 else (key, None)
        text, failures = object_text(level) or "", self._collection.failures
        own = [part for part in (*self._models, *failures) if part.model == name]
        found = [p for p in own if text in (p.level, p.level and f"{p.column}={p.level}")]
        if text and not found:  # 1.0 for 1, or True for true
            found = [p for p in own if p.level and Vocabulary((p.level,)).places([text])[0] == 0]
        if len(found) != 1:
            raise KeyError(f"There is no model {key!r}. There are {listed(list(self))}.")  # type: ignore[arg-type]
        if found[0] in failures:
            raise _NotFitted(f"{found[0]} could not be fitted: {failures[found[0]]}")
        return self._models[found[0]]

    def __iter__(self) -> Iterator[Key]:
        return map(self._key, self._models)

    def __len__(self) -> int:
        return len(self._models)

    def _overview(self) -> PaperTable:
        return self._shown.table("comparison" if len(self._shown.lines()) else "hazard-ratios")

    def __repr__(self) -> str:
        failed = [f"Not fitted: {part}. {why}" for part, why in self._collection.reasons.items()]
        return "\n\n".join([repr(self._overview()), *failed])

    def _repr_html_(self) -> str:
        failed = [f"Not fitted: {part}. {why}" for part, why in self._collection.reasons.items()]
        notes = (f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(x)}</p>' for x in failed)
        return "".join([self._overview()._repr_html_(), *notes])


class _NotFitted(DataError, KeyError):
    """It is a missing key too, so that `in` and `get` work."""

    __str__ = DataError.__str__


@in_python
def fit_many(
    table: TableLike,
    models: Mapping[str, DacCox] | DacCox,
    by: Names | Mapping[str, Names] = (),
    *,
    overall: bool = False,
    curves: Mapping[str, object] | None = None,
) -> DacCoxModels:
    """Fit several models from one reading of a table. Each equals its fit apart.

    One that cannot be fitted gives a warning, and is listed in `failures`.

    - `models`: the estimators, by name
    - `by`: columns whose levels are subgroups, each column in turn; or those for each model by name
    - `overall`: with `by`, fit each model to everyone too
    - `curves`: keywords of `survival_curves`, such as `by`, to add the first model's observed risks

    >>> import pandas as pd
    >>> from spark_daccox import DacCox, fit_many
    >>> table = pd.DataFrame({"days": range(100), "died": 1, "ill": [1, 1, 0] * 20 + [0] * 40})
    >>> table["sex"] = ["female", "male"] * 50
    >>> cox = DacCox(time="days", event="died", covariates="ill", penalty="none")
    >>> models = fit_many(table, {"crude": cox}, by="sex")
    >>> list(models)
    [('crude', 'female'), ('crude', 'male')]
    >>> models["crude", "female"].n_subjects
    50
    """
    models = {"model": models} if isinstance(models, DacCox) else models
    if not isinstance(models, Mapping) or not models:
        raise DataError("Give the models by name, as in {'crude': DacCox(...)}.")
    for name, estimator in models.items():
        if not (isinstance(name, str) and name.strip() and isinstance(estimator, DacCox)):
            raise DataError(
                f"Each model is a DacCox under a name in text, but {name!r} has a "
                f"{type(estimator).__name__}."
            )
    if not isinstance(by, Mapping):
        by = dict.fromkeys(models, settings.build(ManyOptions, {"by": by}).by)
    for name in by.keys() - models.keys():
        raise DataError(f"by= names a model {name!r}, but there are {listed(list(models))}.")
    asked = {
        name: (cox._options, settings.build(ManyOptions, {"by": by.get(name), "overall": overall}))
        for name, cox in models.items()
    }
    return DacCoxModels(run(table, asked, curves))


def _files(shown: Comparison, summary: pd.DataFrame) -> dict[str, bytes]:
    collection = shown.collection
    found = {INDEX: collection.index(), "coefficients.csv": storage.csv_bytes(summary)}
    if shown.families:
        found["heterogeneity.csv"] = storage.csv_bytes(collection.tests)
    if collection.curves:
        found["curves.csv"] = storage.csv_bytes(collection.curves.steps())
    each = {part: model_folder.derived_files(paper) for part, paper in shown.papers.items()}
    for name in {name for tables in each.values() for name in tables}:
        stacked = {part[:3]: tables[name] for part, tables in each.items() if name in tables}
        whole = pd.concat(stacked, names=["model", "column", "subgroup", None])
        found[name] = storage.csv_bytes(whole.droplevel(-1).reset_index())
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
    for name, own_table in _derived(shown).items():
        made |= {f"{name}.{form}": partial(own_table._file, form) for form in FORMATS}
    made["report.html"] = lambda: _report(shown, table, pictures()).encode()
    found |= optional_files(made)
    figures = {
        f"{picture.id}.{form}": partial(figure_bytes, picture.make, form)
        for picture in (pictures() if "report.html" in found else [])
        for form in ("png", "pdf")
    }
    return found | optional_files(figures)


def _derived(shown: Comparison) -> dict[str, PaperTable]:
    """Each model's further tables, by the name of their files."""
    folders = folders_of(shown.papers)
    return {
        f"{folders[part].rpartition('/')[2]}-table{number}": table._of(shown.name(part))
        for part, paper in (shown.wholes or shown.papers).items()
        for number, table in enumerate(model_folder.derived_tables(paper), 1)
    }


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
        for card in page.cards(paper.lines, paper.statement)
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
        tables=[*map(table, kinds), *_derived(shown).values()],
        methods=methods,
        models={shown.name(part): paper.statement for part, paper in shown.papers.items()},
        facts=shown.first.facts,
        footnote="".join(shown.first.on_rounding),
    )
