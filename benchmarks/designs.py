"""The designs for daily exposures: a case-crossover, and a cross-basis."""

from __future__ import annotations

import json
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import submitted
from benchmarks.bench import AGREE, OURS, Bench, Run, agreement, check, ratio
from benchmarks.process import ROOT, watch
from spark_daccox import DacCox, case_crossover

AREAS, DAYS, FIRST = 200, 1826, np.datetime64("2010-01-01")
KEYS: dict[str, Any] = {"daily_key": "zip", "daily_date": "date"}
MEAN, EFFECT = "moving(pm25, 0, 1)", 0.01
FORMULA = f"{MEAN} + ns(temp, 3)"
CROSS_BASIS = "crossbasis(temp, 21, list(df = 4), list(knots = logknots(21, 3)))"
_FILE_ROWS = 1_000_000


def series() -> pd.DataFrame:
    rng, (area, day) = np.random.default_rng(0), np.divmod(np.arange(AREAS * DAYS), DAYS)
    temp = 15 - 8 * np.cos(day / 58.13) + rng.normal(0, 4, len(day))
    values = {"pm25": rng.gamma(4, 2.5, len(day)).round(1), "temp": temp.round(1)}
    return pd.DataFrame({"zip": area, "date": FIRST + day, **values})


def cases(daily: pd.DataFrame, n: int, seed: int = 0) -> pd.DataFrame:
    """Indexed by their rows of the series, in no order. None is in its first month."""
    risk = np.exp(EFFECT * daily["pm25"].rolling(2).mean()).fillna(0) * (daily.index % DAYS > 30)
    rows = np.random.default_rng(seed).choice(len(daily), n, p=risk / risk.sum())
    return daily.loc[rows, ["zip", "date"]].rename(columns={"date": "died"})


def _with_referents(daily: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    rows = (found.index.to_numpy()[:, None] + 7 * np.arange(-4, 5)).ravel()
    case = np.arange(len(rows)) // 9
    days = daily.assign(pm25_01=daily["pm25"].rolling(2).mean()).iloc[rows % len(daily)]
    days = days.assign(id=case, case=1 * (rows == found.index[case]))
    same = days["date"].dt.month.to_numpy() == found["died"].dt.month.to_numpy()[case]
    return days.loc[same, ["id", "case", "pm25_01", "temp"]]


def timed(fit: Callable[[], Any]) -> Run:
    times: list[float] = []
    while len(times) < 5 and sum(times) < 6:
        begun, model = time.perf_counter(), fit()
        times.append(time.perf_counter() - begun)
    answer = model.summary()[["coef", "se"]].to_dict("list")
    return {"seconds": statistics.median(times), "runs": times, **answer}


def crossover(bench: Bench) -> Run:
    found = cases(daily := series(), bench.size(100_000))
    fit = partial(case_crossover, found, date="died", daily=daily, quiet=True, **KEYS)
    _with_referents(daily, found).to_csv(bench.work / "referents.csv", index=False)
    runs, checks = {}, []
    for name, formula in ("one exposure", MEAN), ("with a spline", FORMULA):
        ours, right = timed(partial(fit, formula=formula)), formula.replace(MEAN, "pm25_01")
        command = ["Rscript", ROOT / "benchmarks/clogit.R", bench.work, right]
        theirs = watch(command, bench.work / "log", bench.limit)
        if "error" not in theirs and not theirs.get("stopped"):
            theirs |= json.loads((bench.work / "clogit.json").read_text())
        runs |= {f"{OURS}, {name}": ours, f"R clogit on ready-made rows, {name}": theirs}
        checks.append(ratio(f"clogit's time over ours, {name}", theirs, ours, ">=", 20))
        checks.append(agreement(f"{AGREE}, {name}", ours, [theirs]))
    return {"title": f"A case-crossover of {len(found):,} cases", "runs": runs, "checks": checks}


def crossover_cluster(bench: Bench) -> Run:
    daily, runs, checks = series(), {}, []
    daily.to_parquet(exposures := bench.work / "crossover-daily.parquet")
    for n in bench.size(2_000_000), bench.size(20_000_000):
        if not (folder := bench.work / f"crossover-{n}").exists():
            folder.mkdir()
            for first in range(0, n, _FILE_ROWS):
                some = cases(daily, min(_FILE_ROWS, n - first), first)
                some.to_parquet(folder / f"{first}.parquet", index=False)
        flags = ["--input", folder, "--date", "died", "--formula", FORMULA, "--daily", exposures]
        flags += ["--daily-key", "zip", "--daily-date", "date"]
        runs[f"{n:,}"] = run = submitted.submit(bench, "case_crossover", flags, submitted.CLUSTER)
        if "error" not in run:
            first_term = pd.read_csv(bench.work / "output/coefficients.csv").iloc[0]
            z = abs(first_term["coef"] - EFFECT) / first_term["se"]
            checks.append(check(f"{n:,}: the error, in standard errors", z, "<=", 3))
    small, large = runs.values()
    checks.append(ratio("time for ten times the cases", large, small, "<=", 12))
    return {"title": "A case-crossover on two executors", "runs": runs, "checks": checks}


def cross_basis(bench: Bench) -> Run:
    rng, daily, n = np.random.default_rng(1), series(), bench.size(50_000)
    plain = {f"x{j}": rng.normal(size=len(daily)) for j in range(20)}
    days = np.ceil(rng.exponential(130, n))
    cohort = pd.DataFrame({"zip": rng.integers(AREAS, size=n), "time": days.clip(max=30)})
    cohort = cohort.assign(event=days <= 30, entered=FIRST + rng.integers(30, DAYS - 31, n))
    cox = partial(DacCox, time="time", event="event", index_date="entered", quiet=True, **KEYS)
    runs = {}
    for name, formula, table in (
        ("20 plain daily terms", " + ".join(plain), daily.assign(**plain)),
        ("a cross-basis of 21 lags and 20 columns", CROSS_BASIS, daily),
    ):
        runs[name] = timed(partial(cox(formula=formula, daily=table).fit, cohort))
    base, crossed = runs.values()
    return {
        "title": f"Distributed lags, {n:,} subjects for 30 days",
        "runs": runs,
        "checks": [ratio("the cross-basis's time over the plain terms'", crossed, base, "<=", 2)],
    }
