"""Commands that check and write outputs, and an earlier output for them to replace."""

import contextlib
import functools
import io
import json
from pathlib import Path

from readers.reading import saved

from spark_daccox import DacCoxModel
from spark_daccox.cli import main

MANIFEST = "_daccox.json"


def daccox(*words):
    """The exit status, and what was said on stderr."""
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as said,
    ):
        return main(list(map(str, words))), said.getvalue()


def write(out, *flags):
    """The smallest folder that a command writes: tests.csv, and the manifest."""
    return daccox("tests", "--model", saved(), "--output", out, *flags)


def predict(table, out, *flags):
    return daccox("predict", "--model", saved(), "--input", table, "--output", out, *flags)


def check(out, *flags):
    """Why this output is refused before any work, or "" if it is not."""
    status, said = daccox("predict", "--model=/absent", "--input=/absent", "--output", out, *flags)
    assert status == 2, said
    return "" if "model.json in /absent" in said else said


def refusal(outcome):
    status, said = outcome
    assert status == 2, said
    return said


def succeeds(outcome):
    status, said = outcome
    assert status == 0, said


@functools.cache
def least_model():
    """The files that `load` needs."""
    return {name: Path(saved(), name).read_bytes() for name in ("arrays.npz", "model.json")}


def with_manifest(files):
    return files | {MANIFEST: json.dumps({"files": sorted(files)}).encode()}


def loads(folder):
    return DacCoxModel.load(folder).summary().equals(DacCoxModel.load(saved()).summary())
