"""Levels and strata are saved with a model, and no saved model may name a patient.

Ids look like any other labels, so these rules go by a column's part, its name and its size.
"""

from __future__ import annotations

import re
from collections.abc import Collection

from spark_daccox.data.roles import Roles
from spark_daccox.errors import DataError, warn
from spark_daccox.io.names import fold, match_columns
from spark_daccox.options import Options
from spark_daccox.terms.expression import inputs_of
from spark_daccox.terms.model_terms import Terms

PATIENT_ROWS = 200  # clusters with no more rows than this on average may be patients
# A swept-in column may be an id with more levels than the first, or than the second if its name or
# its digits suggest one.
MANY_LEVELS, SOME_LEVELS = 60, 10
_PERSON = re.compile(r"(patient|pat|subject|person|bene|beneficiary|member|mrn)[\W_]?(id|no|key)?")
_PLACE = re.compile(
    r"hosp|site|cent(er|re)|clinic|provider|facility|practice|ward|zip|county|state|region|area"
)
_ID = re.compile(r"(\b|_)id\b")
_BAND = re.compile(r"\W*\d{1,4}\s*([-–,/]|to)\s*\d{1,3}\W*[a-z]*")  # as 65-69, or 2009-03
_IF_PLACES = (
    "If they are places, name the column for them, as in hospital, site or zip, and give the "
    "patients' column in --id."
)


def check_id_is_no_term(roles: Roles) -> None:
    for name in roles.covariates:
        if roles.id in inputs_of([name], roles.derived):
            raise DataError(
                f"Column {roles.id!r} is --id, so the term {name!r} would name patients in the "
                "model, and ids are never saved. Leave that out. For a baseline for each patient, "
                "make the column --strata."
            )


def check_factors(
    terms: Terms, roles: Roles, options: Options, n_rows: int, in_formula: Collection[str]
) -> None:
    """`in_formula` are the columns that its text names."""
    named = [*options.covariates, *options.categorical, *options.reference, *in_formula]
    named += [c for pattern in options.categorical for c in match_columns(pattern, terms.factors)]
    for name in terms.factors:
        if name in terms.derived and terms.derived[name].levels:  # the formula's own words
            continue
        levels = terms.vocabularies[name].labels
        if fold(name) not in map(fold, named) and _may_be_ids(name, levels):
            raise DataError(
                f"A pattern or a dot took in column {name!r}, which has {len(levels):,} different "
                "values, like an identifier. Each would name a term in the model and its report. "
                "Leave it out with --exclude, or list it in --categorical if it is meant."
            )
        is_small = n_rows <= PATIENT_ROWS * len(levels)
        if is_small and roles.cluster in inputs_of([name], terms.derived) and _is_patient(roles):
            problem = (
                f"Column {roles.cluster!r} is the cluster, and its values average {PATIENT_ROWS} "
                f"rows or fewer, so they may be patients' ids. The levels of {name!r} name them "
                f"in the model. Leave that out. {_IF_PLACES}"
            )
            if name in in_formula:
                raise DataError(problem)
            warn(problem)  # listed in --covariates, it was asked for by name


def _may_be_ids(name: str, levels: Collection[str]) -> bool:
    are_numbered = all(re.search(r"\d", level) for level in levels)
    are_numbered &= not any(map(_BAND.fullmatch, levels))
    suggests = are_numbered or _ID.search(fold(name)) or _PERSON.fullmatch(fold(name))
    return len(levels) > (SOME_LEVELS if suggests else MANY_LEVELS)


def _is_patient(roles: Roles) -> bool:
    """Whether small clusters may be patients. They may beside an id too, which may be a claim's."""
    is_group = roles.id or roles.cluster == roles.daily_key
    return not (is_group and _PLACE.search(fold(roles.cluster or "")))


def strata_may_be_patients(roles: Roles, n_rows: int, n_strata: int) -> bool:
    """If so, it warns that there is no baseline, unless they are the id itself."""
    columns = inputs_of(roles.strata, roles.derived)
    if roles.id in columns:
        return True
    if names := [name for name in columns if n_strata > 2 and _PERSON.fullmatch(fold(name))]:
        why, way_out = f"{names[0]!r} is a stratum", "If they are not, rename the column."
    elif roles.cluster in columns and n_rows <= PATIENT_ROWS * n_strata and _is_patient(roles):
        why, way_out = f"{roles.cluster!r} is both a stratum and the cluster", _IF_PLACES
    else:
        return False
    warn(
        f"The model keeps no baseline, and so gives no survival: {why}, and its values may be "
        f"patients' ids, which are never saved. {way_out}"
    )
    return True
