"""A fit from end to end: prepare the table, run the method on it, and gather the result."""

from __future__ import annotations

import os
import platform
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats
from spark_daccox.data.blocks import Blocks
from spark_daccox.data.cases import described_cases, pack_cases
from spark_daccox.data.describing import described, frequency
from spark_daccox.data.imputations import warn_if_stacked
from spark_daccox.data.packing import Packed, pack
from spark_daccox.data.preparation import prepare
from spark_daccox.data.prepared import Prepared
from spark_daccox.engines.base import Engine, is_path
from spark_daccox.engines.choice import open_engine
from spark_daccox.errors import DataError, recording
from spark_daccox.fit import advice, labels, units
from spark_daccox.fit.baseline import baselines_of, keeps_baseline
from spark_daccox.fit.baseline_errors import Uncertain, bins_for
from spark_daccox.fit.case_clusters import CaseClusters
from spark_daccox.fit.folds import Folds
from spark_daccox.fit.frailty import Frailty, FrailtyFit, refuse_robust
from spark_daccox.fit.imputed import Prepare, fit_imputations
from spark_daccox.fit.penalized import Penalized, TooFewToTune, penalized
from spark_daccox.fit.result import (
    ESTIMATES,
    Baseline,
    CauseFit,
    Description,
    Facts,
    Result,
    SparsePath,
)
from spark_daccox.fit.robust import BlockClusters, is_robust
from spark_daccox.method import dac
from spark_daccox.method.full_fit import TooFewEvents, UpdatesDiverged, first_subset_estimate
from spark_daccox.method.newton import Diverged, Estimate
from spark_daccox.method.problem import DacFit, FirstEstimator, Plan, Subsets
from spark_daccox.options import Options
from spark_daccox.terms.formula import MOST_TERMS
from spark_daccox.version import __version__


def fit(
    table: object, options: Options, then: Callable[[Engine, object, Result], Result]
) -> Result:
    """`then` adds to the result while the engine is open."""
    with recording() as warnings, open_engine(options, table) as engine:
        return then(
            engine, table, engine.reliably(partial(fit_on, engine, table, options, warnings))
        )


def fit_on(
    engine: Engine,
    table: object,
    options: Options,
    warnings: list[str],
    watch: Callable[[Packed, DacFit], None] = lambda packed, estimates: None,
    prepare: Prepare = prepare,
    method: Callable[[Subsets, Plan], DacFit] | None = None,
    given_labels: labels.Labels | None = None,
) -> Result:
    """`watch` sees the estimates while their blocks are still held.

    `method` takes the place of the paper's, and `given_labels` spares reading them.
    """
    options = options.settled()
    given_labels = given_labels or labels.read_labels(engine, options)
    if options.imputations:
        return fit_imputations(fit_on, engine, table, options, warnings, prepare, given_labels)
    data = units.with_iqrs(prepare(engine, table, options))
    warn_if_stacked(data.source, options.exclude)
    if options.penalty != "none" and not len(data.terms):
        raise DataError("The model is a baseline alone, with no term to penalize. Drop --penalty.")
    labels.effects_asked(options, data.terms)
    plan = Plan(
        unpenalized=labels.chosen(options.unpenalized, data.terms, "--unpenalized"),
        exposure=labels.exposures(options.exposure, data.terms),
        iterations=options.iterations,
        penalized=options.penalty == "adaptive-lasso",
        gamma=options.gamma,
        refit=options.refit,
        corrects=options.inference == "corrected",
        variables=labels.variables(options, data.terms),
    )
    data = data.with_censoring(plan.exposure)
    if data.terms.groups:
        refuse_robust(data)
    robust = not data.terms.groups and is_robust(data)
    per, splitter = (
        units.by_term(options, data.terms, data.iqrs),
        _Splitter(partial(pack_cases if options.is_crossover else pack, data), robust),
    )
    splitter.method = method
    try:
        estimates, shrunk = _fits(splitter, plan, options)
        loglik = _loglik(splitter, estimates.full.estimate) if estimates else None
    except TooFewEvents:
        raise advice.too_few_events(splitter.packed) from None
    except Diverged as failure:
        raise advice.no_convergence(splitter.packed, failure) from None

    packed = splitter.packed
    if shrunk:
        advice.advise_on_penalty(packed, splitter.robust, estimates is not None)
    if splitter.frailty:
        splitter.frailty.advise()
    if estimates:
        advice.advise_on_fit(packed, estimates)
        watch(packed, estimates.reported or estimates)
    if options.is_crossover:
        has_baseline, description = False, Description(described_cases(packed))
    else:
        counts = described(packed.data, packed.blocks)
        has_baseline = keeps_baseline(packed.data, packed.blocks, splitter.robust)
        description = Description.of(counts, data.terms, _named_strata(data, counts, has_baseline))
    texts = given_labels.of(data.terms)
    shown = per, labels.labels(texts, data.terms)
    own, competing = _cause(splitter, estimates, shrunk, has_baseline, *shown), None
    if data.source.profile.n_competing and not options.fine_gray:
        competing = _competing(splitter, plan, has_baseline, *shown)
    knots = SparsePath.of(shrunk.shrunk.path, shrunk.is_drawn) if shrunk else None
    if estimates and not shrunk:
        knots = SparsePath.of(estimates.selection.path, ~estimates.full.estimate.infinite)
    daily = os.fspath(options.daily) if is_path(options.daily) else options.daily
    return Result(
        options=replace(packed.data.options, daily=daily, engine=engine.name),
        terms=replace(data.terms, groups=None),
        **vars(own),
        facts=_facts(table, splitter, estimates, knots, loglik, warnings),
        knots=knots,
        window=data.window,
        description=description,
        labels=texts,
        histograms=data.histograms(),
        competing=competing,
    )


def _named_strata(data: Prepared, counts: pd.DataFrame, has_baseline: bool) -> set[str]:
    """Without a baseline the strata may be patients, and so may be a column of clusters."""
    roles = data.source.parsing.roles
    return set(counts["stratum"]) - {"", roles.id, roles.cluster} if has_baseline else set()


@dataclass(eq=False)
class _Splitter:
    """Packs the subsets when the method asks for them, and remembers them."""

    pack: Callable[[FirstEstimator], Packed]
    robust: bool
    advises: bool = True
    packed: Packed = field(init=False)
    method: Callable[[Subsets, Plan], DacFit] | None = None
    clusters: BlockClusters | None = None
    frailty: FrailtyFit | None = None

    def split(self, estimator: FirstEstimator) -> Subsets:
        packed = self.packed = self.pack(estimator)
        data, blocks, contents = packed.data, packed.blocks, packed.blocks.contents
        if self.advises:
            advice.advise_on_data(packed, self.robust)
        if self.robust and data.options.is_crossover:
            self.clusters = CaseClusters(data, blocks)
        elif self.robust or data.frequency:
            bins = bins_for(data.timeline, contents.clusters.hashes)
            self.clusters = BlockClusters(data, blocks, bins)
        return Subsets(
            stats=blocks.stats,
            first_estimate=next(iter(contents.starts), np.zeros(len(data.terms))),
            ranges=packed.ranges,
            n_events=contents.row_counts.events,
            event_weight=contents.event_weight,
            frequency=1.0 if self.robust else data.design_spec.mean_weight,
            clusters=self.clusters,
            prefers_few_passes=packed.prefers_few_passes,
        )


def _fits(
    splitter: _Splitter, plan: Plan, options: Options
) -> tuple[DacFit | None, Penalized | None]:
    """The paper's method or, for a penalty that shrinks, any full fit and the penalized one."""
    subsets, full = splitter.split(partial(first_subset_estimate, plan)), None
    every_term: Callable[[Plan], DacFit] = partial(dac.fit, lambda _: subsets)
    if splitter.packed.data.terms.groups:
        splitter.frailty = FrailtyFit(splitter.packed, subsets)
        every_term = splitter.frailty.fit
    elif splitter.method:
        every_term = partial(splitter.method, subsets)
    if not options.shrinks:
        return every_term(plan), None
    if len(plan.exposure) <= min(MOST_TERMS, max(subsets.bic_events / 2, 10)):
        with suppress(TooFewEvents, Diverged):
            full = every_term(plan)
    return full, penalized(splitter.packed, subsets, plan, full, splitter.frailty)


def _competing(
    own: _Splitter, plan: Plan, has_baseline: bool, per: Floats, label: list[str]
) -> CauseFit:
    """The competing events' model has the same terms to choose from, and chooses for itself."""
    packed = Packed(own.packed.data, own.packed.blocks.for_competing_events())
    data, blocks, splitter = (
        packed.data,
        packed.blocks,
        _Splitter(lambda _: packed, own.robust, False, own.method),
    )
    try:
        fitted, shrunk = _fits(splitter, replace(plan, iterations=None), data.options)
    except (TooFewEvents, TooFewToTune, Diverged):
        advice.advise_on_competing(packed, None)
        coef, uncertain = np.zeros(len(per)), Uncertain.of(data, splitter.clusters, None)
        table = _blank_table(per, label).assign(coef=coef)
        baseline = baselines_of(data, blocks, coef[None], uncertain)[0] if has_baseline else None
        cause = CauseFit(table, np.zeros((0, 0)), baseline)
    else:
        advice.advise_on_competing(packed, fitted, shrunk is not None)
        cause = _cause(splitter, fitted, shrunk, has_baseline, per, label)
    blocks.release()
    return cause


def _cause(
    splitter: _Splitter,
    fit: DacFit | None,
    shrunk: Penalized | None,
    has_baseline: bool,
    per: Floats,
    label: list[str],
) -> CauseFit:
    """Intervals come from the reported fit, so only its baseline needs errors."""
    packed, reported = splitter.packed, fit and (fit.reported or fit)
    table = _table(fit, per, label) if fit else _blank_table(per, label)
    table = table.assign(**shrunk.columns()) if shrunk else table
    coef = table["coef"].to_numpy(float)
    coefs = np.array([reported.selection.coef if reported else coef, coef])
    coefs = coefs[:1] if np.array_equal(*coefs) else coefs
    frailties: Sequence[Frailty | None] = [None]
    offset: Sequence[Blocks] = [packed.blocks]  # with a frailty, each fit has its own effects
    if splitter.frailty:
        frailties, offset = zip(*map(splitter.frailty.at, coefs, (True, False)), strict=True)
    baselines: Sequence[Baseline | None] = [None]
    if has_baseline:
        uncertain = Uncertain.of(packed.data, splitter.clusters, reported)
        pairs = zip(offset, np.split(coefs, len(offset)), strict=True)
        baselines = [one for pair in pairs for one in baselines_of(packed.data, *pair, uncertain)]
    own = CauseFit(table, None, baselines[-1] and replace(baselines[-1], errors=None))
    own = replace(own, frailty=frailties[-1])
    if shrunk:
        own = replace(own, covariance=shrunk.covariance, strength=shrunk.shrunk.strength)
    if fit is None or reported is None:
        return own
    aliases = reported.full.aliases(packed.ranges.span)
    full = CauseFit(_table(reported, per, label), reported.covariance, baselines[0], None, aliases)
    full = replace(full, frailty=frailties[0])
    if reported.corrected and reported.uncertainty.meat:
        full = replace(full, n_clusters=reported.uncertainty.meat.n_clusters)
    if shrunk:
        return replace(own, full=full)
    return full if reported is fit else replace(own, covariance=fit.covariance, full=full)


def _loglik(splitter: _Splitter, estimate: Estimate) -> float:
    """With the weights as they were given, and at any frailty's effects."""
    blocks, weight = splitter.packed.blocks, splitter.packed.data.design_spec.mean_weight
    stats = estimate.stats if estimate.converged else blocks.stats(estimate.beta, False)
    if not np.isfinite(stats.loglik):
        raise UpdatesDiverged(estimate.step)
    loglik = weight * (stats.loglik - blocks.contents.event_weight * float(np.log(weight)))
    return loglik + (splitter.frailty.penalty if splitter.frailty else 0)


def _likelihood_ratio(splitter: _Splitter, estimates: DacFit) -> float | None:
    """It is no test of a model that was selected, or whose rows are not independent."""
    packed, estimate = splitter.packed, estimates.full.estimate
    if (
        splitter.clusters
        or splitter.frailty
        or estimates.selection.path is not None
        or not estimate.converged
    ):
        return None
    gain = estimate.stats.loglik - packed.blocks.stats(0 * estimate.beta, False).loglik
    return max(2 * packed.data.design_spec.mean_weight * gain, 0.0)


def _blank_table(per: Floats, label: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(np.nan, range(len(per)), [*ESTIMATES, "expected"])
    return table.assign(selected=False, note="", df=np.inf, per=per, label=label)


def _table(estimates: DacFit, per: Floats, label: list[str]) -> pd.DataFrame:
    note = np.where(estimates.full.aliased, "aliased", np.where(estimates.infinite, "infinite", ""))
    return pd.DataFrame(
        {
            "coef": estimates.selection.coef + 0.0,  # no negative zero
            "se": estimates.se,
            "selected": estimates.selection.selected,
            "coef_unpenalized": estimates.coef_unpenalized,
            "se_unpenalized": estimates.se_unpenalized,
            "note": note.astype(object),
            "df": estimates.df,
            "expected": estimates.selection.expected,
            "per": per,
            "label": label,
        }
    )


def _facts(
    table: object,
    splitter: _Splitter,
    estimates: DacFit | None,
    path: SparsePath | None,
    loglik: float | None,
    warnings: list[str],
) -> Facts:
    data, blocks = splitter.packed.data, splitter.packed.blocks
    libraries = ("numpy", "scipy", "pandas", "pyarrow", *data.source.engine.libraries)
    options = data.options
    is_split = options.risk_sets == "subset" or options.subsets or options.subset_column
    versions = {"spark-daccox": __version__, "python": platform.python_version()}
    facts: Facts = {
        **data.counts(blocks.contents.row_counts),
        "n_subsets": data.n_subsets if is_split else 1,
        "n_competing": data.source.profile.n_competing,
        "censoring_by": list(data.censoring.names if data.censoring else ()),
        "passes": blocks.n_passes,
        "kernel": blocks.contents.kernel,
        "converged": estimates is None or estimates.full.estimate.converged,
        "loglik": loglik,
        "likelihood_ratio": _likelihood_ratio(splitter, estimates) if estimates else None,
        "bic": None if path is None or options.shrinks else float(path.bic.min()),
        "chosen_knot": None if path is None else int(path.bic.argmin()),
        "versions": versions | {name: sys.modules[name].__version__ for name in libraries},
        "robust": splitter.robust,
        "outcomes": data.source.profile.findings.fingerprint,
        "is_counted": frequency(data) is not None,
        "warnings": warnings,
        "verbatim": data.source.parsing.text_rules.saved(),
        "input": os.fspath(table) if isinstance(table, (str, os.PathLike)) else None,
    }
    if options.shrinks and path is not None:
        facts["folds"] = Folds.of(splitter.packed).count
    return facts
