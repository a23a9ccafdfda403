"""Divide-and-conquer sparse Cox regression, on Spark or on one machine."""

import importlib
from typing import TYPE_CHECKING

from spark_daccox.errors import ConvergenceError, DacCoxWarning, DataError
from spark_daccox.version import __version__

if TYPE_CHECKING:
    from spark_daccox.estimator import DacCox
    from spark_daccox.many.crossover import case_crossover
    from spark_daccox.many.models import DacCoxModels, fit_many
    from spark_daccox.model import DacCoxModel
    from spark_daccox.predict.balance import balance
    from spark_daccox.predict.risk_column import evaluate_risk
    from spark_daccox.predict.survival_curves import survival_curves

__all__ = [
    "ConvergenceError",
    "DacCox",
    "DacCoxModel",
    "DacCoxModels",
    "DacCoxWarning",
    "DataError",
    "__version__",
    "balance",
    "case_crossover",
    "evaluate_risk",
    "fit_many",
    "survival_curves",
]

# Each is imported when first used. An executor imports this file too, and needs none of them.
_MODULES = {
    "DacCox": "estimator",
    "DacCoxModel": "model",
    "DacCoxModels": "many.models",
    "balance": "predict.balance",
    "case_crossover": "many.crossover",
    "evaluate_risk": "predict.risk_column",
    "fit_many": "many.models",
    "survival_curves": "predict.survival_curves",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
