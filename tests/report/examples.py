"""Fits to draw."""

import numpy as np
import pandas as pd

from spark_daccox import DacCox

MARKUP = '<b>&"x'
FIVE = ["age", "male", "old", "pm25", "cost"]
ODD = ["never", "always", "vague", "copy"]
DISEASES = [
    "Atrial fibrillation",
    "Type 2 diabetes with renal manifestations",
    "Hypertensive chronic kidney disease",
    "Other disorders of the arteries, arterioles and capillaries, not elsewhere classified",
    "Obesity",
]


def cohort(n=3000):
    """24 rows lack `pm25`, and 7 others `race`. The ODD terms are infinite, vague or aliased."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=["age", "pm25", "cost", "noise"])
    male, old, other, dual = rng.integers(0, 2, (4, n))
    eta = 0.6 * table["age"] + 0.3 * table["pm25"] + 0.16 * table["cost"]
    days = 1 + np.ceil(rng.exponential(30 * np.exp(0.45 * old + 0.3 * other - 0.9 * male - eta)))
    harmless = (days > 30) * np.linspace(1, 2, n)  # not 0/1, which would have one limit
    table = table.assign(
        age=75 + 10 * table["age"],
        male=male,
        old=old,
        sex=np.where(male, "male", "female"),
        race=np.where(other, MARKUP, "white"),
        dual=dual,
        days=np.minimum(days, 30),
        readmitted=(days <= 30) * 1,
        never=harmless * (table.index % 20 == 0),
        always=-harmless * (table.index % 20 == 1),
        vague=table["noise"] / 700,
        copy=table["cost"],
    )
    table.loc[:23, "pm25"], table.loc[24:30, "race"] = np.nan, None
    return table


def fit(table=None, **keywords):
    usual = {"time": "days", "event": "readmitted", "covariates": FIVE}
    return DacCox(**usual | keywords).fit(cohort() if table is None else table)


def odd_fit(table=None, **keywords):
    usual = {
        "covariates": ["age", "sex", "race", "pm25", "cost", *ODD],
        "reference": {"race": "white"},
        "per": {"age": 10},
        "strata": "dual",
        "unpenalized": "vague",
        "inference": "textbook",
    }
    return fit(table, **usual | keywords)


def wide_fit(p=574, n=3000):
    rng = np.random.default_rng(p)
    x = rng.normal(size=(n, p))
    coef = rng.normal(0, 0.2, p) * (np.arange(p) % 12 == 2)
    days = np.ceil(rng.exponential(30 * np.exp(-x @ coef)))
    names = [f"{DISEASES[j % 5]} ({8 + 1.7 * j:.1f})" for j in range(p)]
    table = pd.DataFrame(x, columns=names).assign(days=days, readmitted=1)
    return fit(table, covariates=names)
