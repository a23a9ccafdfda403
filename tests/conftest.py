import gc
import importlib.util
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
import quick_jvm
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

os.environ["SPARK_CONF_DIR"] = str(quick_jvm.SETTINGS)

HAS_SPARK = bool(importlib.util.find_spec("pyspark")) and bool(
    os.environ.get("JAVA_HOME") or shutil.which("java")
)

# Left out of `make test-fast`, as is all that needs Spark. So is a test that is marked slow.
SLOW = (
    "cluster/",
    "notebooks/",
    "project/test_install.py",
    "project/test_scripts.py",
    "report/test_browser.py",
)


# The longest groups, which start first. The rest fill the time beside them.
FIRST = ("spark", "cluster", "notebooks")


def file_of(item):
    return item.path.relative_to(Path(__file__).parent).as_posix()


def group_of(item):
    """A group stays in one worker, so that its Spark is started once and its fixtures too."""
    file = file_of(item)
    if (folder := file.partition("/")[0]) in FIRST:
        return folder
    return "spark" if item.get_closest_marker("spark") else file


@pytest.hookimpl(tryfirst=True)  # before tests are chosen by their marks, and shared out
def pytest_collection_modifyitems(items):
    for item in items:
        if file_of(item).startswith(SLOW):
            item.add_marker(pytest.mark.slow)
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)
        if item.get_closest_marker("spark") and not HAS_SPARK:
            item.add_marker(pytest.mark.skip(reason="needs Java and pyspark"))
        item.add_marker(pytest.mark.xdist_group(group_of(item)))
    items.sort(key=lambda item: [group_of(item) != group for group in FIRST])


def pytest_collection_finish(session):
    config = session.config
    needs_spark = any(item.get_closest_marker("spark") for item in session.items)
    if HAS_SPARK and needs_spark and hasattr(config, "cache") and not config.option.collectonly:
        config.add_cleanup((folder := tempfile.TemporaryDirectory()).cleanup)
        os.environ["SPARK_CONF_DIR"] = quick_jvm.settings(folder.name, config.cache.mkdir("jvm"))
    gc.freeze()  # or each collection of garbage goes through every library and test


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
def plain_spark(tmp_path_factory, monkeypatch):
    """The folder of settings of a Spark that the test starts. It has only the JVM's flags."""
    folder = tmp_path_factory.mktemp("conf")
    for name in ("java-opts", "spark-env.sh"):
        shutil.copy(Path(os.environ["SPARK_CONF_DIR"], name), folder)
    if HAS_SPARK:
        (folder / "spark-defaults.conf").write_text(
            f"spark.driver.extraClassPath {quick_jvm.jars()}\n"
        )
    monkeypatch.setenv("SPARK_CONF_DIR", str(folder))
    return folder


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


@pytest.fixture(params=["points", pytest.param("time ranges", marks=pytest.mark.slow)])
def sharing(request, monkeypatch):
    """Each way of sharing full risk sets, which the size of the data would otherwise choose."""
    if request.param == "time ranges":
        monkeypatch.setattr("spark_daccox.limits.SHARED_CELLS", 0)
        monkeypatch.setattr("spark_daccox.limits.SUBSET_SUBJECTS", 100)
        monkeypatch.setattr("spark_daccox.limits.SMALLEST_PIECE", 50)
        monkeypatch.setattr("spark_daccox.limits.RANGE_SPELLS", 150)
    return request.param


@pytest.fixture(params=["broadcast", pytest.param("shuffle", marks=pytest.mark.slow)])
def joining(request, monkeypatch):
    """Each way of joining the exposure table."""
    if request.param == "shuffle":
        monkeypatch.setattr("spark_daccox.limits.BROADCAST_BYTES", 0)
        monkeypatch.setattr("spark_daccox.limits.GROUP_BYTES", 8000)
