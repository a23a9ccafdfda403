"""Which of a table's columns plays which part."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from spark_daccox.errors import DataError, warn
from spark_daccox.io.names import find_column, fold, match_columns
from spark_daccox.options import Options
from spark_daccox.phrases import listed
from spark_daccox.support.settings import flag
from spark_daccox.terms.expression import Derived, inputs_of
from spark_daccox.terms.formula import MOST_TERMS as MOST_TERMS
from spark_daccox.terms.formula import names_in

SINGLE = (
    "time",
    "event",
    "start",
    "origin",
    "id",
    "weights",
    "offset",
    "cluster",
    "subset_column",
    "codes",
    "daily_key",
    "index_date",
)
_NEVER_COVARIATES = ("time", "event", "codes")
_OPERATOR = re.compile(r"[:+^~()]|(?<=[^*])\*(?=[^*])")


@dataclass(frozen=True)
class Roles:
    """Names as the table spells them."""

    time: str | None = None
    event: str | None = None
    start: str | None = None
    origin: str | None = None
    id: str | None = None
    weights: str | None = None
    offset: str | None = None
    cluster: str | None = None
    subset_column: str | None = None
    codes: str | None = None
    daily_key: str | None = None
    index_date: str | None = None
    strata: tuple[str, ...] = ()
    censoring_by: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    categorical: frozenset[str] = frozenset()
    derived: Mapping[str, Derived] = field(default_factory=dict, hash=False)  # a formula's columns
    may_be_dates: frozenset[str] = frozenset()  # in a formula, where they count as days

    def names(self) -> list[str]:
        """Of the columns that have a part, derived ones too."""
        names = [*(getattr(self, role) for role in SINGLE), *self.strata, *self.covariates]
        return [name for name in dict.fromkeys([*names, *self.censoring_by]) if name is not None]

    def columns(self) -> list[str]:
        """The table's own, which must be read."""
        return inputs_of(self.names(), self.derived)

    def numeric(self) -> list[str]:
        """The covariates that are read as numbers and as nothing else."""
        others = {*(getattr(self, role) for role in SINGLE), *self.strata, *self.categorical}
        others.update(self.censoring_by)
        others.update(name for one in self.derived.values() for name in one.text_inputs)
        return [name for name in self.covariates if name not in others and name not in self.derived]


def find_roles(options: Options, columns: Sequence[str]) -> Roles:
    single: dict[str, Any] = {
        role: find_column(getattr(options, role), columns, flag(role))
        for role in SINGLE
        if getattr(options, role) is not None
    }
    for role in ("event", "start", "origin"):
        if single.get(role) == single["time"]:
            raise DataError(f"--time and {flag(role)} are both {single['time']!r}. Correct one.")
    strata = tuple(dict.fromkeys(find_column(name, columns, "--strata") for name in options.strata))
    groups = tuple(find_column(n, columns, "--censoring-by") for n in options.censoring_by or ())
    several: dict[str, Any] = {"strata": strata, "censoring_by": groups}
    for role in ("subset_column", "weights", "offset", *several):
        for name in {single["time"], single["event"]} & {*several.get(role, [single.get(role)])}:
            raise DataError(f"Column {name!r} is the outcome, so it cannot be {flag(role)} too.")
    taken = {*single.values(), *strata}
    excluded = set(expand(options.exclude, columns, "--exclude"))
    chosen = expand(options.covariates, columns, "--covariates", taken)
    covariates = tuple(name for name in chosen if name not in excluded)
    for role in _NEVER_COVARIATES:
        if single.get(role) in covariates:
            raise DataError(
                f"Column {single[role]!r} is {flag(role)}, so it cannot be a covariate too. "
                "Take it out of --covariates."
            )
    if not (covariates or options.codes or options.daily_covariates):
        raise DataError(
            f"No column is left of --covariates {','.join(options.covariates)}. "
            "Check the patterns, and --exclude."
        )
    check_term_count(len(covariates))

    factors = [*options.categorical, *options.reference]
    for name in factors:
        if not is_pattern(name) and find_column(name, columns, "--categorical") not in chosen:
            raise DataError(f"{name!r} is not a covariate. Add it to --covariates.")
    categorical = frozenset(expand(factors, columns, "--categorical")) & set(covariates)
    return Roles(**single, **several, covariates=covariates, categorical=categorical)


def is_pattern(name: str) -> bool:
    return any(mark in name for mark in "*?[")


def _is_formula(name: str, columns: Sequence[str]) -> bool:
    """Such as age*sex or log(age): operators around some column's name, and itself no column."""
    if not _OPERATOR.search(name):
        return False
    parts, known = set(map(fold, _OPERATOR.split(name))), set(map(fold, columns))
    return bool(parts & known) and fold(name) not in known and not match_columns(name, columns)


def expand(
    names: Sequence[str], columns: Sequence[str], role: str, taken: set[str] | None = None
) -> list[str]:
    """The columns that these names and patterns stand for, once each. Patterns skip `taken`."""
    found, exact = [], set(columns)
    for name in names:
        if name in exact:
            found.append(name)
        elif role.endswith("covariates") and _is_formula(name, columns):
            raise DataError(
                f"{name!r} in {role} looks like a model formula, but that option takes only "
                "columns and patterns such as 'dx_*'. Give it in --formula."
            )
        elif not is_pattern(name) or fold(name) in map(fold, columns):
            found.append(find_column(name, columns, role))
        elif matches := [c for c in match_columns(name, columns) if c not in (taken or ())]:
            found += matches
            if role.endswith("covariates") and set(fold(name).split("*")) <= set(
                map(fold, columns)
            ):
                warn(
                    f"{name!r} in {role} is a pattern, not a formula: it stands for "
                    f"{listed(matches)}, and adds no interaction or main effect."
                )
        elif role != "--exclude":  # one config may serve tables with and without a column
            warn(f"The pattern {name!r} in {role} matches nothing.")
    return list(dict.fromkeys(found))


def expected_names(options: Options) -> list[str]:
    listed = [name for name in options.covariates if not is_pattern(name)]
    return [options.time, options.event, *listed, *names_in(options.formula)]


def check_term_count(count: int) -> None:
    if count > MOST_TERMS:
        raise DataError(
            f"The model has at least {count:,} terms, and the limit is {MOST_TERMS:,}. Raise "
            "--min-prevalence, leave columns out with --exclude, or move a column with many "
            "levels to --strata."
        )
