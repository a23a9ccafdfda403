"""A fitted model as a paper shows it: its lines (see `lines.py`), its words, its tables."""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats
from spark_daccox.data.describing import EVERYONE, is_stratum
from spark_daccox.errors import DataError
from spark_daccox.fit import labels, units
from spark_daccox.fit.hypotheses import combined_in, p_value_in
from spark_daccox.fit.result import Result, group_of
from spark_daccox.io.cells.text import object_text
from spark_daccox.phrases import SMALL
from spark_daccox.report import formats, lines, paper_tables, small_counts
from spark_daccox.report.crossover import CrossoverStatement
from spark_daccox.report.shown import shown, shown_tests
from spark_daccox.report.statement import INTERACTIONS, Statement, facts_of, series
from spark_daccox.report.table import PaperTable
from spark_daccox.terms.columns import ParsedColumns
from spark_daccox.terms.expression import LOGICAL, ConstantDays, inputs_of
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import (
    Code,
    CrossColumn,
    DailyLevel,
    Indicator,
    Level,
    Logical,
    Period,
    Spline,
    Term,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_ESTIMATE = {"selected": False, "is_fitted": False, "note": "reference"}


@dataclass(frozen=True, eq=False)
class Paper:
    fitted: Result

    @cached_property
    def result(self) -> Result:
        return shown(self.fitted)

    @cached_property
    def exposures(self) -> list[Term]:
        names, terms = self.result.options.exposure, self.result.terms
        return list(itertools.compress(terms, labels.exposures(names, terms)))

    @cached_property
    def units(self) -> list[str]:
        return units.texts(self.result.options, self.result.terms, self.result.estimates["per"])

    @cached_property
    def lines(self) -> pd.DataFrame:
        """Every term and reference level, the exposures first."""
        result, terms = self.result, self.result.terms
        exposures = {term.name for term in self.exposures}
        groupings, joint = _groupings(terms), {}
        if result.covariance is not None:
            joint = shown_tests(self.fitted)["p_value"].to_dict()
            joint |= {v: _p_of_difference(result, v, g) for v, g in groupings.items()}
        sizes = Counter(term.variable for term in terms)
        moved, typical = self._moved
        estimates = lines.estimates(moved).to_dict("index")
        fitted = {(term.variable, part.name) for term in terms for part in term.parts}
        rows: dict[str, dict[str, object]] = {}
        for term, per, unit in zip(terms, result.estimates["per"], self.units, strict=True):
            own = {"is_exposure": term.name in exposures, "per": per, "joint_p": np.nan}
            n_grouping = len(groupings.get(term.variable, ()))
            own |= {"is_product": len(term.parts) > 1 + n_grouping, "is_by_group": n_grouping > 0}
            own["at"] = "".join(itertools.starmap(self._at, typical.get(term.name, {}).items()))
            firsts = [Level(p.column, ref) for p in term.parts if (ref := terms.reference(p))]
            firsts = [first for first in firsts if (term.variable, first.name) not in fitted]
            own["against"] = " × ".join(map(self._level, firsts))
            if sizes[term.variable] > 1 and not isinstance(term, Code):
                own["joint_p"] = joint.get(term.variable, np.nan)
            if firsts and len(term.parts) == 1:
                (first,) = firsts
                rows.setdefault(first.name, _NO_ESTIMATE | own | self._names(first, "", True))
            grouped = sizes[term.variable] > 1 or isinstance(term, Indicator)
            rows[term.name] = (
                estimates[term.name] | own | self._names(term, f"{unit}{own['at']}", grouped)
            )
            if n_grouping and own["against"]:  # it has no row for its reference
                rows[term.name]["heading"] = f"{rows[term.name]['name']}, against {own['against']}"
        frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term", dtype=object))
        if not rows:  # a baseline alone
            frame = lines.estimates(result).assign(
                name="", code="", label="", unscaled="", is_by_group=False, is_in_period=False
            )
        frame = lines.in_order([frame])
        return frame if result.description is None else frame.join(self._counts)

    @cached_property
    def _moved(self) -> tuple[Result, dict[str, dict[str, float | None]]]:
        return _at_typical_values(self.result)

    def _at(self, column: str, value: float | None) -> str:
        name = self.named(column)
        return (
            f", where the basis of {name} is 0" if value is None else f", at {name} {value:,.10g}"
        )

    @cached_property
    def unpenalized(self) -> Paper:
        """Of the fit with every term, whatever the inference."""
        if not (self.statement.is_textbook and self.statement.is_penalized):
            return self
        own = self.result.estimates
        every = own.assign(coef=own["coef_unpenalized"], se=own["se_unpenalized"], selected=True)
        return Paper(replace(self.result, estimates=every, covariance=None))

    @property
    def at_level(self) -> Callable[[float], pd.DataFrame] | None:
        """Gives the intervals at another level, for a figure that keeps only the largest terms."""
        is_plain = self.statement.is_textbook or self.result.lacks_full_fit
        return None if is_plain else self._moved[0].summary

    @cached_property
    def _counts(self) -> pd.DataFrame:
        described = self.result.described()
        table = described.table
        texts = {name: counts.map(formats.count) for name, counts in described.counts().items()}
        if self.result.options.is_crossover:
            days = table["person_time"].round()
            texts["events"] = days.map(formats.count).mask(days.isna(), "")
        table = table.assign(n_events=table["events"].mask(texts["events"] == SMALL), **texts)
        # Everyone's counts would be taken for a group's, and one level's for all of a curve's.
        is_all = (
            table[["events", "person_time"]] == table.iloc[-1][["events", "person_time"]]
        ).all(axis=1)
        grouped = [
            term.name
            for term in self.result.terms
            if isinstance(term, DailyLevel)
            or (group_of(term) and (is_all[term.name] or _is_curve(term)))
        ]
        table.loc[grouped, list(texts)] = ""
        return table

    @property
    def counted(self) -> pd.DataFrame:
        """The lines of Table 1: no spline's columns and no products, then strata and everyone."""
        terms = self.result.terms
        odd = {t.variable for t in terms if len(t.parts) > 1 or isinstance(t, (Spline, DailyLevel))}
        found = self.lines[~self.lines["variable"].isin(odd)].assign(label=lambda f: f["unscaled"])
        found = found[:0] if self.result.options.is_crossover else found
        everyone = self._counts.loc[[EVERYONE]].assign(is_share=True, note="")
        strata = self._counts.query("stratum != ''")
        names = [self.grouping(column) for column in strata["stratum"]]
        levels = [key.removeprefix(f"strata({c})=") for key, c in strata["stratum"].items()]
        given = zip(strata["stratum"], levels, strict=True)
        levels = [self.result.labels.get(f"{column}={level}", level) for column, level in given]
        variables = [f"strata({column})" for column in strata["stratum"]]
        strata = strata.assign(variable=variables, heading=names, level=levels, label=levels)
        strata = lines.completed(strata.assign(note="", selected=False))
        return pd.concat([frame for frame in (found, strata, everyone) if len(frame)])

    def named(self, name: str) -> str:
        """A column's label. In a formula's term, such as log(income), each column gets its own."""
        given = self.result.labels
        return given.get(name) or re.sub(r"[^\W\d][\w.]*\b(?!\()", self._word, name)

    def _word(self, word: re.Match[str]) -> str:
        is_term = word.string in self.result.terms.derived
        return self.result.labels.get(word[0], word[0]) if is_term else word[0]

    def _variable(self, part: Term) -> str:
        if isinstance(part, Code) and part.column not in self.result.labels:
            return self._categories.get(part.column, part.column)
        if isinstance(part, Spline) and part.variable not in self.result.labels:
            shape = "polynomial" if part.basis.family == "poly" else "spline"
            if isinstance(part, CrossColumn):
                shape = f"lags {part.lags[0]} to {part.lags[-1]}"
            return f"{self.named(part.column)} ({shape})"
        return "time" if isinstance(part, Period) else self.grouping(part.variable)

    def grouping(self, name: str) -> str:
        """A call that only groups one column goes by that column's name."""
        inputs = inputs_of([name], self.result.terms.derived)
        is_grouping = re.match(r"(cut|factor|as\.factor|relevel|strata)\(", name)
        is_alone = is_grouping and len(inputs) == 1 and name not in self.result.labels
        return self.named(inputs[0] if is_alone else name)

    @cached_property
    def _categories(self) -> dict[str, str]:
        """A heading for each list of codes that is called phecodes, and holds none."""
        found = {}
        for column, known in self.result.terms.vocabularies.items():
            is_named = all(Code(column, c).name in self.result.labels for c in known.labels)
            is_misnamed = "phecode" in column.lower() and not (known.is_factor or is_named)
            if is_misnamed and labels.are_icd_categories(known.labels):
                has_letters = not all(map(str.isdigit, known.labels))
                found[column] = "ICD category" if has_letters else "Diagnosis category"
        return found

    def _given(self, term: Term) -> str | None:
        return self.result.labels.get(term.name) or self._format_1_labels.get(term.name)

    @cached_property
    def _format_1_labels(self) -> dict[str, str]:
        """It kept a label only with its term."""
        pairs = zip(self.result.terms.names, self.result.estimates["label"], strict=True)
        return {} if self.result.labels else {k: label for k, label in pairs if label != k}

    def level(self, column: str, value: object) -> str:
        text = object_text(value) or ""
        names = (column, *inputs_of([column], self.result.terms.derived))
        return next(filter(None, (self.result.labels.get(f"{n}={text}") for n in names)), text)

    def _level(self, part: Term) -> str:
        if isinstance(part, Indicator):
            return self._given(part) or part.label
        return part.name.removeprefix(part.spline) if isinstance(part, Spline) else ""

    def _names(self, term: Term, unit: str, grouped: bool) -> dict[str, Any]:
        name = " × ".join(map(self._variable, term.parts))
        level = self._given(term) or ", ".join(filter(None, map(self._level, term.parts)))
        label = f"{name}: {level}" if level and level != name else name
        if self._given(term) and not (grouped and term.variable in self.result.labels):
            label = level  # the user's own label is enough
        return {
            "variable": term.variable,
            "name": name,
            "heading": name * grouped,
            "level": level + unit,
            "label": label + unit,
            "unscaled": label,
            "code": "" if term.column in self._categories else term.name,
            "is_in_period": bool(term.period),
            "is_code": isinstance(term, Code),
            "is_curve": _is_curve(term),
        }

    @cached_property
    def facts(self) -> dict[str, Any]:
        facts = facts_of(self.result)
        for column, heading in self._categories.items():
            texts = facts["warnings"]
            facts["warnings"] = [text.replace(f"'{column}=", f"'{heading} ") for text in texts]
        return facts

    @cached_property
    def statement(self) -> Statement:
        kind = CrossoverStatement if self.result.options.is_crossover else Statement
        return kind(self.lines, self.facts, self.result.labels)

    def table(self, kind: str, decimals: int | None = None) -> PaperTable:
        words = self.statement
        if kind == "characteristics":
            groups = {"All": self.counted}
            return paper_tables.characteristics(
                self.table_1, groups, self.table_1_notes(), words.unit
            )
        if kind != "hazard-ratios":
            raise DataError(f"One model's table is hazard-ratios or characteristics, not {kind!r}.")
        return paper_tables.hazard_ratios(
            words.title,
            {"": self.lines},
            [*words.notes(), *notes_on([self.lines]), *self.on_rounding],
            level=self.result.options.level,
            unit=words.unit,
            decimals=decimals,
        )

    def forest(self, found: pd.DataFrame, **how: Any) -> Figure:
        """Of these lines. `how` is as for the forest plot."""
        from spark_daccox.report.forest_plot import forest  # matplotlib is slow to import

        options = self.result.options
        ratio = formats.ratio_name(options.fine_gray, unit=options.unit)
        return forest(found, level=options.level, unit=options.unit, ratio=ratio, **how)

    @property
    def on_rounding(self) -> list[str]:
        return [small_counts.NOTE] if self.facts.get("is_rounded") else []

    @property
    def table_1(self) -> str:
        return f"Characteristics of the {'cases' if self.result.options.is_crossover else 'cohort'}"

    def table_1_notes(self) -> list[str]:
        options, terms = self.result.options, self.result.terms
        weights = options.weights and self.named(options.weights)
        is_counted = self.facts.get("is_counted")
        notes = {
            f"Person-time is in the units of {self.named(options.time)}.": options.time
            and not options.origin,
            "Person-time is in days.": options.origin,
            "A subject counts under each level that it ever had, and its numbers are those at "
            "entry.": options.start and options.id,
            "Daily exposures are averaged over the days at risk.": options.time
            and terms.daily_columns,
            f"Each row counts for the number of people in {weights}.": is_counted,
            f"Nothing here is weighted by {weights}.": weights and not is_counted,
        }
        return [text for text, is_so in notes.items() if is_so] + self.on_rounding


def _is_curve(term: Term) -> bool:
    return any(isinstance(part, Spline) for part in term.parts)


def notes_on(models: list[pd.DataFrame]) -> list[str]:
    """What a table of these models' lines needs explained, and what it leaves out."""
    kept = pd.concat([lines.kept(frame) for frame in models])
    every = pd.concat(models)
    absent = every[~every.index.isin(kept.index) & ~every["variable"].isin(kept["variable"])]
    absent, is_tested = absent[~absent["is_code"]], kept["joint_p"].notna()
    by_group = list(dict.fromkeys(kept["name"][is_tested & kept["is_by_group"]]))
    others, is_joint = "Any other" if by_group else "The", is_tested & ~kept["is_by_group"]
    notes = {
        f"For {series(by_group)}, each effect is that within one group, and the first P tests "
        "whether the effect differs between groups.": by_group,
        f"{others} P value of a heading or a curve tests its terms jointly.": is_joint.any(),
        "Beside an effect within a period, the counts are of everyone at risk in it.": (
            kept["is_in_period"] & (kept.get("subjects", "") != "")
        ).any(),
        INTERACTIONS: kept["is_product"].any(),
        "A level that was not selected is pooled with the reference.": (
            ~kept["is_fitted"] & (kept["note"] == "") & (kept["heading"] != "")
        ).any(),
    }
    found = [text for text, is_so in notes.items() if is_so]
    for is_aliased, why in ((False, "Not selected"), (True, "Constant or collinear")):
        is_so = absent.groupby("variable")["note"].transform(lambda n: "aliased" in set(n))
        if names := list(dict.fromkeys(absent["name"][is_so.astype(bool) == is_aliased])):
            found.append(f"{why}, and not shown: {series(names, 12)}.")
    return found


def _groupings(terms: Terms) -> dict[str, list[int]]:
    """The variables that have an effect in each group or period, as x:strata(g) and g/x do.

    With each come the places of the parts that make the groups: those with a reference level too.
    """
    products: dict[str, list[Term]] = defaultdict(list)
    for term in terms:
        if len(term.parts) > 1:
            products[term.variable].append(term)
    found = {}
    for variable, own in products.items():
        parts = own[0].parts
        whole = [i for i in range(len(parts)) if any(_is_first(t.parts[i], terms) for t in own)]
        if len(whole) == len(parts):  # its terms are cells, and only a baseline sets groups apart
            whole = [i for i in whole if isinstance(parts[i], Period) or is_stratum(parts[i])]
        if 0 < len(whole) < len(parts):
            found[variable] = whole
    return found


def _is_first(part: Term, terms: Terms) -> bool:
    if isinstance(part, Period):
        return part.after is None
    first = LOGICAL[False] if isinstance(part, Logical) else terms.reference(part)
    return isinstance(part, Indicator) and part.label == first


def _p_of_difference(result: Result, variable: str, grouping: Sequence[int]) -> float:
    """Of a Wald test that the variable's effects are the same in all its groups."""
    fit = result.reported
    table = fit.estimates
    alike: dict[tuple[Term, ...], list[int]] = defaultdict(list)
    for at in np.flatnonzero(table["selected"] & np.isfinite(table["se"])).tolist():
        if (term := fit.terms.terms[at]).variable == variable:
            alike[tuple(p for k, p in enumerate(term.parts) if k not in grouping)].append(at)
    pairs = [(first, later) for first, *others in alike.values() for later in others]
    weights = np.zeros((len(pairs), len(table)))
    for row, pair in zip(weights, pairs, strict=True):
        row[list(pair)] = -1, 1
    return p_value_in(fit, weights)


def _at_typical_values(result: Result) -> tuple[Result, dict[str, dict[str, float | None]]]:
    """A term that is crossed with a spline has its own coefficient where the basis is 0.

    That is at a boundary knot, or nowhere. This moves it to the typical value of the spline's
    column, and gives those values by term. They are None where it cannot be moved.
    """
    fit, terms = result.reported, result.terms
    table = fit.estimates.copy()
    places = {frozenset(term.parts): i for i, term in enumerate(terms)}
    weights: dict[int, Floats] = {}
    values: dict[str, dict[str, float | None]] = defaultdict(dict)
    for i, term in enumerate(terms):
        splines = [part for part in term.parts if isinstance(part, Spline)]
        own = places.get(frozenset(term.parts) - {*splines})
        if not splines or own is None or not table["selected"][[i, own]].all():
            continue
        columns = [name for part in splines for name in terms.inputs(part)]
        if fit.covariance is None or not {*columns} <= terms.spreads.keys():
            values[terms.terms[own].name] |= dict.fromkeys(columns)
            continue
        typical = {name: terms.spreads[name].typical for name in columns}
        values[terms.terms[own].name] |= typical
        row = weights.setdefault(own, 1.0 * (np.arange(len(terms)) == own))
        row[i] = np.prod([_value(part, terms, typical) for part in splines])
    if not weights:
        return result, values
    coef, covariance, df = combined_in(fit, np.array(list(weights.values())))
    table.loc[list(weights), ["coef", "se", "df"]] = np.c_[coef, np.sqrt(covariance.diagonal()), df]
    if result.full is None:
        return replace(result, estimates=table), values
    return replace(result, full=replace(result.full, estimates=table)), values


def _value(spline: Spline, terms: Terms, at: dict[str, float]) -> float:
    columns = {name: np.array([value]) for name, value in at.items()}
    derived = terms.derived.get(spline.column)
    x = derived.expression.values(ConstantDays(columns)) if derived else columns[spline.column]
    return float(np.asarray(spline.values(ParsedColumns({spline.column: x}, {}, 1)))[0])
