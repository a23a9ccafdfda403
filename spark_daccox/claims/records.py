"""Turn batches of raw claims into clean records. Runs on workers."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.arrays import Bools, Ints
from spark_daccox.claims.codes import Codebook, disease_bits, evident_version, undotted
from spark_daccox.claims.fields import (
    MISSING,
    NO_ID,
    Audit,
    FieldReader,
    as_dates,
    as_ints,
    distinct,
    five_digits,
    is_null,
)
from spark_daccox.claims.layouts import FieldColumns
from spark_daccox.claims.options import Rules
from spark_daccox.errors import DataError
from spark_daccox.io.cells import split_codes
from spark_daccox.io.cells.text import is_list, object_text, plain_type
from spark_daccox.io.names import find_column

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
    **dict.fromkeys(map(str, range(100)), Status.DISCHARGED),
    "0": Status.UNKNOWN,
    "30": Status.STILL_A_PATIENT,
    **dict.fromkeys(map(str, (2, 5, 43, 66, 82, 85, 88, 94)), Status.TRANSFER),
    **dict.fromkeys(map(str, (62, 63, 65, 90, 91, 93)), Status.MOVE),
    **dict.fromkeys(map(str, (20, 40, 41, 42)), Status.DIED),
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
        | dict.fromkeys(kept_fields(rules), pa.string())
    )


def clean_claims(fields: FieldReader, codebook: Codebook, rules: Rules) -> pa.Table:
    ids = fields.text("id")
    admitted, discharged = fields.days("admitted"), fields.days("discharged")
    admitted = np.where(np.isnan(admitted), fields.days("claim_from"), admitted)
    status = _or_unknown(fields.coded("status", _STATUS.get))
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

    kind, may_not_be_acute, is_long_stay = kinds_of_facility(fields)
    if rules.facilities == "all":
        kind[kind > NURSING] = ACUTE
        may_not_be_acute[:] = is_long_stay[:] = False
    passes = _passes(fields, rules)
    keep = fields.set_aside(
        {
            NO_ID: is_null(ids),
            **{reason: kind == code for code, reason in REASONS.items()},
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
    columns += _diagnoses(fields, codebook, keep, discharged >= ICD10_START, anywhere)
    columns += _kept_text(fields, rules)
    return pa.table(columns, schema=schema(rules)).filter(pa.array(keep))


def _or_unknown(status: Ints) -> Ints:
    return np.where(status == MISSING, Status.UNKNOWN, status)


# Kinds of facility, by the codes that docs/claims-files.md cites.
ACUTE, NOT_INPATIENT, NURSING, REHABILITATION, PSYCHIATRIC, LONG_TERM, OTHER = range(7)

# Why a claim is set aside. The first two hold under --facilities all too.
REASONS = {
    NOT_INPATIENT: "are not inpatient claims",
    NURSING: "are skilled nursing stays",
    REHABILITATION: "are rehabilitation stays",
    PSYCHIATRIC: "are psychiatric stays",
    LONG_TERM: "are long-term hospital stays",
    OTHER: "are from other kinds of facility",
}

# By a provider number's last four digits.
_RANGES = (
    (1, 899, ACUTE),  # short-term hospitals
    (1300, 1399, ACUTE),  # critical access hospitals
    (2000, 2299, LONG_TERM),
    (3025, 3099, REHABILITATION),
    (4000, 4499, PSYCHIATRIC),
    (5000, 6499, NURSING),
)
# By its third character, which MedPAR keeps in a column of its own. The nursing are swing beds.
_UNITS = {
    **dict.fromkeys("RT", REHABILITATION),
    **dict.fromkeys("MS", PSYCHIATRIC),
    **dict.fromkeys("UWYZ", NURSING),
}
_STAYS = {"S": ACUTE, "L": LONG_TERM, "N": NURSING}


def provider_number(text: str) -> str:
    """With the leading zero that it loses as a number."""
    number = re.fullmatch(r"(\d{5,6})(\.0)?", text)
    return number[1].zfill(6) if number else text.upper()


def kinds_of_facility(fields: FieldReader) -> tuple[Ints, Bools, Bools]:
    """Each claim's kind of facility, and whether it is acute only for want of other evidence.

    The third marks those known only by MedPAR's L, which critical access hospitals have too.
    """
    by_type = fields.coded("claim_type", _by_claim_type)
    by_unit = fields.coded("special_unit", _by_unit)
    by_number = fields.coded("hospital", _by_number, provider_number)
    by_stay = fields.coded("facility", _STAYS.get)
    kind = np.select(
        [by_type != MISSING, by_stay == NURSING, by_unit != MISSING, by_number != MISSING],
        [by_type, by_stay, by_unit, by_number],
        by_stay,
    )
    is_long_stay = (kind == LONG_TERM) & (by_number == MISSING)
    unknown = kind == MISSING
    kind[unknown] = ACUTE
    if "special_unit" not in fields.columns:  # MedPAR gave a unit its hospital's number until 2021
        unknown |= by_stay != MISSING
    return kind, unknown & (kind == ACUTE), is_long_stay


def _by_number(number: str) -> int:
    """Anything but a CMS number, such as DE-SynPUF's scrambled ones, tells nothing."""
    if not re.fullmatch(r"[0-9A-Z]{3}\d{3}", number):
        return MISSING
    if not number[2].isdigit():
        return _UNITS.get(number[2], OTHER)
    return next((kind for low, high, kind in _RANGES if low <= int(number[2:]) <= high), OTHER)


def _by_unit(word: str) -> int | None:
    return MISSING if word == "0" else _UNITS.get(word, OTHER if len(word) == 1 else None)


def _by_claim_type(word: str) -> int | None:
    """An inpatient claim, of type 60 to 64, may be from any kind of hospital."""
    if not re.fullmatch(r"\d\d", word):
        return None
    return MISSING if 60 <= int(word) <= 64 else NURSING if word in ("20", "30") else NOT_INPATIENT


# What a cell shows of its column's past. A short code alone may be a slip of typing.
NUMBER, SHORT, INTACT = "number", "short", "intact"
_SPELLING = re.compile(
    rf"(?P<{NUMBER}>\d{{4,5}}\.0)|(?P<{SHORT}>[1-9]\d?(?:\.\d*)?)|(?P<{INTACT}>0+[1-9][\d.]*)"
)


def _diagnoses(
    fields: FieldReader, codebook: Codebook, keep: Bools, late: Bools, anywhere: bool
) -> list[pa.Array]:
    """For each claim: whether it has the condition, its Charlson diseases, its comorbidities.

    `late` marks those that end in ICD-10's time. Unless `anywhere`, only the principal
    diagnosis can be the condition.
    """
    n = len(keep)
    rows, which, is_principal, codes = _listed_codes(fields, keep)

    # A claim's codes are of one version. Its date decides only if they do not.
    votes = np.array([{9: -1, 0: 0, 10: 1}[evident_version(code)] for code in codes], np.int64)
    balance = np.bincount(rows, votes[which], n)
    icd10 = np.where(balance == 0, late, balance > 0)
    which = 2 * which + np.where(votes[which] == 0, icd10[rows], votes[which] > 0)
    keys = [(code, version) for code in codes for version in (9, 10)]
    for (code, version), count in zip(keys, np.bincount(which, minlength=len(keys)), strict=True):
        if count:
            fields.audit.codes[version, code] += int(count)

    condition = np.zeros(n, bool)
    is_condition = np.array([codebook.is_condition(*key) for key in keys], bool)[which]
    condition[rows[is_condition & (is_principal | anywhere)]] = True
    diseases = np.zeros(n, np.int32)
    bits = np.array([disease_bits(*key) for key in keys], np.int32)[which]
    np.bitwise_or.at(diseases, rows[bits > 0], bits[bits > 0])

    meanings = [codebook.comorbidities(*key) for key in keys]
    lengths = np.array([len(meaning) for meaning in meanings], np.int64)
    listed = pa.array(meanings, pa.list_(pa.string())).take(which).flatten()
    offsets = np.r_[0, np.bincount(rows, lengths[which], n).cumsum()].astype(np.int32)
    return [pa.array(condition), pa.array(diseases), pa.ListArray.from_arrays(offsets, listed)]


def refuse_numbers(audit: Audit) -> None:
    """Refuse diagnoses that are numbers, or that were numbers before they were saved as text."""
    seen = audit.spellings
    for column in sorted({column for column, _ in seen}):
        if count := seen[column, NUMBER] + (0 if seen[column, INTACT] else seen[column, SHORT]):
            raise _read_as_numbers(column, count, audit.examples[column])


def refuse_number_objects(frame: pd.DataFrame, columns: Iterable[str]) -> None:
    """pandas may read only some of a column's cells as numbers. Workers would get them as text."""
    for column in frame.columns.intersection(list(columns)):
        if frame[column].dtype == object and pd.api.types.infer_dtype(frame[column]) != "string":
            cells = frame[column].explode().dropna()
            if numbers := list(filter(pd.api.types.is_number, cells)):
                raise _read_as_numbers(column, len(numbers), str(numbers[0]))


def _read_as_numbers(column: str, count: int, example: str) -> DataError:
    return DataError(
        f"Column {column!r} of the claims has diagnoses that were read as numbers ({count:,} show "
        f"it, for example {example!r}). Numbers lose their leading zeros: 0389 (sepsis) becomes "
        "389 (hearing loss). Give the path of the original file, or read it as text, as with "
        "dtype=str in pandas."
    )


def _count_spellings(
    audit: Audit, column: str, words: list[str | None], which: Ints, is_numeric: bool
) -> None:
    counts = np.bincount(which, minlength=len(words)).tolist()
    for word, count in zip(words, counts, strict=True):
        if not (word and count):
            continue
        found = _SPELLING.fullmatch(word)
        if spelling := NUMBER if is_numeric else found and found.lastgroup:
            audit.spellings[column, spelling] += count
            if spelling != INTACT:
                audit.examples.setdefault(column, word)


def _listed_codes(fields: FieldReader, keep: Bools) -> tuple[Ints, Ints, Bools, list[str]]:
    """Every diagnosis of the kept rows, in order of row.

    Gives its row, its place in a list, and whether it is the principal one.
    """
    places: dict[str, int] = {}
    all_rows, all_places, all_positions = [], [], []
    columns, principal = fields.columns["diagnoses"], fields.columns.get("principal", [])
    lacks_principal = keep.copy()
    for column in dict.fromkeys([*principal, *columns]):
        values, rows = fields.table[column], np.arange(len(keep))
        kind = _sql_type(values.type.value_type if is_list(values.type) else values.type)
        if columns == [column] or pa.types.is_nested(values.type):
            rows, values = split_codes(values)
        which, words = distinct(values)
        _count_spellings(fields.audit, column, words, which[keep[rows]], kind in _NUMERIC)
        codes = [undotted(word or "") for word in words]
        found = [places.setdefault(code, len(places)) if code else MISSING for code in codes]
        place = np.array(found, np.int64)[which]
        wanted = (place != MISSING) & keep[rows]
        rows = rows[wanted]
        is_principal = np.zeros(len(rows), bool)
        if column in principal:
            is_principal = lacks_principal[rows] & (np.diff(rows, prepend=-1) > 0)
            lacks_principal[rows] = False
        all_rows.append(rows)
        all_places.append(place[wanted])
        all_positions.append(is_principal)
    rows = np.concatenate(all_rows)
    order = np.argsort(rows, kind="stable")
    which, is_principal = np.concatenate(all_places), np.concatenate(all_positions)
    return rows[order], which[order], is_principal[order], list(places)


_NUMERIC = ("long", "double")  # in Spark SQL
HOSPITAL = "hospital"  # stands for any layout's provider number


def kept_fields(rules: Rules) -> list[str]:
    """Kept columns go by position until the end, since Spark parses the dots in a name."""
    return [f"kept{place}" for place in range(len(rules.keep))]


def typed_names(rules: Rules) -> list[str]:
    return [name for name in (*rules.where, *rules.keep) if name.casefold() != HOSPITAL]


def named_columns(rules: Rules, names: Sequence[str], recognized: FieldColumns) -> FieldColumns:
    """The named columns of one extract, as further fields."""

    def columns(name: str, role: str) -> list[str]:
        if name.casefold() != HOSPITAL:
            return [find_column(name, names, role)]
        if HOSPITAL not in recognized:
            raise DataError(
                f"{role} names the hospital, and no column of the claims is recognized as its "
                "provider number. Name one with --claim-columns hospital=COLUMN."
            )
        return recognized[HOSPITAL]

    kept = zip(kept_fields(rules), rules.keep, strict=True)
    return {field: columns(name, "--keep") for field, name in kept} | {
        f"where {name}": columns(name, "--where") for name in rules.where
    }


def _passes(fields: FieldReader, rules: Rules) -> Bools:
    """Which claims have one of the wanted values in every column of --where."""
    passing = np.ones(len(fields.table), bool)
    for name, values in rules.where.items():
        field = f"where {name}"
        which, cells = distinct(_text(fields, field, name))
        found = np.zeros(len(cells), bool)
        are_numbers = _sql_type(fields.table[fields.columns[field][0]].type) in _NUMERIC
        for value in values:
            wanted = object_text(value) or ""
            wanted = provider_number(wanted.strip()) if name.casefold() == HOSPITAL else wanted
            is_value = _equal(cells, wanted, are_numbers or not isinstance(value, str))
            fields.count(_matches(name, value), is_value[which])
            found |= is_value
        passing &= found[which]
    return passing


def unmatched_values(rules: Rules, audit: Audit) -> list[tuple[str, object]]:
    """The values of --where that no claim has."""
    pairs = ((name, value) for name, values in rules.where.items() for value in values)
    return [pair for pair in pairs if not audit.counts[_matches(*pair)]]


def _kept_text(fields: FieldReader, rules: Rules) -> list[pa.Array]:
    """Kept columns travel as text, since yearly files may differ in their types."""
    columns = []
    for field, name in zip(kept_fields(rules), rules.keep, strict=True):
        columns.append(_text(fields, field, name))
        kind = _sql_type(fields.table[fields.columns[field][0]].type)
        kind = "string" if name.casefold() == HOSPITAL else kind
        fields.audit.types[field, kind] += len(columns[-1]) - columns[-1].null_count
    return columns


def kept_type(field: str, audit: Audit) -> str:
    """The type that the column had, or text if the files disagree."""
    types = {kind for of, kind in +audit.types if of == field}
    return "double" if types == {"long", "double"} else types.pop() if len(types) == 1 else "string"


def _text(fields: FieldReader, field: str, name: str) -> pa.Array:
    return fields.text(field, provider_number if name.casefold() == HOSPITAL else None)


def _equal(cells: Iterable[str | None], value: str, as_numbers: bool) -> Bools:
    """Text must match as text, or 0389 would be 389. A number matches however it is spelt."""

    def spelt(text: str | None) -> str | float:
        text = (text or "").strip().upper()
        return float(text) if as_numbers and re.fullmatch(r"-?\d{1,15}(\.\d*)?", text) else text

    wanted = spelt(value)
    return np.array([spelt(cell) == wanted for cell in cells], bool)


def _matches(name: str, value: object) -> str:
    return f"where {name}={value!r}"


def _sql_type(kind: pa.DataType) -> str:
    kind, types = plain_type(kind), pa.types
    if types.is_integer(kind):
        return "long"
    if types.is_floating(kind) or types.is_decimal(kind):
        return "double"
    return "boolean" if types.is_boolean(kind) else "date" if types.is_date(kind) else "string"
