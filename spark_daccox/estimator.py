"""The estimator."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, NoReturn

from spark_daccox.data.where import condition
from spark_daccox.engines.base import is_path
from spark_daccox.fit.fit import fit
from spark_daccox.model import DacCoxModel
from spark_daccox.options import Names, Options, PathLike, TableLike, ValidateOptions, in_python
from spark_daccox.predict.evaluation import Evaluation
from spark_daccox.predict.model_folder import with_asked
from spark_daccox.predict.validation import validate
from spark_daccox.support import settings
from spark_daccox.terms.formula import with_formula


class DacCox:
    """Cox regression that selects its terms by the adaptive LASSO, for tables of any size.

    Name the columns here, and give the table to `fit`. With `penalty="none"`, the result is the
    ordinary Cox fit. For prediction there are `"ridge"`, `"lasso"` and `"elastic-net"`.

    >>> import pandas as pd
    >>> from spark_daccox import DacCox
    >>> table = pd.DataFrame({"days": range(100), "died": 1, "ill": [1, 1, 0] * 20 + [0] * 40})
    >>> cox = DacCox(time="days", event="died", covariates=["ill"], penalty="none")
    >>> cox.fit(table).summary()[["hazard_ratio", "lower", "upper"]].round(2)
          hazard_ratio  lower  upper
    term
    ill           7.08   3.96  12.67
    """

    @in_python
    @settings.with_help(Options)
    def __init__(
        self,
        *,
        formula: str | None = None,
        time: str | None = None,
        event: str | None = None,
        event_value: object = None,
        competing: Names | float | Iterable[float] = (),
        fine_gray: bool = False,
        censoring_by: Names | None = None,
        start: str | None = None,
        origin: str | None = None,
        id: str | None = None,
        where: str | None = None,
        covariates: Names = (),
        exclude: Names = (),
        categorical: Names = (),
        reference: Mapping[str, object] | str | None = None,
        codes: str | None = None,
        min_prevalence: float = 0.001,
        strata: Names = (),
        weights: str | None = None,
        offset: str | None = None,
        missing: Literal["drop", "error"] = "drop",
        imputations: str | None = None,
        daily: TableLike | None = None,
        daily_key: str | None = None,
        daily_date: str | None = None,
        index_date: str | None = None,
        daily_covariates: Names = (),
        subsets: int | None = None,
        subset_column: str | None = None,
        seed: int = 0,
        iterations: int | None = None,
        ties: Literal["efron", "breslow"] = "efron",
        risk_sets: Literal["subset", "full"] | None = None,
        penalty: Literal["adaptive-lasso", "ridge", "lasso", "elastic-net", "none"] | None = None,
        l1_ratio: float = 0.5,
        strength: float | None = None,
        folds: int = 10,
        inference: Literal["corrected", "textbook"] = "corrected",
        select: Literal["terms", "variables"] | None = None,
        gamma: float = 1.0,
        unpenalized: Names = (),
        exposure: Names = (),
        refit: bool = False,
        level: float = 0.95,
        robust: bool | None = None,
        cluster: str | None = None,
        per: Mapping[str, float | str] | str | None = None,
        effects: Mapping[str, str] | str | None = None,
        attributable: Mapping[str, object] | str | None = None,
        labels: PathLike | None = None,
        hide_small_counts: bool = False,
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
    ) -> None:
        """Give a `formula`, or `time` and `event` with `covariates`, `codes` or `daily_covariates`.

        Several names are a list, or one string with commas. None stands for any keyword's default.
        An unknown keyword or a wrong value raises `DataError`.
        """
        self._take(settings.keywords(Options, locals()), {})

    @in_python
    def fit(self, table: TableLike) -> DacCoxModel:
        """Fit the model to a Spark or pandas DataFrame, an Arrow table or a path.

        The estimator does not change, so it can be fitted again. Bad data raise `DataError`, and a
        fit that does not converge raises `ConvergenceError`.
        """
        return DacCoxModel(fit(table, self._options, with_asked))

    @in_python
    @settings.with_help(ValidateOptions)
    def validate(
        self,
        table: TableLike,
        times: Iterable[float] | float | str = (),
        *,
        folds: int = 10,
        by: str | None = None,
        **unknown: NoReturn,
    ) -> Evaluation:
        """Score each fold's risks by `times`, as predicted by a fit to the other folds.

        Each fit selects and tunes afresh, so this estimates how the whole procedure does on new
        subjects. With `by`, each level also has scores of its own.
        """
        asked = settings.build(ValidateOptions, settings.keywords(ValidateOptions, locals()))
        return validate(table, self._options, asked)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Every keyword, as it was given. `deep` is for scikit-learn, and changes nothing."""
        return {name: getattr(self, name) for name in settings.names(Options)}

    @in_python
    def set_params(self, **keywords: object) -> DacCox:
        """Change these keywords, and return the estimator. If one is refused, none is changed.

        >>> from spark_daccox import DacCox
        >>> DacCox(time="days", event="died", covariates="age,sex").set_params(ties="breslow")
        DacCox(time='days', event='died', covariates=['age', 'sex'], ties='breslow')
        """
        self._take(keywords, vars(self._options))
        return self

    def _take(self, given: Mapping[str, object], before: Mapping[str, object]) -> None:
        """Fit with a checked copy, and keep the objects given too, as scikit-learn's clone asks."""
        given = {k: tuple(v) if isinstance(v, Iterator) else v for k, v in given.items()}
        options = settings.build(Options, {**before, **given})
        with_formula(options)  # so that a fault in it is refused now
        if options.where is not None:
            condition(options.where)
        self._options = options
        vars(self).update(given)

    def __setattr__(self, name: str, value: object) -> None:
        """Or `cox.penalty = "none"` would be taken, and have no effect."""
        if name in settings.names(Options) and "_options" in vars(self):
            self.set_params(**{name: value})
        else:
            super().__setattr__(name, value)

    def __repr__(self) -> str:
        shown = (_shown(*keyword) for keyword in settings.changed(self._options).items())
        return f"{type(self).__name__}({', '.join(shown)})"


def _shown(name: str, value: object) -> str:
    if name == "daily" and not is_path(value):  # a table's own repr would print its rows
        return f"{name}=<{type(value).__name__}>"
    return f"{name}={settings.plain(value)!r}"
