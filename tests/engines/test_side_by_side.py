import signal
import threading
import time

from engines.steps import in_tasks
from study.running import SMALL, command


def test_spark_jobs_are_named_and_end_with_an_interrupt(spark, tmp_path):
    name, finished, is_over = tmp_path / "name", tmp_path / "finished", threading.Event()

    def hanging(function):
        def hang(batches):
            from pyspark import TaskContext

            job = TaskContext.get().getLocalProperty("spark.job.description")
            if "replicate 2" in job:
                name.write_text(job)
                time.sleep(120)
                finished.touch()
            yield from function(batches)

        return hang

    def saved():
        return [path.name for path in tmp_path.glob("study/replicates/*/0*.json")]

    def press_ctrl_c():
        while not is_over.wait(0.05):
            if name.exists() and saved():
                return signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=press_ctrl_c).start()
    try:
        with in_tasks(spark, hanging):
            assert (
                command("study", tmp_path / "study", **SMALL, replicates=2, engine="spark") == 130
            )
    finally:
        is_over.set()
    assert name.read_text() == "daccox: replicate 2 of scenario I, p 12, correlation 0.5"
    assert saved() == ["00001.json"]
    spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
    assert not spark.sparkContext.statusTracker().getActiveJobsIds()
    assert not finished.exists()
