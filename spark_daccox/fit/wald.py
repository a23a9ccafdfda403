"""Joint tests of a model's variables."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from spark_daccox.arrays import Bools
from spark_daccox.fit.result import Result
from spark_daccox.method.intervals import joint_test


def tests(result: Result) -> pd.DataFrame:
    """Each is of the reported coefficients that have a standard error."""
    result = result.reported
    covariance, table = result.covariance_table().to_numpy(), result.estimates
    own = table[table["selected"]]
    every = [term.variable for term in result.terms]
    variables, known = np.array(every, object)[table["selected"]], np.isfinite(own["se"])

    def test(terms: Bools) -> tuple[float, int, float]:
        coef, df = (own[name].to_numpy(float)[terms] for name in ("coef", "df"))
        return joint_test(coef, covariance[np.ix_(terms, terms)], df, result.n_clusters)

    rows = [(name, *test(known & (variables == name))) for name in dict.fromkeys(every)]
    rows.append(("GLOBAL", *test(known)))
    if (ratio := result.facts.get("likelihood_ratio")) is not None:
        df = int((table["note"] != "aliased").sum())
        rows.append(("LIKELIHOOD RATIO", ratio, df, special.chdtrc(df, ratio)))
    return pd.DataFrame(rows, columns=["variable", "chisq", "df", "p_value"]).set_index("variable")
