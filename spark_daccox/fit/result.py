"""All that a fit leaves: enough to show it, save it and predict from it. No subject's row."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.arrays import Bools, Floats, Hashes, Ints, find
from spark_daccox.cox.curves import EVENTS, HAZARD, Curves
from spark_daccox.data.describing import EVERYONE, references
from spark_daccox.data.exposures import Window
from spark_daccox.data.histogram import Histogram
from spark_daccox.data.life_table import running_sum
from spark_daccox.data.prepared import Counts
from spark_daccox.errors import DataError
from spark_daccox.fit.advice import fewer_terms, no_intervals
from spark_daccox.fit.baseline_errors import BaselineErrors
from spark_daccox.fit.frailty import Frailty
from spark_daccox.method import intervals
from spark_daccox.method.problem import Path
from spark_daccox.method.rubin import Imputed
from spark_daccox.options import Options
from spark_daccox.phrases import HIDDEN, LEAST, SMALL
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Indicator, Level, Term

ESTIMATES = ["coef", "se", "selected", "coef_unpenalized", "se_unpenalized", "note"]
COLUMNS = ["subjects", "events", "person_time", "mean", "sd"]
_CURVES_SHOWN = 12


def group_of(term: Term) -> str | None:
    """The name of the period or the level within which a product's effect holds."""
    if term.period:
        return term.period.name
    levels = [part.name for part in term.parts if isinstance(part, Indicator)]
    return ":".join(levels) if levels and len(term.parts) > 1 else None


@dataclass(frozen=True, eq=False)
class Description:
    """A model's counts by term.

    `table` has a row for each term and reference level, then for each level of the strata, whose
    column is in `stratum`, and the last for everyone.
    Beside COLUMNS it has `is_share`, for a row that counts only those with a level or a code.
    Once rounded it has `is_few`, for a term that may show no estimate.
    """

    table: pd.DataFrame

    @staticmethod
    def of(table: pd.DataFrame, terms: Terms, named: Collection[str]) -> Description:
        """With each reference level before the others of its factor.

        `named` are the strata's columns whose levels may be named, as they are no patients' ids.
        """
        table, names = table[~table.index.duplicated()].copy(), []
        first = references(terms)
        for term in terms:
            if isinstance(term, Level) and term.column in first:
                names.append(first[term.column].name)
            names.append(term.name)
            if (group := group_of(term)) in table.index and not table["is_share"][term.name]:
                table.loc[term.name, COLUMNS[:3]] = table.loc[group, COLUMNS[:3]]
        table.loc[[term.name for term in terms if term.period], ["mean", "sd"]] = np.nan
        names += list(table.index[table["stratum"].isin(named) & (table["subjects"] > 1)])
        return Description(table.loc[[*dict.fromkeys(names), EVERYONE]])

    def counts(self) -> pd.DataFrame:
        """The subjects and the events. Once they are rounded, a small one is text."""

        def cell(n: float) -> int | str:
            is_small = 0 < n < LEAST and "is_few" in self.table
            return HIDDEN if np.isnan(n) else SMALL if is_small else int(n)

        return self.table[COLUMNS[:2]].apply(lambda counts: counts.map(cell))

    def for_users(self) -> pd.DataFrame:
        table = self.table[COLUMNS].assign(**self.counts())
        return table[self.table["stratum"] == ""].drop(EVERYONE)

    def saved(self) -> dict[str, list[Any]]:
        table = self.table.drop(columns="unit", errors="ignore").assign(**self.counts())
        return table.reset_index().to_dict("list")

    @staticmethod
    def load(saved: Mapping[str, list[Any]]) -> Description:
        numbers = {SMALL: LEAST // 2, HIDDEN: None}
        counts = {name: [numbers.get(n, n) for n in saved[name]] for name in COLUMNS[:2]}
        table = pd.DataFrame({**saved, **counts, "stratum": saved.get("stratum", "")}).astype(
            dict.fromkeys(COLUMNS, float)
        )
        names = pd.Index([*table.pop("term")[:-1], EVERYONE], name="term", dtype=object)
        return Description(table.set_index(names))


@dataclass(frozen=True, eq=False)
class Baseline:
    curves: Curves  # the cumulative hazard where the linear predictor is `reference`
    labels: list[str]  # of the strata
    reference: float  # that of the average subject
    last_time: float  # of follow-up
    spans: Floats  # each stratum's first entry and last exit; NaN if format 1 did not save them
    is_coarse: bool = False  # format 1 may have thinned it with no bound on the error
    errors: BaselineErrors | None = None  # format 1 did not save them

    def ends(self, strata: Hashes) -> Floats:
        """The last time at which each of these strata has a hazard, with room for rounding."""
        ends = np.fmin(self.spans[:, 1], self.last_time) + self.curves.tolerance
        return ends[find(self.curves.strata, strata)]

    def reaches(self, time: float) -> bool:
        return time <= self.last_time + self.curves.tolerance


@dataclass(frozen=True, eq=False)
class SparsePath:
    """The LASSO path. Only coefficients that are not zero are held."""

    lambdas: Floats
    df: Ints
    bic: Floats  # or, under a penalty that shrinks, the held-out deviance less its least
    knot: Ints
    term: Ints
    coef: Floats

    @staticmethod
    def of(path: Path | None, terms: Bools) -> SparsePath | None:
        if path is None:
            return None
        knot, term = (at.astype(np.int32) for at in np.nonzero(path.coefs * terms))
        return SparsePath(path.lambdas, path.df, path.bic, knot, term, path.coefs[knot, term])


class _Optional(TypedDict, total=False):
    outcomes: int  # a fingerprint, by which `evaluate` knows the table; absent before format 3
    folds: int  # if they tuned the penalty
    imputations: int  # if they were pooled
    subgroup: list[str]  # its column and its level
    is_counted: bool  # whether a weight is a number of people; absent before format 3
    is_rounded: bool  # absent until the counts are shown or saved under `hide_small_counts`


class Facts(Counts, _Optional):
    """The keys are those of model.json."""

    n_subsets: int
    n_competing: int | str
    censoring_by: list[str]  # the variables whose levels had a censoring curve each
    passes: int
    kernel: str  # "numpy", "compiled", or "mixed" if only some workers had Numba
    converged: bool
    loglik: float | None  # None once the counts are rounded
    likelihood_ratio: float | None  # against no terms, where it is a valid test
    bic: float | None
    chosen_knot: int | None
    versions: dict[str, str]
    robust: bool
    warnings: list[str]
    verbatim: dict[str, list[str]]
    input: str | None


@dataclass(frozen=True, eq=False)
class CauseFit:
    """The fields of `Result` that differ between the event's model and the competing events'."""

    estimates: pd.DataFrame
    covariance: Floats | None
    baseline: Baseline | None
    full: CauseFit | None = None
    aliases: Floats | None = None
    n_clusters: float = np.inf
    strength: float | None = None
    frailty: Frailty | None = None
    imputed: Imputed | None = None


@dataclass(frozen=True, eq=False)
class Result:
    options: Options
    terms: Terms
    # ESTIMATES, in the order of the terms, with `per`, `label`, the `df` of each interval and, for
    # an infinite term, the events `expected` of the group that has none.
    estimates: pd.DataFrame
    covariance: Floats | None  # of the selected terms; format 1 did not save it
    facts: Facts
    knots: SparsePath | None
    baseline: Baseline | None  # None for matched sets
    window: Window
    description: Description | None = None  # format 1 did not save it
    labels: dict[str, str] = field(default_factory=dict)  # of terms, columns and outcomes
    competing: CauseFit | None = None  # beside a cause-specific model
    full: CauseFit | None = None  # with every term and corrected errors, if that is another fit
    aliases: Floats | None = None  # of the reported fit: see `FullFit.aliases`
    n_clusters: float = np.inf  # behind its corrected errors
    histograms: dict[str, Histogram] = field(default_factory=dict)  # by column; since format 3
    strength: float | None = None  # λ, if this fit is a ridge, a LASSO or an elastic net
    imputed: Imputed | None = None  # of the selected terms, if this fit is pooled and unpenalized
    attributable: pd.DataFrame | None = None  # by change, if the options ask
    frailty: Frailty | None = None  # since format 4

    @property
    def reported(self) -> Result:
        """The fit behind every hazard ratio, interval and test. This one gives the predictions."""
        competing = self.competing and (self.competing.full or self.competing)
        return replace(self, **vars(self.full) if self.full else {}, competing=competing)

    @property
    def causes(self) -> list[Result]:
        """This model, and any of the competing events. That one's options and facts are these."""
        if self.competing is None:
            return [self]
        return [self, replace(self, **vars(self.competing), knots=None, competing=None)]

    @property
    def coef(self) -> Floats:
        return self.estimates["coef"].to_numpy(float)

    @property
    def predicts_from(self) -> Bools:
        """The terms whose values a prediction needs."""
        return np.logical_or.reduce([cause.coef != 0 for cause in self.causes])

    @property
    def lacks_full_fit(self) -> str:
        """Why a penalized model has no intervals, as a sentence. It is empty for any other."""
        return no_intervals(len(self.terms)) if self.strength and self.covariance is None else ""

    def described(self) -> Description:
        if self.description is None:
            raise DataError("This model was saved by a release that kept no counts. Fit it again.")
        return self.description

    def counts_for_users(self) -> pd.DataFrame:
        table = self.described().for_users()
        if not self.options.is_crossover:
            return table
        names = {"subjects": "cases", "person_time": "referent_days"}
        return table.drop(columns="events").round({"person_time": 0}).rename(columns=names)

    def summary(self, level: float | None = None) -> pd.DataFrame:
        """`level` is that of the intervals, if not the model's own."""
        reported = self.reported.estimates
        columns = ["coef", "se", "df", "per", "expected"]
        coef, se, df, per, expected = reported[columns].to_numpy(float).T
        level = level or self.options.level
        margin, limit = intervals.margin(se, df, level), intervals.one_sided_limit(expected, level)
        is_infinite = (reported["note"] == "infinite") & (self.options.inference == "corrected")
        with np.errstate(all="ignore"):
            has_none = (reported["note"] == "aliased") | is_infinite | ~np.isnan(expected)
            coef = np.where(has_none, np.nan, coef)
            derived = {
                "hazard_ratio": np.exp(per * coef),
                "lower": np.exp(per * np.where(expected > 0, limit, coef - margin)),
                "upper": np.exp(per * np.where(expected < 0, limit, coef + margin)),
                "p_value": intervals.p_value(coef, se, df),
            }
        summary = self.estimates.assign(**derived)[[*ESTIMATES[:2], *derived, *ESTIMATES[2:]]]
        return summary.set_index(pd.Index(self.terms.names, name="term", dtype=object))

    def covariance_table(self) -> pd.DataFrame:
        if self.lacks_full_fit:
            raise DataError(f"{self.lacks_full_fit} {fewer_terms(self.options)} to get them.")
        if self.covariance is None:
            raise DataError(
                "This model was saved by a release that kept no covariance. Fit it again."
            )
        names = pd.Index(self.terms.names, name="term", dtype=object)[self.estimates["selected"]]
        return pd.DataFrame(self.covariance, names, names, copy=True)

    def path(self) -> pd.DataFrame:
        """In long form. A knot at which no term is in has one row, with no term."""
        knots, criterion = self.knots, "deviance" if self.options.shrinks else "bic"
        if knots is None:
            return pd.DataFrame(columns=["knot", "lambda", "df", criterion, "term", "coef"])
        empty = np.setdiff1d(np.arange(len(knots.lambdas)), knots.knot)
        order = np.argsort(np.r_[empty, knots.knot], kind="stable")
        knot = np.r_[empty, knots.knot][order]
        term = np.r_[np.full(len(empty), -1), knots.term][order]
        return pd.DataFrame(
            {
                "knot": knot,
                "lambda": knots.lambdas[knot],
                "df": knots.df[knot],
                criterion: knots.bic[knot],
                "term": np.array([*self.terms.names, ""], object)[term],
                "coef": np.r_[np.zeros(len(empty)), knots.coef][order],
            }
        )

    def hazards(self) -> pd.DataFrame:
        """The average subject's cumulative hazard and survival, by stratum and event time."""
        if self.baseline is None:
            return pd.DataFrame(columns=["stratum", "time", "events", "hazard", "survival"])
        curves = self.baseline.curves
        events = curves.steps(EVENTS)  # rounded or NaN, if saved with `hide_small_counts`
        table = {
            "stratum": np.array(self.baseline.labels, object)[curves.stratum],
            "time": curves.time,
            "events": events if np.isnan(events).any() else events.astype(np.int64),
            "hazard": curves.totals[:, HAZARD],
            "survival": np.exp(-curves.totals[:, HAZARD]),
        }
        if self.options.fine_gray:
            table["incidence"] = 1 - table.pop("survival")
        elif self.competing and self.competing.baseline:
            table["survival"], table["incidence"] = _with_competing(
                curves, self.competing.baseline.curves
            )
        elif self.options.competing:  # a subgroup that had none
            table["incidence"] = 1 - table["survival"]
        return pd.DataFrame(table).sort_values(["stratum", "time"], ignore_index=True)

    def curves(self) -> pd.DataFrame:
        """Survival curves to plot: those of the strata with the most events."""
        table = self.hazards().rename(columns={"stratum": "curve"})
        if len(table):
            at_least = table["events"].fillna(1).groupby(table["curve"]).sum()
            shown = at_least.nlargest(_CURVES_SHOWN).index
            table = table[table["curve"].isin(shown)]
            table = table.assign(curve=[label or "Average subject" for label in table["curve"]])
        is_known = not table["events"].isna().any()
        columns = ["curve", "time", "survival", *["events"] * is_known]
        if "incidence" in table:  # which is then what is drawn
            return table.assign(survival=1 - table["incidence"])[[*columns, "incidence"]]
        return table[columns]


def _with_competing(own: Curves, other: Curves) -> tuple[Floats, Floats]:
    """At the event's times: the chance of no event of either kind, and the event's incidence."""
    strata, step = own.strata[own.stratum], own.steps()
    both = own.totals[:, HAZARD] + other.at(strata, own.time)
    before = own.totals[:, HAZARD] - step + other.at(strata, own.time, before=True)
    added = np.exp(-before) * step * special.exprel(before - both)
    return np.exp(-both), running_sum(added, own.stratum)
