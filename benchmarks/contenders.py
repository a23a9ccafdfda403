"""One contender in its own process. Each loads its data, then returns the work to be timed."""

from __future__ import annotations

import contextlib
import gc
import importlib
import json
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.bench import Data, Run
from benchmarks.extras import N_OUTCOMES
from spark_daccox.simulate import medicare

Work = Callable[[], Run]
# The rule for everyone, also in peers.R: the median of up to three runs, begun within 10 s.
REPEATS, REPEAT_SECONDS = 3, 10
MODULES = {"penalties": "penalties", "spark": "on_spark", "limit": "limits"}


@dataclass(frozen=True)
class Job:
    data: Data
    folder: Path
    driver_memory: str
    options: dict[str, Any]

    @property
    def path(self) -> str:
        return str(self.data.table(self.folder))

    def frame(self) -> pd.DataFrame:
        """Built column by column, as users have it."""
        table, terms = pq.read_table(self.path), self.data.static
        columns = {name: table[name].to_pandas(date_as_object=False) for name in table.column_names}
        if not self.data.by_row:
            return pd.DataFrame(columns, copy=False)
        matrix = np.stack([columns.pop(name) for name in terms], axis=1)
        frame = pd.DataFrame(matrix, columns=terms, copy=False)
        for name, column in columns.items():
            frame[name] = column
        return frame

    def for_peers(self) -> pd.DataFrame:
        frame = self.frame()
        if self.data.competing:
            frame["time"], frame["event"] = frame["time_0"], frame["outcome"]
        return frame

    def exposures(self) -> pd.DataFrame:
        return pq.read_table(self.folder / "exposures").to_pandas(date_as_object=False)

    def estimator(self, engine: str, from_path: bool = False) -> Any:
        from spark_daccox import DacCox

        options = {"time": "time", "event": "event", "covariates": self.data.static}
        if self.data.daily:
            options |= {
                "daily": str(self.folder / "exposures") if from_path else self.exposures(),
                "daily_key": "zip",
                "daily_date": "date",
                "index_date": "index_date",
                "daily_covariates": list(medicare.DAILY),
                "robust": False,  # as the others fit it
            }
        return DacCox(engine=engine, **options | self.options)

    def by_outcome(self, engine: str) -> dict[str, Any]:
        return {
            str(k): self.estimator(engine).set_params(time=f"time_{k}", event=f"event_{k}")
            for k in range(N_OUTCOMES)
        }

    def answer(self, model: Any) -> Run:
        table = model.summary().reindex(self.data.terms)
        return {
            "coef": table["coef_unpenalized"].tolist(),
            "se": table["se_unpenalized"].tolist(),
            "selected": int(model.summary()["selected"].sum()),
            "loglik": model.loglik,
        }


def local(job: Job) -> Work:
    frame, estimator = job.frame(), job.estimator("local")
    return lambda: job.answer(estimator.fit(frame))


def local_path(job: Job) -> Work:
    estimator = job.estimator("local", from_path=True)
    return lambda: job.answer(estimator.fit(job.path))


def subgroups(job: Job, engine: str = "local") -> Work:
    from spark_daccox import fit_many

    return lambda: {"fits": len(fit_many(job.path, job.estimator(engine), by="group"))}


def outcomes(job: Job, engine: str = "local") -> Work:
    from spark_daccox import fit_many

    return lambda: {"fits": len(fit_many(job.path, job.by_outcome(engine)))}


def curves(job: Job) -> Work:
    from spark_daccox import survival_curves

    return lambda: {"rows": len(survival_curves(job.path, **job.options).steps())}


def predict(job: Job) -> Work:
    frame = job.frame()
    model = job.estimator("local").fit(frame)
    return lambda: {"rows": len(model.predict(frame, times=[7, 30]))}


def evaluate(job: Job) -> Work:
    frame = job.frame()
    model = job.estimator("local").fit(frame)
    return lambda: {"concordance": float(model.evaluate(frame).concordance)}


def lifelines(job: Job) -> Work:
    from lifelines import CoxPHFitter

    frame = job.frame()[["time", "event", *job.data.terms]]
    return lambda: {"coef": CoxPHFitter().fit(frame, "time", "event").params_.tolist()}


def coxstream(job: Job) -> Work:
    from coxstream import CoxStream

    return _on_arrays(job, lambda *arrays: CoxStream().fit(*arrays).coef_)


def survival(job: Job) -> Work:
    from survival.regression import coxph_fit

    return _on_arrays(job, lambda *arrays: np.ravel(coxph_fit(*arrays).coefficients))


def _on_arrays(job: Job, fit: Callable[..., np.ndarray]) -> Work:
    """For a peer that takes the times, the events and a matrix."""
    frame = job.for_peers()
    times, events = frame["time"].to_numpy(copy=True), frame["event"].to_numpy(np.int32)
    finite = _has_an_estimate(frame, job.data.terms)
    x = np.ascontiguousarray(frame[job.data.terms].loc[:, finite].to_numpy(np.float64))

    def work() -> Run:
        coef = np.zeros(len(finite))
        coef[finite] = fit(times, events, x)
        return {"coef": coef.tolist()}

    return work


def comprisk(job: Job) -> Work:
    from comprisk import FineGrayRegression

    model = FineGrayRegression(robust_se=True)
    return _on_arrays(job, lambda time, event, x: model.fit(x, time=time, event=event).coef_)


def kernel(job: Job) -> Work:
    from scipy.linalg.blas import dsyrk
    from threadpoolctl import threadpool_limits

    from spark_daccox.cox.likelihood import row_sums
    from spark_daccox.simulate.scenarios import scenario, stream
    from spark_daccox.study.fits import pack_sample

    design = scenario("I", 200)
    sample = design.draw(stream(0), 10_000)
    block, beta = pack_sample(sample), design.beta
    by_row, by_column = sample.x, np.asfortranarray(sample.x)
    calls = [
        lambda: row_sums(block, beta),
        # syrk at its best: either layout, through either library's BLAS.
        lambda: dsyrk(1.0, by_row.T),
        lambda: dsyrk(1.0, by_column, trans=1),
        lambda: by_row.T @ by_row,
        lambda: by_column.T @ by_column,
    ]

    def work() -> Run:
        with threadpool_limits(1):
            medians = np.median([[timed(call)[0] for call in calls] for _ in range(15)], axis=0)
        return {"kernel_ms": 1e3 * medians[0], "syrk_ms": 1e3 * medians[1:].min()}

    return work


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    begun = time.perf_counter()
    result = work()
    return time.perf_counter() - begun, result


def _has_an_estimate(frame: pd.DataFrame, terms: list[str]) -> np.ndarray:
    """False for an indicator that no event has.

    coxstream and R would spend all their iterations chasing it to infinity, so they are spared
    those columns, before the clock starts. We are not.
    """
    return (frame.loc[frame["event"] == 1, terms] != 0).any().to_numpy()


def _lay_out_for_r(job: Job, work: Path) -> None:
    frame, outcome = job.for_peers(), ["time", "event"]
    if job.data.daily:
        patients = frame[[*outcome, "zip", "index_date", *job.data.static]]
        frame, outcome = medicare.explode(patients, job.exposures()), ["start", *outcome]
    with (work / "matrix.bin").open("wb") as file:
        np.array([len(frame), len(outcome), len(job.data.terms)], np.float64).tofile(file)
        kept = [True] * len(outcome) + _has_an_estimate(frame, job.data.terms).tolist()
        for column, is_kept in zip([*outcome, *job.data.terms], kept, strict=True):
            (frame[column].to_numpy(np.float64) * is_kept).tofile(file)


def _find(name: str) -> Callable[[Job], Work]:
    kind, _, name = name.rpartition(":")
    if kind:
        return getattr(importlib.import_module(f"benchmarks.{MODULES[kind]}"), name)
    return globals()[name]


def main(text: str, folder: str) -> None:
    spec, scratch = json.loads(text), Path(folder)
    data = Data(**spec["data"]) if spec["data"] else Data("I", 0)
    job = Job(data, Path(spec["folder"] or folder), spec["driver_memory"], spec["options"])
    if spec["contender"].startswith("R:"):
        return _lay_out_for_r(job, scratch)
    work = _find(spec["contender"])(job)
    gc.collect()
    pa.default_memory_pool().release_unused()
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # loading is no part of the peak
    (scratch / "started").touch()
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        seconds, result = timed(work)
        times.append(seconds)
    result |= {"seconds": statistics.median(times), "runs": times}
    (scratch / "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
