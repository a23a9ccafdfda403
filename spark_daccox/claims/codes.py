"""What a diagnosis code means to the study: its phecodes, the condition, its Charlson disease.

The Charlson index has the codes of Quan et al. (Medical Care, 2005), with the original weights.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import pyarrow as pa

from spark_daccox.claims.options import Rules
from spark_daccox.errors import DataError, warn
from spark_daccox.io.cells import clean_text
from spark_daccox.phrases import listed

VERSIONS = (9, 10)
MOST_MISTYPED = 10  # rows of a phecode map
HEART_FAILURE_PHECODES = ("428", "CV_424")  # in version 1.2, and in PhecodeX
HEART_FAILURE_ICD = {9: ("428", "39891"), 10: ("I50", "I0981")}

PhecodeMap = Mapping[tuple[int, str], tuple[str, ...]]  # (ICD version, undotted code) -> phecodes


@dataclass(frozen=True)
class Codebook:
    phecode_map: PhecodeMap | None
    index_phecodes: tuple[str, ...]
    index_prefixes: Mapping[int, tuple[str, ...]]
    heart_failure: tuple[str, ...] = ()  # the map's phecode for it

    @classmethod
    def of(cls, rules: Rules, phecode_map: PhecodeMap | None) -> Codebook:
        phecodes = tuple(map(_phecode, rules.index_phecodes))
        prefixes = {9: _prefixes(rules.index_icd9, 9), 10: _prefixes(rules.index_icd10, 10)}
        if phecodes and phecode_map is None:
            raise DataError(
                "--index-phecodes needs --phecode-map. Without a map, name the condition with "
                "--index-icd9 and --index-icd10."
            )
        if not (phecodes or any(prefixes.values())):
            if phecode_map is None:
                return cls(None, (), HEART_FAILURE_ICD)
            phecodes = HEART_FAILURE_PHECODES[:1]
        known = {phecode for found in (phecode_map or {}).values() for phecode in found}

        def is_known(parent: str) -> bool:
            return any(_descends(phecode, parent) for phecode in known)

        for parent in phecodes:
            if not is_known(parent):
                raise DataError(
                    f"The phecode map has no phecode {parent!r} and no child of it (it has, for "
                    f"example, {min(known)!r}). Name the condition with --index-phecodes."
                )
        return cls(phecode_map, phecodes, prefixes, tuple(filter(is_known, HEART_FAILURE_PHECODES)))

    def comorbidities(self, code: str, version: int) -> tuple[str, ...]:
        """The code's phecodes, or without a map its ICD category."""
        if self.phecode_map is not None:
            # ICD-10 is subdivided every year, so a code may be newer than the map. ICD-9 is older
            # than the maps, which leave its codes out on purpose.
            shortest = 3 if version == 10 else len(code)
            for length in (len(code), *range(len(code) - 1, shortest - 1, -1)):
                if found := self.phecode_map.get((version, code[:length])):
                    return found
            return self.heart_failure if code.startswith(HEART_FAILURE_ICD[version]) else ()
        # E and V categories exist in both versions, with unrelated meanings.
        if (version, code[:1]) == (9, "E"):
            return (code[:4],)
        return (code[:3] + "-icd10",) if (version, code[:1]) == (10, "V") else (code[:3],)

    def is_condition(self, code: str, version: int) -> bool:
        return code.startswith(self.index_prefixes[version]) or any(
            _descends(phecode, parent)
            for parent in self.index_phecodes
            for phecode in self.comorbidities(code, version)
        )

    def finds_condition(self, version: int) -> bool:
        """Whether any code of this ICD version is the condition."""
        mapped = (code for of, code in self.phecode_map or () if of == version)
        return bool(self.index_prefixes[version]) or any(
            self.is_condition(code, version) for code in (*HEART_FAILURE_ICD[version], *mapped)
        )


def undotted(code: str) -> str:
    return code.replace(".", "").strip().upper()


def evident_version(code: str) -> int:
    """9 or 10 where the first character tells; 0 for E and V codes, which both versions have."""
    return 9 if code[:1].isdigit() else 0 if code[:1] in "EV" else 10


def read_phecode_map(
    files: Iterable[tuple[pa.Table, Mapping[str, list[str]]]], warn: Callable[..., None] = warn
) -> PhecodeMap:
    found: dict[tuple[int, str], set[str]] = {}
    for table, columns in files:
        name = columns["code"][0]
        codes = clean_text(table[name]).to_pylist()
        phecodes = clean_text(table[columns["phecode"][0]]).to_pylist()
        if "vocabulary" in columns:
            vocabularies = clean_text(table[columns["vocabulary"][0]]).to_pylist()
            versions = [_version(word or "") for word in vocabularies]
        else:
            versions = [_version(name)] * len(codes)
        if not any(versions):
            versions = [_only_version(filter(None, codes), name)] * len(codes)
        damaged = [code for code in codes if code and re.fullmatch(r"\d{1,2}(\.\d*)?", code)]
        # Read as numbers, a map loses every leading zero. Published maps have the odd slip.
        n_intact = sum(bool(code and re.match(r"0\d\d", code)) for code in codes)
        if len(damaged) > min(n_intact, MOST_MISTYPED):
            raise DataError(
                f"Column {name!r} of the phecode map has {len(damaged):,} codes that lost their "
                f"zeros (for example, {damaged[0]!r}), as happens when codes are read as numbers. "
                "Give the map's original file."
            )
        if damaged:
            warn(
                "The phecode map has codes that are not ICD codes, which were left out: {codes}.",
                codes=listed(damaged),
            )
        for version, code, phecode in zip(versions, codes, phecodes, strict=True):
            if version and code and phecode and code not in damaged:
                found.setdefault((version, undotted(code)), set()).add(_phecode(phecode))
    if not found:
        raise DataError("--phecode-map maps no ICD-9 or ICD-10 code. Check the path.")
    return {key: tuple(sorted(phecodes)) for key, phecodes in found.items()}


def _version(word: str) -> int:
    return 10 if "10" in word or word == "0" else 9 if "9" in word else 0


def _only_version(codes: Iterable[str], column: str) -> int:
    versions = {evident_version(undotted(code)) for code in codes} - {0}
    if len(versions) != 1:
        raise DataError(
            f"The phecode map does not say which codes of column {column!r} are ICD-9 and which "
            "ICD-10. Add a column vocabulary_id that holds ICD9CM or ICD10CM."
        )
    return versions.pop()


def _phecode(text: str) -> str:
    """One spelling: some maps write 008.5 as 8.5, and 428 as 428.0."""
    number = re.fullmatch(r"(\d+)(?:\.(\d*?)0*)?", text)
    if not number:
        return text
    return number[1].zfill(3) + (f".{number[2]}" if number[2] else "")


def _descends(phecode: str, parent: str) -> bool:
    return phecode == parent or phecode.startswith(parent if "." in parent else parent + ".")


def _prefixes(given: tuple[str, ...], version: int) -> tuple[str, ...]:
    prefixes = tuple(undotted(prefix).rstrip("*") for prefix in given)
    for typed, prefix in zip(given, prefixes, strict=True):
        if not prefix.isalnum() or evident_version(prefix) not in (0, version):
            raise DataError(
                f"--index-icd{version} takes the first characters of ICD-{version} codes, like "
                f"{HEART_FAILURE_ICD[version][0]}, not {typed!r}."
            )
    return prefixes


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
    by_prefix = _disease_prefixes(version)
    bits = 0
    for length in (3, 4, 5):
        bits |= by_prefix.get(code[:length], 0)
    return bits


def charlson_terms() -> list[tuple[int, int, int]]:
    """(mask, bit, weight): the index is the sum of the weights where `bits & mask == bit`."""
    return [(BIT[d.name] | BIT.get(d.unless or "", 0), BIT[d.name], d.weight) for d in DISEASES]


@cache
def _disease_prefixes(version: int) -> dict[str, int]:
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
