"""Move a wide DataFrame's 0/1 columns to Python as bits: moving cells is most of the cost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox.engines.spark_names import numbered

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_BITS = 63
_FEWEST = 32  # columns, below which packing does not pay
_SAMPLE_ROWS = 200
_WHOLE = ("boolean", "tinyint", "smallint", "int", "bigint")


@dataclass(frozen=True)
class Narrowing:
    """Each word comes with a spill: empty, unless the row has a cell that is not 0 or 1."""

    names: list[str]
    words: list[list[int]]

    @property
    def plain(self) -> list[int]:
        packed = {at for word in self.words for at in word}
        return [at for at in range(len(self.names)) if at not in packed]

    @staticmethod
    def of(frame: DataFrame, numeric: Sequence[str]) -> tuple[DataFrame, Narrowing]:
        names, wanted = frame.columns, set(numeric)
        types = [kind for _, kind in frame.dtypes]
        frame = numbered(frame)
        kinds = (*_WHOLE, "float", "double")
        able = [at for at, name in enumerate(names) if name in wanted and types[at] in kinds]
        # Bytes spill cheaply, so they are not worth a job to look at them first.
        if len(able) >= _FEWEST and any(types[at] not in _WHOLE[:2] for at in able):
            # Only a guess, from covariates alone: the spill keeps the result exact.
            rows = frame.selectExpr(*(f"c{at}" for at in able)).take(_SAMPLE_ROWS)
            cells = zip(able, zip(*rows, strict=True), strict=False)
            able = [at for at, seen in cells if set(seen) <= {0, 1}]
        able = able if len(able) >= _FEWEST else []
        narrowing = Narrowing(names, [able[i : i + _BITS] for i in range(0, len(able), _BITS)])
        columns = [f"c{at}" for at in narrowing.plain]
        for number, word in enumerate(narrowing.words):
            bits, spill = _pack(word, types)
            columns += [f"{bits} AS w{number}", f"{spill} AS s{number}"]
        return frame.selectExpr(*columns), narrowing

    def widen(self, table: pa.Table) -> pa.Table:
        columns = {at: table[f"c{at}"] for at in self.plain}
        for number, word in enumerate(self.words):
            bits = table[f"w{number}"].fill_null(0).to_numpy()
            octets = np.ascontiguousarray(bits.astype("<i8").view(np.uint8).reshape(-1, 8).T)
            cells = np.array([(octets[i // 8] >> (i % 8)) & 1 for i in range(len(word))])
            spill = table[f"s{number}"]
            if len(values := pc.list_flatten(spill)):
                values = values.to_numpy(zero_copy_only=False)
                cells = cells.astype(values.dtype)
                spilt = pc.list_value_length(spill).to_numpy() > 0
                cells[:, spilt] = values.reshape(-1, len(word)).T
            columns.update(zip(word, map(pa.array, cells), strict=True))
        return pa.table([columns[at] for at in range(len(self.names))], names=self.names)


def _pack(word: list[int], types: list[str]) -> tuple[str, str]:
    # try_cast, since ANSI mode raises on NaN.
    longs = [f"{'' if types[at] in _WHOLE else 'try_'}cast(c{at} AS long)" for at in word]
    bits = _joined([f"shiftleft({cell}, {i})" for i, cell in enumerate(longs)], "|")
    whole = [f"c{at}" for at in word if types[at] in _WHOLE[1:]]
    checks = [f"{_joined(whole, '|')} IN (0, 1)"] if whole else []
    checks += [f"c{at} IS NOT NULL" for at in word if types[at] == "boolean"]
    checks += [f"c{at} IN (0, 1)" for at in word if types[at] not in _WHOLE]
    kind = "tinyint" if all(types[at] in _WHOLE[:2] for at in word) else "double"
    cells = ", ".join(f"cast(c{at} AS {kind})" for at in word)
    # Not NULL: Spark 4 takes quadratic time to send a run of null lists.
    return bits, f"CASE WHEN {_joined(checks, 'AND')} THEN array() ELSE array({cells}) END"


def _joined(terms: list[str], operator: str) -> str:
    """A balanced tree: Spark's planner is slow on deep ones."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return f"({_joined(terms[:half], operator)} {operator} {_joined(terms[half:], operator)})"
