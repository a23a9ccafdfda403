"""Judging a model at the paper's size, against fitting it."""

from __future__ import annotations

import sys

from benchmarks.bench import Bench, Data, Run, ratio
from benchmarks.submitted import _STATIC, _run
from spark_daccox.simulate.medicare import PAPER_SUBJECTS


def scoring(bench: Bench) -> Run:
    """Each is the whole command, from Parquet to its folder, on the local engine."""
    data = Data("medicare", bench.size(PAPER_SUBJECTS))
    table, daccox = data.table(bench.folder(data)), [sys.executable, "-m", "spark_daccox"]
    runs = {"fit": _run(bench, [*daccox, "fit", *_STATIC, "--input", table])}
    return runs
