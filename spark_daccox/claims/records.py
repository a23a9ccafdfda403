"""Turn batches of raw claims into clean records. Runs on workers."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import Ints
from spark_daccox.claims import diagnoses, facilities, named_columns
from spark_daccox.claims.codes import Codebook
from spark_daccox.claims.fields import (
    MISSING,
    NO_ID,
    FieldReader,
    as_dates,
    as_ints,
    five_digits,
    is_null,
)
from spark_daccox.claims.options import Rules

ICD10_START = np.datetime64("2015-10-01").astype(np.int64)


class Status:
    """How a claim ends. Of claims with the same dates, the greatest ends the stay.

    A transfer is to acute care, and a move to rehabilitation, long-term or psychiatric care.
    """

    OPEN, UNKNOWN, STILL_A_PATIENT, TRANSFER, DISCHARGED, MOVE, DIED = range(7)


# Why a row is set aside, besides its facility and its id.
FILTERED = "do not pass the filter"
NO_ADMISSION, REVERSED = "have no admission date", "end before they begin"

# Codes from 81 on are the earlier ones with a planned readmission: 82 is 02, and 90 is 62.
_STATUS = {
    0: Status.UNKNOWN,
    30: Status.STILL_A_PATIENT,
    **dict.fromkeys((2, 5, 43, 66, 82, 85, 88, 94), Status.TRANSFER),
    **dict.fromkeys((62, 63, 65, 90, 91, 93), Status.MOVE),
    **dict.fromkeys((20, 40, 41, 42), Status.DIED),
}
_VITAL_STATUS = {"A": Status.DISCHARGED, "B": Status.DIED, "C": Status.STILL_A_PATIENT}


def schema(rules: Rules) -> pa.Schema:
    return pa.schema(
        {
            "id": pa.string(),
            "admitted": pa.date32(),
            "discharged": pa.date32(),
            "status": pa.int32(),
            "may_not_be_acute": pa.bool_(),
            "zip": pa.string(),
            "condition": pa.bool_(),
            "diseases": pa.int32(),
            "codes": pa.list_(pa.string()),
        }
        | dict.fromkeys(named_columns.kept_fields(rules), pa.string())
    )


def clean_claims(fields: FieldReader, codebook: Codebook, rules: Rules) -> pa.Table:
    ids = fields.text("id")
    admitted, discharged = fields.days("admitted"), fields.days("discharged")
    admitted = np.where(np.isnan(admitted), fields.days("claim_from"), admitted)
    status = _or_unknown(fields.coded("status", _status))
    no_status = status == Status.UNKNOWN
    if no_status.any():
        vital = _or_unknown(fields.coded("vital_status", _VITAL_STATUS.get))
        status = np.where(no_status, vital, status)

    # An interim claim has no discharge date. It is still an admission, so it is kept.
    undischarged = np.isnan(discharged)
    discharged = np.where(undischarged, fields.days("claim_through"), discharged)
    unfinished = np.isin(status, (Status.UNKNOWN, Status.STILL_A_PATIENT)) | np.isnan(discharged)
    is_open = undischarged & unfinished & (status != Status.DIED)
    status[is_open] = Status.OPEN
    discharged = np.where(np.isnan(discharged), admitted, discharged)

    kind, may_not_be_acute, is_long_stay = facilities.kinds(fields)
    if rules.facilities == "all":
        kind[kind > facilities.NURSING] = facilities.ACUTE
        may_not_be_acute[:] = is_long_stay[:] = False
    passes = named_columns.passes(fields, rules)
    keep = fields.set_aside(
        {
            NO_ID: is_null(ids),
            **{reason: kind == code for code, reason in facilities.REASONS.items()},
            FILTERED: ~passes,
            NO_ADMISSION: np.isnan(admitted),
            REVERSED: discharged < admitted,
        }
    )
    fields.count("open", is_open & keep)
    fields.count("no status", (status == Status.UNKNOWN) & keep)
    fields.count("vital status", no_status & (status > Status.UNKNOWN) & keep)
    fields.count("moves", (status == Status.MOVE) & keep)
    fields.count("may not be acute", may_not_be_acute & keep)
    fields.count("long stay", is_long_stay & passes)
    months = discharged[keep].astype(np.int64).astype("M8[D]").astype("M8[M]")
    fields.audit.months.update(months.astype(np.int64).tolist())
    columns = [ids, as_dates(admitted), as_dates(discharged), as_ints(status)]
    columns += [pa.array(may_not_be_acute), fields.text("zip", five_digits)]
    anywhere = rules.index_position == "any"
    columns += diagnoses.interpret(fields, codebook, keep, discharged >= ICD10_START, anywhere)
    columns += named_columns.kept_text(fields, rules)
    return pa.table(columns, schema=schema(rules)).filter(pa.array(keep))


def _status(word: str) -> int | None:
    if not re.fullmatch(r"\d{1,2}", word):
        return None
    return _STATUS.get(int(word), Status.DISCHARGED)


def _or_unknown(status: Ints) -> Ints:
    return np.where(status == MISSING, Status.UNKNOWN, status)
