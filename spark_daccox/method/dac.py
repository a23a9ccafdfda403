"""The divide-and-conquer adaptive LASSO, in the paper's six steps. See `docs/method.md`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from spark_daccox.method import full_fit, inference, selection
from spark_daccox.method.inference import made_finite
from spark_daccox.method.problem import DacFit, Plan, Splitter


def fit(split: Splitter, plan: Plan) -> DacFit:
    """`split` stands for the data, wherever they are. See `problem.py` for what it gives."""
    # 1. Pack the rows into blocks, which stay on the workers. The paper's are K random subsets with
    #    risk sets of their own. By default blocks share their risk sets, so that the fit is exact.
    # 2. Start from the estimate of one block's rows, which its worker makes meanwhile.
    #    Where that would save no time, as with one or two blocks, the start is zero.
    subsets = split(partial(full_fit.first_subset_estimate, plan))
    start = subsets.first_estimate

    # 3. Update β ← β + I⁻¹U. Each pass broadcasts β, and adds the subsets' U and I.
    #    The paper fixes the number of updates. Unless the plan does too, they run to convergence.
    full = full_fit.update(subsets, start, plan)
    # Its covariance, robust or not, weighs the terms in step 4 and gives their errors in step 6.
    uncertainty = inference.uncertainty(subsets, full, plan)
    if not plan.penalized:
        every = inference.unpenalized(subsets, full, uncertainty)
        reported = every if every.corrected else None
        return DacFit(full, uncertainty, every.selection, uncertainty.covariance, reported=reported)

    # 4. On the driver, follow the adaptive LASSO on the quadratic approximation at that estimate.
    path = selection.lasso_path(full, uncertainty.precision, subsets.bic_events, plan)

    # 5. Choose the point of the path with the least BIC.
    chosen = selection.best_by_bic(path, full, plan)
    if plan.refit:
        chosen = selection.refitted(subsets, chosen, plan)

    # 6. The covariance of the selected terms is the inverse of their block of the information,
    #    or what takes its place with robust errors or an exposure.
    covariance = inference.selected_covariance(subsets, full, uncertainty, chosen, plan)
    chosen = made_finite(subsets, chosen.refit or full.estimate, chosen)

    # Dropped terms load onto kept ones, so effects are reported from the fit of every term.
    reported = None
    if plan.corrects and full.with_all:
        known = inference.uncertainty(subsets, full.with_all, replace(plan, penalized=False))
        reported = inference.unpenalized(subsets, full.with_all, known)
    elif plan.corrects:
        reported = inference.unpenalized(subsets, full, uncertainty)
    return DacFit(full, uncertainty, chosen, covariance, reported=reported)
