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

from spark_daccox import DacCox, DacCoxModel
from spark_daccox.cli import main
from spark_daccox.io import storage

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


def test_a_fit_with_staging_and_its_predictions(spark, place):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"t": rng.exponential(size=300), "d": 1, "x": rng.normal(size=300)})
    storage.write_folder(f"{place}/in", {"rows.csv": table.to_csv(index=False).encode()}, False)
    rows = ["--engine=spark", f"--input={place}/in/rows.csv"]
    flags = ["--time=t", "--event=d", "--covariates=x", "--penalty=none", f"--staging={place}/s"]

    assert main(["fit", *rows, *flags, f"--output={place}/model"]) == 0
    assert main(["predict", *rows, f"--model={place}/model", f"--output={place}/out"]) == 0

    expected = DacCox(time="t", event="d", covariates="x", penalty="none").fit(table)
    assert DacCoxModel.load(f"{place}/model").loglik == pytest.approx(expected.loglik)
    found = spark.read.parquet(f"{place}/out").toPandas()["linear_predictor"]
    wanted = expected.predict(table)["linear_predictor"]
    np.testing.assert_allclose(np.sort(found), np.sort(wanted), atol=1e-6)


@pytest.mark.parametrize("entries", ["", "user:ann:r-x,default:user:ann:r-x"])
def test_overwrite_keeps_the_permissions_the_group_and_the_access_list(spark, place, entries):
    hadoop = spark._jvm.org.apache.hadoop.fs
    path = hadoop.Path(f"{place}/rows")
    files = path.getFileSystem(spark._jsc.hadoopConfiguration())

    def access():
        status = files.getFileStatus(path)
        return status.getPermission().toString(), files.getAclStatus(path).toString()

    storage.write_frame(spark.range(1), f"{place}/rows", overwrite=False)
    files.setPermission(path, hadoop.permission.FsPermission("700"))
    files.setOwner(path, None, "study")
    if entries:
        files.modifyAclEntries(path, hadoop.permission.AclEntry.parseAclSpec(entries, True))
    before = access()

    storage.write_frame(spark.range(2), f"{place}/rows", overwrite=True)

    assert spark.read.parquet(f"{place}/rows").count() == 2
    assert access() == before
