"""Simulated MedPAR and MBSF files, with area variables and daily exposures."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from spark_daccox.arrays import Bools, Ints
from spark_daccox.claims.records import ICD10_START
from spark_daccox.simulate import claims_model as model
from spark_daccox.simulate.claims_model import START, Patients, Places
from spark_daccox.simulate.claims_stays import FACILITIES, Stays, draw_stays
from spark_daccox.simulate.pieces import WriteAll, in_turn

SUBJECTS_PER_FILE = 50_000
N_DIAGNOSIS_COLUMNS = 25


def write_claims(folder: str, subjects: int, seed: int, write_all: WriteAll = in_turn) -> str:
    """Fill a local folder with the raw files of `subjects` beneficiaries."""
    root = Path(folder)

    def write(table: pa.Table, name: str, number: int = 0) -> None:
        (root / name).mkdir(parents=True, exist_ok=True)
        pq.write_table(table, root / name / f"part-{number:05d}.parquet")

    def write_piece(number: int) -> tuple[int, int]:
        ids, patients, stays = piece(places, subjects, seed, number)
        write(_claims(ids, stays), "claims", number)
        write(_beneficiaries(ids, patients, places), "beneficiaries", number)
        return len(stays.who), len(ids)

    places = model.draw_places(np.random.default_rng([seed, 0]))
    write(pa.table({"zip": places.zips, **places.areas}), "areas")
    write(_exposures(places), "exposures")
    n_claims, _ = write_all(write_piece, -(-subjects // SUBJECTS_PER_FILE))
    return (
        f"Simulated {n_claims:,} claims of {subjects:,} beneficiaries in {len(places.zips)} ZIP "
        f"codes, {model.YEARS[0]} to {model.YEARS[-1]}.\n"
        "The folders are claims, beneficiaries, areas and exposures. "
        "_truth.csv has the planted effects."
    )


def piece(
    places: Places, subjects: int, seed: int, number: int
) -> tuple[pa.Array, Patients, Stays]:
    """The ids, patients and stays of one file."""
    first = number * SUBJECTS_PER_FILE
    rng = np.random.default_rng([seed, 1 + first])
    numbers = np.arange(first, min(first + SUBJECTS_PER_FILE, subjects))
    patients = model.draw_patients(rng, len(numbers), places)
    return pa.array(np.char.mod("B%09d", numbers), pa.string()), patients, draw_stays(rng, patients)


def _claims(ids: pa.Array, stays: Stays) -> pa.Table:
    def of_facility(field: str) -> pa.Array:
        return _text([getattr(facility, field) for facility in FACILITIES], stays.facility)

    return pa.table(
        {
            "BENE_ID": ids.take(stays.who),
            "PRVDR_NUM": of_facility("number"),
            "PRVDR_NUM_SPCL_UNIT_CD": of_facility("unit"),
            "SS_LS_SNF_IND_CD": of_facility("stay"),
            "ADMSN_DT": _dates(stays.admitted),
            "DSCHRG_DT": _dates(stays.discharged),
            "DSCHRG_DSTNTN_CD": _text([f"{code:02d}" for code in range(100)], stays.status),
            **_diagnosis_columns(stays),
        }
    )


def _diagnosis_columns(stays: Stays) -> dict[str, pa.Array]:
    spelled = [code for diagnosis in model.DIAGNOSES for code in diagnosis[:2]]
    slots = np.full(stays.diagnoses.shape, -1)
    claim, diagnosis = np.nonzero(stays.diagnoses)
    counts = stays.diagnoses.cumsum(axis=1)
    # Heart failure leads the list, unless it is secondary: then it goes to the end.
    slot = (counts[claim, diagnosis] - 1 - stays.is_secondary[claim]) % counts[claim, -1]
    slots[claim, slot] = 2 * diagnosis + (stays.discharged >= ICD10_START)[claim]
    return {f"DGNS_{k + 1}_CD": _text(spelled, slots[:, k]) for k in range(N_DIAGNOSIS_COLUMNS)}


def _beneficiaries(ids: pa.Array, patients: Patients, places: Places) -> pa.Table:
    """One row for each year that a beneficiary began alive."""
    new_years = model.first_day(12 * np.arange(len(model.YEARS) + 1))
    who, year = np.nonzero(
        patients.has_record[:, None] & (patients.death[:, None] >= new_years[:-1])
    )
    death, dual = patients.death[who], patients.dual[who]
    dies = death < new_years[year + 1]
    columns = {
        "BENE_ID": ids.take(who),
        "BENE_ENROLLMT_REF_YR": pa.array(model.YEARS[0] + year, pa.int32()),
        "BENE_BIRTH_DT": _dates(patients.birth[who]),
        "BENE_DEATH_DT": _dates(death, missing=~dies),
        "SEX_IDENT_CD": _text(list("012"), patients.sex[who]),
        "BENE_RACE_CD": _text(list("0123456"), patients.race[who]),
        "ZIP_CD": _text(places.zips, patients.place[who]),
    }
    months = model.first_day(12 * year + np.arange(12)[:, None])
    alive = months <= death
    monthly = {
        "MDCR_ENTLMT_BUYIN_IND": (["0", "3", "C"], alive * (1 + dual)),
        "HMO_IND": (["0", "C"], alive & (months >= patients.leaves[who])),
        "DUAL_STUS_CD": (["00", "NA", "02"], alive * (1 + dual)),
    }
    for name, (values, codes) in monthly.items():
        columns |= {f"{name}_{k + 1:02d}": _text(values, codes[k]) for k in range(12)}
    return pa.table(columns)


def _exposures(places: Places) -> pa.Table:
    place, days = np.indices(places.daily["pm25"].shape).reshape(2, -1)
    values = {name: daily.ravel() for name, daily in places.daily.items()}
    return pa.table({"zip": _text(places.zips, place), "date": _dates(START + days), **values})


def _dates(days: Ints, missing: Bools | None = None) -> pa.Array:
    return pa.array(days.astype(np.int32), mask=missing).cast(pa.date32())


def _text(values: Sequence[str | None], which: Ints) -> pa.Array:
    """values[which], and null where `which` is negative."""
    return pa.array(values, pa.string()).take(pa.array(which.astype(np.int32), mask=which < 0))
