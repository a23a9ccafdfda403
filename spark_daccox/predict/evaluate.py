"""Judge a fitted model on a table: discrimination, calibration and proportional hazards."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats
from spark_daccox.cox.block import Block
from spark_daccox.cox.rows import Rows
from spark_daccox.data import reading
from spark_daccox.data.packing import pack
from spark_daccox.data.prepared import Prepared, ties_of
from spark_daccox.data.subjects import check_subjects
from spark_daccox.engines.base import Engine
from spark_daccox.errors import recording, warn
from spark_daccox.fit.result import Result
from spark_daccox.options import EvaluateOptions
from spark_daccox.predict import calibration, concordance
from spark_daccox.predict.forecast import Forecast
from spark_daccox.predict.inputs import check_baseline, check_times, read_for
from spark_daccox.predict.proportionality import proportionality
from spark_daccox.predict.scorer import ScoredRows


@dataclass(frozen=True, eq=False)
class Diagnostics:
    metrics: dict[str, Any]
    calibration: pd.DataFrame
    ph_test: pd.DataFrame
    over_time: pd.DataFrame
    labels: dict[str, str]  # of the terms
    is_competing: bool
    is_stratified: bool


def evaluate(engine: Engine, result: Result, table: object, run: EvaluateOptions) -> Diagnostics:
    if result.baseline:
        check_times(result.baseline, run.times)
    with recording() as warnings:
        return engine.reliably(partial(_evaluate, engine, result, table, run, warnings))


def _evaluate(
    engine: Engine, result: Result, table: object, run: EvaluateOptions, warnings: list[str]
) -> Diagnostics:
    options, baseline, is_robust = result.options, result.baseline, result.facts["robust"]
    roles = ["time", "event", "start", "weights", "strata", "censoring_by"]
    roles += ["id"] * bool(options.start) + ["cluster"] * is_robust
    scored = read_for(engine, result, table, run, roles, keep=True, optional=["cluster"])
    source, betas = scored.source, scored.scorer.betas
    reading.account_for_drops(source, options.missing, "the input")
    reading.require_events(source)
    if baseline:
        check_baseline(baseline, source)
    options = replace(options, subsets=None, subset_column=None, risk_sets="full")
    options = replace(options, robust=is_robust)
    subjects = check_subjects(source, ties_of(options, source.profile))
    data = Prepared(options, source, subjects, scored.scorer.terms, scored.daily)
    groups = result.facts.get("censoring_by", [])
    packed = pack(data.with_censoring(np.array([t.variable in groups for t in data.terms], bool)))
    data, blocks = packed.data, packed.blocks
    shifts = betas @ data.centre + data.design_spec.mean_offset
    rows = blocks.dataset.map(partial(_scored, betas, shifts)).keep()
    # Sampling weights say nothing of the amount of evidence, so they keep their mean of 1.
    scale = 1.0 if is_robust or not source.profile.whole_weights else data.design_spec.mean_weight
    if options.cluster and not source.parsing.roles.cluster:
        warn(
            f"The table has no {options.cluster!r}, so the test of proportional hazards "
            "ignores clusters."
        )

    people = None if is_robust else scale
    if baseline is None:
        warn("There is no calibration, as this model keeps no baseline hazard.")
        deciles, of_risks = pd.DataFrame(columns=calibration.COLUMNS), []
    else:
        deciles, of_risks = calibration.of_risks(data, rows, Forecast.of(result), run.times, people)
    beta, sandwich = betas[0], is_robust or options.fine_gray
    infinite = (result.estimates["note"] == "infinite").to_numpy()[result.predicts_from]
    start = np.where(infinite, 0.0, beta)
    tests = proportionality(packed, rows, start, beta != 0, run.transform, scale, sandwich)
    metrics = {
        **concordance.of_predictor(packed, rows.map(_of_own_cause), beta, people),
        "risk_concordance": of_risks,
        "level": options.level,
        **data.counts(blocks.contents.row_counts),
        "warnings": warnings,
    }
    labels = result.estimates["label"][result.predicts_from]
    named = dict(zip(data.terms.names, labels, strict=True))
    return Diagnostics(
        metrics, deciles, *tests, named, bool(options.competing), bool(options.strata)
    )


def _scored(betas: Floats, shifts: Floats, block: Block) -> ScoredRows:
    """`shifts` undo the centring of the block's terms."""
    each = [block.scored(beta) for beta in betas]
    follow, days = each[0].follow, each[0].days
    if days is not None:
        days = replace(days, values=np.hstack([rows.days.values for rows in each if rows.days]))
    return ScoredRows(follow, np.array([rows.follow.offset for rows in each]).T + shifts, days)


def _of_own_cause(rows: ScoredRows) -> Rows:
    days = rows.days and replace(rows.days, values=rows.days.values[:, :1])
    return Rows(rows.follow, rows.eta[:, :0], None, days)
