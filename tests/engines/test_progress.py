import io
import logging
import re
import sys
import threading
import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from engines.steps import at_step

from spark_daccox import DacCox, DataError, limits
from spark_daccox.cli import main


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
    others = set(threading.enumerate())
    fit()
    assert capsys.readouterr() == ("", "")
    wait_for(lambda: set(threading.enumerate()) <= others)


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


def test_a_step_is_named_before_its_rows_are_read():
    x = np.random.default_rng(0).normal(size=300)
    table = pa.table({"t": np.exp(x) + np.arange(300) / 30, "e": np.ones(300), "x": x})
    with at_step("reading the input", lambda: np.negative(x, out=x)):  # the table's own memory
        model = DacCox(time="t", event="e", covariates="x").fit(table)
    assert model.summary().coef["x"] > 0


def simulate_until(holds, folder, monkeypatch):
    """Of four files, the first takes ten minutes by the clock, and the second waits."""
    write, clock, late = pq.write_table, time.monotonic, []

    def write_slowly(table, path, **how):
        if "00001" in str(path):
            wait_for(lambda: "1 of 4" in sys.stderr.getvalue())
            late.append(600)
            wait_for(holds)
        write(table, path, **how)

    monkeypatch.setattr(limits, "SIMULATED_CELLS", 500)
    monkeypatch.setattr(pq, "write_table", write_slowly)
    monkeypatch.setattr(time, "monotonic", lambda: clock() + sum(late))
    assert main(["simulate", "--subjects=40", "--threads=1", f"--output={folder / 'rows'}"]) == 0


def test_a_terminal_gets_a_bar_with_the_time_left_which_is_then_wiped(
    at_once, monkeypatch, tmp_path
):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    bar = r"simulating \|.{20}\| 1 of 4, about 30 min"
    simulate_until(lambda: re.search(bar, screen.getvalue()), tmp_path, monkeypatch)
    assert "\n" not in screen.getvalue()
    assert not screen.getvalue().rstrip("\r").split("\r")[-1].strip()


def test_a_long_step_is_reported_while_it_runs(at_once, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "LINE_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    simulate_until(lambda: "simulating: 1 of 4, about" in log.getvalue(), tmp_path, monkeypatch)
    assert "\r" not in log.getvalue()


def test_spark_counts_a_steps_tasks(spark, at_once, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "LINE_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    seen = tmp_path / "seen"

    def watch():
        try:
            wait_for(lambda: "reading the input: 2 of 3, about" in log.getvalue())
        finally:
            seen.touch()

    def last_waits(frames):
        for frame in frames:
            while frame["id"][0] == 2 and not seen.exists():
                time.sleep(0.05)
            yield frame

    threading.Thread(target=watch).start()
    rows = spark.range(0, 3, 1, 3).mapInPandas(last_waits, "id long")
    with pytest.raises(DataError, match="no event"):  # which spares the passes
        DacCox(time="t", event="e", covariates="id").fit(rows.selectExpr("*", "1 AS t", "0 AS e"))
    assert "reading the input: 2 of 3, about" in log.getvalue()
