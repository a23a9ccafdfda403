"""A saved stage: Spark's own `metadata`, and beside it `model`, as `DacCoxModel.save` writes it."""

from __future__ import annotations

from typing import Any

from pyspark.ml.util import DefaultParamsReader, DefaultParamsWriter
from pyspark.sql import SparkSession

from spark_daccox.io.storage import paths
from spark_daccox.io.storage.paths import Hadoop
from spark_daccox.model import DacCoxModel


class ModelWriter(DefaultParamsWriter):
    def __init__(self, stage: Any, model: DacCoxModel) -> None:
        super().__init__(stage)
        self._model = model

    def saveImpl(self, path: str) -> None:
        super().saveImpl(path)  # first, as it refuses a path that is taken
        self._model.save(_model_folder(self.sparkSession, path))


class ModelReader(DefaultParamsReader[Any]):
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
