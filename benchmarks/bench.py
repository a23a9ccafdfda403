"""What every benchmark shares: its data, timed runs in fresh processes, and checks."""

from __future__ import annotations

import json
import math
import shutil
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import extras
from benchmarks.process import ROOT, watch
from spark_daccox.simulate import medicare
from spark_daccox.simulate.command import SimulateOptions, simulate
from spark_daccox.simulate.scenarios import scenario

Run = dict[str, Any]
OURS = "spark-daccox"
AGREE = "largest gap between answers, in standard errors"
LAST_RELEASE = "66f50cb"
# Another split, or none, moves an estimate by about a tenth of its standard error.
AGREEMENT_SE = 0.5
# Indicators with fewer than about four events, where the tools stop at different places.
RARE_SE = 0.5


@dataclass(frozen=True)
class Data:
    scenario: Any
    subjects: int
    p: int | None = None
    daily: bool = False
    first_static: int | None = None  # fit only so many of the static covariates
    extras: bool = False  # with the columns of extras.py
    hospitals: bool = False  # with the column of frailty.py
    competing: bool = False  # a peer fits the outcome that has competing events
    by_row: bool = False  # in memory, the covariates are one matrix with its rows contiguous

    @property
    def title(self) -> str:
        name = "Medicare shape" if self.scenario == "medicare" else f"Scenario {self.scenario}"
        return f"{name}, {self.subjects:,} × {len(self.terms)}"

    @property
    def static(self) -> list[str]:
        shaped = self.scenario == "medicare"
        terms = medicare.STATIC if shaped else scenario(self.scenario, self.p).terms
        return terms[: self.first_static]

    @property
    def terms(self) -> list[str]:
        return self.static + (list(medicare.DAILY) if self.daily else [])

    def table(self, folder: Path) -> Path:
        if self.scenario != "medicare":
            return folder
        return folder / ("extras" if self.extras else "hospitals" if self.hospitals else "patients")


@dataclass
class Bench:
    work: Path
    scale: float
    limit: float
    driver_memory: str
    root: Path = ROOT  # holds the package to time
    _runs: dict[str, Run] = field(default_factory=dict)

    def size(self, subjects: int) -> int:
        # With fewer, the Medicare shape has hardly more events than terms.
        return max(round(subjects * self.scale), 10_000)

    def folder(self, data: Data) -> Path:
        folder = self.work / f"{data.scenario}-{data.subjects}-{data.p}"
        if not folder.exists():
            print(f"  simulating {data.subjects:,} subjects", file=sys.stderr, flush=True)
            simulate(SimulateOptions(str(folder), data.scenario, data.subjects, data.p))
        if data.extras and not data.table(folder).exists():
            extras.write(folder / "patients", data.table(folder))
        return folder

    def at(self, commit: str) -> Bench:
        """For that commit's package, beside today's benchmarks. The data is shared."""
        archive, root = self.work / "package.tar", self.work / "commit"
        parts = ["spark_daccox", "jobs", "conf"]
        subprocess.run(["git", "archive", "-o", archive, commit, *parts], cwd=ROOT, check=True)
        shutil.rmtree(root, ignore_errors=True)
        shutil.unpack_archive(archive, root)
        shutil.copytree(ROOT / "benchmarks", root / "benchmarks")
        return replace(self, root=root, _runs={})

    def last_release(self) -> Bench:
        return self.at(LAST_RELEASE)

    def time(self, contender: str, data: Data | None, peer: bool = False, **options: Any) -> Run:
        """Time a contender in a process of its own. Only a peer is stopped at the limit."""
        job = json.dumps(
            {
                "contender": contender,
                "data": data and asdict(data),
                "folder": data and str(self.folder(data)),
                "driver_memory": self.driver_memory,
                "options": options,
            }
        )
        if job not in self._runs:
            started, result = self.work / "started", self.work / "result.json"
            started.unlink(missing_ok=True)
            result.unlink(missing_ok=True)
            command = [sys.executable, "-m", "benchmarks.contenders", job, self.work]
            if contender.startswith("R:"):
                # Python lays the matrix out, then leaves the machine to R.
                run = watch(command, self.work / "log")
                if "error" in run:
                    return run
                command = ["Rscript", ROOT / "benchmarks/peers.R", contender[2:], self.work]
            run = watch(
                command, self.work / "log", self.limit if peer else None, started, self.root
            )
            (self.work / "matrix.bin").unlink(missing_ok=True)
            if "error" not in run and not run.get("stopped"):
                run |= json.loads(result.read_text())
            print(
                f"  {contender} {' '.join(options)}: {describe(run)}", file=sys.stderr, flush=True
            )
            self._runs[job] = run
        return dict(self._runs[job])


def describe(run: Run) -> str:
    if "error" in run:
        return f"failed ({run['error']})"
    seconds = format(run["seconds"], ".3g" if run["seconds"] < 100 else ",.0f")
    return f"{'more than ' * run.get('stopped', False)}{seconds} s"


def check(what: str, value: float | None, sense: str, target: float, bound: bool = False) -> Run:
    """A figure against its target. A `bound` is known only to be at least `value`."""
    if value is None or not np.isfinite(value):
        value, bound, verdict = None, False, "not measured"
    elif value >= target if sense == ">=" else value <= target:
        verdict = "met"
    else:
        verdict = "undecided" if bound else "MISSED"
    return {
        "what": what,
        "value": value,
        "bound": bound,
        "sense": sense,
        "target": target,
        "verdict": verdict,
    }


def ratio(what: str, top: Run, bottom: Run, sense: str, target: float) -> Run:
    value = None if "error" in top or "error" in bottom else top["seconds"] / bottom["seconds"]
    return check(what, value, sense, target, top.get("stopped", False))


def lead(ours: Iterable[Run], peers: Iterable[Run], target: float) -> Run:
    """The fastest peer against our slowest run. Any run that failed leaves it unmeasured."""
    fastest = min(peers, key=lambda run: run.get("seconds", 0))
    slowest = max(ours, key=lambda run: run.get("seconds", math.inf))
    return ratio("the fastest peer's time over ours", fastest, slowest, ">=", target)


def agreement(what: str, ours: Run, others: list[Run]) -> Run:
    """The largest gap between unpenalized estimates, in our standard errors."""
    finished = [run for run in others if "coef" in run]
    if "coef" not in ours or not finished:
        return check(what, None, "<=", AGREEMENT_SE)
    coef, se = np.array(ours["coef"], float), np.array(ours["se"], float)
    compared = se < RARE_SE
    for run in finished:
        gaps = np.abs(np.array(run["coef"], float) - coef)[compared] / se[compared]
        run["gap_in_se"], run["terms_compared"] = float(gaps.max()), int(compared.sum())
    return check(what, float(np.max([run["gap_in_se"] for run in finished])), "<=", AGREEMENT_SE)
