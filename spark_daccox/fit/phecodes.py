"""Names for the codes of a list: phecodes from a file of definitions, and ICD categories."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

# The columns of PheWAS's pheinfo, of the PheWAS Catalog's files, and of PhecodeX.
CODE_COLUMN = "phecode"
NAME_COLUMNS = ("description", "phenotype", "phecode_string", "phecodestring")

_CATEGORY = re.compile(r"\d{3}|E\d{3}|[A-Z]\d[\dA-Z](-icd10)?")


def spelling(code: str) -> str:
    """One for 008.5 and 8.50, since files differ in their zeros."""
    if not re.fullmatch(r"\d+(\.\d*)?", code):
        return code
    whole, _, part = code.partition(".")
    return f"{int(whole)}.{part}".rstrip("0").rstrip(".")


def are_icd_categories(codes: Collection[str], definitions: Mapping[str, str] = {}) -> bool:
    """A cohort that was built without a phecode map has these in its column `phecodes`.

    Many are spelt as some phecode is, and mean another disease.
    """
    if not codes or not all(map(_CATEGORY.fullmatch, codes)):
        return False
    return not all(spelling(code) in definitions for code in codes)


def named(codes: Collection[str], definitions: Mapping[str, str]) -> dict[str, str]:
    found = {code: definitions.get(spelling(code)) for code in codes}
    return {code: f"{name} ({code})" for code, name in found.items() if name}
