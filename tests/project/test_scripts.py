import os
import subprocess
import sys
from pathlib import Path

import pytest

from spark_daccox.cli import main

ROOT = Path(__file__).parents[2]


def script(name, *arguments, **environment):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        ["sh", f"scripts/{name}", *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"PATH": path} | environment,
        capture_output=True,
        text=True,
    )


def test_without_java_the_demo_says_so_and_fits_locally(tmp_path):
    done = script("demo.sh", tmp_path / "my demo", 3000, JAVA_HOME=str(tmp_path))
    assert done.returncode == 0, done.stderr
    assert "no Java" in done.stdout
    assert (tmp_path / "my demo" / "model" / "report.html").exists()
    assert (tmp_path / "my demo" / "validation" / "scores.csv").exists()


@pytest.mark.spark
def test_the_demo_s_config_runs_from_claims_to_a_paper(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    data, cohort, model = (f"{tmp_path}/{name}" for name in ("data", "cohort", "model"))
    assert main(["simulate", "--scenario", "claims", "--subjects", "6000", "--output", data]) == 0
    files = [f"--{name}={data}/{name}" for name in ("claims", "beneficiaries", "areas")]
    assert main(["cohort", "--config=conf/demo.toml", *files, "--output", cohort]) == 0
    flags = [f"--input={cohort}", f"--daily={data}/exposures", f"--output={model}"]
    assert main(["fit", "--config=conf/demo.toml", *flags]) == 0
    made = {"table1.docx", "table.docx", "forest.png", "spline-effect1.png", "curves.png"}
    assert made <= set(os.listdir(model))
    assert main(["validate", "--config=conf/demo_validation.toml", flags[0], "--folds=2"]) == 0


def test_python_is_found_by_version_or_its_absence_explained():
    version = "{}.{}".format(*sys.version_info)
    found = script("find-python.sh", version).stdout.strip()
    assert subprocess.check_output([found, "-V"], text=True).startswith(f"Python {version}.")
    missing = script("find-python.sh", "2.99")
    assert missing.returncode == 2
    assert "pyenv install 2.99" in missing.stderr
