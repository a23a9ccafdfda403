"""The commands as a user starts and stops them."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose

from cluster import sample
from cluster.standalone import FOUR, PATIENCE, is_alive, python_with, running, wait_for
from spark_daccox.cli import main

ROOT = Path(__file__).parents[2]
# `daccox`, with progress from the start, and a Ctrl-C that works even if pytest ignores it.
DACCOX = """
import signal, sys
from spark_daccox import cli, limits
signal.signal(signal.SIGINT, signal.default_int_handler)
limits.QUIET_SECONDS = -1
sys.exit(cli.main())
"""
# `daccox`, sent SIGTERM when its rows are written and not yet in place.
TERMINATED = """
import os, signal, sys
from spark_daccox import cli
os.fsync = lambda file: signal.raise_signal(signal.SIGTERM)
sys.exit(cli.main())
"""


@pytest.mark.spark
def test_spark_submit_with_the_zip_and_nothing_installed(cluster, data, local, tmp_path):
    # As scripts/bundle.sh does: the zip is the wheel.
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    shutil.copy(next(tmp_path.glob("*.whl")), tmp_path / "spark_daccox.zip")
    python = python_with(tmp_path / "python", *FOUR, "jinja2", "matplotlib", "threadpoolctl")

    command = [Path(cluster.environment["SPARK_HOME"], "bin", "spark-submit")]
    for key, value in (cluster.settings | {"spark.cores.max": "1"}).items():
        command += ["--conf", f"{key}={value}"]
    command += ["--py-files", "spark_daccox.zip", ROOT / "jobs" / "fit_dac_cox.py"]
    command += ["--input", data, "--output", "fit", *sample.FLAGS]
    environment = os.environ | cluster.environment | {"PYSPARK_DRIVER_PYTHON": python}
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with running(command, cwd=tmp_path, env=environment, **output) as job:
        log, _ = job.communicate(timeout=PATIENCE)
    assert job.returncode == 0, log[-5000:]

    saved = pd.read_csv(tmp_path / "fit" / "coefficients.csv")
    assert_allclose(sample.numbers(saved), sample.numbers(local.summary()), rtol=sample.ENGINES)
    assert (tmp_path / "fit" / "report.html").exists()
    assert "Registered app daccox" in (cluster.folder / "master.log").read_text()
    assert log.count(" INFO ") <= 3  # Spark names its versions before it reads its settings


@pytest.mark.parametrize("name", ["local", pytest.param("spark", marks=pytest.mark.spark)])
def test_sigterm_during_predict_leaves_no_rows(name, tmp_path, no_figures):
    rows, model = sample.write(tmp_path / "rows"), tmp_path / "model"
    assert main(["fit", f"--input={rows}", f"--output={model}", *map(str, sample.FLAGS)]) == 0
    flags = ["--engine", name, "--input", rows, "--model", model, "--output", "out"]
    with running([sys.executable, "-c", TERMINATED, "predict", *flags], cwd=tmp_path) as predict:
        assert predict.wait(PATIENCE) == 143
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model", "rows"]


@pytest.mark.parametrize("name", ["local", pytest.param("spark", marks=pytest.mark.spark)])
def test_ctrl_c_leaves_no_process_and_no_output(name, tmp_path, plain_spark):
    flags = ["--input", sample.write(tmp_path / "rows"), "--output", "fit", *sample.FLAGS]
    command = [sys.executable, "-c", DACCOX, "fit", "--engine", name, *flags]
    how = {
        "cwd": tmp_path,
        "stderr": subprocess.PIPE,
        "text": True,
        "start_new_session": True,
    }
    with running([*command, "--iterations", 10**6], **how) as fit:
        assert any(line.endswith("] pass 1\n") for line in fit.stderr)
        started = psutil.Process(fit.pid).children(recursive=True)
        os.killpg(fit.pid, signal.SIGINT)  # as a terminal does
        said = fit.stderr.read()
        assert fit.wait(PATIENCE) == 130, said
    assert "Interrupted." in said
    assert "Traceback" not in said
    assert bool(started) == (name == "spark")
    wait_for(lambda: not any(map(is_alive, started)), "Spark to end")
    assert [path.name for path in tmp_path.iterdir()] == ["rows"]
