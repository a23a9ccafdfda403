"""The score test of proportional hazards: does a term's effect change with g(t) = 1 - KM(t-)?"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.core import newton
from spark_daccox.core.arrays import Floats
from spark_daccox.core.curves import Curves
from spark_daccox.core.factor import Factor
from spark_daccox.core.rows import Rows
from spark_daccox.data.terms import term_names
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import warn
from spark_daccox.fitting.blocks import Blocks
from spark_daccox.fitting.curves import curves
from spark_daccox.fitting.packing import Study
from spark_daccox.phrases import listed


def proportionality(
    study: Study,
    blocks: Blocks,
    scored: Dataset[Rows],
    columns: newton.Columns,
    start: Floats,
    scale: float,
) -> pd.DataFrame:
    """The test assumes a zero score, so the terms are first refitted on these data."""
    names = np.array(term_names(study.covariates), object)
    chisq, overall, df = np.full(len(names), np.nan), np.nan, 0
    try:
        reuse = not study.source.engine.is_remote
        refit = newton.maximize(blocks.stats, start, columns, reuse=reuse) if len(names) else None
    except newton.Diverged:
        warn("The selected terms do not converge on these data, so hazards could not be tested.")
        refit = None
    if refit is not None:
        km = curves(scored.map(_unweighted), study.timeline.in_groups(1), "Kaplan-Meier", True)
        first, second = (blocks.stats(refit.beta, True, partial(_scale, km, k)) for k in (1, 2))
        # What is left of the information on the interactions, once the terms are allowed for.
        rest = second.information - first.information @ refit.factor.solve(first.information)
        tested = ~(refit.aliased | refit.infinite) & (rest.diagonal() > 1e-10 * second.gross)
        chisq[tested] = scale * first.score[tested] ** 2 / rest.diagonal()[tested]
        joint = Factor((rest + rest.T) / 2, 100 * second.gross, tested)
        df = len(joint.terms)
        overall = scale * float(first.score @ joint.solve(first.score)) if df else np.nan
        if not tested.all():
            warn(f"Not tested, as aliased or infinite here: {listed(names[~tested].tolist())}.")
    table = pd.DataFrame(
        {
            "term": [*names, "GLOBAL"],
            "chisq": np.r_[chisq, overall],
            "df": np.r_[~np.isnan(chisq), df],
        }
    )
    return table.assign(p_value=special.chdtrc(table["df"], table["chisq"]))


def _scale(km: Curves, power: int, time: Floats) -> Floats:
    return (-np.expm1(-km.at(np.zeros(len(time), np.uint64), time, before=True))) ** power


def _unweighted(rows: Rows) -> Rows:
    """As in R, the time scale pools the strata and ignores the weights."""
    follow = replace(rows.follow, weight=None, offset=None, stratum=None)
    days = rows.days and replace(rows.days, values=np.zeros(rows.days.values.shape, np.float32))
    return replace(rows, follow=follow, days=days)
