"""What pyproject.toml allows is what CI runs."""

import sys
from pathlib import Path

from packaging.requirements import Requirement

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

ROOT = Path(__file__).parents[2]


def versions(lines, operator):
    return {
        requirement.name: specifier.version.removesuffix(".*")
        for requirement in map(Requirement, lines)
        for specifier in requirement.specifier
        if specifier.operator == operator
    }


def test_every_dependency_has_a_floor_and_the_oldest_stack_is_those_floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needed = project["dependencies"] + extras["r"] + extras["spark"]
    floors = versions(needed, ">=")
    assert set(floors) == {Requirement(line).name for line in needed}
    lines = (ROOT / "conf/oldest.txt").read_text().splitlines()
    assert versions([line for line in lines if not line.startswith("#")], "==") == floors
