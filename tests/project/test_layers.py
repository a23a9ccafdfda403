"""Imports run one way, as docs/architecture.md says."""

import ast
import functools
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import spark_daccox

LAYERS = [
    "version phrases arrays limits",
    "cox",
    "errors method",
    "support",
    "options",
    "io",
    "terms engines",
    "data",
    "fit",
    "report",
    "claims",
    "predict simulate",
    "model study",
    "estimator",
    "many",
    "__init__ ml",
    "cli",
    "__main__",
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer.split()}
PACKAGE = Path(spark_daccox.__file__).parent
ROOT = Path(__file__).parents[2]


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


@functools.cache
def imported(path):
    return list(names_in(path))


def names_in(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.slow
def test_each_part_imports_only_those_before_it():
    upward = set()
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imported(path):
            if name[0] == "spark_daccox" and name[1] != part:
                target = name[1] if name[1] in RANK else "__init__"
                upward |= {(part, target)} if RANK[target] >= RANK[part] else set()
    assert upward == set()


def test_no_modules_import_each_other_in_a_circle():
    modules = {module_name(path): path for path in PACKAGE.rglob("*.py")}

    def owner(name):
        return next(m for k in range(len(name), 0, -1) if (m := ".".join(name[:k])) in modules)

    graph = {
        module: {owner(name) for name in imported(path) if name[0] == "spark_daccox"} - {module}
        for module, path in modules.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(modules)


def test_the_kernel_and_the_method_need_only_numpy_and_scipy():
    paths = [path for part in ("cox", "method") for path in (PACKAGE / part).rglob("*.py")]
    names = {name[0] for path in paths for name in imported(path)}
    assert names - set(sys.stdlib_module_names) == {"numpy", "scipy", "spark_daccox"}


def test_no_engine_is_named_outside_engines():
    named = re.compile(
        r"(Spark|Local)(Engine|Dataset)|engines\.(spark|local)\b|engine\.(is_remote|name [=!]=)"
    )
    outside = [p for p in PACKAGE.rglob("*.py") if p.relative_to(PACKAGE).parts[0] != "engines"]
    assert [p.name for p in outside if named.search(p.read_text(encoding="utf-8"))] == []


def test_the_architecture_page_names_only_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", page)
    assert len(paths) > 20
    assert [p for p in paths if not ((PACKAGE / p).exists() or (ROOT / p).exists())] == []


@pytest.mark.slow
def test_the_command_line_starts_without_the_heavy_libraries():
    code = "import sys, spark_daccox.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"pyspark", "matplotlib", "jinja2", "scipy.signal"} & set(loaded.stdout.split())
