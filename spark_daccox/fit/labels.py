"""Match what the user said of terms (labels, exposures, no penalty) with the terms themselves."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from spark_daccox.arrays import Bools
from spark_daccox.data.roles import is_pattern
from spark_daccox.engines.base import Batch, Engine
from spark_daccox.errors import DataError, warn
from spark_daccox.io import cells
from spark_daccox.io.names import find_column, fold, match_columns
from spark_daccox.io.readers import ReadOptions
from spark_daccox.options import Options
from spark_daccox.support.settings import suggestion
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Code, Indicator, Spline, Term

# Beside `phecode`, in PheWAS's pheinfo, in the PheWAS Catalog's files, and in PhecodeX.
_NAME_COLUMNS = ("description", "phenotype", "phecode_string", "phecodestring")
_CATEGORY = re.compile(r"\d{3}|E\d{3}|[A-Z]\d[\dA-Z](-icd10)?")


def matching(
    name: str, terms: Terms, role: str, aliases: Callable[[Term], Iterable[str]] = lambda term: ()
) -> Bools:
    """The terms meant by a term's name, a variable's name, one of their aliases or a pattern."""
    pairs = [(term.name, term.variable, *aliases(term)) for term in terms]
    found = [name in pair for pair in pairs]
    if not any(found):
        found = [fold(name) in map(fold, pair) for pair in pairs]
    if not any(found) and is_pattern(name):
        found = [bool(match_columns(name, pair)) for pair in pairs]
    if not any(found):
        raise DataError(
            f"{role} {name!r} is not a term or a covariate of this model."
            f"{suggestion(name, itertools.chain(*pairs)) or ' Add it to --covariates.'}"
        )
    return np.array(found)


def chosen(names: Sequence[str], terms: Terms, role: str) -> Bools:
    """The terms that any of the names means. A column means its transforms and splines too."""

    def own_column(term: Term) -> list[str]:
        inputs = terms.inputs(term)
        return inputs if len(inputs) == 1 else []

    return _any([matching(name, terms, role, own_column) for name in names], terms)


def exposures(names: Sequence[str], terms: Terms) -> Bools:
    """Every term that reads an exposure is one."""

    def read(term: Term) -> list[str]:
        named = (name for part in term.parts for name in (part.name, part.variable, part.column))
        return [*named, *terms.inputs(term)]

    return _any([matching(name, terms, "--exposure", read) for name in names], terms)


def _any(found: list[Bools], terms: Terms) -> Bools:
    return np.any([np.zeros(len(terms), bool), *found], axis=0)


def effects_asked(options: Options, terms: Terms) -> list[tuple[str, str]]:
    """Each column, with one to give its effect by. What cannot be is refused before the fit."""
    pairs = [(name, by) for name, every in options.effects.items() for by in every.split("|")]
    curved = [p for t in terms for p in t.parts if isinstance(p, Spline)] if pairs else []
    for name, by in pairs:
        require_interaction(terms, name, by)
        if any(fold(name) in map(fold, terms.inputs(part)) for part in curved):
            raise DataError(
                f"The effect of {name!r} is a curve, which the report draws in each group. Leave "
                "it out of --effects."
            )
    return pairs


def require_interaction(terms: Terms, name: str, by: str) -> None:
    def key(name: str) -> str:
        return fold(name).replace(" ", "")

    def read(term: Term) -> list[str]:
        periods = ["period", term.period.column] if term.period else []
        return [*term.columns, *terms.inputs(term), *periods]

    if not any(len({key(name), key(by)} & {*map(key, read(term))}) == 2 for term in terms):
        known = {key(column): column for term in terms for column in read(term)}
        hints = [suggestion(one, known.values()) for one in (name, by) if key(one) not in known]
        raise DataError(
            f"The model has no interaction of {name!r} with {by!r}, so the effect is the same in "
            f"every group.{''.join(hints)} Add their product to the formula, or use fit_many."
        )


def variables(options: Options, terms: Terms) -> list[frozenset[str]] | None:
    """Each term's, if they are to be selected whole. A code is a variable of its own."""
    if (options.select or ("terms" if options.formula is None else "variables")) == "terms":
        return None
    return [
        frozenset(part.name if isinstance(part, Code) else part.variable for part in term.parts)
        for term in terms
    ]


@dataclass(frozen=True)
class Labels:
    given: dict[str, str] = field(default_factory=dict)  # by term, column or outcome
    definitions: dict[str, str] = field(default_factory=dict)  # by phecode

    def of(self, terms: Terms) -> dict[str, str]:
        """Those that may serve this model. Of the codes, only its own."""
        texts = dict(self.given)
        for column, known in terms.vocabularies.items():
            if known.is_factor:
                continue
            own = {Code(column, code).name for code in known.labels}
            texts = {k: v for k, v in texts.items() if k in own or not k.startswith(f"{column}=")}
            if self.definitions and are_icd_categories(known.labels, self.definitions):
                warn(
                    f"The codes in {column!r} look like ICD categories, and not phecodes, so the "
                    "definitions in --labels were not used. Build the cohort with --phecode-map."
                )
                continue
            for code in known.labels:
                if name := self.definitions.get(_spelling(code)):
                    texts.setdefault(Code(column, code).name, f"{name} ({code})")
        known_names = {name for t in terms for name in (t.name, t.variable, *t.columns)}
        if (self.given or self.definitions) and not known_names & texts.keys():
            warn("No term in --labels is a term of this model, so no label was used.")
        return texts


def read_labels(engine: Engine, options: Options) -> Labels:
    found = Labels()
    for path in _paths(options.labels):
        table = engine.open(path, ReadOptions(options.encoding), ["term", "label", "phecode"])
        known = {fold(column): column for column in table.columns}
        name = next((known[name] for name in _NAME_COLUMNS if name in known), None)
        defines = name is not None and "phecode" in known and "term" not in known
        wanted = ("phecode", name or "") if defines else ("term", "label")
        columns = [find_column(column, table.columns, "--labels") for column in wanted]
        pairs = engine.scan(table, columns).total(_pairs, "reading labels") or []
        if defines:
            found.definitions.update((_spelling(code), text) for code, text in pairs)
        else:
            found.given.update(pairs)
    return found


def _paths(labels: str | None) -> list[str]:
    """Several are parted by commas, unless the comma is in a file's name or a glob."""
    if labels is None:
        return []
    is_one = os.path.exists(labels) or "{" in labels
    return [labels] if is_one else [path.strip() for path in labels.split(",")]


def labels(given: dict[str, str], terms: Terms) -> list[str]:
    """A column's label serves for its levels too."""
    result = []
    for term in terms:
        variable = given.get(term.variable)
        level = f"{variable}: {term.label}" if variable and isinstance(term, Indicator) else None
        result.append(given.get(term.name) or level or term.name)
    return result


def _pairs(batch: Batch) -> list[tuple[str, str]]:
    terms, texts = (cells.clean_text(column).to_pylist() for column in batch.table.columns)
    return [(term, text) for term, text in zip(terms, texts, strict=True) if term and text]


def _spelling(code: str) -> str:
    """One for 008.5 and 8.50, since files differ in their zeros."""
    if not re.fullmatch(r"\d+(\.\d*)?", code):
        return code
    whole, _, part = code.partition(".")
    return f"{int(whole)}.{part}".rstrip("0").rstrip(".")


def are_icd_categories(codes: Collection[str], definitions: Mapping[str, str] = {}) -> bool:
    """A cohort that was built without a phecode map has these in its column `phecodes`.

    Many are spelt as some phecode is, and mean another disease.
    """
    if not codes or not all(map(_CATEGORY.fullmatch, codes)):
        return False
    return not all(_spelling(code) in definitions for code in codes)
