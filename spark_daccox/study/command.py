"""`daccox study`: run the paper's simulation study, or resume or extend one."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator, Mapping
from concurrent.futures import as_completed
from dataclasses import MISSING, asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Literal

from spark_daccox.engines.side_by_side import Call, side_by_side
from spark_daccox.errors import DataError
from spark_daccox.io import storage
from spark_daccox.simulate.scenarios import Scenario, scenario
from spark_daccox.study import measures
from spark_daccox.study.fits import Fit, Replicate, fit_replicate
from spark_daccox.support.progress import Progress
from spark_daccox.support.settings import flag, option

LEAST_SUBJECTS_PER_TERM = 20  # in a subset


@dataclass(frozen=True)
class StudyOptions:
    output: str = option(MISSING, "the study's folder; what it already holds is not rerun", "DIR")
    scenarios: tuple[Literal["I", "II", "III", "IV"], ...] = option(
        ("I", "II", "III", "IV"), "the paper's scenarios (default: all four)", "I,II"
    )
    p: tuple[int, ...] = option((50, 200), "covariates; IV always has 100 (default: 50,200)", "N,N")
    correlations: tuple[float, ...] = option(
        (0.2, 0.5, 0.8), "between covariates (default: 0.2,0.5,0.8)", "V,V"
    )
    iterations: tuple[int, ...] = option((1, 2, 3), "of the dac method (default: 1,2,3)", "N,N")
    methods: tuple[Literal["dac", "refit", "full-lsa", "full-lasso", "vote"], ...] = option(
        ("dac",), "any of dac, refit, full-lsa, full-lasso, vote (default: dac)", "A,B"
    )
    replicates: int = option(10, "of each setting", "N")
    subjects: int = option(1_000_000, "in each replicate", "N")
    subsets: int = option(100, "into which they are split", "K")
    seed: int = option(0, "the same seed gives the same replicates", "N")
    engine: Literal["local", "spark"] = option("local", "where replicates run")
    workers: int | None = option(None, "replicates at once (default: as many as fit)", "N")
    quiet: bool = option(False, "show no progress")

    def __post_init__(self) -> None:
        for name in ("scenarios", "p", "correlations", "iterations", "methods"):
            if not getattr(self, name):
                raise DataError(f"{flag(name)} is empty. Give at least one value.")
        for name, value, least in [
            ("iterations", min(self.iterations), 1),
            ("replicates", self.replicates, 1),
            ("subsets", self.subsets, 1),
            ("seed", self.seed, 0),
            ("workers", self.workers, 1),
        ]:
            if value is not None and value < least:
                raise DataError(f"Give {flag(name)} of at least {least}, not {value}.")
        needed = LEAST_SUBJECTS_PER_TERM * max(design.p for design in self.designs())
        if self.subjects < needed * self.subsets:
            raise DataError(
                f"A subset needs at least {needed:,} subjects for so many covariates, and would "
                f"have {self.subjects // self.subsets:,}. Give more --subjects or fewer --subsets."
            )

    def designs(self) -> list[Scenario]:
        settings = itertools.product(self.scenarios, self.p, self.correlations)
        designs = (scenario(name, None if name == "IV" else p, v) for name, p, v in settings)
        return list(dict.fromkeys(designs))

    def estimators(self) -> list[str]:
        dac = [f"dac{i}" for i in self.iterations] if "dac" in self.methods else []
        return dac + [method for method in self.methods if method != "dac"]


def run(options: StudyOptions) -> str:
    """Run what the folder lacks, and return the tables of all that it then holds."""
    store = StudyFolder(options.output)
    plan = {"subjects": options.subjects, "subsets": options.subsets, "seed": options.seed}
    store.open(plan)
    replicates, calls = [], []
    # Replicate by replicate, so that a study cut short still covers every setting.
    for number, design in itertools.product(range(1, options.replicates + 1), options.designs()):
        replicate = Replicate(design, number, **plan)
        saved = store.fits(replicate)
        if missing := [name for name in options.estimators() if name not in saved]:
            replicates.append(replicate)
            calls.append(_call(replicate, missing))

    if calls:
        with (
            Progress(options.quiet) as progress,
            progress.step("fitting replicates") as step,
            side_by_side(options.engine, "study", calls, options.workers) as futures,
        ):
            replicate_of = dict(zip(futures, replicates, strict=True))
            for future in step.counting(as_completed(futures), len(futures)):
                store.add(replicate_of[future], future.result())

    summary = measures.summarize(store)
    if measures.PAPER_PLAN.items() <= plan.items():
        summary = measures.beside_paper(summary)
    text = measures.markdown(summary)
    store.write("summary.csv", storage.csv_bytes(summary))
    store.write("tables.md", text.encode())
    return text


def _call(replicate: Replicate, wanted: list[str]) -> Call[dict[str, Fit]]:
    design = replicate.design
    # IV has 3.4 rows a subject. A full-sample fit holds the rows three times while it packs.
    rows = replicate.subjects * (3.4 if design.name == "IV" else 1)
    copies = 3.3 if any(name.startswith("full") for name in wanted) else 1.2
    setting = f"scenario {design.name}, p {design.p}, correlation {design.correlation:g}"
    return Call(
        f"replicate {replicate.number} of {setting}",
        partial(fit_replicate, replicate, wanted),
        peak_bytes=8 * rows * design.p * copies,
    )


class StudyFolder:
    """A study's size and seed, and one file for each replicate that has finished."""

    def __init__(self, folder: str) -> None:
        if "://" in folder:
            raise DataError(
                f"A study saves each replicate as it ends, so --output {folder} cannot be a URI. "
                "Give a folder on the driver's disk, or one that is mounted there."
            )
        self.folder = Path(folder).expanduser()

    def open(self, plan: Mapping[str, int]) -> None:
        """Begin a study, or resume one whose replicates are like those to come."""
        if (path := self.folder / "study.json").exists():
            for name, saved in json.loads(path.read_text()).items():
                if saved != plan[name]:
                    raise DataError(
                        f"The study in {self.folder} was run with {flag(name)} {saved}, not "
                        f"{plan[name]}. Give the same to resume it, or another --output."
                    )
        elif self.folder.is_file() or any(self.folder.glob("[!.]*")):
            raise DataError(f"--output {self.folder} exists and is not a study. Give another.")
        else:
            self.write("study.json", json.dumps(plan).encode())

    def fits(self, replicate: Replicate) -> dict[str, Fit]:
        path = self.folder / self._name(replicate)
        return _read(path)[1] if path.exists() else {}

    def add(self, replicate: Replicate, fits: dict[str, Fit]) -> None:
        record = {"design": asdict(replicate.design), "fits": fits | self.fits(replicate)}
        self.write(self._name(replicate), json.dumps(record).encode())

    def __iter__(self) -> Iterator[tuple[Scenario, dict[str, Fit]]]:
        return map(_read, sorted(self.folder.glob("replicates/*/[0-9]*.json")))

    def write(self, name: str, content: bytes) -> None:
        """Whole or not at all, so that an interruption leaves nothing half written."""
        path = self.folder / name
        draft = path.with_name(f".{path.name}.draft")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(content)
            draft.replace(path)
        except OSError as error:
            raise DataError(f"Cannot write {path}: {error.strerror}. Check --output.") from None

    @staticmethod
    def _name(replicate: Replicate) -> str:
        design = replicate.design
        setting = f"{design.name}-p{design.p}-v{design.correlation}"
        return f"replicates/{setting}/{replicate.number:05d}.json"


def _read(path: Path) -> tuple[Scenario, dict[str, Fit]]:
    try:
        record = json.loads(path.read_text())
        return Scenario(**record["design"]), record["fits"]
    except (ValueError, KeyError, TypeError):
        raise DataError(f"{path} is damaged. Delete it, and it will be run again.") from None
