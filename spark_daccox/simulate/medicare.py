"""A cohort shaped like the paper's Medicare study, with its daily exposures by ZIP code."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from scipy.special import expit

from spark_daccox import limits
from spark_daccox.arrays import Floats
from spark_daccox.simulate.scenarios import normals, stream

PAPER_SUBJECTS = 9_567_752
PAPER_ZIPS = 40_000
FEWEST_ZIPS = 50  # well above the 13 area variables, which would otherwise be collinear
FIRST_DAY = 10_957  # 2000-01-01
INDEX_DAYS = 4_749  # to 2012-12-31
LAST_DAY = 30
N_INDICATORS = 555
N_GROUPS = 15
# The daily hazard at a linear predictor of zero. Its level gives 22% events.
BASELINE = 0.00061 * (1 + np.exp(-np.arange(LAST_DAY + 1) / 10))

PERSON = {
    "age": 0.02,
    "female": -0.08,
    "black": -0.1,
    "other_race": -0.06,
    "dual": 0.05,
    "charlson": 0.07,
}
# Effect, typical value and spread. A typical value below 1 is a share, drawn on the logit scale.
AREA = {
    "pct_black": (0.0, 0.08, 1.0),
    "pct_hispanic": (-0.3, 0.08, 1.0),
    "income": (0.0, 5.0, 0.3),
    "home_value": (-0.004, 16.0, 0.5),
    "pct_poverty": (0.0, 0.11, 0.5),
    "pct_no_diploma": (0.3, 0.28, 0.5),
    "pct_owner": (0.25, 0.7, 0.6),
    "density": (0.015, 1.0, 0.9),
    "pct_a1c": (0.0, 0.82, 0.3),
    "mean_bmi": (0.0, 27.5, 0.04),
    "pct_ambulance": (0.0, 0.79, 0.3),
    "pct_ldl": (0.0, 0.78, 0.3),
    "smoke_rate": (0.0, 0.46, 0.3),
}
DAILY = {"pm25": 0.004, "temp": -0.006, "temp2": 0.0002, "dew": 0.003, "dew2": 0.0}
INDICATORS = [f"dx_{j + 1:03d}" for j in range(N_INDICATORS)]
STATIC = [*PERSON, *AREA, *INDICATORS]


def _indicator_design() -> tuple[Floats, Floats]:
    """Prevalences from 50% down to 0.01%, and effects on 60 of the commoner indicators."""
    rank = np.arange(N_INDICATORS) * 211 % N_INDICATORS  # scatters the common ones
    prevalence = 0.5 / (1 + np.arange(N_INDICATORS) / 35) ** 2
    prevalence[-15:] = np.geomspace(1e-3, 1e-4, 15)
    effect = np.zeros(N_INDICATORS)
    effect[:240:4] = np.resize([0.3, -0.2, 0.15, 0.4, -0.3, 0.1, -0.15], 60)
    return prevalence[rank], effect[rank]


PREVALENCE, INDICATOR_EFFECTS = _indicator_design()


def truth() -> pd.Series:
    area = {name: effect for name, (effect, _, _) in AREA.items()}
    return pd.Series(PERSON | area | dict(zip(INDICATORS, INDICATOR_EFFECTS, strict=True)) | DAILY)


def count_zips(subjects: int) -> int:
    return int(np.clip(round(subjects * PAPER_ZIPS / PAPER_SUBJECTS), FEWEST_ZIPS, PAPER_ZIPS))


def count_pieces(subjects: int) -> int:
    # Past the paper's size the ZIP codes stop growing, so a piece takes fewer of them.
    by_zips = -(-count_zips(subjects) // limits.SIMULATED_ZIPS)
    return min(max(by_zips, subjects // 60_000), PAPER_ZIPS)


def piece(subjects: int, seed: int, index: int) -> dict[str, pa.Table]:
    """The patients and the exposures of one run of ZIP codes."""
    pieces = count_pieces(subjects)
    ids, zips = (
        np.arange(total * index // pieces, total * (index + 1) // pieces) + 1
        for total in (subjects, count_zips(subjects))
    )
    rng = stream(seed, index)
    n, days = len(ids), INDEX_DAYS + LAST_DAY
    names = pa.array([f"{code:05d}" for code in zips])
    daily = _exposures(rng, len(zips), days)
    home, index_day = rng.integers(len(zips), size=n), rng.integers(INDEX_DAYS, size=n)
    indicators, score = _indicators(rng, n)
    dense = _person(rng, n) | {name: x[home] for name, x in _areas(rng, len(zips)).items()}
    effects = truth()
    score += sum(effects[name] * x.astype(np.float64) for name, x in dense.items())

    daily_score = sum(DAILY[name] * x.astype(np.float64) for name, x in daily.items())
    path = (home * days + index_day)[:, None] + np.arange(LAST_DAY + 1)
    hazard = np.cumsum(BASELINE * np.exp(np.take(daily_score, path)), axis=1)
    day = (hazard < (rng.standard_exponential(n) * np.exp(-score))[:, None]).sum(axis=1)

    patients = {
        "id": ids,
        "time": np.clip(day, 0.5, LAST_DAY),
        "event": (day <= LAST_DAY).astype(np.int8),
        "zip": names.take(home),
        "index_date": _dates(index_day),
    }
    keys = {
        "zip": names.take(np.repeat(np.arange(len(zips)), days)),
        "date": _dates(np.tile(np.arange(days), len(zips))),
    }
    return {
        "patients": pa.table(patients | dense | dict(zip(INDICATORS, indicators, strict=True))),
        "exposures": pa.table(keys | {name: x.ravel() for name, x in daily.items()}),
    }


def frames(subjects: int, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """In memory, the patients and exposures that `daccox simulate` writes."""
    pieces = [piece(subjects, seed, index) for index in range(count_pieces(subjects))]
    patients, exposures = (
        pa.concat_tables(each[name] for each in pieces).to_pandas(date_as_object=False)
        for name in ("patients", "exposures")
    )
    return patients, exposures


def explode(patients: pd.DataFrame, exposures: pd.DataFrame) -> pd.DataFrame:
    """One (start, time] row per patient and day, as tools without a daily table need."""
    n_days = patients["time"].to_numpy().astype(int) + 1
    rows = patients.iloc[np.repeat(np.arange(len(patients)), n_days)].reset_index(drop=True)
    day = np.arange(len(rows)) - np.repeat(n_days.cumsum() - n_days, n_days)
    time = np.maximum(day, 0.5)
    rows = rows.assign(
        start=np.where(day == 1, 0.5, np.maximum(day - 1, 0)),
        event=rows["event"].where(time == rows["time"], 0),
        time=time,
        date=rows["index_date"] + pd.to_timedelta(day, unit="D"),
    )
    return rows.merge(exposures, on=["zip", "date"], how="left")


def _dates(day: NDArray) -> pa.Array:
    return pa.array((day + FIRST_DAY).astype(np.int32)).cast(pa.date32())


def _exposures(rng: np.random.Generator, zips: int, days: int) -> dict[str, NDArray[np.float32]]:
    # No ZIP code has a lasting level of its own. The exposures are then independent of every
    # static covariate, and a model that leaves them out still has the static effects.
    season = -np.cos(2 * np.pi * (np.arange(days) - 20) / 365.25).astype(np.float32)
    noise = normals(rng, 3, zips, days)
    temp = 13 + 10 * season + 4 * noise[0]
    dew = 0.8 * temp - 3 + 4 * noise[1]
    pm25 = np.exp(2.25 + 0.1 * season + 0.1 * noise[0] + 0.5 * noise[2])
    return {"pm25": pm25, "temp": temp, "temp2": temp**2, "dew": dew, "dew2": dew**2}


def _person(rng: np.random.Generator, n: int) -> dict[str, NDArray]:
    race = rng.random(n)
    return {
        "age": (65 + 40 * rng.beta(2, 3.3, n)).astype(np.int16),
        "female": (rng.random(n) < 0.56).astype(np.int8),
        "black": (race < 0.11).astype(np.int8),
        "other_race": (race > 0.95).astype(np.int8),
        "dual": (rng.random(n) < np.where(race < 0.11, 0.4, 0.2)).astype(np.int8),
        "charlson": (1 + rng.poisson(1.8, n)).astype(np.int16),
    }


def _areas(rng: np.random.Generator, zips: int) -> dict[str, NDArray]:
    z = 0.5 * rng.standard_normal(zips) + 0.75**0.5 * rng.standard_normal((len(AREA), zips))
    return {
        name: typical * np.exp(spread * row)
        if typical >= 1
        else expit(np.log(typical / (1 - typical)) + spread * row)
        for (name, (_, typical, spread)), row in zip(AREA.items(), z, strict=True)
    }


def _indicators(rng: np.random.Generator, n: int) -> tuple[NDArray[np.int8], Floats]:
    """The indicators, one per row, and their part of the linear predictor.

    Diagnoses arrive as Poisson counts, so the cost follows the ones and not the cells. Their
    rate is half the patient's own and half the patient's in that group of diseases, which
    correlates them. It is exponential, so odds of q / (1 - q) give a prevalence of exactly q.
    """
    x = np.zeros((N_INDICATORS, n), dtype=np.int8)
    odds = PREVALENCE / (1 - PREVALENCE)
    own = rng.standard_normal(n) ** 2 / 2
    for group in np.array_split(np.arange(N_INDICATORS), N_GROUPS):
        total = odds[group].sum()
        counts = rng.poisson(total * (own + rng.standard_normal(n) ** 2 / 2))
        codes = rng.choice(group, size=counts.sum(), p=odds[group] / total)
        x[codes, np.repeat(np.arange(n), counts)] = 1
    score = np.zeros(n)
    for j in np.flatnonzero(INDICATOR_EFFECTS):
        score += INDICATOR_EFFECTS[j] * x[j]
    return x, score
