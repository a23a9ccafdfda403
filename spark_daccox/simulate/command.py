"""`daccox simulate`: write synthetic data with known effects."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import MISSING, dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from spark_daccox.engines import machine
from spark_daccox.engines.machine import cap_arrow, cap_blas
from spark_daccox.errors import DataError
from spark_daccox.io import storage
from spark_daccox.simulate import medicare
from spark_daccox.simulate.scenarios import EFFECTS, scenario
from spark_daccox.support.progress import Progress
from spark_daccox.support.settings import flag, option

MOST_THREADS = 16  # each holds a piece of up to about 200 MB


@dataclass(frozen=True)
class SimulateOptions:
    output: str = option(MISSING, "the folder to write", "DIR")
    scenario: Literal["I", "II", "III", "IV", "medicare", "claims"] = option(
        "I", "one of the paper's scenarios, a Medicare-shaped cohort, or raw claims"
    )
    subjects: int = option(100_000, "how many subjects", "N")
    p: int | None = option(None, "covariates in I to IV (default: 50, and 100 in IV)", "N")
    correlation: float | None = option(None, "between covariates in I to IV (default: 0.5)", "V")
    seed: int = option(0, "the same seed gives the same data", "N")
    overwrite: bool = option(False, "replace an earlier output")
    quiet: bool = option(False, "show no progress")
    threads: int | None = option(None, "the most threads to use", "N")

    def __post_init__(self) -> None:
        if self.subjects < 1:
            raise DataError(f"Give --subjects of at least 1, not {self.subjects}.")
        if self.seed < 0:
            raise DataError(f"Give a --seed of 0 or more, not {self.seed}.")
        if self.threads is not None and self.threads < 1:
            raise DataError(f"Give --threads of at least 1, not {self.threads}.")
        for name in ("p", "correlation"):
            if self.scenario not in EFFECTS and getattr(self, name) is not None:
                raise DataError(f"{flag(name)} is for scenarios I to IV only. Leave it out.")


def simulate(options: SimulateOptions) -> str:
    """Write the data, and return a few lines that describe it."""
    kind = {"medicare": _medicare, "claims": _claims}.get(options.scenario, _scenario)
    return f"{kind(options)}\nWritten to {options.output}."


def _scenario(options: SimulateOptions) -> str:
    design, subjects = scenario(options.scenario, options.p, options.correlation), options.subjects
    rows, events = _write(
        options,
        lambda index: {"": design.piece(subjects, options.seed, index)},
        len(design.piece_sizes(subjects)),
        pd.Series(design.beta, index=design.terms),
    )
    return (
        f"Scenario {design.name}: {subjects:,} subjects, {rows['']:,} rows, {design.p:,} "
        f"covariates, {events:,} events ({1 - events / subjects:.0%} censored). "
        "The true effects are in _truth.csv."
    )


def _medicare(options: SimulateOptions) -> str:
    subjects = options.subjects
    piece = partial(medicare.piece, subjects, options.seed)
    rows, events = _write(options, piece, medicare.count_pieces(subjects), medicare.truth())
    return (
        f"patients: {subjects:,} patients, {len(medicare.STATIC)} covariates, "
        f"{events:,} events ({events / subjects:.0%}).\n"
        f"exposures: {rows['exposures']:,} days in {medicare.count_zips(subjects):,} ZIP codes.\n"
        "The true effects are in _truth.csv."
    )


def _claims(options: SimulateOptions) -> str:
    from spark_daccox.simulate import claims

    subjects, places = options.subjects, claims.draw_places(options.seed)
    piece = partial(claims.tables, places, subjects, options.seed)
    rows, _ = _write(options, piece, -(-subjects // claims.SUBJECTS_PER_FILE), claims.truth())
    return (
        f"Simulated {rows['claims']:,} claims of {subjects:,} beneficiaries in {claims.N_ZIPS} ZIP "
        f"codes, {claims.YEARS[0]} to {claims.YEARS[-1]}.\n"
        "The folders are claims, beneficiaries, areas and exposures. "
        "_truth.csv has the planted effects."
    )


def _write(
    options: SimulateOptions,
    piece: Callable[[int], Mapping[str, pa.Table]],
    n_pieces: int,
    truth: pd.Series,
) -> tuple[Counter[str], int]:
    """A piece has a table for each subfolder. Gives the rows of each, and the events in all."""

    def write(index: int) -> Counter[str]:
        counts: Counter[str] = Counter()
        for name, table in piece(index).items():
            Path(folder, name).mkdir(exist_ok=True)
            path = Path(folder, name, f"part-{index:05d}.parquet")
            # Trying a dictionary on random floats takes longer than writing them.
            repeating = [f.name for f in table.schema if not pa.types.is_floating(f.type)]
            pq.write_table(table, path, use_dictionary=repeating)
            counts[name] = len(table)
            if "event" in table.column_names:
                counts["events"] = int(table["event"].to_numpy().sum())
        return counts

    storage.check_output(options.output, options.overwrite)
    with (
        storage.staged_folder(options.output, options.overwrite) as folder,
        cap_blas(options.threads),
        cap_arrow(options.threads),
        Progress(options.quiet) as progress,
        progress.step("simulating") as step,
        ThreadPoolExecutor(min(machine.cores(options.threads), MOST_THREADS)) as pool,
    ):
        total = sum(step.counting(pool.map(write, range(n_pieces)), n_pieces), Counter[str]())
        effects = truth.rename_axis("term").reset_index(name="coef")
        Path(folder, "_truth.csv").write_bytes(storage.csv_bytes(effects))
    return total, total.pop("events", 0)
