"""Warn of what a reader of the results should know, and word a fit's failures."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Bools, quietly
from spark_daccox.data.packing import Packed
from spark_daccox.errors import ConvergenceError, DataError, warn
from spark_daccox.method.full_fit import UpdatesDiverged
from spark_daccox.method.intervals import LEAST_DF
from spark_daccox.method.newton import Diverged
from spark_daccox.method.problem import DacFit
from spark_daccox.options import Options
from spark_daccox.phrases import Count, listed, plural
from spark_daccox.terms.formula import MOST_TERMS

EVENTS_A_TERM = 10
EVENTS_A_SUBSET = 50
SPLIT_COST = 0.02  # in standard error: the most that a split may cost unremarked

Namer = Callable[[Bools], str]  # lists some terms


def _sizes(packed: Packed, robust: bool) -> tuple[int, int]:
    """The events and the subjects."""
    data, contents = packed.data, packed.blocks.contents
    weight = data.design_spec.mean_weight
    if not robust and data.source.profile.whole_weights:
        return round(contents.event_weight * weight), round(data.subjects.n_subjects * weight)
    return contents.row_counts.events, data.subjects.n_subjects


def advise_on_data(packed: Packed, robust: bool) -> None:
    data, contents, options = packed.data, packed.blocks.contents, packed.data.options
    (n_events, n_subjects), n_terms, count = _sizes(packed, robust), len(data.terms), data.n_subsets
    if n_events < EVENTS_A_TERM * n_terms and not options.shrinks:
        warn(
            "The fit has {events} for {terms}. Cox regression wants at least {least} for each. "
            "{remedy}.",
            events=Count(n_events, "event"),
            terms=plural(n_terms, "term"),
            least=str(EVENTS_A_TERM),
            remedy=fewer_terms(options),
        )
    if data.splits_risk_sets and contents.split_cost > SPLIT_COST:
        warn(
            f"The {plural(count, 'subset')} are small at the event times, with so few at risk that "
            f"standard errors are about {min(contents.split_cost, 9.99):.0%} wider. Use fewer "
            "--subsets, or --risk-sets full."
        )
    elif data.splits_risk_sets and (
        n_subjects / count < limits.SMALLEST_PIECE or n_events / count < EVENTS_A_SUBSET
    ):
        warn(
            "The {subsets} are small, at about {subjects} and {events} each, which costs "
            "precision. Use fewer --subsets, or --risk-sets full.",
            subsets=plural(count, "subset"),
            subjects=Count(n_subjects / count, options.unit),
            events=Count(n_events / count, "event"),
        )


def no_intervals(n_terms: int) -> str:
    why = f"over {MOST_TERMS:,} terms" if n_terms > MOST_TERMS else "too few events for its terms"
    return (
        f"With {why}, the model has no unpenalized fit, and so no intervals or P values. Its "
        "hazard ratios are shrunk, and are for prediction only."
    )


def advise_on_penalty(packed: Packed, robust: bool, has_full_fit: bool) -> None:
    n_events, n_terms = _sizes(packed, robust)[0], len(packed.data.terms)
    if not has_full_fit:
        warn(no_intervals(n_terms))
    elif n_events < EVENTS_A_TERM * n_terms:
        warn(
            "The fit has {events} for {terms}. The penalty allows for that in predictions, but "
            "hazard ratios and intervals are of the unpenalized fit, which wants {least} for each.",
            events=Count(n_events, "event"),
            terms=plural(n_terms, "term"),
            least=str(EVENTS_A_TERM),
        )


@quietly
def advise_on_fit(packed: Packed, fit: DacFit) -> None:
    names = np.array(packed.data.terms.names, object)

    def those(terms: Bools) -> str:
        return listed(names[terms].tolist(), 20)

    _on_terms_without_estimates(fit.reported or fit, those, packed.data.options.shrinks)
    if not fit.full.estimate.converged:
        _on_the_last_step(fit, packed.ranges.is_indicator, those)


def _on_terms_without_estimates(fit: DacFit, those: Namer, shrinks: bool) -> None:
    aliased, merged, selected = fit.full.aliased, fit.full.merged, fit.selection.selected
    if aliased.any():
        warn(
            "Set aside as aliased, since constant or collinear with earlier terms within the risk "
            f"sets: {those(aliased)}."
        )
    if (held := fit.infinite & selected).any():
        use = "use the penalized coefficient" if shrinks else "give such a group half an event"
        warn(
            f"The coefficient is infinite for {those(held)}: some group has no events, or only "
            f"events, so there is no hazard ratio. Predictions {use}. "
            "Merge rare levels, or choose a --reference that has events."
        )
    if (alone := (fit.df < LEAST_DF) & ~fit.infinite).any():
        warn(
            f"There is no interval or P value for {those(alone)}: one cluster holds nearly all "
            "that is known of such a term, so it cannot be told from that cluster's own effect."
        )
    if (dropped := fit.infinite & ~selected & ~merged).any():
        warn(
            f"The coefficient is infinite for {those(dropped)}, on too little evidence to keep. "
            "The other terms were fitted without these."
        )
    if merged.any():
        warn(
            f"The coefficients of {those(merged)} are infinite together, as when a reference "
            f"level has no events. {those(merged & fit.infinite & ~selected)} was left "
            "out, so it is now part of the reference. Choose a --reference that has events."
        )


def _on_the_last_step(fit: DacFit, is_indicator: Bools, those: Namer) -> None:
    step, finite = np.abs(fit.full.estimate.step), ~np.isnan(fit.se_unpenalized)
    if (far := finite & (step > np.nan_to_num(fit.se_unpenalized))).any():
        warn(
            f"The last step exceeded one standard error for {those(far)}. Raise "
            "--iterations, or leave it out to run to convergence."
        )
    if (drifting := finite & ~far & is_indicator & (step > 0.5)).any():
        warn(
            f"The estimate is still moving for {those(drifting)}, and may be infinite. "
            "Leave out --iterations to find out."
        )


def too_few_events(packed: Packed) -> DataError:
    return DataError(
        f"There are too few events, {packed.blocks.contents.row_counts.events:,}, for "
        f"{len(packed.data.terms):,} terms: together the terms fit the events by chance, so that "
        f"they have no estimate. {fewer_terms(packed.data.options)}, to reach about ten events "
        "for each term. To predict from them all, give --penalty ridge."
    )


def no_convergence(packed: Packed, failure: Diverged) -> ConvergenceError:
    reach = np.nan_to_num(np.abs(failure.step) * packed.ranges.span, nan=np.inf)
    names = packed.data.terms.names
    worst = [names[i] for i in np.argsort(-reach)[:5] if reach[i] >= reach.max() / 10]
    remedy = (
        "Leave out --iterations, so that steps can be halved"
        if isinstance(failure, UpdatesDiverged)
        else "Look for extreme values in those columns. If events are few, merge rare levels, "
        "raise --min-prevalence or leave terms out"
    )
    return ConvergenceError(
        f"The fit did not converge in {packed.blocks.n_passes} passes. The terms that moved most "
        f"are {listed(worst)}. {remedy}."
    )


def fewer_terms(options: Options) -> str:
    return "Raise --min-prevalence" if options.codes else "Use fewer covariates"


def advise_on_competing(packed: Packed, fit: DacFit | None, is_shrunk: bool = False) -> None:
    """`fit` is None if the model could not be fitted, or only under a penalty."""
    data, n_events = packed.data, packed.blocks.contents.row_counts.events
    sizes: dict[str, str | Count] = {
        "events": Count(n_events, "event"),
        "terms": plural(len(data.terms), "term"),
        "remedy": fewer_terms(data.options),
    }
    if is_shrunk:
        if fit is None and len(data.terms) <= MOST_TERMS:
            warn(
                "The model of the competing events has only {events} for {terms}, so predicted "
                "risks have no intervals. {remedy} to get them.",
                **sizes,
            )
        return
    if fit is None:
        warn(
            "The model of the competing events does not converge, with {events} for {terms}, so "
            "it was left without terms: predicted incidence takes everyone to have the same "
            "competing hazard. The hazard ratios are not affected. {remedy}.",
            **sizes,
        )
        return
    if n_events < EVENTS_A_TERM * len(data.terms):
        warn(
            "The model of the competing events has only {events} for {terms}, so predicted "
            "incidence is less reliable. The hazard ratios are not affected. {remedy}.",
            **sizes,
        )
    if (held := fit.infinite & fit.selection.selected).any():
        names = listed(np.array(data.terms.names, object)[held].tolist())
        warn(
            f"In the model of the competing events, the coefficient is infinite for {names}: some "
            "group has none of them, or only them. Predictions give such a group half an event."
        )
