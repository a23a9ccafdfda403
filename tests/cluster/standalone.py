"""A standalone master and two workers on loopback, whose executors lack the package."""

import os
import re
import subprocess
import time
import venv
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import psutil
import quick_jvm
from packaging.requirements import Requirement

FOUR = ("numpy", "scipy", "pandas", "pyarrow")
MOUNT = "viewfs://test/data"
# Two names for one address: Spark starts a speculative task only on another host.
HOSTS = ("127.0.0.1", "localhost")
# Each server takes its own port. One that was found free beforehand may be gone by then.
ANY_PORT = "0"
CONNECT_SERVER = {
    "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
    "spark.connect.grpc.binding.address": "127.0.0.1",
    "spark.connect.grpc.binding.port": ANY_PORT,
}
PATIENCE = 360  # seconds, with room for other tests on the same cores


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return found


def connect_url_of(spark):
    """Where the Connect server in this session's JVM listens."""
    service = getattr(spark._jvm.org.apache.spark.sql.connect.service, "SparkConnectService$")
    return f"sc://127.0.0.1:{getattr(service, 'MODULE$').localPort()}"


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def end(pid):
    """Kill a process that the tests started, and all that it started."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        for process in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


@contextmanager
def running(command, **how):
    with subprocess.Popen(list(map(str, command)), **how) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                end(process.pid)


def python_with(folder, *names):
    """A Python that has these libraries, what they require, and nothing else."""
    venv.create(folder, symlinks=True)
    (site,) = folder.glob("lib/*/site-packages")
    waiting = list(names)
    while waiting:
        library = metadata.distribution(waiting.pop())
        for top in {file.parts[0] for file in library.files} - {"..", "__pycache__"}:
            if not (site / top).is_symlink():
                (site / top).symlink_to(library.locate_file(top))
        for needed in map(Requirement, library.requires or []):
            if needed.marker is None or needed.marker.evaluate({"extra": ""}):
                waiting.append(needed.name)
    return str(folder / "bin" / "python")


@dataclass(frozen=True)
class Cluster:
    folder: Path
    environment: dict
    settings: dict
    workers: list  # process ids

    @property
    def mounted(self):
        """The folder behind MOUNT."""
        return self.folder / "mounted"


@contextmanager
def standalone(folder):
    from pyspark.find_spark_home import _find_spark_home

    home = _find_spark_home()
    for name in ("mounted", "scratch"):
        (folder / name).mkdir()
    environment = {
        "SPARK_HOME": home,
        "SPARK_LOCAL_DIRS": str(folder / "scratch"),
        "SPARK_SCALA_VERSION": "2.13",  # only so that the workers do not look for a build tree
        "SPARK_DAEMON_CLASSPATH": quick_jvm.jars(),
        "SPARK_DAEMON_JAVA_OPTS": "-Dspark.master.rest.enabled=false",
        "PYSPARK_PYTHON": python_with(folder / "python", *FOUR, "pyspark"),
        "PYTHONPATH": "",
    }
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.cores.max": "2",
        "spark.executor.cores": "1",
        "spark.executor.extraClassPath": quick_jvm.jars(),
        "spark.locality.wait": "0",
        "spark.scheduler.minRegisteredResourcesRatio": "1",
        "spark.shuffle.io.maxRetries": "0",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.task.maxFailures": "2",
        "spark.ui.showConsoleProgress": "false",
        "spark.hadoop.fs.viewfs.mounttable.test.link./data": (folder / "mounted").as_uri(),
    }
    with ExitStack() as stack:

        def start(name, kind, *arguments):
            log = stack.enter_context(open(folder / f"{name}.log", "w"))
            command = [f"{home}/bin/spark-class", f"org.apache.spark.deploy.{kind}"]
            command += ["--webui-port", ANY_PORT, *arguments]
            how = {"env": os.environ | environment, "cwd": folder, "stdout": log, "stderr": log}
            return stack.enter_context(running(command, **how))

        def has_logged(name, process, pattern):
            log = (folder / f"{name}.log").read_text()
            assert process.poll() is None, log
            return re.search(pattern, log)

        master = start("master", "master.Master", "--host", "127.0.0.1", "--port", ANY_PORT)
        wait_for(lambda: has_logged("master", master, "New state: ALIVE"), "the master")
        url = settings["spark.master"] = has_logged("master", master, r"master at (spark:\S+)")[1]
        size = ["--cores", 2, "--memory", "2g"]  # room for two applications
        workers = {
            host: start(
                host, "worker.Worker", "--host", host, *size, "--work-dir", folder / host, url
            )
            for host in HOSTS
        }
        wait_for(
            lambda: all(has_logged(*one, "Successfully registered") for one in workers.items()),
            "the workers",
        )
        yield Cluster(folder, environment, settings, [worker.pid for worker in workers.values()])
