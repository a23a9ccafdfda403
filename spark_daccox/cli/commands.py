"""What the commands on models and curves do. Each returns the text to print."""

from __future__ import annotations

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
from spark_daccox.fit.result import Result
from spark_daccox.io import storage
from spark_daccox.many.models import DacCoxModels
from spark_daccox.model import DacCoxModel
from spark_daccox.options import (
    EvaluateOptions,
    ManyOptions,
    Options,
    PredictOptions,
    RunOptions,
    ScoringOptions,
    ValuesOption,
)
from spark_daccox.phrases import plural
from spark_daccox.predict import contrast as contrasts
from spark_daccox.predict import effects
from spark_daccox.predict.evaluation import Evaluation
from spark_daccox.predict.model_folder import draw_effect
from spark_daccox.predict.predict import Prediction, is_folder
from spark_daccox.predict.standardize import values_of
from spark_daccox.predict.survival_curves import (
    RISK_STYLE,
    CurveOptions,
    SurvivalCurves,
    survival_curves,
)
from spark_daccox.report.rendering import figure_bytes
from spark_daccox.report.shown import shown, shown_tests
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
    pass


@dataclass(frozen=True, kw_only=True)
class ScoreCommand(ScoringOptions, ModelCommand, _Input):
    pass


@dataclass(frozen=True, kw_only=True)
class PredictCommand(PredictOptions, ScoreCommand):
    pass


@dataclass(frozen=True, kw_only=True)
class EvaluateCommand(EvaluateOptions, ScoreCommand):
    pass


@dataclass(frozen=True, kw_only=True)
class StandardizeCommand(ValuesOption, ScoreCommand):
    pass


@dataclass(frozen=True, kw_only=True)
class CurvesCommand(CurveOptions, _Output, _Input):
    pass


@dataclass(frozen=True, kw_only=True)
class ContrastCommand(ModelCommand):
    a: dict[str, str] = option({}, "a profile; part several values with |", "COL=VALUE")
    b: dict[str, str] = option({}, "the profile that it is compared with", "COL=VALUE")
    time: float | None = option(None, "the time, if the effect changes with it", "T")


@dataclass(frozen=True, kw_only=True)
class EffectCommand(ModelCommand):
    variable: str = option(MISSING, "the column whose effect is drawn", "COL")
    reference: str | None = option(None, "the value at which the hazard ratio is 1", "VALUE")
    by: str | None = option(None, "a column to draw groups by, or COL=A|B for some", "COL")
    at: dict[str, str] = option({}, "the values of other columns that it depends on", "COL=VALUE")
    time: float | None = option(None, "the time, if the effect changes with it", "T")
    limits: tuple[float, ...] = option((), "the ends of the range to draw", "LOW,HIGH")


@contextmanager
def started(
    command: FitCommand | ScoreCommand | CurvesCommand, by_spark: bool = False
) -> Iterator[None]:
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
    result: DacCoxModel | DacCoxModels | Evaluation | SurvivalCurves, command: _Output
) -> None:
    if command.output is not None:
        try:
            result.save(command.output, command.overwrite)
        except Exception:
            show(repr(result))  # it may have taken an hour
            raise


def fit(command: FitCommand) -> str:
    with started(command):
        model = DacCox(**keywords(command, Options)).fit(command.input)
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
        evaluation = model.evaluate(command.input, **keywords(command, EvaluateOptions))
        save(evaluation, command)
    return repr(evaluation)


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
    table = contrasts.contrast(model, a, b, command.time)
    given = {
        f"{side}_{name}": values * (len(table) // len(values))
        for side, profile in (("a", a), ("b", b))
        for name, values in profile.items()
    }
    table = pd.concat([pd.DataFrame(given), table], axis=1)
    _write({"contrast.csv": storage.csv_bytes(table)}, command)
    return _text(table) + _on_weights(model)


def effect(command: EffectCommand) -> str:
    name, equals, values = (command.by or "").partition("=")
    model = shown(saving.load(command.model))
    found = effects.effect(
        model,
        command.variable,
        command.reference,
        {name: values.split("|")} if equals else name,
        command.at,
        command.time,
        command.limits or None,
    )
    table, n_groups = found.table, found.table["group"].nunique()
    table = table if n_groups > 1 else table.drop(columns="group")
    if command.output is not None:
        files, draw = {"effect.csv": storage.csv_bytes(table)}, partial(draw_effect, found)
        files |= {f"effect.{form}": figure_bytes(draw, form) for form in ("png", "pdf")}
        _write(files, command)
    size = len(table) // n_groups
    rows = np.linspace(0, size - 1, _ROWS_SHOWN).round() if found.is_curve else np.arange(size)
    heading = ", at ".join(filter(None, [found.reference, ", ".join(found.held)]))
    text = _text(table[np.isin(table.index % size, rows)])
    return f"Against {found.label} = {heading}:\n{text}{_on_weights(model)}"


def _text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, na_rep="", float_format="{:.4g}".format)


def _write(files: dict[str, bytes], command: ModelCommand) -> None:
    if command.output is not None:
        storage.check_output(command.output, command.overwrite, [command.model])
        storage.write_folder(command.output, files, command.overwrite)


def _on_weights(result: Result) -> str:
    """A line for the foot of a printout."""
    weights = result.options.weights
    return f"\nThe model is weighted by {weights}." if weights else ""
