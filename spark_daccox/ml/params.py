"""The stages' Params. A fit's options take their help and defaults from `Options`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import HasFeaturesCol, HasLabelCol, HasPredictionCol, HasWeightCol

from spark_daccox.errors import DataError
from spark_daccox.options import IQR, Options
from spark_daccox.support.settings import suggestion

T = TypeVar("T")
S = TypeVar("S", bound="CoxParams")

_FIELDS = {field.name: field for field in dataclasses.fields(Options)}
KEYWORDS = {"labelCol": "time", "weightCol": "weights"}  # of DacCox; `_option` adds the rest


def _option(name: str, convert: Callable[[Any], T], keyword: str | None = None) -> Param[T]:
    KEYWORDS[name] = keyword or name
    return Param(Params._dummy(), name, _FIELDS[KEYWORDS[name]].metadata["help"], convert)


def _units(value: Any) -> dict[str, float | str]:
    pairs = dict(value).items()
    return {str(term): n if n == IQR else TypeConverters.toFloat(n) for term, n in pairs}


def accessors(param: Param[T]) -> tuple[Callable[[Any], T], Callable[[Any, T], Any]]:
    """A Param's `get` and `set` methods."""

    def getter(self: Params) -> T:
        return self.getOrDefault(param.name)

    def setter(self: Params, value: T) -> Params:
        return self._set(**{param.name: value})

    getter.__doc__ = setter.__doc__ = f"{param.name}: {param.doc}"
    return getter, setter


class CoxParams(HasFeaturesCol, HasLabelCol, HasPredictionCol, HasWeightCol):
    """Both stages have every Param. Those that matter after the fit have their methods here."""

    eventCol = _option("eventCol", TypeConverters.toString, "event")
    startCol = _option("startCol", TypeConverters.toString, "start")
    originCol = _option("originCol", TypeConverters.toString, "origin")
    idCol = _option("idCol", TypeConverters.toString, "id")
    strataCols = _option("strataCols", TypeConverters.toListString, "strata")
    offsetCol = _option("offsetCol", TypeConverters.toString, "offset")
    clusterCol = _option("clusterCol", TypeConverters.toString, "cluster")
    subsetCol = _option("subsetCol", TypeConverters.toString, "subset_column")
    missing = _option("missing", TypeConverters.toString)
    subsets = _option("subsets", TypeConverters.toInt)
    seed = _option("seed", TypeConverters.toInt)
    iterations = _option("iterations", TypeConverters.toInt)
    ties = _option("ties", TypeConverters.toString)
    riskSets = _option("riskSets", TypeConverters.toString, "risk_sets")
    penalty = _option("penalty", TypeConverters.toString)
    l1Ratio = _option("l1Ratio", TypeConverters.toFloat, "l1_ratio")
    strength = _option("strength", TypeConverters.toFloat)
    folds = _option("folds", TypeConverters.toInt)
    inference = _option("inference", TypeConverters.toString)
    gamma = _option("gamma", TypeConverters.toFloat)
    unpenalized = _option("unpenalized", TypeConverters.toListString)
    exposure = _option("exposure", TypeConverters.toListString)
    refit = _option("refit", TypeConverters.toBoolean)
    level = _option("level", TypeConverters.toFloat)
    robust = _option("robust", TypeConverters.toBoolean)
    per = _option("per", _units)
    labels = _option("labels", TypeConverters.toString)
    hideSmallCounts = _option("hideSmallCounts", TypeConverters.toBoolean, "hide_small_counts")
    staging = _option("staging", TypeConverters.toString)
    survivalTimes: Param[list[float]] = Param(
        Params._dummy(),
        "survivalTimes",
        "the times at which transform gives survival, each in a column such as survival_30",
        TypeConverters.toListFloat,
    )

    _, setFeaturesCol = accessors(HasFeaturesCol.featuresCol)
    _, setPredictionCol = accessors(HasPredictionCol.predictionCol)
    getSurvivalTimes, setSurvivalTimes = accessors(survivalTimes)
    getStaging, setStaging = accessors(staging)

    def __init__(self) -> None:
        super().__init__()
        for name, keyword in KEYWORDS.items():
            default = _FIELDS[keyword].default
            if isinstance(default, (str, int, float)):
                self._setDefault(**{name: default})
        self._setDefault(eventCol="event", penalty="adaptive-lasso", survivalTimes=[])

    def _set_known(self: S, values: dict[str, Any]) -> S:
        known = [param.name for param in self.params]
        for name in values:
            if name not in known:
                raise DataError(f"There is no Param {name!r}.{suggestion(name, known)}")
        return self._set(**values)

    def _given(self) -> dict[str, Any]:
        """The Params that have a value. To Spark, an empty column name is no column."""
        values = {param.name: value for param, value in self.extractParamMap().items()}
        return {name: value for name, value in values.items() if value not in (None, "")}
