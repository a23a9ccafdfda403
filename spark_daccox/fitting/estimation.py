"""From packed blocks to coefficients: the passes, the selection, and the standard errors."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from spark_daccox.core import newton
from spark_daccox.core.arrays import Bools, Floats
from spark_daccox.core.factor import inverse
from spark_daccox.core.infinite import without_weak_terms
from spark_daccox.core.lasso import Path, adaptive_lasso_path
from spark_daccox.core.newton import Columns, Diverged, Estimate
from spark_daccox.data.terms import term_names
from spark_daccox.errors import ConvergenceError, DataError
from spark_daccox.fitting.blocks import Blocks
from spark_daccox.fitting.packing import Study
from spark_daccox.fitting.robust import Meat, meat
from spark_daccox.phrases import listed

_ROUGH = 0.01  # twice the log likelihood that is left to extrapolation in a trial fit


@dataclass(frozen=True, eq=False)
class Coefficients:
    coef: Floats
    se: Floats
    selected: Bools
    unpenalized: Floats
    se_unpenalized: Floats
    aliased: Bools
    infinite: Bools
    path: Path | None  # over all terms; the infinite ones are left at zero
    bic: Floats | None  # of each knot
    df: np.ndarray | None
    loglik: float
    converged: bool
    last_step: Floats
    n_clusters: int | None
    understated: Bools  # robust errors far below the model's
    merged: Bools  # infinite together until one of them was left out


class Estimation:
    """Blocks hold weights scaled to mean 1. `scale` restores them, if they are frequencies."""

    def __init__(self, study: Study, blocks: Blocks, columns: Columns, robust: bool) -> None:
        self.study, self.blocks, self.columns, self.robust = study, blocks, columns, robust
        self.options = study.options
        self.scale = 1.0 if robust else study.encoding.mean_weight
        self.n_events = max(blocks.contents.event_weight * self.scale, 1.0)

    def run(self, keep: Bools) -> Coefficients:
        """`keep` marks the unpenalized terms."""
        nothing, penalized = np.zeros(len(keep), bool), self.options.penalty != "none"
        first = self.solve(next(iter(self.blocks.contents.starts), np.zeros(len(keep))), nothing)
        estimate, left_out = first, nothing
        if penalized and first.held.any():
            cost = np.log(self.n_events) / 2 / self.scale
            estimate, left_out = without_weak_terms(
                first,
                self.solve,
                partial(self.converge, rough=_ROUGH),
                self.blocks.stats,
                self.columns,
                keep,
                cost,
            )
        free = np.isin(np.arange(len(keep)), estimate.factor.terms)
        squares = self._meat(estimate)
        se_unpenalized = self._errors(estimate, free, squares)
        coef, selected, se = estimate.beta, free | estimate.held, se_unpenalized
        infinite, path, bic, df = estimate.infinite, None, None, None
        if penalized:
            path = self._path(estimate, free, keep | infinite)
            df = path.df + estimate.held.sum()
            bic = path.bic(self.n_events) + np.log(self.n_events) * estimate.held.sum()
            coef = np.where(estimate.held, estimate.beta, path.coefs[bic.argmin()])
            selected = (coef != 0) | (keep & free)
            se = self._errors(estimate, selected & free, squares)
            path.coefs[:, infinite] = 0
            if self.options.refit and selected.any():
                refit = self.converge(np.where(infinite, 0.0, coef), ~selected)
                coef, infinite = refit.beta, refit.infinite
                se = self._errors(refit, selected & ~refit.held & ~refit.aliased, self._meat(refit))
        groups = first.together[left_out[first.held]]
        merged = groups[groups.sum(axis=1) > 1].sum(axis=0) > 0
        unpenalized = np.where(left_out & first.held, first.beta, estimate.beta)
        unpenalized[first.aliased | (left_out & merged)] = np.nan
        return Coefficients(
            coef=coef,
            se=se,
            selected=selected,
            unpenalized=unpenalized,
            se_unpenalized=se_unpenalized,
            aliased=first.aliased | estimate.aliased,
            infinite=infinite | left_out,
            path=path,
            bic=bic,
            df=df,
            loglik=self._loglik(estimate),
            converged=estimate.converged,
            last_step=estimate.step,
            n_clusters=squares.n_clusters if squares else None,
            understated=se_unpenalized < 0.5 * np.sqrt(estimate.factor.variances() / self.scale),
            merged=merged,
        )

    def solve(self, start: Floats, zero: Bools) -> Estimate:
        if self.options.iterations is None:
            return self.converge(start, zero)
        # The paper's updates always set out from the first subset's estimate.
        start = next(iter(self.blocks.contents.starts), 0 * start)
        updates = newton.plain_updates(self.blocks.stats, start, self.columns, zero)
        try:
            return next(itertools.islice(updates, self.options.iterations - 1, None))
        except Diverged as failure:
            raise self._failure(
                failure, "Leave out --iterations, so that steps can be halved"
            ) from None

    def converge(self, start: Floats, zero: Bools, rough: float = 0) -> Estimate:
        # On Spark a pass costs mostly transport, so the information comes almost free.
        reuse = not self.study.source.engine.is_remote
        try:
            return newton.maximize(self.blocks.stats, start, self.columns, zero, reuse, rough)
        except Diverged as failure:
            raise self._failure(
                failure,
                "Look for extreme values in those columns. If events are few, merge rare levels, "
                "raise --min-prevalence or leave terms out",
            ) from None

    def _failure(self, failure: Diverged, remedy: str) -> ConvergenceError:
        reach = np.nan_to_num(np.abs(failure.step) * self.columns.span, nan=np.inf)
        names = term_names(self.study.covariates)
        worst = [names[i] for i in np.argsort(-reach)[:5] if reach[i] >= reach.max() / 10]
        return ConvergenceError(
            f"The fit did not converge in {self.blocks.n_passes} passes. The terms that moved most "
            f"are {listed(worst)}. {remedy}."
        )

    def _path(self, estimate: Estimate, free: Bools, keep: Bools) -> Path:
        information = self.scale * estimate.stats.information[np.ix_(free, free)]
        path = adaptive_lasso_path(estimate.beta[free], information, self.options.gamma, keep[free])
        coefs = np.zeros((len(path.lambdas), len(free)))
        coefs[:, free] = path.coefs
        return Path(path.lambdas, coefs, path.loss)

    def _meat(self, estimate: Estimate) -> Meat | None:
        if not self.robust:
            return None
        squares = meat(self.study, self.blocks, estimate.beta)
        if squares.n_clusters < 2:
            raise DataError(
                f"Column {self.options.cluster or self.options.id!r} has one value, and robust "
                "errors need many clusters. Check --cluster."
            )
        return squares

    def _errors(self, estimate: Estimate, terms: Bools, squares: Meat | None) -> Floats:
        """From the inverse of these terms' block, which is not a block of the full inverse."""
        block = np.ix_(terms, terms)
        bread = inverse(estimate.stats.information[block])
        variance = bread.diagonal() / self.scale
        if squares is not None:
            variance = np.einsum("ij,ij->i", bread @ squares.matrix[block], bread)
        errors = np.full(len(terms), np.nan)
        errors[terms] = np.sqrt(np.maximum(variance, 0))
        errors[estimate.infinite] = np.nan
        return errors

    def _loglik(self, estimate: Estimate) -> float:
        stats = estimate.stats if estimate.converged else self.blocks.stats(estimate.beta, False)
        if not np.isfinite(stats.loglik):
            raise self._failure(Diverged(estimate.step), "Leave out --iterations")
        weight = self.study.encoding.mean_weight
        return weight * (stats.loglik - self.blocks.contents.event_weight * float(np.log(weight)))
