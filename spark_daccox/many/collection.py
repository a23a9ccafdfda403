"""All that fitting several models leaves, and its saved form: models.json and a folder for each."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from spark_daccox.errors import DataError
from spark_daccox.fit import saving
from spark_daccox.fit.result import Result
from spark_daccox.io import storage
from spark_daccox.phrases import HIDDEN
from spark_daccox.predict.survival_curves import SurvivalCurves
from spark_daccox.report.shown import shown

INDEX = "models.json"
TEST_COLUMNS = ["model", "by", "variable", "subgroups", "chisq", "df", "p_value"]
_EXAMPLE = re.compile(r" \(for example, (?:'[^']*'|\"[^\"]*\"|[^()]|\([^()]*\))*\)")
_NUMBER = re.compile(r"('[^']*'|\"[^\"]*\")|(?<![\w.])\d[\d,]*(?<!,)")


class FitKey(NamedTuple):
    """One fit: a model, of everyone or of one subgroup."""

    model: str
    column: str = ""
    level: str = ""

    @property
    def family(self) -> FitKey:
        """What the subgroups of one model and column share."""
        return FitKey(self.model, self.column)

    def __str__(self) -> str:
        return f"{self.model}, {self.column}={self.level}" if self.level else self.model


@dataclass(frozen=True, eq=False)
class Collection:
    results: Mapping[FitKey, Result]
    failures: Mapping[FitKey, str]
    tests: pd.DataFrame  # of heterogeneity: TEST_COLUMNS
    warnings: list[str]  # that belong to no one result, with small counts already hidden
    curves: SurvivalCurves | None = None
    added: tuple[str, ...] = ()  # the models that repeat another on a larger one's rows

    @property
    def hides(self) -> bool:
        return any(result.options.hide_small_counts for result in self.results.values())

    @property
    def reasons(self) -> dict[FitKey, str]:
        """The failures, as a file may tell them."""
        return {part: _for_saving(why, self.hides) for part, why in self.failures.items()}

    def all_warnings(self, hidden: bool) -> list[str]:
        """Each once, after the fits that gave it."""
        givers: dict[str, list[FitKey]] = {}
        for part, result in self.results.items():
            for text in (shown(result) if hidden else result).facts["warnings"]:
                givers.setdefault(str(text), []).append(part)
        told = [
            text if len(parts) == len(self.results) else f"{_named(parts)}: {text}"
            for text, parts in givers.items()
        ]
        return [*self.warnings, *told]

    def index(self) -> bytes:
        folders = folders_of(self.results)
        return saving.json_bytes(
            {
                "format_version": saving.FORMAT_VERSION,
                "models": [{**part._asdict(), "folder": folders[part]} for part in self.results],
                "failures": [{**part._asdict(), "why": why} for part, why in self.reasons.items()],
                "heterogeneity": self.tests.to_dict("list"),
                "warnings": self.warnings,
                "added": self.added,
            }
        )

    @staticmethod
    def load(folder: str) -> Collection:
        text = storage.read_file(folder, INDEX)
        try:
            content = json.loads(text)
            parts = [_part(entry) for entry in content["models"]]
            failures = {_part(entry): entry["why"] for entry in content["failures"]}
            tests = pd.DataFrame(content["heterogeneity"])[TEST_COLUMNS]
            tests = tests.astype({"chisq": float, "p_value": float})
            warnings, added = list(content["warnings"]), tuple(content.get("added", ()))
        except (ValueError, TypeError, KeyError, RecursionError):
            raise DataError(f"{INDEX} in {folder} is damaged. Copy it again, or refit.") from None
        places = folders_of(parts).items()
        results = {part: saving.load(f"{folder.rstrip('/')}/{name}") for part, name in places}
        return Collection(results, failures, tests, warnings, added=added)


def _for_saving(reason: str, hide: bool) -> str:
    """A refusal may name a patient as an example, and has counts that it does not mark."""
    reason = _EXAMPLE.sub("", reason)
    return _NUMBER.sub(lambda found: found[1] or f"[{HIDDEN}]", reason) if hide else reason


def _part(entry: Mapping[str, object]) -> FitKey:
    return FitKey(*(str(entry[name]) for name in FitKey._fields))


def _named(parts: list[FitKey]) -> str:
    more = f" and {len(parts) - 3:,} more" * (len(parts) > 3)
    return "; ".join(map(str, parts[:3])) + more


def folders_of(parts: Iterable[FitKey]) -> dict[FitKey, str]:
    """Names that any file system takes, and that differ even where case is ignored."""
    folders: dict[FitKey, str] = {}
    taken: set[str] = set()
    for part in parts:
        stem = name = file_name("-".join(filter(None, part)))
        for number in range(2, len(taken) + 2):
            name = f"{stem}-{number}" if name.lower() in taken else name
        taken.add(name.lower())
        folders[part] = f"models/{name}"
    return folders


def file_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_-")[:80] or "model"
