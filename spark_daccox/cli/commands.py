"""What the commands on models and curves do. Each returns the text to print."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import MISSING, dataclass
from typing import Any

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
from spark_daccox.predict import delivery
from spark_daccox.predict.evaluation import Evaluation
from spark_daccox.predict.observed import CurveOptions
from spark_daccox.predict.predict import Prediction
from spark_daccox.predict.standardize import values_of
from spark_daccox.predict.survival_curves import RISK_STYLE, SurvivalCurves, survival_curves
from spark_daccox.support import settings
from spark_daccox.support.session import spark_session
from spark_daccox.support.settings import option


@dataclass(frozen=True, kw_only=True)
class _Files:
    input: str = option(MISSING, "a file, folder, glob or URI; on Spark, also a table", "PATH")
    output: str | None = option(None, "where to write the result", "PATH")
    overwrite: bool = option(False, "replace an earlier output")


@dataclass(frozen=True, kw_only=True)
class FitCommand(ManyOptions, Options, _Files):
    pass


@dataclass(frozen=True, kw_only=True)
class ScoreCommand(ScoringOptions, _Files):
    model: str = option(MISSING, "the folder that fit wrote", "DIR")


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
class CurvesCommand(CurveOptions, _Files):
    pass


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


def save(result: DacCoxModel | DacCoxModels | Evaluation | SurvivalCurves, command: _Files) -> None:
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
    by_spark = command.engine == "spark" and delivery.is_folder(command.output)
    with started(command, by_spark), open_engine(command) as engine:
        result = saving.load(command.model)
        prediction = Prediction.of(engine, result, command.input, command)
        delivery.write(prediction, command.output, command.overwrite)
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
        if command.output is not None:
            files = {"standardized.csv": storage.csv_bytes(table)}
            storage.write_folder(command.output, files, command.overwrite)
    return table.to_string(**RISK_STYLE) + on_weights(model._result)


def on_weights(result: Result) -> str:
    """A line for the foot of a printout."""
    weights = result.options.weights
    return f"\nThe model is weighted by {weights}." if weights else ""


def curves(command: CurvesCommand) -> str:
    with started(command):
        observed = survival_curves(command.input, **keywords(command, CurveOptions))
        save(observed, command)
    return repr(observed)
