"""The benchmarks. Each returns its runs, its checks against the targets, and other figures."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from benchmarks import designs, frailty, penalties, scoring, studies, submitted
from benchmarks.bench import AGREE, OURS, Bench, Data, Run, agreement, check, lead, ratio

PEERS = {
    "R:dac": "the paper's algorithm in R",
    "R:coxph": "R coxph",
    "R:glmnet": "R coxph + glmnet",
    "coxstream": "coxstream",
    "survival": "survival, from PyPI",
    "lifelines": "lifelines",
}
QUICKEST = ["R:dac", "coxstream", "survival"]


def _against_peers(bench: Bench, data: Data, peers: list[str], target: float) -> Run:
    data = replace(data, subjects=bench.size(data.subjects))
    ours = bench.time("local", data)
    runs = {OURS: ours}
    if data.scenario != "medicare":  # whose columns differ in type
        runs[f"{OURS}, from a matrix by rows"] = bench.time("local", replace(data, by_row=True))
    theirs = {PEERS[peer]: bench.time(peer, data, peer=True) for peer in peers}
    checks = [lead(runs.values(), theirs.values(), target)]
    if not all(run.get("stopped") for run in theirs.values()):
        checks.append(agreement(AGREE, ours, list(theirs.values())))
    return {"title": data.title, "chart": True, "runs": runs | theirs, "checks": checks}


def medicare(bench: Bench) -> Run:
    result = _against_peers(bench, Data("medicare", 100_000), QUICKEST, 40)
    theirs, ours = (result["runs"][name] for name in (PEERS["R:dac"], OURS))
    result["checks"].append(ratio("the paper's algorithm in R over ours", theirs, ours, ">=", 250))
    return result


def daily(bench: Bench) -> Run:
    result = _against_peers(bench, Data("medicare", 10_000, daily=True), ["R:coxph"], 100)
    result["title"] += ", 5 of them daily"
    # coxph seldom finishes within the limit, so compare answers on a model that it can finish.
    narrow = Data("medicare", bench.size(10_000), daily=True, first_static=45)
    ours, theirs = bench.time("local", narrow), bench.time("R:coxph", narrow, peer=True)
    result["checks"].append(agreement(f"{AGREE}, with 50 terms", ours, [theirs]))
    return result


def spark(bench: Bench) -> Run:
    data = Data("medicare", bench.size(1_000_000))
    path, frame = bench.time("spark:path", data), bench.time("spark:frame", data)
    baseline = bench.time("spark:baseline", data, peer=True)
    return {
        "title": f"{data.title}, on Spark",
        "chart": True,
        "runs": {
            f"{OURS}, from a path": path,
            f"{OURS}, from a DataFrame": frame,
            "cached applyInPandas": baseline,
        },
        "checks": [
            ratio("the baseline's time over ours from a path", baseline, path, ">=", 12),
            ratio("the baseline's time over ours from a DataFrame", baseline, frame, ">=", 4),
            agreement(AGREE, path, [frame, baseline]),
        ],
    }


def scaling(bench: Bench) -> Run:
    runs: dict[str, Run] = {}
    checks = []
    for label, contender, name, p in [
        ("local, scenario I", "local", "I", 50),
        ("local, Medicare shape", "local", "medicare", None),
        ("Spark, Medicare shape", "spark:path", "medicare", None),
    ]:
        sizes = [bench.size(100_000), 10 * bench.size(100_000)]
        small, large = (bench.time(contender, Data(name, n, p)) for n in sizes)
        runs |= {f"{label}, {sizes[0]:,}": small, f"{label}, {sizes[1]:,}": large}
        checks.append(ratio(f"time for ten times the rows: {label}", large, small, "<=", 12))
    return {"title": "Ten times the rows", "runs": runs, "checks": checks}


def kernel(bench: Bench) -> Run:
    run = bench.time("kernel", None)
    figures = {name: run[name] for name in ("kernel_ms", "syrk_ms") if name in run}
    value = run["kernel_ms"] / run["syrk_ms"] if figures else None
    return {
        "title": "One kernel pass, 10,000 × 200, one thread",
        "checks": [check("its time over syrk's", value, "<=", 2)],
        "figures": figures,
    }


def split(bench: Bench) -> Run:
    runs: dict[str, Run] = {}
    checks = []
    for data in Data("I", bench.size(1_000_000), 50), Data("medicare", bench.size(1_000_000)):
        exact, paper = bench.time("local", data), bench.time("local", data, risk_sets="subset")
        runs |= {f"{data.title}, default": exact, f"{data.title}, split": paper}
        checks.append(ratio(f"the exact fit over the split: {data.title}", exact, paper, "<=", 2))
        checks.append(agreement(AGREE, exact, [paper]))
    return {"title": "The paper's split", "runs": runs, "checks": checks}


def after_the_fit(bench: Bench, on_spark: bool) -> Run:
    data = Data("medicare", bench.size(1_000_000))
    runs = {"fit": bench.time("spark:frame" if on_spark else "local", data)}
    checks = []
    for step in ("predict", "evaluate"):
        runs[step] = bench.time("spark:" * on_spark + step, data)
        checks.append(ratio(f"{step}'s time over the fit's", runs[step], runs["fit"], "<=", 2))
    title = f"{data.title}, after the fit{' on a Spark DataFrame' * on_spark}"
    return {"title": title, "runs": runs, "checks": checks}


def limits(bench: Bench) -> Run:
    runs: dict[str, Run] = {}
    million = bench.size(1_000_000)
    for data, contender, limit in [
        (Data("I", million, 50), "local", "syrk"),
        (Data("I", million, 200), "local", "syrk"),
        (Data("medicare", million), "local_path", "parquet"),
        (Data("medicare", million), "spark:frame", "spark_frame"),
    ]:
        runs[f"{data.title}, {contender}"] = bench.time(contender, data)
        runs[f"{data.title}, limit: {limit}"] = bench.time(f"limit:{limit}", data)
    return {"title": "The distance to the limit", "runs": runs}


def spark_costs(bench: Bench) -> Run:
    """Fit time as a line in the rows, on each engine from Parquet, and what follows from it."""
    small = Data("medicare", bench.size(100_000))
    large = replace(small, subjects=10 * small.subjects)
    runs = {"overheads": bench.time("spark:overheads", None)}
    for engine, contender in ("spark", "spark:path"), ("local", "local_path"):
        runs[f"{engine}, small"] = bench.time(contender, small)
        runs[f"{engine}, large"] = bench.time(contender, large)
    result = {
        "title": f"Spark's costs: Medicare shape, {small.subjects:,} and {large.subjects:,}",
        "runs": runs,
    }
    if any("error" in run for run in runs.values()):
        return result

    cores = os.cpu_count() or 1
    figures = {k: runs["overheads"][k] for k in ("start_seconds", "job_seconds", "task_seconds")}
    fixed, per_row = {}, {}
    for engine in ("spark", "local"):
        low, high = runs[f"{engine}, small"]["seconds"], runs[f"{engine}, large"]["seconds"]
        per_row[engine] = (high - low) / (large.subjects - small.subjects)
        fixed[engine] = low - per_row[engine] * small.subjects
        figures[f"{engine}_fixed_seconds"] = fixed[engine]
        figures[f"{engine}_core_seconds_per_million_rows"] = 1e6 * cores * per_row[engine]
    # Estimates: they take the cost per row, tasks included, to divide evenly among the cores.
    handicap = figures["start_seconds"] + fixed["spark"] - fixed["local"]
    for cluster in (cores, 8, 32, 200):
        gain = per_row["local"] - per_row["spark"] * cores / cluster
        figures[f"estimated_rows_where_{cluster}_spark_cores_beat_{cores}_local"] = (
            round(handicap / gain, -4) if gain > 0 else "never"
        )
    return result | {"figures": figures}


DEFAULT: dict[str, Callable[[Bench], Run]] = {
    "kernel": kernel,
    "p50": partial(_against_peers, data=Data("I", 1_000_000, 50), peers=list(PEERS), target=8),
    "p200": partial(_against_peers, data=Data("I", 1_000_000, 200), peers=QUICKEST, target=14),
    "medicare": medicare,
    "daily": daily,
    "spark": spark,
    "limits": limits,
    "scaling": scaling,
    "split": split,
    "after": partial(after_the_fit, on_spark=False),
    "spark-costs": spark_costs,
    "formulas": studies.formulas,
    "risks": studies.risks,
    "fine-gray-small": partial(
        studies.fine_gray, subjects=20_000, n_terms=50, peers=list(studies.FINE_GRAY_PEERS)
    ),
    "fine-gray": partial(studies.fine_gray, subjects=100_000, n_terms=None, peers=["comprisk"]),
    "several": studies.several,
    "cohort": studies.cohort,
    "case-crossover": designs.crossover,
    "cross-basis": designs.cross_basis,
    "lasso": penalties.lasso,
    "many-codes": penalties.many_codes,
    "frailty": frailty.against_r,
}
ON_REQUEST: dict[str, Callable[[Bench], Run]] = {
    "after-spark": partial(after_the_fit, on_spark=True),
    "scoring": scoring.scoring,
    "paper-size": submitted.paper_size,
    "full-size": submitted.full_size,
    "full-size-daily": submitted.full_size_daily,
    "full-size-split": submitted.full_size_split,
    "case-crossover-cluster": designs.crossover_cluster,
    "full-size-ridge": penalties.ridge,
    "full-size-frailty": frailty.full_size,
    "deviance": penalties.deviance,
    "ten-times": submitted.ten_times,
    "continuous-times": submitted.continuous_times,
}
