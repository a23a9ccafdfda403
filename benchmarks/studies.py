"""What a real study adds to a fit: formulas, competing events, several models and the cohort."""

from __future__ import annotations

from dataclasses import replace

from benchmarks import extras
from benchmarks.bench import AGREE, OURS, Bench, Data, Run, agreement, check, lead, ratio
from benchmarks.submitted import submit
from spark_daccox.simulate import medicare

DAILY_FORMULA = "ns(moving(pm25, 0, 6), df = 4) * dual"
CAUSES = {"time": "time_0", "event": "outcome", "event_value": 1}
FINE_GRAY = CAUSES | {"competing": [2], "fine_gray": True}
FINE_GRAY_PEERS = {"R:finegray": "R finegray + coxph", "R:crr": "R crr", "comprisk": "comprisk"}
SUBJECTS_A_CLAIM = 0.4


def _million(bench: Bench) -> Data:
    return Data("medicare", bench.size(1_000_000), extras=True)


def formulas(bench: Bench) -> Run:
    data = _million(bench)
    others = [name for name in medicare.STATIC if name not in extras.REPLACED]
    made = bench.time("local_path", data, covariates=[*others, "made_*"])
    formula = bench.time("local_path", data, formula=extras.FORMULA, covariates=others)
    daily, weather = replace(data, daily=True), [name for name in medicare.DAILY if name != "pm25"]
    plain = bench.time("local_path", daily)
    spline = bench.time("local_path", daily, formula=DAILY_FORMULA, daily_covariates=weather)
    gap = abs(formula.get("loglik", 1) / made.get("loglik", -1) - 1)
    return {
        "title": f"{data.title}, with formulas",
        "runs": {
            "columns made beforehand": made,
            "formula": formula,
            "daily": plain,
            "daily, with a spline of a moving mean by group": spline,
        },
        "checks": [
            ratio("the formula's time over the columns'", formula, made, "<=", 1.3),
            check("relative gap between their log likelihoods", gap, "<=", 1e-8),
            ratio("the daily spline's time over the plain daily fit's", spline, plain, "<=", 2),
        ],
    }


def risks(bench: Bench) -> Run:
    data = _million(bench)
    runs = {
        "Cox": bench.time("local_path", data, **CAUSES),
        "Cox, robust": bench.time("local_path", data, **CAUSES, robust=True),
        "Fine-Gray": bench.time("local_path", data, **FINE_GRAY),
        "curves by group": bench.time("curves", data, **CAUSES, competing=[2], by="group"),
    }
    checks = [
        ratio(
            "Fine-Gray's time over robust Cox's", runs["Fine-Gray"], runs["Cox, robust"], "<=", 1.5
        ),
        ratio("the curves' time over a fit's", runs["curves by group"], runs["Cox"], "<=", 1),
    ]
    return {"title": f"{data.title}, with competing events", "runs": runs, "checks": checks}


def fine_gray(bench: Bench, subjects: int, n_terms: int | None, peers: list[str]) -> Run:
    data = Data("medicare", bench.size(subjects), first_static=n_terms, extras=True, competing=True)
    ours = bench.time("local", data, **FINE_GRAY, ties="breslow")
    theirs = {FINE_GRAY_PEERS[peer]: bench.time(peer, data, peer=True) for peer in peers}
    return {
        "title": f"Fine-Gray, {data.title}",
        "chart": True,
        "runs": {OURS: ours} | theirs,
        "checks": [
            lead([ours], theirs.values(), 20),
            agreement(AGREE, ours, list(theirs.values())),
        ],
    }


def several(bench: Bench) -> Run:
    data = _million(bench)
    runs = {
        "one fit": bench.time("spark:path", data),
        "ten subgroups": bench.time("spark:subgroups", data),
        "ten outcomes apart": bench.time("spark:outcomes_apart", data),
        "ten outcomes together": bench.time("spark:outcomes", data),
    }
    one, subgroups, apart, together = runs.values()
    checks = [
        ratio("ten outcomes together over apart", together, apart, "<=", 0.5),
        ratio("ten subgroups over one fit", subgroups, one, "<=", 2),
    ]
    return {"title": f"{data.title}, several models on Spark", "runs": runs, "checks": checks}


def cohort(bench: Bench) -> Run:
    claims = bench.size(5_000_000)
    folder = bench.folder(Data("claims", round(claims * SUBJECTS_A_CLAIM)))
    flags: list[object] = ["--config", "conf/simulated_cohort.toml"]
    for name in ("claims", "beneficiaries", "areas"):
        flags += [f"--{name}", folder / name]
    runs = {
        "first release": submit(bench.at("8b94815"), "build_cohort", flags),
        "today": submit(bench, "build_cohort", flags),
        "with a year's look-back": submit(bench, "build_cohort", [*flags, "--look-back", 365]),
    }
    then, now, looking = runs.values()
    checks = [
        ratio("today's time over the first release's", now, then, "<=", 1),
        ratio("with a look-back, over the first release's", looking, then, "<=", 1.5),
    ]
    return {"title": f"A cohort from {claims:,} claims", "runs": runs, "checks": checks}
