"""Shared frailties: against R's coxph, and at the paper's size against a fit without one."""

from __future__ import annotations

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.bench import AGREE, OURS, Bench, Data, Run, agreement, ratio
from benchmarks.designs import timed
from benchmarks.process import ROOT, watch
from spark_daccox import DacCox
from spark_daccox.simulate.medicare import PAPER_SUBJECTS

LAWS, SD, N_TERMS = ("gamma", "gaussian"), 0.2, 10


def _patients(n: int, n_hospitals: int) -> pd.DataFrame:
    """About a fifth are readmitted within 30 days."""
    rng = np.random.default_rng(0)
    size, x = rng.gamma(2, 1, n_hospitals), rng.normal(size=(n, N_TERMS)).round(3)
    hospital = rng.choice(n_hospitals, n, p=size / size.sum())
    risk = np.exp(x @ np.linspace(0, 0.2, N_TERMS) + rng.normal(0, SD, n_hospitals)[hospital])
    days = np.ceil(rng.exponential(140 / risk))
    table = pd.DataFrame(x).add_prefix("x").assign(hospital=hospital)
    return table.assign(time=days.clip(max=30), event=1 * (days <= 30))


def against_r(bench: Bench) -> Run:
    table, runs, checks = _patients(n := bench.size(180_000), n // 60), {}, []
    table.to_csv(bench.work / "hospitals.csv", index=False)
    terms = " + ".join(table.columns[:N_TERMS])
    for law in LAWS:
        formula = f'Surv(time, event) ~ {terms} + frailty(hospital, distribution = "{law}")'
        ours = timed(partial(DacCox(formula=formula, quiet=True).fit, table))
        command = ["Rscript", ROOT / "benchmarks/frailty.R", bench.work, law]
        theirs = watch(command, bench.work / "log", bench.limit)
        if "error" not in theirs and not theirs.get("stopped"):
            theirs |= json.loads((bench.work / "frailty.json").read_text())
        runs |= {f"{OURS}, {law}": ours, f"R coxph, {law}": theirs}
        checks.append(ratio(f"coxph's time over ours, {law}", theirs, ours, ">=", 10))
        checks.append(agreement(f"{AGREE}, {law}", ours, [theirs]))
    title = f"A frailty for {n // 60:,} hospitals, {n:,} × {N_TERMS}"
    return {"title": title, "runs": runs, "checks": checks}


def full_size(bench: Bench) -> Run:
    data = Data("medicare", bench.size(PAPER_SUBJECTS), hospitals=True)
    if not (folder := data.table(bench.folder(data))).exists():
        _write_with_hospitals(folder.with_name("patients"), folder, 4000)
    runs, checks = {"default": bench.time("local_path", data)}, []
    for law in LAWS:
        formula = f'frailty(hospital, distribution = "{law}")'
        runs[law] = bench.time("local_path", data, formula=formula)
        what = f"its time over the default fit's, {law}"
        checks.append(ratio(what, runs[law], runs["default"], "<=", 3))
    return {"title": f"A frailty for 4,000 hospitals, {data.title}", "runs": runs, "checks": checks}


def _write_with_hospitals(patients: Path, folder: Path, count: int) -> None:
    """Those with an event are drawn more often into the hospitals with large effects."""
    rng = np.random.default_rng(0)
    size, effect = rng.gamma(2, 1, count), rng.normal(0, SD, count)
    folder.mkdir()
    for path in sorted(patients.glob("*.parquet")):
        table = pq.read_table(path)
        shares = (each / each.sum() for each in (size * np.exp(effect), size))
        drawn = (rng.choice(count, len(table), p=share) for share in shares)
        table = table.append_column(
            "hospital", pa.array(np.where(table["event"].to_numpy(), *drawn))
        )
        repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
        pq.write_table(table, folder / path.name, use_dictionary=repeating)
