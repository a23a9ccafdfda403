"""The Charlson index: the codes of Quan et al. (Medical Care, 2005), with the original weights."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple


class Disease(NamedTuple):
    """Codes are undotted prefixes. "a-b" is every prefix of that length from a to b."""

    name: str
    weight: int
    icd9: str
    icd10: str
    unless: str | None = None  # the severer form, which replaces this one


def _diabetes(fourth_digits: str) -> str:
    return " ".join(f"E{kind}{digit}" for kind in range(10, 15) for digit in fourth_digits)


DISEASES = (
    Disease("infarction", 1, "410 412", "I21 I22 I252"),
    Disease(
        "heart failure",
        1,
        "39891 40201 40211 40291 40401 40403 40411 40413 40491 40493 4254-4259 428",
        "I099 I110 I130 I132 I255 I420 I425-I429 I43 I50 P290",
    ),
    Disease(
        "peripheral vascular",
        1,
        "0930 4373 440 441 4431-4439 4471 5571 5579 V434",
        "I70 I71 I731 I738 I739 I771 I790 I792 K551 K558 K559 Z958 Z959",
    ),
    Disease("cerebrovascular", 1, "36234 430-438", "G45 G46 H340 I60-I69"),
    Disease("dementia", 1, "290 2941 3312", "F00-F03 F051 G30 G311"),
    Disease(
        "pulmonary",
        1,
        "4168 4169 490-496 500-505 5064 5081 5088",
        "I278 I279 J40-J47 J60-J67 J684 J701 J703",
    ),
    Disease(
        "rheumatic", 1, "4465 7100-7104 7140-7142 7148 725", "M05 M06 M315 M32-M34 M351 M353 M360"
    ),
    Disease("ulcer", 1, "531-534", "K25-K28"),
    Disease(
        "mild liver",
        1,
        "07022 07023 07032 07033 07044 07054 0706 0709 570 571 5733 5734 5738 5739 V427",
        "B18 K700-K703 K709 K713-K715 K717 K73 K74 K760 K762-K764 K768 K769 Z944",
        unless="severe liver",
    ),
    Disease(
        "severe liver",
        3,
        "4560-4562 5722-5728",
        "I850 I859 I864 I982 K704 K711 K721 K729 K765-K767",
    ),
    Disease("diabetes", 1, "2500-2503 2508 2509", _diabetes("01689"), "complicated diabetes"),
    Disease("complicated diabetes", 2, "2504-2507", _diabetes("23457")),
    Disease(
        "paralysis", 2, "3341 342 343 3440-3446 3449", "G041 G114 G801 G802 G81 G82 G830-G834 G839"
    ),
    Disease(
        "renal",
        2,
        "40301 40311 40391 40402 40403 40412 40413 40492 40493 582 5830-5837 585 586 5880 "
        "V420 V451 V56",
        "I120 I131 N032-N037 N052-N057 N18 N19 N250 Z490-Z492 Z940 Z992",
    ),
    Disease(
        "cancer",
        2,
        "140-172 174-194 1950-1958 200-208 2386",
        "C00-C26 C30-C34 C37-C41 C43 C45-C58 C60-C76 C81-C85 C88 C90-C97",
        unless="metastasis",
    ),
    Disease("metastasis", 6, "196-199", "C77-C80"),
    Disease("AIDS", 6, "042-044", "B20-B22 B24"),
)
BIT = {disease.name: 1 << place for place, disease in enumerate(DISEASES)}


def disease_bits(code: str, version: int) -> int:
    """The diseases of one undotted code, as bits that can be OR-ed over a stay."""
    by_prefix = _prefixes(version)
    bits = 0
    for length in (3, 4, 5):
        bits |= by_prefix.get(code[:length], 0)
    return bits


def terms() -> list[tuple[int, int, int]]:
    """(mask, bit, weight): the index is the sum of the weights where `bits & mask == bit`."""
    return [(BIT[d.name] | BIT.get(d.unless or "", 0), BIT[d.name], d.weight) for d in DISEASES]


@cache
def _prefixes(version: int) -> dict[str, int]:
    by_prefix: dict[str, int] = {}
    for disease in DISEASES:
        for span in (disease.icd9 if version == 9 else disease.icd10).split():
            first, _, last = span.partition("-")
            letter = first.rstrip("0123456789")
            start = len(letter)
            for number in range(int(first[start:]), int((last or first)[start:]) + 1):
                prefix = letter + str(number).zfill(len(first) - start)
                by_prefix[prefix] = by_prefix.get(prefix, 0) | BIT[disease.name]
    return by_prefix
