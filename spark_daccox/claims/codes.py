"""What a diagnosis code means to the study: its phecodes, and whether it is the condition."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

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
        for parent in phecodes:
            if not any(_descends(phecode, parent) for phecode in known):
                raise DataError(
                    f"The phecode map has no phecode {parent!r} and no child of it (it has, for "
                    f"example, {min(known)!r}). Name the condition with --index-phecodes."
                )
        heart_failure = tuple(
            parent
            for parent in HEART_FAILURE_PHECODES
            if any(_descends(phecode, parent) for phecode in known)
        )
        return cls(phecode_map, phecodes, prefixes, heart_failure)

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
