"""DacCox as a stage of a Spark ML Pipeline.

Saved pipelines name these two classes by module, so they must stay here.
"""

from __future__ import annotations

from typing import Any

from pyspark.ml import Estimator, Model
from pyspark.ml.linalg import DenseVector
from pyspark.ml.util import (
    DefaultParamsReadable,
    DefaultParamsReader,
    DefaultParamsWritable,
    DefaultParamsWriter,
)
from pyspark.sql import DataFrame, SparkSession

from spark_daccox.errors import DataError
from spark_daccox.estimator import DacCox
from spark_daccox.io.names import find_column, fold
from spark_daccox.io.storage import paths
from spark_daccox.io.storage.paths import Hadoop
from spark_daccox.ml.params import KEYWORDS, CoxParams, accessors
from spark_daccox.ml.vectors import Features, set_aside
from spark_daccox.model import DacCoxModel
from spark_daccox.predict.evaluation import Evaluation
from spark_daccox.support.session import numbered

__all__ = ["DacCoxRegression", "DacCoxRegressionModel"]


class DacCoxRegression(
    Estimator["DacCoxRegressionModel"],
    CoxParams,
    DefaultParamsReadable["DacCoxRegression"],
    DefaultParamsWritable,
):
    """Sparse Cox regression on a features vector. `labelCol` is the time.

    >>> Pipeline(stages=[RFormula(formula="days ~ age + sex"), DacCoxRegression(eventCol="died")])

    The keywords are the Params, which `explainParams()` lists.
    """

    _, setLabelCol = accessors(CoxParams.labelCol)
    _, setWeightCol = accessors(CoxParams.weightCol)
    getEventCol, setEventCol = accessors(CoxParams.eventCol)
    getStartCol, setStartCol = accessors(CoxParams.startCol)
    getOriginCol, setOriginCol = accessors(CoxParams.originCol)
    getIdCol, setIdCol = accessors(CoxParams.idCol)
    getStrataCols, setStrataCols = accessors(CoxParams.strataCols)
    getOffsetCol, setOffsetCol = accessors(CoxParams.offsetCol)
    getClusterCol, setClusterCol = accessors(CoxParams.clusterCol)
    getSubsetCol, setSubsetCol = accessors(CoxParams.subsetCol)
    getMissing, setMissing = accessors(CoxParams.missing)
    getSubsets, setSubsets = accessors(CoxParams.subsets)
    getSeed, setSeed = accessors(CoxParams.seed)
    getIterations, setIterations = accessors(CoxParams.iterations)
    getTies, setTies = accessors(CoxParams.ties)
    getRiskSets, setRiskSets = accessors(CoxParams.riskSets)
    getPenalty, setPenalty = accessors(CoxParams.penalty)
    getL1Ratio, setL1Ratio = accessors(CoxParams.l1Ratio)
    getStrength, setStrength = accessors(CoxParams.strength)
    getFolds, setFolds = accessors(CoxParams.folds)
    getInference, setInference = accessors(CoxParams.inference)
    getGamma, setGamma = accessors(CoxParams.gamma)
    getUnpenalized, setUnpenalized = accessors(CoxParams.unpenalized)
    getExposure, setExposure = accessors(CoxParams.exposure)
    getRefit, setRefit = accessors(CoxParams.refit)
    getLevel, setLevel = accessors(CoxParams.level)
    getRobust, setRobust = accessors(CoxParams.robust)
    getPer, setPer = accessors(CoxParams.per)
    getLabels, setLabels = accessors(CoxParams.labels)
    getHideSmallCounts, setHideSmallCounts = accessors(CoxParams.hideSmallCounts)

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    def setParams(self, **params: Any) -> DacCoxRegression:
        return self._set_known(params)

    def _fit(self, dataset: DataFrame) -> DacCoxRegressionModel:
        given = self._given()
        features = Features.of(dataset, self.getFeaturesCol())
        named = [(name, value) for name, value in given.items() if name.endswith("Col")]
        named += [("strataCols", value) for value in given.get("strataCols", [])]
        roles = {
            find_column(value, dataset.columns, name): name
            for name, value in named
            if name in KEYWORDS
        }
        _refuse_indexed_time(dataset, find_column(self.getLabelCol(), dataset.columns, "labelCol"))
        terms = features.terms()
        own = set_aside(dataset.columns, terms)
        for column, name in roles.items():
            if column not in own:
                raise DataError(
                    f"Column {column!r} is {name}, and also a feature in {features.column!r}. "
                    f"Leave it out of the vector (in a formula: `- {column}`). If it is meant to "
                    "be both, copy it under another name."
                )
        keywords = {KEYWORDS[name]: value for name, value in given.items() if name in KEYWORDS}
        fitted = DacCox(covariates=terms, **keywords).fit(
            features.spread(dict(enumerate(terms)), own)
        )
        return self._copyValues(DacCoxRegressionModel(fitted)._resetUid(self.uid))


class DacCoxRegressionModel(
    Model, CoxParams, DefaultParamsReadable["DacCoxRegressionModel"], DefaultParamsWritable
):
    """What `DacCoxRegression.fit` returns. `transform` adds the linear predictor and survival."""

    def __init__(self, model: DacCoxModel | None = None) -> None:
        super().__init__()
        self._model = model  # Spark's reader makes a stage first, and fills it afterwards

    @property
    def dacCoxModel(self) -> DacCoxModel:
        """The fit itself, with its summary, plots and report."""
        if self._model is None:
            raise DataError("This model is empty. Get one from DacCoxRegression.fit, or by load.")
        return self._model

    @property
    def coefficients(self) -> DenseVector:
        """Those that predict, in the order of the features. `dacCoxModel` has hazard ratios."""
        return DenseVector(self.dacCoxModel.summary()["coef"].to_numpy())

    @property
    def numFeatures(self) -> int:
        return len(self.coefficients)

    def evaluate(self, dataset: DataFrame) -> Evaluation:
        """Concordance, calibration at `survivalTimes`, and the test of proportional hazards."""
        return self.dacCoxModel.evaluate(self._spread(dataset), **self._run())

    def _transform(self, dataset: DataFrame) -> DataFrame:
        name = self.getPredictionCol()
        if fold(name) in map(fold, dataset.columns):
            raise DataError(f"The input already has a column {name!r}. Set another predictionCol.")
        table = self._spread(dataset)
        predicted = self.dacCoxModel.predict(table, **self._run())
        survival = predicted.columns[len(table.columns) + 1 :]
        predicted = numbered(predicted)
        kept = predicted.columns[len(table.columns) - len(dataset.columns) :]
        return predicted.select(*kept).toDF(*dataset.columns, name, *survival)

    def _spread(self, dataset: DataFrame) -> DataFrame:
        coef = self.dacCoxModel.summary()["coef"]
        terms, features = list(coef.index), Features.of(dataset, self.getFeaturesCol())
        features.check(terms)
        # With no term at all, predict reads the first column, which must then be a plain one.
        needed = {at: term for at, term in enumerate(terms) if coef[term] != 0} or {0: terms[0]}
        return features.spread(needed, set_aside(dataset.columns, terms))

    def _run(self) -> dict[str, Any]:
        return {"times": self.getSurvivalTimes(), "staging": self._given().get("staging")}

    def write(self) -> _ModelWriter:
        return _ModelWriter(self, self.dacCoxModel)

    @classmethod
    def read(cls) -> _ModelReader:
        return _ModelReader(cls)


def _refuse_indexed_time(dataset: DataFrame, column: str) -> None:
    if dataset.schema[column].metadata.get("ml_attr", {}).get("type") == "nominal":
        raise DataError(
            f"Column {column!r} is labelCol, and holds category numbers, not times. RFormula and "
            "StringIndexer make these from text. Cast the time to a number first."
        )


class _ModelWriter(DefaultParamsWriter):
    """Spark's own `metadata`, and beside it `model`, as `DacCoxModel.save` writes it."""

    def __init__(self, stage: Any, model: DacCoxModel) -> None:
        super().__init__(stage)
        self._model = model

    def saveImpl(self, path: str) -> None:
        super().saveImpl(path)  # first, as it refuses a path that is taken
        self._model.save(_model_folder(self.sparkSession, path))


class _ModelReader(DefaultParamsReader[Any]):
    def load(self, path: str) -> Any:
        stage = super().load(path)
        stage._model = DacCoxModel.load(_model_folder(self.sparkSession, path))
        return stage


def _model_folder(spark: SparkSession, path: str) -> str:
    """Spark must place it: its default file system and working folder need not be Python's."""
    path = f"{path}/model"
    if paths.is_connect(spark):
        return path
    return Hadoop(spark, path).location.removeprefix("file:")  # Hadoop does not escape a %
