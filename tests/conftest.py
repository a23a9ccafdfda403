import importlib.util
import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

os.environ["SPARK_CONF_DIR"] = str(Path(__file__).with_name("spark_conf"))

HAS_SPARK = bool(importlib.util.find_spec("pyspark")) and bool(
    os.environ.get("JAVA_HOME") or shutil.which("java")
)

# Left out of `make test-fast`, as is all that needs Spark: folders, files or tests.
SLOW = (
    "cluster/",
    "notebooks/",
    "project/test_install.py",
    "project/test_scripts.py",
    "report/test_browser.py",
    "scoring/test_evaluate.py::test_the_test_holds_its_size",
    "simulate/test_simulate_command.py::test_both_example_models",
    "study/test_comparators.py::test_mcp",
)


@pytest.hookimpl(tryfirst=True)  # before tests are chosen by their marks, and shared out
def pytest_collection_modifyitems(items):
    for item in items:
        file = item.path.relative_to(Path(__file__).parent).as_posix()
        # A file stays in one worker, so that its fixtures are made once. So does the cluster.
        item.add_marker(pytest.mark.xdist_group("cluster" if file.startswith("cluster/") else file))
        if f"{file}::{item.name}".startswith(SLOW):
            item.add_marker(pytest.mark.slow)
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)
        if item.get_closest_marker("spark") and not HAS_SPARK:
            item.add_marker(pytest.mark.skip(reason="needs Java and pyspark"))


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    os.environ["PYSPARK_PYTHON"] = sys.executable
    from pyspark.sql import SparkSession

    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", "2")
        .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        .getOrCreate()
    )
    session.sparkContext.setLogLevel("ERROR")
    yield session
    session.stop()


@pytest.fixture
def no_figures(monkeypatch):
    """Saving then leaves the figures out, with a warning. They take most of its time."""
    monkeypatch.setattr("matplotlib.figure.Figure.__init__", None)


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    """The name of each engine in turn, with Spark's session running."""
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture(params=["points", "slabs"])
def sharing(request, monkeypatch):
    """Each way of sharing full risk sets, which the size of the data would otherwise choose."""
    if request.param == "slabs":
        monkeypatch.setattr("spark_daccox.limits.SHARED_CELLS", 0)
        monkeypatch.setattr("spark_daccox.limits.SUBSET_SUBJECTS", 100)
        monkeypatch.setattr("spark_daccox.limits.SMALLEST_PIECE", 50)
        monkeypatch.setattr("spark_daccox.limits.RANGE_SPELLS", 150)
    return request.param


@pytest.fixture(params=["broadcast", "shuffle"])
def joining(request, monkeypatch):
    """Each way of joining the exposure table."""
    if request.param == "shuffle":
        monkeypatch.setattr("spark_daccox.limits.BROADCAST_BYTES", 0)
        monkeypatch.setattr("spark_daccox.limits.GROUP_BYTES", 8000)
