"""Fit each model, to everyone and to its subgroups."""

from __future__ import annotations

import re
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from spark_daccox.data.chunk import Parsing
from spark_daccox.data.imputations import on_first_imputation
from spark_daccox.data.in_tasks import in_tasks
from spark_daccox.data.packing import Packed
from spark_daccox.data.preparation import prepare
from spark_daccox.data.prepared import Prepared
from spark_daccox.data.reading import Input, NoCompetingEvent, NoRowPasses, check_outcomes
from spark_daccox.data.shared_table import SharedTable, SharingEngine, Subgroup
from spark_daccox.engines.base import Engine
from spark_daccox.errors import DataError, InputChanged, recording, worded
from spark_daccox.fit.fit import fit_on
from spark_daccox.fit.labels import Labels, read_labels
from spark_daccox.fit.result import Result
from spark_daccox.fit.units import with_iqrs
from spark_daccox.io.names import fold
from spark_daccox.many.collection import FitKey
from spark_daccox.many.heterogeneity import Estimates, heterogeneity
from spark_daccox.method.problem import DacFit
from spark_daccox.options import IQR, Options
from spark_daccox.predict.model_folder import with_asked
from spark_daccox.predict.survival_curves import CurveOptions, SurvivalCurves, observe
from spark_daccox.support.session import follows_interrupt
from spark_daccox.terms.expression import inputs_of
from spark_daccox.terms.formula import Formula, with_formula
from spark_daccox.terms.splines import Basis

_CURVES = FitKey("(curves)")
_ON_SAME_ROWS = "{} on the rows of {}"
_HAS_KNOTS = re.compile(r"\b(ns|rcs|bs|poly|scale)\s*\(")


@dataclass(frozen=True, eq=False)
class Request:
    """A model, and the rows to fit it to."""

    name: str
    options: Options
    parts: Mapping[FitKey, Subgroup | None]  # None is everyone
    within: Mapping[FitKey, Parsing] = field(default_factory=dict)  # as `Parsing.within`
    texts: Labels | None = None  # if they have been read


@dataclass(frozen=True, eq=False)
class _Reading:
    """How a fit read its rows."""

    parsing: Parsing
    n_rows: int
    dropped: Mapping[str, int]
    bases: Mapping[str, Basis]
    iqrs: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class _Fitted:
    result: Result
    reading: _Reading
    lack: NoCompetingEvent | None  # which a subgroup is allowed
    estimates: Estimates | None = None  # of a subgroup, to test


@dataclass(eq=False)
class Fits:
    """The fits of one table, and what has come of them."""

    engine: Engine
    table: SharedTable
    results: dict[FitKey, Result] = field(default_factory=dict)
    failures: dict[FitKey, Exception] = field(default_factory=dict)
    tests: dict[FitKey, list[tuple[Any, ...]]] = field(default_factory=dict)  # by family
    warnings: dict[FitKey, list[str]] = field(default_factory=dict)  # that are no result's own
    curves: SurvivalCurves | None = None
    added: list[str] = field(default_factory=list)  # the models that were not asked for
    readings: dict[FitKey, _Reading] = field(default_factory=dict)
    lacks: dict[FitKey, NoCompetingEvent | None] = field(default_factory=dict)

    def add_models(self, requests: Sequence[Request]) -> None:
        """Each `reliably` releases its blocks, so only one table's worth is held at a time."""
        apart = self._fit_apart(requests, of_subgroups=False)
        for request in requests:
            whole, options = FitKey(request.name), request.options
            if whole in request.parts:
                with self._failing(whole):
                    work = partial(self._result, request, whole, apart)
                    self.results[whole] = self.engine.reliably(work)
            elif _HAS_KNOTS.search(options.formula or "") or IQR in options.per.values():
                with self._failing(), recording(hold=True):
                    engine = self._one_data_set(whole, options, "Knots are")
                    given = request, whole, engine, self.table.given, options.settled()
                    self.engine.reliably(partial(self._prepare, *given))
        apart = self._fit_apart(requests, of_subgroups=True)
        for request in requests:
            for family in dict.fromkeys(part.family for part in request.parts if part.level):
                parts = [part for part in request.parts if part.family == family]
                with self._failing(*parts):
                    each = partial(self._fit_subgroups, request, parts, apart)
                    self.results |= self.engine.reliably(each)

    def _fit_apart(self, requests: Sequence[Request], of_subgroups: bool) -> dict[FitKey, _Fitted]:
        """Those that can be made side by side, each in a task."""
        fits: dict[FitKey, partial[_Fitted]] = {}
        texts = {}
        for request in requests:
            options, whole = request.options, self.readings.get(FitKey(request.name))
            parts = [part for part in request.parts if bool(part.level) == of_subgroups]
            with suppress(DataError):  # its own fit will say the same
                if parts and _needs_only_the_table(with_formula(options), of_subgroups):
                    if options.labels not in texts:
                        texts[options.labels] = read_labels(self.engine, options)
                    own = replace(request, texts=texts[options.labels])
                    fits |= {part: partial(_fit_in_task, own, part, whole) for part in parts}
        return self.engine.reliably(partial(in_tasks, self.engine, self.table, fits))

    def _one_data_set(self, part: FitKey, model: Options, use: str) -> Engine:
        engine = SharingEngine(self.engine, self.table, str(part))
        return on_first_imputation(engine, model, self.table.given, model, use)

    def add_curves(self, options: CurveOptions, model: Options) -> None:
        with self._failing(_CURVES), recording(hold=True) as warnings:
            engine = self._one_data_set(_CURVES, model, "The curves are")
            observed = self.engine.reliably(partial(observe, engine, self.table.given, options))
            self.curves = SurvivalCurves(observed, options, warnings)
            self.warnings[_CURVES] = self.curves.warnings

    @contextmanager
    def _failing(self, *parts: FitKey) -> Iterator[None]:
        """An error is these fits' failure. A table that changes is the whole run's."""
        try:
            yield
        except Exception as error:
            if isinstance(error, InputChanged) or follows_interrupt(error):
                raise
            traceback.clear_frames(error.__traceback__)  # which hold the fit's rows
            self.failures |= dict.fromkeys(parts, error)

    def _prepare(
        self, request: Request, part: FitKey, engine: Engine, table: object, options: Options
    ) -> Prepared:
        """Subgroups take their knots and interquartile ranges from all the rows."""
        whole = self.readings.get(FitKey(request.name)) if part.level else None

        def bases() -> Mapping[str, Basis]:
            if part.level and not whole and _HAS_KNOTS.search(options.formula or ""):
                raise DataError(
                    "The knots that subgroups share could not be placed on all the rows. "
                    "Fit the model without --by to see why."
                )
            return whole.bases if whole else {}

        def check(source: Input) -> None:
            self.lacks[part] = None
            try:
                check_outcomes(source)
            except NoCompetingEvent as lack:
                if not part.level:
                    raise
                self.lacks[part] = lack

        data = prepare(engine, table, options, bases, check, request.within.get(part))
        data = with_iqrs(replace(data, iqrs=whole.iqrs if whole else {}))
        found, shared = data.source.profile, (data.terms.bases, data.iqrs)
        reading = _Reading(data.source.parsing, found.n_rows, found.findings.dropped, *shared)
        self.readings[part] = reading
        return data

    def _fit(self, request: Request, part: FitKey) -> _Fitted:
        engine = SharingEngine(self.engine, self.table, str(part), request.parts[part])
        options = _within_subgroup(request.options, part.column) if part.level else request.options
        estimates: list[Estimates] = []

        def watch(packed: Packed, fit: DacFit) -> None:
            estimates.extend([Estimates.of(packed, fit)] if part.level else [])

        prepared = partial(self._prepare, request, part)
        with recording(hold=True) as warnings:
            given = engine, self.table.given, options, warnings
            result = fit_on(*given, watch=watch, prepare=prepared, given_labels=request.texts)
            if options.imputations and part.level:
                estimates.extend(filter(None, [Estimates.pooled(result)]))
        return _Fitted(result, self.readings[part], self.lacks[part], *estimates)

    def _result(self, request: Request, part: FitKey, fitted: dict[FitKey, _Fitted]) -> Result:
        """It is added to `fitted`, unless a task has made it."""
        if part not in fitted:
            fitted[part] = self._fit(request, part)
        own, facts = fitted[part], fitted[part].result.facts.copy()
        self.readings[part], self.lacks[part] = own.reading, own.lack
        facts["warnings"] = [*map(worded, facts["warnings"])]  # a task knows only flags
        if part.level:
            facts["input"], facts["subgroup"] = None, [part.column, part.level]
        engine = SharingEngine(self.engine, self.table, str(part), request.parts[part])
        return with_asked(engine, self.table.given, replace(own.result, facts=facts))

    def _fit_subgroups(
        self, request: Request, parts: Sequence[FitKey], apart: Mapping[FitKey, _Fitted]
    ) -> dict[FitKey, Result]:
        """Those of one column, and the test that they differ."""
        results, fitted = {}, dict(apart)
        for part in parts:
            with self._failing(part):
                results[part] = self._result(request, part, fitted)
        lacks = {part: self.lacks[part] for part in parts if part in self.lacks}
        for part in parts if results else ():  # the filter may leave out a whole level
            if isinstance(self.failures.get(part), NoRowPasses):
                del self.failures[part]
        # A subgroup may have no competing event. If none has any, the value is misspelt.
        if all(lacks.values()):
            self.failures |= {part: lack for part, lack in lacks.items() if lack}
            return {}
        if results:
            # A penalized subgroup may have no full fit to test.
            tested = {p.level: own for p in results if (own := fitted[p].estimates)}
            with recording(hold=True) as self.warnings[parts[0].family]:
                self.tests[parts[0].family] = heterogeneity(tested) if tested else []
        return results


def _needs_only_the_table(options: Options, is_subgroup: bool) -> bool:
    """The test of heterogeneity also needs the residuals of clusters that subgroups share."""
    may_be_robust = options.robust or options.weights or options.start or options.fine_gray
    shares_clusters = (
        is_subgroup
        and not options.imputations
        and (options.cluster or (options.id and may_be_robust))
    )
    return not (options.daily_key or shares_clusters)


def _fit_in_task(
    request: Request, part: FitKey, whole: _Reading | None, engine: Engine, table: SharedTable
) -> _Fitted:
    fits = Fits(engine, table, readings={FitKey(request.name): whole} if whole else {})
    return fits._fit(request, part)


def _within_subgroup(options: Options, column: str) -> Options:
    """Without the column that makes the subgroups, which is constant in each."""

    def is_other(name: str) -> bool:
        return fold(name) != fold(column)

    if not all(map(is_other, options.exposure)):
        raise DataError(f"{column!r} is the --exposure, so it cannot be --by too: correct one.")
    return replace(
        options,
        formula=options.formula and _without_column(options.formula, column),
        exclude=(*options.exclude, column),
        categorical=tuple(filter(is_other, options.categorical)),
        unpenalized=tuple(filter(is_other, options.unpenalized)),
        reference={name: level for name, level in options.reference.items() if is_other(name)},
        effects={},
        attributable={k: change for k, change in options.attributable.items() if is_other(k)},
        per={name: units for name, units in options.per.items() if is_other(name)},
    )


def _without_column(formula: str, column: str) -> str:
    """Less the terms that are constant with it, such as factor(year) and pm25:factor(year)."""
    parsed, gone = Formula(formula), []
    for parts in map(parsed.parts, parsed.fitted):
        if any([*map(fold, part.inputs)] == [fold(column)] for part in parts):
            gone.append(":".join(f"({part.node})" for part in parts))
    return " - ".join([formula, *gone])


def add_same_rows(fits: Fits, requests: Sequence[Request]) -> None:
    """Fit a smaller model again on a larger one's rows, and put it after the one that it repeats.

    Beside an adjusted model that lost rows to missing values, a crude one differs for two reasons:
    the adjustment and the rows. On the same rows only the first is left.
    """
    asked, order = [request.name for request in requests], []
    for small in requests:
        order.append(small.name)
        for large, parts in _largest(small, requests, fits):
            if (name := _ON_SAME_ROWS.format(small.name, large)) in asked:
                continue
            rows = {
                p._replace(model=name): small.parts[p._replace(model=small.name)] for p in parts
            }
            within = {part._replace(model=name): fits.readings[part].parsing for part in parts}
            more = Fits(fits.engine, fits.table)
            options = replace(small.options, missing="drop", attributable={})
            more.add_models([Request(name, options, rows, within)])
            for part, result in more.results.items():
                label = _ON_SAME_ROWS.format(
                    *(result.labels.get(n, n) for n in (small.name, large))
                )
                fits.results[part] = replace(result, labels={name: label, **result.labels})
            for part in more.failures:
                fits.warnings[part] = ["It could not be fitted, and is not shown."]
            fits.tests |= more.tests
            fits.added.append(name)
            order.append(name)
    fits.results = dict(sorted(fits.results.items(), key=lambda item: order.index(item[0].model)))


def _largest(
    small: Request, requests: Sequence[Request], fits: Fits
) -> Iterator[tuple[str, list[FitKey]]]:
    """Of the models that add to `small` and lose rows, those that no other one adds to."""
    larger = {large.name: parts for large in requests if (parts := _with_fewer(small, large, fits))}
    seen = []
    for name, parts in larger.items():
        losses = {part[1:]: fits.readings[part].dropped for part in parts}
        is_within = all(
            any(
                (same := part._replace(model=other)) in own
                and _columns(part, fits) < _columns(same, fits)
                for other, own in larger.items()
            )
            for part in parts
        )
        if losses not in seen and not is_within:
            seen.append(losses)
            yield name, parts


def _with_fewer(small: Request, large: Request, fits: Fits) -> list[FitKey]:
    """The fits in which `large` adds to `small` and has fewer rows, with their fellow subgroups."""
    pairs = {
        part: (fits.readings[own], fits.readings[part])
        for part in large.parts
        if {part, own := part._replace(model=small.name)} <= fits.results.keys()
        and _extends(part, own, fits)
    }
    families = {part.family for part, (own, other) in pairs.items() if other.n_rows < own.n_rows}
    return [part for part in pairs if part.family in families]


def _extends(large: FitKey, small: FitKey, fits: Fits) -> bool:
    """Whether it has the same outcome and filter, and reads all that the other adjusts for."""
    more, fewer = (fits.readings[part].parsing for part in (large, small))
    own = fewer.roles
    adjusted = inputs_of([*own.covariates, *own.strata, *filter(None, [own.codes])], own.derived)
    outcomes = {
        (p.roles.time, p.roles.event, str(p.event_value), p.roles.where) for p in (more, fewer)
    }
    return len(outcomes) == 1 and set(adjusted) <= _columns(large, fits)


def _columns(part: FitKey, fits: Fits) -> set[str]:
    return set(fits.readings[part].parsing.roles.columns())
