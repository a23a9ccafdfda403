"""The options of a fit: the one source of the Python keywords, the flags and the config keys."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import MISSING, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import pandas as pd
import pyarrow as pa

from spark_daccox.errors import DataError, wording
from spark_daccox.support.settings import Keywords, flag, names, option

if TYPE_CHECKING:
    from pyspark.sql import DataFrame as SparkDataFrame
else:
    SparkDataFrame = Any  # pyspark is optional, and slow to import

Names: TypeAlias = str | Iterable[str]
PathLike: TypeAlias = str | os.PathLike[str]
TableLike: TypeAlias = PathLike | pd.DataFrame | pa.Table | SparkDataFrame

_DAILY = ("daily", "daily_key", "daily_date", "index_date", "daily_covariates")
MOST_SUBSETS, MOST_FOLDS = 100_000, 100
IQR = "iqr"
NEEDS_EVENT_VALUE = "--competing needs --event-value, the value that marks the event under study."


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Where a command runs, and how it reads. These belong to one run, not to the model."""

    engine: Literal["local", "spark"] = option("local", "where the work is done")
    staging: str | None = option(None, "where Spark keeps blocks if it cannot cache", "PATH")
    format: str | None = option(None, "the input's format, if it cannot be told", "NAME")
    encoding: str | None = option(None, "the text's encoding, if it cannot be told", "NAME")
    layout: str | None = option(None, "a fixed-width input's layout, if not beside it", "PATH")
    decimal: Literal["point", "comma"] | None = option(None, "the decimal mark, if unclear")
    date_order: Literal["mdy", "dmy"] | None = option(None, "how to read 03/04/2009")
    daily: Any = option(None, "a table of exposures by key and date", "PATH")
    quiet: bool = option(False, "show no progress")
    threads: int | None = option(None, "the most threads for the local engine", "N")

    def __post_init__(self) -> None:
        if self.threads is not None and self.threads < 1:
            raise DataError(f"--threads must be 1 or more, not {self.threads}.")


@dataclass(frozen=True, kw_only=True)
class ScoringOptions(RunOptions):
    times: tuple[float, ...] = option((), "the times at which to give survival", "T,U")

    def __post_init__(self) -> None:
        super().__post_init__()
        if min(self.times, default=0) < 0:
            raise DataError(f"--times must not be negative, as {min(self.times):g} is. Correct it.")
        object.__setattr__(self, "times", tuple(dict.fromkeys(self.times)))


@dataclass(frozen=True, kw_only=True)
class PredictOptions(ScoringOptions):
    intervals: bool = option(False, "add each survival's and incidence's interval")
    given: float | None = option(None, "predict for those still at risk at this time", "T")
    residuals: bool = option(False, "add the martingale and deviance residuals")

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.intervals or self.given is not None) and not self.times:
            needy = "--intervals" if self.intervals else "--given"
            raise DataError(f"{needy} needs --times, the times at which to give survival.")
        if self.given is not None and self.given > min(self.times):
            raise DataError(
                f"--times count from time 0, so none may come before --given {self.given:g}, as "
                f"{min(self.times):g} does."
            )


@dataclass(frozen=True, kw_only=True)
class EvaluateOptions(ScoringOptions):
    transform: Literal["km", "rank", "log", "identity"] = option(
        "km", "the time scale of the test of proportional hazards"
    )


@dataclass(frozen=True, kw_only=True)
class Options(RunOptions):
    formula: str | None = option(None, "R's formula, such as Surv(t, died) ~ ns(age, 4)", "TEXT")
    time: str = option(
        MISSING, "the column with the time of the event or of censoring", "COL", unless="formula"
    )
    event: str = option(
        MISSING, "the column with 1 for an event and 0 for censoring", "COL", unless="formula"
    )
    event_value: Any = option(None, "the value that marks an event, for other codings", "V")
    competing: tuple[str, ...] = option((), "the values that mark a competing event", "V,W")
    fine_gray: bool = option(False, "model the cumulative incidence, as Fine and Gray")
    censoring_by: tuple[str, ...] | None = option(
        None, "columns whose levels have a censoring curve each (default: the exposure)", "A,B"
    )
    start: str | None = option(None, "the column of entry times: rows are (start, time]", "COL")
    origin: str | None = option(
        None, "if times are dates, the column with the date of time 0", "COL"
    )
    id: str | None = option(None, "the column that names the subject", "COL")
    where: str | None = option(None, "use only the rows that pass, such as age < 65", "TEXT")
    covariates: tuple[str, ...] = option((), "columns, or patterns such as dx_*", "A,B")
    exclude: tuple[str, ...] = option((), "columns or patterns to leave out of those", "A,B")
    categorical: tuple[str, ...] = option((), "covariates to treat as categories", "A,B")
    reference: dict[str, Any] = option(
        {}, "the reference level of each of these factors", "COL=LEVEL"
    )
    codes: str | None = option(None, "a column with a list of codes per row", "COL")
    min_prevalence: float = option(0.001, "the least share of subjects with a code", "P")
    strata: tuple[str, ...] = option((), "columns whose values have their own baseline", "A,B")
    weights: str | None = option(None, "a column of case weights", "COL")
    offset: str | None = option(None, "a column added to the linear predictor", "COL")
    missing: Literal["drop", "error"] = option("drop", "what a missing value does to its row")
    imputations: str | None = option(None, "the column that numbers imputed data sets", "COL")
    daily_key: str | None = option(None, "the column that joins the two tables", "COL")
    daily_date: str | None = option(None, "the exposure table's date column", "COL")
    index_date: str | None = option(None, "the column with the date of time 0", "COL")
    daily_covariates: tuple[str, ...] = option((), "exposure columns or patterns", "A,B")
    subsets: int | None = option(None, "the number of subsets (default: subjects / 50,000)", "K")
    subset_column: str | None = option(None, "a column that gives each row's subset", "COL")
    seed: int = option(0, "the seed of the random split, and of the folds", "N")
    iterations: int | None = option(None, "make this many updates, instead of converging", "N")
    ties: Literal["efron", "breslow"] = option("efron", "the method for tied event times")
    risk_sets: Literal["subset", "full"] | None = option(
        None, "subset is the paper's split (default: with subsets or iterations, else full)"
    )
    penalty: Literal["adaptive-lasso", "ridge", "lasso", "elastic-net", "none"] | None = option(
        None, "how to select or shrink (default: none for a formula alone, else adaptive-lasso)"
    )
    l1_ratio: float = option(0.5, "the LASSO's share of an elastic net", "P")
    strength: float | None = option(
        None, "λ of a ridge, lasso or elastic net (default: by cross-validation)", "L"
    )
    folds: int = option(10, "the number of folds in cross-validation", "K")
    inference: Literal["corrected", "textbook"] = option(
        "corrected", "textbook gives the paper's intervals after selection, and R's plain sandwich"
    )
    select: Literal["terms", "variables"] | None = option(
        None, "variables keeps a factor or spline whole (default: with a formula)"
    )
    gamma: float = option(1.0, "the power in the adaptive weights", "G")
    unpenalized: tuple[str, ...] = option((), "columns, terms or patterns always kept", "A,B")
    exposure: tuple[str, ...] = option((), "terms under study, adjusted for every covariate", "A,B")
    refit: bool = option(False, "refit the selected terms without penalty")
    level: float = option(0.95, "the level of the intervals", "P")
    robust: bool | None = option(
        None, "sandwich errors (default: with clusters, fractional weights or recurrent events)"
    )
    cluster: str | None = option(None, "the column that groups dependent rows", "COL")
    per: dict[str, Any] = option({}, "report a hazard ratio per this many units, or iqr", "TERM=N")
    effects: dict[str, str] = option({}, "report each column's effect by this one", "COL=BY")
    attributable: dict[str, Any] = option({}, "report the events that this avoids", "COL=CHANGE")
    labels: str | None = option(None, "a table with the columns term and label", "FILE")
    hide_small_counts: bool = option(False, "round what is shown or saved, to hide counts to 10")

    is_crossover = False  # which is no option, but the kind of fit

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "per", {name: _units(n) for name, n in self.per.items()})
        given = [name for name in _DAILY if not _is_unset(getattr(self, name))]
        needed = _DAILY[1:] if self.formula is None else _DAILY[1:-1]
        # The table itself may be absent: a saved model does not hold one that was in memory.
        lacking = [flag(name) for name in needed if name not in given]
        for wrong, message in (
            (given and lacking, f"Daily exposures also need {', '.join(lacking)}."),
            (
                not (self.covariates or self.codes or self.daily_covariates or self.formula),
                "Give --covariates (columns, or patterns such as 'dx_*'), --formula or --codes.",
            ),
            (
                self.subsets is not None and self.subset_column,
                "Give --subsets or --subset-column, not both.",
            ),
            (
                self.subsets is not None and not 1 <= self.subsets <= MOST_SUBSETS,
                f"--subsets must be from 1 to {MOST_SUBSETS:,}, not {self.subsets}.",
            ),
            (
                self.iterations is not None and self.iterations < 1,
                f"--iterations must be 1 or more, not {self.iterations}. Omit it to converge.",
            ),
            (not 0 < self.level < 1, f"--level is a share such as 0.95, not {self.level}."),
            (not 0 <= self.gamma <= 10, f"--gamma must be from 0 to 10, not {self.gamma}."),
            (
                not 0 <= self.min_prevalence <= 1,
                f"--min-prevalence is a share such as 0.001, not {self.min_prevalence}.",
            ),
            (
                self.cluster and self.robust is False,
                "--cluster gives robust errors. Drop it, or drop --no-robust.",
            ),
            (
                self.fine_gray and not self.competing,
                "--fine-gray needs --competing, the values that mark a competing event.",
            ),
            (
                self.censoring_by and not self.fine_gray,
                "--censoring-by is for --fine-gray: no other model needs a censoring curve.",
            ),
            (
                self.fine_gray and (self.start or given),
                f"--fine-gray keeps those with a competing event in the risk sets, so it cannot "
                f"take {'--start' if self.start else '--daily'}: their later covariates, and "
                "those who died before they could enter, are unknown. Leave out --fine-gray for "
                "the cause-specific model, which also gives the cumulative incidence.",
            ),
        ):
            if wrong:
                raise DataError(message)
        if self.competing and self.event_value is None and self.formula is None:
            raise DataError(NEEDS_EVENT_VALUE)
        self._check_penalty()

    def _check_penalty(self) -> None:
        adaptive = {
            "--refit": self.refit,
            "--iterations": self.iterations,
            "--gamma": self.gamma != 1,
            "--select variables": self.select == "variables",
            "--inference textbook": self.inference == "textbook",
        }
        if self.shrinks and (given := [name for name, is_so in adaptive.items() if is_so]):
            raise DataError(f"--penalty {self.penalty} cannot take {given[0]}. Leave one out.")
        if self.strength is not None and not self.shrinks:
            raise DataError(
                "--strength is for a ridge, lasso or elastic-net. Give one in --penalty."
            )
        if self.strength is not None and not 0 < self.strength < 1e30:
            raise DataError(f"--strength must be above 0, such as 0.01, not {self.strength:g}.")
        if self.l1_ratio != 0.5 and self.penalty != "elastic-net":
            raise DataError("--l1-ratio is for --penalty elastic-net. Give that, or leave it out.")
        if not 0 <= self.l1_ratio <= 1:
            raise DataError(f"--l1-ratio is a share such as 0.5, not {self.l1_ratio:g}.")
        if not 2 <= self.folds <= MOST_FOLDS:
            raise DataError(f"--folds must be from 2 to {MOST_FOLDS}, not {self.folds}.")

    @property
    def shrinks(self) -> bool:
        """Whether the penalty is one of those for prediction."""
        return self.penalty in ("ridge", "lasso", "elastic-net")

    @property
    def unit(self) -> str:
        """What a fit counts. With no id, rows in clusters or intervals are not subjects."""
        if self.is_crossover:
            return "case"
        return "row" if (self.cluster or self.start) and not self.id else "subject"

    def settled(self) -> Options:
        """With the defaults that depend on the other options filled in."""
        is_alone = self.formula and not (self.covariates or self.codes or self.daily_covariates)
        is_split = self.subsets or self.subset_column or self.iterations
        return replace(
            self,
            penalty=self.penalty or ("none" if is_alone else "adaptive-lasso"),
            risk_sets=self.risk_sets or ("subset" if is_split else "full"),
        )


@dataclass(frozen=True, kw_only=True)
class ManyOptions:
    by: tuple[str, ...] = option((), "columns whose levels are subgroups, each in turn", "A,B")
    overall: bool = option(False, "with subgroups, fit everyone too")


class CaseOptions(Options):
    """As a case-crossover's fit takes them: with no time or event, and `date` as `index_date`."""

    is_crossover = True


def _as_in_a_fit(name: str) -> Any:
    return copy.copy(Options.__dataclass_fields__[name])


@dataclass(frozen=True, kw_only=True)
class CrossoverOptions(ManyOptions, RunOptions):
    date: str = option(MISSING, "the column with each case's date", "COL")
    formula: str = option(MISSING, "the terms, such as moving(pm25, 0, 1) + ns(temp, 3)", "TEXT")
    daily_key: str = option(MISSING, "the column that joins the two tables", "COL")
    daily_date: str = option(MISSING, "the exposure table's date column", "COL")
    id: str | None = option(None, "a column that names the case, to check for repeats", "COL")
    where: str | None = _as_in_a_fit("where")
    exposure: tuple[str, ...] = _as_in_a_fit("exposure")
    categorical: tuple[str, ...] = _as_in_a_fit("categorical")
    reference: dict[str, Any] = _as_in_a_fit("reference")
    weights: str | None = _as_in_a_fit("weights")
    cluster: str | None = _as_in_a_fit("cluster")
    robust: bool | None = _as_in_a_fit("robust")
    inference: Literal["corrected", "textbook"] = option(
        "corrected", "textbook gives R's plain sandwich"
    )
    missing: Literal["drop", "error"] = _as_in_a_fit("missing")
    level: float = _as_in_a_fit("level")
    per: dict[str, Any] = option({}, "report an odds ratio per this many units, or iqr", "TERM=N")
    effects: dict[str, str] = _as_in_a_fit("effects")
    attributable: dict[str, Any] = _as_in_a_fit("attributable")
    labels: str | None = _as_in_a_fit("labels")
    hide_small_counts: bool = _as_in_a_fit("hide_small_counts")

    def for_fit(self) -> Options:
        if self.daily is None:
            raise DataError("Give --daily: a table of exposures by key and date.")
        own = {name: value for name, value in vars(self).items() if name in names(Options)}
        return CaseOptions(**own, time="", event="", index_date=self.date)


@dataclass(frozen=True, kw_only=True)
class ValidateOptions:
    times: tuple[float, ...] = option(MISSING, "the times by which the risk is predicted", "T,U")
    folds: int = option(10, "the number of folds, drawn by cluster or subject", "K")
    by: str | None = option(None, "a column whose levels are the folds instead", "COL")

    def __post_init__(self) -> None:
        getattr(super(), "__post_init__", tuple)()  # a command has other options too
        if not self.times:
            raise DataError("Give --times: the times by which the risk is predicted.")
        object.__setattr__(self, "times", ScoringOptions(times=self.times).times)
        if not 2 <= self.folds <= 100:
            raise DataError(f"--folds must be from 2 to 100, not {self.folds}.")


@dataclass(frozen=True, kw_only=True)
class BenefitOptions:
    thresholds: tuple[float, ...] = option((), "the risks at which to give net benefit", "P,Q")

    def __post_init__(self) -> None:
        getattr(super(), "__post_init__", tuple)()
        if wrong := [risk for risk in self.thresholds if not 0 <= risk < 1]:
            raise DataError(f"--thresholds are risks under 1, such as 0.2, not {wrong[0]:g}.")


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    kind: Literal["hazard-ratios", "comparison", "characteristics", "attributable"] = option(
        "hazard-ratios", "comparison needs several models, and characteristics is Table 1"
    )
    terms: tuple[str, ...] = option((), "the terms of a comparison", "A,B")
    decimals: int | None = option(None, "of every hazard ratio", "N")


@dataclass(frozen=True, kw_only=True)
class ValuesOption:
    values: tuple[str, ...] = option(MISSING, "a column, and the values to set it to", "COL=A,B")


EVERY_OPTION = (
    ValidateOptions,
    BenefitOptions,
    CrossoverOptions,
    Options,
    PredictOptions,
    EvaluateOptions,
    ManyOptions,
    TableOptions,
    ValuesOption,
)
# Marks a public method, so that its messages name keywords and not flags.
in_python = wording(Keywords(*EVERY_OPTION))


def _units(given: Any) -> float | str:
    if str(given).lower() == IQR:
        return IQR
    with suppress(TypeError, ValueError):
        if 0 < float(given) < math.inf and not isinstance(given, bool):
            return float(given)
    raise DataError(f"--per takes positive numbers or iqr, such as --per pm25=10, not {given!r}.")


def _is_unset(value: object) -> bool:
    return value is None or (isinstance(value, tuple) and not value)
