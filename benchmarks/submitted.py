"""The job itself through spark-submit, at the paper's sizes, against the planted effects."""

from __future__ import annotations

import itertools
import json
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.bench import Bench, Data, Run, check, describe, ratio
from benchmarks.process import watch
from spark_daccox.simulate.medicare import PAPER_SUBJECTS

_STATIC = ["--config", "conf/medicare.toml"]
LOCAL = ["--master", "local[2]"]
# Two executors of one core in processes of their own, so that no block passes in a scratch file.
CLUSTER = ["--master", "local-cluster[2,1,6144]", "--conf", "spark.executor.memory=6g"]
LARGEST_Z = 4.5  # 579 honest estimates stay within it 99.6% of the time


def paper_size(bench: Bench) -> Run:
    runs, checks = {}, []
    subjects = bench.size(1_000_000)
    for name, p, more in ("I", 50, []), ("IV", 100, ["--start", "start"]):
        folder = bench.folder(Data(name, subjects, p))
        flags = ["--input", folder, "--id", "id", "--time", "time", "--event", "event", *more]
        flags += ["--covariates", "x*", "--subsets", max(1, subjects // 10_000)]
        label = f"scenario {name}"
        runs[label] = _submit(bench, flags, folder)
        checks += _recovery_checks(label, runs[label])
    return {"title": f"spark-submit, {subjects:,} subjects", "runs": runs, "checks": checks}


def full_size(bench: Bench) -> Run:
    data, then = Data("medicare", bench.size(PAPER_SUBJECTS)), bench.last_release()
    folder = bench.folder(data)
    flags = [*_STATIC, "--input", data.table(folder)]
    here = [sys.executable, "-m", "spark_daccox", "fit", *flags]
    runs = {
        "cluster": _submit(bench, flags, folder, CLUSTER),
        "cluster, last release": submit(then, "fit_dac_cox", flags, CLUSTER),
        "empty job": _empty_job(bench),
        "local": _run(bench, here),
        "local, last release": _run(then, here),
    }
    now, before, empty, local, local_before = runs.values()
    checks = [
        _speed_up(before, now, empty, 2.5),
        ratio("local: the last release's time over today's", local_before, local, ">=", 2.5),
        check("local: GB", local.get("peak_gb"), "<=", 3),
        *_memory_checks("cluster", now),
        *_recovery_checks("cluster", now),
    ]
    return {"title": f"The whole command, {data.title}", "runs": runs, "checks": checks}


def full_size_daily(bench: Bench) -> Run:
    data = Data("medicare", bench.size(PAPER_SUBJECTS), daily=True)
    folder = bench.folder(data)
    flags = ["--config", "conf/medicare_daily.toml", "--daily", folder / "exposures"]
    flags += ["--input", data.table(folder), "--cluster", "zip"]
    runs = {
        "cluster": _submit(bench, flags, folder, CLUSTER),
        "cluster, last release": submit(bench.last_release(), "fit_dac_cox", flags, CLUSTER),
        "empty job": _empty_job(bench),
    }
    now, before, empty = runs.values()
    checks = [_speed_up(before, now, empty, 2), *_memory_checks("cluster", now)]
    title = f"The whole command, {data.title}, 5 of them daily"
    return {"title": title, "runs": runs, "checks": checks + _recovery_checks("cluster", now)}


def _empty_job(bench: Bench) -> Run:
    """What Spark itself takes to start a cluster and run one pandas UDF."""
    script = bench.work / "empty.py"
    script.write_text(
        "from pyspark.sql import SparkSession\n"
        "rows = SparkSession.builder.getOrCreate().range(0, 2, 1, 2)\n"
        "rows.mapInPandas(lambda frames: frames, 'id long').collect()\n"
    )
    return _run(bench, ["spark-submit", *CLUSTER, script])


def _speed_up(before: Run, now: Run, empty: Run, target: float) -> Run:
    times = [run.get("seconds", np.nan) - empty.get("seconds", np.nan) for run in (before, now)]
    what = "cluster: the last release's time over today's, less the empty job's"
    return check(what, times[0] / times[1], ">=", target)


def full_size_split(bench: Bench) -> Run:
    data = Data("medicare", bench.size(PAPER_SUBJECTS))
    folder = bench.folder(data)
    flags = [*_STATIC, "--input", data.table(folder), "--iterations", 2]
    runs = {
        "cluster": _submit(bench, flags, folder, CLUSTER),
        "cluster, last release": submit(bench.last_release(), "fit_dac_cox", flags, CLUSTER),
        "empty job": _empty_job(bench),
    }
    now, before, empty = runs.values()
    checks = [_speed_up(before, now, empty, 1.5), *_memory_checks("cluster", now)]
    title = f"The paper's split with two updates, {data.title}"
    return {"title": title, "runs": runs, "checks": checks + _recovery_checks("cluster", now)}


def ten_times(bench: Bench) -> Run:
    """Each file is read ten times, which spares an hour of simulation. So neither fit has an id."""
    data, runs = Data("medicare", bench.size(PAPER_SUBJECTS)), {}
    table = data.table(bench.folder(data))
    flags = ["--time", "time", "--event", "event", "--covariates", ",".join(data.static)]
    for copies in 1, 10:
        with tempfile.TemporaryDirectory(dir=bench.work) as folder:
            for copy, file in itertools.product(range(copies), table.glob("*.parquet")):
                os.link(file, Path(folder, f"{copy}-{file.name}"))
            run = submit(bench, "fit_dac_cox", [*flags, "--input", folder], CLUSTER)
        runs[f"{copies * data.subjects:,}"] = run
    small, large = runs.values()
    checks = [ratio("time for ten times the rows", large, small, "<=", 10), _driver_check(large)]
    title = "Ten times the paper's size, on the cluster"
    return {"title": title, "runs": runs, "checks": checks + _memory_checks("the larger", large)}


def continuous_times(bench: Bench) -> Run:
    """It needs about 70 GB of disk."""
    folder = bench.folder(data := Data("I", bench.size(100_000_000), 20))
    flags = ["--input", folder, "--id", "id", "--time", "time", "--event", "event"]
    run = _submit(bench, [*flags, "--covariates", "x*"], folder, CLUSTER)
    checks = [
        _driver_check(run),
        *_memory_checks("cluster", run),
        *_recovery_checks("cluster", run),
    ]
    return {"title": f"{data.title}, on the cluster", "runs": {"cluster": run}, "checks": checks}


def submit(bench: Bench, job: str, flags: Sequence[object], master: Sequence[str] = LOCAL) -> Run:
    spark = ["spark-submit", *master, "--driver-memory", bench.driver_memory]
    return _run(bench, [*spark, f"jobs/{job}.py", *flags])


def _run(bench: Bench, command: Sequence[object]) -> Run:
    output, log = bench.work / "output", bench.work / "command.log"
    shutil.rmtree(output, ignore_errors=True)
    print(f"  a command is running; its log is {log}", file=sys.stderr, flush=True)
    run = watch([*command, "--output", output], log, root=bench.root)
    print(f"  {describe(run)}", file=sys.stderr, flush=True)
    steps = re.findall(r"^\[ *(\d+) s\] ([a-z][a-z \d]*)", log.read_text(), re.MULTILINE)
    return run | {"step_began": {name: int(at) for at, name in reversed(steps)}}


def _submit(
    bench: Bench, flags: Sequence[object], folder: Path, master: Sequence[str] = LOCAL
) -> Run:
    """A fit, with how well it found the planted effects."""
    run, output = submit(bench, "fit_dac_cox", flags, master), bench.work / "output"
    if "error" in run:
        return run
    model = json.loads((output / "model.json").read_text())
    run |= {name: model[name] for name in ("n_subjects", "n_rows", "n_events", "converged")}
    table = pd.read_csv(output / "coefficients.csv", index_col="term")
    truth = pd.read_csv(folder / "_truth.csv", index_col="term")["coef"][table.index]
    z = ((table["coef_unpenalized"] - truth) / table["se_unpenalized"]).dropna()
    selected, real = table["coef"] != 0, truth != 0
    # BIC keeps a term from about sqrt(log d) standard errors; four more leave no excuse.
    plain = truth.abs() / table["se_unpenalized"] > np.sqrt(np.log(model["n_events"])) + 4
    return run | {
        "terms": len(table),
        "true_terms": int(real.sum()),
        "true_terms_found": int((real & selected).sum()),
        "plain_terms_missed": int((plain & ~selected).sum()),
        "false_terms": int((~real & selected).sum()),
        "largest_z": float(z.abs().max()),
        "coverage": float((z.abs() < 1.96).mean()),
    }


def _memory_checks(label: str, run: Run) -> list[Run]:
    return [
        check(f"{label}: GB in all processes", run.get("peak_gb"), "<=", 16),
        check(f"{label}: GB in the largest worker", run.get("python_worker_gb"), "<=", 1),
    ]


def _driver_check(run: Run) -> Run:
    return check("GB in the driver's Python", run.get("python_driver_gb"), "<=", 2)


def _recovery_checks(label: str, run: Run) -> list[Run]:
    return [
        check(f"{label}: largest error, in standard errors", run.get("largest_z"), "<=", LARGEST_Z),
        check(f"{label}: detectable true terms missed", run.get("plain_terms_missed"), "<=", 0),
    ]
