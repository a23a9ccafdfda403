"""Install the package outside the checkout, beside its declared dependencies and nothing else."""

import csv
import math
import os
import shutil
import subprocess
import sys
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]


def run(*command, **how):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **how)
    assert done.returncode == 0, done.stderr
    return done.stdout


def pip(command, *arguments):
    run(sys.executable, "-m", "pip", command, *OFFLINE, *arguments)


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    junk = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "spark_daccox", folder / "spark_daccox", ignore=junk)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def wheel(clone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", "--wheel-dir", folder, clone)
    return next(folder.glob("*.whl"))


def link_dependencies(distribution, site):
    for requirement in map(Requirement, distribution.requires or []):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            needed = metadata.distribution(requirement.name)
            for top in {file.parts[0] for file in needed.files} - {"..", "__pycache__"}:
                if not (site / top).is_symlink():
                    (site / top).symlink_to(needed.locate_file(top))
            link_dependencies(needed, site)


def test_the_wheel_is_pure_python_and_holds_the_whole_package(wheel, clone):
    assert wheel.name.endswith("py3-none-any.whl")
    package = [path for path in (clone / "spark_daccox").rglob("*") if path.is_file()]
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name}
    assert packed == {path.relative_to(clone).as_posix() for path in package}


@pytest.mark.parametrize("origin", [pytest.param("wheel", marks=pytest.mark.oldest), "git"])
def test_the_installed_command_fits_without_pyspark(origin, wheel, clone, tmp_path):
    site = tmp_path / "site"
    if origin == "git":
        git = ["git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@localhost"]
        run(*git, "init")
        run(*git, "add", ".")
        run(*git, "commit", "--no-gpg-sign", "--no-verify", "-m", "Test")
    source = f"git+{clone.as_uri()}" if origin == "git" else wheel
    pip("install", "--no-compile", "--target", site, source)
    link_dependencies(metadata.PathDistribution(next(site.glob("*.dist-info"))), site)
    assert not (site / "pyspark").exists()

    # With r = exp(coef), the likelihood r / (2r + 1) * 1 / (r + 1) is greatest where 2r² = 1.
    (tmp_path / "rows.csv").write_text("time,event,x\n1,1,1\n2,1,0\n3,0,1\n")
    flags = "--input rows.csv --time time --event event --covariates x --penalty none --output fit"
    python = [sys.executable, "-S"]  # without this environment's site-packages
    environment = os.environ | {"PYTHONPATH": str(site)}
    run(*python, site / "bin" / "daccox", "fit", *flags.split(), cwd=tmp_path, env=environment)

    (row,) = csv.DictReader((tmp_path / "fit" / "coefficients.csv").read_text().splitlines())
    assert float(row["coef"]) == pytest.approx(-math.log(2) / 2, abs=1e-6)
    assert (tmp_path / "fit" / "report.html").exists()
