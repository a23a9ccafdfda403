"""All that a fit leaves: enough to show it, save it and predict from it. No subject's row."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.arrays import Bools, Floats, Hashes, Ints, find
from spark_daccox.cox.curves import EVENTS, HAZARD, Curves
from spark_daccox.data.exposures import Window
from spark_daccox.data.life_table import running_sum
from spark_daccox.data.prepared import Counts
from spark_daccox.errors import DataError
from spark_daccox.fit.baseline_errors import BaselineErrors
from spark_daccox.fit.description import Description
from spark_daccox.method import intervals
from spark_daccox.method.problem import Path
from spark_daccox.options import Options
from spark_daccox.terms.model_terms import Terms

ESTIMATES = ["coef", "se", "selected", "coef_unpenalized", "se_unpenalized", "note"]
_CURVES_SHOWN = 12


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
    bic: Floats
    knot: Ints
    term: Ints
    coef: Floats

    @staticmethod
    def of(path: Path | None, infinite: Bools) -> SparsePath | None:
        if path is None:
            return None
        knot, term = (at.astype(np.int32) for at in np.nonzero(path.coefs * ~infinite))
        return SparsePath(path.lambdas, path.df, path.bic, knot, term, path.coefs[knot, term])


class _Optional(TypedDict, total=False):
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

    def described(self) -> Description:
        if self.description is None:
            raise DataError("This model was saved by a release that kept no counts. Fit it again.")
        return self.description

    def facts_of_people(self) -> dict[str, Any]:
        """With the subjects and events that the rows stand for, if their weights count people."""
        if not self.facts.get("is_counted"):
            return dict(self.facts)
        counts = {f"n_{k}": self.described().counts(k).iloc[-1] for k in ("subjects", "events")}
        return {**self.facts, **counts}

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
        if self.covariance is None:
            raise DataError(
                "This model was saved by a release that kept no covariance. Fit it again."
            )
        names = pd.Index(self.terms.names, name="term", dtype=object)[self.estimates["selected"]]
        return pd.DataFrame(self.covariance, names, names, copy=True)

    def reported_summary(self) -> pd.DataFrame:
        """As tables show it: `coef` and `se` are those behind the hazard ratio, if `is_fitted`."""
        own = self.reported.estimates.rename(columns={"selected": "is_fitted"})
        columns = {name: own[name].to_numpy() for name in ("coef", "se", "df", "note", "is_fitted")}
        return self.summary().assign(**columns, coef_penalized=self.coef)

    def labelled(self) -> pd.DataFrame:
        """The same, with the text to show for each term."""
        pairs = zip(self.estimates["label"], self.estimates["per"], strict=True)
        labels = [label if per == 1 else f"{label}, per {per:,g}" for label, per in pairs]
        return self.reported_summary().assign(label=labels)

    def path(self) -> pd.DataFrame:
        """In long form. A knot at which no term is in has one row, with no term."""
        knots = self.knots
        if knots is None:
            return pd.DataFrame(columns=["knot", "lambda", "df", "bic", "term", "coef"])
        empty = np.setdiff1d(np.arange(len(knots.lambdas)), knots.knot)
        order = np.argsort(np.r_[empty, knots.knot], kind="stable")
        knot = np.r_[empty, knots.knot][order]
        term = np.r_[np.full(len(empty), -1), knots.term][order]
        return pd.DataFrame(
            {
                "knot": knot,
                "lambda": knots.lambdas[knot],
                "df": knots.df[knot],
                "bic": knots.bic[knot],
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
