"""What a table must know of a model's interactions, to say what each hazard ratio is of."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spark_daccox.arrays import Floats
from spark_daccox.data.describing import is_stratum
from spark_daccox.fit.result import Result
from spark_daccox.method import intervals
from spark_daccox.terms.expression import LOGICAL, ConstantDays
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Indicator, Logical, Period, Spline, Term


def groupings(terms: Terms) -> dict[str, list[int]]:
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


def p_of_difference(result: Result, variable: str, grouping: Sequence[int]) -> float:
    """Of a Wald test that the variable's effects are the same in all its groups."""
    fit = result.reported
    table = fit.estimates[fit.estimates["selected"]]
    alike: dict[tuple[Term, ...], list[int]] = defaultdict(list)
    for at, (i, se) in enumerate(table["se"].items()):
        term = fit.terms.terms[i]
        if term.variable == variable and np.isfinite(se):
            alike[tuple(p for k, p in enumerate(term.parts) if k not in grouping)].append(at)
    pairs = [(first, later) for first, *others in alike.values() for later in others]
    weights = np.zeros((len(pairs), len(table)))
    for row, pair in zip(weights, pairs, strict=True):
        row[list(pair)] = -1, 1
    return intervals.joint_test(*_combined(fit, weights), fit.n_clusters)[2]


def at_typical_values(result: Result) -> tuple[Result, dict[str, dict[str, float | None]]]:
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
    rows = np.array(list(weights.values()))[:, table["selected"]]
    coef, covariance, df = _combined(fit, rows)
    table.loc[list(weights), ["coef", "se", "df"]] = np.c_[coef, np.sqrt(covariance.diagonal()), df]
    if result.full is None:
        return replace(result, estimates=table), values
    return replace(result, full=replace(result.full, estimates=table)), values


def _value(spline: Spline, terms: Terms, at: dict[str, float]) -> float:
    columns = {name: np.array([value]) for name, value in at.items()}
    derived = terms.derived.get(spline.column)
    x = derived.expression.values(ConstantDays(columns)) if derived else columns[spline.column]
    return float(spline.basis.values(x)[spline.index, 0])


def _combined(fit: Result, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """These sums of the selected terms' coefficients, with their covariance and `df`."""
    table, covariance = fit.estimates[fit.estimates["selected"]], fit.covariance_table().to_numpy()
    coef, df = table[["coef", "df"]].to_numpy(float).T
    is_unknown = weights[:, np.isnan(covariance.diagonal())].any(axis=1)
    return (
        np.where(is_unknown, np.nan, weights @ np.nan_to_num(coef)),
        weights @ np.nan_to_num(covariance) @ weights.T,
        intervals.combined_df(weights**2 * covariance.diagonal(), df),
    )
