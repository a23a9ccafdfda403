"""A timestamp's date is the one that Spark's session shows, however its rows are read."""

import datetime as dt
import warnings
import zoneinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from readers.reading import cells
from storage.writing import daccox, succeeds

from spark_daccox import DacCox, DacCoxWarning, DataError, survival_curves

DAYS = ["1890-07-01", "1935-01-01", "2009-01-17", "2009-07-17", "2040-07-01", "9999-12-30"]
TIMED = ("1 AS t", "1 AS d")
DAILY = {"daily_key": "zip", "daily_date": "date", "index_date": "on", "daily_covariates": "pm"}


@pytest.fixture
def configure(spark):
    changed = set()

    def change(key, value):
        changed.add(f"spark.sql.{key}")
        spark.conf.set(f"spark.sql.{key}", value)

    yield change
    for key in changed:
        spark.conf.unset(key)


@pytest.fixture(scope="module")
def study():
    """Patients with dates as text, exposures, and an estimator that a day's slip would move."""
    rng, dates = np.random.default_rng(0), pd.date_range("2009-03-01", periods=60).astype(str)
    daily = pd.DataFrame({"zip": "a", "date": dates, "pm": rng.normal(size=60)})
    columns = {"on": rng.choice(dates[5:40], 200), "time": rng.integers(1, 15, 200)}
    patients = pd.DataFrame(columns | {"zip": "a", "event": rng.integers(0, 2, 200)})
    return patients, daily, DacCox(time="time", event="event", penalty="none", daily=daily, **DAILY)


def text_of(table, *names, **how):
    """The groups that these columns make. The table has a time `t` and an event `d`."""
    groups = survival_curves(table, time="t", event="d", by=names, **how).steps()
    return [sorted(groups[name]) for name in names]


def on_spark(spark, frame, folder):
    """From a file, so that no Python worker has to send the rows again for each job."""
    frame.to_parquet(folder / "given.parquet", index=False)
    return spark.read.parquet(str(folder / "given.parquet"))


def timed(times):
    return pa.table({"at": times, "t": [1] * len(times), "d": [1] * len(times)})


def test_every_spelling_of_a_zone_gives_sparks_clock(spark, configure, tmp_path):
    path, short = str(tmp_path / "t"), list(spark._jvm.java.time.ZoneId.SHORT_IDS)
    times = [dt.datetime(2009, month, 17, 22, tzinfo=dt.timezone.utc) for month in (1, 7)]
    pq.write_table(timed(times), path)
    frame = spark.sql("VALUES (timestamp'2009-01-17 22:00:00Z'), (timestamp'2009-07-17 22:00:00Z')")
    offsets = ["GMT+08:00", "GMT+8", "UTC-3:30", "UT+0545", "+1", "-00:30", "+08:00:00"]
    for zone in [*short, *offsets, "Z", "UTC", "CET", "Etc/GMT+5", "US/Eastern"]:
        configure("session.timeZone", zone)
        shown = frame.selectExpr("date_format(col1, \"yyyy-MM-dd'T'HH:mm:ss\")").collect()
        assert text_of(path, "at") == [[row[0].removesuffix("T00:00:00") for row in shown]], zone


def test_a_zone_that_python_lacks_is_refused(configure, tmp_path):
    pq.write_table(timed([dt.datetime(2009, 3, 17, tzinfo=dt.timezone.utc)]), tmp_path / "t")
    configure("session.timeZone", "SystemV/AST4")
    with pytest.raises(DataError, match=r"SystemV/AST4.*spark\.sql\.session\.timeZone"):
        text_of(tmp_path / "t", "at")


@pytest.mark.oldest
@pytest.mark.parametrize(
    ("zone", "stored"),
    [("Europe/Berlin", "INT96"), ("PST", "TIMESTAMP_MICROS"), ("GMT+08:00", "TIMESTAMP_MILLIS")],
)
def test_midnight_keeps_its_day(spark, configure, tmp_path, zone, stored):
    configure("session.timeZone", zone)
    configure("parquet.outputTimestampType", stored)
    configure("parquet.int96RebaseModeInWrite", "CORRECTED")
    configure("parquet.datetimeRebaseModeInWrite", "CORRECTED")
    days = spark.sql(f"SELECT explode(array{tuple(DAYS)}) AS day")
    frame = days.selectExpr("to_timestamp(day) AS at", "to_timestamp_ntz(day) AS clock", *TIMED)
    frame.write.parquet(path := str(tmp_path / "t"))
    assert text_of(frame, "at") == text_of(path, "at", engine="spark") == [DAYS]
    assert text_of(path, "at", "clock") == [DAYS] * 2  # the local engine, beside a running session


def test_fit_predict_and_evaluate_agree_with_dates_as_text(spark, configure, study, tmp_path):
    patients, daily, estimator = study
    model = estimator.fit(patients)
    configure("session.timeZone", "GMT+08:00")
    frame = on_spark(spark, patients, tmp_path)
    frame = frame.withColumn("on", frame["on"].cast("timestamp"))
    frame.write.parquet(path := str(tmp_path / "t"))
    assert estimator.fit(frame).loglik == pytest.approx(model.loglik, rel=1e-10)
    assert estimator.fit(path).loglik == pytest.approx(model.loglik, rel=1e-10)
    how = {"times": [7], "daily": daily}
    want = model.predict(patients, **how)["survival_7"]
    assert_allclose(model.predict(path, engine="spark", **how)["survival_7"], want)
    got = model.predict(frame, **how).select("survival_7").collect()
    assert_allclose(sorted(row[0] for row in got), sorted(want))
    concordance = model.evaluate(patients, **how).concordance
    assert model.evaluate(path, **how).concordance == pytest.approx(concordance)


@pytest.mark.oldest
@pytest.mark.parametrize("int96", [False, True])
def test_with_no_session_times_that_are_not_midnight_are_a_warning(
    no_session, study, tmp_path, int96
):
    patients, _, estimator = study
    for zone, n_warnings in [("UTC", 0), ("Europe/Berlin", 1)]:
        at = pd.to_datetime(patients["on"]).dt.tz_localize(zone).dt.tz_convert("UTC")
        table = pa.Table.from_pandas(patients.assign(on=at, unused=at + pd.Timedelta(hours=1)))
        pq.write_table(table, tmp_path / "t", use_deprecated_int96_timestamps=int96)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DacCoxWarning)
            estimator.fit(tmp_path / "t")
        said = [str(warning.message) for warning in caught if "midnight" in str(warning.message)]
        assert len(said) == n_warnings
        assert all("'on'" in text and "200 rows" in text for text in said)


def test_instants_beside_dates_are_a_warning_too(no_session, tmp_path):
    pq.write_table(pa.table({"on": [dt.date(2009, 3, 17)]}), tmp_path / "a.parquet")
    at = pa.array([1_237_244_400_000], pa.timestamp("ms", "UTC"))
    pq.write_table(pa.table({"on": at}), tmp_path / "b.parquet")
    with pytest.warns(DacCoxWarning, match="'on' holds instants in some files"):
        cells(tmp_path)


@pytest.mark.parametrize("int96", [False, True])
def test_a_files_own_zone_holds_locally_and_is_a_warning_on_spark(
    spark, configure, tmp_path, int96
):
    midnight = dt.datetime(2009, 3, 17, tzinfo=zoneinfo.ZoneInfo("Asia/Tokyo"))
    path = str(tmp_path / "t")
    pq.write_table(timed([midnight]), path, use_deprecated_int96_timestamps=int96)
    configure("session.timeZone", "UTC")
    assert text_of(path, "at") == [["2009-03-17"]]
    with pytest.warns(DacCoxWarning, match="written in the time zone Asia/Tokyo"):
        assert text_of(path, "at", engine="spark") == [["2009-03-16T15:00:00"]]
    configure("session.timeZone", "GMT+9")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*time zone", DacCoxWarning)
        assert text_of(path, "at", engine="spark") == [["2009-03-17"]]


@pytest.mark.oldest
def test_the_old_calendar_is_left_to_spark(spark, configure, tmp_path, monkeypatch):
    configure("session.timeZone", "America/New_York")
    configure("parquet.datetimeRebaseModeInWrite", "LEGACY")
    configure("parquet.int96RebaseModeInWrite", "LEGACY")
    old = "date'1000-01-01' AS day, timestamp'1890-07-01' AS at, date'2009-03-17' AS recent"
    frame, path = spark.sql(f"SELECT {old}").selectExpr("*", *TIMED), str(tmp_path / "old")
    frame.write.parquet(path)
    assert pq.read_table(path)["day"][0].as_py() != dt.date(1000, 1, 1)
    assert text_of(path, "day", "at", engine="spark") == [["1000-01-01"], ["1890-07-01"]]
    for name in ("day", "at"):
        with pytest.raises(DataError, match=rf"'{name}'.*calendar of Spark 2.*engine=.spark"):
            text_of(path, name)
    assert text_of(path, "recent") == [["2009-03-17"]]

    # A file without such days needs none of Spark's readers, which are slower.
    frame.select("recent").write.parquet(path := str(tmp_path / "recent"))
    monkeypatch.setattr(type(spark.read), "load", None)
    with pytest.raises(DataError, match=r"no column 't'.*recent"):
        text_of(path, "recent", engine="spark")


def test_the_cohort_takes_its_dates_in_the_sessions_zone(
    spark, configure, mount, tmp_path, no_figures
):
    uri, folder = mount  # which also shows that a cohort's side files reach a URI
    configure("session.timeZone", "JST")
    claims = spark.sql(
        "VALUES ('a', timestamp'2010-03-01', timestamp'2010-03-05', '01', '4280') "
        "AS t(BENE_ID, CLM_ADMSN_DT, NCH_BENE_DSCHRG_DT, PTNT_DSCHRG_STUS_CD, ICD_DGNS_CD1)"
    )
    claims.coalesce(1).write.parquet(path := str(tmp_path / "claims"))
    people = spark.sql(
        "SELECT 'a' AS BENE_ID, timestamp'1935-03-05' AS BENE_BIRTH_DT, "
        "timestamp'2010-03-10' AS BENE_DEATH_DT, '1' AS SEX_IDENT_CD, '1' AS BENE_RACE_CD"
    )
    people.createOrReplaceTempView("people_in_tokyo")
    tables = ["--claims", path, "--beneficiaries", "people_in_tokyo", "--output", f"{uri}/cohort"]
    succeeds(daccox("cohort", *tables, "--study-end=2010-12-31"))
    spark.catalog.dropTempView("people_in_tokyo")
    (row,) = pq.read_table(folder / "cohort").to_pylist()
    assert (row["index_date"], row["time"], row["outcome"]) == (dt.date(2010, 3, 5), 5, "death")
    assert pd.read_csv(folder / "cohort/_attrition.csv")["remaining"].iloc[-1] == 1


@pytest.mark.oldest
def test_a_model_without_exposures_predicts_from_timestamps(spark, configure, study, tmp_path):
    patients = study[0].assign(x=np.arange(200) % 7, on=["2009-03-01", "2009-03-02"] * 100)
    model = DacCox(time="time", event="event", covariates="x", strata="on").fit(patients)
    configure("session.timeZone", "PST")
    frame = on_spark(spark, patients, tmp_path)
    got = model.predict(frame.withColumn("on", frame["on"].cast("timestamp")), [3])
    want = model.predict(patients, [3])["survival_3"]
    assert_allclose([row[0] for row in got.select("survival_3").collect()], want)
