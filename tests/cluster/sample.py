"""The small study that every test here fits."""

import numpy as np
import pandas as pd

MODEL = {"time": "time", "event": "event", "covariates": ["x*"], "subsets": 3, "iterations": 2}
FLAGS = ["--time", "time", "--event", "event", "--covariates", "x*", "--subsets", "3"]
FLAGS += ["--iterations", "2"]
# The engines take different Newton steps, and stop within a tolerance of the same point.
ENGINES = 1e-7

# A returns 10 days after discharge. B never does. C has no heart failure.
CLAIMS = (
    "BENE_ID,CLM_ADMSN_DT,NCH_BENE_DSCHRG_DT,ICD_DGNS_CD1\n"
    "A,2010-03-01,2010-03-05,4280\nA,2010-03-15,2010-03-18,4280\n"
    "B,2010-06-01,2010-06-03,4280\nC,2010-06-01,2010-06-03,486\n"
)
PEOPLE = "BENE_ID,BENE_BIRTH_DT,BENE_DEATH_DT,SEX_IDENT_CD,BENE_RACE_CD\n"
PEOPLE += "".join(f"{name},1935-01-01,,1,1\n" for name in "ABC")
COHORT = [["A", 10, 1], ["B", 30, 0]]


def rows(seed=0, n=900):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3)).round(3)
    time = np.ceil(rng.exponential(20 * np.exp(-x @ [0.6, -0.4, 0])))
    columns = {"time": np.minimum(time, 30), "event": (time <= 30).astype(int)}
    return pd.DataFrame(columns | {"x1": x[:, 0], "x2": x[:, 1], "x3": x[:, 2]})


def write(folder):
    """Two files, so that each executor reads one."""
    folder.mkdir()
    table = rows()
    table[:450].to_parquet(folder / "a.parquet", index=False)
    table[450:].to_parquet(folder / "b.parquet", index=False)
    return str(folder)


def numbers(summary):
    return summary[["coef", "se", "coef_unpenalized", "se_unpenalized"]].to_numpy(float)


DAILY = {"id": "id", "daily_key": "zip", "daily_date": "date", "index_date": "left"}
DAILY |= {"daily_covariates": "pm", "exposure": "pm"}


def write_daily_study(folder):
    """Three tables, in several files each. Returns the patients and exposures that they make."""
    rng, days = (
        np.random.default_rng(1),
        pd.date_range("2010-01-01", periods=45).strftime("%Y-%m-%d"),
    )
    patients = rows().drop(columns="x3").reset_index(names="id")
    patients = patients.assign(zip=patients["id"] % 12, left=days[patients["id"] % 10])
    visits = pd.DataFrame({"id": np.tile(patients["id"], 3), "x3": rng.normal(size=2700)})
    monitors = pd.MultiIndex.from_product(
        [range(3), range(12), days], names=["site", "zip", "date"]
    )
    monitors = monitors.to_frame(index=False).assign(pm=rng.gamma(4, 3, len(monitors)))
    for name, table in {"patients": patients, "visits": visits, "monitors": monitors}.items():
        (folder / name).mkdir(parents=True)
        for part, at in enumerate(np.array_split(np.arange(len(table)), 3)):
            table.iloc[at].to_parquet(folder / name / f"{part}.parquet", index=False)
    daily = monitors.groupby(["zip", "date"], as_index=False)["pm"].mean()
    return patients.assign(x3=visits.groupby("id")["x3"].mean()), daily
