"""Each row's martingale and deviance residuals. This runs on the workers."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.arrays import Floats, quietly
from spark_daccox.cox.curves import RELIEF
from spark_daccox.data.chunk import Parsing, parse
from spark_daccox.data.exposures import Lookup
from spark_daccox.predict.forecast import Forecast
from spark_daccox.predict.scorer import Scorer, spread

RESIDUALS = ["martingale", "deviance"]


def outcomes(parsing: Parsing, table: pa.Table) -> dict[str, Floats]:
    """Each row's own follow-up, whatever the times that its survival is asked for."""
    chunk, n = parse((0, 0), table, parsing), len(table)
    follow = chunk.follow
    read = {"entry": follow.start, "exit": follow.stop, "event": follow.event.astype(float)}
    return {name: spread(chunk, n, values) for name, values in read.items() if values is not None}


@quietly
def residuals(
    scorer: Scorer, forecast: Forecast, rows: pd.DataFrame, lookup: Lookup | None
) -> dict[str, Floats]:
    """Of the event under study. They are empty where the row outlasts the baseline."""
    baseline, event = forecast.causes[0].baseline, rows["event"].to_numpy()
    start = rows["entry"].fillna(0).to_numpy() if "entry" in rows else None
    stop, strata = rows["exit"].fillna(0).to_numpy(), rows["stratum"].to_numpy()
    stays = scorer.stays(rows, start, stop, lookup)
    spells = scorer.spells(forecast, stays)
    expected = forecast.hazard(spells, len(rows), cause=0)

    # Under Efron's ties, an event escapes part of its own time's hazard.
    curves, last = baseline.curves, np.zeros(len(rows))
    relief = curves.at(strata, stop, RELIEF) - curves.at(strata, stop, RELIEF, before=True)
    holds = spells.end > spells.first
    last[spells.owner[holds]] = spells.risk[0, holds]
    expected -= np.minimum(event * relief * last, expected)

    is_known = scorer.is_complete(stays, np.inf) & (stop <= baseline.ends(strata))
    martingale = np.where(is_known, event - expected, np.nan)
    half = -martingale - np.where(event > 0, np.log(expected), 0)
    deviance = np.sign(martingale) * np.sqrt(2 * np.maximum(half, 0))
    return dict(zip(RESIDUALS, (martingale, deviance), strict=True))
