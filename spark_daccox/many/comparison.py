"""Several models as a paper shows them: side by side, and one exposure across them all."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spark_daccox.errors import DataError
from spark_daccox.many.collection import Collection, FitKey, file_name
from spark_daccox.many.heterogeneity import is_testable
from spark_daccox.phrases import listed
from spark_daccox.predict import effects, model_folder
from spark_daccox.report import formats, lines, paper_tables
from spark_daccox.report.page import plots
from spark_daccox.report.paper import Paper, notes_on
from spark_daccox.report.rendering import Picture
from spark_daccox.report.statement import INTERACTIONS, series
from spark_daccox.report.table import PaperTable
from spark_daccox.support.settings import suggestion
from spark_daccox.terms.term import Spline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("hazard-ratios", "comparison", "characteristics")
_MOST_LINES = 120  # of a comparison, unless its terms are named
_MARK = "\x1f"  # sets a name apart, and is never shown
_Measure = tuple[frozenset[float], frozenset[str]]  # a variable's units and reference levels


@dataclass(frozen=True, eq=False)
class Comparison:
    collection: Collection

    @cached_property
    def papers(self) -> dict[FitKey, Paper]:
        return {part: Paper(result) for part, result in self.collection.results.items()}

    @cached_property
    def _lines(self) -> dict[FitKey, pd.DataFrame]:
        return _aligned({part: paper.lines for part, paper in self.papers.items()})

    @cached_property
    def families(self) -> dict[FitKey, dict[FitKey, Paper]]:
        found: dict[FitKey, dict[FitKey, Paper]] = {}
        for part, paper in self.papers.items():
            if part.level:
                found.setdefault(part.family, {})[part] = paper
        return found

    @cached_property
    def wholes(self) -> dict[FitKey, Paper]:
        return {part: paper for part, paper in self.papers.items() if not part.level}

    @cached_property
    def first(self) -> Paper:
        return next(iter(self.papers.values()))

    @cached_property
    def level(self) -> float:
        return self.first.result.options.level

    def model_name(self, part: FitKey) -> str:
        return self.papers[part].result.labels.get(part.model, part.model)

    def level_name(self, part: FitKey) -> str:
        return self.papers[part].result.labels.get(f"{part.column}={part.level}", part.level)

    def name(self, part: FitKey) -> str:
        """Its model is left out if there is no other."""
        is_alone = len({other.model for other in self.papers}) == 1
        if not part.level:
            return "All" if is_alone and self.families else self.model_name(part)
        subgroup = f"{self.papers[part].named(part.column)}: {self.level_name(part)}"
        return subgroup if is_alone else f"{self.model_name(part)}, {subgroup}"

    @property
    def title(self) -> str:
        words = [
            replace(p.statement, facts=p.facts | {"subgroup": None}) for p in self.papers.values()
        ]
        outcomes = {(own.option("event"), own.option("event_value")) for own in words}
        exposed = next((own for own in words if own.exposures), None)
        if len(outcomes) > 1:
            topic = f"{exposed.topic} and" if exposed else "Hazard ratios for"
            return f"{topic} {len(outcomes)} outcomes"
        return (exposed or max(words, key=lambda own: len(own.terms))).title

    def lines(self, terms: Sequence[str] | None = None) -> pd.DataFrame:
        """Each term's unpenalized hazard ratio in each model, and then in each subgroup."""
        chosen, rows = self._terms(terms), []
        tests = self.collection.tests.set_index(["model", "by", "variable"])["p_value"].to_dict()
        n_models = len({family.model for family in self.families})
        for key, line in chosen.assign(label=chosen["label"] + _against(chosen)).iterrows():
            is_named = len(chosen) == 1 and any(key in self._lines[w].index for w in self.wholes)
            term = line["term"]
            for family, papers in ((None, self.wholes), *self.families.items()):
                having = {p: paper for p, paper in papers.items() if key in self._lines[p].index}
                variable, p_value = term if line["is_code"] else line["model_variable"], np.nan
                if family and len(having) > 1 and not line["at"]:
                    p_value = tests.get((*family[:2], variable), np.nan)
                for part, paper in having.items():
                    heading, level = line["label"], self.name(part)
                    if family:
                        by, level = paper.named(part.column), self.level_name(part)
                        by += f" ({self.model_name(part)})" * (n_models > 1)
                        heading = by if is_named else f"{heading}, by {by}"
                    names = {"heading": heading, "level": level, "label": f"{heading}: {level}"}
                    own = {"variable": repr((key, family)), "joint_p": p_value}
                    rows.append(_unpenalized(paper, term) | names | own)
        return pd.DataFrame(rows, columns=None if rows else [*self.first.lines.columns])

    def forest(self, found: pd.DataFrame, limits: tuple[float, float] | None = None) -> Figure:
        fine_gray = (paper.result.options.fine_gray for paper in self.papers.values())
        return plots().forest(
            found,
            level=self.level,
            sort=False,
            columns=1,
            limits=limits,
            unit=self.first.statement.unit,
            heterogeneity="P het." * bool(self.families),
            ratio=formats.ratio_name(*fine_gray, unit=self.first.statement.unit),
        )

    def _terms(self, names: Sequence[str] | None) -> pd.DataFrame:
        """The exposures; or else the terms that all the models have, as a crude one names them."""
        every = lines.in_order(list(self._lines.values()))
        every = every[(every["note"] != "reference") & ~every["is_curve"]]
        if names is not None:
            names = [names] if isinstance(names, str) else list(names)
            known = [*every["term"], *every["model_variable"]]
            if unknown := [name for name in names if name not in known]:
                raise DataError(
                    f"No model has a hazard ratio for {listed(unknown)}."
                    f"{suggestion(unknown[0], known)} For a spline, use a model's plot_effect."
                )
            return every[every["term"].isin(names) | every["model_variable"].isin(names)]
        exposed = {term.name for paper in self.papers.values() for term in paper.exposures}
        if exposed:
            return every[every["term"].isin(exposed)]
        models: dict[str, set[str]] = {}
        for part, paper in self.papers.items():
            models.setdefault(part.model, set()).update(paper.lines.index)
        shared = every[every["term"].isin(set.intersection(*models.values()))]
        found = (shared if len(shared) else every).sort_values("is_code", kind="stable")
        return found.head(max(_MOST_LINES // len(self.papers), 1))

    def table(
        self, kind: str, terms: Sequence[str] | None = None, decimals: int | None = None
    ) -> PaperTable:
        if kind not in KINDS:
            raise DataError(f"--kind takes one of {', '.join(KINDS)}, not {kind!r}.")
        if terms is not None and kind != "comparison":
            raise DataError("--terms chooses the terms of a comparison. Give --kind comparison.")
        if kind == "characteristics":
            return self._characteristics()
        is_compared, shown = kind == "comparison", self.wholes or self.papers
        if is_compared:
            models, notes = {"": self.lines(terms)}, self.notes()
        else:
            models = {self.name(part): self._lines[part] for part in shown}
            notes = [self._on(part, paper) for part, paper in shown.items()]
            notes += [*notes_on(list(models.values())), *self._not_fitted()]
            notes += self.first.on_rounding
        return paper_tables.hazard_ratios(
            self.title + ", by model and subgroup" * (is_compared and bool(self.families)),
            models,
            notes,
            level=self.level,
            unit=self.first.statement.unit,
            decimals=decimals,
            heterogeneity="P for heterogeneity" * is_compared,
        )

    def _on(self, part: FitKey, paper: Paper) -> str:
        words = replace(paper.statement, facts=paper.facts | {"subgroup": None})
        first, *rest = words.notes()
        return " ".join([f"{self.name(part)}: {first[0].lower()}{first[1:]}", *rest])

    def notes(self) -> list[str]:
        """For the comparison, as a table or as a plot."""
        notes, papers = [], self.papers.values()
        models = dict.fromkeys(part.model for part in self.papers)
        kinds: dict[str, list[str]] = {}
        for model in models:
            part = next(part for part in self.papers if part.model == model)
            words = self.papers[part].statement
            kinds.setdefault(words.kind, []).append(self.model_name(part))
            if words.exposures and not words.terms.query("is_exposure")["is_curve"].all():
                notes.append(f"{self.model_name(part)}: {words.adjustment}.")
            elif words.weighting:
                notes.append(f"{self.model_name(part)}: {words.weighting}.")
        if any(p.result.options.weights and not p.facts.get("is_counted") for p in papers):
            notes.append("The counts are not weighted.")
        notes += filter(None, dict.fromkeys(paper.statement.pooling for paper in papers))
        if any(paper.result.options.competing for paper in papers):
            notes += [f"From a {kind} model: {series(names, 12)}." for kind, names in kinds.items()]
        if self.families:
            robust = any(p.result.options.cluster and is_testable(p.result) for p in papers)
            names = dict.fromkeys(self.model_name(part) for part in self.papers if part.level)
            notes.append(
                f"Each subgroup has its own fit{f' of {series([*names])}' * (len(models) > 1)}. "
                "The P value for heterogeneity is a Wald test that a "
                "variable's effect is the same in all"
                + ", and allows for clusters that span them" * robust
                + "."
            )
        if shrunk := [
            self.name(part) for part, p in self.papers.items() if p.result.lacks_full_fit
        ]:
            notes.append(
                f"Shrunk and not tested, for want of an unpenalized fit: {series(shrunk, 12)}."
            )
        elif any(paper.statement.is_penalized for paper in papers):
            notes.append("These estimates are unpenalized, with every covariate in the model.")
        if any((p.lines["is_exposure"] & p.lines["is_product"]).any() for p in papers):
            notes.append(INTERACTIONS)
        return [*notes, *self._not_fitted(), *self.first.on_rounding]

    def _not_fitted(self) -> list[str]:
        names = [f"“{part}”" for part in self.collection.failures]
        return [f"Could not be fitted, and not shown: {series(names, 12)}."] if names else []

    def methods(self, paper: Paper, by: Sequence[str], is_whole: bool) -> str:
        """Of one model. `paper` is its fit to everyone or, if there is none, to a subgroup."""
        if not by:
            return paper.statement.methods()
        shared = " The subgroups shared their knots." * bool(paper.result.terms.bases)
        robust = ", allowing for clusters that span them" * bool(paper.result.options.cluster)
        test = ", and tested heterogeneity by a Wald test of the subgroups' unpenalized estimates"
        test = (test + robust) * is_testable(paper.result)
        return paper.statement.methods(
            f"We {'also ' * is_whole}fitted the model within each level of "
            f"{series([*map(paper.named, by)])}{test}.{shared}"
        )

    def _characteristics(self) -> PaperTable:
        """Of the model with the most terms, and of its subgroups if one column makes them."""
        papers = self.wholes or self.papers
        fullest = max(papers, key=lambda part: len(papers[part].counted))
        own = [family for family in self.families if family.model == fullest.model]
        groups = {"All": papers[fullest].counted} if self.wholes else {}
        if len(own) == 1 or not self.wholes:
            for part, paper in self.families[own[0]].items():
                groups[f"{paper.named(part.column)}: {self.level_name(part)}"] = paper.counted
        notes, unit = papers[fullest].table_1_notes(), papers[fullest].statement.unit
        if len({part.model for part in self.papers}) > 1:
            notes.append(f"These are the {unit}s of the model “{self.model_name(fullest)}”.")
        notes += self._not_fitted()
        return paper_tables.characteristics(self.first.table_1, groups, notes, unit)

    def curves(self) -> Iterator[Picture]:
        """Each model's splines of an exposure, and then its subgroups' on shared axes."""
        for part, paper in self.wholes.items():
            for picture in model_folder.effect_pictures(paper):
                if picture.leads or not paper.exposures:
                    name = file_name(f"{part.model}-{picture.id}")
                    caption = f"{self.model_name(part)}: {paper.statement.adjustment}."
                    yield replace(picture, id=name, caption=caption * bool(paper.exposures))
        for family, papers in self.families.items():
            first = next(iter(papers.values()))
            terms = first.result.terms
            splines = [t for t in first.exposures or terms if isinstance(t, Spline)]
            columns = dict.fromkeys(name for term in splines for name in terms.inputs(term))
            for number, column in enumerate(
                columns if len(papers) <= effects.MOST_GROUPS else (), 1
            ):
                yield Picture(
                    file_name(f"{family.model}-{family.column}-effect{number}"),
                    f"{first.statement.ratio} of {first.named(column)} "
                    f"by {first.named(family.column)}",
                    partial(self._curves_by_subgroup, papers, column),
                    self._on_heterogeneity(
                        family, {term.variable for term in splines if column in terms.inputs(term)}
                    ),
                )

    def _curves_by_subgroup(self, papers: dict[FitKey, Paper], column: str) -> Figure:
        """Over the range that they all have, and against one value."""
        spreads = [paper.result.terms.spreads[column] for paper in papers.values()]
        ends = np.array([effects.bulk(paper.result, column) for paper in papers.values()])
        limits = ends[:, 0].max(), ends[:, 1].min()
        limits = limits if limits[0] < limits[1] else (limits[1], limits[0])
        reference = min(max(spreads[0].typical, limits[0]), limits[1])
        found = [
            effects.effect(p.result, column, reference, limits=limits) for p in papers.values()
        ]
        named = zip(found, papers, strict=True)
        table = pd.concat([own.table.assign(group=self.level_name(part)) for own, part in named])
        whole = self.wholes.get(FitKey(next(iter(papers)).model))
        bars = whole.result.histograms.get(column) if whole else None
        return model_folder.draw_effect(
            replace(found[0], table=table, is_dropped=False, histogram=bars)
        )

    def _on_heterogeneity(self, family: FitKey, variables: set[str]) -> str:
        tests = self.collection.tests
        own = tests[(tests["model"] == family.model) & (tests["by"] == family.column)]
        values = [formats.p_value(p) for p in own["p_value"][own["variable"].isin(variables)]]
        tested = f" P for heterogeneity: {series(values)}." * any(values)
        return f"The subgroups share their knots.{tested}"


def _unpenalized(paper: Paper, term: str) -> dict[str, object]:
    """With the counts of the whole fit. Selection may keep a term in one fit and not in another."""
    line, everyone = paper.unpenalized.lines.loc[term], paper.counted.iloc[-1]
    return {
        **line[["coef", "se", "hazard_ratio", "lower", "upper", "p_value", "note"]],
        **everyone[["subjects", "events"]],
        "selected": True,
        "is_exposure": True,  # so that it keeps its line, even with no estimate
    }


def _aligned(fits: Mapping[FitKey, pd.DataFrame]) -> dict[FitKey, pd.DataFrame]:
    """Lines share a row only if they are in the same units, and against the same level.

    A variable that the fits measure in several ways becomes one variable for each.
    The model's own names stay in `term` and `model_variable`.
    """
    measures = {part: _measures(frame) for part, frame in fits.items()}
    ways: dict[str, list[_Measure]] = {}
    for own in measures.values():
        for variable, measure in own.items():
            if measure not in ways.setdefault(variable, []):
                ways[variable].append(measure)
    found = {}
    for part, frame in fits.items():
        frame = frame.assign(term=frame.index, model_variable=frame["variable"])
        way = {name: _MARK * ways[name].index(own) for name, own in measures[part].items()}
        for variable in (name for name in way if len(ways[name]) > 1):
            units, references = map(set, zip(*ways[variable], strict=True))
            at = frame["variable"] == variable
            if len(units) > 1:
                frame.loc[at & (frame["per"] == 1), ["label", "level"]] += ", per 1"
            if len(references) > 1:
                is_headed = at & (frame["heading"] != "") & ~frame["is_by_group"]
                frame.loc[is_headed, "heading"] += _against(frame[at])
        mark = frame["variable"].map(way)
        frame = frame.assign(variable=frame["variable"] + mark)
        found[part] = frame.set_axis(pd.Index(frame["term"] + mark, name=None, dtype=object))
    return found


def _against(frame: pd.DataFrame) -> pd.Series:
    """What to add to each line's name, where no row shows its reference."""
    return frame["against"].map(lambda level: level and f", against {level}")


def _measures(frame: pd.DataFrame) -> dict[str, _Measure]:
    return {
        variable: (frozenset(own["per"]), frozenset(own["against"] + own["at"]))
        for variable, own in frame[["variable", "per", "against", "at"]].groupby(
            "variable", sort=False
        )
    }
