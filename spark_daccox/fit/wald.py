"""Joint tests of a model's variables."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.arrays import Bools, Floats
from spark_daccox.fit.result import Result
from spark_daccox.method.factor import Factor


def tests(result: Result) -> pd.DataFrame:
    """Each is of the reported coefficients that have a standard error."""
    covariance = result.covariance_table().to_numpy()
    selected = result.estimates["selected"].to_numpy(bool)
    every = [term.variable for term in result.terms]
    coef, variables = result.coef[selected], np.array(every, object)[selected]
    known = np.isfinite(covariance.diagonal())
    rows = [(v, *_wald(coef, covariance, known & (variables == v))) for v in dict.fromkeys(every)]
    rows.append(("GLOBAL", *_wald(coef, covariance, known)))
    if (ratio := result.facts.get("likelihood_ratio")) is not None:
        rows.append(("LIKELIHOOD RATIO", ratio, int((result.estimates["note"] != "aliased").sum())))
    table = pd.DataFrame(rows, columns=["variable", "chisq", "df"])
    table["p_value"] = special.chdtrc(table["df"], table["chisq"])
    return table.set_index("variable")


def _wald(coef: Floats, covariance: Floats, terms: Bools) -> tuple[float, int]:
    """There is no test if the covariance is singular, as with fewer clusters than terms."""
    coef, block = coef[terms], covariance[np.ix_(terms, terms)]
    if not len(coef):
        return np.nan, 0
    factor = Factor(block, block.diagonal(), np.ones(len(coef), bool))
    return np.nan if factor.dependent.any() else float(coef @ factor.solve(coef)), len(coef)
