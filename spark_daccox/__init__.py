"""Divide-and-conquer sparse Cox regression, on Spark or on one machine."""

from spark_daccox.errors import ConvergenceError, DacCoxWarning, DataError
from spark_daccox.estimator import DacCox
from spark_daccox.many.models import DacCoxModels, fit_many
from spark_daccox.model import DacCoxModel
from spark_daccox.predict.survival_curves import survival_curves
from spark_daccox.version import __version__

__all__ = [
    "ConvergenceError",
    "DacCox",
    "DacCoxModel",
    "DacCoxModels",
    "DacCoxWarning",
    "DataError",
    "__version__",
    "fit_many",
    "survival_curves",
]
