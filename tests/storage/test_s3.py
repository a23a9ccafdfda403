"""Input, output, saving and loading on an S3 server, which the `bucket` fixture starts."""

import io
import itertools
import json

import numpy as np
import pandas as pd
import pytest
from readers.reading import cells, numbers, once_opened
from storage.writing import check, least_model, loads, with_manifest, write

from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError
from spark_daccox.cli import main

FLAGS = ["--time", "time", "--event", "event", "--covariates", "x", "--penalty", "none"]
ROWS = pd.DataFrame({"time": [1, 2, 3], "event": [1, 1, 0], "x": [1, 0, 1]})
COEF = -np.log(2) / 2  # with r = exp(coef), r / (2r + 1) / (r + 1) is greatest where 2r² = 1


def parquet(frame):
    return pd.DataFrame(frame).to_parquet(index=False)


@pytest.mark.slow
def test_a_study_runs_in_a_bucket(engine, bucket, no_figures):
    """Spark comes first, or it would keep the endpoint."""
    bucket.put("rows/k=1/a.parquet", parquet(ROWS[:2]))
    bucket.put("rows/k=2/a.parquet", parquet(ROWS[2:]))
    if engine == "spark":  # Its workers began before the bucket, so they lack the environment.
        rows = f"s3://test:test@{bucket.name}/rows{bucket.options}"
    else:
        rows = f"{bucket.uri}/rows"
    given, fit = ["--input", rows, "--engine", engine], f"{bucket.uri}/results/fit"
    assert main(["fit", *given, *FLAGS, "--output", fit]) == 0
    assert DacCoxModel.load(fit).summary()["coef"].item() == pytest.approx(COEF, abs=1e-6)

    given += ["--model", fit, "--overwrite", "--output"]
    for _ in range(2 if engine == "local" else 1):
        assert main(["predict", *given, f"{bucket.uri}/results/p.csv"]) == 0
    predicted = pd.read_csv(io.BytesIO(bucket.get("results/p.csv")))["linear_predictor"]
    assert predicted[0] - predicted[1] == pytest.approx(COEF, abs=1e-6)
    assert not [key for key in bucket.files() if ".daccox" in key]


@pytest.mark.oldest
def test_a_glob_keeps_the_uris_options(bucket, monkeypatch, dead_end):
    bucket.put("t/a1.csv", b"x\n1\n")
    bucket.put("t/b1.csv", b"x\n2\n")
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{dead_end}")
    assert cells(f"{bucket.uri}/t/a?.csv{bucket.options}") == {"x": [1]}


@pytest.mark.oldest
def test_a_wide_file_takes_a_handful_of_requests(bucket):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 600))).add_prefix("x")
    bucket.put("wide.parquet", parquet(wide.assign(d=0, t=1)))
    bucket.requests.clear()
    with pytest.raises(DataError, match=r"no event .* 200 usable rows"):  # after one reading
        DacCox(time="t", event="d", covariates="x*").fit(f"{bucket.uri}/wide.parquet")
    assert sum(method == "GET" for method, _ in bucket.requests) <= 8
    assert len(bucket.requests) <= 15
    assert cells(f"{bucket.uri}/wide.parquet") == wide.assign(d=0, t=1).to_dict("list")


def test_partitions_are_listed_together(bucket):
    for part in range(20):
        bucket.put(f"t/k={part}/a.parquet", parquet({"x": [part]}))
    bucket.requests.clear()
    with pytest.raises(DataError, match=r"no column 'other'.*columns are: .?x.?, .?k"):
        numbers(f"{bucket.uri}/t", "other")
    assert len({path for _, path in bucket.requests if path.endswith(".parquet")}) == 20
    assert len([path for _, path in bucket.requests if not path.endswith(".parquet")]) <= 5


def test_times_listed_in_milliseconds_are_not_a_change(bucket, monkeypatch):
    bucket.lists_milliseconds = True  # as MinIO does
    bucket.put("t/a.csv", b"x\n1\n")
    (listed,) = bucket.client.list_objects_v2(Bucket=bucket.name)["Contents"]
    assert listed["LastModified"].microsecond == 678_000
    assert cells(f"{bucket.uri}/t") == {"x": [1]}
    once_opened(monkeypatch, lambda: bucket.put("t/a.csv", b"x\n12\n"))
    with pytest.raises(DataError, match=r"a\.csv .*changed"):
        cells(f"{bucket.uri}/t")


@pytest.mark.oldest
def test_markers_and_table_logs_are_seen(bucket):
    for number in "12":
        bucket.put(f"t/_started_{number}", b"")
        bucket.put(f"t/part-0-tid-{number}-a.parquet", parquet({"x": [number]}))
    bucket.put("t/_committed_2", json.dumps({"added": ["part-0-tid-2-a.parquet"], "removed": []}))
    for path in ("t", "t/*.parquet"):
        with pytest.warns(DacCoxWarning, match="commit markers"):
            assert cells(f"{bucket.uri}/{path}") == {"x": [2]}
    bucket.put("t/_delta_log/0.json", b"{}")
    with pytest.raises(DataError, match="Delta"):
        cells(f"{bucket.uri}/t")


@pytest.mark.slow
def test_a_write_that_fails_at_any_step_leaves_one_whole_output(bucket, no_session):
    out, old = f"{bucket.uri}/out", with_manifest(least_model())
    for name, content in old.items():
        bucket.put(f"out/{name}", content)
    for step in itertools.count():
        copies = itertools.count()

        def lost(request, step=step, copies=copies):
            """From this copy on, the server refuses everything: as good as a kill."""
            if "x-amz-copy-source" in request.headers and next(copies) == step:
                bucket.refusal = lambda _: 403
                return 403

        bucket.refusal = lost
        status, said = write(out, "--overwrite")
        if not status:
            break
        assert "Cannot write" in said
        bucket.refusal = None
        assert loads(out)
        assert check(out, "--overwrite") == ""  # The next run puts things right.
        assert {name: bucket.get(f"out/{name}") for name in old} == old
        assert "out/tests.csv" not in bucket.files()
    assert step == 5  # three files out, and two in
    assert bucket.get("out/tests.csv").startswith(b"variable,")
    assert [key for key in bucket.files() if key.startswith("out/")] == [
        "out/_daccox.json",
        "out/tests.csv",
    ]


def unsigned(request):
    return None if "Credential=test/" in request.headers.get("Authorization", "") else 403


@pytest.fixture
def no_credentials(bucket, monkeypatch):
    bucket.put("data/t.parquet", parquet(ROWS))
    bucket.refusal = unsigned
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    bucket.requests.clear()


@pytest.mark.oldest
def test_no_credentials_is_a_clear_error_at_once(engine, bucket, no_credentials):
    estimator = DacCox(time="time", event="event", covariates="x", engine=engine)
    with pytest.raises(DataError, match=r"Cannot open s3://.*credentials"):
        estimator.fit(f"{bucket.uri}/data/t.parquet")
    assert "Cannot write s3://" in check(f"{bucket.uri}/fit")
    assert 0 < len(bucket.requests) <= 4


@pytest.fixture
def sparks_own(bucket, hadoop_settings, tmp_path):
    """The folder that Spark, and only Spark, opens as s3://BUCKET/data."""
    hadoop_settings(
        {
            "fs.s3.impl": "org.apache.hadoop.fs.viewfs.ViewFileSystemOverloadScheme",
            f"fs.viewfs.mounttable.{bucket.name}.link./data": tmp_path.as_uri(),
        }
    )
    return tmp_path


def test_credentials_that_only_spark_has_are_used(
    spark, bucket, no_credentials, sparks_own, no_figures
):
    ROWS.to_parquet(sparks_own / "t.parquet")
    estimator = DacCox(time="time", event="event", covariates="x", penalty="none", engine="spark")
    estimator.fit(f"{bucket.uri}/data/t.parquet").save(f"{bucket.uri}/data/fit")
    assert bucket.requests  # pyarrow was refused
    saved = DacCoxModel.load(sparks_own / "fit")
    assert saved.summary()["coef"].item() == pytest.approx(COEF, abs=1e-6)


def test_sparks_own_endpoint_decides_which_bucket_is_meant(
    spark, bucket, sparks_own, hadoop_settings, dead_end
):
    bucket.put("data/t.parquet", parquet({"x": ["pyarrow's"]}))
    (sparks_own / "t.parquet").write_bytes(parquet({"x": ["Spark's"]}))
    hadoop_settings({"fs.s3a.endpoint": f"http://{dead_end}"})
    assert cells(f"{bucket.uri}/data/t.parquet", engine="spark") == {"x": ["Spark's"]}
