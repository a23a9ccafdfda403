import io
import logging
import re
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest

from spark_daccox import DacCox, limits
from spark_daccox.engines.choice import open_engine
from spark_daccox.io.readers import ReadOptions
from spark_daccox.options import RunOptions
from spark_daccox.support import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def at_once(monkeypatch):
    """As if the work had already lasted a while."""
    monkeypatch.setattr(limits, "QUIET_SECONDS", 0)
    monkeypatch.setattr(limits, "TICK_SECONDS", 0.01)


def fit(**keywords):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.exponential(size=300), "e": 1, "x": rng.normal(size=300)})
    return DacCox(time="t", event="e", covariates=["x"], **keywords).fit(frame)


def steps(text):
    return [re.fullmatch(r"\[ *\d+ s\] (.*)", line)[1] for line in text.splitlines()]


def wait_for(holds):
    for _ in range(6000):
        if holds():
            return
        time.sleep(0.01)
    raise TimeoutError


def test_a_quick_fit_is_silent(capsys, monkeypatch):
    monkeypatch.setattr(limits, "QUIET_SECONDS", 600)
    fit()
    assert capsys.readouterr() == ("", "")
    wait_for(lambda: progress.THREAD not in [thread.name for thread in threading.enumerate()])


def test_a_batch_job_gets_plain_lines_with_no_set_up(at_once, capsys):
    fit()
    out, err = capsys.readouterr()
    assert out == ""
    assert steps(err)[:4] == ["opening a table", "reading the input", "packing", "pass 1"]


def test_a_users_logging_takes_the_lines_instead(at_once, capsys, caplog):
    with caplog.at_level(logging.INFO, "spark_daccox"):
        fit()
    assert steps("\n".join(caplog.messages)).count("packing") == 1
    assert {record.name for record in caplog.records} == {"spark_daccox"}
    assert capsys.readouterr() == ("", "")


def test_quiet_or_the_loggers_level_silences_it(at_once, capsys, caplog):
    with caplog.at_level(logging.INFO, "spark_daccox"):
        fit(quiet=True)
    with caplog.at_level(logging.WARNING, "spark_daccox"):
        fit()
    assert not caplog.records
    assert capsys.readouterr() == ("", "")


def test_a_step_is_named_before_its_rows_are_kept_or_regrouped(at_once, capsys):
    said = []

    def keyed(batch):
        said.extend(steps(capsys.readouterr().err))
        return 0, len(batch.table)

    with open_engine(RunOptions()) as engine:
        table = engine.open(pd.DataFrame({"x": [1, 2, 3]}), ReadOptions(), [])
        pairs = engine.scan(table, ["x"]).map(keyed).keep()
        assert pairs.regroup(lambda _, sizes: sizes, 1, 0).total(int, "adding") == 3
    assert said[-1] == "adding"


def test_a_terminal_gets_a_bar_with_the_time_left_which_is_then_wiped(at_once, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with progress.Progress() as shown, shown.step("packing") as step:
        step.start_stage(4)
        step.stage_started -= 600  # so the other three tasks take 30 minutes
        step.done = 1
        wait_for(lambda: re.search(r"packing \|.{20}\| 1 of 4, about 30 min", screen.getvalue()))
    assert "\n" not in screen.getvalue()
    assert not screen.getvalue().rstrip("\r").split("\r")[-1].strip()


def test_a_long_step_is_reported_while_it_runs(at_once, monkeypatch):
    monkeypatch.setattr(limits, "LINE_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with progress.Progress() as shown, shown.step("reading") as step:
        next(step.counting("abc", 3))
        wait_for(lambda: "reading: 1 of 3, about" in log.getvalue())
    assert "\r" not in log.getvalue()


def test_spark_counts_a_steps_tasks(spark, at_once, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "LINE_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    seen = tmp_path / "seen"

    def watch():
        try:
            wait_for(lambda: "waiting: 2 of 3, about" in log.getvalue())
        finally:
            seen.touch()

    def last_waits(frames):
        for frame in frames:
            while frame["id"][0] == 2 and not seen.exists():
                time.sleep(0.05)
            yield frame

    threading.Thread(target=watch).start()
    with open_engine(RunOptions(engine="spark")) as engine, engine.jobs.step("waiting"):
        spark.range(0, 3, 1, 3).mapInPandas(last_waits, "id long").collect()
    assert "waiting: 2 of 3, about" in log.getvalue()
