"""A model as it may be shown or saved, under `hide_small_counts`. The fit itself is not changed."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from spark_daccox.arrays import Bools, quietly
from spark_daccox.cox.curves import EVENTS
from spark_daccox.fit import saving
from spark_daccox.fit.frailty import COUNTS, Frailty
from spark_daccox.fit.hypotheses import wald_tests
from spark_daccox.fit.result import COLUMNS, CauseFit, Description, Facts, Result
from spark_daccox.phrases import HIDDEN, LEAST, SMALL
from spark_daccox.report.small_counts import WIDTH, hide_in_facts, is_small, rounded, to_step
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Indicator, Level

Fit = TypeVar("Fit", Result, CauseFit)


def shown(result: Result) -> Result:
    """Every table, figure, printout and file but arrays.npz is made from this."""
    # A model of format 1 or 2 hid its counts in another way, when it was saved.
    if not result.options.hide_small_counts or result.facts.get("is_rounded") is False:
        return result
    if "is_rounded" not in result.facts:
        result = _with_rounded_counts(result)
    counts, terms = result.described().table, result.terms
    own = counts.loc[terms.names]
    is_flag, step = own["is_share"].to_numpy(bool), WIDTH / counts["subjects"].iloc[-1]
    is_few = own["is_few"].to_numpy(bool)
    is_uncounted = _varying_flags(terms)
    hidden = is_few | (is_uncounted & _may_be_few(result))
    knots, competing = result.knots, result.competing
    if knots is not None:
        rest = ~hidden[knots.term]
        knots = replace(knots, knot=knots.knot[rest], term=knots.term[rest], coef=knots.coef[rest])
    if competing is not None:
        is_rare = ((is_flag | is_uncounted) & _may_be_few(competing)) | (own["subjects"] < LEAST)
        is_rare |= result.facts["n_competing"] == SMALL
        competing = _without(competing, is_rare.to_numpy(), step)
    return _without(replace(result, knots=knots, competing=competing), hidden, step)


def shown_tests(result: Result) -> pd.DataFrame:
    """Those of the whole fit, but for a variable that has no estimate to show."""
    return wald_tests(result, (shown(result).estimates["note"] == HIDDEN).to_numpy())


def saved_files(result: Result) -> dict[str, bytes]:
    return saving.files(result, shown(result))


def _with_rounded_counts(result: Result) -> Result:
    """The log likelihood is close to a multiple of the events, and the BIC holds their log."""
    facts, knots = hide_in_facts(result.facts) | {"loglik": None}, result.knots
    if knots is not None and not result.options.shrinks:
        step = WIDTH * knots.df.max() / rounded(result.facts["n_events"])
        knots = replace(knots, bic=to_step(knots.bic, step))
        facts["bic"] = float(knots.bic.min())
    table = result.described().table
    table = _rounded(table).assign(is_few=_is_few(table, result.terms))
    bars = {  # one of under 11 cannot be told from an empty one
        name: replace(one, counts=(rounded(one.counts) * ~is_small(one.counts)).tolist())
        for name, one in result.histograms.items()
    }
    result = replace(result, facts=cast(Facts, facts), knots=knots, histograms=bars)
    return replace(result, description=Description(table))


@quietly
def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    """A small count stands as 5, with no other number beside it."""
    subjects, is_share = rounded(table["subjects"]), table["is_share"].to_numpy(bool)
    n, unit = subjects[-1], table["unit"].to_numpy()
    share, follow_up = subjects / n, (table["person_time"] / table["subjects"]).fillna(0).to_numpy()
    variance = to_step(table["sd"] ** 2, WIDTH * unit**2 / n)
    found = table.drop(columns="unit").assign(
        subjects=subjects,
        events=rounded(table["events"]),
        person_time=subjects * to_step(follow_up, follow_up / subjects),
        mean=np.where(is_share, share, to_step(table["mean"], WIDTH * unit / n)),
        sd=np.sqrt(np.where(is_share, share * (1 - share) * n / (n - 1), variance)),
    )
    found.loc[is_small(subjects), COLUMNS[2:]] = np.nan
    return found


def _is_few(table: pd.DataFrame, terms: Terms) -> pd.Series:
    """Of each term: whether it, or what it is compared with, has under 11 of either count."""
    counts = table[["subjects", "events"]]
    is_few, shares = (counts < LEAST).any(axis=1), counts[table["is_share"]]

    def lacks_few(whole: pd.Series, part: pd.DataFrame | pd.Series) -> Bools | np.bool_:
        return is_small(whole - part).any(axis=-1)

    is_few[shares.index] |= lacks_few(counts.iloc[-1], shares)
    found, counted = is_few.copy(), set(shares.index)
    for term in terms:
        for part in term.parts:
            if isinstance(part, Level) and part.column in terms.vocabularies:
                found[term.name] |= is_few.get(
                    Level(part.column, terms.reference(part) or "").name, False
                )
            is_nested = part is not term and {part.name, term.name} <= counted
            if is_nested and lacks_few(shares.loc[part.name], shares.loc[term.name]):
                found[[part.name, term.name]] = True
    return found


def _varying_flags(terms: Terms) -> Bools:
    """The 0/1 terms that change during follow-up, and so have no counts of their own."""
    flags = {column for column, spread in terms.spreads.items() if spread.is_binary}
    is_flag = [all(isinstance(p, Indicator) or p.name in flags for p in t.parts) for t in terms]
    return terms.varies & np.array(is_flag, bool)


def _may_be_few(fit: Result | CauseFit) -> Bools:
    """Where events are not counted: with d of them, a 0/1 term's error is at least 1 / √d."""
    return ~(fit.estimates["se_unpenalized"].to_numpy(float) < LEAST**-0.5)


def _without(fit: Fit, terms: Bools, step: float) -> Fit:
    """With no estimate of these terms. `step` is ten subjects' share of all."""
    table, covariance, baseline = fit.estimates.copy(), fit.covariance, fit.baseline
    terms = terms & ((table["note"] != "aliased") | (table["coef"] != 0)).to_numpy()
    if baseline is not None:
        reference = to_step(baseline.reference, step * table["coef"].abs().max())
        curves = replace(baseline.curves, totals=baseline.curves.totals.copy())
        curves.totals[:, EVENTS] = rounded(curves.totals[:, EVENTS])
        baseline = replace(baseline, reference=float(reference), curves=curves)
    if covariance is not None:
        is_hidden = terms[table["selected"].to_numpy(bool)]
        covariance = np.where(is_hidden[:, None] | is_hidden, np.nan, covariance)
    table.loc[terms & table["selected"], "coef"] = np.nan
    table.loc[terms, ["se", "coef_unpenalized", "se_unpenalized", "expected"]] = np.nan
    table.loc[terms, ["df", "note"]] = np.inf, HIDDEN
    full = fit.full and _without(fit.full, terms, step)
    fit = replace(fit, frailty=fit.frailty and _without_small_groups(fit.frailty))
    return replace(fit, estimates=table, covariance=covariance, baseline=baseline, full=full)


def _without_small_groups(frailty: Frailty) -> Frailty:
    if frailty.table is None:
        return frailty
    table = frailty.table.assign(**{n: rounded(frailty.table[n]).astype(int) for n in COUNTS})
    table.loc[(table[COUNTS] < LEAST).any(axis=1), ["effect", "se"]] = np.nan
    return replace(frailty, table=table)
