"""Time the working tree against a commit, so that a slowdown is seen before it lands.

    python -m benchmarks.against COMMIT [WORK ...]

The two take turns, and each keeps its best time. Exits with 1 if any work is too slow.
"""

from __future__ import annotations

import argparse
import math
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks import extras
from benchmarks.bench import Bench, Data
from benchmarks.studies import CAUSES, FINE_GRAY
from spark_daccox.simulate import medicare

PAPER = {"subsets": 20, "iterations": 2}
EXTRAS = Data("medicare", 1_000_000, extras=True)
OTHERS = [name for name in medicare.STATIC if name not in extras.REPLACED]
WORK = {
    "p50": ("local", Data("I", 1_000_000, 50)),
    "p200": ("local", Data("I", 1_000_000, 200)),
    "p574": ("local", Data("medicare", 100_000)),
    "medicare": ("local_path", Data("medicare", 1_000_000)),
    "daily": ("local", Data("medicare", 100_000, daily=True)),
    "by-row": ("local", Data("I", 1_000_000, 50, by_row=True)),
    "formula": ("local_path", EXTRAS, {"formula": extras.FORMULA, "covariates": OTHERS}),
    "clusters": ("local_path", EXTRAS, {"cluster": "zip"}),
    "fine-gray": ("local_path", EXTRAS, FINE_GRAY),
    "curves": ("curves", EXTRAS, CAUSES | {"competing": [2], "by": "group"}),
    "predict": ("predict", Data("medicare", 1_000_000)),
    "evaluate": ("evaluate", Data("medicare", 1_000_000)),
    "spark-path": ("spark:path", Data("medicare", 1_000_000)),
    "spark-frame": ("spark:frame", Data("medicare", 1_000_000)),
    "split": ("local", Data("I", 1_000_000, 50), PAPER),
    "spark-split": ("spark:path", Data("medicare", 1_000_000), PAPER),
    "outcomes": ("outcomes", EXTRAS),
    "subgroups": ("subgroups", EXTRAS),
    "spark-outcomes": ("spark:outcomes", EXTRAS),
    "spark-subgroups": ("spark:subgroups", EXTRAS),
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.against", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("work", nargs="*", default=list(WORK), help=", ".join(WORK))
    parser.add_argument("--turns", type=int, default=2, help="of each (default: 2)")
    parser.add_argument("--most", type=float, default=1.1, help="ratio allowed (default: 1.1)")
    parser.add_argument("--data", metavar="DIR", help="keep the simulated data here")
    args = parser.parse_args()
    if unknown := set(args.work) - set(WORK):
        parser.error(f"there is no work {min(unknown)!r}; choose from {', '.join(WORK)}")
    ratios = []
    with tempfile.TemporaryDirectory(prefix="daccox-benchmarks-") as scratch:
        data = Path(args.data or scratch).resolve()
        data.mkdir(parents=True, exist_ok=True)
        today = Bench(data, 1, math.inf, "8g")
        benches = today.at(args.commit), today
        print(f"| Work | {args.commit} | Working tree | Ratio |\n|---|---|---|---|")
        for name in args.work:
            turns = [[_timed(name, bench) for bench in benches] for _ in range(args.turns)]
            before, now = map(min, zip(*turns, strict=True))
            ratios.append(now[0] / before[0])
            cells = " | ".join(f"{seconds:.3g} s, {gb:.1f} GB" for seconds, gb in (before, now))
            print(f"| {name} | {cells} | {ratios[-1]:.2f} |", flush=True)
    return int(not all(ratio <= args.most for ratio in ratios))


def _timed(name: str, bench: Bench) -> tuple[float, float]:
    """Its seconds and its peak GB, anew. NaN if the run failed, which no ratio allows."""
    contender, data, *options = WORK[name]
    run = replace(bench, _runs={}).time(contender, data, **dict(*options))
    return run.get("seconds", math.nan), run.get("peak_gb", math.nan)


if __name__ == "__main__":
    sys.exit(main())
