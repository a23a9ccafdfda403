"""Small series of exposures by area, and R's ways of using them, written out slowly."""

import numpy as np
import pandas as pd

FIRST = pd.Timestamp("2011-12-01")
KEYS = {"daily_key": "zip", "daily_date": "date"}

# A cross-basis by its definition, from the two bases. The series is in order of area and date.
CROSS = """
library(splines)
steps <- function(x, breaks) outer(findInterval(x, breaks), seq_along(breaks), "==") + 0
cross <- function(of_x, of_lag, lags) {
  cell <- paste(daily$zip, daily$day)
  each <- lapply(seq_along(lags), function(k) kronecker(
    as.matrix(of_x)[match(paste(daily$zip, daily$day - lags[k]), cell), , drop = FALSE],
    as.matrix(of_lag)[k, , drop = FALSE]))
  Reduce(`+`, each)
}
on <- function(d, x) as.matrix(x)[match(paste(d$zip, d$day), paste(daily$zip, daily$day)), ]
"""


def series(n_areas=6, n_days=200, seed=0):
    rng = np.random.default_rng(seed)
    zips, day = np.divmod(np.arange(n_areas * n_days), n_days)
    return pd.DataFrame(
        {
            "zip": zips,
            "day": day,
            "date": (FIRST + pd.to_timedelta(day, "D")).strftime("%Y-%m-%d"),
            "pm": rng.gamma(4, 3, len(day)).round(2),
            "temp": (15 + 5 * np.sin(day / 20) + rng.normal(0, 4, len(day))).round(1),
            "alert": (rng.random(len(day)) < 0.2) * 1,
        }
    )


def cases(daily, n=500, seed=1):
    """More of them on polluted days, and on cold or hot ones."""
    rng = np.random.default_rng(seed)
    later = daily[daily["day"].between(31, 181)]  # January to May of a leap year, but a day
    risk = np.exp(0.04 * later["pm"] + 0.01 * (later["temp"] - 17) ** 2).to_numpy()
    found = later.iloc[rng.choice(len(later), n, p=risk / risk.sum())]
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "zip": found["zip"].to_numpy(),
            "died": found["date"].to_numpy(),
            "sex": rng.choice(["f", "m"], n),
            "age": rng.integers(65, 95, n),
            "w": rng.uniform(0.5, 2, n).round(2),
        }
    )


def with_referents(cases):
    """A row for each day of each case's month that has its weekday."""
    rows = []
    for case in cases.to_dict("records"):
        died = pd.Timestamp(case["died"])
        for number in range((died.day - 1) % 7 + 1, died.days_in_month + 1, 7):
            day = (died.replace(day=number) - FIRST).days
            rows.append(case | {"day": day, "case": int(number == died.day), "one": 1})
    return pd.DataFrame(rows)
