"""Wald tests: of each variable, of a spline against a line, and of a variable's interactions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg, special

from spark_daccox.arrays import Bools, Floats
from spark_daccox.data.describing import is_stratum
from spark_daccox.fit.result import Result
from spark_daccox.method import intervals
from spark_daccox.method.rubin import Imputed
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.splines import Basis
from spark_daccox.terms.term import BasisColumn, CrossColumn, Period, Spline

NONLINEAR, INTERACTING = ": nonlinear", " with interactions"
# Its name, its terms, and the sums of them that it takes for zero, if not each term itself.
Hypothesis = tuple[str, list[int], Floats | None]


def wald_tests(result: Result, hidden: Bools | None = None) -> pd.DataFrame:
    """Of the reported coefficients that have a standard error. None rests on `hidden` alone."""
    result = result.reported
    covariance, table = result.covariance_table().to_numpy(), result.estimates
    coef, se, df = table[["coef", "se", "df"]].to_numpy(float).T
    selected = table["selected"].to_numpy(bool)
    known, place = selected & np.isfinite(se), np.cumsum(selected) - 1
    hidden = np.zeros(len(table), bool) if hidden is None else hidden
    rows = []
    for name, terms, weights in _hypotheses(result.terms):
        at = np.array(terms, int)[known[terms]]
        own = coef[at], covariance[np.ix_(place[at], place[at])], df[at]
        if weights is not None:  # a sum that needs a term with no estimate is left out
            weights = weights[~weights[:, ~known[terms]].any(axis=1)][:, known[terms]]
        imputed = result.imputed and result.imputed.only(place[at])
        chisq, q, p = _test(weights, *own, imputed, result.n_clusters)
        rows.append((name, np.nan, q, np.nan) if hidden[terms].all() else (name, chisq, q, p))
    if (ratio := result.facts.get("likelihood_ratio")) is not None:
        q, ratio = int((table["note"] != "aliased").sum()), np.nan if hidden.all() else ratio
        rows.append(("LIKELIHOOD RATIO", ratio, q, special.chdtrc(q, ratio)))
    return pd.DataFrame(rows, columns=["variable", "chisq", "df", "p_value"]).set_index("variable")


def _test(
    weights: Floats | None,
    coef: Floats,
    covariance: Floats,
    df: Floats,
    imputed: Imputed | None,
    n_clusters: float,
) -> tuple[float, int, float]:
    """That these sums of the coefficients, or else they themselves, are all zero."""
    if weights is None:
        return intervals.joint_test(coef, covariance, df, n_clusters, imputed)
    sums = _combined(weights, coef, covariance, df, imputed)
    if imputed:
        within = intervals.df_of_sums(weights, covariance - imputed.between, imputed.df, None)
        imputed = Imputed(imputed.count, weights @ imputed.between @ weights.T, within)
    return intervals.joint_test(*sums, n_clusters, imputed)


def _combined(
    weights: Floats, coef: Floats, covariance: Floats, df: Floats, imputed: Imputed | None
) -> tuple[Floats, Floats, Floats]:
    is_unknown = weights[:, np.isnan(covariance.diagonal())].any(axis=1)
    return (
        np.where(is_unknown, np.nan, weights @ np.nan_to_num(coef)),
        weights @ np.nan_to_num(covariance) @ weights.T,
        intervals.df_of_sums(weights, covariance, df, imputed),
    )


def _selected(
    fit: Result, weights: Floats
) -> tuple[Floats, Floats, Floats, Floats, Imputed | None]:
    selected = fit.estimates["selected"].to_numpy(bool)
    coef, df = fit.estimates.loc[selected, ["coef", "df"]].to_numpy(float).T
    return weights[:, selected], coef, fit.covariance_table().to_numpy(), df, fit.imputed


def combined_in(fit: Result, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """These sums of a fit's coefficients, with their covariance and `df`. Dropped terms add 0."""
    return _combined(*_selected(fit, weights))


def p_value_in(fit: Result, weights: Floats) -> float:
    """Of the test that those sums are all zero."""
    return _test(*_selected(fit, weights), fit.n_clusters)[2]


def _hypotheses(terms: Terms) -> Iterator[Hypothesis]:
    variables, columns, splines = defaultdict(list), defaultdict(list), defaultdict(list)
    for i, term in enumerate(terms):
        variables[term.variable].append(i)
        own = [part for part in term.parts if not (isinstance(part, Period) or is_stratum(part))]
        for column in dict.fromkeys(part.column for part in own):
            columns[column].append(i)
        for part in own:
            if isinstance(part, Spline) and len(part.basis) > 1 and part.basis.family != "strata":
                splines[part.column].append((i, part))
    yield from ((name, at, None) for name, at in variables.items())
    for column, pairs in splines.items():
        yield column + NONLINEAR, *_nonlinear(terms, pairs)
    for column, at in columns.items():
        found = [terms.terms[i] for i in at]
        if len({term.variable for term in found}) > 1 and any(len(t.parts) > 1 for t in found):
            yield column + INTERACTING, at, None
    yield "GLOBAL", list(range(len(terms))), None


def _nonlinear(terms: Terms, pairs: list[tuple[int, Spline]]) -> tuple[list[int], Floats]:
    """That a column's curve is a line: in each group that has its own, and at each lag."""
    curves: dict[object, list[tuple[int, BasisColumn]]] = defaultdict(list)
    for i, part in pairs:
        others = tuple(other for other in terms.terms[i].parts if other is not part)
        lag = part.lag_index if isinstance(part, CrossColumn) else 0
        curves[part.spline, lag, others].append((i, part))
    at = sorted({i for i, _ in pairs})
    blocks = []
    for own in curves.values():
        bends = _bends(own[0][1].basis)
        blocks.append(block := np.zeros((len(bends), len(at))))
        block[:, np.searchsorted(at, [i for i, _ in own])] = bends[:, [p.index for _, p in own]]
    return at, np.vstack(blocks)


def _bends(basis: Basis) -> Floats:
    """The sums of a basis's coefficients that are all zero only if its curve is a line."""
    if basis.powers or basis.family == "rcs":  # the first column is the line
        return np.eye(len(basis))[1:]
    knots = np.unique(basis.knots)
    x = np.linspace(knots[:-1], knots[1:], basis.degree + 2).ravel()
    values = basis.values(x).T
    line = np.linalg.lstsq(values - values.mean(axis=0), x - x.mean(), rcond=None)[0]
    return linalg.null_space(line[None]).T
