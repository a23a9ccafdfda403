import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHOW = """
from pyspark import SparkConf, SparkContext
SparkContext._ensure_initialized()
print(*(f"{key}={value}" for key, value in SparkConf().getAll()), sep="\\n")
"""


@pytest.mark.spark
@pytest.mark.oldest
def test_the_documented_command_keeps_the_sites_settings(tmp_path, plain_spark):
    (command,) = re.findall(
        r"```sh\n(spark-submit [^`]*)", (ROOT / "docs/platforms.md").read_text()
    )
    words = shlex.split(command.replace("\\\n", "").replace("spark://HOST:7077", "local[1]"))
    with open(plain_spark / "spark-defaults.conf", "a") as defaults:
        defaults.write("spark.io.encryption.enabled true\n")
    (tmp_path / "show.py").write_text(SHOW)
    tools = Path(sys.executable).parent
    site = {"PYSPARK_PYTHON": sys.executable}
    done = subprocess.run(
        [*words[: words.index("--py-files")], tmp_path / "show.py"],
        env=os.environ | site | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    settings = done.stdout.splitlines()
    assert "spark.io.encryption.enabled=true" in settings, done.stderr[-2000:]
    assert "spark.executor.memoryOverhead=8g" in settings
