"""A user's program, written for the first release (commit 8b94815). Do not bring it up to date.

Run with that release, as `python program.py`, it wrote `saved` and `results`. Those stand for what
users have on their disks, so never write them again. Each part runs in a folder that has `data`,
saves under `saved`, and yields named tables.
"""

import contextlib
import io
import json
import re
from pathlib import Path

import pandas as pd

from spark_daccox import DacCox, DacCoxModel, DataError
from spark_daccox.cli import main

TIMES = [3, 9]
FITS = {
    "factors": (
        "patients",
        {
            "id": "id",
            "covariates": ["age", "female", "ra*", "noise", "grade"],
            "categorical": ["grade"],
            "reference": {"race": "white"},
            "codes": "dx",
            "min_prevalence": 0.05,
            "strata": ["site"],
            "offset": "o",
            "unpenalized": ["race"],
            "per": {"age": 10},
            "labels": "data/labels.csv",
            "level": 0.9,
        },
    ),
    "intervals": (
        "intervals",
        {
            "start": "start",
            "id": "id",
            "covariates": ["age", "dose", "flare"],
            "penalty": "none",
            "ties": "breslow",
            "risk_sets": "full",
            "subsets": 2,
        },
    ),
    "daily": (
        "patients",
        {
            "covariates": ["age", "female"],
            "daily": "data/daily.csv",
            "daily_key": "zip",
            "daily_date": "date",
            "index_date": "left",
            "daily_covariates": ["pm", "temp"],
            "unpenalized": "pm",
        },
    ),
    "hidden": ("patients", {"covariates": "age,female,bmi", "hide_small_counts": True}),
}
# The estimates of these depend on who is in which subset.
SPLITS = {
    "by place": {"subsets": 3},
    "by place, seeded": {"subsets": 3, "seed": 7},
    "by number": {"subsets": 3, "id": "id"},
    "by number, seeded": {"subsets": 4, "id": "id", "seed": 7},
    "by text, seeded": {"subsets": 3, "id": "name", "seed": 7},
    "by column": {"subset_column": "site"},
}
KEYWORDS = {
    "iterations": {"subsets": 2, "id": "id", "iterations": 2},
    "refit": {"refit": True, "gamma": 2, "missing": "error"},
    "weights": {"weights": "w", "robust": False, "penalty": "none"},
    "robust": {"robust": True, "penalty": "none"},
    "cluster": {"cluster": "ward", "id": "id", "penalty": "none"},
    "event value": {"event": "status", "event_value": "died", "exclude": ["noise"]},
    "reading": {"format": "csv", "encoding": "utf-8", "decimal": "point", "date_order": "mdy"},
}


def daccox(command, status=0):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(command.split()) == status, command
    return printed.getvalue()


def facts(model):
    counts = ["n_rows", "n_subjects", "n_events", "n_dropped", "n_subsets"]
    return pd.DataFrame([{f: getattr(model, f) for f in [*counts, "loglik", "bic", "converged"]}])


def use_model(name, model):
    table = f"data/{FITS[name][0]}.csv"
    yield f"{name}_summary", model.summary().reset_index()
    yield f"{name}_path", model.path()
    yield f"{name}_baseline", model.baseline()
    rows = pd.read_csv(table, dtype={"zip": str}).query("id <= 20")
    yield f"{name}_predictions", model.predict(table=rows, times=TIMES).iloc[:, -3:]
    judged = model.evaluate(table=table, times=[9])
    yield f"{name}_concordance", pd.DataFrame({"concordance": [judged.concordance]})
    yield f"{name}_calibration", judged.calibration
    yield f"{name}_ph_test", judged.ph_test


def models():
    for name, (table, keywords) in FITS.items():
        model = DacCox(time="time", event="event", **keywords).fit(table=f"data/{table}.csv")
        model.save(path=f"saved/{name}", overwrite=True)
        yield f"{name}_facts", facts(model)
        yield from use_model(name, model)


def saved_models():
    for name in FITS:
        model = DacCoxModel.load(path=f"saved/{name}")
        yield f"{name}_saved_facts", facts(model)
        yield from use_model(name, model)


def options(engine="local"):
    common = {"time": "time", "event": "event", "covariates": ["age", "female", "rare", "noise"]}
    for name, cases in ("splits", SPLITS), ("keywords", KEYWORDS):
        summaries = {
            case: DacCox(engine=engine, **common | keywords).fit("data/patients.csv").summary()
            for case, keywords in cases.items()
        }
        yield name, pd.concat(summaries, names=["case"]).reset_index()


def plots():
    model = DacCoxModel.load("saved/factors")
    judged = model.evaluate("data/patients.csv", 9)
    judged.save("judged")
    figures = {
        "forest": model.plot_forest(
            terms=["age", "race=black"],
            top=2,
            sort=True,
            columns=1,
            limits=(0.5, 4),
            label_width=30,
        ),
        "path": model.plot_path(labels={"age": "Years"}),
        "survival": model.plot_survival(xlabel="Days", steps=False),
        "calibration": judged.plot_calibration(),
    }
    drawn = {name: any(axes.has_data() for axes in f.axes) for name, f in figures.items()}
    yield "plots", pd.DataFrame([drawn])


def commands():
    daccox("simulate --scenario III --subjects 900 --p 15 --correlation 0.2 --seed 3 --output sim")
    Path("fit.toml").write_text('time = "time"\nevent = "event"\ncovariates = ["x*"]\n')
    daccox("fit --config fit.toml --input sim --id id --subsets 2 --seed 5 --no-robust --output m")
    daccox("predict --model m --input sim --times 0.5,1 --output risk.csv")
    daccox("evaluate --model m --input sim --times 0.5 --output e")
    daccox("fit --config fit.toml --input sim --output m", status=2)
    daccox(
        "study --scenarios I --p 12 --correlations 0.5 --subjects 2000 --subsets 2 "
        "--methods dac,refit --iterations 2 --replicates 2 --workers 1 --output study"
    )
    for file in "m/coefficients", "m/path", "e/calibration", "e/ph_test", "risk":
        yield f"command_{Path(file).name}", pd.read_csv(f"{file}.csv").head(20)
    metrics = json.loads(Path("e/metrics.json").read_text())
    yield "command_metrics", pd.DataFrame([metrics]).drop(columns="warnings")
    yield "command_study", pd.read_csv("study/summary.csv").query("measure == 'gmse'")


def refusal():
    try:
        DacCox(time="time", event="event", covariates="absent").fit("data/patients.csv")
    except DataError as error:
        yield "refusal", pd.DataFrame({"is_value_error": [isinstance(error, ValueError)]})


def flags():
    found = [
        (command, flag)
        for command in ("fit", "predict", "evaluate", "cohort", "simulate", "study")
        for flag in sorted(set(re.findall(r"(?m)(?:^  |, )(--[\w-]+)", daccox(f"{command} -h"))))
    ]
    yield "flags", pd.DataFrame(found, columns=["command", "flag"])


def whole(path):
    """Spark has a working folder of its own."""
    return str(Path(path).absolute())


def patients_on(spark):
    return spark.read.csv(whole("data/patients.csv"), header=True, inferSchema=True).drop("bmi")


def use_pipeline(spark, fitted):
    stage = fitted.stages[-1]
    rows = fitted.transform(patients_on(spark)).where("id <= 20").orderBy("id")
    yield "pipeline_predictions", rows.select("id", "risk", "survival_3", "survival_9").toPandas()
    yield "pipeline_summary", stage.dacCoxModel.summary().reset_index()
    coef = stage.coefficients.toArray()
    yield "pipeline_vector", pd.DataFrame({"at": range(stage.numFeatures), "coef": coef})


def pipeline(spark):
    from pyspark.ml import Pipeline
    from pyspark.ml.feature import RFormula

    from spark_daccox.ml import DacCoxRegression

    formula = RFormula(formula="time ~ age + female + race", stringIndexerOrderType="alphabetDesc")
    cox = DacCoxRegression(eventCol="event", idCol="id", strataCols=["site"], subsets=2, seed=4)
    cox.setParams(unpenalized=["race_*"], predictionCol="risk").setSurvivalTimes(TIMES)
    cox.write().overwrite().save(whole("saved/stage"))
    fitted = Pipeline(stages=[formula, cox]).fit(patients_on(spark))
    fitted.write().overwrite().save(whole("saved/pipeline"))
    yield from use_pipeline(spark, fitted)


def saved_pipeline(spark):
    from pyspark.ml import PipelineModel

    from spark_daccox.ml import DacCoxRegression

    fitted = PipelineModel.load(whole("saved/pipeline"))
    yield from use_pipeline(spark, fitted)
    vectors = fitted.stages[0].transform(patients_on(spark))
    again = DacCoxRegression.load(whole("saved/stage")).fit(vectors)
    yield "pipeline_summary", again.dacCoxModel.summary().reset_index()


def params(spark):
    from spark_daccox.ml import DacCoxRegression

    stage = DacCoxRegression()
    found = [(p.name, repr(stage.extractParamMap().get(p))) for p in stage.params]
    yield "params", pd.DataFrame(found, columns=["param", "default"])


def use_cohort(rows):
    rows = rows.sort_values("id")
    yield "cohort", rows.assign(phecodes=rows.phecodes.map(" ".join))


def cohort(spark):
    from spark_daccox.claims import build_cohort

    rows, attrition = build_cohort(
        claims=whole("data/claims"),
        beneficiaries=whole("data/beneficiaries"),
        areas=whole("data/areas"),
        study_end="2016-12-31",
        window=30,
        readmission="same-cause",
    )
    assert isinstance(attrition.attrs["notes"], list)
    yield from use_cohort(rows.toPandas())
    yield "attrition", attrition
    daccox(
        "cohort --claims data/claims --beneficiaries data/beneficiaries --areas data/areas "
        "--study-end 2016-12-31 --output saved/cohort --overwrite"
    )
    yield from saved_cohort()


def saved_cohort():
    yield from use_cohort(pd.read_parquet("saved/cohort"))
    yield "attrition", pd.read_csv("saved/cohort/_attrition.csv")
    model = DacCox(
        time="time",
        event="event",
        id="id",
        covariates=["age", "sex", "race", "charlson", "poverty"],
        codes="phecodes",
        min_prevalence=0.2,
        penalty="none",
    ).fit("saved/cohort")
    yield "cohort_summary", model.summary().reset_index()


def as_text(table):
    return table.to_csv(index=False, float_format="%.12g")


if __name__ == "__main__":
    from pyspark.sql import SparkSession

    session = SparkSession.builder.master("local[2]").getOrCreate()
    Path("results").mkdir()
    parts = [saved_models(), options(), plots(), commands(), refusal(), flags()]
    for part in [models(), *parts, params(session), pipeline(session), cohort(session)]:
        for label, result in part:
            Path("results", f"{label}.csv").write_text(as_text(result))
