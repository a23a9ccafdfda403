"""The units that each hazard ratio is per: a number, or a column's interquartile range."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from spark_daccox.arrays import Bools, Floats
from spark_daccox.data import knots
from spark_daccox.data.describing import frequency, is_stratum
from spark_daccox.data.prepared import Prepared
from spark_daccox.data.roles import is_pattern
from spark_daccox.errors import DataError
from spark_daccox.fit.labels import matching
from spark_daccox.io.names import fold, match_columns
from spark_daccox.options import IQR, Options
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import BasisColumn, Indicator, Number, Spline, Term


def by_term(options: Options, terms: Terms, iqrs: Mapping[str, float]) -> Floats:
    per, is_product = np.ones(len(terms)), np.array([len(term.parts) > 1 for term in terms])
    for name, amount in options.per.items():
        found = _meant(name, terms)
        if amount == IQR:
            amount = [iqrs[column] for column in _columns(name, terms)]
        per[found] = np.where(is_product, per, 1.0)[found] * amount
    return per


def texts(options: Options, terms: Terms, per: Iterable[float]) -> list[str]:
    """What follows each term's label. An interquartile range has four digits."""
    names = [name for name, amount in options.per.items() if amount == IQR]
    is_iqr = np.any([np.zeros(len(terms), bool), *(_meant(name, terms) for name in names)], axis=0)
    return [
        f", per IQR ({float(f'{n:.4g}'):,g})" if is_so else f", per {n:,g}" * (n != 1)
        for n, is_so in zip(map(float, per), is_iqr, strict=True)
    ]


def with_iqrs(data: Prepared) -> Prepared:
    """Those that it has already stay, so that subgroups can share everyone's."""
    terms, names = data.terms, [name for name, units in data.options.per.items() if units == IQR]
    wanted = sorted({c for name in names for c in _columns(name, terms)} - data.iqrs.keys())
    found: dict[str, Floats] = {}
    if own := [name for name in wanted if name in terms.columns]:
        rows = knots.quartiles_of_rows(own, data.source, bool(frequency(data)))
        found.update(zip(own, rows, strict=True))
    if data.daily and (own := [name for name in wanted if name not in found]):
        days = knots.quartiles_of_days(own, data.source, data.daily, terms, data.window)
        found.update(zip(own, days, strict=True))
    for name, (low, high) in found.items():
        if low == high:
            raise DataError(
                f"Both quartiles of {name!r} are {low:g}, so it has no interquartile range. Give "
                "--per a number of units."
            )
    return replace(data, iqrs={**data.iqrs, **{k: float(np.ptp(q)) for k, q in found.items()}})


def _meant(name: str, terms: Terms) -> Bools:
    """A column's units serve for its lags and its interactions too."""
    if is_curved(name, terms):
        raise DataError(
            f"--per {name!r} names a column whose effect is a curve, with no one hazard ratio "
            "for each unit. Leave it out: compare two values with contrast, or draw the curve "
            "with plot_effect."
        )
    found = matching(name, terms, "--per", partial(_in_units_of, terms))
    parts = (term.parts for term in itertools.compress(terms, found))
    if any(all(isinstance(part, Indicator) for part in each) for each in parts):
        raise DataError(f"--per {name!r} names categories, which have no units. Leave it out.")
    return found


def _in_units_of(terms: Terms, term: Term) -> list[str]:
    numbers, found = [part for part in term.parts if isinstance(part, Number)], []
    for part in numbers:
        derived = terms.derived.get(part.column)
        if derived is None or derived.expression.is_in_own_units:
            found += terms.inputs(part)
    return [*found, *(part.name for part in numbers)]


def _columns(name: str, terms: Terms) -> list[str]:
    """For each term that the name means, the column, lag or function whose range it takes."""
    found = []
    for term in itertools.compress(terms, _meant(name, terms)):
        known = _in_units_of(terms, term)
        own = [c for c in known if fold(c) == fold(name)] or match_columns(name, known)
        if not own:
            raise DataError(
                f"--per {name!r} is no one column, so it has no interquartile range. Name a "
                "column, or give a number of units."
            )
        found.append(own[0])
    return found


def is_curved(name: str, terms: Terms) -> bool:
    """Whether it means a spline, a column that enters only transformed, or one of several forms."""

    def form(part: Term) -> str:
        """A column and its lags have the same form, which is no transform."""
        derived = terms.derived.get(part.column)
        is_plain = derived is None or derived.expression.is_in_own_units
        return "" if is_plain and not isinstance(part, BasisColumn) else part.variable

    def is_among(names: Iterable[str]) -> bool:
        return fold(name) in map(fold, names) or bool(
            is_pattern(name) and match_columns(name, [*names])
        )

    parts = {part for term in terms for part in term.parts if not is_stratum(part)}
    readers = [part for part in parts if is_among(terms.inputs(part))]
    named = [part for part in parts if is_among([part.name, part.variable])]
    if any(isinstance(part, Spline) for part in named) or (
        not named and readers and all(map(form, readers))
    ):
        return True
    forms = defaultdict(set)
    for part in parts:
        forms[tuple(terms.inputs(part))].add(form(part))
    return any(len(forms[tuple(terms.inputs(part))]) > 1 for part in named or readers)
