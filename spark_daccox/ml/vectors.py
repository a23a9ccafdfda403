"""Turn a features vector into the named columns that DacCox reads."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.ml.functions import vector_to_array
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import DataFrame, functions

from spark_daccox.errors import DataError
from spark_daccox.io.names import find_column, fold
from spark_daccox.phrases import listed, plural
from spark_daccox.support.session import numbered, numbers_of
from spark_daccox.terms.formula import MOST_TERMS


@dataclass(frozen=True, eq=False)
class Features:
    """A DataFrame's vector column."""

    frame: DataFrame
    column: str
    attributes: dict[str, Any]  # Spark ML's metadata

    @staticmethod
    def of(frame: DataFrame, name: str) -> Features:
        field = frame.schema[find_column(name, frame.columns, "featuresCol")]
        if not isinstance(field.dataType, VectorUDT):
            raise DataError(
                f"Column {field.name!r} is {field.dataType.simpleString()}, and featuresCol must "
                "be a pyspark.ml vector. Make one with VectorAssembler, RFormula or "
                "array_to_vector, or fit plain columns with spark_daccox.DacCox."
            )
        return Features(frame, field.name, field.metadata.get("ml_attr", {}))

    def terms(self) -> list[str]:
        """The terms of a new fit, one for each place in the vector."""
        sizes = self._sizes()
        if not sizes:
            raise DataError(f"Column {self.column!r} has no vector in any row. Check the input.")
        size = self.attributes.get("num_attrs") or sizes.most_common(1)[0][0]
        self._refuse_other_sizes(sizes, size)
        if not 1 <= size <= MOST_TERMS:
            raise DataError(
                f"Column {self.column!r} has {size:,} features, and a model takes from 1 to "
                f"{MOST_TERMS:,}. Assemble a vector of such a size."
            )
        names = self._names(size)
        # The number of one of two categories is already an indicator.
        nominal = self.attributes.get("attrs", {}).get("nominal", [])
        if indexed := [a for a in nominal if (len(a.get("vals", ())) or a.get("num_vals")) != 2]:
            raise DataError(
                f"Column {self.column!r} holds category numbers, which are not quantities: "
                f"{listed([names[a['idx']] for a in indexed])}. Use OneHotEncoder or RFormula "
                "for a term per level. To fit a trend over ordered categories, assemble a plain "
                "numeric column of their scores."
            )
        return names

    def check(self, terms: Sequence[str]) -> None:
        """Refuse vectors that are not laid out as they were in the fit."""
        self._refuse_other_sizes(self._sizes(), len(terms))
        moved = [
            (at, name, term)
            for at, (name, term) in enumerate(zip(self._names(len(terms)), terms, strict=True))
            if name != term and _unnamed(at) not in (name, term)
        ]
        if moved:
            at, name, term = moved[0]
            raise DataError(
                f"Column {self.column!r} differs from the fit's in {plural(len(moved), 'feature')} "
                f"(for example, feature {at} is {name!r}, and was {term!r}). Make it with the "
                "fitted stages that came before the model, as a PipelineModel does."
            )

    def spread(self, terms: dict[int, str], own: Sequence[str]) -> DataFrame:
        """A column for each of these places, then the frame's columns, renamed to `own`."""
        arrays = self._arrays()
        cells = [f"get(cells, {at})" for at in terms]
        return arrays.selectExpr(*cells, *arrays.columns[:-1]).toDF(*terms.values(), *own)

    def _arrays(self) -> DataFrame:
        vector = functions.col(*numbers_of(self.frame, [self.column]))
        # vector_to_array raises on a null, which should count as a missing value.
        cells = functions.when(vector.isNotNull(), vector_to_array(vector))
        return numbered(self.frame).withColumn("cells", cells)

    def _sizes(self) -> Counter[int]:
        """The rows with each size of vector. The metadata may be wrong, as after a union."""
        rows = self._arrays().groupBy(functions.array_size("cells")).count().collect()
        return Counter({size: count for size, count in rows if size is not None})

    def _refuse_other_sizes(self, sizes: Counter[int], size: int) -> None:
        if others := {found: count for found, count in sizes.items() if found != size}:
            raise DataError(
                f"Column {self.column!r} should have vectors of size {size:,}, and has another "
                f"size in {plural(sum(others.values()), 'row')} (for example, {min(others):,}). "
                "Make every row's vector with the same fitted stages."
            )

    def _names(self, size: int) -> list[str]:
        groups = self.attributes.get("attrs", {}).values()
        given = {a["idx"]: a.get("name") for group in groups for a in group}
        names = [given.get(at) or _unnamed(at) for at in range(size)]
        uses = Counter(names)
        return [name if uses[name] == 1 else f"{name} ({at})" for at, name in enumerate(names)]


def _unnamed(at: int) -> str:
    return f"features_{at}"


def set_aside(columns: Sequence[str], terms: Sequence[str]) -> list[str]:
    """The columns' names, with others for those that a term or the prediction would clash with."""
    taken = {*map(fold, terms), "linear_predictor"}
    return [
        f"{name} (input {at})" if fold(name) in taken else name for at, name in enumerate(columns)
    ]
