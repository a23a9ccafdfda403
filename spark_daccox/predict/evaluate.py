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
from spark_daccox.errors import DataError, recording, warn
from spark_daccox.fit.curves import scored_by_each
from spark_daccox.fit.result import Result
from spark_daccox.options import EvaluateOptions
from spark_daccox.predict import calibration, concordance, notes
from spark_daccox.predict.forecast import forecast_of
from spark_daccox.predict.inputs import read_for, unseen_strata
from spark_daccox.predict.proportionality import proportionality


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
    baseline = result.baseline
    if baseline and not all(map(baseline.reaches, run.times)):
        raise DataError(f"--times must not pass {baseline.last_time:g}, the end of the follow-up.")
    with recording() as warnings:
        return engine.reliably(partial(_evaluate, engine, result, table, run, warnings))


def _evaluate(
    engine: Engine, result: Result, table: object, run: EvaluateOptions, warnings: list[str]
) -> Diagnostics:
    options, baseline, times = result.options, result.baseline, run.times
    roles = ["time", "event", "start", "weights", "strata", "censoring_by"]
    roles += ["id"] * bool(options.start) + ["cluster"] * result.facts["robust"]
    scored = read_for(engine, result, table, run, roles, keep=True, optional=["cluster"])
    source, beta = scored.source, scored.betas[0]
    reading.account_for_drops(source, options.missing, "the input")
    reading.require_events(source)
    if baseline and (unseen := unseen_strata(result, source)):
        raise DataError(f"Column {unseen} Remove those rows.")
    options = replace(options, subsets=None, subset_column=None, risk_sets="full")
    options = replace(options, robust=result.facts["robust"])
    subjects = check_subjects(source, ties_of(options, source.profile))
    data = Prepared(options, source, subjects, scored.terms, scored.daily)
    groups = result.facts.get("censoring_by", [])
    packed = pack(data.with_censoring(np.array([t.variable in groups for t in data.terms], bool)))
    data, blocks = packed.data, packed.blocks
    row_counts = blocks.contents.row_counts
    rows = blocks.dataset.map(partial(_scored, scored.betas)).keep()
    # Sampling weights say nothing of the amount of evidence, so they keep their mean of 1.
    is_robust = result.facts["robust"]
    scale = 1.0 if is_robust or not source.profile.whole_weights else data.design_spec.mean_weight
    if options.cluster and not source.parsing.roles.cluster:
        warn(
            f"The table has no {options.cluster!r}, so the test of proportional hazards "
            "ignores clusters."
        )

    people, of_risks = None if is_robust else scale, []
    if baseline is None:
        warn("There is no calibration, as this model keeps no baseline hazard.")
        deciles = pd.DataFrame(columns=calibration.COLUMNS)
    else:
        notes.warn_if_coarse(baseline)
        forecast = forecast_of(result)
        shifts = scored.betas @ data.centre + data.design_spec.mean_offset
        shifts -= [cause.baseline.reference for cause in forecast.causes]
        each = calibration.subjects_of(data, rows, shifts)
        deciles = calibration.calibration(data, each, forecast, times, scale, is_robust)
        if options.competing or options.strata:  # or else the predictor ranks as the risk does
            of_risks = [
                concordance.of_risk(data, each, forecast, float(time), people)
                for time in deciles["time"].unique()
            ]
    infinite = (result.estimates["note"] == "infinite").to_numpy()[result.predicts_from]
    rows, start = rows.map(_of_own_cause), np.where(infinite, 0.0, beta)
    sandwich = is_robust or options.fine_gray
    tests = proportionality(packed, rows, start, beta != 0, run.transform, scale, sandwich)
    metrics = {
        **concordance.of_predictor(packed, rows, beta, people),
        "risk_concordance": of_risks,
        "level": options.level,
        **data.counts(row_counts),
        "warnings": warnings,
    }
    labels = result.estimates["label"][result.predicts_from]
    named = dict(zip(scored.terms.names, labels, strict=True))
    return Diagnostics(
        metrics, deciles, *tests, named, bool(options.competing), bool(options.strata)
    )


def _scored(betas: Floats, block: Block) -> Rows:
    """As `Block.scored`, with any competing events' predictor as a further column."""
    rows = scored_by_each(betas, block)
    return replace(rows, dense=rows.dense + np.c_[rows.follow.offset])


def _of_own_cause(rows: Rows) -> Rows:
    days = rows.days and replace(rows.days, values=rows.days.values[:, :1], centre=np.zeros(1))
    return replace(rows, dense=rows.dense[:, :0], days=days)
