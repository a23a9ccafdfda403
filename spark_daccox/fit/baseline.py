"""The baseline hazard that a model keeps, if it keeps one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_daccox.arrays import Bools, Floats
from spark_daccox.cox.curves import HAZARD, TIED_PART, VARIANCE, Curves
from spark_daccox.data.blocks import Blocks
from spark_daccox.data.preparation import strata_may_be_patients
from spark_daccox.data.prepared import Prepared
from spark_daccox.data.profile import MOST_STRATA
from spark_daccox.data.subjects import MATCHED_SET
from spark_daccox.errors import warn
from spark_daccox.fit import curves
from spark_daccox.fit.baseline_errors import (
    RiskSetMeans,
    Uncertain,
    baseline_errors,
    mean_times_for,
)
from spark_daccox.fit.result import Baseline


def keeps_baseline(data: Prepared, blocks: Blocks, robust: bool) -> bool:
    found, options = data.source.profile, data.options
    # The weights in blocks have a mean of 1.
    event_weight = blocks.contents.event_weight * data.design_spec.mean_weight
    is_counted = bool(options.weights) and found.whole_weights and not robust
    if _are_matched_sets(data, event_weight if is_counted else None):
        return False
    if strata_may_be_patients(data.source.parsing.roles, found.n_rows, data.subjects.n_strata):
        return False
    if found.strata is None:
        warn(f"With over {MOST_STRATA:,} strata there is no baseline, and so no survival.")
        return False
    ties_rows = options.ties == "efron" and not data.frequency
    if is_counted and ties_rows and event_weight > found.n_events + 0.5:
        warn(
            f"Under Efron's ties a row is one event, whatever its weight in {options.weights!r}, "
            "as in R. With --ties breslow, counted rows give exactly the fit and the survival of "
            "the people, one to a row."
        )
    return True


def baselines_of(
    data: Prepared, blocks: Blocks, coefs: Floats, uncertain: Uncertain
) -> list[Baseline]:
    """Of the events that these blocks hold, for each row of `coefs`. The first has its errors."""
    found, timeline = data.source.profile, data.timeline
    assert found.strata is not None
    own = replace(timeline, profile=replace(found, n_events=blocks.contents.row_counts.events))
    to_means = np.exp(coefs @ (data.mean - data.centre))
    typical = curves.events_per_subject(own) if data.options.start else np.inf
    resolutions = [curves.resolution_for(own, typical / to_mean) for to_mean in to_means]
    mean_times, is_full = mean_times_for(timeline, coefs.shape[1]), not data.splits_risk_sets
    if mean_times and not uncertain.robust:
        mean_times = replace(mean_times, frequency=data.design_spec.mean_weight)
    hazards, survey = curves.baselines(blocks, coefs, timeline, is_full, resolutions, mean_times)

    baselines = []
    for hazard, coef, to_mean in zip(hazards, coefs, to_means, strict=True):
        kept, is_lone = _without_lone_strata(data, hazard, uncertain.robust)
        kept.totals[:, [HAZARD, TIED_PART]] *= to_mean
        kept.totals[:, VARIANCE] *= to_mean * to_mean * uncertain.weight_effect
        reference = float(data.mean @ coef + data.design_spec.mean_offset)
        names = [found.strata[stratum] for stratum in kept.strata.tolist()]
        names = np.where(is_lone, "", np.array(names, object)).tolist()
        spans = np.c_[survey.first, survey.last]
        spans[is_lone] = -np.inf, min(found.first_time, 0)  # so that it gives no risk
        baselines.append(Baseline(kept, names, reference, found.last_time, spans))
    if mean_times:
        known = RiskSetMeans.of(mean_times, survey.sums[0], data.centre, uncertain.selected)
        errors = baseline_errors(baselines[0].curves, known, uncertain)
        if uncertain.robust and uncertain.spans is None and _share_clusters(data):
            errors.means[:] = np.nan
        baselines[0] = replace(baselines[0], errors=errors)
    return baselines


def _share_clusters(data: Prepared) -> bool:
    """Whether a stratum's events may come in clusters, unless it is one cluster itself."""
    roles = data.source.parsing.roles
    return roles.cluster not in roles.strata if roles.cluster else data.subjects.n_recurrent > 0


def _are_matched_sets(data: Prepared, counted_events: float | None) -> bool:
    """Their baseline is noise, and its strata and times would be the subjects' own."""
    found, n_strata = data.source.profile, data.subjects.n_strata
    # A table of counts repeats its times. Many sets with times of their own are weighted people.
    repeats = found.event_times is not None and 2 * len(found.event_times) <= found.n_events
    is_table = data.subjects.n_subjects > n_strata and (repeats or n_strata <= MATCHED_SET)
    if counted_events and is_table:
        return data.subjects.are_matched_sets(counted_events, data.design_spec.mean_weight)
    return data.subjects.are_matched_sets(found.n_events)


def _without_lone_strata(data: Prepared, hazard: Curves, robust: bool) -> tuple[Curves, Bools]:
    """The name and the curve of a stratum of one subject would be that subject's row."""
    found = data.source.profile
    is_counted = found.whole_weights and found.weight > found.n_rows and not robust
    is_lone = np.isin(hazard.strata, np.array(data.subjects.lone, np.uint64)) & (not is_counted)
    kept = ~is_lone[hazard.stratum]
    steps = {name: getattr(hazard, name)[kept] for name in ("stratum", "time", "totals")}
    return replace(hazard, **steps), is_lone
