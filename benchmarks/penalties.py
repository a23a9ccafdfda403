"""The penalties for prediction: their speed, and their test deviance beside cv.glmnet's."""

from __future__ import annotations

import itertools
import subprocess
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.bench import OURS, Bench, Data, Run, check, ratio
from benchmarks.process import ROOT

if TYPE_CHECKING:
    from benchmarks.contenders import Job, Work

ALPHAS = {"ridge": 0, "elastic-net": 0.5, "lasso": 1}
# With about 3, 12 and 35 events a term, since each is searched in its own way.
SIZES = [(4000, 200), (7000, 100), (10_000, 50)]
SEEDS, TEST_PATIENTS = 2, 100_000
CODES = {"time": "time", "event": "event", "codes": "dx", "min_prevalence": 0, "quiet": True}


def lasso(bench: Bench) -> Run:
    data = Data("medicare", bench.size(100_000))
    ours, theirs = bench.time("local", data, penalty="lasso"), bench.time("R:cv", data, peer=True)
    return {
        "title": f"A tuned LASSO, {data.title}",
        "runs": {OURS: ours, "R cv.glmnet": theirs},
        "checks": [ratio("cv.glmnet's time over ours", theirs, ours, ">=", 20)],
    }


def ridge(bench: Bench) -> Run:
    data = Data("medicare", bench.size(9_567_752))
    plain, tuned = bench.time("local_path", data), bench.time("local_path", data, penalty="ridge")
    return {
        "title": f"A tuned ridge, {data.title}",
        "runs": {"default": plain, "ridge": tuned},
        "checks": [ratio("its time over the default fit's", tuned, plain, "<=", 3)],
    }


def many_codes(bench: Bench) -> Run:
    n, p = bench.size(1_000_000), 50_000
    run = bench.time("penalties:of_codes", None, path=str(write_codes(bench.work, n, p)))
    return {
        "title": f"A tuned ridge, {n:,} × {p:,} codes, 50 a patient",
        "runs": {OURS: run},
        "checks": [
            check("seconds", run.get("seconds"), "<=", 180),
            check("peak memory, GB", run.get("peak_gb"), "<=", 3),
        ],
    }


def write_codes(work: Path, n: int, p: int) -> Path:
    folder, rng = work / f"codes-{n}-{p}", np.random.default_rng(0)
    if not folder.exists():
        folder.mkdir()
        effects = rng.normal(0, 0.1, p)
        for first in range(0, n, 100_000):
            table = patients(rng, min(n - first, 100_000), effects, 53)[0]  # less the repeats
            pq.write_table(table, folder / f"part-{first:08}.parquet")
    return folder


def of_codes(job: Job) -> Work:
    from spark_daccox import DacCox

    estimator = DacCox(penalty="ridge", **CODES)
    return lambda: {"terms": len(estimator.fit(job.options["path"]).summary())}


def patients(
    rng: np.random.Generator, n: int, effects: np.ndarray, draws: int, power: float = 1
) -> tuple[pa.Table, np.ndarray]:
    """Followed for 30 days, with codes as common as Zipf's law says. A repeated draw is -1."""
    shares = np.cumsum(1 / np.arange(10, len(effects) + 10) ** power)
    drawn = np.sort(np.searchsorted(shares, shares[-1] * rng.random((n, draws))))
    drawn[:, 1:][drawn[:, 1:] == drawn[:, :-1]] = -1
    eta = np.r_[effects, 0][drawn].sum(axis=1)
    time = rng.exponential(170 / np.exp(eta - eta.mean()))
    names = pa.array([f"c{j}" for j in range(len(effects))]).take(drawn[drawn >= 0])
    edges = np.r_[0, np.cumsum((drawn >= 0).sum(axis=1))].astype(np.int32)
    outcome = {"time": np.ceil(np.minimum(time, 30)), "event": (time <= 30).astype(np.int8)}
    return pa.table(outcome | {"dx": pa.ListArray.from_arrays(edges, names)}), drawn


def deviance(bench: Bench) -> Run:
    """The fall in the deviance of new patients, added over the data sets of each kind."""
    figures, checks = {}, []
    for kind in ("many weak", "few strong"):
        runs = itertools.product(SIZES, range(SEEDS))
        gains = [_gains(bench.work, kind, *size, seed) for size, seed in runs]
        total = {name: sum(own[name] for own in gains) for name in gains[0]}
        figures |= {
            f"{kind}: {k}, % of the truth's": 100 * v / total["truth"]
            for k, v in total.items()
            if k != "truth"
        }
        for penalty in ALPHAS:
            share = total[penalty] / total[f"cv.glmnet's {penalty}"]
            checks.append(check(f"{kind}: {penalty}'s gain over cv.glmnet's", share, ">=", 0.97))
    return {"title": "The gain in test deviance", "figures": figures, "checks": checks}


def _gains(work: Path, kind: str, n: int, p: int, seed: int) -> dict[str, float]:
    from spark_daccox import DacCox

    rng = np.random.default_rng([seed, n])
    effects = rng.normal(0, 0.2, p)
    if kind == "few strong":
        effects = np.where(rng.permutation(p) < 8, np.sign(effects) * rng.uniform(0.5, 1, p), 0)
    (table, drawn), (new, codes) = (patients(rng, m, effects, 12, 2) for m in (n, TEST_PATIENTS))
    coefs, names = {"truth": effects}, [f"dx=c{j}" for j in range(p)]
    for penalty in ("none", "adaptive-lasso", *ALPHAS):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = DacCox(penalty=penalty, **CODES).fit(table)
        coefs[penalty] = model.summary()["coef"].reindex(names, fill_value=0).to_numpy()
    x = np.zeros((n, p + 1), int)
    x[np.arange(n)[:, None], drawn] = 1
    np.savetxt(work / "codes.txt", np.c_[table["time"], table["event"], x[:, :p]], "%d")
    command = ["Rscript", ROOT / "benchmarks/cv_glmnet.R", work / "codes.txt", *ALPHAS.values()]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    for penalty, line in zip(ALPHAS, done.stdout.splitlines(), strict=True):
        coefs[f"cv.glmnet's {penalty}"] = np.array(line.split(), float)
    day, event = new["time"].to_numpy().astype(int), new["event"].to_numpy() > 0

    def loglik(coef: np.ndarray) -> float:
        eta = np.r_[coef, 0][codes].sum(axis=1)
        at_risk = np.cumsum(np.bincount(day, np.exp(eta))[::-1])[::-1]
        return float((eta - np.log(at_risk[day]))[event].sum())

    return {name: 2 * (loglik(coef) - loglik(0 * coef)) for name, coef in coefs.items()}
