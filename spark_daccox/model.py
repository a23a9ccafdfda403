"""A fitted model."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NoReturn, cast

import pandas as pd

from spark_daccox.engines.choice import open_engine
from spark_daccox.errors import DataError
from spark_daccox.fit import saving
from spark_daccox.fit.hypotheses import wald_tests
from spark_daccox.fit.result import Result
from spark_daccox.io import storage
from spark_daccox.options import (
    EvaluateOptions,
    PathLike,
    PredictOptions,
    RunOptions,
    ScoringOptions,
    SparkDataFrame,
    TableLike,
    in_python,
)
from spark_daccox.predict import effects, lags, model_folder
from spark_daccox.predict.attributable import Changes, attributable
from spark_daccox.predict.contrast import ProfileLike, contrast
from spark_daccox.predict.evaluation import Evaluation, evaluate
from spark_daccox.predict.modification import Named, modification
from spark_daccox.predict.predict import Prediction
from spark_daccox.predict.standardize import ValuesByColumn, standardize
from spark_daccox.report import display, frailty
from spark_daccox.report.derived import attributable_table
from spark_daccox.report.page import plots
from spark_daccox.report.paper import Paper
from spark_daccox.report.small_counts import hide_in_curves
from spark_daccox.report.table import PaperTable
from spark_daccox.support import settings
from spark_daccox.support.session import is_spark_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DacCoxModel:
    """A fitted model, from `DacCox.fit` or `DacCoxModel.load`. Printing it shows its table.

    It holds no subject's row. With `hide_small_counts`, what it prints, draws, tabulates and saves
    is rounded, and it loads with rounded counts and no `loglik`. Its estimates stay exact.

    >>> import pandas as pd
    >>> from spark_daccox import DacCox
    >>> table = pd.DataFrame({"days": range(100), "died": 1, "ill": [1, 1, 0] * 20 + [0] * 40})
    >>> model = DacCox(time="days", event="died", covariates=["ill"]).fit(table)
    >>> model.n_subjects, model.n_events, model.converged
    (100, 100, True)
    >>> model.covariance().round(3)
    term    ill
    term
    ill   0.088
    """

    def __init__(self, result: Result) -> None:
        self._result, self._paper = result, Paper(result)

    @property
    def n_rows(self) -> int:
        """The number of rows used."""
        return cast(int, self._result.facts["n_rows"])

    @property
    def n_subjects(self) -> int:
        """The number of subjects used. Without `id`, each row is one."""
        return cast(int, self._result.facts["n_subjects"])

    @property
    def n_events(self) -> int:
        """The number of events, unweighted."""
        return cast(int, self._result.facts["n_events"])

    @property
    def n_dropped(self) -> int:
        """The number of rows left out, as for a missing value or by `where`."""
        return cast(int, self._result.facts["n_dropped"])

    @property
    def n_subsets(self) -> int:
        """The number of subsets, K."""
        return self._result.facts["n_subsets"]

    @property
    def loglik(self) -> float | None:
        """The log partial likelihood at the unpenalized estimate."""
        return self._result.facts["loglik"]

    @property
    def bic(self) -> float | None:
        """The least BIC on the adaptive LASSO's path, or None with any other penalty."""
        return self._result.facts["bic"]

    @property
    def strength(self) -> float | None:
        """The λ of a ridge, a LASSO or an elastic net, whether given or tuned. Otherwise None."""
        return self._result.strength

    @property
    def frailty_variance(self) -> float | None:
        """The variance of a shared frailty, whether given or estimated. Without one, None."""
        return self._result.frailty.variance if self._result.frailty else None

    @property
    def converged(self) -> bool:
        """False only if `iterations` stopped the fit short."""
        return self._result.facts["converged"]

    @property
    def warnings(self) -> list[str]:
        """What the fit warned of."""
        return self._result.facts["warnings"]

    def summary(self) -> pd.DataFrame:
        """A row for each term, as in coefficients.csv.

        The columns are `coef, se, hazard_ratio, lower, upper, p_value, selected, coef_unpenalized,
        se_unpenalized, note`. `coef` and `se` are the penalized fit's, so a dropped term has 0 and
        none. The hazard ratio, its limits and P are the full fit's, unless `inference="textbook"`.
        """
        return self._result.summary()

    def describe(self) -> pd.DataFrame:
        """A row for each term and reference level, as in describe.csv.

        The columns are `subjects, events, person_time, mean, sd`, unweighted unless the weights
        count people. A level, a code or a 0/1 column counts those who have it, and its mean is
        their share. An effect within a group or a period has that one's counts.
        """
        return self._paper.result.counts_for_users()

    @in_python
    def table(
        self,
        kind: Literal["hazard-ratios", "characteristics", "attributable"] = "hazard-ratios",
        *,
        decimals: int | None = None,
    ) -> PaperTable:
        """The table of a paper, to print or to save as HTML, Word, LaTeX or CSV.

        - `kind`: the hazard ratios; the cohort's characteristics, which is Table 1; or the events
          that the fit's `attributable` asked for
        - `decimals`: of every hazard ratio; by default as many as the narrowest interval needs
        """
        if kind != "attributable":
            return self._paper.table(kind, decimals)
        if self._result.attributable is None:
            raise DataError("Fit with --attributable for that table, as in 'pm25=pmin(pm25, 9)'.")
        return attributable_table(self._result.attributable, self._paper)

    @in_python
    def competing_summary(self) -> pd.DataFrame:
        """As `summary`, for the competing events' own model: competing_coefficients.csv."""
        if self._result.competing is None:
            raise DataError("Only a fit with competing events, and no --fine-gray, models them.")
        return self._result.causes[1].summary()

    def covariance(self) -> pd.DataFrame:
        """The covariance of the selected terms' coefficients: robust if the errors are."""
        return self._result.covariance_table()

    @in_python
    def tests(self) -> pd.DataFrame:
        """A Wald test of each variable, as in tests.csv: `chisq, df, p_value`.

        A spline also has a row such as `age: nonlinear`, and a variable in a product one such as
        `arm with interactions`.
        Then come `GLOBAL`, and `LIKELIHOOD RATIO` if there is no penalty and errors are not robust.
        The tests are of the full fit or, with `inference="textbook"`, of the selected terms.
        """
        return wald_tests(self._result)

    @in_python
    def contrast(
        self, a: ProfileLike, b: ProfileLike, time: float | None = None, *, lag: int | None = None
    ) -> pd.DataFrame:
        """Profile `a` against `b`: `coef, se, hazard_ratio, lower, upper, p_value`.

        Each is a dict or a frame of input columns, and single values repeat. Columns left out
        cancel, and one that would not is asked for. `time` is needed if the effect changes with it.
        A daily column differs on every day or, with `lag`, only so many days before.

        >>> import pandas as pd
        >>> from spark_daccox import DacCox
        >>> table = pd.DataFrame({"days": range(100), "died": 1, "dose": [8, 4, 1] * 20 + [1] * 40})
        >>> model = DacCox(formula="Surv(days, died) ~ log(dose)", penalty="none").fit(table)
        >>> model.contrast({"dose": [2, 8]}, {"dose": 1})[["hazard_ratio", "lower"]].round(1)
           hazard_ratio  lower
        0           2.0    1.6
        1           7.8    4.2
        """
        return contrast(self._result, a, b, time, lag=lag)

    @in_python
    def effects(self, term: Named, by: Named) -> pd.DataFrame:
        """A column's effect in each group of a column that it interacts with, as in effects.csv.

        The columns are `subjects, events, coef, se, hazard_ratio, lower, upper, p_value` and
        `p_interaction`, which tests that the groups have one effect.

        - `term`: a column; for a curve, a dict of its values to compare, with the reference first
        - `by`: a column, a dict of its values to take, or `"period"`
        """
        return modification(self._paper, term, by).to_frame()

    @in_python
    def effects_table(self, term: Named, by: Named, *, decimals: int | None = None) -> PaperTable:
        """`effects` as a paper's table."""
        return modification(self._paper, term, by).table(decimals)

    @in_python
    def plot_effects(self, term: Named, by: Named) -> Figure:
        """`effects` as a forest plot."""
        return modification(self._paper, term, by).plot()

    @in_python
    def random_effects(self) -> pd.DataFrame:
        """A frailty's groups, as in random_effects.csv: `effect, se, subjects, events`.

        An effect is the log hazard ratio against an average group, in the full fit.
        """
        return frailty.random_effects(self._paper)

    @in_python
    def plot_random_effects(self) -> Figure:
        """`random_effects` as a caterpillar plot. Intervals that leave out 1 are in colour."""
        return frailty.caterpillar(self._paper)

    def path(self) -> pd.DataFrame:
        """The search for the penalty, as in path.csv: `knot, lambda, df, bic, term, coef`.

        After cross-validation, `deviance` takes the place of `bic`: the held-out deviance, less
        its least value.
        """
        return self._result.path()

    def baseline(self) -> pd.DataFrame:
        """The average subject's cumulative hazard, survival and any incidence, over time."""
        table = self._result.hazards()
        return table.assign(events=float("nan")) if self._result.facts.get("is_rounded") else table

    @in_python
    @settings.with_help(PredictOptions)
    def predict(
        self,
        table: TableLike,
        times: Iterable[float] | float | str = (),
        *,
        intervals: bool = False,
        given: float | None = None,
        residuals: bool = False,
        daily: TableLike | None = None,
        engine: Literal["local", "spark"] = "local",
        staging: PathLike | None = None,
        format: str | None = None,
        encoding: str | None = None,
        layout: PathLike | None = None,
        decimal: Literal["point", "comma"] | None = None,
        date_order: Literal["mdy", "dmy"] | None = None,
        quiet: bool = False,
        threads: int | None = None,
        **unknown: NoReturn,
    ) -> pd.DataFrame | SparkDataFrame:
        """The table's rows, with `linear_predictor` and the survival at each of `times`.

        With competing events, survival is from both kinds, and each time has an incidence.
        A Spark DataFrame gives a Spark DataFrame, and anything else gives pandas.

        >>> import pandas as pd
        >>> from spark_daccox import DacCox
        >>> table = pd.DataFrame({"days": range(100), "died": 1, "ill": [1, 1, 0] * 20 + [0] * 40})
        >>> model = DacCox(time="days", event="died", covariates=["ill"]).fit(table)
        >>> model.predict(pd.DataFrame({"ill": [0, 1]}), times=[30]).round(2)
           ill  linear_predictor  survival_30
        0    0              0.00         0.89
        1    1              1.96         0.43
        """
        run = settings.build(PredictOptions, settings.keywords(PredictOptions, locals()))
        with open_engine(run, table) as opened:
            output = Prediction.of(opened, self._result, table, run).output
            return output.to_spark() if is_spark_frame(table) else output.to_pandas(table)

    @in_python
    @settings.with_help(EvaluateOptions)
    def evaluate(
        self,
        table: TableLike,
        times: Iterable[float] | float | str = (),
        *,
        transform: Literal["km", "rank", "log", "identity"] = "km",
        daily: TableLike | None = None,
        engine: Literal["local", "spark"] = "local",
        staging: PathLike | None = None,
        format: str | None = None,
        encoding: str | None = None,
        layout: PathLike | None = None,
        decimal: Literal["point", "comma"] | None = None,
        date_order: Literal["mdy", "dmy"] | None = None,
        quiet: bool = False,
        threads: int | None = None,
        **unknown: NoReturn,
    ) -> Evaluation:
        """Scores, calibration and net benefit at each of `times`, and the hazards' proportionality.

        The default time is the 90th percentile of follow-up.

        >>> import pandas as pd
        >>> from spark_daccox import DacCox
        >>> table = pd.DataFrame({"days": range(100), "died": 1, "ill": [1, 1, 0] * 20 + [0] * 40})
        >>> model = DacCox(time="days", event="died", covariates=["ill"]).fit(table)
        >>> print(f"{model.evaluate(table, times=[30]).concordance:.2f}")
        0.67
        """
        run = settings.build(EvaluateOptions, settings.keywords(EvaluateOptions, locals()))
        with open_engine(run, table) as opened:
            return evaluate(opened, self._paper, table, run)

    @in_python
    @settings.with_help(ScoringOptions)
    def standardize(
        self,
        table: TableLike,
        values: ValuesByColumn,
        times: Iterable[float] | float | str = (),
        *,
        daily: TableLike | None = None,
        engine: Literal["local", "spark"] = "local",
        staging: PathLike | None = None,
        format: str | None = None,
        encoding: str | None = None,
        layout: PathLike | None = None,
        decimal: Literal["point", "comma"] | None = None,
        date_order: Literal["mdy", "dmy"] | None = None,
        quiet: bool = False,
        threads: int | None = None,
        **unknown: NoReturn,
    ) -> pd.DataFrame:
        """The mean risk over the table, with everyone set to each of `values` in turn.

        There is a row for each value and each of `times`: `risk, lower, upper`, then the
        `difference` from the first value, `difference_lower` and `difference_upper`, and likewise
        the `ratio`. With competing events, the risk is the cumulative incidence. Several columns
        give every combination.

        >>> import pandas as pd
        >>> from spark_daccox import DacCox
        >>> table = pd.DataFrame({"days": range(100), "died": 1, "ill": [1, 1, 0] * 20 + [0] * 40})
        >>> model = DacCox(time="days", event="died", covariates=["ill"], penalty="none").fit(table)
        >>> model.standardize(table, {"ill": [0, 1]}, times=[30]).iloc[:, :6].round(2)
           ill  time  risk  lower  upper  difference
        0    0  30.0  0.11   0.07   0.19        0.00
        1    1  30.0  0.57   0.44   0.71        0.46
        """
        run = settings.build(ScoringOptions, settings.keywords(ScoringOptions, locals()))
        with open_engine(run, table) as opened:
            return standardize(opened, self._result, table, values, run)

    @in_python
    @settings.with_help(RunOptions)
    def attributable(
        self,
        table: TableLike,
        changes: Changes,
        *,
        daily: TableLike | None = None,
        engine: Literal["local", "spark"] = "local",
        staging: PathLike | None = None,
        format: str | None = None,
        encoding: str | None = None,
        layout: PathLike | None = None,
        decimal: Literal["point", "comma"] | None = None,
        date_order: Literal["mdy", "dmy"] | None = None,
        quiet: bool = False,
        threads: int | None = None,
        **unknown: NoReturn,
    ) -> pd.DataFrame:
        """The table's events that `changes` would have avoided: `fraction, lower, upper, events`.

        Each column, daily or not, is given a number, a level or an expression such as
        `"pmin(pm25, 9)"`. They change together, and a list of changes gives a row for each.

        >>> import pandas as pd
        >>> from spark_daccox import DacCox
        >>> table = pd.DataFrame({"days": range(100), "died": 1, "ill": [1, 1, 0] * 20 + [0] * 40})
        >>> model = DacCox(time="days", event="died", covariates=["ill"]).fit(table)
        >>> model.attributable(table, {"ill": 0}).round(2)
                 fraction  lower  upper  events
        change
        ill = 0      0.34   0.31   0.37   34.35
        """
        run = settings.build(RunOptions, settings.keywords(RunOptions, locals()))
        with open_engine(run, table) as opened:
            return attributable(opened, self._result, table, changes, run).drop(columns="total")

    @in_python
    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the folder that `daccox fit --output` writes, whole or not at all."""
        storage.check_output(os.fspath(path), overwrite)
        files = model_folder.files(self._paper, self._report)
        storage.write_folder(os.fspath(path), files, overwrite)

    @classmethod
    @in_python
    def load(cls, path: PathLike) -> DacCoxModel:
        """Open a folder that `save` or `daccox fit` wrote, in this release or an earlier one."""
        return cls(saving.load(os.fspath(path)))

    def plot_forest(
        self,
        *,
        terms: Sequence[str] | None = None,
        top: int | None = None,
        sort: bool | None = None,
        columns: int | None = None,
        limits: tuple[float, float] | None = None,
        label_width: int = 44,
    ) -> Figure:
        """The hazard ratios on a log axis, with levels under their variable.

        - `terms`: the terms or variables to draw, in order
        - `top`: keep this many, by largest |z|, and widen their intervals for that choice
        - `sort`: order by hazard ratio
        - `columns`: set the terms side by side, in this many columns
        - `limits`: the ends of the axis
        - `label_width`: the number of characters in a line of a label
        """
        return self._paper.forest(
            self._paper.lines,
            terms=terms,
            top=top,
            sort=sort,
            columns=columns,
            limits=limits,
            label_width=label_width,
            summary=self._paper.at_level,
        )

    @in_python
    def plot_effect(
        self,
        variable: str,
        reference: object = None,
        *,
        by: str | Mapping[str, Sequence[object]] | None = None,
        at: Mapping[str, object] | None = None,
        time: float | None = None,
        limits: tuple[float, float] | None = None,
        lag: int | None = None,
    ) -> Figure:
        """A column's hazard ratio over its histogram or its levels, with a pointwise band.

        - `reference`: the value at which it is 1; by default the mean, or the reference level.
          `"minimum"` is the value of least risk within the range.
        - `by`: a column to draw a curve for each value of, or a dict of the values to draw
        - `at`: other columns that it depends on; by default at their means or reference levels
        - `time`: if the effect changes with time; by default each period gets a curve
        - `limits`: the ends of the range; by default the 1st and 99th percentiles
        - `lag`: for a daily column's effect at one lag, and not added over them all
        """
        found = effects.effect(self._paper.result, variable, reference, by, at, time, limits, lag)
        return model_folder.draw_effect(found)

    @in_python
    def plot_lags(
        self,
        variable: str,
        at: float | Sequence[float] | None = None,
        reference: object = None,
        *,
        by: str | Mapping[str, Sequence[object]] | None = None,
        given: Mapping[str, object] | None = None,
        time: float | None = None,
    ) -> Figure:
        """A daily column's hazard ratio at each lag, with a pointwise band.

        - `at`: its value, or several; by default the top of the range of `plot_effect`
        - `given`: other columns that it depends on
        - `reference`, `by`, `time`: as in `plot_effect`
        """
        found = lags.lag_curve(self._paper.result, variable, at, reference, by, given, time)
        return model_folder.draw_effect(found)

    @in_python
    def least_risk(
        self,
        variable: str,
        *,
        given: Mapping[str, object] | None = None,
        time: float | None = None,
        limits: tuple[float, float] | None = None,
    ) -> object:
        """The value that `reference="minimum"` stands for, to use in `contrast`."""
        found = effects.effect(self._result, variable, effects.MINIMUM, None, given, time, limits)
        if found.table["group"].nunique() > 1:
            raise DataError(f"The effect of {variable!r} changes with time. Give --time.")
        return found.table["value"].tolist()[found.table["coef"].abs().argmin()]

    def plot_path(self, *, labels: Mapping[str, str] | None = None) -> Figure:
        """The coefficients, and the BIC or deviance, along the path. `labels` renames terms."""
        shown = self._paper.result
        return plots().path(shown.path(), shown.facts["chosen_knot"], labels=labels)

    def plot_survival(self, *, xlabel: str = "Time", steps: bool = True) -> Figure:
        """The average subject's survival by stratum. Without `steps`, lines join the points."""
        curves = self._result.curves()
        if self._paper.on_rounding:
            curves = hide_in_curves(curves)
        return plots().survival(curves, xlabel=xlabel, steps=steps)

    def _report(self) -> str:
        return model_folder.report(self._paper)

    @in_python
    def __repr__(self) -> str:
        return display.as_text(self._paper.result)

    @in_python
    def _repr_html_(self) -> str:
        return display.as_html(self._paper.result)
