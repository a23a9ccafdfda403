"""Simulated MedPAR and MBSF files, with area variables and daily exposures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.claims.codes import charlson_terms, disease_bits
from spark_daccox.claims.fields import as_dates, as_words
from spark_daccox.claims.records import ICD10_START

YEARS = (2014, 2015, 2016)
WINDOW = 30
N_ZIPS = 300
SUBJECTS_PER_FILE = 50_000
N_DIAGNOSIS_COLUMNS = 25
NEVER = 10**6  # a day after every other


def day(date: str) -> int:
    """Days since 1970-01-01, the unit of every date here."""
    return int(np.datetime64(date, "D").astype(np.int64))


def month_of(days: Ints) -> Ints:
    """Months since January of the first year."""
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) - _FIRST_MONTH


def first_day(months: Ints) -> Ints:
    return (months + _FIRST_MONTH).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


_FIRST_MONTH = (YEARS[0] - 1970) * 12
START, END = day(f"{YEARS[0]}-01-01"), day(f"{YEARS[-1]}-12-31")


class Diagnosis(NamedTuple):
    icd9: str
    icd10: str
    prevalence: float
    effect: float = 0.0  # of its three-character category, which it shares with no other


# Some categories hold both Charlson and other codes, as real ones do. If none did, the index
# would be a sum of category indicators and could not be estimated beside them.
DIAGNOSES = (
    Diagnosis("4280", "I509", 0.96),  # heart failure
    Diagnosis("39891", "I0981", 0.02),  # rheumatic heart failure: given to all without the first
    Diagnosis("5849", "N179", 0.20, 0.35),  # acute kidney failure
    Diagnosis("51881", "J9600", 0.15, 0.30),  # respiratory failure
    Diagnosis("2639", "E46", 0.06, 0.45),  # malnutrition
    Diagnosis("4275", "I469", 0.02, 0.60),  # cardiac arrest
    Diagnosis("0389", "A419", 0.08, 0.25),  # sepsis
    Diagnosis("2724", "E785", 0.35, -0.20),  # hyperlipidaemia
    Diagnosis("25000", "E119", 0.25),
    Diagnosis("25040", "E1122", 0.12),
    Diagnosis("40390", "I129", 0.15),
    Diagnosis("40391", "I120", 0.10),
    Diagnosis("4160", "I270", 0.08),
    Diagnosis("4168", "I2789", 0.10),
    Diagnosis("4430", "I7300", 0.05),
    Diagnosis("4439", "I739", 0.10),
    Diagnosis("5853", "N183", 0.20),
    Diagnosis("496", "J449", 0.25),
    Diagnosis("41071", "I214", 0.08),
    Diagnosis("43491", "I639", 0.04),
    Diagnosis("29420", "R413", 0.05),
    Diagnosis("1629", "C3490", 0.05),
    Diagnosis("1977", "C787", 0.02),
    Diagnosis("5715", "K7460", 0.03),
    Diagnosis("4019", "I10", 0.40),
    Diagnosis("41401", "I2510", 0.35),
    Diagnosis("486", "J189", 0.15),
    Diagnosis("5990", "N390", 0.12),
    Diagnosis("2859", "D649", 0.18),
    Diagnosis("2449", "E039", 0.15),
    Diagnosis("53081", "K219", 0.15),
    Diagnosis("311", "F329", 0.08),
    Diagnosis("2761", "E871", 0.09),
    Diagnosis("71590", "M1990", 0.07),
    Diagnosis("V5861", "Z7901", 0.12),
    Diagnosis("E8889", "W19XXXA", 0.02),
)
N_HEART_FAILURE = 2
PREVALENCE = np.array([diagnosis.prevalence for diagnosis in DIAGNOSES])

# Log hazard ratios, per unit of each term.
EFFECTS = {
    "pm25": 0.01,
    "temperature": -0.015,
    "temperature_squared": 0.0006,
    "age": 0.02,
    "sex=female": -0.15,
    "race=black": -0.18,
    "charlson": 0.08,
    "dual": 0.15,
    "year=2016": -0.15,
    "poverty": 1.0,
}
_BASELINE = 0.0017 * np.exp(-np.arange(WINDOW + 1) / 25)  # on days 0 to 30


def truth() -> pd.Series:
    """The planted effects, named as the fit names them. Every other term has none."""
    codes = {
        f"phecodes={code[:3]}": diagnosis.effect
        for diagnosis in DIAGNOSES
        for code in (diagnosis.icd9, diagnosis.icd10)
        if diagnosis.effect
    }
    return pd.Series(EFFECTS | codes)


@dataclass(frozen=True, eq=False)
class Places:
    zips: list[str]
    areas: dict[str, Floats]  # (zip,)
    daily: dict[str, Floats]  # (zip, day from START)


def draw_places(seed: int) -> Places:
    rng = np.random.default_rng([seed, 0])
    n, days = N_ZIPS, np.arange(END - START + WINDOW + 1)

    def weather(sd: float) -> Floats:
        """Noise that lasts a few days."""
        from scipy.signal import lfilter  # slow to import, and every command would pay

        return lfilter([0.8 * sd], [1, -0.6], rng.standard_normal((n, len(days))))

    season = -np.cos(2 * np.pi * (days - 15) / 365.25)
    temperature = rng.normal(13, 4, (n, 1)) + 10 * season + weather(4)
    dew_point = temperature - np.abs(rng.normal(7, 3, (n, 1)) + weather(4))
    pm25 = np.exp(rng.normal(2.3, 0.25, (n, 1)) - 0.1 * season + weather(0.45))
    daily = {"pm25": pm25.round(1)}
    for name, values in (("temperature", temperature), ("dew_point", dew_point)):
        daily |= {name: values.round(1), f"{name}_squared": (values.round(1) ** 2).round(2)}
    poverty = rng.beta(2, 10, n)
    areas = {
        "poverty": poverty,
        "median_income": np.exp(rng.normal(2 - 2 * poverty, 0.25)),  # in $10,000
        "below_high_school": rng.beta(2 + 10 * poverty, 14),
        "population_density": np.exp(rng.normal(-0.5, 0.9, n)),  # in 1,000 per square km
    }
    zips = [f"{code:05d}" for code in np.sort(rng.choice(np.arange(1001, 99951), n, False))]
    return Places(zips, {name: values.round(3) for name, values in areas.items()}, daily)


@dataclass(frozen=True, eq=False)
class Patients:
    """What happens to each beneficiary, whether or not the claims will show it."""

    place: Ints
    birth: Ints
    sex: Ints
    race: Ints
    dual: Bools
    has_record: Bools
    leaves: Ints  # the first day in Medicare Advantage
    diagnoses: Bools  # (patient, diagnosis) of the main stay
    discharged: Ints  # from the main stay, which is the index stay if it has heart failure
    died_in_stay: Bools
    readmitted: Ints  # with heart failure
    death: Ints


def draw_patients(rng: np.random.Generator, n: int, places: Places) -> Patients:
    place = rng.integers(0, N_ZIPS, n)
    discharged = rng.integers(START + 20, END + 1, n)
    birth = discharged - (365.25 * (65.1 + 35 * rng.beta(2, 3, n))).astype(np.int64)
    sex = 1 + (rng.random(n) < 0.55).astype(np.int64)
    race = rng.choice(7, n, p=[0.01, 0.78, 0.13, 0.02, 0.02, 0.03, 0.01])
    dual = rng.random(n) < 0.1 + 0.7 * places.areas["poverty"][place]
    diagnoses = rng.random((n, len(DIAGNOSES))) < PREVALENCE
    diagnoses[:, 1] |= ~diagnoses[:, 0]
    heart_failure = rng.random(n) < 0.9
    diagnoses[~heart_failure, :N_HEART_FAILURE] = False

    terms = {
        "age": _age(birth, discharged),
        "sex=female": sex == 2,
        "race=black": race == 2,
        "charlson": _charlson(diagnoses),
        "dual": dual,
        "year=2016": discharged >= day("2016-01-01"),
        "poverty": places.areas["poverty"][place],
    }
    static = sum(EFFECTS[name] * values for name, values in terms.items())
    static = static + diagnoses @ np.array([diagnosis.effect for diagnosis in DIAGNOSES])
    by_day = sum(EFFECTS.get(name, 0) * values for name, values in places.daily.items())
    dates = discharged[:, None] - START + np.arange(WINDOW + 1)
    hazard = _BASELINE * np.exp(static[:, None] + np.asarray(by_day)[place[:, None], dates])
    days = (hazard.cumsum(axis=1) < rng.exponential(size=(n, 1))).sum(axis=1)
    # Those who pass day 30 have their event later, where the study must not count it.
    event = discharged + days + np.where(days > WINDOW, rng.geometric(1 / 400, n) - 1, 0)

    died_in_stay = rng.random(n) < 0.04
    is_readmission = heart_failure & ~died_in_stay & (rng.random(n) < 0.7)
    death = np.where(is_readmission, event + 10 + rng.geometric(1 / 500, n), event)
    leaves = first_day(month_of(discharged) + rng.integers(-3, 4, n))
    return Patients(
        place=place,
        birth=birth,
        sex=sex,
        race=race,
        dual=dual,
        has_record=rng.random(n) > 0.003,
        leaves=np.where(rng.random(n) < 0.06, leaves, NEVER),
        diagnoses=diagnoses,
        discharged=discharged,
        died_in_stay=died_in_stay,
        readmitted=np.where(is_readmission, event, NEVER),
        death=np.where(died_in_stay, discharged, death),
    )


def _age(birth: Ints, on: Ints) -> Ints:
    born, now = month_of(birth), month_of(on)
    return (now - born - (on - first_day(now) < birth - first_day(born))) // 12


def _charlson(diagnoses: Bools) -> Ints:
    """A diagnosis has the same Charlson disease in both ICD versions."""
    of_code = np.array([disease_bits(diagnosis.icd9, 9) for diagnosis in DIAGNOSES])
    bits = np.bitwise_or.reduce(diagnoses * of_code, axis=1)
    return np.sum([weight * (bits & mask == bit) for mask, bit, weight in charlson_terms()], axis=0)


HOME, TRANSFER, NURSING, HOME_CARE, DIED, STILL_A_PATIENT = 1, 2, 3, 6, 20, 30
REHABILITATION, LONG_TERM, PSYCHIATRIC = 62, 63, 65
ZIPS_A_HOSPITAL = 2
N_HOSPITALS = N_ZIPS // ZIPS_A_HOSPITAL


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


class ClaimRows(NamedTuple):
    """One entry for each claim."""

    who: Ints
    admitted: Ints
    discharged: Ints
    status: Ints
    facility: Ints  # a place in FACILITIES
    is_main: Bools  # part of the stay that `Patients` describes
    is_secondary: Bools  # heart failure, if the claim has it, is not the principal diagnosis
    diagnoses: Bools  # (claim, diagnosis)


def draw_stays(rng: np.random.Generator, patients: Patients) -> ClaimRows:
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
        codes = rng.random(patients.diagnoses.shape) < PREVALENCE
        codes[:, :N_HEART_FAILURE] = False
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
    return ClaimRows(*(column[order] for column in columns))


def tables(places: Places, subjects: int, seed: int, number: int) -> dict[str, pa.Table]:
    """One file for each folder. The places' own come with the first."""
    ids, patients, stays = piece(places, subjects, seed, number)
    found = {"claims": _claims(ids, stays), "beneficiaries": _beneficiaries(ids, patients, places)}
    if number == 0:
        found["areas"] = pa.table({"zip": places.zips, **places.areas})
        found["exposures"] = _exposures(places)
    return found


def piece(
    places: Places, subjects: int, seed: int, number: int
) -> tuple[pa.Array, Patients, ClaimRows]:
    """The ids, patients and stays of one file."""
    first = number * SUBJECTS_PER_FILE
    rng = np.random.default_rng([seed, 1 + first])
    numbers = np.arange(first, min(first + SUBJECTS_PER_FILE, subjects))
    patients = draw_patients(rng, len(numbers), places)
    return pa.array(np.char.mod("B%09d", numbers), pa.string()), patients, draw_stays(rng, patients)


def _claims(ids: pa.Array, stays: ClaimRows) -> pa.Table:
    def of_facility(field: str) -> pa.Array:
        return as_words(stays.facility, [getattr(facility, field) for facility in FACILITIES])

    return pa.table(
        {
            "BENE_ID": ids.take(stays.who),
            "PRVDR_NUM": of_facility("number"),
            "PRVDR_NUM_SPCL_UNIT_CD": of_facility("unit"),
            "SS_LS_SNF_IND_CD": of_facility("stay"),
            "ADMSN_DT": as_dates(stays.admitted),
            "DSCHRG_DT": as_dates(stays.discharged),
            "DSCHRG_DSTNTN_CD": as_words(stays.status, [f"{code:02d}" for code in range(100)]),
            **_diagnosis_columns(stays),
        }
    )


def _diagnosis_columns(stays: ClaimRows) -> dict[str, pa.Array]:
    spelled = [code for diagnosis in DIAGNOSES for code in diagnosis[:2]]
    slots = np.full(stays.diagnoses.shape, -1)
    claim, diagnosis = np.nonzero(stays.diagnoses)
    counts = stays.diagnoses.cumsum(axis=1)
    # Heart failure leads the list, unless it is secondary: then it goes to the end.
    slot = (counts[claim, diagnosis] - 1 - stays.is_secondary[claim]) % counts[claim, -1]
    slots[claim, slot] = 2 * diagnosis + (stays.discharged >= ICD10_START)[claim]
    return {f"DGNS_{k + 1}_CD": as_words(slots[:, k], spelled) for k in range(N_DIAGNOSIS_COLUMNS)}


def _beneficiaries(ids: pa.Array, patients: Patients, places: Places) -> pa.Table:
    """One row for each year that a beneficiary began alive."""
    new_years = first_day(12 * np.arange(len(YEARS) + 1))
    who, year = np.nonzero(
        patients.has_record[:, None] & (patients.death[:, None] >= new_years[:-1])
    )
    death, dual = patients.death[who], patients.dual[who]
    dies = death < new_years[year + 1]
    columns = {
        "BENE_ID": ids.take(who),
        "BENE_ENROLLMT_REF_YR": pa.array(YEARS[0] + year, pa.int32()),
        "BENE_BIRTH_DT": as_dates(patients.birth[who]),
        "BENE_DEATH_DT": as_dates(np.where(dies, death, np.nan)),
        "SEX_IDENT_CD": as_words(patients.sex[who], list("012")),
        "BENE_RACE_CD": as_words(patients.race[who], list("0123456")),
        "ZIP_CD": as_words(patients.place[who], places.zips),
    }
    months = first_day(12 * year + np.arange(12)[:, None])
    alive = months <= death
    monthly = {
        "MDCR_ENTLMT_BUYIN_IND": (["0", "3", "C"], alive * (1 + dual)),
        "HMO_IND": (["0", "C"], alive & (months >= patients.leaves[who])),
        "DUAL_STUS_CD": (["00", "NA", "02"], alive * (1 + dual)),
    }
    for name, (values, codes) in monthly.items():
        columns |= {f"{name}_{k + 1:02d}": as_words(codes[k], values) for k in range(12)}
    return pa.table(columns)


def _exposures(places: Places) -> pa.Table:
    place, days = np.indices(places.daily["pm25"].shape).reshape(2, -1)
    values = {name: daily.ravel() for name, daily in places.daily.items()}
    return pa.table({"zip": as_words(place, places.zips), "date": as_dates(START + days), **values})
