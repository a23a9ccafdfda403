"""The stays that simulated patients' claims show, with what a cohort's rules must see through."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spark_daccox.arrays import Bools, Ints
from spark_daccox.simulate import claims_model as model
from spark_daccox.simulate.claims_model import END, START, Patients

HOME, TRANSFER, NURSING, HOME_CARE, DIED, STILL_A_PATIENT = 1, 2, 3, 6, 20, 30
REHABILITATION, LONG_TERM, PSYCHIATRIC = 62, 63, 65
ZIPS_A_HOSPITAL = 2
N_HOSPITALS = model.N_ZIPS // ZIPS_A_HOSPITAL


class Facility(NamedTuple):
    """As MedPAR describes it."""

    number: str
    unit: str | None = None
    stay: str = "S"


def _hospital(k: int) -> Facility:
    """Ten to a state, of which one is a critical access hospital."""
    return Facility(f"{1 + k // 10:02d}{1301 if k % 10 == 9 else 1 + k % 10:04d}")


# Where a patient may go next, with the discharge status that says so.
_NEXT = (
    (NURSING, Facility("015001", None, "N")),
    (REHABILITATION, Facility("010001", "T", "L")),  # a unit, under its hospital's number
    (REHABILITATION, Facility("013025", None, "L")),
    (LONG_TERM, Facility("012001", None, "L")),
    (PSYCHIATRIC, Facility("01S002", "S", "L")),
)
FACILITIES = (*map(_hospital, range(N_HOSPITALS)), *(facility for _, facility in _NEXT))


class Stays(NamedTuple):
    """One entry for each claim."""

    who: Ints
    admitted: Ints
    discharged: Ints
    status: Ints
    facility: Ints  # a place in FACILITIES
    is_main: Bools  # part of the stay that `Patients` describes
    is_secondary: Bools  # heart failure, if the claim has it, is not the principal diagnosis
    diagnoses: Bools  # (claim, diagnosis)


def draw_stays(rng: np.random.Generator, patients: Patients) -> Stays:
    n, discharged = len(patients.place), patients.discharged
    parts = []
    # Most go to the hospital of their ZIP code.
    elsewhere = rng.integers(0, N_HOSPITALS, n)
    hospital = np.where(rng.random(n) < 0.85, patients.place // ZIPS_A_HOSPITAL, elsewhere)
    # By patient, so that a cohort by principal diagnosis is a random part of the whole one.
    is_secondary = rng.random(n) < 0.3

    def add(
        who: Bools,
        start: Ints,
        end: Ints,
        codes: Bools,
        status: ArrayLike = HOME,
        facility: Ints = hospital,
        is_main: bool = False,
    ) -> None:
        columns = (np.arange(n), start, end, status, facility, is_main, is_secondary)
        parts.append([column[who] for column in (*np.broadcast_arrays(*columns), codes)])

    def chance(probability: float) -> Bools:
        return rng.random(n) < probability

    def new_codes(heart_failure: bool) -> Bools:
        codes = rng.random(patients.diagnoses.shape) < model.PREVALENCE
        codes[:, : model.N_HEART_FAILURE] = False
        codes[:, 0] = heart_failure
        return codes

    def seen(admitted: Ints) -> Bools:
        return (admitted <= END) & (admitted < patients.leaves)

    # The main stay. Some are two claims, which share its diagnoses between them.
    last_start = discharged - rng.integers(1, 9, n)
    first_end = last_start + rng.integers(-1, 2, n)
    split = chance(0.12) & (first_end < discharged)
    admitted = np.where(split, first_end - rng.integers(2, 7, n), last_start)
    on_first = split[:, None] & (rng.random(patients.diagnoses.shape) < 0.5)
    transferred = chance(0.8)
    goes_on = np.where(transferred, TRANSFER, STILL_A_PATIENT)
    first_hospital = np.where(transferred, elsewhere, hospital)
    add(split, admitted, first_end, patients.diagnoses & on_first, goes_on, first_hospital, True)
    moves = chance(0.3) & ~patients.died_in_stay
    to = rng.choice(len(_NEXT), n, p=[0.7, 0.12, 0.1, 0.05, 0.03])
    at_home = np.where(patients.died_in_stay, DIED, np.where(chance(0.7), HOME, HOME_CARE))
    status = np.where(moves, np.array([status for status, _ in _NEXT])[to], at_home)
    everyone = np.ones(n, bool)
    add(everyone, last_start, discharged, patients.diagnoses & ~on_first, status, is_main=True)

    # Stays that are neither the index stay nor its event: within a year before it, earlier, later.
    for probability, least, most in ((0.4, 3, 300), (0.15, 330, 700)):
        end = admitted - rng.integers(least, most, n)
        add(
            chance(probability) & (end >= START), end - rng.integers(1, 7, n), end, new_codes(False)
        )
    event = np.minimum(patients.readmitted, patients.death)
    start = discharged + rng.integers(1, 90, n)
    end = start + rng.integers(1, 7, n)
    add(chance(0.4) & (end < event) & seen(start), start, end, new_codes(False))
    end = np.minimum(discharged + rng.integers(5, 25, n), event)
    add(moves, discharged, end, patients.diagnoses, facility=N_HOSPITALS + to)

    start = patients.readmitted
    add(seen(start), start, start + rng.integers(1, 9, n), new_codes(True))

    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = rng.permutation(len(columns[0]))
    return Stays(*(column[order] for column in columns))
