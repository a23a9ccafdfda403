"""Where a claim is from, by the codes that docs/claims-files.md cites. Runs on workers."""

from __future__ import annotations

import re

import numpy as np

from spark_daccox.arrays import Bools, Ints
from spark_daccox.claims.fields import MISSING, FieldReader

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


def kinds(fields: FieldReader) -> tuple[Ints, Bools, Bools]:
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
