"""The Spark ML stages must give what DacCox gives on plain columns."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError

pytest.importorskip("pyspark")

from chispa import assert_df_equality
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import Bucketizer, RFormula, StringIndexer, VectorAssembler
from pyspark.ml.linalg import Vectors

from spark_daccox.ml import DacCoxRegression, DacCoxRegressionModel

ESTIMATES = ["coef", "se", "hazard_ratio", "coef_unpenalized", "se_unpenalized"]
N = 400


@pytest.fixture(scope="module")
def patients():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "id": np.arange(N),
            "age": rng.normal(size=N),
            "noise": rng.normal(size=N),
            "race": rng.choice(["white", "black", "other"], N, p=[0.5, 0.3, 0.2]),
            "site": rng.choice(["north", "south"], N),
            "w": rng.integers(1, 3, N),
        }
    )
    days = np.ceil(rng.exponential(20 / np.exp(0.7 * table["age"] + (table["race"] == "black"))))
    return table.assign(days=np.minimum(days, 30), died=(days <= 30).astype(int))


@pytest.fixture(scope="module")
def frame(spark, patients):
    return spark.createDataFrame(patients).coalesce(1)


@pytest.fixture(scope="module")
def pipeline(frame):
    formula = RFormula(formula="days ~ age + noise + race", stringIndexerOrderType="alphabetDesc")
    cox = DacCoxRegression(
        eventCol="died", weightCol="w", robust=False, strataCols=["site"], idCol="id"
    )
    cox.setTies("breslow").setPer({"age": 10}).setSurvivalTimes([7, 30])
    return Pipeline(stages=[formula, cox]).fit(frame)


@pytest.fixture(scope="module")
def plain(patients):
    return DacCox(
        time="days",
        event="died",
        covariates=["age", "noise", "race"],
        weights="w",
        robust=False,
        strata="site",
        id="id",
        ties="breslow",
        per={"age": 10},
    ).fit(patients)


def vectors(spark, *cells):
    return spark.createDataFrame([(1.0, 1, v) for v in cells], ["label", "event", "features"])


@pytest.mark.oldest
def test_a_formula_gives_the_plain_fit(pipeline, plain):
    stage = pipeline.stages[-1]

    summary = stage.dacCoxModel.summary()

    assert list(summary.index) == ["age", "noise", "race_white", "race_other"]
    expected = plain.summary().loc[["age", "noise", "race=white", "race=other"], ESTIMATES]
    assert_allclose(summary[ESTIMATES], expected, rtol=1e-6)
    assert_allclose(stage.coefficients, expected["coef"], rtol=1e-6)
    assert (stage.numFeatures, stage.coefficients[1]) == (4, 0)


def test_transform_keeps_the_input_and_adds_the_predictions(pipeline, frame, plain, patients):
    formula, stage = pipeline.stages
    # A column named like a term must not be taken for it.
    given = formula.transform(frame).withColumn("age", frame["noise"])
    given = given.withColumn("linear_predictor", frame["w"])

    got = stage.transform(given, {stage.predictionCol: "log.risk"})

    added = ["log.risk", "survival_7", "survival_30"]
    assert got.columns == [*given.columns, *added]
    assert got.schema["features"] == given.schema["features"]
    rows = got.toPandas()
    pd.testing.assert_frame_equal(rows[given.columns], given.toPandas())
    assert_allclose(rows[added], plain.predict(patients, [7, 30]).iloc[:, -3:], atol=1e-6)


def test_late_entry_needs_no_exit_and_empty_predictions_are_counted(spark, patients):
    rows = patients.assign(entry=patients["id"] % 10, days=patients["days"] + patients["id"] % 10)
    table = VectorAssembler(inputCols=["age"], outputCol="features").transform(
        spark.createDataFrame(rows)
    )
    roles = {"labelCol": "days", "eventCol": "died", "startCol": "entry", "idCol": "id"}
    stage = DacCoxRegression(survivalTimes=[7], **roles).fit(table)

    with pytest.warns(DacCoxWarning, match="80 of 400 rows at times before"):
        got = stage.transform(table.select("entry", "features")).toPandas()

    assert list(got["survival_7"].isna()) == list(got["entry"] > 7)


def test_evaluate_is_the_plain_models(pipeline, frame, plain, patients):
    formula, stage = pipeline.stages

    got, expected = stage.evaluate(formula.transform(frame)), plain.evaluate(patients, [7, 30])

    assert got.concordance == pytest.approx(expected.concordance)
    assert_allclose(got.calibration["predicted"], expected.calibration["predicted"], rtol=1e-6)


@pytest.mark.oldest
def test_a_pipeline_saves_and_loads_by_uri(
    spark, pipeline, frame, plain, patients, tmp_path, no_figures
):
    hadoop = spark.sparkContext._jsc.hadoopConfiguration()
    hadoop.set("fs.viewfs.mounttable.ml.link./data", tmp_path.as_uri())

    pipeline.save("viewfs://ml/data/saved")
    loaded = PipelineModel.load("viewfs://ml/data/saved")

    before, after = pipeline.stages[-1], loaded.stages[-1]
    assert after.uid == before.uid
    assert after.explainParams() == before.explainParams()
    rows = loaded.transform(frame.drop("days", "died", "w", "id")).toPandas()
    assert_allclose(rows.iloc[:, -3:], plain.predict(patients, [7, 30]).iloc[:, -3:], atol=1e-6)
    (folder,) = tmp_path.glob("saved/stages/1_*")
    assert DacCoxModel.load(folder / "model").summary().equals(before.dacCoxModel.summary())
    metadata = json.loads(next(folder.glob("metadata/part-*")).read_text())
    assert metadata["class"] == "spark_daccox.ml.DacCoxRegressionModel"


def test_a_stage_is_replaced_only_when_asked(pipeline, tmp_path, no_figures):
    stage, path = pipeline.stages[-1].copy(), str(tmp_path / "a 100%25 model")
    stage.save(path)
    stage.setPredictionCol("risk")

    with pytest.raises(Exception, match="already exists"):
        stage.save(path)
    stage.write().overwrite().save(path)

    assert DacCoxRegressionModel.load(path).getPredictionCol() == "risk"
    assert [p.name for p in tmp_path.iterdir()] == ["a 100%25 model"]


@pytest.mark.filterwarnings("ignore::spark_daccox.DacCoxWarning")
def test_hundreds_of_sparse_features_with_missing_vectors(spark, capsys):
    rng = np.random.default_rng(2)
    n, p = 1500, 200
    x = (rng.random((n, p)) < 0.05).astype(float)
    x[-1, 7] = 2.5
    time = rng.exponential(np.exp(-1.5 * x[:, [0, 99, 199]].sum(axis=1)))
    cells = [Vectors.sparse(p, np.flatnonzero(row), row[row != 0]) for row in x]
    cells[:3] = None, Vectors.sparse(p, {0: np.nan}), Vectors.dense(x[2])
    x[0], x[1, 0] = np.nan, np.nan
    rows = [(float(t), 1, v) for t, v in zip(time, cells, strict=True)]
    frame = spark.createDataFrame(rows, ["label", "event", "features"]).coalesce(1)
    table = pd.DataFrame(x).add_prefix("features_").assign(label=time, event=1)
    plain = DacCox(time="label", event="event", covariates="features_*").fit(table)

    stage = DacCoxRegression().fit(frame)
    with pytest.warns(DacCoxWarning, match="empty for 2 of 1,500 rows"):
        predicted = stage.transform(frame).select("prediction")
    got = predicted.toPandas()["prediction"]

    predicted.explain()  # each vector is unpacked once, and not once for each term
    assert capsys.readouterr().out.count("CASE WHEN") == 1
    assert stage.dacCoxModel.n_dropped == 2
    summary = stage.dacCoxModel.summary()
    pd.testing.assert_frame_equal(summary[ESTIMATES], plain.summary()[ESTIMATES], rtol=1e-5)
    assert summary["selected"].iloc[[0, 99, 199]].all()
    assert_allclose(got, plain.predict(table)["linear_predictor"], atol=1e-6)


def test_intervals_after_an_assembler(spark, patients):
    first = patients.assign(start=0.0, days=0.5, died=0, age=-patients["age"])
    table = pd.concat([first, patients.assign(start=0.5)], ignore_index=True)
    table = table.assign(**{"log.w": np.log(table["w"])})
    frame = spark.createDataFrame(table).coalesce(1)
    cox = DacCoxRegression(labelCol="days", eventCol="died", startCol="start", idCol="id")
    cox.setParams(offsetCol="log.w", penalty="none", robust=True, survivalTimes=[1])
    assembler = VectorAssembler(inputCols=["age", "noise"], outputCol="features")
    roles = {"time": "days", "event": "died", "start": "start", "id": "id", "offset": "log.w"}
    plain = DacCox(**roles, covariates=["age", "noise"], penalty="none", robust=True).fit(table)

    fitted = Pipeline(stages=[assembler, cox]).fit(frame)

    summary = fitted.stages[-1].dacCoxModel.summary()
    pd.testing.assert_frame_equal(summary[ESTIMATES], plain.summary()[ESTIMATES], rtol=1e-6)
    got = fitted.transform(frame).toPandas().sort_values(["start", "id"])
    assert_allclose(got.iloc[:, -2:], plain.predict(table, 1).iloc[:, -2:], atol=1e-6)


def test_a_model_with_no_term_predicts_zero(spark, patients):
    table = patients.rename(columns={"noise": "features_0"})
    empty = DacCox(time="days", event="died", covariates="features_0").fit(table)
    frame = vectors(spark, Vectors.dense(3.0)).select("features")

    got = DacCoxRegressionModel(empty).transform(frame)

    assert_df_equality(got, frame.selectExpr("*", "0d AS prediction"), ignore_nullable=True)


def test_vectors_of_another_size_are_refused(spark, pipeline):
    frame = vectors(spark, Vectors.dense(1, 2), Vectors.dense(2, 1), Vectors.sparse(3, {}))

    with pytest.raises(DataError, match=r"'features'.* size 2.* in 1 row \(for example, 3\)"):
        DacCoxRegression().fit(frame)
    with pytest.raises(DataError, match=r"size 4.* in 3 rows"):
        pipeline.stages[-1].transform(frame)
    with pytest.raises(DataError, match="5,000 features"):
        DacCoxRegression().fit(vectors(spark, Vectors.sparse(5000, {})))
    with pytest.raises(DataError, match="no vector in any row"):
        DacCoxRegression().fit(frame.limit(0))


def test_features_in_another_order_are_refused(pipeline, frame):
    formula = RFormula(formula="days ~ age + noise + race")  # levels by frequency

    with pytest.raises(DataError, match="feature 3 is 'race_black', and was 'race_other'"):
        pipeline.stages[-1].transform(formula.fit(frame).transform(frame))


def test_columns_in_the_wrong_role_are_refused(pipeline, frame):
    def fit(formula, table):
        Pipeline(stages=[RFormula(formula=formula), DacCoxRegression(eventCol="died")]).fit(table)

    with pytest.raises(DataError, match="'died' is eventCol, and also a feature"):
        fit("days ~ .", frame.select("days", "died", "age"))
    with pytest.raises(DataError, match="category numbers, not times"):
        fit("days ~ age", frame.withColumn("days", frame["days"].cast("string")))
    with pytest.raises(DataError, match="'age' is double, and featuresCol must be"):
        DacCoxRegression(featuresCol="age").fit(frame)
    with pytest.raises(DataError, match="no column 'event' for eventCol"):
        DacCoxRegression().fit(pipeline.stages[0].transform(frame))
    with pytest.raises(DataError, match="already has a column 'Age'"):
        pipeline.stages[-1].copy().setPredictionCol("Age").transform(frame)


def test_repeated_names_are_numbered(frame):
    assembler = VectorAssembler(inputCols=["age", "noise", "age"], outputCol="v")
    cox = DacCoxRegression(featuresCol="v", labelCol="days", eventCol="died")

    summary = cox.fit(assembler.transform(frame)).dacCoxModel.summary()

    assert list(summary.index) == ["age (0)", "noise", "age (2)"]


def test_category_numbers_are_refused_unless_they_are_an_indicator(frame):
    frame = StringIndexer(inputCol="race", outputCol="code").fit(frame).transform(frame)
    for name, cuts in {"band": [60, 70], "old": [70]}.items():
        splits = [-np.inf, *cuts, np.inf]
        frame = Bucketizer(splits=splits, inputCol="age", outputCol=name).transform(frame)
    frame = VectorAssembler(inputCols=["code", "band", "old"], outputCol="v").transform(frame)

    with pytest.raises(DataError, match=r"quantities: 'code'\W+(and )?'band'\. Use OneHotEncoder"):
        DacCoxRegression(featuresCol="v", labelCol="days", eventCol="died").fit(frame)


def test_every_param_is_set_saved_and_loaded(spark, tmp_path):
    cox = DacCoxRegression()
    names = {param.name for param in cox.params}
    values = {name: f"{name} value" for name in names if name.endswith("Col")}
    values |= {"strataCols": ["a"], "missing": "error", "subsets": 3, "seed": 4, "iterations": 2}
    values |= {"ties": "breslow", "riskSets": "full", "penalty": "none", "gamma": 2.0}
    values |= {"unpenalized": ["x"], "refit": True, "level": 0.9, "robust": True, "per": {"x": 2}}
    values |= {"labels": "l.csv", "hideSmallCounts": True, "staging": "here", "exposure": ["y"]}
    values |= {"inference": "textbook", "survivalTimes": [7.0]}
    values |= {"strength": 0.1, "l1Ratio": 0.3, "folds": 5}
    assert set(values) == names
    assert (cox.getSeed(), cox.getTies(), cox.getLabelCol()) == (0, "efron", "label")

    for name, value in values.items():
        assert getattr(cox, f"set{name[0].upper()}{name[1:]}")(value) is cox
    cox.save(str(tmp_path / "cox"))
    loaded = DacCoxRegression.load(str(tmp_path / "cox"))

    for name, value in values.items():
        assert getattr(loaded, f"get{name[0].upper()}{name[1:]}")() == value
    with pytest.raises(DataError, match="Did you mean 'eventCol'"):
        DacCoxRegression(event_col="died")
