"""The job itself through spark-submit, at the paper's sizes, against the planted effects."""

from __future__ import annotations

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.bench import Bench, Data, Run, check, describe
from benchmarks.process import watch
from spark_daccox.simulate.medicare import PAPER_SUBJECTS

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
    data = Data("medicare", bench.size(PAPER_SUBJECTS))
    begun = time.monotonic()
    folder = bench.folder(data)
    figures = {"simulate_seconds": time.monotonic() - begun}
    runs, checks = {}, []
    exposures = str(folder / "exposures")
    for label, minutes, flags in [
        ("static", 8, ["--config", "conf/medicare.toml"]),
        ("daily", 15, ["--config", "conf/medicare_daily.toml", "--daily", exposures]),
    ]:
        run = runs[label] = _submit(bench, [*flags, "--input", data.table(folder)], folder)
        checks += [
            check(f"{label}: minutes", run.get("seconds", np.nan) / 60, "<=", minutes),
            check(f"{label}: GB in all processes", run.get("peak_gb"), "<=", 16),
            check(f"{label}: GB in the largest worker", run.get("python_worker_gb"), "<=", 1),
            *_recovery_checks(label, run),
        ]
    title = f"spark-submit, {data.subjects:,} patients"
    return {"title": title, "runs": runs, "checks": checks, "figures": figures}


def _submit(bench: Bench, flags: list[object], folder: Path) -> Run:
    output, log = bench.work / "model", bench.work / "submit.log"
    print(f"  spark-submit is running; its log is {log}", file=sys.stderr, flush=True)
    submit = ["spark-submit", "--master", "local[2]", "--driver-memory", bench.driver_memory]
    run = watch([*submit, "jobs/fit_dac_cox.py", *flags, "--output", output, "--overwrite"], log)
    print(f"  {describe(run)}", file=sys.stderr, flush=True)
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


def _recovery_checks(label: str, run: Run) -> list[Run]:
    return [
        check(f"{label}: largest error, in standard errors", run.get("largest_z"), "<=", LARGEST_Z),
        check(f"{label}: detectable true terms missed", run.get("plain_terms_missed"), "<=", 0),
    ]
