"""Pool the fits of several imputations into one, and select its terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox import limits
from spark_daccox.arrays import Floats, find, quietly, run_starts
from spark_daccox.cox.curves import EVENTS, HAZARD, VARIANCE, Curves
from spark_daccox.errors import DataError
from spark_daccox.fit.baseline_errors import BaselineErrors
from spark_daccox.fit.result import COLUMNS, Baseline, CauseFit, Description
from spark_daccox.method import inference, rubin, selection
from spark_daccox.method.factor import inverse
from spark_daccox.method.problem import Path, Plan


@quietly
def pooled(fits: Sequence[Any], names: Sequence[str], means: Floats) -> CauseFit:
    """Of results or causes with no penalty. `means` has each one's average subject."""

    def each(column: str) -> np.ndarray:
        return np.array([fit.estimates[column] for fit in fits])

    selected: Any = each("selected").all(axis=0)
    coefs, notes = each("coef"), each("note")
    aliased = (notes == "aliased").any(axis=0)
    aliases = None if any(fit.aliases is None for fit in fits) else _aliases(fits, names)
    has_full = any(fit.full for fit in fits)
    full = pooled([fit.full or fit for fit in fits], names, means) if has_full else None
    kept = [selected[fit.estimates["selected"].to_numpy(bool)] for fit in fits]
    within = sum(fit.covariance[np.ix_(at, at)] for fit, at in zip(fits, kept, strict=True))
    between, dfs = rubin.between(coefs[:, selected]), each("df")[:, selected]
    covariance, coef = within / len(fits) + between, coefs.mean(axis=0) * selected
    imputed = rubin.Imputed(len(fits), between, 1 / np.mean(1 / dfs, axis=0))
    se, df, added = np.full((3, len(coef)), [[np.nan], [np.inf], [np.nan]])
    se[selected], added[selected] = np.sqrt(covariance.diagonal()), between.diagonal()
    df[selected] = imputed.total_df((added / se**2)[selected], imputed.df)
    table = fits[0].estimates.assign(
        coef=coef,
        se=se,
        selected=selected,
        coef_unpenalized=np.where(selected, coef, np.nan),
        se_unpenalized=np.sqrt(np.mean(each("se_unpenalized") ** 2, axis=0) + added),
        note=np.where(aliased, "aliased", np.where((notes != "").any(axis=0), "infinite", "")),
        df=df,
        expected=each("expected").mean(axis=0),
    )
    baseline = None
    if all(fit.baseline for fit in fits):
        shift = means.mean(axis=0) @ coef - np.mean(np.sum(means * coefs, axis=1))
        baseline = pooled_baseline([fit.baseline for fit in fits], shift, kept[0])
    n_clusters = min(fit.n_clusters for fit in fits)
    cause = CauseFit(table.astype({"note": object}), covariance, baseline, full, aliases)
    return replace(cause, n_clusters=n_clusters, imputed=imputed)


def _aliases(fits: Sequence[Any], names: Sequence[str]) -> Floats:
    """A term that is constant in one imputation has no estimate, but changes no other's."""
    lacking = np.array([~fit.estimates["selected"] for fit in fits])
    rows: dict[int, Floats] = {}
    for fit, lacks in zip(fits, lacking, strict=True):
        for term, row in zip(np.flatnonzero(lacks).tolist(), fit.aliases, strict=True):
            if np.count_nonzero(row) > 1 and not lacking[:, term].all():
                raise DataError(
                    f"{names[term]!r} has no estimate in {lacking[:, term].sum()} of "
                    f"{len(fits)} imputations, as when one lacks a reference level, so their "
                    "models differ. Merge rare levels, or give a commoner --reference."
                )
            rows.setdefault(term, row)
    return np.reshape([rows[term] for term in sorted(rows)], (len(rows), len(names)))


def pooled_baseline(each: Sequence[Baseline], shift: float = 0, terms: Any = ()) -> Baseline:
    """The mean hazard of the average subject, in the strata that every imputation has."""
    first = each[0]
    strata = reduce(np.intersect1d, [one.curves.strata for one in each])
    owners = [find(strata, one.curves.strata)[one.curves.stratum] for one in each]
    points = [np.c_[at, one.curves.time][at >= 0] for at, one in zip(owners, each, strict=True)]
    steps = np.unique(np.concatenate(points), axis=0)
    steps = steps if len(steps) <= limits.BASELINE_POINTS else points[0]
    stratum, time = steps[:, 0].astype(np.intp), steps[:, 1].copy()
    columns = range(first.curves.totals.shape[1])
    values = np.array([[b.curves.at(strata[stratum], time, k) for k in columns] for b in each])
    totals, added = values.mean(axis=0).T, values[:, HAZARD].var(axis=0, ddof=1)
    totals[:, EVENTS] = np.rint(totals[:, EVENTS])
    added = pd.Series(added).groupby(stratum).cummax().to_numpy()  # no step's variance is negative
    totals[:, VARIANCE] += added * (1 + 1 / len(each))
    curves = Curves(strata, stratum, time, totals, first.curves.tolerance)
    spans = np.array([one.spans[find(one.curves.strata, strata)] for one in each])
    return Baseline(
        curves,
        [first.labels[at] for at in find(first.curves.strata, strata)],
        float(np.mean([one.reference for one in each]) + shift),
        min(one.last_time for one in each),
        spans.min(axis=0),
        errors=first.errors and _errors_at(curves, first.curves, first.errors, terms),
    )


def _errors_at(curves: Curves, own: Curves, errors: BaselineErrors, terms: Any) -> BaselineErrors:
    """One imputation's risk sets serve for all, as they only weigh the errors of coefficients."""
    stratum = find(own.strata, curves.strata)[curves.stratum]
    step = np.maximum(own.search(stratum, curves.time) - 1, np.searchsorted(own.stratum, stratum))
    segment = np.searchsorted(errors.starts, step, "right") - 1
    segment[np.r_[own.stratum, -1][step] != stratum] = -1
    starts = np.flatnonzero(run_starts(stratum, segment))
    means = np.vstack([errors.means, np.full(len(terms), np.nan)])[segment[starts]][:, terms]
    excess = errors.excess[np.r_[terms, np.ones(len(errors.df), bool)]]
    return BaselineErrors(starts, means, np.r_[errors.span, -1][segment[starts]], excess, errors.df)


def pooled_description(each: Sequence[Description]) -> Description:
    """Of one data set: the mean of the imputations'."""
    first, numbers = each[0].table, [*COLUMNS, "unit"]
    means = pd.concat([one.table[numbers] for one in each]).groupby(level=0).mean()
    means = means.loc[first.index].round(dict.fromkeys(COLUMNS[:2], 0))
    return Description(first.assign(**means.astype(first.dtypes[numbers])))


def sparse(
    plain: CauseFit, plan: Plan, n_events: float, within: Floats | None
) -> tuple[CauseFit, Path]:
    """The adaptive LASSO on a pooled fit, as yet with no baseline.

    `within` is the covariance by which a fit of one imputation would select, if not its own.
    """
    assert plain.covariance is not None
    assert plain.imputed is not None
    table, full = plain.estimates, plain.full or plain
    coef, known = table["coef"].to_numpy(float), table["selected"].to_numpy(bool)
    free = known & (table["note"] == "").to_numpy()
    block = np.ix_(free[known], free[known])
    covariance = weighing = plain.covariance[block]
    if within is not None:
        weighing = within[np.ix_(free, free)] + plain.imputed.between[block]
    # A group with no events gains the likelihood about as much as the events expected of it.
    is_weak = (table["expected"].abs() <= np.log(n_events) / 2).to_numpy()
    held = known & ~free & (~is_weak | plan.unpenalized | plan.exposure)
    precision = inverse(weighing)
    path = selection.path_from(coef, free, held, held, precision, n_events, plan)
    coef = np.where(held, coef, path.coefs[path.bic.argmin()])
    selected = held | (free & ((coef != 0) | plan.unpenalized | plan.exposure))
    own, finite = np.full((selected.sum(),) * 2, np.nan), free[selected]
    mapped = inference.mapped(covariance, precision, selected[free], plan.exposure[free])
    own[np.ix_(finite, finite)], se = mapped, np.full(len(coef), np.nan)
    se[selected] = np.sqrt(own.diagonal())
    table = table.assign(coef=coef + 0.0, se=se, selected=selected, df=np.inf)
    return CauseFit(table, own, None, full), path
