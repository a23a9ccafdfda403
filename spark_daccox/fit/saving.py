"""The saved form of a model: model.json, and its larger arrays in arrays.npz. No pickle.

What a release saved must open in every later one: to change the form, raise FORMAT_VERSION and
convert the older ones in `load`.
"""

from __future__ import annotations

import hashlib
import io
import json
from dataclasses import asdict
from typing import Any, cast

import numpy as np
import pandas as pd

from spark_daccox.arrays import symmetric
from spark_daccox.cox.curves import EVENTS, Curves
from spark_daccox.data.exposures import Window
from spark_daccox.data.histogram import Histogram
from spark_daccox.errors import DataError
from spark_daccox.fit.baseline_errors import BaselineErrors
from spark_daccox.fit.frailty import Frailty
from spark_daccox.fit.result import Baseline, CauseFit, Description, Facts, Result, SparsePath
from spark_daccox.io import storage
from spark_daccox.io.cells.text import object_text
from spark_daccox.method.rubin import Imputed
from spark_daccox.options import CaseOptions, Options
from spark_daccox.support import settings
from spark_daccox.terms.columns import Vocabulary
from spark_daccox.terms.expression import Derived
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Spread, Term

FORMAT_VERSION = 4
MODEL, ARRAYS = "model.json", "arrays.npz"
Arrays = dict[str, np.ndarray]
_STRUCTURE = (
    "format_version",
    "options",
    "is_crossover",
    "terms",
    "vocabularies",
    "derived",
    "spreads",
    "estimates",
    "window",
    "baseline",
    "competing",
    "full",
    "strength",
    "frailty",
    "description",
    "labels",
    "histograms",
    "attributable",
)
_EXACT = ("terms", "estimates", "baseline", "full", "competing")  # what predictions need unrounded
# The arrays that would give a count of events.
_COUNTED = ("path_bic", "baseline_totals", "frailty_counts")
_CURVES = ("strata", "stratum", "time", "totals")
_NUMBERS = ("coef", "se", "coef_unpenalized", "se_unpenalized", "df", "expected", "per")


def plain_options(options: Options) -> dict[str, Any]:
    """As JSON can hold them, by keyword. A table that was in memory is left out."""
    values = {name: getattr(options, name) for name in settings.names(Options)}
    del values["quiet"], values["threads"]  # they belong to a run, not to the model
    values["daily"] = options.daily if isinstance(options.daily, str) else None
    values["event_value"] = object_text(options.event_value)
    values["reference"] = {name: object_text(level) for name, level in options.reference.items()}
    return settings.plain(values)


def json_bytes(content: object) -> bytes:
    return (json.dumps(_finite(content), indent=1, ensure_ascii=False) + "\n").encode()


def files(result: Result, shown: Result) -> dict[str, bytes]:
    """Under `hide_small_counts`, model.json has only what is `shown`, and arrays.npz the rest."""
    content, arrays = _saved(result)
    if result.options.hide_small_counts:
        arrays["exact"] = np.frombuffer(json_bytes({k: content[k] for k in _EXACT}), np.uint8)
        content, rounded = _saved(shown)
        arrays |= {name: array for name, array in rounded.items() if name.endswith(_COUNTED)}
        # The rest of a term may hold a flag's mean, as its centre.
        content["terms"] = [{"kind": term.kind, "column": term.name} for term in result.terms]
    np.savez(packed := io.BytesIO(), **cast(Any, arrays))
    content["checksum"] = _checksum(content, packed.getvalue())
    return {MODEL: json_bytes(content), ARRAYS: packed.getvalue()}


def _saved(result: Result) -> tuple[dict[str, Any], Arrays]:
    hide, changes = result.options.hide_small_counts, result.attributable
    arrays = {} if result.knots is None else {f"path_{k}": v for k, v in vars(result.knots).items()}
    own, own_arrays = _saved_cause(result, hide)
    arrays, competing = arrays | own_arrays, None
    if result.competing is not None:
        competing, more = _saved_cause(result.competing, hide)
        arrays |= {f"competing_{name}": array for name, array in more.items()}
    content = _finite(
        {"format_version": FORMAT_VERSION}
        | settings.plain(result.facts)
        | {
            "options": plain_options(result.options),
            "is_crossover": result.options.is_crossover,
            "terms": [term.saved() for term in result.terms],
            "derived": {name: column.saved() for name, column in result.terms.derived.items()},
            "spreads": {name: asdict(spread) for name, spread in result.terms.spreads.items()},
            "vocabularies": {c: asdict(known) for c, known in result.terms.vocabularies.items()},
            "estimates": own["estimates"],
            "window": asdict(result.window),
            "baseline": own["baseline"],
            "full": own["full"],
            "strength": own["strength"],
            "frailty": own["frailty"],
            "competing": competing,
            "description": result.description and result.description.saved(),
            "labels": result.labels,
            "attributable": None if changes is None else changes.reset_index().to_dict("list"),
            "histograms": {name: asdict(one) for name, one in result.histograms.items()},
        }
    )
    return content, arrays


def _saved_cause(fit: Result | CauseFit, hide: bool) -> tuple[dict[str, Any], Arrays]:
    arrays, baseline, about = {}, fit.baseline, None
    if fit.covariance is not None:
        arrays["covariance"] = fit.covariance[np.tri(len(fit.covariance), dtype=bool)]
    arrays["n_clusters"] = np.array(fit.n_clusters)
    if fit.imputed is not None:
        arrays |= {f"imputed_{name}": np.array(part) for name, part in vars(fit.imputed).items()}
    if fit.aliases is not None:
        arrays["aliases"] = fit.aliases
    if baseline is not None:
        arrays |= {f"baseline_{name}": getattr(baseline.curves, name) for name in _CURVES}
        arrays["baseline_spans"] = baseline.spans
        if baseline.errors is not None:
            arrays |= {f"errors_{name}": array for name, array in vars(baseline.errors).items()}
        about = {
            "strata": baseline.labels,
            "reference": baseline.reference,
            "last_time": baseline.last_time,
            "tolerance": baseline.curves.tolerance,
            "n_times": None if hide else len(baseline.curves.time),
            "is_coarse": baseline.is_coarse,
        }
    frailty, more = fit.frailty.saved() if fit.frailty else (None, {})
    arrays |= {f"frailty_{name}": array for name, array in more.items()}
    full, more = _saved_cause(fit.full, hide) if fit.full else (None, {})
    arrays |= {f"full_{name}": array for name, array in more.items()}
    estimates = fit.estimates.to_dict("list")
    return {
        "estimates": estimates,
        "baseline": about,
        "full": full,
        "strength": fit.strength,
        "frailty": frailty,
    }, arrays


def load(folder: str) -> Result:
    def damaged(why: str) -> DataError:
        return DataError(f"The model in {folder} is damaged: {why}. Copy it again, or refit it.")

    text = storage.read_file(folder, MODEL)
    try:
        content = json.loads(text)
        version = content["format_version"]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise damaged(f"{MODEL} is not JSON with a format_version") from None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DataError(
            f"{MODEL} in {folder} has format_version {version}, from a newer release; this one "
            f"reads up to {FORMAT_VERSION}. Upgrade spark-daccox."
        )
    packed = storage.read_file(folder, ARRAYS)
    if content.pop("checksum", None) != _checksum(content, packed):
        raise damaged(f"{MODEL} or {ARRAYS} has changed since it was saved")
    with np.load(io.BytesIO(packed), allow_pickle=False) as archive:
        arrays = dict(archive)
    if "exact" in arrays:
        content |= json.loads(arrays.pop("exact").tobytes())
    if version == 1:
        _upgrade_format_1(content, arrays)
    if version <= 2:
        _upgrade_format_2(content, arrays)
    return _result(content, arrays)


def _upgrade_format_2(content: dict[str, Any], arrays: Arrays) -> None:
    """It held one fit of each cause, with normal intervals."""
    content["options"]["inference"], content["is_rounded"] = "textbook", False
    for cause in filter(None, [content, content.get("competing")]):
        cause["estimates"].update(df=None, expected=None)
        cause["full"] = None
    for name in ("errors_", "competing_errors_"):
        if (excess := arrays.get(f"{name}excess")) is not None:
            arrays[f"{name}df"] = np.full(excess.shape[1], np.inf)


def _upgrade_format_1(content: dict[str, Any], arrays: Arrays) -> None:
    """It listed columns and not terms, and had no covariance."""
    content.update(terms=[], vocabularies={}, verbatim={}, kernel="numpy", n_competing=0)
    for covariate in content.pop("covariates"):
        column, kind, levels = covariate["column"], covariate["kind"], covariate["levels"]
        if kind in ("number", "daily"):
            content["terms"].append({"kind": kind, "column": column})
        elif levels:
            one = {"levels": "level", "codes": "code"}[kind]
            content["terms"] += [{"kind": one, "column": column, "label": x} for x in levels]
            known = {"labels": covariate["others"] + levels, "is_factor": kind == "levels"}
            content["vocabularies"][column] = known
    if content["baseline"] is not None:
        _upgrade_baseline_1(content, arrays)


def _upgrade_baseline_1(content: dict[str, Any], arrays: Arrays) -> None:
    """It had no spans of follow-up, made up hidden events, and gave all strata equal room."""
    about = content["baseline"]
    n_strata, stratum = len(about["strata"]), arrays["baseline_stratum"]
    arrays["baseline_spans"] = np.full((n_strata, 2), np.nan)
    if content["options"]["hide_small_counts"]:
        arrays["baseline_totals"][:, EVENTS] = np.nan
    # A thinned stratum nearly fills its room, and has more events than that.
    room, window = max(500_000 // n_strata, 32), content["window"]
    all_fit = window["whole_times"] and window["last"] - window["first"] < room
    is_full = np.bincount(stratum)[stratum] >= room / 2
    is_thinned = is_full & ~(arrays["baseline_totals"][:, EVENTS] <= room)
    about["is_coarse"] = bool(room < 10_000 and not all_fit and is_thinned.any())


def _named(prefix: str, arrays: Arrays) -> Arrays:
    return {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}


def _cause(content: dict[str, Any], arrays: Arrays) -> CauseFit:
    baseline, triangle = None, arrays.get("covariance")
    if (about := content["baseline"]) is not None:
        parts, errors = (
            {name: arrays[f"baseline_{name}"] for name in _CURVES},
            _named("errors_", arrays),
        )
        baseline = Baseline(
            Curves(**parts, tolerance=about["tolerance"]),
            about["strata"],
            about["reference"],
            about["last_time"],
            arrays["baseline_spans"],
            about["is_coarse"],
            BaselineErrors(**errors) if errors else None,
        )
    estimates = pd.DataFrame(content["estimates"]).astype(dict.fromkeys(_NUMBERS, float))
    covariance = None if triangle is None else symmetric(triangle)
    full = content["full"] and _cause(content["full"], _named("full_", arrays))
    imputed = _named("imputed_", arrays)
    return CauseFit(
        estimates.fillna({"df": np.inf}),
        covariance,
        baseline,
        full,
        arrays.get("aliases"),
        float(arrays.get("n_clusters", np.inf)),
        content.get("strength"),
        content.get("frailty") and Frailty.load(content["frailty"], _named("frailty_", arrays)),
        imputed=Imputed(int(imputed.pop("count")), **imputed) if imputed else None,
    )


def _result(content: dict[str, Any], arrays: Arrays) -> Result:
    path, changes = _named("path_", arrays), content.get("attributable")
    derived = {name: Derived.load(saved) for name, saved in content.get("derived", {}).items()}
    spreads = {name: Spread(**saved) for name, saved in content.get("spreads", {}).items()}
    vocabularies = {
        column: Vocabulary(tuple(known["labels"]), known["is_factor"])
        for column, known in content["vocabularies"].items()
    }
    competing = None
    if content.get("competing"):
        competing = _cause(content["competing"], _named("competing_", arrays))
    kind = CaseOptions if content.get("is_crossover") else Options
    return Result(
        options=settings.build(kind, content["options"]),
        terms=Terms(tuple(map(Term.load, content["terms"])), vocabularies, derived, spreads),
        **vars(_cause(content, arrays)),
        competing=competing,
        facts=cast(Facts, {key: value for key, value in content.items() if key not in _STRUCTURE}),
        knots=SparsePath(**path) if path else None,
        window=Window(**content["window"]),
        description=content.get("description") and Description.load(content["description"]),
        labels=content.get("labels", {}),
        attributable=pd.DataFrame(changes).set_index("change").astype(float) if changes else None,
        histograms={k: Histogram(**one) for k, one in content.get("histograms", {}).items()},
    )


def _checksum(content: object, arrays: bytes) -> str:
    """Of the values, so that a change of line endings or spacing does no harm."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode() + arrays).hexdigest()


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_finite(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
