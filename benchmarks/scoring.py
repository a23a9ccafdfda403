"""Judging a model at the paper's size, against fitting it."""

from __future__ import annotations

import shutil
import sys

from benchmarks.bench import Bench, Data, Run, ratio
from benchmarks.submitted import _STATIC, _run
from spark_daccox.simulate.medicare import PAPER_SUBJECTS


def scoring(bench: Bench) -> Run:
    """Each is the whole command, from Parquet to its folder, on the local engine."""
    data = Data("medicare", bench.size(PAPER_SUBJECTS))
    table, daccox = data.table(bench.folder(data)), [sys.executable, "-m", "spark_daccox"]
    runs = {"fit": _run(bench, [*daccox, "fit", *_STATIC, "--input", table])}
    model = bench.work / "scored-model"
    shutil.rmtree(model, ignore_errors=True)
    if "error" not in runs["fit"]:
        (bench.work / "output").rename(model)
    flags = ["--model", model, "--input", table, "--times", 30]
    runs["evaluate"] = _run(bench, [*daccox, "evaluate", *flags])
    checks = [ratio("evaluate's time over the fit's", runs["evaluate"], runs["fit"], "<=", 1)]
    return {"title": f"Scoring, {data.title}", "runs": runs, "checks": checks}
