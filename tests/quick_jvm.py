"""Spark's settings for the tests, with an archive of the classes that every Spark loads.

The tests start some twenty JVMs, and the archive spares each about four seconds. It is made once,
by running this file. A JVM that cannot use it starts as usual.
"""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

SETTINGS = Path(__file__).with_name("spark_conf")


def jars():
    """These go first on the class path: an archive cannot follow the folder of settings."""
    from pyspark.find_spark_home import _find_spark_home

    folder = Path(_find_spark_home(), "jars")
    return os.pathsep.join(map(str, [*folder.glob("slf4j-api-*"), folder / "*"]))


def settings_with(flag, folder):
    shutil.copytree(
        SETTINGS, folder, ignore=shutil.ignore_patterns("__pycache__"), dirs_exist_ok=True
    )
    for name, line in [
        ("java-opts", f'"{flag}" -Xlog:cds*=off'),
        ("spark-defaults.conf", f"spark.driver.extraClassPath {jars()}"),
    ]:
        with open(Path(folder, name), "a") as file:
            print(line, file=file)
    return str(folder)


def settings(folder, cache):
    """Fills the folder for SPARK_CONF_DIR."""
    home = os.environ.get("JAVA_HOME")
    java = Path(f"{home}/bin/java" if home else shutil.which("java")).resolve()
    made_by = [
        (path, path.stat().st_mtime) for path in (java, Path(jars().split(os.pathsep)[-1]).parent)
    ]
    place, version = (hashlib.sha256(repr(x).encode()).hexdigest()[:8] for x in (jars(), made_by))
    archive = cache / f"{place}-{version}.jsa"
    with open(cache / f"{place}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # the other worker needs it too
        if not archive.exists():
            for stale in cache.glob(f"{place}-*"):
                stale.unlink()
            record(archive)
    if not archive.exists():
        return str(SETTINGS)
    return settings_with(f"-XX:SharedArchiveFile={archive}", folder)


def record(archive):
    draft = archive.with_suffix(".draft")
    with tempfile.TemporaryDirectory() as folder:
        conf = settings_with(f"-XX:ArchiveClassesAtExit={draft}", Path(folder, "conf"))
        environment = os.environ | {"SPARK_CONF_DIR": conf, "PYSPARK_PYTHON": sys.executable}
        command = [sys.executable, __file__]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
    if done.returncode == 0 and draft.exists():
        draft.replace(archive)


def usual_work():
    from pyspark.sql import SparkSession

    builder = SparkSession.builder.master("local[1]").config("spark.sql.shuffle.partitions", 2)
    # A master and its workers always have a web server.
    spark = builder.config("spark.ui.enabled", "true").config("spark.ui.port", 0).getOrCreate()
    spark.range(9).selectExpr("id", "cast(id AS string) AS s", "id / 2 AS x").write.parquet("rows")
    rows = spark.read.parquet("rows")
    kept = rows.repartition(2, "id").mapInArrow(lambda some: some, rows.schema).persist()
    joined = kept.join(rows.groupBy("id").count().hint("merge"), "id")
    joined.mapInPandas(lambda some: some, joined.schema).collect()
    java = spark.sparkContext._gateway.proc
    spark.stop()
    java.stdin.close()
    sys.exit(java.wait())  # it writes the archive as it ends


if __name__ == "__main__":
    usual_work()
