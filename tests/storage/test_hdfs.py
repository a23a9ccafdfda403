"""A real HDFS on loopback. `make test-hdfs` fetches its jars, and names them in HADOOP_JARS."""

import os
import socket
import subprocess
import time
import uuid
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cluster.sample import CLAIMS, COHORT, PEOPLE

from spark_daccox import DacCox, DacCoxModel
from spark_daccox.cli import main

pytestmark = pytest.mark.skipif("HADOOP_JARS" not in os.environ, reason="run make test-hdfs")

SERVERS = "org.apache.hadoop.hdfs.server"


@pytest.fixture(scope="module")
def hdfs(tmp_path_factory):
    """Its URI."""
    home = tmp_path_factory.mktemp("hdfs")
    jars = next(Path(os.environ["HADOOP_JARS"]).rglob("hadoop-hdfs-*.jar")).parent
    with socket.create_server(("127.0.0.1", 0)) as free:
        uri = f"hdfs://127.0.0.1:{free.getsockname()[1]}"
    listeners = ["namenode.http-", "datanode.", "datanode.http.", "datanode.ipc."]
    settings = {f"dfs.{name}address": "127.0.0.1:0" for name in listeners} | {
        "fs.defaultFS": uri,
        "hadoop.tmp.dir": home,
        "dfs.datanode.hostname": "127.0.0.1",
        "dfs.replication": 1,
        "dfs.webhdfs.enabled": "false",
        "dfs.namenode.acls.enabled": "true",
    }
    rows = "".join(
        f"<property><name>{k}</name><value>{v}</value></property>" for k, v in settings.items()
    )
    for name in ("core-site.xml", "hdfs-site.xml"):
        (home / name).write_text(f"<configuration>{rows}</configuration>")
    for name in ("hdfs", "datanode", "static"):
        (home / "webapps" / name).mkdir(parents=True)
    (home / "log4j.properties").write_text("log4j.rootLogger=OFF")
    java = ["java", "-Xmx256m", "-cp", f"{home}:{jars}/*"]
    subprocess.run([*java, f"{SERVERS}.namenode.NameNode", "-format"], check=True)
    with ExitStack() as stack:
        for server in ("namenode.NameNode", "datanode.DataNode"):
            stack.callback(
                stack.enter_context(subprocess.Popen([*java, f"{SERVERS}.{server}"])).kill
            )
        write = [*java, "org.apache.hadoop.fs.FsShell", "-put", "-f", home / "core-site.xml", "/up"]
        for _ in range(40):
            if not subprocess.run(write, capture_output=True).returncode:
                break
            time.sleep(1)
        else:
            pytest.fail("HDFS did not start")
        yield uri


@pytest.fixture
def place(spark, hdfs):
    return f"{hdfs}/{uuid.uuid4().hex}"


@pytest.fixture
def put(spark, place, tmp_path):
    """Copies text to a file on HDFS, and gives its URI."""

    def copy(name, text):
        (tmp_path / name).write_text(text)
        paths = (f"{folder}/{name}" for folder in (tmp_path.as_uri(), place))
        here, there = map(spark._jvm.org.apache.hadoop.fs.Path, paths)
        there.getFileSystem(spark._jsc.hadoopConfiguration()).copyFromLocalFile(here, there)
        return there.toString()

    return copy


def test_a_fit_with_staging_and_its_predictions(spark, place, put):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"t": rng.exponential(size=300), "d": 1, "x": rng.normal(size=300)})
    rows = ["--engine=spark", f"--input={put('rows.csv', table.to_csv(index=False))}"]
    flags = ["--time=t", "--event=d", "--covariates=x", "--penalty=none", f"--staging={place}/s"]

    assert main(["fit", *rows, *flags, f"--output={place}/model"]) == 0
    assert main(["predict", *rows, f"--model={place}/model", f"--output={place}/out"]) == 0

    expected = DacCox(time="t", event="d", covariates="x", penalty="none").fit(table)
    assert DacCoxModel.load(f"{place}/model").loglik == pytest.approx(expected.loglik)
    found = spark.read.parquet(f"{place}/out").toPandas()["linear_predictor"]
    wanted = expected.predict(table)["linear_predictor"]
    np.testing.assert_allclose(np.sort(found), np.sort(wanted), atol=1e-6)


@pytest.mark.parametrize("entries", ["", "user:ann:r-x,default:user:ann:r-x"])
def test_overwrite_keeps_the_permissions_the_group_and_the_access_list(
    spark, place, put, entries, request
):
    model = request.config.rootpath / "tests/first_release/saved/hidden"
    predict = ["predict", "--engine=spark", f"--model={model}", f"--output={place}/rows"]
    header, row = "age,female,bmi\n", "70,1,25\n"
    hadoop = spark._jvm.org.apache.hadoop.fs
    path = hadoop.Path(f"{place}/rows")
    files = path.getFileSystem(spark._jsc.hadoopConfiguration())

    def access():
        status = files.getFileStatus(path)
        return status.getPermission().toString(), files.getAclStatus(path).toString()

    assert main([*predict, "--input", put("one.csv", header + row)]) == 0
    files.setPermission(path, hadoop.permission.FsPermission("700"))
    files.setOwner(path, None, "study")
    if entries:
        files.modifyAclEntries(path, hadoop.permission.AclEntry.parseAclSpec(entries, True))
    before = access()

    assert main([*predict, "--input", put("two.csv", header + 2 * row), "--overwrite"]) == 0

    assert spark.read.parquet(f"{place}/rows").count() == 2
    assert access() == before


def test_a_cohort(spark, place, put):
    flags = ["--claims", put("claims.csv", CLAIMS), "--beneficiaries", put("people.csv", PEOPLE)]

    assert main(["cohort", *flags, "--study-end=2010-12-31", f"--output={place}/cohort"]) == 0

    cohort = spark.read.parquet(f"{place}/cohort").select("id", "time", "event")
    assert sorted(map(list, cohort.collect())) == COHORT
