"""What the tests run in the cluster's driver, which is a process of its own."""

import json
import os
import signal
import socket
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest import mock

import psutil
from engines.steps import at_step

from cluster import faults, sample
from cluster.faults import session
from cluster.standalone import CONNECT_SERVER, connect_url_of, is_alive, wait_for
from spark_daccox import DacCox, DataError
from spark_daccox.cli import main

NEVER = "1000000"
# On in a Connect server, and off in a PySpark driver. This process is both.
ISOLATION = "spark.sql.artifact.isolation.enabled"


def start(cluster, serves_connect):
    from pyspark import SparkConf, SparkContext

    os.environ.update(cluster.environment)
    os.chdir(cluster.folder)
    Path("events").mkdir()
    settings = cluster.settings | {
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": (cluster.folder / "events").as_uri(),
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
        "spark.speculation": "true",
        "spark.speculation.efficiency.enabled": "false",
        "spark.speculation.quantile": "0.5",
        "spark.speculation.multiplier": NEVER,
    }
    if serves_connect:
        settings |= CONNECT_SERVER | {ISOLATION: "true"}
    context = SparkContext(appName="tests", conf=SparkConf().setAll(list(settings.items())))
    context.setLogLevel("OFF")
    # Every test relies on a command's making a session of a user's context, and leaving it running.
    flags = ["--engine", "spark", "--input", "rows", "--output", "events", *sample.FLAGS]
    assert command("fit", *flags) == 2  # as that output exists
    session().conf.set(ISOLATION, "false")
    return importable(session())


def connect_url():
    return connect_url_of(session())


def importable(spark):
    """Which of the package and the libraries that only a driver needs the executors have."""

    def look(frames):
        from importlib.util import find_spec

        import pandas as pd

        names = ["spark_daccox", "jinja2", "matplotlib", "threadpoolctl", "scipy"]
        yield pd.DataFrame({"name": [name for name in names if find_spec(name)]})

    found = spark.range(2, numPartitions=2).mapInPandas(look, "name string").collect()
    return {row.name for row in found}


def _context():
    return session().sparkContext._jsc.sc()


def _events():
    _context().listenerBus().waitUntilEmpty()
    (log,) = Path("events").glob("app-*")
    return log.read_text().split("\n")[:-1]


@contextmanager
def _recorded():
    """From Spark's own event log: the tasks that ended meanwhile, by their job's description."""
    tasks, jobs, seen = defaultdict(list), {}, len(_events())
    yield tasks
    for event in map(json.loads, _events()[seen:]):
        if event["Event"] == "SparkListenerStageSubmitted":
            jobs[event["Stage Info"]["Stage ID"]] = event["Properties"].get("spark.job.description")
        elif event["Event"] == "SparkListenerTaskEnd":
            task = {
                "end": event["Task End Reason"]["Reason"],
                "kind": event["Task Type"],
                "host": event["Task Info"]["Host"],
                "speculative": event["Task Info"]["Speculative"],
            }
            tasks[jobs.get(event["Stage ID"])].append(task)


def fit(table, **keywords):
    """The estimates or the refusal, and the tasks."""
    with _recorded() as tasks:
        try:
            model = DacCox(**sample.MODEL, engine="spark", **keywords).fit(table)
            outcome = sample.numbers(model.summary())
        except DataError as error:
            outcome = error
    assert not n_cached()
    return outcome, tasks


def n_cached():
    return _context().getPersistentRDDs().size()


def command(*arguments):
    return main(list(map(str, arguments)))


def _kill_executor(workers, pid):
    parents = psutil.Process(pid).parents()
    (executor,) = [process for process in parents if process.ppid() in workers]
    executor.kill()


def fit_and_kill(path, step, folder, workers):
    with faults.stalled(step, folder, partial(_kill_executor, workers)):
        return fit(path)


def fit_with_stragglers(path, steps, folder):
    settings = _context().conf()  # read anew for each stage
    with ExitStack() as stack:
        for step in steps:
            stack.enter_context(faults.stalled(step, folder))
        stack.callback(settings.set, "spark.speculation.multiplier", NEVER)
        settings.set("spark.speculation.multiplier", "2")
        return fit(path)


def _lose_everything():
    """Cached blocks and shuffle files, as when every executor has been replaced."""
    cached = list(session().sparkContext._jsc.getPersistentRDDs())
    assert cached
    for number in cached:
        _context().unpersistRDD(number, True)  # behind the back of the DataFrame that holds it
    for file in list(Path("scratch").rglob("shuffle_*")):
        file.unlink(missing_ok=True)


def fit_and_lose_blocks(path, step):
    with at_step(step, _lose_everything):
        return fit(path)


def fit_and_rewrite(path, step):
    def rewrite():
        sample.rows(seed=1)[:450].to_parquet(f"{path}/b.parquet", index=False)
        _lose_everything()

    with at_step(step, rewrite):
        return fit(path)


def fit_a_frame_that_changes(step, folder):
    """One covariate changes in one partition. The rows, times and events stay as they were."""
    marker, rows = str(folder / "changed"), sample.rows()

    def make(frames):
        for frame in frames:
            part = rows.iloc[frame["id"]]
            has_changed = os.path.exists(marker) and frame["id"][0] > 0
            yield part.assign(x1=-part["x1"]) if has_changed else part

    def change():
        if not os.path.exists(marker):
            Path(marker).touch()
            _lose_everything()

    schema = "time double, event long, x1 double, x2 double, x3 double"
    table = session().range(len(rows), numPartitions=2).mapInPandas(make, schema)
    with at_step(step, change):
        return fit(table)


def fit_on_a_disk_that_is_not_shared(path, staging):
    """Spark sees just this when a task commits its file to another machine's disk."""
    from pyspark.sql import DataFrameWriter

    write = DataFrameWriter.parquet

    def write_and_lose(self, place):
        write(self, place)
        for part in sorted(Path(place).glob("part-*"))[1:]:
            part.unlink()

    with mock.patch.object(DataFrameWriter, "parquet", write_and_lose):
        return fit(path, staging=staging)


def interrupt(step, folder, *arguments):
    """The command's exit status, once the task that hung in this step has been ended."""
    hung = []

    def press_ctrl_c(pid):
        hung.append(psutil.Process(pid))
        os.kill(os.getpid(), signal.SIGINT)

    with faults.stalled(step, folder, press_ctrl_c):
        status = command(*arguments)
    wait_for(lambda: not is_alive(hung[0]), "the task to end")
    return status


def interrupt_and_lose_connections(*arguments):
    """After Ctrl-C, Py4J's JVM closes every connection. Here it is late, and hits two new ones."""
    from py4j.clientserver import ClientServerConnection as Connection

    greet, doomed = Connection._authenticate_connection, [True, True]

    def greet_or_lose(connection):
        if sys.exc_info()[1] and doomed and doomed.pop():
            connection.socket.shutdown(socket.SHUT_RDWR)
        greet(connection)

    with mock.patch.object(Connection, "_authenticate_connection", greet_or_lose):
        status = interrupt(*arguments)
    assert not doomed
    return status


def interrupt_and_cut_off_the_uncaching(*arguments):
    """Py4J's JVM is later still, and closes them while the cache waits for the cancelled task."""
    from py4j.protocol import Py4JError

    spark = session()
    kind, cuts = type(spark.range(0)), []
    unpersist = kind.unpersist

    def close_connections(frame):
        with suppress(Py4JError, OSError):  # the JVM may have just done so itself
            wait_for(lambda: not frame.storageLevel.useMemory, "Spark to forget the DataFrame")
            ours = spark.sparkContext._gateway._gateway_client.get_thread_connection()
            ours.shutdown_socket(ours.socket.getsockname()[1], ours.socket.getpeername()[1])

    def unpersist_or_be_cut_off(frame, blocking=False):
        if sys.exc_info()[1] and not cuts:
            cuts.append(pool.submit(close_connections, frame))
        return unpersist(frame, blocking)

    with (
        ThreadPoolExecutor(1) as pool,
        mock.patch.object(kind, "unpersist", unpersist_or_be_cut_off),
    ):
        status = interrupt(*arguments)
    cuts[0].result()
    return status


def active_jobs():
    _context().listenerBus().waitUntilEmpty()
    return session().sparkContext.statusTracker().getActiveJobsIds()


def _daily_study(folder):
    """Patients from a join and an aggregate, and exposures from an aggregate."""
    read = session().read.parquet
    daily = read(f"{folder}/monitors").groupBy("zip", "date").agg({"pm": "avg"})
    visits = read(f"{folder}/visits").groupBy("id").agg({"x3": "avg"}).toDF("id", "x3")
    return read(f"{folder}/patients").join(visits.hint("merge"), "id"), daily.toDF(
        "zip", "date", "pm"
    )


def fit_and_predict(folder):
    patients, daily = _daily_study(folder)
    with mock.patch("spark_daccox.limits.BROADCAST_BYTES", 0):
        model = DacCox(**sample.MODEL, **sample.DAILY, daily=daily).fit(patients)
        predicted = model.predict(patients, 10).select("id", "survival_10").collect()
    return sample.numbers(model.summary()), [row[1] for row in sorted(predicted)]


def fit_and_predict_with_kills(folder, steps, markers, workers):
    with ExitStack() as stack, _recorded() as tasks:
        for step in steps:
            stack.enter_context(faults.stalled(step, markers, partial(_kill_executor, workers)))
        outcome = fit_and_predict(folder)
    return outcome, tasks


def _resize(n):
    """As dynamic allocation does, but at a known moment."""
    no_hosts = session()._jvm.PythonUtils.toScalaMap({})
    assert _context().requestTotalExecutors(n, 0, no_hosts)
    if not n:
        _context().killExecutors(_context().getExecutorIds())
    wait_for(lambda: _context().getExecutorIds().size() == n, f"{n} executors")


def fit_and_predict_while_growing(folder):
    """From no executor. One comes once a job waits, and another after the rows have been read."""
    session().sparkContext._jvm.System.gc()
    _resize(0)
    with ThreadPoolExecutor(1) as pool, _recorded() as tasks:
        pool.submit(lambda: wait_for(active_jobs, "a job") and _resize(1))
        with at_step("pass 1", partial(_resize, 2)):
            outcome = fit_and_predict(folder)
    return outcome, tasks


def fit_a_frame_that_comes_back_in_another_order(step, folder):
    marker, rows = str(folder / "lost"), sample.rows().reset_index(names="id")

    def make(frames):
        for frame in frames:
            yield rows.iloc[frame["id"][:: -1 if os.path.exists(marker) else 1]]

    def lose():
        if not os.path.exists(marker):
            Path(marker).touch()
            _lose_everything()

    schema = "id long, time double, event long, x1 double, x2 double, x3 double"
    table = session().range(len(rows), numPartitions=2).mapInPandas(make, schema)
    with at_step(step, lose):
        return fit(table, id="id")
