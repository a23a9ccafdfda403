"""What the commands on models and curves do. Each returns the text to print."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import MISSING, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox.engines.choice import open_engine
from spark_daccox.errors import DataError
from spark_daccox.estimator import DacCox
from spark_daccox.fit import saving
from spark_daccox.fit.fit import fit as fit_table
from spark_daccox.fit.result import Result
from spark_daccox.io import storage
from spark_daccox.many.models import DacCoxModels
from spark_daccox.model import DacCoxModel
from spark_daccox.options import (
    BenefitOptions,
    CrossoverOptions,
    EvaluateOptions,
    ManyOptions,
    Options,
    PredictOptions,
    RunOptions,
    ScoringOptions,
    ValidateOptions,
    ValuesOption,
)
from spark_daccox.phrases import plural
from spark_daccox.predict import contrast as contrasts
from spark_daccox.predict import effects
from spark_daccox.predict.attributable import attributable as avoided
from spark_daccox.predict.balance import Balance, BalanceOptions, balance
from spark_daccox.predict.evaluation import Evaluation
from spark_daccox.predict.lags import lag_curve
from spark_daccox.predict.model_folder import draw_effect, with_asked
from spark_daccox.predict.modification import Named, modification
from spark_daccox.predict.predict import Prediction, is_folder
from spark_daccox.predict.risk_column import RiskOptions, evaluate_risk
from spark_daccox.predict.standardize import values_of
from spark_daccox.predict.survival_curves import (
    RISK_STYLE,
    CurveOptions,
    SurvivalCurves,
    survival_curves,
)
from spark_daccox.report.derived import attributable_table
from spark_daccox.report.paper import Paper
from spark_daccox.report.rendering import figure_bytes
from spark_daccox.report.shown import shown, shown_tests
from spark_daccox.report.table import PaperTable
from spark_daccox.support import settings
from spark_daccox.support.session import spark_session
from spark_daccox.support.settings import option

_ROWS_SHOWN = 11  # of an effect's curve


@dataclass(frozen=True, kw_only=True)
class _Input:
    input: str = option(MISSING, "a file, folder, glob or URI; on Spark, also a table", "PATH")


@dataclass(frozen=True, kw_only=True)
class _Output:
    output: str | None = option(None, "where to write the result", "PATH")
    overwrite: bool = option(False, "replace an earlier output")


@dataclass(frozen=True, kw_only=True)
class ModelCommand(_Output):
    model: str = option(MISSING, "the folder that fit wrote", "DIR")


@dataclass(frozen=True, kw_only=True)
class FitCommand(ManyOptions, Options, _Output, _Input):
    def for_fit(self) -> Options:
        return Options(**keywords(self, Options))


@dataclass(frozen=True, kw_only=True)
class CrossoverCommand(CrossoverOptions, _Output, _Input):
    pass


@dataclass(frozen=True, kw_only=True)
class ScoreCommand(ScoringOptions, ModelCommand, _Input):
    pass


@dataclass(frozen=True, kw_only=True)
class PredictCommand(PredictOptions, ScoreCommand):
    pass


@dataclass(frozen=True, kw_only=True)
class EvaluateCommand(BenefitOptions, EvaluateOptions, ScoreCommand):
    pass


@dataclass(frozen=True, kw_only=True)
class ValidateCommand(BenefitOptions, ValidateOptions, Options, _Output, _Input):
    pass


@dataclass(frozen=True, kw_only=True)
class RiskCommand(BenefitOptions, RiskOptions, _Output, _Input):
    pass


@dataclass(frozen=True, kw_only=True)
class StandardizeCommand(ValuesOption, ScoreCommand):
    pass


@dataclass(frozen=True, kw_only=True)
class CurvesCommand(CurveOptions, _Output, _Input):
    pass


@dataclass(frozen=True, kw_only=True)
class BalanceCommand(BalanceOptions, _Output, _Input):
    pass


@dataclass(frozen=True, kw_only=True)
class ContrastCommand(ModelCommand):
    a: dict[str, str] = option({}, "a profile; part several values with |", "COL=VALUE")
    b: dict[str, str] = option({}, "the profile that it is compared with", "COL=VALUE")
    lag: int | None = option(None, "compare a daily column only so many days before", "N")
    time: float | None = option(None, "the time, if the effect changes with it", "T")


@dataclass(frozen=True, kw_only=True)
class _CurveCommand(ModelCommand):
    variable: str = option(MISSING, "the column whose effect is drawn", "COL")
    reference: str | None = option(None, "the value at which the ratio is 1, or minimum", "VALUE")
    by: str | None = option(None, "a column to draw groups by, or COL=A|B for some", "COL")
    time: float | None = option(None, "the time, if the effect changes with it", "T")

    @property
    def groups(self) -> effects.GroupsLike:
        name, equals, values = (self.by or "").partition("=")
        return {name: values.split("|")} if equals else name


@dataclass(frozen=True, kw_only=True)
class EffectCommand(_CurveCommand):
    at: dict[str, str] = option({}, "the values of other columns that it depends on", "COL=VALUE")
    limits: tuple[float, ...] = option((), "the ends of the range to draw", "LOW,HIGH")
    lag: int | None = option(None, "draw a daily column's effect at this lag alone", "N")


@dataclass(frozen=True, kw_only=True)
class LagsCommand(_CurveCommand):
    at: tuple[float, ...] = option((), "the column's values to draw", "X,Y")
    given: dict[str, str] = option(
        {}, "the values of other columns that it depends on", "COL=VALUE"
    )


@dataclass(frozen=True, kw_only=True)
class EffectsCommand(ModelCommand):
    term: str = option(MISSING, "a column, or COL=A|B to compare B with A", "COL")
    by: str = option(MISSING, "the column that it interacts with, or COL=A|B for some", "COL")


@dataclass(frozen=True, kw_only=True)
class ChangesCommand(RunOptions, ModelCommand, _Input):
    changes: dict[str, Any] = option({}, "a number, a level or an expression", "COL=CHANGE")


@contextmanager
def started(command: Any, by_spark: bool = False) -> Iterator[None]:
    """One Spark session serves the work and its output, which is checked before the work."""
    with spark_session() if command.engine == "spark" else nullcontext():
        if command.output is not None:
            inputs = (command.input, command.daily, getattr(command, "model", None))
            storage.check_output(command.output, command.overwrite, inputs, by_spark)
        yield


def keywords(command: RunOptions, cls: type) -> dict[str, Any]:
    return {name: getattr(command, name) for name in settings.names(cls)}


def show(text: str) -> None:
    """A console may lack a level's letters."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def save(
    result: DacCoxModel | DacCoxModels | Evaluation | SurvivalCurves | Balance,
    command: _Output,
    **how: Any,
) -> None:
    if command.output is not None:
        try:
            result.save(command.output, command.overwrite, **how)
        except Exception:
            show(repr(result))  # it may have taken an hour
            raise


def fit(command: FitCommand | CrossoverCommand) -> str:
    with started(command):
        model = DacCoxModel(fit_table(command.input, command.for_fit(), with_asked))
        save(model, command)
    return repr(model)


def predict(command: PredictCommand) -> str:
    if command.output is None:
        raise DataError("Give --output: a .csv or .parquet file, or a folder for Parquet parts.")
    by_spark = command.engine == "spark" and is_folder(command.output)
    with started(command, by_spark), open_engine(command) as engine:
        result = saving.load(command.model)
        prediction = Prediction.of(engine, result, command.input, command)
        prediction.write(command.output, command.overwrite)
    n_rows = prediction.scored.source.profile.findings.n_read
    return f"Wrote {plural(n_rows, 'row')} to {command.output}."


def evaluate(command: EvaluateCommand) -> str:
    with started(command):
        model = DacCoxModel.load(command.model)
        return _judged(model.evaluate(command.input, **keywords(command, EvaluateOptions)), command)


def validate(command: ValidateCommand) -> str:
    with started(command):
        cox = DacCox(**keywords(command, Options))
        return _judged(cox.validate(command.input, **keywords(command, ValidateOptions)), command)


def risk(command: RiskCommand) -> str:
    with started(command):
        return _judged(evaluate_risk(command.input, **keywords(command, RiskOptions)), command)


def _judged(found: Evaluation, command: EvaluateCommand | ValidateCommand | RiskCommand) -> str:
    save(found, command, thresholds=command.thresholds)
    if not command.thresholds:
        return repr(found)
    return f"{found!r}\n\nNet benefit\n{_text(found.net_benefit(command.thresholds))}"


def standardize(command: StandardizeCommand) -> str:
    with started(command):
        model, values = DacCoxModel.load(command.model), values_of(command.values)
        table = model.standardize(command.input, values, **keywords(command, ScoringOptions))
        _write({"standardized.csv": storage.csv_bytes(table)}, command)
    return table.to_string(**RISK_STYLE) + _on_weights(model._result)


def curves(command: CurvesCommand) -> str:
    with started(command):
        observed = survival_curves(command.input, **keywords(command, CurveOptions))
        save(observed, command)
    return repr(observed)


def balanced(command: BalanceCommand) -> str:
    with started(command):
        found = balance(command.input, **keywords(command, BalanceOptions))
        save(found, command)
    return repr(found)


def tests(command: ModelCommand) -> str:
    model = saving.load(command.model)
    table = shown_tests(model).reset_index()
    _write({"tests.csv": storage.csv_bytes(table)}, command)
    return _text(table) + _on_weights(model)


def contrast(command: ContrastCommand) -> str:
    a, b = ({k: text.split("|") for k, text in side.items()} for side in (command.a, command.b))
    if not (a and b):
        raise DataError("Give --a and --b, the profiles to compare, such as age=80 and age=70.")
    model = shown(saving.load(command.model))
    table = contrasts.contrast(model, a, b, command.time, lag=command.lag)
    given = {
        f"{side}_{name}": values * (len(table) // len(values))
        for side, profile in (("a", a), ("b", b))
        for name, values in profile.items()
    }
    table = pd.concat([pd.DataFrame(given), table], axis=1)
    _write({"contrast.csv": storage.csv_bytes(table)}, command)
    return _text(table) + _on_weights(model)


def effect(command: EffectCommand) -> str:
    model, limits = shown(saving.load(command.model)), command.limits or None
    how = command.reference, command.groups, command.at, command.time, limits, command.lag
    return _curve(effects.effect(model, command.variable, *how), "effect", model, command)


def lags(command: LagsCommand) -> str:
    model = shown(saving.load(command.model))
    how = command.at or None, command.reference, command.groups, command.given, command.time
    return _curve(lag_curve(model, command.variable, *how), "lags", model, command)


def _curve(found: effects.Effect, name: str, model: Result, command: ModelCommand) -> str:
    table, groups = found.table, found.table.groupby("group", sort=False)
    if found.by_lag:
        table = table.rename(columns={"value": "lag"})
    elif groups.ngroups == 1:
        table = table.drop(columns="group")
    if command.output is not None:
        files, draw = {f"{name}.csv": storage.csv_bytes(table)}, partial(draw_effect, found)
        files |= {f"{name}.{form}": figure_bytes(draw, form) for form in ("png", "pdf")}
        _write(files, command)
    if found.is_curve and not found.by_lag:
        rows = np.linspace(0, groups.size().min() - 1, _ROWS_SHOWN).round()
        table = table[groups.cumcount().isin(rows)]
    heading = ", at ".join(filter(None, [found.reference, ", ".join(found.held)]))
    heading += f", at {found.over}" * bool(found.over)
    return f"Against {found.label} = {heading}:\n{_text(table)}{_on_weights(model)}"


def by_group(command: EffectsCommand) -> str:
    def named(text: str) -> Named:
        match = re.fullmatch(r"([^=]+)=([^=]*\|.*)", text)
        return {match[1]: match[2].split("|")} if match else text

    found = modification(Paper(saving.load(command.model)), named(command.term), named(command.by))
    if command.output is not None:
        files = {f"effects.{form}": figure_bytes(found.plot, form) for form in ("png", "pdf")}
        _write(files | _tables("effects", found.to_save(), found.table()), command)
    return repr(found.table())


def attributable(command: ChangesCommand) -> str:
    with started(command), open_engine(command) as engine:
        result = saving.load(command.model)
        found = avoided(engine, result, command.input, command.changes, command)
        table = attributable_table(found, Paper(result))
        _write(_tables("attributable", found.reset_index(), table), command)
    return repr(table)


def _tables(name: str, numbers: pd.DataFrame, table: PaperTable) -> dict[str, bytes]:
    files = {f"{name}.{form}": table._file(form) for form in ("html", "docx", "tex")}
    return files | {f"{name}.csv": storage.csv_bytes(numbers)}


def _text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, na_rep="", float_format="{:.4g}".format)


def _write(files: dict[str, bytes], command: ModelCommand) -> None:
    if command.output is not None:
        storage.check_output(command.output, command.overwrite, [command.model])
        storage.write_folder(command.output, files, command.overwrite)


def _on_weights(result: Result) -> str:
    """A line for the foot of a printout."""
    weights = result.options.weights
    odds = "\nIn a case-crossover, each ratio is an odds ratio." * result.options.is_crossover
    return odds + f"\nThe model is weighted by {weights}." * bool(weights)
