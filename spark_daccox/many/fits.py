"""Fit all the parts in step (see `engines/together/`), and gather what came of each."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from spark_daccox.data.chunk import Parsing
from spark_daccox.data.packing import Packed
from spark_daccox.data.preparation import prepare
from spark_daccox.data.prepared import Prepared
from spark_daccox.data.reading import Input, NoCompetingEvent, check_outcomes
from spark_daccox.engines.base import Engine, Table
from spark_daccox.engines.tables import is_path
from spark_daccox.engines.together.bundles import Cut
from spark_daccox.engines.together.turns import Member, Work, together
from spark_daccox.errors import DataError, recording
from spark_daccox.fit.fit import fit_on
from spark_daccox.fit.result import Result
from spark_daccox.io.readers import ReadOptions
from spark_daccox.many.heterogeneity import Estimates, heterogeneity
from spark_daccox.many.parts import FitKey, has_splines, kin_of, within_subgroup
from spark_daccox.method.problem import DacFit
from spark_daccox.options import Options
from spark_daccox.predict.observed import CurveOptions, observe
from spark_daccox.predict.survival_curves import SurvivalCurves
from spark_daccox.terms.splines import Basis

CURVES = FitKey("(curves)")


@dataclass(frozen=True, eq=False)
class Request:
    """A model, and the rows to fit it to."""

    name: str
    options: Options
    cuts: Sequence[Cut]
    overall: bool
    within: Mapping[FitKey, Parsing] = field(default_factory=dict)  # as `Parsing.within`

    @property
    def parts(self) -> list[FitKey]:
        subgroups = [
            FitKey(self.name, cut.column, level) for cut in self.cuts for level in cut.levels
        ]
        return [*[FitKey(self.name)] * self.overall, *subgroups]


@dataclass(frozen=True, eq=False)
class Reading:
    """How a fit read its rows."""

    parsing: Parsing
    n_rows: int
    dropped: Mapping[str, int]


@dataclass(eq=False)
class Fits:
    results: dict[FitKey, Result] = field(default_factory=dict)
    failures: dict[FitKey, Exception] = field(default_factory=dict)
    tests: dict[FitKey, list[tuple[Any, ...]]] = field(default_factory=dict)  # by family
    warnings: dict[FitKey, list[str]] = field(default_factory=dict)  # that are no result's own
    curves: SurvivalCurves | None = None
    readings: dict[FitKey, Reading] = field(default_factory=dict)
    added: list[str] = field(default_factory=list)  # the models that were not asked for


class Tables:
    """Opens each table once."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._opened: dict[Hashable, Table] = {}

    def open(self, table: object, options: ReadOptions, expect: Sequence[str]) -> Table:
        key = os.fspath(table) if is_path(table) else id(table), options
        if key not in self._opened:
            self._opened[key] = self.engine.open(table, options, expect)
        return self._opened[key]


def fit_all(
    tables: Tables, table: object, requests: Sequence[Request], curves: CurveOptions | None
) -> Fits:
    """If a job fails, as for lack of memory, the models are tried one by one."""
    fits, waiting = Fits(), [(list(requests), curves)]
    while waiting:
        some, drawn = waiting.pop(0)
        try:
            tables.engine.reliably(partial(_fit, tables, table, some, drawn, fits))
        except Exception as error:
            if len(some) + bool(drawn) > 1:
                waiting += [([request], None) for request in some] + [([], drawn)] * bool(drawn)
            else:
                fits.failures |= dict.fromkeys(some[0].parts if some else [CURVES], error)
    order = [part for request in requests for part in request.parts]
    fits.results = {part: fits.results[part] for part in order if part in fits.results}
    return fits


def _fit(
    tables: Tables, table: object, requests: list[Request], curves: CurveOptions | None, fits: Fits
) -> None:
    works: dict[FitKey, Work[Any]] = {}
    estimates: dict[FitKey, Estimates] = {}
    models = [_Model(request, table, estimates, fits.readings) for request in requests]
    for model in models:
        works |= model.works()
    if curves:
        works[CURVES] = Work(str(CURVES), partial(_curves, table, curves), CURVES)
    with together(tables.engine, tables.open, list(works.values())) as done:
        outcomes = dict(zip(works, done.outcomes, strict=True))
        for model in models:
            outcomes |= model.without_competing()
        fitted = [part for part in estimates if isinstance(outcomes[part], Result)]
        for family in dict.fromkeys(part.family for part in works if part in fitted):
            own = {p.level: estimates[p] for p in works if p.family == family and p in fitted}
            with recording(hold=True) as fits.warnings[family]:
                fits.tests[family] = heterogeneity(own, done.pooled)
    wanted = {CURVES, *(part for request in requests for part in request.parts)}
    for part, outcome in outcomes.items():
        if isinstance(outcome, Result):
            fits.results[part] = outcome
        elif isinstance(outcome, SurvivalCurves):
            fits.curves, fits.warnings[CURVES] = outcome, outcome.warnings
        elif isinstance(outcome, Exception) and part in wanted:
            fits.failures[part] = outcome


def _curves(table: object, options: CurveOptions, engine: Engine) -> SurvivalCurves:
    with recording(hold=True) as warnings:
        return SurvivalCurves(observe(engine, table, options), options, warnings)


@dataclass(eq=False)
class _Model:
    """One model's work. Its subgroups take their knots from all the rows."""

    request: Request
    table: object
    estimates: dict[FitKey, Estimates]
    readings: dict[FitKey, Reading]
    bases: Mapping[str, Basis] | None = None
    has_failed: bool = False
    lacks_competing: dict[FitKey, NoCompetingEvent | None] = field(default_factory=dict)

    def works(self) -> dict[FitKey, Work[Any]]:
        request, kin, whole = self.request, kin_of(self.request.options), FitKey(self.request.name)
        kin = (kin, request.name) if request.within else kin  # its rows are its own
        works: dict[FitKey, Work[Any]] = {}
        if request.overall or has_splines(request.options):
            works[whole] = Work(str(whole), self._of_everyone, kin)
        for cut in request.cuts:
            for level in cut.levels:
                part = FitKey(request.name, cut.column, level)
                rows = self.table, (cut, level)
                works[part] = Work(str(part), partial(self._of_subgroup, part), kin, rows)
        return works

    def without_competing(self) -> dict[FitKey, NoCompetingEvent]:
        """A subgroup may have no competing event. If none has any, the value is misspelt."""
        have = {part.family for part, lack in self.lacks_competing.items() if lack is None}
        lacks = self.lacks_competing.items()
        return {part: lack for part, lack in lacks if lack and part.family not in have}

    def _prepare(
        self, part: FitKey, engine: Engine, table: object, options: Options, **how: Any
    ) -> Prepared:
        data = prepare(engine, table, options, within=self.request.within.get(part), **how)
        found = data.source.profile
        self.readings[part] = Reading(data.source.parsing, found.n_rows, found.findings.dropped)
        return data

    def _of_everyone(self, engine: Engine) -> Result | None:
        def prepared(engine: Engine, table: object, options: Options) -> Prepared:
            data = self._prepare(FitKey(self.request.name), engine, table, options)
            self.bases = data.terms.bases
            return data

        options = self.request.options
        try:
            with recording(hold=True) as warnings:
                if self.request.overall:
                    return fit_on(engine, self.table, options, warnings, prepare=prepared)
                prepared(engine, self.table, options).source.held.release()
                return None
        finally:
            self.has_failed = self.bases is None

    def _of_subgroup(self, part: FitKey, engine: Member[Any]) -> Result:
        def bases() -> Mapping[str, Basis]:
            if has_splines(self.request.options):
                engine.wait_until(lambda: self.bases is not None or self.has_failed)
                if self.bases is None:
                    raise DataError(
                        "The knots that subgroups share could not be placed on all the rows. "
                        "Fit the model without --by to see why."
                    )
            return self.bases or {}

        def check(source: Input) -> None:
            self.lacks_competing[part] = None
            try:
                check_outcomes(source)
            except NoCompetingEvent as lack:
                self.lacks_competing[part] = lack

        def watch(packed: Packed, fit: DacFit) -> None:
            self.estimates[part] = Estimates.of(packed, fit)

        options = within_subgroup(self.request.options, part.column)
        with recording(hold=True) as warnings:
            how = partial(self._prepare, part, bases=bases, check_outcomes=check)
            result = fit_on(engine, self.table, options, warnings, watch, how)
        facts = result.facts.copy()
        facts["input"], facts["subgroup"] = None, [part.column, part.level]
        return replace(result, facts=facts)
