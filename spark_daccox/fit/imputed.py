"""Fit one model to each of a table's imputations, and pool them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from spark_daccox.arrays import Floats
from spark_daccox.data.chunk import Parsing
from spark_daccox.data.exposures import Window
from spark_daccox.data.imputations import ROW_NUMBERS, Together, imputations_in
from spark_daccox.data.in_tasks import in_tasks
from spark_daccox.data.packing import pack
from spark_daccox.data.preparation import prepare, roles_of
from spark_daccox.data.prepared import Prepared
from spark_daccox.data.roles import expected_names
from spark_daccox.data.shared_table import SharedTable, SharingEngine, Subgroup
from spark_daccox.engines.base import Engine, T, add_up
from spark_daccox.errors import ConvergenceError, DataError, InputChanged, recording, warn, worded
from spark_daccox.fit import labels, pooling, units
from spark_daccox.fit.baseline import baselines_of
from spark_daccox.fit.baseline_errors import Uncertain
from spark_daccox.fit.result import Baseline, Facts, Result, SparsePath
from spark_daccox.io.names import find_column
from spark_daccox.io.readers import read_options
from spark_daccox.method import dac, inference
from spark_daccox.method.factor import inverse
from spark_daccox.method.problem import DacFit, Plan, Subsets
from spark_daccox.options import Options
from spark_daccox.phrases import Count, Message
from spark_daccox.terms.formula import with_formula
from spark_daccox.terms.model_terms import Terms

Prepare = Callable[[Engine, object, Options], Prepared]
_COUNTS = ("n_rows", "n_subjects", "n_events", "n_dropped", "n_missing_days", "n_competing")


def fit_imputations(
    fit_on: Callable[..., Result],
    engine: Engine,
    table: object,
    options: Options,
    warnings: list[str],
    prepare_first: Prepare,
    texts: labels.Labels,
) -> Result:
    """`fit_on` fits one data set, and `prepare_first` settles the terms of all."""
    shared, sets, each = _opened(engine, table, options)
    model = engine.reliably(partial(_Model.of, engine, shared, sets, each, prepare_first))
    fits = _for_each(engine, shared, sets, partial(model.fit, fit_on, texts))
    _warn_once(sets, [fit.result.facts["warnings"] for fit in fits], warnings)
    results, means = [fit.result for fit in fits], np.array([fit.mean for fit in fits])
    _check_alike(sets, results)
    first, others = results[0], [result.competing for result in results if result.competing]
    causes = [pooling.pooled(own, first.terms.names, means) for own in (results, others) if own]
    facts, knots = _facts(results) | {"warnings": warnings}, None
    if options.penalty != "none":
        for k in range(len(fits[0].n_events)):  # each cause that could be fitted
            n_events, within = np.mean([fit.n_events[k] for fit in fits]), fits[0].within[k]
            if within is not None:
                within = add_up(fit.within[k] for fit in fits) / len(fits)
            causes[k], path = pooling.sparse(causes[k], fits[0].plan, float(n_events), within)
            if k == 0:
                knots = SparsePath.of(path, np.ones(len(first.terms), bool))
                facts |= {"bic": float(path.bic.min()), "chosen_knot": int(path.bic.argmin())}
        if first.baseline:
            coefs = [cause.estimates["coef"].to_numpy(float) for cause in causes]
            found = _for_each(engine, shared, sets, partial(model.baselines, coefs))
            for k, baselines in enumerate(zip(*found, strict=True)):
                if causes[k].full:
                    causes[k] = replace(causes[k], baseline=pooling.pooled_baseline(baselines))
    starts, ends, whole = zip(*(astuple(result.window) for result in results), strict=True)
    return replace(
        first,
        **vars(causes[0]),
        competing=causes[1] if others else None,
        options=replace(first.options, imputations=options.imputations, exclude=options.exclude),
        facts=cast(Facts, facts),
        knots=knots,
        window=Window(min(starts), max(ends), all(whole)),
        description=pooling.pooled_description([result.described() for result in results]),
    )


def _opened(
    engine: Engine, table: object, options: Options
) -> tuple[SharedTable, list[Subgroup], Options]:
    """The table, read once; its imputations; and the options of one of them."""
    assert options.imputations is not None
    for name, is_given in {
        f"--penalty {options.penalty}": options.shrinks,
        "--refit": options.refit,
        "--inference textbook": options.inference == "textbook" and options.penalty != "none",
    }.items():
        if is_given:
            raise DataError(
                f"--imputations cannot take {name}, as terms are selected only by the adaptive "
                "LASSO on the pooled fit. Leave that out, or give --penalty none."
            )
    expect = [*expected_names(with_formula(options)), options.imputations]
    opened = engine.open(table, read_options(options), expect)
    column = find_column(options.imputations, opened.columns, "--imputations")
    exclude = *options.exclude, column, *(c for c in ROW_NUMBERS if c in opened.columns)
    options = replace(options, imputations=None, exclude=exclude)
    with recording(hold=True):  # the first fit will say the same
        roles = roles_of(engine, table, opened, options)
    if column in replace(roles, where=None).columns():
        raise DataError(f"Column {column!r} is --imputations, so take it out of the model.")
    if roles.frailty:
        raise DataError("--imputations cannot take a frailty. Put cluster() or strata() there.")
    columns = sorted({*roles.columns(), column})
    shared = SharedTable(table, opened).kept(engine, columns, roles.numeric())
    parsing = Parsing(roles, options.event_value, competing=options.competing)
    found = imputations_in(engine, shared, column, parsing, options)
    return replace(shared, n_fits=len(found)), found, options


@dataclass(eq=False)
class _Fitted:
    """One imputation's fit of every term, and for each cause what selection would need."""

    result: Result = field(init=False)
    mean: Floats = field(init=False)  # of the terms
    plan: Plan = field(init=False)
    n_events: list[float] = field(default_factory=list)
    within: list[Floats | None] = field(default_factory=list)  # see `pooling.sparse`

    def without_selection(self, subsets: Subsets, plan: Plan) -> DacFit:
        fit, within = dac.fit(lambda _: subsets, replace(plan, penalized=False)), None
        if plan.penalized and subsets.clusters:
            free, within = fit.full.free, np.zeros((len(fit.full.free),) * 2)
            precision = inference.uncertainty(subsets, fit.full, plan).precision
            within[np.ix_(free, free)] = inverse(precision)
        self.plan = plan
        self.n_events.append(subsets.bic_events)
        self.within.append(within)
        return fit


@dataclass(frozen=True, eq=False)
class _Model:
    """What the imputations share."""

    options: Options
    terms: Terms
    iqrs: Mapping[str, float]
    within: Parsing | None

    @staticmethod
    def of(
        engine: Engine, table: SharedTable, sets: list[Subgroup], options: Options, first: Prepare
    ) -> _Model:
        """The first imputation's knots, codes and units, and the levels that any has."""
        data = units.with_iqrs(first(_seeing(engine, table, sets[0]), table.given, options))
        model = _Model(options, data.terms, data.iqrs, data.source.parsing.within)
        data.source.held.release()
        if not model.terms.factors:
            return model
        every = Together(sets[0].column, "all", False, tuple(one.level for one in sets))
        stacked = replace(options, id=None, exclude=(*options.exclude, *filter(None, [options.id])))
        with recording(hold=True):
            terms = model._own(_seeing(engine, table, every), table.given, stacked).terms
        own = data.terms.vocabularies
        is_same = all(terms.vocabularies[name] == own[name] for name in data.terms.factors)
        return model if is_same else replace(model, terms=terms)

    def _own(self, engine: Engine, table: object, options: Options) -> Prepared:
        return prepare(
            engine, table, options, lambda: self.terms.bases, lambda _: None, self.within
        )

    def prepared(self, engine: Engine, table: object, options: Options) -> Prepared:
        data = self._own(engine, table, options)
        for column in {*data.terms.factors} ^ {*self.terms.factors}:
            raise DataError(
                f"Column {column!r} is numbers in some imputations and text in others. Correct it, "
                "or list it in --categorical."
            )
        return replace(data, terms=self.terms, iqrs=self.iqrs)

    def fit(
        self, fit_on: Callable[..., Result], texts: labels.Labels, engine: Engine, table: object
    ) -> _Fitted:
        fitted = _Fitted()

        def prepared(*given: Any) -> Prepared:
            fitted.mean = (data := self.prepared(*given)).mean
            return data

        with recording(hold=True) as warnings:
            how = {"prepare": prepared, "method": fitted.without_selection, "given_labels": texts}
            fitted.result = fit_on(engine, table, self.options, warnings, **how)
        return fitted

    def baselines(self, coefs: list[Floats], engine: Engine, table: object) -> list[Baseline]:
        """Of each cause, at these coefficients."""
        with recording(hold=True):
            data = self.prepared(engine, table, self.options)
            data = data.with_censoring(labels.exposures(self.options.exposure, self.terms))
            blocks = [pack(data).blocks]
        blocks += [blocks[0].for_competing_events() for _ in coefs[1:]]
        uncertain, pairs = Uncertain.of(data, None, None), zip(blocks, coefs, strict=True)
        found = [baselines_of(data, own, coef[None], uncertain)[0] for own, coef in pairs]
        return [replace(baseline, errors=None) for baseline in found]


def _seeing(engine: Engine, table: SharedTable, rows: Subgroup) -> Engine:
    return SharingEngine(engine, table, f"imputation {rows.level}", rows)


def _of_one(
    work: Callable[[Engine, object], T], one: Subgroup, engine: Engine, table: SharedTable
) -> T:
    try:
        return work(_seeing(engine, table, one), table.given)
    except InputChanged:
        raise
    except (DataError, ConvergenceError) as error:
        raise type(error)(f"In imputation {one.level}: {error}") from None


def _for_each(
    engine: Engine, table: SharedTable, sets: list[Subgroup], work: Callable[[Engine, object], T]
) -> list[T]:
    calls = {one: partial(_of_one, work, one) for one in sets}
    done = engine.reliably(partial(in_tasks, engine, table, calls))
    return [done.get(one) or engine.reliably(partial(calls[one], engine, table)) for one in sets]


def _warn_once(sets: list[Subgroup], each: list[list[str]], said: list[str]) -> None:
    """A warning that differs only in its numbers is the same."""

    def kind(text: str) -> str:
        return re.sub(r"(?<![\w'=.])\d[\d,.]*|s\b", "", worded(text))

    counts = Counter(text for texts in each for text in set(map(kind, texts)))
    known = set(map(kind, said))
    for one, texts in zip(sets, each, strict=True):
        for text in (text for text in texts if kind(text) not in known):
            known.add(kind(text))
            count = counts[kind(text)]
            some = f"In {count} of {len(sets)} imputations (such as {one.level}): "
            warn(text if count == len(sets) else Message(some, text))


def _facts(results: Sequence[Result]) -> dict[str, Any]:
    """Counts are those of one data set. Likelihoods are not pooled."""
    every: list[Any] = [result.facts for result in results]
    dropped: Counter[str] = sum((Counter(facts["dropped"]) for facts in every), Counter())
    return every[0] | {
        **{name: round(np.mean([facts[name] for facts in every])) for name in _COUNTS},
        "dropped": {why: -(-n // len(every)) for why, n in dropped.items()},
        "passes": sum(facts["passes"] for facts in every),
        "converged": all(facts["converged"] for facts in every),
        "loglik": None,
        "likelihood_ratio": None,
        "imputations": len(every),
    }


def _check_alike(sets: list[Subgroup], results: Sequence[Result]) -> None:
    if len({r.competing and r.competing.estimates["selected"].any() for r in results}) > 1:
        raise DataError(
            "The competing events can be modelled in only some imputations. Leave out --competing "
            "for the hazard ratios, or use fewer covariates."
        )
    sizes = [int(result.facts["n_subjects"]) for result in results]
    low, high = int(np.argmin(sizes)), int(np.argmax(sizes))
    problem = Message.of(
        "The imputations differ in size: {few} in number {low}, and {many} in number {high}.",
        few=Count(sizes[low], "subject"),
        many=Count(sizes[high]),
        low=sets[low].level,
        high=sets[high].level,
    )
    if 2 * sizes[low] < sizes[high]:
        raise DataError(f"{problem} Give each in full, with no missing values left in it.")
    if sizes[low] < sizes[high]:
        warn(Message(problem, " That is right only if an imputed value decides who is studied."))
